"""Refine the source positions over many bins, as far as the data deserve to be believed."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, robust_variance
from ..model.information import as_real
from .anchors import BROADBAND
from .assessment import degrees_of_freedom
from .band import in_bins
from .disagreement import disagreement
from .refinement import leeway, refine
from .scene import COMPACT
from .state import FREE, Fit, on_lines, with_tapers

_GUIDES, _FINAL_GUIDES = 32, 224
#: How far the speed of sound may be off: if it is taken as stated, and if it is estimated.
_STATED_SPEED, FREE_SPEED = 1e-6, 0.02
_MOST_THOROUGH = 80
#: No real array knows its paths better than this many metres.
_PATH_ERROR, _FEW_FREEDOMS = 1e-3, 8


def settle_positions(fit: Fit) -> Fit:
    """Refine the positions over many bins, and the speed of sound if the data dispute it."""
    problem, size = fit.bands[0].problem, fit.logs.shape[1]
    count = len(problem.frequencies)
    if count < BROADBAND:
        if count > 2:
            fit = fit.changed(scatter=_scatter(fit, FREE / 10))
        return refine(with_tapers(fit), 30, 0.02)
    if max(scene.count for scene in fit.scenes) > COMPACT:
        return fit
    # Gains can mimic a change in how correlated sources mix, which only the full Fisher matrix knows.
    thorough = size <= _MOST_THOROUGH and any(scene.correlated for scene in fit.scenes)
    plain = not thorough and not fit.is_flawed()
    affordable = max(2**21 // size**2, len(fit.ramp))
    guides = min(count, affordable, _GUIDES if plain else 2 * _GUIDES)
    # The upper bins tell most about the positions.
    bins = np.unique(
        (np.linspace(0, 1, guides + 1)[1:] ** (0.75 if guides < count / 2 else 1) * count - 0.5).astype(int)
    )
    scatter = FREE / 4 if fit.is_flawed() else _scatter(fit, FREE / 4)
    fit = with_tapers(replace(in_bins(fit, bins, thorough), scatter=scatter, speed_tolerance=_STATED_SPEED))
    fit = refine(_with_disputed_speed(fit), 8, 2.0)
    if (discount := _discount(fit)) > 1:
        return refine(fit.changed(discount=discount, speed_tolerance=_STATED_SPEED, slowness=1.0), 20, 0.05)
    # One last step, which the correction takes, is worth far more bins. With a window, every second one has it all.
    guides = min(count, affordable, _FINAL_GUIDES)
    if not plain or guides < 1.5 * len(bins):
        return fit
    bins = np.unique(np.linspace(min(count // 8, count - guides), count - 1, guides).astype(int))
    fit = replace(in_bins(fit, bins), parent=fit)
    freed = _with_disputed_speed(fit)
    return fit if freed is fit else refine(freed, 4, 2.0)


def _discount(fit: Fit) -> float:
    """Return by how much the likelihood overstates what a small array in a free field knows of the positions.

    Path errors of a fraction of a millimetre look alike in all bins. The positions absorb most of them, and what is
    left shows in just a few degrees of freedom. Where those are too few to show it, such errors are assumed.
    """
    band, size = fit.bands[0], fit.logs.shape[1]
    if not band.small or any(scene.diffuse for scene in fit.scenes):
        return 1.0
    sources, unknown = sum(s.count for s in fit.scenes), sum(s.count - s.num_known for s in fit.scenes)
    left_over = (size - 1) * (sources - 1) - band.space.dimensions * unknown
    discount = 1.0
    if left_over < _FEW_FREEDOMS and not band.problem.manifold.sensors.has_velocity and len(fit.held) < 2:
        discount += _PATH_ERROR**2 * disagreement(fit, np.ones(len(fit.logs))).path_precision
    if not fit.is_consistent():
        excess = sum(
            np.sum((assessment.misfit[own.averages > 0] - 1).clip(0, 100)) * degrees_of_freedom(size, scene)
            for own, scene, assessment in zip(fit.bands, fit.scenes, fit.assessments, strict=True)
        )
        # The weights already fall with the misfit.
        discount = max(discount, float(excess / max(left_over, 1) * fit.weights.sum() / fit.nominal_weights.sum()))
    # The data must still hold the gains against their prior.
    return min(discount, max(2 * float(np.median(fit.weights[fit.weights > 0])), 1.0))


def _with_disputed_speed(fit: Fit) -> Fit:
    """Set the speed of sound free if the data dispute the stated one. Otherwise that would only cost precision."""
    if fit.speed_tolerance == FREE_SPEED:
        return fit
    weights = _cautious_weights(fit)
    if not fit.is_consistent():
        weights = np.minimum(weights, fit.weights / disagreement(fit, np.ones(len(fit.logs))).factor)
    bins = fit.bands[0].bins
    freedom = leeway(fit, weights * min(np.gradient(bins).mean() / 2, 1), FREE_SPEED)
    covariance = np.linalg.inv(freedom.information)
    disputed = abs(covariance[-1] @ freedom.score) > 3 * np.sqrt(covariance[-1, -1])
    return fit.changed(speed_tolerance=FREE_SPEED) if disputed else fit


def _scatter(fit: Fit, least: float) -> float:
    """Return a generous measure of how far the gains are from their lines."""
    deviation = as_real(fit.logs - on_lines(fit.lines, fit.ramp))
    return float(np.clip(2 * np.sqrt(robust_variance(deviation.ravel())), least, FREE))


def _cautious_weights(fit: Fit) -> Array:
    """Return what each bin is worth for the positions. A flaw of the model repeats in all bins, unlike noise."""
    weights = []
    for band, assessment, weight in zip(fit.bands, fit.assessments, fit.weights, strict=True):
        heard = band.averages > 0
        excess = max(float(np.median(assessment.misfit[heard])) - 1.25, 0) if heard.any() else 0
        weights.append(weight / (1 + (heard.sum() - 1) * excess / (1 + excess)))
    return np.array(weights)
