"""Arrays of vector sensors that are turned, and whose patterns are not ideal, against an independent simulation."""

from dataclasses import replace

import everyday_scenes
import line_arrays
import numpy as np
import pytest
import sample_faults
import setup_faults
import vector_faults
import vector_scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from troubles import quietly

import acoular_selfcal as sc
from acoular_selfcal.blocks.estimators import Estimator
from acoular_selfcal.core import covariance_fit
from acoular_selfcal.core.fit.alignment import first_delays
from acoular_selfcal.core.fit.patterns import beyond_patterns
from acoular_selfcal.core.likelihood.scene import Space
from acoular_selfcal.core.model.manifold import Manifold, Sensors, monopoles
from acoular_selfcal.core.problem import Estimate, Problem, Take, no_estimate
from acoular_selfcal.core.verdict.ruling import Ruling

SHORT = {'seconds': 1, 'sources': 'takes', 'count': 4}


def calibrated(measurement):
    return quietly(measurement.spectra(256), measurement.steer(), **measurement.settings())


def codes(calibration, kind):
    return [finding.code for finding in calibration.findings if finding.kind == kind]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_turned_sensors_hear_what_sensors_stated_that_way_do(seed):
    rng, frequencies = np.random.default_rng(seed), np.array([100.0, 3000.0])
    positions, pressure = rng.normal(0, 0.05, (3, 3)).repeat(4, axis=1), np.tile([1.0, 0, 0, 0], 3)
    axes, turns = np.tile(np.eye(4)[1:], 3), rng.normal(0, 0.5, (3, 3)).repeat(4, axis=1)
    points, stated = rng.normal(size=(3, 2)), Sensors(positions, pressure, axes)
    true = Sensors(positions, pressure, Rotation.from_rotvec(turns.T).apply(axes.T).T)
    space = Space(Manifold(stated, points, False, 343.0, lambda f, x: monopoles(stated, 343.0, f, x))).turned(turns)
    expected = monopoles(true, 343.0, frequencies, points).swapaxes(1, 2)
    assert space.steering(frequencies, points) == pytest.approx(expected, abs=1e-9)
    assert space.pressures(frequencies, points, expected) == pytest.approx(expected[:, ::4].repeat(4, axis=1))


@pytest.mark.parametrize('array', ['cloud8', 'ring8'])
def test_turned_sensors_are_found(array):
    measurement = vector_scenes.draw(1, array=array, turned=5, **SHORT)
    calibration = calibrated(measurement)
    assert vector_scenes.axis_error(measurement.stated_axes, measurement.true_axes) > 1.5
    assert vector_scenes.axis_error(calibration.refined_axes, measurement.true_axes) < 0.2
    assert np.array_equal(calibration.mic_axes, measurement.stated_axes)
    score = everyday_scenes.score(measurement, calibration)
    assert score['reliable'] and score['after'] < 0.5 and min(score['coverage']) > 0.8


def test_one_source_holds_the_axes():
    measurement = vector_scenes.draw(2, array='line5', turned=5, seconds=1, sources='one')
    calibration = calibrated(measurement)
    assert np.array_equal(calibration.refined_axes, calibration.mic_axes) and not calibration.axis_std_deg.any()


@pytest.mark.parametrize('known', [False, True])
def test_real_patterns_stay_out_of_the_gains_and_count_in_the_bars(known):
    measurement = vector_scenes.draw(3, array='line5', pattern=0.15, known=known, off_plane=0, **SHORT | {'count': 6})
    calibration = calibrated(measurement)
    score = everyday_scenes.score(measurement, calibration)
    assert score['reliable'] and score['after'] < score['before'] / 3 and min(score['coverage']) > 0.9
    assert len(calibration.source_takes) == 6 and (calibration.polarity == 1).all()


def test_what_a_velocity_channel_hears_across_its_axis_is_no_gain():
    measurement = vector_scenes.draw_everyday(121, arrays=vector_scenes.ARRAYS, seconds=2)
    assert measurement.choices['pattern'] == 0.15 and measurement.sources.shape[1] == 1
    assert not everyday_scenes.score(measurement, calibrated(measurement))['harmed']


