"""Estimate how many averages lie behind imported cross-spectral matrices."""

import numpy as np

from ..arrays import Array, adjoint, diagonals, power, robust_variance
from ..batches import map_bins

#: Beyond this, rounding and the model's own limits outweigh the sampling error.
MOST_AVERAGES = 1e6

#: The averages to assume where the data cannot tell: those of a few seconds.
_CUSTOMARY = 300.0
#: So many channels show the scatter as well as more would.
_MOST_CHANNELS = 24
#: The fewest bins whose auto-spectra show a scatter, and the averages from which that makes one bin's matrix enough.
_FOR_A_SCATTER, _STEADY = 16, 30
#: Where in the band the matrices are examined. The upper bins are the least coherent, so their scatter shows best.
_PLACES = (0.4, 0.65, 0.9)
#: The estimate is lowered to this share. The fit puts too few averages right; too many make noise look like sources.
_CAUTION = 0.85
#: The variance of a second difference, over that of its independent values.
_OF_A_BEND = 6
#: Copies of a channel are left out if they are less than this share. More of them are one source without noise.
_FEW_COPIES = 0.25
#: A singular matrix of a higher rank than this is taken for few averages, and not for as many noise-free sources.
_FEW_SOURCES = 8
#: A source left out raises the scatter by this factor, plus the second figure over the degrees of freedom for chance.
_JUMP, _JUMP_BY_CHANCE = 3, 150
#: Up to so many channels cannot tell many sources from few averages.
_FEW_CHANNELS = 12
#: The factor analysis starts no channel's noise below this share of the median, and takes so many scoring steps.
_QUIETEST, _STEPS = 0.3, 8
#: One step changes a noise power by at most these factors, since far from the optimum it overshoots.
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 5


def estimate_averages(csm: Array, bins: Array) -> float:
    """Return the number of averages behind the given bins, which are in rising order.

    Two things bound it from below, and neither needs gains or geometry: how little the auto-spectra scatter from bin
    to bin, and how little of the matrices a few sources leave unexplained.
    """
    levels = diagonals(csm)
    bins = bins[(levels[bins] > 0).sum(axis=1) > 1]
    if not len(bins):
        return 1.0
    steadiness = _steadiness(levels[bins]) if len(bins) >= _FOR_A_SCATTER else None
    places = _PLACES[1:2] if steadiness and steadiness > _STEADY else _PLACES
    chosen = np.unique(bins[(np.array(places) * len(bins)).astype(int)])
    averages = np.median([_averages_in_bin(csm[i], steadiness) for i in chosen])
    if steadiness and steadiness > 2 * averages:
        averages = steadiness
    return float(averages if averages == MOST_AVERAGES else np.clip(_CAUTION * averages, 1, MOST_AVERAGES))


def _steadiness(levels: Array) -> float:
    """Return the averages L from the auto-spectra (F, Q), whose logarithm has the variance ``1 / L``."""
    logs = np.log(levels[:, (levels > 0).all(axis=0)])
    # Three bins apart, no window ties the errors together.
    bends = logs[:-6] - 2 * logs[3:-3] + logs[6:]
    return _OF_A_BEND / max(float(robust_variance(bends.ravel())), 1e-12) if bends.size else 1.0


def _coherence(csm: Array, channels: Array) -> Array:
    scale = diagonals(csm)[channels] ** -0.5
    return csm[np.ix_(channels, channels)] * np.outer(scale, scale)


def _averages_in_bin(csm: Array, steadiness: float | None) -> float:
    """Return the rank of a singular matrix, or else the averages that the scatter beside its sources implies."""
    live = np.flatnonzero(diagonals(csm) > 0)
    live = live[np.argsort(diagonals(csm)[live], kind='stable')]
    coherence = _coherence(csm, live[np.unique(np.linspace(0, len(live) - 1, _MOST_CHANNELS).astype(int))])
    copies = np.triu(np.abs(coherence) > 1 - 1e-9, 1).any(axis=0)
    if np.mean(copies) < _FEW_COPIES:
        coherence = coherence[np.ix_(~copies, ~copies)]
    count = len(coherence)
    values = np.linalg.eigvalsh(coherence)
    rank = int((values > max(1e-7 * values[-1], -2 * values[0])).sum())
    if rank < count - 1:
        # Either few averages, or no noise and few sources. Only other bins tell which.
        few = rank > max(count / 2, _FEW_SOURCES) if steadiness is None else steadiness < 3 * rank
        return float(rank) if few else steadiness or MOST_AVERAGES
    ranks = np.array([k for k in range(count) if (count - k) ** 2 - count >= count / 2] or [0])
    loaded = coherence + (1e-6 - 2 * min(values[0], 0)) * np.eye(count)
    (estimates,) = map_bins(lambda some: (_unexplained_scatter(loaded, some),), ranks, _STEPS * count**2)
    # Each source left out inflates the scatter by a large factor; each one too many lowers it a little.
    jumps = np.flatnonzero(
        estimates[1:] > (_JUMP + _JUMP_BY_CHANCE / ((count - ranks[1:]) ** 2 - count)) * estimates[:-1]
    )
    estimate = float(estimates[jumps[-1] + 1 if len(jumps) else len(estimates) // 3])
    if steadiness is None and count <= _FEW_CHANNELS:
        estimate = max(estimate, _CUSTOMARY)
    return estimate if rank < count else max(estimate, len(live))


def _unexplained_scatter(coherence: Array, ranks: Array) -> Array:
    """Fit each number of free factors plus noise per channel, and return the averages that its residual implies."""
    count = len(coherence)
    noise = np.tile(1 / diagonals(np.linalg.inv(coherence)), (len(ranks), 1))
    noise = np.maximum(noise, _QUIETEST * np.median(noise))
    in_noise = np.arange(count) < count - ranks[:, None]
    for _ in range(_STEPS):
        scale = noise**-0.5
        values, vectors = np.linalg.eigh(coherence * scale[:, :, None] * scale[:, None, :])
        basis = vectors * in_noise[:, None, :]
        projector = power(basis @ adjoint(basis))
        excess = np.einsum('kqi,ki->kq', power(basis), values - 1)
        step = np.linalg.solve(projector + 1e-6 * np.eye(count), excess[..., None])[..., 0]
        noise = noise * np.clip(1 + step, _LEAST_FACTOR, _MOST_FACTOR)
    mean = (values * in_noise).sum(axis=1) / in_noise.sum(axis=1)
    scatter = (((values / mean[:, None] - 1) * in_noise) ** 2).sum(axis=1)
    return np.maximum((count - ranks) ** 2 - count, 1) / np.maximum(scatter, 1e-12) + ranks
