"""The one currency of all rival explanations: how probable the arrival times are, given a set-up.

    time[s, q] = common[s] + travel(source[s], position[q]) + converter[q] + sensor[q] + error[s, q]

The sources are fitted. The last two terms are normal, and their spreads are integrated out under priors that know
hardware: a few microseconds as a rule, and anything at all in rare cases.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array
from ..likelihood.scene import Space
from ..model import priors
from ..model.bound import THIN, span
from ..problem import Problem
from .arrivals import Arrivals

#: In periods at the top of the band: a sensor's smooth response passes for a delay of this size.
_RESPONSE = 0.02
#: The spreads to try, in units of the usual one; the widths of their log-normal priors; and the share of wild cases.
_SPREADS = np.geomspace(0.2, 3000, 28)
_SENSOR_WIDTH, _ERROR_WIDTH, _WILD = 0.8, 0.9, 0.01
#: In the same units: no rival gains by explaining smaller disputes than this, which any geometry has.
_LEAST_ERROR = 0.4
#: In the same units: the smallest error of a position that is a mistake rather than a tolerance.
MISPLACED = 6.0
#: Errors of the positions repeat from take to take, so further takes than this add no independent evidence.
_INDEPENDENT_TAKES = 4
#: The relative error of a wave's speed across the array that temperature and tolerances explain.
_SPEED = 0.025
#: In radii: a grid's points count as no nearer than this.
_NEAREST = 0.3
#: The longest step in a direction cosine, or in curvature times radius.
_STEP = 0.3
_ITERATIONS, _LOOSE_ITERATIONS = 8, 4
#: In usual delays: what is added to the array's reach, so that even a tiny one leaves room for a misplacement.
_LEAST_REACH = 10
#: The width of the prior on a source's curvature, as a share of the usual one: without a stated range, and with one.
_FREE_RANGE, _STATED_RANGE = 1.5, 0.5
#: The degrees of freedom of Student's tails in the priors on speed and range.
_TAILS = 3
#: A source stays beyond 1.25 radii, and its squared way to any channel beyond this share of its squared range.
_MOST_CURVATURE, _LEAST_STRETCH = 0.8, 1e-2
#: A ridge, as a share of the noise, that holds what the arrivals leave open.
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Setups:
    """H set-ups that may have given the same arrivals."""

    #: Each channel's position in metres of the stated speed of sound, (H, 3, Q).
    positions: Array
    #: The arrivals without the converters' delays, (H, S, Q), and the channels that count, (H, Q).
    times: Array
    used: Array
    #: A factor on the stated distance of the sources, (H).
    farther: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """How well each set-up does."""

    #: The negative logarithm of the arrivals' probability, and the part of it that is due to unusual sources, (H).
    cost: Array
    of_sources: Array
    #: What the sources leave of the arrivals in seconds, (H, S, Q), and the directions (H, S, 3) to them.
    residuals: Array
    directions: Array
    #: The RMS of the part that all sources share, and of the rest, in seconds, (H).
    shared: Array
    disputed: Array


def usual_delay(problem: Problem) -> float:
    """Return the usual scatter of the sensors' delays, in seconds."""
    return max(priors.DELAY.usual, _RESPONSE / problem.frequencies[-1])


def is_flat(problem: Problem) -> bool:
    """Whether the array is a line or a plane, across which a wave may pass at any speed from that of sound upwards."""
    return span(problem.manifold.sensors.positions, THIN).shape[1] < 3


def weigh(problem: Problem, arrivals: Arrivals, setups: Setups) -> Evidence:
    """Fit the sources in each set-up, and return its evidence."""
    unit, count = usual_delay(problem), len(arrivals.times)
    residuals, directions, prior_cost, unknowns = _locate(problem, arrivals, setups)
    counted = residuals * setups.used[:, None]
    mean = counted.mean(axis=1)
    shared, disputed = (mean**2).sum(axis=1), ((counted - mean[:, None]) ** 2).sum(axis=(1, 2))
    freedom = (setups.used.sum(axis=1) - 1 - unknowns).clip(0)
    # Beyond the independent takes, the disputed squares count as their mean.
    takes = min(count, _INDEPENDENT_TAKES)
    disputed_share = (takes - 1) / max(count - 1, 1)
    errors = _SPREADS**2 + _LEAST_ERROR**2
    totals = _SPREADS[:, None] ** 2 * takes + errors
    by_setup = (slice(None), None, None)
    costs = freedom[by_setup] * (np.log(2 * np.pi * totals) + (takes - 1) * np.log(2 * np.pi * errors))
    costs += (takes * shared[by_setup] / totals + disputed_share * disputed[by_setup] / errors) / unit**2
    weights = np.outer(_spread_prior(_SENSOR_WIDTH), _spread_prior(_ERROR_WIDTH))
    cost = prior_cost - logsumexp(-costs / 2, axis=(1, 2), b=weights)
    # A channel that does not count may be off by anything within the array's reach, and each size is as likely.
    reach = np.ptp(arrivals.times, axis=1).max() / unit + _LEAST_REACH
    off = np.sqrt((((residuals - counted) / unit) ** 2).mean(axis=1).sum(axis=1)).clip(MISPLACED, reach)
    dropped = (setups.used.shape[1] - 1 - unknowns - freedom).clip(0)
    cost += dropped * (takes * np.log(2 * off) + np.log(np.log(reach)))
    spare = np.maximum(freedom, 1)
    sizes = np.sqrt(shared / spare), np.sqrt(disputed / spare / max(count - 1, 1))
    return Evidence(cost, prior_cost, residuals, directions, *sizes)


