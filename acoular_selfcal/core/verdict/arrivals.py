"""When each source reaches each channel, measured without any geometry."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, applied_to, diagonals, power, ratio, scaled_to_unit_diagonal
from ..fit.alignment import sample_time, spread_bins
from ..fit.misfit import GOOD_FIT, misfit_of
from ..fit.selection import DOMINANT, heard_sources
from ..fit.state import Fit
from ..likelihood.scene import COMPACT, Space
from ..limits import BROADBAND, ORDINARY_DELAY
from ..model.phasors import phasors
from ..problem import Problem, Take

#: Delays are sought in steps of this many radians at the top of the band, and at most this many steps each way.
_STEP, _MOST_STEPS = 0.5, 3000
#: In seconds: the shortest span in which to seek delays, which holds any array of 1 m, whatever its stated unit.
_LEAST_SPAN = 4e-3
#: A peak beyond the sound's way across the array may be an echo's, and counts by this share.
_ECHO = 0.5
#: A model whose arrivals differ from those in still air by more than this, in radians, has a flow or a body in it.
_STILL_AIR = 0.1
#: Sources with no more channels each than this fit anything, and confirm nothing.
_CHANNELS_PER_WITNESS = 2
#: So many points of the grid are enough to show whether the model is that of still air.
_SOME_POINTS = 7
#: Every so many bins are enough to see that several sources share a take, after so many power iterations.
_STRIDE, _ITERATIONS = 8, 4
#: The foot of the band, as a share of its bins.
_FOOT = 0.25


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The arrival times of S sources."""

    #: In seconds, up to a constant for each source, (S, Q).
    times: Array
    #: The stated position or direction of each source, or NaN, (3, S).
    known: Array
    #: By how many nepers each channel hears each source louder at the top of the band than at its foot, (S, Q).
    brightness: Array | None = None
    #: Whether they are those of a fit's sources, and not measured.
    is_fitted: bool = False


def has_delays(problem: Problem) -> bool:
    """Whether the array has a size, and the band the octave or more that tells a delay from a phase."""
    frequencies = problem.frequencies
    is_wide = len(frequencies) >= BROADBAND and frequencies[-1] >= 2 * frequencies[0]
    return bool(is_wide and problem.manifold.sensors.aperture > 0)


