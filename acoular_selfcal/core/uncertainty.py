"""Error bars for estimators that bring none of their own."""

import numpy as np

from .arrays import Array
from .likelihood.assessment import assess
from .likelihood.band import Band
from .likelihood.scene import Scene, Space
from .problem import Estimate, Problem
from .reference import unwrapped_logs

#: Log gains that the data leave open are taken to be this uncertain.
_OPEN = 0.35
#: A source 30 dB below a bin's strongest tells nothing there.
_FAINTEST = 1e-3
#: Scoring steps that bring the powers from silence to their optimum.
_STEPS = 5
#: The precision of the prior that holds a reference.
_HELD = 1e12


def errors_from_bound(problem: Problem, estimate: Estimate) -> Array:
    """Return errors (2, F, Q) of log level and phase: the likelihood's own, plus the estimate's distance from its peak.

    The sources' positions count as unknown in each bin, as they are to these estimators.
    """
    size = problem.manifold.sensors.count
    errors = np.full((len(problem.frequencies), 2 * size), _OPEN)
    space, logs, take = Space(problem.manifold), unwrapped_logs(estimate.gains), problem.takes[0]
    centring = np.kron(np.eye(2), np.eye(size) - _reference_weights(problem))
    for index in np.flatnonzero(estimate.solved) if estimate.source_positions.size else []:
        powers = estimate.source_powers[index]
        found = estimate.source_positions[:, powers > _FAINTEST * powers.max()]
        if known := take.known_sources.shape[1]:
            distances = np.linalg.norm(found[:, :, None] - take.known_sources[:, None], axis=0)
            found = np.delete(found, distances.argmin(axis=0), axis=1) if found.size else found
        scene, band = Scene(np.hstack([take.known_sources, found]), known), Band(problem, space, 0, np.array([index]))
        if not scene.count:
            continue
        fit = assess(band, scene, logs[[index]], band.silence(scene.count), steps=_STEPS, moving=True)
        gains, mixed, positions, gain_score, position_score = (
            part[0] for part in fit.information.weighted(band.weights(fit.misfit))
        )
        matrix = np.block([[gains if gains.ndim == 2 else np.diag(gains), mixed], [mixed.T, positions]])
        prior = np.full(len(matrix), _OPEN**-2)
        prior[[*problem.references, *(size + channel for channel in problem.references)]] = _HELD
        covariance = np.linalg.inv(matrix + np.diag(prior))[: 2 * size]
        distance = centring @ covariance @ np.concatenate([gain_score, position_score])
        errors[index] = np.sqrt(np.diag(centring @ covariance[:, : 2 * size] @ centring.T).clip(0) + distance**2)
    return np.array(np.split(errors, 2, axis=1))


def _reference_weights(problem: Problem) -> Array:
    chosen = np.isin(np.arange(problem.manifold.sensors.count), problem.references) | (not problem.references)
    return chosen / chosen.sum()
