"""Find channels that change during a take while the sound field stays: slips, gain steps and lost sound."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import DB_PER_NEPER, Array, ratio
from ..limits import FEWEST_CHANNELS, ORDINARY_DELAY
from .arrivals import CLEAR, MOST, POOLED, Arrivals, peaks_of
from .groups import direct_shares, is_acoustic, keeps_echoes, lies_across, tight_groups
from .offsets import long_lags
from .recording import Recording, Spoilt, runs
from .steps import FOR_A_LEVEL, column_medians, median_steps
from .transients import DROPOUT_REMEDY

#: A slip is a whole number of samples, to within this.
WHOLE = 0.25
#: In dB: the least step of a gain that is told from a change of the sound.
_LEAST_STEP = 0.7
#: The fewest excerpts that show a step, and how much levels scatter.
_FOR_A_STEP, _FOR_A_SCATTER = 6, 12
#: The share of the excerpts that may contradict a slip.
STRAYS = 0.05
#: No sound field changes a few levels by so many standard deviations of what it does to the others.
_SINGLED_OUT = 16
#: The share of the power that a velocity channel hears from across its axis.
_FLAW = 0.02
#: Of a step's size: the most by which the values on either side may scatter, or the other channels' steps differ.
_CLEAN = 0.25
#: The quantile of the channels that tells how much sound an excerpt has, even if many have lost it.
_SOUND = 0.75
STEP_REMEDY = 'Switch off automatic gain and range control, and check the connector.'
SLIP_REMEDY = 'Check the recorder for lost samples, and record all channels with one clock.'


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


def find_slips(recording: Recording, arrivals: Arrivals, usable: Array) -> list[Spoilt]:
    """Return the frames after some channels have lost or gained samples."""
    lags, heard = arrivals.changes.lags, arrivals.changes.clear & usable
    if np.ptp(lags * heard, axis=0).max() < 1 - WHOLE:
        return []
    rows = np.arange(len(lags))
    for own, valid in _views(arrivals, heard, usable):
        # Of several slips, the first is found in the first part of the take.
        for horizon in range(len(rows), _FOR_A_STEP, -FOR_A_LEVEL) if valid.any() else ():
            early = valid & (rows < horizon)[:, None]
            step = _find_step(own, early, np.arange(recording.count), 1 - WHOLE)
            if step and _is_slip(recording, arrivals, step, own, valid, early):
                after, known = rows >= np.argmax(step.inside), valid[:, step.channels].max(axis=1)
                frames = spoilt_frames(recording, arrivals, after, known)
                return [slip(int(number), frames, step.size) for number in recording.numbers[step.channels]]
    return []


def _views(arrivals: Arrivals, heard: Array, usable: Array) -> Iterator[tuple[Array, Array]]:
    """Yield lags (S, Q) and where they are valid: for a steady field, for sources in turn, and for overlapping ones."""
    lags = arrivals.changes.lags
    yield lags, heard
    yield lags, heard & _of_one_source(lags, heard)[:, None]
    if len(lags) >= _FOR_A_SCATTER:
        pooled, rows = arrivals.pooled.changes, np.minimum(np.arange(len(lags)) // POOLED, len(lags) // POOLED - 1)
        yield pooled.lags[rows], pooled.clear[rows] & usable


def find_gain_steps(recording: Recording, arrivals: Arrivals, usable: Array) -> list[Spoilt]:
    """Return the frames in which some channels have another gain, while the sound arrives as before."""
    valid = arrivals.changes.clear & usable
    channels = np.flatnonzero(valid.sum(axis=0) >= np.median(valid.sum(axis=0)) / 2)
    rows = (valid[:, channels].mean(axis=1) > 0.5) & usable[:, channels].all(axis=1)
    if len(channels) < FEWEST_CHANNELS or rows.sum() < _FOR_A_SCATTER:
        return []
    valid &= rows[:, None]
    gains = np.zeros((2, *valid.shape))
    gains[np.ix_(np.arange(2), rows, channels)] = arrivals.gains(rows, channels)
    step = _find_step(gains.mean(axis=0), valid, channels, _LEAST_STEP)
    if step is None:
        return []
    # Excerpts at the edges of a dropout are a little quieter too, but those between them hold no sound.
    if (
        valid[np.ix_(rows & step.inside, step.channels)].mean()
        < MOST * valid[np.ix_(rows & ~step.inside, step.channels)].mean()
    ):
        return []
    # A gain is the same at all frequencies, unlike wind.
    tilts = median_steps(gains[1] - gains[0], valid, step.inside)[0]
    if abs(np.median(tilts[step.channels]) - np.median(tilts[step.measured[step.groups[0]]])) > abs(step.size) / 2:
        return []
    # Another source changes the arrival times too. Within one vector sensor there are none to show that.
    lags, errors, _ = median_steps(arrivals.changes.lags, valid, step.inside)[:, step.measured]
    is_velocity = recording.levels.is_velocity[step.channels].any()
    # But it does not single out a few microphones, and leave all the others exactly as they were.
    rest = step.steps[step.groups[0]]
    is_single = len(rest) > 2 * len(step.channels) and _SINGLED_OUT * rest.std() < abs(step.size) and not is_velocity
    if (np.abs(lags) > WHOLE + 3 * errors).any() and not is_single:
        return []
    if is_velocity and not recording.travel and _may_be_a_turn(recording, arrivals, step, rows):
        return []
    # Noise raises a channel's level too, but lowers its coherence by as much.
    heights = DB_PER_NEPER * np.log(arrivals.each.heights + 1e-9)
    shared = median_steps(heights, valid, step.inside)[0]
    others = np.setdiff1d(step.measured, [*step.channels, arrivals.reference])
    if len(others) and (np.median(shared[step.channels]) - np.median(shared[others])) / step.size < -0.5:
        return []
    known = valid[:, step.channels].max(axis=1)
    frames = spoilt_frames(recording, arrivals, step.inside, known)
    # Unless the gain comes back, nothing tells which of the two is the channel's own.
    lasts = bool(step.inside[known][-1])
    size = ('{:+.1f} dB', step.size)
    return [
        Spoilt('disturbance', int(number), frames, 'a step of the gain', STEP_REMEDY, size, is_fatal=lasts)
        for number in recording.numbers[step.channels]
    ]


def _may_be_a_turn(recording: Recording, arrivals: Arrivals, step: _Step, rows: Array) -> bool:
    """Whether another direction explains a step within one vector sensor: what one axis gains, the others lose."""
    if not step.inside[rows][-1]:
        # With so few channels, a few syllables can look like a gain that comes back.
        return True
    shares = direct_shares(recording, arrivals)[:, step.channels].sum(axis=1)
    before, after = (np.median(shares[rows & side]) for side in (~step.inside, step.inside))
    lost = DB_PER_NEPER / 2 * abs(np.log((1 - before + _FLAW) / (1 - after + _FLAW)))
    # A gain changes the direct sound by just its step. Of a turn, the room's sound hides most.
    direct = lost + DB_PER_NEPER / 2 * abs(np.log((after + _FLAW) / (before + _FLAW)))
    others_differ = np.ptp(step.steps[step.groups[0]]) > min(lost, abs(step.size)) * _CLEAN
    return bool(lost < _LEAST_STEP / 2 or others_differ or direct > 2 * abs(step.size))


def find_lost_sound(recording: Recording, arrivals: Arrivals, usable: Array) -> list[Spoilt]:
    """Return the frames in which a channel shares no sound with the others, although it does at other times."""
    peaks, others = arrivals.each, np.arange(recording.count) != arrivals.reference
    best = np.sort(peaks.clarity * usable, axis=0)[-FOR_A_LEVEL]
    sound = np.quantile(ratio(peaks.clarity, best)[:, others], _SOUND, axis=1, method='higher')
    due = (sound[:, None] * best > 2 * CLEAR) & usable & usable[:, [arrivals.reference]]
    lost = due & ~peaks.clear & ~arrivals.changes.clear
    # A new source may be out of one channel's reach, but then the others' field changes too.
    same = arrivals.changes.clear & (np.abs(arrivals.changes.lags) < WHOLE)
    lost &= ((same & others).sum(axis=1) > (others & arrivals.changes.clear).sum(axis=1) / 2)[:, None]
    # A velocity channel loses a source that lies across its axis. Other sensors must show that none has moved there.
    is_velocity = recording.levels.is_velocity
    is_alone = (lost[:, is_velocity].sum(axis=1) == 1) & (same | lost | ~due).all(axis=1) & (recording.travel > 0)
    lost &= ~is_velocity | is_alone[:, None]
    channels = np.flatnonzero(lost.sum(axis=0) >= FOR_A_LEVEL)
    if not len(channels):
        return []
    # Fainter channels of the same recorder show their loss only in all those excerpts together.
    rows = lost[:, channels].mean(axis=1) > 0.5
    if rows.any():
        during, otherwise = (peaks_of(arrivals.coherence[some].mean(axis=0)).clarity for some in (rows, ~rows))
        lost[np.ix_(rows, (during < CLEAR) & (otherwise > 2 * CLEAR) & ~is_velocity)] = True
    found, cause = [], 'a dropout in which no sound is shared with the other channels'
    for channel in np.flatnonzero(lost.sum(axis=0) >= FOR_A_LEVEL):
        frames = spoilt_frames(recording, arrivals, lost[:, channel], lost[:, channel] | peaks.clear[:, channel])
        found.append(Spoilt('dropout', int(recording.numbers[channel]), frames, cause, DROPOUT_REMEDY))
    # A slip that is longer than a block leaves no coherence either, but a peak further out.
    start, stop = runs(found[0].frames)[-1] * recording.levels.size
    pair = np.array([arrivals.reference, np.searchsorted(recording.numbers, found[0].channel)])
    size = long_lags(recording, pair, start, stop - start)[0] - arrivals.overall.lags[pair[1]]
    if abs(size) > recording.travel + ORDINARY_DELAY:
        first = min(np.argmax(each.frames) for each in found) - arrivals.length / 2 / recording.levels.size
        frames = np.arange(len(found[0].frames)) >= first
        return [slip(each.channel, frames, size) for each in found]
    return found


def _of_one_source(lags: Array, valid: Array) -> Array:
    """Mark the excerpts that show a slip best where sources take turns, and so make the (S, Q) lags jump too.

    Those of one source are all alike before it and all alike after it, and differ by one whole number in between.
    """
    differences = np.where(valid[:, None] & valid, lags[:, None] - lags, 0)
    is_heard = valid.mean(axis=1) > MOST
    alike = (np.abs(differences) < 2 * WHOLE).all(axis=2) & is_heard & is_heard[:, None]
    sizes = np.take_along_axis(differences, np.abs(differences).argmax(axis=2)[..., None], axis=2).round()
    is_step = (np.minimum(np.abs(differences), np.abs(differences - sizes)) < 2 * WHOLE).all(axis=2) & ~alike
    first, last = alike.argmax(axis=1), len(alike) - alike[:, ::-1].argmax(axis=1)
    support = np.minimum.outer(*[alike.sum(axis=1)] * 2) * is_step * (last[:, None] <= first)
    before, after = np.unravel_index(support.argmax(), support.shape)
    return (alike[before] | alike[after]) & (support.max() >= FOR_A_LEVEL)


def slip(channel: int, frames: Array, size: float) -> Spoilt:
    """Return the frames of a channel that has slipped by so many samples."""
    words = '{:.0f} samples' if round(abs(size)) > 1 else '{:.0f} sample'
    return Spoilt('disturbance', channel, frames, 'a slip against the other channels', SLIP_REMEDY, (words, abs(size)))


def _is_slip(recording: Recording, arrivals: Arrivals, step: _Step, lags: Array, valid: Array, early: Array) -> bool:
    """Whether a step of the lags in the `early` excerpts is whole, clean and lasting, and no change of the source."""
    after = np.arange(len(valid)) >= np.argmax(step.inside)
    moved = step.measured[np.abs(step.steps) > abs(step.size) / 2]
    before = column_medians(lags, valid & ~after[:, None])
    expected = before[step.measured] + np.outer(after, step.steps)
    strays = (np.abs(lags[:, step.measured] - expected) > 2 * WHOLE)[early[:, step.measured]]
    returns = (np.abs(lags - before) < 2 * WHOLE)[after][:, moved][valid[after][:, moved]]
    if abs(step.size - round(step.size)) > WHOLE or max(strays.mean(), returns.mean()) > STRAYS:
        return False
    # A slip delays the direct sound too. If that stays where it was, only the echoes have changed.
    direct, errors, _ = median_steps(arrivals.each.lags, arrivals.each.clear & early, after)[:, moved]
    if (np.abs(direct) + 3 * errors < abs(step.size) / 2).all():
        return False
    # A velocity channel across a new source's direct sound follows its echo.
    if recording.levels.is_velocity[moved].all() and abs(step.size) > ORDINARY_DELAY:
        return False
    sides = [rows & (early[:, moved].mean(axis=1) > 0.5) for rows in (~after, after)]
    across = lies_across(recording, arrivals, moved)
    if recording.levels.is_velocity[moved].all():
        # Further off than a converter's delay and a slip together, the peak is an echo.
        across |= np.abs(arrivals.each.lags[:, moved]).min(axis=1) > recording.travel + 2 * ORDINARY_DELAY
    if not all(side.any() and across[side].mean() < 0.5 for side in sides):
        return False
    if min(side.sum() for side in sides) < 2 * FOR_A_LEVEL:
        # So few excerpts may have picked the peak of another source. Then the old peak is still there.
        one, other = (arrivals.coherence[np.ix_(side, moved)].mean(axis=0) for side in sides)
        product = other * one.conj()
        if np.abs(product.real.mean(axis=1)).sum() > peaks_of(product).heights.sum() / 3:
            return False
    return not is_acoustic(recording, step.measured, step.steps, step.groups) or keeps_echoes(arrivals, sides, moved)


def _find_step(values: Array, valid: Array, channels: Array, least: float) -> _Step | None:
    """Find the run of excerpts in which the (S, Q) values differ most from the rest, if tight groups do that."""
    counts = np.cumsum(np.vstack([0 * valid[0], valid]), axis=0)
    # Single wild values must not decide where the run lies.
    ordered = np.sort(np.where(valid, values, np.inf), axis=0)
    ends = np.take_along_axis(ordered, np.clip([0 * counts[-1] + 1, counts[-1] - 2], 0, len(values) - 1), axis=0)
    tamed = np.where(valid & (counts[-1] > 3), np.clip(values, *np.nan_to_num(ends, posinf=0)), 0)
    sums = np.cumsum(np.vstack([0 * tamed[0], tamed]), axis=0)
    first, last = np.triu_indices(len(values) + 1, FOR_A_LEVEL)
    number, total = counts[last] - counts[first], sums[last] - sums[first]
    contrast = ratio((total - number * ratio(sums[-1], counts[-1])) ** 2, number * (counts[-1] - number))
    best = np.argmax(contrast[:, channels].sum(axis=1))
    inside = (np.arange(len(values)) >= first[best]) & (np.arange(len(values)) < last[best])
    if inside[np.argmax(valid[:, channels].mean(axis=1) > 0.5)]:
        inside = ~inside
    steps, errors, scatter = median_steps(values, valid, inside)
    measured = channels[np.isfinite(steps[channels])]
    if len(measured) < max(FEWEST_CHANNELS, MOST * len(channels)):
        return None
    groups = tight_groups(steps[measured], errors[measured], least)
    if len(groups) != 2:
        return None
    usual, odd = (measured[group] for group in groups)
    size = float(np.median(steps[odd]) - np.median(steps[usual]))
    # A steady change is no step.
    if np.median(scatter[odd]) + np.median(scatter[usual]) > abs(size) * _CLEAN:
        return None
    return _Step(inside, odd, size, measured, steps[measured], groups)


def spoilt_frames(recording: Recording, arrivals: Arrivals, inside: Array, known: Array) -> Array:
    """Return the frames that do not lie between two excerpts that are known to be outside."""
    centres = (np.arange(len(recording.levels.high)) + 0.5) * recording.levels.size
    # An excerpt may hold the change and still look like its larger part.
    return np.interp(centres, arrivals.starts[known] + arrivals.length / 2, inside[known].astype(float)) > 0
