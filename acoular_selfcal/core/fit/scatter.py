"""Measure how much more the readings of the gains scatter than their error bars say.

Sampling noise averages out over bins. What is left of a room does so far more slowly. It shows as roughness over
frequency that no sensor has, and as disagreement between the takes.
"""

from math import comb

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import chdtri

from ..arrays import Array, ratio, robust_variance
from ..batches import in_threads
from ..model.information import as_real
from ..model.leakage import neighbour_correlation
from ..reference import fit_lines
from .readings import Readings
from .state import Fit

#: The numbers of adjacent bins whose means are compared, as long as they span less than this share of their frequency.
_WIDTHS, _WIDEST = (1, 3, 7, 15, 31), 0.25
#: Roughness is a difference of this order between such means. A second difference would see the sensors' own curves.
_ORDER = 4
#: In Hz. Where several takes agree on broader detail than this, it is the sensors'. Finer detail may be the floor's.
_FLOOR_RIPPLE = 150.0
#: The measured scatter is averaged over this many octaves each way, and counts once it exceeds chance by this factor.
_OCTAVES, _BEYOND_CHANCE = 0.5, 1.5
#: Without a stated window, the overlap grows by this slope with the smoothness of adjacent bins, up to Hann's 2.
_OVERLAP_SLOPE = 1.5
#: The misfit is smoothed over one of so many stretches of the band, but over no fewer bins than this.
_STRETCHES, _SHORTEST = 16, 5


def bin_overlap(fit: Fit, readings: Readings) -> float:
    """Return how many adjacent bins share one sampling error."""
    problem = fit.bands[0].problem
    if not problem.bin_width or not fit.is_broadband:
        return 1.0
    if problem.takes[0].window is not None:
        return neighbour_correlation(problem.takes[0].window)
    values, variance = as_real(readings.logs), ratio(1.0, readings.precision)
    near, far = (robust_variance(_bends(values, variance, lag)[0].ravel()) for lag in (1, 3))
    return float(np.clip(1 + _OVERLAP_SLOPE * (1 - ratio(near, far)), 1, 2))


def error_inflation(fit: Fit, readings: Readings, overlap: float) -> tuple[Array, Array]:
    """Return how many bins (F) it takes to average out what one bin's error bars claim.

    The first factor goes by roughness alone, and the second by the takes' disagreement too.
    """
    frequencies = fit.bands[0].problem.frequencies
    rough, disputed = np.zeros((2, len(frequencies)))
    if fit.is_broadband and readings.precision.any():
        widths = [width for width in _WIDTHS if (_ORDER + 2) * width <= len(frequencies)]
        for width, scatter in zip(widths, _roughness(frequencies, readings, widths), strict=True):
            span = width * np.gradient(frequencies) * (width > 1)
            fine = span < _WIDEST * frequencies
            if readings.has_witnesses:
                disputed = np.maximum(disputed, fine * _mean_around(frequencies, _disagreement(readings, width), width))
                fine &= span < _FLOOR_RIPPLE
            rough = np.maximum(rough, fine * _mean_around(frequencies, scatter, 3 * width))
        if not readings.has_witnesses:
            rough = np.maximum(rough, _unseen(fit, readings, rough))
    smoothing, disputed = (np.where(factor > _BEYOND_CHANCE * overlap, factor, overlap) for factor in (rough, disputed))
    inflation = np.maximum(smoothing, disputed)
    if readings.has_witnesses:
        # The bars were widened by the misfit, which need not make the takes' mean rough, if it is a scattering body's.
        sampling = overlap / np.median(readings.misfit, axis=0).clip(1)
        smoothing = np.where(rough > 0, np.clip(_BEYOND_CHANCE * rough, sampling, smoothing), smoothing)
    return smoothing, inflation


