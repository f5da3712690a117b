"""Array geometries in users' formats."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element

import acoular as ac

import numpy as np

from ..blocks.geometry.sensor_xml import sensor_traits
from ..blocks.geometry.sensors import Geometry, VectorSensorGeom
from ..blocks.provenance import note_geometry_file
from ..core.arrays import Array
from ..core.errors import SelfCalWarning
from ..core.limits import check_channels
from .formats import detection
from .formats.arrays import array_contents
from .formats.hdf5 import hdf5_contents, open_hdf5
from .masks import checked_mask
from .position_arrays import positions_in
from .position_table import (
    METRES_PER_UNIT,
    PositionTable,
    check_channel_order,
    is_channel_heading,
    length_unit,
    parse_position_table,
)
from .text import PathLike, existing_file, parse_xml, read_text, to_numbers
from .workbook import positions_in_workbook

#: In metres. An array of no stated unit that is wider than this is more likely given in centimetres or millimetres.
_IMPLAUSIBLE_WIDTH = 20.0


def read_geometry(
    path: PathLike,
    *,
    unit: str | None = None,
    invalid_channels: Iterable[int] = (),
    dataset: str | None = None,
    encoding: str | None = None,
) -> ac.MicGeom:
    """Read an array's geometry from Acoular XML, a CSV, text or Excel table, or a MATLAB, NumPy or HDF5 file.

    Parameters
    ----------
    path
        The file, or the name of a geometry that Acoular ships, such as 'tub_vogel64'.
    unit
        'm', 'cm', 'mm', 'in' or 'ft', for a file that states none. By default metres.
    invalid_channels
        Channels to leave out, counted from 0.
    dataset
        The variable or the sheet of the positions, if there are several candidates.
    encoding
        The code page of a text file that is neither Unicode nor Western European, such as 'cp1251' or 'gbk'.

    Returns
    -------
    acoular.MicGeom
        With `pos` (3, channels) in metres. A `VectorSensorGeom` if the file describes vector sensors.

    Raises
    ------
    ValueError
        If the file is no geometry, or could mean two things. The message names the remedy.

    Examples
    --------
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> sc.read_geometry('tub_vogel64', invalid_channels=[1, 7]).num_mics
    62
    >>> np.savetxt('array.csv', [[0, 0], [120, -30], [-85, 42]], delimiter=';', header='x [mm];y [mm]', comments='')
    >>> sc.read_geometry('array.csv').pos[0]
    array([ 0.   ,  0.12 , -0.085])
    """
    return read_named_geometry(path, unit, invalid_channels, dataset, encoding)[0]


def read_named_geometry(
    path: PathLike,
    unit: str | None = None,
    invalid_channels: Iterable[int] = (),
    dataset: str | None = None,
    encoding: str | None = None,
) -> tuple[ac.MicGeom, list[str]]:
    """Return a geometry, and the names that its file gives to all channels, or no names."""
    path = locate_file(path)
    traits = {}
    if (kind := detection.format_of(path)) == 'hdf5':
        with open_hdf5(path) as file:
            table = positions_in(hdf5_contents(file), path, dataset)
    elif kind in ('mat', 'npy', 'npz'):
        table = positions_in(array_contents(path, kind), path, dataset)
    elif kind == 'xlsx':
        table = positions_in_workbook(path, dataset)
    elif what := _other_format(path, kind):
        raise ValueError(f'{path} is {what}, not a text file. Give the positions as XML, CSV, .xlsx, .mat or .npy.')
    elif (text := read_text(path, encoding)).lstrip().startswith('<') or re.search(r'(?i)<pos\s', text):
        root = parse_xml(text, path)
        if root.find('.//sensor[@components]') is None:
            table = _xml_table(root, 'pos', path)
        else:
            table, traits = _xml_table(root, 'sensor', path), _sensor_traits(root, path)
    else:
        table = parse_position_table(text, path)
    check_channels(table.numbers.shape[1])
    positions = _in_metres(table, unit, path)

    mics = VectorSensorGeom(**traits | {'sensor_pos': positions}) if traits else Geometry(pos_total=positions)
    mics.invalid_channels = checked_mask([*mics.invalid_channels, *invalid_channels], mics.pos_total.shape[1], path)
    note_geometry_file(mics, path)
    return mics, [] if traits else table.names


def _other_format(path: Path, kind: str | None) -> str | None:
    if kind:
        return f'a {kind.upper()} file'
    if detection.has_audio_signature(path):
        return 'a recording'
    foreign = detection.foreign_format(path)
    return foreign[0] if foreign else None


def locate_file(path: PathLike) -> Path:
    """Return the user's file, or else the XML file of that name that Acoular ships."""
    path = Path(path).expanduser()
    if path.exists() or len(path.parts) != 1:
        return existing_file(path)
    shipped = {file.stem.lower(): file for file in sorted(Path(ac.__file__).with_name('xml').glob('*.xml'))}
    if found := shipped.get(path.name.lower().removesuffix('.xml')):
        return found
    if path.suffix:
        return existing_file(path)
    raise FileNotFoundError(f'{path} is neither a file nor one of the names that Acoular ships: {", ".join(shipped)}.')


