"""The sources of one take: where they are, how they can move, and what the array sees of them."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, power, ratio
from ..model.bound import span
from ..model.manifold import Manifold

#: Scenes with more sources than this are extended, and their single positions mean little.
COMPACT = 8
#: Sources stay within this many apertures. Further out, the wavefront is plane and range has no effect.
_FARTHEST = 1e3


@dataclass(frozen=True, eq=False)
class Scene:
    """What is common to all bins of one take."""

    #: (3, N), the known ones first.
    positions: Array
    num_known: int = 0
    #: Whether the sources may be correlated, and whether there is a diffuse field.
    correlated: bool = False
    diffuse: bool = False
    #: The window's autocorrelation as lags in seconds and values, (2, M). None if the bins have no width.
    window: Array | None = None
    #: Weights (K, Q, N) that spread each source over K uncorrelated parts; see `leakage`.
    tapers: Array | None = None

    @property
    def count(self) -> int:
        """The number of sources."""
        return int(self.positions.shape[1])

    def with_sources(self, positions: Array) -> 'Scene':
        """Return the scene with other sources."""
        return replace(self, positions=positions, tapers=None)


class Space:
    """The region in which sources move. Coordinates are angles seen from the array, and the log of the range."""

    def __init__(self, manifold: Manifold) -> None:
        sensors = manifold.sensors
        self.manifold = manifold
        self.centre = sensors.positions.mean(axis=1, keepdims=True)
        self.radius = float(np.sqrt(((sensors.positions - self.centre) ** 2).sum(axis=0).mean()))
        self.pole = np.array([0.0, 0.0, 1.0])
        self.dimensions = 3
        if manifold.far_field:
            self.dimensions = 2
            circle = span(manifold.grid)
            if circle.shape[1] == 2:
                self.pole = np.cross(*circle.T)
                height = np.abs(self.pole @ (sensors.positions - self.centre)).max()
                # An array that lies in the grid's plane can hardly tell a source's elevation.
                if height <= 1e-3 * self.radius and np.abs(self.pole @ sensors.axes).max() < 1e-3:
                    self.dimensions = 1

    def ranges(self, points: Array) -> Array:
        """Return the length (N) that corresponds to one radian."""
        if self.manifold.far_field:
            return np.ones(points.shape[1])
        return np.hypot(np.linalg.norm(points - self.centre, axis=0), 0.3 * self.radius)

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
        if self.dimensions > 1:
            offsets = offsets + _cross(outward, east) * steps[..., 1:2, :]
        if self.manifold.far_field:
            return (points + offsets) / np.linalg.norm(points + offsets, axis=-2, keepdims=True)
        ranges = self.ranges(points)
        farthest = np.log(np.maximum(_FARTHEST * self.radius / ranges, 1))
        stretch = np.exp(np.minimum(steps[..., 2:, :], farthest))
        return points + ranges * (offsets * stretch + outward * (stretch - 1))

    def steering(self, frequencies: Array, points: Array) -> Array:
        """Return the transfer functions (F, Q, N), with zeros where the environment knows no path."""
        return self.manifold.finite_steering(frequencies, points).swapaxes(1, 2)

    def slopes(self, frequencies: Array, scene: Scene, steering: Array, with_speed: bool) -> tuple[Array, Array]:
        """Return derivatives (F, Q, M) of the steering vectors, and the source (M) that each belongs to.

        They run coordinate by coordinate over the unknown sources, then by log frequency over all sources.
        """
        free = np.arange(scene.num_known, scene.count)
        step = 0.02 / max(1.0, 4 * np.pi * frequencies.max() * self.radius / self.manifold.speed_of_sound)
        steps = step * np.concatenate([np.eye(self.dimensions), -np.eye(self.dimensions)])[..., None]
        points = np.concatenate(list(self.moved(scene.positions[:, free], steps)), axis=1)
        ahead, behind = np.split(self.steering(frequencies, points), 2, axis=2)
        slopes, owners = ahead - behind, np.tile(free, self.dimensions)
        if with_speed:
            ahead, behind = (self.steering(frequencies * (1 + s), scene.positions) for s in (step, -step))
            slopes, owners = np.concatenate([slopes, ahead - behind], axis=2), np.append(owners, np.arange(scene.count))
        # A change that is common to all channels only rescales the source's signal.
        own = steering[..., owners]
        slopes -= own * ratio((own.conj() * slopes).sum(axis=1), power(own).sum(axis=1))[:, None]
        return slopes / (2 * step), owners

    def travel_times(self, points: Array) -> Array:
        """Return when sound from each point reaches each channel in still air, up to a constant, (Q, N)."""
        positions = self.manifold.sensors.positions
        if self.manifold.far_field:
            return -positions.T @ points / self.manifold.speed_of_sound
        return np.linalg.norm(positions[:, :, None] - points[:, None], axis=0) / self.manifold.speed_of_sound


def _cross(left: Array, right: Array) -> Array:
    # np.cross spends ten times as long on checking its arguments.
    return left[[1, 2, 0]] * right[[2, 0, 1]] - left[[2, 0, 1]] * right[[1, 2, 0]]
