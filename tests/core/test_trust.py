"""Doing no harm, naming faults, and honest error bars."""

import acoular as ac

import measured
import numpy as np
import pytest
import scenes
import troubles
from troubles import Measurement, judged, quietly

import acoular_selfcal as sc

MICS = scenes.spiral(32, 0.8)


def short(seed, mics=MICS, **options):
    return Measurement(mics, seed, recording={'seconds': 1}, **options)


@pytest.mark.parametrize('name', ['minidsp_uma-16', 'array38'])
def test_a_perfect_array_is_left_alone(name):
    outcome = Measurement(scenes.shipped_array(name), 1, perfect=True).run()
    assert outcome.after[0] <= 0.03
    assert outcome.after[1] <= 0.2
    assert outcome.calibration.reliable


def test_sensor_noise_alone_changes_nothing_and_says_why():
    measurement = short(2)
    measurement.sources = measurement.sources[:, :0]
    with pytest.warns(sc.SelfCalWarning, match='share no sound'):
        calibration = sc.SelfCalibratedSpectra(freq_data=measurement.freq_data(), steer=measurement.steer).calibration
    assert (calibration.gains == 1).all()
    assert not calibration.reliable


@pytest.mark.parametrize('trouble', troubles.HARD_SCENES[:6])
def test_a_broken_model_does_no_harm(trouble):
    drifted, perfect = short(3), short(3, perfect=True)
    trouble(drifted), trouble(perfect)
    outcome = drifted.run()
    assert (np.array(outcome.after) < outcome.before).all()
    outcome = perfect.run()
    assert (np.array(outcome.after) < (0.03, 0.2)).all() or not outcome.calibration.reliable


def test_a_unit_that_the_arrivals_leave_possible_is_named_beside_the_likeliest():
    measurement = Measurement(troubles.arrays()['spiral16'], 440009)
    troubles.millimetres(measurement)
    (reason,) = measurement.run().calibration.reasons
    assert 'millimetres' in reason and 'centimetres' in reason


def test_correlation_does_not_hide_an_image_source_from_the_search():
    measurement = Measurement(troubles.arrays()['minidsp_uma-16'], 420001)
    troubles.ground_reflection(measurement)
    assert np.less(measurement.run().after, (0.15, 1.5)).all()


def test_three_sources_over_hard_ground_leave_no_false_levels_where_16_microphones_cannot_resolve_them():
    measurement = Measurement(troubles.arrays()['spiral16'], 262013)
    troubles.ground_reflection(measurement)
    whole = measurement.run()
    low = judged(whole.calibration, measurement.gains, (0, 1000))
    assert np.less(whole.after, (0.1, 1)).all() and low.after[0] < 0.4 and min(low.coverage) > 0.9


def test_close_sources_in_different_bands_are_no_housing():
    measurement = Measurement(troubles.arrays()['minidsp_uma-16'], 103, perfect=True)
    troubles.narrow_bands(measurement)
    outcome = measurement.run()
    assert outcome.calibration.reliable and outcome.after[1] < 0.2
    assert 'scattering_body' not in [finding.code for finding in outcome.calibration.findings]


def test_millimetres_are_not_taken_for_centimetres_before_a_near_grid():
    measurement = Measurement(troubles.arrays()['minidsp_uma-16'], 103, recording={'seconds': 1})
    troubles.millimetres(measurement)
    assert 'centimetres' not in (reason := measurement.run().calibration.reasons[0]) and 'millimetres' in reason


def test_a_wrong_speed_of_sound_is_reported():
    measurement = Measurement(scenes.shipped_array(), 0)
    troubles.warmer_air(measurement)
    assert any('346.' in note for note in measurement.run().calibration.notes)


def test_one_channels_resonance_survives_pooling():
    measurement = Measurement(MICS, 4)
    measurement.multiply(
        lambda f: 1 + np.outer(1 / (1 + 15j * (f / 5000 - 5000 / np.maximum(f, 1))), np.arange(32) == 3)
    )
    outcome = measurement.run((4000, 6000))
    level, phase = scenes.log_errors(outcome.part(outcome.calibration.gains), outcome.part(outcome.true))
    assert np.abs(level[:, 3]).max() < 0.7
    assert np.abs(phase[:, 3]).max() < 4


