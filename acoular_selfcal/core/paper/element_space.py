"""Self-calibration with the element-space model: sources that are sparse on the grid in every snapshot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array, diagonals
from ..findings import Finding
from ..problem import Estimate, Problem
from .all_bins import check_size, solve_bins
from .atoms import MAIN_LOBE, fit_powers, quadratic_forms
from .bins import SETTLED, SLIGHT, Bin, BinFailedError, BinResult, largest_change, require_all_heard
from .group_sparse import (
    COLD_STEPS,
    FIRST_WEIGHT,
    GroupSparseProgram,
    GroupSparseSolution,
    approximate,
    noise_discrepancy,
    solve_exactly,
)
from .subspace import split_noise

MAX_CHANNELS = 128
MAX_GRID_POINTS = 20_000
#: Steps of the approximation from the last solution.
_WARM_STEPS = 30
#: Of the sources' mean power: the noise in their span, which keeps the weights of the atoms in use above zero.
_LOADING = 1e-2


@dataclass(frozen=True)
class ElementSpaceSettings:
    """See `ElementSpace`."""

    noise_power: float | None = None
    regularization: float | None = None
    reduction: str = 'svd'
    constraint: str = 'mean'
    reweightings: int = 8


def solve_element_space(
    problem: Problem,
    settings: ElementSpaceSettings | None = None,
    n_jobs: int = 1,
    waveforms: Callable[[float], Array] | None = None,
) -> Estimate:
    """Estimate the gains in each bin by the group-sparse program.

    `waveforms` returns the spectra (L, K) of the known sources at a frequency, block by block like the recording's.
    """
    check_size(problem, 'ElementSpace', MAX_CHANNELS, MAX_GRID_POINTS)
    take, channels = problem.takes[0], problem.manifold.sensors.count
    known, sources = take.known_sources.shape[1], problem.num_sources or 1
    if waveforms and (take.snapshots is None or not known):
        raise ValueError(
            'Known waveforms need the recording itself, not an imported CSM, and the position of each calibrator in '
            'known_sources.'
        )
    closed_form = waveforms is not None and sources <= known
    if sources >= channels and not closed_form:
        raise ValueError(
            f'ElementSpace needs fewer sources than channels, but has {sources} and {channels}. '
            'Use CoarraySDP or CovarianceFit.'
        )
    solve_bin = partial(solve_element_space_bin, settings or ElementSpaceSettings())
    estimate = solve_bins(problem, 'ElementSpace', solve_bin, n_jobs, waveforms)
    snapshots = round(take.num_snapshots or 0)
    unknowns = sources - known + 2 * (channels - max(len(problem.references), 1)) + 2 * sources * snapshots
    if 2 * channels * snapshots < unknowns and not closed_form:
        doubt = (
            f'{snapshots} snapshots give {2 * channels * snapshots} equations for {unknowns} unknowns. Record more, '
            'name more reference channels, or give the positions and waveforms of the sources.'
        )
        return replace(estimate, doubts=(*estimate.doubts, Finding('too_few_averages', doubt)))
    return estimate


def approach_element_space(problem: Problem) -> Estimate:
    """Return the approximate solution, which takes a fixed number of steps and is good enough as a start."""
    check_size(problem, 'ElementSpace', MAX_CHANNELS, MAX_GRID_POINTS)
    if (problem.num_sources or 1) >= problem.manifold.sensors.count:
        raise ValueError('ElementSpace needs fewer sources than channels.')
    solve_bin = partial(solve_element_space_bin, ElementSpaceSettings(), solve=lambda program, start: start)
    return solve_bins(problem, 'ElementSpace', solve_bin, 1)


def solve_element_space_bin(
    settings: ElementSpaceSettings,
    task: Bin,
    solve: Callable[[GroupSparseProgram, GroupSparseSolution], GroupSparseSolution] = solve_exactly,
) -> BinResult:
    """Choose λ and the weights by cheap approximate solutions, and then solve the program.

    The ℓ1 norm alone prefers corrections that taper the array, even on exact data. Each reweighting lowers the
    penalty on the directions in use, and moves the constraint on the mean to the last corrections.
    """
    if task.waveforms and (task.num_sources or task.num_known) == task.num_known:
        return _closed_form(task, *task.waveforms)
    channels = len(task.csm)
    program, unit, noise, snapshots = _normalised_program(settings, task)
    atoms, signals = program.steering, program.signals[:channels]
    discrepancy = None
    if settings.regularization is None:
        discrepancy = noise_discrepancy(noise, signals, snapshots)

    even = atoms.any(axis=0) / atoms.any(axis=0).sum()
    tied = program.tied
    if settings.reweightings and task.tilts.size:
        # Tying references far from the right tilt leads astray. They set the tilt first, and are tied at the end.
        program = replace(program, tied=np.eye(len(tied)))
    solution = approximate(program, even, settings.regularization or FIRST_WEIGHT, discrepancy, COLD_STEPS)
    for _ in range(settings.reweightings):
        found = solution.unknowns[:channels]
        centre = task.settle(found, (solution.norms * task.dictionary[1]) ** 2)
        # Sources move with a tilt, so the weights must come from where they are now.
        powers = solution.norms**2
        if largest_change(centre, found) > SLIGHT:
            corrected = centre[:, None] * signals
            powers = fit_powers(corrected @ corrected.conj().T, atoms)[0]
        scale = program.scale.astype(complex)
        if settings.constraint == 'mean':
            scale[:channels] = _mean_by_power(signals, centre)
        program = replace(program, weights=_weights(atoms, powers), scale=scale)
        solution = approximate(program, np.sqrt(powers), solution.weight, None, _WARM_STEPS)
        if largest_change(solution.unknowns[:channels], found) < SETTLED:
            break
    solution = solve(replace(program, tied=tied), solution)

    found, powers = solution.unknowns[:channels], (solution.norms * task.dictionary[1]) ** 2
    require_all_heard(found)
    if task.waveforms:
        powers[: task.num_known] = np.abs(solution.unknowns[channels:] * task.dictionary[1][: task.num_known]) ** 2
    return BinResult(
        task.settle(found, powers) / task.levels, powers * unit, task.source_count, {'regularization': solution.weight}
    )


def _mean_by_power(signals: Array, centre: Array) -> Array:
    """Return the weights (Q) of the corrections' mean relative to `centre`.

    Each channel counts by its power. A plain mean could be met at little cost by channels that hear almost nothing.
    """
    powers = np.sum(np.abs(signals) ** 2, axis=1)
    return centre.conj() * powers / np.sqrt(powers.sum() * (np.abs(centre) ** 2 @ powers))


def _weights(atoms: Array, powers: Array) -> Array:
    """Return each atom's length outside the span of the sources: up to 1, and little for those in use."""
    used = np.flatnonzero(powers > 1e-8 * powers.max())
    # Next neighbours share in a source, or the weights would pin it to one grid point and tilt the phases to suit.
    likeness = np.abs(atoms[:, used].conj().T @ atoms)
    nearest = np.argsort(-likeness, axis=1)[:, :3]
    likeness = np.take_along_axis(likeness, nearest, axis=1)
    amplitudes = (np.sqrt(powers[used, None]) * (likeness > MAIN_LOBE * likeness[:, :1])).ravel()
    model = atoms[:, nearest.ravel()] * amplitudes @ atoms[:, nearest.ravel()].conj().T
    floor = _LOADING * diagonals(model).mean()
    weights = np.sqrt(quadratic_forms(np.linalg.inv(model + floor * np.eye(len(atoms))), atoms))
    return np.where(weights > 0, weights / weights.max(), 1.0)


