"""The overlapping, windowed blocks behind a cross-spectral matrix."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..arrays import Array
from ..batches import in_background

#: Spectra that are held for later calls, in bytes.
_HELD_BYTES = 2**25


def count_blocks(num_samples: int, block_size: int, hop: int) -> int:
    """Return the number of whole blocks."""
    return max(0, (num_samples - block_size) // hop + 1)


def independent_averages(window: Array, hop: int, num_blocks: int) -> float:
    """Return how many independent blocks would scatter as little as these overlapping ones, for broadband noise."""
    shifts = range(1, min(num_blocks, -(-len(window) // hop)))
    shared = [(1 - n / num_blocks) * (window[n * hop :] @ window[: -n * hop] / (window @ window)) ** 2 for n in shifts]
    return float(num_blocks / (1 + 2 * sum(shared)))


def block_spectra(pieces: Iterable[Array], window: Array, hop: int) -> Iterator[Array]:
    """Yield the spectra (blocks, channels, bins) of a stream of (samples, channels) pieces."""

    def transform(blocks: Array) -> Array:
        return fft.rfft(np.multiply(blocks.swapaxes(0, 1), window, order='C'))

    return in_background(transform, blocks_of((piece.T for piece in pieces), len(window), hop, float))


def blocks_of(pieces: Iterable[Array], size: int, hop: int, dtype: type | None = None) -> Iterator[Array]:
    """Yield views (channels, blocks, size) of a stream of (channels, samples) pieces."""
    rest = None
    for piece in pieces:
        parts = [piece] if rest is None else [rest, piece]
        # With each channel's samples side by side, the blocks are read in order.
        joined = np.empty((len(piece), sum(part.shape[1] for part in parts)), dtype or piece.dtype)
        rest = np.concatenate(parts, axis=1, out=joined)
        if rest.shape[1] >= size:
            blocks = sliding_window_view(rest, size, axis=1)[:, ::hop]
            yield blocks
            rest = rest[:, blocks.shape[1] * hop :]


def twice(stream: Callable[[], Iterable[Array]]) -> tuple[Iterator[Array], Iterator[Array]]:
    """Return two passes over a stream, to be used one after the other. A short one is held for the second."""
    held: list[Array] = []

    def first() -> Iterator[Array]:
        size = 0
        for piece in stream():
            size += piece.nbytes
            held[:] = [*held, piece] if size <= _HELD_BYTES else []
            yield piece

    def second() -> Iterator[Array]:
        yield from held or stream()

    return first(), second()


class Snapshots:
    """The spectra of single blocks, bin by bin.

    `blocks` starts a pass over them, with so many `values` in each bin. The CSM is `scale` times their summed products.
    """

    def __init__(self, blocks: Callable[[], Iterable[Array]], frequencies: Array, values: int, scale: float) -> None:
        self.blocks, self.frequencies, self.scale = blocks, frequencies, scale
        self.width = max(1, _HELD_BYTES // (16 * max(values, 1)))
        self._held: dict[int, Array] = {}

    def __call__(self, frequency: float) -> Array:
        """Return the spectra (L, Q) in the nearest bin, scaled so that the mean of their outer products is the CSM."""
        index = int(np.argmin(np.abs(self.frequencies - frequency)))
        held = self._held
        if index not in held:
            # One pass over the recording serves the following bins too.
            stack = np.concatenate([spectra[..., index : index + self.width].copy() for spectra in self.blocks()])
            held = self._held = dict(enumerate(np.moveaxis(stack, -1, 0), index))
        return held[index] * np.sqrt(self.scale * len(held[index]))
