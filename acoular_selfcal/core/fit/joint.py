"""Explain the paths of all takes by sensors, geometry and sound field at once. Each would pass for the others.

The line of the path from source s to channel q is

    sensor[q] + geometry(displacement[q], source[s], speed of sound) + shading[s, q]
    + flaw[s, q] + flaw[q] + trend[s, q] + common[s]

The flaws are what the model lacks, such as the rest of a room. What the sources disagree on, they may as well agree
on, so there is one flaw for each path and one for each channel. A trend is a flaw that is smooth across the array,
such as a source's directivity.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ..arrays import Array, power, ratio
from . import priors
from .lines import COEFFICIENTS, line_powers, line_shapes
from .paths import Paths
from .patterns import Patterns
from .scene import RANGE
from .state import Fit
from .trend import shows_trends, trend_modes, without_tilt
from .unknowns import (
    FLAW,
    HELD,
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
from .variance_components import FIXED, Likelihood, Posterior, Prior, joint_reach, most_probable, raised, with_outliers

#: A channel's own unknowns: its line, its displacement, and its flaws, that of the channel last.
_LINE, _PLACE, _FLAWS = slice(0, COEFFICIENTS), slice(COEFFICIENTS, COEFFICIENTS + 3), slice(COEFFICIENTS + 3, None)
#: The linear model holds for steps up to this many radians of a source, and twice as many nepers of a level.
_LONGEST_STEP = 0.25
#: In nepers. A linear step on the level of a path that carries nothing can be of any size.
_LARGEST_FLAW = 1.0
#: For the error bars, the log spreads of the sensors and the flaws rise by at most this many standard deviations.
_SENSOR_RISE, _FLAW_RISE = 2.2, 1.0
#: But the sensors' spread is raised beyond this many times the usual one, that of worn capsules, by half at most.
_WORN = 3.5
#: The width of a spread that the data have no say in.
_CERTAIN = 0.01
#: The chance that a stated elevation is given up though it is true.
_FALSE_ALARM = 0.005
#: The odds at which the takes refute sensors without some error; and the standard errors from which they surely do.
_REFUTED, _BEYOND_DOUBT = 100, 10
#: In standard errors: the least shading that is no chance.
_SHADED = 4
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


class JointModel:
    """The linear model around one fit."""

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
        has_flaws = int(len(fit.ramp) > 2 or evidence.flawed > 0)
        each = np.broadcast_to(np.eye(COEFFICIENTS)[:, None], (self.size, COEFFICIENTS, count, COEFFICIENTS))
        self._own_unknowns(each, has_flaws)
        self._shared_unknowns(each, has_flaws, compact)
        self.likelihood, self.prior = self._likelihood(), self._prior()

    def _own_unknowns(self, each: Array, has_flaws: int) -> None:
        """Set up what belongs to one channel: its line, its displacement, the flaws of its paths, and its own flaw."""
        ramp = self.evidence.fit.ramp
        flaws = per_path(np.ones((self.size, has_flaws)), self.count, self.weakness, FLAW)
        common = Unknowns(each, np.ones(COEFFICIENTS), FLAW).only_if(bool(has_flaws))
        lines = Unknowns(each, np.array([1.0, ramp.any(), 1, ramp.any()]), SENSOR)
        own = joined(lines, Unknowns(self.coordinates.displacement_effects, *self._place_prior(3)), flaws, common)
        #: What a unit of each adds to the logarithms of the channel's paths, (Q, 4, S, width).
        self.effects, self.width = own.effects, len(own.scales)
        self._scales, self._components = (np.tile(part, (self.size, 1)) for part in own[1:])
        self._scales[~self.others, _LINE] = 0
        self._scales[:, _PLACE] *= not self._shares_places
        #: What it adds to their departures instead: the paths of a vector sensor are flawed by its pattern.
        self._departing = np.zeros_like(self.effects) if self.patterns else None
        if self.patterns and self._departing is not None:
            rows, columns = self.sensors.in_vector_sensor, slice(_FLAWS.start, -COEFFICIENTS)
            self._departing[rows, ..., columns] = np.kron(np.eye(COEFFICIENTS), self.patterns.mixing).reshape(
                COEFFICIENTS, self.count, -1
            )
            self.effects[rows, ..., columns], self._components[rows, columns] = 0, PATTERN.repeat(self.count)
            self._scales[rows, columns] = 1

    def _shared_unknowns(self, each: Array, has_flaws: int, compact: dict[int, range]) -> None:
        """Set up the rest: sources and medium, trends, each source's own signal, and vector sensors as a whole."""
        count, sites, fit = self.count, self.sensors.sites, self.evidence.fit
        is_compact = np.isin(np.arange(count), [path for own in compact.values() for path in own])
        trends = per_path(
            trend_modes(self.sensors)[:, : None if has_flaws else 0],
            count,
            np.where(is_compact, self.weakness, priors.EXTENDED_TREND),
            np.where(is_compact, TREND[:, None], FIXED),
        )
        self.shading = shading(fit, compact, count)
        self.trends = joined(self.shading, trends)
        offsets = Unknowns(
            np.einsum('qksl,qg->qksgl', each, self._groups).reshape(*each.shape[:3], -1), *self._offset_prior()
        )
        commons = per_path(np.ones((self.size, 1)), count, priors.FREE, np.full(COEFFICIENTS, FIXED))
        places = turns = commons.only_if(False)
        if self._shares_places:
            places = per_site(self.coordinates.displacement_effects, sites, *self._place_prior(1))
        if self.patterns and self.refines_axes:
            turns = per_site(self.patterns.turn_effects, sites, 1.0, Component.TURN)
        of_logs = [one._replace(effects=self._through(one.effects)) for one in (offsets, self.trends, commons, places)]
        groups = *of_logs, self.coordinates.unknowns, turns
        self.shared_unknowns = joined(*groups)
        ends = self.size * self.width + np.cumsum([0, *(len(group.scales) for group in groups)])
        self._offsets, self._trends, _, shared_places, self._moves, turned = map(slice, ends, ends[1:])
        of_sites = 3 * sites[:, None] + np.arange(3)
        #: Where each channel's displacement and turn stand among all unknowns, (Q, 3).
        self._places = (
            shared_places.start + of_sites if self._shares_places else self.local(np.arange(ends[0]))[:, _PLACE]
        )
        self._turns = turned.start + of_sites if self.refines_axes else np.zeros((0, 3), int)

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

    def _of_groups(self, values: Array) -> Array:
        """Return what each channel has from its groups, (Q, 4, ...), of values that run over all unknowns."""
        return np.tensordot(self._groups, values[self._offsets].reshape(-1, COEFFICIENTS, *values.shape[1:]), 1)

    def _place_prior(self, count: int) -> tuple[Array, Array]:
        """Return the scale and the component of so many coordinates of a displacement."""
        tolerance = self.evidence.position_tolerance
        scale, component = (
            self.refines_positions * (tolerance or 1.0),
            Component.POSITION if tolerance is None else FIXED,
        )
        if self._doubts_positions:
            # A recording without any flaws comes from no real array.
            scale, component = tolerance or priors.POSITION.rms * self.evidence.flawed, FIXED
        return np.full(count, scale), np.full(count, component)

    def _through(self, effects: Array) -> Array:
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
    def _doubts_positions(self) -> bool:
        """Whether a part of the delays is left alone, since no second source shows that other directions share it."""
        fit = self.evidence.fit
        is_open = fit.is_broadband and not fit.is_anchored and self.evidence.position_tolerance != 0
        return is_open and self.coordinates.holds_speed and not self.sensors.has_velocity

    def local(self, values: Array) -> Array:
        """Return the channels' part (Q, width, ...) of values that run over all unknowns."""
        return values[: self.size * self.width].reshape(self.size, self.width, *values.shape[1:])

    def _likelihood(self) -> Likelihood:
        """Carry each take's quadratic model from its paths to the unknowns, and from the present fit to zero."""
        fit, space = self.evidence.fit, self.space
        present = self.evidence.lines.T[..., None] + np.zeros(self.count)
        if space.displacements is not None:
            present += np.einsum('qksc,cq->qks', self.coordinates.displacement_effects, space.displacements)
        for index, own in self.paths.items():
            if (flaws := fit.scenes[index].flaws) is not None:
                present[:, :, own] += flaws[..., : len(own)].swapaxes(0, 1)
        present, effects = self._through(present) + self.coordinates.effects @ self.coordinates.present, self.effects
        if self.patterns:
            present, effects = present + self.patterns.departures, self._through(effects) + self._departing
            if space.turns is not None:
                present += np.einsum('qksc,cq->qks', self.patterns.turn_effects, space.turns)
        blocks, members, terms = self.blocks, self.size // self.blocks, []
        for index, own in self.paths.items():
            information, score, _ = self.evidence.paths[index]
            if self.patterns and blocks == 1:
                information = self.patterns.with_scale_held(information, own)
            local = effects[:, :, own].reshape(blocks, members, -1, 1, self.width) * np.eye(members)[:, None, :, None]
            local, explained = local.reshape(*score.shape, -1), present[:, :, own]
            shared = self.shared_unknowns.effects[:, :, own].reshape(*score.shape, -1)
            pull, weighted = score + (information @ explained.reshape(blocks, -1, 1))[..., 0], information @ shared
            terms.append(
                (
                    local.swapaxes(1, 2) @ information @ local,
                    local.swapaxes(1, 2) @ weighted,
                    np.tensordot(shared, weighted, ((0, 1), (0, 1))),
                    (pull[:, None] @ local)[:, 0],
                    np.tensordot(pull, shared, 2),
                )
            )
        return Likelihood(*(np.sum(parts, axis=0) for parts in zip(*terms, strict=True)))

    def _prior(self) -> Prior:
        fit = self.evidence.fit
        top = 2 * np.pi * fit.bands[0].problem.frequencies[-1]
        noise = self.noise[:, self.noise[0].argmin()]
        usual_flaws = noise * np.hypot(self.evidence.flawed, priors.HIDDEN_FLAW)
        if self.sensors.has_velocity and fit.is_broadband and not self.patterns:
            # Beside an extended source the patterns cannot be fitted, and are flaws like any other.
            usual_flaws = np.hypot(usual_flaws, priors.PATTERN.usual * self.evidence.flawed)
        # All channels together measure a trend, so it can hide only in their mean's error.
        usual_trends = noise * np.hypot(self.evidence.flawed, priors.HIDDEN_FLAW / np.sqrt(self.size))
        spreads = [
            *(priors.LEVEL, priors.LEVEL_SLOPE, priors.PHASE, priors.DELAY._replace(usual=top * priors.DELAY.usual)),
            *zip(usual_flaws, [priors.FLAW_WIDTH] * COEFFICIENTS, strict=True),
            *zip(usual_trends, np.where(self._open_trends, priors.TREND_WIDTH, priors.FLAW_WIDTH), strict=True),
            *zip(np.hypot(usual_flaws, priors.PATTERN.usual), [priors.PATTERN.width] * COEFFICIENTS, strict=True),
            *(priors.POSITION, priors.SPEED, priors.CURVATURE, (priors.DIRECTION, _CERTAIN), priors.ELEVATION),
            *(priors.SHADING, priors.TURN),
        ]
        usual, widths = np.array(spreads).T
        # Where the positions are held, their errors count as delays, however good the sensors are.
        alike = SENSOR if self.refines_positions else SENSOR[:-1]
        correlation = np.eye(len(widths))
        correlation[np.ix_(alike, alike)] += priors.ALIKE * (1 - np.eye(len(alike)))
        # A pattern that is flawed in one respect is so in all.
        correlation[np.ix_(PATTERN, PATTERN)] += priors.ALIKE * (1 - np.eye(len(PATTERN)))
        return Prior(
            np.append(self._scales, self.shared_unknowns.scales),
            np.append(self._components, self.shared_unknowns.components),
            np.log(usual),
            np.linalg.inv(correlation * np.outer(widths, widths)),
        )

    @property
    def _open_trends(self) -> Array:
        """Mark the coefficients in which the sound field may have a large trend.

        No field turns the phase alike over a whole band, but a tone's inexact frequency does in a few bins. Stated
        sources and references are there to settle the tilts. A few channels cannot tell a trend from chance.
        """
        fit = self.evidence.fit
        tilts = np.array([fit.has_few_bins, True]) & (not fit.is_anchored)
        return np.array([True, True, *tilts]) & shows_trends(self.sensors)

    def solve(self, logs: Array | None) -> Posterior:
        """Return the posterior at the most probable spreads, which are sought from the given ones."""
        found = [most_probable(self.likelihood, self.prior, start) for start in self._starts(logs)]
        posterior = max(found, key=lambda one: one.gain_over(found[0]))
        lines = self.local(np.arange(len(self.prior.scales)))[:, _LINE]
        families = [np.unique(family) for part in (lines, self._places, self._turns) for family in part.T]
        return with_outliers(posterior, families, priors.OUTLIER_RATE)

    def _starts(self, logs: Array | None) -> list[Array]:
        """From above, a spread falls to what the data need. From below, it may never notice them.

        A tilt of the delays has two explanations, bad sensors and another geometry, and each is an optimum of its own.
        """
        lines = self.evidence.lines
        if logs is None:
            logs = self.prior.centres.copy()
            logs[SENSOR] = np.maximum(logs[SENSOR], np.log(lines.std(axis=1) + 1e-9))
            logs[Component.SHADING] += priors.SHADING.width
            logs[TREND[self._open_trends]] = np.maximum(logs[TREND], logs[SENSOR] - 1)[self._open_trends]
        untilted = np.log(without_tilt(lines[-1], self.sensors).std() + 1e-9)
        untilted = max(untilted, self.prior.centres[SENSOR[-1]])
        if untilted > logs[SENSOR[-1]] - 1:
            return [logs]
        other = logs.copy()
        other[SENSOR[-1]] = untilted
        other[[Component.POSITION, Component.SPEED]] += 2
        return [logs, other]

    def lines(self, posterior: Posterior) -> Array:
        """Return the sensors' lines, (4, Q)."""
        return (self.local(posterior.mean)[:, _LINE] + self._of_groups(posterior.mean)).T

    def displacements(self, values: Array) -> Array:
        """Return the channels' displacements (3, Q), or what else `values` hold for each unknown."""
        return values[self._places].T

    def axis_errors(self, posterior: Posterior) -> Array:
        """Return the standard error (Q) of the angle by which each velocity axis is turned, 0 for a microphone."""
        axes = self.sensors.axes.T
        pivots = np.cross(np.cross(axes, posterior.mean[self._turns]), axes)
        loadings = posterior.loadings[self._turns] * posterior.deviations[self._turns, None]
        return ratio(np.linalg.norm(pivots[:, None] @ loadings, axis=(1, 2)), np.linalg.norm(pivots, axis=1))

    def shade(self, posterior: Posterior) -> float:
        """Return by how many nepers RMS a housing dulls the paths from the foot of the band to its top, or 0."""
        own = slice(self._trends.start, self._trends.start + len(self.shading.scales))
        slopes = self.shading.effects[:, 1] @ posterior.mean[own]
        is_clear = (posterior.mean[own] ** 2 > _SHADED**2 * posterior.variances[own])[1::COEFFICIENTS].any()
        return float(is_clear * np.sqrt(slopes.var(axis=0).mean()))

    def stepped(self, posterior: Posterior) -> tuple[Fit, Array]:
        """Return the fit's scenes and geometry, and the sensors' lines, as near the posterior as the model holds."""
        fit, mean, space, coordinates = self.evidence.fit, posterior.mean, self.space, self.coordinates
        steps = coordinates.mixing @ mean[self._moves] - coordinates.present
        line_step = self.lines(posterior) - self.evidence.lines
        levels = line_step[:2] - np.median(line_step[:2], axis=1, keepdims=True)
        unmodelled = _FLAWS if self.refines_positions else slice(_PLACE.start, None)
        flaws = np.einsum('qksc,qc->qks', self.effects[..., unmodelled], self.local(mean)[:, unmodelled])
        flaws = (flaws + self.trends.effects @ mean[self._trends]).swapaxes(0, 1)
        flaws[:2] = flaws[:2].clip(-_LARGEST_FLAW, _LARGEST_FLAW)
        turn_step = mean[self._turns].T - (0 if space.turns is None else space.turns)
        angles = *steps[coordinates.kinds != RANGE], *turn_step.ravel()
        share = _LONGEST_STEP / np.abs([_LONGEST_STEP, *angles, *levels.ravel() / 2]).max()

        def towards(target: Array, before: Array | None) -> Array:
            return share * target + (0 if before is None else (1 - share) * before)

        scenes = list(fit.scenes)
        for index, own in self.paths.items():
            scene = scenes[index]
            move = np.zeros((space.dimensions, scene.count))
            if index in coordinates.columns:
                move[space.movable(scene)] = share * steps[coordinates.columns[index]]
            flawed = towards(flaws[..., own] * np.ones(scene.count), scene.flaws)
            scenes[index] = replace(scene, positions=space.moved(scene.positions, move), flaws=flawed)
            if self._departing is not None:
                departures = np.einsum('qksc,qc->kqs', self._departing[:, :, own], self.local(mean))
                scenes[index] = replace(scenes[index], departures=towards(departures, scene.departures))
        if self.refines_axes:
            space = space.turned(towards(mean[self._turns].T, space.turns))
        if self.refines_positions:
            space = space.displaced(towards(self.displacements(mean), space.displacements))
        bands = tuple(replace(band, space=space) for band in fit.bands)
        moved = replace(fit, bands=bands, scenes=tuple(scenes), slowness=fit.slowness * np.exp(share * steps[0]))
        return moved, self.evidence.lines + share * line_step

    def line_covariance(self, posterior: Posterior, widened: bool = False) -> Array:
        """Return the covariance (Q, 4, 4) of the lines, against the references or else against the channels' mean.

        It is `widened` where so few patterns make up the error that all channels may leave their bars at once.
        """
        scaled = posterior.loadings * posterior.deviations[:, None]
        shared = self.local(scaled)[:, _LINE] + self._of_groups(scaled)
        own = posterior.own.swapaxes(1, 2).reshape(self.size, self.width, -1)[:, _LINE]
        own = own * self.local(posterior.deviations)[:, _LINE, None]
        if self.others.all():
            shared, own = shared - shared.mean(axis=0), own - own.mean(axis=0) * (self.blocks == 1)
        if widened:
            middle = line_shapes(self.evidence.fit.ramp).mean(axis=0)
            reaches = [joint_reach(part @ shared, power(part @ own).sum(axis=1)) for part in (middle.real, middle.imag)]
            shared = shared * np.repeat(reaches, 2)[:, None]
        return own @ own.swapaxes(1, 2) + shared @ shared.swapaxes(1, 2)

    def restrained(self, posterior: Posterior) -> Posterior:
        """Return the posterior to apply. Correcting too much harms, where correcting too little does not.

        If the larger part of a correction is false, the array ends worse than it began. So that part must refute
        sensors without it: without any errors, without errors of phase, or without delays.
        """
        ramp = self.evidence.fit.ramp
        sizes = line_powers(self.lines(posterior).var(axis=1), ramp)
        errors = line_powers(np.einsum('qkk->k', self.line_covariance(posterior)) / self.size, ramp)
        # One source cannot tell any error from a flaw of its own, so there only the geometry competes.
        parts = (SENSOR, SENSOR[2:], SENSOR[3:])[2 * self.coordinates.holds_speed :]
        for part in parts if self.evidence.fit.is_broadband else ():
            if sizes.sum() / 2 < sizes[part].sum() < _BEYOND_DOUBT**2 * errors[part].sum():
                scales = posterior.prior.scales * ~np.isin(posterior.prior.components, part)
                logs = posterior.logs + np.isin(
                    np.arange(len(posterior.logs)), [*FLAW[part], *PATTERN[part], Component.POSITION]
                )
                without = most_probable(self.likelihood, replace(posterior.prior, scales=scales), logs)
                if posterior.gain_over(without) < np.log(_REFUTED):
                    return without
        return posterior

    def on_the_grid(self, posterior: Posterior) -> Posterior:
        """Return the posterior with the sources at the elevation of a grid of azimuths, unless the data refute that.

        Sources at one elevation cannot tell it from a tilt of the delays.
        """
        common = posterior.prior.components == Component.COMMON_ELEVATION
        # Its standard error comes from the delays' scatter around a plane.
        limit = stdtrit(max(self.size - 4, 1), 1 - _FALSE_ALARM / 2)
        plausible = posterior.standardised[common] ** 2 < limit**2 * (1 - posterior.determined[common])
        if not (plausible & (np.abs(posterior.mean[common]) < priors.ON_THE_GRID)).any():
            return posterior
        prior = replace(posterior.prior, scales=posterior.prior.scales * ~common)
        return most_probable(self.likelihood, prior, posterior.logs)

    def errors(self, posterior: Posterior, applied: Posterior) -> tuple[Array, Array, float]:
        """Return the covariance (Q, 4, 4) of the lines, and the errors of displacements (3, Q) and log slowness.

        A few channels leave the spreads uncertain, and an error such as a tilt then leaves its bars in all channels
        at once. So the errors are those of the widest spreads that the data allow.
        """
        logs = posterior.logs.copy()
        ceiling = np.maximum(logs + np.log(1.5), self.prior.centres + np.log(_WORN))
        logs[SENSOR] = np.minimum(raised(posterior, _SENSOR_RISE), ceiling)[SENSOR]
        logs[[*FLAW, *PATTERN]] = raised(posterior, _FLAW_RISE)[[*FLAW, *PATTERN]]
        if self.coordinates.holds_speed and self.space.manifold.far_field:
            logs[Component.CURVATURE] = np.log(priors.CURVATURE.rms)
        logs[Component.SPEED] -= np.log(HELD) * self.coordinates.holds_speed
        wide = posterior.with_spreads(logs)
        # Whichever the truth is, it must lie within two standard errors: another elevation than the grid's, delays that
        # were left alone, and a trend that all sources share and that is yet the sensors'.
        shifts = (self.lines(wide) - self.lines(posterior)).T, (self.lines(posterior) - self.lines(applied)).T / 2
        trend = (self.trends.effects @ posterior.mean[self._trends]).mean(axis=2) / 2
        shifts = tuple(shift - shift.mean(axis=0) * self.others.all() for shift in shifts)
        unseen = np.einsum('qkc,qc->qk', self.effects[:, :, 0, _PLACE], self.local(applied.mean)[:, _PLACE]) / 2
        # Velocity axes in one plane show a source's elevation only by its cosine, which no linear model has at 0°.
        axes = self.sensors.axes
        is_flat = self.patterns is not None and np.linalg.matrix_rank(axes, 1e-3) < 3
        cosine = np.outer(is_flat * axes.any(axis=0) * priors.ON_THE_GRID**2, np.eye(COEFFICIENTS)[0])
        doubts = np.stack([*shifts, unseen * self._doubts_positions, trend, cosine], axis=2)
        covariance = self.line_covariance(wide, widened=True) + doubts @ doubts.swapaxes(1, 2)

        unit = self.coordinates.mixing[0, 0]
        logs[Component.SPEED] = max(logs[Component.SPEED], np.log(priors.SPEED_TOLERANCE / (unit or 1)))
        slowness = _errors(posterior.with_spreads(logs), applied)[self._moves][0] * unit
        return covariance, self.displacements(_errors(wide, applied)), slowness


def _errors(wide: Posterior, applied: Posterior) -> Array:
    """Return the RMS error of each applied value, if the `wide` posterior is the true one."""
    return np.sqrt(wide.variances + (wide.mean - applied.mean) ** 2)
