"""Steering vectors against closed forms, and the manifold of any steering vector against its own `transfer`."""

import pickle

import acoular as ac

import numpy as np
import pytest
from traits.api import Any, Float, TraitError

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.manifold import manifold_of

POSITIONS = np.random.default_rng(0).uniform(-0.2, 0.2, (3, 5))
OFF_GRID = np.array([[0.113, -0.21], [0.07, 0.16], [0.93, 1.04]])
K = 2 * np.pi * 1000 / 343
FLOW = {'ma': 0.3, 'fdv': (1, 2, 0.5)}


def plane_grid():
    return ac.RectGrid(x_min=-0.4, x_max=0.4, y_min=-0.4, y_max=0.4, z=1, increment=0.1)


def microphones():
    return ac.MicGeom(pos_total=POSITIONS)


@pytest.mark.parametrize('env', [ac.Environment(), ac.UniformFlowEnvironment(**FLOW)])
def test_plane_waves_are_the_limit_of_distant_sources(env):
    grid = sc.DirectionGrid(azimuth=[10, 130, 250], elevation=[-20, 50])
    far = ac.SteeringVector(grid=ac.ImportGrid(pos=1e6 * grid.pos), mics=microphones(), env=env)
    plane = sc.PlaneWaveSteeringVector(grid=grid, mics=microphones(), env=env)
    assert np.allclose(plane.transfer(1000), far.transfer(1000), atol=1e-5)


def test_transfer_takes_every_kind_of_index():
    steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(), mics=microphones())
    for index in (3, np.int64(3), [3], np.array([3])):
        # One row and many rows may be rounded differently.
        np.testing.assert_allclose(steer.transfer(500, index), steer.transfer(500)[3:4], rtol=1e-13, strict=True)


def test_physical_velocity_obeys_eulers_equation_in_the_near_field():
    def transfer(mics):
        return sc.AVSSteeringVector(grid=ac.ImportGrid(pos=OFF_GRID / 8), mics=mics).transfer(1000)

    sensor, step = POSITIONS[:, :1], 1e-6 * np.eye(3)
    ahead, behind = (transfer(ac.MicGeom(pos_total=sensor + shift)) for shift in (step, -step))
    velocity = -(ahead - behind) / 2e-6 / (2j * np.pi * 1000 * 1.204)
    physical = sc.VectorSensorGeom(sensor_pos=sensor, components='xyz', velocity_unit='m/s', velocity_sign='physical')
    assert np.allclose(transfer(physical), velocity, rtol=1e-6, atol=0)


def test_ambisonic_presets_encode_as_their_standards_say():
    grid = sc.DirectionGrid(azimuth=[30], elevation=45)
    x, y, z = np.sqrt([3 / 8, 1 / 8, 1 / 2])
    for mics, expected in ((sc.VectorSensorGeom.ambix(), [1, y, z, x]), (sc.VectorSensorGeom.fuma(), [z, x, y, z])):
        assert np.allclose(sc.AVSSteeringVector(grid=grid, mics=mics).transfer(700), expected)


def test_steering_follows_changes_of_its_geometry():
    mics = sc.VectorSensorGeom(sensor_pos=[0, 0, 0])
    steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=[0]), mics=mics)
    before = steer.digest, steer.inv_digest
    assert np.allclose(steer.transfer(100), [1, 1, 0])
    mics.orientation = 90
    assert np.allclose(steer.transfer(100), [1, 0, -1])
    assert steer.digest != before[0] and steer.inv_digest != before[1]


def test_combinations_that_cannot_be_right_are_refused():
    vector = sc.VectorSensorGeom(sensor_pos=POSITIONS)
    jet = ac.GeneralFlowEnvironment(ff=ac.OpenJet())
    for steer in (
        sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(), mics=vector),
        sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(), mics=microphones(), env=jet),
        ac.SteeringVector(grid=plane_grid(), mics=vector),
        ac.SteeringVector(grid=sc.DirectionGrid(), mics=microphones()),
    ):
        with pytest.raises(ValueError, match='Use '):
            manifold_of(steer)
    with pytest.raises(TraitError):
        sc.AVSSteeringVector(steer_type='inverse')
    with pytest.warns(sc.SelfCalWarning, match='Mach'):
        sc.AVSSteeringVector(grid=plane_grid(), mics=vector, env=ac.UniformFlowEnvironment(**FLOW)).transfer(100)


