"""Prepare a recording for prediction in short frames: level the channels, flatten the spectrum, align the arrivals.

A short frame's bin is wide. On a sloping spectrum it would hold the wavelengths of one edge, and a channel that hears
the source late could be predicted from one that hears it early.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array, power, ratio
from ..batches import in_background
from ..problem import Samples
from ..screening.mixing import by_channel
from ..screening.welch import block_spectra

#: Whitening lifts no bin by more than 60 dB against the strongest, since below that there may be only rounding.
_DYNAMIC_RANGE = 1e-6
#: Lags count by this power of the correlation, which leaves little to its side lobes and to reflections.
_SHARPNESS = 6
#: Each piece is filtered with the end of the one before, which costs little if it is so many filters long.
_PIECE_IN_FILTERS = 4


@dataclass(frozen=True, eq=False)
class Conditioning:
    """What is done to the samples before the prediction."""

    #: Each channel's RMS, (Q), and the whitening filter of all.
    levels: Array
    taps: Array
    #: How many samples later than the reference each channel hears the sources, (Q).
    lags: Array
    #: The standard deviation of that lag between the sources, in samples, in the channel where it is largest.
    spread: float

    def applied(self, pieces: Iterable[Array]) -> Iterator[Array]:
        """Yield the conditioned (channels, samples) pieces of a stream of (samples, channels) pieces."""
        levelled = (by_channel(piece, np.zeros(len(self.levels)), self.levels) for piece in pieces)
        return advanced(self._whitened(levelled), self.lags)

    def _whitened(self, pieces: Iterable[Array]) -> Iterator[Array]:
        reach = len(self.taps) - 1

        def whiten(piece: Array) -> Array:
            size = fft.next_fast_len(piece.shape[1], real=True)
            spectra = fft.rfft(piece, size)
            spectra *= fft.rfft(self.taps, size)
            return fft.irfft(spectra, size, overwrite_x=True)[:, reach : piece.shape[1]]

        return in_background(whiten, gathered(pieces, reach, _PIECE_IN_FILTERS * len(self.taps)))


def conditioning(samples: Samples, count: int, reference: int, block_size: int, longest_lag: int) -> Conditioning:
    """Measure `count` channels. Lags come from the cross-correlation with the `reference`, by phase transform."""
    spectra = np.zeros((count, block_size // 2 + 1))
    crossed = np.zeros(spectra.shape, complex)

    def sums(blocks: Array) -> tuple[Array, Array]:
        return power(blocks).sum(axis=0), (blocks * blocks[:, [reference]].conj()).sum(axis=0)

    stream = block_spectra(samples(np.arange(count)), np.hanning(block_size), block_size)
    for own, shared in in_background(sums, stream):
        spectra += own
        crossed += shared
    levels = np.sqrt(np.median(ratio(spectra, np.median(spectra, axis=0)), axis=1))
    levels = np.where(levels > 0, levels, 1)
    common = (spectra / levels[:, None] ** 2).mean(axis=0)
    strongest = common.max() or 1.0
    response = np.maximum(common / strongest, _DYNAMIC_RANGE) ** -0.5
    taps = np.roll(fft.irfft(response), block_size // 2) * np.hanning(block_size + 1)[:-1]

    lags = np.arange(-longest_lag, longest_lag + 1)
    coherence = ratio(crossed, np.sqrt(spectra * spectra[reference]))
    # The envelope, which no channel's own phase can shift.
    weights = np.abs(fft.ifft(coherence, block_size)[:, lags]) ** _SHARPNESS
    weights = ratio(weights, weights.sum(axis=1, keepdims=True))
    mean = weights @ lags
    spread = np.sqrt((weights @ lags**2 - mean**2).clip(0))
    return Conditioning(
        levels * np.sqrt(strongest), taps.astype(np.float32), np.rint(mean).astype(int), float(spread.max())
    )


def advanced(pieces: Iterable[Array], lags: Array) -> Iterator[Array]:
    """Yield (channels, samples) pieces with each channel earlier by its lag, wherever all channels have samples."""
    starts = lags - lags.min()
    for piece in gathered(pieces, starts.max()):
        length = piece.shape[1] - starts.max()
        yield np.array([channel[start : start + length] for channel, start in zip(piece, starts, strict=True)])


def gathered(pieces: Iterable[Array], reach: int = 0, least: int = 1) -> Iterator[Array]:
    """Yield pieces longer than `reach` along their last axis, each beginning with that much of the one before.

    All but the last add at `least` so much to it.
    """
    held: list[Array] = []
    old = new = 0
    for piece in pieces:
        held.append(piece)
        new += piece.shape[-1]
        if new >= least and old + new > reach:
            joined = piece if len(held) == 1 else np.concatenate(held, axis=-1)
            yield joined
            held, old, new = [joined[..., -reach:]] if reach else [], reach, 0
    if old + new > reach:
        yield np.concatenate(held, axis=-1)
