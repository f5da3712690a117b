"""Measure how far the recording departs from the model, and what that does to the gains.

Sampling noise averages out over bins. Reflections, scattering and misplaced microphones do not, so they are measured
apart: from the misfit, and from the roughness of the gains over frequency.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import Array, power, ratio, robust_variance
from ..model.information import as_real
from ..model.leakage import neighbour_correlation
from .anchors import BROADBAND
from .band import interpolated
from .readings import Readings
from .scene import COMPACT
from .state import Fit

#: A flaw of the model, such as a reflection, acts alike on bins that are this many octaves apart.
_FLAW_OCTAVES = 1 / 3


def bin_overlap(fit: Fit, readings: Readings) -> float:
    """Return how many adjacent bins share one sampling error."""
    problem = fit.bands[0].problem
    if not problem.bin_width or len(problem.frequencies) < BROADBAND:
        return 1.0
    if problem.takes[0].window is not None:
        return neighbour_correlation(problem.takes[0].window)
    values, variance = as_real(readings.logs), ratio(1.0, readings.precision)
    near, far = (robust_variance(_bends(values, variance, lag)[0].ravel()) for lag in (1, 3))
    return float(np.clip(1 + 1.5 * (1 - ratio(near, far)), 1, 2))


def _bends(values: Array, variance: Array, lag: int) -> tuple[Array, slice]:
    """Return second differences over their standard errors, and the rows that they are centred on."""
    low, middle, high = slice(0, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
    bends = values[low] - 2 * values[middle] + values[high]
    return ratio(bends, np.sqrt(variance[low] + 4 * variance[middle] + variance[high])), middle


def _mean_around(frequencies: Array, values: Array, octaves: float, least: int = 3) -> Array:
    """Return the mean of the (F) values within the given octaves of each bin, and at least `least` bins each way."""
    index = np.arange(len(frequencies))
    low = np.minimum(np.searchsorted(frequencies, frequencies * 2**-octaves), index - least).clip(0)
    high = np.maximum(np.searchsorted(frequencies, frequencies * 2**octaves, 'right'), index + least + 1).clip(
        0, len(index)
    )
    sums = np.concatenate([[0], np.cumsum(values)])
    return (sums[high] - sums[low]) / (high - low)


def _roughness(frequencies: Array, readings: Readings) -> Array:
    """Return the factor (F) by which most channels scatter more than their errors say, within a third octave or so.

    No sensor is that rough, but reflections are.
    """
    values, precision = as_real(readings.logs), readings.precision
    heard = precision.sum(axis=0) > 0
    values, precision = values[:, heard], precision[:, heard]
    spacing = np.gradient(frequencies)
    factor = np.zeros(len(frequencies))
    for width in (1, 3, 7, 15, 31):
        if 4 * width > len(frequencies) or not heard.any():
            break
        # Straight lines are taken out first, or a delay would look rough wherever the bins are uneven.
        total = uniform_filter1d(precision, width, axis=0)
        total = np.where(total > 1e-9 * total.max(), total, 0)
        means = ratio(uniform_filter1d(precision * values, width, axis=0), total)
        bends, rows = _bends(means, ratio(1.0, width * total), width)
        scatter = np.interp(frequencies, frequencies[rows], np.median(bends**2, axis=1) / 0.455)
        fine = (width == 1) | (width * spacing < 0.25 * frequencies)
        factor = np.maximum(factor, fine * _mean_around(frequencies, scatter, 0.5, 3 * width))
    return factor


@dataclass(frozen=True, eq=False)
class Residue:
    """What the model leaves unexplained in the bins of a fit."""

    #: Share of the cross-spectra that neither the model nor sampling explains, (T, F).
    share: Array
    #: Whether each take's misfit is beyond chance, (T).
    flawed: Array
    #: The median share.
    typical: float


def residue(fit: Fit) -> Residue:
    """Compare the cross-spectra with the model in plain least squares, which the noise level does not sway."""
    shares, flawed = [], []
    for index, band in enumerate(fit.bands):
        own = np.zeros(len(band.bins))
        for rows, model in fit.models(index):
            scale = 1 / band.levels[rows]
            scale = scale[:, :, None] * scale[:, None] * (1 - np.eye(model.size))
            left, total = ((power(matrix) * scale).sum(axis=(1, 2)) for matrix in (model.csm - model.matrix, model.csm))
            chance = ratio(model.size**2, band.averages[rows])
            own[rows] = ratio((left - chance).clip(0), total).clip(0, 1) * (band.averages[rows] > 0)
        shares.append(own)
        flawed.append(bool(fit.scenes[index].count) and not fit.is_consistent(index))
    medians = [
        np.median(own[band.averages > 0]) for own, band in zip(shares, fit.bands, strict=True) if band.averages.any()
    ]
    return Residue(np.array(shares), np.array(flawed), float(np.median(medians)))


def error_inflation(fit: Fit, readings: Readings, left: Residue, overlap: float) -> Array:
    """Return how many bins (F) it takes to average out what one bin's error bars claim."""
    frequencies = fit.bands[0].problem.frequencies
    inflation = np.full(len(frequencies), overlap)
    if len(frequencies) < BROADBAND:
        return inflation
    several = sum(scene.count for scene in fit.scenes) > 1 and not any(scene.correlated for scene in fit.scenes)
    if left.flawed.any() or not several:
        rough = _roughness(frequencies, readings)
        inflation = np.where(rough > 1.5 * overlap, rough, inflation)
    if left.flawed.any():
        misfit = _mean_around(frequencies, np.log(readings.misfit.clip(1)).mean(axis=0), 0.5)
        flawed_share = (1 - 1.25 * np.exp(-misfit)).clip(0)
        low, high = (np.searchsorted(frequencies, frequencies * 2**side) for side in (-_FLAW_OCTAVES, _FLAW_OCTAVES))
        inflation = np.maximum(inflation, overlap + flawed_share * (high - low))
    return inflation


def distortion(fit: Fit, left: Residue) -> Array:
    """Return the variance (F) of level and phase errors that the sound field may have across the aperture."""
    frequencies = fit.bands[0].problem.frequencies
    own = frequencies[fit.bands[0].bins]
    share = _mean_around(own, (left.share * left.flawed[:, None]).mean(axis=0), 1.0, 2)
    # A slight misfit has humbler causes.
    variance = interpolated(own, frequencies, share**2 / (share + 0.02))
    # The many points of an extended source can mimic any trend, and then it shows in no misfit.
    return np.maximum(variance, 0.05 * any(scene.count > 2 * COMPACT for scene in fit.scenes))
