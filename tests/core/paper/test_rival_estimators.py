"""`WeissFriedlander`, `PaulrajKailath` and `SparseTLS`."""

import acoular as ac

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paper_scenes import (
    EIGHT,
    FOUR,
    SPARSE,
    THREE,
    Line,
    azimuths_of,
    directions,
    imported,
    largest_errors,
    random_gains,
)
from scenes import rms_errors, spiral, steering_for

import acoular_selfcal as sc

MICROPHONES, VECTORS = Line(), Line(vector=True)


def plane_wave_calibration(estimator, positions, sources, gains, grid, **settings):
    waves = gains[:, None] * np.exp(2j * np.pi * positions.T @ sources)
    csm = waves @ waves.conj().T + 0.1 * np.diag(np.abs(gains) ** 2)
    steer = sc.PlaneWaveSteeringVector(grid=grid, mics=ac.MicGeom(pos_total=positions))
    return sc.SelfCalibratedSpectra(freq_data=imported(csm), steer=steer, estimator=estimator, **settings).calibration


@given(st.integers(0, 2**32), st.sampled_from([(MICROPHONES, THREE), (Line(SPARSE), EIGHT)]), st.booleans())
def test_paulraj_kailath_is_exact_on_exact_covariances(seed, scene, weighted):
    line, azimuths = scene
    gains = random_gains(np.random.default_rng(seed), line.channels, [0, 1], deg=40)
    result = line.calibration(sc.PaulrajKailath(weighted=weighted), line.csm(azimuths, gains))
    assert max(largest_errors(result.gains[0], gains)) < 1e-3


def test_paulraj_kailath_on_a_rectangular_array():
    positions = np.array([*np.indices((3, 4)).reshape(2, -1) / 2, np.zeros(12)])
    sources = np.array([[0.6, 0, 0.8], [0, -0.28, 0.96]]).T
    gains = random_gains(np.random.default_rng(0), 12, [0, 1, 4])
    grid = sc.DirectionGrid(azimuth=np.arange(0.0, 360, 10), elevation=np.arange(5.0, 90, 10))
    result = plane_wave_calibration(sc.PaulrajKailath(), positions, sources, gains, grid, reference_channels=[0, 1, 4])
    assert max(largest_errors(result.gains[0], gains)) < 1e-3


def test_weiss_friedlander_finds_directions_off_the_grid():
    azimuths, gains = [-110.3, 20.4, 130.7], random_gains(np.random.default_rng(1), 8, [0])
    result = plane_wave_calibration(
        sc.WeissFriedlander(), spiral(8, 2.0), directions(azimuths), gains, sc.DirectionGrid(), reference_channels=[0]
    )
    assert np.less(largest_errors(result.gains[0], gains), (0.01, 0.1)).all()
    assert azimuths_of(result) == pytest.approx(azimuths, abs=0.02)


@pytest.mark.parametrize(
    ('estimator', 'line', 'azimuths'),
    [
        (sc.WeissFriedlander, VECTORS, FOUR),
        (sc.SparseTLS, MICROPHONES, FOUR),
        (sc.SparseTLS, Line(SPARSE), EIGHT),
        (sc.SparseTLS, Line(SPARSE, vector=True), EIGHT),
    ],
)
def test_local_methods_remove_most_of_a_moderate_error(estimator, line, azimuths):
    gains = random_gains(np.random.default_rng(2), line.channels, line.references)
    result = line.calibration(estimator(), line.csm(azimuths, gains))
    assert np.less(rms_errors(result.gains[0], gains), np.divide(rms_errors(gains**0, gains), 8)).all()


@pytest.mark.parametrize('estimator', [sc.WeissFriedlander, sc.PaulrajKailath, sc.SparseTLS])
@pytest.mark.parametrize('known', [1, 4])
def test_known_sources_settle_the_tilt(estimator, known):
    gains = random_gains(np.random.default_rng(3), 8, deg=10) * np.exp(0.1j * np.arange(8))
    settings = {'reference_channels': [], 'known_sources': directions(FOUR[:known]), 'num_sources': 4}
    result = MICROPHONES.calibration(estimator(), MICROPHONES.csm(FOUR, gains), **settings)
    assert np.less(rms_errors(result.gains[0], gains), (0.1, 1)).all()


@pytest.mark.parametrize(
    ('estimator', 'line', 'settings', 'message'),
    [
        (sc.PaulrajKailath, Line((0, 1, 4, 7, 9)), {'reference_channels': []}, 'rank 1'),
        (sc.PaulrajKailath, VECTORS, {}, 'for microphones'),
        (sc.PaulrajKailath, MICROPHONES, {'steer': steering_for(spiral(8))}, 'distant sources'),
        (sc.SparseTLS, MICROPHONES, {'steer': steering_for(spiral(8))}, 'distant sources'),
        (sc.WeissFriedlander, MICROPHONES, {'num_sources': 8}, 'fewer sources'),
    ],
)
def test_refusals(estimator, line, settings, message):
    with pytest.raises(ValueError, match=message):
        line.calibration(estimator(), line.csm(THREE, np.ones(line.channels)), **settings)


@pytest.mark.parametrize('estimator', [sc.PaulrajKailath, sc.CoarraySDP])
def test_a_crowded_scene_with_few_averages_is_unreliable(estimator):
    rng, line = np.random.default_rng(0), Line(SPARSE)
    csm = line.csm(EIGHT, random_gains(rng, 6, [0, 1]), 500, rng)
    with pytest.warns(sc.SelfCalWarning, match='fix the phases only to'):
        assert not line.calibration(estimator(), csm, num_snapshots=500, num_sources=8).reliable
