"""``estimate``: from recordings to a calibration file."""

import argparse
from typing import Any

from ..calibration import Calibration
from ..calibration.displacement import geometry_change
from ..calibration.findings import UNSPECIFIED
from ..calibration.summary import (
    WITHOUT_BAD_CHANNELS,
    advice,
    advised_mask,
    channel_name,
    corrects,
    findings_as_recorded,
    key_figures,
    summarise_channels,
    verdict,
)
from ..calibration.turning import turned_sensors
from ..core.findings import Finding
from ..io.formats.combined import AUDIO_SUFFIXES
from ..io.paths import files_in
from ..io.recordings import recording_paths
from ..report.record import unusual_inputs
from . import values
from .method import add_method, read_method
from .outcome import Outcome, check_output, judged, paragraph


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command."""
    parser = commands.add_parser(
        'estimate',
        help='calibrate an array from recordings',
        usage='%(prog)s RECORDING... --mics GEOMETRY -o CAL.h5 [--distance Z] [options]',
        description='Estimate level and phase of every channel from the recorded sound itself.\n'
        'Several recordings of one array give one joint calibration.',
        epilog='example:\n  acoular-selfcal estimate run.h5 --mics array.xml --distance 1.2 -o cal.h5',
    )
    values.add_recordings(parser)
    values.add_output(parser, 'CAL.h5', 'the calibration file to write')
    parser.add_argument(
        '--n-jobs',
        type=values.jobs,
        default=1,
        metavar='N',
        help='processes that share the bins, for coarray-sdp and element-space (default: 1); -1: all cores',
    )
    add_method(parser)
    parser.set_defaults(run=run)
    return parser


def run(arguments: argparse.Namespace) -> Outcome:
    """Run the command."""
    recordings = recording_paths(arguments.recordings)
    recipe, inputs = read_method(arguments, arguments.n_jobs)
    inputs += [*recordings, *(file for path in recordings if path.is_dir() for file in files_in(path, AUDIO_SUFFIXES))]
    check_output(arguments.output, inputs, arguments.force)
    calibration = recipe.calibrate([recordings] if arguments.join else recordings, progress=True)
    # Another run may have taken the name in the meantime.
    check_output(arguments.output, inputs, arguments.force)
    calibration.save(arguments.output)
    return Outcome(
        f'{describe(calibration)}\n\nWrote {arguments.output}.',
        {'output': arguments.output, **facts(calibration)},
        judged(calibration),
    )


def describe(calibration: Calibration) -> str:
    """Return the summary for the terminal."""
    findings = findings_as_recorded(calibration)
    lines = [
        verdict(calibration),
        *(paragraph(_line(one, calibration), '  - ') for one in findings if one.kind != 'note'),
    ]
    if calibration.bad_channels:
        mask = advised_mask(calibration)
        how = f'--invalid-channels {",".join(map(str, mask))}, or in Acoular with invalid_channels = {mask}.'
        lines.append(paragraph(f'{WITHOUT_BAD_CHANNELS} Or mask with {how}', '  '))
    lines += [paragraph(text, '  - ') for text in advice(calibration)]
    figures = key_figures(calibration) | unusual_inputs(calibration)
    width = max(14, 2 + max(map(len, figures)))
    lines += ['', *(paragraph(text, f'  {name:<{width}}') for name, text in figures.items())]
    if calibration.notes:
        lines += ['', *(paragraph(_line(one, calibration), 'Note: ') for one in findings if one.kind == 'note')]
    return '\n'.join(lines)


def _line(finding: Finding, calibration: Calibration) -> str:
    text = finding.text if finding.code == UNSPECIFIED else f'{finding.text} [{finding.code}]'
    if finding.kind != 'bad_channel':
        return text
    name = channel_name(calibration, finding.channels[0])
    return f'Channel {finding.channels[0]}{name and f" ({name})"}: {text}'


def facts(calibration: Calibration) -> dict[str, Any]:
    """Return the summary for programs. Channels have their numbers in the recording."""
    solved = calibration.frequencies[calibration.solved]
    return {
        'reliable': calibration.reliable,
        'reasons': calibration.reasons,
        'notes': calibration.notes,
        'bad_channels': calibration.channel_numbers[list(calibration.bad_channels)],
        'invalid_channels': advised_mask(calibration),
        'band_hz': [solved.min(), solved.max()] if solved.size else None,
        'solved_bins': solved.size,
        'source_positions': calibration.source_positions.T,
        'far_field': calibration.far_field,
        'channels': summarise_channels(calibration),
        'source_ranges': calibration.source_ranges,
        'refined_positions': calibration.refined_positions.T,
        'position_std': calibration.position_std.T,
        'speed_of_sound': calibration.speed_of_sound,
        'speed_of_sound_std': calibration.speed_of_sound_std,
        'geometry': geometry_change(calibration),
        'advice': advice(calibration),
        'findings': findings_as_recorded(calibration),
        'corrects': corrects(calibration),
        'refined_axes': calibration.refined_axes.T,
        'axis_std_deg': calibration.axis_std_deg,
        'turned_sensors': turned_sensors(calibration),
    }
