"""The ideal pattern of channels that share one point, and what the grid says about their sources."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, power, ratio
from ..model.manifold import Manifold
from ..model.priors import SOURCE_RANGE
from ..model.wavefronts import near_field
from ..problem import Problem

#: In metres: channels this close share a point. At 20 kHz it is 0.02°.
_ONE_POINT = 1e-6
#: Grid points at which the steering vector is compared with the ideal pattern, and the share of power that may differ.
_PROBES, _OTHER_PATTERN = 16, 1e-4
#: Axes span a further dimension from this share of the widest one.
_THIN = 0.05
#: Sources are expected within 58 % of a grid's elevations, and what two axes miss goes with the square of that.
_OF_THE_GRID = 1 / 3


@dataclass(frozen=True, eq=False)
class Sensor:
    """Channels that read ``a(u) = pressure + axesᵀ u`` of a plane wave from the direction u."""

    manifold: Manifold

    @property
    def count(self) -> int:
        """The number of channels."""
        return self.manifold.sensors.count

    @cached_property
    def is_velocity(self) -> Array:
        """Which channels measure velocity, (Q)."""
        return np.asarray(self.manifold.sensors.pressure == 0)

    @property
    def pivot(self) -> int:
        """The channel against which phases are first measured: the pressure, if there is one."""
        return int(np.argmin(self.is_velocity))

    @cached_property
    def span(self) -> Array:
        """Orthonormal columns (3, D) that span the velocity axes."""
        vectors, sizes, _ = np.linalg.svd(self.manifold.sensors.axes)
        return vectors[:, : np.sum(sizes > _THIN * sizes[0])]

    @property
    def rank(self) -> int:
        """The dimensions in which velocity is measured."""
        return int(self.span.shape[1])

    def pattern(self, directions: Array) -> Array:
        """Return a(u), (..., Q), for unit vectors (..., 3)."""
        return self.manifold.sensors.pressure + directions @ self.manifold.sensors.axes

    def directions(self, readings: Array) -> Array:
        """Return the unit vectors (..., 3), within the span of the axes, that real (..., Q) readings point along."""
        sign = np.where(readings @ self.manifold.sensors.pressure < 0, -1, 1)[..., None]
        towards = sign * readings @ self._inverse_axes
        lengths = np.linalg.norm(towards, axis=-1, keepdims=True)
        return np.where(lengths > 0, ratio(towards, lengths), self.span[:, 0])

    def angles(self, directions: Array, others: Array) -> Array:
        """Return the angles in radians between (..., 3) directions, as far as the axes show them."""
        one, other = directions @ self.span, others @ self.span
        lengths = np.linalg.norm(one, axis=-1) * np.linalg.norm(other, axis=-1)
        cosines = ratio((one * other).sum(axis=-1), lengths)
        # Without the pressure, opposite directions sound alike.
        return np.arccos((np.abs(cosines) if self.is_velocity.all() else cosines).clip(-1, 1))

    def across(self, directions: Array) -> Array:
        """Return orthonormal columns (N, Q, Q - 1) at right angles to a(u). A turn of u moves the first D - 1 alone."""
        inside = np.linalg.svd((directions @ self.span)[..., None])[0]
        tangents = self.manifold.sensors.axes.T @ self.span @ inside[..., 1:]
        leading = np.concatenate([self.pattern(directions)[..., None], tangents], axis=-1)
        return np.linalg.qr(leading, 'complete')[0][..., 1:]

    def near_field(self, frequencies: Array, nearness: Array) -> Array:
        """Return the factors (N, F, Q) on the channels, for sources at the distances 1 / `nearness`."""
        factors = near_field(frequencies, nearness, self.manifold.speed_of_sound)
        return np.where(self.is_velocity, factors.T[..., None], 1)

    def wavenumbers(self, frequencies: Array) -> Array:
        """Return k in radians per metre."""
        return 2 * np.pi / self.manifold.speed_of_sound * frequencies

    def seen(self, points: Array) -> tuple[Array, Array]:
        """Return the directions (N, 3) of (3, N) points like the grid's, and one over their distances, or NaN."""
        if self.manifold.far_field:
            return points.T, np.full(points.shape[1], np.nan)
        offsets = (points - self.manifold.sensors.positions[:, :1]).T
        nearness = ratio(1.0, np.linalg.norm(offsets, axis=1))
        return offsets * nearness[:, None], nearness

    @cached_property
    def usual_nearness(self) -> float:
        """One over the distance at which a source is expected."""
        return 1 / SOURCE_RANGE if self.manifold.far_field else float(np.median(self.seen(self.manifold.grid)[1]))

    @cached_property
    def unseen_share(self) -> float:
        """The RMS share of their velocity, ``1 - cos(elevation)``, that the grid's sources have outside the axes."""
        inside = np.linalg.norm(self.seen(self.manifold.grid)[0] @ self.span, axis=1)
        return float(np.sqrt(np.mean((1 - inside) ** 2)))

    @property
    def usual_unseen_share(self) -> float:
        """What is expected of real sources, which keep nearer to the plane of the axes than a grid reaches."""
        return _OF_THE_GRID * self.unseen_share

    @cached_property
    def _inverse_axes(self) -> Array:
        return np.linalg.pinv(self.manifold.sensors.axes, _THIN)


def is_single_sensor(problem: Problem) -> bool:
    """Whether all channels share one point, some measure velocity, and the steering vector has the ideal patterns."""
    manifold = problem.manifold
    if manifold.sensors.aperture > _ONE_POINT or not manifold.sensors.has_velocity:
        return False
    sensor, top = Sensor(manifold), problem.frequencies[-1:]
    points = manifold.grid[:, :: max(manifold.grid.shape[1] // _PROBES, 1)]
    directions, nearness = sensor.seen(points)
    ideal = sensor.pattern(directions) * sensor.near_field(top, np.nan_to_num(nearness))[:, 0]
    stated = manifold.finite_steering(top, points)[0]
    both = power(ideal).sum(axis=1) * power(stated).sum(axis=1)
    return bool((power(np.vecdot(ideal, stated)) >= (1 - _OTHER_PATTERN) * both).all())
