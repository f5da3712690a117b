"""Rival explanations of a large correction. Each unit proposes changed set-ups, with the odds of each beforehand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import gammaln

from ..arrays import Array
from ..findings import channel_list
from ..fit.alignment import sample_time
from ..limits import ORDINARY_DELAY
from ..model.bound import THIN, span
from ..problem import Problem

#: The share of measurements that have each kind of fault. Only their order of magnitude matters.
_CONVERTERS, _FRACTIONAL, _SWAP, _ORDER, _MISPLACED = 0.04, 0.002, 0.005, 0.005, 0.003
_UNIT, _SCALE, _FLOW, _CONJUGATE = 0.005, 0.005, 0.002, 0.03
_UNITS = {'millimetres': 1e-3, 'centimetres': 1e-2, 'inches': 0.0254}
_SAMPLE_RATES = np.array([8, 11.025, 12.8, 16, 22.05, 24, 25.6, 32, 44.1, 48, 51.2, 65.536, 88.2, 96, 102.4, 192]) * 1e3
#: Log-normal priors, as median in metres and width, on an array's aperture and on the distance of its grid.
_APERTURE, _DISTANCE = (0.4, 1.2), (2.0, 1.3)
#: Sources stand on an array's axis more often than by chance: against the largest unit, that costs only these odds.
_OFF_THE_AXIS = 20
#: Whoever stands so many loudspeakers on the axis does so on purpose, and further ones cost nothing.
_TAKES_OFF_THE_AXIS = 3
#: Smaller errors of scale are a matter of temperature, which the fit refines.
LEAST_SCALE = 0.05
#: In arrays of more channels than this, only so many of the most conspicuous ones are tried for a fault of their own.
_SUSPECTS = 8
#: A delay of n samples is 1 / n times as likely as one of a single sample.
_DELAY_ODDS = 2 * np.log(ORDINARY_DELAY) + 1
#: How the converters' faults are shared out: one channel, a block, each kind of half, a cut elsewhere; and, for each
#: amount, channels with faults of their own.
_ALONE, _BLOCK, _HALF, _CUT, _SCATTERED = 0.4, 0.2, 0.1, 0.05, 0.3
#: The same for a multiplexer that samples all channels in turn, and for one that samples groups.
_ALL_IN_TURN, _GROUPS_IN_TURN = 0.05, 0.01
#: The channels that one converter may serve. A multiplexer serves no more than 32.
_CONVERTER_WIDTHS = (2, 4, 8, 16, 32, 64)
#: No more cuts than about this many are tried.
_CUTS = 16
#: In seconds: the width of the peak that the evidence has over a delay of any size.
_RESOLUTION = 8e-6
#: In arrays of more channels than this, shifts beyond the second number are tried only by whole cables of the third.
_ALL_SHIFTS, _SMALL_SHIFT, _CABLE = 64, 16, 8
#: A reversed order is so many times rarer than a shifted one.
_REVERSED = 10
#: In apertures: a grid beyond the first shares the array's wrong unit, and none is nearer than the second.
_GRID_IN_SAME_UNIT, _NEAREST_GRID = 0.2, 0.1
#: A sample rate is called by a usual one within this share.
_SAME_RATE = 0.02
#: As logarithms: the step between scales, their whole range from a sixth to six, and the size below which their odds
#: rise no further.
_SCALE_STEP, _SCALE_RANGE, _SMALL_SCALE = 0.03, 3.6, 0.2
#: Further sources than this say no more against a larger array.
_TELLING_SOURCES = 4
#: The flows that are tried, each way, on about two axes.
_MACH_NUMBERS = np.geomspace(0.03, 0.3, 9)
_FLOWS = 2 * 2 * len(_MACH_NUMBERS)


@dataclass(frozen=True, eq=False)
class Rival:
    """One explanation of the arrivals."""

    code: str
    #: A clause that states it with its size, and a sentence with the remedy.
    claim: str
    remedy: str
    #: Its probability before the recording.
    odds: float
    #: The channels at fault.
    channels: tuple[int, ...] = ()
    #: What it changes: the channels' positions (3, Q) and delays in seconds (Q), a factor on the array's size and one
    #: on the grid's distance, the sign of all phases, and whether its channels are left out.
    positions: Array | None = None
    delays: Array | None = None
    scale: float = 1.0
    farther: float = 1.0
    sign: int = 1
    drops: bool = False
    #: Whether a delay is no whole number of samples.
    is_fractional: bool = False

    @property
    def is_repairable(self) -> bool:
        """Whether gains can put it right."""
        return self.code in ('sensors', 'converter_delays')


STATED = Rival('sensors', 'the sensors themselves are delayed', '', 1.0)


def suspects(residuals: Array) -> Array:
    """Return the channels whose (S, Q) residuals stand out most."""
    return np.sort(np.argsort(-((residuals - np.median(residuals, axis=1)[:, None]) ** 2).sum(axis=0))[:_SUSPECTS])


def second_half(problem: Problem) -> Array:
    """Mark the channels (Q) in the second half of the recorder's inputs."""
    numbers, total = _numbers(problem)
    return numbers >= total // 2


