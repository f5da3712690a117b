"""Let the stated wiring and directions compete with inverted channels, swaps, and directions that are wrong.

Each rival says which pattern every channel has, and which looks come from where they are stated. All are scored on
one real vector c for each look, by the marginal likelihood of ``c ∝ l ∘ (a(u) + e)`` over the levels l, the free
directions u and the size of the flaws e, times their odds beforehand.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations, product

import numpy as np
from scipy.special import logsumexp, softmax

from ..arrays import Array
from ..findings import Finding, channel_list
from .dominant import Bearings
from .looks import Look, in_takes
from .sensor import Sensor

#: The odds of each kind of mistake against a sound set-up. A swap and a wrong take share theirs among the candidates.
_ODDS = 0.02
#: The probability from which a channel is inverted, from which a fault is named alone, and from which it is named too.
_SURE, _CLEAR, _POSSIBLE = 0.95, 0.8, 0.1
#: In nepers: the scatter of the levels, and of one that is far off.
_LEVEL, _FAR_OFF = 0.2, 1.2
#: Sizes of the flaws, as a share of the pressure, which are equally likely. They include errors of stated directions.
_FLAWS = np.array([0.025, 0.05, 0.1, 0.17])
#: The shares of a look's background and mixture by which its vector may be off.
_OF_BACKGROUND, _OF_MIXTURE = 0.2, 0.7
#: Gauss-Newton steps of each rival's levels, and the most causes that one finding names.
_STEPS, _MOST_NAMED = 5, 3
#: In radians: a source this far from every point of the grid lies outside it, beyond the grid's own spacing.
_OUTSIDE = np.radians(15)
#: The measure of all directions on a line, a circle and a sphere.
_ALL_DIRECTIONS = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}
#: Sources that must lie outside the grid before a channel is inverted for it. One may simply stand there.
_WITNESSES = 2


@dataclass(frozen=True, eq=False)
class _Rival:
    code: str
    odds: float
    #: The channel that has each stated channel's pattern, and its sign, (Q).
    order: Array
    signs: Array
    #: The looks that are held at their stated directions, (N).
    held: Array
    #: The channels whose common level may be far off, (Q).
    far_off: Array


@dataclass(frozen=True, eq=False)
class Wiring:
    """What the rivals leave: each channel's sign and log level, (Q), or a doubt."""

    signs: Array
    levels: Array
    doubt: Finding | None = None
    notes: list[Finding] = field(default_factory=list)


def wiring_of(sensor: Sensor, looks: list[Look], heard: Bearings, stated: Array, references: tuple[int, ...]) -> Wiring:
    """Weigh the rivals. `stated` holds the looks' directions (N, 3), or NaN."""
    rivals = list(_rivals(sensor, heard, stated, references))
    scores, levels = zip(*(_evidence(rival, sensor, heard, stated) for rival in rivals), strict=True)
    chances = softmax(scores)
    causes: dict[tuple[object, ...], list[int]] = {}
    for index, rival in enumerate(rivals):
        is_wrong = rival.code == 'stated_directions'
        causes.setdefault((rival.code,) if is_wrong else (rival.code, *rival.order), []).append(index)
    ranked = sorted(causes.values(), key=lambda members: -chances[members].sum())
    leaders = [max(members, key=lambda index: chances[index]) for members in ranked]
    best, chance = rivals[leaders[0]], chances[ranked[0]].sum()
    if best.code == 'sensors':
        signs = _grid_signs(sensor, heard, references) if np.isnan(stated).all() else best.signs
        return Wiring(signs, levels[leaders[0]], notes=_polarity_notes(sensor, signs, stated))
    if best.code == 'inverted' and chance > _SURE:
        # Only the signs on which all likely rivals agree.
        inverted = chances @ np.array([rival.signs < 0 for rival in rivals]) > _SURE * chance
        signs = np.where(inverted, -1, 1)
        return Wiring(signs, levels[leaders[0]], notes=_polarity_notes(sensor, signs, stated))

    least = _POSSIBLE if best.code != 'inverted' else (1 - _SURE) / len(ranked)
    close = [index for index, members in zip(leaders, ranked, strict=True) if chances[members].sum() > least]
    close = leaders[:1] if chance > _CLEAR and best.code != 'inverted' else close[:_MOST_NAMED] or leaders[:2]
    told = [_told(rivals[index], sensor, looks, heard.vectors * np.exp(-levels[index]), stated) for index in close]
    code = 'stated_directions' if best.code == 'inverted' else best.code
    if len(told) == 1:
        text = f'{told[0][0][0].upper()}{told[0][0][1:]}. {told[0][1]}'
    else:
        text = f'Either {", or ".join(cause for cause, _ in told)}. Takes from three further stated directions decide.'
    return Wiring(np.ones(sensor.count), np.zeros(sensor.count), Finding(code, text))


