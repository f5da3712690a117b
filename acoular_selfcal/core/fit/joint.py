"""Explain the paths of all takes by sensors, geometry and sound field at once. Each would pass for the others."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array, applied_to, ratio
from ..likelihood.lines import COEFFICIENTS
from ..likelihood.scene import RANGE
from ..likelihood.variance_components import Likelihood, Posterior, Prior, most_probable, with_outliers
from ..model import priors
from .layout import FLAWS, LINE, PLACE, Evidence, Layout
from .patterns import departure_of
from .state import Fit
from .trend import shows_trends, without_tilt
from .unknowns import (
    PATTERN,
    SENSOR,
    TREND,
    Component,
)

#: The linear model holds for steps up to this many radians of a source, and twice as many nepers of a level.
_LONGEST_STEP = 0.25
#: In nepers. A linear step on the level of a path that carries nothing can be of any size.
_LARGEST_FLAW = 1.0
#: The width of a spread that the data have no say in.
_CERTAIN = 0.01
#: In standard errors: the least shading that is no chance.
_SHADED = 4


class JointModel(Layout):
    """The linear model around one fit."""

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self.likelihood, self.prior = self._likelihood(), self._prior()

    def _likelihood(self) -> Likelihood:
        """Carry each take's quadratic model from its paths to the unknowns, and from the present fit to zero."""
        fit, space = self.evidence.fit, self.space
        present = self.evidence.lines.T[..., None] + np.zeros(self.count)
        if space.displacements is not None:
            present += np.einsum('qksc,cq->qks', self.coordinates.displacement_effects, space.displacements)
        for index, own in self.paths.items():
            if (flaws := fit.scenes[index].flaws) is not None:
                present[:, :, own] += flaws[..., : len(own)].swapaxes(0, 1)
        present, effects = self.through(present) + self.coordinates.effects @ self.coordinates.present, self.effects
        if self.patterns:
            present, effects = present + self.patterns.departures, self.through(effects) + self.departing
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
            pull, weighted = score + applied_to(information, explained.reshape(blocks, -1)), information @ shared
            terms.append(
                (
                    local.swapaxes(1, 2) @ information @ local,
                    local.swapaxes(1, 2) @ weighted,
                    np.tensordot(shared, weighted, ((0, 1), (0, 1))),
                    (pull[:, None] @ local)[:, 0],
                    np.tensordot(pull, shared, 2),
                )
            )
        return Likelihood(*(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)))

    def _prior(self) -> Prior:
        """Return the log-normal priors of the spreads, in the order of the components."""
        fit = self.evidence.fit
        top = 2 * np.pi * fit.bands[0].problem.frequencies[-1]
        noise = self.noise[:, self.noise[0].argmin()]
        usual_flaws = noise * np.hypot(self.evidence.flawed, priors.HIDDEN_FLAW)
        if self.sensors.has_velocity and fit.is_broadband and not self.patterns:
            # Beside an extended source the patterns cannot be fitted, and are flaws like any other.
            usual_flaws = np.hypot(usual_flaws, priors.PATTERN.usual)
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
            np.append(self.scales, self.shared_unknowns.scales),
            np.append(self.components, self.shared_unknowns.components),
            np.log(usual),
            np.linalg.inv(correlation * np.outer(widths, widths)),
        )

    @cached_property
    def _open_trends(self) -> Array:
        """Mark the coefficients in which the sound field may have a large trend.

        No field turns the phase alike over a whole band. But a tone's inexact frequency does in a few bins. Stated
        sources and references are there to settle the tilts. A few channels cannot tell a trend from chance.
        """
        fit = self.evidence.fit
        tilts = np.array([fit.has_few_bins, True]) & (not fit.is_anchored)
        return np.array([True, True, *tilts]) & shows_trends(self.sensors)

    def solve(self, logs: Array | None) -> Posterior:
        """Return the posterior at the most probable spreads, which are sought from the given ones."""
        found = [most_probable(self.likelihood, self.prior, start) for start in self._starts(logs)]
        posterior = max(found, key=lambda one: one.gain_over(found[0]))
        lines = self.local(np.arange(len(self.prior.scales)))[:, LINE]
        if self.patterns and self.coordinates.holds_speed:
            posterior = self._blaming_patterns(posterior)
            lines = lines[~self.patterns.is_across]
        families = [np.unique(family) for part in (lines, self.place_columns, self.turn_columns) for family in part.T]
        return with_outliers(posterior, families, priors.OUTLIER_RATE)

    def _blaming_patterns(self, posterior: Posterior) -> Posterior:
        """Sound from one place hardly tells gains from patterns, so whatever real patterns can explain is theirs."""
        logs = posterior.logs.copy()
        logs[PATTERN] = np.maximum(logs[PATTERN], logs[SENSOR])
        logs[SENSOR] = np.minimum(logs[SENSOR], self.prior.centres[SENSOR])
        rival = most_probable(self.likelihood, self.prior, logs)
        return rival if self.allows(rival, posterior) else posterior

    def allows(self, rival: Posterior, posterior: Posterior) -> bool:
        """Whether the takes leave room for a rival to the posterior, and real patterns do too."""
        is_real = departure_of(self.evidence.fit, rival.logs) < priors.WORST_PATTERN
        return is_real and posterior.gain_over(rival) < np.log(priors.REFUTED)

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

    def shade(self, posterior: Posterior) -> float:
        """Return by how many nepers RMS a housing dulls the paths from the foot of the band to its top, or 0."""
        own = slice(self.trend_columns.start, self.trend_columns.start + len(self.shading.scales))
        slopes = self.shading.effects[:, 1] @ posterior.mean[own]
        is_clear = (posterior.mean[own] ** 2 > _SHADED**2 * posterior.variances[own])[1::COEFFICIENTS].any()
        return float(is_clear * np.sqrt(slopes.var(axis=0).mean()))

    def stepped(self, posterior: Posterior, last_step: Array | None = None) -> tuple[Fit, Array]:
        """Return the fit's scenes and geometry, and the sensors' lines, as near the posterior as the model holds.

        Channels that are taken one by one overshoot beside many sources. So if the lines would undo the share r of
        their `last_step`, the secant's share ``1 / (1 + r)`` of this one is taken.
        """
        fit, mean, space, coordinates = self.evidence.fit, posterior.mean, self.space, self.coordinates
        steps = coordinates.mixing @ mean[self.move_columns] - coordinates.present
        line_step = self.lines(posterior) - self.evidence.lines
        # Across the sound the priors decide a gain, wherever the search has left it, and they hold for any step.
        is_across = self.patterns.is_across if self.patterns else np.zeros(self.size, bool)
        levels = (line_step[:2] - np.median(line_step[:2], axis=1, keepdims=True))[:, ~is_across]
        unmodelled = FLAWS if self.refines_positions else slice(PLACE.start, None)
        flaws = np.einsum('qksc,qc->qks', self.effects[..., unmodelled], self.local(mean)[:, unmodelled])
        flaws = (flaws + self.trends.effects @ mean[self.trend_columns]).swapaxes(0, 1)
        flaws[:2] = flaws[:2].clip(-_LARGEST_FLAW, _LARGEST_FLAW)
        turn_step = mean[self.turn_columns].T - (0 if space.turns is None else space.turns)
        angles = *steps[coordinates.kinds != RANGE], *turn_step.ravel()
        share = _LONGEST_STEP / np.abs([_LONGEST_STEP, *angles, *levels.ravel() / 2]).max()
        if last_step is not None and self.blocks > 1:
            share /= 1 + max(-float(ratio(np.sum(line_step * last_step), np.sum(last_step**2))), 0)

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
            if self.departing is not None:
                departures = np.einsum('qksc,qc->kqs', self.departing[:, :, own], self.local(mean))
                scenes[index] = replace(scenes[index], departures=towards(departures, scene.departures))
        if self.refines_axes:
            space = space.turned(towards(mean[self.turn_columns].T, space.turns))
        if self.refines_positions:
            space = space.displaced(towards(self.displacements(mean), space.displacements))
        bands = tuple(replace(band, space=space) for band in fit.bands)
        moved = replace(fit, bands=bands, scenes=tuple(scenes), slowness=fit.slowness * np.exp(share * steps[0]))
        return moved, self.evidence.lines + np.where(is_across, 1, share) * line_step
