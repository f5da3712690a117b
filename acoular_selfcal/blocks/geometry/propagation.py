"""The response of an array in one of Acoular's environments, as a function that no later change of a block affects."""

import copy
import threading
import warnings
from contextlib import nullcontext
from functools import partial

import acoular as ac

import numpy as np
from scipy.spatial.distance import cdist

from ...core.arrays import Array
from ...core.errors import SelfCalWarning
from ...core.model.directions import convected
from ...core.model.manifold import Response, Sensors, plane_waves, spherical_waves

#: Held around code of Acoular or of a user that the fit's threads call. Such code keeps state between calls, and may
#: start Numba's parallel kernels, of which the workqueue layer survives only one at a time in the whole process.
FOREIGN_CODE = threading.RLock()


def mach_vector(env: ac.Environment) -> Array | None:
    """Return the velocity of a uniform flow over the speed of sound, zero at rest, and None for any other medium."""
    if not 0 < env.c < np.inf:
        raise ValueError(f'The speed of sound must be positive, but env.c is {env.c}.')
    paths = type(env).apparent_r
    if paths is ac.Environment.apparent_r:
        return np.zeros(3)
    if paths is not ac.UniformFlowEnvironment.apparent_r:
        return None
    if not (abs(env.ma) < 1 and env.fdv.any()):
        raise ValueError('A uniform flow needs a Mach number below 1 and a direction fdv other than zero.')
    return env.ma * env.fdv / np.linalg.norm(env.fdv)


def wave_vectors(env: ac.Environment, directions: Array) -> Array:
    """Return the wave vectors (3, N) of distant sources, over the wavenumber at rest, pointing against their travel."""
    return convected(directions, _uniform_mach(env))


def plane_response(sensors: Sensors, env: ac.Environment) -> Response:
    """Return the response to plane waves, at rest or in a uniform flow."""
    mach = _uniform_mach(env)
    return partial(_convected_waves, sensors, env.c, mach) if mach.any() else partial(plane_waves, sensors, env.c)


def spherical_response(sensors: Sensors, env: ac.Environment, ref: Array | float) -> Response:
    """Return the response to monopoles, with levels referred to a point or a distance, as in `SteeringVector.ref`."""
    check_reference(ref)
    mach = mach_vector(env)
    at_rest = mach is not None and not mach.any()
    if sensors.has_velocity and not at_rest:
        warnings.warn(
            'In a flow, the velocity channels are modelled as if sound arrived along the straight line from the '
            'source. Expect errors of the order of the Mach number.',
            SelfCalWarning,
            stacklevel=2,
        )
    return partial(_monopoles, sensors, env.c, None if at_rest else copy.copy(env), copy.copy(ref))


def check_reference(ref: Array | float) -> None:
    """Refuse a reference distance of zero."""
    if np.isscalar(ref) and not ref:
        raise ValueError('The reference distance steer.ref must be greater than 0, or a position.')


def _uniform_mach(env: ac.Environment) -> Array:
    mach = mach_vector(env)
    if mach is None:
        raise ValueError(
            f'Plane waves do not stay plane in a {type(env).__name__}. Use a grid of points, or a uniform flow.'
        )
    return mach


def _convected_waves(sensors: Sensors, c: float, mach: Array, frequencies: Array, directions: Array) -> Array:
    vectors = convected(directions, mach)
    normals = vectors / np.linalg.norm(vectors, axis=0)
    waves = plane_waves(Sensors.microphones(sensors.positions), c, frequencies, vectors)
    waves *= sensors.pressure + normals.T @ sensors.axes
    return waves


def _monopoles(
    sensors: Sensors, c: float, flow: ac.Environment | None, ref: Array | float, frequencies: Array, points: Array
) -> Array:
    distances = _path_lengths(flow, points, sensors.positions)
    if isinstance(ref, np.ndarray):
        reference = _path_lengths(flow, points, ref[:, None])[:, 0]
    else:
        reference = np.full(points.shape[1], ref)
    return spherical_waves(sensors, c, frequencies, points, distances, reference)


def _path_lengths(flow: ac.Environment | None, points: Array, receivers: Array) -> Array:
    if flow is None:
        return cdist(points.T, receivers.T)
    with nullcontext() if type(flow) is ac.UniformFlowEnvironment else FOREIGN_CODE:
        lengths = flow.apparent_r(np.array(points, dtype=float), receivers)
    return lengths.reshape(points.shape[1], receivers.shape[1])
