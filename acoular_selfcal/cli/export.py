"""``report`` and ``export``: a calibration for people and for other programs."""

import argparse
from pathlib import Path
from typing import Any

from ..calibration import Calibration
from ..calibration.displacement import has_moved
from ..calibration.summary import verdict
from ..io.exports import export_calib_xml, export_csv
from ..io.geometry import locate_file, read_geometry
from ..io.geometry_exports import export_geometry_csv, export_geometry_xml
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
        help="write a calibration as CSV or as Acoular's level XML, or its refined geometry",
        description='The name of the output chooses the format.\n'
        '  .csv  gains (recorded = gain x true) in dB and degrees, a row for each bin and channel\n'
        '  .xml  one level correction per channel, for acoular.Calib; phase is dropped\n'
        'With --geometry, both hold the refined positions of all channels, and the XML is for acoular.MicGeom.',
        epilog='examples:\n  acoular-selfcal export cal.h5 -o levels.xml --band 500 4000\n'
        '  acoular-selfcal export cal.h5 --geometry -o refined.xml',
    )
    parser.add_argument('calibration', type=Path, metavar='CAL.h5', help='the calibration')
    values.add_output(parser, 'OUT', 'a .csv or .xml file')
    values.add_band(parser, 'for XML, the frequencies in Hz over which to average (default: all solved)')
    parser.add_argument('--geometry', action='store_true', help='write the refined geometry in place of the gains')
    parser.add_argument(
        '--mics',
        metavar='GEOMETRY',
        help='the stated geometry, for --geometry from a calibration that does not record its masked channels',
    )
    values.add_geometry_reading(parser)
    parser.set_defaults(run=run_export)
    return parser


def run_export(arguments: argparse.Namespace) -> Outcome:
    """Run ``export``."""
    calibration = _load(arguments)
    suffix = arguments.output.suffix.lower()
    if suffix not in ('.csv', '.xml'):
        raise ValueError(f'The name {arguments.output} must end in .csv or .xml, which chooses the format.')
    for name, value in values.geometry_reading(arguments).items():
        if value and arguments.mics is None:
            raise ValueError(f'--mics-{name} is the {name} of --mics. Give both, or neither.')
    if arguments.geometry:
        return _export_geometry(calibration, arguments)
    if arguments.mics is not None:
        raise ValueError('--mics serves the export of the geometry. Add --geometry, or leave it out.')
    if suffix == '.xml':
        export_calib_xml(calibration, arguments.output, band=arguments.band)
    elif arguments.band:
        raise ValueError('A CSV file holds all bins. Leave out --band.')
    else:
        export_csv(calibration, arguments.output)
    return _written(calibration, arguments.output)


def _export_geometry(calibration: Calibration, arguments: argparse.Namespace) -> Outcome:
    if arguments.band:
        raise ValueError('The geometry is the same at all frequencies. Leave out --band.')
    file = None if arguments.mics is None else locate_file(arguments.mics)
    check_output(arguments.output, [file], arguments.force)
    export = export_geometry_xml if arguments.output.suffix.lower() == '.xml' else export_geometry_csv
    export(calibration, arguments.output, mics=file and read_geometry(file, **values.geometry_reading(arguments)))
    remarks = [] if has_moved(calibration) else ['The calibration moved no microphone: these are the stated positions.']
    if calibration.speed_of_sound:
        remarks.append(f'Use it with a speed of sound of {calibration.speed_of_sound:.5g} m/s.')
    return _written(calibration, arguments.output, *remarks)


def _load(arguments: argparse.Namespace) -> Calibration:
    check_output(arguments.output, [arguments.calibration], arguments.force)
    return Calibration.load(arguments.calibration)


def _written(calibration: Calibration, output: Path, *remarks: str) -> Outcome:
    text = '\n'.join([verdict(calibration), f'Wrote {output}.', *remarks])
    return Outcome(text, {'output': output, **facts(calibration)}, judged(calibration))
