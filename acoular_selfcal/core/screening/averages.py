"""Estimate how many averages lie behind imported cross-spectral matrices."""

import numpy as np

from ..arrays import Array, adjoint, diagonals, power, robust_variance

#: Beyond this, rounding and the model's own limits outweigh the sampling error.
MOST_AVERAGES = 1e6

_CUSTOMARY = 300.0
_MOST_CHANNELS = 24


def estimate_averages(csm: Array, bins: Array) -> float:
    """Return the number of averages behind the given bins, which are in rising order.

    Two things bound it from below, and neither needs gains or geometry: how little the auto-spectra scatter from bin
    to bin, and how little of the matrices a few sources leave unexplained.
    """
    levels = diagonals(csm)
    bins = bins[(levels[bins] > 0).sum(axis=1) > 1]
    if not len(bins):
        return 1.0
    steadiness = _steadiness(levels[bins]) if len(bins) >= 16 else None
    # The upper bins are the least coherent, so their scatter is the easiest to see.
    places = [0.65] if steadiness and steadiness > 30 else [0.4, 0.65, 0.9]
    chosen = np.unique(bins[(np.array(places) * len(bins)).astype(int)])
    averages = np.median([_averages_in_bin(csm[i], steadiness) for i in chosen])
    if steadiness and steadiness > 2 * averages:
        averages = steadiness
    # Too few are put right by the fit; too many would make noise look like sources.
    return float(averages if averages == MOST_AVERAGES else np.clip(0.85 * averages, 1, MOST_AVERAGES))


def _steadiness(levels: Array) -> float:
    logs = np.log(levels[:, (levels > 0).all(axis=0)])
    # Three bins apart, no window ties the errors together.
    bends = logs[:-6] - 2 * logs[3:-3] + logs[6:]
    return 6 / max(float(robust_variance(bends.ravel())), 1e-12) if bends.size else 1.0


def _coherence(csm: Array, channels: Array) -> Array:
    scale = diagonals(csm)[channels] ** -0.5
    return csm[np.ix_(channels, channels)] * np.outer(scale, scale)


def _averages_in_bin(csm: Array, steadiness: float | None) -> float:
    live = np.flatnonzero(diagonals(csm) > 0)
    live = live[np.argsort(diagonals(csm)[live], kind='stable')]
    coherence = _coherence(csm, live[np.unique(np.linspace(0, len(live) - 1, _MOST_CHANNELS).astype(int))])
    copies = np.triu(np.abs(coherence) > 1 - 1e-9, 1).any(axis=0)
    if np.mean(copies) < 0.25:
        coherence = coherence[np.ix_(~copies, ~copies)]
    count = len(coherence)
    values = np.linalg.eigvalsh(coherence)
    rank = int((values > max(1e-7 * values[-1], -2 * values[0])).sum())
    if rank < count - 1:
        # Either few averages, or no noise and few sources. Only other bins tell which.
        few = rank > max(count / 2, 8) if steadiness is None else steadiness < 3 * rank
        return float(rank) if few else steadiness or MOST_AVERAGES
    ranks = np.array([k for k in range(count) if (count - k) ** 2 - count >= count / 2] or [0])
    estimates = _unexplained_scatter(coherence + (1e-6 - 2 * min(values[0], 0)) * np.eye(count), ranks)
    # Each source left out inflates the scatter by a large factor; each one too many lowers it a little.
    # With few degrees of freedom left, chance alone makes large jumps.
    jumps = np.flatnonzero(estimates[1:] > (3 + 150 / ((count - ranks[1:]) ** 2 - count)) * estimates[:-1])
    estimate = float(estimates[jumps[-1] + 1 if len(jumps) else len(estimates) // 3])
    if steadiness is None and count <= 12:
        # So few channels cannot tell many sources from few averages.
        estimate = max(estimate, _CUSTOMARY)
    return estimate if rank < count else max(estimate, len(live))


def _unexplained_scatter(coherence: Array, ranks: Array) -> Array:
    """Fit each number of free factors plus noise per channel, and return the averages that its residual implies."""
    count = len(coherence)
    noise = np.tile(1 / diagonals(np.linalg.inv(coherence)), (len(ranks), 1))
    noise = np.maximum(noise, 0.3 * np.median(noise))
    in_noise = np.arange(count) < count - ranks[:, None]
    for _ in range(8):
        scale = noise**-0.5
        values, vectors = np.linalg.eigh(coherence * scale[:, :, None] * scale[:, None, :])
        basis = vectors * in_noise[:, None, :]
        projector = power(basis @ adjoint(basis))
        excess = np.einsum('kqi,ki->kq', power(basis), values - 1)
        step = np.linalg.solve(projector + 1e-6 * np.eye(count), excess[..., None])[..., 0]
        noise = noise * np.clip(1 + step, 0.2, 5)
    mean = (values * in_noise).sum(axis=1) / in_noise.sum(axis=1)
    scatter = (((values / mean[:, None] - 1) * in_noise) ** 2).sum(axis=1)
    return np.maximum((count - ranks) ** 2 - count, 1) / np.maximum(scatter, 1e-12) + ranks
