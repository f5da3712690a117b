"""The identifiability check and the Cramér–Rao bound."""

import json

import acoular as ac

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paper_scenes import EIGHT, FREQUENCY, SIX, SPARSE, THREE, UNIFORM, Line, directions
from scenes import spiral, steering_for

import acoular_selfcal as sc

MICROPHONES, VECTORS = Line(), Line(vector=True)


def bound(line, azimuths, snapshots=1000, **settings):
    settings = {'snr_db': 10, 'reference_channels': line.references, **settings}
    return sc.cramer_rao_bound(line.steer(), FREQUENCY, directions(azimuths), num_snapshots=snapshots, **settings)


@pytest.mark.parametrize(
    ('line', 'azimuths', 'snapshots', 'expected'),
    [
        (MICROPHONES, THREE, 1000, (0.065, 1.50, 0.130)),
        (VECTORS, THREE, 1000, (0.140, 1.38, 0.091)),
        (VECTORS, SIX, 50, (0.234, 2.84, 0.283)),
    ],
)
def test_bound_matches_figures_computed_elsewhere(line, azimuths, snapshots, expected):
    found = bound(line, azimuths, snapshots)
    assert (round(found.rms_db, 3), round(found.rms_deg, 2), round(found.rms_sources, 3)) == expected


@pytest.mark.parametrize('noise', ['equal', 'known'])
def test_bound_of_a_calibrated_array_is_the_textbook_one(noise):
    count, snr, azimuth = 8, 10, 60
    variance = 6 / (1000 * count * (count**2 - 1) * snr) * (1 + 1 / (count * snr))
    expected = np.degrees(np.sqrt(variance) / (np.pi * np.sin(np.radians(azimuth))))
    found = bound(MICROPHONES, [azimuth], reference_channels=range(count), noise=noise)
    assert found.std_sources[0] == pytest.approx(expected, rel=1e-6)
    assert found.rms_db == 0


@given(st.integers(0, 2**32), st.sampled_from(['unknown', 'equal', 'known']))
def test_bound_equals_the_inverse_of_a_numerical_fisher_matrix(seed, noise):
    rng, line = np.random.default_rng(seed), Line((0, 1, 3), vector=True)
    azimuths, powers = np.array([40, 110]) + rng.uniform(0, 30, 2), rng.uniform(1, 20, 2)
    noises = {'unknown': np.eye(9), 'equal': np.ones((9, 1)), 'known': np.zeros((9, 0))}[noise]

    def covariance(x):
        gains = np.r_[1, 10 ** (x[:8] / 20) * np.exp(1j * np.radians(x[8:16]))]
        waves = line.responses(azimuths + x[16:18])
        return np.outer(gains, gains.conj()) * (
            waves * (powers + x[18:20]) @ waves.conj().T + np.diag(1 + noises @ x[20:])
        )

    steps = 1e-5 * np.eye(20 + noises.shape[1])
    slopes = [np.linalg.solve(covariance(0 * step), covariance(step) - covariance(-step)) / 2e-5 for step in steps]
    expected = np.sqrt(np.diag(np.linalg.inv(1000 * np.einsum('aij,bji->ab', slopes, slopes).real)))
    found = bound(line, azimuths, snr_db=10 * np.log10(powers), noise=noise)
    assert np.r_[found.std_db[1:], found.std_deg[1:], found.std_sources] == pytest.approx(expected[:18], rel=1e-4)


def test_bound_is_infinite_for_what_is_free_and_only_for_that():
    free = bound(MICROPHONES, THREE, reference_channels=[0])
    assert np.isinf(free.std_deg[1:]).all() and np.isinf(free.std_sources).all()
    assert np.isfinite(free.std_db).all() and free.std_deg[0] == 0
    settled = bound(MICROPHONES, THREE, reference_channels=[0], num_known=1)
    assert np.isfinite(settled.rms_deg) and settled.std_sources[0] == 0


def test_unit_of_velocity_does_not_matter():
    steer = VECTORS.steer()
    steer.mics.velocity_unit = 'm/s'
    found = sc.cramer_rao_bound(
        steer, FREQUENCY, directions(THREE), snr_db=10, num_snapshots=1000, reference_channels=[0]
    )
    assert found.std_deg == pytest.approx(bound(VECTORS, THREE).std_deg)


@pytest.mark.parametrize(
    ('places', 'rank'),
    [
        (UNIFORM, 6),
        ((0, 1, 4, 7, 9), 1),
        ((0, 1, 2, 3, 4, 7, 9), 5),
        (SPARSE, 4),
        ((0, 1, 2, 3, 7, 11, 15), 4),
        ((0, 2, 3, 4, 6, 9), 4),
    ],
)
def test_redundancy_ranks_of_the_paper(places, rank):
    assert sc.check_identifiability(Line(places).geometry(), 3).redundancy_rank == rank


