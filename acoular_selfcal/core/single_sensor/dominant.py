"""The vector with which a look's strongest source reaches the channels, in each band.

With the gains removed, a covariance is ``P x xᴴ + diag(σ)``. Diffuse sound gives the pressure three times the σ of a
velocity channel, and the channels' noise gives all about the same. Ignoring it would lower the velocity against the
pressure, so the ratio of the two σ is fitted, and x is the principal vector after whitening by them.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, adjoint, diagonals, power, ratio, remove_gains
from ..model.priors import FALLEN, GROWN
from .bands import Bands
from .looks import Look
from .sensor import Sensor

#: The limits of the pressure's σ over a velocity channel's: from somewhat noisier velocity to a little beyond
#: a diffuse field.
_BACKGROUNDS = (0.5, 4.0)
#: Each round takes the error of that ratio down by about the background's share.
_ROUNDS = 3
#: A bin counts with at most this many times the median power of its band, so that no tone stands for the band.
_LOUDEST = 4.0
#: Beyond this share, the strongest source is lost in the rest.
_LOST = 30.0
#: As a share of the pressure: the flaw of a poor pattern, below which a purer band tells a direction no better.
_FLAW = 0.1


@dataclass(frozen=True, eq=False)
class Dominant:
    """What N looks show in K bands."""

    #: Unit vectors, (N, K, Q), with any common phase.
    vectors: Array
    #: The power of all other sound over that of the source, and of the part that is neither diffuse nor noise, (N, K).
    impurity: Array
    anisotropy: Array
    #: Independent averages (N, K), and the independent bins among them. Zero where a look has no sound.
    averages: Array
    bins: Array


@dataclass(frozen=True, eq=False)
class Bearings:
    """What N looks show over the whole band."""

    #: Real unit vectors, (N, Q).
    vectors: Array
    #: The impurity and the anisotropy of `Dominant`, and whether any band has a source, (N).
    impurity: Array
    mixture: Array
    is_heard: Array


def dominant(looks: list[Look], sensor: Sensor, bands: Bands, gains: Array) -> Dominant:
    """Return the dominant vectors after removing each look's (N, F, Q) gains."""
    csm = remove_gains(np.array([look.csm for look in looks]), gains)
    averages, overlap = np.array([look.averages for look in looks]), np.array([[look.overlap] for look in looks])
    traces = diagonals(csm).sum(axis=2)
    limits = _LOUDEST * bands.medians(traces.T).T[:, bands.labels]
    weights = (averages > 0) * np.where(traces > limits, ratio(np.where(limits > 0, limits, traces), traces), 1)
    shares = weights * traces
    bins = ratio(bands.sums(shares, 1) ** 2, bands.sums(shares**2, 1))
    each = ratio(bands.sums(shares * averages, 1), bands.sums(shares, 1))
    bins = np.where(bins > 0, np.maximum(bins / overlap, 1), 0)
    csm = bands.sums(csm * weights[..., None, None], 1)
    vectors, impurity, uneven = _principal(csm, sensor)
    # Sampling alone makes a background this uneven.
    uneven = np.sqrt((uneven**2 - ratio(impurity**2, each * bins)).clip(0))
    is_heard = impurity < _LOST
    return Dominant(vectors, impurity, uneven, each * bins * is_heard, bins * is_heard)


def _principal(csm: Array, sensor: Sensor) -> tuple[Array, ...]:
    """Return the unit x of (N, K, Q, Q) covariances, and their impurity and anisotropy.

    The whitened covariance has the eigenvalues λ₁ of the source and λ₂ … of the rest. The source's power P is λ₁ minus
    the mean of the rest, the impurity is ``tr C / P - 1``, and the anisotropy is ``√Q std(λ₂ …) / P``.
    """
    csm = ratio(csm, diagonals(csm).sum(axis=-1)[..., None, None])
    kinds = np.array([~sensor.is_velocity, sensor.is_velocity], float)
    shape = np.full(csm.shape[1], np.sqrt(np.prod(_BACKGROUNDS)))
    for _ in range(_ROUNDS):
        roots = np.sqrt(shape[..., None] * kinds[0] + kinds[1])
        values, vectors = np.linalg.eigh(remove_gains(csm, roots))
        # Least squares for the two σ, in the subspace that the source does not reach.
        rest = vectors[..., :-1]
        gram = kinds @ power(rest @ adjoint(rest)) @ kinds.T
        seen = (power(rest) @ values[..., :-1, None])[..., 0] @ kinds.T
        pressure = gram[..., 1, 1] * seen[..., 0] - gram[..., 0, 1] * seen[..., 1]
        velocity = gram[..., 0, 0] * seen[..., 1] - gram[..., 0, 1] * seen[..., 0]
        pressure = pressure * shape
        # The looks share one room and one sensor's noise. An uneven background misleads each alone, but less so all.
        total = (pressure + velocity).clip(0)
        pressure, velocity = (ratio(part, total).mean(axis=0) for part in (pressure, velocity))
        shape = np.clip(np.where(velocity > 0, ratio(pressure, velocity), np.inf), *_BACKGROUNDS)
    source = vectors[..., -1] * roots
    lengths = power(source).sum(axis=-1)
    strength = np.maximum((values[..., -1] - values[..., :-1].mean(axis=-1)) * lengths, 1 / (1 + 2 * _LOST))
    uneven = np.sqrt(sensor.count * values[..., :-1].var(axis=-1)) * lengths / strength
    return source / np.sqrt(lengths)[..., None], (1 / strength - 1).clip(0), uneven


def bearings(found: Dominant, bands: Bands, sensor: Sensor) -> Bearings:
    """Return what each look shows over all bands, among which the purest count most.

    That is the principal vector of ``Σ w Re x xᴴ``, with w one over the variance of a band's x.
    """
    weights = (found.averages > 0) / (found.impurity**2 + ratio(found.impurity, found.averages) + _flaws(bands) ** 2)
    weights = ratio(weights, weights.sum(axis=1, keepdims=True))
    products = (found.vectors[..., None] * found.vectors.conj()[..., None, :]).real
    vectors = np.linalg.eigh(np.einsum('nk,nkij->nij', weights, products))[1][..., -1]
    vectors *= np.where(vectors[:, [sensor.pivot]] < 0, -1, 1)
    impurity, mixture = ((weights * part).sum(axis=1) for part in (found.impurity, found.anisotropy))
    return Bearings(vectors, impurity, mixture, weights.sum(axis=1) > 0)


def _flaws(bands: Bands) -> Array:
    """Return how far a pattern may be off: more where the body scatters, and where the near field is unknown."""
    return _FLAW * np.sqrt(1 + (bands.centres / GROWN) ** 2 + (FALLEN / bands.centres) ** 2)
