"""Whether reflections matter in a recording.

A reflection adds a comb to the spectrum, and a different one at each microphone. A source's own spectrum is the same
at all of them, and a sensor's response is smooth.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from ..arrays import DB_PER_NEPER, MEDIAN_OF_NORMAL_SQUARE, Array, power
from ..likelihood.band import SMALL_ARRAY
from ..problem import Samples
from ..screening.welch import block_spectra
from .framing import FRAME

#: Ripple finer than this many hertz comes from sound that is 2 ms late or more.
_RIPPLE_WIDTH = 500.0
#: Less ripple than this, in dB RMS, averages out over frequency without any help.
_HARMLESS_RIPPLE = 0.25
#: What both halves of the blocks agree on must exceed what they differ in by this factor, which chance does not reach.
_BEYOND_CHANCE = 1.5
#: An early echo also ripples at multiples of its delay: by up to this share if it has 0.9 of the source's amplitude.
_LATE_SHARE = 0.3
#: The fewest bins that make up a stretch of the spectrum worth judging.
_FEWEST_BINS = 24
#: The ripple is taken against a mean over no fewer bins than this.
_SHORTEST_MEAN = 8
#: The ratio of two medians of n squares scatters by about 3.3 / √n. This is six times that factor.
_OF_MEDIANS = 20


def has_reflections(samples: Samples, probes: Array, block_size: int, rate: float, heard: Array, count: int) -> bool:
    """Look for ripple at the `probes` in each octave. `heard` marks the bins of such blocks that hold sound.

    The prediction leaves a part of any echo that comes within a frame. If there are hardly any others, an array with a
    large `count` of channels does better to keep those whole, and to fit them as correlated sources.
    """
    halves, blocks = np.zeros((2, len(probes), block_size // 2 + 1)), 0
    for spectra in block_spectra(samples(probes), np.hanning(block_size), block_size):
        for parity in (0, 1):
            halves[(blocks + parity) % 2] += power(spectra[parity::2]).sum(axis=0)
        blocks += len(spectra)
    levels = DB_PER_NEPER / 2 * np.log(halves + np.finfo(float).tiny)
    ripple = levels - uniform_filter1d(levels, max(int(_RIPPLE_WIDTH * block_size / rate), _SHORTEST_MEAN), axis=2)
    ripple -= ripple.mean(axis=1, keepdims=True)
    # The transform of a ripple over frequency, its cepstrum, has a peak at the delay of each echo.
    is_late = np.abs(fft.fftfreq(block_size, rate / block_size)) > FRAME * (count > SMALL_ARRAY)
    late = fft.rfft(fft.irfft(ripple) * is_late).real

    bins = np.flatnonzero(heard)
    while len(bins) >= _FEWEST_BINS:
        octave, bins = np.split(bins, [max(np.searchsorted(bins, 2 * bins[0]), _FEWEST_BINS)])
        (agreed, differing), of_late = _powers(ripple[..., octave]), _powers(late[..., octave])
        chance = _BEYOND_CHANCE * (1 + _OF_MEDIANS / np.sqrt(len(probes) * len(octave)))
        is_clear = agreed - differing > _HARMLESS_RIPPLE**2 and agreed > chance * differing
        if is_clear and of_late[0] - of_late[1] > _LATE_SHARE * (agreed - differing):
            return True
    return False


def _powers(ripple: Array) -> list[float]:
    """Return the power that the two halves agree on, and that in which they differ.

    They come from medians, so that neither a few tones nor one channel's resonance count.
    """
    return [np.median((ripple[0] + sign * ripple[1]) ** 2) / 4 / MEDIAN_OF_NORMAL_SQUARE for sign in (1, -1)]