def _spread_prior(width: float) -> Array:
    usual = np.exp(-0.5 * (np.log(_SPREADS) / width) ** 2)
    return (1 - _WILD) * usual / usual.sum() + _WILD / len(_SPREADS)


def _locate(problem: Problem, arrivals: Arrivals, setups: Setups) -> tuple[Array, Array, Array, float]:
    """Return the residuals, the directions, the cost (H) of unusual sources, and the unknowns of each source.

    With direction cosines a and curvature k = 1 / range, the way to a channel at x is ``sqrt(1 - 2k a·x + k²x²) / k``.
    The length of a is free, but should be 1, or at most 1 for a flat array. Both priors have Student's tails.
    """
    manifold, space = problem.manifold, Space(problem.manifold)
    axes = span(manifold.sensors.positions - space.centre, THIN)
    rank, ways = axes.shape[1], setups.times * manifold.speed_of_sound
    used = (setups.used / setups.used.sum(axis=1, keepdims=True))[:, None]
    places = (axes.T @ (setups.positions - setups.positions.mean(axis=2, keepdims=True)))[:, None]
    squares = (places**2).sum(axis=2)
    radius = np.sqrt(squares.mean(axis=2)) + 1e-12
    usual = 1 / np.hypot(priors.SOURCE_RANGE, priors.SOURCE_RADII * radius)
    if not manifold.far_field:
        distance = np.median(np.linalg.norm(manifold.grid - space.centre, axis=0))
        usual = 1 / np.hypot(distance * setups.farther[:, None], _NEAREST * radius)
    width = usual * (_FREE_RANGE if manifold.far_field else _STATED_RANGE)
    noise = usual_delay(problem) * manifold.speed_of_sound

    def centred(values: Array, weights: Array = used) -> Array:
        return values - (values * weights).sum(axis=-1, keepdims=True)

    known = arrivals.known - (0 if manifold.far_field else space.centre)
    is_free, ranges = np.isnan(known[0]), np.linalg.norm(known, axis=0)
    is_movable = np.column_stack([is_free] * rank + [is_free | manifold.far_field])
    values = np.zeros((*ways.shape[:2], rank + 1))
    values[..., :rank] = np.nan_to_num(axes.T @ known / ranges).T
    values[..., rank] = np.where(is_movable[:, rank], usual, 1 / ranges)
    for iteration in range(_ITERATIONS + 1):
        cosines, curvature = values[..., :rank], values[..., rank:] * (iteration > 0)
        length = np.linalg.norm(cosines, axis=2) + 1e-12
        # What a has beyond unit length only tilts the wavefront.
        tilt = (cosines[:, :, None] @ places)[:, :, 0]
        lead = tilt / np.maximum(length, 1)[..., None]
        stretch = np.sqrt((1 - 2 * curvature * lead + curvature**2 * squares).clip(_LEAST_STRETCH))
        travel = (curvature * squares - 2 * lead) / (1 + stretch)
        residuals = centred(ways - travel + tilt - lead)
        excess = (length - 1).clip(-np.inf if rank == 3 else 0) * (iteration > 0)
        surprises = np.stack([excess / _SPEED, (values[..., rank] - usual) / width], axis=2) * is_movable[:, -2:]
        if iteration == _ITERATIONS:
            break
        slopes = np.concatenate([-places / stretch[:, :, None], ((squares - travel**2) / 2 / stretch)[:, :, None]], 2)
        slopes = centred(slopes, used[:, None]) * setups.used[:, None, None]
        rows = np.zeros((*values.shape[:2], 2, rank + 1))
        rows[..., 0, :rank], rows[..., 1, rank] = cosines * ((excess != 0) / length / _SPEED)[..., None], 1 / width
        pulls = rows.swapaxes(2, 3) * (noise**2 * (_TAILS + 1) / (_TAILS + surprises**2))[:, :, None]
        # The range is let go in the first steps, or a stated one would hold it in a local optimum.
        if iteration < _LOOSE_ITERATIONS:
            pulls[..., 1] = np.minimum(pulls[..., 1], ((noise * radius) ** 2 * width)[..., None])
        matrix = (slopes @ slopes.swapaxes(2, 3) + pulls @ rows) * (is_movable[:, None] & is_movable[..., None])
        matrix += np.eye(rank + 1) * (_RIDGE * noise) ** 2
        target = (slopes @ residuals[..., None] - pulls @ surprises[..., None]) * is_movable[..., None]
        step = np.linalg.solve(matrix, target)[..., 0]
        if iteration:
            longest = np.abs(step[..., :rank]).max(axis=2) + np.abs(step[..., rank]) * radius
            step /= np.maximum(longest / _STEP, 1)[..., None]
        values += step * [*[1] * rank, iteration > 0]
        bounded = values[..., rank].clip(0, _MOST_CURVATURE / radius)
        values[..., rank] = np.where(is_movable[:, rank], bounded, values[..., rank])

    # How many times the noise a usual change of range bends each set-up's arrivals: the price of that freedom.
    bending = 1 + (centred(squares - lead**2).std(axis=2).mean(axis=1) / 2 * width[:, 0] / noise) ** 2 * ways.shape[2]
    unknowns = is_free.mean() * rank + is_movable[:, rank].mean() * (1 - 1 / bending[0])
    costs = (_TAILS + 1) / 2 * np.log1p(surprises**2 / _TAILS).sum(axis=(1, 2))
    costs += is_movable[:, rank].sum() * np.log(bending / bending[0]).clip(0) / 2
    costs *= min(_INDEPENDENT_TAKES / len(is_free), 1)
    return residuals / manifold.speed_of_sound, cosines @ axes.T, costs, float(unknowns)
