"""The Fisher matrix and the Cramér–Rao bound of one bin, with unknown gains.

The model is ``R = G (A P Aᴴ + diag(σ)) Gᴴ`` with uncorrelated Gaussian sources. Gains enter as log level and phase,
so that nothing here depends on their true values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import DB_PER_NEPER, Array
from .manifold import Manifold

NOISE_MODELS = ('unknown', 'equal', 'known')

# Eigenvalues of the scaled Fisher matrix below this share of the largest are rounding errors.
_SINGULAR = 1e-12
# A parameter takes part in a null vector if its entry there exceeds this.
_INVOLVED = 1e-4

#: An array that is thinner than this share of its width counts as flat.
THIN = 0.02
#: Of the resolution: the step of the central differences.
_STEP = 1e-4


def span(points: Array, tolerance: float = 1e-6) -> Array:
    """Return orthonormal columns (3, 0 to 3) along which the (3, K) points differ."""
    axes, extents, _ = np.linalg.svd(points - points.mean(axis=1, keepdims=True), full_matrices=False)
    return axes[:, extents > max(tolerance * extents[0], 1e-12)]


def tangents(manifold: Manifold, sources: Array, on_grid: bool = False) -> Array:
    """Return the unit vectors (M, 3, N) along which each of the (3, N) sources may move.

    Directions stay on the grid's circle if it is one. Points move in space, or within the grid's span if `on_grid`.
    """
    extent = span(manifold.grid)
    if not manifold.far_field:
        axes = extent if on_grid else np.eye(3)
        return np.repeat(axes.T[:, :, None], sources.shape[1], axis=2)
    pole = np.cross(*extent.T) if extent.shape[1] == 2 else np.array([0.0, 0.0, 1.0])
    along = np.cross(pole, sources.T).T
    along[:, np.linalg.norm(along, axis=0) < 1e-9] = np.linalg.svd(pole[None])[2][1][:, None]
    along /= np.linalg.norm(along, axis=0)
    return along[None] if extent.shape[1] < 3 else np.stack([along, np.cross(sources.T, along.T).T])


def moved(manifold: Manifold, sources: Array, offsets: Array) -> Array:
    """Return the sources after (3, N) offsets. Directions keep unit length."""
    points = sources + offsets
    return points / np.linalg.norm(points, axis=0) if manifold.far_field else points


def resolution(manifold: Manifold, frequency: float, sources: Array) -> Array:
    """Return the move (N), in radians or metres, that changes each source's response by about one radian."""
    sensors = manifold.sensors
    angle = 1 / max(1.0, 2 * np.pi * frequency / manifold.speed_of_sound * sensors.aperture)
    if manifold.far_field:
        return np.full(sources.shape[1], angle)
    return angle * np.linalg.norm(sources - sensors.positions.mean(axis=1, keepdims=True), axis=0)


@dataclass(frozen=True, eq=False)
class Fisher:
    """The information in one snapshot."""

    #: Over the free parameters, (P, P).
    matrix: Array
    #: Turns them into Q log levels and Q phases, (2Q, P). Without references each set averages to zero.
    to_gains: Array
    #: Turns them into the M coordinates of N sources, in radians or metres, (N, M, P).
    to_sources: Array

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        # The floor keeps a parameter that has no effect from being scaled up to one that has.
        scale = 1 / np.sqrt(np.maximum(np.diag(self.matrix), 1e-6))
        values, vectors = np.linalg.eigh(self.matrix * np.outer(scale, scale))
        return values, vectors * scale[:, None], values < _SINGULAR * values[-1]

    @cached_property
    def null_space(self) -> Array:
        """Orthonormal changes (P, K) of the parameters that leave the cross-spectra as they are."""
        _, vectors, singular = self._spectrum
        return np.linalg.qr(vectors[:, singular])[0]

    def changes(self, transform: Array) -> Array:
        """Return orthonormal columns that span what the null space does to ``transform @ parameters``."""
        return column_space(transform @ self.null_space)

    def variances(self, transform: Array) -> Array:
        """Return the least variances of ``transform @ parameters`` from one snapshot; infinite where free."""
        values, vectors, singular = self._spectrum
        variances = (transform @ vectors[:, ~singular]) ** 2 @ (1 / values[~singular])
        free = np.linalg.norm(self.changes(transform), axis=1) > _INVOLVED
        return np.where(free, np.inf, variances)


