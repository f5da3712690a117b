"""Arrays, lists and dictionaries that cannot be changed, and still compare, pickle and serialise like plain ones."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from ..core.arrays import Array


def _refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
    raise TypeError('A Calibration cannot be changed. Make a new one with dataclasses.replace.')


class FrozenList(list[Any]):
    """A list without the methods that change it."""

    append = clear = extend = insert = pop = remove = reverse = sort = _refuse
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (list(self),)


class FrozenDict(dict[Any, Any]):
    """A dictionary without the methods that change it."""

    clear = pop = popitem = setdefault = update = _refuse
    __setitem__ = __delitem__ = __ior__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def frozen_array(values: Array) -> Array:
    """Return a copy that cannot be made writeable again, since it lives in a bytes object."""
    return np.frombuffer(values.tobytes(), dtype=values.dtype).reshape(values.shape)


def frozen_json(value: Any) -> Any:
    """Return a frozen copy of numbers, text, None, and lists and dictionaries of these. Infinity becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        return frozen_json(value.tolist())
    if isinstance(value, Mapping):
        return FrozenDict({str(key): frozen_json(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return FrozenList(map(frozen_json, value))
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise ValueError(f'Settings must be numbers, text, lists or dictionaries, not {type(value).__name__}.')
