"""Microphones on a hard sphere of 42 mm radius, simulated by spharpy: default settings, from 400 to 5000 Hz."""

import time

from common import run_sections

import everyday_scenes
import numpy as np
import scenes
import setup_faults
import sphere_scenes
import troubles

from acoular_selfcal.blocks.geometry.manifold import manifold_of

#: Seeds below this one are for tuning.
FIRST_SEED = 50000


def outcome(measurement, sphere=True):
    calibration = troubles.quietly(measurement.spectra(), measurement.steer(sphere), cached=False)
    frequencies, (low, high) = calibration.frequencies, everyday_scenes.BAND
    inside = (frequencies >= low) & (frequencies <= high)
    errors = scenes.rms_errors(calibration.gains[inside], measurement.gains(frequencies)[inside])
    reasons = [finding.code for finding in calibration.findings if finding.kind == 'reason']
    return everyday_scenes.score(measurement, calibration) | {'errors': errors, 'reason': ''.join(reasons[:1])}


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


def drawn(seed, body):
    """Return a measurement of 2 s whose array, scene, room and sensors are drawn at random."""
    rng = np.random.default_rng([seed, 1])
    takes, sources = [(1, 1), (1, 3), (3, 1)][rng.integers(3)]
    return sphere_scenes.draw(
        seed,
        body=body,
        array=str(rng.choice(['em32', 'hemisphere', 'cube', 'ring8', 'ring6'])),
        takes=takes,
        sources=sources,
        field=str(rng.choice(['free', 'room 0.35 s'])),
        sensors=str(rng.choice(list(everyday_scenes.SENSORS))),
        misplaced=0.3e-3,
        seconds=2,
    )


def bodies():
    """The right and the wrong steering vector, on hard and on open spheres."""
    for body, sphere in (('rigid', True), ('rigid', False), ('open', True), ('open', False)):
        runs = [outcome(drawn(FIRST_SEED + seed, body), sphere) for seed in range(100, 124)]
        reasons = dict(
            zip(*np.unique([run['reason'] for run in runs if run['reason']], return_counts=True), strict=True)
        )
        named = ', '.join(f'{code} {count}' for code, count in reasons.items()) or 'none'
        print(f'{body}, {"with" if sphere else "without"} --sphere: {counts(runs)}; reasons: {named}', flush=True)


def faults():
    """A fault of converters, wiring or scale, with the sphere's steering vector."""
    for name in ('late_channel', 'late_group', 'swapped_pair', 'shifted_channels', 'wrong_scale'):
        runs = []
        for seed in range(FIRST_SEED + 200, FIRST_SEED + 208):
            measurement = drawn(seed, 'rigid')
            setup_faults.SETUP_FAULTS[name](measurement, np.random.default_rng(seed))
            calibration = troubles.quietly(measurement.spectra(), measurement.steer(), cached=False)
            runs.append(everyday_scenes.score(measurement, calibration))
        print(f'{name}: {counts(runs)}', flush=True)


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
    run_sections(accuracy, bodies, faults, speed)
