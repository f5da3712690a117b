"""The peaks of a map, refined between the points of its grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array
from ..model.directions import angles_of, unit_vectors

#: Maps points (3, N) to values (N).
Spectrum = Callable[[Array], Array]

_FINEST_STEP = 1e-5
_MOST_MOVES = 200
#: A circle is closed if its gap is at most this many times the widest step, since angles are often rounded.
_CLOSED = 1.01
#: Two climbs have found one peak if they end within this share of a grid step.
_SAME_PEAK = 0.1


@dataclass(frozen=True, eq=False)
class Peaks:
    """The peaks of a map, the strongest first."""

    #: Unit directions, or positions for a grid of points, (3, N).
    pos: Array
    #: Seen from the origin, in degrees, (N).
    azimuth: Array
    elevation: Array
    #: The map's value at each peak, (N).
    values: Array


@dataclass(frozen=True, eq=False)
class Chart:
    """A grid in the coordinates in which a peak may move: angles, or distances along the axes that the grid spans."""

    #: (C, D), and the function that turns such coordinates into points.
    coordinates: Array
    to_points: Callable[[Array], Array]
    #: The grid's indices, arranged so that neighbours are neighbours. None for scattered points.
    mesh: Array | None
    far_field: bool
    #: Whether the azimuth goes all the way round.
    closed: bool = False

    @classmethod
    def of_angles(cls, azimuth: Array, elevation: Array) -> 'Chart':
        """Return the chart of every azimuth at every elevation."""
        around, up = np.ravel(azimuth), np.ravel(elevation)
        if np.abs(np.diff(around)).max(initial=0) > 180 and np.abs(np.diff(np.unwrap(around, period=360))).max() < 90:
            around = np.unwrap(around, period=360)
        mesh = np.arange(around.size * up.size).reshape(-1, up.size)[np.ix_(np.argsort(around), np.argsort(up))]
        closed = 360 - np.ptp(around) <= _CLOSED * np.diff(np.sort(around)).max(initial=0)
        coordinates = np.array([np.repeat(around, up.size), np.tile(up, around.size)])
        return cls(coordinates, lambda angles: unit_vectors(*angles), mesh, True, bool(closed))

    @classmethod
    def of_directions(cls, directions: Array) -> 'Chart':
        """Return the chart of scattered unit vectors."""
        return cls(np.array(angles_of(directions)), lambda angles: unit_vectors(*angles), None, True, closed=True)

    @classmethod
    def of_points(cls, points: Array, shape: tuple[int, ...]) -> 'Chart':
        """Return the chart of positions."""
        centre = points.mean(axis=1, keepdims=True)
        axes, extents, _ = np.linalg.svd(points - centre, full_matrices=False)
        spanned = max(1, int((extents > 1e-9 * extents[0]).sum()))
        aligned = np.ptp(points, axis=1) > 1e-9 * np.ptp(points, axis=1).max()
        axes = np.eye(3)[:, aligned] if aligned.sum() == spanned else axes[:, :spanned]
        mesh = np.arange(points.shape[1]).reshape(shape) if len(shape) > 1 else None
        return cls(axes.T @ (points - centre), lambda along: centre + axes @ along, mesh, False)

    @cached_property
    def points(self) -> Array:
        """The grid, (3, D)."""
        return self.to_points(self.coordinates)

    @cached_property
    def neighbours(self) -> Array:
        """The indices of each point and those around it, (D, K)."""
        size = self.coordinates.shape[1]
        if self.mesh is None:
            dimensions = int((np.ptp(self.coordinates, axis=1) > 1e-9).sum())
            return KDTree(self.points.T).query(self.points.T, min(size, 3**dimensions))[1].reshape(size, -1)
        shape = self.mesh.shape
        moves = list(product(*((-1, 0, 1) if length > 1 else (0,) for length in shape)))
        modes = ['wrap' if self.closed and axis == 0 else 'clip' for axis in range(len(shape))]
        places = np.indices(shape).reshape(len(shape), -1)
        neighbours = np.empty((size, len(moves)), dtype=np.int32)
        for column, move in enumerate(moves):
            moved = np.ravel_multi_index(tuple(places + np.array(move)[:, None]), shape, modes)  # type: ignore[call-overload]
            neighbours[self.mesh.ravel(), column] = self.mesh.ravel()[moved]
        return neighbours

    def offsets(self, index: int) -> Array:
        """Return the coordinates of a point's neighbours relative to it, (C, K)."""
        offsets = self.coordinates[:, self.neighbours[index]] - self.coordinates[:, [index]]
        if self.far_field:
            offsets[0] = (offsets[0] + 180) % 360 - 180
        return offsets

    def inside(self, coordinates: Array) -> Array:
        """Return the nearest (C, N) coordinates within the grid's range."""
        low, high = self._range
        bounded = coordinates.clip(low, high)
        if self.closed:
            # A peak just short of the first azimuth stays beside it, and does not jump by a full turn.
            start = (low[0] + high[0]) / 2 - 180
            bounded[0] = (coordinates[0] - start) % 360 + start
        return bounded

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        return self.coordinates.min(axis=1, keepdims=True), self.coordinates.max(axis=1, keepdims=True)


