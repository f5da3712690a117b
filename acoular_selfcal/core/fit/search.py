"""Find the scene of each take in a few bins: how many sources, where, and what else the model needs."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ..arrays import Array, diagonals
from ..likelihood.assessment import degrees_of_freedom
from ..likelihood.scene import COMPACT
from ..model.leakage import autocorrelation
from ..screening.tones import has_bandwidth, has_only_tones
from .alignment import align
from .correction import is_far_off, settle_geometry
from .rebinning import STEPS_IF_CORRELATED
from .refinement import BRIEFLY, FULLY, refine
from .scan import Scanner
from .search_bins import at_lines
from .selection import (
    are_correlated,
    improvement,
    keeping,
    needed,
    power_shares,
    restrained,
    total_freedom,
    with_scene,
)
from .state import FEW_CHANNELS, FREE, STIFF, Fit, with_tapers

#: So many points stand for any extended source, and doubling their number reaches that in so many rounds.
_MOST_SOURCES, _MOST_ROUNDS = 24, 5
#: The `Work` after which a search adds no more sources, and after which no further search is begun. Both are smaller
#: where a sound recording takes least, in a few bins of a small array.
_SEARCH_WORK, _ALL_WORK, _QUICK_SHARE = 200, 450, 0.3
#: Shares of a take's power. The rest of a room in the direct sound, and the sensors' curves and displacements before
#: they are fitted, can pass for sources below these.
_FAINTEST_IN_A_ROOM, _FAINTEST_BESIDE_DRIFT = 0.1, 0.02
#: Until it is fitted, a source looks up to this many times fainter, since the noise and the others hold its power.
_HIDDEN = 4
#: What a room leaves in the direct sound fills only a few patterns, at most this many, however large the array is.
_ROOM_PATTERNS = 40
#: Of a small array's channels, these shares can be independent sources in a band, and correlated ones.
_INDEPENDENT, _CORRELATED = 0.75, 0.4
#: But a source, its echo and one more are always allowed, if each has an entry for its power and its two angles.
_ALWAYS_ALLOWED, _ENTRIES_PER_SOURCE = 3, 3
#: Dropping sources moves the others, which can make a further one needless. That is followed so many times.
_PRUNING_ROUNDS = 3
#: The most sources that are placed before any gain has moved.
_FIRST_SOURCES = 6
#: Moved microphones must explain this share of what sampling leaves, and a diffuse field this share.
_OF_GEOMETRY, _OF_DIFFUSE = 0.1, 0.02
#: In log-likelihood, beside one for each parameter and bin: the price of a window, and of any other feature. Chance
#: gives a χ² of twice that less than once in 10,000 trials.
_WINDOW, _FEATURE = 10, 8
#: The share of the scans in which chance may pass for a further source.
_FALSE_SOURCE = 0.005
#: Correlated sources pay for at least so many parameters in each bin: those of a pair.
_OF_A_PAIR = 4
#: Samples of a window whose shape is guessed. Its autocorrelation does not depend on their number.
_WINDOW_SAMPLES = 1024


class Search:
    """Adds sources while the gains are held, then while they are stiff, then while they are free."""

    def __init__(self, start: Fit, position_tolerance: float | None = 0.0) -> None:
        self.position_tolerance = position_tolerance
        self.problem = start.bands[0].problem
        self.scanner = Scanner(start.bands[0].space, self.problem.frequencies[start.bands[0].bins])
        size = start.logs.shape[1]
        stated, few_bins = self.problem.num_sources or 0, not start.tests_lines
        # More sources than channels show on a co-array, as far as the matrix has entries to tell them by.
        in_a_band = max(int(_INDEPENDENT * size), _ALWAYS_ALLOWED)
        most = _MOST_SOURCES if size > _MOST_SOURCES else 2 * size if few_bins else in_a_band
        # Spare sources help several stated ones to their places. Beside a single one they only bend the gains.
        most = 1 if stated == 1 else most
        self.most = max(min(most, size**2 // _ENTRIES_PER_SOURCE - size // 2), stated, 1)
        self.most_correlated = max(min(int(_CORRELATED * size), COMPACT), stated, 2)
        is_quick = size <= FEW_CHANNELS and not start.is_broadband
        # Vector sensors have one more start to try.
        self._share = _QUICK_SHARE * (1 + self.problem.manifold.sensors.has_velocity) if is_quick else 1
        self._limit = 0.0

    @property
    def may_go_on(self) -> bool:
        """Whether the budget allows a further search, from another start or for a rival."""
        return self.problem.work.done < _ALL_WORK * self._share

    def run(self, start: Fit, known_first: bool = False) -> Fit:
        """Return the best scene that the start leads to. `known_first` fits the gains to known sources first."""
        self._limit = self.problem.work.done + _SEARCH_WORK * self._share
        suggested = known_first or any(scene.count > scene.num_known for scene in start.scenes)
        fit = refine(start, *BRIEFLY) if suggested else self._first_sources(start)
        if not any(scene.count for scene in fit.scenes):
            return fit
        return self._from_first_sources(at_lines(fit.changed(unsettled=2), align(fit)) if start.is_broadband else fit)

    def _from_first_sources(self, fit: Fit) -> Fit:
        """Complete the scene with correlated sources and without, and return the one that is worth its unknowns."""
        fit = replace(with_tapers(fit), scatter=STIFF if fit.tests_lines else FREE)
        # In a bin that holds one tone, correlated sources would mimic any gains.
        best = self._completed(fit, may_correlate=not has_only_tones(self.problem))
        if fit.is_broadband and any(scene.correlated for scene in best.scenes):
            # A few correlated points can also stand in for an extended source, and bend the gains to do so.
            rival = self._completed(fit, may_correlate=False)
            best = best if best.is_consistent() else self._at_places_of(rival, best)
            extra = sum(scene.count**2 for scene in best.scenes) - sum(scene.count for scene in rival.scenes)
            if improvement(best, rival) < len(fit.ramp) * max(extra, _OF_A_PAIR):
                best = rival
        return self._counted(self._sparest(best))

    def _at_places_of(self, independent: Fit, mixed: Fit) -> Fit:
        """Return the correlated sources at the independent ones' places, if they fit better there.

        Correlation hides a missing source, and so leads the search astray where independent points do not.
        """
        scenes = tuple(
            own.with_sources(other.positions[:, needed(independent, index, 0, self.most_correlated)])
            for index, (own, other) in enumerate(zip(mixed.scenes, independent.scenes, strict=True))
        )
        fields = tuple(band.silence(scene.count) for band, scene in zip(mixed.bands, scenes, strict=True))
        trial = replace(independent, bands=mixed.bands, scenes=scenes, fields=fields, scatter=STIFF)
        trial = refine(with_tapers(at_lines(replace(trial, unsettled=STEPS_IF_CORRELATED), trial.lines)), *FULLY)
        trial = refine(trial.changed(scatter=mixed.scatter), *BRIEFLY)
        added = sum(new.count**2 - old.count**2 for new, old in zip(scenes, mixed.scenes, strict=True))
        return self._pruned(trial) if improvement(trial, mixed) > len(mixed.ramp) * max(added, _OF_A_PAIR) else mixed

    def _refine(self, fit: Fit, iterations: int, tolerance: float = 1.0) -> Fit:
        return refine(fit, iterations if self.problem.work.done < self._limit else 1, tolerance)

    def _sparest(self, fit: Fit) -> Fit:
        """Drop a faint source if the others do as well once they have moved, which `needed` cannot foresee."""
        for index, scene in enumerate(fit.scenes):
            if not (fit.is_broadband and max(scene.num_known, 1) < scene.count <= COMPACT and fit.is_consistent(index)):
                continue
            # Over all bins: in a few of them, a duplicate can hold much of its neighbour's power.
            shares = (diagonals(fit.assessments[index].field.powers) / fit.bands[index].levels[:, :1]).sum(axis=0)
            faintest = scene.num_known + int(np.argmin(shares[scene.num_known :]))
            # Next to a known source, a free one of any strength may only stand in for a tilt of the gains.
            if scene.num_known or shares[faintest] < _FAINTEST_IN_A_ROOM * shares.max():
                kept = [np.arange(other.count) for other in fit.scenes]
                kept[index] = np.delete(kept[index], faintest)
                trial = self._refine(keeping(fit, kept), *FULLY)
                fit = trial if improvement(fit, trial) < self._threshold() else fit
        return fit

    def _completed(self, fit: Fit, may_correlate: bool) -> Fit:
        """Add sources at the present freedom of the gains, and again with free gains if those explain the misfit."""
        fit = self._grow(fit, _MOST_ROUNDS, may_correlate)
        if fit.scatter != STIFF or (fit.is_flawed() and any(scene.count >= _MOST_SOURCES for scene in fit.scenes)):
            return fit
        # Free gains are worth having only if they explain the misfit. In a room they would soak it up.
        free = self._refine(fit.changed(scatter=FREE), *FULLY)
        if free.is_flawed() and improvement(free, fit) < total_freedom(fit):
            return fit
        return self._grow(self._with_geometry(free), 2, may_correlate)

    def _with_geometry(self, fit: Fit) -> Fit:
        """Let the microphones move if that explains the misfit, before further sources are tried in its stead."""
        counts = [scene.count for scene in fit.scenes]
        if not fit.is_broadband or fit.is_consistent() or sum(counts) < 2 or max(counts) > COMPACT:
            return fit
        if all(take.is_direct for take in self.problem.takes):
            return fit
        trial = settle_geometry(fit, self.position_tolerance)[0]
        trial = replace(trial, scenes=tuple(one.with_sources(one.positions) for one in trial.scenes))
        trial = self._refine(with_tapers(trial), *BRIEFLY)
        return trial if improvement(trial, fit) > _OF_GEOMETRY * total_freedom(fit) and not is_far_off(trial) else fit

    def _first_sources(self, start: Fit) -> Fit:
        fit = self._extended(start, min(_FIRST_SOURCES, max(start.logs.shape[1] // 2, 1)), self._threshold(bare=True))
        return self._refine(fit, *BRIEFLY) if fit else start

    def _grow(self, fit: Fit, rounds: int, may_correlate: bool) -> Fit:
        """Alternate between richer models and more sources, for as long as the data ask for them."""
        best = fit = self._pruned(self._refine(fit, *FULLY))
        # One bin of a small array shows what a source is worth only once the others are in the model too.
        patient = not fit.tests_lines and fit.logs.shape[1] <= FEW_CHANNELS
        for _ in range(self.most if patient else rounds):
            if self.problem.work.done > self._limit:
                break
            if not patient:
                best = fit = self._enriched(fit)
            count = max(scene.count for scene in fit.scenes)
            batch = 2 if patient else max(count * (2 if fit.logs.shape[1] > _MOST_SOURCES else 1), 2)
            trial = self._extended(fit, batch, self._threshold())
            if trial is not None:
                trial = self._pruned(self._refine(with_tapers(trial), *FULLY))
            # The gaps between too few sources look like correlation, so it has to beat more sources.
            mixed = self._correlated(fit) if may_correlate and not patient else None
            if mixed and (trial is None or improvement(mixed, trial) > 0):
                best = fit = self._pruned(mixed)
                continue
            if trial is None:
                break
            fit = trial
            added = sum(new.count - old.count for new, old in zip(fit.scenes, best.scenes, strict=True))
            if improvement(fit, best) >= self._threshold() * max(added / 2, 1):
                best = fit
            elif not patient or fit.is_consistent() or added <= 0:
                break
        if patient:
            best = self._enriched(best)
        mixed = self._correlated(best) if may_correlate else None
        return self._plainest(self._pruned(mixed or best))

    def _correlated(self, fit: Fit) -> Fit | None:
        """Return the fit with correlation allowed in the takes that show it, or None if none does."""
        mixed = fit
        for index, scene in enumerate(fit.scenes):
            if 1 < scene.count <= self.most_correlated and not scene.correlated and are_correlated(mixed, index):
                trial = with_scene(mixed, index, correlated=True)
                # A room makes all sources look a little correlated, and allowing for that only loosens the gains.
                if (
                    not (scene.diffuse or self.problem.takes[index].is_direct)
                    or trial.is_consistent(index)
                    or improvement(trial, mixed) > total_freedom(fit) / len(fit.scenes)
                ):
                    mixed = trial
        return None if mixed is fit else self._refine(mixed, *FULLY)

    def _threshold(self, bare: bool = False) -> float:
        """Return the gain in log-likelihood that no source reaches by chance; the first one, `bare`, needs less.

        By chance, powers in F bins gain at most half a χ² of F degrees of freedom, at each of the D places.
        """
        places = 1 if bare else self.scanner.points.shape[1]
        return float(chdtri(len(self.scanner.rows), _FALSE_SOURCE / places)) / 2

    def _extended(self, fit: Fit, most: int, threshold: float, limit: int | None = None) -> Fit | None:
        """Return the fit with up to `most` more sources in each take and `limit` in all, or None if none is found."""
        scenes, fields = [], []
        for index, (scene, assessment) in enumerate(zip(fit.scenes, fit.assessments, strict=True)):
            allowed = self.most if limit is None else limit
            room = (self.most_correlated if scene.correlated else allowed) - scene.count
            faint = self._faintest(fit, index) * (limit is None) / _HIDDEN
            found = self.scanner.propose(fit, index, min(most, room or most, allowed - scene.count), threshold, faint)
            found = found[:, fit.are_new(index, found)] if limit is None else found
            if found.size and not room:
                scene = replace(scene, correlated=False)
            scenes.append(scene.with_sources(np.hstack([scene.positions, found])) if found.size else scene)
            fields.append(assessment.field.with_sources(np.arange(scene.count), found.shape[1]))
        if all(new is old for new, old in zip(scenes, fit.scenes, strict=True)):
            return None
        return fit.changed(scenes=tuple(scenes), fields=tuple(fields), unsettled=2)

    def _faintest(self, fit: Fit, index: int) -> float:
        """Return the share of a take's power below which a source would only stand in for a flaw of the model."""
        if self.problem.takes[index].is_direct:
            # Each source has its own reflections, and those of several add up only by chance.
            return _FAINTEST_IN_A_ROOM * float(np.linalg.norm(power_shares(fit, index)).clip(0, 1) or 1)
        # A tone's frequency within its bin is never exact, and nor is the pattern of a vector sensor.
        is_inexact = fit.scatter <= STIFF or self.problem.manifold.sensors.has_velocity
        return _FAINTEST_BESIDE_DRIFT * (fit.has_few_bins or (fit.is_broadband and is_inexact))

    def _least_worth(self, fit: Fit, index: int) -> float:
        """Return the log-likelihood that a source must be worth to stay.

        The rest of a room repeats in all bins, so in the direct sound that is a good part of the misfit as well.
        """
        freedom = min(degrees_of_freedom(fit.logs.shape[1], fit.scenes[index]), _ROOM_PATTERNS)
        in_a_room = self.problem.takes[index].is_direct * len(fit.ramp) * freedom / 2
        return max(self._threshold() / 2, in_a_room)

    def _worth_keeping(self, fit: Fit, index: int) -> Array:
        kept, shares = needed(fit, index, self._least_worth(fit, index)), power_shares(fit, index)
        faintest = min(self._faintest(fit, index), shares[kept].max(initial=0) / 2)
        return kept[(kept < fit.scenes[index].num_known) | (shares[kept] >= faintest)]

    def _pruned(self, fit: Fit) -> Fit:
        """Drop the sources whose power the others can take over."""
        for _ in range(_PRUNING_ROUNDS):
            kept = [self._worth_keeping(fit, index) for index in range(len(fit.scenes))]
            if all(len(own) == scene.count for own, scene in zip(kept, fit.scenes, strict=True)):
                break
            fit = self._refine(keeping(fit, kept), *BRIEFLY)
        return fit

    def _enriched(self, fit: Fit) -> Fit:
        """Allow for a window that was not stated, and for a diffuse field, where that pays."""
        size, bins = fit.logs.shape[1], len(fit.ramp)
        for index, scene in enumerate(fit.scenes):
            if scene.window is None and has_bandwidth(self.problem) and not fit.is_consistent(index):
                shapes = np.hanning(_WINDOW_SAMPLES), np.ones(_WINDOW_SAMPLES)
                windows = [autocorrelation(shape, self.problem.bin_width or 1) for shape in shapes]
                trials = [with_scene(fit, index, window=window) for window in windows]
                best = max(trials, key=lambda trial: improvement(trial, fit))
                fit = self._refine(best, *BRIEFLY) if improvement(best, fit) > _WINDOW + bins else fit
            # The direct sound keeps too little of a diffuse field to be worth a large array's channels³.
            is_worth_it = size <= FEW_CHANNELS or not self.problem.takes[index].is_direct
            if is_worth_it and not scene.diffuse and not fit.is_consistent(index):
                trial = with_scene(fit, index, diffuse=True)
                # A missing source looks a little like one.
                if improvement(trial, fit) > _FEATURE + bins * (1 + _OF_DIFFUSE * degrees_of_freedom(size, scene)):
                    fit = self._refine(trial, *BRIEFLY)
        return restrained(fit)

    def _plainest(self, fit: Fit) -> Fit:
        """Give up a correlation or a diffuse field that only stood in for sources found since."""
        for index, scene in enumerate(fit.scenes):
            for feature, parameters in (('correlated', scene.count * (scene.count - 1)), ('diffuse', 1)):
                if getattr(scene, feature) and (feature == 'correlated' or fit.is_consistent(index)):
                    trial = with_scene(fit, index, **{feature: False})
                    if improvement(fit, trial) < _FEATURE + parameters * len(fit.ramp):
                        fit = self._refine(trial, *BRIEFLY)
        return fit

    def _counted(self, fit: Fit) -> Fit:
        """Bring each scene to the number of sources that the user stated."""
        wanted = self.problem.num_sources
        if wanted is None:
            return fit
        while any(scene.count > max(wanted, scene.num_known) for scene in fit.scenes):
            halfway = [max(wanted, (scene.count + wanted) // 2) for scene in fit.scenes]
            fit = refine(keeping(fit, [needed(fit, index, 0, most) for index, most in enumerate(halfway)]), *FULLY)
        # Sources are placed one by one, and only the points of an extended one in growing numbers.
        while trial := self._extended(fit, max(*(scene.count - COMPACT for scene in fit.scenes), 1), -1.0, wanted):
            fit = (self._refine if fit.has_extended_source else refine)(with_tapers(trial), *FULLY)
        return fit
