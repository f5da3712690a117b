"""Vector sensors with default settings: one in measured rooms, with flawed patterns and with talkers; turned ones."""

from functools import cache, partial
from itertools import product

from common import DATA, FIRST_VECTOR_SEED, has_data, run_sections

import everyday_scenes
import measured
import numpy as np
import scenes
import troubles
import vector_scenes
from scipy.linalg import block_diag, null_space

import acoular_selfcal as sc

DEPARTURES = ('independent growing', 'growing', 'independent', 'flat')
#: The frequencies at which the bound hears the sources, and the draws that give it the covariances of gains and flaws.
PROBES, DRAWS = np.linspace(200, 7400, 13), 1000
#: As a share of the pressure: the sampling error of a band, for 0.5 s at 20 dB SNR.
SAMPLING = 0.1 / np.sqrt(2 * 0.5 * np.diff(PROBES)[0])


def outcome(measurement, **settings):
    """Return the score, and the errors in dB and degrees from 400 to 5000 Hz."""
    settings |= measurement.settings()
    calibration = troubles.quietly(measurement.spectra(), measurement.steer(), cached=False, **settings)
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
        for seed in range(FIRST_VECTOR_SEED, FIRST_VECTOR_SEED + 5):
            takes, steer, gains = measured.room7_sensor(DATA, speakers, np.random.default_rng(seed))
            calibration = troubles.quietly(takes, steer, cached=False)
            result = troubles.judged(calibration, lambda f, g=gains: np.tile(g, (len(f), 1)), measured.DIFFERENCED_BAND)
            runs.append({'errors': result.after, 'reliable': calibration.reliable, 'coverage': result.coverage})
        coverage = 'within two std {:.0%}, {:.0%}'.format(*np.mean([run['coverage'] for run in runs], axis=0))
        print(f'{name}: {errors_of(runs)}; {coverage}; reliable {sum(run["reliable"] for run in runs)}/5', flush=True)


@cache
def drawn(array, departure, size):
    """Return draws of drifted log gains (DRAWS, F, Q), and of the patterns' departures (DRAWS, F, 16, Q)."""
    rng, components = np.random.default_rng(0), vector_scenes.COMPONENTS[array]
    ideal = np.eye(16)[:, ['pxyz'.index(kind) for kind in components]]
    gains = [scenes.drifted(len(components), rng, *everyday_scenes.SENSORS['drifted'])(PROBES) for _ in range(DRAWS)]
    flaws = [vector_scenes.departures(ideal, size, departure, 'z' not in components, rng)(PROBES) for _ in range(DRAWS)]
    return np.log(gains), np.array(flaws)


def bound(measurement):
    """Return the least RMS errors in dB and degrees of a linear estimator that is told how gains and flaws scatter.

    The data are ``r = J log g + Bᵀ e``, with B at right angles to the ideal pattern and to any free turn of the source.
    The error's covariance is ``A - A Jᵀ (J A Jᵀ + C)⁻¹ J A``, with A that of log g, and C that of the rest.
    """
    choices, axes = measurement.choices, measurement.stated_axes
    gains, flaws = drawn(choices['array'], choices['departure'], choices['pattern'])
    towards = measurement.sources / np.linalg.norm(measurement.sources, axis=0)
    count, rank, bands = axes.shape[1], np.linalg.matrix_rank(axes), np.eye(len(PROBES))
    flaws = np.einsum('dfhq,hn->dnfq', flaws, vector_scenes.harmonics(towards)).reshape(DRAWS, -1)
    is_shared = np.eye(towards.shape[1]) if choices['departure'].startswith('independent') else 1.0
    is_shared = np.kron(is_shared + np.zeros((towards.shape[1],) * 2), np.ones((len(PROBES) * count,) * 2))
    inside = (everyday_scenes.BAND[0] <= PROBES) & (everyday_scenes.BAND[1] >= PROBES)
    scored, errors = np.kron(bands[inside], np.eye(count) - 1 / count), []
    for part in (np.real, np.imag):
        across, slopes = [], []
        for direction in towards.T:
            ideal = ~axes.any(axis=0) + direction @ axes
            free = np.kron(bands, ideal)
            if part is np.real and not measurement.known:
                turns = axes.T[:, :rank] @ null_space(direction[None, :rank])
                free = np.vstack([free, np.tile(turns.T, len(PROBES))])
            across.append(null_space(free).T)
            slopes.append(across[-1] * np.tile(ideal, len(PROBES)))
        across, slopes = block_diag(*across), np.vstack(slopes)
        prior = np.cov(part(gains).reshape(DRAWS, -1).T)
        rest = across @ (np.cov(part(flaws).T) * is_shared) @ across.T + SAMPLING**2 * np.eye(len(across))
        left = prior - prior @ slopes.T @ np.linalg.solve(slopes @ prior @ slopes.T + rest, slopes @ prior)
        errors.append(np.sqrt(np.trace(scored @ left @ scored.T) / len(scored)))
    return np.multiply(errors, [20 / np.log(10), np.degrees(1)])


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
        measurement = vector_scenes.draw(FIRST_VECTOR_SEED + number, pattern=0.15, **fixed)
        runs.append(outcome(measurement) | {'bound': bound(measurement)})
    for departure, array, known in product(DEPARTURES, vector_scenes.SINGLE, (True, False)):
        some = [run for run in runs if (run['departure'], run['array'], run['known']) == (departure, array, known)]
        least = '; bound {:.2f} dB, {:.2f}°'.format(*np.sqrt(np.mean([run['bound'] ** 2 for run in some], axis=0)))
        name = f'{departure}, {array}, directions {"known" if known else "unknown"}'
        print(f'{name}: {errors_of(some)}{least}; {counts(some)}')
    for name, values in (('departure', DEPARTURES), ('array', vector_scenes.SINGLE)):
        for value in values:
            print(f'All {value}: {errors_of([run for run in runs if run[name] == value])}')
    inverted = sum((run['calibration'].polarity < 0).any() for run in runs)
    print(f'All: {errors_of(runs)}; {counts(runs)}; with an inversion {inverted}')