@pytest.mark.parametrize('array', ['line5', 'ambix'])
def test_velocity_in_another_unit_is_named_and_repaired_against_the_pressure(array):
    measurement = vector_scenes.draw(4, array=array, sensors='mems', pattern=0.03, **SHORT)
    factors = np.where(measurement.stated_axes.any(axis=0), 1 / 413, 1)
    measurement.responses, measurement.takes = measurement.responses * factors, [x * factors for x in measurement.takes]
    calibration = calibrated(measurement)
    assert 'velocity_unit' in codes(calibration, 'note')
    assert everyday_scenes.score(measurement, calibration)['after'] < 3
    assert np.abs(calibration.gains[:, 0]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize('sources', ['takes', 'three'])
def test_a_sensor_that_is_out_of_place_is_left_out_as_a_whole(sources):
    measurement = vector_scenes.draw(5, array='cloud8', pattern=0.03, **SHORT | {'sources': sources})
    measurement.told = measurement.stated.copy()
    measurement.told[0, 8:12] += 0.05
    calibration = calibrated(measurement)
    assert calibration.bad_channels == [8, 9, 10, 11] and set(codes(calibration, 'bad_channel')) == {
        'misplaced_channel'
    }


def test_one_source_does_not_turn_a_swap_within_a_sensor_into_gains():
    measurement = vector_scenes.draw(3, array='line5', sources='one', seconds=1, sensors='mems')
    vector_faults.reorder(measurement, [*range(6), 8, 7, 6, *range(9, 15)])
    calibration = calibrated(measurement)
    assert calibration.bad_channels == [6, 8] and set(codes(calibration, 'bad_channel')) == {'swapped_channels'}


def test_nor_a_swap_with_a_channel_that_lies_across_the_sound():
    measurement = vector_scenes.draw(4, array='ring8', sources='one', seconds=1, sensors='mems', pattern=0.03)
    across = 4 + int(np.argmin(np.abs(np.r_[np.inf, measurement.sources[:, 0]])))
    order = np.arange(32)
    order[[across, 20]] = 20, across
    vector_faults.reorder(measurement, order)
    calibration = calibrated(measurement)
    assert 20 in calibration.bad_channels and np.abs(np.log(calibration.gains[:, across])).max() < 0.3


def test_the_partner_of_a_microphone_that_is_left_out_is_named_too():
    measurement = vector_scenes.draw(3, array='line5', sensors='matched', pattern=0.03, **SHORT)
    vector_faults.reorder(measurement, [11, *range(1, 11), 0, 12, 13, 14])
    calibration = calibrated(measurement)
    assert {0, 11} <= set(calibration.bad_channels)
    assert everyday_scenes.score(measurement, calibration)['after'] < 1.5


def spoilt(seed, fault):
    """Return a run of the scoreboard with faults, its calibration and the spoilt channels."""
    measurement = vector_scenes.draw_everyday(seed, arrays=vector_scenes.ARRAYS, misaimed=0)
    channels = setup_faults.spoil(measurement, seed, fault)[1]
    return measurement, quietly(measurement.spectra(), measurement.steer(), **measurement.settings()), channels


def test_a_channel_that_should_hear_little_is_named_if_it_carries_another_signal():
    measurement, calibration, _ = spoilt(270027, sample_faults.loopback_channel)
    assert calibration.bad_channels == [3] and not everyday_scenes.score(measurement, calibration)['harmed']


def test_no_velocity_channel_starts_out_late_where_sources_all_around_cancel(monkeypatch):
    measurement = vector_scenes.draw_everyday(262103, arrays=vector_scenes.ARRAYS, sources='crowd', seconds=2)
    found = []

    def first_fit(problem, *_):
        found.append(first_delays(problem))
        return Ruling(), None

    monkeypatch.setattr(covariance_fit, 'contested_scene', first_fit)
    quietly(measurement.spectra(), measurement.steer())
    assert found[0].shape == (32,) and not found[0].any()


def test_pick_up_is_named_by_the_pressure_channels():
    calibration = spoilt(270035, setup_faults.common_pickup)[1]
    assert codes(calibration, 'reason')[:1] == ['electrical_pickup'] and (calibration.gains == 1).all()


def test_a_wrong_scale_does_not_pass_for_patterns_that_no_sensor_has():
    drawn = vector_scenes.draw_everyday(431115, arrays=vector_scenes.ARRAYS, misaimed=0)
    setup_faults.wrong_scale(drawn, np.random.default_rng(431115))
    calibration = quietly(drawn.spectra(), drawn.steer(), **drawn.settings())
    assert 'patterns' in calibration.reasons[0] and (calibration.gains == 1).all()


def test_a_slip_is_found_beside_the_long_lag_of_an_echo():
    drawn = vector_scenes.draw_everyday(431059, arrays=vector_scenes.ARRAYS, misaimed=0, sources='talkers')
    sample_faults.slip(drawn, np.random.default_rng(431059))
    assert everyday_scenes.score(drawn, calibrated(drawn))['after'] < 3


def test_a_gain_that_holds_for_only_some_takes_is_not_corrected_but_one_that_holds_for_all_is():
    for count, named in ((2, [11]), (4, [])):
        measurement = vector_scenes.draw(3, array='line5', sensors='mems', **SHORT)
        for take in measurement.takes[:count]:
            take[:, 11] *= 4
        assert calibrated(measurement).bad_channels == named


def test_a_velocity_channel_that_is_ahead_of_its_sensor_is_no_echo():
    measurement = vector_scenes.draw(3, array='line5', sources='one', seconds=2)
    measurement.takes[0][:, 7] = np.roll(measurement.takes[0][:, 6], -200)
    assert calibrated(measurement).bad_channels == [7]


@pytest.mark.parametrize('inverted', [[], [2]])
def test_a_line_takes_the_mirror_image_that_inverts_fewer_channels(inverted):
    measurement = vector_scenes.draw(3, array='line5', sensors='mems', **SHORT)
    vector_faults.scale(measurement, np.where(np.isin(np.arange(15), inverted), -1, 1))

    class Mirrored(Estimator):
        def solve(self, problem):
            gains = np.tile([1, 1, -1], (1, 5)) * measurement.gains(problem.frequencies)
            return replace(no_estimate(problem), gains=gains, solved=np.ones(1, bool))

    estimator = sc.CovarianceFit(start=Mirrored())
    calibration = quietly(measurement.spectra(256), measurement.steer(), estimator=estimator)
    assert np.flatnonzero(calibration.polarity < 0).tolist() == inverted
    assert (np.sign(calibration.source_positions[1]) == np.sign(measurement.sources[1])).all()


def test_where_the_phases_show_no_sign_the_sources_are_on_the_side_of_the_grid():
    spectra, gains = line_arrays.line_trial(np.random.default_rng(0), [78, 90, 102], 1000, [0], True, deg=180)

    class Mirrored(Estimator):
        def solve(self, problem):
            sources = np.array([np.cos(angles := np.radians([-78, -90, -102])), np.sin(angles), 0 * angles])
            return Estimate(np.tile([1, 1, -1], (1, 8)) * gains, np.ones(1, bool), sources, np.ones((1, 3)))

    estimator = sc.CovarianceFit(start=Mirrored())
    calibration = quietly(spectra, line_arrays.line_steering(True), reference_channels=[0], estimator=estimator)
    assert np.abs(np.angle(calibration.gains[0] / gains, deg=True)).max() < 10


def test_free_sources_do_not_take_the_place_of_stated_ones():
    measurement = vector_scenes.draw(6, array='line5', sources='three', known=True, seconds=1, pattern=0.03)
    measurement.speed = 1125.0
    calibration = calibrated(measurement)
    assert not calibration.reliable and (calibration.gains == 1).all()


@pytest.mark.parametrize('seed', range(7, 10))
@pytest.mark.parametrize('array', vector_scenes.ARRAYS)
def test_one_source_does_not_turn_real_patterns_into_gains(array, seed):
    measurement = vector_scenes.draw(seed, array=array, sources='one', seconds=1, sensors='matched', pattern=0.15)
    score = everyday_scenes.score(measurement, calibrated(measurement))
    assert score['after'] <= score['before'] + 0.3


def test_stated_directions_count_from_the_whole_array_when_a_channel_is_left_out():
    measurement = vector_scenes.draw(3, array='line5', sources='three', known=True, seconds=2, off_plane=0, snr=30)
    measurement.takes[0][:, 0] = 0
    calibration = calibrated(measurement)
    score = everyday_scenes.score(measurement, calibration)
    assert calibration.bad_channels == [0] and score['after'] < 0.5 and min(score['coverage']) > 0.9


@pytest.mark.parametrize(('share', 'late'), [(0.3, 6), (0.005, 0)])
def test_a_channel_across_the_sound_does_not_take_an_echos_delay(share, late):
    rate, frequencies = 16000, np.arange(4, 100) * 62.5
    waves = np.array([1, np.sqrt(1 - share), np.sqrt(share)]) * np.exp(
        -2j * np.pi * np.outer(frequencies, [0, 0, 6 / rate])
    )
    take = Take(waves[:, :, None] * waves.conj()[:, None] + 1e-3 * np.eye(3))
    sensors = Sensors(np.zeros((3, 3)), np.array([1.0, 0, 0]), np.diag([0.0, 1, 1]))
    problem = Problem(frequencies, (take,), Manifold.of_plane_waves(sensors, np.eye(3)), sample_freq=rate)
    assert -first_delays(problem) / (2 * np.pi * frequencies[-1]) * rate == pytest.approx([0, 0, late], abs=0.15)


def test_late_channels_across_a_ring_are_repaired():
    measurement = vector_scenes.draw(8, array='ring8', sensors='matched', **SHORT)
    setup_faults.delay(measurement, 2 * (np.arange(32) % 2))
    score = everyday_scenes.score(measurement, calibrated(measurement))
    assert score['reliable'] and score['before'] > 50 and score['after'] < 1


@pytest.mark.parametrize(('late', 'named'), [([8], []), ([8, 9, 10, 11], [8, 9, 10, 11])])
def test_one_source_repairs_a_late_microphone_but_not_a_late_sensor(late, named):
    measurement = vector_scenes.draw(9, array='cloud8', sources='one', seconds=1, sensors='mems')
    setup_faults.delay(measurement, 2 * np.isin(np.arange(32), late))
    calibration = calibrated(measurement)
    assert calibration.bad_channels == named
    assert calibration.delays[8] * measurement.rate == pytest.approx(0 if named else 2, abs=0.1)


@pytest.mark.parametrize(('channel', 'samples'), [(5, 1), (10, -9), (4, 2)])
def test_a_slip_is_found_while_talkers_change(channel, samples):
    measurement = vector_scenes.draw(10, array='cloud8', sources='talkers', seconds=3, pattern=0.03)
    (take,) = measurement.takes
    take[len(take) // 2 :, channel] = np.roll(take[:, channel], samples)[len(take) // 2 :]
    slips = [one for one in calibrated(measurement).findings if 'slip' in one.text]
    assert [one.channels for one in slips] == [(channel,)]


def test_a_multiplexer_along_a_line_is_named_from_several_takes():
    measurement = vector_scenes.draw_everyday(140037, arrays=vector_scenes.ARRAYS, seconds=1.5)
    setup_faults.delay(measurement, -np.arange(15) / 15)
    calibration = calibrated(measurement)
    assert 'multiplexer' in calibration.reasons[0] and (calibration.gains == 1).all()


def test_the_bars_hold_a_multiplexer_along_a_line_that_one_source_cannot_show():
    held = []
    for seed in range(2, 6):
        measurement = vector_scenes.draw(seed, array='line5', sources='one', seconds=1, pattern=0.03)
        setup_faults.delay(measurement, -np.arange(15) / 15)
        calibration = calibrated(measurement)
        score = everyday_scenes.score(measurement, calibration)
        assert not score['harmed']
        if score['reliable']:
            held.append('hidden_delays' in codes(calibration, 'note') and min(score['coverage']) > 0.9)
    assert held and all(held)


def test_the_velocity_along_a_line_does_not_make_up_for_a_wrong_sample_rate():
    measurement = vector_scenes.draw(14, array='line5', sources='three', seconds=1)
    measurement.told_rate = 48000.0
    calibration = calibrated(measurement)
    assert codes(calibration, 'reason') == ['wrong_scale'] and (calibration.gains == 1).all()


def test_curves_shrink_by_wieners_factor():
    rng = np.random.default_rng(0)
    flaws = np.tile([0.0001, 0.01, 1.0], 200)
    curves = rng.normal(size=(400, 600)) * np.sqrt(0.01 + flaws)
    kept, _ = beyond_patterns(curves, flaws, np.arange(len(flaws)) % 2)
    assert (kept / curves)[0, :3] == pytest.approx(0.01 / (0.01 + flaws[:3]), rel=0.1)


@pytest.mark.parametrize(('channel', 'kept'), [(0, 6), (1, 0)])
def test_a_large_curve_is_a_resonance_unless_the_channel_lies_across_the_sound(channel, kept):
    flaws, curves = np.tile([0.001, 0.2], 20), np.zeros((50, 40))
    curves[20:25, channel] = 6
    assert beyond_patterns(curves, flaws, np.arange(len(flaws)) % 2)[0][22, channel] == pytest.approx(kept, abs=0.1)


def drawn_at_random(seed, **expected):
    drawn = vector_scenes.draw_everyday(seed, arrays=vector_scenes.ARRAYS, misaimed=0)
    assert expected.items() <= drawn.choices.items()
    return everyday_scenes.score(drawn, quietly(drawn.spectra(), drawn.steer(), **drawn.settings()))


def test_the_steps_on_32_channels_do_not_swing_ever_wider_beside_six_talkers():
    assert not drawn_at_random(310039, array='ring8', sources='talkers')['harmed']


def test_the_bars_allow_for_sources_a_little_above_the_plane_in_which_they_are_stated():
    score = drawn_at_random(310091, array='line5', known=True)
    assert score['reliable'] and min(score['coverage']) > 0.9


@pytest.mark.parametrize('seed', [1, 2])
def test_pick_up_is_not_bent_into_a_source_that_is_stated_elsewhere(seed):
    drawn = vector_scenes.draw(seed, array='line5', sources='one', known=True, snr=30, seconds=1)
    (take,), rng = drawn.takes, np.random.default_rng(0)
    drawn.takes = [take + 3 * take.std() * rng.normal(size=(len(take), 1)) * rng.uniform(0.5, 1.5, take.shape[1])]
    assert codes(calibrated(drawn), 'reason')[:1] == ['electrical_pickup']


def test_the_step_of_a_velocity_channel_is_named_among_changing_sources():
    drawn = vector_scenes.draw(1, array='line5', sources='three', sound='bursts', sensors='matched', seconds=5)
    drawn.takes[0][2 * drawn.rate :, 5] *= 2
    assert [one.channels for one in calibrated(drawn).findings if one.code == 'disturbance'] == [(5,)]


def test_gains_that_the_search_lets_run_off_across_the_sound_are_taken_back():
    drawn, calibration, _ = spoilt(330030, sample_faults.gain_step)
    assert everyday_scenes.score(drawn, calibration)['after'] < 2


def test_a_misplaced_microphone_takes_the_late_velocity_channels_of_its_sensor_along():
    _, calibration, (first,) = spoilt(330094, vector_faults.mistyped_sensor)
    assert calibration.bad_channels == [first, first + 1, first + 2]


def test_a_fit_that_may_run_off_to_another_speed_of_sound_ends_right_or_is_refused():
    # Noise at -120 dB decides which of the two it does.
    measurement, calibration, _ = spoilt(320025, sample_faults.gain_step)
    score = everyday_scenes.score(measurement, calibration)
    assert codes(calibration, 'reason') in ([], ['wrong_scale']) and not (score['harmed'] or score['overconfident'])
    assert calibration.speed_of_sound == pytest.approx(343, rel=0.01)


def test_a_speed_of_sound_far_beyond_any_temperature_is_not_applied(monkeypatch):
    measurement, correct = vector_scenes.draw(14, array='line5', **SHORT), covariance_fit.correct
    assert calibrated(measurement).reliable

    def run_off(*arguments):
        correction = correct(*arguments)
        return replace(correction, fit=replace(correction.fit, slowness=343 / 268))

    monkeypatch.setattr(covariance_fit, 'correct', run_off)
    calibration = calibrated(measurement)
    assert codes(calibration, 'reason') == ['wrong_scale'] and '268 m/s' in calibration.reasons[0]
    assert (calibration.gains == 1).all() and calibration.speed_of_sound == 343


def test_ripple_that_many_channels_along_one_axis_have_is_no_resonance():
    kinds, curves = np.arange(32) % 4, np.zeros((50, 32))
    curves[:, kinds == 3] = np.random.default_rng(0).normal(0, 0.05, (50, 8))
    flaws = np.where(kinds == 3, 1e-4, 2e-5)
    curves[20:25, 4] = 0.5
    kept = beyond_patterns(curves, flaws, kinds)[0]
    assert kept[22, 4] == pytest.approx(0.5, rel=0.01)
    assert kept[:, kinds == 3].std() < 0.02


def test_a_channel_without_flaws_or_a_curve_spoils_no_other():
    kept, variance = beyond_patterns(np.zeros((5, 4)), np.array([0, 1e-3, 1e-3, 1e-3]), np.arange(4))
    assert (kept == 0).all() and np.isfinite(variance).all()


def test_echoes_that_pass_for_faint_sources_do_not_vouch_for_the_vertical_channels():
    assert not drawn_at_random(360030, array='ring8', sources='six takes', sensors='matched')['harmed']