def test_all_wiring_faults_at_once():
    measurement = Measurement(scenes.shipped_array(), 5)
    dead, factors, late = troubles.wiring_faults(measurement)
    outcome = measurement.run((500, 16000))
    calibration = outcome.calibration
    assert calibration.bad_channels == dead
    assert sorted(reason.split(':')[0] for reason in calibration.bad_reasons.values()) == ['dead', 'noise only']
    assert (calibration.gains[:, dead] == 1).all()
    assert outcome.after[0] <= 0.1
    assert outcome.after[1] <= 1
    np.testing.assert_array_equal(calibration.polarity, np.sign(factors))
    # The sensors' own drift adds up to half a sample.
    np.testing.assert_allclose(np.delete(calibration.delays * troubles.RATE - late, dead), 0, atol=0.8)


def test_multiplexed_converters():
    measurement, late = short(6), np.tile([-8, 7.5, 2.25, -3], 8)
    measurement.multiply(lambda f: np.exp(-2j * np.pi * np.outer(f, late) / troubles.RATE))
    outcome = measurement.run((500, 16000))
    assert outcome.after[1] < 1.5
    assert outcome.calibration.reliable


@pytest.mark.parametrize(
    ('order', 'named', 'word'), [({4: 20, 20: 4}, [4, 20], 'swapped'), ({4: 20}, [4], 'duplicate')]
)
@pytest.mark.parametrize('sources', [1, 3])
def test_swapped_and_duplicated_channels(order, named, word, sources):
    measurement = short(7)
    measurement.sources = measurement.sources[:, :sources]
    measurement.spoil = lambda samples: samples[:, [order.get(channel, channel) for channel in range(32)]]
    calibration = measurement.run().calibration
    assert calibration.bad_channels == named
    assert word in calibration.bad_reasons[4]
    assert 'channel 20' in calibration.bad_reasons[4]


def test_bad_channels_influence_no_other_and_are_named_in_acoulars_numbering():
    measurement = short(8)
    samples = scenes.record(MICS, measurement.sources, measurement.rng, measurement.gains, 1)
    samples[:, 10] = 0

    def calibrated(masked):
        source = ac.MaskedTimeSamples(data=samples, sample_freq=troubles.RATE, invalid_channels=masked)
        steer = ac.SteeringVector(grid=measurement.steer.grid, mics=ac.MicGeom(pos_total=MICS, invalid_channels=masked))
        return sc.SelfCalibratedSpectra(
            freq_data=ac.PowerSpectra(source=source, window='Hanning'), steer=steer
        ).calibration

    with pytest.warns(sc.SelfCalWarning, match=r'\[2, 10\]') as caught:
        found = calibrated([2])
    assert len(caught) == 1
    assert found.bad_channels == [9]
    np.testing.assert_allclose(np.delete(found.gains, 9, axis=1), calibrated([2, 10]).gains, rtol=1e-6)


@pytest.mark.parametrize(('fault', 'word'), troubles.SETUP_FAULTS.items())
def test_a_wrong_set_up_is_unreliable_with_its_cause(fault, word):
    measurement = short(9, scenes.shipped_array('array38'), spectra={'block_size': 512})
    fault(measurement)
    calibration = measurement.run().calibration
    assert not calibration.reliable
    assert word in ' '.join(calibration.reasons)


def test_error_bars_hold():
    coverage = np.mean(
        [short(seed, scenes.spiral(16 + 4 * seed, 0.8)).run((500, 25000)).coverage for seed in range(8)], axis=0
    )
    assert (coverage > 0.88).all()
    assert coverage.mean() < 0.99


def test_moving_one_source_settles_what_one_take_leaves_open():
    measurement = short(10)
    takes = [
        scenes.spectra_of(scenes.record(MICS, source[:, None], measurement.rng, measurement.gains, 1))
        for source in measurement.sources.T
    ]
    alone, together = (
        judged(quietly(some, measurement.steer), measurement.gains, (500, 16000)) for some in (takes[0], takes)
    )
    assert together.after[1] < alone.after[1] / 4
    assert together.calibration.source_takes.tolist() == [0, 1, 2]


