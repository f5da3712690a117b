"""A correction must beat its rival explanations, and what stays in doubt is not applied."""

import re
from dataclasses import replace
from functools import cache

import acoular as ac

import everyday_scenes
import numpy as np
import pytest
import scenes
import setup_faults
import soundfile
from folders import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import fftconvolve
from troubles import quietly

import acoular_selfcal as sc
from acoular_selfcal.core.findings import Finding, channel_list, completed
from acoular_selfcal.core.model.manifold import Manifold, Sensors
from acoular_selfcal.core.problem import Estimate, Problem, Take
from acoular_selfcal.core.verdict.arrivals import Arrivals, measured_arrivals
from acoular_selfcal.core.verdict.ruling import rule
from acoular_selfcal.core.withholding import too_uncertain, withheld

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


def exact_arrivals(mics, count, seed):
    rng = np.random.default_rng(seed)
    places = everyday_scenes.source_places('cube', count, rng)
    times = np.linalg.norm(places.T[:, :, None] - mics, axis=1) / scenes.C + rng.normal(0, 1e-6, mics.shape[1])
    return Arrivals(times, np.full((3, count), np.nan))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-6, 6))
def test_arrivals_are_the_true_delays_whatever_the_gains_and_the_scale(seed, exponent):
    rng = np.random.default_rng(seed)
    times = rng.uniform(-1e-3, 1e-3, 8)
    waves = np.exp(rng.uniform(-1, 1, (8, 2)) @ [1, 3j] - 2j * np.pi * np.outer(FREQUENCIES, times))
    csm = 10**exponent * (waves[:, :, None] * waves[:, None].conj() + 0.01 * np.eye(8))
    found = measured_arrivals(problem_of(CUBE, csm), only_clear=True).times[0]
    np.testing.assert_allclose(found - found.mean(), times - times.mean(), atol=1e-7)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.permutations(range(8)))
def test_a_sound_array_wins_in_any_order_of_its_channels(seed, order):
    ruling = rule(problem_of(CUBE[:, order]), exact_arrivals(CUBE[:, order], 3, seed))
    assert (ruling.delays, ruling.doubt, ruling.bad_channels) == (None, None, {})


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(0, 7), st.integers(-18, 18).filter(bool))
def test_any_whole_delay_of_one_channel_is_found(seed, channel, samples):
    arrivals, late = exact_arrivals(CUBE, 3, seed), samples * (np.arange(8) == channel) / 16000
    np.testing.assert_allclose(rule(problem_of(CUBE), Arrivals(arrivals.times + late, arrivals.known)).delays, late)


def test_one_source_repairs_a_whole_delay_only_while_a_wrong_position_is_far_less_likely():
    mics = scenes.spiral(16, 0.3)
    arrivals, problem, outcomes = exact_arrivals(mics, 1, 3), replace(problem_of(mics), may_name_channels=True), ''
    for samples in np.linspace(2, 2.2, 21):
        ruling = rule(problem, Arrivals(arrivals.times + samples * np.eye(16)[5] / 16000, arrivals.known))
        outcomes += 'r' if ruling.delays is not None else 'o' if list(ruling.bad_channels) == [5] else '?'
    # Repaired, and then left out. The odds of the two are even at 2.125 samples.
    assert re.fullmatch('r{5,11}o+', outcomes)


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


def test_a_hopeless_bin_is_refused_before_its_many_correlated_sources_are_refined():
    mics, rng = scenes.spiral(24, 0.5), np.random.default_rng(7)
    # Correlated sources half explain this seed's bin. Most others are refused as a poor fit.
    waves = np.exp(2j * np.pi * rng.uniform(size=(1, 24, 3)))
    csm = waves @ waves.conj().swapaxes(1, 2) + 0.1 * np.eye(24)
    spectra = ac.PowerSpectraImport(csm=csm, frequencies=np.array([4000.0]))
    assert_untouched(quietly(spectra, scenes.steering_for(mics), num_snapshots=2000), 'too_many_sources')


def random_waves(count, seed):
    """Return the calibration from one bin of three waves with random phases, which no sound field gives."""
    rng = np.random.default_rng(seed)
    waves = np.exp(2j * np.pi * rng.uniform(size=(1, count, 3)))
    csm = scenes.wishart(waves @ waves.conj().swapaxes(1, 2) + 0.1 * np.eye(count), 2000, rng)
    spectra = ac.PowerSpectraImport(csm=csm, frequencies=np.array([4000.0]))
    return quietly(spectra, scenes.steering_for(scenes.spiral(count, 0.5)), num_snapshots=2000)


@pytest.mark.parametrize('seed', [9, 19])
def test_neither_faint_sources_nor_a_lucky_rival_explain_a_hopeless_bin(seed):
    calibration = random_waves(10, seed)
    assert not calibration.reliable and (calibration.gains == 1).all()
    assert not calibration.reasons[0].startswith('It seems')