def talkers():
    """One AmbiX microphone, six talkers in turn in 30 s, at 20 dB SNR. Target: 0.5 dB, 3°."""
    cases = {
        'Room of 0.35 s': (10, {'field': 'room 0.35 s'}),
        'Room of 0.7 s': (10, {'field': 'room 0.7 s'}),
        'Room of 0.5 s at 48 kHz': (3, {'field': 'room 0.5 s', 'rate': 48000}),
    }
    if has_data():
        cases['Room of 0.5 s, recorded speech'] = 8, {'field': 'room 0.5 s', 'sound': partial(measured.speech, DATA)}
    for name, (count, fixed) in cases.items():
        fixed = {'sources': 'talkers', 'sound': 'bursts', 'seconds': 30} | fixed
        runs = [outcome(vector_scenes.draw(FIRST_VECTOR_SEED + seed, **fixed)) for seed in range(count)]
        print(f'{name}: {errors_of(runs)}; {counts(runs)}', flush=True)


def mixtures():
    """Matched sensors, whose levels other sound must not spoil: overlapping talkers, and echoes that are left in."""
    cases = {
        'Three talkers at once': ({'sources': 'three', 'sound': 'bursts', 'seconds': 8}, None),
        'Six takes in a room of 0.35 s, direct_sound=False': ({'field': 'room 0.35 s', 'seconds': 1}, False),
    }
    for name, (fixed, direct_sound) in cases.items():
        runs = []
        for seed in range(FIRST_VECTOR_SEED, FIRST_VECTOR_SEED + 20):
            measurement = vector_scenes.draw(seed, array=vector_scenes.SINGLE[seed % 2], sensors='matched', **fixed)
            runs.append(outcome(measurement, estimator=sc.CovarianceFit(direct_sound=direct_sound)))
        print(f'{name}: {errors_of(runs)}; {counts(runs)}', flush=True)


def axes():
    """Eight sensors, each turned by up to 5°, six takes in a free field at 20 dB SNR. Target: axes to 0.5°."""
    for array, pattern in (('cloud8', 0), ('ring8', 0), ('cloud8', 0.03)):
        runs, errors = [], []
        for seed in range(FIRST_VECTOR_SEED, FIRST_VECTOR_SEED + 5):
            measurement = vector_scenes.draw(seed, array=array, turned=5, pattern=pattern, seconds=2)
            runs.append(outcome(measurement))
            found = measurement.stated_axes, runs[-1]['calibration'].refined_axes
            errors.append([vector_scenes.axis_error(one, measurement.true_axes) for one in found])
        turns = 'axes {:.2f}° before, {:.3f}° after (worst {:.3f}°)'.format(*np.mean(errors, 0), np.max(errors, 0)[1])
        print(f'{array}, patterns {pattern:.0%} off: {turns}; {errors_of(runs)}; {counts(runs)}', flush=True)


if __name__ == '__main__':
    run_sections(rooms, patterns, talkers, mixtures, axes)
