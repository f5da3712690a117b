"""The geometry of arrays with vector sensors."""

import os
from pathlib import Path
from typing import Any, Self
from xml.etree.ElementTree import Element

import acoular as ac

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation
from traits.api import CList, Dict, Enum, Float, Int, List, Property, Str, Union, cached_property

from ..._support.private_api import load_geometry_again
from ...core.arrays import Array
from ...core.limits import check_channels
from ...core.model.manifold import Sensors
from ..caching.digests import content_digest
from ..trait_types import Numbers
from .sensor_xml import read_sensor_xml, sensor_element, write_xml

_LAYOUT = ['sensor_pos', 'components', 'components_items', 'channel_order']
_CONVENTIONS = ['_orientation', 'velocity_unit', 'velocity_sign', 'density', 'pressure_scale']
_MASK = ['invalid_channels', 'invalid_channels_items']


class Geometry(ac.MicGeom):
    """Microphone positions with a digest from their content."""

    #: The file that `read_geometry` read, for the report.
    provenance: Any = Dict()

    #: Identifies the valid positions by content, however many they are. (read-only)
    digest = Property(depends_on=['pos'])

    @cached_property
    def _get_digest(self) -> str:
        return content_digest(self.pos)


class VectorSensorGeom(ac.MicGeom):
    """An array of vector sensors, or of vector sensors and microphones, with one entry per channel.

    `pos`, `num_mics` and `invalid_channels` count channels, so a sensor's position repeats for each of its components.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> mics = sc.VectorSensorGeom(sensor_pos=[[0, 0.1], [0, 0], [0, 0]], components=['pxy', 'p'])
    >>> mics.channels
    [(0, 'p'), (0, 'x'), (0, 'y'), (1, 'p')]
    >>> mics.export_mpos('probes.xml')
    >>> sc.read_geometry('probes.xml').num_mics
    4
    """

    #: An XML file from `export_mpos`, or an ordinary Acoular geometry that gives the sensors' positions.
    file = Property(transient=True)

    #: Positions of the sensors in metres, (3, sensors).
    sensor_pos = Numbers(dtype=float, value=np.zeros((3, 0)))

    #: A sensor's channels in their order: p for pressure, and x, y, z for velocity along its own axes. One string for
    #: all sensors, or a list with one for each, in which 'p' is a microphone.
    components = Union(Str('pxy'), List(Str))

    #: How the sensors are turned: an angle about z in degrees, a rotation matrix whose columns are the sensor's axes,
    #: or a SciPy `Rotation`. One for all sensors, or one for each. Reads back as matrices.
    orientation = Property(transient=True)

    #: 'sensor' is p0 x0 y0 p1 x1 y1 …, and 'component' is p0 p1 … x0 x1 … y0 y1 ….
    channel_order = Enum('sensor', 'component')

    #: 'm/s', or 'Pa' for velocity times the impedance ρc, so that a plane wave reads the same on both kinds of channel.
    velocity_unit = Enum('Pa', 'm/s')

    #: 'arrival' is in phase with the pressure for sound from the positive side of the axis, as in B-format.
    #: 'physical' is the particle velocity, which points away from the source.
    velocity_sign = Enum('arrival', 'physical')

    #: The medium's density in kg/m³. With the environment's speed of sound, it gives the impedance for velocity in m/s.
    density = Float(1.204)

    #: What a pressure channel reads for a unit pressure.
    pressure_scale = Float(1.0)

    #: Channels to leave out, counted from 0 before any masking.
    invalid_channels = CList(Int)

    #: The file that `read_geometry` read, for the report.
    provenance: Any = Dict()

    #: Positions of all channels in metres, masked ones included, (3, channels). (read-only)
    pos_total = Property()

    #: Positions of the valid channels in metres, (3, `num_mics`). (read-only)
    pos = Property(depends_on=_LAYOUT + _MASK)

    #: The number of valid channels. (read-only)
    num_mics = Property(depends_on=_LAYOUT + _MASK)

    #: The mean of `pos` in metres, (3). (read-only)
    center = Property()

    #: The largest distance between two sensors, in metres. (read-only)
    aperture = Property()

    #: The sensor and the component of each valid channel, such as (0, 'p'). (read-only)
    channels = Property()

    #: A unique identifier for the geometry, based on its content. (read-only)
    digest = Property(depends_on=_LAYOUT + _CONVENTIONS + _MASK)

    _file = Union(None, Str)
    _orientation = Numbers(dtype=float, value=np.eye(3))

    # Acoular loads files in an observer of this name, where errors are only logged. The setter of `file` raises them.
    _import_mpos = None

    @classmethod
    def ambix(cls, sensor_pos: ArrayLike = ((0.0,), (0.0,), (0.0,)), **traits: Any) -> Self:
        """Return first-order AmbiX microphones (W Y Z X, SN3D), by default one at the origin.

        Parameters
        ----------
        sensor_pos
            Their positions in metres, (3, sensors).
        **traits
            Further traits, such as `orientation`.

        Returns
        -------
        VectorSensorGeom
            With the components 'pyzx'.
        """
        return cls(sensor_pos=sensor_pos, components='pyzx', **traits)

    @classmethod
    def fuma(cls, sensor_pos: ArrayLike = ((0.0,), (0.0,), (0.0,)), **traits: Any) -> Self:
        """Return first-order FuMa microphones (W X Y Z, with W 3 dB down), by default one at the origin.

        Parameters
        ----------
        sensor_pos
            Their positions in metres, (3, sensors).
        **traits
            Further traits, such as `orientation`.

        Returns
        -------
        VectorSensorGeom
            With the components 'pxyz'.
        """
        return cls(sensor_pos=sensor_pos, components='pxyz', pressure_scale=np.sqrt(0.5), **traits)

    def export_mpos(self, filename: str | os.PathLike[str]) -> None:
        """Write the whole geometry as XML. Acoular's `MicGeom` reads the valid channels' positions from it.

        Parameters
        ----------
        filename
            The file to write. `read_geometry` and the trait `file` read it back.
        """
        root = self.xml_element()
        root.set('name', ''.join(filter(str.isprintable, Path(filename).stem)))
        write_xml(root, filename)

    def xml_element(self) -> Element:
        """Return the geometry as XML.

        Returns
        -------
        xml.etree.ElementTree.Element
            The root of the document that `export_mpos` writes.
        """
        return sensor_element(self, self._sensor_components(), self._rotations())

    def layout(self) -> dict[str, Any]:
        """Return the keywords that build this geometry again without its mask.

        Returns
        -------
        dict
            Plain JSON values.
        """
        return {
            'sensor_pos': self._positions().tolist(),
            'components': self._sensor_components(),
            'orientation': self._rotations().tolist(),
            **self.trait_get('channel_order', 'velocity_unit', 'velocity_sign', 'density', 'pressure_scale'),
        }

    def with_only(self, numbers: list[int]) -> 'VectorSensorGeom':
        """Return a geometry of some of the channels.

        Parameters
        ----------
        numbers
            The channels to keep, in rising order, counted from 0 before any masking.

        Returns
        -------
        VectorSensorGeom
            A new geometry, without a mask.
        """
        every = self._all_channels()
        wanted = [every[number] for number in numbers]
        owners = sorted({sensor for sensor, _ in wanted})
        kinds = [''.join(kind for sensor, kind in wanted if sensor == owner) for owner in owners]

        def built(sensors: list[int], components: list[str], order: str) -> VectorSensorGeom:
            places = {'sensor_pos': self._positions()[:, sensors], 'orientation': self._rotations()[sensors]}
            return VectorSensorGeom(**self.layout() | places | {'components': components, 'channel_order': order})

        grouped = built(owners, kinds, self.channel_order)
        if [(owners[sensor], kind) for sensor, kind in grouped.channels] == wanted:
            return grouped
        # The order by component follows the fullest sensor, which may now be another. Single channels keep any order.
        return built([sensor for sensor, _ in wanted], [kind for _, kind in wanted], 'sensor')

    def sensor_numbers(self) -> Array:
        """Return the sensor that each channel belongs to.

        Returns
        -------
        numpy.ndarray
            (channels), counted from 0, masked channels included.
        """
        return np.array([sensor for sensor, _ in self._all_channels()], dtype=int)

    def axes_total(self) -> Array:
        """Return the velocity axis of each channel.

        Returns
        -------
        numpy.ndarray
            Unit vectors (3, channels) with their sign, masked channels included. Zero for a pressure channel.
        """
        return self._axes(self._all_channels(), 1.0)

    def sensors(self, speed_of_sound: float) -> Sensors:
        """Return the valid channels as the estimators take them.

        Parameters
        ----------
        speed_of_sound
            In m/s, for the impedance.

        Returns
        -------
        Sensors
            Positions (3, Q) in metres, sensitivities to pressure (Q), and velocity axes (3, Q) in their unit.
        """
        if not (0 < self.density < np.inf and 0 < self.pressure_scale < np.inf):
            raise ValueError('The density and the pressure_scale of a VectorSensorGeom must be positive.')
        scale = 1.0 if self.velocity_unit == 'Pa' else 1 / (self.density * speed_of_sound)
        channels = self.channels
        pressure = np.array([self.pressure_scale * (kind == 'p') for _, kind in channels])
        return Sensors(self.pos, pressure, self._axes(channels, scale))

    def _axes(self, channels: list[tuple[int, str]], length: float) -> Array:
        rotations = self._rotations() * (length if self.velocity_sign == 'arrival' else -length)
        axes = [np.zeros(3) if kind == 'p' else rotations[sensor, :, 'xyz'.index(kind)] for sensor, kind in channels]
        return np.reshape(axes, (-1, 3)).T

    def _get_file(self) -> str | None:
        return self._file

    def _set_file(self, file: str | os.PathLike[str] | None) -> None:
        if file is not None:
            self.trait_set(**read_sensor_xml(file))
        self._file = file and os.fspath(file)

    def _get_orientation(self) -> Array:
        return self._orientation

    def _set_orientation(self, orientation: Any) -> None:
        value = np.array(orientation.as_matrix() if isinstance(orientation, Rotation) else orientation, dtype=float)
        if value.ndim < 2 and np.isfinite(value).all():
            value = Rotation.from_rotvec(np.multiply.outer(value, [0, 0, 1]), degrees=True).as_matrix()
        square = value.ndim in (2, 3) and value.shape[-2:] == (3, 3)
        if not square or not np.allclose(value.swapaxes(-1, -2) @ value, np.eye(3), atol=2e-3):
            raise ValueError(
                'An orientation is an angle about z in degrees, a SciPy Rotation, or a 3 × 3 matrix whose columns are '
                'perpendicular unit vectors. Give one for all sensors, or one for each.'
            )
        self._orientation = value

    def _positions(self) -> Array:
        positions = self.sensor_pos[:, None] if self.sensor_pos.ndim == 1 else self.sensor_pos
        if positions.ndim != 2 or len(positions) != 3 or not np.isfinite(positions).all():
            raise ValueError(
                f'sensor_pos must hold finite x, y and z as three rows, but has the shape {self.sensor_pos.shape}.'
            )
        return positions

    def _rotations(self) -> Array:
        count = self._positions().shape[1]
        if self._orientation.ndim == 3 and len(self._orientation) not in (1, count):
            raise ValueError(f'There are {len(self._orientation)} orientations for {count} sensors.')
        return np.broadcast_to(self._orientation, (count, 3, 3))

    def _sensor_components(self) -> list[str]:
        count = self._positions().shape[1]
        given = [self.components] * count if isinstance(self.components, str) else self.components
        if len(given) != count:
            raise ValueError(f'components has {len(given)} entries for {count} sensors. Give one string, or one each.')
        components = [text.lower() for text in given]
        for text in set(components):
            if not text or len(set(text)) < len(text) or not set(text) <= set('pxyz'):
                raise ValueError(f"The components {text!r} must be letters out of 'pxyz', each at most once.")
        return components

    def _all_channels(self) -> list[tuple[int, str]]:
        channels = [(sensor, kind) for sensor, kinds in enumerate(self._sensor_components()) for kind in kinds]
        if self.channel_order == 'component':
            fullest_first = ''.join(sorted(self._sensor_components(), key=len, reverse=True))
            channels.sort(key=lambda channel: fullest_first.index(channel[1]))
        return channels

    def _get_channels(self) -> list[tuple[int, str]]:
        masked = set(self.invalid_channels)
        return [channel for number, channel in enumerate(self._all_channels()) if number not in masked]

    def _get_pos_total(self) -> Array:
        return self._positions()[:, self.sensor_numbers()]

    def _get_pos(self) -> Array:
        return np.ascontiguousarray(self._positions()[:, [sensor for sensor, _ in self.channels]])

    def _get_num_mics(self) -> int:
        return len(self.channels)

    def _get_center(self) -> Array | None:
        return self.pos.mean(axis=1) if self.num_mics else None

    def _get_aperture(self) -> float | None:
        return Sensors.microphones(self.pos).aperture if self.num_mics else None

    @cached_property
    def _get_digest(self) -> str:
        return content_digest(self)


