"""Speed, as ratios measured in one run after warm-up. Run it on an otherwise idle machine."""

import os
import subprocess
import sys
import tempfile
import timeit
from functools import partial

import acoular as ac
from common import DATA, FIRST_SEED, ROOT, has_data, run_sections

import everyday_scenes
import measured
import numpy as np
import scenes
import troubles

import acoular_selfcal as sc


def in_turns(works, repeats=4):
    """Return the least time of each work. They take turns, so that a slow spell of the machine hits all."""
    return np.min([[timeit.timeit(work, number=1) for work in works] for _ in range(repeats)], axis=0)


def calibrating(takes, steer):
    """Return the work of calibrating from takes whose CSMs are given."""
    _ = [one.csm for one in takes]
    return lambda: sc.SelfCalibratedSpectra(freq_data=takes if len(takes) > 1 else takes[0], steer=steer).csm


def against_beamforming(label, takes, steer):
    def beamform():
        for one in takes:
            fresh = ac.PowerSpectra(source=one.source, block_size=one.block_size, window='Hanning', overlap='50%')
            _ = ac.BeamformerBase(freq_data=fresh, steer=steer).result[one.indices[0] : one.indices[-1] + 1]

    ours, theirs = in_turns([calibrating(takes, steer), beamform])
    print(f'{label}: {ours:.2f} s / {theirs:.2f} s = {ours / theirs:.2f}', flush=True)


def main_job():
    """513 bins, 64 channels, 10 s, a 41 × 41 grid, against Acoular's CSM and BeamformerBase. Target 0.15, aim 0.1."""
    measurement = troubles.Measurement(scenes.shipped_array(), FIRST_SEED, recording={'seconds': 10})
    spectra = measurement.freq_data()
    spectra.ind_low, spectra.ind_high = 0, None
    against_beamforming('tub_vogel64', [spectra], measurement.steer)


def in_a_room(mics):
    takes = everyday_scenes.takes_in_a_room(mics, np.random.default_rng(FIRST_SEED))[0]
    takes = [scenes.spectra_of(samples, everyday_scenes.RATE) for samples in takes]
    for one in takes:
        one.freq_range = (300, 5200)
    grid = ac.RectGrid(x_min=-1, x_max=1, y_min=-1, y_max=1, z=0.9, increment=0.05)
    return takes, ac.SteeringVector(grid=grid, mics=ac.MicGeom(pos_total=mics))


def room():
    """Six takes of 5 s in a room, 38 channels, 16 kHz, 300 to 5200 Hz, against the same for all six. Target 1."""
    against_beamforming('array38', *in_a_room(scenes.shipped_array('array38')))


def room_growth():
    """The same room with 64 and 256 channels. Target: about channels²."""
    few, many = in_turns([calibrating(*in_a_room(scenes.spiral(count))) for count in (64, 256)], 2)
    print(f'{few:.1f} s and {many:.1f} s: channels to the power of {np.log(many / few) / np.log(4):.2f}')


def hopeless():
    """One bin of three waves with random phases, against one of three sources. Target: at most 10 times."""
    rng = np.random.default_rng(FIRST_SEED)
    for count in (12, 16, 24, 32):
        mics, works = scenes.spiral(count, 0.5), []
        distances = np.linalg.norm(mics[..., None] - scenes.three_sources(mics, rng)[:, None], axis=0)
        for turns in (-4000 / scenes.C * distances, *rng.uniform(size=(9, count, 3))):
            waves = np.exp(2j * np.pi * turns) / distances * distances.mean()
            csm = scenes.wishart(waves @ waves.conj().T + 0.1 * np.eye(count), 2000, rng)
            spectra = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([4000.0]))
            works.append(partial(troubles.quietly, spectra, scenes.steering_for(mics), num_snapshots=2000))
        seconds = in_turns(works, 3)
        print(f'{count} channels: {seconds[0]:.2f} s; hopeless {np.round(np.divide(seconds[1:], seconds[0]), 1)} times')


def airfoil():
    """The airfoil recording, all bins, against the same. Target 2."""
    for block_size, increment in ((256, 0.015), (1024, 0.015), (256, 0.05)) if has_data() else ():
        spectra, steer = measured.airfoil(DATA, block_size, increment)
        against_beamforming(f'block {block_size}, grid {steer.grid.shape}', [spectra], steer)


