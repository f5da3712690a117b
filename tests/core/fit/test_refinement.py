"""The default estimator on what goes with the gains: positions, the sources' range, and rooms."""

import re

import acoular as ac

import everyday_scenes
import measured
import numpy as np
import pytest
import scenes
from everyday_scenes import position_error, ring
from troubles import judged, quietly

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.search_grid import direction_grid, steering_vector

RATE = 16000
CUBE = (np.indices((2, 2, 2)).reshape(3, -1) - 0.5) * 0.1
#: Six places about 1 m away, on no common cone.
AROUND = ring(6, 1.0) + np.outer([0, 0, 1], [0.8, -0.5, 0.1, 0.9, -0.7, 0])


def by_direction(positions):
    mics = ac.MicGeom(pos_total=positions)
    return steering_vector(mics, direction_grid(mics), scenes.C)


def takes_of(positions, places, rng, gains=None):
    recordings = (scenes.record(positions, place[:, None], rng, gains, 1.5, RATE, snr=25) for place in places.T)
    return [scenes.spectra_of(samples, RATE, 128) for samples in recordings]


def misplaced(stated, places, steer=None, **settings):
    """Return the calibration of an array whose positions are 1 mm off, and the true ones."""
    rng = np.random.default_rng(0)
    true = stated + 1e-3 * rng.normal(size=stated.shape)
    takes = takes_of(true, places, rng, scenes.drifted(stated.shape[1], rng, *everyday_scenes.SENSORS['mems']))
    return quietly(takes, steer or by_direction(stated), estimator=sc.CovarianceFit(**settings)), true


def notes_of(calibration):
    return {finding.code: finding.text for finding in calibration.findings if finding.kind == 'note'}


@pytest.mark.parametrize('tolerance', [-1e-3, np.inf, np.nan])
def test_a_position_tolerance_must_be_a_length(tolerance):
    with pytest.raises(ValueError, match='position_tolerance must be a length in metres'):
        misplaced(CUBE, AROUND[:, :1], position_tolerance=tolerance)


def test_a_tolerance_of_zero_holds_the_positions():
    calibration, _ = misplaced(CUBE, AROUND[:, :4], position_tolerance=0)
    assert calibration.solved.any() and (calibration.refined_positions == CUBE).all()
    assert not calibration.position_std.any()


@pytest.mark.parametrize('tolerance', [None, 1e-3])
def test_a_single_source_moves_no_microphone(tolerance):
    calibration, _ = misplaced(CUBE, AROUND[:, :1], position_tolerance=tolerance)
    assert calibration.solved.any() and (calibration.refined_positions == CUBE).all()


def test_six_takes_find_the_positions_within_their_error_bars():
    calibration, true = misplaced(CUBE, AROUND)
    assert calibration.reliable and (calibration.mic_positions == CUBE).all()
    assert position_error(calibration.refined_positions, true) < 0.45e-3 < position_error(CUBE, true)
    # The rigid move that no data show dominates the errors, so one draw has few independent ones.
    assert 0.3 < np.sqrt(np.mean(((calibration.refined_positions - true) / calibration.position_std) ** 2)) < 2
    assert not {'sources_on_a_cone', 'elevation_held'} & set(notes_of(calibration))


def test_six_takes_in_a_room_find_the_positions():
    fixed = {'array': 'cube', 'misplaced': 1e-3, 'field': 'room 0.35 s', 'sources': 'six takes', 'sound': 'white'}
    measurement = everyday_scenes.draw(0, **fixed)
    score = everyday_scenes.score(measurement, quietly(measurement.spectra(), measurement.steer()))
    assert score['reliable'] and score['after'] <= 1.2
    assert score['positions'] <= 0.45e-3 < position_error(measurement.stated, measurement.true)


def test_sources_at_one_height_are_named_as_a_cone_around_the_vertical():
    calibration, _ = misplaced(CUBE, ring(6, 1.0) + np.array([[0], [0], [np.tan(np.radians(30))]]))
    text = notes_of(calibration)['sources_on_a_cone']
    opening, *axis = map(float, re.findall(r'-?[\d.]+', text)[:4])
    assert opening == pytest.approx(60, abs=2) and axis == pytest.approx([0, 0, 1], abs=0.03)
    assert calibration.position_std[2].mean() > calibration.position_std[:2].mean()


def test_a_grid_of_azimuths_says_that_it_holds_the_elevation():
    calibration, _ = misplaced(CUBE, ring(6, 1.0), measured.circle_steering(CUBE))
    assert calibration.reliable and 'elevation_held' in notes_of(calibration)


def test_a_machine_3_m_from_64_microphones_needs_no_stated_distance():
    rng, mics = np.random.default_rng(1), scenes.shipped_array()
    mics, gains = mics / scenes.aperture_of(mics) * 1.5, scenes.drifted(64, rng)
    place = np.array([[0.6], [-0.4], [3.0]])
    samples = scenes.record(
        mics, place, rng, gains, 2, RATE, snr=20, shape=lambda f: 1 / np.hypot(1, f[:, None] / 1000)
    )
    outcome = judged(quietly(scenes.spectra_of(samples, RATE), by_direction(mics)), gains, (400, 5000))
    assert outcome.calibration.reliable and min(outcome.coverage) >= 0.6
    assert (np.array(outcome.after) < np.array(outcome.before) / 2).all()
    assert outcome.calibration.source_ranges == pytest.approx([np.linalg.norm(place)], rel=0.05)


def test_one_bin_of_a_source_at_40_cm_invents_no_phase():
    rng, mics, place = np.random.default_rng(2), scenes.spiral(16, 0.3), 0.4 * np.array([[0.36], [0], [0.933]])
    gains, distances = scenes.drifted(16, rng, 1, 4, 0, 0), np.linalg.norm(mics - place, axis=0)
    wave = gains([3000.0]) * np.exp(-2j * np.pi * 3000 / scenes.C * distances) * 0.4 / distances
    csm = scenes.wishart(wave[:, :, None] * wave[:, None].conj() + 0.01 * np.eye(16), 500, rng)
    outcome = judged(quietly(ac.PowerSpectraImport(csm=csm, frequencies=np.array([3000.0])), by_direction(mics)), gains)
    assert (np.array(outcome.after) < outcome.before).all() and min(outcome.coverage) >= 0.6
    assert outcome.calibration.source_ranges == pytest.approx([0.4], rel=0.1)


@pytest.mark.parametrize(
    ('speakers', 'sound', 'limits'),
    [(measured.LIVE_SPEAKERS, 'white', (0.12, 0.6)), (measured.ROOM_SPEAKERS, 'talker', (0.2, 1.0))],
    ids=['room7_live, noise', 'room7, speech'],
)
def test_six_takes_in_a_measured_room_match_the_reference_gains(data, speakers, sound, limits):
    rng = np.random.default_rng(0)
    takes = [measured.room7(data, [speaker], rng, seconds=6, sound=sound, snr=40) for speaker in speakers]
    outcome = judged(quietly(takes, measured.circle_steering()), lambda f: measured.room7_gains(data, f), (350, 3250))
    assert outcome.calibration.reliable and min(outcome.coverage) >= 0.6
    assert (np.array(outcome.after) <= limits).all()


@pytest.mark.parametrize('seed', [0, 2, 3, 4])
def test_an_everyday_measurement_is_neither_harmed_nor_overrated(seed):
    measurement = everyday_scenes.draw(seed)
    score = everyday_scenes.score(measurement, quietly(measurement.spectra(), measurement.steer()))
    assert score['reliable'] and not (score['harmed'] or score['overconfident'])
