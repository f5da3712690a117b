"""The bridge from any of Acoular's steering vectors to the manifold that the numerics take."""

import copy
from typing import Any

import acoular as ac

import numpy as np
from scipy.spatial import KDTree

from ..._support.private_api import TRANSFER_METHODS
from ...core.arrays import Array
from ...core.limits import check_grid
from ...core.model.directions import normalised
from ...core.model.manifold import Manifold, Response, Sensors
from .grids import DirectionGrid, LooseDirections
from .propagation import FOREIGN_CODE, mach_vector, plane_response, spherical_response
from .sensors import sensors_of
from .sphere import RigidSphereSteeringVector
from .steering import ModelSteeringVector


def manifold_of(steer: ac.SteeringVector | None) -> Manifold:
    """Return the array, the grid and the response of a steering vector, valid off the grid too."""
    if steer is None:
        raise ValueError('No steering vector is set. Pass steer=acoular.SteeringVector(grid=..., mics=...).')
    sensors = sensors_of(steer.mics, steer.env.c)
    ours = isinstance(steer, ModelSteeringVector)
    far_field = steer.far_field if ours else isinstance(steer.grid, DirectionGrid)
    points = _grid_points(steer.grid, far_field)
    if has_own_transfer(steer):
        response: Response = _OwnTransfer(steer, sensors, points, far_field)
    elif ours:
        response = steer._response
    elif far_field or sensors.has_velocity:
        raise ValueError(
            "Acoular's SteeringVector models microphones and sources at points. "
            'Use PlaneWaveSteeringVector on a DirectionGrid, and AVSSteeringVector for vector sensors.'
        )
    else:
        if mach_vector(steer.env) is None:
            # Ray tracing covers the first points it is asked for, so these must be the whole grid.
            _ = steer.rm, steer.r0
        response = spherical_response(sensors, steer.env, steer.ref)
    sphere = steer._sphere if isinstance(steer, RigidSphereSteeringVector) else None
    return Manifold(sensors, points, far_field, steer.env.c, response, sphere)


def steering_content(steer: ac.SteeringVector | None, frequencies: Array) -> list[Any]:
    """Return what to hash for a steering vector. A subclass may depend on more than its traits, so sample it."""
    manifold = manifold_of(steer)
    sample = steer.transfer(frequencies.max()) if steer is not None and has_own_transfer(steer) else None
    return [steer, manifold.sensors, manifold.grid, sample]


def has_own_transfer(steer: ac.SteeringVector) -> bool:
    """Whether a subclass changes the transfer functions."""
    base = ModelSteeringVector if isinstance(steer, ModelSteeringVector) else ac.SteeringVector
    return any(getattr(type(steer), name) is not getattr(base, name) for name in TRANSFER_METHODS)


def _grid_points(grid: ac.Grid | None, far_field: bool) -> Array:
    if grid is None:
        raise ValueError('The steering vector has no grid. Give it one that covers the sources.')
    check_grid(grid.size)
    points = np.array(grid.pos, dtype=float)
    if points.ndim != 2 or len(points) != 3 or not points.size or not np.isfinite(points).all():
        raise ValueError('The grid holds no points, or some that are not finite. If it comes from a file, check that.')
    return normalised(points) if far_field else points


class _OwnTransfer:
    """The response of a subclass with its own transfer functions.

    Off the grid, it asks a copy of the steering vector whose grid holds the wanted points. A subclass that cannot
    follow, such as a table of measurements, gives the nearest grid point's values, moved as in a free field.
    """

    def __init__(self, steer: ac.SteeringVector, sensors: Sensors, grid: Array, far_field: bool) -> None:
        self.on_grid, self.off_grid = _detached(steer), _detached(steer)
        self.grid, self.far_field, self.count = grid, far_field, sensors.count
        microphones, still_air = Sensors.microphones(sensors.positions), ac.Environment(c=steer.env.c)
        self.free_field = (
            plane_response(microphones, still_air)
            if far_field
            else spherical_response(microphones, still_air, steer.ref)
        )
        self.tree = KDTree(grid.T)
        self.follows_points: bool | None = None

    def __call__(self, frequencies: Array, points: Array) -> Array:
        with FOREIGN_CODE:
            return self._response(frequencies, points)

    def _response(self, frequencies: Array, points: Array) -> Array:
        if np.array_equal(points, self.grid) or not (points.size and frequencies.size):
            return self._tabulated(frequencies, np.arange(points.shape[1]))
        if self.follows_points is None:
            self.follows_points = self._try_points(frequencies.max(keepdims=True))
        if self.follows_points:
            return self._evaluated(frequencies, points)
        nearest = self.tree.query(np.nan_to_num(points.T))[1]
        shift = self.free_field(frequencies, points) / self.free_field(frequencies, self.grid[:, nearest])
        return self._tabulated(frequencies, nearest) * shift

    def _tabulated(self, frequencies: Array, indices: Array) -> Array:
        values = np.empty((len(frequencies), len(indices), self.count), dtype=complex)
        for row, frequency in zip(values, frequencies, strict=True):
            transfer = np.asarray(self.on_grid.transfer(frequency))
            if transfer.shape != (self.grid.shape[1], self.count):
                raise ValueError(
                    f'{type(self.on_grid).__name__}.transfer must return (points, channels) = '
                    f'{(self.grid.shape[1], self.count)}, not {transfer.shape}.'
                )
            row[:] = transfer[indices]
        return values

    def _evaluated(self, frequencies: Array, points: Array) -> Array:
        points = np.array(points, dtype=float, order='C')
        directions = isinstance(self.on_grid.grid, DirectionGrid)
        self.off_grid.grid = LooseDirections(vectors=points) if directions else ac.ImportGrid(pos=points)
        return np.array([self.off_grid.transfer(frequency) for frequency in frequencies], dtype=complex)

    def _try_points(self, frequency: Array) -> bool:
        # Two sets of equal size also expose a subclass that keeps its first answer.
        last = self.grid.shape[1] - 1
        for indices in (np.array([last, last // 3]), np.array([last // 2, 0])):
            expected = self._tabulated(frequency, indices)
            try:
                found = self._evaluated(frequency, self.grid[:, indices])
            except (AttributeError, LookupError, TypeError, ValueError):
                return False
            if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-4, atol=0, equal_nan=True):
                return False
        return True


def _detached(steer: ac.SteeringVector) -> Any:
    """Return a copy that shares no container with the original, so that a subclass's own caches stay apart."""
    if mach_vector(steer.env) is None:
        _ = steer.rm, steer.r0
    clone = copy.copy(steer)
    for name, value in steer.trait_get(type='trait').items():
        if isinstance(value, dict | list | set):
            clone.trait_setq(**{name: copy.copy(value)})
        elif steer.trait(name).transient:
            clone.trait_setq(**{name: value})
    return clone
