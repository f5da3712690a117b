"""The gains' detail within the bands, such as a resonance: what all looks show alike in single bins."""

import numpy as np
from scipy.ndimage import binary_propagation, median_filter, uniform_filter1d

from ..arrays import Array, power, ratio, remove_gains
from ..interpolation import interpolated_rows
from .fit import Fit, transfer

#: A look's own flaws are the median over this many bands, which a resonance does not move.
_BASELINE = 5
#: Detail is kept around the bins in which it is this many times its error, out to where it is only the second figure.
#: The echoes of a room have longer tails than noise.
_CERTAIN, _POSSIBLE = 8.0, 2.0
#: In nepers and radians: less detail than this is left to the bands, 0.4 dB or 3°.
_WORTH_KEEPING = 0.05
#: The median of a squared complex normal variable over its mean.
_MEDIAN_OF_SQUARE = np.log(2)


def detail_of(fit: Fit) -> tuple[Array, Array]:
    """Return complex log gains (F, Q) to add to the fit's, and the variance of their level and of their phase."""
    model = fit.model
    # In a single look, an echo that cancels the direct sound cannot be told from a resonance.
    if len(model.bands.sizes) == len(model.bands.frequencies) or (model.pooling and len(fit.looks) == 1):
        return np.zeros(fit.gross.shape, complex), np.zeros(fit.gross.shape)
    logs, precision = _readings(fit)
    if not model.pooling:
        return logs, ratio(1.0, precision)
    squares = power(logs) * precision
    certain = (squares > _CERTAIN**2) & (np.abs(logs) > _WORTH_KEEPING)
    possible = uniform_filter1d(squares, 3, axis=0) > _POSSIBLE**2
    is_kept = binary_propagation(certain, np.ones((3, 1), bool), possible | certain)
    return logs * is_kept, ratio(1.0, precision) * is_kept


def _readings(fit: Fit) -> tuple[Array, Array]:
    """Return the log of the factor (F, Q) that best turns each look's smooth ``z = y / y_pivot`` into the bin's own.

    Its precision comes from each look's scatter over the band, or from the looks' disagreement if that is larger.
    """
    sensor, bands, found = fit.model.sensor, fit.model.bands, fit.found
    csm = remove_gains(np.array([look.csm for look in fit.looks]), transfer(fit.model, fit.gross, fit.state))
    # One step of the power iteration, from the band's vector.
    vectors = (csm @ found.vectors[:, bands.labels, :, None])[..., 0]
    pivots = vectors[..., [sensor.pivot]]
    own = ratio(vectors * pivots.conj(), power(pivots)).swapaxes(0, 1)
    averages = np.array([look.averages for look in fit.looks]).T * (found.averages.T[bands.labels] > 0)
    smooth, scatter = np.zeros(own.shape, complex), np.zeros(own.shape)
    for number, is_heard in enumerate(averages.T > 0):
        if is_heard.any():
            smooth[:, number], scatter[:, number] = _baseline(fit, own[:, number], is_heard)
    sampling = ratio(found.impurity.T[bands.labels], averages)[..., None]
    weights = (averages > 0)[..., None] / (sampling + scatter + np.finfo(np.float32).eps)
    precision = (weights * power(smooth)).sum(axis=1)
    factors = ratio((weights * own * smooth.conj()).sum(axis=1), precision)
    others = (weights > 0).sum(axis=1) - 1
    misfit = ratio((weights * power(own - smooth * factors[:, None])).sum(axis=1), others)
    if fit.model.pooling:
        # The look that weighs most may have an echo of its own, so the others must show the detail too.
        precision -= (weights * power(smooth)).max(axis=1)
    precision = 2 * precision * np.minimum(power(factors), 1) / np.maximum(misfit, 1)
    is_read = (precision > 1) & (np.arange(sensor.count) != sensor.pivot)
    return np.log(np.where(is_read, factors, 1)), precision * is_read


def _baseline(fit: Fit, values: Array, is_heard: Array) -> tuple[Array, Array]:
    """Return a smooth curve through a look's complex (F, Q) values, and the variance of the bins about it."""
    bands = fit.model.bands
    members = [np.flatnonzero(is_heard & (bands.labels == band)) for band in np.unique(bands.labels[is_heard])]
    centres = np.array([np.median(bands.frequencies[rows]) for rows in members])
    width = (_BASELINE if fit.model.pooling else 1, 1)
    real, imaginary = (
        median_filter([np.median(part[rows], axis=0) for rows in members], width, mode='nearest')
        for part in (values.real, values.imag)
    )
    smooth = interpolated_rows(centres, bands.frequencies, real + 1j * imaginary)
    scatter = np.array([np.median(power(values - smooth)[rows], axis=0) for rows in members]) / _MEDIAN_OF_SQUARE
    scatter = median_filter(scatter, (_BASELINE, 1), mode='nearest')
    return smooth, interpolated_rows(centres, bands.frequencies, scatter)
