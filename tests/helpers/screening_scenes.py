"""Small recordings, and what the screening alone finds in them."""

import copy
from functools import cache

import numpy as np
from everyday_scenes import RATE, draw, sound_of
from scipy.signal import resample_poly

from acoular_selfcal.core.model.manifold import Manifold, Sensors
from acoular_selfcal.core.problem import Problem, Take
from acoular_selfcal.core.screening.preparation import prepare
from acoular_selfcal.core.screening.welch import block_spectra, independent_averages

BLOCK = 512
_drawn = cache(draw)


def scene(seed=0, **fixed):
    """Return a measurement that may be spoilt: one source of noise before a ring of six in a room, unless `fixed`."""
    usual = {'array': 'ring6', 'field': 'room 0.35 s', 'sources': 'one', 'sound': 'coloured', 'snr': 30}
    return copy.deepcopy(_drawn(seed, **usual | fixed))


def take_of(samples, piece=4096):
    def read(channels):
        return (samples[first : first + piece, channels] for first in range(0, len(samples), piece))

    window = np.hanning(BLOCK)
    spectra = np.ascontiguousarray(next(block_spectra([samples], window, BLOCK // 2)).T)
    csm = spectra @ spectra.conj().swapaxes(1, 2) * 2 / BLOCK / (window @ window) / spectra.shape[2]
    averages = independent_averages(window, BLOCK // 2, spectra.shape[2])
    return Take(csm, averages, window=window, hop=BLOCK // 2, samples=read, num_samples=len(samples))


def screened(takes, sensors, rate=RATE):
    """Return the `Prepared` problem of samples or `Take`s, for sensors or the positions of microphones."""
    sensors = sensors if isinstance(sensors, Sensors) else Sensors.microphones(sensors)
    manifold = Manifold(sensors=sensors, response=None, grid=np.eye(3), far_field=True, speed_of_sound=343.0)
    takes = tuple(take if isinstance(take, Take) else take_of(take) for take in takes)
    return prepare(Problem(np.fft.rfftfreq(BLOCK, 1 / rate), takes, manifold, sample_freq=rate), np.arange(BLOCK // 2))


def findings(prepared):
    """Return reasons, findings on bad channels, and notes."""
    return [*prepared.screened.reasons, *prepared.bad.values(), *prepared.screened.notes]


def codes(takes, sensors, rate=RATE):
    prepared = screened(takes, sensors, rate)
    return [finding.code for finding in findings(prepared)] + ['duplicate_channel'] * len(prepared.twins)


def on_a_path(mics, path, rng, sound='white', seconds=4):
    """Return what the microphones hear of a source at `path(time)`, (3, samples), 26 dB above their noise."""
    time = np.arange(seconds * RATE) / RATE
    fine = resample_poly(sound_of(sound, len(time), rng), 8, 1)
    distances = np.linalg.norm(path(time).T[:, :, None] - mics, axis=1)
    samples = np.interp((time[:, None] - distances / 343) * 8 * RATE, np.arange(len(fine)), fine) / distances
    return samples + 0.05 * samples.std() * rng.normal(size=samples.shape)
