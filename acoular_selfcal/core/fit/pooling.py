"""Pool one quantity, level or phase, over frequency.

Each channel is a straight line plus a smooth curve. The curve is a Gaussian process whose smoothness and size are
chosen by marginal likelihood. Where a channel leaves that curve far beyond its noise, as at a resonance, it keeps
its own values.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, binary_propagation, uniform_filter1d

from ..arrays import Array, ratio

#: Cosines that make up a curve: enough for the shortest of the lengths.
_MOST_WAVES = 72
#: Correlation lengths to try, in units of the square root of the band's top frequency.
_LENGTHS = (0.8, 0.4, 0.2, 0.1, 0.05)
#: Variances of a curve to try, in nepers and radians squared: none, and from 0.001 dB to 17 dB.
_SIZES = np.concatenate([[0], np.geomspace(1e-4, 2, 22) ** 2])
#: Log-likelihood that a curve must gain over none, and a channel's own size over the common one.
_EVIDENCE = 6.0
#: A value that is uncertain by more nepers or radians is no longer normally distributed: it may have run off.
NORMAL_UP_TO = 0.2
#: The variance of a log gain about which nothing is known.
UNKNOWN = 1e6
#: A channel's bin is weak below this share of the precision that its other bins and the other channels suggest.
_WEAK = 0.1
#: A resonance is sought in means of so many bins. It starts at the first of these standard errors, which chance passes
#: once in 2.6e7 means, and reaches as far as the second.
_WIDTHS, _CERTAIN, _POSSIBLE = (1, 3, 7, 15), 5.5, 3
#: A resonance bends the curve, and so shows its flanks only once it is left out. The fit is made so many times at most.
_ROUNDS = 3
#: The waves reach so far beyond each end of the band, in the units of `_LENGTHS`.
_MARGIN = 0.25
#: The order ν of the Matérn process: curves are twice differentiable.
_ORDER = 2.5


@dataclass(frozen=True, eq=False)
class Pooled:
    """Lines and curves of Q channels."""

    #: Constant and, if there is a band, slope: orthonormal under the bins' typical weights, (F, K).
    basis: Array
    #: The lines' coefficients, (K, Q).
    lines: Array
    #: What is added to the lines, and its variance, (F, Q).
    curves: Array
    curve_variance: Array


def pool(frequencies: Array, values: Array, precision: Array, overlap: float) -> Pooled:
    """Pool (F, Q) values. Their `precision` already allows for `overlap` adjacent bins sharing one error."""
    heard = precision.sum(axis=0) > 0
    if len(values) == 1:
        return Pooled(np.ones((1, 1)), values, 0 * values, 0 * values)
    relative = ratio(precision, precision.mean(axis=0))
    weights = np.median(relative[:, heard], axis=1) if heard.any() else np.ones(len(values))
    weights = np.maximum(weights, 1e-6 * max(weights.max(), 1))
    # A bin in which one channel is far worse than usual must not spoil it; its neighbours stand in.
    weak = relative < _WEAK * weights[:, None]
    smoother = _Smoother(frequencies, weights)
    variance = ratio(1.0, np.where(weak, weights[:, None] * precision.mean(axis=0), precision))
    variance[:, ~heard] = UNKNOWN
    own = np.zeros(values.shape, bool)
    fitted = np.broadcast_to(ratio((values * precision).sum(axis=0), precision.sum(axis=0)), values.shape)
    for attempt in range(_ROUNDS):
        pooled = smoother.fit(_bridged(frequencies, np.where(own, fitted, values), weak & heard), variance)
        fitted = pooled.basis @ pooled.lines + pooled.curves
        found = _departures(values - fitted, precision)
        if attempt == _ROUNDS - 1 or not (found & ~own).any():
            break
        own |= found
        fitted = _bridged(frequencies, values, own)
    own |= found
    if not own.any():
        return pooled
    curves = np.where(own, values - pooled.basis @ pooled.lines, pooled.curves)
    curve_variance = np.where(own, variance / overlap, pooled.curve_variance)
    return Pooled(pooled.basis, pooled.lines, curves, curve_variance)


def _bridged(frequencies: Array, values: Array, gaps: Array) -> Array:
    """Replace each channel's values in its gaps by a straight line between their ends."""
    values = values.copy()
    for channel in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        gap = gaps[:, channel]
        values[gap, channel] = np.interp(frequencies[gap], frequencies[~gap], values[~gap, channel])
    return values