def _closed_form(task: Bin, recorded: Array, waveforms: Array) -> BinResult:
    """Regress each channel on what it should have heard. For one snapshot that is their ratio."""
    expected = task.steering[:, : task.num_known] @ waveforms
    cross = np.sum(recorded * expected.conj(), axis=1)
    if np.abs(cross).min() <= 1e-9 * np.abs(cross).max():
        raise BinFailedError('a channel does not hear the calibrators')
    powers = np.zeros(task.steering.shape[1])
    powers[: task.num_known] = np.mean(np.abs(waveforms) ** 2, axis=1)
    return BinResult(np.sum(np.abs(expected) ** 2, axis=1) / cross, powers, task.num_known, {'regularization': 0.0})


def _normalised_program(settings: ElementSpaceSettings, task: Bin) -> tuple[GroupSparseProgram, float, float, float]:
    """Return the program for levelled data of mean power 1, the power that stands for 1, the noise, and L."""
    channels, levels, subspace, known = len(task.csm), task.levels, task.resolved, task.num_known
    atoms, mixing, tied = task.dictionary[0], np.eye(channels), task.tied
    unit = float(np.mean(diagonals(task.csm) / levels**2))
    signals = subspace.signal
    if settings.reduction == 'none':
        # The program is the same for any X with the same X Xᴴ, so a factor of the CSM stands for all snapshots.
        values, vectors = np.linalg.eigh(task.csm)
        signals = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12 * values[-1]]
    elif not subspace.noise_measured and task.num_sources is None and subspace.num_snapshots >= channels:
        raise BinFailedError('there are about as many sources as channels')
    if task.waveforms:
        signals, sent = _split_off_calibrators(task, *task.waveforms)
    signals = signals / levels[:, None] / np.sqrt(unit)

    scale = _mean_by_power(signals, np.ones(channels))
    if settings.constraint == 'reference':
        scale = np.eye(channels)[min(task.references, default=0)]
    if task.waveforms:
        # Each calibrator's row of Z is its waveform times one free factor, in place of the paper's row of ones.
        mixing, signals = np.hstack([mixing, -atoms[:, :known]]), np.vstack([signals, sent])
        tied, scale = block_diag(tied, np.eye(known)), np.r_[scale, np.zeros(known)]
        atoms = atoms * (np.arange(atoms.shape[1]) >= known)

    if settings.noise_power is not None:
        noise = settings.noise_power / unit / abs(task.common_factor(levels)) ** 2
    else:
        noise = float(np.mean(subspace.noise_or_guess(task.csm) / levels**2)) / unit
    # Unreduced snapshots keep all of their noise.
    snapshots = signals.shape[1] if settings.reduction == 'none' else subspace.num_snapshots
    return GroupSparseProgram(atoms, np.ones(atoms.shape[1]), mixing, signals, tied, scale), unit, noise, snapshots


def _split_off_calibrators(task: Bin, recorded: Array, waveforms: Array) -> tuple[Array, Array]:
    """Return the snapshots (Q, N) and the unit waveforms (K, N), reduced to the calibrators and the other sources."""
    basis = np.linalg.qr(waveforms.conj().T)[0]
    along = recorded @ basis / np.sqrt(recorded.shape[1])
    rest = split_noise(task.csm - along @ along.conj().T, task.num_snapshots, (task.num_sources or 0) - task.num_known)
    sent = waveforms @ basis / np.linalg.norm(waveforms, axis=1, keepdims=True)
    return np.hstack([along, rest.signal]), np.hstack([sent, np.zeros((len(sent), rest.count))])
