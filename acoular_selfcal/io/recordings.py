"""Recordings in users' formats, as Acoular objects whose digests come from their content."""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import acoular as ac

import numpy as np
from traits import api as traits
from traits.api import Bool, Dict, Instance, Property, ReadOnly, cached_property

from .._support.checksums import file_record
from .._support.private_api import IMPORTED_CSM, SAMPLES_CHECKSUM, digest_of_dependencies
from .._support.progress import with_progress
from ..blocks.caching.digests import content_digest
from ..blocks.geometry.medium import StatedMedium
from ..core.arrays import Array
from ..core.limits import check_channels
from .formats import aiaa, detection
from .formats.arrays import ArraySamples
from .formats.audio import AudioSamples, NotAudioError
from .formats.combined import JoinedParts, MonoFolder, PickedChannels
from .formats.contents import NOTES, unpacked
from .formats.hdf5 import Hdf5Samples, hdf5_contents, open_hdf5
from .formats.rates import chosen_rate
from .formats.sample_file import Choice, SampleFile
from .formats.tdms import TdmsSamples
from .formats.uff import UffSamples
from .marks import correction_mark
from .masks import checked_mask, checked_pick
from .paths import expand_patterns
from .text import PathLike, existing_file

#: In seconds.
_ROUNDED_DURATION = 0.05


class Recording(ac.MaskedTimeSamples):
    """Time data that `read_recording` has opened. They are read from disk as they are needed."""

    #: The file, the folder, or the first of the joined files. For another one, call `read_recording` again. (read-only)
    file = ReadOnly()

    #: The samples of all channels; slice it like an array.
    data = traits.Any()

    #: Show a progress bar on a terminal while the samples are read.
    progress = Bool(False, transient=True)

    #: What the file states of the speed of sound and the flow, and an environment with those. (read-only)
    stated_medium = Property()
    stated_env = Property()

    #: The files with their checksums, and what is taken from them. (read-only)
    provenance = Property()

    #: How ``apply`` has corrected these samples, or None if it has not. (read-only)
    correction = Property()

    #: Identifies the samples by content. (read-only)
    digest = Property(depends_on=[SAMPLES_CHECKSUM, 'sample_freq', 'start', 'stop', 'invalid_channels'])

    @cached_property
    def _get_digest(self) -> str:
        return digest_of_dependencies(self)

    def _get__datachecksum(self) -> str:
        return self.data.digest

    def _get_stated_medium(self) -> StatedMedium:
        return aiaa.stated_medium(self.data.metadata)

    def _get_stated_env(self) -> ac.Environment:
        return self.stated_medium.environment(self.file)

    def _get_provenance(self) -> dict[str, Any]:
        return _provenance(self.data.files, self.data.picked, self.data.channels_in_file)

    def _get_correction(self) -> str | None:
        return correction_mark(self.data)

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

    #: As in a recording of samples.
    stated_medium: Any = Instance(StatedMedium, ())
    stated_env = Property()
    provenance: Any = Dict()

    #: Identifies the cross-spectra and their frequencies by content. (read-only)
    digest = Property(depends_on=[IMPORTED_CSM, 'frequencies'])

    @cached_property
    def _get_digest(self) -> str:
        return content_digest(self.csm, self.frequencies)

    def _get_stated_env(self) -> ac.Environment:
        return self.stated_medium.environment('The recording')


def _provenance(files: list[dict[str, Any]], picked: list[int], count: int) -> dict[str, Any]:
    return {'files': files} | ({} if picked == list(range(count)) else {'channels': picked, 'channels_in_file': count})


