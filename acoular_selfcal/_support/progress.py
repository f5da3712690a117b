"""Progress bars, shown only on a terminal."""

import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar('Item')


def with_progress(items: Iterable[Item], label: str, total: int | None = None, show: bool = True) -> Iterable[Item]:
    """Return the items, with a bar on standard error that disappears at the end."""
    if not (show and sys.stderr and sys.stderr.isatty()):
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, leave=False, unit='')
