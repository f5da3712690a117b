"""Time data written to HDF5 or WAV, piece by piece, whole or not at all."""

import errno
import shutil
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tables

from .._support.atomic import atomic_output
from ..core.arrays import Array
from . import hdf5
from .sample_files import AudioSamples, Hdf5Samples, SampleFile

SUFFIXES = ('.h5', '.hdf5', '.wav')

_MOST_WAV_CHANNELS = 1024
_MOST_WAV_BYTES = 2**32 - 2**16


def write_recording(blocks: Iterable[Array], shape: tuple[int, int], sample_freq: float, path: Path) -> None:
    """Write (samples, channels) as 32-bit floats, which cannot clip: Acoular HDF5, or WAV if the name says so."""
    is_wav = path.suffix.lower() == '.wav'
    if is_wav and (sample_freq != round(sample_freq) or shape[1] > _MOST_WAV_CHANNELS):
        raise ValueError(f'WAV cannot hold {shape[1]} channels at {sample_freq:.10g} Hz. Write to an .h5 file.')
    size = 4 * shape[0] * shape[1]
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
        write = _write_wav if is_wav else _write_hdf5
        # Both libraries can lose the error of a full disk, so only reading the file back shows that it is whole.
        if not write(singles(), shape, sample_freq, temporary) or _checksum(temporary, shape) != checksum:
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


def _write_wav(blocks: Iterable[Array], shape: tuple[int, int], sample_freq: float, path: Path) -> bool:
    import soundfile

    container = 'RF64' if 4 * shape[0] * shape[1] > _MOST_WAV_BYTES else 'WAV'
    try:
        with soundfile.SoundFile(str(path), 'w', round(sample_freq), shape[1], 'FLOAT', format=container) as file:
            for block in blocks:
                file.write(block)
    except (soundfile.LibsndfileError, AssertionError):  # soundfile asserts that all frames were written.
        return False
    return True


def _checksum(path: Path, shape: tuple[int, int]) -> int | None:
    try:
        written: SampleFile = Hdf5Samples(path, '/time_data', 1, shape) if hdf5.is_hdf5(path) else AudioSamples(path)
        checksum = 0
        for block in written.blocks(0, shape[0], 4096):
            checksum = zlib.crc32(block.astype(np.float32).data, checksum)
    except (OSError, ValueError, LookupError):
        return None
    return checksum
