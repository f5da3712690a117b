"""Sound recordings get no finding, however much they look like a fault."""

from functools import cache, partial

import measured
import numpy as np
import pytest
import soundfile
import vector_scenes
from everyday_scenes import RATE, impulse_responses, ring, sound_of
from scipy.signal import chirp, fftconvolve
from screening_scenes import codes, scene
from troubles import quietly

from acoular_selfcal.core.model.manifold import Sensors

MICS, TIME = ring(4, 0.05), np.arange(2 * RATE) / RATE
SOUNDS = {
    'speech with digital silence': sound_of('bursts', len(TIME), np.random.default_rng(0)) * (np.sin(7 * TIME) < 0),
    'sweep': chirp(TIME, 50, 2, 7000),
    'impulses': 1.0 * (np.arange(len(TIME)) % 9000 == 3000),
    'hum': np.sin(2 * np.pi * 50 * TIME),
    'sine of 16 samples': np.sin(2 * np.pi * 1000 * TIME),
    'any sine': np.sin(2 * np.pi * 1234.5 * TIME),
    'looped noise': np.resize(np.random.default_rng(0).normal(size=2048), len(TIME)),
}


@cache
def responses(field):
    return impulse_responses(field, MICS, np.array([[0.9], [0.4], [0.3]]), False, np.random.default_rng(0))[0]


@pytest.mark.parametrize('field', ['ground', 'room 0.35 s'])
@pytest.mark.parametrize('sound', SOUNDS)
def test_noise_free_and_quantised_sounds(sound, field):
    samples = fftconvolve(SOUNDS[sound][:, None], responses(field), axes=0)[: len(TIME)]
    samples /= np.abs(samples).max()
    quiet = np.rint(40 * samples + np.random.default_rng(0).normal(0, 0.4, samples.shape))
    assert not codes([samples, np.rint(30000 * samples), quiet], MICS)


@pytest.mark.parametrize('length', [512, 700, 1100, 3000, 9000])
def test_short_takes(length):
    measurement = scene()
    assert not codes([measurement.takes[0][:length]], measurement.stated)


def test_three_bursty_sources_at_once():
    measurement = scene(sources='three', sound='bursts')
    assert not codes(measurement.takes, measurement.stated)


@pytest.mark.parametrize('places', [1, 3])
def test_vector_sensors_with_talkers_across_their_axes(places):
    rng, positions = np.random.default_rng(0), np.repeat(ring(places, 0.1), 4, axis=1)
    sensors = Sensors(positions, np.tile([1.0, 0, 0, 0], places), np.tile(np.eye(4)[1:], places))
    turns, parts = 2j * np.pi * np.fft.rfftfreq(RATE, 1 / RATE)[:, None], []
    for towards in np.array([[1, 0, 0], [0.6, 0.8, 0], [0, 0.6, 0.8], [0, 0.6, -0.8]]):
        spectrum = np.fft.rfft(sound_of('bursts', RATE, rng))[:, None] * np.exp(turns * (towards @ positions) / 343)
        parts.append(np.fft.irfft(spectrum, axis=0) * (sensors.pressure + towards @ sensors.axes))
    assert not codes([np.vstack(parts) + rng.normal(0, 0.02, (4 * RATE, sensors.count))], sensors)


def test_the_echoes_of_another_talker_are_no_slip(data):
    speech = partial(measured.speech, data)
    drawn = vector_scenes.draw(390002, sources='talkers', seconds=30, field='room 0.5 s', sound=speech)
    calibration = quietly(drawn.spectra(), drawn.steer())
    assert calibration.reliable and not calibration.bad_channels


@pytest.mark.parametrize('name', measured.TALKER_MICS)
def test_measured_talkers(data, name):
    samples, rate = soundfile.read(data / 'talkers' / f'{name}.wav')
    assert not codes([samples], measured.TALKER_MICS[name], rate)


@pytest.mark.parametrize(('speakers', 'sound'), [((4,), 'white'), ((1, 9), 'bursts')])
def test_a_measured_line_with_one_clock(data, speakers, sound):
    rng, samples = np.random.default_rng(0), 0
    for speaker in speakers:
        heard, rate = soundfile.read(data / 'line32' / f'rir_source_{speaker}.wav')
        samples += fftconvolve(sound_of(sound, 2 * rate, rng, rate)[:, None], heard, axes=0)[: 2 * rate]
    samples += rng.normal(0, 0.03 * samples.std(), samples.shape)
    assert not codes([samples], np.outer([0, 0.03, 0], np.arange(32)), rate)
