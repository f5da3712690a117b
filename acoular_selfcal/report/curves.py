"""Level and phase of the channels over frequency, ready to draw."""

from dataclasses import dataclass

import numpy as np

from ..calibration import Calibration
from ..calibration.selection import telling_bins
from ..calibration.summary import levels_db
from ..core.arrays import Array

#: Error bands reach this many standard errors to either side.
BAND_WIDTH = 2


@dataclass(frozen=True)
class Curves:
    """One quantity from the lowest solved bin to the highest."""

    label: str
    unit: str
    #: Rising, (F).
    frequencies: Array
    solved: Array
    #: The values and the half-width of their error bands, (F, Q).
    values: Array
    margins: Array
    #: A plot spans at least ± this, so that rounding errors do not fill it.
    least_range: float

    def unbroken_runs(self, channel: int) -> list[Array]:
        """Return the bins of each stretch in which the curve does not wrap around."""
        wraps = np.abs(np.diff(self.values[:, channel])) > (180 if self.unit == '°' else np.inf)
        return np.split(np.arange(len(self.frequencies)), np.flatnonzero(wraps) + 1)

    def limits(self, channels: Array | list[int]) -> tuple[float, float]:
        """Return a range that holds zero, the curves and most of their bands."""
        values, margins = self.values[:, channels], self.margins[:, channels]
        margin = float(np.median(margins)) if margins.size else 0.0
        low, high = values.min(initial=0) - margin, values.max(initial=0) + margin
        return min(low, -self.least_range), max(high, self.least_range)


def response_curves(calibration: Calibration) -> tuple[Curves, Curves]:
    """Return level and phase. The phase of an inverted channel wraps around 180°, not around 0°."""
    frequencies = calibration.frequencies
    low, high = frequencies[telling_bins(calibration)[[0, -1]]]
    bins = np.argsort(frequencies)
    bins = bins[(low <= frequencies[bins]) & (frequencies[bins] <= high)]
    gains, polarity = calibration.gains[bins], calibration.polarity

    def margins(std: Array, most: float) -> Array:
        return np.fmin(BAND_WIDTH * std[bins], most)

    shared = frequencies[bins], calibration.solved[bins]
    phase = np.angle(gains * polarity, deg=True) + 180 * (polarity < 0)
    return (
        Curves('Level', 'dB', *shared, levels_db(gains), margins(calibration.std_db, 20), 0.1),
        Curves('Phase', '°', *shared, phase, margins(calibration.std_deg, 180), 1.0),
    )
