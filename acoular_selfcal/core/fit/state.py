"""The state of a fit: scenes, powers and gains in a set of bins."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..likelihood.assessment import Assessment, Batch, assess, degrees_of_freedom
from ..likelihood.band import Band
from ..likelihood.scene import COMPACT, Scene
from ..limits import BROADBAND
from ..model.covariance import Field, Model
from ..model.information import Information, summed
from ..model.leakage import tapers

#: Scatter of the gains around their lines, in nepers and radians, for gains that are stiff and for those that are free.
STIFF, FREE = 3e-3, 0.2
#: Above this misfit, in units of what sampling leaves, the model's flaws leave more than sampling does.
FLAWED = 2.0
#: In radians at the top of the band, RMS: sources whose arrivals differ by less do not check each other.
_ONE_PLACE = 0.5
#: In radians as seen from the array: even a small one can tell sources apart that are not as close as this.
_ONE_DIRECTION = 0.02
#: In the unit of `_ONE_PLACE`, 1.5 times Rayleigh's limit: the points that stand for an extended source are closer.
#: More than so many such points in a chain are no separate sources.
_TOUCHING, _SHORTEST_CHAIN = 1.5 * 2 * np.pi / np.sqrt(12), COMPACT // 2
#: Up to this many channels, a single bin is cheap enough for patience: more starts, and a source at a time.
FEW_CHANNELS = 32
#: A take is consistent if its mean misfit is below the first, which allows for an inexact count of averages, plus the
#: second in standard deviations of a χ². No single bin counts for more than the other two allow.
_CONSISTENT, _WORST_BIN = (1.12, 4), (3, 8)
#: A part of a source counts if the whole array hears it with this share of one channel's noise, in the quieter bins.
_AUDIBLE_PART, _QUIETER = 0.1, 0.25
#: The entries of all matrices in the bins that are refined together: 32 MB for each take.
SEARCH_ENTRIES = 2**21


@dataclass(frozen=True, eq=False)
class Fit:
    """The state of the search in a set of bins."""

    bands: tuple[Band, ...]
    scenes: tuple[Scene, ...]
    fields: tuple[Field, ...]
    #: Log gains (F, Q), and their lines (3, Q): level, phase, and the phase that the delay adds at the top of the band.
    logs: Array
    lines: Array
    #: The scatter that the prior allows around the lines. 0 holds the gains as they are.
    scatter: float = 0.0
    #: The stated speed of sound over the true one.
    slowness: float = 1.0
    #: Scoring steps that the fields still need.
    unsettled: int = 1

    @property
    def is_broadband(self) -> bool:
        """Whether the problem has the bins to tell a delay from a phase."""
        return len(self.bands[0].problem.frequencies) >= BROADBAND

    @property
    def has_few_bins(self) -> bool:
        """Whether the problem has several bins but no band, as tones give."""
        return 2 < len(self.bands[0].problem.frequencies) < BROADBAND

    @property
    def tests_lines(self) -> bool:
        """Whether the fit has more bins than the two that any line passes through."""
        return len(self.ramp) > 2

    @property
    def is_anchored(self) -> bool:
        """Whether the user has stated a source, or several references."""
        return len(self.bands[0].problem.references) > 1 or any(scene.num_known for scene in self.scenes)

    @cached_property
    def assessments(self) -> tuple[Assessment, ...]:
        """Each take's fit, with its field improved."""
        return tuple(map(self._assess, range(len(self.bands))))

    def _assess(self, index: int) -> Assessment:
        band, scene, field, stiff = self.bands[index], self.scenes[index], self.fields[index], self.scatter <= STIFF
        band.problem.work.done += (1 + scene.count / COMPACT) * (1 + self.unsettled) / 2 / len(self.bands)
        return assess(
            band, scene, self.logs, field, slowness=self.slowness, steps=self.unsettled, moving=True, stiff=stiff
        )

    def keeping_others(self, before: 'Fit', index: int) -> 'Fit':
        """Return this fit, which differs from the one before in one take only, without assessing the others again."""
        own = self._assess(index)
        vars(self)['assessments'] = (*before.assessments[:index], own, *before.assessments[index + 1 :])
        return self

    @cached_property
    def weights(self) -> Array:
        """The averages that each take's bins are worth, (T, F)."""
        return np.array([band.weights(a.misfit) for band, a in zip(self.bands, self.assessments, strict=True)])

    @property
    def nominal_weights(self) -> Array:
        """The same without the discount for misfit, which an incomplete scene must not be judged by."""
        return np.maximum(self.weights, [band.averages for band in self.bands])

    @property
    def costs(self) -> Array:
        """The negative log-likelihood per average, (T, F)."""
        return np.array([assessment.cost for assessment in self.assessments])

    @property
    def ramp(self) -> Array:
        """See `Band.ramp`."""
        return self.bands[0].ramp

    @property
    def delays(self) -> Array:
        """How late each channel is, in seconds, (Q)."""
        return -self.lines[2] / (2 * np.pi * self.bands[0].problem.frequencies[-1])

    @property
    def held(self) -> list[int]:
        """The references, where the fit keeps them at gain 1. Large arrays use theirs at the very end."""
        return list(self.bands[0].problem.references) if self.bands[0].small else []

    def is_consistent(self, index: int | None = None) -> bool:
        """Whether sampling error explains the misfit of one take, or of all."""
        if index is None:
            return all(self.is_consistent(index) for index in range(len(self.bands)))
        misfit = self.assessments[index].misfit[self.bands[index].averages > 0]
        freedom = degrees_of_freedom(self.logs.shape[1], self.scenes[index]) * max(len(misfit), 1)
        limit, worst = (mean + reach * np.sqrt(2 / freedom) for mean, reach in (_CONSISTENT, _WORST_BIN))
        return not len(misfit) or bool(misfit.clip(0, worst).mean() < limit)

    def is_flawed(self) -> bool:
        """Whether the model's flaws leave more misfit than sampling does."""
        misfits = [a.misfit[band.averages > 0] for band, a in zip(self.bands, self.assessments, strict=True)]
        return not self.is_consistent() and float(np.median(np.concatenate(misfits))) > FLAWED

    def is_extended(self, index: int) -> bool:
        """Whether a take's points are so many, or so close, that moving them mimics any smooth error of the gains.

        In a few bins, where sources lie in fewer dimensions and the Fisher matrices are full, that takes twice as many.
        """
        return self._are_extended[index]

    @cached_property
    def _are_extended(self) -> list[bool]:
        return list(map(self._is_extended, self.scenes))

    def _is_extended(self, scene: Scene) -> bool:
        if scene.count > COMPACT * (1 if self.is_broadband else 2):
            return True
        if scene.count <= _SHORTEST_CHAIN or not self.is_broadband or self.bands[0].space.manifold.sensors.has_velocity:
            return False
        chains = connected_components(self._apart(scene.positions) < _TOUCHING)[1]
        return bool(np.bincount(chains).max() > _SHORTEST_CHAIN)

    @property
    def has_extended_source(self) -> bool:
        """Whether any take `is_extended`."""
        return any(self._are_extended)

    @property
    def has_patterns(self) -> bool:
        """Whether the paths of vector sensors may depart from their ideal patterns, which takes a band to measure."""
        has_velocity = self.bands[0].problem.manifold.sensors.has_velocity
        return has_velocity and self.is_broadband and not self.has_extended_source

    def nodes(self, most: int) -> tuple[Array, Array]:
        """Return up to `most` evenly spread rows, and their frequencies as the stated medium has them."""
        rows = np.unique(np.linspace(len(self.ramp) / most / 2, len(self.ramp) - 1, most).astype(int))
        return rows, self.bands[0].problem.frequencies[self.bands[0].bins[rows]] * self.slowness

    def are_distinct(self, points: Array) -> Array:
        """Mark the first of each set of (3, N) points that the array hears in one place, or in its mirror image."""
        return np.tril(self._apart(points) < _ONE_PLACE, -1).sum(axis=1) == 0

    def are_new(self, index: int, points: Array) -> Array:
        """Mark the (3, K) points that do not just repeat one of a take's sources, as seen in a band by microphones."""
        space, scene = self.bands[0].space, self.scenes[index]
        if not self.is_broadband or space.manifold.sensors.has_velocity:
            return np.ones(points.shape[1], bool)
        width = 2 * np.pi * self.bands[0].problem.frequencies[-1] * space.radius / space.manifold.speed_of_sound
        apart = self._apart(np.hstack([scene.positions, points]))[scene.count :, : scene.count]
        return apart.min(axis=1, initial=np.inf) > min(_ONE_PLACE, _ONE_DIRECTION * width)

    def _apart(self, points: Array) -> Array:
        """Return by how many radians RMS the arrivals of (3, N) points differ at the top of the band, (N, N)."""
        times = self.bands[0].space.straight_times(points).T
        return (times[:, None] - times).std(axis=2) * 2 * np.pi * self.bands[0].problem.frequencies[-1]

    def measures_curves(self) -> bool:
        """Whether the gains' departures from their lines are the sensors', and so hold between the fit's bins."""
        return not (self.is_flawed() or self.has_patterns or self.has_extended_source)

    def model(self, index: int, rows: Array, field: Field) -> Model:
        """Return one take's model in some rows, given its field in all."""
        return Batch(self.bands[index], rows, self.scenes[index], self.logs, self.slowness).model(field[rows])

    def changed(self, **changes: object) -> 'Fit':
        """Return a fit that goes on from the improved fields."""
        settled = {'fields': tuple(assessment.field for assessment in self.assessments), 'unsettled': 1}
        return replace(self, **{**settled, **changes})  # type: ignore[arg-type]

    def information(self, weights: Array) -> Information:
        """Return that of all takes. The coordinates run take by take."""
        sizes, parts = [self.bands[0].space.movable(scene).sum() for scene in self.scenes], []
        for index, (assessment, weight) in enumerate(zip(self.assessments, weights, strict=True)):
            part = assessment.information.weighted(weight)
            if len(sizes) > 1:
                part = part.merged(np.eye(sum(sizes))[sum(sizes[:index]) + np.arange(sizes[index])])
            parts.append(part)
        return without_channels(summed(parts), self.held)

    def moved(self, step: Array) -> 'Fit':
        """Return the fit after a step in the coordinates of `information`."""
        space, scenes, start = self.bands[0].space, [], 0
        for scene in self.scenes:
            movable = space.movable(scene)
            own = np.zeros(movable.shape)
            own[movable] = step[start : start + movable.sum()]
            start += movable.sum()
            scenes.append(replace(scene, positions=space.moved(scene.positions, own)))
        return self.changed(scenes=tuple(scenes))


