"""Recordings that no rival explains, and whose correction would be wrong all the same."""

from dataclasses import replace

import acoular as ac

import everyday_scenes
import line_arrays
import numpy as np
import pytest
import sample_faults
import scenes
import setup_faults
import vector_scenes
from scipy.spatial.transform import Rotation
from troubles import quietly

import acoular_selfcal as sc
from acoular_selfcal.core import covariance_fit
from acoular_selfcal.core.fit.correction import correct

PLAIN = {'field': 'free', 'sound': 'white', 'snr': 30, 'sensors': 'matched', 'misplaced': 0, 'grid': 'directions'}


def first_reason(calibration):
    assert not calibration.reliable and (np.angle(calibration.gains) == 0).all()
    return next(finding.code for finding in calibration.findings if finding.kind == 'reason')


def takes_of(array, count=4, **changes):
    drawn = everyday_scenes.draw(1, **PLAIN | {'array': array, 'sources': 'six takes'} | changes)
    drawn.takes = [take[: drawn.rate] for take in drawn.takes[:count]]
    return drawn


def imported(mics, sources, frequencies, rng, averages=1000, noise=0.1):
    distances = np.linalg.norm(mics[..., None] - sources[:, None], axis=0)
    waves = np.exp(-2j * np.pi / scenes.C * np.multiply.outer(frequencies, distances))
    csm = scenes.wishart(waves @ waves.conj().swapaxes(1, 2) + noise * np.eye(mics.shape[1]), averages, rng)
    return ac.PowerSpectraImport(csm=csm, frequencies=np.array(frequencies))


def test_three_tones_in_a_room_whose_levels_happen_to_lie_on_lines():
    drawn = setup_faults.spoilt(210202, setup_faults.tones_in_a_room)
    assert first_reason(quietly(drawn.spectra(), drawn.steer())) == 'tones'


def test_a_few_microphones_within_a_wavelength():
    mics, rng = everyday_scenes.ring(6, 0.03), np.random.default_rng(0)
    spectra = imported(mics, np.array([[1, -0.3], [0.2, 1], [0, 0]]), np.linspace(300, 1500, 16), rng)
    steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(360.0)), mics=ac.MicGeom(pos_total=mics))
    assert first_reason(quietly(spectra, steer, num_snapshots=1000)) == 'array_too_small'


def test_noise_of_few_and_unknown_averages():
    mics = scenes.spiral(8, 0.5)
    spectra = imported(mics, np.zeros((3, 0)), [3000.0], np.random.default_rng(1), averages=50)
    assert first_reason(quietly(spectra, scenes.steering_for(mics, 15))) == 'no_sound'


def test_one_bin_that_asks_for_large_phases_and_still_does_not_fit():
    mics, rng = scenes.spiral(36, 0.8), np.random.default_rng(0)
    spectra = imported(mics + 0.015 * rng.normal(size=mics.shape), scenes.three_sources(mics, rng, 2), [4000.0], rng)
    assert first_reason(quietly(spectra, scenes.steering_for(mics, 21), num_snapshots=1000)) == 'unconfirmed_phases'


def test_one_bin_whose_large_phases_fit_only_with_correlated_sources():
    rng = np.random.default_rng(250000)
    spectra, gains = [line_arrays.line_trial(rng, [78, 90, 102], 1000, [0], True, deg=180) for _ in range(2)][1]
    calibration = quietly(spectra, line_arrays.line_steering(True), reference_channels=[0], num_snapshots=1000)
    error = np.abs(np.angle(calibration.gains[0] / gains, deg=True)).max()
    assert error < 10 or first_reason(calibration) == 'unconfirmed_phases'


def test_a_further_start_finds_the_gains_for_which_correlated_sources_stood_in():
    rng = np.random.default_rng(440000)
    spectra, gains = [line_arrays.line_trial(rng, [78, 90, 102], 1000, [0], True, deg=180) for _ in range(7)][6]
    calibration = quietly(spectra, line_arrays.line_steering(True), reference_channels=[0], num_snapshots=1000)
    assert np.abs(np.angle(calibration.gains[0] / gains, deg=True)).max() < 10


def test_a_stated_source_that_is_not_heard():
    drawn = vector_scenes.draw(1, array='line5', sources='three', seconds=1, pattern=0.08)
    calibration = quietly(drawn.spectra(256), drawn.steer(), known_sources=-drawn.sources[:, :1] * [[1], [1], [0]])
    assert first_reason(calibration) == 'stated_directions'


def test_a_crowd_in_a_room_does_vector_sensors_no_harm():
    drawn = vector_scenes.draw(1, array='line5', sources='crowd', field='room 0.7 s', seconds=4, known=True, snr=30)
    score = everyday_scenes.score(drawn, quietly(drawn.spectra(256), drawn.steer(), **drawn.settings()))
    assert score['after'] < score['before'] / 2 and min(score['coverage']) > 0.9


