"""Gaussian-process regression over the bands, with spreads that the data choose.

Levels and phases are two such problems with common spreads. Each of R rows holds K values ``r = J x + e``. The errors e
of different rows are independent, with the covariance ``C = C₀ + Σ σ² Cᵢ`` between the bands. The P curves x are common
to all rows, with the prior covariance ``A = A₀ + Σ σ² Aᵢ``. The σ maximise the marginal likelihood times a log-normal
prior, by the average-information steps of Gilmour, Thompson and Cullis (Biometrics 51, 1995).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, applied_to

#: The search ends when a step promises less than this in log-evidence.
_TOLERANCE = 0.03
#: No log spread moves further in one step.
_LONGEST_STEP = 1.5
#: Far from its optimum a spread has a steep slope, and little curvature to limit the step. These shares of the slope
#: are added to the curvature, which holds a step up to about 3 and one down, where the evidence levels off, to 1.4.
_DAMPING_UP, _DAMPING_DOWN = 0.3, 0.7
#: The shares of a step that are tried in turn.
_TRIALS = (1, 0.3)
#: The share by which the diagonal of C is raised. A smooth flaw alone has a singular covariance, which rounding makes
#: indefinite by about K times the precision of its largest entry.
_LOADING = 1e-12


@dataclass(frozen=True, eq=False)
class Rows:
    """The linear model. The first axis of two is level and phase."""

    #: r (2, R, K), and J, which ties each band to its own values of the curves, (2, R, K, P).
    values: Array
    slopes: Array
    #: C₀ (2, R, K, K) and A₀ (2, PK, PK), and the stacks of the Cᵢ and the Aᵢ. All S spreads have one of each.
    own: Array
    shared: Array
    own_parts: dict[int, Array]
    shared_parts: dict[int, Array]


@dataclass(frozen=True, eq=False)
class Spreads:
    """The normal prior of the log σ: its mean (S) and its precision (S, S)."""

    centres: Array
    precision: Array


class Regression:
    """The posterior for given log spreads. With Σ the covariance of all rows, it holds ``α = Σ⁻¹ r``."""

    def __init__(self, rows: Rows, spreads: Spreads, logs: Array) -> None:
        self.rows, self.spreads, self.logs, self.variances = rows, spreads, logs, np.exp(2 * logs)
        own = rows.own + sum(self.variances[index] * part for index, part in rows.own_parts.items())
        own = own * (1 + _LOADING * np.eye(own.shape[-1]))
        self.prior = rows.shared + sum(self.variances[index] * part for index, part in rows.shared_parts.items())
        self.weights = np.linalg.inv(own)
        size = self.prior.shape[1]
        #: ``C⁻¹ J``, (2, R, K, PK).
        self.weighted = (self.weights[..., None, :] * rows.slopes.swapaxes(2, 3)[:, :, None]).reshape(
            *rows.values.shape, size
        )
        information = rows.slopes.transpose(0, 2, 3, 1) @ self.weighted.swapaxes(1, 2)
        information = information.swapaxes(1, 2).reshape(2, size, size)
        system = np.eye(size) + information @ self.prior
        inverse = np.linalg.inv(system)
        #: The curves' covariance, and ``Jᵀ Σ⁻¹ J``, each (2, PK, PK).
        self.covariance, self.information = self.prior @ inverse, inverse @ information
        self.alpha = self._solve(rows.values[..., None])[..., 0]
        #: ``Jᵀ α``, (2, PK). Any part of A times this is the posterior mean of that part.
        self.pull = applied_to(inverse, np.einsum('prk,prkn->pn', rows.values, self.weighted))
        unusual = logs - spreads.centres
        volume = 2 * np.log(np.einsum('prkk->prk', np.linalg.cholesky(own))).sum() + np.linalg.slogdet(system)[1].sum()
        #: The logarithm of the marginal likelihood times the spreads' prior.
        self.evidence = -float(np.vdot(rows.values, self.alpha) + volume + unusual @ spreads.precision @ unusual) / 2

    def mean_of(self, part: Array) -> Array:
        """Return the posterior mean (2, P, K) of the curves that have this part of A as their prior."""
        return (part @ self.pull[..., None]).reshape(2, -1, self.rows.values.shape[2])

    @cached_property
    def blocks(self) -> Array:
        """The blocks of Σ⁻¹ that belong to single rows, (2, R, K, K)."""
        flat = self.weighted.reshape(2, -1, self.prior.shape[1])
        return self.weights - (flat @ self.covariance).reshape(self.weighted.shape) @ self.weighted.swapaxes(2, 3)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """Return the evidence's slope ``σ² (αᵀ Σᵢ α - tr Σ⁻¹ Σᵢ)``, and its curvature ``2 σᵢ² σⱼ² αᵀ Σᵢ Σ⁻¹ Σⱼ α``."""
        rows = self.rows
        moves, traces = np.zeros((*self.alpha.shape, len(self.logs))), np.zeros(len(self.logs))
        for index, part in rows.own_parts.items():
            moves[..., index] += applied_to(part, self.alpha)
            traces[index] += np.vdot(self.blocks, part)
        for index, part in rows.shared_parts.items():
            moves[..., index] += np.einsum('prkc,pck->prk', rows.slopes, self.mean_of(part))
            traces[index] += np.vdot(self.information, part)
        moves *= self.variances
        flat = moves.reshape(-1, len(self.logs))
        slope = self.alpha.ravel() @ flat - self.variances * traces
        curvature = 2 * flat.T @ self._solve(moves).reshape(flat.shape)
        precision = self.spreads.precision
        return slope - precision @ (self.logs - self.spreads.centres), (curvature + curvature.T) / 2 + precision

    @property
    def curvature(self) -> Array:
        """The precision of the log spreads, (S, S)."""
        return self._derivatives[1]

    def climbed(self, steps: int) -> 'Regression':
        """Return the posterior after at most so many steps towards the most probable spreads."""
        best = self
        for _ in range(steps):
            slope, curvature = best._derivatives
            damping = np.abs(slope) * np.where(slope > 0, _DAMPING_UP, _DAMPING_DOWN)
            step = np.linalg.solve(curvature + np.diag(damping), slope)
            if step @ slope < 2 * _TOLERANCE:
                break
            for share in _TRIALS:
                trial = Regression(
                    self.rows, self.spreads, best.logs + share * step.clip(-_LONGEST_STEP, _LONGEST_STEP)
                )
                if trial.evidence > best.evidence:
                    break
            else:
                break
            best = trial
        return best

    def _solve(self, vectors: Array) -> Array:
        """Return Σ⁻¹ times (2, R, K, M) vectors, by Woodbury's identity."""
        flat = self.weighted.reshape(2, -1, self.prior.shape[1])
        curves = self.covariance @ (flat.swapaxes(1, 2) @ vectors.reshape(2, flat.shape[1], -1))
        return self.weights @ vectors - (flat @ curves).reshape(vectors.shape)
