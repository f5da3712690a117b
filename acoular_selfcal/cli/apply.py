"""``apply``: a corrected copy of a recording."""

import argparse
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from ..blocks.samples import CalibratedSamples
from ..calibration import Calibration
from ..calibration.summary import advice, counted, listed, masked_channels
from ..campaign.recipe import check_level_factors
from ..core.arrays import Array
from ..io.geometry import locate_file
from ..io.levels import read_levels
from ..io.recordings import Recording, read_recording
from ..io.writers import SUFFIXES, write_recording
from . import values
from .outcome import Outcome, check_output, judged, paragraph

_VALUES_PER_BLOCK = 2**19


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command."""
    parser = commands.add_parser(
        'apply',
        help='write a corrected copy of a recording',
        description='Filter each channel so that its errors of level and phase are gone.\n'
        'The copy has the same length and the same channels, as 32-bit floats. Masked channels are not filtered.',
        epilog='example:\n  acoular-selfcal apply run.h5 cal.h5 -o corrected.wav',
    )
    parser.add_argument('recording', type=Path, metavar='RECORDING', help='HDF5, WAV or FLAC')
    parser.add_argument('calibration', type=Path, metavar='CAL.h5', help='from estimate, batch or Calibration.save')
    values.add_output(parser, 'OUT', 'Acoular time data (.h5) or a WAV file (.wav)')
    levels = parser.add_mutually_exclusive_group()
    levels.add_argument(
        '--calib', metavar='XML', help='an Acoular level calibration to apply too (default: the one given to estimate)'
    )
    levels.add_argument('--no-calib', action='store_true', help='the recording has had its level calibration already')
    values.add_reading(parser)
    parser.set_defaults(run=run)
    return parser


def run(arguments: argparse.Namespace) -> Outcome:
    """Run the command."""
    output = arguments.output
    level_file = None if arguments.calib is None else locate_file(arguments.calib)
    check_output(output, [arguments.recording, arguments.calibration, level_file], arguments.force)
    if output.suffix.lower() not in SUFFIXES:
        raise ValueError(f'The name {output} must end in .h5 or .wav, which chooses the format.')
    recording = read_recording(arguments.recording, **values.reading(arguments))
    if not isinstance(recording, Recording):
        raise ValueError(f'{arguments.recording} holds cross-spectra, not samples. Use CalibratedSpectra in Python.')
    calibration = Calibration.load(arguments.calibration)
    shape = int(recording.num_samples), int(recording.num_channels)

    masked, total = masked_channels(calibration), calibration.num_channels_total
    # A recording that was stored without the masked channels is welcome too.
    passed = masked if shape[1] == total else []
    factors = calibration.settings.get('level_factors') if level_file is None else read_levels(level_file)
    factors = None if factors is None or arguments.no_calib else np.array(factors)
    if factors is not None:
        if len(factors) == total and shape[1] == total - len(masked):
            factors = factors[calibration.channel_numbers]
        check_level_factors(factors, shape[1], passed)

    write_recording(_corrected(recording, calibration, passed, factors), shape, recording.sample_freq, output)
    lines = [f'Wrote {output}: {counted(shape[1], "channel")}, {shape[0] / recording.sample_freq:.4g} s.']
    if factors is not None:
        lines.append(f'It includes the level calibration {level_file or "that was given to estimate"}.')
    if passed:
        lines.append(f'Masked in the calibration, and not filtered: {listed(passed)}.')
    lines += [paragraph(text) for text in advice(calibration)]
    data = {
        'output': output,
        'reliable': calibration.reliable,
        'num_samples': shape[0],
        'num_channels': shape[1],
        'sample_freq': recording.sample_freq,
        'unfiltered_channels': passed,
        'levels_applied': factors is not None,
        'advice': advice(calibration),
    }
    return Outcome('\n'.join(lines), data, judged(calibration))


def _corrected(
    recording: Recording, calibration: Calibration, passed: list[int], factors: Array | None
) -> Iterator[Array]:
    length = max(1, _VALUES_PER_BLOCK // recording.num_channels)
    valid = copy(recording).trait_set(invalid_channels=passed, progress=True)
    originals = recording.result(length)
    for block in CalibratedSamples(source=valid, calibration=calibration).result(length):
        if not np.isfinite(block).all():
            channel = np.arange(recording.num_channels)[valid.channels][np.isfinite(block).all(axis=0).argmin()]
            raise ValueError(f'Channel {channel} of {recording.file} holds samples that are not finite. Mend them.')
        whole = block
        if passed:
            whole = next(originals)
            whole[:, valid.channels] = block
        yield whole if factors is None else whole * factors
