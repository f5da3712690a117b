"""The stated geometry of all channels of a recording, masked ones too, as far as a calibration records it."""

import warnings

import acoular as ac

import numpy as np
from scipy.linalg import null_space
from traits.api import TraitError

from ..blocks.geometry.sensors import Geometry, VectorSensorGeom
from ..calibration import Calibration
from ..calibration.summary import listed, masked_channels
from ..calibration.turning import has_turned
from ..core.arrays import Array
from ..core.errors import SelfCalWarning

#: In metres. A file that rounds to this still holds the same geometry.
_SAME_PLACE = 1e-6
#: Of unit vectors. A file that rounds its orientations to three digits still holds the same axes.
_SAME_AXIS = 2e-3
#: A velocity axis in pressure units has the length 1, and one in m/s the length 1 / (ρc), far below this.
_SHORTEST_AXIS_IN_PA = 0.5


def stated_geometry(calibration: Calibration, mics: ac.MicGeom | None = None) -> tuple[ac.MicGeom, list[int]]:
    """Return a new geometry without a mask, and the channels of which it is unknown what they measure."""
    if mics is not None:
        return _checked(calibration, mics), []
    if not (calibration.mic_positions.any() or calibration.mic_axes.any() or calibration.refined_positions.any()):
        raise ValueError('This calibration does not record the geometry, so there is none to export.')
    if not calibration.mic_axes.any():
        return Geometry(pos_total=_all_positions(calibration)), []
    if recorded := _recorded_sensors(calibration):
        return recorded, []
    return _sensors_from_axes(calibration), masked_channels(calibration)


def _fits(calibration: Calibration, positions: Array) -> bool:
    """Whether these are the positions of all channels that the calibration started from, or arrived at."""
    return positions.shape == (3, calibration.num_channels_total) and any(
        np.allclose(positions[:, calibration.channel_numbers], known, rtol=0, atol=_SAME_PLACE)
        for known in (calibration.mic_positions, calibration.refined_positions)
    )


def _can_be_turned(calibration: Calibration, sensors: VectorSensorGeom) -> bool:
    """Whether the sensors have the stated or the refined axes, where it matters. Others would be turned wrongly."""
    own, lengths = sensors.axes_total()[:, calibration.channel_numbers], np.linalg.norm(calibration.mic_axes, axis=0)
    return not has_turned(calibration) or any(
        np.allclose(own, known / np.where(lengths > 0, lengths, 1), rtol=0, atol=_SAME_AXIS)
        for known in (calibration.mic_axes, calibration.refined_axes)
    )


def _checked(calibration: Calibration, mics: ac.MicGeom) -> ac.MicGeom:
    if not _fits(calibration, mics.pos_total):
        raise ValueError(
            f'This is not the geometry that the calibration was made with: it must list all '
            f'{calibration.num_channels_total} channels, masked ones too, at the same positions. Check its unit.'
        )
    if isinstance(mics, VectorSensorGeom):
        if not _can_be_turned(calibration, mics):
            raise ValueError(
                'This is not the geometry that the calibration was made with: its velocity axes point elsewhere. '
                'Check its components, orientation and velocity_sign.'
            )
        return VectorSensorGeom(**mics.layout())
    if calibration.mic_axes.any():
        raise ValueError('The calibration is for vector sensors. Give their geometry as a VectorSensorGeom or its XML.')
    return Geometry(pos_total=_finite(mics.pos_total))


def _all_positions(calibration: Calibration) -> Array:
    try:
        recorded = np.array(calibration.settings.get('positions_total', ()), dtype=float)
    except (ValueError, TypeError):
        recorded = np.zeros(0)
    if _fits(calibration, recorded):
        return _finite(recorded)
    if masked := masked_channels(calibration):
        raise ValueError(
            f'The calibration does not record where its masked channels ({listed(masked)}) are. Give the geometry of '
            'all channels that it was made with: --mics GEOMETRY, or mics= in Python.'
        )
    return calibration.mic_positions[:, np.argsort(calibration.channel_numbers)]


def _finite(positions: Array) -> Array:
    known = np.isfinite(positions).all(axis=0)
    if not known.all():
        message = f'The masked channels {listed(np.flatnonzero(~known))} have no position, and are put at the origin.'
        warnings.warn(message, SelfCalWarning, stacklevel=2)
    return np.where(known, positions, 0)


def _recorded_sensors(calibration: Calibration) -> VectorSensorGeom | None:
    try:
        sensors = VectorSensorGeom(**calibration.settings['vector_sensors'])
        return sensors if _fits(calibration, sensors.pos_total) and _can_be_turned(calibration, sensors) else None
    except (KeyError, TypeError, ValueError, TraitError):
        return None


def _sensors_from_axes(calibration: Calibration) -> VectorSensorGeom:
    """Make each channel a sensor of its own, which describes any order of channels and any axes."""
    positions = _all_positions(calibration)
    components, rotations = ['p'] * positions.shape[1], np.tile(np.eye(3), (positions.shape[1], 1, 1))
    lengths = np.linalg.norm(calibration.mic_axes, axis=0)
    for number, axis, length in zip(calibration.channel_numbers, calibration.mic_axes.T, lengths, strict=True):
        if length:
            nearest, across = int(np.abs(axis).argmax()), null_space(axis[None])[:, 0]
            frame = np.column_stack([axis / length, across, np.cross(axis / length, across)])
            components[number], rotations[number] = 'xyz'[nearest], np.roll(frame, nearest, axis=1)
    sensors = VectorSensorGeom(sensor_pos=positions, components=components, orientation=rotations)
    if lengths.max() < _SHORTEST_AXIS_IN_PA:
        sensors.velocity_unit = 'm/s'
        if speed := calibration.stated_speed_of_sound:
            sensors.density = float(1 / (lengths.max() * speed))
    warnings.warn(
        'The calibration records the axes of its vector sensors, but not their layout. Each channel is written as a '
        'sensor of its own, with a pressure_scale of 1. To keep the layout, give the geometry that it was made with: '
        '--mics GEOMETRY, or mics= in Python.',
        SelfCalWarning,
        stacklevel=2,
    )
    return sensors
