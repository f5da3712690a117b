"""The named arrays and attributes of a file, whatever its format, and which of the arrays holds the samples."""

import io
import pickle
import posixpath
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...core.limits import MAX_CHANNELS

#: Where Acoular and the AIAA format keep samples.
USUAL_DATASETS = ('/time_data', '/MicrophoneData/microphoneDataPa')
#: Where Acoular keeps notes, and where those of formats without groups go.
NOTES = '/metadata'

#: The smallest block of an FFT. An array that is shorter along both axes is a table, not a recording.
_FEWEST_SAMPLES = 128
#: Enough for a few numbers for each of the most channels. Larger arrays are measurements, not notes on them.
_MOST_NOTE_VALUES = 2**16


@dataclass
class Contents:
    """Arrays by their path, such as '/run/p', and attributes by the path of their array or group."""

    #: NumPy's, or datasets of an open HDF5 file.
    arrays: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: The chunks of a WAV file that describe its samples, by their four letters.
    chunks: dict[bytes, bytes] = field(default_factory=dict)
    #: The arrays that `notes` passed over.
    left_out: list[str] = field(default_factory=list)
    #: The path of the samples that all this describes.
    samples_at: str = USUAL_DATASETS[0]

    def locate(self, name: str) -> str | None:
        """Return the path of an array as the file spells it."""
        name = '/' + name.lstrip('/')
        return name if name in self.arrays else next((key for key in self.arrays if key.lower() == name.lower()), None)

    def entries(self) -> Iterator[tuple[str, str, Any]]:
        """Yield the owner, the name and the value of every attribute and array."""
        for owner, attributes in self.attributes.items():
            yield from ((owner, name, value) for name, value in attributes.items())
        yield from ((*posixpath.split(path), array) for path, array in self.arrays.items())

    def notes(self, *measured: str) -> 'Contents':
        """Return all that describes the measured arrays, read into memory."""
        notes = Contents(attributes=self.attributes, left_out=list(self.left_out))
        for path, array in self.arrays.items():
            if path in measured:
                continue
            if (array.size or 0) <= _MOST_NOTE_VALUES:
                with suppress(OSError, TypeError):
                    if is_plain(values := np.asarray(array[()])):
                        notes.arrays[path] = values
            if path not in notes.arrays:
                notes.left_out.append(path)
        return notes

    def scopes(self, dataset: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield the places that can speak of a dataset, nearest first, each with all that it names."""
        places = [dataset, *_parents(dataset)]
        for place in dict.fromkeys([*places, NOTES]):
            yield place, {name: value for owner, name, value in self.entries() if owner == place}


def _parents(path: str) -> Iterator[str]:
    while path != '/':
        path = posixpath.dirname(path)
        yield path


def is_plain(value: Any) -> bool:
    """Tell whether a value holds only numbers and text. References and objects mean nothing outside their file."""
    array = np.asarray(value)
    return not array.dtype.hasobject or all(isinstance(item, str | bytes) for item in array.flat)


def plain_name(name: str) -> str:
    """Return a name without letter case and separators, so that 'Sample Rate' equals 'sample_rate'."""
    return re.sub('[^a-z0-9]', '', name.lower())


class _PlainUnpickler(pickle.Unpickler):
    """Reads numbers and lists, which PyTables stores as pickles, and nothing that could run code."""

    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError(f'{module}.{name}')


def unpacked(value: Any) -> Any:
    """Return a stored value as an array, or as a plain number or text if it is a single one."""
    if isinstance(value, bytes) and value.startswith((b'(', b']')):
        with suppress(pickle.UnpicklingError, EOFError, ValueError, LookupError):
            value = _PlainUnpickler(io.BytesIO(value)).load()
    try:
        array = np.asarray(value)
    except ValueError:
        return str(value)
    item = array.item() if array.size == 1 else array
    if isinstance(item, bytes):
        with suppress(UnicodeDecodeError):
            return item.decode().strip(' \0')
        item = item.decode('latin-1')
    return item.strip(' \0') if isinstance(item, str) else item


def is_real_matrix(array: Any) -> bool:
    """Tell whether this is a two-dimensional array of real numbers."""
    return len(array.shape or ()) == 2 and array.dtype.kind in 'iuf'


def find_samples(contents: Contents, path: Path, dataset: str | None) -> str:
    """Return the path of the array of samples."""
    for wanted in [dataset] if dataset else USUAL_DATASETS:
        if name := contents.locate(wanted):
            if not is_real_matrix(contents.arrays[name]):
                raise ValueError(f'{path}: {name} is not a two-dimensional array of real numbers, as samples are.')
            return name
    if {'/gains', '/frequencies'} <= contents.arrays.keys():
        raise ValueError(f'{path} is a calibration, not a recording. Check the order of the files.')
    # A single row or column is a time axis, a trigger or a setting, not the signals of an array.
    found = [name for name, array in contents.arrays.items() if is_real_matrix(array) and min(array.shape) > 1]
    found = [name for name in found if max(contents.arrays[name].shape) >= _FEWEST_SAMPLES] or found
    if len(found) == 1 and not dataset:
        return found[0]
    if not found:
        raise ValueError(
            f'{path} holds no recording: no readable dataset has several channels of samples. '
            'Store all channels in one array of real numbers, samples × channels.'
        )
    problem = f'has no dataset {dataset!r}' if dataset else 'has several datasets that may be the samples'
    raise ValueError(f'{path} {problem}. Choose among {", ".join(found[:8])} with --dataset, or dataset= in Python.')


def find_channel_axis(shape: tuple[int, ...], given: int | None, place: str) -> int:
    """Return the axis that counts the channels."""
    if given is not None:
        return given
    if _FEWEST_SAMPLES <= shape[0] < shape[1] <= MAX_CHANNELS:
        raise ValueError(
            f'{place} is {shape[0]} × {shape[1]}, and either axis may be the channels. '
            'Say which with --channel-axis, or with channel_axis= in Python.'
        )
    return int(shape[0] >= shape[1] or not shape[0])
