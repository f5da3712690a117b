"""Existing level calibrations in Acoular's XML."""

import numpy as np

from ..core.arrays import Array
from ..core.limits import check_channels
from .geometry import locate_file
from .text import PathLike, parse_xml, read_text, to_numbers


def read_levels(path: PathLike) -> Array:
    """Return the factor (Q) by which an Acoular ``Calib`` file multiplies each channel."""
    path = locate_file(path)
    entries = [element.attrib for element in parse_xml(read_text(path, has_names=False), path).iter('pos')]
    if not any('factor' in entry for entry in entries):
        raise ValueError(f'{path} is not a level calibration: it has no <pos factor="..."> elements.')
    check_channels(len(entries))
    cells = [(f'{path}: the factor of channel {n}', entry.get('factor', '')) for n, entry in enumerate(entries)]
    return np.array(to_numbers(cells))
