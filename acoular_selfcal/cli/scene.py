"""The flags that describe the array and its sources, and the objects made from them."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import acoular as ac

import numpy as np

from ..blocks.geometry.medium import uniform_flow
from ..blocks.geometry.search_grid import direction_grid, point_grid, steering_vector
from ..blocks.geometry.sensors import VectorSensorGeom
from ..core.arrays import Array
from ..core.model.directions import unit_vectors
from ..io.geometry import locate_file, read_named_geometry
from ..io.masks import checked_mask
from . import values

_USUAL_SPEED = 343.0
_PRESETS = {'ambix': VectorSensorGeom.ambix, 'fuma': VectorSensorGeom.fuma}
_CONVENTIONS = ('orientation', 'channel_order', 'velocity_unit', 'velocity_sign')


@dataclass(frozen=True)
class Scene:
    """An array, and what is known of the sources."""

    steer: ac.SteeringVector
    geometry_file: Path | None
    channel_names: list[str]
    #: Positions among the valid channels.
    reference_channels: list[int]
    known_sources: Array | None


def add_scene(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    array = parser.add_argument_group('array', 'Channels count from 0, as in the recording: 1 7, or 1,7, or 8-15.')
    array.add_argument(
        '--mics',
        metavar='GEOMETRY',
        help='Acoular XML; a CSV, text or .xlsx table; a MATLAB, NumPy or AIAA file; or a name that Acoular ships, '
        'such as tub_vogel64; it lists all channels, masked ones too; required, except for a single vector sensor',
    )
    values.add_geometry_reading(array)
    array.add_argument(
        '--sphere',
        action='store_true',
        help='the microphones sit on a hard sphere, whose centre and radius follow from their positions',
    )
    values.add_channels(array, '--invalid-channels', 'channels to mask')
    values.add_channels(
        array, '--reference-channels', 'channels known to be right (default: all average to 0 dB and 0 deg)'
    )

    vector = parser.add_argument_group('vector sensors', 'An XML file from VectorSensorGeom needs none of these.')
    vector.add_argument(
        '--vector-sensors',
        type=str.lower,
        metavar='COMPONENTS',
        help='put a vector sensor at each position: its channels in order, such as pxy or pxyz, or ambix or fuma',
    )
    vector.add_argument('--orientation', type=values.number, metavar='DEG', help='their turn about z (default: 0)')
    vector.add_argument(
        '--channel-order', choices=('sensor', 'component'), help='p0 x0 y0 p1 ... (default), or p0 p1 ... x0 x1 ...'
    )
    vector.add_argument('--velocity-unit', choices=('Pa', 'm/s'), help='of the velocity channels (default: Pa)')
    vector.add_argument(
        '--velocity-sign',
        choices=('arrival', 'physical'),
        help='positive towards the source as in B-format (default), or away from it',
    )

    sources = parser.add_argument_group('sources', 'Without limits, a wide grid is chosen for the array.')
    sources.add_argument(
        '--distance',
        type=values.nonzero,
        metavar='Z',
        help="the sources are near a plane Z metres from the array's centre; a negative Z is the other side "
        '(default: they are sought by direction, and their range is found from the data)',
    )
    sources.add_argument(
        '--grid',
        nargs=4,
        type=values.number,
        metavar=('XMIN', 'XMAX', 'YMIN', 'YMAX'),
        help='limits in metres of a grid across z, with --distance',
    )
    for flag, origin in (('--azimuth', 'from +x towards +y'), ('--elevation', 'from the x-y plane towards +z')):
        purpose = f'limits for far sources, in degrees {origin}'
        sources.add_argument(flag, nargs=2, type=values.number, metavar=('MIN', 'MAX'), help=purpose)
    sources.add_argument(
        '--grid-step', type=values.positive, metavar='STEP', help='in metres with --distance, else in degrees'
    )
    sources.add_argument(
        '--speed-of-sound', type=values.positive, metavar='C', help='in m/s (default: as the recording states, or 343)'
    )
    sources.add_argument(
        '--mach',
        nargs='+',
        type=values.number,
        metavar='M',
        help='a uniform flow around sources and microphones: its Mach number along +x, or MX MY MZ; 0 overrules the '
        'file (default: as the recording states, or none)',
    )
    sources.add_argument(
        '--known-source',
        nargs='+',
        type=values.number,
        action='append',
        default=[],
        metavar='X',
        help='a calibrator at X Y Z in metres with --distance, else at AZIMUTH [ELEVATION] in degrees; it plays in '
        'every take; repeat the flag for several',
    )


def read_scene(arguments: argparse.Namespace) -> Scene:
    """Return what the flags describe."""
    file = None if arguments.mics is None else locate_file(arguments.mics)
    mics, names = _geometry(arguments, file)
    total = mics.pos_total.shape[1]
    mics.invalid_channels = checked_mask([*mics.invalid_channels, *arguments.invalid_channels], total, 'the array')
    valid = [channel for channel in range(total) if channel not in mics.invalid_channels]
    for channel in arguments.reference_channels:
        if channel not in valid:
            problem = 'is masked' if channel < total else f'does not exist: the array has the channels 0 to {total - 1}'
            raise ValueError(f'The reference channel {channel} {problem}.')
    speed = arguments.speed_of_sound or _USUAL_SPEED
    steer = steering_vector(mics, _grid(arguments, mics, speed), speed, arguments.sphere)
    if arguments.mach is not None:
        if len(arguments.mach) not in (1, 3):
            raise ValueError('--mach takes one number for a flow along +x, or three for x, y and z.')
        steer.env = uniform_flow(speed, [*arguments.mach, 0, 0][:3])
    return Scene(
        steer=steer,
        geometry_file=file,
        channel_names=names,
        reference_channels=[valid.index(channel) for channel in arguments.reference_channels],
        known_sources=_known_sources(arguments),
    )


def _geometry(arguments: argparse.Namespace, file: Path | None) -> tuple[ac.MicGeom, list[str]]:
    components = arguments.vector_sensors
    if file is not None:
        mics, names = read_named_geometry(file, **values.geometry_reading(arguments))
    elif components:
        mics, names = ac.MicGeom(pos_total=np.zeros((3, 1))), []
    else:
        raise ValueError('The geometry is missing. Give it with --mics GEOMETRY.')
    conventions = {name: getattr(arguments, name) for name in _CONVENTIONS if getattr(arguments, name) is not None}
    if isinstance(mics, VectorSensorGeom):
        if components or conventions:
            raise ValueError(f'{file} describes its vector sensors itself. Leave out the flags for them.')
    elif components in _PRESETS:
        return _PRESETS[components](mics.pos_total, **conventions), []
    elif components:
        return VectorSensorGeom(sensor_pos=mics.pos_total, components=components, **conventions), []
    elif conventions:
        raise ValueError(f'--{next(iter(conventions)).replace("_", "-")} needs --vector-sensors.')
    return mics, names


def _grid(arguments: argparse.Namespace, mics: ac.MicGeom, speed: float) -> ac.Grid:
    step = arguments.grid_step
    if arguments.distance is None:
        if arguments.grid:
            raise ValueError('--grid needs --distance. For far sources, use --azimuth and --elevation.')
        return direction_grid(mics, speed, azimuth=arguments.azimuth, elevation=arguments.elevation, step=step)
    if arguments.azimuth or arguments.elevation:
        raise ValueError('--azimuth and --elevation are for far sources. With --distance, use --grid.')
    return point_grid(mics, arguments.distance, speed, limits=arguments.grid, step=step)


def _known_sources(arguments: argparse.Namespace) -> Array | None:
    given = arguments.known_source
    if not given:
        return None
    if arguments.distance is not None:
        if any(len(source) != 3 for source in given):
            raise ValueError('With --distance, --known-source takes X Y Z in metres.')
        return np.array(given).T
    if any(len(source) > 2 for source in given):
        raise ValueError('Without --distance, --known-source takes AZIMUTH [ELEVATION] in degrees.')
    return np.column_stack([unit_vectors(*source) for source in given])
