"""Factors and offsets that a file states for its stored numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...blocks.messages import warn_user
from ...core.arrays import Array
from ..text import to_number
from .contents import NOTES, Contents, plain_name, unpacked

#: As in netCDF's conventions: true = stored × scale_factor + add_offset.
FACTOR_NAME = re.compile('scal(e|ing)factors?')
OFFSET_NAME = re.compile('addoffsets?')
#: These tell neither whether to multiply or to divide, nor whether that has been done.
_UNCLEAR_NAME = re.compile(
    r'(mic|microphone|channel|sensor)?(scal(e|es|ing)|gains?|sensitivit(y|ies)|cal(ib|ibration)?(factors?)?)'
    r'(db|m?v(per)?pa)?'
)


@dataclass(frozen=True)
class Scaling:
    """true = stored × factors + offsets, with one value or one for each channel."""

    factors: Array
    offsets: Array


def stated_scaling(contents: Contents, dataset: str, channels: int, is_integer: bool, path: Path) -> Scaling | None:
    """Return the scaling that the file states for a dataset, and warn of factors whose meaning it leaves open."""
    for _, name, values in _statements(contents, dataset, _UNCLEAR_NAME):
        if values.size == channels and np.ptp(values) > 0:
            warn_user(
                f'{path} states a {name!r} for each channel, but not how it applies to the samples, so it is not used. '
                "If the samples lack it, its differences count as the microphones' errors: give it with --calib."
            )
    factors, offsets = (
        _agreed(contents, dataset, pattern, channels, is_integer, path) for pattern in (FACTOR_NAME, OFFSET_NAME)
    )
    if factors is None and offsets is None:
        return None
    return Scaling(np.ones(1) if factors is None else factors, np.zeros(1) if offsets is None else offsets)


def _statements(contents: Contents, dataset: str, pattern: re.Pattern[str]) -> Iterator[tuple[str, str, Array]]:
    for place, scope in contents.scopes(dataset):
        for name, value in scope.items():
            if pattern.fullmatch(plain_name(name)):
                items = np.ravel(unpacked(value))
                if items.dtype.kind not in 'iuf':
                    words = re.split(r'[;\s]+|,\s', ' '.join(str(unpacked(item)) for item in items).strip('[]'))
                    items = np.array([to_number(word) for word in words], dtype=float)
                yield place, name, items.astype(float)


def _agreed(
    contents: Contents, dataset: str, pattern: re.Pattern[str], channels: int, is_integer: bool, path: Path
) -> Array | None:
    agreed = None
    for place, name, values in _statements(contents, dataset, pattern):
        # Floats may have had it already, and in a wind tunnel a single factor may be the scale of the model.
        if not is_integer and place != dataset and (values.size == 1 or place == NOTES):
            if (values != (pattern is FACTOR_NAME)).any():
                warn_user(
                    f'{path} states a {name!r} in {place}, not on the samples, so it is not applied. '
                    f'If they lack it, make it an attribute of {dataset}, or give it with --calib.'
                )
            continue
        if values.size not in (1, channels) or not np.isfinite(values).all():
            raise ValueError(f'{path}: {name!r} must be one number, or one for each of {channels} channels. Mend it.')
        if pattern is FACTOR_NAME and not values.all():
            raise ValueError(f'{path}: {name!r} is zero, which would silence a channel. Mend it.')
        if agreed is not None and not np.allclose(agreed, values, rtol=1e-6, atol=0):
            raise ValueError(f'{path} states {name!r} twice, and differently. Remove the one that does not apply.')
        agreed = values
    return agreed
