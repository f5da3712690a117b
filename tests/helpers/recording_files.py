"""Small recordings on disk with known gains, for the tests of the command line and of campaigns."""

import os
import signal
from pathlib import Path

import acoular as ac

import numpy as np
import tables
from report_scenes import spiral
from traits.api import Str

import acoular_selfcal as sc

RATE = 8000
POSITIONS = spiral(12, 0.3)
SOURCES = np.array([[-0.3, 0.35], [0.1, -0.25], [0.8, 0.8]])
LEVELS_DB = np.array([2, -1, 0.5, -2.5, 1, 0, -0.5, 1.5, -2, 0, 2.5, -1.5])
GAINS = 10 ** (LEVELS_DB / 20)


def simulate(gains=GAINS, seed=0, response=None, num_samples=16000):
    """Two noise sources, by default monopoles at SOURCES. `response` maps frequencies to (bins, sources, channels)."""
    rng = np.random.default_rng(seed)
    frequencies = np.fft.rfftfreq(num_samples, 1 / RATE)
    distances = np.linalg.norm(SOURCES.T[:, :, None] - POSITIONS, axis=1)
    if response is None:
        paths = np.exp(-2j * np.pi * frequencies[:, None, None] * distances / 343) / distances
    else:
        paths = response(frequencies)
    signals = np.fft.rfft(rng.normal(size=(num_samples, paths.shape[1])), axis=0)
    sound = np.fft.irfft(np.einsum('fn,fnq->fq', signals, paths), axis=0)
    return 0.05 * (sound + 0.3 * rng.normal(size=sound.shape)) * gains


def save(path, samples, rate=RATE):
    with tables.open_file(path, 'w') as file:
        node = file.create_array('/', 'time_data', samples.astype('f4'))
        if rate:
            node.attrs.sample_freq = rate
    return path


def steering():
    grid = ac.RectGrid(x_min=-0.6, x_max=0.6, y_min=-0.6, y_max=0.6, z=0.8, increment=0.1)
    return ac.SteeringVector(grid=grid, mics=ac.MicGeom(pos_total=POSITIONS))


class MortalFit(sc.CovarianceFit):
    """Ends its own process on a loud recording: every time, or once if it has a file in which to note that."""

    note = Str()

    def solve(self, problem):
        is_loud = problem.takes[0].csm[:, 0, 0].real.sum() > 100
        if is_loud and not (self.note and Path(self.note).exists()):
            if self.note:
                Path(self.note).write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return super().solve(problem)
