"""What a campaign finds out, as rows of tables."""

import csv
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any, Literal

from .._support.atomic import atomic_output
from ..io.text import spreadsheet_text


@dataclass(frozen=True)
class Entry:
    """What became of one recording."""

    #: The recording's file.
    recording: Path
    #: 'good', 'unreliable' or 'failed'.
    status: Literal['good', 'unreliable', 'failed']
    #: The calibration's file. None if it failed.
    calibration_file: Path | None = None
    #: Whether the calibration stems from an earlier run.
    resumed: bool = False
    #: The channels that no gain repairs, by their numbers in the recording.
    bad_channels: tuple[int, ...] = ()
    #: The channels that changed significantly against the baseline, numbered alike.
    drifted_channels: tuple[int, ...] = ()
    #: Why it failed, why it is unreliable, or why its comparison is doubtful.
    message: str = ''
    #: The code of each of the calibration's findings, once, and the reasons first.
    finding_codes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Change:
    """One channel in one reliable recording, against the baseline."""

    #: The recording's file.
    recording: Path
    #: The channel's number in the recording.
    channel: int
    #: The mean change of level over frequency, in dB. NaN for a bad channel.
    level_change_db: float
    #: The same for the phase, in degrees.
    phase_change_deg: float
    #: Whether the change exceeds what the error bars allow.
    significant: bool
    #: Whether the channel is bad in this recording.
    bad: bool


@dataclass(frozen=True)
class ChannelDrift:
    """One channel over all reliable recordings, against the baseline."""

    #: The channel's number in the recording.
    channel: int
    #: Its name, if the geometry or `channel_names` gives one.
    name: str
    #: In dB, with its sign. NaN if the channel could never be compared.
    largest_level_change_db: float
    #: The same for the phase, in degrees.
    largest_phase_change_deg: float
    #: In how many recordings it had changed significantly.
    times_drifted: int
    #: The first of those, or None.
    first_drifted_in: Path | None
    #: In how many recordings no gain could repair it.
    times_bad: int


TABLES: dict[type, str] = {Entry: 'recordings.csv', Change: 'changes.csv', ChannelDrift: 'drift.csv'}

#: Tables of release 0.1.0 lack these.
_LATER_COLUMNS = {'finding_codes'}


def is_own_table(kind: type, path: Path) -> bool:
    """Tell whether an earlier run wrote this file."""
    columns = [field.name for field in fields(kind)]
    with path.open(encoding='utf-8-sig', errors='replace') as file:
        header = file.readline(1000).strip().split(',')
    return header in (columns, [name for name in columns if name not in _LATER_COLUMNS])


def write_table(kind: type, rows: Iterable[Any], folder: Path) -> None:
    """Write the rows of one kind as CSV. The byte-order mark tells spreadsheets the encoding."""
    with (
        atomic_output(folder / TABLES[kind]) as temporary,
        temporary.open('w', encoding='utf-8-sig', errors='replace', newline='') as file,
    ):
        writer = csv.writer(file)
        writer.writerow(field.name for field in fields(kind))
        writer.writerows(map(_cell, astuple(row)) for row in rows)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return '' if value != value else f'{value:z.4f}'
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, tuple):
        return ' '.join(map(str, value))
    return spreadsheet_text('' if value is None else str(value))
