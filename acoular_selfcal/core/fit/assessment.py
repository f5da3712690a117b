"""Fit the powers of one take in a set of bins, and say how well the model does there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, diagonals
from ..batches import map_bins
from ..model.covariance import Field, LowRankModel, Model
from ..model.information import Information, diagonal_information, exact_information
from ..model.powers import improved_field
from ..problem import Problem
from ..screening.averages import MOST_AVERAGES
from .lines import line_shapes
from .scene import COMPACT, Scene, Space

#: Full Fisher matrices are used up to this many channels, and for more if there are few bins.
SMALL_ARRAY = 24
_AFFORDABLE = 1.2e5
#: Data and model both get this much noise per channel, relative to its level, which keeps noise-free data regular.
_LOADING = 1e-4


@dataclass(frozen=True, eq=False)
class Band:
    """Some bins of one take."""

    problem: Problem
    space: Space
    index: int
    bins: Array
    #: Whether the noise is the same share of every channel's level, rather than free in each.
    tied_noise: bool = False

    @property
    def small(self) -> bool:
        """Whether full Fisher matrices are affordable in all bins."""
        size = self.problem.manifold.sensors.count
        return size <= SMALL_ARRAY or size**3 * len(self.problem.frequencies) * len(self.problem.takes) <= _AFFORDABLE

    @cached_property
    def frequencies(self) -> Array:
        """Where the power in each bin is centred."""
        centroids = self.problem.takes[self.index].centroids
        return (self.problem.frequencies if centroids is None else centroids)[self.bins]

    @property
    def ramp(self) -> Array:
        """Each bin's frequency over the highest of the problem; zero if there is no other to show a delay."""
        frequencies = self.problem.frequencies
        return frequencies[self.bins] / frequencies[-1] * (len(frequencies) > 1)

    @cached_property
    def averages(self) -> Array:
        """The averages behind each bin; 0 where this take holds no sound."""
        take = self.problem.takes[self.index]
        usable = np.ones(len(self.bins)) if take.usable is None else take.usable[self.bins]
        return usable * float(take.num_snapshots or 1)

    @cached_property
    def levels(self) -> Array:
        """The auto-spectra, kept above zero, (F, Q)."""
        levels = diagonals(self.problem.takes[self.index].csm)[self.bins]
        mean = levels.mean(axis=1, keepdims=True)
        return np.maximum(levels, 1e-6 * np.where(mean > 0, mean, 1))

    @cached_property
    def coherence(self) -> Array:
        """That of a diffuse field."""
        return self.problem.manifold.coherence(self.frequencies)

    def csm(self, rows: Array) -> Array:
        """Return a loaded copy of the cross-spectra in the given rows of the band."""
        csm = self.problem.takes[self.index].csm[self.bins[rows]].astype(complex, order='C', copy=False)
        csm.reshape(len(rows), -1)[:, :: csm.shape[1] + 1] = self.levels[rows] * (1 + _LOADING)
        return csm

    def silence(self, num_sources: int) -> Field:
        """Return the field in which all is noise, the start of every fit."""
        return Field(
            np.zeros((len(self.bins), num_sources, num_sources), complex), np.zeros(len(self.bins)), self.levels
        )

    def weights(self, misfit: Array) -> Array:
        """Return the averages that each bin is worth, given how badly the model fits it."""
        usual = 1.0
        if self.problem.takes[self.index].snapshots_estimated and self.averages.any():
            usual = float(np.clip(np.median(misfit[self.averages > 0]), 1e-6, 1))
        size = self.problem.manifold.sensors.count
        by_chance = 1 + 6 / size
        return np.minimum(self.averages / np.where(misfit > by_chance * usual, misfit, usual), MOST_AVERAGES)


class Assessment(NamedTuple):
    """One take's fit in a set of bins."""

    field: Field
    #: The negative log-likelihood per average, (F).
    cost: Array
    #: The residual's power over what sampling alone would leave, (F).
    misfit: Array
    information: Information


