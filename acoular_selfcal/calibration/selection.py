"""The bins and channels of a calibration that its summaries rest on."""

import numpy as np

from ..core.arrays import Array
from .table import Calibration


def telling_bins(calibration: Calibration) -> Array:
    """Return the indices, by rising frequency, of the solved bins; if none is solved, of all above 0 Hz."""
    order = np.argsort(calibration.frequencies)
    for wanted in (calibration.solved, calibration.frequencies > 0):
        if wanted.any():
            return order[wanted[order]]
    return order


def check_some_usable(count: int) -> None:
    """Refuse to go on without the bad channels if this many, none, would be left."""
    if not count:
        raise ValueError(
            'The calibration names every channel as bad, so none would be left. Its findings say why. '
            'Check the recording and the wiring, and calibrate again.'
        )


def good_channels(calibration: Calibration) -> Array:
    """Return the positions in the CSM of all channels but the bad ones."""
    return np.setdiff1d(np.arange(calibration.gains.shape[1]), calibration.bad_channels)
