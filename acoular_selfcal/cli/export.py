"""``report`` and ``export``: a calibration for people and for other programs."""

import argparse
from pathlib import Path
from typing import Any

from ..calibration import Calibration
from ..calibration.summary import verdict
from ..io.exports import export_calib_xml, export_csv
from ..report import write_report
from . import values
from .estimate import facts
from .outcome import Outcome, check_output, judged


def add_report_parser(commands: Any) -> argparse.ArgumentParser:
    """Add ``report``."""
    parser = commands.add_parser(
        'report',
        help='write an HTML page about a calibration',
        description='Write one self-contained page: verdict, channels, level and phase, array, misfit and maps.',
        epilog='example:\n  acoular-selfcal report cal.h5 -o report.html',
    )
    parser.add_argument('calibration', type=Path, metavar='CAL.h5', help='the calibration')
    values.add_output(parser, 'REPORT.html', 'the page to write')
    parser.add_argument('--title', help="the page's heading (default: the calibration's file name)")
    parser.set_defaults(run=run_report)
    return parser


def run_report(arguments: argparse.Namespace) -> Outcome:
    """Run ``report``."""
    calibration = _load(arguments)
    title = arguments.title or f'Array self-calibration: {arguments.calibration.name}'
    write_report(calibration, arguments.output, title=title)
    return _written(calibration, arguments.output)


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add ``export``."""
    parser = commands.add_parser(
        'export',
        help="write a calibration as CSV or as Acoular's level XML",
        description='The name of the output chooses the format.\n'
        '  .csv  gains (recorded = gain x true) in dB and degrees, a row for each bin and channel\n'
        '  .xml  one level correction per channel, for acoular.Calib; phase is dropped',
        epilog='example:\n  acoular-selfcal export cal.h5 -o levels.xml --band 500 4000',
    )
    parser.add_argument('calibration', type=Path, metavar='CAL.h5', help='the calibration')
    values.add_output(parser, 'OUT', 'a .csv or .xml file')
    values.add_band(parser, 'for XML, the frequencies in Hz over which to average (default: all solved)')
    parser.set_defaults(run=run_export)
    return parser


def run_export(arguments: argparse.Namespace) -> Outcome:
    """Run ``export``."""
    calibration = _load(arguments)
    suffix = arguments.output.suffix.lower()
    if suffix == '.xml':
        export_calib_xml(calibration, arguments.output, band=arguments.band)
    elif suffix != '.csv':
        raise ValueError(f'The name {arguments.output} must end in .csv or .xml, which chooses the format.')
    elif arguments.band:
        raise ValueError('A CSV file holds all bins. Leave out --band.')
    else:
        export_csv(calibration, arguments.output)
    return _written(calibration, arguments.output)


def _load(arguments: argparse.Namespace) -> Calibration:
    check_output(arguments.output, [arguments.calibration], arguments.force)
    return Calibration.load(arguments.calibration)


def _written(calibration: Calibration, output: Path) -> Outcome:
    return Outcome(
        f'{verdict(calibration)}\nWrote {output}.', {'output': output, **facts(calibration)}, judged(calibration)
    )
