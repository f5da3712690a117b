"""The stages of the default estimator, in order."""

from dataclasses import replace

import numpy as np

from ..arrays import diagonals, power
from ..model.identifiability import design_frequency, find_freedom
from ..problem import Estimate, Problem, Solver, no_estimate
from ..verdict import diagnosis
from ..verdict.audit import misplaced_channels
from .correction import Correction, correct
from .positions import FREE_SPEED, settle_positions
from .readings import read_gains, takes_single_steps
from .realism import Residue, residue
from .starts import best_scene
from .state import Fit

#: Bins that took a single step are read again until the band's answer is this near their start, in nepers or radians.
_NEAR_ENOUGH, _NEAR_ENOUGH_IF_FLAWED = 0.04, 0.5


def fit_covariance(problem: Problem, pooling: bool = True, start: Solver | None = None) -> Estimate:
    """Estimate the gains. `start` is another estimator to start from."""
    fit, search = best_scene(problem, start)
    if not any(scene.count for scene in fit.scenes):
        nothing = (
            'No source was found, so nothing is corrected. Check the geometry and the grid, or record a louder source.'
        )
        return no_estimate(problem, diagnosis.oversized(fit, fits_badly=True) or nothing)
    fit = settle_positions(fit)
    left = residue(fit)
    if fault := diagnosis.setup_fault(fit, search.scanner, left.typical):
        return no_estimate(problem, fault)
    if problem.may_name_channels and (misplaced := misplaced_channels(fit)):
        return replace(no_estimate(problem), bad_channels=misplaced)
    if fault := diagnosis.hopeless_fit(fit, left.typical):
        return no_estimate(problem, fault)

    readings = read_gains(fit)
    correction = correct(fit, readings, left, pooling)
    # Where the model is flawed, going on would only follow the flaws.
    rounds, near = (1, _NEAR_ENOUGH_IF_FLAWED) if fit.is_flawed() else (3, _NEAR_ENOUGH)
    for _ in range(rounds * takes_single_steps(fit)):
        weights, change = readings.precision.mean(axis=1) + 1e-12, correction.pooled - readings.start
        chance = 16 * np.average(correction.pooled_variance, axis=0, weights=weights)
        far = np.average(power(change), axis=0, weights=weights) > near**2 + chance
        if not far.any():
            break
        readings = read_gains(fit, readings.start + change * (far | (chance < near**2)))
        correction = correct(fit, readings, left, pooling)

    scenes = fit.moved(correction.move).scenes
    level, phase = correction.logs
    # The powers were fitted with another common factor in the gains.
    rescale = np.exp(2 * np.median(readings.start.real - level, axis=1, keepdims=True))
    return Estimate(
        gains=np.exp(level + 1j * phase),
        phases=phase,
        solved=readings.precision.max(axis=1) > 0,
        source_positions=np.hstack([scene.positions for scene in scenes]),
        source_powers=np.hstack([diagonals(field.powers) for field in readings.fields]) * rescale,
        source_takes=np.repeat(np.arange(len(scenes)), [scene.count for scene in scenes]),
        std_level=np.sqrt(correction.variance[0]),
        std_phase=np.sqrt(correction.variance[1]),
        noise_powers=readings.fields[0].noise * np.exp(-2 * level),
        doubts=_doubts(fit, left, correction),
        notes=_notes(fit, correction),
        diagnostics={
            'diffuse_power': readings.fields[0].diffuse * rescale[:, 0],
            'excess_misfit': readings.misfit.max(axis=0),
        },
    )


def _doubts(fit: Fit, left: Residue, correction: Correction) -> tuple[str, ...]:
    doubts = (
        diagnosis.poor_fit(fit, left.typical),
        diagnosis.unconfirmed_delays(fit),
        diagnosis.unconfirmed_phases(fit),
        diagnosis.too_few_averages(fit),
        diagnosis.too_small(fit),
        diagnosis.mostly_diffuse(fit),
        diagnosis.smooth_phases(correction.all_trend),
        diagnosis.misplacement(correction.disagreement.displacement, correction.delay_spread, fit),
    )
    return tuple(doubt for doubt in doubts if doubt)


def _notes(fit: Fit, correction: Correction) -> tuple[str, ...]:
    problem, scene = fit.bands[0].problem, fit.scenes[0]
    notes: tuple[str, ...] = ()
    if correction.left_open:
        if len(fit.scenes) == 1 and fit.logs.shape[1] <= 32 and scene.count:
            frequency = float(np.clip(design_frequency(problem.manifold), *problem.frequencies[[0, -1]]))
            notes = find_freedom(
                problem.manifold, frequency, scene.positions, problem.references, scene.num_known
            ).notes
        notes = notes or (
            'The data hardly tell a smooth phase error across the array from a move of the sources, so the smallest '
            'correction that fits was taken. Reference channels, known sources or further recordings would settle it.',
        )
    if sum(scene.count for scene in fit.scenes) == 1:
        notes += (
            'With a single source, its directivity and any error in the microphone positions pass for gains. '
            'A second recording with the source elsewhere would expose them.',
        )
    if fit.speed_tolerance == FREE_SPEED:
        speed = problem.manifold.speed_of_sound / fit.slowness
        notes += (f'A speed of sound of {speed:.1f} m/s suits the recording better than the stated one, and was used.',)
    if correction.trend_left:
        notes += (
            'A smooth trend across the array was left uncorrected, since directivity or refraction may have caused it.',
        )
    return notes