@pytest.mark.parametrize('azimuths', [[50], [10, 140, 250]])
def test_a_simulated_room_invents_no_errors(azimuths):
    spectra = troubles.shoebox(measured.ROOM_MICS, azimuths, [6, 5, 3], 0.3, np.random.default_rng(0))
    level, phase = judged(quietly(spectra, measured.circle_steering()), None, measured.ROOM_BAND).after
    assert level < 0.15
    assert phase < 1


def test_a_few_microphones_do_not_mistake_small_path_errors_for_delays():
    # Acoular rounds each source's delays to 1/16 sample, and six channels leave the positions free to absorb that.
    mics = np.random.default_rng(2).uniform(-0.25, 0.25, (3, 6)) * [[1], [1], [0]]
    geometry, samples = ac.MicGeom(pos_total=mics), np.random.default_rng(0).normal(0, 0.3, (32000, 6))
    for seed, position in enumerate([(-0.3, 0.1, 1), (0.25, 0.2, 1), (0.05, -0.3, 1)]):
        signal = ac.WNoiseGenerator(sample_freq=16000, num_samples=32000, seed=seed + 1)
        samples += np.vstack(
            [block.copy() for block in ac.PointSource(signal=signal, mics=geometry, loc=position).result(4000)]
        )
    grid = ac.RectGrid(x_min=-0.5, x_max=0.5, y_min=-0.5, y_max=0.5, z=1, increment=0.05)
    calibration = quietly(scenes.spectra_of(samples, 16000, 128), ac.SteeringVector(grid=grid, mics=geometry))
    assert judged(calibration, None, (400, 6800)).after[1] < 2


def test_a_flow_that_the_environment_leaves_out_is_doubted():
    measurement = short(11)
    measurement.multiply(lambda f: np.exp(2j * np.pi * np.outer(f, MICS[0]) * 0.1 / scenes.C))
    calibration = measurement.run().calibration
    assert not calibration.reliable
    assert 'flow' in ' '.join(calibration.reasons)


def test_a_single_average_is_doubted():
    measurement = Measurement(MICS, 12, recording={'seconds': 0.02})
    assert not measurement.run().calibration.reliable


def test_correlated_sources_leave_the_lowest_bins_as_good_as_the_others():
    measurement = Measurement(troubles.arrays()['minidsp_uma-16'], 103)
    troubles.correlated_sources(measurement)
    outcome = measurement.run((0, 1000))
    assert outcome.after[0] < 0.3 and outcome.after[1] < 2


def test_a_perfect_array_is_left_alone_where_points_no_longer_stand_for_a_line():
    measurement = Measurement(MICS, 100, perfect=True)
    troubles.line_source(measurement)
    assert measurement.run().after[1] < 0.5


@pytest.mark.parametrize(('array', 'seed'), [('spiral16', 210005), ('spiral32', 210004)])
def test_a_few_tones_calibrate_a_drifted_array(array, seed):
    measurement = Measurement(troubles.arrays()[array], seed)
    troubles.tones(measurement)
    outcome = measurement.run()
    assert outcome.calibration.reliable and outcome.after[0] < 0.6 and outcome.after[1] < 0.6 * outcome.before[1]


def test_a_chain_of_a_few_points_is_one_extended_source():
    measurement = Measurement(scenes.spiral(16, 0.5), 150005)
    troubles.line_source(measurement)
    outcome = measurement.run()
    assert outcome.calibration.source_positions.shape[1] <= 8
    assert outcome.after[0] < 0.15 and min(outcome.coverage) > 0.9


def test_many_points_do_not_vouch_for_the_delays_of_another_array():
    measurement = Measurement(list(troubles.arrays().values())[1], 250003)
    troubles.another_array(measurement)
    calibration = measurement.run().calibration
    assert not calibration.reliable and (calibration.gains == 1).all()
