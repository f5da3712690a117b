"""Directions as angles and as unit vectors. Azimuth runs from +x towards +y, elevation towards +z, in degrees."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array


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
