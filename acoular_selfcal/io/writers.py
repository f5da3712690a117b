"""Time data written to HDF5 or WAV, piece by piece, whole or not at all."""

import errno
import math
import shutil
import warnings
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tables

from .._support.atomic import atomic_output
from .._support.progress import with_progress
from ..core.arrays import Array
from .formats.audio import AudioSamples
from .formats.chunks import append_chunks
from .formats.contents import NOTES, Contents, unpacked
from .formats.hdf5 import Hdf5Samples
from .formats.sample_file import Choice
from .formats.wav_notes import chunks_of_notes
from .marks import MARK

SUFFIXES = ('.h5', '.hdf5', '.wav')

_MOST_WAV_CHANNELS = 1024
_MOST_WAV_BYTES = 2**32 - 2**16
#: The file layout that HDF5 1 writes has 64 KiB for an attribute with its name and type; that of HDF5 2 has no limit.
#: Larger ones become datasets with both, so that scripts find them in one place.
_MOST_ATTRIBUTE_BYTES = 64_000


def write_recording(
    blocks: Iterable[Array], shape: tuple[int, int], sample_freq: float, path: Path, notes: Contents | None = None
) -> None:
    """Write (samples, channels) as 32-bit floats, which cannot clip: Acoular HDF5, or WAV if the name says so."""
    is_wav = path.suffix.lower() == '.wav'
    if is_wav and (sample_freq != round(sample_freq) or shape[1] > _MOST_WAV_CHANNELS):
        raise ValueError(f'WAV cannot hold {shape[1]} channels at {sample_freq:.10g} Hz. Write to an .h5 file.')
    size = 4 * shape[0] * shape[1]
    chunks = chunks_of_notes(notes, str(unpacked(notes.arrays.get(MARK, '')))) if notes and is_wav else {}
    checksum = 0

    def singles() -> Iterable[Array]:
        nonlocal checksum
        for block in blocks:
            single = np.ascontiguousarray(block, dtype=np.float32)
            checksum = zlib.crc32(single.data, checksum)
            yield single

    with atomic_output(path) as temporary:
        if (free := shutil.disk_usage(temporary.parent).free) < size:
            raise OSError(errno.ENOSPC, f'It needs {size / 1e6:,.1f} MB, but only {free / 1e6:,.1f} MB are free', path)
        # Creating it plainly first gives the usual error for a folder that may not be written to.
        temporary.touch()
        if is_wav:
            is_written = _write_wav(singles(), shape, sample_freq, temporary, chunks)
        else:
            is_written = _write_hdf5(singles(), shape, sample_freq, temporary)
            if is_written and notes:
                _add_hdf5_notes(notes, temporary)
        # Both libraries can lose the error of a full disk, so only reading the file back shows that it is whole.
        if not is_written or _checksum(temporary, shape[0], is_wav) != checksum:
            raise OSError(errno.EIO, 'It could not be written in full. Is the disk full?', path)


def _write_hdf5(blocks: Iterable[Array], shape: tuple[int, int], sample_freq: float, path: Path) -> bool:
    try:
        with tables.open_file(str(path), 'w') as file:
            samples = file.create_earray('/', 'time_data', tables.Float32Atom(), (0, shape[1]), expectedrows=shape[0])
            samples.attrs.sample_freq = float(sample_freq)
            for block in blocks:
                samples.append(block)
    except tables.HDF5ExtError:
        return False
    return True


def _add_hdf5_notes(notes: Contents, path: Path) -> None:
    """h5py stores any value plainly, where PyTables would pickle some. Through a stream, a full disk is an OSError."""
    with path.open('rb+') as stream, h5py.File(stream, 'r+') as file:
        for name, array in notes.arrays.items():
            try:
                file[name] = _storable(array)
            except (ValueError, TypeError):  # Another format's name may be none in HDF5.
                notes.left_out.append(name)
        for owner, attributes in notes.attributes.items():
            node = file[owner] if owner in file else file.create_group(owner)
            for name, value in attributes.items():
                if not _set_attribute(node, name, value):
                    file[f'{NOTES}{owner.rstrip("/")}/{name}'] = _storable(value)


def _set_attribute(node: Any, name: str, value: Any) -> bool:
    """Store an attribute if it fits, and tell whether it did."""
    if isinstance(value, str):
        # As bytes, PyTables would take some texts for pickles. As text, it is stored apart and may have any length.
        value = value.encode(errors='replace').decode().replace('\0', '')
    elif (value := _storable(value)).nbytes > _MOST_ATTRIBUTE_BYTES:
        return False
    with suppress(OSError, RuntimeError):  # A long name or a record of many fields can still overflow.
        node.attrs[name] = value
        return True
    return False


def _storable(value: Any) -> Array:
    """Return numbers as they are, and all else as UTF-8 of a fixed length, which both of Acoular's backends read."""
    array = np.asarray(value)
    if array.dtype.kind in 'biufcSV' and not array.dtype.hasobject:
        return array
    texts = [item if isinstance(item, bytes) else str(item).encode(errors='replace') for item in array.flat]
    return np.array(texts, dtype='S').reshape(array.shape)


def _write_wav(
    blocks: Iterable[Array], shape: tuple[int, int], sample_freq: float, path: Path, chunks: dict[bytes, bytes]
) -> bool:
    import soundfile

    container = 'RF64' if 4 * shape[0] * shape[1] + sum(map(len, chunks.values())) > _MOST_WAV_BYTES else 'WAV'
    try:
        with soundfile.SoundFile(str(path), 'w', round(sample_freq), shape[1], 'FLOAT', format=container) as file:
            for block in blocks:
                file.write(block)
    except (soundfile.LibsndfileError, AssertionError):  # soundfile asserts that all frames were written.
        return False
    append_chunks(path, chunks)
    return True


def _checksum(path: Path, length: int, is_wav: bool) -> int | None:
    try:
        # What the notes give reason to warn of has been said of the original.
        with warnings.catch_warnings(action='ignore'):
            written = AudioSamples(path) if is_wav else Hdf5Samples(path, Choice(channel_axis=1))
        checksum = 0
        for block in with_progress(written.blocks(0, length, 4096), 'Checking', math.ceil(length / 4096), None):
            checksum = zlib.crc32(block.astype(np.float32).data, checksum)
    except (OSError, ValueError, LookupError):
        return None
    return checksum
