"""Let the stated set-up compete with its rivals. A clear winner is applied or named; of two close ones, both are."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array, ratio, robust_variance
from ..findings import Finding
from ..fit.alignment import sample_time
from ..fit.state import Fit
from ..fit.trend import shows_trends, without_tilt
from ..limits import FEWEST_CHANNELS, ORDINARY_DELAY
from ..problem import Problem
from . import rivals
from .arrivals import Arrivals, has_arrivals, measured_arrivals
from .body import scattering_body
from .evidence import MISPLACED, Evidence, Setups, is_flat, usual_delay, weigh
from .rivals import STATED, Rival

#: A winner is clear if it has this share of all explanations' probability.
_CLEAR = 0.8
#: Where nothing is corrected anyway, a further rival is named from this share on.
_WORTH_NAMING = 0.04
#: In units of the usual scatter of the delays, RMS: larger ones are no sensors', nor larger disputes a geometry's.
ORDINARY, _AGREED = 4.0, 5.0
#: Large common delays shift each source a little differently, which leaves a dispute of up to this share of them.
_CARRIED_OVER = 0.1
#: A pattern of delays is hidden by the sources' directions if less than this share of it is no tilt.
_HIDDEN = 0.1
_COARSE_SCALES = np.exp(np.outer([1, -1], np.geomspace(rivals.LEAST_SCALE, 1.85, 22)).ravel())
#: The least scale is among those that are tried, despite rounding.
_SMALLEST_SCALE = 0.99 * rivals.LEAST_SCALE
_FINE_SCALES = np.exp(np.linspace(-0.12, 0.12, 25))
#: A scale's odds are those of a step that holds so many of the fine ones.
_FINE_PER_STEP = 3
_ANOTHER = Rival('wrong_geometry', 'the geometry is not that of this array', 'Check the geometry.', 0.0)
_SECOND_TAKE = 'A further take with the source elsewhere would decide.'
#: No more rivals than this are named, and none that is so many times less likely than the first of them.
_MOST_NAMED, _NEARLY_AS_LIKELY = 4, 3
#: An array of more channels than this may hold a few further faults without hiding one.
_ROOM_FOR_FAULTS = 12
#: In ordinary delays: the widest span of the converters' delays, early to late, with a margin for rounding.
_WIDEST_SPAN = 2.1
#: A channel must be this late to be rounded up to a whole sample: in samples, and in standard deviations of all.
_NEARLY_WHOLE, _STANDS_OUT = 0.7, 3
#: The sources take up a part of any delay, so its amount is corrected so many times.
_AMOUNT_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Ruling:
    """What the arrivals say of the set-up."""

    #: The converters' delays in seconds, (Q), to be taken out before the fit.
    delays: Array | None = None
    bad_channels: dict[int, Finding] = field(default_factory=dict)
    doubt: Finding | None = None
    notes: tuple[Finding, ...] = ()
    #: A better scene for the stated set-up, if the rivals led to one.
    fit: Fit | None = None


@dataclass(frozen=True, eq=False)
class Ranked:
    """A rival after the weighing."""

    rival: Rival
    probability: float
    #: Whether what it leaves to the sensors and the geometry is usual for them, and the RMS of that in seconds.
    is_ordinary: bool
    left: float


def rule(problem: Problem, arrivals: Arrivals) -> Ruling:
    """Decide what is at fault, if anything."""
    ruling, body = _by_times(problem, arrivals), scattering_body(arrivals)
    if body is None or ruling.bad_channels:
        return ruling
    # A body delays the sound too. Only several sources, or the trend across many channels, tell it from the gains.
    if ruling.doubt or not (len(arrivals.times) > 2 or shows_trends(problem.manifold.sensors)):
        return Ruling(doubt=body)
    return replace(ruling, notes=(*ruling.notes, body))


def _by_times(problem: Problem, arrivals: Arrivals) -> Ruling:
    """Rule by the probability of each rival, given the arrival times."""
    ranking = rank(problem, arrivals)
    best = max(ranking[:2], key=lambda first: _support(problem, ranking, first) >= _CLEAR)
    others = [one for one in ranking if not same_outcome(problem, one.rival, best.rival)]
    if not best.is_ordinary and best.rival.is_repairable:
        close = _runners_up(problem, [one for one in ranking[1:] if one.probability > _WORTH_NAMING])
        doubt = undecided([*close, _ANOTHER], len(arrivals.times)) if close else _unexplained(problem, arrivals, best)
        return Ruling(doubt=doubt)
    if _support(problem, ranking, best) < _CLEAR:
        return Ruling(doubt=undecided([best.rival, *_runners_up(problem, others)], len(arrivals.times)))
    if best.rival is STATED:
        return Ruling()
    is_alone = len(arrivals.times) == 1 and np.isnan(arrivals.known).all()
    if best.rival.is_repairable and is_alone and is_a_tilt(problem, best.rival.delays):
        return Ruling(doubt=undecided([best.rival, _ANOTHER], 1))
    if best.rival.is_repairable:
        return Ruling(best.rival.delays, notes=(repaired(best.rival, len(arrivals.times)),))
    return named(problem, best.rival)


def _support(problem: Problem, ranking: list[Ranked], chosen: Ranked) -> float:
    """Return the probability of all explanations that acting on the chosen one suits."""
    return sum(one.probability for one in ranking if same_outcome(problem, one.rival, chosen.rival))


def oversized(problem: Problem) -> Finding | None:
    """Return the doubt if the array is stated many times too large, which even a room's arrivals show."""
    units = [rival for rival in rivals.units(problem) if rival.scale < 1]
    arrivals = measured_arrivals(problem, only_clear=False) if units and has_arrivals(problem) else None
    if arrivals is None or not any(rivals.has_room_for(problem, rival, arrivals.times) for rival in units):
        return None
    ranking = rank(problem, arrivals, strictly=False)
    # Of all that shrinks the array, a unit is the likeliest, even if the arrivals of a room suit none exactly.
    smaller = [one for one in ranking if one.rival.scale < 1]
    if sum(one.probability for one in smaller) < _CLEAR:
        return None
    found = [one for one in smaller if one.rival.code == 'wrong_unit']
    close = [found[0].rival, *(one.rival for one in found[1:] if one.probability > _WORTH_NAMING)]
    return undecided(close, 1) if len(close) > 1 else named(problem, close[0]).doubt


