"""Recordings made of other ones: some channels of a file, mono files side by side, and parts end to end."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...blocks.messages import warn_user
from ...core.arrays import Array
from ..paths import files_in
from .audio import AudioSamples, NotAudioError
from .rates import chosen_rate
from .sample_file import Choice, SampleFile
from .tracks import Track, pick_tracks

AUDIO_SUFFIXES = ('.wav', '.rf64', '.flac', '.bwf', '.w64', '.aif', '.aiff', '.caf')

_SECONDS_PER_DAY = 86400


class _Combination(SampleFile):
    """It has the rate and the notes of its first part."""

    def __init__(self, path: Path, parts: Sequence[SampleFile], shape: tuple[int, int], layout: str) -> None:
        super().__init__(path, shape, layout)
        self.parts, first = list(parts), parts[0]
        self.rates, self.metadata, self.start_time = first.rates, first.metadata, first.start_time
        self.unscaled_type = first.unscaled_type

    @property
    def paths(self) -> list[Path]:
        return [path for part in self.parts for path in part.paths]

    @cached_property
    def files(self) -> list[dict[str, Any]]:
        return [record for part in self.parts for record in part.files]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr([self._layout, *(part.digest for part in self.parts)]).encode()).hexdigest()[:32]

    def _current_stamp(self) -> None:
        """Each part watches its own file."""


class PickedChannels(_Combination):
    """Some channels of a file, in the given order."""

    def __init__(self, whole: SampleFile, channels: list[int]) -> None:
        super().__init__(whole.path, [whole], (len(whole), len(channels)), f'channels {channels}')
        self.picked, self.channels_in_file = channels, whole.shape[1]

    def _read(self, start: int, stop: int) -> Array:
        return self.parts[0].read(start, stop)[:, self.picked]


class MonoFolder(_Combination):
    """The mono files of a folder as channels, in natural order."""

    def __init__(self, folder: Path, choice: Choice) -> None:
        paths = files_in(folder, AUDIO_SUFFIXES)
        if not paths:
            raise ValueError(f'{folder} is a folder without mono WAV or FLAC files. Name the recording in it.')
        if len(suffixes := {path.suffix.lower() for path in paths}) > 1:
            raise ValueError(f'{folder} mixes {" and ".join(sorted(suffixes))} files. Keep one file for each channel.')
        parts = [_mono(path) for path in paths]
        tracks = [Track(part.path.name, len(part), part.rates[0].value, part.start_time) for part in parts]
        picked, length = pick_tracks(tracks, choice, folder)
        for number in picked:
            if parts[number].shape[1] > 1:
                raise ValueError(
                    f'A folder is one recording if each of its files is one channel, but {paths[number]} has '
                    f'{parts[number].shape[1]}. Move it away, or name the files: as takes, or as parts with --join.'
                )
        super().__init__(folder, [parts[number] for number in picked], (length, len(picked)), 'side by side')
        self.picked, self.channels_in_file = picked, len(parts)

    def _read(self, start: int, stop: int) -> Array:
        return np.hstack([part.read(start, stop) for part in self.parts])


def _mono(path: Path) -> SampleFile:
    try:
        return AudioSamples(path)
    except NotAudioError as error:
        raise ValueError(f'{path} is not a readable audio file: {error}. Copy it again, or move it away.') from None


class JoinedParts(_Combination):
    """The files into which a recorder split one take."""

    def __init__(self, parts: Sequence[SampleFile], given_rate: float | None) -> None:
        first = parts[0]
        rate = chosen_rate(given_rate, first.rates, first.path)
        for earlier, later in pairwise(parts):
            _check_sequel(earlier, later, rate, given_rate)
        super().__init__(first.path, parts, (sum(map(len, parts)), first.shape[1]), 'end to end')
        self.picked, self.channels_in_file = first.picked, first.channels_in_file

    def _read(self, start: int, stop: int) -> Array:
        spans = pairwise(accumulate(map(len, self.parts), initial=0))
        return np.concatenate(
            [
                part.read(max(start, first) - first, min(stop, end) - first)
                for part, (first, end) in zip(self.parts, spans, strict=True)
                if first < stop and start < end
            ]
        )


def _check_sequel(earlier: SampleFile, later: SampleFile, rate: float, given_rate: float | None) -> None:
    own_rate = chosen_rate(given_rate, later.rates, later.path)
    for what, before, after in (
        ('number of channels', earlier.channels_in_file, later.channels_in_file),
        ('sample rate', f'{rate:.7g} Hz', f'{own_rate:.7g} Hz'),
        ('type of the samples', *(getattr(part.unscaled_type, 'name', 'scaled') for part in (earlier, later))),
    ):
        if before != after:
            raise ValueError(
                f'{later.path} does not continue {earlier.path}: the {what} changes from {before} to {after}. '
                'Join only the parts of one take.'
            )
    if earlier.start_time is not None and later.start_time is not None:
        gap = later.start_time - earlier.start_time - len(earlier) / rate
        # The recorder's count may begin again at midnight.
        if min(abs(gap), abs(gap + _SECONDS_PER_DAY)) > 1.5 / rate:
            warn_user(
                f"By the recorder's clock, {later.path} starts {abs(gap):.4g} s {'after' if gap > 0 else 'before'} the "
                f'end of {earlier.path}. Check their order, and that they are parts of one take.'
            )
