"""Offsets, drift, loopbacks and moving sources are measured, and not mistaken for each other."""

import re

import everyday_scenes
import numpy as np
import pytest
import sample_faults
import scenes
import troubles
from everyday_scenes import RATE, impulse_responses, ring, sound_of
from scipy.signal import fftconvolve, resample
from screening_scenes import codes, findings, on_a_path, scene, screened
from troubles import quietly


def number(finding, unit):
    return float(re.search(rf'([\d.]+) {unit}', finding.text)[1])


def drifting(samples, channels, gained):
    samples[:, channels] = resample(samples[:, channels], len(samples) + gained, axis=0)[: len(samples)]


def passing(time):
    return np.array([10 * (time - 2), 3 + 0 * time, 5 + 0 * time])


@pytest.mark.parametrize(('channels', 'offset'), [([3, 4, 5], 45), ([3, 4, 5], -RATE), ([5], 3000), ([0, 1], 700)])
@pytest.mark.parametrize('sound', ['bursts', 'machine'])
def test_an_offset_is_measured(channels, offset, sound):
    measurement = scene(sound=sound)
    measurement.takes[0][:, channels] = np.roll(measurement.takes[0][:, channels], offset, axis=0)
    (reason,) = findings(screened(measurement.takes, measurement.stated))
    assert reason.code == 'recorder_offset' and 'recorders' in reason.text and 'offset' in reason.text
    assert number(reason, 'samples') == pytest.approx(abs(offset), abs=8)
    assert f'channel:{channels[0]}' in reason.text


def test_a_delay_that_the_fit_repairs_is_no_offset():
    measurement = scene()
    measurement.takes[0][:, 3:] = np.roll(measurement.takes[0][:, 3:], 18, axis=0)
    assert not codes(measurement.takes, measurement.stated)


@pytest.mark.parametrize('scale', [1e-3, 0.1, 1e3])
def test_a_wrong_unit_is_no_offset(scale):
    mics = 15 * scenes.shipped_array('minidsp_uma-16')
    samples = on_a_path(mics, lambda time: np.outer([20, 0, 10], time**0), np.random.default_rng(0), seconds=2)
    assert not codes([samples], scale * mics)


@pytest.mark.parametrize(('gained', 'offset'), [(1, 0), (40, 0), (4, 2000)])
def test_drift_is_measured_with_or_without_an_offset(gained, offset):
    measurement = scene(sources='three')
    drifting(measurement.takes[0], [3, 4, 5], gained)
    measurement.takes[0][:, 3:] = np.roll(measurement.takes[0][:, 3:], offset, axis=0)
    *others, reason = findings(screened(measurement.takes, measurement.stated))
    assert [other.code for other in others] == ['recorder_offset'] * bool(offset)
    assert reason.code == 'clock_drift' and 'clocks' in reason.text
    assert number(reason, 'ppm') == pytest.approx(1e6 * gained / (5 * RATE), rel=0.1)


@pytest.mark.parametrize('seed', range(3))
def test_drift_is_measured_among_talkers_that_overlap(seed):
    measurement = scene(seed, array='uma16', sources='three', sound='bursts')
    drifting(measurement.takes[0], list(range(12, 16)), 6)
    (reason,) = findings(screened(measurement.takes, measurement.stated))
    assert reason.code == 'clock_drift' and number(reason, 'ppm') == pytest.approx(1e6 * 6 / (5 * RATE), rel=0.2)


@pytest.mark.parametrize(
    ('fault', 'seed', 'code'),
    [(sample_faults.clock_drift, 431015, 'clock_drift'), (sample_faults.slip, 431070, 'disturbance')],
)
def test_pooled_excerpts_show_what_single_ones_miss_among_talkers(fault, seed, code):
    measurement = everyday_scenes.draw(seed, sources='three', sound='bursts')
    fault(measurement, np.random.default_rng(seed))
    assert code in [one.code for one in quietly(measurement.spectra(), measurement.steer()).findings]