def test_pick_up_that_drowns_a_moved_loudspeaker():
    drawn, rng = takes_of('planar', sound='bursts'), np.random.default_rng(0)
    strengths = rng.uniform(0.5, 1.5, drawn.stated.shape[1])
    drawn.takes = [take + take.std() * rng.normal(size=(len(take), 1)) * strengths for take in drawn.takes]
    assert first_reason(quietly(drawn.spectra(256), drawn.steer())) == 'electrical_pickup'


def test_a_flow_that_is_not_stated_while_sources_play_at_once():
    drawn = everyday_scenes.draw(1, **PLAIN | {'array': 'planar', 'sources': 'three', 'grid': 'points'})
    setup_faults.delay(drawn, 0.1 * drawn.stated[0] / scenes.C * drawn.rate)
    assert first_reason(quietly(drawn.spectra(256), drawn.steer())) == 'flow'


def test_two_sources_fit_any_three_channels_exactly_and_so_check_nothing():
    drawn = everyday_scenes.draw(300213, array='ring4', sources='three', field='free')
    drawn.takes, drawn.told = [drawn.takes[0][:, [0, 1, 3]]], drawn.stated[:, [0, 1, 3]]
    assert first_reason(quietly(drawn.spectra(), drawn.steer())) == 'too_many_sources'


def test_sources_that_disagree_on_a_misplaced_microphone_do_not_vouch_for_a_multiplexer():
    drawn = everyday_scenes.draw(300149, array='ring4', sources='three', field='free')
    drawn.told = drawn.stated + 0.017 * np.outer([0, 1, 0], np.arange(4) == 0)
    assert not everyday_scenes.score(drawn, quietly(drawn.spectra(), drawn.steer()))['harmed']


def test_correlated_sources_with_more_cross_powers_than_channels_are_too_many_for_one_bin():
    rng, mics = np.random.default_rng(0), scenes.spiral(24, 0.5)
    distances = np.linalg.norm(mics[..., None] - scenes.three_sources(mics, rng, 6)[:, None], axis=0)
    waves = np.exp(-2j * np.pi * 4000 / scenes.C * distances) / distances * (1 + 0.1 * rng.normal(size=(24, 6)))
    mixed = waves @ (rng.normal(size=(6, 4, 2)) @ [1, 1j])
    spectra = ac.PowerSpectraImport(csm=(mixed @ mixed.conj().T + np.eye(24))[None], frequencies=np.array([4000.0]))
    assert first_reason(quietly(spectra, scenes.steering_for(mics), num_snapshots=2000)) == 'too_many_sources'


@pytest.mark.parametrize(('degrees', 'is_named'), [(0, False), (25, True)])
def test_a_single_source_that_is_elsewhere_than_stated_does_not_tilt_the_delays(degrees, is_named):
    drawn = everyday_scenes.draw(1, **PLAIN | {'array': 'uma16', 'sources': 'one'})
    drawn.takes, towards = [drawn.takes[0][: drawn.rate]], drawn.sources / np.linalg.norm(drawn.sources)
    stated = Rotation.from_euler('y', degrees, degrees=True).as_matrix() @ towards
    calibration = quietly(drawn.spectra(256), drawn.steer(), known_sources=stated)
    assert ('stated_directions' in [one.code for one in calibration.findings]) == is_named
    assert not everyday_scenes.score(drawn, calibration)['harmed']


def test_a_late_half_of_a_grid_is_not_taken_for_a_multiplexer_and_turned_sources():
    """On the UMA-16 the two differ by exactly a tilt."""
    drawn = everyday_scenes.draw(350017, array='uma16', sources='three')
    setup_faults.delay(drawn, np.arange(16) >= 8)
    calibration = quietly(drawn.spectra(), drawn.steer())
    assert first_reason(calibration) == 'converter_delays'
    assert 'channel 8 to channel 15 are 1 sample' in calibration.reasons[0] and 'multiplexer' in calibration.reasons[0]


def test_a_fit_that_is_good_only_in_the_bins_of_its_search_is_not_reliable(monkeypatch):
    def spoilt(*arguments):
        correction = correct(*arguments)
        turns = 1j * np.random.default_rng(0).normal(size=correction.fit.logs.shape)
        return replace(correction, fit=replace(correction.fit, logs=correction.fit.logs + turns))

    monkeypatch.setattr(covariance_fit, 'correct', spoilt)
    drawn = takes_of('cube', sensors='drifted')
    assert first_reason(quietly(drawn.spectra(256), drawn.steer())) == 'poor_fit'


@pytest.mark.parametrize(
    ('seed', 'fixed', 'fault'),
    [(370311, {'array': 'ring4'}, sample_faults.knock), (370040, {}, setup_faults.wrong_scale)],
)
def test_well_matched_sensors_get_neither_large_curves_nor_delays_within_their_bars(seed, fixed, fault):
    drawn = setup_faults.spoilt(seed, fault, **fixed)
    assert drawn.choices['sensors'] == 'matched'
    assert not everyday_scenes.score(drawn, quietly(drawn.spectra(), drawn.steer()))['harmed']