def sensors_of(mics: ac.MicGeom | None, speed_of_sound: float) -> Sensors:
    """Return the valid channels of any geometry, or say why it cannot be used."""
    if mics is None:
        raise ValueError('No geometry is set. Pass mics=acoular.MicGeom(file=...).')
    if not isinstance(mics, VectorSensorGeom) and mics.file and os.path.exists(mics.file):
        _check_loads(mics)
    if set(range(mics.pos_total.shape[1])) <= set(mics.invalid_channels):
        raise ValueError('The geometry has no valid channel. Set its positions, and check invalid_channels.')
    check_channels(mics.num_mics)
    if not np.isfinite(mics.pos).all():
        raise ValueError('The geometry holds positions that are not finite. Correct them, or mask those channels.')
    return mics.sensors(speed_of_sound) if isinstance(mics, VectorSensorGeom) else Sensors.microphones(mics.pos)


def _check_loads(mics: ac.MicGeom) -> None:
    """Refuse a file that Acoular failed to load. It only logs that, and keeps the previous positions."""
    try:
        load_geometry_again(mics)
    except Exception as error:  # The loaders check nothing, and fail in any way.
        raise ValueError(
            f'Acoular failed to load the geometry {mics.file} ({error}). Look for decimal commas, a missing z or a '
            'wrong encoding, or load the file with acoular_selfcal.read_geometry.'
        ) from error
