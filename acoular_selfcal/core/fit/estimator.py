"""The stages of the default estimator, in order."""

from dataclasses import replace

import numpy as np

from ..arrays import diagonals
from ..direct_sound import with_direct_sound
from ..model.identifiability import design_frequency, find_freedom
from ..problem import Estimate, Problem, Solver, no_estimate
from ..verdict import diagnosis
from ..verdict.audit import misplaced_channels
from .band import in_guide_bins
from .correction import Correction, correct, settle_geometry
from .misfit import unexplained_share
from .recorded import as_recorded
from .starts import best_scene
from .state import Fit

_NO_SOURCE = 'No source was found, so nothing is corrected. Check the geometry and the grid, or record a louder source.'


def fit_covariance(
    problem: Problem,
    pooling: bool = True,
    start: Solver | None = None,
    direct_sound: bool | None = None,
    position_tolerance: float | None = None,
) -> Estimate:
    """Estimate the gains. The settings are those of `CovarianceFit`; `start` is another estimator to start from."""
    direct = with_direct_sound(problem, direct_sound, keep_bins=not pooling)
    estimate = _fit(direct, pooling, start, position_tolerance)
    return estimate if direct is problem else as_recorded(estimate, direct, problem)


def _fit(problem: Problem, pooling: bool, start: Solver | None, position_tolerance: float | None) -> Estimate:
    fit, search = best_scene(problem, start, position_tolerance)
    if not any(scene.count for scene in fit.scenes):
        return no_estimate(problem, diagnosis.oversized(fit, fits_badly=True) or _NO_SOURCE)
    fit = in_guide_bins(fit)
    unexplained = unexplained_share(fit)
    if fault := diagnosis.setup_fault(fit, search.scanner, unexplained):
        return no_estimate(problem, fault)
    if problem.may_name_channels and (misplaced := misplaced_channels(fit)):
        return replace(no_estimate(problem), bad_channels=misplaced)
    if fault := diagnosis.hopeless_fit(fit, unexplained):
        return no_estimate(problem, fault)
    settled, spreads = settle_geometry(fit, position_tolerance)
    correction = correct(settled, spreads, pooling, position_tolerance)
    return replace(_estimate(correction), doubts=_doubts(settled, correction), notes=_notes(correction))


def _estimate(correction: Correction) -> Estimate:
    fit, readings, (level, phase) = correction.fit, correction.readings, correction.logs
    space = fit.bands[0].space
    points, inverse_ranges = space.located(np.hstack([scene.positions for scene in fit.scenes]))
    # The powers were fitted with another common factor in the gains.
    rescale = np.exp(2 * np.median(readings.logs.real - level, axis=1, keepdims=True))
    speed = space.manifold.speed_of_sound / fit.slowness
    with np.errstate(divide='ignore'):
        ranges = 1 / np.abs(inverse_ranges.clip(0))
    return Estimate(
        gains=np.exp(level + 1j * phase),
        phases=phase,
        solved=readings.precision.max(axis=1) > 0,
        source_positions=points,
        source_powers=np.hstack([diagonals(field.powers) for field in fit.fields]) * rescale,
        source_takes=np.repeat(np.arange(len(fit.scenes)), [scene.count for scene in fit.scenes]),
        source_ranges=ranges if space.manifold.far_field else None,
        std_level=np.sqrt(correction.variance[0]),
        std_phase=np.sqrt(correction.variance[1]),
        noise_powers=fit.fields[0].noise * np.exp(-2 * level),
        displacements=space.displacements,
        displacement_std=correction.displacement_std,
        speed_of_sound=speed,
        speed_of_sound_std=speed * correction.slowness_std,
        diagnostics={
            'diffuse_power': fit.fields[0].diffuse * rescale[:, 0],
            'excess_misfit': readings.misfit.max(axis=0),
        },
    )


def _doubts(fit: Fit, correction: Correction) -> tuple[str, ...]:
    doubts = (
        diagnosis.poor_fit(fit, unexplained_share(fit)),
        diagnosis.unconfirmed_delays(fit),
        diagnosis.unconfirmed_phases(fit),
        diagnosis.too_few_averages(fit),
        diagnosis.too_small(fit),
        diagnosis.mostly_diffuse(fit),
        diagnosis.smooth_phases(correction.fit),
        diagnosis.misplacement(correction.fit),
    )
    return tuple(doubt for doubt in doubts if doubt)


def _notes(correction: Correction) -> tuple[str, ...]:
    fit = correction.fit
    problem, scene = fit.bands[0].problem, fit.scenes[0]
    notes: tuple[str, ...] = ()
    if correction.left_open:
        if len(fit.scenes) == 1 and fit.logs.shape[1] <= 32 and scene.count:
            frequency = float(np.clip(design_frequency(problem.manifold), *problem.frequencies[[0, -1]]))
            points = fit.bands[0].space.located(scene.positions)[0]
            notes = find_freedom(problem.manifold, frequency, points, problem.references, scene.num_known).notes
        notes = notes or (
            'The data hardly tell a smooth phase error across the array from a move of the sources, so the smallest '
            'correction that fits was taken. Reference channels, known sources or further recordings would settle it.',
        )
    if sum(scene.count for scene in fit.scenes) == 1:
        notes += (
            'With a single source, its directivity and any error in the microphone positions pass for gains. '
            'A second recording with the source elsewhere would expose them.',
        )
    if abs(np.log(fit.slowness)) > 3 * correction.slowness_std:
        speed = problem.manifold.speed_of_sound / fit.slowness
        notes += (f'A speed of sound of {speed:.1f} m/s suits the recording better than the stated one, and was used.',)
    if correction.trend_left:
        notes += (
            'A smooth trend across the array was left uncorrected, since directivity or refraction may have caused it.',
        )
    return notes
