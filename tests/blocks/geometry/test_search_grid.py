"""The automatic grids come close to any source in a wide field of view, whichever way the array is turned."""

import acoular as ac

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report_scenes import spiral
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.search_grid import direction_grid, point_grid

LINE = np.outer([1, 0, 0], np.arange(16) * 0.04)
BALL = np.random.default_rng(0).normal(size=(3, 24)) * 0.05
WAVENUMBER = 2 * np.pi * 4000 / 343
shapes = st.sampled_from([LINE, spiral(48), BALL])


def worst_match(responses, candidates):
    """Return the share of its power that the least lucky source keeps at its best grid point."""
    responses, candidates = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (responses, candidates))
    return (np.abs(responses.conj() @ candidates.T) ** 2).max(axis=1).min()


@given(shape=shapes, seed=st.integers(0, 1000))
def test_every_direction_lies_within_the_beam_of_a_grid_point(shape, seed):
    rng = np.random.default_rng(seed)
    positions = Rotation.random(rng=rng).as_matrix() @ shape + 3
    grid = direction_grid(ac.MicGeom(pos_total=positions))
    assert grid.size < 4000
    np.testing.assert_allclose(np.linalg.norm(grid.pos, axis=0), 1)
    sources = rng.normal(size=(3, 100))
    sources /= np.linalg.norm(sources, axis=0)
    assert worst_match(*(np.exp(1j * WAVENUMBER * each.T @ positions) for each in (sources, grid.pos))) > 0.7


@pytest.mark.parametrize('shape', [LINE, spiral(48)], ids=['line', 'plane'])
@pytest.mark.parametrize('angles', [(0, 0), (90, 0), (0, 90), (40, 25)])
def test_every_point_within_45_degrees_lies_within_the_beam_of_a_grid_point(shape, angles):
    turn, centre = Rotation.from_euler('xy', angles, degrees=True).as_matrix(), np.array([[5.0], [-2], [1]])
    positions = turn @ (shape - shape.mean(axis=1, keepdims=True)) + centre
    offsets = np.random.default_rng(1).uniform(-1.5, 1.5, (2, 100)) * [[1], [shape is not LINE]]
    sources = turn @ np.vstack([offsets, np.full(100, 1.5)]) + centre
    grid = point_grid(ac.MicGeom(pos_total=positions), 1.5)
    assert grid.size < 4000
    assert worst_match(*(np.exp(1j * WAVENUMBER * cdist(each.T, positions.T)) for each in (sources, grid.pos))) > 0.7


def test_a_planar_array_looks_along_z_or_backwards():
    mics = ac.MicGeom(pos_total=spiral(16))
    assert direction_grid(mics).pos[2].min() > 0
    np.testing.assert_allclose(point_grid(mics, -2.0).pos[2], -2)


def test_vector_sensors_see_both_sides():
    circle = direction_grid(sc.VectorSensorGeom(sensor_pos=LINE, components='pxy')).pos
    np.testing.assert_allclose([circle.min(axis=1), circle.max(axis=1)], [[-1, -1, 0], [1, 1, 0]], atol=1e-3)
    assert direction_grid(sc.VectorSensorGeom.ambix()).pos[2].min() < -0.99
    np.testing.assert_allclose(point_grid(sc.VectorSensorGeom(sensor_pos=LINE), 2.0).pos[1], 2)


def test_limits_and_steps_are_obeyed_or_refused():
    mics = ac.MicGeom(pos_total=BALL)
    np.testing.assert_allclose(direction_grid(mics, azimuth=(350, 10), step=5).azimuth, [350, 355, 360, 365, 370])
    assert point_grid(mics, 1, limits=(-0.6, 0, -0.3, 0.3), step=0.05).shape == (13, 13)
    for refused in (lambda: point_grid(mics, 1, step=1e-7), lambda: direction_grid(mics, step=1e-6)):
        with pytest.raises(ValueError, match='larger than the limit'):
            refused()
    with pytest.raises(ValueError, match='through the array'):
        point_grid(ac.MicGeom(pos_total=spiral(16)), 0.001)
    with pytest.raises(ValueError, match='one spot'):
        direction_grid(ac.MicGeom(pos_total=np.ones((3, 4))))
