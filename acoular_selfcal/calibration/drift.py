"""Which channels changed between two calibrations, given errors that may be correlated over frequency in any way.

In each octave, the mean of a channel's squared standardised changes is set against the χ² quantile of one degree of
freedom. That is exact if the errors of all bins move together, and on the safe side otherwise.
"""

import numpy as np
from scipy.special import ndtri

from ..core.arrays import Array

_MOST_ROUNDS = 8
_LEAST_VARIANCE, _UNKNOWN_VARIANCE = 1e-18, 1e6


def find_drift(
    frequencies: Array, ratios: Array, variances: Array, least: Array, false_alarm: float
) -> tuple[Array, Array, Array]:
    """Return the ratios (F, Q) without their common factor, their means (Q) over frequency, and who drifted (Q).

    `variances` (2, F, Q) are those of the ratios' natural logarithm, level first and then phase. A change counts only
    if its RMS over an octave also exceeds `least` (2), in the same units. `false_alarm` is the chance of naming any
    channel of an unchanged array.
    """
    variances = np.nan_to_num(variances, nan=_UNKNOWN_VARIANCE).clip(_LEAST_VARIANCE, _UNKNOWN_VARIANCE)
    octaves = np.floor(np.log2(frequencies.max() / frequencies))
    members = np.unique(octaves)[:, None] == octaves
    band_mean = members / members.sum(axis=1, keepdims=True)
    threshold = ndtri(false_alarm / (4 * len(members) * ratios.shape[1])) ** 2

    def exceeds(changes: Array, spread: Array) -> Array:
        unlikely = band_mean @ (changes**2 / spread) > threshold
        return (unlikely & (band_mean @ changes**2 > least[:, None, None] ** 2)).any(axis=(0, 1))

    # The median channel stands for the common factor at first, and then the mean of those that did not drift.
    centred = _parts(ratios / np.exp(1j * np.angle((ratios / np.abs(ratios)).sum(axis=1, keepdims=True))))
    centred = _wrapped(centred - np.median(centred, axis=2, keepdims=True))
    typical = np.median(variances, axis=2, keepdims=True)
    changes, drifted = centred, exceeds(centred, variances + np.pi / 2 * typical / ratios.shape[1])
    for _ in range(_MOST_ROUNDS):
        if drifted.all():
            break
        weights = ~drifted / (variances + typical)
        weights /= weights.sum(axis=2, keepdims=True)
        changes = _wrapped(centred - (weights * centred).sum(axis=2, keepdims=True))
        before, drifted = drifted, exceeds(changes, variances + (weights**2 * variances).sum(axis=2, keepdims=True))
        if (before == drifted).all():
            break
    precision = 1 / (variances + np.median(variances, axis=1, keepdims=True))
    level = np.average(changes[0], axis=0, weights=precision[0])
    phase = np.angle((precision[1] * np.exp(1j * changes[1])).sum(axis=0))
    return np.exp(changes[0] + 1j * changes[1]), np.exp(level + 1j * phase), drifted


def _parts(ratios: Array) -> Array:
    return np.array([np.log(np.abs(ratios)), np.angle(ratios)])


def _wrapped(parts: Array) -> Array:
    return np.array([parts[0], (parts[1] + np.pi) % (2 * np.pi) - np.pi])