def without_channels(information: Information, channels: list[int]) -> Information:
    """Return the information with the given channels' gains held."""
    if not channels:
        return information
    free = np.tile(~np.isin(np.arange(information.gain_score.shape[1] // 2), channels), 2)
    gains = information.gains * (np.outer(free, free) if information.gains.ndim == 3 else free)
    return information._replace(
        gains=gains, mixed=information.mixed * free[:, None], gain_score=information.gain_score * free
    )


def on_lines(lines: Array, ramp: Array) -> Array:
    """Return the log gains (F, Q) that lie on the lines."""
    return lines[0] + 1j * (lines[1] + np.outer(ramp, lines[2]))


def with_tapers(fit: Fit) -> Fit:
    """Bring the window's effect up to date with the positions and delays."""
    scenes = []
    for band, scene, field in zip(fit.bands, fit.scenes, fit.fields, strict=True):
        if scene.window is not None and scene.count:
            late = fit.delays - band.problem.takes[band.index].advances
            times = band.space.travel_times(scene.positions) + late[:, None]
            noise_share = np.quantile(np.median(field.noise / band.levels, axis=1), _QUIETER)
            scene = replace(
                scene,
                tapers=tapers(
                    scene.window,
                    times,
                    _AUDIBLE_PART * noise_share / len(times),
                    scene.correlated and not band.space.manifold.far_field,
                ),
            )
        scenes.append(scene)
    return replace(fit, scenes=tuple(scenes))
