"""``demo``: simulate a faulty array in a room, calibrate it from a moved loudspeaker, and show what that changes."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import acoular as ac

import numpy as np

from .._support.atomic import atomic_output
from ..blocks.geometry.search_grid import point_grid, steering_vector
from ..blocks.spectra import CalibratedSpectra
from ..calibration import Calibration
from ..calibration.summary import levels_db, verdict
from ..campaign.recipe import Recipe
from ..core.arrays import Array
from ..io.geometry import locate_file, read_geometry
from ..io.recordings import read_recording
from ..io.writers import write_recording
from ..report import plot_maps, write_report
from .demo_scene import REVERBERATION_TIME, SAMPLE_FREQ, SPEED_OF_SOUND, ChannelErrors, record
from .outcome import Outcome, check_output, judged, paragraph, table

_ARRAY = 'tub_vogel64'
#: The measurement: three sources at once, in a plane at this distance. In metres, and in pascals at one metre.
_DISTANCE = 1.2
_SOURCES, _SOURCE_RMS = np.array([[-0.27, 0.31, 0.04], [-0.14, -0.21, 0.33], [_DISTANCE] * 3]), np.array([1, 0.6, 0.35])
#: The calibration: where the loudspeaker stands in each take, in metres.
_PLACES = np.array(
    [[-0.7, 0.1, 0.8, 0.7, -0.1, -0.8], [0.4, 0.5, 0.3, -0.4, -0.1, -0.4], [1.0, 1.3, 0.9, 1.1, 1.2, 0.9]]
)
_MEASUREMENT_SECONDS, _TAKE_SECONDS = 3, 1.5
_BLOCK_SIZE, _SCORED_BAND, _MAP_FREQUENCY = 256, (500, 7000), 2500
_FILES = {
    'recording': 'selfcal_demo.h5',
    'geometry': 'selfcal_demo_mics.xml',
    'calibration': 'selfcal_demo_cal.h5',
    'report': 'selfcal_demo_report.html',
    'picture': 'selfcal_demo.png',
    **{f'take_{number}': f'selfcal_demo_take{number}.h5' for number in range(1, _PLACES.shape[1] + 1)},
}


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command."""
    parser = commands.add_parser(
        'demo',
        help='simulate a faulty array in a room, and calibrate it',
        description='Simulate 64 microphones in a room, with errors of level, phase and delay, and one dead channel.\n'
        'Calibrate them from six takes of a moved loudspeaker, print the true error before and after,\n'
        'and draw the maps of a measurement of three sources. It downloads nothing.',
    )
    parser.add_argument('--folder', type=Path, default=Path(), help='where to write (default: the current folder)')
    parser.add_argument('--seed', type=int, default=0, help='of the random errors and signals (default: 0)')
    parser.add_argument('--force', action='store_true', help='replace files of the same names that are not from a demo')
    parser.set_defaults(run=run)
    return parser


def run(arguments: argparse.Namespace) -> Outcome:
    """Run the command."""
    rng = np.random.default_rng(abs(arguments.seed))
    files = _claim_files(arguments.folder, arguments.force)
    takes = [path for role, path in files.items() if role.startswith('take')]
    mics = read_geometry(files['geometry'])
    errors = ChannelErrors(mics.num_mics, rng)
    for path, place in zip(takes, _PLACES.T, strict=True):
        _write(record(mics.pos, place[:, None], np.ones(1), _TAKE_SECONDS, errors, rng), path)
    _write(record(mics.pos, _SOURCES, _SOURCE_RMS, _MEASUREMENT_SECONDS, errors, rng), files['recording'])

    steer = steering_vector(mics, point_grid(mics, _DISTANCE), SPEED_OF_SOUND)
    calibration = Recipe(steer=steer, block_size=_BLOCK_SIZE).calibrate(takes, progress=True)
    calibration.save(files['calibration'])
    write_report(files['calibration'], files['report'], title='Array self-calibration: demo', progress=True)
    _draw_maps(files['recording'], mics, calibration, files['picture'])

    scores = _true_errors(calibration, errors)
    data = {
        'reliable': calibration.reliable,
        'true_error': scores,
        'files': files,
        'bad_channels': calibration.bad_channels,
    }
    return Outcome(_describe(calibration, errors, scores, files), data, judged(calibration))