def named(problem: Problem, rival: Rival) -> Ruling:
    """Return the ruling for a winner that no gain repairs. Its channels are left out, if enough remain."""
    remaining = problem.manifold.sensors.count - len(rival.channels)
    if not rival.channels or not problem.may_name_channels or remaining < FEWEST_CHANNELS:
        return Ruling(doubt=Finding(rival.code, f'{_sentence(rival.claim)} {rival.remedy}', rival.channels))
    finding = Finding(rival.code, f'{rival.claim}. {rival.remedy}')
    return Ruling(bad_channels=dict.fromkeys(rival.channels, finding))


def repaired(rival: Rival, sources: int) -> Finding:
    """Return the note on converter delays that the gains include."""
    text = f'{_sentence(rival.claim)} The gains correct that.'
    if sources == 1 and len(rival.channels) == 1:
        text += ' With one source, a wrong position could look the same. ' + _SECOND_TAKE
    return Finding(rival.code, text, rival.channels)


def undecided(close: list[Rival], sources: int) -> Finding:
    """Return the doubt that names all of the close rivals."""
    faults = [rival for rival in close if rival is not STATED]
    remedies = ' '.join(dict.fromkeys(rival.remedy for rival in faults))
    decider = _SECOND_TAKE if sources == 1 else 'A take with the source at a stated place would decide.'
    decider = '' if all(rival.code == 'wrong_unit' for rival in close) else f' {decider}'
    text = f'Either {"; or ".join(rival.claim for rival in close)}.{decider} {remedies}'
    return Finding(faults[0].code, text, tuple(channel for rival in faults for channel in rival.channels))


def unconfirmed(rival: Rival) -> Finding:
    """Return the doubt on a rival that suits several simultaneous sources best, but not well."""
    return Finding(
        rival.code,
        f'Either {rival.claim}; or the geometry is wrong; or the sound field is more than this array separates. A few '
        f'takes of one loudspeaker would decide. {rival.remedy}',
        rival.channels,
    )


