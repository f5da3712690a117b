"""The stages of the default estimator, in order."""

from dataclasses import replace

import numpy as np

from ..arrays import diagonals
from ..direct_sound import with_direct_sound
from ..findings import Finding
from ..problem import Estimate, Problem, Solver, no_estimate
from ..verdict import diagnosis
from ..verdict.audit import misplaced_channels
from .band import in_guide_bins
from .correction import Correction, correct, settle_geometry
from .misfit import unexplained_share
from .notes import notes_on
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
        return no_estimate(problem, Finding('no_source', diagnosis.oversized(fit, fits_badly=True) or _NO_SOURCE))
    fit = in_guide_bins(fit)
    unexplained = unexplained_share(fit)
    if fault := diagnosis.setup_fault(fit, search.scanner, unexplained):
        return no_estimate(problem, Finding('poor_fit', fault))
    if problem.may_name_channels and (misplaced := misplaced_channels(fit)):
        return replace(
            no_estimate(problem), bad_channels={q: Finding('misplaced_channel', text) for q, text in misplaced.items()}
        )
    if fault := diagnosis.hopeless_fit(fit, unexplained):
        return no_estimate(problem, Finding('poor_fit', fault))
    settled, spreads = settle_geometry(fit, position_tolerance)
    correction = correct(settled, spreads, pooling, position_tolerance)
    return replace(_estimate(correction), doubts=_doubts(settled, correction), notes=notes_on(correction))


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


def _doubts(fit: Fit, correction: Correction) -> tuple[Finding, ...]:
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
    return tuple(Finding('poor_fit', doubt) for doubt in doubts if doubt)
