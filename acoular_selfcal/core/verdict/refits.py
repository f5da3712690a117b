"""Weigh rivals where no source dominates, or no band gives arrival times: fit each changed problem anew."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, power, ratio, remove_gains, scaled_to_unit_diagonal
from ..fit.correction import settle_geometry
from ..fit.misfit import GOOD_FIT, Misfit, misfit_of
from ..fit.scan import Scanner
from ..fit.search import Search
from ..fit.search_bins import empty_fit
from ..fit.state import Fit
from ..fit.trend import trend_modes
from ..likelihood.scene import COMPACT
from ..model.manifold import Manifold, monopoles
from ..model.phasors import phasors
from ..problem import Problem
from ..screening.preparation import select
from ..screening.tones import is_tonal
from . import rivals
from .arrivals import Arrivals, has_arrivals, has_delays, measured_arrivals
from .audit import misplaced_channels
from .evidence import usual_delay
from .microphones import Microphones
from .pickup import simultaneous
from .rivals import STATED, Rival
from .ruling import ORDINARY, Ranked, Ruling, named, rank, repaired, same_outcome, unconfirmed, undecided
from .scene_doubts import poor_fit

#: No more rivals than this are fitted, each by one search, and only the first once the budget is spent.
_MOST_REFITS = 4
#: A rival is fitted if the strongest source favours it over the stated set-up, or gives it this probability.
_WORTH_A_FIT = 0.03
#: In radians. Phases that scatter less than drifted sensors' raise no suspicion.
_USUAL_PHASES = 0.45
#: Delays that scatter this many times as much as usual may have a converter's pattern.
_LARGE_DELAYS = 2.5
#: Without the channel in question, two more channels than sources must remain.
_SPARE_CHANNELS = 3
#: Less misfit than this is no better, and nor are phases that scatter by less than this, in radians.
LEAST_MISFIT, _LEAST_PHASES = 0.004, 0.05
#: The flaws of a fit fill only this many independent patterns, however large the array is.
_PATTERNS = 12
#: In log-probability: the price of a source, and the margin of a clear winner.
_SOURCE, MARGIN = 2.0, 1.5
#: Phases that agree by less than this are evenly spread, and their scatter counts as about 100°.
_LEAST_AGREEMENT = 1e-3
#: Power iterations towards the strongest wave.
_ITERATIONS = 12
#: A shift must focus so many times as well as none. Its odds count with this tiny exponent, which only breaks ties.
_BETTER_FOCUS, _TIE_BREAK = 1.05, 0.005


class _Refit(NamedTuple):
    fit: Fit
    misfit: Misfit
    #: The negative log-probability, the rival's odds included.
    cost: float


def second_opinion(fit: Fit, guided: Fit, search: Search) -> Ruling:
    """Rule on a fit, which `guided` carries to more bins. Delays in the ruling ask for a new fit."""
    problem = fit.bands[0].problem
    # In a room, a tone suits one wrong set-up or another by chance.
    if is_tonal(problem):
        return Ruling()
    misfit = misfit_of(fit)
    is_suspect = misfit.typical > GOOD_FIT or _phase_scatter(fit) > _USUAL_PHASES or _allows_another_unit(fit)
    is_measured = (is_suspect or fit.is_flawed()) and has_delays(problem) and not problem.manifold.sensors.has_velocity
    strongest = measured_arrivals(problem, only_clear=False) if is_measured else None
    if strongest and fit.is_flawed() and (doubt := simultaneous(problem, strongest)):
        return Ruling(doubt=doubt)
    strongest = strongest if strongest and has_arrivals(problem) else None
    if is_suspect and (ruling := _winner(fit, _refits(fit, misfit, search, strongest))):
        return ruling
    if misplaced := misplaced_channels(guided):
        return Ruling(bad_channels=misplaced)
    if guided.delays.std() < _LARGE_DELAYS * usual_delay(problem) or poor_fit(fit, misfit):
        return Ruling()
    # With the microphones held, all sources would agree on the delays, and so could never show a wrong place.
    return Microphones(problem).on_fitted_arrivals(settle_geometry(guided, None)[0])


def _allows_another_unit(fit: Fit) -> bool:
    """Whether the fitted arrivals would still be those of sound if the positions were in another unit."""
    problem = fit.bands[0].problem
    times = fit.bands[0].space.straight_times(np.hstack([scene.positions for scene in fit.scenes])).T + fit.delays
    return any(rivals.has_room_for(problem, rival, times) for rival in rivals.units(problem))


def _refits(fit: Fit, misfit: Misfit, search: Search, strongest: Arrivals | None) -> dict[Rival, _Refit]:
    """Return the stated set-up, and those of the likeliest rivals that fit with ordinary sensors."""
    problem, size = fit.bands[0].problem, fit.logs.shape[1]
    refits = {STATED: _Refit(fit, misfit, _cost(fit, misfit, size))}
    shortlist = _shortlist(problem, strongest, search.scanner)[:_MOST_REFITS]
    for number, rival in enumerate(one for one in shortlist if not one.drops or _has_spare_channels(fit)):
        if number and not search.may_go_on:
            break
        first = empty_fit(changed(problem, rival))
        trial = Search(first).run(first)
        is_ordinary = not trial.is_broadband or has_ordinary_delays(trial)
        if is_ordinary and any(one.count for one in trial.scenes) and not poor_fit(trial, left := misfit_of(trial)):
            refits[rival] = _Refit(trial, left, _cost(trial, left, size) - np.log(rival.odds))
    return refits


def _winner(fit: Fit, refits: dict[Rival, _Refit]) -> Ruling | None:
    """Return the ruling if a rival clearly beats the stated set-up."""
    problem, size = fit.bands[0].problem, fit.logs.shape[1]
    best, *others = sorted(refits, key=lambda rival: refits[rival].cost)
    limit = refits[best].cost + MARGIN
    if refits[STATED].cost < limit:
        return None
    again = _from_the_scene_of(refits[best].fit, best, problem)
    if again and _cost(again, misfit_of(again), size) < limit:
        return Ruling(fit=again)
    if close := [one for one in others if refits[one].cost < limit and not same_outcome(problem, one, best)]:
        return Ruling(doubt=undecided([best, *close], 2))
    fits_well = refits[best].misfit.typical < GOOD_FIT
    # In a few bins that no set-up explains, one of them wins by chance.
    if not best.is_repairable and (fits_well or fit.is_broadband):
        return named(problem, best)
    if best.is_repairable and (fits_well or _has_found(fit, np.asarray(best.delays))):
        return Ruling(best.delays, notes=(repaired(best, 2),))
    return Ruling(doubt=unconfirmed(best))


def has_ordinary_delays(fit: Fit) -> bool:
    """Enough sources and delays make up for part of any fault. The true set-up leaves nothing to make up for."""
    return bool(fit.delays.std() < ORDINARY * usual_delay(fit.bands[0].problem))


def _from_the_scene_of(trial: Fit, rival: Rival, problem: Problem) -> Fit | None:
    """Fit the stated set-up again, from the sources of a rival. That may have won only by a luckier search."""
    if len(trial.scenes) > 1 or rival.sign < 0 or not rival.scale == rival.farther == 1:
        return None
    (scene,) = trial.scenes
    first = empty_fit(problem, suggested=scene.positions[:, scene.num_known :], correlated=scene.correlated)
    again = Search(first).run(first)
    return again if again.scenes[0].count else None


def _has_found(fit: Fit, delays: Array) -> bool:
    """Whether the fit has found most of these (Q) delays by itself, beyond what its sources take over."""
    modes = trend_modes(fit.bands[0].problem.manifold.sensors)
    both = np.column_stack([delays, delays - fit.delays])
    visible, left = (both - modes @ (modes.T @ both) / len(modes)).std(axis=0)
    return bool(left < visible / 2)


def _has_spare_channels(fit: Fit) -> bool:
    return fit.is_broadband and fit.logs.shape[1] >= max(scene.count for scene in fit.scenes) + _SPARE_CHANNELS


def changed(problem: Problem, rival: Rival) -> Problem:
    """Return the problem as the rival has it."""
    problem, manifold = without_delays(problem, rival.delays), problem.manifold
    if rival.drops:
        kept = np.setdiff1d(np.arange(manifold.sensors.count), rival.channels)
        return select(problem, np.arange(len(problem.frequencies)), kept)
    if rival.sign < 0:
        return replace(problem, takes=tuple(replace(take, csm=take.csm.conj()) for take in problem.takes))
    if rival.positions is None and rival.scale == rival.farther == 1:
        return problem
    stated = manifold.sensors.positions
    positions = (stated if rival.positions is None else rival.positions) * rival.scale
    is_same = (positions[:, :, None] == stated[:, None]).all(axis=0)
    if rival.farther == 1 and is_same.any(axis=1).all() and not manifold.sensors.has_velocity:
        return replace(problem, manifold=manifold.select(is_same.argmax(axis=1)))
    sensors, speed = replace(manifold.sensors, positions=positions), manifold.speed_of_sound
    if manifold.far_field:
        return replace(problem, manifold=Manifold.of_plane_waves(sensors, manifold.grid, speed))
    centre = positions.mean(axis=1, keepdims=True)
    grid = centre + (manifold.grid - stated.mean(axis=1, keepdims=True)) * rival.farther
    takes = tuple(replace(take, known_sources=np.zeros((3, 0))) for take in problem.takes)
    return replace(
        problem, takes=takes, manifold=Manifold(sensors, grid, False, speed, partial(monopoles, sensors, speed))
    )


def without_delays(problem: Problem, delays: Array | None) -> Problem:
    """Return the problem with the channels' delays (Q), in seconds, taken out of its cross-spectra."""
    if delays is None:
        return problem
    takes = []
    for take in problem.takes:
        gains = phasors(problem.frequencies if take.centroids is None else take.centroids, delays)
        takes.append(replace(take, csm=remove_gains(take.csm, gains), snapshots=None, advances=take.advances - delays))
    return replace(problem, takes=tuple(takes), removed_delays=delays)


