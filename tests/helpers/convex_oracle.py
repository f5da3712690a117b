"""Both convex programs as they stand on paper: complex variables, the whole grid, and CVXPY's own choice of solver."""

import warnings

import acoular  # noqa: F401

import cvxpy as cp
import numpy as np

from acoular_selfcal.core.paper import coarray, element_space, group_sparse, lifted


def _solve(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        problem.solve()
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def solve_lifted(program, weight, penalty, references):
    """Return the corrections of the co-array program, up to a factor."""
    channels, points = program.steering.shape
    outer = cp.Variable((channels, channels), hermitian=True)
    powers, noise = cp.Variable(points, nonneg=True), cp.Variable(nonneg=True)
    khatri_rao = np.stack([np.kron(column.conj(), column) for column in program.steering.T], axis=1)
    residual = cp.vec(cp.multiply(outer, program.csm) - noise * np.eye(channels), order='F') - khatri_rao @ powers
    diagonal = cp.real(cp.diag(outer))
    constraints = [outer >> 0, program.scale @ diagonal == 1]
    constraints += [noise == program.noise @ diagonal if np.ndim(program.noise) else noise <= program.noise]
    constraints += [outer[:, other] == outer[:, references[0]] for other in references[1:]]
    _solve(cp.sum_squares(residual) + weight * cp.sum(powers) + cp.real(cp.trace(penalty @ outer)), constraints)
    return np.linalg.eigh(outer.value)[1][:, -1]


def solve_group_sparse(program, weight, references):
    """Return the corrections of the element-space program."""
    channels, points = program.steering.shape
    corrections = cp.Variable(channels, complex=True)
    rows = cp.Variable((points, program.signals.shape[1]), complex=True)
    residual = cp.diag(corrections) @ program.signals - program.steering @ rows
    constraints = [program.scale @ corrections == 1]
    constraints += [corrections[other] == corrections[references[0]] for other in references[1:]]
    _solve(cp.sum_squares(residual) + weight * program.weights @ cp.norm(rows, 2, axis=1), constraints)
    return corrections.value


def both_ways(method, task):
    """Solve a bin, and return its corrections with a function that finds them from its last program by the oracle."""
    last = []

    class Watched(lifted.LiftedSolver):
        def solve(self, weight, penalty):
            last[:] = self.program, weight, penalty
            return super().solve(weight, penalty)

    def watched(program, start):
        last[:] = program, start.weight
        return group_sparse.solve_exactly(program, start)

    if method == 'CoarraySDP':
        result = coarray.solve_coarray_bin(coarray.CoarraySettings(), task, Watched)
        return result.corrections, lambda: solve_lifted(*last, task.references) / task.levels
    result = element_space.solve_element_space_bin(element_space.ElementSpaceSettings(), task, watched)
    return result.corrections, lambda: solve_group_sparse(*last, task.references) / task.levels
