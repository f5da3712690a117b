"""Work on a dictionary: the responses (Q, D) of the array to every candidate source, in one bin."""

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array

#: Columns whose product is above this share of their own lie within 1 dB of the top of one main lobe.
MAIN_LOBE = 0.89
#: So many atoms join a working set at once. More make each solve slower, and fewer need more rounds.
AT_ONCE = 8
#: An atom joins if its slope is above these shares of the residual and of the CSM. Less is the solver's own error.
_OF_RESIDUAL, _OF_CSM = 1e-3, 1e-8
_MOST_ROUNDS = 200


def packed(matrices: Array) -> Array:
    """Return Hermitian matrices as real ones with the same inner products."""
    return matrices.real + matrices.imag


def coarray_columns(steering: Array) -> Array:
    """Return the packed outer product of each column with itself, (Q², D)."""
    return packed(steering[:, None] * steering.conj()[None]).reshape(len(steering) ** 2, -1)


def quadratic_forms(matrix: Array, steering: Array) -> Array:
    """Return ``aᴴ M a`` for each column a, (D)."""
    return np.sum(steering.conj() * (matrix @ steering), axis=0).real


def equal_norms(steering: Array) -> tuple[Array, Array]:
    """Return the columns at their common RMS norm, so that a penalty favours none, and the factors that it took."""
    norms = np.linalg.norm(steering, axis=0)
    factors = np.sqrt(np.mean(norms[norms > 0] ** 2)) / np.where(norms > 0, norms, np.inf)
    return steering * factors, factors


def with_neighbours(steering: Array, atoms: Array, count: int) -> Array:
    """Return the atoms, and for each the `count` most like it. The columns have equal norms."""
    likeness = np.abs(steering[:, atoms].conj().T @ steering)
    return np.union1d(atoms, np.argsort(-likeness, axis=1)[:, : count + 1])


def fit_powers(csm: Array, steering: Array) -> tuple[Array, float]:
    """Return the non-negative powers (D) that fit a CSM best, and the squared residual.

    Atoms join a few at a time, so the Q² × D dictionary is never formed. The columns have equal norms.
    """
    target = packed(csm).ravel()
    atoms, values, residual = np.zeros(0, dtype=int), np.zeros(0), csm
    for _ in range(_MOST_ROUNDS):
        slopes = quadratic_forms(residual, steering)
        slopes[atoms] = 0
        floor = _OF_RESIDUAL * np.linalg.norm(residual) + _OF_CSM * np.linalg.norm(csm)
        joining = strongest_apart(steering, slopes, floor * np.max(np.sum(np.abs(steering) ** 2, axis=0)), AT_ONCE)
        if not joining.size:
            break
        atoms = np.r_[atoms, joining]
        values = nnls(coarray_columns(steering[:, atoms]), target, maxiter=100 * len(atoms))[0]
        atoms, values = atoms[values > 0], values[values > 0]
        residual = csm - steering[:, atoms] * values @ steering[:, atoms].conj().T
    powers = np.zeros(steering.shape[1])
    powers[atoms] = values
    return powers, float(np.linalg.norm(residual) ** 2)


def strongest_apart(steering: Array, scores: Array, floor: float, count: int) -> Array:
    """Return up to `count` atoms with the highest scores above `floor`, no two of them within one main lobe."""
    scores = scores.copy()
    chosen: list[int] = []
    while len(chosen) < count and scores.max() > floor:
        chosen.append(int(np.argmax(scores)))
        scores[same_lobe(steering, chosen[-1])] = -np.inf
    return np.array(chosen, dtype=int)


def same_lobe(steering: Array, atom: int) -> Array:
    """Return which columns lie within 1 dB of the top of one column's main lobe, (D). They have equal norms."""
    likeness = np.abs(steering[:, atom].conj() @ steering)
    return likeness >= MAIN_LOBE * likeness[atom]
