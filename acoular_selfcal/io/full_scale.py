"""The full scale of a recording that holds a converter's counts, which a WAV file needs."""

import numpy as np

from ..core.arrays import Array
from .recordings import Recording

_CONVERTER_BITS = (16, 24, 32, 64)
#: Level factors below this turn counts into a unit, such as pascals. Those that only match channels are near 1.
_CONVERTING_FACTOR = 0.1
_SAMPLES_PER_BLOCK = 4096


def full_scale_of_counts(recording: Recording, factors: Array | None) -> int:
    """Return what to divide by, which is 1 unless the samples are counts also after these level factors."""
    stored = recording.data.unscaled_type
    if stored is None or (factors is not None and np.median(np.abs(factors)) < _CONVERTING_FACTOR):
        return 1
    # By the type where it tells, so that loud and quiet recordings keep their relation.
    if stored.kind in 'iu' and stored.itemsize <= 4:
        return int(np.iinfo(stored).max) + 1
    peak = 0.0
    for block in recording.result(_SAMPLES_PER_BLOCK):
        if (block != np.rint(block)).any():
            return 1
        peak = max(peak, np.abs(block).max())
    return next((2 ** (bits - 1) for bits in _CONVERTER_BITS if 1 < peak <= 2 ** (bits - 1)), 1)