def _rivals(sensor: Sensor, heard: Bearings, stated: Array, references: tuple[int, ...]) -> Iterator[_Rival]:
    """Yield the stated wiring, and each fault that these looks could show, with its odds beforehand."""
    count, is_stated, is_velocity = sensor.count, ~np.isnan(stated[:, 0]), sensor.is_velocity
    sound = _Rival('sensors', 1, np.arange(count), np.ones(count), is_stated, np.zeros(count, bool))
    yield sound
    for far_off in (*np.eye(count, dtype=bool)[is_velocity], is_velocity):
        yield replace(sound, odds=_ODDS, far_off=far_off)
    pairs = [pair for pair in combinations(range(count), 2) if is_stated.any() or is_velocity[list(pair)].sum() == 1]
    for first, second in pairs:
        order = np.arange(count)
        order[[first, second]] = second, first
        yield replace(sound, code='swapped_channels', odds=_ODDS / len(pairs), order=order)
    if not is_stated.any():
        return
    for signs in _signs(sensor, references)[1:]:
        flips = 1 if (signs[is_velocity] < 0).all() else (signs < 0).sum()
        yield replace(sound, code='inverted', odds=_ODDS**flips, signs=signs)
    for shift in (1, 2) if sensor.rank == is_velocity.sum() == 3 else ():
        order = np.arange(count)
        order[is_velocity] = np.roll(order[is_velocity], shift)
        yield replace(sound, code='ambisonics_convention', odds=_ODDS / 2, order=order)
    yield replace(sound, code='stated_directions', odds=_ODDS, held=np.zeros_like(is_stated))
    for look in np.flatnonzero(is_stated):
        held = is_stated & (np.arange(len(stated)) != look)
        yield replace(sound, code='stated_directions', odds=_ODDS / is_stated.sum(), held=held)


def _signs(sensor: Sensor, references: tuple[int, ...]) -> Array:
    """Return all polarities (M, Q) that leave the references alike and the pressure as it is, the stated one first."""
    signs = np.array(list(product(*[(1, -1) if is_velocity else (1,) for is_velocity in sensor.is_velocity])))
    return signs[(signs[:, list(references)] == signs[:, list(references[:1])]).all(axis=1)]


def _evidence(rival: _Rival, sensor: Sensor, heard: Bearings, stated: Array) -> tuple[float, Array]:
    """Return the rival's log probability by Laplace's method, and the log levels (Q) that it needs."""
    vectors, count = (heard.vectors * rival.signs)[:, rival.order], sensor.count
    prior = _LEVEL**2 * np.eye(count) + _FAR_OFF**2 * np.outer(rival.far_off, rival.far_off)
    is_turn = np.arange(count - 1) < sensor.rank - 1
    counts = rival.held[:, None] | ~is_turn
    unseen = ~is_turn * (sensor.unseen_share * ~rival.held[:, None]) ** 2
    impure = (_OF_BACKGROUND * heard.impurity) ** 2 + (_OF_MIXTURE * heard.mixture) ** 2
    variances = (_FLAWS[:, None, None] ** 2 + impure[:, None] + unseen)[:, counts]
    # A level that is far off starts where it makes its channels as loud as the others.
    powers = (vectors**2).mean(axis=0) * np.where(sensor.is_velocity, sensor.rank, 1) + np.finfo(float).eps
    levels = np.zeros(count)
    if rival.far_off.any() and not rival.far_off.all():
        levels = rival.far_off * np.log(powers[rival.far_off].mean() / powers[~rival.far_off].mean()) / 2
    best = -np.inf, levels
    for _ in range(_STEPS):
        corrected = vectors * np.exp(-levels)
        lengths = np.linalg.norm(corrected, axis=1)
        directions = np.where(rival.held[:, None], stated, sensor.directions(corrected))
        ideal, across = sensor.pattern(directions), sensor.across(directions)
        scale = np.linalg.norm(ideal, axis=1) / lengths * np.where((ideal * corrected).sum(axis=1) < 0, -1, 1)
        slopes = (across * ideal[..., None]).swapaxes(1, 2)[counts]
        values = np.einsum('nq,nqj->nj', corrected * scale[:, None], across)[counts]
        weighted = slopes / variances[..., None]
        system = np.eye(count) + slopes.T @ weighted @ prior
        means = (prior @ np.linalg.solve(system, ((values + slopes @ levels) @ weighted)[..., None]))[..., 0]
        # Scored where it stands, since a long linear step would let a level change its channel's sign.
        squares = (values**2 / variances + np.log(2 * np.pi * variances)).sum(axis=1)
        squares += levels @ np.linalg.solve(prior, levels)
        scores = -(squares + np.linalg.slogdet(system)[1]) / 2
        # The density of the recorded vectors from that of the corrected ones, and that of a direction which is free.
        scores -= len(vectors) * levels.sum() + count * np.log(lengths).sum()
        scores -= (~rival.held).sum() * np.log(_ALL_DIRECTIONS[sensor.rank])
        best = max(best, (float(logsumexp(scores)), levels), key=lambda pair: pair[0])
        levels = levels + (softmax(scores) @ means - levels).clip(-_FAR_OFF / 2, _FAR_OFF / 2)
    return best[0] + float(np.log(rival.odds)), best[1][np.argsort(rival.order)]