class Reflecting(ac.SteeringVector):
    strength = Float(0.5)

    def transfer(self, f, ind=None):
        image = ac.SteeringVector(grid=ac.ImportGrid(pos=self.grid.pos + np.c_[[0, 1, 0]]), mics=self.mics)
        return super().transfer(f, ind) + self.strength * image.transfer(f, ind)


class Stretched(ac.SteeringVector):
    def _get_rm(self):
        return 1.1 * self.env.apparent_r(self.grid.pos, self.mics.pos)


class Remembering(ac.SteeringVector):
    memory = Any(factory=dict)

    def transfer(self, f, ind=None):
        return self.memory.setdefault(f, super().transfer(f) * np.arange(1, 6))


@pytest.mark.parametrize(
    ('kind', 'traits'),
    [
        (ac.SteeringVector, {}),
        (ac.SteeringVector, {'ref': 1.5, 'env': ac.Environment(c=330)}),
        (ac.SteeringVector, {'ref': [0, 0.1, 0], 'env': ac.UniformFlowEnvironment(**FLOW)}),
        (sc.AVSSteeringVector, {}),
        (sc.PlaneWaveSteeringVector, {}),
        (Reflecting, {'strength': 0.8}),
        (Stretched, {}),
        (Remembering, {}),
    ],
)
def test_the_manifold_is_the_transfer_function_on_and_off_the_grid(kind, traits):
    steer = kind(grid=plane_grid(), mics=microphones(), **traits)
    grid, digest = steer.grid, steer.digest
    manifold = pickle.loads(pickle.dumps(manifold_of(steer)))
    points = OFF_GRID / np.linalg.norm(OFF_GRID, axis=0) if manifold.far_field else OFF_GRID
    moved = kind(grid=ac.ImportGrid(pos=points), mics=microphones(), **traits)
    for response in (manifold, manifold_of(steer)):
        assert np.allclose(response.steering([500, 2000], points), [moved.transfer(f) for f in (500, 2000)], atol=1e-4)
    assert np.allclose(manifold.steering([2000])[0], steer.transfer(2000), atol=1e-5)
    assert steer.grid is grid and steer.digest == digest


def test_a_subclass_on_a_direction_grid_is_followed_off_it():
    class Cardioid(ac.SteeringVector):
        def transfer(self, f, ind=None):
            return (1 + self.grid.pos[:1].T) * np.exp(1j * K * f / 1000 * self.grid.pos.T @ self.mics.pos)

    manifold = manifold_of(Cardioid(grid=sc.DirectionGrid(azimuth=[0, 45, 90]), mics=microphones()))
    direction = np.array([[0.6], [0.8], [0]])
    assert manifold.far_field
    assert np.allclose(manifold.steering([1000], direction), 1.6 * np.exp(1j * K * direction.T @ POSITIONS))


def test_ray_tracing_covers_the_whole_grid_whichever_point_comes_first():
    env = ac.GeneralFlowEnvironment(ff=ac.OpenJet(v0=30, origin=(-1, 0, 0.5)), N=30)
    steer = ac.SteeringVector(grid=plane_grid(), mics=ac.MicGeom(pos_total=POSITIONS[:, :2]), env=env)
    manifold = manifold_of(steer)
    assert np.isfinite(manifold.steering([1000], OFF_GRID[:, :1])).all()
    assert np.isfinite(steer.transfer(1000)).mean() > 0.9
    assert np.allclose(manifold.steering([1000])[0], steer.transfer(1000), atol=1e-5, equal_nan=True)
