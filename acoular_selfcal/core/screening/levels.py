"""The extremes and the level of each channel in short frames, from one pass over the samples."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, ratio

#: In seconds: about as long as a knock.
_FRAME = 16e-3
#: Longer takes get longer frames, so that memory does not grow.
_MOST_FRAMES = 4096
#: A value counts as held once it repeats this often.
HOLD = 8
#: The fewest samples in a frame, for a steady level.
_FEWEST_SAMPLES = 64
#: The resolution is read from one step in so many, which is plenty to meet a single count.
_THINNING = 32


@dataclass(frozen=True, eq=False)
class Levels:
    """What T frames of `size` samples hold."""

    size: int
    #: Which channels measure velocity, (Q).
    is_velocity: Array
    #: The largest and the smallest sample, (T, Q).
    high: Array
    low: Array
    #: The RMS step from one sample to the next, a level that is blind to offsets and rumble, (T, Q).
    slope: Array
    #: The share of the frame in which the value is held, (T, Q).
    held: Array
    #: The smallest step that was seen, which is one count if the samples are integers, (Q).
    resolution: Array
    #: The share of samples that equal the one before, outside holds, (Q).
    sticking: Array
    #: How often the channel's largest and smallest values occur, at least, (2, Q).
    repeats: Array

    def select(self, channels: Array) -> 'Levels':
        """Return the given channels alone."""
        names = ('is_velocity', 'high', 'low', 'slope', 'held', 'resolution', 'sticking', 'repeats')
        return replace(self, **{name: getattr(self, name)[..., channels] for name in names})

    @cached_property
    def loudness(self) -> Array:
        """The level of the sound in each frame (T), on which a few faulty channels have no effect."""
        slopes = self.slope[:, ~self.is_velocity]
        if self.is_velocity.any():
            # Only together do velocity channels hear all directions alike.
            slopes = np.column_stack([slopes, np.linalg.norm(self.slope[:, self.is_velocity], axis=1)])
        return np.median(ratio(slopes, slopes.mean(axis=0)), axis=1)

    def relative(self, values: Array) -> tuple[Array, Array]:
        """Return (T, Q) levels over each channel's usual share of the sound, and those shares (Q)."""
        counts = (self.loudness >= np.median(self.loudness))[:, None] & (self.held == 0) & (self.loudness > 0)[:, None]
        shares = np.sort(np.where(counts, ratio(values, self.loudness[:, None]), np.inf), axis=0)
        usual = shares[counts.sum(axis=0) // 2, np.arange(values.shape[1])]
        usual = np.where(np.isfinite(usual), usual, ratio(values.mean(axis=0), self.loudness.mean()))
        return ratio(values, usual), usual


def measure_levels(pieces: Iterable[Array], num_samples: int, is_velocity: Array, rate: float) -> Levels:
    """Measure a stream of (samples, channels) pieces. Samples after the last whole frame do not count."""
    size, count = max(int(2 ** round(np.log2(_FRAME * rate))), _FEWEST_SAMPLES), len(is_velocity)
    pool = max(-(-(num_samples // size) // _MOST_FRAMES), 1)
    shape = (num_samples // (size * pool), count)
    high, low, energy, held = np.full(shape, -np.inf), np.full(shape, np.inf), np.zeros(shape), np.zeros(shape)
    resolution, records, repeats = np.full(count, np.inf), np.full((2, count), -np.inf), np.zeros((2, count), int)
    first, equal = 0, np.zeros(count)
    steps: Array = np.zeros(0)
    for piece in whole_frames(pieces, size):
        frames = piece[: len(high) * pool - first]
        if not len(frames):
            break
        rows = (first + np.arange(len(frames))) // pool
        first += len(frames)
        # Long rows reduce several times faster than short ones.
        folded = frames.reshape(len(frames), HOLD, -1)
        tops = folded.max(axis=1).reshape(len(frames), -1, count).max(axis=1)
        bottoms = folded.min(axis=1).reshape(len(frames), -1, count).min(axis=1)
        np.maximum.at(high, rows, tops)
        np.minimum.at(low, rows, bottoms)
        for sign, extremes, record, repeat in zip((1, -1), (tops, -bottoms), records, repeats, strict=True):
            best = extremes.max(axis=0)
            repeat[best > record] = 0
            np.maximum(record, best, out=record)
            reached, channels = np.nonzero((extremes == record) & (repeat < size))
            np.add.at(repeat, channels, (frames[reached, :, channels] == sign * record[channels, None]).sum(axis=1))

        # Fresh memory for each piece would cost more than the arithmetic.
        steps = steps if steps.shape == frames.shape else np.empty(frames.shape)
        np.subtract(frames[:, 1:], frames[:, :-1], out=steps[:, 1:])
        steps[:, 0] = steps[:, 1]
        np.add.at(energy, rows, np.einsum('tnq,tnq->tq', steps, steps))
        if (still := steps == 0).any():
            cells = still.view(np.uint8).reshape(len(frames), -1, HOLD, count).sum(axis=2, dtype=np.uint8)
            np.add.at(held, rows, (cells == HOLD).sum(axis=1))
            equal += cells.sum(axis=(0, 1))
        some = np.abs(steps[:, ::_THINNING])
        resolution = np.minimum(resolution, np.where(some > 0, some, np.inf).min(axis=(0, 1)))
    size *= pool
    read = slice(first // pool)
    sticking = ratio(equal - HOLD * held.sum(axis=0), first * size // pool - HOLD * held.sum(axis=0))
    slope, shares = np.sqrt(energy[read] / size), held[read] * HOLD / size
    return Levels(size, is_velocity, high[read], low[read], slope, shares, resolution, sticking, repeats)


def whole_frames(pieces: Iterable[Array], size: int) -> Iterator[Array]:
    """Yield the stream as (frames, size, channels), without a copy where the pieces allow."""
    rest = None
    for piece in pieces:
        joined = np.asarray(piece, dtype=float) if rest is None else np.concatenate([rest, piece])
        whole = len(joined) // size * size
        rest = joined[whole:].copy() if whole < len(joined) else None
        if whole:
            yield joined[:whole].reshape(-1, size, joined.shape[1])
