"""The extremes and the level of each channel in short frames, from one pass over the samples."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._support.compiled import compiled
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
    #: How often the channel's largest and smallest values occur, (2, Q).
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
    for piece in whole_frames(pieces, size):
        frames = np.ascontiguousarray(piece[: len(high) * pool - first])
        if not len(frames):
            break
        rows = (first + np.arange(len(frames))) // pool
        first += len(frames)
        _add_frames(frames, rows, high, low, energy, held, equal, resolution, records, repeats)
    size *= pool
    read = slice(first // pool)
    sticking = ratio(equal - HOLD * held.sum(axis=0), first * size // pool - HOLD * held.sum(axis=0))
    slope, shares = np.sqrt(energy[read] / size), held[read] * HOLD / size
    return Levels(size, is_velocity, high[read], low[read], slope, shares, resolution, sticking, repeats)


@compiled
def _add_frames(
    frames: Array,
    rows: Array,
    high: Array,
    low: Array,
    energy: Array,
    held: Array,
    equal: Array,
    resolution: Array,
    records: Array,
    repeats: Array,
) -> None:
    """Add (frames, size, Q) samples to their `rows` of the (T, Q) sums, and to those of the whole take."""
    size, count = frames.shape[1:]
    for index, row in enumerate(rows):
        frame = frames[index]
        top, bottom, squares, stills = frame[0].copy(), frame[0].copy(), np.zeros(count), np.zeros(count)
        for start in range(0, size, HOLD):
            # The first sample has none before it, and takes the second's step.
            cell, before = frame[start : start + HOLD], frame[start - 1 if start else 1]
            for q in range(count):
                last, most, least, total, still = before[q], top[q], bottom[q], 0.0, 0.0
                for n in range(HOLD):
                    step, last = cell[n, q] - last, cell[n, q]
                    most, least = max(most, last), min(least, last)
                    total += step * step
                    still += step == 0
                top[q], bottom[q], stills[q] = most, least, still
                squares[q] += total
            for q in range(count):
                held[row, q] += stills[q] == HOLD
                equal[q] += stills[q]
            for q in range(count * (start % _THINNING == 0)):
                step = abs(cell[0, q] - before[q])
                resolution[q] = step if 0 < step < resolution[q] else resolution[q]
        for q in range(count):
            high[row, q], low[row, q] = max(high[row, q], top[q]), min(low[row, q], bottom[q])
            energy[row, q] += squares[q]
            for side, (sign, extreme) in enumerate(((1, top[q]), (-1, bottom[q]))):
                if sign * extreme > records[side, q]:
                    records[side, q], repeats[side, q] = sign * extreme, 0
                for n in range(size * (sign * extreme == records[side, q])):
                    repeats[side, q] += frame[n, q] == extreme


def whole_frames(pieces: Iterable[Array], size: int) -> Iterator[Array]:
    """Yield the stream as (frames, size, channels), without a copy where the pieces allow."""
    rest = None
    for piece in pieces:
        joined = np.asarray(piece, dtype=float) if rest is None else np.concatenate([rest, piece])
        whole = len(joined) // size * size
        rest = joined[whole:].copy() if whole < len(joined) else None
        if whole:
            yield joined[:whole].reshape(-1, size, joined.shape[1])
