"""Time and peak memory of the calibration, as the channels, bins, grid points and recording grow.

Each case runs in a new process, whose resident size is read from Linux's /proc.
"""

import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import acoular as ac
from common import FIRST_SEED, run_sections

import everyday_scenes
import numpy as np
import scenes
import tables
import troubles

import acoular_selfcal as sc


def megabytes(key):
    return int(re.search(rf'{key}:\s*(\d+)', Path('/proc/self/status').read_text())[1]) * 1024 / 1e6


def measured(path, mics, points):
    """Return the calibration from a file, its seconds, and the MB of its CSM and of the process before and at most."""
    troubles.Measurement(scenes.spiral(8), 0, recording={'seconds': 0.2}).run()
    before = megabytes('VmRSS')
    if path.suffix == '.npz':
        spectra = ac.PowerSpectraImport(**np.load(path))
    else:
        spectra = ac.PowerSpectra(source=ac.TimeSamples(file=path), block_size=256, window='Hanning', overlap='50%')
    size, start = spectra.csm.nbytes / 1e6, time.perf_counter()
    block = sc.SelfCalibratedSpectra(freq_data=spectra, steer=scenes.steering_for(mics, points))
    _ = block.csm
    seconds = time.perf_counter() - start
    tables.file._open_files.close_all()
    return block.calibration, seconds, size, before, megabytes('VmHWM')


def report(label, path, mics, gains, points=41):
    with ProcessPoolExecutor(1, get_context('spawn')) as pool:
        calibration, seconds, size, before, peak = pool.submit(measured, path, mics, points).result()
    level, phase = troubles.judged(calibration, gains, (500, 5000)).after
    print(
        f'{label}: {seconds:.1f} s; resident {peak:.0f} MB, of which {before:.0f} MB before; CSM {size:.0f} MB; '
        f'{level:.2f} dB, {phase:.2f}°, {"reliable" if calibration.reliable else "not reliable"}',
        flush=True,
    )


def imported(label, channels=64, bins=128, points=41):
    rng, mics = np.random.default_rng(FIRST_SEED), scenes.spiral(channels)
    frequencies, gains = np.linspace(500, 16000, bins), scenes.drifted(channels, rng)
    distances = np.linalg.norm(mics[..., None] - scenes.three_sources(mics, rng)[:, None], axis=0)
    csm = np.empty((bins, channels, channels), complex)
    for matrix, frequency, own in zip(csm, frequencies, gains(frequencies), strict=True):
        signals = rng.normal(size=(3 + channels, 500, 2)) @ [1, 1j]
        waves = np.exp(-2j * np.pi * frequency / scenes.C * distances) / distances
        snapshots = own[:, None] * (waves @ signals[:3] + 0.6 * signals[3:])
        matrix[:] = snapshots @ snapshots.conj().T / 500
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / 'csm.npz', csm=csm, frequencies=frequencies)
        report(label, path, mics, gains, points)


def recorded(label, samples, mics, gains):
    with tempfile.TemporaryDirectory() as folder:
        with tables.open_file(path := Path(folder) / 'samples.h5', 'w') as file:
            file.create_array('/', 'time_data', samples.astype(np.float32)).attrs.sample_freq = everyday_scenes.RATE
        report(label, path, mics, gains)


def channels():
    """Imported CSMs of three sources in a free field: 128 bins, 1,681 grid points."""
    for count in (16, 64, 256):
        imported(f'{count} channels', channels=count)


def bins_and_grid():
    """The same with 64 channels."""
    imported('1,280 bins', bins=1280)
    imported('16,900 grid points', points=130)


def largest():
    """1,024 channels from an HDF5 file: 2 s at 16 kHz of three sources over hard ground, 129 bins."""
    one = troubles.Measurement(scenes.spiral(1024), FIRST_SEED)
    troubles.ground_reflection(one)
    samples = scenes.record(one.mics, one.sources, one.rng, one.gains, rate=everyday_scenes.RATE, **one.recording)
    recorded('1,024 channels', samples, one.mics, one.gains)


def length():
    """64 channels from an HDF5 file: one source in a room at 16 kHz, 129 bins. Target: no more memory, 10 times."""
    mics = scenes.spiral(64)
    for seconds in (5, 50):
        (samples,), gains = everyday_scenes.takes_in_a_room(mics, np.random.default_rng(FIRST_SEED), 1, seconds)
        recorded(f'{seconds} s', samples, mics, gains)


def identifiability():
    """`check_identifiability` for three sources."""
    for count in (256, 512):
        steer, start = scenes.steering_for(scenes.spiral(count)), time.perf_counter()
        sc.check_identifiability(steer, 3)
        print(f'{count} channels: {time.perf_counter() - start:.1f} s')


if __name__ == '__main__':
    run_sections(channels, bins_and_grid, largest, length, identifiability)