def _describe(
    calibration: Calibration, errors: ChannelErrors, scores: dict[str, dict[str, float]], files: dict[str, Path]
) -> str:
    pattern = files['take_1'].with_name(_FILES['take_1'].replace('1', '*'))
    written = {'takes': pattern} | {role: path for role, path in files.items() if not role.startswith('take')}
    rows = [[stage, f'{score["level_db"]:.3f} dB', f'{score["phase_deg"]:.2f}°'] for stage, score in scores.items()]
    scene = (
        f'Simulated {len(errors.delays)} miscalibrated microphones in a room that reverberates for about '
        f'{REVERBERATION_TIME} s. Channel {errors.dead} is dead. A loudspeaker played {_TAKE_SECONDS} s of noise in '
        f'each of {_PLACES.shape[1]} places, and the calibration was told neither the signal nor the places.'
    )
    lines = [
        paragraph(scene),
        '',
        verdict(calibration),
        *(paragraph(text, f'  - Channel {channel}: ') for channel, text in calibration.bad_reasons.items()),
        '',
        f'True error, RMS over the working channels from {_SCORED_BAND[0]} to {_SCORED_BAND[1]} Hz:',
        table(['', 'level', 'phase'], rows, left=[0]),
        '',
        table(['Wrote', ''], written.items(), left=[0, 1]).lstrip(),
        f'The recording is a measurement of {_SOURCES.shape[1]} sources in that room, and the picture shows its maps.',
        '',
        'To repeat the calibration, or to start on your own files:',
        f'  acoular-selfcal estimate {pattern} --mics {files["geometry"]} --distance {_DISTANCE} '
        f'--block-size {_BLOCK_SIZE} -o cal.h5',
    ]
    return '\n'.join(lines)


def _write(samples: Array, path: Path) -> None:
    write_recording([samples], samples.shape, SAMPLE_FREQ, path)


def _claim_files(folder: Path, force: bool) -> dict[str, Path]:
    """Return the outputs, and write the geometry, whose last line tells a later demo that it may replace them."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {role: folder / name for role, name in _FILES.items()}
    geometry = locate_file(_ARRAY).read_bytes() + b'\n<!-- Written by the demo of acoular-selfcal. -->\n'
    is_rerun = files['geometry'].is_file() and files['geometry'].read_bytes() == geometry
    for path in files.values():
        check_output(path, [], force or is_rerun)
    with atomic_output(files['geometry']) as temporary:
        temporary.write_bytes(geometry)
    return files


def _true_errors(calibration: Calibration, errors: ChannelErrors) -> dict[str, dict[str, float]]:
    scored = (_SCORED_BAND[0] <= calibration.frequencies) & (calibration.frequencies <= _SCORED_BAND[1])
    truth = errors.gains(calibration.frequencies[scored])
    stages = {'before': truth, 'after': truth / calibration.gains[scored]}
    return {stage: _rms_error(np.delete(ratios, errors.dead, axis=1)) for stage, ratios in stages.items()}


def _rms_error(ratios: Array) -> dict[str, float]:
    """Return the size of gain errors (F, Q), without the factor common to all channels that no method can know."""
    levels = levels_db(ratios)
    phases = np.angle(ratios * (ratios / np.abs(ratios)).mean(axis=1, keepdims=True).conj(), deg=True)
    return {
        'level_db': float(np.sqrt(levels.var(axis=1).mean())),
        'phase_deg': float(np.sqrt(phases.var(axis=1).mean())),
    }


def _draw_maps(recording: Path, mics: ac.MicGeom, calibration: Calibration, path: Path) -> None:
    """Draw third-octave maps from Acoular's own beamformer, as a user's script would get them."""
    from matplotlib.figure import Figure

    grid = ac.RectGrid(x_min=-0.6, x_max=0.6, y_min=-0.6, y_max=0.6, z=_DISTANCE, increment=0.0125)
    steer = steering_vector(mics, grid, SPEED_OF_SOUND)
    analysis = {'block_size': _BLOCK_SIZE, 'window': 'Hanning', 'overlap': '50%', 'cached': False}
    raw = ac.PowerSpectra(source=read_recording(recording), **analysis)
    corrected = CalibratedSpectra(freq_data=raw, calibration=calibration).without_bad_channels(steer)
    before, after = (
        ac.BeamformerBase(freq_data=spectra, steer=steering, cached=False).synthetic(_MAP_FREQUENCY, 3).reshape(1, -1)
        for spectra, steering in ((raw, steer), corrected)
    )
    mapped = replace(
        calibration,
        grid=grid.pos,
        grid_shape=grid.shape,
        map_frequencies=np.array([_MAP_FREQUENCY]),
        maps_before=before,
        maps_after=after,
    )
    figure = Figure(figsize=(10, 4.3), dpi=110, layout='constrained')
    for ax in plot_maps(mapped, figure.subplots(1, 2), dynamic_range=22):
        ax.plot(*_SOURCES[:2], 'o', markersize=19, markerfacecolor='none', color='#00a0b0', label='true sources')
    ax.legend(loc='lower left', markerscale=0.6)
    with atomic_output(path) as temporary:
        figure.savefig(temporary)
