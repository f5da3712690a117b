"""How the channels of an array respond to a source, and to a diffuse field."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import spherical_jn

from ..arrays import Array
from .phasors import phasors
from .sphere import Sphere

#: Maps frequencies (F) and points (3, N) to transfer functions (F, N, Q).
Response = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Sensors:
    """The channels of an array. One reads ``pressure + axes · u`` for a unit plane wave from direction u."""

    #: Positions in metres, (3, Q).
    positions: Array
    #: 1 for a microphone and 0 for a velocity channel, (Q).
    pressure: Array
    #: Velocity axes, including their sign and unit; zero for a microphone, (3, Q).
    axes: Array

    @classmethod
    def microphones(cls, positions: Array) -> 'Sensors':
        """Return pressure sensors at the given (3, Q) positions."""
        positions = np.array(positions, dtype=float)
        return cls(positions, np.ones(positions.shape[1]), np.zeros_like(positions))

    @property
    def count(self) -> int:
        """The number of channels."""
        return int(self.positions.shape[1])

    @cached_property
    def has_velocity(self) -> bool:
        """Whether any channel measures particle velocity."""
        return bool(self.axes.any())

    @cached_property
    def sensitivity(self) -> Array:
        """Each channel's largest reading of a unit plane wave, (Q)."""
        return np.abs(self.pressure) + np.linalg.norm(self.axes, axis=0)

    @cached_property
    def distances(self) -> Array:
        """Distances between the channels, (Q, Q)."""
        return cdist(self.positions.T, self.positions.T)

    @cached_property
    def sites(self) -> Array:
        """The number of each channel's place, (Q). The channels of a vector sensor share one."""
        return np.unique((self.distances == 0).argmax(axis=1), return_inverse=True)[1]

    @cached_property
    def in_vector_sensor(self) -> Array:
        """Whether a channel measures velocity, or shares its place with one that does, (Q)."""
        return np.isin(self.sites, self.sites[self.axes.any(axis=0)])

    @cached_property
    def kinds(self) -> Array:
        """A number (Q) that the microphones share, and so do the velocity channels along each axis."""
        return np.unique(np.abs(self.axes).round(2), axis=1, return_inverse=True)[1].ravel()

    @cached_property
    def with_microphones(self) -> tuple[Array, Array]:
        """The velocity channels that have a microphone in their place, and that microphone for each."""
        partners = (self.distances == 0) & (self.pressure != 0) & (self.pressure == 0)[:, None]
        velocity = np.flatnonzero(partners.any(axis=1))
        return velocity, partners[velocity].argmax(axis=1)

    @property
    def aperture(self) -> float:
        """The largest distance between two channels."""
        return float(self.distances.max())

    def select(self, channels: Array) -> 'Sensors':
        """Return the given channels alone."""
        return Sensors(self.positions[:, channels], self.pressure[channels], self.axes[:, channels])


def plane_waves(sensors: Sensors, speed_of_sound: float, frequencies: Array, directions: Array) -> Array:
    """Return the response (F, N, Q) to unit plane waves that arrive from the (3, N) unit directions."""
    waves = phasors(frequencies, -directions.T @ sensors.positions / speed_of_sound)
    waves *= sensors.pressure + directions.T @ sensors.axes
    return waves


def spherical_waves(
    sensors: Sensors, speed_of_sound: float, frequencies: Array, points: Array, distances: Array, reference: Array
) -> Array:
    """Return the response (F, N, Q) to monopoles at the (3, N) points.

    `distances` (N, Q) are the apparent path lengths, which flow may stretch. Each source has unit pressure and zero
    phase at its `reference` (N) distance. Velocity channels include the near-field term, except at 0 Hz.
    """
    waves = phasors(frequencies, (distances - reference[:, None]) / speed_of_sound)
    waves *= reference[:, None] / distances
    if sensors.has_velocity:
        towards = points[:, :, None] - sensors.positions[:, None, :]
        cosines = np.einsum('cnq,cq->nq', towards, sensors.axes) / np.linalg.norm(towards, axis=0)
        kr = 2 * np.pi / speed_of_sound * np.multiply.outer(frequencies, distances)
        waves *= sensors.pressure + cosines * (1 - 1j / np.where(kr > 0, kr, np.inf))
    return waves


