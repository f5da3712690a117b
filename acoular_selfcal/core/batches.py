"""Work on stacks of bins in pieces that fit the processor's cache, on the threads that Numba may use."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import numba
import numpy as np

from .arrays import Array

Item = TypeVar('Item')
Result = TypeVar('Result')

#: Matrix entries per batch. Smaller batches spend their time in Python, and hold its lock.
_BATCH_ENTRIES = 2**18
#: More threads than this only wait for that lock.
_MOST_THREADS = 4


def slices(count: int, entries_per_bin: int) -> list[slice]:
    """Split so many bins into batches of about equal size; into two at least, if that is worth a second thread."""
    entries = count * entries_per_bin
    parts = min(2 * math.ceil(entries / _BATCH_ENTRIES / 2) if entries > _BATCH_ENTRIES / 4 else 1, count)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def batches(bins: Array, entries_per_bin: int) -> list[Array]:
    """Return the bins in such `slices`. Without any, there is one empty batch."""
    return [bins[part] for part in slices(len(bins), entries_per_bin)] or [bins]


def num_threads() -> int:
    """Return how many threads may work at once."""
    return int(min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS))  # type: ignore[attr-defined]


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return ``[work(item) for item in items]``. NumPy releases Python's lock in its loops and in BLAS.

    The caller works too, and waits only for helpers that have begun. So calls may be nested, or come from many threads.
    """
    if len(items) < 2:
        return list(map(work, items))
    results: dict[int, Result] = {}
    waiting = enumerate(list(items))

    def take_turns() -> None:
        try:
            for index, item in waiting:
                results[index] = work(item)
        finally:
            # After an error, nobody starts on another item.
            deque(waiting, 0)

    helpers = [_helpers().submit(copy_context().run, take_turns) for _ in range(min(num_threads(), len(items)) - 1)]
    try:
        take_turns()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[index] for index in range(len(items))]


def in_background(work: Callable[[Item], Result], stream: Iterable[Item]) -> Iterator[Result]:
    """Yield ``work(item)`` for each item. A helper does that while the caller reads on and uses the results.

    The caller takes over what no helper has begun, so this too may be nested.
    """
    if num_threads() < 2:
        yield from map(work, stream)
        return
    begun: deque[tuple[Future[Result], Item]] = deque()

    def oldest() -> Result:
        helper, item = begun.popleft()
        return work(item) if helper.cancel() else helper.result()

    for item in stream:
        begun.append((_helpers().submit(copy_context().run, work, item), item))
        if len(begun) > 1:
            yield oldest()
    while begun:
        yield oldest()


@cache
def _helpers() -> ThreadPoolExecutor:
    """A new thread tends to share its parent's core for the first milliseconds, so these are kept."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, 'acoular_selfcal')


if hasattr(os, 'register_at_fork'):
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def map_bins(work: Callable[[Array], tuple[Array, ...]], bins: Array, entries_per_bin: int) -> tuple[Array, ...]:
    """Apply `work` to batches of the bins, and join each of its results along the first axis."""
    parts = in_threads(work, batches(bins, entries_per_bin))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))
