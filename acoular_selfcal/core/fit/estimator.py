"""The stages of the default estimator, in order."""

from dataclasses import replace

import numpy as np

from ..arrays import diagonals
from ..direct_sound import with_direct_sound
from ..findings import Finding
from ..problem import Estimate, Problem, Solver, no_estimate
from ..verdict import doubts
from ..verdict.arrivals import has_witnesses
from ..verdict.audit import misplaced_channels
from ..verdict.body import body_among, fitted_body, without_refuted_body
from ..verdict.hidden import allowing_for_hidden_delays
from ..verdict.microphones import Microphones
from ..verdict.refits import second_opinion, without_delays
from ..verdict.ruling import Ruling
from ..verdict.sphere import wrong_body
from ..verdict.takes import changed_channels
from ..verdict.withholding import too_uncertain, untouched, withheld
from ..work import Work
from .correction import Correction, correct, settle_geometry
from .misfit import misfit_of
from .notes import notes_on
from .recorded import as_recorded
from .starts import best_scene, validated
from .state import Fit

_NO_SOURCE = Finding('no_source', 'No source was found. Check the geometry and the grid, or record a louder source.')


def fit_covariance(
    problem: Problem,
    pooling: bool = True,
    start: Solver | None = None,
    direct_sound: bool | None = None,
    position_tolerance: float | None = None,
) -> Estimate:
    """Estimate the gains. The settings are those of `CovarianceFit`; `start` is another estimator to start from."""
    problem = replace(problem, work=Work())
    if doubt := Microphones(problem).oversized():
        return untouched(problem, doubt)
    direct = with_direct_sound(problem, direct_sound, keep_bins=not pooling)
    estimate = _fit(direct, pooling, start, position_tolerance)
    return estimate if direct is problem else as_recorded(estimate, direct, problem)


def _fit(problem: Problem, pooling: bool, start: Solver | None, position_tolerance: float | None) -> Estimate:
    ruling, fit = _set_up(problem, start, position_tolerance)
    if ruling.bad_channels:
        return replace(no_estimate(problem), bad_channels=ruling.bad_channels)
    if fit is None:
        return untouched(problem, ruling.doubt or _NO_SOURCE)
    misfit = misfit_of(fit)
    if doubt := ruling.doubt or doubts.before_the_gains(fit, misfit, ruling.notes):
        return untouched(problem, doubt, (misfit.per_bin, misfit.per_channel))
    settled, spreads = settle_geometry(fit, position_tolerance)
    correction = correct(settled, spreads, pooling, position_tolerance)
    estimate = _estimate(correction)
    logs = correction.logs[0] + 1j * np.asarray(estimate.phases)
    notes = tuple({one.code: one for one in (*notes_on(correction), *fitted_body(correction), *ruling.notes)}.values())
    doubt = doubts.on_the_gains(settled, correction, notes) or too_uncertain(logs, np.sqrt(correction.variance))
    if doubt:
        return withheld(problem, estimate, doubt)
    return allowing_for_hidden_delays(replace(estimate, notes=notes), fit)


def _set_up(problem: Problem, start: Solver | None, position_tolerance: float | None) -> tuple[Ruling, Fit | None]:
    """Let the stated set-up compete with its rivals, and find the scene if it or a repair of it wins."""
    microphones = Microphones(problem)
    if doubt := microphones.pickup() or wrong_body(problem):
        return Ruling(doubt=doubt), None
    measured = microphones.on_measured_arrivals()
    ruling = measured or Ruling()
    # The weaker sources of a single take may yet confirm what its strongest one asks for.
    if ruling.bad_channels or (ruling.doubt and len(problem.takes) > 1):
        return ruling, None
    if len(problem.takes) > 1 and body_among(ruling.notes):
        # One source dominates each take, and further ones would only mimic its shading.
        problem = replace(problem, num_sources=problem.num_sources or 1)
    fit, search = best_scene(without_delays(problem, ruling.delays), start, position_tolerance)
    if not any(scene.count for scene in fit.scenes) or (ruling.doubt and not has_witnesses(fit)):
        return ruling, None
    fit, guided = validated(fit, search)
    ruling = replace(ruling, notes=without_refuted_body(ruling.notes, fit))
    if ruling.doubt or not measured:
        ruling = second_opinion(fit, guided, search)
        if ruling.delays is not None:
            guided = validated(*best_scene(without_delays(problem, ruling.delays), start, position_tolerance))[1]
        elif ruling.fit:
            guided = validated(ruling.fit, search)[1]
    elif problem.may_name_channels and (not microphones.are_all or max(one.count for one in fit.scenes) > 1):
        # The arrivals have vouched neither for velocity channels nor for a take's weaker sources.
        ruling = replace(ruling, bad_channels=misplaced_channels(guided))
    if problem.may_name_channels and not (ruling.doubt or ruling.bad_channels):
        ruling = replace(ruling, bad_channels=changed_channels(guided))
    return ruling, guided


def _estimate(correction: Correction) -> Estimate:
    fit, readings, (level, phase) = correction.fit, correction.readings, correction.logs
    space = fit.bands[0].space
    points, inverse_ranges = space.located(np.hstack([scene.positions for scene in fit.scenes]))
    # The powers were fitted with another common factor in the gains.
    rescale = np.exp(2 * np.median(readings.logs.real - level, axis=1, keepdims=True))
    if (delays := fit.bands[0].problem.removed_delays) is not None:
        phase = phase - 2 * np.pi * np.outer(fit.bands[0].problem.frequencies, delays)
    misfit, speed = misfit_of(fit, fit.fields), space.manifold.speed_of_sound / fit.slowness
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
        axes=None if space.turns is None else space.turned_axes,
        axis_std=correction.axis_std,
        speed_of_sound=speed,
        speed_of_sound_std=speed * correction.slowness_std,
        misfits=(misfit.per_bin, misfit.per_channel),
        diagnostics={
            'diffuse_power': fit.fields[0].diffuse * rescale[:, 0],
            'excess_misfit': readings.misfit.max(axis=0),
        },
    )
