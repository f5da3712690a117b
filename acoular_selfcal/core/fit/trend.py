"""Keep the sound field's own distortions out of the gains.

Sensor errors are independent between neighbours, so they have as much trend across the aperture as chance gives them.
Directivity and refraction are all trend.
"""

from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, ratio
from ..model.manifold import Sensors
from ..reference import ordinary_channels

#: How the distortion's variance falls with the degree of the polynomial.
_SHARE_BY_DEGREE = {1: 1.0, 2: 1.0, 3: 0.05}


class Trend:
    """The smooth part of (F, Q) log levels or phases. `distortion` (F) is the variance that the field may have."""

    def __init__(self, values: Array, sensors: Sensors, distortion: Array) -> None:
        ordinary = ordinary_channels(values, tolerated=4 * np.sqrt(distortion.mean()))
        self.values, self.distortion, self.size = values, distortion, int(ordinary.sum())
        self.modes, self.shares = _trend_modes(sensors, ordinary)
        centred = values[:, ordinary] - values[:, ordinary].mean(axis=1, keepdims=True)
        self.amounts = centred @ self.modes[ordinary]
        spare = max(self.size - 1 - len(self.shares), 1)
        #: The variance (F) of what is independent between the channels.
        self.own = ((centred**2).sum(axis=1) - (self.amounts**2).sum(axis=1)).clip(0) / spare
        self.rms = float(np.sqrt(np.sum(self.amounts**2) / centred.size))
        #: The share of the values that is a tilt or a curvature; 0 if the channels are too few to tell.
        self.share = float(ratio(np.sum(self.amounts**2 @ self.shares), np.sum(centred**2))) * (spare >= 8)

    def removed(self) -> tuple[Array, Array]:
        """Return the values without any trend, and the variance that this adds."""
        trend = self.amounts @ self.modes.T
        return self.values - trend, trend**2 / 4

    def reduced(self, unchecked: bool) -> tuple[Array, Array]:
        """Return the values less the trend that is likelier the field's, and the variance that this adds.

        If the field is `unchecked` by a second source, any trend far beyond chance is its own.
        """
        shares, total = self.shares, max(self.shares.sum(), 1)
        excess = unchecked * (self.amounts**2 @ shares / total - 4 * self.own)
        foreign = np.outer(np.maximum(self.distortion * self.size / total, excess), shares)
        taken = ratio(foreign, foreign + self.own[:, None])
        trend = (self.amounts * taken) @ self.modes.T
        return self.values - trend, (taken * self.own[:, None]) @ self.modes.T**2 + trend**2 / 16


def _trend_modes(sensors: Sensors, ordinary: Array) -> tuple[Array, Array]:
    """Return as many polynomials (Q, M) as the ordinary channels can spare, orthonormal on those, and their shares."""
    offsets = sensors.positions - sensors.positions[:, ordinary].mean(axis=1, keepdims=True)
    offsets /= max(np.abs(offsets).max(), 1e-9)
    modes, shares = np.full((sensors.count, 1), ordinary.sum() ** -0.5), np.zeros(0)
    for degree, share in _SHARE_BY_DEGREE.items():
        terms = np.array(
            [offsets[list(axes)].prod(axis=0) for axes in combinations_with_replacement(range(3), degree)]
        ).T
        terms -= modes @ (modes[ordinary].T @ terms[ordinary])
        _, sizes, mixtures = np.linalg.svd(terms[ordinary], full_matrices=False)
        kept = sizes > 0.01 * np.sqrt(ordinary.sum())
        if 3 * (len(shares) + kept.sum()) > ordinary.sum():
            break
        modes, shares = (
            np.hstack([modes, terms @ mixtures[kept].T / sizes[kept]]),
            np.append(shares, [share] * kept.sum()),
        )
    return modes[:, 1:], shares
