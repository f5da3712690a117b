"""Choose the few bins in which the scene is searched, and set up the fit there."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..arrays import Array, power, scaled_to_unit_diagonal
from ..likelihood.band import SMALL_ARRAY, Band
from ..likelihood.scene import Scene, Space
from ..limits import BROADBAND
from ..model.leakage import autocorrelation
from ..problem import Problem
from ..screening.tones import has_bandwidth
from .alignment import first_delays, first_levels
from .state import SEARCH_ENTRIES, Fit, on_lines

#: The bins of the search, its anchors: enough to tell a delay from a phase, and fewer only for a huge array.
_FEWEST_ANCHORS, _MOST_ANCHORS = 6, 12
#: At most one of so many parts of the band is passed over because the array is smaller than a wavelength there.
_PARTS = 6
#: So many channels are enough to show which bins are coherent.
_PROBES = 12
#: Scoring steps that the powers need: from silence, and for suggested sources, which may be many and close.
_STEPS, _STEPS_IF_SUGGESTED = 2, 6


def anchor_bins(problem: Problem) -> Array:
    """Return a few bins that cover the band, each the most coherent in its stretch of it."""
    frequencies, sensors = problem.frequencies, problem.manifold.sensors
    count = int(np.clip(SEARCH_ENTRIES // sensors.count**2, _FEWEST_ANCHORS, _MOST_ANCHORS))
    if len(frequencies) <= count:
        return np.arange(len(frequencies))
    # Where the array is smaller than a wavelength, all sources look alike.
    resolving = np.searchsorted(frequencies, problem.manifold.speed_of_sound / max(sensors.aperture, 1e-9))
    first = min(int(resolving), len(frequencies) // _PARTS, len(frequencies) - count)
    edges = (
        first
        + np.arange(count + 1)
        + (np.linspace(0, 1, count + 1) ** 2 * (len(frequencies) - first - count)).astype(int)
    )
    probe = np.unique(np.linspace(0, sensors.count - 1, _PROBES).astype(int))
    coherence = np.zeros(len(frequencies))
    for take in problem.takes:
        own = power(scaled_to_unit_diagonal(take.csm[:, probe[:, None], probe])).sum(axis=(1, 2)) - len(probe)
        coherence += own if take.usable is None else own * take.usable
    return np.array([low + np.argmax(coherence[low:high]) for low, high in pairwise(edges)])


def empty_fit(
    problem: Problem,
    logs: Array | None = None,
    suggested: Array | None = None,
    near: bool = False,
    bins: Array | None = None,
    correlated: bool = False,
) -> Fit:
    """Return the anchors or other `bins` with the known sources at levelled gains, or with suggested ones.

    Those join the first take, whose sources are then `correlated` or not.
    """
    # In a few bins, a small array cannot tell the sources' curvature from its own phases, unless the data insist.
    near |= len(problem.frequencies) >= BROADBAND or problem.manifold.sensors.count > SMALL_ARRAY
    space, bins = Space(problem.manifold, near), anchor_bins(problem) if bins is None else bins
    bands = tuple(Band(problem, space, index, bins) for index in range(len(problem.takes)))
    scenes = tuple(
        Scene(
            take.known_sources,
            take.known_sources.shape[1],
            window=autocorrelation(take.window, problem.bin_width or 1)
            if take.window is not None and has_bandwidth(problem)
            else None,
        )
        for take in problem.takes
    )
    if suggested is not None:
        first = scenes[0].with_sources(np.hstack([scenes[0].positions, suggested]))
        scenes = (replace(first, correlated=correlated), *scenes[1:])
    lines = np.zeros((3, problem.manifold.sensors.count))
    lines[0], lines[2] = first_levels(problem), first_delays(problem)
    fields = tuple(band.silence(scene.count) for band, scene in zip(bands, scenes, strict=True))
    fit = Fit(bands, scenes, fields, np.zeros(0), lines, unsettled=_STEPS if suggested is None else _STEPS_IF_SUGGESTED)
    if logs is not None:
        lines[:2] = logs.real, logs.imag
    return at_lines(fit, lines)


def at_lines(fit: Fit, lines: Array) -> Fit:
    """Return the fit with its gains on the given lines, taken relative to the references that it holds."""
    if fit.held:
        lines = lines - lines[:, fit.held].mean(axis=1, keepdims=True)
        lines[:, fit.held] = 0
    return replace(fit, lines=lines, logs=on_lines(lines, fit.ramp))
