"""In whole measurements, a correction must beat its rival explanations."""

import re

import acoular as ac

import everyday_scenes
import numpy as np
import pytest
import scenes
import setup_faults
import soundfile
from scipy.signal import fftconvolve
from troubles import quietly
from verdict_scenes import (
    PLAIN,
    assert_untouched,
    calibrated,
    codes,
    measurement,
)


@pytest.mark.parametrize(('spoilt', 'named'), [(2, [3]), (4, [])])
def test_a_gain_that_changes_between_takes_is_named_and_one_that_stays_is_corrected(spoilt, named):
    drawn = measurement('ring8', 'six takes')
    for take in drawn.takes[:spoilt]:
        take[:, 3] *= 2
    calibration = calibrated(drawn)
    assert calibration.reliable and calibration.bad_channels == named
    for text in calibration.bad_reasons.values():
        assert re.search(r'at least [3-5]\.\d dB louder in take [01] than in take [23]', text)


def test_a_reflection_that_favours_one_channel_in_one_take_is_no_change_of_its_gain():
    drawn = measurement('uma16', 'six takes')
    drawn.takes[0][:, 3] += 0.7 * np.roll(drawn.takes[0][:, 3], 20)
    assert 'disturbance' not in [finding.code for finding in calibrated(drawn).findings]


@pytest.mark.parametrize(
    ('array', 'sources', 'late'),
    [
        ('ring8', 'one', np.eye(8)[5]),
        ('uma16', 'one', 10 * (np.arange(16) > 7)),
        ('ring6', 'six takes', -np.arange(6) / 6),
        ('uma16', 'three', 5 * (np.arange(16) % 2)),
    ],
)
def test_converter_delays_are_repaired_and_named(array, sources, late):
    drawn = measurement(array, sources)
    setup_faults.delay(drawn, late)
    calibration = calibrated(drawn)
    assert calibration.reliable
    assert 'converter_delays' in codes(calibration, 'note')
    assert np.ptp(calibration.delays * drawn.rate - late) < 0.25


def test_weaker_sources_confirm_large_delays_that_one_alone_cannot():
    mics, rng = scenes.spiral(32, 0.8), np.random.default_rng(5)
    sources, gains = scenes.three_sources(mics, rng), scenes.drifted(32, rng, delay=50e-6)
    alone, together = (
        quietly(
            scenes.spectra_of(scenes.record(mics, sources, rng, gains, 1, 16000, 20, mixing=np.diag(mix)), 16000, 256),
            scenes.steering_for(mics, 21),
        )
        for mix in ([1, 0, 0], [1, 0.4, 0.3])
    )
    assert_untouched(alone, 'unconfirmed_delays')
    assert together.reliable
    assert scenes.rms_errors(together.gains[8:-8], gains(together.frequencies[8:-8]))[1] < 2


def test_one_source_on_a_ring_of_four_cannot_say_which_channel_is_late():
    drawn = measurement('ring4', 'one')
    setup_faults.delay(drawn, 2 * np.eye(4)[1])
    calibration = calibrated(drawn)
    assert_untouched(calibration, 'converter_delays')
    assert re.search('Either .* or .*take', calibration.reasons[0])
    assert 1 in calibration.findings[0].channels


@pytest.mark.parametrize(
    ('fault', 'array', 'sources'),
    [
        ('shifted_channels', 'uma16', 'one'),
        ('shifted_channels', 'cube', 'six takes'),
        ('shifted_channels', 'uma16', 'three'),
        ('another_array', 'ring8', 'six takes'),
        ('another_array', 'uma16', 'one'),
        ('wrong_unit', 'cube', 'three'),
        ('wrong_scale', 'cube', 'six takes'),
        ('common_pickup', 'cube', 'one'),
        ('housing', 'ring6', 'one'),
        ('tones_in_a_room', 'uma16', 'one'),
    ],
)
def test_a_fault_of_the_set_up_is_named_and_nothing_is_applied(fault, array, sources):
    drawn = measurement(array, sources)
    right, _ = setup_faults.SETUP_FAULTS[fault](drawn, np.random.default_rng(0))
    calibration = calibrated(drawn)
    assert calibration.findings[0].code in right
    assert_untouched(calibration, calibration.findings[0].code)


