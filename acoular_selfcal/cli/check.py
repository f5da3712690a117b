"""``check``: whether a planned measurement determines the gains."""

import argparse
from typing import Any

from ..blocks.geometry.identifiability import check_identifiability
from . import values
from .outcome import ExitCode, Outcome
from .scene import add_scene, read_scene


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command."""
    parser = commands.add_parser(
        'check',
        help='tell before measuring whether the gains can be determined',
        usage='%(prog)s --mics GEOMETRY [--num-sources N] [--distance Z] [options]',
        description='Say whether an array and its sources determine the gains uniquely, what stays free,\n'
        'and what would settle it. It needs no recording. The exit code is 3 if something stays free.',
        epilog='example:\n  acoular-selfcal check --mics tub_vogel64 --num-sources 3 --distance 1.2',
    )
    parser.add_argument(
        '--num-sources',
        type=values.count,
        metavar='N',
        help='uncorrelated sources, known ones included (default: the known ones, or else 1)',
    )
    parser.add_argument(
        '--frequency',
        type=values.positive,
        metavar='HZ',
        help='the frequency to check (default: where neighbouring sensors are half a wavelength apart)',
    )
    add_scene(parser)
    parser.set_defaults(run=run)
    return parser


def run(arguments: argparse.Namespace) -> Outcome:
    """Run the command."""
    scene = read_scene(arguments)
    result = check_identifiability(
        scene.steer,
        arguments.num_sources or len(arguments.known_source) or 1,
        frequency=arguments.frequency,
        reference_channels=scene.reference_channels,
        known_sources=scene.known_sources,
    )
    return Outcome(str(result), result.to_dict(), ExitCode.GOOD if result.unique else ExitCode.UNRELIABLE)
