"""How far the refined geometry lies from the stated one, and how much that matters."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..core.arrays import Array
from .selection import good_channels, telling_bins
from .table import Calibration

#: The least change of phase that `compare_calibrations` names. Below it, no map changes visibly.
NEGLIGIBLE_PHASE_DEG = 0.4
#: In m/s, to turn lengths into phases where a calibration records no speed of sound.
_SPEED_IN_AIR = 343.0
#: An RMS over this many of a grid's points is as good as one over all of them.
_MOST_POINTS = 2000


@dataclass(frozen=True)
class GeometryChange:
    """The refined geometry and speed of sound against the stated ones, over the usable channels."""

    #: The RMS distance from the stated positions, and the RMS standard error of those distances.
    rms_mm: float
    rms_std_mm: float
    #: The channel that lies farthest off, by its number before any masking. None if all lie as stated.
    largest_channel: int | None
    largest_mm: float
    largest_std_mm: float
    #: The RMS phase by which the stated geometry and speed of sound are wrong, over the solved band.
    phase_rms_deg: float
    #: The RMS of the gains' complex logarithm on the same scale, where 1 dB counts as 6.6°.
    gains_rms_deg: float
    #: Whether beamforming with the stated geometry would leave more error than the gains remove.
    outweighs_gains: bool


def has_moved(calibration: Calibration) -> bool:
    """Whether any refined position differs from the stated one."""
    return not np.array_equal(calibration.refined_positions, calibration.mic_positions)


def has_other_speed(calibration: Calibration) -> bool:
    """Whether the speed of sound differs from a stated one."""
    return calibration.stated_speed_of_sound not in (None, calibration.speed_of_sound)


def distances_moved(calibration: Calibration) -> tuple[Array, Array]:
    """Return each channel's distance from its stated position in metres (Q), and the standard error of that (Q).

    The error is the one along the displacement, so an axis that the data left open does not inflate it. A channel that
    stayed in place has that of its least certain axis.
    """
    shifts, std = calibration.refined_positions - calibration.mic_positions, calibration.position_std
    distances = np.linalg.norm(shifts, axis=0)
    along = np.linalg.norm(shifts * np.where(shifts != 0, std, 0), axis=0) / np.where(distances > 0, distances, 1)
    return distances, np.where(distances > 0, along, std.max(axis=0))


def geometry_change(calibration: Calibration) -> GeometryChange | None:
    """Return what the refinement changed, or None if it changed nothing."""
    good = good_channels(calibration)
    if not good.size or not (has_moved(calibration) or has_other_speed(calibration)):
        return None
    distances, errors = (1000 * values[good] for values in distances_moved(calibration))
    largest, bins = distances.argmax(), telling_bins(calibration)
    phase = 360 * rms(calibration.frequencies[bins]) * rms(_timing_errors(calibration, good))
    gains = float(np.degrees(rms(np.log(calibration.gains[np.ix_(bins, good)]))))
    return GeometryChange(
        rms_mm=rms(distances),
        rms_std_mm=rms(errors),
        largest_channel=int(calibration.channel_numbers[good[largest]]) if distances.any() else None,
        largest_mm=float(distances[largest]),
        largest_std_mm=float(errors[largest]),
        phase_rms_deg=phase,
        gains_rms_deg=gains,
        outweighs_gains=phase > max(gains, NEGLIGIBLE_PHASE_DEG),
    )


def _timing_errors(calibration: Calibration, channels: Array) -> Array:
    """Return by how many seconds the stated model misses each arrival (N, Q), apart from what all channels share."""
    points, are_directions = _typical_sources(calibration)

    def arrivals(positions: Array, speed: float) -> Array:
        return (-points.T @ positions if are_directions else cdist(points.T, positions.T)) / speed

    speed = calibration.speed_of_sound or _SPEED_IN_AIR
    errors = arrivals(calibration.refined_positions[:, channels], speed)
    errors -= arrivals(calibration.mic_positions[:, channels], calibration.stated_speed_of_sound or speed)
    return errors - errors.mean(axis=1, keepdims=True)


def _typical_sources(calibration: Calibration) -> tuple[Array, bool]:
    """Return the sources (3, N), or else the grid, and whether they are directions."""
    for points in (calibration.source_positions, calibration.grid):
        points = points[:, np.isfinite(points).all(axis=0)]
        if points.size:
            return points[:, :: 1 + points.shape[1] // _MOST_POINTS], calibration.far_field
    # The mean square over three perpendicular directions equals that over the sphere.
    return np.eye(3), True


def rms(values: Array) -> float:
    """Return the root of the mean squared magnitude."""
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
