"""Checked values of flags, and the flags that several commands share."""

import argparse
import math
import re
from pathlib import Path
from typing import Any

from ..core.limits import MAX_CHANNELS
from ..io.formats.detection import READABLE
from ..io.position_table import METRES_PER_UNIT


def number(text: str) -> float:
    """Return a finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f'{text!r} is not a number{", as 1.5 is" if "," in text else ""}')
    return value


def positive(text: str) -> float:
    """Return a number above zero."""
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f'{text} is not above zero')
    return value


def non_negative(text: str) -> float:
    """Return a number from zero up."""
    if (value := number(text)) < 0:
        raise argparse.ArgumentTypeError(f'{text} is below zero')
    return abs(value)


def nonzero(text: str) -> float:
    """Return a number other than zero."""
    if (value := number(text)) == 0:
        raise argparse.ArgumentTypeError('it cannot be zero')
    return value


def count(text: str) -> int:
    """Return a whole number from 1."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f'{text!r} is not a whole number from 1')
    return int(text)


def jobs(text: str) -> int:
    """Return a number of processes, or -1 for one on each core."""
    return -1 if text == '-1' else count(text)


class Channels(argparse.Action):
    """Collects channel numbers, written as ``1 7``, ``1,7`` or ``8-15``."""

    keeps_order = False

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        channels = list(getattr(namespace, self.dest) or ())
        for word in ' '.join(values).replace(',', ' ').split():
            found = re.fullmatch(r'(\d+)(?:-(\d+))?', word)
            if not found or not int(found[1]) <= int(found[2] or found[1]) < MAX_CHANNELS:
                raise argparse.ArgumentError(self, f'{word!r} is not a channel number, nor a range such as 8-15')
            channels += range(int(found[1]), int(found[2] or found[1]) + 1)
        setattr(namespace, self.dest, channels if self.keeps_order else sorted(set(channels)))


class OrderedChannels(Channels):
    """Collects them in the given order."""

    keeps_order = True


def add_channels(group: Any, flag: str, purpose: str) -> None:
    """Add a flag that takes channel numbers."""
    group.add_argument(flag, nargs='+', action=Channels, default=[], metavar='N', help=purpose)


def add_band(group: Any, purpose: str) -> None:
    """Add the flag for a range of frequencies."""
    group.add_argument('--band', nargs=2, type=number, metavar=('LOW', 'HIGH'), help=purpose)


def add_output(parser: argparse.ArgumentParser, metavar: str, purpose: str) -> None:
    """Add the flags for the file to write."""
    parser.add_argument('-o', '--output', type=Path, required=True, metavar=metavar, help=purpose)
    parser.add_argument('--force', action='store_true', help='replace an existing output, though never an input')


def add_recordings(parser: argparse.ArgumentParser) -> None:
    """Add the recordings of a command that takes folders of mono files, and the parts of a take."""
    purpose = f'{READABLE}; or a folder with a mono file for each channel'
    parser.add_argument('recordings', nargs='+', type=Path, metavar='RECORDING', help=purpose)
    parser.add_argument('--join', action='store_true', help='the recordings are the parts of one take, in this order')


def add_reading(parser: argparse.ArgumentParser) -> Any:
    """Add the flags for what a recording's file may leave open, and return the group of those for what to use of it."""
    group = parser.add_argument_group('what the recording does not say')
    group.add_argument('--sample-freq', type=positive, metavar='HZ', help='the sample rate')
    group.add_argument('--dataset', metavar='NAME', help='the dataset, variable or group of the samples, if several')
    group.add_argument('--channel-axis', type=int, choices=(0, 1), help='its axis of channels (default: the shorter)')
    group = parser.add_argument_group('what to use of the recording')
    group.add_argument(
        '--channels',
        nargs='+',
        action=OrderedChannels,
        metavar='N',
        help="the file's channels that are the array's, from 0 and in the order of the geometry (default: all); "
        'other flags and the results count these from 0',
    )
    group.add_argument(
        '--start', type=non_negative, metavar='SECONDS', help='where to begin (default: the first sample)'
    )
    group.add_argument('--stop', type=positive, metavar='SECONDS', help='where to end (default: the last sample)')
    return group


def reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return those flags as keywords of `read_recording`."""
    names = ('sample_freq', 'dataset', 'channel_axis', 'channels', 'start', 'stop')
    return {name: getattr(arguments, name) for name in names}


def add_geometry_reading(group: Any) -> None:
    """Add the flags for what a geometry's file may leave open."""
    group.add_argument('--mics-unit', choices=METRES_PER_UNIT, help='for a geometry that states none (default: m)')
    group.add_argument('--mics-dataset', metavar='NAME', help="the geometry's variable or sheet, if there are several")
    group.add_argument('--mics-encoding', metavar='NAME', help='the code page of its text, such as cp1251 or gbk')


def geometry_reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return those flags as keywords of `read_geometry`."""
    return {name: getattr(arguments, f'mics_{name}') for name in ('unit', 'dataset', 'encoding')}
