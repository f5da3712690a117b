"""Search from the data's own start, and from other estimators' gains where that is asked for or fits badly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..likelihood.scene import RANGE
from ..model.identifiability import design_frequency
from ..paper.coarray import solve_coarray
from ..paper.element_space import approach_element_space
from ..problem import Problem, Solver, no_progress
from ..reference import set_reference, unwrapped_logs
from ..screening.preparation import select
from .mirror import unmirrored
from .misfit import misfit_of
from .rebinning import in_guide_bins
from .search import Search
from .search_bins import empty_fit
from .selection import HEARD, improvement, power_shares
from .state import FEW_CHANNELS, Fit

#: In pairs of channels times grid points: about 12 channels with one direction for each degree.
_SMALL_DICTIONARY = 30_000
#: With a band, the misfit that sends the search to other starts. Rooms leave less, and no start would cure it.
_BAD_FIT = 0.3
#: The anchors have misled the search if other bins fit so many times worse.
_MISLED = 3.0
#: In log-likelihood: the price of a source's place, beside one for each bin's power.
_PLACE = 6
#: A trial that does not fit either must gain this much for each entry of the matrices, or it only trades flaws.
_MARGIN_IF_FLAWED = 0.1
#: Half the phase errors leave this share of their circular variance.
_HALVED = 0.25
#: In radians: how far to either side of a source it and its echo start. Within any beam, but not the same wave.
_SPLIT = 0.05


def best_scene(problem: Problem, start: Solver | None, position_tolerance: float | None) -> tuple[Fit, Search]:
    """Return the best fit in the anchor bins, and the search that found it."""
    first = empty_fit(problem)
    search = Search(first, position_tolerance)
    if start is not None:
        return search.run(_start_from(start, first, search.most) or first), search
    best = search.run(first)
    if all(scene.num_known for scene in first.scenes):
        # Otherwise an unknown source next to a known one can take its place, and leave the gains tilted.
        trial = search.run(first, known_first=True)
        best = best if _is_better(best, trial) else trial
    if problem.manifold.sphere and not problem.num_sources and any(scene.correlated for scene in best.scenes):
        # No arrival times have shown a sphere's late channels yet, and correlated sources can stand in for those.
        alone = empty_fit(replace(problem, num_sources=1))
        trial = Search(alone, position_tolerance).run(alone)
        best = best if _is_better(best, trial) or not all(scene.count for scene in trial.scenes) else trial
    velocity = problem.manifold.sensors.pressure == 0
    if velocity.any() and _fits_badly(best, share=0.0):
        # The velocity's sign is a matter of convention, and so is often the wrong one.
        trial = search.run(empty_fit(problem, first.lines[0] + 1j * np.pi * velocity))
        best = trial if _is_better(trial, best) else best
    # The lifted program is worth its time only for a small dictionary in a few bins.
    is_affordable = not best.is_broadband and len(velocity) ** 2 * problem.manifold.grid.shape[1] <= _SMALL_DICTIONARY
    for solver in (approach_element_space, solve_coarray)[: 1 + is_affordable]:
        if not (_fits_badly(best) and search.may_go_on):
            break
        try:
            other = _start_from(solver, first, search.most)
        except ValueError:
            continue  # The program does not apply to this problem.
        if other is not None:
            trial = search.run(other)
            best = trial if _is_better(trial, best) else best
    if _may_be_near(best) and search.may_go_on:
        near = empty_fit(problem, near=True)
        nearer = Search(near, position_tolerance)
        trial = nearer.run(near)
        if _is_better(trial, best) or _needs_less_correction(trial, best):
            return trial, nearer
    return best, search


def validated(fit: Fit, search: Search) -> tuple[Fit, Fit]:
    """Return the scene in the bins of its search and in the guide bins, after holding it against those.

    The anchors are the most coherent bins, and so miss those in which an echo cancels its source. If only they fit, the
    search is repeated with every second one replaced by a guide bin that does not: afresh, and from such an echo.
    """
    fit = unmirrored(fit)
    guided = in_guide_bins(fit) if fit.is_broadband or search.may_go_on or not fit.is_flawed() else fit
    if not (fit.is_broadband and _misfit(guided) > _MISLED * max(_misfit(fit), 1) and search.may_go_on):
        return fit, guided
    anchors, guides = fit.bands[0].bins, guided.bands[0].bins
    misfit = np.max([assessment.misfit for assessment in guided.assessments], axis=0)
    stretches = np.array_split(np.arange(len(guides)), len(anchors) // 2)
    bins = np.union1d(anchors[::2], [guides[rows[np.argmax(misfit[rows])]] for rows in stretches])
    for first in _fresh_starts(fit, bins):
        trial = unmirrored(Search(first, search.position_tolerance).run(first))
        if any(scene.count for scene in trial.scenes):
            other = in_guide_bins(trial)
            if np.array_equal(other.bands[0].bins, guides) and _is_better(other, guided):
                fit, guided = trial, other
        if guided.is_consistent() or not search.may_go_on:
            break
    return fit, guided


def _fresh_starts(fit: Fit, bins: Array) -> Iterator[Fit]:
    """Yield the empty start, and the one in which a single take's strongest free source is a correlated pair.

    An echo within the source's own beam is no peak of its own, so the scan for further sources does not find it.
    """
    scene, space = fit.scenes[0], fit.bands[0].space
    yield empty_fit(fit.bands[0].problem, bins=bins)
    if len(fit.scenes) > 1 or scene.num_known:
        return
    steps = _SPLIT * np.outer([1, -1], np.array(space.axes) != RANGE)[..., None]
    pair = space.moved(scene.positions[:, [np.argmax(power_shares(fit, 0))]], steps)[..., 0].T
    yield empty_fit(fit.bands[0].problem, suggested=pair, bins=bins, correlated=True)


def _misfit(fit: Fit) -> float:
    return float(np.median([assessment.misfit for assessment in fit.assessments]))


def _may_be_near(fit: Fit) -> bool:
    """Whether the sources were held at infinity, and a range may do better: plane waves misfit, or one is all."""
    space = fit.bands[0].space
    is_alone = sum(scene.count for scene in fit.scenes) == 1 and not fit.is_anchored
    return space.manifold.far_field and not space.frees_range and (is_alone or not fit.is_consistent())


def _needs_less_correction(trial: Fit, fit: Fit) -> bool:
    """Whether the trial fits as well with less than half the phase errors, which no chance gives one more unknown."""
    new, old = (1 - np.abs(np.exp(1j * one.logs.imag).mean(axis=1)).mean() for one in (trial, fit))
    return bool(new < _HALVED * old) and not _is_better(fit, trial)


def _fits_badly(fit: Fit, share: float = _BAD_FIT) -> bool:
    """Whether another start is worth its time. In a few bins, correlated sources can make wrong gains fit."""
    if fit.logs.shape[1] > FEW_CHANNELS or not any(scene.count for scene in fit.scenes):
        return False
    if not fit.is_broadband:
        return not fit.is_consistent() or any(scene.correlated for scene in fit.scenes)
    return not fit.is_consistent() and (not share or misfit_of(fit).typical > share)


def _is_better(trial: Fit, fit: Fit) -> bool:
    margin = 0.0 if trial.is_consistent() else _MARGIN_IF_FLAWED * fit.costs.size * fit.logs.shape[1] ** 2
    return improvement(trial, fit) > _price(trial) - _price(fit) + margin + 1


def _price(fit: Fit) -> float:
    """Return the log-likelihood that the sources must earn. By chance, a pair's correlation earns one in each bin."""
    pairs = sum(scene.correlated * scene.count * (scene.count - 1) / 2 for scene in fit.scenes)
    return (_PLACE + len(fit.ramp)) * sum(scene.count for scene in fit.scenes) + len(fit.ramp) * pairs


def _start_from(solver: Solver, first: Fit, most: int) -> Fit | None:
    """Start from the solver's answer in one bin of the first take, near where the array samples the field best."""
    band = first.bands[0]
    problem = band.problem
    distance = np.abs(np.log(band.frequencies / design_frequency(problem.manifold)))
    nearest = np.lexsort([distance, band.averages == 0])[:1]
    one_take = replace(problem, takes=problem.takes[:1], progress=no_progress)
    estimate = solver(select(one_take, band.bins[nearest], np.arange(first.logs.shape[1])))
    if not (estimate.solved.all() and np.isfinite(estimate.gains).all() and estimate.gains.all()):
        return None
    logs, powers = set_reference(unwrapped_logs(estimate.gains), problem.references)[0], estimate.source_powers[0]
    if first.tests_lines or len(first.scenes) > 1 or first.scenes[0].num_known or not powers.size:
        return empty_fit(problem, logs)
    strongest = np.argsort(-powers)[: problem.num_sources or most]
    suggested = estimate.source_positions[:, strongest[powers[strongest] > HEARD * powers.max()]]
    return empty_fit(problem, logs, suggested)
