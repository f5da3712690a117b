"""Recordings in users' formats, as Acoular objects whose digests come from their content."""

import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import acoular as ac

import numpy as np
from traits.api import Any, Bool, Property, ReadOnly, cached_property

from .._support.private_api import IMPORTED_CSM, SAMPLES_CHECKSUM, digest_of_dependencies
from .._support.progress import with_progress
from ..blocks.caching.digests import content_digest
from ..core.arrays import Array
from ..core.errors import SelfCalWarning
from ..core.limits import check_channels
from . import hdf5
from .masks import checked_mask
from .sample_files import AudioSamples, Hdf5Samples, SampleFile
from .text import PathLike, existing_file


class Recording(ac.MaskedTimeSamples):
    """Time data that `read_recording` has opened. They are read from disk as they are needed."""

    #: The file. For another one, call `read_recording` again. (read-only)
    file = ReadOnly()

    #: The samples of all channels; slice it like an array.
    data = Any()

    #: Show a progress bar on a terminal while the samples are read.
    progress = Bool(False, transient=True)

    #: Identifies the samples by content. (read-only)
    digest = Property(depends_on=[SAMPLES_CHECKSUM, 'sample_freq', 'start', 'stop', 'invalid_channels'])

    @cached_property
    def _get_digest(self) -> str:
        return digest_of_dependencies(self)

    def _get__datachecksum(self) -> str:
        return self.data.digest

    def _load_data(self, event: object) -> None:
        """Switch off Acoular's loader, which only logs its errors."""

    def result(self, num: int = 128) -> Iterator[Array]:
        """Yield blocks of `num` samples of the valid channels, the last one perhaps shorter."""
        start, stop, _ = slice(self.start, self.stop).indices(self.num_samples_total)
        if start >= stop:
            raise ValueError(f'start and stop leave none of the {self.num_samples_total} samples of {self.file}.')
        blocks = self.data.blocks(start, stop, num)
        for block in with_progress(blocks, Path(self.file).name, math.ceil((stop - start) / num), self.progress):
            yield block[:, self.channels]


class RecordedSpectra(ac.PowerSpectraImport):
    """Cross-spectra that `read_recording` has read."""

    #: Identifies the cross-spectra and their frequencies by content. (read-only)
    digest = Property(depends_on=[IMPORTED_CSM, 'frequencies'])

    @cached_property
    def _get_digest(self) -> str:
        return content_digest(self.csm, self.frequencies)


def read_recording(
    path: PathLike,
    *,
    sample_freq: float | None = None,
    invalid_channels: Iterable[int] = (),
    dataset: str | None = None,
    channel_axis: int | None = None,
) -> Recording | RecordedSpectra:
    """Open a recording in HDF5 (Acoular's, AIAA's or your own layout), WAV or FLAC.

    Parameters
    ----------
    path
        The file. Its content tells the format.
    sample_freq
        In Hz, for a file that states no rate or a wrong one.
    invalid_channels
        Channels to leave out, counted from 0.
    dataset
        The HDF5 dataset of the samples, if there are several candidates.
    channel_axis
        The axis of that dataset, 0 or 1, that counts the channels. By default the shorter one.

    Returns
    -------
    acoular.MaskedTimeSamples or acoular.PowerSpectraImport
        The second for an AIAA file of cross-spectra. Two different recordings never have the same digest.
    """
    path = existing_file(path)
    if sample_freq is not None and not 0 < sample_freq < math.inf:
        raise ValueError(f'The sample rate must be a positive number of Hz, not {sample_freq}.')
    if channel_axis not in (None, 0, 1):
        raise ValueError(f'channel_axis must be 0 or 1, not {channel_axis!r}.')

    samples: SampleFile
    if not hdf5.is_hdf5(path):
        samples = AudioSamples(path)
        stated = [samples.sample_freq]
    elif dataset is None and hdf5.holds_csm(path):
        return _read_spectra(path, invalid_channels)
    else:
        dataset, channel_axis, shape = hdf5.locate_samples(path, dataset, channel_axis)
        samples = Hdf5Samples(path, dataset, channel_axis, shape)
        stated = hdf5.stated_rates(path, dataset)
    if 0 in samples.shape:
        raise ValueError(f'{path} holds no samples. Was the recording stopped before the file was closed?')
    check_channels(samples.shape[1])
    # Reading one sample shows an unknown compression now, and not in the middle of a script.
    samples[0]
    return Recording(
        file=str(path),
        data=samples,
        sample_freq=_chosen_rate(sample_freq, stated, path),
        invalid_channels=checked_mask(invalid_channels, samples.shape[1], path),
    )


def _chosen_rate(given: float | None, stated: list[float], path: Path) -> float:
    try:
        rate = hdf5.agreed_rate(stated, path)
    except ValueError:
        if given is None:
            raise
        return given
    if given is not None and not math.isclose(given, rate, rel_tol=1e-6):
        warnings.warn(f'{path} states {rate:g} Hz. Using the given {given:g} Hz.', SelfCalWarning, stacklevel=3)
    return given or rate


def _read_spectra(path: Path, invalid_channels: Iterable[int]) -> RecordedSpectra:
    frequencies, csm = hdf5.read_aiaa_csm(path)
    if mask := checked_mask(invalid_channels, csm.shape[1], path):
        csm = np.ascontiguousarray(np.delete(np.delete(csm, mask, axis=1), mask, axis=2))
    return RecordedSpectra(csm=csm, frequencies=frequencies)