def test_a_speed_of_sound_that_no_temperature_gives_is_not_used():
    drawn = setup_faults.spoilt(380113, setup_faults.late_group)
    assert_untouched(quietly(drawn.spectra(), drawn.steer()), 'wrong_scale')


def test_a_loudspeaker_aimed_at_a_ring_by_eye_is_no_pick_up(monkeypatch):
    beside = np.radians(3)
    monkeypatch.setattr(
        everyday_scenes, 'source_places', lambda *_: np.array([[np.sin(beside)], [0], [np.cos(beside)]])
    )
    drawn = measurement('ring8', 'one', field='room 0.7 s', sensors='matched')
    drawn.takes = [drawn.takes[0] * 10 ** (np.random.default_rng(0).uniform(-3, 3, 8) / 20)]
    assert calibrated(drawn).reliable


@pytest.mark.parametrize('seed', [300297, 400089])
def test_pick_up_that_drowns_the_sound_on_a_flat_array_is_no_source_on_its_axis(seed):
    drawn = setup_faults.spoilt(seed, setup_faults.common_pickup)
    assert_untouched(quietly(drawn.spectra(), drawn.steer()), 'electrical_pickup')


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


def test_pick_up_is_not_repaired_into_a_wave():
    drawn = setup_faults.spoilt(30105, setup_faults.common_pickup)
    assert (drawn.choices['array'], drawn.choices['field']) == ('cube', 'room 0.35 s')
    assert_untouched(calibrated(drawn), 'electrical_pickup')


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


@pytest.mark.parametrize(
    ('correction', 'bars', 'code'),
    [(0, 0.002, None), (0, 0.06, 'nothing_learned'), (0.1, 0.06, None), (0.25, 0.3, 'too_uncertain'), (0.6, 0.3, None)],
)
def test_no_correction_is_reliable_only_with_narrow_bars(correction, bars, code):
    doubt = too_uncertain(correction * (1 + 1j) * np.tile([1, -1], (20, 4)), np.full((2, 20, 8), bars))
    assert (doubt and doubt.code) == code


def test_a_flow_is_named_with_its_mach_number():
    mics, rng = scenes.spiral(32, 0.8), np.random.default_rng(3)

    def tilt(frequencies):
        return np.exp(2j * np.pi * np.outer(frequencies, mics[0]) * 0.1 / scenes.C)

    spectra = scenes.spectra_of(scenes.record(mics, scenes.three_sources(mics, rng), rng, tilt, 1), block_size=512)
    calibration = quietly(spectra, scenes.steering_for(mics, 21))
    assert_untouched(calibration, 'flow')
    assert re.search(r'Mach 0\.(09|10|11)', calibration.reasons[0])


@pytest.mark.parametrize(('code', 'db', 'is_kept'), [('flow', 6, True), ('flow', 0.5, False), ('tones', 6, False)])
def test_levels_are_kept_only_if_they_are_large_and_the_doubt_is_of_the_phases(code, db, is_kept):
    levels, shape = 10 ** (db / 20 * np.tile([1, -1], 4)), (len(FREQUENCIES), 8)
    gains = np.ones(shape) * levels * np.exp(1j * np.arange(8))
    estimate = Estimate(
        gains, np.ones(shape[0], bool), CUBE, gains.real, std_level=np.full(shape, 0.01), displacements=CUBE
    )
    kept = withheld(problem_of(CUBE), estimate, Finding(code, 'In doubt.'))
    np.testing.assert_allclose(kept.gains, np.ones(shape) * (levels if is_kept else 1))
    assert kept.displacements is None
    assert kept.doubts[0].text.endswith('Only the levels are corrected.' if is_kept else 'Nothing is corrected.')


def test_a_hopeless_bin_ends_within_the_budget(monkeypatch):
    from acoular_selfcal.core.fit import state

    calls, assess = [], state.assess
    monkeypatch.setattr(state, 'assess', lambda *arguments, **more: calls.append(1) or assess(*arguments, **more))
    assert not random_waves(24, 4).reliable
    assert len(calls) < 250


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


def test_a_finding_concerns_all_channels_of_a_run_that_it_names():
    assert sorted(completed(Finding('dropout', channel_list([1, 4, 5, 6, 7])), 'note').channels) == [1, 4, 5, 6, 7]


def test_the_manual_has_an_entry_for_each_code():
    source = ''.join(path.read_text(encoding='utf-8') for path in (ROOT / 'acoular_selfcal').rglob('*.py'))
    used = set(re.findall(r"(?:Finding|Rival)\(\s*'(\w+)'", source)) - {'sensors'}
    used |= set(re.findall(r"'(\w+)': _\w+\(correction\)", source))
    manual = ''.join((ROOT / 'docs' / name).read_text(encoding='utf-8') for name in ('findings.md', 'screening.md'))
    assert len(used) > 30
    assert used <= set(re.findall(r'^### (\w+)$', manual, re.MULTILINE))
