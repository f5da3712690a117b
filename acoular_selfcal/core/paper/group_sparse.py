"""The group-sparse program behind the element-space estimator and ℓ1-SVD.

    minimise  ‖U diag(x) Y − A Z‖² + λ Σ w_d ‖z_d‖    over  Z  and  x = T k  with  vᵀx = 1

For self-calibration U is the identity and x holds the corrections. For ℓ1-SVD, T ties them all to one value.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .atoms import AT_ONCE, strongest_apart
from .bins import BinFailedError
from .convex import solve_checked

_STEPS_PER_SCAN = 5
#: The λ from which the search for it starts, for data of unit power; and the steps from a cold start.
FIRST_WEIGHT, COLD_STEPS = 0.1, 60
#: λ follows this power of the discrepancy over the residual, within these factors a step: the rows lag behind.
_DAMPING, _LEAST_FACTOR, _MOST_FACTOR = 0.25, 0.7, 1.4
#: A row below this share of the largest norm is fading. One that comes back starts at this share of the residual.
_FADING, _REVIVED = 1e-3, 1e-2
#: An atom's `_excess` is 1 at the optimum. It stays above the first figure and joins above the second, so that none
#: goes back and forth. The solver reaches the third.
_STAYS, _JOINS, _OPTIMAL = 0.99, 1.02, 1.001
#: The first working set has so many spare atoms, and it grows in at most so many rounds.
_SPARE, _MOST_ROUNDS = 4, 50
#: The least discrepancy, as a share of the signals' energy: 80 dB below it.
_LEAST_DISCREPANCY = 1e-8


@dataclass(frozen=True, eq=False)
class GroupSparseProgram:
    """The program's data, for Y of about unit power per channel."""

    #: A, with columns of equal norm or zero, (Q, D), and the weights w, (D).
    steering: Array
    weights: Array
    #: U (Q, J) and Y (J, N).
    mixing: Array
    signals: Array
    #: T (J, P) and v (J).
    tied: Array
    scale: Array

    def corrected(self, unknowns: Array) -> Array:
        """Return ``U diag(x) Y``, (Q, N)."""
        return self.mixing * unknowns @ self.signals


@dataclass(frozen=True, eq=False)
class GroupSparseSolution:
    """The unknowns x (J), the rows Z (D, N), and the λ they belong to."""

    unknowns: Array
    rows: Array
    weight: float

    @property
    def norms(self) -> Array:
        """The norm of each row, (D)."""
        return np.linalg.norm(self.rows, axis=1)


def approximate(
    program: GroupSparseProgram, norms: Array, weight: float, discrepancy: float | None, steps: int
) -> GroupSparseSolution:
    """Approach the solution from the row norms (D) by reweighted least squares, in closed form at each step.

    If a `discrepancy` is given, λ moves from `weight` until the squared residual equals it.
    """
    steering, tied = program.steering, program.tied.astype(complex)
    gram, scale = program.signals.conj() @ program.signals.T, tied.T @ program.scale
    mixing, identity, ridge = program.mixing.astype(complex), np.eye(len(steering)), 1e-13 * np.eye(len(scale))
    norms, highest = norms.copy(), np.inf
    for step in range(steps):
        if step % _STEPS_PER_SCAN == 0:
            atoms = np.flatnonzero(norms)
            columns, used, weights = steering[:, atoms], norms[atoms], program.weights[atoms]
            adjoint = columns.conj().T.copy()
        variances = 2 / weight * used / weights
        inverse = np.linalg.inv(columns * variances @ adjoint + identity)
        form = tied.T @ (mixing.conj().T @ inverse @ mixing * gram) @ tied
        unknowns = np.linalg.solve(form + form.trace() * ridge, scale.conj())
        unknowns = tied @ unknowns / (scale @ unknowns)
        corrected = program.corrected(unknowns)
        residual = inverse @ corrected
        active = variances[:, None] * (adjoint @ residual)
        used = np.linalg.norm(active, axis=1)
        if step == steps - 1:
            break
        if step % _STEPS_PER_SCAN == _STEPS_PER_SCAN - 1:
            # Fading atoms leave, and those that the residual asks for most come back.
            excess = _excess(program, residual, weight)
            norms[atoms] = used * ((used > _FADING * used.max()) | (excess[atoms] > _STAYS))
            joining = np.argsort(-excess)[:AT_ONCE]
            joining = joining[excess[joining] > _JOINS]
            norms[joining] = np.maximum(norms[joining], _REVIVED * np.linalg.norm(residual))
        if discrepancy is not None:
            # Above the highest λ all rows are zero. The lowest is half of what silences noise in one direction: where
            # the grid cannot reach the discrepancy, going on would buy a little residual with huge rows.
            lowest = np.linalg.norm(columns[:, 0]) * np.sqrt(discrepancy / len(steering))
            highest = np.max(np.linalg.norm(adjoint @ corrected, axis=1) / weights) if step == 0 else highest
            wanted = (discrepancy / max(np.vdot(residual, residual).real, 1e-300)) ** _DAMPING
            change = min(max(wanted, _LEAST_FACTOR), _MOST_FACTOR)
            weight = float(min(max(weight * change, lowest), highest))
    rows = np.zeros((len(norms), program.signals.shape[1]), dtype=complex)
    rows[atoms] = active
    return GroupSparseSolution(unknowns, rows, weight)


