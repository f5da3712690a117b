"""Run the checks of one take's samples, in an order in which no fault is mistaken for another."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, diagonals, power, ratio
from ..findings import Finding
from ..limits import FEWEST_CHANNELS
from .arrivals import BUDGET, MOST, Arrivals, block_size, measure_arrivals
from .changes import find_gain_steps, find_lost_sound, find_slips
from .channels import dead
from .clipping import find_clipping
from .drift import find_drift
from .movement import find_movement
from .offsets import ECHOES, Offsets, find_loopback, find_offsets, find_switching, measure_lags, offset_finding
from .recording import Recording, Spoilt
from .slips_in_sensors import find_slips_in_sensors
from .transients import find_bursts, find_fades, find_holds

#: Excerpts in a take: enough to tell a line from a step.
_EXCERPTS = 24
#: Bins from which the reference is chosen.
_BINS = 64
#: A channel can be the reference if it has this share of the highest coherence.
_COHERENT = 0.25
#: A burst or fade that fills less than this share of a gain step's frames is no rival to it.
_BRIEF = 0.2


@dataclass
class Inspection:
    """What is wrong with one take. Channels are counted as in the take."""

    spoilt: list[Spoilt] = field(default_factory=list)
    bad: dict[int, Finding] = field(default_factory=dict)
    #: Faults of the recorders, which concern all takes.
    recorders: list[Finding] = field(default_factory=list)
    movement: Finding | None = None


def inspect(recording: Recording, csm: Array) -> Inspection:
    """Check all channels of a take with this CSM."""
    result = Inspection()
    constant = recording.levels.high.max(axis=0) == recording.levels.low.min(axis=0)
    if not constant.all():
        # A velocity channel may lie across the sound. The scene decides that later.
        result.bad |= dict.fromkeys(recording.numbers[constant & (recording.sensors.pressure != 0)].tolist(), dead())
    recording = recording.without(np.flatnonzero(constant))
    while recording.count >= FEWEST_CHANNELS:
        strangers = _inspect_channels(recording, csm, result)
        if not strangers:
            break
        result.bad |= {int(recording.numbers[channel]): finding for channel, finding in strangers.items()}
        result.spoilt = []
        recording = recording.without(list(strangers))
    return result


def _inspect_channels(recording: Recording, csm: Array, result: Inspection) -> dict[int, Finding]:
    """Fill in the result, unless some channels are no microphones. Return those."""
    result.spoilt = find_clipping(recording)
    result.spoilt += find_holds(recording, _marked(recording, result.spoilt))
    distorted = _marked(recording, [each for each in result.spoilt if not each.is_slight])
    certain = list(result.spoilt)
    result.spoilt += find_bursts(recording, _marked(recording, result.spoilt))
    result.spoilt += find_fades(recording, _marked(recording, result.spoilt))
    if recording.length < 2 * max(block_size(recording), recording.levels.size):
        return {}
    absent = _marked(recording, [each for each in result.spoilt if each.code != 'clipping'])
    arrivals = _arrivals(recording, _reference(recording, csm, absent))
    lags = measure_lags(recording, arrivals)
    if loopback := find_loopback(recording, lags):
        return dict([loopback])
    if switching := find_switching(recording, lags):
        return switching

    usable, offsets = _unmarked(recording, arrivals, absent), find_offsets(recording, lags)
    drift = find_drift(recording, arrivals, usable)
    slips = [] if drift else find_slips(recording, arrivals, usable)
    slips = slips or ([] if drift or offsets else find_slips_in_sensors(recording, arrivals, usable))
    # Once the direct sound is smeared by a movement, an echo may be the highest peak.
    may_be_echo = not offsets or np.abs(offsets.lags).max() < ECHOES * recording.rate
    movement = find_movement(recording, arrivals) if may_be_echo and not (drift or slips) else None
    if offsets and not movement and not ((drift or slips) and _has_built_up(arrivals, offsets)):
        aligned = _arrivals(recording, arrivals.reference, offsets)
        drift = find_drift(recording, aligned, np.ones_like(usable))
        result.recorders = [offset_finding(recording, offsets), *filter(None, [drift])]
        # Levels were compared between channels that hear different moments.
        result.spoilt = [each for each in result.spoilt if each.code == 'clipping']
    elif drift and drift.code == 'clock_drift':
        result.recorders = [drift]
    elif slips:
        result.spoilt += slips
    elif drift or movement:
        result.movement = drift or movement
    else:
        result.spoilt += find_lost_sound(recording, arrivals, usable)
        steps = find_gain_steps(recording, arrivals, _unmarked(recording, arrivals, distorted))
        result.spoilt = certain + _reconciled(steps, result.spoilt[len(certain) :])
    return {}


def _reconciled(steps: list[Spoilt], others: list[Spoilt]) -> list[Spoilt]:
    """Keep one cause for one stretch. A large step looks like a burst or a fade, and the edges of those like a step."""
    for step in steps:
        rivals = [each for each in others if each.channel == step.channel and (each.frames & step.frames).any()]
        if all(abs(step.size[1]) > each.size[1] / 2 > 0 for each in rivals):
            others = [each for each in others if each not in rivals] + [step]
        elif not any(each.frames.sum() > step.frames.sum() * _BRIEF for each in rivals):
            others = [*others, step]
    return others


def _has_built_up(arrivals: Arrivals, offsets: Offsets) -> bool:
    """Whether the offsets were not there at the start of the take."""
    lags = arrivals.each.lags[:, np.concatenate(offsets.groups)]
    first = np.argmax(arrivals.each.clear.mean(axis=1) > MOST)
    change = np.ptp(arrivals.changes.lags * arrivals.changes.clear)
    return np.abs(offsets.lags).max() / 2 < change and np.ptp(lags[first]) < np.abs(offsets.lags).max() / 2


def _marked(recording: Recording, spoilt: list[Spoilt]) -> Array:
    frames = np.zeros(recording.levels.high.shape, bool)
    for each in spoilt:
        frames[:, np.searchsorted(recording.numbers, each.channel)] |= each.frames
    return frames


def _unmarked(recording: Recording, arrivals: Arrivals, frames: Array) -> Array:
    """Return the excerpts (S, Q) without any of the marked (T, Q) frames, in the channel or in the reference."""
    size = recording.levels.size
    marked = np.array(
        [frames[start // size : -(-(start + arrivals.length) // size)].any(axis=0) for start in arrivals.starts]
    )
    return ~(marked | marked[:, [arrivals.reference]])


def _reference(recording: Recording, csm: Array, absent: Array) -> int:
    """Return the channel that is most coherent with the others, and if possible an intact microphone."""
    total = np.zeros(recording.count)
    for matrix in csm[1 :: max(len(csm) // _BINS, 1)]:
        weights = np.zeros(len(matrix))
        weights[recording.numbers] = ratio(1.0, diagonals(matrix)[recording.numbers])
        total += (weights * (power(matrix) @ weights))[recording.numbers] - 1
    is_heard = total > total.max() * _COHERENT
    return int(np.lexsort([-total, absent.any(axis=0), recording.levels.is_velocity, ~is_heard])[0])


def _arrivals(recording: Recording, reference: int, offsets: Offsets | None = None) -> Arrivals:
    """Measure the loudest excerpt of each stretch of the take, after removing any offsets."""
    block, frames = block_size(recording), len(recording.levels.high)
    count = min(_EXCERPTS, frames // -(-block // recording.levels.size))
    length = max(min(BUDGET // (count * recording.count), frames // count * recording.levels.size) // block, 1) * block
    starts = recording.loudest(length, count)
    excerpts = recording.excerpts(np.arange(recording.count), starts, length)
    if offsets:
        for group, lag in zip(offsets.groups[1:], offsets.lags[1:], strict=True):
            excerpts[:, group] = recording.excerpts(group, starts + int(lag), length)
    return measure_arrivals(excerpts, starts, reference, block)