def test_a_lag_that_wanders_beside_an_extended_source_is_no_drift():
    measurement = troubles.Measurement(scenes.shipped_array('array38'), 420003)
    troubles.line_source(measurement)
    assert measurement.run().calibration.reliable


def test_a_refusal_comes_first_and_leaves_the_result_untouched():
    measurement = scene()
    drifting(measurement.takes[0], [4, 5], 8)
    calibration = quietly(measurement.spectra(), measurement.steer())
    assert not calibration.reliable and (calibration.gains == 1).all()
    assert (calibration.findings[0].code, calibration.findings[0].channels) == ('clock_drift', (4, 5))


@pytest.mark.parametrize('sound', ['white', 'bursts'])
def test_a_loopback_is_told_from_an_early_microphone(sound):
    rng, mics = np.random.default_rng(0), ring(6, 0.05)
    (responses,) = impulse_responses('room 0.35 s', mics, np.array([[1], [0.3], [0.4]]), False, rng)
    played = sound_of(sound, 4 * RATE, rng)
    samples = fftconvolve(played[:, None], responses, axes=0)[: len(played)]
    samples += 0.03 * samples.std() * rng.normal(size=samples.shape)
    samples[:, 2] = np.roll(samples[:, 2], -90)
    assert codes([samples], mics) == ['recorder_offset']
    samples[:, 2] = played
    prepared = screened([samples], mics)
    assert [(channel, one.code) for channel, one in prepared.bad.items()] == [(2, 'no_microphone')]
    assert not prepared.obstacle()


@pytest.mark.parametrize('period', [160, 4 * RATE])
def test_a_tacho_or_a_trigger_is_no_microphone(period):
    measurement = scene(sound='machine')
    measurement.takes[0][:, 0] = 5 * (np.arange(5 * RATE) % period > 0.9 * period) - 1
    assert codes(measurement.takes, measurement.stated) == ['no_microphone']


@pytest.mark.parametrize('count', [3, 4, 12])
@pytest.mark.parametrize('sound', ['machine', 'bursts'])
def test_a_passing_source_is_called_moving(count, sound):
    mics = ring(count, 0.08)
    (reason,) = findings(screened([on_a_path(mics, passing, np.random.default_rng(0), sound)], mics))
    assert reason.code == 'moving_source' and 'moving' in reason.text
    assert 3 < number(reason, 'samples') < 16


def test_sway_and_talkers_in_turn_are_no_movement():
    rng, mics = np.random.default_rng(0), ring(4, 0.1)

    def swaying(time):
        return np.array([0.5 + 0.05 * np.sin(3 * time), 0.03 * np.sin(2 * time), 1 + 0 * time])

    def around_a_table(time):
        turn = np.floor(1.5 * time) * 0.6
        return np.array([np.cos(turn), np.sin(turn), 0.3 + 0 * time])

    assert not codes([on_a_path(mics, path, rng, 'bursts') for path in (swaying, around_a_table)], mics)


def test_a_moving_take_among_still_ones_is_left_out_and_the_others_keep_their_numbers():
    measurement = scene(field='free')
    measurement.takes.insert(0, on_a_path(measurement.true, passing, np.random.default_rng(0), seconds=5))
    calibration = quietly(measurement.spectra(), measurement.steer())
    (note,) = (one for one in calibration.findings if one.code == 'moving_source')
    assert note.kind == 'note' and 'take 1 of 2' in note.text
    assert set(calibration.source_takes) == {1}


def test_where_a_drift_and_a_movement_look_alike_both_are_named():
    measurement = scene(field='free', array='ring4')
    drifting(measurement.takes[0], [2, 3], 3)
    (reason,) = findings(screened(measurement.takes, measurement.stated))
    assert 'moving' in reason.text and 'clocks' in reason.text
    assert number(reason, 'ppm') == pytest.approx(37.5, rel=0.1)
