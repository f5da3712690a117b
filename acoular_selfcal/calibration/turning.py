"""Which vector sensors are turned against their stated orientation, and by how much."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.model.directions import rotation_between
from .displacement import NEGLIGIBLE_PHASE_DEG
from .selection import good_channels
from .table import Calibration

#: In standard errors. Chance takes an axis this far in 0.3 % of cases at most, so a sound array is rarely accused.
_BEYOND_CHANCE = 3.0


@dataclass(frozen=True)
class SensorTurn:
    """The rotation from one vector sensor's stated orientation to its refined one."""

    #: Its column in `sensor_pos`. None if the calibration does not tell.
    sensor: int | None
    #: Its usable velocity channels, by their numbers before any masking.
    channels: tuple[int, ...]
    angle_deg: float
    #: The standard error of the velocity axis that shows the turn most clearly. 0 if held or given.
    std_deg: float
    #: The unit vector about which it is turned by the right-hand rule, in the array's coordinates. Zero if unturned.
    about: tuple[float, ...]
    #: Whether the turn exceeds its error, and is large enough to matter.
    significant: bool


def has_turned(calibration: Calibration) -> bool:
    """Whether any refined axis differs from the stated one."""
    return not np.array_equal(calibration.refined_axes, calibration.mic_axes)


def angles_turned(calibration: Calibration) -> Array:
    """Return the angle between each channel's stated and refined axis in degrees, 0 for a microphone, (Q)."""
    stated, refined = calibration.mic_axes, calibration.refined_axes
    sines = np.linalg.norm(np.cross(stated, refined, axis=0), axis=0)
    return np.degrees(np.arctan2(sines, (stated * refined).sum(axis=0)))


def sensor_turns(calibration: Calibration) -> list[SensorTurn]:
    """Return the turn of each sensor with a usable velocity channel, or nothing if all axes were held."""
    if not (has_turned(calibration) or calibration.axis_std_deg.any()):
        return []
    places: dict[tuple[float, ...], list[int]] = {}
    for channel in good_channels(calibration):
        if calibration.mic_axes[:, channel].any():
            places.setdefault(tuple(calibration.mic_positions[:, channel]), []).append(channel)
    angles = angles_turned(calibration)
    return [_turn(calibration, channels, angles[channels]) for channels in places.values()]


def turned_sensors(calibration: Calibration) -> list[SensorTurn]:
    """Return the significant turns, the largest first."""
    return sorted((turn for turn in sensor_turns(calibration) if turn.significant), key=lambda turn: -turn.angle_deg)


def _turn(calibration: Calibration, channels: list[int], angles: Array) -> SensorTurn:
    stated, refined = calibration.mic_axes[:, channels], calibration.refined_axes[:, channels]
    vector, errors = rotation_between(stated, refined).as_rotvec(degrees=True), calibration.axis_std_deg[channels]
    angle = float(np.linalg.norm(vector))
    with np.errstate(divide='ignore', invalid='ignore'):
        clarity = np.nan_to_num(angles / errors)
    return SensorTurn(
        sensor=_sensor_at(calibration, calibration.mic_positions[:, channels[0]]),
        channels=tuple(calibration.channel_numbers[channels].tolist()),
        angle_deg=angle,
        std_deg=float(errors[clarity.argmax()]),
        about=tuple((vector / (angle or 1)).tolist()),
        # A turn changes a reading by at most as much as a phase error of the same angle.
        significant=bool(clarity.max() > _BEYOND_CHANCE and angle > NEGLIGIBLE_PHASE_DEG),
    )


def _sensor_at(calibration: Calibration, place: Array) -> int | None:
    try:
        places = np.array(calibration.settings['vector_sensors']['sensor_pos'], dtype=float).reshape(3, -1)
    except (KeyError, TypeError, ValueError):
        return None
    found = np.flatnonzero((places == place[:, None]).all(axis=0))
    return int(found[0]) if len(found) == 1 else None
