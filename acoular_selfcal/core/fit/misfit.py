"""How much of a recording the model leaves unexplained: the one measure of misfit that is shown and judged."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, applied_to, power, ratio
from ..interpolation import interpolated_rows
from ..model.covariance import Field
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
    for index, band in enumerate(fit.bands):
        for rows, model in fit.models(index, fields[index] if fields else fit.assessments[index].field):
            weights, undone = (band.averages[rows, None] > 0) / band.levels[rows], np.exp(-fit.logs[rows])
            products = power(model.csm), model.csm.conj() * model.matrix, power(model.matrix)
            for product in products:
                product.reshape(len(rows), -1)[:, :: model.size + 1] = 0
            measured, chance = weights * applied_to(products[0], weights), ratio(model.size, band.averages[rows, None])
            for own, factors in zip(left, (undone, np.ones_like(undone)), strict=True):
                # The sums over each row, for the model times ``factors[i] conj(factors[j])``.
                crossed = (weights * factors * applied_to(products[1], weights * factors.conj())).real
                modelled = weights * power(factors) * applied_to(products[2], weights * power(factors))
                own[rows] += left_by(measured, crossed, modelled) - chance
            total[rows] += measured
    frequencies = fit.bands[0].problem.frequencies
    per_bin = interpolated_rows(
        frequencies[fit.bands[0].bins], frequencies, ratio(left.sum(axis=2), total.sum(axis=1)).T
    )
    return Misfit(per_bin.T.clip(0, 1), ratio(left.sum(axis=1), total.sum(axis=0)).clip(0, 1))
