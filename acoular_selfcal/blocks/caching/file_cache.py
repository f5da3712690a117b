"""Results kept in Acoular's cache folder, under its caching modes.

Each has a file of its own, written atomically, so that parallel jobs and interrupted runs cannot spoil one another.
"""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import acoular as ac

from ...core.errors import SelfCalWarning

Result = TypeVar('Result')


def uses_file_cache(block: ac.PowerSpectra) -> bool:
    """Whether `acoular.config.global_caching` and the block's `cached` ask for the file cache."""
    mode = ac.config.global_caching
    return bool(block.cached) if mode == 'individual' else mode != 'none'


def through_file_cache(
    name: str, compute: Callable[[], Result], load: Callable[[Path], Result], save: Callable[[Result, Path], None]
) -> Result:
    """Return the result from the file of this name, or compute and store it."""
    path, mode = Path(ac.config.cache_dir) / name, ac.config.global_caching
    if mode != 'overwrite':
        # A missing or damaged file only costs the time to compute it.
        with contextlib.suppress(OSError, ValueError):
            return load(path)
    result = compute()
    if mode != 'readonly':
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            save(result, path)
        except OSError as error:
            warnings.warn(f'The result is complete, but could not be cached: {error}', SelfCalWarning, stacklevel=2)
    return result
