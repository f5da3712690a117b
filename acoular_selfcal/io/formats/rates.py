"""The sample rate, from however a file states it."""

import posixpath
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...blocks.messages import warn_user
from ..text import may_be_thousands, to_number
from .contents import NOTES, Contents, plain_name, unpacked

GIVE_RATE = 'Give the rate in Hz with --sample-freq, or with sample_freq= in Python.'

RATE_NAME = re.compile(r'(sampl(?:e|ing)(?:freq|frequency|rate)|fs|sr|srate)(?:in)?(k?hz|mhz)?(units?)?')
PERIOD_NAME = re.compile(r'(dt|deltat|timestep|sampl(?:e|ing)(?:interval|period))(?:in)?([mun]?s)?(units?)?')

_HZ = {'hz': 1, 'hertz': 1, '1/s': 1, 's-1': 1, 's^-1': 1, 's/s': 1, 'sa/s': 1, 'sps': 1, 'samples/s': 1}
_HZ_PER_UNIT = _HZ | {f'k{unit}': 1e3 for unit in ('hz', 's/s', 'sa/s', 'sps')} | {'kilohertz': 1e3, 'mhz': 1e6}
SECONDS_PER_UNIT = {'s': 1, 'sec': 1, 'second': 1, 'seconds': 1, 'ms': 1e-3, 'us': 1e-6, 'µs': 1e-6, 'ns': 1e-9}
#: In Hz. A lower rate without a unit may well be in kHz, where 192 is the highest usual one.
_LOWEST_PLAUSIBLE = 200


@dataclass(frozen=True)
class StatedRate:
    """One statement of the sample rate, as written."""

    value: Any
    #: Whatever the file gives as its unit.
    units: tuple[str, ...] = ('Hz',)
    #: Whether it is the time between two samples.
    is_period: bool = False


def stated_rates(contents: Contents, dataset: str) -> list[StatedRate]:
    """Return every rate that stands on the dataset, on the groups above it or beside them; failing that, periods."""
    for pattern, known in ((RATE_NAME, _HZ_PER_UNIT), (PERIOD_NAME, SECONDS_PER_UNIT)):
        found: list[StatedRate] = []
        lesser: list[StatedRate] = []
        for place, scope in contents.scopes(dataset):
            named = {name: match for name in scope if (match := pattern.fullmatch(plain_name(name)))}
            for name, match in named.items():
                path = posixpath.join(place, name)
                if match[3] or (path in contents.arrays and np.size(scope[name]) != 1):
                    continue
                units = [match[2], *_units_in(contents.attributes.get(path, {}))]
                units += [
                    str(unpacked(scope[key])) for key, other in named.items() if other[3] and other[1] == match[1]
                ]
                # A bare "units" beside the rate is the rate's only if it fits. It may be the samples' Pa.
                units += [unit for unit in _units_in(scope) if _spelling(unit) in known]
                # Notes may speak of an earlier stage of the samples, and a short name may mean something else.
                is_lesser = place == NOTES or match[1] in ('sr', 'srate')
                (lesser if is_lesser else found).append(
                    StatedRate(scope[name], tuple(filter(None, units)), pattern is PERIOD_NAME)
                )
        if found or lesser:
            return found or lesser
    return []


def _units_in(scope: dict[str, Any]) -> list[str]:
    return [str(unpacked(value)) for name, value in scope.items() if plain_name(name) in ('unit', 'units')]


def _spelling(unit: str) -> str:
    return re.sub(r'[\s\[\]()]', '', unit).lower().replace('per', '/').replace('/second', '/s').replace('/sec', '/s')


def chosen_rate(given: float | None, stated: list[StatedRate], path: Path) -> float:
    """Return the given rate, or else the one that all statements amount to."""
    try:
        rate = _agreed_rate(stated, path)
    except ValueError:
        if given is None:
            raise
        return given
    if given is not None and not np.isclose(given, rate, rtol=1e-6):
        warn_user(f'{path} states {rate:g} Hz. Using the given {given:g} Hz.')
    elif given is None and rate < _LOWEST_PLAUSIBLE and not any(_has_unit(each) for each in stated):
        warn_user(f'{path} states its sample rate without a unit, and it is read as only {rate:g} Hz. {GIVE_RATE}')
    return given or rate


def _has_unit(stated: StatedRate) -> bool:
    return bool(stated.units) or str(unpacked(stated.value)).lower().endswith('z')


def _agreed_rate(stated: list[StatedRate], path: Path) -> float:
    if not stated:
        raise ValueError(f'{path} does not state its sample rate. {GIVE_RATE}')
    rates = [_in_hz(each, path) for each in stated]
    if not np.allclose(rates, rates[0], rtol=1e-6):
        listed = ' and '.join(f'{rate:g} Hz' for rate in sorted(set(rates)))
        raise ValueError(f'{path} states different sample rates, {listed}. {GIVE_RATE}')
    return rates[0]


def _in_hz(stated: StatedRate, path: Path) -> float:
    item = unpacked(stated.value)
    if isinstance(item, np.ndarray) and item.size and item.dtype.kind in 'iuf' and not np.ptp(item):
        item = item.flat[0].item()  # The same rate for each channel.
    text = str(item)
    digits, suffix = re.fullmatch(r'(?is)([-+\d\s.,\']*(?:e[-+]?\d+)?)(.*)', text).groups()  # type: ignore[union-attr]
    known = SECONDS_PER_UNIT if stated.is_period else _HZ_PER_UNIT
    factors = {known.get(_spelling(unit)) for unit in (*stated.units, suffix.strip()) if unit} or {1}
    number, factor = to_number(digits), factors.pop()
    if isinstance(item, str) and factor == 1 and may_be_thousands(digits):
        number = None
    if number and factor and not factors:
        rate = rate_of_period(number * factor) if stated.is_period else number * factor
        # 1 Hz is what Acoular writes when the rate was never set.
        if rate > 1:
            return float(rate)
    kind, unit = 'interval' if stated.is_period else 'rate', ' or '.join(stated.units)
    raise ValueError(
        f'{path} states the sample {kind} {text[:40]!r}{unit and f" in {unit[:40]}"}, which is no clear rate in Hz. '
        f'{GIVE_RATE}'
    )


def rate_of_period(period: float, precision: float = 1e-7) -> float:
    """Return the roundest rate that a period of this relative precision allows: 51200 Hz for 1.95312e-05 s."""
    rounded = (float(f'{1 / period:.{digits}g}') for digits in range(1, 18))
    return next(rate for rate in rounded if abs(rate * period - 1) <= precision)