@pytest.mark.parametrize(('order', 'shift', 'bad'), [({4: 13, 13: 4}, 0, [4, 13]), ({}, 0.08, [13]), ({}, 0.015, [])])
def test_channels_out_of_place_are_named_and_the_others_calibrated(order, shift, bad):
    drawn = measurement('uma16', 'six takes')
    drawn.told = drawn.stated[:, [order.get(channel, channel) for channel in range(16)]]
    drawn.told[1, 13] += shift
    calibration = calibrated(drawn)
    assert calibration.reliable
    assert calibration.bad_channels == bad
    naming = {finding.code for finding in calibration.findings if 13 in finding.channels}
    assert naming == {'swapped_channels' if order else 'misplaced_channel'}
    assert everyday_scenes.score(drawn, calibration)['after'] < 1


@pytest.mark.parametrize('is_stated', [False, True])
def test_the_bars_hold_a_multiplexer_that_only_tilts_a_line_unless_a_stated_source_shows_it(is_stated):
    drawn = measurement('line', 'one', grid='points')
    setup_faults.delay(drawn, -np.arange(drawn.stated.shape[1]) / drawn.stated.shape[1])
    calibration = quietly(drawn.spectra(256), drawn.steer(), **{'known_sources': drawn.sources} if is_stated else {})
    score = everyday_scenes.score(drawn, calibration)
    assert score['reliable'] and not score['overconfident'] and score['coverage'][1] > 0.8
    assert ('hidden_delays' in codes(calibration, 'note'), score['after'] < 3) == (not is_stated, is_stated)


def test_a_mistyped_position_is_told_from_a_scale_where_sources_play_at_once():
    drawn = measurement('ring8', 'three', seed=2)
    drawn.told = drawn.stated + 0.05 * np.outer([0, 1, 0], np.arange(8) == 6)
    calibration = calibrated(drawn)
    assert (calibration.bad_channels, codes(calibration, 'bad_channel')) == ([6], ['misplaced_channel'])
    assert everyday_scenes.score(drawn, calibration)['after'] < 2


def test_one_source_does_not_delay_matched_sensors_by_what_a_wrong_position_gives():
    drawn = measurement('cube', 'one', sensors='matched')
    drawn.told = drawn.stated + 0.004 * np.random.default_rng(1).normal(size=(3, 8))
    assert_untouched(calibrated(drawn), 'unconfirmed_delays')


def test_a_wrong_sample_rate_that_a_line_cannot_measure_does_not_become_delays():
    drawn = everyday_scenes.draw(70016)
    drawn.told_rate, drawn.takes = 48000.0, drawn.takes[:3]
    assert not everyday_scenes.score(drawn, calibrated(drawn))['harmed']


def test_drifted_sensors_on_a_ring_are_no_group_that_is_half_a_sample_late():
    drawn = everyday_scenes.draw(100069)
    calibration = quietly(drawn.spectra(), drawn.steer())
    score = everyday_scenes.score(drawn, calibration)
    assert score['after'] < score['before'] / 4 and not score['overconfident']
    assert 'converter_delays' not in codes(calibration, 'note')


@pytest.mark.parametrize(
    ('seed', 'fault'), [(110190, setup_faults.another_array), (110194, setup_faults.tones_in_a_room)]
)
def test_sources_at_once_do_not_vouch_for_large_corrections_that_they_hardly_fit(seed, fault):
    drawn = setup_faults.spoilt(seed, fault)
    calibration = quietly(drawn.spectra(), drawn.steer())
    assert not calibration.reliable and (calibration.gains == 1).all()


def test_a_shifted_ring_of_four_is_only_turned_and_gets_no_large_correction():
    drawn = setup_faults.spoilt(110188, setup_faults.shifted_channels, array='ring4')
    score = everyday_scenes.score(drawn, quietly(drawn.spectra(), drawn.steer()))
    assert score['after'] < 1 and min(score['coverage']) > 0.9


