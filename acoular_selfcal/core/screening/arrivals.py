"""When, how loudly and how clearly the sound reaches each channel, in excerpts spread over a take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..arrays import DB_PER_NEPER, Array, power, ratio
from ..batches import map_bins
from ..model.phasors import phasors
from .recording import Recording

#: A peak of a correlation counts from this many times its RMS. Chance reaches about 4.5.
CLEAR = 6.0
#: The share that counts as most: of the channels, or of the excerpts.
MOST = 0.75
#: An excerpt follows whichever talker is loudest in it. So many together hold them all.
POOLED = 3
#: Values in all excerpts together. It bounds time and memory, whatever the size of the take.
BUDGET = 2**21
#: A block lasts so many seconds, or so many crossings of the array by the sound up to the third figure.
_BLOCK, _CROSSINGS, _LONGEST_BLOCK, FEWEST_SAMPLES = 24e-3, 4, 0.128, 256
#: Bins this far below the strongest hold its leakage, whose phase says nothing about their own frequency: 60 dB.
_LEAKAGE = 1e-6
#: Excerpts this far below the loudest are digital silence, with rounding errors at most: 120 dB.
_SILENCE = 1e-12
#: The least overlap of the spectra in the two halves of a take, if its sound stays the same.
_SAME_SOUND = 0.5
#: The share of the excerpts and channels in which the clearest excerpt may fail as a template.
_UNCLEAR = 0.05


@dataclass(frozen=True, eq=False)
class Peaks:
    """The highest peak of each of some cross-correlations."""

    #: In samples. Positive is late.
    lags: Array
    #: The coherence that the peak holds, averaged over all bins, and its height over the correlation's RMS.
    heights: Array
    clarity: Array

    @property
    def clear(self) -> Array:
        """Whether the peak is beyond chance."""
        return self.clarity > CLEAR


def peaks_of(coherence: Array) -> Peaks:
    """Locate the peaks, of either sign, for complex coherences (..., F)."""
    # At two points per sample, a parabola finds the top to a fiftieth of a sample.
    size = 4 * (coherence.shape[-1] - 1)
    rows = coherence.reshape(-1, coherence.shape[-1])

    def search(some: Array) -> tuple[Array, Array, Array]:
        correlation = fft.irfft(rows[some], size)
        best = np.abs(correlation).argmax(axis=1)
        around = np.take_along_axis(correlation, (best[:, None] + np.arange(-1, 2)) % size, axis=1)
        return best, around, np.sqrt(np.vecdot(correlation, correlation) / size)

    found = map_bins(search, np.arange(len(rows)), size)
    best, around, spread = (part.reshape(*coherence.shape[:-1], *part.shape[1:]) for part in found)
    before, top, after = np.moveaxis(around * np.sign(around[..., 1:2]), -1, 0).astype(float)
    shift = ratio(after - before, 2 * (2 * top - before - after))
    height = top + shift * (after - before) / 4
    return Peaks(((best + size // 2) % size - size // 2 + shift) / 2, 2 * height, ratio(height, spread))


def block_size(recording: Recording) -> int:
    """Return the samples in each block of the excerpts."""
    wanted = np.clip(_CROSSINGS * recording.travel, _BLOCK * recording.rate, _LONGEST_BLOCK * recording.rate)
    return max(int(2 ** round(np.log2(wanted))), FEWEST_SAMPLES)


@dataclass(frozen=True, eq=False)
class Arrivals:
    """S excerpts of Q channels, each compared with the reference channel."""

    reference: int
    #: The first sample of each excerpt (S), and the samples in it.
    starts: Array
    length: int
    #: Auto-spectra, and complex coherences with the reference, (S, Q, F).
    powers: Array
    coherence: Array

    @cached_property
    def each(self) -> Peaks:
        """The strongest sound in each excerpt, (S, Q)."""
        return peaks_of(self.coherence)

    @cached_property
    def overall(self) -> Peaks:
        """The strongest sound in all of them, (Q)."""
        return peaks_of(self.coherence.mean(axis=0))

    @cached_property
    def changes(self) -> Peaks:
        """How much later the whole field arrives than in the clearest excerpt, (S, Q).

        One cross-spectrum over another holds nothing but the delay gained in between, whatever the room, the sensors
        and the number of sources.
        """
        anchor = np.argmax(np.log1p(np.delete(self.each.clarity, self.reference, axis=1)).sum(axis=1))
        rough = peaks_of(self.coherence * self.coherence[anchor].conj())
        if np.quantile(rough.clarity, _UNCLEAR) > 2 * CLEAR:
            return rough
        # Two syllables share few frequencies. All other excerpts, aligned, are a better template than one.
        aligned = phasors(-rough.lags, np.linspace(0, 0.5, self.coherence.shape[2])).astype(self.coherence.dtype)
        aligned *= self.coherence
        aligned[~rough.clear] = 0
        template = (aligned.sum(axis=0) - aligned) * np.float32(1 / len(aligned))
        return peaks_of(self.coherence * template.conj())

    @cached_property
    def is_sweep(self) -> bool:
        """Whether the sound moves to other frequencies. Then its lags change too, with echoes or in a narrow band."""
        spectra = self.powers[:, self.reference].astype(float)
        early, late = (half.sum(axis=0) for half in np.array_split(spectra, 2))
        return bool(np.sqrt(early * late).sum() <= _SAME_SOUND * np.sqrt(early.sum() * late.sum()))

    @cached_property
    def pooled(self) -> 'Arrivals':
        """The means of `POOLED` neighbouring excerpts each."""
        starts, powers, coherence = (
            part[: len(part) // POOLED * POOLED].reshape(-1, POOLED, *part.shape[1:]).mean(axis=1)
            for part in (self.starts, self.powers, self.coherence)
        )
        return Arrivals(self.reference, starts.astype(int), self.length, powers, coherence)

    def gains(self, rows: Array, channels: Array) -> Array:
        """Return the level in dB of some excerpts and channels in the lower and upper half of the sound, (2, S, Q).

        Their mean over the channels, and over the excerpts, is removed in each bin.
        """
        logs = np.log(self.powers[np.ix_(rows, channels)] + np.finfo(np.float32).tiny)
        logs -= logs.mean(axis=1, keepdims=True)
        weights = power(self.coherence[np.ix_(rows, channels[channels != self.reference])]).mean(axis=1) ** 2
        logs -= ratio(np.einsum('sqf,sf->qf', logs, weights), weights.sum(axis=0))
        is_upper = weights.cumsum(axis=1) > weights.sum(axis=1, keepdims=True) / 2
        halves = weights * np.array([~is_upper, is_upper])
        return DB_PER_NEPER / 2 * ratio(np.einsum('sqf,hsf->hsq', logs, halves), halves.sum(axis=2, keepdims=True))


def measure_arrivals(excerpts: Array, starts: Array, reference: int, block: int) -> Arrivals:
    """Compare the channels of (S, Q, samples) excerpts with one of them, in half-overlapping blocks."""
    blocks = sliding_window_view(excerpts, block, axis=2)[:, :, :: block // 2]
    window = np.hanning(block).astype(np.float32)

    def compare(rows: Array) -> tuple[Array, Array]:
        spectra = fft.rfft(blocks[rows[0] : rows[-1] + 1] * window)
        return power(spectra).sum(axis=2), (spectra * spectra[:, [reference]].conj()).sum(axis=2)

    powers, crossed = map_bins(compare, np.arange(len(blocks)), blocks[0].size)
    strongest = powers.max(axis=2, keepdims=True)
    crossed *= strongest > _SILENCE * strongest.max(axis=0)
    scales = np.sqrt(powers + _LEAKAGE * strongest + 1e-30)
    return Arrivals(reference, starts, excerpts.shape[2], powers, crossed * (1 / scales / scales[:, reference, None]))
