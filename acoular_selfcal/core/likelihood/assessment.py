"""Fit the powers of one take in a set of bins, and say how well the model does there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._support.lazy import lazy
from ..arrays import Array
from ..batches import map_bins
from ..model.covariance import Field, LowRankModel, Model
from ..model.information import Information, diagonal_information, exact_information
from ..model.phasors import exponentials
from ..model.powers import improved_field
from .band import LOADING, Band
from .scene import COMPACT, Scene

#: Matrices of the channels' size that one bin keeps at hand: with full Fisher matrices, and with a full inverse.
_WITH_FISHER, _WITH_INVERSE = 8, 3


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
        self.gains = exponentials(logs[rows])
        self.steering = band.space.steering(self.frequencies, scene.positions)
        # Channels run fastest in memory here, as in the steering vectors: NumPy's inner loops should be long.
        self.factors = self.gains[None, ..., None]
        if scene.flaws is not None:
            self.factors = exponentials(logs[rows, None] + self._of_lines(scene.flaws.swapaxes(1, 2)))[None].mT
        if scene.tapers is not None:
            self.factors = np.multiply(self.factors.mT, scene.tapers.mT[:, None], order='C').mT
        self.parts = self.factors * self.steering
        if scene.departures is not None:
            self.parts += self.factors * (self.pressures * self._of_lines(scene.departures))
        self.pattern = band.levels[rows] if band.tied_noise else None
        self.coherence = None
        if scene.diffuse:
            self.coherence = band.coherence[rows] * self.gains[:, :, None] * self.gains.conj()[:, None]

    def _of_lines(self, lines: Array) -> Array:
        return np.tensordot(self.band.shapes[self.rows], lines, 1)

    @lazy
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
            field = improved_field(self.model(field), self.scene.correlated, self.gains, LOADING, self.pattern)
        return self.model(field)

    def information(self, model: Model, moving: bool, is_full: bool) -> Information:
        """Return the information on the gains, in full or as a diagonal, and on the positions of `moving` sources."""
        slopes, owners = self.steering[..., :0], np.zeros(0, int)
        if moving:
            slopes, owners = self.band.space.slopes(self.frequencies, self.scene, self.steering, with_speed=False)
            slopes *= self.gains[..., None]
            if self.scene.tapers is not None:
                slopes *= self.scene.tapers[0][:, owners]
        if is_full:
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
    is_full = band.is_worth_full_matrices(scene) if moving else band.small

    def work(rows: Array) -> tuple[Array, ...]:
        batch = Batch(band, rows, scene, logs, slowness)
        model = batch.settled(field[rows], steps)
        return *_outcome(batch, model, stiff), model.cost(), *batch.information(model, moving, is_full)

    powers, diffuse, noise, misfit, cost, *information = _in_batches(work, band, scene, is_full)
    return Assessment(Field(powers, diffuse, noise), cost, misfit, Information(*information))


def settle(
    band: Band, scene: Scene, logs: Array, field: Field, *, slowness: float, steps: int, stiff: bool
) -> tuple[Field, Array]:
    """Return only the field and the misfit of `assess`, which costs far less."""

    def work(rows: Array) -> tuple[Array, ...]:
        batch = Batch(band, rows, scene, logs, slowness)
        return _outcome(batch, batch.settled(field[rows], steps), stiff)

    columns = _in_batches(work, band, scene, band.small)
    return Field(*columns[:3]), columns[3]


def _outcome(batch: Batch, model: Model, stiff: bool) -> tuple[Array, ...]:
    """Return the parts of the model's field, and its misfit: ``L ‖W R - I‖² / freedom`` for L averages."""
    freedom = degrees_of_freedom(model.size, batch.scene) + stiff * (2 * model.size - 2)
    misfit = batch.band.averages[batch.rows] * np.maximum(model.scatter(), 0) / freedom
    return model.field.powers, model.field.diffuse, model.field.noise, misfit


def _in_batches(
    work: Callable[[Array], tuple[Array, ...]], band: Band, scene: Scene, is_full: bool
) -> tuple[Array, ...]:
    if scene.diffuse:
        _ = band.coherence  # Computed once, before the threads need it.
    matrices = _WITH_FISHER if is_full else _WITH_INVERSE if scene.diffuse or scene.count > COMPACT else 1
    return map_bins(work, np.arange(len(band.bins)), band.problem.manifold.sensors.count**2 * matrices)


def degrees_of_freedom(size: int, scene: Scene) -> float:
    """Return how many real numbers of one bin's matrix are left over after fitting its gains and powers."""
    sources = scene.count**2 if scene.correlated else scene.count
    return max(size**2 - 3 * size + 2 - sources - scene.diffuse, size)
