"""Select, mix and transpose the channels of a piece of samples, in one pass over it where NumPy takes several."""

from collections.abc import Callable

import numpy as np

from ..._support.compiled import compiled
from ..arrays import Array
from ..batches import in_threads, num_threads

#: Samples that are transposed together: they fill a few lines of the processor's cache.
_AT_ONCE = 64


def by_channel(piece: Array, centres: Array, scales: Array) -> Array:
    """Return ``((piece - centres) / scales).T`` of (samples, Q) in single precision, each channel's side by side."""
    return _transposed(np.ascontiguousarray(piece, dtype=float), centres, 1 / scales)


def selected(piece: Array, channels: Array) -> Array:
    """Return ``piece[:, channels]`` of (samples, Q), as floats."""
    return _reduced(_select, piece, np.arange(piece.shape[1])[channels])


def mixed(piece: Array, weights: Array) -> Array:
    """Return ``piece @ weights`` of (samples, Q) and (Q, M)."""
    return _reduced(_mix, piece, np.array(weights.T, dtype=float, order='C'))


def _reduced(loop: Callable[[Array, Array, Array], None], piece: Array, recipes: Array) -> Array:
    piece, result = np.ascontiguousarray(piece, dtype=float), np.empty((len(piece), len(recipes)))
    edges = np.arange(num_threads() + 1) * len(piece) // num_threads()
    in_threads(lambda rows: loop(piece[rows], recipes, result[rows]), list(map(slice, edges, edges[1:])))
    return result


@compiled
def _transposed(piece: Array, centres: Array, factors: Array) -> Array:
    result = np.empty(piece.shape[::-1], np.float32)
    for start in range(0, len(piece), _AT_ONCE):
        for q in range(len(result)):
            for n in range(start, min(start + _AT_ONCE, len(piece))):
                result[q, n] = (piece[n, q] - centres[q]) * factors[q]
    return result


@compiled
def _select(piece: Array, channels: Array, result: Array) -> None:
    for n in range(len(piece)):
        for m in range(len(channels)):
            result[n, m] = piece[n, channels[m]]


@compiled
def _mix(piece: Array, weights: Array, result: Array) -> None:
    for n in range(len(piece)):
        for m in range(len(weights)):
            total = 0.0
            for q in range(piece.shape[1]):
                total += piece[n, q] * weights[m, q]
            result[n, m] = total