def _xml_table(root: Element, tag: str, path: Path) -> PositionTable:
    entries = [element.attrib for element in root.iter(tag)]
    if not entries:
        raise ValueError(f'{path} is not a geometry: it has no <pos x="..." y="..." z="..."> elements.')
    if 'factor' in entries[0] and 'x' not in entries[0]:
        raise ValueError(f'{path} is a level calibration, not a geometry. On the command line, pass it as --calib.')
    check_channels(len(entries))
    for name in filter(is_channel_heading, entries[0]):
        check_channel_order([entry.get(name, '') for entry in entries], name, path)
    # One missing z among others is a slip, not a plane.
    axes = 'xyz' if any(entry.get('z') for entry in entries) else 'xy'
    cells = [
        (f'{path}: {axis} of <{tag}> number {count}', entry.get(axis, ''))
        for axis in axes
        for count, entry in enumerate(entries, 1)
    ]
    numbers = np.zeros((3, len(entries)))
    numbers[: len(axes)] = np.reshape(to_numbers(cells), (len(axes), -1))
    spellings = {node.get('unit') or node.get('units') for node in [root, *root.iter(tag)]}
    units = {length_unit(spelling, path) for spelling in spellings if spelling}
    if len(units) > 1:
        raise ValueError(f'{path} gives positions both in {" and in ".join(sorted(units))}. Keep to one unit.')
    names = [entry.get('name', '') for entry in entries]
    return PositionTable(numbers, [next(iter(units), None)] * 3, names if any(names) else [])


def _sensor_traits(root: Element, path: Path) -> dict[str, object]:
    if not any(sensor.get('z') for sensor in root.iter('sensor')):
        for sensor in root.iter('sensor'):
            sensor.set('z', '0')
    try:
        return sensor_traits(root)
    except ValueError as error:
        raise ValueError(f'{path}: {error}') from None


def _in_metres(table: PositionTable, unit: str | None, path: Path) -> Array:
    given = unit and length_unit(unit, 'The unit of the geometry')
    if given and (others := set(table.units) - {None, given}):
        raise ValueError(f'{path} states that it is in {others.pop()}, not in {given}. Do not give a unit for it.')
    if not given and None in table.units and any(table.units):
        raise ValueError(f'{path} states different units for two axes and none for the third. State all three.')
    width = np.ptp(table.numbers, axis=1).max()
    if not given and not any(table.units) and width > _IMPLAUSIBLE_WIDTH:
        warnings.warn(
            f'{path} states no unit, and in metres the array is {width:g} m wide. '
            'Give the unit with --mics-unit, or with unit= in Python.',
            SelfCalWarning,
            stacklevel=4,
        )
    return table.numbers * np.array([[METRES_PER_UNIT[stated or given or 'm']] for stated in table.units])
