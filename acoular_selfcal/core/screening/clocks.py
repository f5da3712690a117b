"""Measure the drift between the clocks of two channels: a delay that grows over time."""

import numpy as np
from scipy import fft

from ..arrays import Array, ratio
from ..problem import Samples
from .welch import block_spectra

_BLOCK, _STRETCHES = 1024, 8
#: The correlation is interpolated to this many points per sample.
_UPSAMPLING = 64


def clock_drift(samples: Samples, num_samples: int, channels: Array) -> Array:
    """Return by how many samples each channel falls behind the first one over the whole recording.

    The cross-spectrum of one stretch over that of the stretch before holds nothing but the delay gained in between,
    whatever the room and the sensors do.
    """
    crossed, first = np.zeros((_STRETCHES, len(channels), _BLOCK // 2 + 1), complex), 0
    for blocks in block_spectra(samples(channels), np.hanning(_BLOCK), _BLOCK // 2):
        stretches = (first + np.arange(len(blocks))) * (_BLOCK // 2) * _STRETCHES // num_samples
        np.add.at(crossed, stretches, blocks * blocks[:, :1].conj())
        first += len(blocks)
    phases = ratio(crossed, np.abs(crossed))
    size = _UPSAMPLING * _BLOCK
    peaks = fft.irfft((phases[1:] * phases[:-1].conj()).sum(axis=0), size).argmax(axis=1)
    return ((peaks + size // 2) % size - size // 2) / _UPSAMPLING * _STRETCHES
