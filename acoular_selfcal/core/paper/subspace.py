"""Splits one cross-spectral matrix into sources and sensor noise, without knowing the gains."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, diagonals

# Eigenvalues below this share of the largest are rounding errors, also in single precision.
_ROUNDING = 3e-7
# A misfit this small cannot come from a finite recording.
_EXACT = 1e-9
# Of the CSM's level: the noise where nothing tells of it, 20 dB below.
_USUAL_NOISE = 0.01
# The description length counts at least so many averages, so that a parameter costs 1, and at most so many.
_FEWEST_AVERAGES, _MOST_AVERAGES = 8, 1e9
# The factor analysis ends after so many steps, or once one gains less than this share of the misfit.
_MOST_STEPS, _SETTLED = 30, 1e-3


@dataclass(frozen=True, eq=False)
class Subspace:
    """The strong part of a CSM, and the noise that is left."""

    #: The leading left singular vectors of the snapshots, times their singular values over √L, (Q, N).
    signal: Array
    #: Noise power of each channel as recorded, (Q). Only an upper limit unless `noise_measured`.
    noise: Array
    noise_measured: bool
    #: The averages behind the CSM; infinite if it has no sampling error.
    num_snapshots: float

    @property
    def count(self) -> int:
        """The dimension of the signal subspace."""
        return int(self.signal.shape[1])

    def noise_or_guess(self, csm: Array) -> Array:
        """Return the noise (Q), or a usual level where too few snapshots tell nothing of it."""
        return self.noise if self.noise_measured or self.noise.any() else _USUAL_NOISE * diagonals(csm)


def split_noise(csm: Array, num_snapshots: float, num_sources: int | None = None) -> Subspace:
    """Return the signal subspace and the noise, by factor analysis where there are enough channels and averages.

    Unless given, the number of sources is the one with the shortest description length. It may be 0.
    """
    channels = len(csm)
    powers = diagonals(csm)
    powers = np.maximum(powers, 1e-12 * powers.max())
    values, vectors = _whitened(csm, powers)
    rank = int(np.sum(values > _ROUNDING * values[0]))
    if rank < channels:
        count = min(num_sources or rank, rank)
        signal = _leading(values, vectors, powers, count)
        if count == rank and num_snapshots > 2 * channels:
            return Subspace(signal, 0 * powers, True, np.inf)
        left = values[count:rank].sum() * rank / ((channels - count) * max(rank - count, 1))
        return Subspace(signal, left * powers, count < rank, rank)

    # An exact CSM has no length to compare; its count is found by the exact fit, or else as for a long recording.
    averages = min(num_snapshots, _MOST_AVERAGES)
    best, penalty = (np.inf, 0, powers, num_snapshots), np.log(max(averages, _FEWEST_AVERAGES)) / 2
    for count in range(channels) if num_sources is None else [min(num_sources, channels - 1)]:
        spare = (channels - count) ** 2
        # Not even a perfect fit would be shorter. Two counts more are tried all the same, in case one is exact.
        if -spare * penalty > best[0] and count > best[1] + 2:
            break
        if spare >= 2 * channels:
            noise, misfit = _factor_analysis(csm, powers, count)
        else:
            # Too few equations for a noise power per channel: all get the same signal-to-noise ratio.
            noise, misfit = values[count:].mean() * powers, _misfit(values[count:] / values[count:].mean())
        if misfit < _EXACT and spare > 1:
            best = (0, count, noise, np.inf)
            break
        length = averages * misfit - spare * penalty
        if length < best[0]:
            best = (length, count, noise, num_snapshots)
    _, count, noise, num_snapshots = best
    return Subspace(_leading(*_whitened(csm, noise), noise, count), noise, channels - count > 1, num_snapshots)


def _whitened(csm: Array, powers: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(csm / np.sqrt(np.outer(powers, powers)))
    return values[::-1], vectors[:, ::-1]


def _leading(values: Array, vectors: Array, powers: Array, count: int) -> Array:
    return np.sqrt(powers)[:, None] * vectors[:, :count] * np.sqrt(values[:count])


def _misfit(values: Array) -> float:
    return float(np.sum(values - np.log(np.maximum(values, 1e-300)) - 1))


def _factor_analysis(csm: Array, powers: Array, count: int) -> tuple[Array, float]:
    """Return the most likely noise powers beside `count` free sources, and the misfit per snapshot."""
    # What the other channels cannot predict of a channel is its noise, and a little more.
    noise = powers / diagonals(np.linalg.inv(csm / np.sqrt(np.outer(powers, powers))))
    best, least = noise, np.inf
    for _ in range(_MOST_STEPS):
        values, vectors = _whitened(csm, noise)
        values, vectors = values[count:], vectors[:, count:]
        misfit = _misfit(values)
        settled = misfit > least * (1 - _SETTLED) or misfit < 1e-14
        if misfit < least:
            best, least = noise, misfit
        if settled:
            break
        information = np.abs(vectors @ vectors.conj().T) ** 2 + 1e-6 * np.eye(len(csm))
        step = np.linalg.solve(information, np.abs(vectors) ** 2 @ (values - 1))
        noise = np.minimum(noise * np.clip(1 + step, 0.5, 2), powers)
    return best, least
