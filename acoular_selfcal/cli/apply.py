"""``apply``: a corrected copy of a recording."""

import argparse
from collections.abc import Iterator
from copy import copy
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from .._support.checksums import file_record
from ..blocks.messages import warn_user
from ..blocks.samples import CalibratedSamples
from ..calibration import Calibration
from ..calibration.selection import check_some_usable
from ..calibration.summary import advice, advised_mask, corrects, counted, findings_as_recorded, listed, masked_channels
from ..campaign.recipe import check_level_factors
from ..core.arrays import Array
from ..io.full_scale import full_scale_of_counts
from ..io.geometry import locate_file
from ..io.levels import read_levels
from ..io.marks import MARK_OPENING, notes_of_copy
from ..io.recordings import Recording, read_recording, recording_paths
from ..io.writers import SUFFIXES, write_recording
from ..report.record import in_ranges, takes_of
from ..version import __version__
from . import values
from .outcome import Outcome, check_output, judged, paragraph

_VALUES_PER_BLOCK = 2**19


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command."""
    parser = commands.add_parser(
        'apply',
        help='write a corrected copy of a recording',
        description='Filter each channel so that its errors of level and phase are gone.\n'
        'The copy has the same length and the same channels, as 32-bit floats. Masked channels are not filtered.\n'
        'It keeps the metadata, and is marked as corrected. Correcting it again needs --force.',
        epilog='example:\n  acoular-selfcal apply run.h5 cal.h5 -o corrected.wav',
    )
    values.add_recordings(parser)
    parser.add_argument('calibration', type=Path, metavar='CAL.h5', help='from estimate, batch or Calibration.save')
    values.add_output(parser, 'OUT', 'Acoular time data (.h5) or a WAV file (.wav)')
    levels = parser.add_mutually_exclusive_group()
    levels.add_argument(
        '--calib', metavar='XML', help='an Acoular level calibration to apply too (default: the one given to estimate)'
    )
    levels.add_argument('--no-calib', action='store_true', help='the recording has had its level calibration already')
    parser.add_argument(
        '--without-bad-channels',
        action='store_true',
        help='leave bad and masked channels out of the copy; export --geometry has the same flag',
    )
    values.add_reading(parser)
    parser.set_defaults(run=run)
    return parser


def run(arguments: argparse.Namespace) -> Outcome:
    """Run the command."""
    output = arguments.output
    level_file = None if arguments.calib is None else locate_file(arguments.calib)
    paths = recording_paths(arguments.recordings)
    check_output(output, [*paths, arguments.calibration, level_file], arguments.force)
    if output.suffix.lower() not in SUFFIXES:
        raise ValueError(f'The name {output} must end in .h5 or .wav, which chooses the format.')
    is_wav = output.suffix.lower() == '.wav'
    if is_wav and any(output.parent.samefile(path) for path in paths):
        raise ValueError(f'In {output.parent}, the copy would count as one more channel. Write it to another folder.')
    recording, calibration = _open(paths, arguments)
    shape = int(recording.num_samples), int(recording.num_channels)

    masked, total = masked_channels(calibration), calibration.num_channels_total
    # A recording that was stored without the masked channels is welcome too.
    passed = masked if shape[1] == total else []
    dropped = _unusable(calibration, shape[1]) if arguments.without_bad_channels else []
    kept = np.delete(np.arange(shape[1]), dropped)
    check_some_usable(len(kept))
    passed = [channel for channel in passed if channel not in dropped]
    factors = calibration.settings.get('level_factors') if level_file is None else read_levels(level_file)
    factors = None if factors is None or arguments.no_calib else np.array(factors)
    if factors is not None:
        if len(factors) == total and shape[1] == total - len(masked):
            factors = factors[calibration.channel_numbers]
        check_level_factors(factors, shape[1], passed + dropped)
        factors = factors[kept]

    full_scale = full_scale_of_counts(recording, factors) if is_wav else 1
    mark = _mark(arguments.calibration, calibration, factors is not None, full_scale)
    mark += f' These channels are left out: {listed(dropped)}.' * bool(dropped)
    picked, count = [recording.data.picked[channel] for channel in kept], recording.data.channels_in_file
    shape = shape[0], len(kept)
    stretch = range(*slice(recording.start, recording.stop).indices(recording.num_samples_total))
    notes = notes_of_copy(recording.data, stretch, picked, mark)
    scale = (1 if factors is None else factors) / full_scale
    blocks = _corrected(recording, calibration, passed, dropped, scale, is_wav)
    write_recording(blocks, shape, recording.sample_freq, output, notes)
    lines = [f'Wrote {output}: {counted(shape[1], "channel")}, {shape[0] / recording.sample_freq:.4g} s.']
    if picked != list(range(count)):
        lines.append(f"It holds the channels {in_ranges(picked)} of the recording's {count}, and needs no --channels.")
    if dropped:
        geometry = 'Its geometry comes from export --geometry --without-bad-channels.'
        lines.append(paragraph(f'Left out as bad or masked: {listed(dropped)}. {geometry}'))
    if full_scale != 1:
        lines.append(f'The recording holds counts. They are divided by {full_scale}, which is full scale in the copy.')
    if notes.left_out:
        lines.append(
            paragraph(f'Only in the original: {", ".join(notes.left_out[:8])}{" …" * (len(notes.left_out) > 8)}.')
        )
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
        'channels': picked,
        'divided_by': full_scale,
        'not_copied': notes.left_out,
        'dropped_channels': dropped,
        'findings': findings_as_recorded(calibration),
        'corrects': corrects(calibration),
    }
    return Outcome('\n'.join(lines), data, judged(calibration))


def _unusable(calibration: Calibration, count: int) -> list[int]:
    """Return the bad and masked ones among a recording's channels. Any other count is another array's."""
    if count == calibration.num_channels_total:
        return advised_mask(calibration)
    return list(calibration.bad_channels) if count == len(calibration.channel_numbers) else []


def _open(paths: list[Path], arguments: argparse.Namespace) -> tuple[Recording, Calibration]:
    if len(paths) > 1 and not arguments.join:
        raise ValueError(
            f'apply corrects one recording, but got {len(paths)}. For the parts of one take, add --join. '
            'For a mono file of each channel, give their folder.'
        )
    reading = values.reading(arguments)
    try:
        calibration = Calibration.load(arguments.calibration)
    except ValueError:
        # If the two files are swapped, the recording's error says so.
        read_recording(paths, **reading)
        raise
    recording = _read_as_calibrated(paths, reading, calibration)
    if not isinstance(recording, Recording):
        raise ValueError(f'{paths[0]} holds cross-spectra, not samples. Use CalibratedSpectra in Python.')
    if recording.correction and not arguments.force:
        raise ValueError(
            f'{paths[0]} is corrected already, and a second correction would bring the errors back, reversed. '
            f'Use the original, or add --force. Its mark says: {recording.correction}'
        )
    return recording, calibration


def _read_as_calibrated(paths: list[Path], reading: dict[str, Any], calibration: Calibration) -> Any:
    """A file with as many channels as the calibration's own has its microphones on the same ones."""
    recording = read_recording(paths, **reading)
    take = next(iter(takes_of(calibration)), {})
    is_open = reading['channels'] is None and isinstance(recording, Recording) and not recording.correction
    if is_open and take.get('channels_in_file') == recording.num_channels:
        return read_recording(paths, **reading | {'channels': take['channels']})
    return recording


