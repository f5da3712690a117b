"""How much of a recording the model leaves unexplained: the one measure of misfit that is shown and judged."""

from dataclasses import dataclass

import numpy as np

from ..._support.compiled import compiled
from ..arrays import Array, ratio
from ..batches import map_bins
from ..interpolation import interpolated_rows
from ..likelihood.assessment import Batch
from ..model.covariance import Field, Model
from ..residuals import left_by
from .state import Fit

#: Below this misfit a fit is beyond suspicion: the rest of a room in the direct sound leaves as much.
GOOD_FIT = 0.03


@dataclass(frozen=True, eq=False)
class Misfit:
    """The unexplained share without the gains and with them, per bin of the problem (2, F) and per channel (2, Q)."""

    per_bin: Array
    per_channel: Array

    @property
    def typical(self) -> float:
        """The median over the bins, with the gains."""
        return float(np.median(self.per_bin[1]))


def misfit_of(fit: Fit, fields: tuple[Field, ...] | None = None) -> Misfit:
    """Return the share of the squared coherences that neither the model nor sampling explains.

    It is taken in plain least squares without the diagonal, which the noise level does not sway. Given `fields`
    spare the fit's own assessment.
    """
    left, total = np.zeros((2, *fit.logs.shape)), np.zeros(fit.logs.shape)
    for index in range(len(fit.bands)):
        measured, *own = _squares(fit, index, fields[index] if fields else fit.assessments[index].field)
        left += own
        total += measured
    frequencies = fit.bands[0].problem.frequencies
    per_bin = interpolated_rows(
        frequencies[fit.bands[0].bins], frequencies, ratio(left.sum(axis=2), total.sum(axis=1)).T
    )
    return Misfit(per_bin.T.clip(0, 1), ratio(left.sum(axis=1), total.sum(axis=0)).clip(0, 1))


def _squares(fit: Fit, index: int, field: Field) -> tuple[Array, ...]:
    """Return one take's squared coherences (F, Q), and what is left of them without the gains and with them."""
    band, size = fit.bands[index], fit.logs.shape[1]

    def work(rows: Array) -> tuple[Array, ...]:
        batch = Batch(band, rows, fit.scenes[index], fit.logs, fit.slowness)
        matrix = Model(batch.csm, batch.parts, batch.coherence, field[rows]).matrix
        weights, chance = (band.averages[rows, None] > 0) / band.levels[rows], ratio(size, band.averages[rows, None])
        measured, *sums = _row_sums(batch.csm, matrix, weights, 1 / batch.gains)
        return measured, left_by(measured, *sums[:2]) - chance, left_by(measured, *sums[2:]) - chance

    return map_bins(work, np.arange(len(fit.logs)), size**2)


@compiled
def _row_sums(csm: Array, model: Array, weights: Array, undone: Array) -> Array:
    """Return the sums (5, F, Q) beside the diagonal, with the `weights` of row and column.

    They are those of ``|R|²``, then of ``Re(R* M)`` and ``|M|²`` with the gains `undone`, then of those with the gains.
    """
    bins, size = weights.shape
    sums = np.empty((5, bins, size))
    for f in range(bins):
        for q in range(size):
            measured = crossed = modelled = crossed_before = modelled_before = 0.0
            for p in range(size):
                weight, entry, after = weights[f, q] * weights[f, p] * (p != q), csm[f, q, p], model[f, q, p]
                before = after * undone[f, q] * undone[f, p].conjugate()
                measured += weight * (entry.real**2 + entry.imag**2)
                crossed_before += weight * (entry.conjugate() * before).real
                modelled_before += weight * (before.real**2 + before.imag**2)
                crossed += weight * (entry.conjugate() * after).real
                modelled += weight * (after.real**2 + after.imag**2)
            for kind, value in enumerate((measured, crossed_before, modelled_before, crossed, modelled)):
                sums[kind, f, q] = value
    return sums