def has_arrivals(problem: Problem) -> bool:
    """Whether those delays are all that the sound does to the channels, as with microphones in still, open air."""
    frequencies, manifold = problem.frequencies, problem.manifold
    if not has_delays(problem) or manifold.sensors.has_velocity:
        return False
    space, top = Space(manifold), frequencies[-1:]
    points = manifold.grid[:, :: max(manifold.grid.shape[1] // _SOME_POINTS, 1)]
    turned = space.steering(top, points)[0] * phasors(top, space.travel_times(points))[0].conj()
    return bool(np.abs(np.angle(turned * turned[:1].conj())).max() < _STILL_AIR)


def measured_arrivals(problem: Problem, only_clear: bool) -> Arrivals | None:
    """Return those of the strongest source in each take, or with `only_clear` in each take that it dominates."""
    found = [(take, _strongest(problem, take, DOMINANT * only_clear)) for take in problem.takes]
    found = [(take, times) for take, times in found if times is not None]
    if 2 * len(found) <= len(problem.takes):
        return None
    known = [take.known_sources if take.known_sources.shape[1] == 1 else np.full((3, 1), np.nan) for take, _ in found]
    return Arrivals(
        np.array([times for _, times in found]),
        np.hstack(known) * (1 if only_clear else np.nan),
        np.array([_brightness(take) for take, _ in found]) if only_clear else None,
    )


def fitted_arrivals(fit: Fit) -> Arrivals | None:
    """Return those of a fit's sources, delays and positions in still, open air, if the sources are few enough.

    So the rivals can judge the delays of any array, also on a sphere, in a flow or with velocity channels.
    """
    if not has_delays(fit.bands[0].problem) or max(scene.count for scene in fit.scenes) > COMPACT:
        return None
    space = fit.bands[0].space
    is_known = np.concatenate([np.arange(scene.count) < scene.num_known for scene in fit.scenes])
    is_heard = np.concatenate([heard_sources(fit, index) for index in range(len(fit.scenes))])
    if not is_heard.any():
        return None
    points, is_known = np.hstack([scene.positions for scene in fit.scenes])[:, is_heard], is_known[is_heard]
    times, kept = space.straight_times(points).T, fit.are_distinct(points)
    if space.displacements is not None:
        times -= np.einsum('cnq,cq->nq', space.bearings(points)[0], space.displacements) / space.manifold.speed_of_sound
    known = np.where(is_known, space.located(points)[0], np.nan)
    return Arrivals(times[kept] + fit.delays, known[:, kept], is_fitted=True)


def has_witnesses(fit: Fit) -> bool:
    """Whether the first take holds independent sources that fit well, and so check each other's delays."""
    arrivals, scene = fitted_arrivals(fit), fit.scenes[0]
    is_crowded = scene.correlated or scene.count * _CHANNELS_PER_WITNESS >= fit.logs.shape[1]
    if (arrivals and len(arrivals.times) < 2) or is_crowded or misfit_of(fit).typical > GOOD_FIT / 2:
        return False
    return bool(heard_sources(fit, 0).sum() > 1)


def _strongest(problem: Problem, take: Take, least_share: float) -> Array | None:
    """Return the delays (Q) whose wave best matches the coherences, if it explains enough of them."""
    usable = np.arange(len(problem.frequencies)) if take.usable is None else np.flatnonzero(take.usable)
    if len(usable) < BROADBAND:
        return None
    size = take.csm.shape[1]
    bins = usable[spread_bins(len(usable), size)]
    if least_share and _largest_share(_coherences(take, bins[len(bins) // 2 :: _STRIDE])) < least_share:
        return None
    frequencies, coherences = problem.frequencies[bins], _coherences(take, bins)
    step = _STEP / (2 * np.pi * frequencies[-1])
    span = max(2 * problem.manifold.sensors.aperture / problem.manifold.speed_of_sound, _LEAST_SPAN)
    steps = int(min(span / step, 0.5 / np.diff(problem.frequencies).min() / step, _MOST_STEPS))
    lags = np.arange(-steps, steps + 1) * step
    travel = problem.manifold.sensors.aperture / problem.manifold.speed_of_sound + ORDINARY_DELAY * sample_time(problem)
    handicap = np.where(np.abs(lags) > travel, _ECHO, 1)[:, None]
    probes = (handicap * phasors(lags, frequencies).conj()).astype(np.complex64)

    # The channels join one by one, so that all follow the same source. Then each is set against all the others.
    order = np.argsort(-power(coherences).sum(axis=(0, 2)).round(3), kind='stable')
    waves, times = np.zeros((len(bins), size), np.complex64), np.zeros(size)
    waves[:, order[0]] = 1
    for channels in [*np.split(order, 2 ** np.arange(np.log2(size)).astype(int))[1:], *np.array_split(order, 3)]:
        beams = applied_to(coherences[:, channels], waves)
        times[channels], waves[:, channels] = _peaks(beams, probes, lags, frequencies)
    # At the lowest frequencies all sources look alike.
    upper = slice(len(bins) // 2, None)
    matched = np.vecdot(waves, applied_to(coherences, waves)).real[upper].clip(0)
    share = ratio((matched**2).sum() / size / (size - 1), power(coherences[upper]).sum())
    return times if share >= least_share else None


def _brightness(take: Take) -> Array:
    """Return the log level (Q) of the coherent sound in the upper half of the bins, less that in the lowest quarter."""
    usable = np.arange(len(take.csm)) if take.usable is None else np.flatnonzero(take.usable)
    bins = usable[spread_bins(len(usable), take.csm.shape[1])]
    coherent = power(_coherences(take, bins)).sum(axis=2) * diagonals(take.csm)[bins]
    levels = np.log(coherent + np.finfo(float).tiny) / 2
    levels -= levels.mean(axis=1, keepdims=True)
    return np.median(levels[len(bins) // 2 :], axis=0) - np.median(levels[: int(_FOOT * len(bins))], axis=0)


def _coherences(take: Take, bins: Array) -> Array:
    """Return the complex coherences (F, Q, Q), without the diagonal."""
    coherences = scaled_to_unit_diagonal(take.csm[bins]).astype(np.complex64, order='C')
    coherences.reshape(len(bins), -1)[:, :: coherences.shape[1] + 1] = 0
    return coherences


def _largest_share(coherences: Array) -> float:
    """Return the share of the coherences that one wave of any shape explains in each bin."""
    size = coherences.shape[1]
    vectors = coherences[np.arange(len(coherences)), :, power(coherences).sum(axis=1).argmax(axis=1), None]
    for _ in range(_ITERATIONS):
        vectors = coherences @ ratio(vectors, np.linalg.norm(vectors, axis=1, keepdims=True)) + vectors / size
    return float(ratio(power(vectors).sum() * size / (size - 1), power(coherences).sum()))


def _peaks(beams: Array, probes: Array, lags: Array, frequencies: Array) -> tuple[Array, Array]:
    """Return the delay (M) of each of the (F, M) cross-spectra, and its line of phase as phasors (F, M).

    The envelope's peak is refined by a line through the phases, so that a sensor's own phase does not shift it.
    """
    times = lags[np.abs(probes @ beams).argmax(axis=0)]
    weights, centred = np.abs(beams), 2 * np.pi * frequencies[:, None]
    centred = centred - ratio((weights * centred).sum(axis=0), weights.sum(axis=0))
    for _ in range(2):
        left = beams * phasors(frequencies, times).conj()
        left *= np.exp(-1j * np.angle(left.sum(axis=0)))
        times = times - ratio((centred * left.imag).sum(axis=0), (weights * centred**2).sum(axis=0))
    waves = phasors(frequencies, times)
    return times, waves * np.exp(1j * np.angle((beams * waves.conj()).sum(axis=0)))
