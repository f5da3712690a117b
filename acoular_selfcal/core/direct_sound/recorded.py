"""Carry an estimate from the direct sound back to the bins and powers of the recording itself."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, adjoint, diagonals, power, remove_gains
from ..batches import map_bins
from ..findings import Finding
from ..interpolation import interpolated_rows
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
    distance = np.abs(wanted - known[np.rint(np.interp(wanted, known, np.arange(len(known)))).astype(int)])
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
    powers = [_powers(estimate, problem, index) for index in range(len(problem.takes))]
    return replace(
        estimate,
        source_powers=np.hstack([sources for sources, _, _ in powers]),
        noise_powers=powers[0][2],
        diagnostics={**estimate.diagnostics, 'diffuse_power': powers[0][1]},
    )


def _powers(estimate: Estimate, problem: Problem, index: int) -> tuple[Array, ...]:
    """Fit the powers of the sources (F, N) and of a diffuse field (F) to a take, by least squares without the diagonal.

    What is left of the diagonal is the noise (F, Q).
    """

    def fit(rows: Array) -> tuple[Array, ...]:
        csm, frequencies = remove_gains(problem.takes[index].csm[rows], estimate.gains[rows]), problem.frequencies[rows]
        steering = estimate.steering(problem.manifold, frequencies, index).swapaxes(1, 2)
        coherence, count = problem.manifold.coherence(frequencies), steering.shape[2]
        heard = np.concatenate([power(steering), diagonals(coherence)[..., None]], axis=2)

        def against_all(matrix: Array) -> Array:
            beams = (steering.conj() * (matrix @ steering)).sum(axis=1)
            diffuse = np.vecdot(coherence.reshape(len(rows), -1), matrix.reshape(len(rows), -1))
            return np.column_stack([beams, diffuse]).real - (diagonals(matrix)[:, None] @ heard)[:, 0]

        gram = -heard.swapaxes(1, 2) @ heard
        gram[:, :count, :count] += power(adjoint(steering) @ steering)
        gram[:, count] = gram[:, :, count] = against_all(coherence)
        fitted = nonnegative_step(gram, against_all(csm), np.zeros(gram.shape[:2]))
        return fitted[:, :count], fitted[:, count], (diagonals(csm) - (heard @ fitted[..., None])[..., 0]).clip(0)

    return map_bins(fit, np.arange(len(problem.frequencies)), problem.manifold.sensors.count**2)
