"""Speed, as ratios measured in one run after warm-up. Run it on an otherwise idle machine."""

import os
import subprocess
import sys
import tempfile
import timeit

import acoular as ac
from common import DATA, ROOT, has_data, run_sections

import measured
import numpy as np
import scenes
import troubles

import acoular_selfcal as sc


def best(work, repeats=3):
    work()
    return min(timeit.repeat(work, number=1, repeat=repeats))


def against_beamforming(label, spectra, steer):
    def beamform():
        fresh = ac.PowerSpectra(source=spectra.source, block_size=spectra.block_size, window='Hanning', overlap='50%')
        return ac.BeamformerBase(freq_data=fresh, steer=steer).result[:]

    csm = spectra.csm
    ours, theirs = best(lambda: sc.SelfCalibratedSpectra(freq_data=spectra, steer=steer).csm), best(beamform)
    eigen = best(lambda: np.linalg.eigh(csm), 1)
    print(
        f'{label}: {ours:.2f} s / {theirs:.2f} s = {ours / theirs:.2f} (one eigendecomposition: {eigen / theirs:.2f})'
    )


def main_job():
    """513 bins, 64 channels, 10 s, a 41 × 41 grid, against Acoular's CSM and BeamformerBase. Target 0.5, aim 0.15."""
    measurement = troubles.Measurement(scenes.shipped_array(), 100, recording={'seconds': 10})
    against_beamforming('tub_vogel64', measurement.freq_data(), measurement.steer)


def airfoil():
    """The airfoil recording, all bins, against the same. Target 2."""
    for block_size, increment in ((256, 0.015), (1024, 0.015), (256, 0.05)) if has_data() else ():
        spectra, steer = measured.airfoil(DATA, block_size, increment)
        against_beamforming(f'block {block_size}, grid {steer.grid.shape}', spectra, steer)


def hera():
    """A line of 64 microphones, two plane waves, 64 bins. Target: faster than logcal, 10 times the full solver."""
    try:
        from hera_cal import redcal
        from hera_cal.datacontainer import DataContainer
    except ImportError:
        print('Skipped: pip install hera-calibration')
        return
    rng, slots, frequencies = np.random.default_rng(100), np.arange(64), np.linspace(1500, 3390, 64)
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
    seconds = {}
    for name, solve in solvers.items():
        seconds[name] = best(solve, 2)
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
    run_sections(main_job, airfoil, hera, convex, samples, cache, start_up)