def test_over_a_band_a_misplaced_microphone_is_left_out_although_the_rest_fits_only_roughly():
    drawn = everyday_scenes.draw(431064, sources='three')
    channels = setup_faults.mistyped_position(drawn, np.random.default_rng(431064))[1]
    calibration = quietly(drawn.spectra(), drawn.steer())
    assert calibration.reliable and calibration.bad_channels == list(channels)


def test_a_speed_of_sound_that_no_temperature_gives_is_not_used():
    drawn = setup_faults.spoilt(380113, setup_faults.late_group)
    assert_untouched(quietly(drawn.spectra(), drawn.steer()), 'wrong_scale')


@pytest.mark.parametrize(
    ('fault', 'is_reliable'), [(setup_faults.swapped_pair, True), (setup_faults.shifted_channels, False)]
)
def test_a_spent_budget_still_lets_no_fault_pass(monkeypatch, fault, is_reliable):
    monkeypatch.setattr('acoular_selfcal.core.fit.search._ALL_WORK', 0)
    drawn = measurement('uma16', 'three')
    expected, channels = fault(drawn, np.random.default_rng(0))
    calibration = calibrated(drawn)
    assert calibration.reliable == is_reliable and expected & {finding.code for finding in calibration.findings}
    assert calibration.bad_channels == sorted(channels) and not everyday_scenes.score(drawn, calibration)['harmed']


def test_ten_sources_leave_no_tilt_in_a_large_array():
    drawn = everyday_scenes.draw(502, array='planar', sources='crowd', sensors='matched')
    score = everyday_scenes.score(drawn, calibrated(drawn))
    assert score['after'] < score['before'] and not score['overconfident']


def test_tones_of_several_sources_in_a_room_do_not_confirm_each_other():
    drawn = setup_faults.spoilt(80146, setup_faults.tones_in_a_room, array='ring4')
    assert_untouched(quietly(drawn.spectra(), drawn.steer()), 'tones')


@pytest.mark.parametrize('seed', [40183, 40220])
def test_displacements_of_matched_sensors_do_not_become_delays(seed):
    drawn = everyday_scenes.draw(seed, array='line', sources='three', field='free', sensors='matched', misplaced=1e-3)
    score = everyday_scenes.score(drawn, calibrated(drawn))
    assert score['reliable'] and score['after'] < score['before']


def test_a_housing_stays_out_of_the_levels_although_all_sources_stand_on_one_side():
    def body(frequencies, cosines):
        return np.exp(0.5 * np.outer(frequencies / 5000, cosines))

    drawn = everyday_scenes.draw(
        30299, body=body, **PLAIN | {'array': 'ring8', 'sources': 'six takes', 'sensors': 'drifted'}
    )
    ahead = drawn.sources[0] > 0
    drawn.takes, drawn.sources = (
        [take for take, kept in zip(drawn.takes, ahead, strict=True) if kept],
        drawn.sources[:, ahead],
    )
    calibration = calibrated(drawn)
    band = (calibration.frequencies > 400) & (calibration.frequencies < 5000)
    cosines = (drawn.sources / np.linalg.norm(drawn.sources, axis=0)).mean(axis=1) @ drawn.stated / drawn.stated.max()
    shared = scenes.rms_errors(body(calibration.frequencies[band], cosines), np.ones((band.sum(), 8)))[0]
    assert calibration.reliable and 'scattering_body' in codes(calibration, 'note')
    assert scenes.rms_errors(calibration.gains[band], drawn.gains(calibration.frequencies[band]))[0] < shared / 3


def test_a_shift_is_found_although_silent_channels_were_left_out():
    drawn = measurement('ring6', 'six takes')
    drawn.told = np.hstack([drawn.stated, np.zeros((3, 2))])
    drawn.takes = [np.pad(take, ((0, 0), (2, 0))) for take in drawn.takes]
    calibration = calibrated(drawn)
    assert_untouched(calibration, 'channel_order')
    assert 'shifted by 2' in calibration.reasons[0]


