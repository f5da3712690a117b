"""Users' HDF5 files. h5py reads them, since it knows all of the format and never runs code from a file."""

import hashlib
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tables

from ..._support.progress import with_progress
from ..._support.safe_hdf5 import HDF5_LOCK, open_without_pickles
from ...blocks.messages import warn_user
from ...core.arrays import Array
from .contents import USUAL_DATASETS, Contents, is_plain
from .matrix import MatrixSamples
from .sample_file import Choice

#: The compressions that PyTables brings and h5py lacks, by their registered numbers: LZO, bzip2, Blosc and Blosc2.
_PYTABLES_FILTERS = {305, 307, 32001, 32026}
#: A larger row of unpacked chunks goes into a temporary file.
MOST_BYTES_IN_MEMORY = 2**28
#: Chunks that span fewer values than one read does cost little when two reads share them.
_SHORT_CHUNK_VALUES = 2**18


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Open a file for reading, and turn the library's errors into one line."""
    with HDF5_LOCK:
        try:
            with _opened(path) as file:
                yield file
        except (OSError, RuntimeError, KeyError, tables.HDF5ExtError) as error:
            if isinstance(error, FileNotFoundError | PermissionError) and 'lock' not in str(error).split():
                raise
            cause = 'is damaged or cut short. Copy it again'
            if 'lock' in str(error).split():
                cause = 'is open in another program. Close it there'
            elif 'already open' in str(error):
                cause = 'is open in another program, or was never closed. Close it there, or run "h5clear -s" on a copy'
            raise OSError(f'{path} {cause}.') from error


def _opened(path: Path) -> Any:
    try:
        return h5py.File(path, 'r')
    except OSError as error:
        # A recorder that writes in SWMR mode admits readers of that mode only.
        with suppress(OSError):
            if 'already open' in str(error):
                return h5py.File(path, 'r', swmr=True)
        raise


def hdf5_contents(file: Any, wanted: Iterable[str | None] = ()) -> Contents:
    """Return the datasets and attributes of an open file. Links are followed only to the wanted datasets."""
    contents = Contents()

    def note(name: str, node: Any) -> None:
        # MATLAB keeps the insides of its cell arrays and objects under such names.
        if not isinstance(name, str) or name.startswith('#'):
            return
        path, attributes = '/' + name.lstrip('/'), {}
        for key in node.attrs:
            with suppress(OSError, TypeError, ValueError):
                if is_plain(value := node.attrs[key]):
                    attributes[str(key)] = value
        if attributes:
            contents.attributes[path] = attributes
        if isinstance(node, h5py.Dataset):
            with suppress(TypeError, ValueError):  # NumPy has no type for some of HDF5's.
                is_text = node.dtype.kind == 'u' and attributes.get('MATLAB_class') == b'char'
                contents.arrays[path] = np.array(''.join(map(chr, node[()].ravel()))) if is_text else node

    note('/', file)
    file.visititems(note)
    for name in filter(None, wanted):
        if isinstance(node := file.get(name), h5py.Dataset):
            note(name, node)
    return contents


def read_dataset(node: Any, key: Any = ()) -> Array:
    """Return a slice of an open dataset, whatever its compression."""
    if not _foreign_filters(node):
        return node[key]
    with open_without_pickles(node.file.filename) as file, warnings.catch_warnings(action='ignore'):
        return file.get_node(node.name)[key if key != () else ...]


def _filters(node: Any) -> dict[int, str]:
    properties = node.id.get_create_plist()
    found = map(properties.get_filter, range(properties.get_nfilters()))
    return {number: name.decode(errors='replace') for number, _, _, name in found}


def _foreign_filters(node: Any) -> set[int]:
    missing = {number: name for number, name in _filters(node).items() if not h5py.h5z.filter_avail(number)}
    for number in missing.keys() - _PYTABLES_FILTERS:
        raise ValueError(
            f'{node.file.filename}: {node.name} is compressed with the HDF5 plug-in {missing[number][:40] or number}. '
            'Point HDF5_PLUGIN_PATH to that plug-in, or store the file with gzip or without compression.'
        )
    return set(missing)


class Hdf5Samples(MatrixSamples):
    """A two-dimensional dataset."""

    def __init__(self, path: Path, choice: Choice) -> None:
        with open_hdf5(path) as file:
            self._is_growing = bool(file.swmr_mode)
            contents = hdf5_contents(file, [choice.dataset, *USUAL_DATASETS])
            super().__init__(path, contents, choice)
            node = contents.arrays[self.dataset]
            self._is_elsewhere = bool(node.is_virtual or node.external or node.file != file)
            _check_sources(node, path)
            rows = node.chunks[1 - self._channel_axis] if _filters(node) else 0
            self._tall_chunk = rows if rows * self.shape[1] > _SHORT_CHUNK_VALUES else 0
        if self._is_growing:
            warn_user(f'{path} is still being written, or was never closed. Using its first {len(self):,} samples.')

    @cached_property
    def files(self) -> list[dict[str, Any]]:
        """The name, size and checksum of the file. One that is still growing has its name only."""
        return [{'name': self.path.name}] if self._is_growing else super().files

    @cached_property
    def digest(self) -> str:
        """Identifies the samples by content."""
        if not (self._is_growing or self._is_elsewhere):
            return super().digest
        state = hashlib.sha256()
        for block in self.blocks(0, len(self), 4096):
            state.update(block.data)
        return f'{state.hexdigest()[:32]}:{self.shape}'

    def _current_stamp(self) -> tuple[int, int] | None:
        # A recorder only appends, so the rows that were there at first stay as they are.
        return None if self._is_growing else super()._current_stamp()

    def _stored(self, start: int, stop: int) -> Array:
        if not (rows := self._tall_chunk):
            with open_hdf5(self.path) as file:
                return self._part(file[self.dataset], slice(start, stop), slice(None))
        firsts = range(start - start % rows, stop, rows)
        return np.concatenate([self._chunk_row(first)[max(start - first, 0) : stop - first] for first in firsts])

    def _part(self, node: Any, samples: slice, channels: slice) -> Array:
        return (
            read_dataset(node, (samples, channels)) if self._channel_axis else read_dataset(node, (channels, samples)).T
        )

    def _chunk_row(self, first: int) -> Array:
        """Unpack the chunks that begin at this sample once. Every read from a chunk would unpack all of it again."""
        held = self._held
        if held is None or held[0] != first:
            samples = slice(first, min(first + self._tall_chunk, len(self)))
            with open_hdf5(self.path) as file:
                node = file[self.dataset]
                row = _scratch((self.shape[1], samples.stop - first), node.dtype).T
                width = node.chunks[self._channel_axis]
                is_long = None if row.nbytes > MOST_BYTES_IN_MEMORY else False
                for channel in with_progress(range(0, self.shape[1], width), 'Unpacking', show=is_long):
                    row[:, channel : channel + width] = self._part(node, samples, slice(channel, channel + width))
            held = self._held = first, row
        return held[1]


def _scratch(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    if shape[0] * shape[1] * dtype.itemsize <= MOST_BYTES_IN_MEMORY:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, 'w+', shape=shape)


def _check_sources(node: Any, path: Path) -> None:
    """HDF5 gives zeros for the part of a virtual dataset whose file is missing."""
    for name in {source.file_name for source in node.virtual_sources()} - {'.'} if node.is_virtual else ():
        if not any(place.exists() for place in (Path(name), path.parent / name, path.parent / Path(name).name)):
            raise ValueError(f'{path} keeps part of its samples in {name}, which is missing. Put it beside the file.')
