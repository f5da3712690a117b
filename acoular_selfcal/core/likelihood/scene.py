"""The sources of one take: where they are, how they can move, and what the array sees of them."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array, power, ratio
from ..model.bound import span
from ..model.manifold import Manifold
from ..model.priors import SOURCE_RADII, SOURCE_RANGE
from ..model.wavefronts import bearings, pressures, refined_steering, velocities

#: Scenes with more sources than this are extended, and their single positions mean little.
COMPACT = 8
#: Sources stay within this many apertures. Further out, the wavefront is plane and range has no effect.
_FARTHEST = 1e3
#: A source's coordinates: two angles seen from the array, and its range.
AZIMUTH, ELEVATION, RANGE = range(3)
#: In metres. Stands for the radius of a single vector sensor, whose near field shows a source's range.
_LEAST_RADIUS = 0.02
#: An array counts as flat, and axes as lying in a plane, within this share of their size: the rounding in a file.
FLAT = 1e-3
#: In radii: a source counts as no nearer to the centre than this, so that steps stay finite inside the array.
_NEAREST = 0.3
#: In radians of phase across the array: a central difference over this step errs by less than 1e-4.
_DIFFERENCE = 0.02
#: Digits of a curvature that are kept, so that a unit vector is exactly a plane wave.
_DIGITS = 14


@dataclass(frozen=True, eq=False)
class Scene:
    """What is common to all bins of one take."""

    #: (3, N) points of a `Space`, the known ones first.
    positions: Array
    num_known: int = 0
    #: Whether the sources may be correlated, and whether there is a diffuse field.
    correlated: bool = False
    diffuse: bool = False
    #: The window's autocorrelation as lags in seconds and values, (2, M). None if the bins have no width.
    window: Array | None = None
    #: Weights (K, Q, N) that spread each source over K uncorrelated parts; see `leakage`.
    tapers: Array | None = None
    #: What the sound field adds to each path, as lines (4, Q, N) of its logarithm; see `paths`.
    flaws: Array | None = None
    #: What vector sensors add to each path, as lines (4, Q, N) in units of its pressure; see `patterns`.
    departures: Array | None = None

    @property
    def count(self) -> int:
        """The number of sources."""
        return int(self.positions.shape[1])

    def with_sources(self, positions: Array) -> 'Scene':
        """Return the scene with other sources."""
        return replace(self, positions=positions, tapers=None, flaws=None, departures=None)


class Space:
    """The region in which sources move, and the array's response to them.

    A source's curvature is the array's radius over its range. On a grid of directions, a point is its direction times
    e to that curvature, so that unit vectors are plane waves. Without `near`, such sources stay plane waves, and stay
    in the plane of a grid that holds the whole array.
    """

    def __init__(self, manifold: Manifold, near: bool = False) -> None:
        sensors = manifold.sensors
        self.manifold = manifold
        self.centre = sensors.positions.mean(axis=1, keepdims=True)
        self.radius = float(np.sqrt(((sensors.positions - self.centre) ** 2).sum(axis=0).mean()))
        self.length = max(self.radius, _LEAST_RADIUS)
        #: The curvature to expect of a source whose range nobody stated.
        self.usual_curvature = self.length / np.hypot(SOURCE_RANGE, SOURCE_RADII * self.length)
        #: How far the channels are from their stated places, (3, Q).
        self.displacements: Array | None = None
        #: The rotation vector of each channel's sensor, and the axes that it gives, (3, Q).
        self.turns: Array | None = None
        self.turned_axes = sensors.axes
        self.pole = np.array([0.0, 0.0, 1.0])
        self.axes = [AZIMUTH, ELEVATION] + [RANGE] * (near or not manifold.far_field)
        #: Whether the grid holds directions at one elevation, seen from the pole.
        self.is_circle = manifold.far_field and span(manifold.grid).shape[1] == 2
        if self.is_circle:
            self.pole = np.cross(*span(manifold.grid).T)
            self.pole *= np.sign(self.pole[np.abs(self.pole).argmax()])
            height = np.abs(self.pole @ (sensors.positions - self.centre)).max()
            in_plane = height <= FLAT * self.radius and np.abs(self.pole @ sensors.axes).max() < FLAT
            # A line of microphones cannot tell a source's elevation at all, and a flat array hardly.
            if in_plane and (not near or span(sensors.positions, FLAT).shape[1] + sensors.has_velocity < 2):
                self.axes.remove(ELEVATION)

    @property
    def dimensions(self) -> int:
        """The number of coordinates."""
        return len(self.axes)

    @property
    def frees_range(self) -> bool:
        """Whether the sources on a grid of directions have a range."""
        return self.manifold.far_field and RANGE in self.axes

    def displaced(self, displacements: Array) -> 'Space':
        """Return the space of the same array with its channels moved by (3, Q) metres."""
        space = copy.copy(self)
        space.displacements = displacements
        return space

    def turned(self, turns: Array) -> 'Space':
        """Return the space of the same array with its sensors turned by (3, Q) rotation vectors."""
        space = copy.copy(self)
        space.turns, space.turned_axes = turns, Rotation.from_rotvec(turns.T).apply(self.manifold.sensors.axes.T).T
        return space

    def movable(self, scene: Scene) -> Array:
        """Mark the (dimensions, N) coordinates that are not known. A known direction leaves the range open."""
        unknown = np.arange(scene.count) >= scene.num_known
        return unknown | ((np.array(self.axes) == RANGE) & self.manifold.far_field)[:, None]

    def ranges(self, points: Array) -> Array:
        """Return the length (N) that corresponds to one radian."""
        if self.manifold.far_field:
            return np.ones(points.shape[1])
        return np.hypot(np.linalg.norm(points - self.centre, axis=0), _NEAREST * self.radius)

    def side(self, points: Array) -> Array:
        """Return where the middle of (3, N) points lies as seen from the array, as a share of their distance, (3)."""
        offsets = points if self.manifold.far_field else points - self.centre
        return offsets.mean(axis=1) / np.linalg.norm(offsets, axis=0).mean()

    def curvatures(self, points: Array) -> Array:
        """Return the curvature (N) of each point's wavefront."""
        if not self.manifold.far_field:
            return self.length / self.ranges(points)
        return np.log(np.linalg.norm(points, axis=0)).round(_DIGITS) * self.frees_range

    def curvature_steps(self, points: Array) -> Array:
        """Return the change of curvature (N) that a unit step in range makes."""
        return np.full(points.shape[1], self.usual_curvature) if self.manifold.far_field else -self.curvatures(points)

    def located(self, points: Array) -> tuple[Array, Array]:
        """Return the points as the manifold takes them, and one over their ranges."""
        inverse_ranges = self.curvatures(points) / self.length
        return points / np.linalg.norm(points, axis=0) if self.manifold.far_field else points, inverse_ranges

    def moved(self, points: Array, steps: Array) -> Array:
        """Return the (3, N) points after steps (..., dimensions, N), with shape (..., 3, N)."""
        outward = points if self.manifold.far_field else points - self.centre + 1e-12 * self.pole[:, None]
        outward = outward / np.linalg.norm(outward, axis=0)
        east = _cross(self.pole[:, None], outward)
        at_pole = (east**2).sum(axis=0) < 1e-12
        if at_pole.any():
            east[:, at_pole] = np.linalg.svd(self.pole[None])[2][1][:, None]
        east /= np.linalg.norm(east, axis=0)
        offsets = east * steps[..., :1, :]
        if ELEVATION in self.axes:
            offsets = offsets + _cross(outward, east) * steps[..., 1:2, :]
        if self.manifold.far_field:
            directions = (outward + offsets) / np.linalg.norm(outward + offsets, axis=-2, keepdims=True)
            curvatures = self.curvatures(points) + self.frees_range * self.usual_curvature * steps[..., -1:, :]
            return directions * np.exp(curvatures.clip(-1, 2))
        ranges = self.ranges(points)
        # Steps are even in curvature, in which the travel times are nearly linear.
        stretch = 1 / np.maximum(1 - steps[..., 2:, :], np.minimum(ranges / (_FARTHEST * self.length), 1))
        return points + ranges * (offsets * stretch + outward * (stretch - 1))

    def steering(self, frequencies: Array, points: Array) -> Array:
        """Return the transfer functions (F, Q, N), with zeros where the environment knows no path."""
        axes = None if self.turns is None else self.turned_axes
        waves = refined_steering(self.manifold, frequencies, *self.located(points), self.displacements, axes)
        return waves.swapaxes(1, 2)

    def pressures(self, frequencies: Array, points: Array, steering: Array) -> Array:
        """Return the pressure (F, Q, N) at each channel, given the points' `steering`."""
        along = velocities(self.manifold, frequencies, *self.located(points))
        return pressures(self.manifold.sensors, self.turned_axes, along, steering.swapaxes(1, 2)).swapaxes(1, 2)

    def bearings(self, points: Array) -> tuple[Array, Array]:
        """Return the unit vectors (3, N, Q) from each channel to each point, and one over their distances (N, Q)."""
        return bearings(self.manifold, *self.located(points))

    def slopes(self, frequencies: Array, scene: Scene, steering: Array, with_speed: bool) -> tuple[Array, Array]:
        """Return derivatives (F, Q, M) of the steering vectors, and the source (M) that each belongs to.

        They run over the `movable` coordinates, then by log frequency over all sources.
        """
        axes, owners = np.nonzero(self.movable(scene))
        step = _DIFFERENCE / max(1.0, 4 * np.pi * frequencies.max() * self.radius / self.manifold.speed_of_sound)
        steps = step * np.eye(self.dimensions)[:, axes]
        points = np.concatenate(list(self.moved(scene.positions[:, owners], np.array([steps, -steps]))), axis=1)
        ahead, behind = np.split(self.steering(frequencies, points), 2, axis=2)
        slopes = ahead - behind
        if with_speed:
            ahead, behind = (self.steering(frequencies * (1 + s), scene.positions) for s in (step, -step))
            slopes, owners = np.concatenate([slopes, ahead - behind], axis=2), np.append(owners, np.arange(scene.count))
        # A change that is common to all channels only rescales the source's signal.
        own = steering[..., owners]
        slopes -= own * ratio((own.conj() * slopes).sum(axis=1), power(own).sum(axis=1))[:, None]
        return slopes / (2 * step), owners

    def travel_times(self, points: Array) -> Array:
        """Return when sound from each point reaches each channel in still air, up to a constant, (Q, N)."""
        times, sphere = self.straight_times(points), self.manifold.sphere
        if sphere is None:
            return times
        directions = self.located(points)[0] if self.manifold.far_field else sphere.normals(points)
        return times + sphere.detours(self.manifold.sensors.positions, directions) / self.manifold.speed_of_sound

    def straight_times(self, points: Array) -> Array:
        """Return the same as if no body stood in the way."""
        positions, speed = self.manifold.sensors.positions, self.manifold.speed_of_sound
        if not self.manifold.far_field:
            return np.linalg.norm(positions[:, :, None] - points[:, None], axis=0) / speed
        (directions, inverse_ranges), offsets = self.located(points), positions - self.manifold.origin
        excess = np.outer((offsets**2).sum(axis=0), inverse_ranges) - 2 * offsets.T @ directions
        return excess / (1 + np.sqrt(np.abs(1 + inverse_ranges * excess))) / speed


def _cross(left: Array, right: Array) -> Array:
    # np.cross spends ten times as long on checking its arguments.
    return left[[1, 2, 0]] * right[[2, 0, 1]] - left[[2, 0, 1]] * right[[1, 2, 0]]
