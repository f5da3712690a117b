"""Tests and edits by which the search chooses between models of a scene."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, adjoint, diagonals, power, ratio
from ..likelihood.assessment import degrees_of_freedom
from ..likelihood.scene import COMPACT
from ..model.covariance import Model
from .state import FEW_CHANNELS, Fit, with_tapers

#: A source with less than this share of the power confirms nothing.
HEARD = 0.03
#: One source dominates a take if it explains this share of it.
DOMINANT = 0.8
#: The noise is tied beside more sources than this, and than one for so many channels, in a large array and a small.
_MANY_SOURCES, _CHANNELS_PER_POINT, _IN_A_SMALL_ARRAY = 5, 5, 3
#: But not if, in the quieter bins, one channel has so many times the usual noise and over this share of its power.
_QUIETER, _NOISIER, _NOISY = 0.25, 3, 0.05
#: A ridge that lets sources in one place share their power, and the largest share of a beam that one source can have.
_RIDGE, _SATURATED = 1e-4, 0.99
#: Beams are correlated beyond this squared coherence, which flaws give too, plus what chance gives any pair of them.
_LEAST_CORRELATION, _BY_CHANCE = 0.02, 10


def improvement(trial: Fit, fit: Fit) -> float:
    """Return the gain in log-likelihood, in units of the scatter that is left in the better of the two."""
    return float(np.sum(np.maximum(trial.weights, fit.weights) * (fit.costs - trial.costs)))


def restrained(fit: Fit) -> Fit:
    """Keep the likelihood from dwelling on what is wrong with a diffuse field, or with points that stand for a line."""
    size, bands = fit.logs.shape[1], list(fit.bands)
    in_a_room = any(scene.diffuse for scene in fit.scenes) and fit.is_flawed()
    for index, (band, scene) in enumerate(zip(fit.bands, fit.scenes, strict=True)):
        extended = scene.count > max(min(COMPACT, size / _IN_A_SMALL_ARRAY), size / _CHANNELS_PER_POINT, _MANY_SOURCES)
        extended = extended and fit.tests_lines and not scene.correlated
        alike = not band.problem.manifold.sensors.has_velocity
        if not band.tied_noise and alike and (extended or (in_a_room and band.small)):
            # Here "noise" is sound that the model misses, the same everywhere. Left free, it trades against the levels.
            shares = np.quantile(fit.assessments[index].field.noise / band.levels, _QUIETER, axis=0)
            if shares.max() < max(_NOISIER * np.median(shares), _NOISY):
                bands[index] = replace(band, tied_noise=True)
    return fit if bands == list(fit.bands) else fit.changed(bands=tuple(bands), unsettled=2)


def total_freedom(fit: Fit) -> float:
    """Return the degrees of freedom of all bins and takes."""
    return sum(len(fit.ramp) * degrees_of_freedom(fit.logs.shape[1], scene) for scene in fit.scenes)


def with_scene(fit: Fit, index: int, **changes: object) -> Fit:
    """Return the fit with one take's scene changed."""
    scenes = list(fit.scenes)
    scenes[index] = replace(scenes[index], **changes)  # type: ignore[arg-type]
    trial = with_tapers(fit.changed(scenes=tuple(scenes), unsettled=2))
    return trial.keeping_others(fit, index)


def keeping(fit: Fit, kept: list[Array]) -> Fit:
    """Return the fit with only the given sources of each take."""
    scenes = tuple(scene.with_sources(scene.positions[:, own]) for scene, own in zip(fit.scenes, kept, strict=True))
    fields = tuple(assessment.field.with_sources(own) for assessment, own in zip(fit.assessments, kept, strict=True))
    return with_tapers(fit.changed(scenes=scenes, fields=fields, unsettled=2))


def _model(fit: Fit, index: int) -> Model:
    return fit.model(index, np.arange(len(fit.ramp)), fit.assessments[index].field)


def bin_shares(fit: Fit, index: int) -> Array:
    """Return each source's share (F, N) of all sources' power at the array, or 0 in a bin without sound."""
    model = _model(fit, index)
    heard = diagonals(model.field.powers) * power(model.steering).sum(axis=1) * (fit.weights[index] > 0)[:, None]
    return ratio(heard, heard.sum(axis=1, keepdims=True))


def power_shares(fit: Fit, index: int) -> Array:
    """Return those shares (N) in the bins where each source is heard."""
    shares = bin_shares(fit, index)
    return ratio((shares**2).sum(axis=0), shares.sum(axis=0))


def heard_sources(fit: Fit, index: int) -> Array:
    """Mark those of a take's sources that are strong enough to check the others."""
    return power_shares(fit, index) > HEARD if fit.scenes[index].count else np.zeros(0, bool)


def has_one_source(fit: Fit) -> bool:
    """Whether there is a single take, and in it a single source beside what may be its reflections."""
    return len(fit.scenes) == 1 and bool(power_shares(fit, 0).max() > DOMINANT)


def needed(fit: Fit, index: int, threshold: float, most: float = np.inf) -> Array:
    """Return the sources that remain when the least significant are removed, one at a time.

    A power p is worth ``p² / 2 var(p)`` by Wald's test, with the Fisher matrix ``|Aᴴ W A|²`` of all powers.
    """
    scene = fit.scenes[index]
    kept = np.arange(scene.count)
    if scene.count <= max(scene.num_known, 1):
        return kept
    model = _model(fit, index)
    weights = fit.nominal_weights[index] if not fit.tests_lines and model.size <= FEW_CHANNELS else fit.weights[index]
    visibility = diagonals(model.overlap)
    likeness = power(model.overlap) * ratio(1.0, visibility[:, :, None] * visibility[:, None])
    covariance = np.linalg.inv(likeness + _RIDGE * np.eye(scene.count))
    shares = diagonals(model.field.powers) * visibility
    while len(kept) > max(scene.num_known, 1):
        variances = np.einsum('fii->fi', covariance)[:, kept]
        # Wald's test saturates for a source far above the noise; the factor restores the likelihood ratio there.
        saturation = 1 - shares[:, kept].clip(0, _SATURATED) / variances.clip(1)
        evidence = weights @ (shares[:, kept].clip(0) ** 2 / variances / 2 / saturation)
        weakest = scene.num_known + int(np.argmin(evidence[scene.num_known :]))
        if evidence[weakest] > threshold and len(kept) <= most:
            break
        column = covariance[:, :, kept[weakest]] / variances[:, [weakest]]
        shares = shares - column * shares[:, [kept[weakest]]]
        covariance = covariance - column[:, :, None] * covariance[:, None, kept[weakest]]
        kept = np.delete(kept, weakest)
    return kept


def are_correlated(fit: Fit, index: int) -> bool:
    """Whether the beams on the sources are more alike than uncorrelated sources allow."""
    model = _model(fit, index)
    visibility = diagonals(model.overlap)
    scores = power(adjoint(model.steering) @ model.residuals) * ratio(1.0, visibility[:, :, None] * visibility[:, None])
    averages = fit.nominal_weights[index]
    excess = (averages @ np.triu(scores, 1).reshape(len(scores), -1)).max() / max(averages.sum(), 1)
    bins = max((averages > 0).sum(), 1)
    return bool(excess > _LEAST_CORRELATION + (2 * bins + _BY_CHANCE) / max(averages.sum(), 1))
