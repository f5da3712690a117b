"""Delayed multichannel linear prediction in short frames (Nakatani et al., IEEE TASLP 18, 2010), without weights.

In each bin, the residual of the channels x is ``e[t] = x[t] - Σ G[l] z[t - GAP - l]``, with z the principal components
of x. The G[l] minimise its power. Everything that the source emitted before the gap is thereby removed.

The sums over t and over l are correlations. They are done by FFTs over the frames, in segments (overlap-save).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from ..arrays import Array, adjoint, diagonals
from ..batches import in_background, in_threads, slices
from ..screening.welch import blocks_of
from .conditioning import gathered

#: Frames overlap by half, so the second one back is the latest that shares no sample with the present one.
GAP = 2
#: Noise added to the predictors, as a share of their power. It is well above single precision's rounding.
_LOADING = 1e-5
#: An FFT over frames is at least so many times as long as the filters, so that at most a third of it is overlap.
_SEGMENT_IN_REACHES = 3
#: So many such segments are done at once, since each pass over the filters is slow.
_AT_ONCE = 5
#: Copies of its frames that a batch of bins keeps at hand.
_COPIES = 4


def frames_of(pieces: Iterable[Array], size: int, bins: slice | Array, window: Array | None = None) -> Iterator[Array]:
    """Yield the spectra (bins, channels, frames) of half-overlapping frames of (channels, samples) pieces."""
    window = _sine_window(size) if window is None else window

    def transform(frames: Array) -> Array:
        return np.ascontiguousarray(fft.rfft(frames * window).transpose(2, 0, 1)[bins])

    return in_background(transform, blocks_of(pieces, size, size // 2))


def samples_of(frames: Iterable[Array], size: int, bins: slice) -> Iterator[Array]:
    """Undo `frames_of` by overlap-add, except for the first and last half frame and the bins left out."""
    window = _sine_window(size)

    def restore(piece: Array) -> Array:
        spectra = np.zeros((*piece.shape[1:], size // 2 + 1), piece.dtype)
        spectra[..., bins] = piece.transpose(1, 2, 0)
        parts = fft.irfft(spectra, size)
        parts *= window
        return (parts[:, :-1, size // 2 :] + parts[:, 1:, : size // 2]).reshape(len(parts), -1)

    return in_background(restore, gathered(frames, reach=1))


def _sine_window(size: int) -> Array:
    """Used both ways it restores the signal, and its narrow main lobe aliases less than Hann's."""
    return np.sin(np.pi * np.arange(size) / size).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Predictor:
    """The filters of all bins."""

    #: Turns the channels into K components, (F, K, Q).
    components: Array
    #: Predicts the channels from the components of `depth` frames, the oldest first, (F, Q, depth × K).
    filters: Array

    def residuals(self, frames: Iterable[Array]) -> Iterator[Array]:
        """Yield what is left of a stream of (F, Q, T) frames, from the first one whose whole past is there."""
        reach = self.filters.shape[2] // self.components.shape[1] + GAP - 1

        length, (bins, count, size) = _segment_length(reach), self.components.shape
        taps = self.filters.reshape(bins, size, -1, count).transpose(0, 2, 3, 1)
        responses = fft.ifft(np.ascontiguousarray(taps), length, axis=1, norm='forward')

        def residual(piece: Array) -> Array:
            left = np.empty_like(piece[..., reach:], order='C')
            for rows in slices(bins, _COPIES * piece[0].size):
                past = _spectra(self.components[rows] @ piece[rows], length, length - reach, reach)
                predicted = np.empty((*past.shape[:3], size), past.dtype)
                np.matmul(past.swapaxes(1, 2), responses[rows], out=predicted.swapaxes(1, 2))
                predicted = fft.ifft(predicted, axis=2, overwrite_x=True)[:, :, : length - reach]
                predicted = predicted.reshape(len(past), -1, size)[:, : left.shape[2]]
                np.subtract(piece[rows, :, reach:], predicted.mT, out=left[rows])
            return left

        for left in in_background(residual, gathered(frames, reach, _AT_ONCE * (length - reach))):
            yield from (left[..., some] for some in slices(left.shape[2], left[..., 0].size))


