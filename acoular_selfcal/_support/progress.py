"""Progress bars, shown only on a terminal."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar('Item')
_IS_WANTED = ContextVar('progress is wanted', default=False)


@contextmanager
def showing_progress(is_wanted: bool = True) -> Iterator[None]:
    """Switch on the bars of the steps that have no switch of their own, such as a file's checksum."""
    token = _IS_WANTED.set(is_wanted)
    try:
        yield
    finally:
        _IS_WANTED.reset(token)


def with_progress(
    items: Iterable[Item], label: str, total: int | None = None, show: bool | None = True
) -> Iterable[Item]:
    """Return the items, with a bar on standard error that disappears at the end. None follows `showing_progress`."""
    if not ((_IS_WANTED.get() if show is None else show) and sys.stderr and sys.stderr.isatty()):
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, leave=False, unit='')
