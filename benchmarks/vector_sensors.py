"""Vector sensors with default settings: one in measured rooms, with flawed patterns and with talkers; turned ones."""

from itertools import product

from common import DATA, has_data, run_sections

import everyday_scenes
import measured
import numpy as np
import scenes
import troubles
import vector_scenes
from scipy.linalg import null_space
from scipy.signal import resample_poly

#: Seeds below this one are for tuning.
FIRST_SEED = 90000
DEPARTURES = ('independent growing', 'growing', 'independent', 'flat')


def outcome(measurement):
    """Return the score, and the errors in dB and degrees from 400 to 5000 Hz."""
    calibration = troubles.quietly(measurement.spectra(), measurement.steer(), cached=False, **measurement.settings())
    frequencies, (low, high) = calibration.frequencies, everyday_scenes.BAND
    inside = (frequencies >= low) & (frequencies <= high)
    score = everyday_scenes.score(measurement, calibration)
    errors = scenes.rms_errors(calibration.gains[inside], measurement.gains(frequencies)[inside])
    return score | measurement.choices | {'errors': errors, 'calibration': calibration}


def counts(runs):
    names = 'reliable', 'harmed', 'overconfident'
    return '; '.join(f'{name} {sum(bool(run[name]) for run in runs)}/{len(runs)}' for name in names)


def errors_of(runs):
    errors = np.array([run['errors'] for run in runs])
    return '{:.2f} dB, {:.2f}° RMS (worst {:.2f} dB, {:.2f}°)'.format(*np.sqrt((errors**2).mean(0)), *errors.max(0))


def rooms():
    """A 'pxy' sensor differenced from room7's outer microphones, six takes, 280 to 970 Hz. Target: 0.7 dB, 4°."""
    cases = {'room7': measured.ROOM_SPEAKERS, 'room7_live': measured.LIVE_SPEAKERS}
    for name, speakers in cases.items() if has_data() else ():
        runs = []
        for seed in range(FIRST_SEED, FIRST_SEED + 5):
            takes, steer, gains = measured.room7_sensor(DATA, speakers, np.random.default_rng(seed))
            calibration = troubles.quietly(takes, steer, cached=False)
            result = troubles.judged(calibration, lambda f, g=gains: np.tile(g, (len(f), 1)), measured.DIFFERENCED_BAND)
            runs.append({'errors': result.after, 'reliable': calibration.reliable, 'coverage': result.coverage})
        coverage = 'within two std {:.0%}, {:.0%}'.format(*np.mean([run['coverage'] for run in runs], axis=0))
        print(f'{name}: {errors_of(runs)}; {coverage}; reliable {sum(run["reliable"] for run in runs)}/5', flush=True)


def bound(measurement, size):
    """Return the least RMS errors in dB and degrees, if each source has a flaw of its own at all frequencies.

    It is the posterior of the linearised model, for an estimator that is told the sizes of the flaws and of the gains.
    """
    axes, towards = measurement.stated_axes, measurement.sources / np.linalg.norm(measurement.sources, axis=0)
    count, rank = axes.shape[1], np.linalg.matrix_rank(axes)
    level, phase = everyday_scenes.SENSORS[measurement.choices['sensors']][:2]
    information = np.array([np.eye(count) * 3 / spread**2 for spread in (level / 8.686, np.radians(phase))])
    for direction in towards.T:
        ideal = ~axes.any(axis=0) + direction @ axes
        turns = axes.T[:, :rank] @ null_space(direction[None, :rank])
        for part, free in enumerate(
            (ideal[:, None] if measurement.known else np.column_stack([ideal, turns]), ideal[:, None])
        ):
            slopes = null_space(free.T).T * ideal
            information[part] += slopes.T @ slopes / (size**2 / 2)
    centring = np.eye(count) - 1 / count
    return np.sqrt(np.trace(centring @ np.linalg.inv(information), axis1=1, axis2=2) / count) * [8.686, np.degrees(1)]


def patterns():
    """Patterns 15 % from ideal, three to six takes in a free field. Target: 0.8 dB, 4°, and no inversion."""
    runs = []
    for number in range(192):
        fixed = {
            'array': vector_scenes.SINGLE[number % 2],
            'known': bool(number // 2 % 2),
            'count': 3 + number // 4 % 4,
        }
        fixed |= {'departure': DEPARTURES[number // 48], 'sources': 'takes', 'seconds': 0.5}
        measurement = vector_scenes.draw(FIRST_SEED + number, pattern=0.15, **fixed)
        runs.append(outcome(measurement) | {'bound': bound(measurement, 0.15)})
    for departure, array, known in product(DEPARTURES, vector_scenes.SINGLE, (True, False)):
        some = [run for run in runs if (run['departure'], run['array'], run['known']) == (departure, array, known)]
        least = '; bound {:.2f} dB, {:.2f}°'.format(*np.sqrt(np.mean([run['bound'] ** 2 for run in some], axis=0)))
        name = f'{departure}, {array}, directions {"known" if known else "unknown"}'
        print(f'{name}: {errors_of(some)}{least * (departure == "independent")}; {counts(some)}')
    for name, values in (('departure', DEPARTURES), ('array', vector_scenes.SINGLE)):
        for value in values:
            print(f'All {value}: {errors_of([run for run in runs if run[name] == value])}')
    inverted = sum((run['calibration'].polarity < 0).any() for run in runs)
    print(f'All: {errors_of(runs)}; {counts(runs)}; with an inversion {inverted}')


def speech(length, rng, rate):
    return resample_poly(measured.talker(DATA, length * 48000 // rate + 3, rng), rate, 48000)[:length]


def talkers():
    """One AmbiX microphone, six talkers in turn in 30 s, at 20 dB SNR. Target: 0.5 dB, 3°."""
    cases = {
        'Room of 0.35 s': (10, {'field': 'room 0.35 s'}),
        'Room of 0.7 s': (10, {'field': 'room 0.7 s'}),
        'Room of 0.5 s at 48 kHz': (3, {'field': 'room 0.5 s', 'rate': 48000}),
    }
    if has_data():
        cases['Room of 0.5 s, recorded speech'] = 8, {'field': 'room 0.5 s', 'sound': speech}
    for name, (count, fixed) in cases.items():
        fixed = {'sources': 'talkers', 'sound': 'bursts', 'seconds': 30} | fixed
        runs = [outcome(vector_scenes.draw(FIRST_SEED + seed, **fixed)) for seed in range(count)]
        print(f'{name}: {errors_of(runs)}; {counts(runs)}', flush=True)


def axes():
    """Eight sensors, each turned by up to 5°, six takes in a free field at 20 dB SNR. Target: axes to 0.5°."""
    for array, pattern in (('cloud8', 0), ('ring8', 0), ('cloud8', 0.03)):
        runs, errors = [], []
        for seed in range(FIRST_SEED, FIRST_SEED + 5):
            measurement = vector_scenes.draw(seed, array=array, turned=5, pattern=pattern, seconds=2)
            runs.append(outcome(measurement))
            found = measurement.stated_axes, runs[-1]['calibration'].refined_axes
            errors.append([vector_scenes.axis_error(one, measurement.true_axes) for one in found])
        turns = 'axes {:.2f}° before, {:.3f}° after (worst {:.3f}°)'.format(*np.mean(errors, 0), np.max(errors, 0)[1])
        print(f'{array}, patterns {pattern:.0%} off: {turns}; {errors_of(runs)}; {counts(runs)}', flush=True)


if __name__ == '__main__':
    run_sections(rooms, patterns, talkers, axes)