def test_coarray_and_counts():
    result = sc.check_identifiability(VECTORS.geometry(), 6)
    assert result.coarray[0] == pytest.approx(np.arange(-7, 8) / 2)
    assert result.weights.tolist() == [8 - abs(lag) for lag in range(-7, 8)]
    assert (result.redundancy_rank, result.least_snapshots) == (22, 2)
    assert (result.coarray_equations, result.coarray_unknowns) == (253, 58)
    assert result.frequency == pytest.approx(FREQUENCY)
    assert sc.check_identifiability(Line(SPARSE).geometry(), 8).least_snapshots is None


@pytest.mark.parametrize(
    ('line', 'count', 'settings', 'free'),
    [
        (MICROPHONES, 3, {}, 1),
        (MICROPHONES, 3, {'reference_channels': [0]}, 1),
        (MICROPHONES, 3, {'reference_channels': [0, 1]}, 0),
        (MICROPHONES, 3, {'known_sources': directions([70])}, 0),
        (VECTORS, 2, {}, 0),
        (VECTORS, 1, {}, 1),
        (VECTORS, 1, {'known_sources': directions([90])}, 16),
        (Line(SPARSE), 8, {'reference_channels': [0, 1], 'source_positions': directions(EIGHT)}, 0),
        (Line((0, 1, 4, 6)), 6, {'reference_channels': [0, 1]}, 4),
    ],
)
def test_conditions_for_line_arrays(line, count, settings, free):
    for array in (line.steer(), line.geometry()):
        result = sc.check_identifiability(array, count, **settings)
        assert (result.unique, result.num_free, bool(result.remedies)) == (not free, free, bool(free))


@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3).filter(lambda axis: np.linalg.norm(axis) > 0.1))
def test_a_line_may_point_anywhere(axis):
    mics = ac.MicGeom(pos_total=np.outer(axis, UNIFORM) + 3)
    assert sc.check_identifiability(mics, 3).num_free == 1
    assert sc.check_identifiability(mics, 3, reference_channels=[3, 4]).unique


def test_a_planar_array_is_unique_in_azimuth_alone():
    mics = ac.MicGeom(pos_total=spiral(12))
    assert sc.check_identifiability(sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(), mics=mics), 2).unique
    result = sc.check_identifiability(mics, 2)
    assert result.num_free == 2 and 'tilt' in result.free[0]
    assert 'direction of 1 source' in result.remedies[1]


def test_the_references_it_suggests_do_settle_it():
    mics = ac.MicGeom(pos_total=spiral(13), invalid_channels=[12])
    remedy = sc.check_identifiability(mics, 2).remedies[0]
    channels = [int(word.strip(' ,.')) for word in remedy.split('such as')[1].split('channel')[1:]]
    assert len(channels) == 3
    assert sc.check_identifiability(mics, 2, reference_channels=channels).unique
    assert not sc.check_identifiability(mics, 2, reference_channels=channels[:2]).unique


def test_one_near_source_trades_its_position_against_the_gains():
    steer = steering_for(spiral(16))
    alone = sc.check_identifiability(steer, 1)
    assert alone.num_free == 3 and 'one more source' in alone.remedies[-1]
    assert sc.check_identifiability(steer, 2).unique
    assert sc.check_identifiability(steer, 1, known_sources=[0.1, 0, 0.8]).unique


def test_vector_sensors_on_a_line_cannot_tell_its_sides_apart():
    circle = VECTORS.steer(range(360))
    result = sc.check_identifiability(circle, 3, reference_channels=[0])
    assert not result.unique and result.num_free == 0 and 'mirrors' in result.free[0]
    assert sc.check_identifiability(circle, 3, reference_channels=[2]).unique
    assert sc.check_identifiability(circle, 3, known_sources=directions([60])).unique


def test_caveats():
    weak = sc.check_identifiability(
        Line(SPARSE).steer(), 8, reference_channels=[0, 1], source_positions=directions(EIGHT)
    )
    assert 'weakly' in weak.caveats[0]
    assert 'whole turns' in sc.check_identifiability(MICROPHONES.steer(), 2, reference_channels=[0, 7]).caveats[0]
    assert not sc.check_identifiability(MICROPHONES.steer(), 2, reference_channels=[0, 1]).caveats


def test_result_as_text_and_json():
    result = sc.check_identifiability(MICROPHONES.geometry(), 3)
    assert 'NOT unique' in str(result) and 'channel 0, channel 1' in str(result)
    values = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert values['unique'] is False and values['bound_deg'] is None and values['free'] == list(result.free)


@pytest.mark.parametrize(
    ('settings', 'message'),
    [
        ({'num_sources': 0}, 'num_sources'),
        ({'num_sources': 1, 'known_sources': directions(THREE)}, 'from 3'),
        ({'reference_channels': [8]}, 'from 0 to 7'),
        ({'frequency': 0}, 'frequency'),
        ({'known_sources': [[1, 0]]}, 'three rows'),
        ({'source_positions': directions([10])}, 'the 2 sources'),
    ],
)
def test_check_refuses_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        sc.check_identifiability(MICROPHONES.geometry(), **{'num_sources': 2, **settings})


@pytest.mark.parametrize('settings', [{'snr_db': [1, 2]}, {'noise': 'pink'}, {'num_known': 4}, {'snapshots': -1}])
def test_bound_refuses_bad_input(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        bound(MICROPHONES, THREE, **settings)
