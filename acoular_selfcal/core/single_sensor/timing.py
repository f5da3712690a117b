"""Whether the channels keep their timing throughout the recordings.

Within one sensor no source delays a channel. So every stretch must show the same lag against the pressure, even where
the talkers change and the screening has no steady sound field to compare.
"""

import numpy as np
from scipy import fft

from ..arrays import Array
from ..findings import Finding, channel_list
from .frames import Blocks
from .sensor import Sensor

#: A peak must be this many times what random phases give, which they pass once in exp(16) trials, and this share of
#: what phases all in line give, which two equal peaks do not reach.
_BEYOND_CHANCE, _IN_LINE = 4.0, 0.55
#: With less than this share of all velocity, a channel may hear an echo more than the source: 27° off its null.
_LEAST_SHARE = 0.2
#: Trial lags per sample.
_STEPS = 8
#: Flawed patterns move a lag by up to this many seconds, the sound's way across 17 mm. In a narrow band they move it
#: further, by up to this many periods of the band's width.
_OF_PATTERNS, _OF_THE_BAND = 50e-6, 0.35
#: In seconds. The echo of a vowel gives a stray lag, so a stretch counts only if the next or the last one is this
#: near. That lets a drift of 400 ppm pass.
_HELD = 100e-6
#: A lag counts if so many stretches reach it.
_WITNESSES = 2


def is_clear(heights: Array, squares: Array) -> Array:
    """Whether peaks (...) of ``|Σ s exp(4πjfτ)|`` stand for one lag τ, for the (F, ...) squares s."""
    return heights > np.maximum(
        _BEYOND_CHANCE * np.linalg.norm(squares, axis=0), _IN_LINE * np.abs(squares).sum(axis=0)
    )


def lags_of(blocks: Blocks, sensor: Sensor, squares: Array) -> Array:
    """Return the τ in seconds (S, Q) that maximise that sum in each stretch, or NaN. `squares` are (F, S, Q)."""
    size = _STEPS * blocks.hop
    heights, places = np.zeros(squares.shape[1:]), np.zeros(squares.shape[1:], int)
    for stretch in range(len(heights)):
        sums = np.abs(fft.ifft(squares[:, stretch], size, axis=0, norm='forward'))
        heights[stretch], places[stretch] = sums.max(axis=0), sums.argmax(axis=0)
    lags = fft.fftfreq(size, blocks.rate / blocks.hop)[places]
    powers = np.abs(squares).sum(axis=0)
    is_loud = powers > _LEAST_SHARE * powers[:, sensor.is_velocity].sum(axis=1, keepdims=True)
    lags = np.where(is_loud & is_clear(heights, squares), lags, np.nan)
    is_held = np.pad(np.abs(np.diff(lags, axis=0)) < _HELD, ((1, 1), (0, 0)))
    return np.where(is_held[1:] | is_held[:-1], lags, np.nan)


def changing_lag(lags: Array, bandwidth: float) -> Finding | None:
    """Return a doubt if the (S, Q) lags of a channel differ between the stretches, in a band of so many hertz."""
    sizes, is_gradual = {}, False
    for channel, each in enumerate(lags.T):
        own = np.sort(each[~np.isnan(each)])
        if len(own) < 2 * _WITNESSES:
            continue
        size = own[-_WITNESSES] - own[_WITNESSES - 1]
        if size > _OF_PATTERNS and size * bandwidth > _OF_THE_BAND:
            sizes[channel] = size
            # A slip leaves two lags with nothing in between.
            is_gradual |= np.diff(own[_WITNESSES - 1 : len(own) - _WITNESSES + 1]).max() < size / 2
    if not sizes:
        return None
    names, most = channel_list(list(sizes)), 1e3 * max(sizes.values())
    change = f'The lag of {names} against the other channels changes by {most:.2f} ms'
    if is_gradual:
        text = f'{change}, little by little, as when clocks drift apart. Record all channels with one clock.'
        return Finding('clock_drift', text)
    text = f'{change}. Either the recorder slipped, or two clocks drift apart. Record again, with one clock for all.'
    return Finding('disturbance', text)
