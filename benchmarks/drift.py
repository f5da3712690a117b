"""How often `compare_calibrations` names an unchanged channel, and how often it finds a changed one.

Each trial calibrates one array from two recordings of 2 s at 16 kHz, each with three sources of its own. A third
recording has one channel up by 0.5 dB and another turned by 5°. Usage: drift.py [TRIALS]
"""

import sys
import warnings
from pathlib import Path

import acoular as ac

import numpy as np

import acoular_selfcal as sc

sys.path.insert(0, str(Path(__file__).parents[1] / 'tests' / 'helpers'))
import scenes

RATE = 16000


def calibrated(mics, gains, rng):
    data = scenes.record(mics, scenes.three_sources(mics, rng), rng, gains, 2, RATE)
    spectra = scenes.spectra_of(data, RATE, 256)
    return sc.SelfCalibratedSpectra(freq_data=spectra, steer=scenes.steering_for(mics, 21)).calibration


def trial(mics, seed):
    """Return whether an unchanged pair gives an alarm, the share of changes found, and whether others are named too."""
    rng, count = np.random.default_rng(seed), mics.shape[1]
    gains, change = scenes.drifted(count, rng), np.ones(count, complex)
    changed = rng.choice(count, 2, replace=False)
    change[changed] = 10 ** (0.5 / 20), np.exp(1j * np.radians(5))
    before, same = calibrated(mics, gains, rng), calibrated(mics, gains, rng)
    named = set(sc.compare_calibrations(before, calibrated(mics, lambda f: gains(f) * change, rng)).drifted)
    alarm = bool(sc.compare_calibrations(before, same).drifted)
    return alarm, changed[0] in named, changed[1] in named, bool(named - set(changed))


if __name__ == '__main__':
    ac.config.global_caching = 'none'
    warnings.simplefilter('ignore', sc.SelfCalWarning)
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    print(f'Of {trials} trials: false alarms, 0.5 dB found, 5° found, others named beside them')
    for count in (16, 32):
        print(f'{count} microphones:', *np.sum([trial(scenes.spiral(count), seed) for seed in range(trials)], axis=0))
