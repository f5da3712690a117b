"""Plain measurements and problems for the tests of the verdict."""

from functools import cache

import everyday_scenes
import numpy as np
from troubles import quietly

import acoular_selfcal as sc
from acoular_selfcal.core.model.manifold import Manifold, Sensors
from acoular_selfcal.core.problem import Problem, Take

PLAIN = {'field': 'free', 'sound': 'white', 'snr': 30, 'sensors': 'mems', 'misplaced': 0.3e-3, 'grid': 'directions'}
FREQUENCIES = np.arange(8, 120) * 62.5
CUBE = (np.indices((2, 2, 2)).reshape(3, -1) - 0.5) * 0.1


def measurement(array, sources, seed=1, **changes):
    drawn = everyday_scenes.draw(seed, **{**PLAIN, 'array': array, 'sources': sources, **changes})
    drawn.takes = drawn.takes[:4]
    return drawn


def calibrated(drawn):
    return quietly(drawn.spectra(256), drawn.steer())


def codes(calibration, kind):
    return [finding.code for finding in calibration.findings if finding.kind == kind]


def assert_untouched(calibration, code):
    assert codes(calibration, 'reason')[:1] == [code]
    assert not calibration.reliable
    assert (calibration.gains == 1).all()
    np.testing.assert_array_equal(calibration.refined_positions, calibration.mic_positions)


@cache
def directions():
    return sc.DirectionGrid(azimuth=np.arange(0, 360, 30.0), elevation=np.array([-30.0, 0, 30, 60])).pos


def problem_of(mics, csm=None):
    manifold = Manifold.of_plane_waves(Sensors.microphones(mics), directions())
    return Problem(FREQUENCIES, (Take(csm, 1000, window=np.hanning(256)),), manifold, sample_freq=16000)