def fit_predictor(frames: Iterable[Array], components: Array, depth: int) -> Predictor:
    """Return the least-squares filters for a stream of (F, Q, T) frames, in one pass and in constant memory."""
    reach, (bins, count, size) = depth + GAP - 1, components.shape
    crossed = np.zeros((bins, size, (reach + 1) * count), complex)
    first = last = np.zeros((bins, size, reach), components.dtype)

    pieces = gathered(frames, reach, _AT_ONCE * (_segment_length(reach) - reach))

    def measure(piece: Array) -> tuple[Array, Array]:
        return piece, _lagged_products(piece, components, reach)

    for number, (piece, products) in enumerate(in_background(measure, pieces)):
        crossed += products
        first, last = first if number else piece[..., :reach].copy(), piece[..., -reach:]

    def solve(rows: slice) -> list[Array]:
        own = components[rows]
        grams = _grams((own @ crossed[rows]).astype(own.dtype), own @ first[rows], own @ last[rows])
        pulls = crossed[rows, :, : depth * count].astype(own.dtype)
        return [_loaded_solution(*pair) for pair in zip(grams[:, : depth * count, : depth * count], pulls, strict=True)]

    return Predictor(components, np.concatenate(in_threads(solve, slices(bins, crossed.shape[2] ** 2))))


def _loaded_solution(gram: Array, crossed: Array) -> Array:
    """Return ``crossed gram⁻¹`` with the usual loading, or with as much as the rounding of a pure tone's sums needs."""

    def solution(loading: float) -> tuple[Array, int]:
        loaded = gram.copy()
        loaded.flat[:: len(gram) + 1] += loading
        # The transposes are in LAPACK's order, which spares it a copy.
        return linalg.get_lapack_funcs('posv', [gram])(loaded.T, crossed.T, overwrite_a=True)[1:]

    usual = _LOADING * diagonals(gram).mean() + np.finfo(gram.dtype).tiny ** 0.5
    filters, failed = solution(usual)
    if failed:
        least, most = linalg.eigvalsh(gram)[[0, -1]]
        filters = solution(usual + 2 * abs(least) + _LOADING * most)[0]
    return filters.T


def _lagged_products(piece: Array, components: Array, reach: int) -> Array:
    """Return the sum over t of ``x[t] z[t - reach + l]ᴴ`` for l from 0 to `reach`, side by side."""
    length, (bins, count, size) = _segment_length(reach), components.shape
    products = np.empty((bins, size, reach + 1, count), piece.dtype)
    for rows in slices(bins, _COPIES * piece[0].size):
        past = _spectra(components[rows] @ piece[rows], length, length - reach, reach).conj()
        present = _spectra(piece[rows, :, reach:], length, length - reach, 0)
        sums = fft.fft(present.transpose(0, 2, 3, 1) @ past.swapaxes(1, 2), axis=1, norm='forward', overwrite_x=True)
        products[rows] = sums[:, : reach + 1].swapaxes(1, 2)
    return products.reshape(bins, size, -1)


def _grams(newest: Array, first: Array, last: Array) -> Array:
    """Return the lower triangles of the stacked components' Gram matrices, from their last rows and the take's ends.

    Each block is the one to its lower right, summed over frames that begin and end one earlier.
    """
    bins, count, width = newest.shape
    ends = np.stack([part.swapaxes(1, 2).reshape(bins, -1) for part in (first, last)], axis=2)
    signed, others = ends * np.array([1, -1], ends.dtype), adjoint(ends)
    grams = np.zeros((bins, width, width), newest.dtype)
    grams[:, -count:] = newest
    for end in range(width - count, 0, -count):
        rows, below = slice(end - count, end), slice(end, end + count)
        grams[:, rows, :end] = grams[:, below, count : end + count] + signed[:, rows] @ others[..., :end]
    return grams


def _segment_length(reach: int) -> int:
    """Return the frames in one FFT, a power of two."""
    return int(2 ** np.ceil(np.log2(_SEGMENT_IN_REACHES * reach)))


def _spectra(frames: Array, length: int, hop: int, overlap: int) -> Array:
    """Return the FFTs (F, S, length, Q) of (F, Q, T) frames, in S segments of `hop` frames and an `overlap` more."""
    starts = range(0, frames.shape[2] - overlap, hop)
    segments = np.empty((len(frames), len(starts), length, frames.shape[1]), frames.dtype)
    for number, start in enumerate(starts):
        part = frames[..., start : start + hop + overlap]
        segments[:, number, : part.shape[2]], segments[:, number, part.shape[2] :] = part.mT, 0
    return fft.fft(segments, axis=2, overwrite_x=True)
