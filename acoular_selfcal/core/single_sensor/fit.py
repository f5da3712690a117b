"""Fit gains, directions and ranges to the looks, by Gauss-Newton steps on the regression."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, applied_to
from .dominant import Dominant, dominant
from .looks import Look
from .model import Model, State
from .regression import Regression, Spreads
from .spreads import INDEX

#: The steps end when none changes a gain by more than this share of its error, or after so many.
_SETTLED, _MOST_STEPS = 0.15, 14
#: In nepers and radians: the longest step, within which the linear model holds.
_LONGEST_STEP = 0.5
#: Steps of the spreads after each of the gains, and the step from which outliers are looked for.
_SPREAD_STEPS, _FIRST_JUDGED = 3, 2
#: In nepers, 0.4 dB. The evidence is flat around the usual unsteadiness, which is next to none, and may have a second
#: peak far above. So the search starts here, and is later compared with one from the usual spreads.
_FIRST_UNSTEADY = 0.05
#: A look's band counts less if its squared errors are on average more than this many times their variance.
_OUTLIER = 4.0


@dataclass(frozen=True, eq=False)
class Fit:
    """The regression at the state that it leads to."""

    model: Model
    looks: list[Look]
    #: The log gains (F, Q) that are taken for granted, and about which the prior lies.
    gross: Array
    state: State
    found: Dominant
    regression: Regression
    #: The RMS of the step that is left, over its error.
    unsettled: float = 0.0

    def spread(self, name: str) -> float:
        """Return the size that the data chose for one kind of curve."""
        return float(np.exp(self.regression.logs[INDEX[name]]))


def transfer(model: Model, gross: Array, state: State) -> Array:
    """Return the gains times each look's near field, (N, F, Q)."""
    gains = np.exp(gross + model.bands.interpolation @ state.logs)
    return gains * model.sensor.near_field(model.bands.frequencies, state.nearness)


def fitted(model: Model, looks: list[Look], gross: Array, state: State, spreads: Spreads) -> Fit:
    """Return the fit that is reached from the state."""
    logs, last, share = spreads.centres.copy(), np.zeros_like(state.logs), 1.0
    logs[INDEX['unsteady']] = np.log(_FIRST_UNSTEADY)
    for number in range(_MOST_STEPS):
        found = dominant(looks, model.sensor, model.bands, transfer(model, gross, state))
        regression = Regression(model.rows(state, found), spreads, logs).climbed(_SPREAD_STEPS)
        if number == _FIRST_JUDGED:
            usual = Regression(regression.rows, spreads, spreads.centres).climbed(_SPREAD_STEPS * (number + 1))
            regression = max(regression, usual, key=lambda one: one.evidence)
        fit = Fit(model, looks, gross, state, found, regression)
        state, size = _stepped(fit)
        step = state.logs - fit.state.logs
        # A step that undoes most of the last one has overshot.
        share /= 2 if (last.conj() * (step + last / 2)).real.sum() < 0 else 1
        last = share * step
        state = replace(state, logs=fit.state.logs + last)
        if number >= _FIRST_JUDGED:
            state = replace(state, outliers=_outliers(fit))
        if size < _SETTLED and number > _FIRST_JUDGED and np.abs(regression.logs - logs).max() < 1:
            break
        logs = regression.logs
    return replace(fit, unsettled=size)


def _stepped(fit: Fit) -> tuple[State, float]:
    """Return the state at the regression's mean, and the RMS step of the gains over their errors."""
    model, state, regression, sensor = fit.model, fit.state, fit.regression, fit.model.sensor
    rows, index = regression.rows, INDEX['nearness']
    variance = regression.variances[index]
    # The range is no gain. Its effect on the levels is of second order, and stays with them.
    level, phase = regression.mean_of(regression.prior - variance * rows.shared_parts[index] * [[[0]], [[1]]])
    step = (level + 1j * phase).T - state.logs @ model.contrasts
    errors = np.einsum('pii->i', regression.covariance).reshape(level.shape).T
    size = float(np.sqrt(np.mean(np.abs(step) ** 2 / np.maximum(errors, np.finfo(float).tiny ** 0.5))))
    step *= np.minimum(1, _LONGEST_STEP / np.maximum(np.abs(step), _LONGEST_STEP))

    alpha = regression.alpha.reshape(2, len(fit.looks), sensor.count - 1, -1)
    own, common = model.nearness_spreads
    pulls = np.einsum('nj,nk,njk->n', model.radial(state), model.nearness_slopes(state.nearness).imag, alpha[1])
    shift = own**2 * pulls + common**2 * model.common_nearness(state).imag @ regression.pull[1]
    turns = (rows.own[0] @ regression.alpha[0][..., None]).reshape(alpha.shape[1:])
    turns = np.median(turns, axis=2) * (np.arange(sensor.count - 1) < sensor.rank - 1)
    moved = sensor.pattern(state.directions) + applied_to(sensor.across(state.directions), turns)
    return replace(
        state,
        logs=state.logs + step @ model.contrasts.T,
        directions=np.where(model.is_stated[:, None], state.directions, sensor.directions(moved)),
        nearness=(model.expected_nearness + variance * shift).clip(0),
    ), size


def _outliers(fit: Fit) -> Array:
    """Return variances (N, K) that cover what each band misses by when all others predict it: ``α / diag Σ⁻¹``."""
    shape = (2, len(fit.looks), fit.model.sensor.count - 1, -1)
    variances = 1 / np.einsum('prkk->prk', fit.regression.blocks).reshape(shape).clip(np.finfo(float).eps)
    squares = (fit.regression.alpha.reshape(shape) * variances) ** 2
    usual = (variances - fit.state.outliers[:, None]).clip(np.finfo(float).eps)
    excess = (squares / usual).mean(axis=(0, 2)) / _OUTLIER - 1
    return excess.clip(0) * np.median(usual, axis=(0, 2)) * (fit.found.averages > 0)
