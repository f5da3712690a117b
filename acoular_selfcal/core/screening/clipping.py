"""Find hard clipping: samples that pile up on a channel's largest or smallest value."""

import numpy as np

from ..arrays import Array, ratio
from .levels import whole_frames
from .recording import Recording, Spoilt

#: A sine dwells on its peak too, but at most 2.4 times as long as on the count below.
_PILE_UP = 5
#: The pile is compared with this many of the next values.
_NEIGHBOURS = 3
#: Clipping costs as much gain as the share of the energy that it touches. This much is 0.02 dB.
_SLIGHT = 2e-3
#: Values that differ by this share are equal but for rounding.
_ROUNDING = 1e-9
_REMEDY = 'Lower the input gain or the level of the source.'


def find_clipping(recording: Recording) -> list[Spoilt]:
    """Return the frames in which each channel clips."""
    levels = recording.levels
    extremes = np.array([levels.high, -levels.low])
    rails = extremes.max(axis=1)
    # A signal that rests at zero between pulses of one sign does not clip there.
    piled = (levels.repeats > _PILE_UP) & (rails != 0)
    suspects = np.flatnonzero(piled.any(axis=0))
    if not len(suspects):
        return []
    counts = _outermost_counts(recording, suspects)
    piled = piled[:, suspects] & (counts[..., 0] > _PILE_UP * counts[..., 1:].max(axis=2)).T
    at_rail = (extremes[..., suspects] == rails[:, None, suspects]) & piled[:, None]
    piles, frames = (counts[..., 0].T * piled).sum(axis=0), at_rail.any(axis=0)
    rows = np.flatnonzero(piles)
    if len(rows):
        # A periodic signal without noise repeats its peak, but all its other values too.
        repeats = _repeats_inside(recording, suspects[rows], frames[:, rows])
        rows = rows[piles[rows] > _PILE_UP * repeats]
    found = []
    for row in rows:
        share, energy = piles[row] / recording.length, levels.slope[:, suspects[row]] ** 2
        is_slight = bool(share * ratio(energy[frames[:, row]].mean(), energy.mean()) < _SLIGHT)
        number, size = int(recording.numbers[suspects[row]]), ('{:.2g} % of the samples', 100 * share)
        found.append(Spoilt('clipping', number, frames[:, row], 'clipping', _REMEDY, size, is_slight))
    return found


def _repeats_inside(recording: Recording, channels: Array, frames: Array) -> Array:
    """Take the largest unclipped value in the middle one of each channel's (T) frames, and count it everywhere."""
    levels, first = recording.levels, 0
    middles, values = (frames.cumsum(axis=0) > frames.sum(axis=0) / 2).argmax(axis=0), np.full(len(channels), np.nan)
    for piece in whole_frames(recording.read(channels), levels.size):
        for row in np.flatnonzero((middles >= first) & (middles < first + len(piece))):
            own = piece[middles[row] - first, :, row]
            inside = own[(own < levels.high[:, channels[row]].max()) & (own > levels.low[:, channels[row]].min())]
            values[row] = inside[np.argmax(np.abs(inside))] if len(inside) else np.nan
        first += len(piece)
    counts = (np.isclose(piece, values, _ROUNDING, 0).sum(axis=0) for piece in recording.read(channels))
    return sum(counts, np.zeros(len(channels)))


def _outermost_counts(recording: Recording, channels: Array) -> Array:
    """Return how often the largest and the smallest values occur, from the outside in, (channels, 2, values)."""
    values = np.full((len(channels), 2, _NEIGHBOURS + 1), -np.inf)
    counts = np.zeros(values.shape)
    for piece in recording.read(channels):
        samples = np.asarray(piece, dtype=float)
        for side, signed in enumerate((samples, -samples)):
            outside = signed >= values[:, side, -1]
            for row in np.flatnonzero(outside.any(axis=0)):
                new = signed[outside[:, row], row]
                distinct, places = np.unique(np.r_[values[row, side], new], return_inverse=True)
                totals = np.bincount(places, np.r_[counts[row, side], np.ones(len(new))])
                known = min(len(distinct), _NEIGHBOURS + 1)
                values[row, side, :known], counts[row, side, :known] = distinct[::-1][:known], totals[::-1][:known]
    return counts
