"""Self-calibration with the co-array model: the choice of noise, λ and penalties around the lifted program."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, diagonals, remove_gains
from ..problem import Estimate, Problem
from .all_bins import check_size, solve_bins
from .atoms import fit_powers
from .bins import SETTLED, SLIGHT, Bin, BinFailedError, BinResult, largest_change, require_all_heard
from .lifted import LiftedProgram, LiftedSolver

MAX_CHANNELS = 40
MAX_GRID_POINTS = 20_000

# The second eigenvalue of C over the first, below which C counts as rank one, and above which as a mixture.
_TIGHT = 1e-3
_AMBIGUOUS = 0.15
# The relative variance granted to the entries of an exact CSM: the solver's accuracy.
_LEAST_VARIANCE = 1e-7
_MOST_ROUNDS = 12
# An estimate of the averages above this does not come from a crowd of sources.
_CLEARLY_MANY = 1000
# The penalty's strength, in variances per channel: in the first round, and at least in the later ones.
_FIRST_STRENGTH, _LEAST_STRENGTH = 2.0, 48.0
# It grows by these factors after a loose solution, and after a mixture.
_IF_LOOSE, _IF_AMBIGUOUS = 4, 10
# The variance has settled once a round keeps this share of it.
_STEADY_VARIANCE = 0.25
# The least share of the power that counts as noise, so that λ does not vanish.
_LEAST_NOISE = 0.01


@dataclass(frozen=True)
class CoarraySettings:
    """See `CoarraySDP`."""

    noise_power: float | None = None
    regularization: float | None = None
    trace_weight: float = 0.0
    tighten: bool = True
    constraint: str = 'mean'


def solve_coarray(problem: Problem, settings: CoarraySettings | None = None, n_jobs: int = 1) -> Estimate:
    """Estimate the gains in each bin by the lifted program."""
    check_size(problem, 'CoarraySDP', MAX_CHANNELS, MAX_GRID_POINTS)
    return solve_bins(problem, 'CoarraySDP', partial(solve_coarray_bin, settings or CoarraySettings()), n_jobs)


def solve_coarray_bin(settings: CoarraySettings, task: Bin, solver_type: type = LiftedSolver) -> BinResult:
    """Solve the program, and then tighten it until C has rank one."""
    # Many sources look like few averages, and leave no noise eigenvalues. Only a fit can then tell an exact CSM.
    unsure = task.snapshots_estimated and task.num_snapshots < _CLEARLY_MANY
    if settings.tighten and not task.singular and (unsure or not task.subspace.noise_measured):
        with suppress(BinFailedError):
            result, variance = _solve_in_rounds(settings, replace(task, num_snapshots=np.inf), solver_type)
            if variance == _LEAST_VARIANCE:
                return result
    return _solve_in_rounds(settings, task, solver_type)[0]


def _solve_in_rounds(settings: CoarraySettings, task: Bin, solver_type: type) -> tuple[BinResult, float]:
    """Return the result, and the relative variance of the CSM's entries that its misfit shows.

    Shrinking the off-diagonal of C shrinks the CSM's sampling error too, so that on real data the plain relaxation
    is loose. The cure is a penalty on the trace of C outside one direction: first that of no correction, which also
    picks the smallest of equal solutions, and then that of the last solution. Its weight follows the misfit.
    """
    program, unit, noise_share = _normalised_program(settings, task)
    solver, csm, atoms, channels = solver_type(program), program.csm, program.steering, len(task.csm)
    variance = max(1 / task.subspace.num_snapshots, _LEAST_VARIANCE)
    trace = settings.trace_weight * np.diag(task.levels**-2)
    norm = np.max(np.sum(np.abs(atoms) ** 2, axis=0))
    centre, strength, tightness = np.ones(channels, dtype=complex), _FIRST_STRENGTH * settings.tighten, []
    for _ in range(_MOST_ROUNDS):
        weight = settings.regularization or 0.0
        if settings.regularization is None:
            # Sampling error of the noise adds this much to the slope of the misfit in an empty direction.
            weight = 2 * norm * noise_share * np.sqrt(variance)
            if settings.tighten and not task.subspace.noise_measured:
                # Otherwise it pays to inflate the diagonal of C, and to pass the sources off as noise.
                weight = min(weight, strength * channels * variance)
        outside = np.eye(channels) - np.outer(centre, centre.conj()) / np.vdot(centre, centre).real
        lifted, powers, noise = solver.solve(weight, trace + strength * channels * variance * outside)
        values, vectors = np.linalg.eigh(lifted)
        tightness.append(max(float(values[-2] / values[-1]), 0.0))
        if settings.tighten and tightness[-1] > _AMBIGUOUS:
            # A mixture of solutions has no leading direction to follow. A stronger pull must choose among them.
            strength *= _IF_AMBIGUOUS
            continue
        found = vectors[:, -1] * np.sqrt(values[-1])
        require_all_heard(found)
        powers = powers * task.dictionary[1] ** 2
        previous, centre = centre, task.settle(found, powers)
        if not settings.tighten:
            break
        misfit = fit_powers(remove_gains(csm, 1 / centre) - noise * np.eye(channels), atoms)[1]
        expected, variance = variance, max(misfit / channels**2, _LEAST_VARIANCE)
        # On exact data no sampling error hides the pull of the penalty, so it goes on until that has died away.
        pulled = variance == _LEAST_VARIANCE and largest_change(centre, previous) > SETTLED
        is_steady = variance > expected * _STEADY_VARIANCE and largest_change(centre, found) < SLIGHT
        if tightness[-1] < _TIGHT and is_steady and not pulled:
            break
        strength = max(_LEAST_STRENGTH, strength * (1 if tightness[-1] < _TIGHT else _IF_LOOSE))
    if settings.tighten and tightness[-1] > _AMBIGUOUS:
        raise BinFailedError('the relaxation stayed loose')
    figures = {'tightness': tightness[0], 'final_tightness': tightness[-1], 'regularization': weight}
    return BinResult(centre / task.levels, powers * unit, task.source_count, figures), variance


def _normalised_program(settings: CoarraySettings, task: Bin) -> tuple[LiftedProgram, float, float]:
    """Return the program for a levelled CSM of mean power 1, the power that stands for 1, and the noise's share."""
    channels, levels, subspace = len(task.csm), task.levels, task.subspace
    csm = remove_gains(task.csm, levels)
    unit = float(diagonals(csm).mean())
    csm /= unit
    standard = list(task.references) or list(range(channels))

    noise: Array | float
    recorded = subspace.noise / levels**2 / unit
    if settings.noise_power is not None:
        # The noise is known where the gain is 1, so it scales with C there.
        noise = np.zeros(channels)
        noise[standard] = settings.noise_power / unit / np.exp(2 * np.log(levels[standard]).mean()) / len(standard)
        share = float(noise.sum())
    elif subspace.noise_measured:
        csm -= np.diag(recorded)
        noise, share = 0.0, float(recorded.mean())
    else:
        # With about as many sources as channels the eigenvalues give only a limit, towards which λ drives the noise.
        noise = share = float(recorded.mean())

    if settings.constraint == 'mean':
        scale = np.maximum(diagonals(csm), 0) / np.maximum(diagonals(csm), 0).sum()
    else:
        scale = np.eye(channels)[standard[0]]
    return LiftedProgram(csm, task.dictionary[0], task.tied, scale, noise), unit, max(share, _LEAST_NOISE)
