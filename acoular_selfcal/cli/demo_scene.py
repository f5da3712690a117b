"""What the demo simulates: a reverberant room, noise sources in it, and an array with faulty channels."""

import numpy as np
from scipy import fft
from scipy.signal import fftconvolve
from scipy.spatial.distance import cdist

from ..core.arrays import Array

SAMPLE_FREQ, SPEED_OF_SOUND = 16000, 343.0
#: The room's edges, and the place in it of the array's centre, which is the origin of all other positions. In metres.
_ROOM, _ARRAY_IN_ROOM = np.array([5.2, 3.1, 6.3]), np.array([2.3, 1.5, 1.9])
#: In seconds. The responses end halfway, where they have decayed by about 25 dB.
REVERBERATION_TIME = 0.4
#: Arrivals are placed on a time axis that is so much finer than the samples. Their levels then err by under 0.01 dB.
_OVERSAMPLING = 32
#: The sensors' own noise, in pascals.
_NOISE_RMS = 0.03


class ChannelErrors:
    """Up to 3 dB, 60° and 10 µs per channel, a gentle ripple over frequency, three channels inverted and one dead."""

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self.offsets = 10 ** (rng.uniform(-3, 3, count) / 20) * np.exp(1j * np.radians(rng.uniform(-60, 60, count)))
        self.dead, *inverted = rng.choice(count, 4, replace=False).tolist()
        self.offsets[inverted] *= -1
        self.offsets[self.dead] = 0
        self.delays = rng.uniform(-10e-6, 10e-6, count)
        self.ripples = 0.03 * (rng.normal(size=(3, count)) + 1j * rng.normal(size=(3, count)))

    def gains(self, frequencies: Array) -> Array:
        """Return the true gains (F, Q) at frequencies in Hz."""
        waves = np.cos(2 * np.pi * np.outer(frequencies / SAMPLE_FREQ, [1, 2, 3]))
        return self.offsets * np.exp(waves @ self.ripples - 2j * np.pi * np.outer(frequencies, self.delays))


def record(
    mics: Array, sources: Array, rms: Array, seconds: float, errors: ChannelErrors, rng: np.random.Generator
) -> Array:
    """Return the samples (T, Q) at `mics` (3, Q) of noise from `sources` (3, N), with `rms` (N) in Pa at 1 m."""
    count = round(seconds * SAMPLE_FREQ)
    pressure = rng.normal(0, _NOISE_RMS, (count, mics.shape[1]))
    for source, level in zip(sources.T, rms, strict=True):
        responses = room_responses(mics, source)
        pressure += fftconvolve(rng.normal(0, level, (count + len(responses) - 1, 1)), responses, 'valid', axes=0)
    gains = errors.gains(fft.rfftfreq(count, 1 / SAMPLE_FREQ))
    return fft.irfft(fft.rfft(pressure, axis=0) * gains, count, axis=0)


def room_responses(mics: Array, source: Array) -> Array:
    """Return the impulse responses (T, Q) from a monopole (3), by the image-source method.

    An image that lies behind n walls, at the distance r, adds ``βⁿ δ(t - r / c) / r``. The walls' reflection factor β
    follows from Eyring's formula, ``T = 24 ln(10) V / (-c S ln β²)``, for the room's volume V and surface S.
    """
    count = round(REVERBERATION_TIME / 2 * SAMPLE_FREQ)
    steps = count * _OVERSAMPLING
    images, walls = _images(source, reach=count / SAMPLE_FREQ * SPEED_OF_SOUND - 1)
    surface_over_volume = 2 * (1 / _ROOM).sum()
    reflection = np.exp(-12 * np.log(10) / (SPEED_OF_SOUND * REVERBERATION_TIME * surface_over_volume))
    responses = np.empty((count, mics.shape[1]))
    for channel, distances in enumerate(cdist(mics.T, images.T)):
        amplitudes = reflection**walls / distances
        step, late = np.divmod(distances / SPEED_OF_SOUND * SAMPLE_FREQ * _OVERSAMPLING, 1)
        fine = np.bincount(np.r_[step, step + 1].astype(int), np.r_[amplitudes * (1 - late), amplitudes * late], steps)
        responses[:, channel] = fft.irfft(fft.rfft(fine.astype(np.float32))[: count // 2 + 1], count)
    return responses


def _images(source: Array, reach: float) -> tuple[Array, Array]:
    """Return a source and its mirror images (3, N) within `reach` metres, and how many walls each lies behind (N)."""
    most = np.ceil(reach / _ROOM).astype(int)
    cells = np.indices(2 * most + 1).reshape(3, -1).T - most
    inside = source + _ARRAY_IN_ROOM
    images = cells * _ROOM + np.where(cells % 2, _ROOM - inside, inside) - _ARRAY_IN_ROOM
    heard = np.linalg.norm(images, axis=1) < reach
    return images[heard].T, np.abs(cells[heard]).sum(axis=1)