def price(fit: Fit, channels: int, *sizes: float) -> float:
    """Return the negative log-probability of a fit's sources, and of errors whose sizes nobody knows beforehand.

    Under Jeffreys' prior, n normal values cost n times the logarithm of their RMS.
    """
    sources = sum(min(scene.count, COMPACT) for scene in fit.scenes)
    return float(min(channels - 1, _PATTERNS) * np.log(sizes).sum() + _SOURCE * sources)


def _cost(fit: Fit, misfit: Misfit, channels: int) -> float:
    """Return the price of the phases and of the misfit, which the sources' places and their powers both leave."""
    return price(fit, channels, (misfit.typical + LEAST_MISFIT) ** 2, _phase_scatter(fit) + _LEAST_PHASES)


def _phase_scatter(fit: Fit) -> float:
    """Return the circular standard deviation of the phases in the lower half of the bins, inverted channels aside."""
    doubled = np.abs(np.exp(2j * fit.logs.imag[: len(fit.logs) // 2 + 1]).mean(axis=1)).mean()
    return float(np.sqrt(-2 * np.log(doubled.clip(_LEAST_AGREEMENT, 1))) / 2)


def _shortlist(problem: Problem, arrivals: Arrivals | None, scanner: Scanner) -> list[Rival]:
    """Return the rivals that the strongest source alone favours, and those that it cannot judge."""
    found = [*rivals.conjugates(problem), *sorted(rivals.units(problem), key=lambda rival: -rival.odds)[:2]]
    if arrivals:
        ranking = rank(problem, arrivals, strictly=False)
        least = min(_WORTH_A_FIT, *(one.probability for one in ranking if one.rival is STATED))
        likely = [_supported(problem, one) for one in ranking if one.probability > least and one.rival is not STATED]
        # To one source, a channel that is out of place passes for a fractional delay.
        better = [one for one in likely if not one.is_fractional]
        return found + [one for one in better if one.code not in ('wrong_unit', 'conjugated_spectra')]
    return found + _best_shift(problem, scanner)


def _supported(problem: Problem, ranked: Ranked) -> Rival:
    """A large array tells one source from the others, so what that source shows counts towards a rival's odds."""
    rival = ranked.rival
    is_resolved = problem.manifold.sensors.count > _PATTERNS and ranked.is_ordinary
    return replace(rival, odds=max(rival.odds, ranked.probability)) if is_resolved else rival


def _best_shift(problem: Problem, scanner: Scanner) -> list[Rival]:
    """Return the shift of the channels that focuses the strongest wave better than none does, if any."""
    size = problem.manifold.sensors.count
    if problem.manifold.sensors.has_velocity:
        return []
    shifts = [STATED, *rivals.shifts(replace(problem, wiring=None))]
    stated = problem.manifold.sensors.positions
    orders = [
        np.arange(size),
        *((stated[:, :, None] == np.asarray(one.positions)[:, None]).all(axis=0).argmax(axis=1) for one in shifts[1:]),
    ]
    focus = np.zeros(len(shifts))
    for row, waves in zip(np.searchsorted(problem.frequencies, scanner.frequencies), scanner.waves, strict=True):
        coherence = scaled_to_unit_diagonal(problem.takes[0].csm[row])
        strongest = coherence[:, np.argmax(power(coherence).sum(axis=0))]
        for _ in range(_ITERATIONS):
            strongest = coherence @ strongest / max(np.linalg.norm(strongest), 1e-300)
        beams = power(waves @ strongest[np.array(orders).T].conj().astype(np.complex64))
        focus += ratio(beams, power(waves).sum(axis=1, keepdims=True)).max(axis=0) / max(power(strongest).sum(), 1e-300)
    # Many shifts of a ring or spiral are nearly turns in space, and focus as well. The odds prefer the smallest.
    best = int(np.argmax(focus * np.array([one.odds for one in shifts]) ** _TIE_BREAK))
    return [shifts[best]] if focus[best] > _BETTER_FOCUS * focus[0] else []
