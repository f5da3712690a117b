"""The HDF5 format of a calibration, as docs/file-format.md describes it."""

import hashlib
import json
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import tables

from .._support.atomic import atomic_output
from .._support.safe_hdf5 import HDF5_LOCK, open_without_pickles
from ..core.arrays import Array
from ..core.limits import MAX_CALIBRATION_BYTES
from ..version import __version__

FORMAT = 'acoular-selfcal calibration'
FORMAT_VERSION = 4

#: The fields that each version added, and what an older file gets for them. None is a `Calibration`'s default.
_ADDED_IN: dict[int, dict[str, Any]] = {
    2: {
        'refined_positions': None,
        'position_std': None,
        'source_ranges': None,
        'speed_of_sound': None,
        'speed_of_sound_std': 0.0,
    },
    3: {'findings': None},
    4: {'refined_axes': None, 'axis_std_deg': None},
}

_SEAL = b'selfcal sha256 of the bytes before:'
_DIGEST_BYTES = 32


class _RefusalError(ValueError):
    """The file is not a calibration that this release can read."""


def write_fields(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    """Write the fields of a calibration."""
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    others = {name: value for name, value in fields.items() if name not in arrays and name != 'diagnostics'}
    others['findings'] = [asdict(finding) for finding in fields['findings']]
    arrays |= {f'diagnostics/{name}': value for name, value in fields['diagnostics'].items()}
    arrays['description'] = np.array(json.dumps(others, indent=1).encode('ascii'))
    header = {
        'format': FORMAT,
        'format_version': FORMAT_VERSION,
        'written_by': f'acoular-selfcal {__version__}',
        'convention': 'recorded = gain * true',
        'sha256': _checksum(arrays),
    }
    with atomic_output(path) as temporary:
        # Built in memory, because HDF5 can lose the error of a full disk when it closes a file.
        image = _file_image(temporary.name, header, arrays)
        temporary.write_bytes(image + _SEAL + hashlib.sha256(image).digest())


def read_fields(path: str | os.PathLike[str], names: Iterable[str]) -> dict[str, Any]:
    """Return the named fields of the calibration in a file."""
    is_intact = _matches_seal(Path(path))
    try:
        if not is_intact:
            raise ValueError('its bytes do not match their checksum')
        with warnings.catch_warnings(action='ignore'), open_without_pickles(path) as file:
            version = _checked_version(file, path)
            arrays, checksum = _read_arrays(file), _attribute(file, 'sha256')
        if checksum is not None and checksum != _checksum(arrays):
            raise ValueError('its content does not match its checksum')
        return _fields(arrays, names, version)
    except _RefusalError:
        raise
    except Exception as error:  # PyTables meets a damaged file with almost any kind of exception.
        cause = 'HDF5 cannot read it' if isinstance(error, tables.HDF5ExtError) else str(error)
        raise ValueError(
            f'The calibration file {path} is damaged, or of another kind: {cause}. Restore it, or calibrate again.'
        ) from error


def _matches_seal(path: Path) -> bool:
    """Check the bytes before HDF5 sees them, since damage to its structures can crash it. Editors drop the seal."""
    size = path.stat().st_size - len(_SEAL) - _DIGEST_BYTES
    with path.open('rb') as file:
        file.seek(max(size, 0))
        if not 0 < size <= 2 * MAX_CALIBRATION_BYTES or file.read(len(_SEAL)) != _SEAL:
            return True
        expected = file.read()
        file.seek(0)
        return hashlib.sha256(file.read(size)).digest() == expected


def _file_image(name: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    in_memory = {'driver': 'H5FD_CORE', 'driver_core_backing_store': 0, 'pytables_sys_attrs': False}
    quiet = warnings.catch_warnings(action='ignore', category=tables.NaturalNameWarning)
    with HDF5_LOCK, quiet, tables.open_file(name, 'w', **in_memory) as file:
        for key, value in header.items():
            file.set_node_attr('/', key, value)
        for location, array in arrays.items():
            group, _, leaf = location.rpartition('/')
            file.create_array(f'/{group}', leaf, array, createparents=True, track_times=False)
        file.flush()
        return bytes(file.get_file_image())


def _checksum(arrays: Mapping[str, Array]) -> str:
    state = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        state.update(name.encode())
        state.update(array.astype(array.dtype.newbyteorder('<'), copy=False).tobytes())
    return state.hexdigest()


def _attribute(file: tables.File, name: str) -> Any:
    if name not in file.root._v_attrs:
        return None
    value = np.asarray(file.get_node_attr('/', name)).item()
    return value.decode(errors='replace') if isinstance(value, bytes) else value


def _checked_version(file: tables.File, path: str | os.PathLike[str]) -> int:
    if _attribute(file, 'format') != FORMAT:
        hint = 'It looks like a recording.' if 'time_data' in file.root else 'Give a file that Calibration.save wrote.'
        raise _RefusalError(f'{path} is not a calibration file. {hint}')
    version = _attribute(file, 'format_version')
    if not isinstance(version, int) or version < 1:
        raise ValueError('it has no valid format_version')
    if version > FORMAT_VERSION:
        raise _RefusalError(
            f'The calibration file {path} has the newer format version {version}, and this release reads up to '
            f'version {FORMAT_VERSION}. Upgrade acoular-selfcal.'
        )
    return version


def _read_arrays(file: tables.File) -> dict[str, Array]:
    nodes = list(file.root)
    nodes += [leaf for node in nodes if type(node) is tables.Group and node._v_name == 'diagnostics' for leaf in node]
    leaves = [node for node in nodes if issubclass(type(node), tables.Array)]
    if sum(leaf.dtype.itemsize * np.prod(leaf.shape, dtype=float) for leaf in leaves) > MAX_CALIBRATION_BYTES:
        raise ValueError(f'its arrays claim more than the limit of {MAX_CALIBRATION_BYTES / 2**30:g} GiB')
    return {leaf._v_pathname[1:]: np.asarray(leaf.read()) for leaf in leaves}


def _fields(arrays: dict[str, Array], names: Iterable[str], version: int) -> dict[str, Any]:
    if 'description' not in arrays:
        raise ValueError('it lacks its description')
    diagnostics = {name.partition('/')[2]: array for name, array in arrays.items() if '/' in name}
    stored = json.loads(arrays['description'].item()) | arrays | {'diagnostics': diagnostics}
    for later in range(version + 1, FORMAT_VERSION + 1):
        stored |= _ADDED_IN[later]
    if missing := [name for name in names if name not in stored]:
        raise ValueError(f'it lacks {", ".join(missing)}')
    return {name: stored[name] for name in names}
