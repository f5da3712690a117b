"""The co-array program: a semidefinite relaxation in the lifted corrections ``C = c cᴴ``.

    minimise  ‖C ∘ R − A diag(σ) Aᴴ − ν I‖² + λ Σσ + trace(M C)    over  C ⪰ 0,  σ ≥ 0,  ν ≥ 0

It is stated in real numbers, with one row of the dictionary per distinct lag, on a working set of the grid.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .atoms import coarray_columns, fit_powers, packed, with_neighbours
from .convex import solve_checked

# Up to this many entries in the dictionary, all atoms at once are quicker than several passes over working sets.
_SMALL_DICTIONARY = 40_000
# The solver's tolerance is this many times below the penalty, which would else go unnoticed, and within these limits.
_BELOW_THE_PENALTY, _FINEST, _COARSEST = 1000, 1e-8, 1e-5
_MOST_WORKING_SETS, _MOST_ITERATIONS = 12, 20_000
# A working set is complete unless the whole grid leaves less than this share of its residual.
_COMPLETE = 0.99
# An atom below this share of the strongest power leaves the working set: 40 dB.
_UNUSED = 1e-4


@dataclass(frozen=True, eq=False)
class LiftedProgram:
    """What stays the same between the solves of one bin."""

    csm: Array
    #: Columns of equal norm, or zero, (Q, D).
    steering: Array
    #: ``C = tied K tiedᵀ``, so that the references' block is constant and K has an interior, (Q, P).
    tied: Array
    #: ``scale @ diag(C) = 1`` rules out C = 0, (Q).
    scale: Array
    #: ``ν = noise @ diag(C)``, (Q); or a number, which is an upper limit on ν.
    noise: Array | float


class LiftedSolver:
    """Solves a program for changing λ and M, each time from the last solution."""

    def __init__(self, program: LiftedProgram) -> None:
        self.program = program
        usable = np.flatnonzero(program.steering.any(axis=0))
        probe = np.random.default_rng(0).uniform(size=len(usable)) / len(usable)
        mixture = packed(program.steering[:, usable] * probe @ program.steering[:, usable].conj().T).ravel()
        # Rows of the dictionary are equal where a random mixture of its columns is.
        keys = np.round(mixture / np.abs(mixture).max(), 11)
        _, self._distinct, self._lag_of = np.unique(keys, return_index=True, return_inverse=True)
        self._complete = len(self._distinct) * len(usable) <= _SMALL_DICTIONARY
        if self._complete:
            self._build(usable)
        else:
            self._build(
                with_neighbours(program.steering, np.flatnonzero(fit_powers(program.csm, program.steering)[0]), 2)
            )

    def solve(self, weight: float, penalty: Array) -> tuple[Array, Array, float]:
        """Return C (Q, Q), σ (D) and ν for λ = `weight` and the Hermitian M = `penalty`."""
        csm, steering, tied = self.program.csm, self.program.steering, self.program.tied
        accuracy = float(np.clip(np.abs(penalty).max() / _BELOW_THE_PENALTY or 1.0, _FINEST, _COARSEST))
        for _ in range(_MOST_WORKING_SETS):
            self._weight.value, self._penalty.value = weight, packed(tied.T @ penalty @ tied)
            first = {'solver': 'SCS', 'eps': accuracy, 'max_iters': _MOST_ITERATIONS, 'warm_start': True}
            solve_checked(self._problem, first, {'solver': 'CLARABEL'})
            real = tied @ self._lifted.value @ tied.T
            lifted, noise = (real + real.T + 1j * (real - real.T)) / 2, float(np.asarray(self._noise.value))
            powers = np.zeros(steering.shape[1])
            powers[self._atoms] = np.asarray(self._powers.value).clip(0)
            if self._complete:
                break
            # With columns of equal norm, the penalty on σ is the same as a little more noise.
            shift = noise + weight / (2 * np.max(np.sum(np.abs(steering) ** 2, axis=0)))
            target = lifted * csm - shift * np.eye(len(csm))
            best, least = fit_powers(target, steering)
            if least > _COMPLETE * fit_powers(target, steering[:, self._atoms])[1] - 1e-7 * np.linalg.norm(csm) ** 2:
                break
            kept = np.flatnonzero(powers > _UNUSED * powers.max())
            self._build(np.union1d(kept, with_neighbours(steering, np.flatnonzero(best), 2)))
        return lifted, powers, noise

    def _build(self, atoms: Array) -> None:
        """State the module's program on these atoms, with λ and M as parameters so that it is compiled once."""
        import cvxpy as cp

        program, self._atoms = self.program, atoms
        csm, tied, size = program.csm, program.tied, program.tied.shape[1]
        self._lifted = cp.Variable((size, size))
        self._powers, self._noise = cp.Variable(len(atoms), nonneg=True), cp.Variable(nonneg=True)
        self._weight, self._penalty = cp.Parameter(nonneg=True), cp.Parameter((size, size))
        lags = cp.Variable(len(self._distinct))

        # The packed form holds the real part of K in its symmetric half, and the imaginary part in the other.
        real, imaginary = (self._lifted + self._lifted.T) / 2, (self._lifted - self._lifted.T) / 2
        spread = tied @ self._lifted @ tied.T
        corrected = cp.multiply(spread, csm.real) + cp.multiply(spread.T, csm.imag)
        residual = cp.vec(corrected - self._noise * np.eye(len(csm)), order='C') - lags[self._lag_of]
        known_noise = isinstance(program.noise, np.ndarray)
        constraints = [
            cp.bmat([[real, -imaginary], [imaginary, real]]) >> 0,
            lags == coarray_columns(program.steering[:, atoms])[self._distinct] @ self._powers,
            program.scale @ cp.diag(spread) == 1,
            self._noise == program.noise @ cp.diag(spread) if known_noise else self._noise <= program.noise,
        ]
        penalties = self._weight * cp.sum(self._powers) + cp.sum(cp.multiply(self._penalty, self._lifted))
        self._problem = cp.Problem(cp.Minimize(cp.sum_squares(residual) + penalties), constraints)
