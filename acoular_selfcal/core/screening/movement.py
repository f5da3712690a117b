"""Find a source that moves: arrival times that change continuously over a take."""

import numpy as np
from scipy.ndimage import median_filter

from ..arrays import Array
from ..findings import Finding
from .arrivals import BUDGET, Arrivals, block_size, measure_arrivals
from .recording import Recording

#: In seconds: the time between two looks at the source, and the least change that smears a cross-spectrum. The second
#: is a quarter of a period at 4 kHz.
_STEP, _LEAST_CHANGE = 0.08, 60e-6
#: Of the sound's way across the array. A talker who sways changes the arrival times by less: this is 9°.
_SWAY = 0.15
_FEWEST_LOOKS, _MOST_LOOKS, _PROBES = 12, 256, 5
#: The speed is a median over this many looks, so that a jump from one talker to the next does not count.
_LOOKS_PER_SPEED = 5
#: Of so many parts of its path, the two with the most sound must leave this share of it to the others.
_PLACES, _UNDER_WAY = 8, 0.25
#: No closer look is needed if the field is unchanged in this share of the excerpts.
_AT_REST = 0.8
#: The quantiles between which a lag counts as varying, so that single wild peaks do not.
_LOW, _HIGH = 0.2, 0.8
#: Of the least movement: a lag that changes by less is at rest.
_STILL = 0.25
#: A path is smooth if this share of its steps are within that share of its span of what its speed predicts.
_MOST_STEPS, _SMOOTH = 0.7, 0.1
#: Of the span: by how much the lags may typically stray from the path.
_STRAYING = 0.25


def least_movement(recording: Recording) -> float:
    """Return the change of a lag, in samples, from which a source counts as moving."""
    return max(_LEAST_CHANGE * recording.rate, _SWAY * recording.travel, 1)


def find_movement(recording: Recording, arrivals: Arrivals) -> Finding | None:
    """Follow the few channels whose arrival time varies most in the `arrivals`, and name a movement."""
    # At a single point no source changes an arrival time, and the lags that do change are those of echoes.
    if not recording.travel:
        return None
    least = least_movement(recording)
    lags, clear = arrivals.each.lags, arrivals.each.clear
    known = np.where(clear | ~clear.any(axis=0), lags * clear, np.nan)
    spans, varies = np.diff(np.nanquantile(known, [[0, _LOW], [1, _HIGH]], axis=0), axis=0)[0]
    block = block_size(recording)
    looks = int(min(recording.length / max(_STEP * recording.rate, block), _MOST_LOOKS))
    looks = max(looks, min(2 * _FEWEST_LOOKS, recording.length // block))
    at_rest = arrivals.changes.clear & (np.abs(arrivals.changes.lags) < least * _STILL)
    if spans.max() < least or at_rest.mean(axis=0)[spans >= least].min() > _AT_REST or looks < _FEWEST_LOOKS:
        return None
    probes = np.argsort(-varies, kind='stable')
    probes = probes[spans[probes] >= least][:_PROBES]
    spacing = recording.length // looks
    length = max(int(min(spacing, _STEP * recording.rate, BUDGET / 2 / looks / (len(probes) + 1))), block)
    starts = np.arange(looks) * spacing
    excerpts = recording.excerpts(np.r_[arrivals.reference, probes], starts, length)
    followed = measure_arrivals(excerpts, starts, 0, block)
    if followed.is_sweep:
        return None
    peaks = followed.each
    loudness = recording.levels.loudness[(starts + length // 2) // recording.levels.size]
    travelled = np.array(
        [
            _continuous_change(np.flatnonzero(valid), own[valid], loudness[valid] ** 2)
            for own, valid in zip(peaks.lags.T[1:], peaks.clear.T[1:], strict=True)
        ]
    )
    if np.mean(travelled > least) < 0.5:
        return None
    pair = np.array([arrivals.reference, probes[np.argmax(travelled)]])
    text = (
        f'The source is moving: its arrival time changes continuously by {1e3 * travelled.max() / recording.rate:.2g} '
        f'ms ({travelled.max():.1f} samples) between {recording.named(pair[:1])} and {recording.named(pair[1:])}, '
        'which smears the cross-spectra. Record a source that stands still, with the array at rest.'
    )
    return Finding('moving_source', text)


def _continuous_change(looks: Array, lags: Array, powers: Array) -> float:
    """Return the range of the lags if a continuous path explains them, and otherwise 0."""
    if len(looks) < _FEWEST_LOOKS:
        return 0.0
    gaps, steps = np.diff(looks), np.diff(lags)
    speeds = median_filter(steps / gaps, _LOOKS_PER_SPEED, mode='mirror')
    # No more is credited than was seen, as across a pause between two talkers.
    path = np.r_[0, np.cumsum(np.clip(speeds * gaps, -2 * np.abs(steps), 2 * np.abs(steps)))]
    track = median_filter(lags, 3, mode='mirror')
    span = min(np.ptp(path), np.ptp(track))
    # Between peaks of several sources, or of a tone, the lag jumps as far in one look as in many.
    is_smooth = np.quantile(np.abs(steps - speeds * gaps), _MOST_STEPS) < span * _SMOOTH
    strays = np.median(np.abs(track - path - np.median(track - path)))
    follows = strays < span * _STRAYING and np.ptp(path) > np.ptp(track) / 2
    places = np.sort(np.histogram(track, _PLACES, weights=powers)[0])
    return float(span) if is_smooth and follows and places[:-2].sum() > _UNDER_WAY * places.sum() else 0.0
