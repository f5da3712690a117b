"""Han, Yang and Nehorai (2015): levels from redundancy, and phase errors as a perturbation of the dictionary."""

from functools import partial

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array, diagonals, remove_gains
from ..model.redundancy import redundant_groups
from ..problem import Estimate, Problem
from .all_bins import check_size, solve_bins
from .atoms import coarray_columns, fit_powers, packed, with_neighbours
from .bins import Bin, BinFailedError, BinResult, largest_change
from .paulraj_kailath import pair_weights, redundant_levels, require_distant_sources

MAX_CHANNELS = 64
MAX_GRID_POINTS = 20_000
#: The passes end once the corrections change by less than this share: 0.001 dB.
_SETTLED = 1e-4
#: Phase errors move the sources, so each atom that fits brings so many neighbours.
_NEIGHBOURS = 6
#: Powers and perturbation alternate at most so often, or until the powers change by less than this share.
_MOST_ROUNDS, _STEADY = 20, 1e-3
#: The entries of the row that carries the penalty. Their square is negligible beside the dictionary's.
_TINY = 1e-3


def solve_sparse_tls(problem: Problem, regularization: float = 0.005, passes: int = 30) -> Estimate:
    """Estimate the gains in each bin. `regularization` is λ as a share of the value that silences all sources."""
    check_size(problem, 'SparseTLS', MAX_CHANNELS, MAX_GRID_POINTS)
    require_distant_sources(problem, 'SparseTLS')
    groups = redundant_groups(problem.manifold.sensors)
    return solve_bins(problem, 'SparseTLS', partial(_solve_bin, groups, regularization, passes))


def _solve_bin(groups: Array, regularization: float, passes: int, task: Bin) -> BinResult:
    """Take the levels from redundancy. Then fit the sources and turn the phases towards them, in turn."""
    atoms = task.dictionary[0]
    corrections = 1 / redundant_levels(groups, pair_weights(groups, task, weighted=True), task) + 0j
    # References barely hold a free tilt in a local search. They do better by setting it afterwards.
    tied = np.eye(len(groups)) if task.tilts.size else task.tied
    for _ in range(passes):
        csm = remove_gains(task.csm, 1 / corrections)
        csm /= diagonals(csm).mean()
        model, noise = _total_least_squares(csm, atoms, regularization)
        # The phases that best explain the perturbation: those that turn the data towards the unperturbed model.
        step = tied @ np.sign(np.linalg.eigh(tied.T @ (model * csm.conj()) @ tied)[1][:, -1])
        # Redundancy never compares levels of different kinds of channel, so these come from the model.
        levels = np.sqrt(np.bincount(task.kinds, diagonals(model) + noise) / np.bincount(task.kinds, diagonals(csm)))
        step *= task.tie(levels[task.kinds])
        corrections *= step
        if largest_change(step, np.ones(len(step))) < _SETTLED:
            break
    return task.result_for(task.tie(task.settle(corrections, np.zeros(atoms.shape[1]))))


def _total_least_squares(csm: Array, atoms: Array, regularization: float) -> tuple[Array, float]:
    """Minimise ``‖E‖² + ‖r − (Φ + E) p‖² + λ Σp`` over p ≥ 0 and E in turn. Return Φ p as a CSM, and the noise."""
    channels = len(csm)
    atoms = atoms[:, with_neighbours(atoms, np.flatnonzero(fit_powers(csm, atoms)[0]), _NEIGHBOURS)]
    target = packed(csm).ravel()
    dictionary = np.column_stack([coarray_columns(atoms), np.eye(channels).ravel()])
    weight = regularization * 2 * np.max(target @ dictionary)
    # One more equation, with a tiny row and a huge value, adds the penalty on all powers but that of the noise.
    row, value = np.r_[np.full(atoms.shape[1], _TINY), 0], -weight / (2 * _TINY)
    perturbation, powers = np.zeros_like(dictionary), np.zeros(dictionary.shape[1])
    for _ in range(_MOST_ROUNDS):
        previous = powers
        powers = nnls(np.vstack([dictionary + perturbation, row]), np.r_[target, value], maxiter=100 * len(row))[0]
        perturbation = np.outer(target - dictionary @ powers, powers) / (1 + powers @ powers)
        if np.linalg.norm(powers - previous) < _STEADY * np.linalg.norm(powers):
            break
    if not powers[:-1].any():
        raise BinFailedError('the penalty silenced all sources')
    return atoms * powers[:-1] @ atoms.conj().T, float(powers[-1])
