"""National Instruments' TDMS, through npTDMS."""

import logging
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...blocks.messages import warn_user
from ...core.arrays import Array
from .contents import NOTES, Contents
from .hdf5 import MOST_BYTES_IN_MEMORY
from .optional import library_for
from .rates import SECONDS_PER_UNIT, StatedRate, rate_of_period, stated_rates
from .sample_file import Choice, SampleFile
from .tracks import Track, pick_tracks

_LOGGERS = ('nptdms.reader', 'nptdms.scaling', 'nptdms.tdms_segment', 'nptdms.base_segment')
_TIME_AXES = ('time', 'time (s)', 'time [s]', 'timestamp')


@contextmanager
def _library(path: Path) -> Iterator[Any]:
    """Yield npTDMS's file class. What that library only logs, such as a scaling it leaves out, reaches the user."""
    nptdms, logged = library_for(path, 'an NI TDMS file', 'nptdms'), []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            logged.append(record)
        return False

    for name in _LOGGERS:
        logging.getLogger(name).addFilter(keep)
    try:
        yield nptdms.TdmsFile
    except (ValueError, KeyError, EOFError, NotImplementedError, struct.error) as error:
        raise ValueError(f'{path} is a TDMS file that cannot be read ({error}). Copy or export it again.') from error
    finally:
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(keep)
    for record in logged:
        if record.name == 'nptdms.scaling':
            raise ValueError(
                f'{path} states a scaling that cannot be applied ({record.getMessage()}). Export it scaled.'
            )
    if logged:
        warn_user(f'{path} is cut short or irregular ({logged[0].getMessage()}). Using the samples that it holds.')


class TdmsSamples(SampleFile):
    """The channels of one group in their stored order, scaled as the file says."""

    def __init__(self, path: Path, choice: Choice) -> None:
        with _library(path) as tdms:
            file = tdms.read_metadata(path)
            groups = {group.name: list(filter(_is_signal, group.channels())) for group in file.groups()}
        self._group = _chosen_group([name for name, found in groups.items() if found], choice.dataset, path)
        channels = groups[self._group]
        origin = next((time for each in channels if (time := _start_time(each)) is not None), None)
        tracks = [_track(channel, origin, path) for channel in channels]
        picked, length = pick_tracks(tracks, choice, path)
        super().__init__(path, (length, len(picked)), f'{self._group}:{picked}')
        self.picked, self.channels_in_file = picked, len(tracks)
        self._names = [tracks[number].name for number in picked]
        notes = {f'{NOTES}/{name}': value for name, value in (file.properties | file[self._group].properties).items()}
        for position, number in enumerate(picked):
            properties = {'name': tracks[number].name, **channels[number].properties}
            notes |= {f'{NOTES}/channel_{position}/{name}': value for name, value in properties.items()}
        self.metadata = Contents({name: np.array(value) for name, value in notes.items()})
        rate = tracks[picked[0]].rate
        self.rates = [StatedRate(rate)] if rate else stated_rates(self.metadata, f'{NOTES}/channel_0')
        self.unscaled_type = np.result_type(*(channels[number].dtype for number in picked))

    def _read(self, start: int, stop: int) -> Array:
        if self._held is None:
            # Reading on demand goes through a whole segment for every piece, and a segment may be the whole file.
            is_large = self.path.stat().st_size > MOST_BYTES_IN_MEMORY
            with _library(self.path) as tdms:
                self._held = tdms.read(self.path, memmap_dir=tempfile.gettempdir() if is_large else None)[self._group]
        return np.column_stack([self._held[name].read_data(start, stop - start) for name in self._names])


def _is_signal(channel: Any) -> bool:
    return len(channel) > 1 and channel.dtype.kind in 'iuf' and channel.name.lower() not in _TIME_AXES


def _chosen_group(names: list[str], wanted: str | None, path: Path) -> str:
    if not names:
        raise ValueError(f'{path} holds no channels of samples. If it is a .tdms_index file, give the .tdms beside it.')
    for name in names:
        if wanted in (name, f'/{name}') or (wanted is None and len(names) == 1):
            return name
    problem = f'has no group {wanted!r}' if wanted else 'has several groups of channels'
    raise ValueError(f'{path} {problem}. Choose among {", ".join(names[:8])} with --dataset, or dataset= in Python.')


def _start_time(channel: Any) -> Any:
    time = channel.properties.get('wf_start_time')
    return time if isinstance(time, np.datetime64) else None


def _track(channel: Any, origin: Any, path: Path) -> Track:
    properties, time = channel.properties, _start_time(channel)
    unit = str(properties.get('wf_xunit_string') or 's')
    if (seconds := SECONDS_PER_UNIT.get(unit.lower())) is None:
        raise ValueError(f'{path}: {channel.name} is given over {unit!r}, not over time. Export the time signals.')
    period = float(properties.get('wf_increment', 0)) * seconds
    start = float(properties.get('wf_start_offset', 0)) * seconds
    start += 0 if time is None else (time - origin) / np.timedelta64(1, 's')
    # LabVIEW writes an increment of 1 where none was set.
    rate = rate_of_period(period) if 0 < period < 1 else None
    return Track(channel.name, len(channel), rate, start, str(properties.get('unit_string', '')))
