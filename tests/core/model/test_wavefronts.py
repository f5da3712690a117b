"""Curved wavefronts and displaced sensors, against the field of a monopole."""

import numpy as np
import pytest

from acoular_selfcal.core.model.manifold import Manifold, Sensors, plane_waves
from acoular_selfcal.core.model.wavefronts import bearings, refined_steering

C = 343.0
FREQUENCIES = np.array([200.0, 3000.0])
WAVENUMBERS = 2 * np.pi * FREQUENCIES[:, None, None] / C
POSITIONS = np.random.default_rng(0).uniform(-0.15, 0.15, (3, 5)) + np.array([[0.3], [-0.1], [0.2]])
CENTRE = POSITIONS.mean(axis=1, keepdims=True)
DIRECTIONS = np.array([[0.6, 0, -2 / 3], [0, 1, 1 / 3], [0.8, 0, 2 / 3]])
RANGES = np.array([0.4, 1.5, 30])
SOURCES = CENTRE + RANGES * DIRECTIONS


def monopoles(positions, sources=SOURCES):
    """Return the pressure (F, N, Q)."""
    distances = np.linalg.norm(sources.T[:, :, None] - positions, axis=1)
    return np.exp(-1j * WAVENUMBERS * distances) / distances


def as_plane_wave_at_the_centre(field):
    return field / monopoles(CENTRE) * np.exp(1j * WAVENUMBERS * (DIRECTIONS.T @ CENTRE))


def on_directions(sensors=None):
    sensors = sensors or Sensors.microphones(POSITIONS)
    return Manifold(sensors, DIRECTIONS, True, C, lambda f, points: plane_waves(sensors, C, f, points))


def on_points():
    return Manifold(Sensors.microphones(POSITIONS), SOURCES, False, C, lambda f, points: monopoles(POSITIONS, points))


def test_a_range_turns_a_plane_wave_into_a_monopoles():
    found = refined_steering(on_directions(), FREQUENCIES, DIRECTIONS, 1 / RANGES, None)
    np.testing.assert_allclose(found, as_plane_wave_at_the_centre(monopoles(POSITIONS)), rtol=1e-9)


@pytest.mark.parametrize('inverse_range', [0, 1e-13])
def test_a_distant_source_gives_the_plane_wave_without_loss_of_digits(inverse_range):
    found = refined_steering(on_directions(), FREQUENCIES, DIRECTIONS, np.full(3, inverse_range), None)
    np.testing.assert_allclose(found, np.exp(1j * WAVENUMBERS * (DIRECTIONS.T @ POSITIONS)), rtol=1e-9)


def test_velocity_near_a_source_follows_from_the_gradient_of_the_pressure():
    axes = np.random.default_rng(1).normal(size=(3, 5))
    found = refined_steering(
        on_directions(Sensors(POSITIONS, np.zeros(5), axes)), FREQUENCIES, DIRECTIONS, 1 / RANGES, None
    )
    gradient = (monopoles(POSITIONS + 1e-6 * axes) - monopoles(POSITIONS - 1e-6 * axes)) / 2e-6
    np.testing.assert_allclose(found, as_plane_wave_at_the_centre(gradient / (1j * WAVENUMBERS)), atol=1e-6)


@pytest.mark.parametrize('far_field', [True, False])
def test_displaced_sensors_hear_the_field_at_their_new_places(far_field):
    moves = 1e-3 * np.random.default_rng(2).normal(size=(3, 5))
    expected, unmoved = monopoles(POSITIONS + moves), monopoles(POSITIONS)
    manifold, points = (on_directions(), DIRECTIONS) if far_field else (on_points(), SOURCES)
    found = refined_steering(manifold, FREQUENCIES, points, far_field / RANGES, moves)
    # The expansion neglects (move / distance)² in the level.
    np.testing.assert_allclose(found, as_plane_wave_at_the_centre(expected) if far_field else expected, rtol=1e-4)
    assert np.abs(expected / unmoved - 1).max() > 0.05


def test_bearings_point_from_each_channel_to_each_source():
    towards = SOURCES[:, :, None] - POSITIONS[:, None]
    distances = np.linalg.norm(towards, axis=0)
    for manifold, points in ((on_directions(), DIRECTIONS), (on_points(), SOURCES)):
        units, nearness = bearings(manifold, points, 1 / RANGES)
        np.testing.assert_allclose(units, towards / distances)
        np.testing.assert_allclose(nearness, 1 / distances)
