"""Spoilt samples are found, told with their time, and kept from the estimator."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scenes
import soundfile
from everyday_scenes import RATE, score
from measured import TALKER_MICS
from sample_faults import SAMPLE_FAULTS
from screening_scenes import BLOCK, codes, findings, scene, screened, take_of
from troubles import quietly

import acoular_selfcal as sc
from acoular_selfcal.core.screening.levels import measure_levels


def times(finding):
    return [float(time) for time in re.search(r'from ([\d.]+) s to ([\d.]+) s', finding.text).groups()]


@pytest.mark.parametrize('name', SAMPLE_FAULTS)
@pytest.mark.parametrize('fixed', [{}, {'array': 'cube', 'field': 'ground', 'sound': 'bursts'}], ids=['room', 'ground'])
def test_each_fault_is_named_and_nothing_else(name, fixed):
    measurement = scene(**fixed)
    right, channels = SAMPLE_FAULTS[name](measurement, np.random.default_rng(len(fixed)))
    prepared = screened(measurement.takes, measurement.stated)
    found = {finding.code for finding in findings(prepared)} | {'duplicate_channel' for _ in prepared.twins}
    assert found and found <= right
    assert set(prepared.bad) <= set(channels)


def zeros(part, rng):
    part[:] = 0


def held(part, rng):
    part[:] = part[0]


def faint_noise(part, rng):
    part[:] = 0.01 * part.std() * rng.normal(size=len(part))


def hiss(part, rng):
    part[:] = part.std() * np.convolve(rng.normal(size=len(part)), [0.5, 0.5, 0.5, 0.5], 'same')


def wind(part, rng):
    part += 20 * part.std() * np.convolve(rng.normal(size=len(part)), np.hanning(100) / 6, 'same')


def crackle(part, rng):
    part[np.linspace(0, len(part) - 1, 30).astype(int)] += 40 * part.std()


def louder(part, rng):
    part *= 1.5


def overload(part, rng):
    part[:] = (4 * part).clip(-6 * part.std(), 6 * part.std())


@pytest.mark.parametrize(
    ('spoil', 'code'),
    [
        *((spoil, 'dropout') for spoil in (zeros, held, faint_noise, hiss)),
        *((spoil, 'disturbance') for spoil in (wind, crackle, louder)),
        (overload, 'clipping'),
    ],
)
def test_a_spoilt_stretch_is_left_out_with_its_time(spoil, code):
    measurement = scene()
    sound = take_of(measurement.takes[0].copy())
    spoil(measurement.takes[0][2 * RATE : 3 * RATE, 4], np.random.default_rng(0))
    prepared = screened(measurement.takes, measurement.stated)
    (note,), (take,) = findings(prepared), prepared.whole.takes
    assert (note.code, note.channels, prepared.bad) == (code, (4,), {})
    np.testing.assert_allclose(times(note), [2, 3], atol=0.25)
    assert ('step of the gain' in note.text) == (spoil is louder)
    assert 3.4 * RATE < take.num_samples < 4.05 * RATE
    assert take.num_snapshots / sound.num_snapshots == pytest.approx(take.num_samples / sound.num_samples, rel=0.02)
    levels = np.log(np.einsum('fqq->fq', take.csm).real / np.einsum('fqq->fq', sound.csm).real).mean(axis=0)
    assert np.ptp(levels) < 0.01


def test_the_csm_the_samples_and_the_snapshots_of_a_cut_take_agree():
    measurement = scene()
    measurement.takes[0][RATE : RATE + 40, 1] = 0
    (take,) = screened(measurement.takes, measurement.stated).whole.takes
    samples = np.vstack(list(take.samples(np.arange(6))))
    assert len(samples) == take.num_samples < 5 * RATE
    csm = scenes.spectra_of(samples, RATE, BLOCK).csm
    np.testing.assert_allclose(take.csm, csm, rtol=0.01)
    snapshots = take.snapshots(1000)
    np.testing.assert_allclose(snapshots.T @ snapshots.conj() / len(snapshots), take.csm[32])


def test_a_knock_leaves_the_gains_as_they_were_and_the_users_csm_whole():
    measurement = scene(sensors='drifted')
    before = score(measurement, quietly(measurement.spectra(), measurement.steer()))['after']
    wind(measurement.takes[0][RATE : RATE + 4000, 2], np.random.default_rng(0))
    block = sc.SelfCalibratedSpectra(freq_data=measurement.spectra(), steer=measurement.steer())
    calibration = quietly(block.freq_data, block.steer)
    assert score(measurement, calibration)['after'] < 1.2 * before
    assert any(one.code == 'disturbance' and one.channels == (2,) for one in calibration.findings)
    corrected = sc.CalibratedSpectra(freq_data=block.freq_data, calibration=calibration).csm
    gains = calibration.gains
    np.testing.assert_allclose(corrected * gains[:, :, None] * gains[:, None].conj(), block.freq_data.csm)


@pytest.mark.parametrize('factor', [0, 2])
def test_a_channel_that_dies_or_switches_for_good_is_given_up_in_its_take(factor):
    measurement = scene()
    second = measurement.takes[0].copy()
    second[int(2.5 * RATE) :, 3] *= factor
    prepared = screened([measurement.takes[0], second], measurement.stated)
    assert list(prepared.bad) == [3]
    assert 'in take 2 of 2' in prepared.bad[3].text
    assert times(prepared.bad[3])[0] == pytest.approx(2.5, abs=0.25)
    assert [take.num_samples for take in prepared.whole.takes] == [5 * RATE] * 2


@pytest.mark.parametrize('slips', [{4: 1}, {4: -30}, {4: 3000}, {3.5: 2, 4: 2, 4.5: 2}])
def test_all_that_follows_a_slip_is_left_out(slips):
    measurement = scene()
    samples = measurement.takes[0]
    for time, size in slips.items():
        samples[int(time * RATE) :, 4:] = np.roll(samples[:, 4:], size, axis=0)[int(time * RATE) :]
    prepared = screened([samples], measurement.stated)
    (note,) = findings(prepared)
    assert (note.code, note.channels) == ('disturbance', (4, 5))
    assert min(slips) - 0.4 < prepared.whole.takes[0].num_samples / RATE <= min(slips)


def test_a_slip_of_one_sample_is_found_within_the_loudest_excerpt():
    measurement = scene()
    samples, start = measurement.takes[0], int(1.35 * RATE)
    samples[start:, 4] = np.roll(samples[:, 4], 1)[start:]
    samples[start - RATE // 20 : start + RATE // 20] *= 1.5
    assert codes([samples], measurement.stated) == ['disturbance']


@pytest.mark.parametrize(('array', 'channels', 'seed'), [('uma16', range(8, 16), 1), ('ring8', [3], 2)])
def test_a_slip_is_found_among_talkers_that_take_turns(array, channels, seed):
    measurement, channels = scene(seed, array=array, sources='three', sound='bursts'), list(channels)
    samples = measurement.takes[0]
    samples[3 * RATE :, channels] = np.roll(samples[:, channels], 5, axis=0)[3 * RATE :]
    prepared = screened([samples], measurement.stated)
    assert [finding.code for finding in findings(prepared)][:1] == ['disturbance']
    assert prepared.whole.takes[0].num_samples <= 3 * RATE or list(prepared.bad) == channels


@pytest.mark.parametrize('seed', range(4))
@pytest.mark.parametrize('size', [0, 2])
def test_a_slip_of_half_a_cube_is_found_among_talkers_that_overlap(seed, size):
    measurement = scene(seed, array='cube', field='ground', sources='three', sound='bursts')
    samples = measurement.takes[0]
    samples[3 * RATE :, 4:] = np.roll(samples[:, 4:], size, axis=0)[3 * RATE :]
    prepared = screened([samples], measurement.stated)
    assert [finding.code for finding in findings(prepared)] == ['disturbance'] * bool(size)
    assert (prepared.whole.takes[0].num_samples > 3 * RATE and not prepared.obstacle()) == (size == 0)


@pytest.mark.parametrize('seed', range(3))
def test_a_gain_step_stands_out_of_a_large_array_among_talkers(seed):
    measurement = scene(seed, array='planar', field='ground', sources='three', sound='bursts')
    measurement.takes[0][2 * RATE :, 7] *= 0.5
    assert list(screened(measurement.takes, measurement.stated).bad) == [7]


@pytest.mark.parametrize(('limit', 'is_refused'), [(1.5, True), (3.5, False)])
def test_clipped_counts_of_all_channels_are_refused_unless_it_is_slight(limit, is_refused):
    measurement = scene()
    counts = np.rint(measurement.takes[0] / measurement.takes[0].std(axis=0) * 32768 / limit).clip(-32768, 32767)
    prepared = screened([counts.astype(np.int16)], measurement.stated)
    (finding,) = findings(prepared)
    assert finding.code == 'clipping' and 'clip' in finding.text
    assert bool(prepared.obstacle()) == is_refused


def test_the_order_and_the_scale_of_the_channels_do_not_matter():
    measurement, order = scene(), np.array([3, 5, 0, 2, 1, 4])
    wind(measurement.takes[0][RATE : 2 * RATE, 5], np.random.default_rng(0))
    (one,) = findings(screened(measurement.takes, measurement.stated))
    scaled = measurement.takes[0][:, order] * [1e-6, 1, 30, -1, 1e4, 2]
    (other,) = findings(screened([scaled], measurement.stated[:, order]))
    assert other.text == one.text.replace('channel:5', 'channel:1')


def test_a_take_without_samples_is_not_checked():
    measurement = scene()
    measurement.takes[0][RATE : 2 * RATE, 0] = 0
    assert not codes([replace(take_of(measurement.takes[0]), samples=None)], measurement.stated)


def test_memory_does_not_grow_with_the_length():
    piece, peaks = np.random.default_rng(0).normal(size=(5000, 4)), []
    for count in (60, 240):
        tracemalloc.start()
        levels = measure_levels((piece for _ in range(count)), 5000 * count, np.zeros(4, bool), 4000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_allclose(levels.slope.mean(), 2**0.5, rtol=0.03)
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(('shift', 'factor', 'words'), [(3, 1, 'slip'), (0, 1.25, 'step of the gain')])
def test_small_changes_are_found_in_measured_speech(data, shift, factor, words):
    samples, rate = soundfile.read(data / 'talkers' / 'ring16.wav')
    samples[3 * rate :, 1] = factor * np.roll(samples[:, 1], shift)[3 * rate :]
    prepared = screened([samples], TALKER_MICS['ring16'], rate)
    assert list(prepared.bad) == [1] and words in prepared.bad[1].text
