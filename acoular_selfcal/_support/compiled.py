"""Loops that Numba compiles on first use, and keeps in the user's cache folder for later processes.

Numba's own place for them is inside the package. There pip leaves them behind, and they shadow a later install.
"""

import os
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numba

Function = TypeVar('Function', bound=Callable[..., Any])

#: Sums may be taken in any order, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {'nogil': True, 'error_model': 'numpy', 'fastmath': {'contract', 'reassoc'}}
_SETTING_UP = threading.Lock()


def compiled(function: Function) -> Function:
    """Compile a function of arrays and numbers. It releases Python's lock.

    Numba renews its cache when the function's file changes, so constants and helpers must be in that file.
    """
    kernel: Any = None

    @wraps(function)
    def run(*arguments: Any) -> Any:
        nonlocal kernel
        if kernel is None:
            with _SETTING_UP:
                kernel = kernel or _kept_on_disk(function) or numba.njit(**_OPTIONS)(function)
        try:
            return kernel(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            # A full disk or a damaged file stops Numba before the loop has begun.
            kernel = numba.njit(**_OPTIONS)(function)
            return kernel(*arguments)

    return cast(Function, run)


def _kept_on_disk(function: Callable[..., Any]) -> Any:
    """Return the function with Numba's cache in `NUMBA_CACHE_DIR` or the user's folder, or None if that is barred."""
    from platformdirs import user_cache_dir  # Here, since it adds to the time of every import.

    config: Any = numba.config
    with suppress(OSError, RuntimeError):
        stated = config.CACHE_DIR
        folder = stated or user_cache_dir('acoular_selfcal', appauthor=False)
        os.makedirs(folder, exist_ok=True)
        if os.access(folder, os.W_OK):
            # Numba reads this setting once for each function, as it is decorated.
            config.CACHE_DIR = folder
            try:
                return numba.njit(cache=True, **_OPTIONS)(function)
            finally:
                config.CACHE_DIR = stated
    return None
