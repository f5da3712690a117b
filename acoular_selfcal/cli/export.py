"""``report`` and ``export``: a calibration for people and for other programs."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..calibration import Calibration
from ..calibration.displacement import has_moved
from ..calibration.summary import advised_mask, listed, verdict
from ..calibration.third_octaves import third_octaves
from ..calibration.tolerance import FAIL, INCONCLUSIVE, PASS, REFERENCE, decide
from ..calibration.turning import has_turned
from ..io.exports import export_calib_xml, export_csv
from ..io.geometry import locate_file, read_geometry
from ..io.geometry_exports import export_geometry_csv, export_geometry_xml
from ..io.third_octave_export import export_third_octave_csv
from ..report import write_report
from ..report.record import in_ranges
from . import values
from .estimate import facts
from .outcome import Outcome, check_output, judged, paragraph


def add_report_parser(commands: Any) -> argparse.ArgumentParser:
    """Add ``report``."""
    parser = commands.add_parser(
        'report',
        help='write an HTML page about a calibration',
        description='Write a self-contained report. Its first printed page stands alone, and the others record the\n'
        'measurement, third-octave tables, plots and positions. For a PDF, print it from a browser.',
        epilog='examples:\n  acoular-selfcal report cal.h5 -o report.html\n'
        '  acoular-selfcal report cal.h5 -o report.html --tolerance 0.5 5 --band 500 8000 --signature',
    )
    parser.add_argument('calibration', type=Path, metavar='CAL.h5', help='the calibration')
    values.add_output(parser, 'REPORT.html', 'the page to write')
    parser.add_argument('--title', help="the page's heading (default: the calibration's file name)")
    _add_tolerance(parser)
    values.add_band(parser, 'the third-octave bands to list and to judge, by their centres in Hz (default: all solved)')
    group = parser.add_argument_group('for the first page')
    group.add_argument('--operator', metavar='NAME', help='who measured')
    group.add_argument('--customer', metavar='NAME', help='for whom')
    group.add_argument('--serial-number', metavar='TEXT', help='of the array')
    group.add_argument('--signature', action='store_true', help='add a line to sign on')
    parser.set_defaults(run=run_report)
    return parser


def _add_tolerance(parser: argparse.ArgumentParser) -> None:
    purpose = 'say of each channel whether it passes, fails or is inconclusive, in third-octave bands and with k = 2'
    parser.add_argument('--tolerance', nargs=2, type=values.positive, metavar=('DB', 'DEG'), help=purpose)


def run_report(arguments: argparse.Namespace) -> Outcome:
    """Run ``report``."""
    calibration = _load(arguments)
    title = arguments.title or f'Array self-calibration: {arguments.calibration.name}'
    names = ('tolerance', 'band', 'operator', 'customer', 'serial_number', 'signature')
    options = {name: getattr(arguments, name) for name in names}
    write_report(arguments.calibration, arguments.output, title=title, progress=True, **options)
    return _with_decisions(_written(calibration, arguments.output), calibration, arguments)


def _with_decisions(outcome: Outcome, calibration: Calibration, arguments: argparse.Namespace) -> Outcome:
    """Add which channels meet the tolerance. Like a bad channel, one that fails leaves the exit code alone."""
    if arguments.tolerance is None:
        return outcome
    bands = third_octaves(calibration, arguments.band)
    decisions = decide(calibration, bands, arguments.tolerance)
    numbers = {
        kind: calibration.channel_numbers[[each == kind for each in decisions.channels]].tolist()
        for kind in (PASS, FAIL, INCONCLUSIVE, REFERENCE)
    }
    lines = [f'Against ±{decisions.level_db:g} dB and ±{decisions.phase_deg:g}°:']
    lines += [paragraph(in_ranges(channels), f'  {kind:<14}') for kind, channels in numbers.items() if channels]
    limits = {'level_db': decisions.level_db, 'phase_deg': decisions.phase_deg, 'bands_hz': bands.centres}
    return replace(
        outcome, text='\n'.join([outcome.text, *lines]), data={**outcome.data, 'tolerance': limits | numbers}
    )


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add ``export``."""
    parser = commands.add_parser(
        'export',
        help="write a calibration as CSV or as Acoular's level XML, or its refined geometry",
        description='The name of the output chooses the format.\n'
        '  .csv  gains (recorded = gain x true) in dB and degrees, a row for each bin and channel\n'
        '  .xml  one level correction per channel, for acoular.Calib; phase is dropped\n'
        'With --third-octaves, the CSV has a row for each channel and band, with expanded uncertainties.\n'
        'With --geometry, both hold the refined positions of all channels, and the XML is for acoular.MicGeom.\n'
        'Only the XML holds the refined orientation of vector sensors.',
        epilog='examples:\n  acoular-selfcal export cal.h5 -o levels.xml --band 500 4000\n'
        '  acoular-selfcal export cal.h5 --geometry -o refined.xml',
    )
    parser.add_argument('calibration', type=Path, metavar='CAL.h5', help='the calibration')
    values.add_output(parser, 'OUT', 'a .csv or .xml file')
    values.add_band(parser, 'in Hz: what to average for XML, or which third octaves to list (default: all solved)')
    parser.add_argument('--third-octaves', action='store_true', help='write a CSV table in third-octave bands')
    _add_tolerance(parser)
    parser.add_argument('--geometry', action='store_true', help='write the refined geometry in place of the gains')
    parser.add_argument(
        '--without-bad-channels',
        action='store_true',
        help='make --geometry list only the usable channels, as in the copy that apply writes with this flag',
    )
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
    if arguments.tolerance and not arguments.third_octaves:
        raise ValueError('--tolerance judges third-octave bands. Add --third-octaves, or leave it out.')
    if arguments.third_octaves and (arguments.geometry or suffix != '.csv'):
        raise ValueError('--third-octaves writes the gains as CSV. End the name in .csv, and leave out --geometry.')
    if arguments.geometry:
        return _export_geometry(calibration, arguments)
    if arguments.mics is not None:
        raise ValueError('--mics serves the export of the geometry. Add --geometry, or leave it out.')
    if arguments.without_bad_channels:
        raise ValueError('--without-bad-channels serves the export of the geometry. Add --geometry, or leave it out.')
    if arguments.third_octaves:
        export_third_octave_csv(calibration, arguments.output, band=arguments.band, tolerance=arguments.tolerance)
        return _with_decisions(_written(calibration, arguments.output), calibration, arguments)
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
    mics = file and read_geometry(file, **values.geometry_reading(arguments))
    export(calibration, arguments.output, mics=mics, without_bad_channels=arguments.without_bad_channels)
    remarks = [] if has_moved(calibration) else ['The calibration moved no microphone: these are the stated positions.']
    if has_turned(calibration) and export is export_geometry_xml:
        remarks.append('The vector sensors have their refined orientation.')
    if calibration.speed_of_sound:
        remarks.append(f'Use it with a speed of sound of {calibration.speed_of_sound:.5g} m/s.')
    dropped = advised_mask(calibration) if arguments.without_bad_channels else []
    if dropped:
        remarks.append(f'Left out as bad or masked: {listed(dropped)}. It fits the copy from apply with the same flag.')
    outcome = _written(calibration, arguments.output, *remarks, only_usable=arguments.without_bad_channels)
    return replace(outcome, data={**outcome.data, 'dropped_channels': dropped})


def _load(arguments: argparse.Namespace) -> Calibration:
    check_output(arguments.output, [arguments.calibration], arguments.force)
    return Calibration.load(arguments.calibration)


def _written(calibration: Calibration, output: Path, *remarks: str, only_usable: bool = False) -> Outcome:
    text = '\n'.join([verdict(calibration, only_usable), f'Wrote {output}.', *remarks])
    return Outcome(text, {'output': output, **facts(calibration)}, judged(calibration))
