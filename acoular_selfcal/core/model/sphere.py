"""A hard sphere that carries the microphones: where it is, and what they hear on it."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .phasors import phasors
from .sphere_series import MOST_NEARNESS, diffuse_cross_spectra, surface_pressure

#: Any three points lie on a circle, so they would confirm nothing.
_LEAST_MICROPHONES = 4
#: How far a microphone may be from the surface, as a share of the radius. The pressure has no gradient across a hard
#: surface, so a height h changes it only by about (kh)² / 2: by 2 % at ka = 4.
_OFF_THE_SURFACE = 0.05
#: An array that is thinner than this share of its width cannot show a centre outside its plane.
_FLAT = 0.15
#: In radii, about 15°: half of the microphones must be this far from their middle. A ring and any one far point lie on
#: some large sphere.
_LEAST_SPREAD = 0.25
#: In metres. A larger sphere is a mistaken unit, and its series would take thousands of terms.
_LARGEST_RADIUS = 1.0
_OPEN_STEERING = 'If the array is open, use PlaneWaveSteeringVector or acoular.SteeringVector, or leave out --sphere.'


@dataclass(frozen=True, eq=False)
class Sphere:
    """A hard sphere in still air. Microphones count as lying on its surface, in their direction from the centre."""

    #: In metres; the centre is (3, 1).
    centre: Array
    radius: float

    def distances(self, points: Array) -> Array:
        """Return how far the (3, N) points are from the centre."""
        return np.linalg.norm(points - self.centre, axis=0)

    def normals(self, points: Array) -> Array:
        """Return the unit vectors (3, N) from the centre to the points; +z for the centre itself."""
        distances = self.distances(points)
        return np.where(distances == 0, np.eye(3)[:, 2:], (points - self.centre) / np.where(distances, distances, 1))

    def slid(self, positions: Array, moved: Array) -> Array:
        """Return the (3, Q) positions after sliding along the surface towards the `moved` ones."""
        return positions + self.distances(positions) * (self.normals(moved) - self.normals(positions))

    def detours(self, positions: Array, directions: Array) -> Array:
        """Return by how many metres (Q, N) the way around the sphere is longer than that of a plane wave through it.

        In the shadow, at the angle θ > π / 2 from the source, sound creeps along the surface: ``a (θ - π/2 + cos θ)``.
        """
        cosines = (self.normals(positions).T @ directions).clip(-1, 0)
        return self.radius * (cosines - np.arcsin(cosines))

    def pressure(self, positions: Array, speed: float, frequencies: Array, towards: Array, nearness: Array) -> Array:
        """Return the response (F, N, Q) at the (3, Q) positions, relative to the free field at the centre.

        Seen from there, the sources lie in the (3, N) unit directions, and `nearness` (N) is one over their distance.
        """
        ka = 2 * np.pi * self.radius / speed * frequencies
        return surface_pressure(ka, self.radius * nearness, towards.T @ self.normals(positions))

    def plane_waves(self, positions: Array, speed: float, frequencies: Array, directions: Array) -> Array:
        """Return the response (F, N, Q) to unit plane waves that, without the sphere, have zero phase at the origin."""
        waves = self.pressure(positions, speed, frequencies, directions, np.zeros(directions.shape[1]))
        waves *= phasors(frequencies, -directions.T @ self.centre / speed)
        return waves

    def monopoles(self, positions: Array, speed: float, ref: Array | float, frequencies: Array, points: Array) -> Array:
        """Return the response (F, N, Q) to monopoles whose free field is 1 at `ref`, a point (3) or a distance.

        A point inside the sphere, or too near for the series, stands for the nearest one that is not.
        """
        towards, ranges = self.normals(points), np.maximum(self.distances(points), self.radius / MOST_NEARNESS)
        reference = np.linalg.norm((self.centre + ranges * towards).T - ref, axis=1) if np.ndim(ref) else ref
        waves = self.pressure(positions, speed, frequencies, towards, 1 / ranges)
        waves *= (phasors(frequencies, (ranges - reference) / speed) * reference / ranges)[..., None]
        return waves

    def coherence(self, positions: Array, speed: float, frequencies: Array) -> Array:
        """Return the cross-spectra (F, Q, Q) of an isotropic field that has unit pressure without the sphere."""
        normals = self.normals(positions)
        return diffuse_cross_spectra(2 * np.pi * self.radius / speed * frequencies, normals.T @ normals)


def sphere_through(positions: Array, numbers: Array | None = None) -> Sphere:
    """Return the sphere on which the (3, Q) positions lie, or say why there is none. A ring is taken as its equator.

    ``|x - c|² = a²`` is linear in c and in ``a² - |c|²``, and is solved by least squares. `numbers` name the channels.
    """
    if (count := np.unique(positions, axis=1).shape[1]) < _LEAST_MICROPHONES:
        raise ValueError(
            f'A sphere needs at least {_LEAST_MICROPHONES} microphones in different places to fix its centre and '
            f'radius, but there are {count}. List all its capsules in the geometry, and mask the unused ones.'
        )
    middle = positions.mean(axis=1, keepdims=True)
    offsets = positions - middle
    squares = (offsets**2).sum(axis=0)
    centre = middle + np.linalg.lstsq(2 * offsets.T, squares - squares.mean(), rcond=_FLAT)[0][:, None]
    distances = np.linalg.norm(positions - centre, axis=0)
    radius = float(distances.mean())
    heights = np.abs(distances - radius)
    if heights.max() > _OFF_THE_SURFACE * radius:
        worst = int(heights.argmax())
        raise ValueError(
            f'The microphones do not lie on one sphere: channel {worst if numbers is None else numbers[worst]} is '
            f'{1e3 * heights[worst]:.1f} mm off the best one, of radius {1e3 * radius:.1f} mm, and the limit is '
            f'{100 * _OFF_THE_SURFACE:.0f} % of that. Correct its position, or mask it. {_OPEN_STEERING}'
        )
    if np.median(np.linalg.norm(positions.T - np.median(positions, axis=1), axis=1)) < _LEAST_SPREAD * radius:
        raise ValueError(
            f'Most microphones crowd on a small part of a sphere of radius {1e3 * radius:.0f} mm, too small to fix it. '
            f'Mask any channel that is not on the sphere, and list all its capsules in the geometry. {_OPEN_STEERING}'
        )
    if radius > _LARGEST_RADIUS:
        raise ValueError(
            f'The microphones lie on a sphere of radius {radius:.3g} m, and the limit is {_LARGEST_RADIUS:g} m. '
            'Give their positions in metres.'
        )
    return Sphere(centre, radius)


def check_outside(sphere: Sphere | None, points: Array, name: str) -> None:
    """Refuse stated (3, N) sources at which the model of a sphere does not hold."""
    if sphere is not None and (sphere.distances(points) < (least := sphere.radius / MOST_NEARNESS)).any():
        raise ValueError(
            f'One of the {name} lies inside the sphere or at its surface. Check its position, which must be at least '
            f'{1e3 * least:.0f} mm from the centre.'
        )
