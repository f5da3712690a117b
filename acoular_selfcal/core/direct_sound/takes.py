"""Replace the cross-spectra of a problem's takes by those of their direct sound, where that helps."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, adjoint, diagonals, ratio
from ..batches import slices
from ..model.manifold import Sensors
from ..model.phasors import phasors
from ..problem import Problem, Samples, Take
from ..screening.survey import survey
from ..screening.welch import independent_averages, twice
from .conditioning import Conditioning, conditioning, gathered
from .framing import (
    BLOCK_IN_FRAMES,
    FEWEST_LONG_BLOCKS,
    FRAME,
    LEAST_DEPTH,
    LEAST_SURVIVING,
    MARGIN,
    affordable_depth,
    frame_bins,
    frame_size,
    long_block,
)
from .prediction import GAP, fit_predictor, frames_of, samples_of
from .reflections import has_reflections

#: A frame holds this many standard deviations of the lags that differ between the sources.
_FRAME_IN_SPREADS = 6
#: The direct sound's blocks are at least this many times the sound's way across the array, and leave this many bins.
_BLOCK_IN_APERTURES, _ENOUGH_BINS = 8, 48
#: The lag, in samples, that converters may add to the sound's own.
_CONVERTER_LAG = 32
#: Predictors: principal components, and the frames of each. More of either gains little in rooms of up to 0.7 s.
_COMPONENTS, _DEPTH = 8, 32
#: A block is at least so many times the lag between channels. Hann's window then keeps two thirds of their coherence.
_BLOCK_IN_LAGS = 4
#: Long blocks that never reach the CSM: they fill the whitening filter, the alignment and the predictor's past.
_LOST_BLOCKS = 3
#: Blocks are multiplied as many at a time as there are channels, up to this, since adding to the matrices is slow.
_MOST_AT_ONCE = 128


def with_direct_sound(problem: Problem, wanted: bool | None, keep_bins: bool = False) -> Problem:
    """Return the problem of the direct sound if that is `wanted`, or for None if reflections matter.

    Unless asked to `keep_bins`, it may have every second, fourth, ... bin of the original one.
    """
    recordings = [
        _Recording(problem, take, take.samples, take.window)
        for take in problem.takes
        if take.samples is not None and take.window is not None
    ]
    if wanted and len(recordings) < len(problem.takes):
        raise ValueError(
            'direct_sound=True needs samples that can be read more than once, which an imported CSM, a live input '
            'and a mixer of samples in memory do not give. Pass the recording itself, or leave direct_sound at None.'
        )
    if wanted is False or not (wanted or any(recording.is_reflective() for recording in recordings)):
        return problem

    def separated(stride: int) -> dict[Take, Take | None]:
        each = problem.progress(recordings, 'Separating the direct sound')
        return {recording.take: recording.direct_take(stride, bool(wanted)) for recording in each}

    stride = 1 if keep_bins or len(recordings) < len(problem.takes) else recordings[0].stride
    direct = separated(stride)
    if wanted and not all(direct.values()):
        raise ValueError('The recording is too short for direct_sound=True. Record a second or more, or leave it None.')
    if not any(direct.values()):
        return problem
    if stride > 1 and not all(direct.values()):
        stride, direct = 1, separated(1)
    return replace(
        problem,
        frequencies=problem.frequencies[recordings[0].rows(stride)],
        takes=tuple(direct.get(take) or take for take in problem.takes),
        bin_width=problem.bin_width and problem.bin_width * stride,
    )


@dataclass(frozen=True, eq=False)
class _Recording:
    """A take whose samples are at hand."""

    problem: Problem
    take: Take
    samples: Samples
    window: Array

    @property
    def rate(self) -> float:
        return self.problem.sample_freq or 0.0

    @property
    def travel(self) -> float:
        """The samples that sound takes to cross the array."""
        return self.problem.manifold.sensors.aperture / self.problem.manifold.speed_of_sound * self.rate

    @property
    def long_block(self) -> int:
        return long_block(self.rate, _BLOCK_IN_LAGS * (self.travel + _CONVERTER_LAG))

    @cached_property
    def probes(self) -> Array:
        return _spread_out(self.problem.manifold.sensors, _COMPONENTS)

    @cached_property
    def numbers(self) -> Array:
        """The place of each of the problem's bins in the take's FFT."""
        return np.rint(self.problem.frequencies / self.rate * len(self.window)).astype(int)

    @property
    def usable(self) -> Array:
        return np.ones(len(self.numbers), bool) if self.take.usable is None else self.take.usable

    @property
    def stride(self) -> int:
        """By how much the direct sound's blocks can be shorter than the take's."""
        shortest = max(BLOCK_IN_FRAMES * FRAME * self.rate, _BLOCK_IN_APERTURES * self.travel)
        shortest = max(shortest, _BLOCK_IN_LAGS * _CONVERTER_LAG)
        return int(2 ** np.log2(max(min(len(self.window) / shortest, len(self.numbers) / _ENOUGH_BINS), 1)).round())

    def rows(self, stride: int) -> Array:
        """Return those of the problem's bins that shorter blocks have too, clear of 0 Hz and of half the rate."""
        inside = (self.numbers >= MARGIN * stride) & (self.numbers <= len(self.window) // 2 - MARGIN * stride)
        return np.flatnonzero((self.numbers % stride == 0) & (inside | (stride == 1)))

    def depth(self, size: float) -> int:
        """Return the most past frames that the recording's length allows."""
        return min(affordable_depth(self.take.num_samples, size, len(self.probes)), _DEPTH)

    def is_reflective(self) -> bool:
        """Whether reflections matter, and the recording is long enough to remove them."""
        if self.depth(FRAME * self.rate) < LEAST_DEPTH or self.take.num_samples < FEWEST_LONG_BLOCKS * self.long_block:
            return False
        nearest = np.rint(np.arange(self.long_block // 2 + 1) * len(self.window) / self.long_block)
        heard = np.isin(nearest, self.numbers[self.usable])
        count = self.problem.manifold.sensors.count
        return has_reflections(self.samples, self.probes, self.long_block, self.rate, heard, count)

    def direct_take(self, stride: int, forced: bool) -> Take | None:
        """Return the direct sound's take, in blocks that are `stride` times shorter. None if there is too little."""
        count, rows = self.problem.manifold.sensors.count, self.rows(stride)
        if self.take.num_samples < len(self.window) + _LOST_BLOCKS * self.long_block or not len(rows):
            return None
        longest_lag = int(self.travel) + _CONVERTER_LAG
        prepared = conditioning(self.samples, count, int(self.probes[0]), self.long_block, longest_lag)
        size = frame_size(self.rate, _FRAME_IN_SPREADS * prepared.spread)
        depth = self.depth(size)
        if depth < (1 if forced else LEAST_DEPTH):
            return None

        window = np.hanning(len(self.window) // stride)
        pieces = self._direct_samples(prepared, size, depth)
        # Blocks of the aligned channels lose no coherence to the window. The lags come back as phases.
        advances = prepared.lags / self.rate
        responses = prepared.levels * np.exp(-2j * np.pi * np.outer(self.problem.frequencies[rows], advances))
        csm, averages = _cross_spectra(pieces, window, self.numbers[rows] // stride, responses)
        averages *= 1 - depth * len(self.probes) * size / GAP / self.take.num_samples
        # Its spectrum is flat, so each bin's power lies at the bin's centre.
        take = replace(
            self.take,
            csm=csm,
            num_snapshots=max(averages, 1),
            snapshots=None,
            window=window,
            centroids=None,
            is_direct=True,
            advances=advances,
        )
        usable = survey(take, np.arange(len(rows)), adjacent=False).usable & self.usable[rows]
        is_enough = forced or usable.sum() >= LEAST_SURVIVING * self.usable[rows].sum()
        return replace(take, usable=usable) if averages and is_enough else None

    def _direct_samples(self, prepared: Conditioning, size: int, depth: int) -> Iterator[Array]:
        """Fit the predictor in one pass over the recording, and yield its residual, still aligned, in a second."""
        bins = frame_bins(self.problem.frequencies, self.rate, size)

        def frames() -> Iterator[Array]:
            return frames_of(prepared.applied(self.samples(np.arange(len(prepared.lags)))), size, bins)

        components = self._principal_components(prepared, np.arange(size)[bins] * self.rate / size)
        first, again = twice(frames)
        return samples_of(fit_predictor(first, components, depth).residuals(again), size, bins)

    def _principal_components(self, prepared: Conditioning, centres: Array) -> Array:
        """Return orthonormal rows (F, K, Q) that hold most of the conditioned sound around each of the frequencies."""
        components, frequencies, csm = [], self.problem.frequencies, self.take.csm
        turns = phasors(frequencies, -prepared.lags / self.rate) / prepared.levels
        turns *= np.sqrt(ratio(1.0, diagonals(csm) @ prepared.levels**-2))[:, None]
        for centre in centres:
            distance = np.abs(frequencies - centre)
            near = np.flatnonzero(distance <= distance.min() + (centres[1] - centres[0]) / 2)
            turned = turns[near]
            covariance = (csm[near] * turned[:, :, None] * turned.conj()[:, None]).sum(axis=0)
            # Two steps of orthogonal iteration, at channels² each.
            components.append(adjoint(np.linalg.qr(covariance @ np.linalg.qr(covariance[:, self.probes])[0])[0]))
        return np.array(components, dtype=np.complex64)


def _spread_out(sensors: Sensors, most: int) -> Array:
    """Return the most central channel, then each time the one farthest from all before, whatever their order."""
    order = np.lexsort(np.vstack([-sensors.pressure, sensors.axes, sensors.positions]))
    distances = sensors.distances[np.ix_(order, order)].round(9)
    chosen = [int(np.argmin(distances.max(axis=1) + (sensors.pressure[order] == 0)))]
    while len(chosen) < min(most, sensors.count):
        clearance = distances[chosen].min(axis=0)
        clearance[chosen] = -1
        chosen.append(int(np.argmax(clearance)))
    return order[chosen]


def _cross_spectra(pieces: Iterable[Array], window: Array, rows: Array, responses: Array) -> tuple[Array, float]:
    """Return the CSM in some bins of half-overlapping blocks, times the (F, Q) responses, and its averages."""
    size, count, hop = responses.shape[1], 0, len(window) // 2
    csm = np.zeros((len(rows), size, size), complex)
    spectra = frames_of(pieces, len(window), rows, window.astype(np.float32))
    for blocks in gathered(spectra, least=min(size, _MOST_AT_ONCE)):
        for some in slices(len(rows), size**2):
            csm[some] += blocks[some] @ adjoint(blocks[some])
        count += blocks.shape[2]
    csm *= responses[:, :, None] / max(count, 1)
    csm *= responses.conj()[:, None]
    return csm, independent_averages(window, hop, count)
