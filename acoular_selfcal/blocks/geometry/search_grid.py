"""A grid on which to look for sources, chosen from the array alone."""

from collections.abc import Callable, Sequence

import acoular as ac

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array
from ...core.limits import check_grid
from ...core.model.manifold import Sensors
from .grids import DirectionGrid, LooseDirections
from .sensors import VectorSensorGeom, sensors_of
from .sphere import RigidSphereSteeringVector
from .steering import AVSSteeringVector, PlaneWaveSteeringVector

#: The grid takes two steps per beamwidth up to this frequency, as far as `MOST_POINTS` allow.
RESOLVED_FREQUENCY = 8000.0
MOST_POINTS = 3600
#: In radians, for arrays so small that their beam sets no limit: on a surface, and along a line.
_COARSEST_STEP = {2: np.radians(5), 1: np.radians(2)}
#: An array that is thinner than this share of its width cannot tell its two sides apart.
_THIN = 0.01
#: An array that is thinner than this faces along its normal, and any other along z.
_SHALLOW = 0.3
#: An array that faces this close to a coordinate axis gets a grid across that axis.
_ALIGNED = np.cos(np.radians(20))


def steering_vector(mics: ac.MicGeom, grid: ac.Grid, speed_of_sound: float, sphere: bool = False) -> ac.SteeringVector:
    """Return the kind of steering vector that suits the sensors and the grid, with levels at the array's centre."""
    if sphere:
        kind = RigidSphereSteeringVector
    elif isinstance(mics, VectorSensorGeom):
        kind = AVSSteeringVector
    else:
        kind = PlaneWaveSteeringVector if isinstance(grid, DirectionGrid) else ac.SteeringVector
    return kind(grid=grid, mics=mics, env=ac.Environment(c=speed_of_sound), ref=mics.pos.mean(axis=1))


def direction_grid(
    mics: ac.MicGeom,
    speed_of_sound: float = 343.0,
    *,
    azimuth: Sequence[float] | None = None,
    elevation: Sequence[float] | None = None,
    step: float | None = None,
) -> DirectionGrid:
    """Return all directions that the array can tell apart, or those within the given limits. Angles are in degrees.

    A line gets a half circle, a plane the half space on its positive side, any other array the sphere. Vector sensors
    whose axes and positions share a plane get the full circle in it.
    """
    sensors = sensors_of(mics, speed_of_sound)

    def chosen_step(size: float, dimensions: int) -> float:
        return np.radians(step) if step else _step(_half_beam(sensors, speed_of_sound), size, dimensions)

    if azimuth is not None or elevation is not None:
        return _sector(azimuth or (0, 360), elevation or (0, 0), chosen_step)
    axes, rank = _span(sensors, with_velocity=True)
    if rank == 0:
        raise ValueError('All microphones stand on one spot, so they cannot tell directions apart. Check the geometry.')
    if rank == 3:
        spacing = chosen_step(4 * np.pi, 2)
        return LooseDirections(vectors=_sphere(_point_count(4 * np.pi / spacing**2)))
    if rank == 2 and not sensors.has_velocity:
        # A plane's beam has the same width in direction cosines wherever it points.
        spacing = chosen_step(np.pi, 2)
        return LooseDirections(vectors=_frame(axes[:, 2]) @ _half_sphere(_point_count(np.pi / spacing**2)))
    if rank == 2:
        first, second, _ = _frame(axes[:, 2]).T
        angles = _steps(0, 2 * np.pi, chosen_step(2 * np.pi, 1))[:-1]
    else:
        first = _positive(axes[:, 0])
        second = _across(first, preferred=(1, 0))
        angles = _steps(0, np.pi, chosen_step(np.pi, 1))
    return LooseDirections(vectors=np.outer(first, np.cos(angles)) + np.outer(second, np.sin(angles)))


def point_grid(
    mics: ac.MicGeom,
    distance: float,
    speed_of_sound: float = 343.0,
    *,
    limits: Sequence[float] | None = None,
    step: float | None = None,
) -> ac.Grid:
    """Return points at a distance in metres from the array's centre, over more than 45° to either side.

    They form a plane that faces the array, or for a linear array a line beside it. `limits` are x_min, x_max, y_min
    and y_max of a plane across z.
    """
    sensors = sensors_of(mics, speed_of_sound)
    centre = sensors.positions.mean(axis=1)
    half_width = abs(distance) + sensors.aperture / 4
    beam = _half_beam(sensors, speed_of_sound)

    def chosen_step(size: float, dimensions: int) -> float:
        return step or abs(distance) * _step(beam, size / abs(distance) ** dimensions, dimensions)

    if limits is not None:
        x_min, x_max, y_min, y_max = limits
        if x_min > x_max or y_min > y_max:
            raise ValueError('The limits of the grid must be x_min, x_max, y_min, y_max, each least value first.')
        sides = [side for side in (x_max - x_min, y_max - y_min) if side] or [abs(distance)]
        spacing = chosen_step(float(np.prod(sides)), len(sides))
        return _clear_of(sensors, _rectangle(limits, centre[2] + distance, spacing), spacing)

    axes, rank = _span(sensors, with_velocity=False)
    full_axes, full_rank = _span(sensors, with_velocity=True)
    if rank == 1 and full_rank < 3:
        along = _positive(axes[:, 0])
        # Velocity channels fix the plane in which sources can be told apart.
        facing = _positive(np.cross(along, full_axes[:, 2])) if full_rank == 2 else _across(along, preferred=(2, 0))
        spacing = chosen_step(2 * half_width, 1)
        line = np.outer(along, _steps(-half_width, half_width, spacing))
        return _clear_of(sensors, ac.ImportGrid(pos=(centre + distance * facing)[:, None] + line), spacing)

    facing = _facing(sensors, axes, rank)
    spacing = chosen_step(4 * half_width**2, 2)
    if facing[2] == 1:
        corners = np.add.outer(centre[:2], [-half_width, half_width]).ravel()
        grid = _rectangle(corners.tolist(), centre[2] + distance, spacing)
    else:
        side = _steps(-half_width, half_width, spacing)
        check_grid(len(side) ** 2)
        plane = np.stack(np.meshgrid(side, side, distance, indexing='ij')).reshape(3, -1)
        grid = ac.ImportGrid(pos=centre[:, None] + _frame(facing) @ plane)
    return _clear_of(sensors, grid, spacing)


