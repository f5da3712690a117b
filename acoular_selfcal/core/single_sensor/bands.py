"""Bands of adjacent bins, within which gains and patterns change little."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array

#: Equally wide in the square root of frequency, since responses change faster at low frequencies.
_MOST_BANDS = 24


@dataclass(frozen=True, eq=False)
class Bands:
    """K bands that share out F rising frequencies."""

    frequencies: Array

    @cached_property
    def labels(self) -> Array:
        """The band of each bin, (F)."""
        if len(self.frequencies) <= _MOST_BANDS:
            return np.arange(len(self.frequencies))
        roots = np.sqrt(self.frequencies) - np.sqrt(self.frequencies[0])
        return np.unique(np.minimum(roots / roots[-1] * _MOST_BANDS, _MOST_BANDS - 1).astype(int), False, True)[1]

    @cached_property
    def sizes(self) -> Array:
        """The bins in each band, (K)."""
        return np.bincount(self.labels)

    @cached_property
    def centres(self) -> Array:
        """Each band's mean frequency, (K)."""
        return self.sums(self.frequencies) / self.sizes

    def sums(self, values: Array, axis: int = 0) -> Array:
        """Add up the bins of each band."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis)

    def medians(self, values: Array) -> Array:
        """Return the median (K, ...) of (F, ...) values in each band."""
        return np.array([np.median(part, axis=0) for part in np.split(values, np.cumsum(self.sizes)[:-1])])

    @cached_property
    def interpolation(self) -> Array:
        """The (F, K) weights of straight lines between the centres, continued to the ends so that delays are exact."""
        centres, weights = self.centres, np.zeros((len(self.frequencies), len(self.sizes)))
        if len(centres) == 1:
            return weights + 1
        below = np.clip(np.searchsorted(centres, self.frequencies) - 1, 0, len(centres) - 2)
        share, rows = (self.frequencies - centres[below]) / np.diff(centres)[below], np.arange(len(weights))
        weights[rows, below], weights[rows, below + 1] = 1 - share, share
        return weights
