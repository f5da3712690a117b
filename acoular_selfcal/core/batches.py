"""Work on stacks of bins in pieces that fit the processor's cache, on the threads that Numba may use."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba
import numpy as np

from .arrays import Array

Item = TypeVar('Item')
Result = TypeVar('Result')

#: Matrix entries per batch. Smaller batches spend their time in Python, and hold its lock.
_BATCH_ENTRIES = 2**18


def batches(bins: Array, entries_per_bin: int) -> list[Array]:
    """Split the bins into batches of about equal size; into two at least, if that is worth a second thread."""
    entries = len(bins) * entries_per_bin
    count = 2 * int(np.ceil(entries / _BATCH_ENTRIES / 2)) if entries > _BATCH_ENTRIES / 4 else 1
    return np.array_split(bins, min(count, max(len(bins), 1)))


def slices(count: int, entries_per_bin: int) -> list[slice]:
    """Return the `batches` of so many bins as slices, which index without a copy."""
    return [slice(rows[0], rows[-1] + 1) for rows in batches(np.arange(count), entries_per_bin) if len(rows)]


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return ``[work(item) for item in items]``. NumPy releases Python's lock in its loops and in BLAS."""
    threads = min(numba.config.NUMBA_NUM_THREADS, len(items), 4)  # type: ignore[attr-defined]
    if threads < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def map_bins(work: Callable[[Array], tuple[Array, ...]], bins: Array, entries_per_bin: int) -> tuple[Array, ...]:
    """Apply `work` to batches of the bins, and join each of its results along the first axis."""
    parts = in_threads(work, batches(bins, entries_per_bin))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))
