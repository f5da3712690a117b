"""Stream a take as short spectra, of the direct sound if asked, a few seconds at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..direct_sound.conditioning import conditioning
from ..direct_sound.framing import (
    BLOCK_IN_FRAMES,
    FEWEST_LONG_BLOCKS,
    FRAME,
    LEAST_DEPTH,
    LONG_BLOCK,
    MARGIN,
    affordable_depth,
    frame_bins,
    frame_size,
    long_block,
)
from ..direct_sound.prediction import fit_predictor, frames_of, samples_of
from ..direct_sound.reflections import has_reflections
from ..interpolation import nearest_rows
from ..problem import Problem, Samples, Take
from ..screening.welch import block_spectra

#: In seconds. Each stretch gets its own predictor, since four channels cannot undo the echoes of many talkers at once.
_STRETCH = 2.5
#: The most past frames that predict. With few channels it takes a longer past than in an array.
_DEPTH = 56
#: A band has at least this many bins of a block, so that most of them lie clear of its edges.
_FEWEST_BINS = 4 * MARGIN


def has_samples(problem: Problem, take: Take) -> bool:
    """Whether the take's samples are at hand, and enough of them."""
    if take.samples is None or take.window is None or not problem.sample_freq:
        return False
    return take.num_samples >= FEWEST_LONG_BLOCKS * max(LONG_BLOCK * problem.sample_freq, Blocks(problem, take).size)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The half-overlapping Hann blocks in which a take with samples is analysed."""

    problem: Problem
    take: Take
    #: Whether they must resolve the take's own bins.
    keeps_bins: bool = False

    @property
    def rate(self) -> float:
        """The sample rate in Hz."""
        return self.problem.sample_freq or 0.0

    @cached_property
    def size(self) -> int:
        """The samples in a block. It is longer than usual if the band is too low or too narrow for that."""
        own, (low, high) = len(np.asarray(self.take.window)), self.problem.frequencies[[0, -1]]
        wanted = max(BLOCK_IN_FRAMES * FRAME * self.rate, _FEWEST_BINS * self.rate / max(high - low, self.rate / own))
        return own if self.keeps_bins else min(own, int(2 ** round(np.log2(wanted))))

    @property
    def hop(self) -> int:
        """The samples from one block to the next."""
        return self.size // 2

    @cached_property
    def window(self) -> Array:
        """The window of a block."""
        return np.hanning(self.size).astype(np.float32)

    @cached_property
    def rows(self) -> Array:
        """The numbers of the bins that cover the problem's band."""
        low, high = np.clip(self.problem.frequencies[[0, -1]] / self.rate * self.size, MARGIN, self.hop - MARGIN)
        return np.arange(round(low), round(high) + 1)

    @property
    def frequencies(self) -> Array:
        """The frequencies of those bins."""
        return self.rows * self.rate / self.size

    @cached_property
    def nearest(self) -> Array:
        """The problem's nearest bin to each of them."""
        return nearest_rows(self.problem.frequencies, self.frequencies)

    @cached_property
    def is_heard(self) -> Array:
        """Whether the screening found sound in each of them."""
        is_near = np.abs(self.problem.frequencies[self.nearest] - self.frequencies) <= self.rate / self.size / 2
        return is_near & (True if self.take.usable is None else self.take.usable[self.nearest])

    @property
    def _samples(self) -> Samples:
        assert self.take.samples is not None
        return self.take.samples

    def is_reflective(self) -> bool:
        """Whether reflections matter."""
        long = long_block(self.rate)
        numbers = np.rint(np.arange(long // 2 + 1) * self.size / long)
        heard = np.isin(numbers, self.rows[self.is_heard])
        count = self.take.csm.shape[1]
        return has_reflections(self._samples, np.arange(count), long, self.rate, heard, count)

    def recorded(self) -> Iterator[Array]:
        """Yield the spectra (blocks, Q, bins) of the samples as they are."""
        for spectra in block_spectra(self._samples(np.arange(self.take.csm.shape[1])), self.window, self.hop):
            yield spectra[..., self.rows]

    def spectra(self, lags: Array, is_direct: bool) -> Iterator[Array]:
        """Yield (blocks, bins, Q), whitened by one filter and with each channel earlier by its (Q) whole samples."""
        prepared = replace(conditioning(self._samples, len(lags), 0, long_block(self.rate), 0), lags=lags)
        length = -(-self.take.num_samples // max(round(self.take.num_samples / self.rate / _STRETCH), 1))
        for stretch in _stretches(prepared.applied(self._samples(np.arange(len(lags)))), length):
            pieces = self._direct(stretch) if is_direct else [stretch]
            for spectra in block_spectra((piece.T for piece in pieces), self.window, self.hop):
                yield spectra[..., self.rows].swapaxes(1, 2) * prepared.levels

    def _direct(self, stretch: Array) -> Iterable[Array]:
        """Return what the past does not predict of (Q, samples), as in `direct_sound.prediction`."""
        size, count = frame_size(self.rate), len(stretch)
        depth = min(affordable_depth(stretch.shape[1], size, count), _DEPTH)
        if depth < LEAST_DEPTH:
            return []
        bins = frame_bins(self.frequencies, self.rate, size)
        frames = list(frames_of([stretch], size, bins))
        channels = np.tile(np.eye(count, dtype=np.complex64), (len(frames[0]), 1, 1))
        return samples_of(fit_predictor(frames, channels, depth).residuals(frames), size, bins)


def _stretches(pieces: Iterable[Array], length: int) -> Iterator[Array]:
    """Yield a stream of (channels, samples) pieces in stretches of one length, and then the rest."""
    held: list[Array] = []
    for piece in pieces:
        held.append(piece)
        while sum(part.shape[1] for part in held) >= length:
            stretch, rest = np.split(np.concatenate(held, axis=1), [length], axis=1)
            held = [rest]
            yield stretch
    if held:
        yield np.concatenate(held, axis=1)