def read_recording(
    path: PathLike | Iterable[PathLike],
    *,
    sample_freq: float | None = None,
    invalid_channels: Iterable[int] = (),
    dataset: str | None = None,
    channel_axis: int | None = None,
    channels: Iterable[int] | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Recording | RecordedSpectra:
    """Open a recording in HDF5 (Acoular's, AIAA's or your own layout), WAV, FLAC, MATLAB, NumPy, TDMS or UFF.

    Parameters
    ----------
    path
        The file, whose content tells the format. Or a folder with a mono file for each channel, in natural order. Or
        a list of the parts into which a recorder split one take, which are joined end to end.
    sample_freq
        In Hz, for a file that states no rate or a wrong one.
    invalid_channels
        Channels to leave out, counted from 0 among the picked ones.
    dataset
        The dataset, variable or TDMS group of the samples, if there are several candidates.
    channel_axis
        The axis of that dataset, 0 or 1, that counts the channels. By default the shorter one.
    channels
        The file's channels that are the array's, counted from 0 and in the order of the geometry. By default all.
    start, stop
        The stretch to use, in seconds from the first sample. The result's traits of these names count samples.

    Returns
    -------
    acoular.MaskedTimeSamples or acoular.PowerSpectraImport
        The first streams floats (samples, channels) from disk. The second is for an AIAA file of cross-spectra. Two
        different recordings never have the same digest. `stated_env` is an environment with the speed of sound and the
        flow that the file states.

    Raises
    ------
    ValueError
        If the file is no recording, or could mean two things. The message names the remedy.

    Examples
    --------
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> np.save('run.npy', np.ones((16000, 10)))
    >>> samples = sc.read_recording('run.npy', sample_freq=8000, channels=range(2, 10), start=0.5)
    >>> samples.num_samples, samples.num_channels
    (12000, 8)
    """
    paths = recording_paths(path)
    if len(paths) > 1 and isinstance(path, str | Path):
        raise ValueError(f'{path} matches {len(paths)} files. Name one, or pass a list to join the parts of a take.')
    if sample_freq is not None and not 0 < sample_freq < math.inf:
        raise ValueError(f'The sample rate must be a positive number of Hz, not {sample_freq}.')
    if channel_axis not in (None, 0, 1):
        raise ValueError(f'channel_axis must be 0 or 1, not {channel_axis!r}.')
    check_stretch(start, stop)
    choice = Choice(
        dataset, channel_axis, None if channels is None else list(channels), stop is not None and len(paths) == 1
    )

    if spectra := _read_spectra(paths[0], choice, invalid_channels):
        if len(paths) > 1 or start or stop is not None:
            raise ValueError(f'{paths[0]} holds cross-spectra, which can be neither cut nor joined. Use the samples.')
        return spectra
    parts = [_open_samples(each, choice) for each in paths]
    samples = parts[0] if len(parts) == 1 else JoinedParts(parts, sample_freq)
    rate = chosen_rate(sample_freq, samples.rates, paths[0])
    aiaa.warn_of_responses(samples.metadata, paths[0])
    recording = Recording(
        file=str(paths[0]),
        data=samples,
        sample_freq=rate,
        invalid_channels=checked_mask(invalid_channels, samples.shape[1], paths[0]),
        metadata={name: unpacked(value) for owner, name, value in samples.metadata.entries() if owner == NOTES},
    )
    return cut(recording, start, stop)


def recording_paths(given: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return the files and folders that these names and patterns stand for. Each exists, and comes once."""
    paths = [path if path.is_dir() else existing_file(path) for path in expand_patterns(given)]
    if not paths:
        raise ValueError('No recording is given. Name a file.')
    for one, other in combinations(paths, 2):
        if one.samefile(other):
            raise ValueError(f'{one} is given twice, which would make the error bars too small. Give it once.')
    return paths


def check_stretch(start: float | None, stop: float | None) -> None:
    """Refuse times that are no stretch of any recording."""
    if not 0 <= (start or 0) < (math.inf if stop is None else stop) or stop == math.inf:
        raise ValueError(
            f'A stretch must start at 0 s or later, and stop after that, not go from {start or 0} to {stop}.'
        )


def cut(recording: Recording, start: float | None, stop: float | None) -> Recording:
    """Limit a recording to a stretch in seconds."""
    rate, total = recording.sample_freq, recording.num_samples_total
    first, last = round((start or 0) * rate), None if stop is None else round(stop * rate)
    # A duration that was read off a display may be rounded up.
    if first >= total or (stop or 0) > total / rate + _ROUNDED_DURATION or first == last:
        asked = f'from {start or 0:g} s' + ('' if stop is None else f' to {stop:g} s')
        raise ValueError(
            f'{recording.file} lasts {total / rate:.6g} s, and has no stretch {asked}. Give times in seconds.'
        )
    return recording.trait_set(start=first, stop=last and min(last, total))


def _open_samples(path: Path, choice: Choice) -> SampleFile:
    samples: SampleFile
    if path.is_dir():
        samples = MonoFolder(path, choice)
    elif (kind := detection.format_of(path)) in ('tdms', 'uff'):
        samples = (TdmsSamples if kind == 'tdms' else UffSamples)(path, choice)
    else:
        samples = _open_table(path, kind, choice)
        check_channels(samples.shape[1])
        if choice.channels is not None and samples.shape[1]:
            samples = PickedChannels(samples, checked_pick(choice.channels, samples.shape[1], path))
    if 0 in samples.shape:
        raise ValueError(f'{path} holds no samples. Was the recording stopped before the file was closed?')
    # Reading one sample shows an unknown compression now, and not in the middle of a script.
    samples[0]
    return samples


def _open_table(path: Path, kind: str | None, choice: Choice) -> SampleFile:
    """Open a format in which all channels have the same rate and length."""
    if kind == 'hdf5':
        return Hdf5Samples(path, choice)
    if kind in ('mat', 'npy', 'npz'):
        return ArraySamples(path, kind, choice)
    if not detection.may_be_audio(path):
        raise detection.not_a_recording(path)
    try:
        return AudioSamples(path)
    except NotAudioError as error:
        raise detection.not_a_recording(path, str(error)) from None


def _read_spectra(path: Path, choice: Choice, invalid_channels: Iterable[int]) -> RecordedSpectra | None:
    """Return the cross-spectra of an AIAA file, or None for any other recording."""
    if choice.dataset or path.is_dir() or detection.format_of(path) != 'hdf5':
        return None
    with open_hdf5(path) as file:
        if 'csmdata' not in (str(name).lower() for name in file) or not aiaa.holds_csm(contents := hdf5_contents(file)):
            return None
        frequencies, csm, notes = aiaa.read_csm(contents, path)
    picked = checked_pick(choice.channels, csm.shape[1], path)
    provenance = _provenance([file_record(path)], picked, csm.shape[1])
    kept = np.delete(picked, checked_mask(invalid_channels, len(picked), path))
    if kept.tolist() != list(range(csm.shape[1])):
        csm = np.ascontiguousarray(csm[:, kept[:, None], kept])
    return RecordedSpectra(
        csm=csm, frequencies=frequencies, stated_medium=aiaa.stated_medium(notes), provenance=provenance
    )
