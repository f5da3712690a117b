"""ℓ1-SVD (Malioutov, Çetin and Willsky, 2005): the group-sparse program for an array that is taken as calibrated."""

import numpy as np

from ..arrays import Array, diagonals
from .atoms import equal_norms, same_lobe
from .group_sparse import COLD_STEPS, FIRST_WEIGHT, GroupSparseProgram, approximate, noise_discrepancy, solve_exactly
from .subspace import split_noise

#: A row below this share of a channel's signal is the solver's rounding.
_ROUNDING = 1e-5


def l1_svd(
    csm: Array,
    steering: Array,
    num_snapshots: float,
    num_sources: int | None = None,
    noise_power: float | None = None,
    regularization: float | None = None,
) -> Array:
    """Return the sparse powers (D) on the columns of `steering` (Q, D). λ follows the noise unless it is given."""
    channels, unit = len(csm), float(diagonals(csm).mean())
    powers = np.zeros(steering.shape[1])
    if unit <= 0 or not (subspace := split_noise(csm / unit, num_snapshots, num_sources)).count:
        return powers
    atoms, factors = equal_norms(np.where(np.isfinite(steering).all(axis=0), steering, 0))
    identity, signal = np.eye(channels), subspace.signal
    program = GroupSparseProgram(atoms, np.ones(len(powers)), identity, signal, np.ones((channels, 1)), identity[0])
    discrepancy = None
    if regularization is None:
        noise = subspace.noise_or_guess(csm / unit).mean() if noise_power is None else noise_power / unit
        discrepancy = noise_discrepancy(noise, signal, subspace.num_snapshots)
    start = approximate(
        program, np.sign(factors) / len(powers), regularization or FIRST_WEIGHT, discrepancy, COLD_STEPS
    )
    solution = solve_exactly(program, start)

    # A source between grid points takes two coherent rows. With their cross terms, their powers add up to its own.
    used = np.flatnonzero(solution.norms > _ROUNDING * np.linalg.norm(signal) / np.sqrt(channels))
    columns, rows = atoms[:, used], solution.rows[used]
    for place, atom in enumerate(used):
        lobe = same_lobe(columns, place)
        powers[atom] = (np.sign(columns[:, place].conj() @ columns[:, lobe]) @ rows[lobe] @ rows[place].conj()).real
    return np.maximum(powers, 0) * factors**2 * unit