def find_peaks(chart: Chart, values: Array, count: int, locator: Spectrum | None, level: Spectrum | None) -> Peaks:
    """Return up to `count` peaks of the map `values` (D).

    Each climbs the continuous `locator`, and takes its value from `level`. Without these, as for a sparse map, it is
    the centroid and the sum of the points around it.
    """
    found: list[tuple[Array, float, float]] = []
    # A sharp peak between grid points may look weaker than it is, so refine more than are wanted.
    for index in _local_maxima(chart, values)[: 2 * count + 2]:
        place, height = _climb(chart, index, locator) if locator else _centroid(chart, index, values)
        reach = np.linalg.norm(chart.points[:, chart.neighbours[index]] - chart.points[:, [index]], axis=0).max()
        gaps = (np.linalg.norm(chart.to_points(place) - chart.to_points(other)) for other, *_ in found)
        if all(gap > _SAME_PEAK * reach for gap in gaps):
            found.append((place, height, level(chart.to_points(place))[0] if level else height))
    found = sorted(sorted(found, key=lambda peak: -peak[1])[:count], key=lambda peak: -peak[2])
    places = np.hstack([chart.coordinates[:, :0], *(place for place, *_ in found)])
    points = chart.to_points(places)
    azimuth, elevation = places if chart.far_field else angles_of(points)
    return Peaks(points, azimuth, elevation, np.array([value for *_, value in found]))


def _local_maxima(chart: Chart, values: Array) -> Array:
    """Return the grid points that no neighbour exceeds, the highest first."""
    values = np.nan_to_num(values)
    around = values[chart.neighbours]
    # A pole, or 0° and 360°, is one direction under several indices. It is a peak only if it is one under all.
    place = np.unique(chart.points.round(10) + 0.0, axis=1, return_inverse=True)[1].ravel()
    beaten = np.bincount(place, around.max(axis=1) > values * (1 + 1e-12)) > 0
    maxima = np.flatnonzero(~beaten[place] & (values > 0))
    maxima = maxima[np.argsort(-around[maxima].sum(axis=1), kind='stable')]
    maxima = maxima[np.unique(place[maxima], return_index=True)[1]]
    return maxima[np.argsort(-values[maxima], kind='stable')]


def _climb(chart: Chart, index: int, locator: Spectrum) -> tuple[Array, float]:
    """Search a small pattern around the best place so far, and shrink it unless the best place lay on its edge."""
    steps = np.abs(chart.offsets(index)).max(axis=1)
    pattern = np.array(list(product(*((0, -0.5, 0.5, -1, 1) if step > 1e-12 else (0,) for step in steps)))).T
    place, scale = chart.coordinates[:, [index]], 0.5
    for _ in range(_MOST_MOVES):
        trials = chart.inside(place + scale * steps[:, None] * pattern)
        heights = np.nan_to_num(locator(chart.to_points(trials)))
        best = int(heights.argmax())
        place = trials[:, [best]]
        if np.abs(pattern[:, best]).max() < 1:
            scale /= 3
        if scale < _FINEST_STEP:
            break
    return place, float(heights[best])


def _centroid(chart: Chart, index: int, values: Array) -> tuple[Array, float]:
    neighbours, first = np.unique(chart.neighbours[index], return_index=True)
    weights = values[neighbours]
    shift = chart.offsets(index)[:, first] @ weights / weights.sum()
    return chart.inside(chart.coordinates[:, [index]] + shift[:, None]), float(weights.sum())
