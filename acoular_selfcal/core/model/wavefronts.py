"""Departures from a stated manifold: a source at a finite range on a grid of directions, and moved sensors.

All are changes of the stated response, so they serve any steering vector. They are exact in still air, for an open
array and on a hard sphere.
"""

import numpy as np

from ..arrays import Array, power, ratio
from .manifold import Manifold, Sensors
from .phasors import phasors
from .sphere import Sphere

#: In radii: the step of the central differences on a sphere, whose error is (ka × step)² / 6.
_STEP = 1e-5


def bearings(manifold: Manifold, points: Array, inverse_ranges: Array) -> tuple[Array, Array]:
    """Return the unit vectors (3, N, Q) from each channel to each source, and one over their distances (N, Q).

    On a grid of directions the (3, N) points are unit vectors, and `inverse_ranges` (N) count from the array's centre.
    """
    positions, scale = manifold.sensors.positions, np.ones((points.shape[1], 1))
    if manifold.far_field:
        positions, scale = positions - manifold.origin, inverse_ranges[:, None]
    towards = points[:, :, None] - scale * positions[:, None]
    lengths = np.maximum(np.linalg.norm(towards, axis=0), 1e-12)
    return towards / lengths, scale / lengths


def refined_steering(
    manifold: Manifold,
    frequencies: Array,
    points: Array,
    inverse_ranges: Array,
    displacements: Array | None,
    axes: Array | None = None,
) -> Array:
    """Return the transfer functions (F, N, Q) of sources as in `bearings`, at sensors displaced by (3, Q) metres.

    Velocity channels have the given (3, Q) `axes`, or else the stated ones.
    """
    waves = _displaced(manifold, frequencies, points, inverse_ranges, displacements)
    if axes is None:
        return waves
    sensors, along = manifold.sensors, velocities(manifold, frequencies, points, inverse_ranges)
    change = np.einsum('fcnq,cq->fnq', along, axes - sensors.axes)
    return waves + pressures(sensors, sensors.axes, along, waves) * change


def _displaced(
    manifold: Manifold, frequencies: Array, points: Array, inverse_ranges: Array, displacements: Array | None
) -> Array:
    """Return the stated waves times ``exp(-j k Δ) r / (r + Δ)``, for the detour Δ that range and displacement add.

    A displacement δ at the distance r from a source in the direction u adds ``-u·δ + (|δ|² - (u·δ)²) / 2r``.
    """
    waves = manifold.finite_steering(frequencies, points)
    is_curved = manifold.far_field and inverse_ranges.any()
    if not is_curved and displacements is None:
        return waves
    sensors, speed = manifold.sensors, manifold.speed_of_sound
    if (sphere := manifold.sphere) is not None:
        stated = _on_sphere(manifold, sphere, frequencies, points, 0 * inverse_ranges, sensors.positions)
        moved = sensors.positions if displacements is None else sensors.positions + displacements
        return waves / stated * _on_sphere(manifold, sphere, frequencies, points, inverse_ranges, moved)
    towards, nearness = bearings(manifold, points, inverse_ranges)
    detours, levels = np.zeros(nearness.shape), np.ones(nearness.shape)
    if is_curved:
        offsets, curvature = sensors.positions - manifold.origin, inverse_ranges[:, None]
        lead, square = points.T @ offsets, (offsets**2).sum(axis=0)
        # |R u - x| = R s. Its excess over the plane wave's R - u·x is written so that it stays exact as R grows.
        stretch = np.sqrt(np.maximum(1 - 2 * curvature * lead + curvature**2 * square, 1e-12))
        detours, levels = (curvature * square - 2 * lead) / (1 + stretch) + lead, 1 / stretch
        if sensors.has_velocity:
            along = velocities(manifold, frequencies, points, inverse_ranges)
            change = np.einsum('fcnq,cq->fnq', along, sensors.axes) - points.T @ sensors.axes
            waves = waves + change * phasors(frequencies, -points.T @ sensors.positions / speed)
    if displacements is not None:
        along = np.einsum('cnq,cq->nq', towards, displacements)
        detours = detours - along + ((displacements**2).sum(axis=0) - along**2) * nearness / 2
        levels = levels * np.exp(along * nearness)
    factors = phasors(frequencies, detours / speed)
    factors *= levels
    factors *= waves
    return factors


def velocities(manifold: Manifold, frequencies: Array, points: Array, inverse_ranges: Array) -> Array:
    """Return each source's velocity over its pressure at each channel, ``u (1 + 1 / jkr)``, (F, 3, N, Q)."""
    towards, nearness = bearings(manifold, points, inverse_ranges)
    return towards * near_field(frequencies, nearness, manifold.speed_of_sound)[:, None]


def near_field(frequencies: Array, nearness: Array, speed: float) -> Array:
    """Return ``1 + 1 / jkr``, (F, ...): a monopole's radial velocity over its pressure, at ``r = 1 / nearness``."""
    return 1 - 1j * np.multiply.outer(speed / (2 * np.pi * frequencies), nearness)


def pressures(sensors: Sensors, axes: Array, along: Array, waves: Array) -> Array:
    """Return the pressure (F, N, Q) at each channel, by least squares from the `waves` of all channels in its place.

    They have the (3, Q) `axes`, and `along` holds the `velocities`. So this serves any steering vector.
    """
    patterns, together = sensors.pressure + np.einsum('fcnq,cq->fnq', along, axes), sensors.distances == 0
    return ratio((waves * patterns.conj()) @ together, power(patterns) @ together)


def displacement_slopes(manifold: Manifold, frequencies: Array, points: Array, inverse_ranges: Array) -> Array:
    """Return what a metre of a channel's displacement adds to its log response, (F, Q, N, 3).

    In the open that is ``(1 / r + jk)`` times the unit vector to the source. On a sphere it lies along the surface.
    """
    if (sphere := manifold.sphere) is None:
        towards, nearness = bearings(manifold, points, inverse_ranges)
        along = nearness.T + 2j * np.pi / manifold.speed_of_sound * frequencies[:, None, None]
        return along[..., None] * towards.T
    positions, step = manifold.sensors.positions, _STEP * sphere.radius
    probes = np.hstack([positions + sign * step * axis[:, None] for sign in (1, -1) for axis in np.eye(3)])
    ahead, behind = np.split(_on_sphere(manifold, sphere, frequencies, points, inverse_ranges, probes), 2, axis=2)
    return (np.log(ahead / behind) / (2 * step)).reshape(*ahead.shape[:2], 3, -1).transpose(0, 3, 1, 2)


def _on_sphere(
    manifold: Manifold, sphere: Sphere, frequencies: Array, points: Array, inverse_ranges: Array, positions: Array
) -> Array:
    """Return the response (F, N, Q) at the positions, up to a factor that depends on neither them nor the range."""
    speed = manifold.speed_of_sound
    if not manifold.far_field:
        return sphere.monopoles(positions, speed, 1.0, frequencies, points)
    # Direction and range count from the middle of the array, which on a part of a sphere is not the centre.
    offset = manifold.origin - sphere.centre
    towards = points + inverse_ranges * offset
    stretch = np.maximum(np.linalg.norm(towards, axis=0), 1e-12)
    detours = (2 * offset[:, 0] @ points + inverse_ranges * np.sum(offset**2)) / (1 + stretch)
    waves = sphere.pressure(positions, speed, frequencies, towards / stretch, inverse_ranges / stretch)
    waves *= (phasors(frequencies, detours / speed) / stretch)[..., None]
    return waves