def solve_exactly(program: GroupSparseProgram, start: GroupSparseSolution) -> GroupSparseSolution:
    """Solve on the atoms that `start` nearly uses, and add others until the whole grid is at its optimum."""
    channels, weight = len(program.steering), start.weight

    def excess_of(solution: GroupSparseSolution) -> Array:
        return _excess(program, program.corrected(solution.unknowns) - program.steering @ solution.rows, weight)

    atoms = np.argsort(-start.norms)[: 3 * channels]
    atoms = atoms[start.norms[atoms] >= _FADING * start.norms.max()]
    atoms = np.union1d(atoms, np.argsort(-excess_of(start))[: len(atoms) + _SPARE])
    for _ in range(_MOST_ROUNDS):
        solution = _solve_on(program, atoms, weight)
        excess = excess_of(solution)
        excess[atoms] = 0
        if excess.max() < _OPTIMAL:
            return solution
        joining = np.union1d(np.argsort(-excess)[:AT_ONCE], strongest_apart(program.steering, excess, 1.0, channels))
        atoms = np.union1d(atoms, joining)
    raise BinFailedError('the solution did not become sparse')


def _excess(program: GroupSparseProgram, residual: Array, weight: float) -> Array:
    """Return each atom's pull on the residual over its penalty, (D). At the optimum none exceeds 1."""
    return 2 * np.linalg.norm(residual.conj().T @ program.steering, axis=0) / (weight * program.weights)


def _real_form(matrix: Array) -> Array:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _solve_on(program: GroupSparseProgram, atoms: Array, weight: float) -> GroupSparseSolution:
    """Solve the module's program on these atoms alone, as a second-order cone program in real numbers."""
    import cvxpy as cp
    from scipy import sparse

    columns, count = program.steering[:, atoms], program.signals.shape[1]
    # One column of `data` per unknown k: its share of U diag(x) Y, snapshot after snapshot.
    data = (program.signals.T[:, None] * program.mixing).reshape(-1, program.mixing.shape[1]) @ program.tied
    unknowns, rows = cp.Variable(2 * data.shape[1]), cp.Variable((len(atoms), 2 * count))
    model = sparse.kron(sparse.eye_array(count), columns)
    model = sparse.block_array([[model.real, -model.imag], [model.imag, model.real]], format='csc')
    residual = sparse.csc_array(_real_form(data)) @ unknowns - model @ cp.vec(rows, order='F')
    # Dividing by λ keeps the objective of order one, also for exact data.
    cost = cp.sum_squares(residual / np.sqrt(weight)) + program.weights[atoms] @ cp.norm(rows, 2, axis=1)
    problem = cp.Problem(cp.Minimize(cost), [_real_form((program.scale @ program.tied)[None]) @ unknowns == [1, 0]])
    solve_checked(problem, {'solver': 'CLARABEL', 'direct_solve_method': 'qdldl'}, {'solver': 'SCS', 'eps': 1e-7})
    complete = np.zeros((program.steering.shape[1], count), dtype=complex)
    complete[atoms] = [1, 1j] @ np.asarray(rows.value).reshape(-1, 2, count)
    return GroupSparseSolution(program.tied @ ([1, 1j] @ np.asarray(unknowns.value).reshape(2, -1)), complete, weight)


def noise_discrepancy(noise_power: float, signals: Array, num_snapshots: float) -> float:
    """Return the squared residual that noise leaves in the (Q, N) singular vectors of the snapshots over √L.

    It is one standard deviation above the mean.
    """
    share = (signals.size + np.sqrt(signals.size)) / max(num_snapshots, signals.shape[1])
    return max(noise_power * share, _LEAST_DISCREPANCY * np.vdot(signals, signals).real)