def _grid_signs(sensor: Sensor, heard: Bearings, references: tuple[int, ...]) -> Array:
    """Return the fewest inversions that bring all sources into a grid of directions, if several lie outside it."""
    signs = _signs(sensor, references)
    if not sensor.manifold.far_field or sensor.is_velocity.all():
        return signs[0]
    grid = sensor.manifold.grid.T
    spacing = np.sort(sensor.angles(grid[len(grid) // 2], grid))[:2].max()
    outside = np.array(
        [
            sum(sensor.angles(one, grid).min() > _OUTSIDE + spacing for one in sensor.directions(heard.vectors * own))
            for own in signs
        ]
    )
    costs = np.where(outside == 0, (signs < 0).sum(axis=1), np.inf)
    is_decided = outside[0] >= _WITNESSES and np.isfinite(costs.min()) and (costs == costs.min()).sum() == 1
    return signs[np.argmin(costs) if is_decided else 0]


def _polarity_notes(sensor: Sensor, signs: Array, stated: Array) -> list[Finding]:
    is_open = np.isnan(stated).all()
    if (signs < 0).any():
        witness = 'the sources would lie outside the grid' if is_open else 'the stated directions do not fit'
        text = f'The gains invert {channel_list(np.flatnonzero(signs < 0))}, since otherwise {witness}. '
        is_all = (signs[sensor.is_velocity] < 0).all()
        remedy = 'Check velocity_sign.' if is_all else 'If the wiring is right, check the sense of the azimuth.'
        return [Finding('inverted_axis', text + remedy)]
    text = (
        'An inverted velocity channel would fit as well if all sources were mirrored, so none was taken as inverted. '
        'A source at a stated direction between the axes would settle it.'
    )
    return [Finding('mirror_image', text)] if is_open else []


def _told(rival: _Rival, sensor: Sensor, looks: list[Look], vectors: Array, stated: Array) -> tuple[str, str]:
    """Return a rival's cause and remedy."""
    moved = channel_list(np.flatnonzero(rival.order != np.arange(sensor.count)))
    if rival.code == 'swapped_channels':
        return f'{moved.replace(", ", " and ")} are swapped', 'Exchange their cables, or their letters in components.'
    if rival.code == 'ambisonics_convention':
        cause = f'{moved} are shifted by one place, as between FuMa (W X Y Z) and AmbiX (W Y Z X)'
        return cause, 'State the convention that the recording has.'
    if rival.code == 'inverted':
        return f'the polarity of {channel_list(np.flatnonzero(rival.signs < 0))} is inverted', 'Check the wiring.'
    if rival.code == 'sensors':
        return 'the levels or the patterns are far off', 'Add takes from further directions.'
    wrong = np.flatnonzero(~np.isnan(stated[:, 0]) & ~rival.held)
    return misaimed([looks[n] for n in wrong], sensor.angles(sensor.directions(vectors[wrong]), stated[wrong]))


def misaimed(looks: list[Look], angles: Array) -> tuple[str, str]:
    """Return the cause and the remedy for looks that are these angles in radians from their stated directions."""
    size = f'{"up to " * (len(looks) > 1)}{np.degrees(angles.max()):.0f}°'
    remedy = "Check known_sources and the sensor's orientation, or leave the directions out."
    where = in_takes(number for look in looks for number in look.takes)
    return f'the sound{where} arrives {size} from its stated direction', remedy