def _mark(path: Path, calibration: Calibration, has_levels: bool, full_scale: int) -> str:
    record = file_record(path)
    return (
        f'{MARK_OPENING} {__version__} on {date.today()} with {"" if calibration.reliable else "the unreliable "}'
        f'{record["name"]} (SHA-256 {record["sha256"]}){", and with a level calibration" * has_levels}.'
        + f' The counts are divided by {full_scale}.'
        * (full_scale != 1)
    )


def _corrected(
    recording: Recording,
    calibration: Calibration,
    passed: list[int],
    dropped: list[int],
    factors: Array | float,
    is_wav: bool,
) -> Iterator[Array]:
    peak = 0.0
    length = max(1, _VALUES_PER_BLOCK // recording.num_channels)
    valid = copy(recording).trait_set(invalid_channels=sorted(passed + dropped), progress=True)
    originals = recording.result(length)
    for block in CalibratedSamples(source=valid, calibration=calibration).result(length):
        if not np.isfinite(block).all():
            channel = np.arange(recording.num_channels)[valid.channels][np.isfinite(block).all(axis=0).argmin()]
            raise ValueError(f'Channel {channel} of {recording.file} holds samples that are not finite. Mend them.')
        whole = block
        if passed:
            whole = next(originals)
            whole[:, valid.channels] = block
        whole = whole * factors
        peak = max(peak, np.abs(whole).max())
        yield whole
    if is_wav and peak > 1:
        warn_user(
            f'The copy reaches {peak:.3g} times the full scale of WAV. Its floats hold that, but players and some '
            'editors will clip. An .h5 file has no full scale.'
        )