def rank(problem: Problem, arrivals: Arrivals, strictly: bool = True) -> list[Ranked]:
    """Return all explanations, the likeliest first; `strictly` only those that leave nothing unusual."""
    stated = weighed(problem, arrivals, [STATED])
    conspicuous = rivals.suspects(stated.residuals[0])
    proposals = [STATED, *_converter_delays(problem, arrivals, stated, conspicuous), *rivals.multiplexers(problem)]
    proposals += [*rivals.swaps(problem, conspicuous), *rivals.misplacements(problem, conspicuous)]
    proposals += [
        *rivals.shifts(problem),
        *rivals.units(problem),
        *rivals.conjugates(problem),
        *_scales(problem, arrivals),
    ]
    if np.isnan(arrivals.known).all() and len(problem.references) < 2:
        proposals += rivals.flows(problem)
    evidence, unit = weighed(problem, arrivals, proposals), usual_delay(problem)

    # Several sources confirm each other's delays, however large. One source confirms nothing.
    is_alone = len(arrivals.times) == 1 and np.isnan(arrivals.known).all()
    left = evidence.shared if len(arrivals.times) == 1 else evidence.disputed
    ordinary = left < unit * (ORDINARY if is_alone else np.inf if len(arrivals.times) == 1 else _AGREED)
    ordinary |= (len(arrivals.times) > 1) & (left < _CARRIED_OVER * evidence.shared)
    costs = evidence.cost - np.log([rival.odds for rival in proposals])
    for index, rival in enumerate(proposals):
        # A fault must explain the rest too. For that of a few channels, the rest may hold a few further faults.
        typical = np.sqrt(robust_variance(evidence.residuals[index].ravel())) if rival.channels else np.inf
        is_enough = ordinary[index] and evidence.shared[index] < ORDINARY * unit
        is_enough = is_enough or (typical < ORDINARY * unit and problem.manifold.sensors.count > _ROOM_FOR_FAULTS)
        if rival.drops:
            off = np.sqrt(np.mean(evidence.residuals[index][:, rival.channels] ** 2))
            proposals[index] = rivals.with_size(rival, off, problem.manifold.speed_of_sound, len(arrivals.times))
            is_enough &= off > MISPLACED * unit
        if rival.code == 'wrong_scale':
            # On a flat array, a scale also passes for another range, which is no fault. The waves' speed must show it.
            speeds = np.linalg.norm(evidence.directions[0], axis=1)
            too_slow = speeds.max() - 1 if is_flat(problem) else np.abs(np.median(speeds) - 1)
            is_enough &= too_slow > rivals.LEAST_SCALE or max(2 * left[index], unit) < left[0]
        if strictly and not is_enough and rival is not STATED:
            costs[index] = np.inf
    if arrivals.is_fitted and np.isnan(arrivals.known).all():
        costs = _blind_to_tilts(problem, proposals, costs, evidence)
    chances = np.exp(costs.min() - costs)
    chances /= chances.sum()
    return [Ranked(proposals[i], chances[i], ordinary[i], left[i]) for i in np.argsort(costs) if np.isfinite(costs[i])]


def _blind_to_tilts(problem: Problem, proposals: list[Rival], costs: Array, evidence: Evidence) -> Array:
    """Return the costs with all converter delays that differ from the best by a tilt fitting as well as that does.

    A fit turns its sources to suit the smallest delays, and its arrivals then favour those. On a grid of 4 by 4, a late
    half is a tilt away from delays in every second channel. Only their odds, and sources that cannot be, tell which.
    """
    best, of_fit = int(np.argmin(costs)), evidence.cost - evidence.of_sources
    if proposals[best].code != 'converter_delays':
        return costs
    delays = np.asarray(proposals[best].delays)
    is_turned = [one.code == 'converter_delays' and is_a_tilt(problem, one.delays - delays) for one in proposals]
    return costs - np.where(is_turned, of_fit - of_fit[best], 0).clip(0)


def weighed(problem: Problem, arrivals: Arrivals, proposals: list[Rival]) -> Evidence:
    """Return the evidence for each of the proposals."""
    stated, channels = problem.manifold.sensors.positions, np.arange(arrivals.times.shape[1])
    setups = Setups(
        np.array([(stated if one.positions is None else one.positions) * one.scale for one in proposals]),
        np.array([one.sign * arrivals.times - (0 if one.delays is None else one.delays) for one in proposals]),
        np.array([~np.isin(channels, one.channels) if one.drops else channels >= 0 for one in proposals]),
        np.array([one.farther for one in proposals]),
    )
    return weigh(problem, arrivals, setups)


