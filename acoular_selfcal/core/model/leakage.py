"""The loss of coherence that comes from cutting the recording into blocks.

Channels that a source reaches at different times see different pieces of its signal within one block. Their
cross-spectrum shrinks by the window's autocorrelation at that lag, typically by a percent. Left out of the model,
that would pass for further sources and for level errors at the array's edge.
"""

import numpy as np

from ..arrays import Array

_NODES = 24
_MOST_PARTS = 7


def autocorrelation(window: Array, bin_width: float) -> Array:
    """Return lags in seconds and the window's normalised autocorrelation, (2, M)."""
    values = np.fft.irfft(np.abs(np.fft.rfft(window, 2 * len(window))) ** 2)[: len(window)]
    return np.array([np.arange(len(window)) / len(window) / bin_width, values / values[0]])


def neighbour_correlation(window: Array) -> float:
    """Return how many adjacent bins hold the information of one: 1 without a window, about 2 with Hann's."""
    return float(len(window) * np.sum(window**4) / np.sum(window**2) ** 2)


def tapers(window: Array, times: Array, negligible: float, in_step: bool) -> Array:
    """Return weights t (K, Q, N) for which ``Σ t[k, i] t[k, j]`` is the autocorrelation at ``times[i] - times[j]``.

    Parts that hold less than the `negligible` share of a source's power are left out. For sources that sound
    `in_step`, such as one and its reflection, the sum also holds between different sources.
    """
    nodes = np.quantile(times.reshape(-1, 1) if in_step else times, (np.arange(_NODES) + 0.5) / _NODES, axis=0).T

    def coherence(lags: Array) -> Array:
        return np.interp(np.abs(lags), window[0], window[1], right=0)

    values, vectors = np.linalg.eigh(coherence(nodes[:, :, None] - nodes[:, None]))
    count = int(
        np.clip(
            (values.max(axis=0) > max(negligible, 1e-6) * _NODES).sum(), 1, max(_MOST_PARTS - times.shape[1] // 4, 2)
        )
    )
    values, vectors = values[:, : -count - 1 : -1], vectors[..., : -count - 1 : -1]
    vectors = vectors * np.where(vectors[:, -1:] < 0, -1, 1) / np.sqrt(np.maximum(values, 1e-6))[:, None]
    return (coherence(times.T[:, :, None] - nodes[:, None]) @ vectors).T
