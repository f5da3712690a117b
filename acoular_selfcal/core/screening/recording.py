"""Some channels of a take's samples, and what the checks of them share."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..findings import channel_list
from ..model.manifold import Sensors
from ..problem import Samples
from .levels import Levels
from .mixing import by_channel


@dataclass(frozen=True, eq=False)
class Recording:
    """The channels that are being checked. Checks count them from 0; `numbers` are their places in the take."""

    samples: Samples
    numbers: Array
    rate: float
    levels: Levels
    #: As stated, which may be wrong.
    sensors: Sensors
    speed_of_sound: float

    @property
    def count(self) -> int:
        """The number of channels."""
        return len(self.numbers)

    @property
    def length(self) -> int:
        """The samples in whole frames."""
        return len(self.levels.high) * self.levels.size

    @property
    def travel(self) -> float:
        """The samples that sound takes to cross the stated array."""
        return self.sensors.aperture / self.speed_of_sound * self.rate

    def without(self, channels: Array | list[int]) -> 'Recording':
        """Return the other channels."""
        kept = np.delete(np.arange(self.count), channels)
        return replace(
            self, numbers=self.numbers[kept], levels=self.levels.select(kept), sensors=self.sensors.select(kept)
        )

    def named(self, channels: Array) -> str:
        """Return the channels for a text."""
        return channel_list(np.sort(self.numbers[channels]))

    def read(self, channels: Array) -> Iterable[Array]:
        """Yield pieces (samples, channels) from the start."""
        return self.samples(self.numbers[channels])

    def excerpts(self, channels: Array, starts: Array, length: int) -> Array:
        """Return samples (excerpts, channels, length) on a scale near 1, less their mean. Zeros lie beyond the take."""
        result, first = np.zeros((len(starts), len(channels), length), np.float32), 0
        levels = self.levels
        centres = np.median(levels.high[:, channels] + levels.low[:, channels], axis=0) / 2
        scales = (levels.high - levels.low)[:, channels].mean(axis=0) + np.finfo(float).tiny
        for piece in self.read(channels):
            for row in np.flatnonzero((starts < first + len(piece)) & (starts + length > first)):
                begin, end = max(starts[row], first), min(starts[row] + length, first + len(piece))
                part = by_channel(piece[begin - first : end - first], centres, scales)
                result[row, :, begin - starts[row] : end - starts[row]] = part
            first += len(piece)
            if first >= starts.max() + length:
                break
        result -= result.mean(axis=2, keepdims=True)
        return result

    def loudest(self, length: int, stretches: int = 1) -> Array:
        """Return where the loudest excerpt of this length starts, in each of some equal stretches."""
        size, loudness = self.levels.size, self.levels.loudness
        edges = np.linspace(0, len(loudness), stretches + 1).astype(int)
        width = int(np.clip(-(-length // size), 1, np.diff(edges).min()))
        sums = np.convolve(loudness, np.ones(width), 'valid')
        return size * np.array([a + np.argmax(sums[a : b - width + 1]) for a, b in pairwise(edges)])


@dataclass(frozen=True, eq=False)
class Spoilt:
    """Frames of one channel that cannot be used."""

    code: str
    #: Its place in the take, and the frames (T).
    channel: int
    frames: Array
    #: What was measured, as a noun, and what to do about it, as a sentence.
    cause: str
    remedy: str
    #: How large it is, with a place for the number, and the number.
    size: tuple[str, float] = ('', 0.0)
    #: Whether it is too slight to give up a channel or a take for, and whether no frame can be trusted.
    is_slight: bool = False
    is_fatal: bool = False


def runs(frames: Array) -> Array:
    """Return the first frame and the one after the last of each run of marked frames, (runs, 2)."""
    return np.flatnonzero(np.diff(frames, prepend=False, append=False)).reshape(-1, 2)
