"""Measure the drift between the clocks of separate recorders: a delay between groups that grows steadily."""

import math

import numpy as np
from scipy.stats import kendalltau

from ..arrays import Array
from ..findings import Finding
from ..limits import FEWEST_CHANNELS
from .arrivals import MOST, POOLED, Arrivals
from .groups import is_acoustic, keeps_echoes, lies_across, tight_groups, within
from .movement import least_movement
from .recording import Recording

#: A drift of this many samples over a take costs at most 5 % of the squared coherence, at half the sample rate.
_HARMLESS = 0.25
#: The fewest excerpts that show a line.
_FOR_A_LINE = 6
#: Of the drift over the take: by how much the lags may stray from a straight line, and if a source could be the cause.
_STRAIGHT, _EXACT = 0.2, 0.005
_ONE_CLOCK = 'Record all channels with one clock, or resample them to one.'
#: The share of normal values within one standard deviation.
_ONE_DEVIATION = 0.68
#: A plane wave has three unknowns. So it can change the lags of up to that many channels in any way.
_OF_A_WAVE = 3
#: Of a drift within one sensor: the least that the direct sound's own lag shows between the halves of a take.
_SHOWN = 0.25
#: The share of the takes in which lags that only wander, as beside an extended source, may rise or fall like a drift.
_FALSE_DRIFT = 0.005


def find_drift(recording: Recording, arrivals: Arrivals, usable: Array) -> Finding | None:
    """Name a drift, from the `usable` (S, Q) excerpts. If a source may be the cause, it is a 'moving_source'."""
    found, lags = _drift(recording, arrivals, usable), arrivals.changes.lags
    if found or len(lags) < POOLED * _FOR_A_LINE or np.ptp(lags, axis=0).max() < 1:
        return found
    pools = usable[: len(usable) // POOLED * POOLED].reshape(-1, POOLED, recording.count).min(axis=1)
    found = _drift(recording, arrivals.pooled, pools)
    return found if found and found.code == 'clock_drift' else None


def _drift(recording: Recording, arrivals: Arrivals, usable: Array) -> Finding | None:
    """Fit a line to each channel's lags, and name groups whose slopes differ as no source would make them."""
    lags, valid = arrivals.changes.lags, arrivals.changes.clear & usable
    halves = [np.median(half, axis=0) for half in np.array_split(lags, 2)]
    if valid.mean(axis=0).min() > MOST and np.ptp(halves[1] - halves[0]) < _HARMLESS / 3:
        return None
    times = arrivals.starts / recording.length
    lines = np.full((recording.count, 4), np.nan)
    # As a rule, nearly all channels are valid in the same excerpts.
    patterns, members = np.unique(valid, axis=1, return_inverse=True)
    for number, rows in enumerate(patterns.T):
        if rows.sum() >= _FOR_A_LINE:
            lines[members == number] = _lines(times[rows], lags[np.ix_(rows, members == number)])
    measured = np.flatnonzero(np.isfinite(lines[:, 0]))
    totals, errors, scatters, climbs = lines[measured].T
    is_measured = not arrivals.is_sweep and len(measured) >= max(FEWEST_CHANNELS, MOST * recording.count)
    groups = tight_groups(totals, errors, _HARMLESS) if is_measured else []
    # All groups but the reference's must climb beyond doubt.
    climbing = [measured[group] for group in groups if climbs[group].mean() > 0.5]
    if not groups or sum(_has_trend(lags, valid, group) for group in climbing) < len(groups) - 1:
        return None
    moved = measured[np.abs(totals) >= np.abs(totals).max() / 2]
    if _follows_sources(recording, arrivals, moved, float(np.ptp(totals))):
        return None
    gained = [abs(np.median(totals[group]) - np.median(totals[groups[0]])) for group in groups[1:]]
    sizes = '; '.join(
        f'{recording.named(measured[group])} by {1e6 * total / recording.length:.3g} ppm '
        f'({total:.1f} samples over the take)'
        for group, total in zip(groups[1:], gained, strict=True)
    )
    text = f'The clocks of separate recorders drift apart: {sizes}, against the other channels. {_ONE_CLOCK}'
    # The line through a source that passes overshoots its lags, by up to their range again.
    if not is_acoustic(recording, measured, totals / 2, groups):
        return Finding('clock_drift', text)
    if len(groups) > 2:
        return None
    rows = valid[:, moved].mean(axis=1) > 0.5
    is_late = np.cumsum(rows) > rows.sum() / 2
    # A source could only do the same by chance, and would hardly do it exactly in many channels.
    is_exact = max(np.abs(within(totals, groups)).max(), scatters.max()) < _HARMLESS / 2 + _EXACT * np.ptp(totals)
    is_echoed = keeps_echoes(arrivals, [rows & ~is_late, rows & is_late], moved)
    if (is_exact and len(measured) > _OF_A_WAVE + 1) or (is_echoed and (is_exact or len(measured) > _OF_A_WAVE)):
        return Finding('clock_drift', f'{text} A source that creeps along the line between the groups looks the same.')
    text = (
        f'Either the source is moving, or the clocks of separate recorders drift apart: the delay grows for {sizes}. '
        'Record a source that stands still in another direction, and all channels with one clock.'
    )
    return Finding('moving_source', text) if is_exact or gained[0] > least_movement(recording) else None


def _has_trend(lags: Array, valid: Array, channels: Array) -> bool:
    """Whether their (S, Q) lags are better in order than chance puts those of any so many channels (Mann 1945)."""
    chances = [kendalltau(np.flatnonzero(valid[:, one]), lags[valid[:, one], one]).pvalue for one in channels]
    return math.log(math.comb(lags.shape[1], len(channels))) + np.log(chances).sum() < math.log(_FALSE_DRIFT)


def _follows_sources(recording: Recording, arrivals: Arrivals, moved: Array, total: float) -> bool:
    """Whether the lags of velocity channels seem to gain `total` samples only because the sources change."""
    if lies_across(recording, arrivals, moved).mean() > 1 - MOST:
        return True
    # Within one sensor no source delays a channel, so the direct sound's own lag must show the drift too.
    early, late = (np.median(half, axis=0) for half in np.array_split(arrivals.each.lags[:, moved], 2))
    return not recording.travel and np.abs(late - early).max() < total * _SHOWN


def _lines(times: Array, lags: Array) -> Array:
    """Return, as rows (Q, 4): the slope by Theil and Sen or NaN, its error, the scatter, and whether the lags climb."""
    first, second = np.triu_indices(len(times), 1)
    slope = np.median((lags[second] - lags[first]) / (times[second] - times[first])[:, None], axis=0)
    rest = lags - np.outer(times, slope)
    scatter = np.quantile(np.abs(rest - np.median(rest, axis=0)), _ONE_DEVIATION, axis=0)
    error = scatter / np.sqrt(len(times)) / times.std()
    # A staircase, from a slip or a new talker, climbs between few neighbours only.
    is_steady = np.abs(np.median(np.diff(lags, axis=0) / np.diff(times)[:, None], axis=0) - slope) < np.abs(slope) / 2
    climbs = is_steady & (scatter < _STRAIGHT * np.abs(slope))
    is_line = climbs | (np.abs(slope) < np.maximum(_HARMLESS / 2, 3 * error))
    return np.column_stack([np.where(is_line, slope, np.nan), error, scatter, climbs])
