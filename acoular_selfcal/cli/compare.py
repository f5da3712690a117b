"""``compare``: which channels changed between two calibrations."""

import argparse
from pathlib import Path
from typing import Any

from ..calibration import Calibration
from ..calibration.summary import counted, listed
from ..campaign.drift import changes_since
from .outcome import Outcome, judged, signed, table


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command."""
    parser = commands.add_parser(
        'compare',
        help='name the channels that drifted between two calibrations',
        description='Name the channels whose gain changed by more than the error bars allow.\n'
        'Drift is a finding and leaves the exit code at 0; it is 3 if either calibration is unreliable.',
        epilog='example:\n  acoular-selfcal compare monday.h5 friday.h5',
    )
    parser.add_argument('before', type=Path, metavar='BEFORE.h5', help='the earlier calibration')
    parser.add_argument('after', type=Path, metavar='AFTER.h5', help='the later one')
    parser.add_argument('--all', action='store_true', help='list the unchanged channels too')
    parser.set_defaults(run=run)
    return parser


def run(arguments: argparse.Namespace) -> Outcome:
    """Run the command."""
    before, after = Calibration.load(arguments.before), Calibration.load(arguments.after)
    changes = changes_since(before, after, arguments.after)
    drifted, bad = [c.channel for c in changes if c.significant], [c.channel for c in changes if c.bad]
    total = counted(len(changes), 'channel')
    lines = [f'{len(drifted)} of {total} drifted: {listed(drifted)}.' if drifted else f'None of {total} drifted.']
    if bad:
        lines.append(f'Bad in {arguments.after}: {listed(bad)}.')
    rows = [
        [
            c.channel,
            signed(c.level_change_db, 2),
            signed(c.phase_change_deg, 1),
            'drifted' * c.significant or 'bad' * c.bad,
        ]
        for c in changes
        if arguments.all or c.significant
    ]
    if rows:
        lines.append(table(['channel', 'level (dB)', 'phase (°)', ''], rows, left=[3]))
    names = ('channel', 'level_change_db', 'phase_change_deg', 'significant', 'bad')
    data = {
        'reliable': before.reliable and after.reliable,
        'drifted': drifted,
        'bad_channels': bad,
        'channels': [{name: getattr(change, name) for name in names} for change in changes],
    }
    return Outcome('\n'.join(lines), data, judged(before, after))