class Batch:
    """A few rows of a band, at given gains."""

    def __init__(self, band: Band, rows: Array, scene: Scene, logs: Array, slowness: float) -> None:
        self.band, self.rows, self.scene = band, rows, scene
        self.csm = band.csm(rows)
        self.frequencies = band.frequencies[rows] * slowness
        self.gains = np.exp(logs[rows])
        self.steering = band.space.steering(self.frequencies, scene.positions)
        self.factors = self.gains[None, ..., None]
        if scene.flaws is not None:
            self.factors = self.factors * np.exp(self._of_lines(scene.flaws))
        if scene.tapers is not None:
            self.factors = self.factors * scene.tapers[:, None]
        self.parts = self.factors * self.steering
        if scene.departures is not None:
            self.parts += self.factors * (self.pressures * self._of_lines(scene.departures))
        self.pattern = band.levels[rows] if band.tied_noise else None
        self.coherence = None
        if scene.diffuse:
            self.coherence = band.coherence[rows] * self.gains[:, :, None] * self.gains.conj()[:, None]

    def _of_lines(self, lines: Array) -> Array:
        return np.tensordot(line_shapes(self.band.ramp)[self.rows], lines, 1)

    @cached_property
    def pressures(self) -> Array:
        """Each source's pressure at each channel, (F, Q, N)."""
        return self.band.space.pressures(self.frequencies, self.scene.positions, self.steering)

    def model(self, field: Field) -> Model:
        """Return the model with the given powers."""
        crowded = self.pattern is not None or 2 * len(self.parts) * self.scene.count > self.csm.shape[1]
        if self.band.small or self.scene.diffuse or crowded:
            return Model(self.csm, self.parts, self.coherence, field)
        return LowRankModel(self.csm, self.parts, field)

    def settled(self, field: Field, steps: int) -> Model:
        """Return the model after scoring steps on the powers."""
        for _ in range(steps):
            field = improved_field(self.model(field), self.scene.correlated, self.gains, _LOADING, self.pattern)
        return self.model(field)

    def information(self, model: Model, moving: bool) -> Information:
        """Return the information on the gains, and on the positions if the sources are `moving`."""
        slopes, owners = self.steering[..., :0], np.zeros(0, int)
        if moving:
            slopes, owners = self.band.space.slopes(self.frequencies, self.scene, self.steering, with_speed=False)
            slopes *= self.gains[..., None]
            if self.scene.tapers is not None:
                slopes *= self.scene.tapers[0][:, owners]
        if self.band.small:
            return exact_information(model, self.scene.correlated, slopes, owners, self.pattern)
        return diagonal_information(model, slopes, owners, self.pattern is not None)


def assess(
    band: Band,
    scene: Scene,
    logs: Array,
    field: Field,
    *,
    slowness: float = 1.0,
    steps: int = 1,
    moving: bool = False,
    stiff: bool = False,
) -> Assessment:
    """Improve the field at the (F, Q) log gains. `slowness` is the stated speed of sound over the true one.

    Gains that are `stiff` over the band use up no degrees of freedom in a bin.
    """

    def work(rows: Array) -> tuple[Array, ...]:
        batch = Batch(band, rows, scene, logs, slowness)
        model = batch.settled(field[rows], steps)
        return *_outcome(batch, model, stiff), model.cost(), *batch.information(model, moving)

    columns = _in_batches(work, band, scene)
    return Assessment(Field(*columns[:3]), columns[4], columns[3], Information(*columns[5:]))


def settle(
    band: Band, scene: Scene, logs: Array, field: Field, *, slowness: float, steps: int, stiff: bool
) -> tuple[Field, Array]:
    """Return only the field and the misfit of `assess`, which costs far less."""

    def work(rows: Array) -> tuple[Array, ...]:
        batch = Batch(band, rows, scene, logs, slowness)
        return _outcome(batch, batch.settled(field[rows], steps), stiff)

    columns = _in_batches(work, band, scene)
    return Field(*columns[:3]), columns[3]


def _outcome(batch: Batch, model: Model, stiff: bool) -> tuple[Array, ...]:
    """Return the parts of the model's field, and its misfit."""
    freedom = degrees_of_freedom(model.size, batch.scene) + stiff * (2 * model.size - 2)
    misfit = batch.band.averages[batch.rows] * np.maximum(model.scatter(), 0) / freedom
    return model.field.powers, model.field.diffuse, model.field.noise, misfit


def _in_batches(work: Callable[[Array], tuple[Array, ...]], band: Band, scene: Scene) -> tuple[Array, ...]:
    if scene.diffuse:
        _ = band.coherence  # Computed once, before the threads need it.
    matrices = 8 if band.small else 3 if scene.diffuse or scene.count > COMPACT else 1
    return map_bins(work, np.arange(len(band.bins)), band.problem.manifold.sensors.count**2 * matrices)


def degrees_of_freedom(size: int, scene: Scene) -> float:
    """Return how many real numbers of one bin's matrix are left over after fitting its gains and powers."""
    sources = scene.count**2 if scene.correlated else scene.count
    return max(size**2 - 3 * size + 2 - sources - scene.diffuse, size)