def diffuse_coherence(sensors: Sensors, speed_of_sound: float, frequencies: Array) -> Array:
    """Return the cross-spectra (F, Q, Q) of an isotropic field of unit pressure; real for microphones alone."""
    kd = 2 * np.pi / speed_of_sound * np.multiply.outer(frequencies, sensors.distances)
    sines = -phasors(frequencies, sensors.distances / speed_of_sound).imag
    omni = np.divide(sines, kd, out=np.ones(kd.shape), where=kd > 0)
    if not sensors.has_velocity:
        return omni
    offsets = sensors.positions[:, :, None] - sensors.positions[:, None, :]
    unit = offsets / np.where(sensors.distances > 0, sensors.distances, 1)
    row = np.einsum('cij,ci->ij', unit, sensors.axes)
    column = np.einsum('cij,cj->ij', unit, sensors.axes)
    weight = sensors.pressure
    second = spherical_jn(2, kd)
    return (
        np.outer(weight, weight) * omni
        + 1j * spherical_jn(1, kd) * (weight[:, None] * column + row * weight)
        + sensors.axes.T @ sensors.axes * (omni + second) / 3
        - second * row * column
    )


@dataclass(frozen=True, eq=False)
class Manifold:
    """An array, its environment, and the grid on which to look for sources."""

    sensors: Sensors
    #: Candidate positions in metres, or unit directions if `far_field`, (3, D).
    grid: Array
    far_field: bool
    speed_of_sound: float
    #: Valid off the grid too. It may give NaN where the environment knows no path.
    response: Response
    #: The hard sphere that carries the microphones, which `response` includes. None for an open array.
    sphere: Sphere | None = None
    #: The `origin` of the array that these channels were selected from.
    whole_origin: Array | None = None

    @property
    def origin(self) -> Array:
        """From where the direction and the range of a near source count, (3, 1). Leaving channels out keeps it."""
        return self.sensors.positions.mean(axis=1, keepdims=True) if self.whole_origin is None else self.whole_origin

    @classmethod
    def of_plane_waves(cls, sensors: Sensors, directions: Array, speed_of_sound: float = 343.0) -> 'Manifold':
        """Return the manifold of distant sources."""
        return cls(sensors, directions, True, speed_of_sound, partial(plane_waves, sensors, speed_of_sound))

    def steering(self, frequencies: Array, points: Array | None = None) -> Array:
        """Return the transfer functions (F, N, Q) of the points, by default those of the grid."""
        return self.response(np.asarray(frequencies, dtype=float), self.grid if points is None else points)

    def finite_steering(self, frequencies: Array, points: Array) -> Array:
        """Like `steering`, but zero for a point on a sensor or one to which the environment knows no path."""
        with np.errstate(divide='ignore', invalid='ignore'):
            waves = self.steering(frequencies, points)
            is_finite = np.isfinite(waves.sum())
        return waves if is_finite else np.where(np.isfinite(waves).all(axis=2, keepdims=True), waves, 0)

    def coherence(self, frequencies: Array) -> Array:
        """Return the cross-spectra (F, Q, Q) of a unit diffuse field."""
        frequencies = np.asarray(frequencies, dtype=float)
        if self.sphere is not None:
            return self.sphere.coherence(self.sensors.positions, self.speed_of_sound, frequencies)
        return diffuse_coherence(self.sensors, self.speed_of_sound, frequencies)

    def select(self, channels: Array) -> 'Manifold':
        """Return the manifold of the given channels alone."""
        return replace(
            self,
            sensors=self.sensors.select(channels),
            response=lambda f, x: self.response(f, x)[..., channels],
            whole_origin=self.origin,
        )


def monopoles(sensors: Sensors, speed: float, frequencies: Array, points: Array) -> Array:
    """Return the response (F, N, Q) to monopoles in still air, each with unit pressure at its mean distance."""
    distances = np.linalg.norm(points[:, :, None] - sensors.positions[:, None], axis=0)
    return spherical_waves(sensors, speed, frequencies, points, distances, distances.mean(axis=1))