def column_space(matrix: Array) -> Array:
    """Return an orthonormal basis of the columns of a matrix whose entries are of order one."""
    vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, sizes > _INVOLVED]


def fisher_information(
    manifold: Manifold,
    frequency: float,
    sources: Array,
    snr: Array | float = 10.0,
    references: Sequence[int] = (),
    num_known: int = 0,
    noise: str = 'unknown',
    on_grid: bool = False,
) -> Fisher:
    """Return the information on gains, positions, powers and noise.

    The first `num_known` of the (3, N) `sources` have known positions. `snr` is each source's power over the noise
    power of one channel. `noise` is 'unknown' in each channel, unknown but 'equal', or 'known'.
    """
    sensors = manifold.sensors
    channels, count = sensors.count, sources.shape[1]
    steps = resolution(manifold, frequency, sources)
    offsets = _STEP * steps * tangents(manifold, sources, on_grid)
    points = [sources, *(moved(manifold, sources, sign * offset) for offset in offsets for sign in (1, -1))]
    waves = manifold.steering(np.array([frequency]), np.hstack(points))[0] / sensors.sensitivity
    if not np.isfinite(waves).all():
        raise ValueError('The array has no finite response to one of the sources. Move it away from the sensors.')
    waves = waves.reshape(-1, count, channels) * np.sqrt(np.broadcast_to(snr, count))[:, None]
    steering = waves[0].T
    slopes = ((waves[1::2] - waves[2::2]) / (2 * _STEP))[:, num_known:].reshape(-1, channels).T

    # Every derivative of R is u vᴴ + v uᴴ. In order: levels, phases, positions, powers, noise.
    identity = np.eye(channels)
    covariance = steering @ steering.conj().T + identity
    free = np.setdiff1d(np.arange(channels), references if len(references) else [0])
    noisy = identity[:, : 0 if noise == 'known' else channels]
    u = np.hstack([identity[:, free], 1j * identity[:, free], slopes, steering / 2, noisy / 2])
    v = np.hstack([np.tile(covariance[:, free], 2), np.tile(steering[:, num_known:], len(offsets)), steering, noisy])
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    u, v = whiten @ u, whiten @ v
    mixed = v.conj().T @ u
    matrix = 2 * (mixed * mixed.T + (u.conj().T @ u) * (v.conj().T @ v).T).real
    if noise == 'equal':
        merge = np.eye(len(matrix) - channels + 1)[np.minimum(np.arange(len(matrix)), len(matrix) - channels)]
        matrix = merge.T @ matrix @ merge

    spread = identity[:, free] - (0 if len(references) else 1 / channels)
    to_gains = np.zeros((2 * channels, len(matrix)))
    to_gains[:, : 2 * len(free)] = np.kron(np.eye(2), spread)
    to_sources = np.zeros((count, len(offsets), len(matrix)))
    for column, (axis, source) in enumerate(np.ndindex(len(offsets), count - num_known), start=2 * len(free)):
        to_sources[num_known + source, axis, column] = steps[num_known + source]
    return Fisher(matrix, to_gains, to_sources)


@dataclass(frozen=True, eq=False)
class Bound:
    """The least standard errors that an unbiased estimator can have. Infinite for what the data leave free."""

    #: Of each channel's level and phase, relative to the references or else to the average of all channels, (Q).
    std_db: Array
    std_deg: Array
    #: Of each source's direction in degrees of arc, or of its position in metres, (N).
    std_sources: Array

    @property
    def rms_db(self) -> float:
        """The root mean square of `std_db` over all channels, references included."""
        return float(np.sqrt(np.mean(self.std_db**2)))

    @property
    def rms_deg(self) -> float:
        """The root mean square of `std_deg` over all channels, references included."""
        return float(np.sqrt(np.mean(self.std_deg**2)))

    @property
    def rms_sources(self) -> float:
        """The root mean square of `std_sources`."""
        return float(np.sqrt(np.mean(self.std_sources**2)))


def bound_of(fisher: Fisher, num_snapshots: float, far_field: bool) -> Bound:
    """Return the Cramér–Rao bound for a number of independent snapshots."""
    level, phase = np.sqrt(fisher.variances(fisher.to_gains) / num_snapshots).reshape(2, -1)
    places = np.sqrt(np.array([fisher.variances(source).sum() for source in fisher.to_sources]) / num_snapshots)
    return Bound(level * DB_PER_NEPER, np.degrees(phase), np.degrees(places) if far_field else places)