def _departures(residual: Array, precision: Array) -> Array:
    """Mark stretches in which the residual is far beyond its noise, out to where it fades into it."""
    certain, possible = np.zeros((2, *residual.shape), bool)
    for width in _WIDTHS:
        total = uniform_filter1d(precision, width, axis=0, mode='constant')
        mean = uniform_filter1d(precision * residual, width, axis=0, mode='constant')
        squares = width * ratio(mean**2, np.where(total > 1e-9 * total.max(), total, 0))
        certain |= squares > _CERTAIN**2
        possible |= squares > _POSSIBLE**2
    if not certain.any():
        return certain
    certain &= precision > NORMAL_UP_TO**-2
    along = np.ones((3, 1), bool)
    return binary_dilation(binary_propagation(certain, along, possible), along) & (precision > 0)


class _Smoother:
    """Bases in which both the noise and the prior of the curves are uncorrelated, one for each smoothness.

    The process is a sum of cosines with Matérn's spectrum, ``(2ν / ℓ² + ω²)^-(ν + 1/2)``.
    """

    def __init__(self, frequencies: Array, weights: Array) -> None:
        self.weights = weights
        root = np.sqrt(weights)[:, None]
        powers = np.vander(frequencies / frequencies[-1], min(len(frequencies), 2), increasing=True)
        self.basis = np.linalg.qr(root * powers)[0] / root
        # Responses change faster at low frequencies. The margins keep the waves from flattening at the band's ends.
        axis = np.sqrt(frequencies / frequencies[-1])
        width = axis[-1] - axis[0] + 2 * _MARGIN
        numbers = np.pi / width * np.arange(1, _MOST_WAVES + 1)
        self.waves = np.cos(np.outer(axis - axis[0] + _MARGIN, numbers))
        self.waves -= self.basis @ (self.basis.T @ (weights[:, None] * self.waves))
        gram = self.waves.T @ (weights[:, None] * self.waves)
        self.families = []
        for length in _LENGTHS:
            spectrum = (2 * _ORDER / length**2 + numbers**2) ** -(_ORDER + 0.5)
            spectrum = np.sqrt(2 * spectrum / spectrum.sum())
            sizes, vectors = np.linalg.eigh(gram * np.outer(spectrum, spectrum))
            kept = sizes > 1e-12 * weights.sum()
            self.families.append((sizes[kept], spectrum[:, None] * vectors[:, kept] / np.sqrt(sizes[kept])))

    def fit(self, values: Array, variance: Array) -> Pooled:
        """Return lines and curves for values with the given variances.

        A projection y with prior variance p and noise n has the log-likelihood ``-(y² / (p + n) + log(p + n)) / 2``,
        and is kept by the share ``p / (p + n)``.
        """
        weights = self.weights[:, None]
        noise = (weights * variance).mean(axis=0)
        projected = self.waves.T @ (weights * values)
        scores = []
        for sizes, mixture in self.families:
            total = _SIZES[:, None, None] * sizes[:, None] + noise
            scores.append(
                -0.5 * (((mixture.T @ projected) ** 2 * (1 / total - 1 / noise)) + np.log(total / noise)).sum(axis=1)
            )
        table = np.array(scores)
        # A few unusual channels choose their own size, and so have no say in that of the others.
        common = np.maximum(table, table.max(axis=1, keepdims=True) - _EVIDENCE).sum(axis=2)
        common[:, 0] += _EVIDENCE
        family, size = np.unravel_index(np.argmax(common), common.shape)
        unusual = table[family].max(axis=0) > table[family, size] + _EVIDENCE
        chosen = np.where(unusual, table[family].argmax(axis=0), size)

        sizes, mixture = self.families[family]
        shapes = self.waves @ mixture
        prior = _SIZES[chosen] * sizes[:, None]
        curves = shapes @ (prior / (prior + noise) * (mixture.T @ projected))
        # Where no curve was found, one just too small to be found may still be there.
        hidden = _SIZES[np.flatnonzero(common[family] >= common[family, max(size, 1)] - 1).max()]
        prior = np.maximum(_SIZES[chosen], hidden) * sizes[:, None]
        curve_variance = shapes**2 @ (prior * noise / (prior + noise))
        return Pooled(
            self.basis,
            self.basis.T @ (weights * values),
            curves,
            curve_variance,
        )
