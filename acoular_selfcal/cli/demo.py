"""``demo``: simulate a miscalibrated array, calibrate it from the file, and show what that changes."""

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
from .outcome import Outcome, check_output, judged, table

_ARRAY = 'tub_vogel64'
_SAMPLE_FREQ, _NUM_SAMPLES, _SPEED_OF_SOUND = 51200, 102400, 343.0
_DISTANCE = 1.2
_SOURCES = np.array([[-0.27, 0.31, 0.04], [-0.14, -0.21, 0.33], [_DISTANCE] * 3])
#: In pascals, at one metre; and that of the sensors' own noise.
_SOURCE_RMS, _NOISE_RMS = (1.0, 0.6, 0.35), 0.25
_SCORED_BAND, _MAP_FREQUENCY = (500, 16000), 2500
_FILES = {
    'recording': 'selfcal_demo.h5',
    'geometry': 'selfcal_demo_mics.xml',
    'calibration': 'selfcal_demo_cal.h5',
    'report': 'selfcal_demo_report.html',
    'picture': 'selfcal_demo.png',
}


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command."""
    parser = commands.add_parser(
        'demo',
        help='simulate a miscalibrated array, and calibrate it',
        description='Simulate a recording of 64 microphones with errors of level, phase and delay, calibrate from\n'
        'that file, print the true error before and after, and draw the maps. It downloads nothing.',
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
    mics = read_geometry(files['geometry'])
    errors = _ChannelErrors(mics.num_mics, rng)
    samples = _record(mics.pos, errors, rng)
    write_recording([samples], samples.shape, _SAMPLE_FREQ, files['recording'])

    steer = steering_vector(mics, point_grid(mics, _DISTANCE), _SPEED_OF_SOUND)
    calibration = Recipe(steer=steer).calibrate([files['recording']], progress=True)
    calibration.save(files['calibration'])
    write_report(files['calibration'], files['report'], title='Array self-calibration: demo', progress=True)
    _draw_maps(files['recording'], mics, calibration, files['picture'])

    scored = (_SCORED_BAND[0] <= calibration.frequencies) & (calibration.frequencies <= _SCORED_BAND[1])
    truth = errors.gains(calibration.frequencies[scored])
    scores = {'before': _rms_error(truth), 'after': _rms_error(truth / calibration.gains[scored])}
    rows = [[stage, f'{score["level_db"]:.3f} dB', f'{score["phase_deg"]:.2f}°'] for stage, score in scores.items()]
    lines = [
        f'Simulated {_NUM_SAMPLES / _SAMPLE_FREQ:g} s of {_SOURCES.shape[1]} noise sources, {_DISTANCE} m from '
        f'{mics.num_mics} miscalibrated microphones, and calibrated from the recording alone.',
        verdict(calibration),
        '',
        f'True error, RMS over the channels from {_SCORED_BAND[0]} to {_SCORED_BAND[1]} Hz:',
        table(['', 'level', 'phase'], rows, left=[0]),
        '',
        table(['Wrote', ''], files.items(), left=[0, 1]).lstrip(),
        '',
        'To repeat it, or to start on your own files:',
        f'  acoular-selfcal estimate {files["recording"]} --mics {files["geometry"]} --distance {_DISTANCE} -o cal.h5',
    ]
    data = {'reliable': calibration.reliable, 'true_error': scores, 'files': files}
    return Outcome('\n'.join(lines), data, judged(calibration))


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


class _ChannelErrors:
    """Up to 3 dB, 60° and 40 µs per channel, a gentle ripple over frequency, and three inverted channels."""

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self.offsets = 10 ** (rng.uniform(-3, 3, count) / 20) * np.exp(1j * np.radians(rng.uniform(-60, 60, count)))
        self.offsets[rng.choice(count, 3, replace=False)] *= -1
        self.delays = rng.uniform(-40e-6, 40e-6, count)
        self.ripples = 0.03 * (rng.normal(size=(3, count)) + 1j * rng.normal(size=(3, count)))

    def gains(self, frequencies: Array) -> Array:
        waves = np.cos(2 * np.pi * np.outer(frequencies / _SAMPLE_FREQ, [1, 2, 3]))
        return self.offsets * np.exp(waves @ self.ripples - 2j * np.pi * np.outer(frequencies, self.delays))


def _record(positions: Array, errors: _ChannelErrors, rng: np.random.Generator) -> Array:
    frequencies = np.fft.rfftfreq(_NUM_SAMPLES, 1 / _SAMPLE_FREQ)
    spectra = np.fft.rfft(rng.normal(0, _NOISE_RMS, (_NUM_SAMPLES, positions.shape[1])), axis=0)
    for source, rms in zip(_SOURCES.T, _SOURCE_RMS, strict=True):
        distances = np.linalg.norm(positions - source[:, None], axis=0)
        paths = np.exp(-2j * np.pi * np.outer(frequencies, distances / _SPEED_OF_SOUND)) / distances
        spectra += np.fft.rfft(rng.normal(0, rms, _NUM_SAMPLES))[:, None] * paths
    return np.fft.irfft(spectra * errors.gains(frequencies), axis=0)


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
    steer = steering_vector(mics, grid, _SPEED_OF_SOUND)
    raw = ac.PowerSpectra(source=read_recording(recording), window='Hanning', overlap='50%', cached=False)
    before, after = (
        ac.BeamformerBase(freq_data=spectra, steer=steer, cached=False).synthetic(_MAP_FREQUENCY, 3).reshape(1, -1)
        for spectra in (raw, CalibratedSpectra(freq_data=raw, calibration=calibration))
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
    for ax in plot_maps(mapped, figure.subplots(1, 2), dynamic_range=15):
        ax.plot(*_SOURCES[:2], 'o', markersize=19, markerfacecolor='none', color='#00a0b0', label='true sources')
    ax.legend(loc='lower left', markerscale=0.6)
    with atomic_output(path) as temporary:
        figure.savefig(temporary)