def hera():
    """A line of 64 microphones, two plane waves, 64 bins. Target: logcal takes 2.5 times as long, the solver 10."""
    try:
        from hera_cal import redcal
        from hera_cal.datacontainer import DataContainer
    except ImportError:
        print('Skipped: pip install hera-calibration')
        return
    rng, slots, frequencies = np.random.default_rng(FIRST_SEED), np.arange(64), np.linspace(1500, 3390, 64)
    mics, gains = np.outer([0.05, 0, 0], slots), scenes.drifted(64, rng)(frequencies)
    waves = np.exp(
        2j * np.pi / scenes.C * np.multiply.outer(frequencies, np.outer(mics[0], np.cos(np.radians([71.3, 108.9]))))
    )
    covariance = (waves * [1, 0.5]) @ waves.conj().swapaxes(1, 2) + 0.15 * np.eye(64)
    csm = scenes.wishart(covariance * gains[:, :, None] * gains[:, None].conj(), 500, rng)

    steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(181.0)), mics=ac.MicGeom(pos_total=mics))
    groups = redcal.get_reds({slot: np.array([10.0 * slot, 0, 0]) for slot in range(64)})
    data = DataContainer({(i, j, 'nn'): csm[None, :, i, j].copy() for i in range(64) for j in range(i, 64)})
    times = {(i, j): np.array([2459000.0]) for i in range(64) for j in range(64)}
    data.freqs, data.times_by_bl = frequencies, times

    def gains_of(solution):
        return np.array([solution[1].gains[slot, 'Jnn'][0] for slot in range(64)]).T

    solvers = {
        'acoular_selfcal': lambda: (
            troubles.quietly(ac.PowerSpectraImport(csm=csm, frequencies=frequencies), steer).gains
        ),
        'logcal': lambda: gains_of(redcal.RedundantCalibrator(groups).logcal(data)),
        'redundantly_calibrate': lambda: gains_of(redcal.redundantly_calibrate(data, groups)),
    }
    seconds = dict(zip(solvers, in_turns(solvers.values()), strict=True))
    for name, solve in solvers.items():
        slower, quotient = seconds[name] / seconds['acoular_selfcal'], solve() / gains
        phase = np.unwrap(np.angle(quotient), axis=1)
        tilt = np.polynomial.polynomial.polyval(slots, np.polynomial.polynomial.polyfit(slots, phase.T, 1))
        level, phase = scenes.rms_errors(quotient, np.exp(1j * tilt))
        print(f'{name}: {seconds[name]:.2f} s ({slower:.1f} times ours), {level:.3f} dB, {phase:.2f}°')


def convex():
    """Both convex programs against their direct transcription. Target: 5 times faster, 0.05 dB, 0.3°."""
    subprocess.run([sys.executable, ROOT / 'benchmarks' / 'convex.py'], check=True)


def samples():
    """CalibratedSamples against Acoular's CSM. Target 0.5."""
    subprocess.run([sys.executable, ROOT / 'benchmarks' / 'samples.py'], check=True)


def cache():
    """A second run from the file cache against the first. Target 0.1."""
    subprocess.run([sys.executable, ROOT / 'benchmarks' / 'cache.py'], check=True)


def in_new_process(code, **environment):
    output = subprocess.check_output(
        [sys.executable, '-c', code], env={**os.environ, **environment}, cwd=ROOT / 'tests' / 'helpers'
    )
    return np.array(output.split(), float)


def start_up():
    """Importing, against importing Acoular (target 1.15); and the first calibration in a process."""
    imports = (
        'from time import perf_counter as now; start = now()\n'
        'import acoular; print(now() - start); import acoular_selfcal; print(now() - start)'
    )
    theirs, ours = np.median([in_new_process(imports) for _ in range(9)], axis=0)
    print(f'import: {ours:.2f} s / {theirs:.2f} s = {ours / theirs:.2f}')
    first = (
        "import acoular, timeit, scenes, troubles; acoular.config.global_caching = 'none'\n"
        'one = troubles.Measurement(scenes.shipped_array(), 100); spectra = one.freq_data(); spectra.csm\n'
        'print(*timeit.repeat(lambda: troubles.quietly(spectra, one.steer), number=1, repeat=2))'
    )
    with tempfile.TemporaryDirectory() as folder:
        for label in ('after installing', 'in later processes'):
            print(
                'First calibration {}: {:.2f} s; the next {:.2f} s'.format(
                    label, *in_new_process(first, NUMBA_CACHE_DIR=folder)
                )
            )


if __name__ == '__main__':
    run_sections(main_job, room, room_growth, hopeless, airfoil, hera, convex, samples, cache, start_up)