def _half_beam(sensors: Sensors, speed_of_sound: float) -> float:
    return speed_of_sound / RESOLVED_FREQUENCY / (2 * sensors.aperture) if sensors.aperture else np.inf


def _step(half_beam: float, size: float, dimensions: int) -> float:
    """Return the step in radians for a field of view of the given length or area, also in radians."""
    finest = (size / MOST_POINTS) ** (1 / dimensions)
    return float(max(finest, min(half_beam, _COARSEST_STEP[dimensions], size ** (1 / dimensions) / 20)))


def _point_count(count: float) -> int:
    check_grid(int(min(count, 1e18)))
    return max(2, round(count))


def _steps(first: float, last: float, spacing: float) -> Array:
    return np.linspace(first, last, _point_count((last - first) / spacing + 1) if last > first else 1)


def _sector(
    azimuth: Sequence[float], elevation: Sequence[float], chosen_step: Callable[[float, int], float]
) -> DirectionGrid:
    if not -90 <= elevation[0] <= elevation[1] <= 90:
        raise ValueError('The limits of the elevation must rise, and lie between -90° and 90°.')
    width = azimuth[1] - azimuth[0]
    width = 360 if width >= 360 else width % 360
    sides = np.radians([side for side in (width, elevation[1] - elevation[0]) if side] or [1.0])
    spacing = float(np.degrees(chosen_step(float(sides.prod()), len(sides))))
    around = _steps(azimuth[0], azimuth[0] + width, spacing)
    up = _steps(elevation[0], elevation[1], spacing)
    return DirectionGrid(azimuth=around[:-1] if width == 360 else around, elevation=up if len(up) > 1 else up.squeeze())


def _spiral(heights: Array) -> Array:
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(len(heights))
    radii = np.sqrt(1 - heights**2)
    return np.array([radii * np.cos(turns), radii * np.sin(turns), heights])


def _sphere(count: int) -> Array:
    return _spiral(1 - (2 * np.arange(count) + 1) / count)


def _half_sphere(count: int) -> Array:
    """Return directions with z > 0 whose x and y are spread evenly over the unit disc."""
    return _spiral(np.sqrt(1 - (np.arange(count) + 0.5) / count))


def _span(sensors: Sensors, *, with_velocity: bool) -> tuple[Array, int]:
    """Return the array's principal axes as columns, the widest first, and along how many it extends."""
    offsets = sensors.positions - sensors.positions.mean(axis=1, keepdims=True)
    spread = offsets @ offsets.T / (np.sum(offsets**2) if sensors.aperture else 1) * bool(sensors.aperture)
    if with_velocity and sensors.has_velocity:
        spread = spread + sensors.axes @ sensors.axes.T / np.sum(sensors.axes**2)
    axes, variances, _ = np.linalg.svd(spread)
    return axes, int(np.sum(variances > _THIN**2 * variances[0]))


def _facing(sensors: Sensors, axes: Array, rank: int) -> Array:
    extents = np.ptp(axes.T @ sensors.positions, axis=1)
    if rank == 1:
        return _across(axes[:, 0], preferred=(2, 0))
    if rank == 0 or extents[2] > _SHALLOW * extents[1]:
        return np.eye(3)[2]
    normal = _positive(axes[:, 2])
    return np.eye(3)[normal.argmax()] if normal.max() > _ALIGNED else normal


def _positive(vector: Array) -> Array:
    """Return the unit vector, turned so that its largest component is positive."""
    return vector / np.linalg.norm(vector) * np.sign(vector[np.abs(vector).round(9).argmax()])


def _across(vector: Array, preferred: tuple[int, int]) -> Array:
    """Return a unit vector at right angles, nearest to the first coordinate axis unless the vector lies along it."""
    axis = np.eye(3)[preferred[int(abs(vector[preferred[0]]) > _ALIGNED)]]
    across = axis - vector * (vector @ axis)
    return across / np.linalg.norm(across)


def _frame(normal: Array) -> Array:
    """Return three perpendicular columns, the last along the normal; for z they are x, y and z."""
    normal = _positive(normal)
    first = _across(normal, preferred=(0, 1))
    return np.column_stack([first, np.cross(normal, first), normal])


def _rectangle(limits: Sequence[float], z: float, spacing: float) -> ac.RectGrid:
    x_min, x_max, y_min, y_max = limits
    _point_count(((x_max - x_min) / spacing + 1) * ((y_max - y_min) / spacing + 1))
    return ac.RectGrid(x_min=x_min, x_max=x_max, y_min=y_min, y_max=y_max, z=z, increment=spacing)


def _clear_of(sensors: Sensors, grid: ac.Grid, spacing: float) -> ac.Grid:
    """Refuse a grid that runs through the array."""
    if KDTree(sensors.positions.T).query(grid.pos.T)[0].min() < min(spacing, sensors.aperture / 20):
        raise ValueError(
            f'At this distance the grid runs through the array, which is {sensors.aperture:.3g} m wide. Give the '
            'distance of the sources and the positions in metres.'
        )
    return grid
