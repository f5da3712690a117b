"""Carry an estimate from the direct sound back to the bins and powers of the recording itself."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array, adjoint, applied_to, diagonals, power, remove_gains
from ..batches import map_bins
from ..findings import Finding
from ..interpolation import interpolated_rows, nearest_rows
from ..model.powers import nonnegative_step
from ..problem import Estimate, Problem, no_estimate

DIRECT_SOUND = Finding('direct_sound', 'Reflections were removed before the fit: the gains rest on the direct sound.')
#: In bin widths: a bin counts as solved up to the next one of the direct sound, with a margin for rounding.
_NEXT_BIN = 1.01


def as_recorded(estimate: Estimate, direct: Problem, problem: Problem) -> Estimate:
    """Return the estimate of the `direct` problem for the bins of the original one."""
    misfits = estimate.misfits
    if misfits is not None:
        misfits = interpolated_rows(direct.frequencies, problem.frequencies, misfits[0].T).T, misfits[1]
    if not estimate.solved.any():
        return replace(no_estimate(problem, *estimate.doubts), bad_channels=estimate.bad_channels, misfits=misfits)
    known, wanted = direct.frequencies[estimate.solved], problem.frequencies

    def spread(values: Array | None) -> Array:
        return interpolated_rows(known, wanted, np.asarray(values)[estimate.solved])

    phases = spread(estimate.phases)
    distance = np.abs(wanted - known[nearest_rows(known, wanted)])
    estimate = replace(
        estimate,
        gains=np.exp(spread(np.log(np.abs(estimate.gains))) + 1j * phases),
        phases=phases,
        misfits=misfits,
        solved=(wanted >= known[0]) & (wanted <= known[-1]) & (distance <= _NEXT_BIN * (direct.bin_width or 0)),
        std_level=spread(estimate.std_level),
        std_phase=spread(estimate.std_phase),
        notes=(*estimate.notes, DIRECT_SOUND),
        diagnostics={name: spread(values) for name, values in estimate.diagnostics.items()},
    )
    sources, diffuse, noise = map_bins(
        partial(_powers, estimate, problem), np.arange(len(wanted)), estimate.gains.shape[1] ** 2
    )
    return replace(
        estimate,
        source_powers=sources,
        noise_powers=noise,
        diagnostics={**estimate.diagnostics, 'diffuse_power': diffuse},
    )


def _powers(estimate: Estimate, problem: Problem, rows: Array) -> tuple[Array, ...]:
    """Return the powers (F, N) of all sources in some bins, and the first take's diffuse power (F) and noise (F, Q)."""
    frequencies, coherence = problem.frequencies[rows], problem.manifold.coherence(problem.frequencies[rows])
    coherence = coherence.astype(complex, copy=False)
    found = [
        _fitted(
            remove_gains(take.csm[rows], estimate.gains[rows]),
            estimate.steering(problem.manifold, frequencies, index).swapaxes(1, 2),
            coherence,
        )
        for index, take in enumerate(problem.takes)
    ]
    return np.hstack([sources for sources, _, _ in found]), *found[0][1:]


def _fitted(csm: Array, steering: Array, coherence: Array) -> tuple[Array, Array, Array]:
    """Fit the powers of sources and of a diffuse field by least squares without the diagonal, whose rest is noise."""
    count, heard = steering.shape[2], np.concatenate([power(steering), diagonals(coherence)[..., None]], axis=2)

    def against_all(matrix: Array) -> Array:
        beams = (steering.conj() * (matrix @ steering)).sum(axis=1)
        diffuse = np.vecdot(coherence.reshape(len(csm), -1), matrix.reshape(len(csm), -1))
        return np.column_stack([beams, diffuse]).real - (diagonals(matrix)[:, None] @ heard)[:, 0]

    gram = -heard.swapaxes(1, 2) @ heard
    gram[:, :count, :count] += power(adjoint(steering) @ steering)
    gram[:, count] = gram[:, :, count] = against_all(coherence)
    fitted = nonnegative_step(gram, against_all(csm), np.zeros(gram.shape[:2]))
    return fitted[:, :count], fitted[:, count], (diagonals(csm) - applied_to(heard, fitted)).clip(0)
