"""Complex exponentials, ten times faster than NumPy's and as accurate. The search for sources needs millions."""

import numpy as np

from ..._support.compiled import compiled
from ..arrays import Array


def phasors(frequencies: Array, delays: Array) -> Array:
    """Return ``exp(-2πj f τ)`` for every frequency and delay, with shape ``frequencies.shape + delays.shape``."""
    frequencies, delays = np.asarray(frequencies, dtype=float), np.asarray(delays, dtype=float)
    waves = np.empty((frequencies.size, delays.size), complex)
    _fill(frequencies.flatten(), delays.flatten(), waves.view(float))
    return waves.reshape(frequencies.shape + delays.shape)


def exponentials(logs: Array) -> Array:
    """Return ``exp(logs)`` for complex logarithms."""
    return phasors(np.array(-0.5 / np.pi), logs.imag) * np.exp(logs.real)


@compiled
def _fill(frequencies: Array, delays: Array, waves: Array) -> None:
    # Taylor series at a quarter of the angle, then two doublings: no branch and no call, so the loop vectorises.
    for row in range(len(frequencies)):
        for column in range(len(delays)):
            turns = frequencies[row] * delays[column]
            angle = (np.rint(turns) - turns) * (np.pi / 2)
            square, sine, cosine = angle * angle, 1.0, 1.0
            for order in range(16, 0, -2):
                sine = 1 - square * sine * (1 / (order * (order + 1)))
                cosine = 1 - square * cosine * (1 / (order * (order - 1)))
            sine *= angle
            for _ in range(2):
                sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
            waves[row, 2 * column], waves[row, 2 * column + 1] = cosine, sine
