"""The unknowns of the joint model, and what each adds to the paths of all takes.

The line of the path from source s to channel q is

    sensor[q] + geometry(displacement[q], source[s], speed of sound) + shading[s, q]
    + flaw[s, q] + flaw[q] + trend[s, q] + common[s]

The flaws are what the model lacks, such as the rest of a room. What the sources disagree on, they may as well agree
on, so there is one flaw for each path and one for each channel. A trend is a flaw that is smooth across the array,
such as a source's directivity. Vector sensors add a turn and the departures of their `patterns`.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..likelihood.lines import COEFFICIENTS
from ..likelihood.variance_components import FIXED, Posterior
from ..model import priors
from .paths import Paths
from .patterns import Patterns
from .state import Fit
from .trend import moving_modes, trend_modes
from .unknowns import (
    FLAW,
    PATTERN,
    SENSOR,
    TREND,
    Component,
    Coordinates,
    Unknowns,
    joined,
    per_path,
    per_site,
    shading,
)

#: A channel's own unknowns: its line, its displacement, and its flaws, that of the channel last.
LINE, PLACE, FLAWS = slice(0, COEFFICIENTS), slice(COEFFICIENTS, COEFFICIENTS + 3), slice(COEFFICIENTS + 3, None)
#: A source's flaws count as at most this many times those of the clearest source.
_WEAKEST = 30


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the takes say at one fit."""

    fit: Fit
    #: The sensors' lines that the fit's gains hold, (4, Q), and the paths of each take that has sources.
    lines: Array
    paths: dict[int, Paths]
    #: The share of the paths' standard errors that is not sampling noise, from 0 to 1.
    flawed: float
    position_tolerance: float | None


