"""Act on what is wrong with the samples: leave out a stretch, a channel or a take, or refuse the recording."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..arrays import Array, ratio
from ..findings import Finding, channel_list
from ..limits import FEWEST_CHANNELS
from ..problem import Problem, Take
from .inspection import inspect
from .levels import measure_levels
from .recording import Recording, Spoilt, runs
from .splicing import spliced

#: A channel that spoils more than this share of a take is given up instead, if it is one of this share of channels.
_MOST_FOR_A_CHANNEL, _FEW_CHANNELS = 1 / 3, 0.25
#: Where too many channels are spoilt for that, the take is given up beyond this share.
_MOST_FOR_A_TAKE = 0.75
#: In seconds. Between two cuts, less than this holds mostly the echoes of what was cut.
_SHORTEST_STRETCH = 0.1
#: The fewest frames in which a level can stand out, and the times that a text lists.
_FEWEST_FRAMES, _LISTED = 4, 3


@dataclass
class Screened:
    """The takes that can be used, and why the rest cannot."""

    problem: Problem
    #: The place of each of the problem's takes among those given, and the number of those.
    places: list[int]
    total: int
    bad: dict[int, Finding] = field(default_factory=dict)
    #: Any reason leaves the result untouched.
    reasons: list[Finding] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)

    def in_takes(self, takes: Iterable[int]) -> str:
        """Return the words that name some of the problem's takes, unless they are all that were given."""
        return _in_takes([self.places[take] for take in takes], self.total)


def _in_takes(places: list[int], total: int) -> str:
    numbers = ', '.join(str(place + 1) for place in places)
    return f' in take{"s" * (len(places) > 1)} {numbers} of {total}' if len(places) < total else ''


def screen_samples(problem: Problem) -> Screened:
    """Check the samples of every take that has them."""
    result = _screen_takes(problem, {})
    # A channel that only one take exposes may have passed for a fault of the recorders in the others.
    return _screen_takes(problem, result.bad) if result.reasons and result.bad else result


def _screen_takes(problem: Problem, bad: dict[int, Finding]) -> Screened:
    """Screen all takes without the channels that are known to be `bad`."""
    total = len(problem.takes)
    result, takes, refusals = Screened(problem, [], total, dict(bad)), [], []
    for place, take in enumerate(problem.takes):
        where = _in_takes([place], total)
        kept, refusal = _screen_take(problem, take, where, result, list(bad))
        refusals += [(where, finding) for finding in refusal]
        if not refusal:
            takes.append(kept)
            result.places.append(place)
    if not takes:
        result.reasons += [_located(finding, where) for where, finding in refusals]
    else:
        result.notes += [_located(finding, where, ' This take is left out.') for where, finding in refusals]
    if result.reasons:
        # Takes of one set-up repeat its faults, and the first of each kind tells them.
        firsts = {reason.code: reason for reason in reversed(result.reasons)}
        reasons = [reason for reason in result.reasons if firsts[reason.code] is reason]
        return Screened(problem, list(range(total)), total, result.bad, reasons)
    return replace(result, problem=replace(problem, takes=tuple(takes)))


def _located(finding: Finding, where: str, ending: str = '') -> Finding:
    text = f'I{where[2:]}: {finding.text[0].lower()}{finding.text[1:]}' if where else finding.text
    return replace(finding, text=text + ending)


