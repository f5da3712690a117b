"""Time signals in the Universal File Format, dataset 58 as text or binary, through pyuff."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.progress import with_progress
from ...core.arrays import Array
from .contents import NOTES, Contents
from .optional import library_for
from .rates import SECONDS_PER_UNIT, StatedRate, rate_of_period
from .sample_file import Choice, SampleFile
from .tracks import Track, pick_tracks

# The format's codes for a function's type, and for the quantity along its abscissa.
_GENERAL, _TIME_RESPONSE = 0, 1
_UNKNOWN, _TIME = 0, 17
#: Times are written with six digits.
_PRECISION = 5e-6
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_NOTES = ('id1', 'id2', 'id3', 'id4', 'id5', 'rsp_ent_name', 'rsp_node', 'rsp_dir', 'ordinate_axis_units_lab')


class UffSamples(SampleFile):
    """The time signals of a file in their stored order. They are held in memory."""

    def __init__(self, path: Path, choice: Choice) -> None:
        signals = _time_signals(path)
        tracks = [_track(signal, number, path) for number, signal in enumerate(signals)]
        picked, length = pick_tracks(tracks, choice, path)
        super().__init__(path, (length, len(picked)), str(picked))
        self.picked, self.channels_in_file = picked, len(tracks)
        self.rates = [StatedRate(rate)] if (rate := tracks[picked[0]].rate) else []
        self.unscaled_type = np.dtype(float)
        self.metadata = Contents(
            {
                f'{NOTES}/channel_{position}/{name}': np.array(signals[number][name])
                for position, number in enumerate(picked)
                for name in _NOTES
                if signals[number].get(name, 'NONE') not in ('NONE', '')
            }
        )
        self._hold(signals)

    def _hold(self, signals: list[dict[str, Any]]) -> None:
        self._held = np.column_stack([signals[number]['data'][: len(self)] for number in self.picked])

    def _read(self, start: int, stop: int) -> Array:
        if self._held is None:
            self._hold(_time_signals(self.path))
        return self._held[start:stop]


def _time_signals(path: Path) -> list[dict[str, Any]]:
    pyuff = library_for(path, 'a Universal File (UFF)', 'pyuff')
    with _as_pyuff_expects(path) as plain:
        return _read_signals(pyuff, plain, path)


@contextmanager
def _as_pyuff_expects(path: Path) -> Iterator[Path]:
    """Yield the file, or a copy without what editors add. pyuff passes over a dataset whose end it does not know."""
    content = path.read_bytes()
    plain = content.decode('utf-16', 'replace').encode() if content.startswith(_UTF16_MARKS) else content
    plain = re.sub(rb'    -1[ \t]+(?=[\r\n]|\Z)', b'    -1', plain)
    if not plain[-1024:].rstrip(b' \t\r\n\0\x1a').endswith(b'    -1'):
        raise ValueError(f'{path} is cut short: its last dataset does not end with -1. Copy it again.')
    if plain == content:
        yield path
    else:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, 'plain.uff').write_bytes(plain)
            yield Path(folder, 'plain.uff')


def _read_signals(pyuff: Any, plain: Path, path: Path) -> list[dict[str, Any]]:
    try:
        universal = pyuff.UFF(str(plain))
        kinds = universal.get_set_types()
        numbers = with_progress(np.flatnonzero(kinds == 58).tolist(), path.name, show=None)
        functions = [universal.read_sets(number) for number in numbers]
    except Exception as error:  # pyuff raises no other class.
        raise ValueError(f'{path} is a Universal File that cannot be read ({error}). Export it again.') from error
    if not kinds.all():
        raise ValueError(f'{path} is a Universal File with a dataset that has no number. Export it again, unedited.')
    signals = [
        each
        for each in functions
        if (each['func_type'], each['abscissa_spec_data_type'])
        in ((_TIME_RESPONSE, _TIME), (_TIME_RESPONSE, _UNKNOWN), (_GENERAL, _TIME))
    ]
    if not signals:
        raise ValueError(f'{path} is a Universal File without time signals. Export those as dataset 58 or 58b.')
    return signals


def _track(signal: dict[str, Any], number: int, path: Path) -> Track:
    name, length = signal['id1'] or f'number {number}', signal['num_pts']
    place = f'{path}: channel {number} ({name})'
    if np.iscomplexobj(signal['data']) or not 1 < length <= len(signal['data']):
        raise ValueError(f'{place} does not hold the {length} real samples that it states. Export it again.')
    unit = signal['abscissa_axis_units_lab'].strip(' []').lower()
    if (seconds := SECONDS_PER_UNIT.get('s' if unit in ('', 'none') else unit)) is None:
        raise ValueError(f'{place} is given over {unit!r}, which is no known unit of time. Export it over seconds.')
    times = signal['x'][:length] * seconds
    period, precision = signal['abscissa_inc'] * seconds, _PRECISION
    if not signal['abscissa_spacing']:
        period, rounding = (times[-1] - times[0]) / (length - 1), 2 * _PRECISION * np.abs(times).max()
        if not period > 0 or np.abs(times - times[0] - period * np.arange(length)).max() > rounding:
            raise ValueError(f'{place} is not sampled evenly. Export it at a fixed sample rate.')
        precision = rounding / (times[-1] - times[0]) / 2
    rate = rate_of_period(period, precision) if 0 < period < 1 else None
    unit = signal['ordinate_axis_units_lab']
    return Track(name, length, rate, float(times[0]), '' if unit.lower() == 'none' else unit)
