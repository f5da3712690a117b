"""The frames, bins and depth of the prediction, for arrays and for a single vector sensor alike."""

import numpy as np
from scipy import fft

from ..arrays import Array
from .prediction import GAP

#: In seconds. Sound that arrives a frame later, after a detour of 1.4 m in air, counts as reflection.
FRAME = 4e-3
#: The direct sound has no finer detail than a frame resolves, so its blocks need only be this many frames long.
BLOCK_IN_FRAMES = 4
#: A shorter memory than this many frames leaves most of a room.
LEAST_DEPTH = 8
#: Tones and narrow bands are predictable altogether. Unless this share of the bins keeps sound, the plain CSM is used.
LEAST_SURVIVING = 0.25
#: With fewer long blocks than this, a room's ripple cannot be told from that of chance.
FEWEST_LONG_BLOCKS = 8
#: Bins this near to 0 Hz or to half the rate hold the leakage of negative frequencies: half of Hann's main lobe.
MARGIN = 2
#: Blocks of this many seconds resolve the ripple of a room, and the harmonics of a voice or a machine.
LONG_BLOCK = 64e-3
#: Each predictor uses up one frame's worth of the recording, so there must be this many frames for each.
_FRAMES_PER_PREDICTOR = 5
#: In samples: a shorter frame has no bin clear of both margins.
_SHORTEST_FRAME = 4 * MARGIN


def frame_size(rate: float, least: float = 0.0) -> int:
    """Return an even and fast length for a frame, of at `least` about so many samples."""
    return int(2 * fft.next_fast_len(round(max(FRAME * rate, least, _SHORTEST_FRAME) / 2), real=True))


def long_block(rate: float, least: float = 0.0) -> int:
    """Return the power of two nearest to the samples in a long block, or to `least` if that is more."""
    return int(2 ** round(np.log2(max(LONG_BLOCK * rate, least))))


def frame_bins(frequencies: Array, rate: float, size: int) -> slice:
    """Return the bins of a frame that cover the rising frequencies, and one more on either side."""
    low, high = (frequencies[[0, -1]] / rate * size).astype(int)
    return slice(max(low - 1, 0), min(high + 3, size // 2 + 1))


def affordable_depth(samples: int, size: float, components: int) -> int:
    """Return the most past frames of so many components that a recording of this length can fit."""
    return int(samples / (size / GAP) / _FRAMES_PER_PREDICTOR / components)