def converter_groups(problem: Problem, conspicuous: Array) -> list[tuple[Array, float]]:
    """Return the groups (Q) of channels that may share a converter, each with its share of such faults."""
    numbers, total = _numbers(problem)
    alone = [numbers == numbers[channel] for channel in conspicuous]
    widths = [width for width in _CONVERTER_WIDTHS if 2 * width < total]
    blocks = [numbers // width == block for width in widths for block in np.unique(numbers[conspicuous] // width)]
    halves = [second_half(problem), numbers % 2 == 1]
    cuts = [numbers >= cut for cut in range(2, total - 1, max(total // _CUTS, 1)) if cut != total // 2]
    shares = (alone, _ALONE / total), (blocks, _BLOCK / total), (halves, _HALF), (cuts, _CUT / max(len(cuts), 1))
    return [(group, share) for groups, share in shares for group in groups if 0 < group.sum() < len(group)]


def late_group(problem: Problem, group: Array, share: float, samples: float, is_whole: bool) -> Rival:
    """Return the rival in which a group of channels is late by so many samples."""
    odds = share / _DELAY_ODDS / max(abs(samples), 1)
    # A delay that is no whole number must also pay for being so finely chosen.
    odds *= _CONVERTERS if is_whole else _FRACTIONAL * min(_RESOLUTION / sample_time(problem), 1)
    if group.sum() > len(group) / 2:
        group, samples = ~group, -samples
    return replace(late_channels(problem, group * samples, odds), is_fractional=not is_whole)


def late_channels(problem: Problem, samples: Array, odds: float | None = None) -> Rival:
    """Return the rival in which each channel is late by its (Q) samples. By default they are faults of their own."""
    claims = []
    for late in np.unique(samples[samples != 0]):
        channels = np.flatnonzero(samples == late)
        is_alternate = len(channels) > 3 and (np.diff(_numbers(problem)[0][channels]) == 2).all()
        names = f'every second channel from {{channel:{channels[0]}}}' if is_alternate else channel_list(channels)
        verb = 'is' if is_alternate or len(channels) == 1 else 'are'
        amount = f'{abs(late) * sample_time(problem) * 1e6:.0f} µs'
        if problem.sample_freq:
            amount = f'{abs(late):.3g} sample{"" if abs(late) == 1 else "s"} ({amount})'
        claims.append(f'{names} {verb} {amount} {"late" if late > 0 else "early"}')
    if odds is None:
        amounts, counts = np.unique(samples[samples != 0], return_counts=True)
        choices = gammaln(counts + 1).sum() - counts.sum() * np.log(len(samples))
        odds = _CONVERTERS * max(float(np.exp(choices) * np.prod(_SCATTERED / _DELAY_ODDS / np.abs(amounts))), 1e-300)
    delayed = tuple(np.flatnonzero(samples).tolist())
    remedy = 'Check the converters.'
    return Rival(
        'converter_delays', ', and '.join(claims), remedy, odds, delayed, delays=samples * sample_time(problem)
    )


def multiplexers(problem: Problem) -> Iterator[Rival]:
    """Yield the ramps of one converter that samples its channels in turn, within one sampling interval."""
    numbers, total = _numbers(problem)
    for period in sorted({total, *(width for width in _CONVERTER_WIDTHS[:-1] if width < total)}):
        for sign, word in ((1, 'later'), (-1, 'earlier')) if problem.sample_freq else ():
            step = sample_time(problem) / period
            claim = f'a multiplexer makes each channel {step * 1e6:.1f} µs {word} than the last, in groups of {period}'
            odds = _CONVERTERS * (_ALL_IN_TURN if period == total else _GROUPS_IN_TURN)
            yield Rival(
                'converter_delays', claim, 'Check the converters.', odds, delays=sign * step * (numbers % period)
            )


def swaps(problem: Problem, conspicuous: Array) -> Iterator[Rival]:
    """Yield the pairs of channels that may have changed places."""
    stated = problem.manifold.sensors.positions
    for pair in combinations(conspicuous.tolist(), 2):
        positions = stated.copy()
        positions[:, pair] = stated[:, pair[::-1]]
        claim = '{{channel:{}}} and {{channel:{}}} are swapped'.format(*pair)
        remedy = 'Exchange their cables, or their places in the geometry.'
        yield Rival(
            'swapped_channels', claim, remedy, 2 * _SWAP / stated.shape[1] / (stated.shape[1] - 1), pair, positions
        )


def shifts(problem: Problem) -> Iterator[Rival]:
    """Yield the orders in which all channels are shifted by some places, or reversed."""
    (numbers, total), everywhere = _numbers(problem), (problem.wiring or [problem.manifold.sensors.positions])[0]
    remedy = 'Put the channels or the geometry into the right order.'
    for shift in range(-((total - 1) // 2), total // 2 + 1):
        if shift and (abs(shift) <= _SMALL_SHIFT or total <= _ALL_SHIFTS or shift % _CABLE == 0):
            claim = f'the channel order is shifted by {abs(shift)}: the first microphone is on input {shift % total}'
            odds = _ORDER / abs(shift) / (2 * np.log(total))
            yield Rival('channel_order', claim, remedy, odds, positions=everywhere[:, (numbers - shift) % total])
    claim = 'the channel order is reversed'
    yield Rival('channel_order', claim, remedy, _ORDER / _REVERSED, positions=everywhere[:, -1 - numbers])


def misplacements(problem: Problem, conspicuous: Array) -> Iterator[Rival]:
    """Yield the channels that may be elsewhere than stated."""
    for channel in conspicuous.tolist():
        claim, remedy = f'{{channel:{channel}}} is not at its stated position', 'Check its coordinates and its cable.'
        yield Rival(
            'misplaced_channel', claim, remedy, _MISPLACED / problem.manifold.sensors.count, (channel,), drops=True
        )


def units(problem: Problem) -> Iterator[Rival]:
    """Yield the other units in which the geometry or the grid may have been given."""
    manifold = problem.manifold
    aperture = manifold.sensors.aperture
    distance = float(np.median(np.linalg.norm(manifold.grid.T - manifold.sensors.positions.mean(axis=1), axis=1)))
    takes = min(len(problem.takes), _TAKES_OFF_THE_AXIS)
    for name, factor in _UNITS.items():
        likelier = _likelier(aperture * factor, aperture, *_APERTURE)
        # A larger array gives these arrivals only for sources near its axis, the less likely by the square of its size.
        odds = _UNIT * likelier * (_OFF_THE_AXIS * (max(_UNITS.values()) / factor) ** 2) ** takes
        claim = f'the geometry is in {name}: the array is {aperture * factor:.3g} m wide, not {aperture:.3g} m'
        has_grid_too = not manifold.far_field and distance > _GRID_IN_SAME_UNIT * aperture
        if likelier > 1:
            yield Rival('wrong_unit', claim, 'Give it in metres.', odds, scale=factor, farther=factor**has_grid_too)
        odds = _UNIT * _likelier(distance * factor, distance, *_DISTANCE)
        claim = f'the distance is in {name}: the grid is {distance * factor:.3g} m away, not {distance:.0f} m'
        if odds > _UNIT and not manifold.far_field and distance * factor > _NEAREST_GRID * aperture:
            yield Rival('wrong_unit', claim, 'Give the distance in metres.', odds, farther=factor)
    if (odds := _UNIT * _likelier(aperture * 1e3, aperture, *_APERTURE)) > _UNIT:
        claim = f'the geometry is in metres but was read as millimetres: the array is {aperture * 1e3:.3g} m wide'
        yield Rival('wrong_unit', claim, 'State its unit.', odds, scale=1e3)


def has_room_for(problem: Problem, rival: Rival, times: Array) -> bool:
    """Whether most channels hear one of the (S, Q) arrivals within the time that sound takes to cross this array."""
    crossing = rival.scale * problem.manifold.sensors.aperture / problem.manifold.speed_of_sound
    return bool(np.median(np.abs(times - np.median(times, axis=1, keepdims=True)), axis=1).min() < crossing)


def scaled(problem: Problem, scale: float, sources: int) -> Rival:
    """Return the rival in which sound takes so many times as long to cross the array as stated."""
    speed, rate = problem.manifold.speed_of_sound / scale, (problem.sample_freq or np.nan) * scale
    claim = f'sound takes {scale:.2f} times as long to cross the array as stated: the speed of sound is {speed:.0f} m/s'
    if np.isfinite(rate):
        usual = _SAMPLE_RATES[np.argmin(np.abs(np.log(_SAMPLE_RATES / rate)))]
        named = f'{usual:.0f}' if abs(usual / rate - 1) < _SAME_RATE else f'about {rate:.0f}'
        claim += f', or the sample rate is {named} Hz'
    claim += ', or the array is that many times as large'
    remedy = 'Check the sample rate, the speed of sound and the size of the array.'
    odds = _SCALE * _SCALE_STEP / _SCALE_RANGE / max(abs(np.log(scale)), _SMALL_SCALE)
    # A larger array can receive more patterns of arrivals, so each of them is less likely.
    odds /= max(scale, 1) ** (2 * min(sources, _TELLING_SOURCES))
    return Rival('wrong_scale', claim, remedy, odds, scale=scale, farther=scale)


def flows(problem: Problem) -> Iterator[Rival]:
    """Yield uniform flows along the array, which to first order tilt the delays."""
    positions, speed = problem.manifold.sensors.positions, problem.manifold.speed_of_sound
    spanned = span(positions - positions.mean(axis=1, keepdims=True), THIN)
    for name, axis in zip('xyz', np.eye(3), strict=True):
        for mach in np.outer([1, -1], _MACH_NUMBERS).ravel() if np.linalg.norm(axis @ spanned) > 0.5 else ():
            claim = f'a flow of about Mach {abs(mach):.2f} runs along {"+" if mach > 0 else "-"}{name}'
            yield Rival(
                'flow', claim, 'State it in the environment.', _FLOW / _FLOWS, delays=-mach * axis @ positions / speed
            )


def conjugates(problem: Problem) -> Iterator[Rival]:
    """Yield the other sign of the phases, for cross-spectra that another program computed."""
    if all(take.window is None for take in problem.takes):
        claim = 'the cross-spectra have the opposite sign convention, in which waves run towards their sources'
        yield Rival(
            'conjugated_spectra', claim, 'Import their complex conjugate, or correct fftSign.', _CONJUGATE, sign=-1
        )


def with_size(rival: Rival, seconds: float, speed: float, sources: int) -> Rival:
    """Return a misplacement with the distance that the arrivals of so many sources show."""
    claim = f'{{channel:{rival.channels[0]}}} is {1e3 * seconds * speed:.0f} mm or more from its stated position'
    if sources == 1:
        claim += f', or delayed by {1e6 * seconds:.0f} µs, which a take with the source elsewhere would tell apart'
    return replace(rival, claim=claim)


def _numbers(problem: Problem) -> tuple[Array, int]:
    """Return each channel's place on the recorder, and the number of places."""
    count = problem.manifold.sensors.count
    return (np.arange(count), count) if problem.wiring is None else (problem.wiring[1], problem.wiring[0].shape[1])


def _likelier(length: float, other: float, median: float, width: float) -> float:
    return float(np.exp((np.log(other / median) ** 2 - np.log(length / median) ** 2) / 2 / width**2))
