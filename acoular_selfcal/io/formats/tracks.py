"""Channels that are stored one by one, each with a length, a rate and a start of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...blocks.messages import warn_user
from ...core.limits import check_channels
from ..masks import checked_pick
from ..paths import natural_order
from .sample_file import Choice

_PICK = 'Pick the microphones with --channels, or with channels= in Python.'
#: In samples. Channels that start closer together are simultaneous, as far as files round their times.
_SIMULTANEOUS = 0.01


@dataclass(frozen=True)
class Track:
    """One stored channel. What the file does not say is None or ''."""

    name: str
    length: int
    rate: float | None
    #: In seconds.
    start: float | None = None
    unit: str = ''


def pick_tracks(tracks: Sequence[Track], choice: Choice, path: Path) -> tuple[list[int], int]:
    """Return the numbers of the chosen tracks and their common length, if they make one recording."""
    numbers = checked_pick(choice.channels, len(tracks), path)
    check_channels(len(numbers))
    first = tracks[numbers[0]]
    for number in numbers[1:]:
        track = tracks[number]
        both = f'{path}: channel {numbers[0]} ({first.name}) and channel {number} ({track.name})'
        if (track.rate is None) != (first.rate is None) or not np.isclose(track.rate or 0, first.rate or 0, rtol=1e-6):
            rates = ' and '.join(f'{each.rate:g} Hz' if each.rate else 'none' for each in (first, track))
            raise ValueError(f'{both} have different sample rates, {rates}. {_PICK}')
        if track.length != first.length and not choice.has_end:
            raise ValueError(
                f'{both} differ in length, with {first.length:,} and {track.length:,} samples. '
                f'If they start together, end the recording within the shortest with --stop. {_PICK}'
            )
    picked = [tracks[number] for number in numbers]
    names = [track.name for track in picked]
    if choice.channels is None and names == sorted(names) != sorted(names, key=natural_order):
        warn_user(
            f'{path} stores its channels in alphabetical order, with 10 before 2, and they are used in that order. '
            'If the geometry is in the order of the numbers, reorder them with --channels.'
        )
    _check_starts([track for track in picked if track.start is not None], path)
    if len(units := {track.unit for track in picked if track.unit}) > 1:
        warn_user(
            f'{path} has channels in different units ({", ".join(sorted(units))}), and they are used as stored. {_PICK}'
        )
    return numbers, min(track.length for track in picked)


def _check_starts(tracks: list[Track], path: Path) -> None:
    if not (tracks and tracks[0].rate):
        return
    early, *_, late = sorted(tracks * 2, key=lambda track: track.start or 0)
    skew = ((late.start or 0) - (early.start or 0)) * tracks[0].rate
    stated = f'{path} states that {late.name} starts {skew:.4g} samples after {early.name}'
    if skew > 1 - _SIMULTANEOUS:
        raise ValueError(f'{stated}. Export all channels over the same range of time.')
    if skew > _SIMULTANEOUS:
        warn_user(f'{stated}. The samples are used as stored, so the calibration includes that delay.')
