"""Samples on disk, read piece by piece. No file stays open between reads, so these objects can be pickled."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.checksums import file_record
from ...core.arrays import Array
from ...core.filtering import in_blocks
from .contents import Contents
from .rates import StatedRate

_VALUES_PER_READ = 2**20


@dataclass(frozen=True)
class Choice:
    """What the user has said about which samples to take from a file."""

    dataset: str | None = None
    channel_axis: int | None = None
    channels: Sequence[int] | None = None
    #: Whether a stretch with an end was asked for. Channels may then differ in length beyond it.
    has_end: bool = False


class SampleFile(ABC):
    """A read-only (samples, channels) array of floats that stays on disk."""

    dtype = np.dtype(float)
    ndim = 2

    def __init__(self, path: Path, shape: tuple[int, int], layout: str = '') -> None:
        self.path = path.resolve()
        self.shape = shape
        #: Every statement of the sample rate.
        self.rates: list[StatedRate] = []
        #: What the file holds beside the samples.
        self.metadata = Contents()
        #: The type of the stored numbers, if they are passed on without scaling.
        self.unscaled_type: np.dtype[Any] | None = None
        #: When the first sample was taken, in seconds on the recorder's clock, if the file says so.
        self.start_time: float | None = None
        #: The file's numbers of these channels, and how many it has.
        self.picked, self.channels_in_file = list(range(shape[1])), shape[1]
        self._layout = layout
        self._stamp = self._current_stamp()
        # What a reader had to unpack in one go, kept for the following reads.
        self._held: Any = None

    @abstractmethod
    def _read(self, start: int, stop: int) -> Array: ...

    @property
    def paths(self) -> list[Path]:
        """The files that hold the samples."""
        return [self.path]

    @cached_property
    def files(self) -> list[dict[str, Any]]:
        """The name, size and checksum of each."""
        record = file_record(self.path)
        self._require_unchanged()
        return [record]

    @cached_property
    def digest(self) -> str:
        """Identifies the samples by content."""
        return f'{self.files[0]["sha256"][:32]}{self._layout}:{self.shape[0]}'

    def read(self, start: int, stop: int) -> Array:
        """Return exactly these rows, as a new array."""
        self._require_unchanged()
        piece = np.array(self._read(start, stop), dtype=float, order='C')
        if len(piece) != stop - start:
            raise OSError(f'{self.path} ends after {start + len(piece)} of its {self.shape[0]} samples.')
        return piece

    def blocks(self, start: int, stop: int, length: int) -> Iterator[Array]:
        """Yield blocks of the given length, the last one perhaps shorter."""
        stride = max(1, _VALUES_PER_READ // self.channels_in_file)
        stride -= stride % length if stride > length else 0
        return in_blocks((self.read(first, min(first + stride, stop)) for first in range(start, stop, stride)), length)

    def __getstate__(self) -> dict[str, Any]:
        # Digests of whole chains hash this state, so it must hold the content and not depend on earlier calls.
        lazy = {'digest': self.digest, 'files': self.files, '_held': None}
        return dict(sorted((vars(self) | lazy).items()))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype=dtype)

    def __getitem__(self, key: Any) -> Array:
        rows, *columns = key if isinstance(key, tuple) else (key,)
        wanted = range(len(self))[rows] if isinstance(rows, slice | int | np.integer) else None
        if isinstance(wanted, int):
            return self[wanted : wanted + 1][(0, *columns)]
        if wanted is None or wanted.step < 0:
            return self[:][key]
        span = self.read(wanted.start, wanted.stop) if wanted else np.empty((0, self.shape[1]))
        return span[(slice(None, None, wanted.step), *columns)]

    def _current_stamp(self) -> tuple[int, int] | None:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _require_unchanged(self) -> None:
        # New samples under the old digest would poison every cache downstream.
        if self._current_stamp() != self._stamp:
            raise OSError(f'{self.path} has changed since it was opened. Call read_recording again.')
