"""From the fit to the correction that is applied, and its error bars.

Three or four channels say little about how well such sensors are matched, and few looks little about the patterns. So
the posterior is averaged over sensors of every quality. Only so much of its mean is applied as is unlikely to harm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from ..arrays import DB_PER_NEPER, Array
from ..likelihood.variance_components import joint_reach
from ..model.priors import QUALITY
from .fit import Fit
from .model import Model
from .regression import Regression
from .spreads import FEW_LOOKS, spreads_for

#: Logarithms of the sensors' errors over the usual ones: from 0.07 dB and 0.3° to 10 dB and 40°.
_QUALITIES = np.arange(-2.0, 4.0)
#: A quality whose log-evidence is this far below the best one's ends the search on its side.
_HOPELESS = 7.0
_SPREAD_STEPS = 6
#: The accepted chance that the correction leaves the sensor worse, by more than an error that nobody minds.
_RISK, _NEGLIGIBLE = 0.05, 0.08 / DB_PER_NEPER
#: In standard deviations: the point at which normal bars are matched to Student's, passed once in a hundred.
_FAR_TAIL = 2.6
#: The degrees of freedom with which each look beyond the first sizes the flaws.
_FREEDOM_PER_LOOK = 3
#: The shares of a correction that are tried, in steps of 2 %.
_SHARES = np.linspace(1, 0, 50, endpoint=False)
#: No log spread is raised by more than this for being uncertain.
_MOST_RAISED = 0.7


@dataclass(frozen=True, eq=False)
class Correction:
    """Log gains beyond the gross ones, and their errors, as level and phase, each (2, K, Q)."""

    logs: Array
    errors: Array


def correction_of(fit: Fit, has_few_bins: bool) -> tuple[Correction, Correction]:
    """Return the whole correction, and that of the phases alone. Errors count from the references, or the mean."""
    mixture = _mixture(fit, has_few_bins)
    mean = np.tensordot(*mixture[:2], 1)
    return _applied(fit.model, mean, *mixture), _applied(fit.model, mean * [[0], [1]], *mixture)


def students_reach(looks: int) -> float:
    """Return the factor on error bars whose flaws are sized by so few looks: ``t / z ≈ 1 + (z² + 1) / 4ν``.

    That is the first term of Fisher's expansion of Student's quantile, for ν degrees of freedom.
    """
    return 1 + (_FAR_TAIL**2 + 1) / (4 * _FREEDOM_PER_LOOK * (max(looks, FEW_LOOKS) - 1))


def _applied(model: Model, mean: Array, weights: Array, means: Array, covariances: Array) -> Correction:
    """Return the harmless share λ of a mean m. What is not applied counts in the errors, ``E[(g - λm)(g - λm)ᵀ]``."""
    count = len(model.bands.centres)
    share = _harmless_share(mean, weights, means, covariances, model.sensor.count * count) if model.pooling else 1.0
    apart = means - share * mean
    covariance = np.tensordot(weights, covariances + apart[..., None] * apart[..., None, :], 1)
    anchor = model.contrasts[list(model.references)].mean(axis=0) if model.references else 0
    to_channels = np.kron(model.contrasts - anchor, np.eye(count))
    errors = []
    for part in covariance:
        values, vectors = np.linalg.eigh(part)
        loadings = to_channels @ vectors * np.sqrt(values.clip(0))
        errors.append(np.linalg.norm(loadings, axis=1) * joint_reach(loadings, np.zeros(len(loadings))))
    logs, bars = (np.reshape(one, (2, -1, count)).swapaxes(1, 2) for one in (share * mean @ to_channels.T, errors))
    return Correction(logs, bars)


def _mixture(fit: Fit, has_few_bins: bool) -> tuple[Array, Array, Array]:
    """Return the probabilities (M) of some qualities, and for each the gains' mean (M, 2, PK) and covariance.

    The other spreads are integrated out by Laplace's method. Each is then raised by its log variance, which turns the
    median of a log-normal σ² into its mean.
    """
    rows, sensor = fit.regression.rows, fit.model.sensor
    priors = [spreads_for(sensor, has_few_bins, quality) for quality in _QUALITIES]
    unusual = [fit.regression.logs - prior.centres for prior in priors]
    scores = [one @ prior.precision @ one for one, prior in zip(unusual, priors, strict=True)]
    first = int(np.argmin(scores + (_QUALITIES / QUALITY) ** 2))
    evidences: list[float] = []
    means, covariances = [], []
    for side in (range(first, len(priors)), range(first - 1, -1, -1)):
        logs = fit.regression.logs
        for index in side:
            best = Regression(rows, priors[index], logs).climbed(_SPREAD_STEPS)
            logs = best.logs
            volume = np.linalg.slogdet(best.curvature)[1]
            evidences.append(best.evidence - (volume + (_QUALITIES[index] / QUALITY) ** 2) / 2)
            raised = logs + np.diag(np.linalg.inv(best.curvature)).clip(0, _MOST_RAISED)
            posterior = Regression(rows, priors[index], raised)
            prior = fit.model.gain_prior(posterior.variances)
            means.append(posterior.mean_of(prior).reshape(2, -1))
            covariances.append(prior - prior @ posterior.information @ prior)
            if evidences[-1] < max(evidences) - _HOPELESS:
                break
    return softmax(evidences), np.array(means), np.array(covariances)


def _harmless_share(mean: Array, weights: Array, means: Array, covariances: Array, values: int) -> float:
    """Return the largest λ up to 1 for which ``|g - λm|² > |g|² + negligible`` has at most the accepted chance.

    That event is ``mᵀg < λ |m|² / 2 - negligible / 2λ``, and ``mᵀg`` is a mixture of normal variables.
    """
    shares = _SHARES[:, None]
    centres = np.tensordot(means, mean, 2)
    widths = np.sqrt(np.einsum('pi,mpij,pj->m', mean, covariances, mean).clip(np.finfo(float).tiny))
    limits = shares * np.vdot(mean, mean) / 2 - values * _NEGLIGIBLE**2 / (2 * shares)
    return float(shares[ndtr((limits - centres) / widths) @ weights <= _RISK].max(initial=0))
