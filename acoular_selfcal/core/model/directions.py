"""Directions as angles and as unit vectors. Azimuth runs from +x towards +y, elevation towards +z, in degrees."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ..arrays import Array

#: Unit vectors that differ by less do so by rounding alone.
_SAME_DIRECTION = 1e-12
#: Axes within about this many radians of one line say nothing of a turn about that line.
_COLLINEAR = 1e-6


def unit_vectors(azimuth: ArrayLike, elevation: ArrayLike = 0.0) -> Array:
    """Return the (3, ...) unit vectors of the angles, which broadcast against each other."""
    around, up = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def angles_of(vectors: Array) -> tuple[Array, Array]:
    """Return the azimuth, from -180° to 180°, and the elevation of (3, ...) vectors."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def normalised(vectors: Array) -> Array:
    """Return the (3, N) vectors at unit length."""
    lengths = np.linalg.norm(vectors, axis=0)
    if not lengths.all():
        raise ValueError('The vector (0, 0, 0) has no direction. Give vectors that point at the source.')
    return vectors / lengths


def rotation_between(stated: Array, real: Array) -> Rotation:
    """Return the rotation that best takes the directions of nonzero (3, N) axes to those of others.

    Two axes determine it. Of all the rotations that fit a single axis, this is the smallest.
    """
    stated, real = (axes / np.linalg.norm(axes, axis=0) for axes in (stated, real))
    if np.abs(real - stated).max() < _SAME_DIRECTION:
        return Rotation.identity()
    if np.linalg.matrix_rank(stated, tol=_COLLINEAR) == 1:
        stated, real = stated[:, :1], real[:, :1]
    return Rotation.align_vectors(real.T, stated.T)[0]


def convected(directions: Array, mach: Array) -> Array:
    """Return the wave vectors (3, N), over the wavenumber at rest, of distant sources in a uniform flow.

    They point back along the wave normal. `directions` point at the sources, and `mach` (3) is the flow's velocity
    over the speed of sound.
    """
    along = mach @ directions
    beta_squared = 1 - mach @ mach
    flow = mach[:, None]
    return (flow + (along * flow + beta_squared * directions) / np.sqrt(along**2 + beta_squared)) / beta_squared


def even_directions(count: int) -> Array:
    """Return unit vectors (3, `count`) that cover all directions evenly, on a spiral that turns by the golden angle."""
    heights, turns = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.array([radii * np.cos(turns), radii * np.sin(turns), heights])
