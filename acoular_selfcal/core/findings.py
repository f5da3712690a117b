"""What was found out about a recording, beside the gains."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from .arrays import Array

#: A reason makes the result unreliable. A bad channel is one that no gain repairs. A note is for information.
Kind = Literal['reason', 'bad_channel', 'note']

_CHANNEL = re.compile(r'\{channel:(\d+)\}')
_TAKE = re.compile(r'\{take:(\d+)\}')
_RUN = re.compile(f'{_CHANNEL.pattern} to {_CHANNEL.pattern}')


@dataclass(frozen=True)
class Finding:
    """One statement on a calibration: the cause, its size and the remedy.

    Parameters
    ----------
    code
        What was found, such as ``'dead_channel'``. It stays the same in all releases, whereas the text may change.
        The manual's page of findings has an entry for each.
    text
        The finding in words. It calls channels by their numbers before any masking.
    channels
        The positions in the CSM of the channels that it concerns. For a bad channel, that one comes first.
    kind
        A ``'reason'`` makes the result unreliable, a ``'bad_channel'`` is one that no gain repairs, and a ``'note'``
        is for information.
    """

    code: str
    # In `core`, it writes a channel as {channel:N}, and a solver writes one of its takes as {take:N}.
    text: str
    channels: tuple[int, ...] = ()
    kind: Kind = 'note'


def renumbered(finding: Finding, numbers: Array) -> Finding:
    """Return the finding with each channel q, in its text too, as ``numbers[q]``."""
    text = _CHANNEL.sub(lambda match: f'{{channel:{numbers[int(match[1])]}}}', finding.text)
    return replace(finding, text=text, channels=tuple(int(numbers[channel]) for channel in finding.channels))


def with_takes(finding: Finding, places: list[int]) -> Finding:
    """Return the finding with each take by its place among those that the user gave, counted from 1."""
    return replace(finding, text=_TAKE.sub(lambda match: str(places[int(match[1])] + 1), finding.text))


def completed(finding: Finding, kind: Kind, *first: int) -> Finding:
    """Return the finding as one of this kind, whose channels include the `first` and those that its text names."""
    runs = [channel for low, high in _RUN.findall(finding.text) for channel in range(int(low), int(high) + 1)]
    channels = [*first, *finding.channels, *runs, *map(int, _CHANNEL.findall(finding.text))]
    return replace(finding, kind=kind, channels=tuple(dict.fromkeys(map(int, channels))))


def channel_list(channels: Sequence[int] | Array) -> str:
    """Return rising channels for a text, with each run of three or more as its two ends."""
    runs: list[list[int]] = []
    for channel in map(int, channels):
        if runs and channel == runs[-1][-1] + 1:
            runs[-1].append(channel)
        else:
            runs.append([channel])
    names = [[f'{{channel:{channel}}}' for channel in run] for run in runs]
    return ', '.join(f'{run[0]} to {run[-1]}' if len(run) > 2 else ', '.join(run) for run in names)
