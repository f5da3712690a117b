"""Reduce a problem to the bins and channels that an estimator can use."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, diagonals
from ..findings import Finding, channel_list, renumbered
from ..limits import FEWEST_CHANNELS
from ..model.manifold import Manifold, Sensors
from ..problem import Problem, Samples, Take
from .averages import MOST_AVERAGES, estimate_averages
from .channels import Twins, find_silent, find_twins, lacks_the_usual_noise, silent_finding
from .samples import Screened, screen_samples
from .survey import survey

#: Bins are taken for those of one FFT if there are so many, and their steps agree to this share.
_FEWEST_ADJACENT, _EVEN = 8, 1e-3
#: So many bins on either side of the band are surveyed too, since their power leaks into it.
_LEAKING = 16


@dataclass(frozen=True, eq=False)
class Prepared:
    """A problem, and the part of it that passed the screening."""

    whole: Problem
    #: Usable bins in rising order, and the channels to solve.
    bins: Array
    channels: Array
    #: Channels that no gain repairs, with the reasons.
    bad: dict[int, Finding]
    #: Set aside until the scene is known: channels with one signal, and velocity channels that never hear anything.
    twins: tuple[Twins, ...]
    quiet: frozenset[int]
    #: The takes in which each velocity channel hears nothing, with its power over that of the other channels.
    unheard: dict[int, dict[int, float]]
    #: What the samples showed, and which of the given takes are left.
    screened: Screened

    def problem(self) -> Problem:
        """Return the usable part, with velocity in pressure units."""
        return self._part

    @cached_property
    def _part(self) -> Problem:
        return select(self.whole, self.bins, self.channels)

    def without(self, named: dict[int, Finding]) -> 'Prepared':
        """Leave out channels that a solver named, in the numbering that it saw."""
        bad = {int(self.channels[channel]): renumbered(finding, self.channels) for channel, finding in named.items()}
        return replace(self, channels=np.setdiff1d(self.channels, list(bad)), bad={**self.bad, **bad})

    def obstacle(self) -> Finding | None:
        """Say why nothing can be solved, if so."""
        count = self.whole.manifold.sensors.count
        if self.screened.reasons:
            return self.screened.reasons[0]
        if count < FEWEST_CHANNELS:
            return Finding(
                'too_few_channels',
                f'Self-calibration needs an array of at least three channels, and this one has {count}: between two, '
                "a sensor's delay cannot be told from the source's direction. Nothing is corrected. Add a microphone.",
            )
        if not len(self.bins):
            return Finding(
                'no_sound',
                'The channels share no sound above their own noise, so nothing is corrected. '
                'Record a source that the whole array hears, or record for longer.',
            )
        if len(self.channels) < FEWEST_CHANNELS:
            left_out = channel_list(np.setdiff1d(np.arange(count), self.channels))
            return Finding(
                'too_few_channels',
                f'Without {left_out}, only {len(self.channels)} of {count} channels are left, and self-calibration '
                'needs three. Nothing is corrected. Repair the channels, or record a source that all of them hear.',
            )
        return None

    def doubts(self) -> tuple[Finding, ...]:
        """Return what the screening alone holds against the result."""
        obstacles = self.screened.reasons or filter(None, [self.obstacle()])
        return tuple(obstacles) + tuple(
            Finding('bad_reference', f'The reference {{channel:{channel}}} is faulty. Choose another reference.')
            for channel in self.whole.references
            if channel in self.bad
        )

    def notes(self) -> tuple[Finding, ...]:
        """Return what the user should know about the screening."""
        if not self.quiet:
            return tuple(self.screened.notes)
        names = ', '.join(f'{{channel:{channel}}}' for channel in sorted(self.quiet))
        text = (
            f'No sound arrives along the axis of {names}; these keep gain 1. Add a source from another direction, '
            'or check the channel if there was one.'
        )
        return (*self.screened.notes, Finding('silent_axis', text))


def prepare(problem: Problem, bins: Array) -> Prepared:
    """Screen the samples, the given bins and all channels."""
    screened = screen_samples(problem)
    problem = screened.problem
    frequencies = problem.frequencies
    order = np.unique(frequencies, return_index=True)[1]
    order = order[frequencies[order] > 0]
    steps = np.diff(frequencies[order])
    adjacent = len(order) >= _FEWEST_ADJACENT and np.ptp(steps) < _EVEN * steps[0]
    if adjacent and _is_nyquist(problem, order[-1]):
        # Its neighbour holds leakage from negative frequencies, whose waves run the other way.
        order = order[:-2]
    wanted = np.isin(order, bins)
    near = np.convolve(wanted, np.ones(2 * _LEAKING + 1))[_LEAKING:-_LEAKING] > 0 if adjacent else wanted
    order, wanted = order[near], wanted[near]

    takes = tuple(_with_averages(take, order[wanted]) for take in problem.takes)
    surveys = [survey(take, order, adjacent) for take in takes]
    marked = []
    for take, result in zip(takes, surveys, strict=True):
        usable, centroids = np.zeros(len(frequencies), bool), frequencies.copy()
        usable[order] = result.usable & wanted
        centroids[order] += result.offsets * (steps[0] if adjacent else 0)
        marked.append(replace(take, usable=usable, centroids=centroids))
    used = order[np.any([result.usable for result in surveys], axis=0) & wanted]

    silent: dict[int, dict[int, float]] = {}
    # Channels that are out of step share no sound either, and are not at fault.
    for index, (take, result) in enumerate(zip(takes, surveys, strict=True) if not screened.reasons else ()):
        for channel, level in find_silent(result, diagonals(take.csm)[order].sum(axis=0)).items():
            silent.setdefault(channel, {})[index] = level
    bad = {
        channel: silent_finding(screened.in_takes(levels), max(levels.values()))
        for channel, levels in silent.items()
        if problem.manifold.sensors.pressure[channel]
    } | screened.bad
    bad = _without_usual_noise(problem, screened, silent, used) | bad
    unheard = {channel: levels for channel, levels in silent.items() if channel not in bad}
    quiet = frozenset(channel for channel, levels in unheard.items() if len(levels) == len(takes))
    channels = np.setdiff1d(np.arange(problem.manifold.sensors.count), [*bad, *quiet])
    sensors, powers = problem.manifold.sensors, np.array([diagonals(take.csm)[order].sum(axis=0) for take in takes])
    in_pascal = powers / sensors.sensitivity**2 if sensors.has_velocity else None
    twins = () if screened.reasons else tuple(find_twins(surveys, channels, in_pascal))
    return Prepared(
        replace(problem, takes=tuple(marked), bin_width=float(steps[0]) if adjacent else None),
        used,
        np.setdiff1d(channels, [channel for each in twins for channel in each.channels]),
        bad,
        twins,
        quiet,
        unheard,
        screened,
    )


def _without_usual_noise(
    problem: Problem, screened: Screened, silent: dict[int, dict[int, float]], bins: Array
) -> dict[int, Finding]:
    """Return the `silent` channels of a single vector sensor that are faulty. Its scene bends to suit their silence."""
    sensors, found = problem.manifold.sensors, {}
    for channel, takes in silent.items() if not sensors.aperture else ():
        each = {take: lacks_the_usual_noise(problem.takes[take].csm[bins], channel, sensors) for take in takes}
        if levels := {take: level for take, level in each.items() if level is not None}:
            found[channel] = silent_finding(screened.in_takes(levels), max(levels.values()))
    return found


def _is_nyquist(problem: Problem, last: int) -> bool:
    """The spectrum is real there, so it shows no phase."""
    csm = problem.takes[0].csm[last]
    return bool(np.abs(csm.imag).max() <= 1e-9 * np.abs(csm.real).max())


def _with_averages(take: Take, bins: Array) -> Take:
    if take.num_snapshots is not None:
        return replace(take, num_snapshots=float(min(take.num_snapshots, MOST_AVERAGES)))
    return replace(take, num_snapshots=estimate_averages(take.csm, bins), snapshots_estimated=True)


def select(problem: Problem, bins: Array, channels: Array) -> Problem:
    """Return the problem in the given bins and channels, with velocity in pressure units."""
    everything = len(channels) == problem.manifold.sensors.count
    manifold = problem.manifold if everything else problem.manifold.select(channels)
    scale = 1 / manifold.sensors.sensitivity
    rescale = not np.allclose(scale, 1)
    contiguous = len(bins) > 0 and np.array_equal(bins, np.arange(bins[0], bins[0] + len(bins)))

    def part_of(take: Take) -> Take:
        if everything and contiguous and not rescale:
            csm = take.csm[bins[0] : bins[-1] + 1]
        else:
            csm = take.csm[np.ix_(bins, channels, channels)]
            if rescale:
                csm *= np.outer(scale, scale)
        snapshots, samples = take.snapshots, take.samples
        return replace(
            take,
            csm=csm,
            snapshots=(lambda frequency: snapshots(frequency)[:, channels] * scale) if snapshots else None,
            samples=partial(_selected_samples, samples, channels, scale if rescale else None) if samples else None,
            advances=np.broadcast_to(take.advances, take.csm.shape[1])[channels],
            centroids=None if take.centroids is None else take.centroids[bins],
            usable=None if take.usable is None else take.usable[bins],
        )

    return replace(
        problem,
        frequencies=problem.frequencies[bins],
        takes=tuple(part_of(take) for take in problem.takes),
        manifold=_scaled(manifold, scale) if rescale else manifold,
        references=tuple(np.flatnonzero(np.isin(channels, problem.references)).tolist()),
    )


def _selected_samples(samples: Samples, channels: Array, scale: Array | None, wanted: Array) -> Iterable[Array]:
    pieces = samples(channels[wanted])
    return pieces if scale is None else (piece * scale[wanted] for piece in pieces)


def _scaled(manifold: Manifold, scale: Array) -> Manifold:
    sensors = manifold.sensors
    return replace(
        manifold,
        sensors=Sensors(sensors.positions, sensors.pressure * scale, sensors.axes * scale),
        response=lambda frequencies, points: manifold.response(frequencies, points) * scale,
    )
