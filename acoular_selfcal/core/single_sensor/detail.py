"""The gains' detail within the bands, such as a resonance: what all looks show alike in single bins."""

import numpy as np
from scipy.ndimage import median_filter

from ..arrays import Array, power, ratio, remove_gains
from ..fit.pooling import pool
from .fit import Fit, transfer

#: A look's own flaws are the median over this many bands, which a resonance does not move.
_BASELINE = 5
#: In nepers and radians: less detail than this is left to the bands, 0.4 dB or 3°.
_WORTH_KEEPING = 0.05
#: The median of a squared complex normal variable over its mean.
_MEDIAN_OF_SQUARE = np.log(2)


def detail_of(fit: Fit) -> tuple[Array, Array]:
    """Return complex log gains (F, Q) to add to the fit's, and the variance of their level and of their phase."""
    model = fit.model
    if len(model.bands.sizes) == len(model.bands.frequencies):
        return np.zeros(fit.gross.shape, complex), np.zeros(fit.gross.shape)
    logs, precision = _readings(fit)
    if not model.pooling:
        return logs, ratio(1.0, precision)
    overlap = max(look.overlap for look in fit.looks)
    level, phase = (
        pool(model.bands.frequencies, part, precision / overlap, overlap) for part in (logs.real, logs.imag)
    )
    detail = level.curves + 1j * phase.curves
    is_kept = np.abs(detail).max(axis=0) > _WORTH_KEEPING
    return detail * is_kept, np.maximum(level.curve_variance, phase.curve_variance) * is_kept


def _readings(fit: Fit) -> tuple[Array, Array]:
    """Return the log of the factor (F, Q) that best turns each look's smooth ``z = y / y_pivot`` into the bin's own.

    Its precision comes from each look's scatter over the band, or from the looks' disagreement if that is larger.
    """
    sensor, bands = fit.model.sensor, fit.model.bands
    csm = remove_gains(np.array([look.csm for look in fit.looks]), transfer(fit.model, fit.gross, fit.state))
    # One step of the power iteration, from the band's vector.
    vectors = (csm @ fit.found.vectors[:, bands.labels, :, None])[..., 0]
    pivots = vectors[..., [sensor.pivot]]
    own = ratio(vectors * pivots.conj(), power(pivots)).swapaxes(0, 1)
    smooth = np.zeros(own.shape, complex)
    for unit, part in ((1, own.real), (1j, own.imag)):
        typical = median_filter(bands.medians(part), (_BASELINE if fit.model.pooling else 1, 1, 1), mode='nearest')
        smooth += unit * np.tensordot(bands.interpolation, typical, 1)
    averages = np.array([look.averages for look in fit.looks]).T * (fit.found.averages.T[bands.labels] > 0)
    sampling = ratio(fit.found.impurity.T[bands.labels], averages)[..., None]
    scatter = bands.medians(power(own - smooth))[bands.labels] / _MEDIAN_OF_SQUARE
    weights = (averages > 0)[..., None] / (sampling + scatter + np.finfo(np.float32).eps)
    precision = (weights * power(smooth)).sum(axis=1)
    factors = np.where(precision > 0, ratio((weights * own * smooth.conj()).sum(axis=1), precision), 1)
    misfit = ratio((weights * power(own - smooth * factors[:, None])).sum(axis=1), (weights > 0).sum(axis=1) - 1)
    precision = 2 * precision * power(factors) / np.maximum(misfit, 1)
    # A channel that hears nothing in a bin has no reading there.
    is_read = precision > 1
    logs = np.log(np.where(is_read, factors, 1))
    precision[:, sensor.pivot] = 0
    return logs, precision * is_read