class Layout:
    """The unknowns around one fit: those of each channel in turn, then the shared ones."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, fit = evidence, evidence.fit
        self.space, self.size = fit.bands[0].space, fit.logs.shape[1]
        self.sensors = self.space.manifold.sensors
        self.blocks = len(next(iter(evidence.paths.values())).score)
        self.others = ~np.isin(np.arange(self.size), fit.bands[0].problem.references)
        ends = np.cumsum([0, *(paths.sources for paths in evidence.paths.values())])
        #: The paths of each take among all S.
        self.paths = {index: range(*ends[number : number + 2]) for number, index in enumerate(evidence.paths)}
        self.count = count = int(ends[-1])
        compact = {index: own for index, own in self.paths.items() if not fit.is_extended(index)}
        self.noise = np.hstack([paths.noise for paths in evidence.paths.values()])
        self.weakness = np.minimum(self.noise[0] / self.noise[0].min(), _WEAKEST)
        self.coordinates = Coordinates(fit, self.paths, self.weakness)

        self.patterns = Patterns(fit, list(self.paths)) if fit.has_patterns else None
        is_velocity = self.sensors.pressure == 0
        #: The channels that share an offset, (Q, G): those that are no references, and the velocity channels of them.
        self._groups = np.column_stack([self.others, self.others & is_velocity]).astype(float)
        self._groups = self._groups[:, : 1 + (fit.has_patterns and not is_velocity.all())]

        # A flaw too small to show in the misfit matters only where many bins add it up.
        has_flaws = int(fit.tests_lines or evidence.flawed > 0)
        each = np.broadcast_to(np.eye(COEFFICIENTS)[:, None], (self.size, COEFFICIENTS, count, COEFFICIENTS))
        self._own_unknowns(each, has_flaws)
        self._shared_unknowns(each, has_flaws, compact)

    def _own_unknowns(self, each: Array, has_flaws: int) -> None:
        """Set up what belongs to one channel: its line, its displacement, the flaws of its paths, and its own flaw."""
        ramp = self.evidence.fit.ramp
        flaws = per_path(np.ones((self.size, has_flaws)), self.count, self.weakness, FLAW)
        common = Unknowns(each, np.ones(COEFFICIENTS), FLAW).only_if(bool(has_flaws))
        lines = Unknowns(each, np.array([1.0, ramp.any(), 1, ramp.any()]), SENSOR)
        own = joined(lines, Unknowns(self.coordinates.displacement_effects, *self._place_prior(3)), flaws, common)
        #: What a unit of each adds to the logarithms of the channel's paths, (Q, 4, S, width).
        self.effects, self.width = own.effects, len(own.scales)
        self.scales, self.components = (np.tile(part, (self.size, 1)) for part in own[1:])
        self.scales[~self.others, LINE] = 0
        self.scales[:, PLACE] *= not self._shares_places
        #: What it adds to their departures instead: the paths of a vector sensor are flawed by its pattern.
        self.departing = np.zeros_like(self.effects) if self.patterns else None
        if self.patterns and self.departing is not None:
            rows, columns = self.sensors.in_vector_sensor, slice(FLAWS.start, -COEFFICIENTS)
            self.departing[rows, ..., columns] = np.kron(np.eye(COEFFICIENTS), self.patterns.mixing).reshape(
                COEFFICIENTS, self.count, -1
            )
            self.effects[rows, ..., columns], self.components[rows, columns] = 0, PATTERN.repeat(self.count)
            self.scales[rows, columns] = self.patterns.sizes[rows, None]

    def _shared_unknowns(self, each: Array, has_flaws: int, compact: dict[int, range]) -> None:
        """Set up the rest: sources and medium, trends, each source's own signal, and vector sensors as a whole."""
        count, sites, fit = self.count, self.sensors.sites, self.evidence.fit
        is_extended = ~np.isin(np.arange(count), [path for own in compact.values() for path in own])
        modes = trend_modes(self.sensors)[:, : None if has_flaws else 0]
        trends = per_path(modes, count, self.weakness, TREND)
        # The points of an extended source are no unknowns here, but their powers and their places can mimic a trend.
        in_a_poor_fit = priors.MIMICKED_BY_PLACES * self.evidence.flawed * np.array([0, 0, 1, 1])
        sizes, delays = np.hypot(priors.MIMICKED_BY_POWERS, in_a_poor_fit), [0, 0, 0, priors.MIMICKED_BY_PLACES]
        fixed, moves = np.full(COEFFICIENTS, FIXED), moving_modes(self.sensors)
        mimicked = joined(
            per_path(modes, count, np.outer(sizes, is_extended), fixed),
            per_path(moves, count, np.outer(delays, is_extended), fixed),
        )
        #: The trends of the delays (Q, M) that the search alone has told from a move of extended sources.
        self.open_modes = moves * (is_extended.all() and not fit.is_anchored)
        self.shading = shading(fit, compact, count)
        self.trends = joined(self.shading, trends, mimicked.only_if(bool(is_extended.any())))
        offsets = Unknowns(
            np.einsum('qksl,qg->qksgl', each, self._groups).reshape(*each.shape[:3], -1), *self._offset_prior()
        )
        commons = per_path(np.ones((self.size, 1)), count, priors.FREE, np.full(COEFFICIENTS, FIXED))
        places = turns = commons.only_if(False)
        if self._shares_places:
            places = per_site(self.coordinates.displacement_effects, sites, *self._place_prior(1))
        if self.patterns and self.refines_axes:
            turns = per_site(self.patterns.turn_effects, sites, 1.0, Component.TURN)
        of_logs = [one._replace(effects=self.through(one.effects)) for one in (offsets, self.trends, commons, places)]
        groups = *of_logs, self.coordinates.unknowns, turns
        self.shared_unknowns = joined(*groups)
        ends = self.size * self.width + np.cumsum([0, *(len(group.scales) for group in groups)])
        self._offsets, self.trend_columns, _, shared_places, self.move_columns, turned = map(slice, ends, ends[1:])
        of_sites = 3 * sites[:, None] + np.arange(3)
        #: Where each channel's displacement and turn stand among all unknowns, (Q, 3).
        self.place_columns = (
            shared_places.start + of_sites if self._shares_places else self.local(np.arange(ends[0]))[:, PLACE]
        )
        self.turn_columns = turned.start + of_sites if self.refines_axes else np.zeros((0, 3), int)

    def _offset_prior(self) -> tuple[Array, Array]:
        """Return the scales and components of the lines that the `_groups` have in common.

        The references need not be typical of the other channels. Velocity is measured by another kind of sensor than
        pressure, and may be in another unit, so it may be off by as much as it seems to be.
        """
        lines, is_velocity = self.evidence.lines, self.sensors.pressure == 0
        scales = [np.full(COEFFICIENTS, priors.FREE * (not self.others.all()))]
        if self._groups.shape[1] > 1:
            scales.append(np.abs(np.median(lines[:, is_velocity], axis=1) - np.median(lines[:, ~is_velocity], axis=1)))
        return np.concatenate(scales), np.full(COEFFICIENTS * len(scales), FIXED)

    def of_groups(self, values: Array) -> Array:
        """Return what each channel has from its groups, (Q, 4, ...), of values that run over all unknowns."""
        return np.tensordot(self._groups, values[self._offsets].reshape(-1, COEFFICIENTS, *values.shape[1:]), 1)

    def _place_prior(self, count: int) -> tuple[Array, Array]:
        """Return the scale and the component of so many coordinates of a displacement."""
        tolerance = self.evidence.position_tolerance
        scale, component = (
            self.refines_positions * (tolerance or 1.0),
            Component.POSITION if tolerance is None else FIXED,
        )
        if self.doubts_positions:
            # A recording without any flaws comes from no real array.
            scale, component = tolerance or priors.POSITION.rms * self.evidence.flawed, FIXED
        return np.full(count, scale), np.full(count, component)

    def through(self, effects: Array) -> Array:
        """Return changes (Q, 4, S, ...) of the paths' logarithms in the units in which the paths are measured."""
        return self.patterns.through(effects) if self.patterns else effects

    @property
    def refines_positions(self) -> bool:
        """One source cannot tell a displacement from a delay, which the gains then correct. Nor can a few bins."""
        fit, tolerance = self.evidence.fit, self.evidence.position_tolerance
        wanted = fit.is_broadband if tolerance is None else tolerance > 0
        return wanted and not self.coordinates.holds_speed

    @property
    def refines_axes(self) -> bool:
        """One source cannot tell a turn from the levels, and a lone sensor has nothing to be turned against."""
        return self.patterns is not None and self.count > 1 and self.sensors.aperture > 0

    @property
    def _shares_places(self) -> bool:
        """Whether some channels move together, as those of a vector sensor do."""
        return self.refines_positions and self.sensors.sites.max() + 1 < self.size

    @property
    def doubts_positions(self) -> bool:
        """Whether a part of the delays is left alone, since no second source shows that other directions share it."""
        fit = self.evidence.fit
        is_open = fit.is_broadband and not fit.is_anchored and self.evidence.position_tolerance != 0
        return is_open and self.coordinates.holds_speed and not self.sensors.has_velocity

    def local(self, values: Array) -> Array:
        """Return the channels' part (Q, width, ...) of values that run over all unknowns."""
        return values[: self.size * self.width].reshape(self.size, self.width, *values.shape[1:])

    def lines(self, posterior: Posterior) -> Array:
        """Return the sensors' lines, (4, Q)."""
        return (self.local(posterior.mean)[:, LINE] + self.of_groups(posterior.mean)).T

    def displacements(self, values: Array) -> Array:
        """Return the channels' displacements (3, Q), or what else `values` hold for each unknown."""
        return values[self.place_columns].T