def _unseen(fit: Fit, readings: Readings, rough: Array) -> Array:
    """Return the factor (F) for flaws that the misfit shows, and that are too broad for the roughness to show."""
    frequencies = fit.bands[0].problem.frequencies
    misfit = median_filter(readings.misfit.max(axis=0), max(len(frequencies) // _STRETCHES, _SHORTEST)).clip(1)
    # A reflection's ripple is as many hertz wide at low frequencies, where no stretch is long enough to measure it.
    ripple = np.median(rough) * (1 - 1 / misfit)
    # Where the model fails in one stretch only, it errs alike in all bins there. At its edges the gains hide that.
    worse = (1 - _BEYOND_CHANCE * np.median(misfit) / misfit).clip(0)
    edges = np.searchsorted(frequencies, np.outer(frequencies, [1 - _WIDEST / 2, 1 + _WIDEST / 2]), 'right')
    worse = np.array([worse[low:high].max(initial=own) for own, (low, high) in zip(worse, edges, strict=True)])
    if fit.has_extended_source:
        # Where the array resolves its points, the Q gains take up as much of the flaw as the Q² / 2 pairs leave.
        worse *= fit.logs.shape[1] / 2
    return np.maximum(ripple, worse * _WIDEST * frequencies / np.gradient(frequencies))


def _roughness(frequencies: Array, readings: Readings, widths: list[int]) -> list[Array]:
    """Return the median channel's squared bend between means of so many bins, over what its errors give, (F) each."""
    heard = readings.precision.sum(axis=0) > 0
    values, precision = as_real(readings.logs)[:, heard], readings.precision[:, heard]
    # Straight lines are taken out first, or a delay would look rough wherever the bins' weights are uneven.
    intercept, slope = fit_lines(frequencies, values, precision)
    weighted = precision * (values - intercept - np.outer(frequencies, slope))

    def measure(width: int) -> Array:
        variance = ratio(1.0, _summed(precision, width))
        bends, rows = _bends(_summed(weighted, width) * variance, variance, width, _ORDER)
        return np.interp(frequencies, frequencies[rows], np.median(bends**2, axis=1) / chdtri(1, 0.5))

    return in_threads(measure, widths)


def _disagreement(readings: Readings, width: int) -> Array:
    """Return the median channel's χ² between the takes' means of `width` bins, over its degrees of freedom, (F)."""
    pulls, curvatures = (_summed(part.swapaxes(0, 1), width) for part in (readings.pulls, readings.curvatures))
    squares = ratio(pulls**2, curvatures).sum(axis=1) - ratio(pulls.sum(axis=1) ** 2, curvatures.sum(axis=1))
    freedom = np.maximum((curvatures > 0).sum(axis=1) - 1, 1)
    return np.median(squares / chdtri(np.arange(1, freedom.max() + 1), 0.5)[freedom - 1], axis=1)


def _summed(values: Array, width: int) -> Array:
    """Return running sums over the first axis, without the rounding that is left where all values are zero."""
    sums = width * uniform_filter1d(values, width, axis=0)
    return np.where(np.abs(sums) > 1e-9 * np.abs(sums).max(), sums, 0)


def _bends(values: Array, variance: Array, lag: int, order: int = 2) -> tuple[Array, slice]:
    """Return differences of an even order over their standard errors, and the rows that they are centred on."""
    count = len(values) - order * lag
    terms = [((-1) ** step * comb(order, step), slice(step * lag, step * lag + count)) for step in range(order + 1)]
    bends = sum(weight * values[rows] for weight, rows in terms)
    return ratio(bends, np.sqrt(sum(weight**2 * variance[rows] for weight, rows in terms))), terms[order // 2][1]


def _mean_around(frequencies: Array, values: Array, least: int) -> Array:
    """Return the mean of the (F) values around each bin, over at least `least` bins each way."""
    index = np.arange(len(frequencies))
    low = np.minimum(np.searchsorted(frequencies, frequencies * 2**-_OCTAVES), index - least).clip(0)
    high = np.maximum(np.searchsorted(frequencies, frequencies * 2**_OCTAVES, 'right'), index + least + 1)
    sums, high = np.concatenate([[0], np.cumsum(values)]), high.clip(0, len(index))
    return (sums[high] - sums[low]) / (high - low)
