"""Positions from the variables of MATLAB, NumPy and HDF5 files."""

import posixpath
import re
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.limits import check_channels
from .formats import aiaa
from .formats.contents import Contents, is_real_matrix, unpacked
from .position_table import METRES_PER_UNIT, PositionTable, length_unit

#: Among several arrays of the right shape, one with such a name is the microphones', unless it names something else.
_OF_MICROPHONES = re.compile('mic|sensor|array|geom', re.IGNORECASE)
_OF_OTHERS = re.compile('source|src|grid|speaker|axis|axes|orient|normal|dir', re.IGNORECASE)
_UNIT_ENDING = re.compile(rf'_({"|".join(METRES_PER_UNIT)})$', re.IGNORECASE)
_STORE = 'Store them as one array with a row of x, y, z for each channel.'


def positions_in(contents: Contents, path: Path, variable: str | None) -> PositionTable:
    """Return the positions in the named variable, or in the only one that can hold them."""
    if variable is None and (positions := aiaa.read_positions(contents, path)) is not None:
        table = PositionTable(positions, ['m'] * 3, [])
    else:
        names = _chosen(contents, path, variable)
        arrays = [contents.arrays[name] for name in names]
        check_channels(max(arrays[0].shape))
        rows = _in_rows(arrays[0], f'{path}: {names[0]}') if len(names) == 1 else list(map(np.ravel, arrays))
        positions = np.zeros((3, len(rows[0])))
        positions[: len(rows)] = rows
        table = PositionTable(positions, [_unit(contents, names, path)] * 3, [])
    if not np.isfinite(table.numbers).all():
        raise ValueError(f'{path}: some microphone positions are not numbers.')
    return table


def _chosen(contents: Contents, path: Path, variable: str | None) -> list[str]:
    """Return the name of one matrix, or those of the vectors x, y and perhaps z."""
    found = {
        name: [name] for name, array in contents.arrays.items() if is_real_matrix(array) and min(array.shape) in (2, 3)
    }
    found |= _vectors(contents, path)
    if variable is not None:
        wanted = '/' + variable.lstrip('/').lower()
        kept = [name for name in found if name.lower() == wanted]
    else:
        kept = [name for name in found if not _OF_OTHERS.search(name)]
        kept = [name for name in kept if _OF_MICROPHONES.search(name)] or kept
    if len(kept) == 1:
        return found[kept[0]]
    if not found:
        raise ValueError(f'{path} holds no microphone positions. {_STORE}')
    problem = f'has no positions named {variable!r}' if variable else 'does not say which array holds the microphones'
    raise ValueError(
        f'{path} {problem}. Choose among {", ".join(list(found)[:8])} with --mics-dataset, or dataset= in Python.'
    )


def _vectors(contents: Contents, path: Path) -> dict[str, list[str]]:
    """Return the sets of vectors whose names differ only in x, y and z, by the name of x."""
    sets = {}
    for name, array in contents.arrays.items():
        owner, leaf = posixpath.split(name)
        for letter in re.finditer('[xX]', leaf):
            siblings = (f'{owner}/{leaf[: letter.start()]}{axis}{leaf[letter.end() :]}' for axis in 'yz')
            y, z = map(contents.locate, siblings)
            if y and array.shape and array.size == max(array.shape) > 1 and array.dtype.kind in 'iuf':
                sets[name] = [name, y, *filter(None, [z])]
                others = [contents.arrays[other] for other in sets[name]]
                if any(other.size != array.size or other.dtype.kind not in 'iuf' for other in others):
                    raise ValueError(f'{path}: {", ".join(sets[name])} differ in length or type. {_STORE}')
    return sets


def _in_rows(array: Array, place: str) -> Array:
    if max(array.shape) <= 3:
        raise ValueError(
            f'{place} is {array.shape[0]} × {array.shape[1]}, and either axis may count the microphones. '
            'Give so small an array as a table with the header x, y, z.'
        )
    values = np.asarray(array, dtype=float)
    rows = values if len(values) <= 3 else values.T
    if len(rows) == 3 and rows[0].tolist() in ([*range(rows.shape[1])], [*range(1, rows.shape[1] + 1)]):
        raise ValueError(f'{place} begins with a count, which may be x or the channel. Give a table with a header.')
    return rows


def _unit(contents: Contents, names: list[str], path: Path) -> str | None:
    """Return the unit in the variable's name, on it, or beside it."""
    stated = [found[1] for name in names if (found := _UNIT_ENDING.search(name))]
    group, leaf = posixpath.split(names[0].lower())
    for owner, name, value in contents.entries():
        is_own = re.fullmatch(rf'{re.escape(leaf)}_?units?', name.lower()) and owner.lower() == group
        if is_own or (name.lower() in ('unit', 'units') and owner in names):
            stated.append(str(unpacked(value)))
        elif name.lower() in ('unit', 'units') and owner.lower() == group:
            # Beside a recording, this may be the unit of the samples.
            stated += [text for text in [str(unpacked(value))] if text.lower() not in ('pa', 'v', 'mv')]
    units = {length_unit(spelling, path) for spelling in stated}
    if len(units) > 1:
        raise ValueError(f'{path} gives positions both in {" and in ".join(sorted(units))}. Keep to one unit.')
    return next(iter(units), None)
