"""Paulraj and Kailath (1985): pairs of sensors with the same separation must have the same cross-spectrum."""

from functools import partial

import numpy as np

from ..arrays import Array, diagonals
from ..model.bound import span
from ..model.redundancy import redundancy_normal_matrix, redundancy_rank, redundant_groups
from ..problem import Estimate, Problem
from .all_bins import solve_bins
from .bins import Bin, BinResult

#: A pattern of phases is no tilt if this share of it lies outside all tilts.
_NO_TILT = 0.05
#: Rounds of the fit to the phases, each of which may undo a wrap.
_UNWRAPPINGS = 5
#: Of a pair's power: the least that counts as noise, so that no nearly coherent pair outweighs all others.
_LEAST_NOISE = 0.1
#: A squared coherence below this many times that of chance drowns in its sampling error, and gets a token weight.
_ABOVE_CHANCE, _TOKEN = 4, 1e-6


def solve_paulraj_kailath(problem: Problem, weighted: bool = False) -> Estimate:
    """Estimate the gains in each bin from the redundancy of the co-array alone."""
    sensors = problem.manifold.sensors
    require_distant_sources(problem, 'PaulrajKailath')
    if sensors.has_velocity:
        raise ValueError('PaulrajKailath is for microphones. Use ElementSpace or CovarianceFit for vector sensors.')
    groups = redundant_groups(sensors)
    # Redundancy never sees the common phase or a tilt. Anything else must be settled by it or by the references.
    seen = redundancy_normal_matrix(groups, 1 - np.eye(sensors.count), -1)
    seen[problem.references, problem.references] += 1
    planes = np.column_stack([np.ones(sensors.count), sensors.positions.T @ span(sensors.positions)])
    values, vectors = np.linalg.eigh(seen)
    unseen, planes = vectors[:, values < 1e-7], np.linalg.qr(planes)[0]
    if missing := int(np.sum(np.linalg.svd(unseen - planes @ (planes.T @ unseen), compute_uv=False) > _NO_TILT)):
        raise ValueError(
            f'PaulrajKailath needs a regular array. The redundancy of this one has rank {redundancy_rank(sensors)} and '
            f'leaves {missing} phases open besides a tilt. Name more reference channels, or use CovarianceFit.'
        )
    return solve_bins(problem, 'PaulrajKailath', partial(_solve_bin, groups, weighted))


def require_distant_sources(problem: Problem, name: str) -> None:
    """Refuse a grid of points and a sphere, for which equal separations do not give equal cross-spectra."""
    if problem.manifold.sphere is not None:
        raise ValueError(f'{name} needs an open array. Use CovarianceFit for microphones on a sphere.')
    if not problem.manifold.far_field:
        raise ValueError(f'{name} needs distant sources. Use a DirectionGrid, or CovarianceFit for near ones.')


def _solve_bin(groups: Array, weighted: bool, task: Bin) -> BinResult:
    """Fit ``arg R[i, j] = φ[i] - φ[j] + ψ`` by least squares, with one free ψ for each separation."""
    weights = pair_weights(groups, task, weighted)
    phases = np.zeros(len(groups))
    for _ in range(_UNWRAPPINGS):
        # Phases count from their group's mean, and are fitted again in case one of them had wrapped.
        phasors = np.sign(task.csm) * np.exp(-1j * np.subtract.outer(phases, phases))
        means = _group_sums(groups, phasors.real) + 1j * _group_sums(groups, phasors.imag)
        phases += _fit(groups, weights * (1 - np.eye(len(groups))), np.angle(phasors * means.conj()), -1, task.tied)
    return task.result_for(np.exp(-1j * phases) / redundant_levels(groups, weights, task))


def pair_weights(groups: Array, task: Bin, weighted: bool) -> Array:
    """Return the weight (Q, Q) of each pair: such that all differences within a group count alike, or by precision."""
    powers = np.maximum(diagonals(task.csm), 1e-300)
    sizes = _group_sums(groups, np.ones(groups.shape))
    coherence = _group_sums(groups, np.abs(task.csm) ** 2 / np.outer(powers, powers)) / sizes
    if weighted:
        return np.maximum(coherence, _TOKEN) / np.maximum(1 - coherence, _LEAST_NOISE)
    return sizes * np.where(coherence > max(_ABOVE_CHANCE / task.subspace.num_snapshots, 1e-10), 1, _TOKEN)


def redundant_levels(groups: Array, weights: Array, task: Bin) -> Array:
    """Return the gains' magnitudes (Q) that make the cross-spectra of each group equal in size."""
    sizes = np.abs(task.csm)
    return np.exp(_fit(groups, weights, np.log(np.maximum(sizes, 1e-12 * sizes.max())), 1, task.tied))


def _group_sums(groups: Array, values: Array) -> Array:
    return np.bincount(groups.ravel(), values.ravel())[groups]


def _fit(groups: Array, weights: Array, values: Array, sign: int, tied: Array) -> Array:
    """Return the smallest x (Q) for which ``values[i, j] - x[i] - sign * x[j]`` is most nearly equal in each group."""
    means = _group_sums(groups, weights * values) / np.maximum(_group_sums(groups, weights), 1e-300)
    residual = weights * (values - means)
    normal = tied.T @ redundancy_normal_matrix(groups, weights, sign) @ tied
    return tied @ np.linalg.lstsq(normal, (residual.sum(axis=1) + sign * residual.sum(axis=0)) @ tied, rcond=1e-11)[0]
