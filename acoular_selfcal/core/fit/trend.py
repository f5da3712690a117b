"""Smooth trends across the array.

Sensor errors are independent between neighbours, so they have as much trend across the aperture as chance gives them.
Directivity and refraction are all trend.
"""

from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, ratio
from ..model.manifold import Sensors
from ..reference import ordinary_channels

#: Fewer spare channels than this cannot show how much trend chance gives.
_LEAST_SPARE = 8
#: A trend with this many times the power that chance gives it is the sound field's.
_BEYOND_CHANCE = 4
#: A mode that is smaller than this, on an array of unit size, is only the rounding of a line or a ring.
_LEAST_MODE = 0.01


def trend_modes(sensors: Sensors, channels: Array | None = None) -> Array:
    """Return the tilts and curvatures (Q, M) that the array can show: orthogonal, and of unit RMS, on the channels."""
    channels = np.ones(sensors.count, bool) if channels is None else channels
    offsets = sensors.positions - sensors.positions[:, channels].mean(axis=1, keepdims=True)
    offsets /= max(np.abs(offsets).max(), 1e-9)
    modes, count = np.ones((sensors.count, 1)), channels.sum()
    for degree in (1, 2):
        products = combinations_with_replacement(range(3), degree)
        terms = np.array([offsets[list(axes)].prod(axis=0) for axes in products]).T
        terms -= modes @ (modes[channels].T @ terms[channels]) / count
        _, sizes, mixtures = np.linalg.svd(terms[channels] / np.sqrt(count), full_matrices=False)
        kept = sizes > _LEAST_MODE
        # With more modes than half of the channels, any error would pass for a trend.
        if degree > 1 and 2 * (modes.shape[1] + kept.sum()) > count:
            break
        modes = np.hstack([modes, terms @ mixtures[kept].T / sizes[kept]])
    return modes[:, 1:]


def moving_modes(sensors: Sensors) -> Array:
    """Return the tilts and the one curvature (Q, M), each of about unit RMS, that moving a source gives the delays."""
    offsets = sensors.positions - sensors.positions.mean(axis=1, keepdims=True)
    offsets /= max(np.sqrt(offsets.var(axis=1).sum()), 1e-9)
    return np.column_stack([*offsets, (offsets**2).sum(axis=0) - 1])


def without_tilt(values: Array, sensors: Sensors) -> Array:
    """Return what is left of (Q) values after the best plane across the array."""
    terms = np.column_stack([np.ones(sensors.count), *sensors.positions])
    return values - terms @ np.linalg.lstsq(terms, values, rcond=1e-6)[0]


def shows_trends(sensors: Sensors) -> bool:
    """Whether the array has the channels to tell a trend from chance."""
    return sensors.count - 1 - trend_modes(sensors).shape[1] >= _LEAST_SPARE


class Trend:
    """The smooth part of (F, Q) log levels or phases. Outliers such as an inverted channel have no say in it."""

    def __init__(self, values: Array, sensors: Sensors) -> None:
        ordinary = ordinary_channels(values)
        modes, count = trend_modes(sensors, ordinary), ordinary.sum()
        centred = values[:, ordinary] - values[:, ordinary].mean(axis=1, keepdims=True)
        amounts = centred @ modes[ordinary] / count
        spare = count - 1 - modes.shape[1]
        total, smooth = (centred**2).mean(axis=1), (amounts**2).sum(axis=1)
        #: The trend, (F, Q).
        self.values = amounts @ modes.T
        #: Its share of all the values' power; 0 if the channels are too few to tell.
        self.share = float(ratio(smooth.sum(), total.sum())) * (spare >= _LEAST_SPARE)
        #: The variance (F) that chance gives it.
        self.chance = (total - smooth).clip(0) * modes.shape[1] / max(spare, 1)
        self._excess = float(ratio(smooth.sum(), self.chance.sum())) * (spare >= _LEAST_SPARE)

    @property
    def foreign(self) -> float:
        """The share of the trend that is the sound field's."""
        return float(np.clip(1 - ratio(_BEYOND_CHANCE, self._excess), 0, 1)) if self._excess else 0.0
