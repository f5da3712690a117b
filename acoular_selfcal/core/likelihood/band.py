"""Some bins of one take, with what all fits need of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, diagonals
from ..model.covariance import Field
from ..problem import Problem
from ..screening.averages import MOST_AVERAGES
from .lines import line_shapes
from .scene import Scene, Space

#: Full Fisher matrices are used up to this many channels, and for more if there are few bins.
SMALL_ARRAY = 24
_AFFORDABLE = 1.2e5
#: Data and model both get this much noise per channel, relative to its level, which keeps noise-free data regular.
LOADING = 1e-4
#: The misfit of Q channels scatters by about ``√2 / Q``. Up to this much over Q, it is chance and costs no weight.
_BY_CHANCE = 6
#: Correlated sources get them on larger arrays, up to so many channels³ in all of a band's bins: 12 bins of 128.
_AFFORDABLE_IF_CORRELATED = 2**25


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

    def is_worth_full_matrices(self, scene: Scene) -> bool:
        """Whether to move this scene by full Fisher matrices.

        Another mix of correlated sources mimics some patterns of the gains, above all a tilt. The diagonal takes those
        for well known, and its steps along them are far too short.
        """
        cost = self.problem.manifold.sensors.count**3 * len(self.bins)
        return self.small or (scene.correlated and cost <= _AFFORDABLE_IF_CORRELATED)

    @cached_property
    def frequencies(self) -> Array:
        """Where the power in each bin is centred."""
        centroids = self.problem.takes[self.index].centroids
        return (self.problem.frequencies if centroids is None else centroids)[self.bins]

    @cached_property
    def ramp(self) -> Array:
        """Each bin's frequency over the highest of the problem; zero if there is no other to show a delay."""
        frequencies = self.problem.frequencies
        return frequencies[self.bins] / frequencies[-1] * (len(frequencies) > 1)

    @cached_property
    def shapes(self) -> Array:
        """The `line_shapes` of these bins."""
        return line_shapes(self.ramp)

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
        csm.reshape(len(rows), -1)[:, :: csm.shape[1] + 1] = self.levels[rows] * (1 + LOADING)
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
        by_chance = 1 + _BY_CHANCE / size
        return np.minimum(self.averages / np.where(misfit > by_chance * usual, misfit, usual), MOST_AVERAGES)
