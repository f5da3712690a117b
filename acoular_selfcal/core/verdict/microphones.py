"""The pressure channels of vector sensors are an array of microphones, and the rivals judge them as one.

A velocity channel's time of arrival means little, since its pattern adds a phase of its own wherever it hears little.
"""

from dataclasses import replace

import numpy as np

from ..findings import Finding, renumbered
from ..fit.alignment import first_delays, sample_time
from ..fit.state import Fit
from ..limits import FEWEST_CHANNELS
from ..problem import Problem
from ..screening.preparation import select
from . import rivals
from .arrivals import Arrivals, fitted_arrivals, has_arrivals, measured_arrivals
from .pickup import pickup
from .ruling import Ruling, named, oversized, rule


class Microphones:
    """The pressure channels of a problem. Rulings on them are given for all of its channels."""

    def __init__(self, problem: Problem) -> None:
        sensors = problem.manifold.sensors
        self.sites, self.channels = sensors.sites, np.flatnonzero(sensors.pressure)
        self.whole = self.problem = problem
        self.are_all = len(self.channels) == sensors.count
        self.are_enough = self.are_all or len(np.unique(self.sites[self.channels])) >= FEWEST_CHANNELS
        if self.are_enough and not self.are_all:
            positions, numbers = problem.wiring or (sensors.positions, np.arange(sensors.count))
            part = select(problem, np.arange(len(problem.frequencies)), self.channels)
            self.problem = replace(part, wiring=(positions, numbers[self.channels]))

    def oversized(self) -> Finding | None:
        """Return the doubt if the array is stated many times too large."""
        return oversized(self.problem) if self.are_enough else None

    def pickup(self, is_flawed: bool = False) -> Finding | None:
        """Return the doubt on a signal that is common to all channels."""
        return pickup(self.problem, is_flawed) if self.are_enough else None

    def on_measured_arrivals(self) -> Ruling | None:
        """Rule on the arrivals of the source that dominates each take. None if there is none."""
        is_measurable = self.are_enough and has_arrivals(self.problem)
        arrivals = measured_arrivals(self.problem, only_clear=True) if is_measurable else None
        return self._ruled(arrivals) if arrivals else None

    def on_fitted_arrivals(self, fit: Fit) -> Ruling:
        """Rule on the arrivals that a fit of all channels implies."""
        arrivals = fitted_arrivals(fit) if self.are_enough else None
        if arrivals is None:
            return Ruling()
        return self._ruled(replace(arrivals, times=arrivals.times[:, self.channels]))

    def _ruled(self, arrivals: Arrivals) -> Ruling:
        """One source cannot tell a vector sensor that is late in all its channels from one that is out of place."""
        ruling = self._for_all(rule(self.problem, arrivals))
        if self.are_all or ruling.delays is None or len(arrivals.times) > 1:
            return ruling
        channels = np.flatnonzero(ruling.delays)
        if np.ptp(self.sites[channels]) or len(channels) < np.sum(self.sites == self.sites[channels[0]]):
            return ruling
        (rival,) = rivals.misplacements(self.whole, channels[:1])
        rival = rivals.with_size(rival, abs(ruling.delays[channels[0]]), self.whole.manifold.speed_of_sound, 1)
        return named(self.whole, replace(rival, channels=tuple(channels.tolist())))

    def _for_all(self, ruling: Ruling) -> Ruling:
        """A sensor's velocity channels share the place of its microphone, and its converter as a rule."""
        if self.are_all:
            return ruling
        shares = self.sites[:, None] == self.sites[self.channels]
        delays, interval = None, sample_time(self.whole)
        if ruling.delays is not None:
            own = np.round(-first_delays(self.whole) / (2 * np.pi * self.whole.frequencies[-1] * interval))
            delays = shares @ ruling.delays / np.maximum(shares.sum(axis=1), 1) + own * interval
        return Ruling(
            delays,
            {
                int(channel): renumbered(finding, self.channels)
                for own, finding in ruling.bad_channels.items()
                for channel in np.flatnonzero(shares[:, own])
            },
            ruling.doubt and renumbered(ruling.doubt, self.channels),
            tuple(renumbered(note, self.channels) for note in ruling.notes),
        )