def _screen_take(
    problem: Problem, take: Take, where: str, result: Screened, left_out: list[int]
) -> tuple[Take, list[Finding]]:
    """Add a take's findings to the result. Return what is left of it, and any reasons not to use it."""
    sensors, rate = problem.manifold.sensors, problem.sample_freq
    if take.samples is None or take.window is None or not rate or sensors.count < FEWEST_CHANNELS:
        return take, []
    channels = np.arange(sensors.count)
    levels = measure_levels(take.samples(channels), take.num_samples, sensors.pressure == 0, rate)
    if len(levels.high) < _FEWEST_FRAMES:
        return take, []
    recording = Recording(take.samples, channels, rate, levels, sensors, problem.manifold.speed_of_sound)
    found = inspect(recording.without(left_out), take.csm)
    for channel, finding in found.bad.items():
        result.bad.setdefault(channel, replace(finding, text=finding.text.replace('. ', f'{where}. ', 1)))
    result.reasons += [_located(finding, where) for finding in found.recorders]
    if found.movement or found.recorders:
        return take, [found.movement] if found.movement else []

    shortest = max(_SHORTEST_STRETCH * rate, len(take.window)) / levels.size
    spoilt = [each for each in found.spoilt if each.channel not in result.bad]
    slight = [each for each in spoilt if each.is_slight]
    if _lost_share(recording, spoilt, shortest) > _MOST_FOR_A_CHANNEL:
        spoilt = [each for each in spoilt if not each.is_slight]
        result.notes += [_located(one, where, ' It is too slight to matter.') for one in _told(recording, slight)]
    for channel in _given_up(recording, spoilt, shortest, len(result.bad)):
        worst = max((each for each in spoilt if each.channel == channel), key=lambda each: each.frames.sum())
        text = f'{worst.cause}{_size([worst])}{where} {_times(recording, worst.frames)}. {worst.remedy}'
        result.bad[channel] = Finding(worst.code, text)
    spoilt = [each for each in spoilt if each.channel not in result.bad]
    if not spoilt:
        return take, []
    told = _told(recording, spoilt)
    if _lost_share(recording, spoilt, shortest) > _MOST_FOR_A_TAKE:
        return take, told
    stretches = runs(_kept(recording, spoilt, shortest)) * levels.size
    lost = (take.num_samples - np.diff(stretches).sum()) / rate
    ending = f' In all, {lost:.2f} s of {take.num_samples / rate:.2f} s are left out of the estimate.'
    result.notes += [_located(finding, where, ending) for finding in told]
    return spliced(take, take.samples, take.window, stretches, problem.frequencies), []


def _kept(recording: Recording, spoilt: list[Spoilt], shortest: float) -> Array:
    """Return the frames that remain, in runs of at least `shortest`. A fault may reach into the next frame unseen."""
    kept = np.ones(len(recording.levels.high), bool)
    for each in spoilt:
        kept &= ~maximum_filter1d(each.frames | each.is_fatal, 3)
    for start, stop in runs(kept):
        kept[start:stop] = stop - start >= shortest or not spoilt
    return kept


def _lost_share(recording: Recording, spoilt: list[Spoilt], shortest: float) -> float:
    """Return the share of the time or of the sound that is lost, whichever is larger."""
    lost, loudness = ~_kept(recording, spoilt, shortest), recording.levels.loudness
    return max(float(lost.mean()), float(ratio(loudness @ lost, loudness.sum())))


def _given_up(recording: Recording, spoilt: list[Spoilt], shortest: float, already: int) -> list[int]:
    """Return the fewest channels without which enough of the take remains, or none if they would be too many."""
    shares = {
        channel: _lost_share(recording, [each for each in spoilt if each.channel == channel], shortest)
        for channel in {each.channel for each in spoilt}
    }
    worst = sorted(shares, key=lambda channel: -shares[channel])
    most = min(max(int(_FEW_CHANNELS * recording.count), 1), recording.count - already - FEWEST_CHANNELS)
    for count in range(most + 1):
        rest = [each for each in spoilt if each.channel not in worst[:count]]
        if _lost_share(recording, rest, shortest) <= _MOST_FOR_A_CHANNEL:
            return worst[:count]
    return []


def _told(recording: Recording, spoilt: list[Spoilt]) -> list[Finding]:
    """Return one finding for each cause."""
    findings = []
    for cause in dict.fromkeys(each.cause for each in spoilt):
        alike = [each for each in spoilt if each.cause == cause]
        channels = sorted(each.channel for each in alike)
        times = _times(recording, np.any([each.frames for each in alike], axis=0))
        text = f'There is {cause}{_size(alike)} on {channel_list(channels)} {times}. {alike[0].remedy}'
        findings.append(Finding(alike[0].code, text, tuple(channels)))
    return findings


def _size(alike: list[Spoilt]) -> str:
    words, sizes = alike[0].size[0], {each.size[1] for each in alike}
    return f' ({"up to " * (len(sizes) > 1)}{words.format(max(sizes, key=abs))})' if words else ''


def _times(recording: Recording, frames: Array) -> str:
    seconds = runs(frames) * recording.levels.size / recording.rate
    if len(seconds) > _LISTED:
        return f'in {len(seconds)} stretches from {seconds[0, 0]:.2f} s to {seconds[-1, 1]:.2f} s'
    return ' and '.join(f'from {start:.2f} s to {stop:.2f} s' for start, stop in seconds)