def _converter_delays(problem: Problem, arrivals: Arrivals, stated: Evidence, conspicuous: Array) -> list[Rival]:
    """Find by how much each group would be late, by regression on what the sources leave, and round that."""
    sensors, interval = problem.manifold.sensors, sample_time(problem)
    groups = rivals.converter_groups(problem, conspicuous)
    patterns = np.array([group for group, _ in groups], dtype=float)
    # Where the sources are free, they take over the part of a pattern that is a tilt.
    visible = (
        without_tilt(patterns.T, sensors).T if np.isnan(arrivals.known).any() else patterns - patterns.mean(1)[:, None]
    )
    shown = (visible**2).mean(axis=1) / patterns.var(axis=1)
    is_tilt = shown < _HIDDEN
    visible *= ratio(~is_tilt, (visible**2).sum(axis=1) * interval)[:, None]
    amounts, each = visible @ stated.residuals[0].mean(axis=0), _whole_samples(stated.residuals[0], interval)
    for _ in range(_AMOUNT_ROUNDS):
        trials = [replace(STATED, delays=late * interval) for late in (*(patterns * amounts[:, None]), each)]
        residuals = weighed(problem, arrivals, trials).residuals
        amounts += (visible * residuals[:-1].mean(axis=1)).sum(axis=1)
        each += _whole_samples(residuals[-1], interval)

    found, each = [], each - np.round(np.median(each))
    for (group, share), amount, seen in zip(groups, amounts, shown, strict=True):
        near = (
            set(range(-ORDINARY_DELAY, ORDINARY_DELAY + 1)) if seen < _HIDDEN else {np.floor(amount), np.ceil(amount)}
        )
        whole = near - {0} if problem.sample_freq else set()
        found += [rivals.late_group(problem, group, share, samples, is_whole=True) for samples in whole]
        # With one source, one channel's delay of any size is just what a wrong position gives.
        is_witnessed = len(arrivals.times) > 1 or 1 < group.sum() < len(group) - 1
        # A delay of any size suits some chance pattern of the sensors, so what shows of it must be beyond those.
        if abs(amount) * np.sqrt(seen) * interval > 2 * ORDINARY * usual_delay(problem) and is_witnessed:
            found.append(rivals.late_group(problem, group, share, amount, is_whole=not problem.sample_freq))
    if np.count_nonzero(each) > 1 and problem.sample_freq:
        found.append(rivals.late_channels(problem, each))
    return [rival for rival in found if np.ptp(np.asarray(rival.delays)) < _WIDEST_SPAN * ORDINARY_DELAY * interval]


def _whole_samples(residuals: Array, interval: float) -> Array:
    """Return the whole samples by which the channels that stand out most are late."""
    late = (residuals.mean(axis=0) - np.median(residuals)) / interval
    return np.round(late) * (np.abs(late) > max(_STANDS_OUT * np.sqrt(robust_variance(late)), _NEARLY_WHOLE))


def _scales(problem: Problem, arrivals: Arrivals) -> list[Rival]:
    """Return the scale that suits best. All that suit nearly as well add to its odds."""
    scales = _COARSE_SCALES
    for _ in range(2):
        trials = [
            rivals.scaled(problem, scale, len(arrivals.times))
            for scale in scales
            if abs(np.log(scale)) > _SMALLEST_SCALE
        ]
        costs = weighed(problem, arrivals, trials).cost - np.log([trial.odds for trial in trials])
        best = trials[int(np.argmin(costs))]
        scales = best.scale * _FINE_SCALES
    return [replace(best, odds=best.odds * np.exp(costs.min() - costs).sum() / _FINE_PER_STEP)]


def is_a_tilt(problem: Problem, delays: Array | None) -> bool:
    """Whether the (Q) delays are those of a turned source, so that only the wave's speed speaks for them."""
    delays = np.asarray(delays)
    return bool(without_tilt(delays, problem.manifold.sensors).var() < _HIDDEN * delays.var())


def same_outcome(problem: Problem, one: Rival, other: Rival) -> bool:
    """Whether the gains or the advice that follow from the `other` also suit the first."""
    if one.is_repairable and other.is_repairable:
        # The fit finds all delays by itself, except for their tilt.
        sensors = problem.manifold.sensors
        first, second = (np.zeros(sensors.count) if rival.delays is None else rival.delays for rival in (one, other))
        return bool(np.std(first - second - without_tilt(first - second, sensors)) < usual_delay(problem))
    if one.drops or other.drops:
        # Leaving a channel out also suits its delay. Repairing the delay does not suit its wrong position.
        return one.channels == other.channels and other.drops
    return one is other or one.code == other.code == 'flow'


def _runners_up(problem: Problem, others: list[Ranked]) -> list[Rival]:
    """Return the next explanation, and up to three more that are nearly as likely."""
    close: list[Rival] = []
    for one in others:
        is_close = one.probability >= others[0].probability / _NEARLY_AS_LIKELY
        if is_close and not any(same_outcome(problem, one.rival, named) for named in close):
            close.append(one.rival)
    return close[:_MOST_NAMED]


def _unexplained(problem: Problem, arrivals: Arrivals, best: Ranked) -> Finding:
    size = f'{1e6 * best.left:.0f} µs or {1e3 * best.left * problem.manifold.speed_of_sound:.0f} mm RMS'
    if len(arrivals.times) > 1:
        return Finding(
            'wrong_geometry',
            f'The sources disagree with the geometry by {size}, and no single fault explains that. Check that the '
            'geometry is that of this array, in the order of its channels.',
        )
    return Finding(
        'unconfirmed_delays',
        f'The arrivals miss the geometry by {size}, which is too much for sensors. Either the geometry or the channel '
        f'order is wrong, or the channels are delayed in no usual pattern. {_SECOND_TAKE}',
    )


def _sentence(clause: str) -> str:
    return f'It seems that {clause}.'
