"""The refined geometry for other programs: Acoular's XML, and a CSV table."""

import csv
import warnings
from pathlib import Path
from xml.etree.ElementTree import Comment, Element, SubElement

import acoular as ac

import numpy as np

from .._support.atomic import atomic_output
from ..blocks.geometry.refined import with_axes, with_positions
from ..blocks.geometry.sensor_xml import write_xml
from ..blocks.geometry.sensors import VectorSensorGeom
from ..calibration import Calibration
from ..calibration.displacement import has_moved
from ..calibration.selection import check_some_usable
from ..calibration.summary import advised_mask, channel_name, listed, masked_channels, verdict
from ..calibration.turning import angles_turned, has_turned
from ..core.arrays import Array
from ..core.errors import SelfCalWarning
from .exports import warn_of_unreliable_export, xml_text
from .stated_geometry import stated_geometry
from .text import PathLike, spreadsheet_text

_COLUMNS = [f'{prefix}{axis}' for prefix in ('', 'std_', 'stated_') for axis in 'xyz']


def export_geometry_xml(
    calibration: Calibration, path: PathLike, *, mics: ac.MicGeom | None = None, without_bad_channels: bool = False
) -> None:
    """Write the refined geometry in metres, for `acoular.MicGeom` and `read_geometry`.

    The file lists every channel of the recording in order, so give the geometry the same `invalid_channels` as the
    recording. It also records the standard errors, the stated positions, and the speed of sound to use with it.
    Vector sensors have their refined orientation.

    Parameters
    ----------
    calibration
        Where it refined nothing, the file holds the stated positions.
    path
        The file to write.
    mics
        The geometry that the calibration was made with. It is needed only if the calibration does not record its
        masked channels or the layout of its vector sensors, as in a file of format version 1.
    without_bad_channels
        List neither bad nor masked channels. The file then fits data without those, and needs no `invalid_channels`.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> stated = [[0, 0.1, 0], [0, 0, 0.1], [0, 0, 0]]
    >>> refined = [[0, 0.102, 0], [0, 0, 0.1], [0, 0, 0]]
    >>> known = sc.Calibration(frequencies=[1000], gains=[1, 1, 1], mic_positions=stated, refined_positions=refined)
    >>> sc.export_geometry_xml(known, 'refined.xml')
    >>> sc.read_geometry('refined.xml').pos[0]
    array([0.   , 0.102, 0.   ])
    """
    stated, unknown = stated_geometry(calibration, mics)
    refined, rows = _refined(calibration, stated)
    numbers = _listed_channels(calibration, len(rows), without_bad_channels)
    if isinstance(refined, VectorSensorGeom):
        root = (refined.with_only(numbers) if len(numbers) < len(rows) else refined).xml_element()
        root.set('invalid_channels', ' '.join(str(number) for number in unknown if number in numbers))
    else:
        root = Element('MicArray')
        for number in numbers:
            SubElement(root, 'pos', Name=xml_text(channel_name(calibration, number) or f'Point {number + 1}'))
    masked, turns = set(masked_channels(calibration)), _turns(calibration)
    for number, element, row in zip(numbers, root.iter('pos'), rows[numbers].tolist(), strict=True):
        element.attrib |= dict(zip(_COLUMNS, map(repr, row), strict=True)) | turns.get(number, {})
        if number in masked:
            element.set('masked', 'true')
    root.attrib |= {'name': xml_text(Path(path).stem), 'unit': 'm'}
    if calibration.speed_of_sound is not None:
        root.attrib |= {name: repr(getattr(calibration, name)) for name in ('speed_of_sound', 'speed_of_sound_std')}
    lines = _explanation(calibration, without_bad_channels)
    if has_turned(calibration):
        lines.insert(1, 'The orientations of the vector sensors are refined.')
    root.insert(0, Comment(f' {" ".join(lines)} '))
    warn_of_unreliable_export(calibration)
    write_xml(root, path)


