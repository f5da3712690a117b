"""WAV, RF64, FLAC and the other lossless formats of libsndfile."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...blocks.messages import warn_user
from ...core.arrays import Array
from .chunks import Sound, locate_sound
from .contents import NOTES
from .rates import StatedRate
from .sample_file import SampleFile
from .wav_notes import notes_of_chunks, time_reference

_LOSSLESS = ('PCM', 'FLOAT', 'DOUBLE', 'ALAC')
_BYTES_PER_VALUE = {'PCM_U8': 1, 'PCM_16': 2, 'PCM_24': 3, 'PCM_32': 4, 'FLOAT': 4, 'DOUBLE': 8}


class NotAudioError(ValueError):
    """libsndfile does not know the format."""


class _Nameless(io.RawIOBase):
    """A file from some byte on. Without a name, soundfile cannot take the format from the suffix."""

    def __init__(self, file: Any, offset: int) -> None:
        self._file, self._offset = file, offset
        file.seek(offset)

    def readinto(self, buffer: Any) -> int:
        return int(self._file.readinto(buffer))

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        return (
            int(self._file.seek(max(position, 0) + self._offset if whence == io.SEEK_SET else position, whence))
            - self._offset
        )

    def tell(self) -> int:
        return int(self._file.tell()) - self._offset


@contextmanager
def _open_sound(path: Path, offset: int = 0, **coding: Any) -> Iterator[Any]:
    import soundfile

    if not coding and path.suffix.lower() != '.raw':
        with soundfile.SoundFile(str(path)) as sound:
            yield sound
    else:
        with path.open('rb') as file, soundfile.SoundFile(_Nameless(file, offset), **coding) as sound:
            yield sound


class AudioSamples(SampleFile):
    """Integers are scaled so that full scale is 1."""

    def __init__(self, path: Path) -> None:
        import soundfile

        try:
            with _open_sound(path) as info:
                tags = info.copy_metadata()
        except soundfile.LibsndfileError as error:
            raise NotAudioError(error.error_string.rstrip('.')) from None
        if not info.subtype.startswith(_LOSSLESS):
            raise ValueError(
                f'{path} is coded as {info.subtype_info}, which alters level and phase. Use the original WAV or FLAC.'
            )
        if info.frames == np.iinfo(np.int64).max:
            raise ValueError(f'{path} does not state its length. Convert it to WAV.')
        frames, sound = info.frames, locate_sound(path)
        self._bare: dict[str, Any] = {}
        if sound and info.format in ('WAV', 'WAVEX', 'RF64') and info.subtype in _BYTES_PER_VALUE:
            frames = sound.length // (info.channels * _BYTES_PER_VALUE[info.subtype])
            if frames > info.frames:
                # libsndfile believes the header, so it gets the samples without one.
                self._bare = {'offset': sound.offset, 'format': 'RAW', 'subtype': info.subtype}
                self._bare |= {'samplerate': info.samplerate, 'channels': info.channels}
                self._bare['endian'] = 'BIG' if info.endian == 'BIG' else 'LITTLE'
        super().__init__(path, (frames, info.channels))
        self.rates = [StatedRate(info.samplerate)]
        if sound:
            _warn_of_length(sound, frames / info.samplerate, path)
            self.metadata = notes_of_chunks(sound.notes)
            # Most programs write 0 for a time that they do not know.
            if count := time_reference(sound.notes):
                self.start_time = count / info.samplerate
        for name, text in tags.items():
            self.metadata.arrays.setdefault(f'{NOTES}/{name}', np.array(text))

    def _read(self, start: int, stop: int) -> Array:
        import soundfile

        try:
            with _open_sound(self.path, **self._bare) as sound:
                sound.seek(start)
                return sound.read(stop - start, always_2d=True)
        except soundfile.LibsndfileError as error:
            raise OSError(f'{self.path} is damaged or cut short ({error.error_string}). Copy it again.') from None


def _warn_of_length(sound: Sound, duration: float, path: Path) -> None:
    if not duration:
        return
    if sound.is_placeholder:
        warn_user(f'{path} does not state its length, as if it was never closed. Using the {duration:.4g} s it holds.')
    elif sound.length < sound.stated:
        warn_user(f'{path} is shorter than its header says. Using the {duration:.4g} s that it holds.')
    elif sound.stray:
        warn_user(
            f'{path} is longer than its header says: {sound.stray:,} bytes follow the {duration:.4g} s that are used. '
            'If they are sound, the recorder did not finish the file. Repair it with "sox --ignore-length".'
        )
