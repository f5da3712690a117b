"""Microphones on a hard sphere of 42 mm radius, simulated by spharpy: default settings, from 400 to 5000 Hz."""

import time
import warnings

import acoular as ac
from common import FIRST_SEED, run_sections

import everyday_scenes
import numpy as np
import scenes
import sphere_scenes
import troubles

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.manifold import manifold_of


def outcome(measurement):
    calibration = troubles.quietly(measurement.spectra(), measurement.steer(), cached=False)
    frequencies, (low, high) = calibration.frequencies, everyday_scenes.BAND
    inside = (frequencies >= low) & (frequencies <= high)
    errors = scenes.rms_errors(calibration.gains[inside], measurement.gains(frequencies)[inside])
    return everyday_scenes.score(measurement, calibration) | {'errors': errors}


def counts(runs):
    names = 'reliable', 'harmed', 'overconfident'
    return '; '.join(f'{name} {sum(run[name] for run in runs)}/{len(runs)}' for name in names)


def accuracy():
    """Drifted sensors, with the sphere's steering vector."""
    cases = {
        'Three takes': {},
        'Three takes in a room': {'field': 'room 0.35 s'},
        'The same with speech-like bursts': {'field': 'room 0.35 s', 'sound': 'bursts'},
        'Three takes, capsules 1 mm off': {'misplaced': 1e-3},
        'Three takes, a ring of eight': {'array': 'ring8'},
        'Three sources at once': {'takes': 1, 'sources': 3},
        'One source': {'takes': 1},
    }
    for name, fixed in cases.items():
        runs = [outcome(sphere_scenes.draw(FIRST_SEED + seed, **fixed)) for seed in range(10)]
        errors, coverage = (np.array([run[key] for run in runs]) for key in ('errors', 'coverage'))
        text = '{:.3f} dB, {:.2f}° (worst {:.3f} dB, {:.2f}°); within two std {:.0%}, {:.0%}'
        print(
            f'{name}:', text.format(*errors.mean(0), *errors.max(0), *coverage.mean(0)) + ';', counts(runs), flush=True
        )


def beamformers():
    """The level that Acoular's beamformers read for a plane wave of 0 dB at 4 kHz."""
    warnings.simplefilter('ignore', sc.SelfCalWarning)
    grid = sc.DirectionGrid(azimuth=np.arange(0, 360, 10.0), elevation=20.0)
    for name in ('em32', 'ring8'):
        mics = sphere_scenes.array_of(name)
        heard = sphere_scenes.oracle(mics, [4000.0], grid.pos[:, 7])[0]
        csm = np.outer(heard, heard.conj()) + 1e-3 * np.eye(len(heard))
        spectra = ac.PowerSpectraImport(csm=np.array([csm, csm]), frequencies=np.array([3000.0, 4000.0]))
        steer = sc.RigidSphereSteeringVector(grid=grid, mics=ac.MicGeom(pos_total=mics))
        for kind in (ac.BeamformerBase, ac.BeamformerCapon, ac.BeamformerOrth):
            level = 10 * np.log10(kind(freq_data=spectra, steer=steer).result[1].max())
            print(f'{name}, {kind.__name__}: {level:+.2f} dB')


def speed():
    """The responses of 32 microphones to a grid of directions, in 12 bins up to 8 kHz."""
    measurement, frequencies = sphere_scenes.draw(FIRST_SEED, takes=1, seconds=0.1), np.linspace(500, 8000, 12)
    for sphere in (True, False):
        manifold, seconds = manifold_of(measurement.steer(sphere)), []
        for _ in range(10):
            start = time.perf_counter()
            count = manifold.steering(frequencies).size
            seconds.append(time.perf_counter() - start)
        print(f'{"Sphere" if sphere else "Open"}: {1e9 * min(seconds) / count:.1f} ns for each of {count} values')


if __name__ == '__main__':
    run_sections(accuracy, beamformers, speed)