def export_geometry_csv(
    calibration: Calibration, path: PathLike, *, mics: ac.MicGeom | None = None, without_bad_channels: bool = False
) -> None:
    """Write the refined positions in metres as a table with one row for each channel.

    The table also holds the standard errors and the stated positions. It holds no orientation, so `read_geometry` reads
    it as plain microphones, and turned vector sensors raise a warning.

    Parameters
    ----------
    calibration, path, mics, without_bad_channels
        As in `export_geometry_xml`.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> stated = [[0, 0.1, 0], [0, 0, 0.1], [0, 0, 0]]
    >>> refined = [[0, 0.102, 0], [0, 0, 0.1], [0, 0, 0]]
    >>> known = sc.Calibration(frequencies=[1000], gains=[1, 1, 1], mic_positions=stated, refined_positions=refined)
    >>> sc.export_geometry_csv(known, 'refined.csv')
    >>> sc.read_geometry('refined.csv').pos[0]
    array([0.   , 0.102, 0.   ])
    """
    _, rows = _refined(calibration, stated_geometry(calibration, mics)[0])
    masked, numbers = set(masked_channels(calibration)), _listed_channels(calibration, len(rows), without_bad_channels)
    warn_of_unreliable_export(calibration)
    if has_turned(calibration):
        message = 'A CSV table holds no orientation, so it lacks the turns of the vector sensors. Export XML for those.'
        warnings.warn(message, SelfCalWarning, stacklevel=2)
    with atomic_output(path) as temporary, temporary.open('w', encoding='utf-8', errors='replace', newline='') as file:
        # No commas: a spreadsheet would split these lines at them.
        file.writelines(f'# {line.replace(",", "")}\n' for line in _explanation(calibration, without_bad_channels))
        writer = csv.writer(file, lineterminator='\n')
        writer.writerow(['channel', 'name', *(f'{column}_m' for column in _COLUMNS), 'masked'])
        for number, row in zip(numbers, rows[numbers].tolist(), strict=True):
            name = spreadsheet_text(' '.join(channel_name(calibration, number).split()))
            writer.writerow([number, name, *row, int(number in masked)])


def _listed_channels(calibration: Calibration, total: int, only_usable: bool) -> list[int]:
    numbers = np.setdiff1d(np.arange(total), advised_mask(calibration) if only_usable else []).tolist()
    check_some_usable(len(numbers))
    return numbers


def _refined(calibration: Calibration, stated: ac.MicGeom) -> tuple[ac.MicGeom, Array]:
    """Return the refined geometry of all channels, and a row of the `_COLUMNS` for each."""
    numbers = calibration.channel_numbers
    refined = with_axes(with_positions(stated, numbers, calibration.refined_positions), numbers, calibration)
    std = np.zeros_like(stated.pos_total)
    std[:, numbers] = calibration.position_std
    before = with_positions(stated, numbers, calibration.mic_positions)
    return refined, np.vstack([refined.pos_total, std, before.pos_total]).T


def _turns(calibration: Calibration) -> dict[int, dict[str, str]]:
    """Return the XML attributes of each channel whose axis was refined, by its unmasked number."""
    columns = calibration.channel_numbers, angles_turned(calibration), calibration.axis_std_deg
    return {
        number: {'turned_deg': repr(angle), 'axis_std_deg': repr(std)}
        for number, angle, std in zip(*(column.tolist() for column in columns), strict=True)
        if angle or std
    }


def _explanation(calibration: Calibration, only_usable: bool) -> list[str]:
    origin = 'refined by self-calibration' if has_moved(calibration) else 'as stated: self-calibration moved none'
    lines = [
        f'Positions in metres {origin}. std is the standard error, and 0 means held as stated.',
        'Every channel of the recording is listed. Mask the same channels as in the recording.',
    ]
    if only_usable and (dropped := advised_mask(calibration)):
        lines[-1] = f'The bad or masked channels {listed(dropped)} are left out. Use it with data that lack them too.'
    if speed := calibration.speed_of_sound:
        error = calibration.speed_of_sound_std
        how = f'standard error {error:.2g} m/s' if error else 'not estimated'
        lines.append(f'Use them with a speed of sound of {speed:.6g} m/s ({how}).')
    return [*lines, verdict(calibration, only_usable)]