@pytest.mark.parametrize(
    ('mistake', 'code', 'words'),
    [
        ({'distance': 1000.0}, 'wrong_unit', 'distance is in millimetres'),
        ({'told_rate': 48000.0}, 'wrong_scale', '16000 Hz'),
    ],
)
def test_a_wrong_scale_is_named_with_its_size(mistake, code, words):
    drawn = measurement('uma16' if 'distance' in mistake else 'cube', 'six takes')
    vars(drawn).update(mistake)
    calibration = calibrated(drawn)
    assert_untouched(calibration, code)
    assert words in calibration.reasons[0]


@pytest.mark.parametrize(('count', 'bins'), [(1, 24), (3, 24), (3, 1)])
def test_conjugated_spectra_are_named(count, bins):
    mics, rng, frequencies = scenes.spiral(32, 0.8), np.random.default_rng(2), np.linspace(4000, 800, bins)[::-1]
    distances = np.linalg.norm(mics[..., None] - scenes.three_sources(mics, rng, count)[:, None], axis=0)
    waves = np.exp(-2j * np.pi / scenes.C * np.multiply.outer(frequencies, distances)) / distances
    waves *= scenes.drifted(32, rng)(frequencies)[..., None]
    csm = scenes.wishart(waves @ waves.conj().swapaxes(1, 2) + 0.1 * np.eye(32), 500, rng)
    right, wrong = (
        quietly(
            ac.PowerSpectraImport(csm=one, frequencies=frequencies), scenes.steering_for(mics, 15), num_snapshots=500
        )
        for one in (csm, csm.conj())
    )
    assert right.reliable
    assert_untouched(wrong, 'conjugated_spectra')


def test_the_reason_quotes_the_misfit_of_the_table():
    drawn = measurement('uma16', 'three')
    setup_faults.another_array(drawn, np.random.default_rng(0))
    calibration = calibrated(drawn)
    assert_untouched(calibration, 'poor_fit')
    quoted = float(re.search(r'(\d+) %', calibration.reasons[0])[1])
    assert quoted == pytest.approx(100 * np.median(calibration.misfit_after[calibration.misfit_after < 1]), abs=1)


def test_a_flow_is_named_with_its_mach_number():
    mics, rng = scenes.spiral(32, 0.8), np.random.default_rng(3)

    def tilt(frequencies):
        return np.exp(2j * np.pi * np.outer(frequencies, mics[0]) * 0.1 / scenes.C)

    spectra = scenes.spectra_of(scenes.record(mics, scenes.three_sources(mics, rng), rng, tilt, 1), block_size=512)
    calibration = quietly(spectra, scenes.steering_for(mics, 21))
    assert_untouched(calibration, 'flow')
    assert re.search(r'Mach 0\.(09|10|11)', calibration.reasons[0])


@pytest.mark.parametrize('speakers', [[1], [4], [1, 9]])
def test_line32_is_calibrated_with_its_skew_named(data, speakers):
    rng, samples = np.random.default_rng(0), 0
    for speaker in speakers:
        responses, rate = soundfile.read(data / 'line32' / f'rir_source_{speaker}.wav')
        samples = samples + fftconvolve(rng.normal(size=(2 * rate + len(responses), 1)), responses, 'valid', axes=0)
    grid = ac.RectGrid(x_min=0.1, x_max=1.2, y_min=-0.2, y_max=1.1, z=0, increment=0.05)
    mics = ac.MicGeom(pos_total=np.outer([0, 0.03, 0], np.arange(32)))
    spectra = scenes.spectra_of(samples, rate, 512)
    spectra.freq_range = (300, 8000)
    calibration = quietly(spectra, ac.SteeringVector(grid=grid, mics=mics, env=ac.Environment(c=340.0)))
    assert calibration.reliable
    assert any('every second channel' in note and '1 sample' in note for note in calibration.notes)
    assert abs(np.diff(calibration.delays)[::2].mean() * rate) == pytest.approx(1, abs=0.15)
