"""Find channels that change during a take while the sound field stays: clocks, slips, gain steps and lost sound."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import DB_PER_NEPER, Array, power, ratio
from ..findings import Finding
from .arrivals import CLEAR, Arrivals, peaks_of
from .groups import could_be_a_wave, tight_groups, within
from .recording import Recording, Spoilt
from .transients import DROPOUT_REMEDY

#: A drift of this many samples over a take costs at most 5 % of the squared coherence, at half the sample rate.
_HARMLESS_DRIFT = 0.25
#: A slip is a whole number of samples, to within this.
_WHOLE = 0.25
#: In dB: the least step of a gain that is told from a change of the sound.
_LEAST_STEP = 0.7
#: The fewest excerpts that show a line, a level, and how much levels scatter.
_FOR_A_LINE, _FOR_A_LEVEL, _FOR_A_SCATTER = 6, 2, 12
#: Of its drift over the take: by how much a clock may stray from a straight line, and if a source could be the
#: cause instead.
_STRAIGHT, _EXACT = 0.03, 0.005
#: The share of the excerpts that may contradict a slip, and the least power of echoes that can confirm one.
_STRAYS, _ECHOIC = 0.05, 0.01
_ONE_CLOCK = 'Record all channels with one clock, or resample them to one.'


@dataclass(frozen=True, eq=False)
class _Step:
    """Excerpts in which some channels differ from the rest by one amount."""

    inside: Array
    channels: Array
    size: float
    #: Of all channels that were measured: which they are, their steps, and their groups.
    measured: Array
    steps: Array
    groups: list[Array]


def find_drift(recording: Recording, arrivals: Arrivals, usable: Array) -> Finding | None:
    """Name groups of channels whose delay grows steadily. `usable` (S, Q) marks the excerpts that count."""
    lags, valid = arrivals.changes.lags, arrivals.changes.clear & usable
    times, lines = arrivals.starts / recording.length, {}
    for channel in np.flatnonzero(valid.sum(axis=0) >= _FOR_A_LINE):
        time, lag = times[valid[:, channel]], lags[valid[:, channel], channel]
        first, second = np.triu_indices(len(time), 1)
        total = np.median((lag[second] - lag[first]) / (time[second] - time[first]))
        rest = lag - total * time
        scatter = np.quantile(np.abs(rest - np.median(rest)), 0.68)
        # A staircase, from a slip or a new talker, climbs between few neighbours only.
        is_steady = abs(np.median(np.diff(lag) / np.diff(time)) - total) < abs(total) / 2
        is_straight = scatter < _STRAIGHT * abs(total) + _HARMLESS_DRIFT / 4
        if abs(total) < _HARMLESS_DRIFT / 2 or (is_steady and is_straight):
            lines[channel] = total, scatter / np.sqrt(len(time)) / time.std(), scatter
    if len(lines) < max(3, 0.75 * recording.count):
        return None
    measured, (totals, errors, scatters) = np.array(list(lines)), np.array(list(lines.values())).T
    groups = tight_groups(totals, errors, _HARMLESS_DRIFT)
    if not groups:
        return None
    may_move = _is_acoustic(recording, measured, totals, groups)
    # A source could only do the same by chance, and would not do it exactly.
    is_exact = max(np.abs(within(totals, groups)).max(), scatters.max()) < _HARMLESS_DRIFT / 2 + _EXACT * np.ptp(totals)
    if may_move and (len(groups) > 2 or not is_exact):
        return None
    gained = [np.median(totals[group]) - np.median(totals[groups[0]]) for group in groups[1:]]
    parts = [
        f'{recording.named(measured[group])} by {1e6 * abs(total) / recording.length:.3g} ppm '
        f'({abs(total):.1f} samples over the take)'
        for group, total in zip(groups[1:], gained, strict=True)
    ]
    text = f'The clocks of separate recorders drift apart: {"; ".join(parts)}, against the other channels. {_ONE_CLOCK}'
    if may_move:
        text += ' A source that creeps steadily along the line between these groups would look the same.'
    return Finding('clock_drift', text)


def find_slips(recording: Recording, arrivals: Arrivals, usable: Array) -> list[Spoilt]:
    """Return the frames after some channels have lost or gained samples."""
    lags, valid = arrivals.changes.lags, arrivals.changes.clear & usable
    rows = np.arange(len(lags))
    # Of several slips, the first is found in the first part of the take.
    for horizon in range(len(rows), _FOR_A_LINE, -_FOR_A_LEVEL) if (valid & (np.abs(lags) > 1 - _WHOLE)).any() else ():
        early = valid & (rows < horizon)[:, None]
        step = _find_step(lags, early, np.arange(recording.count), 1 - _WHOLE)
        if step and _is_slip(recording, arrivals, step, valid, early):
            break
    else:
        return []
    frames = _frames(recording, arrivals, rows >= np.argmax(step.inside), valid[:, step.channels].max(axis=1))
    size = ('{:.0f} samples' if round(abs(step.size)) > 1 else '{:.0f} sample', abs(step.size))
    remedy = 'Check the recorder for lost samples, and record all channels with one clock.'
    return [
        Spoilt('disturbance', int(number), frames, 'a slip against the other channels', remedy, size)
        for number in recording.numbers[step.channels]
    ]


def find_gain_steps(recording: Recording, arrivals: Arrivals, usable: Array) -> list[Spoilt]:
    """Return the frames in which some channels have another gain, while the sound arrives as before."""
    valid = arrivals.changes.clear & usable
    channels = np.flatnonzero(valid.sum(axis=0) >= np.median(valid.sum(axis=0)) / 2)
    rows = (valid[:, channels].mean(axis=1) > 0.5) & usable[:, channels].all(axis=1)
    if len(channels) < 3 or rows.sum() < _FOR_A_SCATTER:
        return []
    valid &= rows[:, None]
    gains = np.zeros((2, *valid.shape))
    gains[..., channels] = arrivals.gains(channels)
    step = _find_step(gains.mean(axis=0), valid, channels, _LEAST_STEP)
    if step is None:
        return []
    # A gain is the same at all frequencies, unlike wind.
    tilts = _steps(gains[1] - gains[0], valid, step.inside)[0]
    if abs(np.median(tilts[step.channels]) - np.median(tilts[step.measured[step.groups[0]]])) > abs(step.size) / 2:
        return []
    # Another source changes the arrival times too. Within one vector sensor there are none to show that.
    lags = _steps(arrivals.changes.lags, valid, step.inside)[0][step.measured]
    is_blind = not recording.travel and recording.levels.is_velocity[step.channels].any()
    if is_blind or np.ptp(lags) > _WHOLE:
        return []
    # Noise raises a channel's level too, but lowers its coherence by as much.
    heights = DB_PER_NEPER * np.log(arrivals.each.heights + 1e-9)
    shared = _steps(heights, valid, step.inside)[0]
    others = np.setdiff1d(step.measured, [*step.channels, arrivals.reference])
    if len(others) and (np.median(shared[step.channels]) - np.median(shared[others])) / step.size < -0.5:
        return []
    known = valid[:, step.channels].max(axis=1)
    frames = _frames(recording, arrivals, step.inside, known)
    # Unless the gain comes back, nothing tells which of the two is the channel's own.
    lasts = bool(step.inside[known][-1])
    remedy = 'Switch off automatic gain and range control, and check the connector.'
    size = ('{:+.1f} dB', step.size)
    return [
        Spoilt('disturbance', int(number), frames, 'a step of the gain', remedy, size, is_fatal=lasts)
        for number in recording.numbers[step.channels]
    ]


def find_lost_sound(recording: Recording, arrivals: Arrivals, usable: Array) -> list[Spoilt]:
    """Return the frames in which a channel shares no sound with the others, although it does at other times."""
    peaks, others = arrivals.each, np.arange(recording.count) != arrivals.reference
    best = np.sort(peaks.clarity * usable, axis=0)[-_FOR_A_LEVEL]
    sound = np.quantile(ratio(peaks.clarity, best)[:, others], 0.75, axis=1, method='higher')
    due = (sound[:, None] * best > 2 * CLEAR) & usable & usable[:, [arrivals.reference]]
    lost = due & ~peaks.clear & ~arrivals.changes.clear
    # A new source may be out of one channel's reach, but then the others' field changes too.
    same = arrivals.changes.clear & (np.abs(arrivals.changes.lags) < _WHOLE)
    lost &= ((same & others).sum(axis=1) > (others & ~lost).sum(axis=1) / 2)[:, None]
    # A velocity channel loses a source that lies across its axis. Other sensors must show that none has moved there.
    is_velocity = recording.levels.is_velocity
    is_alone = (lost[:, is_velocity].sum(axis=1) == 1) & (same | lost | ~due).all(axis=1) & (recording.travel > 0)
    lost &= ~is_velocity | is_alone[:, None]
    cause = 'a dropout in which no sound is shared with the other channels'
    found = []
    for channel in np.flatnonzero(lost.sum(axis=0) >= _FOR_A_LEVEL):
        frames = _frames(recording, arrivals, lost[:, channel], lost[:, channel] | peaks.clear[:, channel])
        found.append(Spoilt('dropout', int(recording.numbers[channel]), frames, cause, DROPOUT_REMEDY))
    return found


def _is_acoustic(recording: Recording, channels: Array, lags: Array, groups: list[Array]) -> bool:
    """Whether a source in another direction would change the lags like this."""
    positions = recording.sensors.positions[:, channels]
    return np.ptp(lags) <= 2 * recording.travel and could_be_a_wave(lags, positions, groups)


def _is_slip(recording: Recording, arrivals: Arrivals, step: _Step, valid: Array, early: Array) -> bool:
    """Whether a step of the lags in the `early` excerpts is whole, clean and lasting, and no change of the source."""
    lags, after = arrivals.changes.lags, np.arange(len(valid)) >= np.argmax(step.inside)
    moved = step.measured[np.abs(step.steps) > abs(step.size) / 2]
    before = _median(lags, valid & ~after[:, None])
    expected = before[step.measured] + np.outer(after, step.steps)
    strays = (np.abs(lags[:, step.measured] - expected) > 2 * _WHOLE)[early[:, step.measured]]
    returns = (np.abs(lags - before) < 2 * _WHOLE)[after][:, moved][valid[after][:, moved]]
    if abs(step.size - round(step.size)) > _WHOLE or max(strays.mean(), returns.mean()) > _STRAYS:
        return False
    if not _is_acoustic(recording, step.measured, step.steps, step.groups):
        return True
    # A slip moves the echoes along with the direct sound, whereas a new source has echoes of its own.
    one, other = (_echoes(arrivals, rows & early.any(axis=1), moved) for rows in (~after, after))
    return bool(np.mean(one * other.conj()).real > max(np.sqrt(power(one).mean() * power(other).mean()) / 2, _ECHOIC))


def _echoes(arrivals: Arrivals, rows: Array, channels: Array) -> Array:
    """Return the ripple (channels, F) of the coherence in some excerpts, with the strongest sound at lag 0."""
    coherence = arrivals.coherence[np.ix_(rows, channels)].mean(axis=0)
    aligned = coherence * np.exp(1j * np.outer(peaks_of(coherence).lags, np.linspace(0, np.pi, coherence.shape[1])))
    return aligned - uniform_filter1d(aligned, coherence.shape[1] // 8)


def _find_step(values: Array, valid: Array, channels: Array, least: float) -> _Step | None:
    """Find the run of excerpts in which the (S, Q) values differ most from the rest, if tight groups do that."""
    counts = np.cumsum(np.vstack([0 * valid[0], valid]), axis=0)
    # Single wild values must not decide where the run lies.
    ordered = np.sort(np.where(valid, values, np.inf), axis=0)
    ends = np.take_along_axis(ordered, np.clip([0 * counts[-1] + 1, counts[-1] - 2], 0, len(values) - 1), axis=0)
    tamed = np.where(valid & (counts[-1] > 3), np.clip(values, *np.nan_to_num(ends, posinf=0)), 0)
    sums = np.cumsum(np.vstack([0 * tamed[0], tamed]), axis=0)
    first, last = np.triu_indices(len(values) + 1, _FOR_A_LEVEL)
    number, total = counts[last] - counts[first], sums[last] - sums[first]
    contrast = ratio((total - number * ratio(sums[-1], counts[-1])) ** 2, number * (counts[-1] - number))
    best = np.argmax(contrast[:, channels].sum(axis=1))
    inside = (np.arange(len(values)) >= first[best]) & (np.arange(len(values)) < last[best])
    if inside[np.argmax(valid[:, channels].mean(axis=1) > 0.5)]:
        inside = ~inside
    steps, errors, scatter = _steps(values, valid, inside)
    measured = channels[np.isfinite(steps[channels])]
    if len(measured) < max(3, 0.75 * len(channels)):
        return None
    groups = tight_groups(steps[measured], errors[measured], least)
    if len(groups) != 2:
        return None
    usual, odd = (measured[group] for group in groups)
    size = float(np.median(steps[odd]) - np.median(steps[usual]))
    # A steady change is no step.
    if np.median(scatter[odd]) + np.median(scatter[usual]) > abs(size) / 6:
        return None
    return _Step(inside, odd, size, measured, steps[measured], groups)


def _steps(values: Array, valid: Array, inside: Array) -> Array:
    """Return the median inside less that outside, its error, and the scatter, (3, Q). NaN without enough excerpts."""
    sides = [valid & rows[:, None] for rows in (inside, ~inside)]
    counts = np.array([side.sum(axis=0) for side in sides])
    one, other = (_median(values, side) for side in sides)
    scatter = 1.5 * _median(np.abs(values - np.where(inside[:, None], one, other)), valid)
    error = scatter * np.sqrt(ratio(1.5, counts).sum(axis=0))
    return np.where(counts.min(axis=0) >= _FOR_A_LEVEL, [one - other, error, scatter], np.nan)


def _median(values: Array, valid: Array) -> Array:
    """Return the median of each column's valid values, or NaN."""
    ordered, counts = np.sort(np.where(valid, values, np.nan), axis=0), valid.sum(axis=0)
    return np.take_along_axis(ordered, np.array([(counts - 1) // 2, counts // 2]), axis=0).mean(axis=0)


def _frames(recording: Recording, arrivals: Arrivals, inside: Array, known: Array) -> Array:
    """Return the frames that do not lie between two excerpts that are known to be outside."""
    centres = (np.arange(len(recording.levels.high)) + 0.5) * recording.levels.size
    # An excerpt may hold the change and still look like its larger part.
    return np.interp(centres, arrivals.starts[known] + arrivals.length / 2, inside[known].astype(float)) > 0
