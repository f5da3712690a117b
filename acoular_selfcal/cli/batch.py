"""``batch``: a whole campaign."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..calibration.summary import counted
from ..campaign import Campaign, calibrate_campaign
from ..campaign.records import TABLES
from . import values
from .method import add_method, read_method
from .outcome import ExitCode, Outcome, check_output, paragraph, signed, table


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command."""
    parser = commands.add_parser(
        'batch',
        help='calibrate many recordings one by one, and tabulate the drift',
        usage='%(prog)s RECORDING... --mics GEOMETRY -o FOLDER [--distance Z] [options]',
        description="Calibrate each recording alone, carry on past bad files, and tabulate each channel's drift.\n"
        'After an interruption, the same command does what is missing.\n'
        'The exit code is 1 if any recording failed, else 3 if any result is unreliable.',
        epilog='example:\n  acoular-selfcal batch runs/ --mics array.xml --distance 1.2 -o campaign --n-jobs 4',
    )
    parser.add_argument('recordings', nargs='+', type=Path, metavar='RECORDING', help='files, patterns, or folders')
    parser.add_argument('-o', '--output', type=Path, required=True, metavar='FOLDER', help='for results and tables')
    parser.add_argument('--force', action='store_true', help='replace results from other settings or recordings')
    parser.add_argument(
        '--baseline',
        type=Path,
        metavar='CAL.h5',
        help='measure drift against this (default: the first reliable result)',
    )
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument('--n-jobs', type=values.jobs, metavar='N', help='processes (default: 1); -1: all cores')
    workers.add_argument('--scheduler', metavar='ADDRESS', help='run on the Dask cluster with this scheduler')
    add_method(parser)
    parser.set_defaults(run=run)
    return parser


def run(arguments: argparse.Namespace) -> Outcome:
    """Run the command."""
    recipe, inputs = read_method(arguments)
    if arguments.output.is_dir():
        for name in TABLES.values():
            check_output(arguments.output / name, [*inputs, *arguments.recordings], force=True)
    campaign = calibrate_campaign(
        arguments.recordings,
        arguments.output,
        baseline=arguments.baseline,
        n_jobs=arguments.n_jobs,
        scheduler=arguments.scheduler,
        force=arguments.force,
        progress=True,
        **{field.name: getattr(recipe, field.name) for field in fields(recipe)},
    )
    statuses = {entry.status for entry in campaign.entries}
    code = (
        ExitCode.FAILED if 'failed' in statuses else ExitCode.UNRELIABLE if 'unreliable' in statuses else ExitCode.GOOD
    )
    data = {'output': arguments.output, 'baseline': campaign.baseline, 'recordings': campaign.entries}
    return Outcome(_describe(campaign, arguments.output), data | {'drift': campaign.drift}, code)


def _describe(campaign: Campaign, folder: Path) -> str:
    statuses = [entry.status for entry in campaign.entries]
    counts = ', '.join(f'{statuses.count(status)} {status}' for status in ('good', 'unreliable', 'failed'))
    resumed = sum(entry.resumed for entry in campaign.entries)
    lines = [f'{counted(len(statuses), "recording")}: {counts}.' + bool(resumed) * f' Kept {resumed} from before.']
    for entry in campaign.entries:
        if entry.message:
            lines.append(paragraph(f'{entry.recording}, {entry.status}: {entry.message}', '  - '))
    lines += [f'Wrote the calibrations and {", ".join(TABLES.values())} to {folder}.', '']
    if not campaign.drift:
        return '\n'.join([*lines, 'There is no drift table, as no reliable result could be compared.'])
    rows = [
        [
            row.channel,
            signed(row.largest_level_change_db, 2),
            signed(row.largest_phase_change_deg, 1),
            row.times_drifted,
            row.times_bad,
            row.first_drifted_in or '',
        ]
        for row in campaign.drift
    ]
    header = ['channel', 'level (dB)', 'phase (°)', 'times drifted', 'times bad', 'first drifted in']
    return '\n'.join([*lines, f'Largest change of each channel against {campaign.baseline}:', table(header, rows, [5])])
