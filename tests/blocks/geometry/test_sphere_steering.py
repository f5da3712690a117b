"""The model of a hard sphere: against closed forms and spharpy, and in Acoular's beamformers."""

import doctest
import warnings

import acoular as ac

import numpy as np
import pytest
import sphere_scenes
from hypothesis import given
from hypothesis import strategies as st
from scenes import C
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre, spherical_jn, spherical_yn
from sphere_scenes import RADIUS, array_of, oracle

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry import sphere as block_module
from acoular_selfcal.blocks.geometry.manifold import manifold_of
from acoular_selfcal.core.model.sphere_series import MOST_NEARNESS, surface_pressure
from acoular_selfcal.core.model.wavefronts import displacement_slopes, refined_steering

EM32 = array_of('em32')
AZIMUTH, ELEVATION = np.radians([70, 20])
TOWARDS = np.array([np.cos(AZIMUTH) * np.cos(ELEVATION), np.sin(AZIMUTH) * np.cos(ELEVATION), np.sin(ELEVATION)])
COSINES = np.linspace(-1, 1, 21)
SHIFT = np.array([[0.3], [-0.2], [1.1]])


def steering(mics=EM32, points=None, masked=(), **settings):
    """On the given points, or on a circle of directions whose eighth is `TOWARDS`."""
    grid = sc.DirectionGrid(azimuth=np.arange(0, 360, 10.0), elevation=20.0)
    grid = grid if points is None else ac.ImportGrid(pos=np.reshape(points, (3, -1)).astype(float))
    geometry = ac.MicGeom(pos_total=mics, invalid_channels=list(masked))
    return sc.RigidSphereSteeringVector(grid=grid, mics=geometry, **settings)


def series(ka, nearness, cosines=COSINES):
    return surface_pressure(np.array([ka]), np.array([nearness]), cosines[None])[0, 0]


@pytest.mark.parametrize('frequency', [50.0, 1000.0, 8000.0])
def test_it_agrees_with_spharpy(frequency):
    assert np.allclose(steering().transfer(frequency, 7), oracle(EM32, [frequency], TOWARDS), atol=1e-9, rtol=0)
    near = steering(points=0.2 * TOWARDS).transfer(frequency)
    assert np.allclose(near, oracle(EM32, [frequency], TOWARDS, 0.2), atol=1e-9, rtol=0)


@given(st.floats(0.5, 150), st.floats(0.01, 0.6))
def test_it_agrees_with_scipys_bessel_functions(ka, nearness):
    n = np.arange(int(ka) + 70)
    outgoing = spherical_jn(n, ka / nearness) - 1j * spherical_yn(n, ka / nearness)
    slope = spherical_jn(n, ka, True) - 1j * spherical_yn(n, ka, True)
    weights = -1j * (2 * n + 1) * outgoing / outgoing[0] / slope / ka**2
    assert np.allclose(series(ka, nearness), weights @ eval_legendre(n[:, None], COSINES), atol=1e-10, rtol=0)


def test_a_small_sphere_delays_sound_one_and_a_half_times_as_much_as_an_open_array():
    assert np.allclose(series(1e-3, 0), 1 + 1.5e-3j * COSINES, atol=2e-6, rtol=0)
    assert np.allclose(steering().transfer(0.0), 1, atol=1e-14, rtol=0)


@pytest.mark.parametrize('nearness', [0.1, 0.5, MOST_NEARNESS])
@pytest.mark.parametrize('ka', [0, 1e-12])
def test_at_zero_hertz_a_near_source_gives_the_potential_flow(ka, nearness):
    """``Σ (2n + 1) / (n + 1) sⁿ P_n`` follows from the generating function of the P_n and from its integral."""
    cosines = COSINES[:-1]
    root = np.sqrt(1 - 2 * nearness * cosines + nearness**2)
    expected = 2 / root - np.log((nearness - cosines + root) / (1 - cosines)) / nearness
    assert np.allclose(series(ka, nearness, cosines), expected, atol=1e-10, rtol=0)


def test_a_large_sphere_doubles_the_pressure_that_faces_the_source():
    lit = COSINES[COSINES > 0.45]
    assert np.allclose(series(2000, 0, lit), 2 * np.exp(2000j * lit), atol=0.02)
    assert np.abs(series(2000, MOST_NEARNESS, COSINES[COSINES < 0])).max() < 1e-2


def test_a_distant_monopole_is_a_plane_wave_wherever_the_sphere_stands():
    far, plane = steering(EM32 + SHIFT, 1e7 * TOWARDS).transfer(3000.0), steering(EM32 + SHIFT).transfer(3000.0, 7)
    assert np.allclose(far, plane, atol=1e-4)


@pytest.mark.parametrize('ref', [np.array([0.1, 0.2, 0.0]), 1.0])
def test_a_tiny_sphere_has_acoulars_signs_and_reference(ref):
    ours = steering(EM32 / 1000 + SHIFT, [[0.5, -1], [0.4, 0], [2, 0.3]], ref=ref)
    theirs = ac.SteeringVector(grid=ours.grid, mics=ours.mics, ref=ref)
    assert np.allclose(ours.transfer(500.0), theirs.transfer(500.0), rtol=1e-3)


@given(st.integers(0, 10**6), st.sampled_from(['em32', 'hemisphere', 'cube', 'ring4', 'ring8']))
def test_moving_and_turning_everything_changes_nothing(seed, name):
    rng, mics = np.random.default_rng(seed), array_of(name)
    turn, shift, points = Rotation.random(rng=rng).as_matrix(), rng.normal(size=(3, 1)), rng.normal(size=(3, 4))
    moved = steering(turn @ mics + shift, turn @ points + shift, ref=shift[:, 0])
    assert np.allclose(moved.center, shift[:, 0]) and moved.radius == pytest.approx(RADIUS)
    assert np.allclose(moved.transfer(5000.0), steering(mics, points).transfer(5000.0))


def test_the_diffuse_field_is_the_mean_over_all_plane_waves():
    manifold, frequencies = manifold_of(steering(EM32 + SHIFT)), np.array([0.0, 700, 6000])
    directions, weights = lebedev_rule(47)
    waves = manifold.steering(frequencies, directions)
    expected = np.einsum('n,fni,fnj->fij', weights / (4 * np.pi), waves, waves.conj())
    assert np.allclose(manifold.coherence(frequencies), expected, atol=1e-9)
    assert np.allclose(manifold.select(np.array([4, 9])).coherence(frequencies), expected[:, 4:10:5, 4:10:5])
    assert manifold.coherence(np.array([1e6]))[0, 0, 0] == pytest.approx(2, abs=0.05)


def test_the_estimators_ranges_and_displacements_are_exact_on_a_hemisphere():
    mics, frequency, nearness = array_of('hemisphere'), np.array([6000.0]), np.array([1 / 0.3])
    manifold, middle = manifold_of(steering(mics)), mics.mean(axis=1)
    moved = Rotation.from_rotvec([0.02, 0.01, -0.03]).as_matrix() @ mics
    found = refined_steering(manifold, frequency, TOWARDS[:, None], nearness, moved - mics)[0]
    expected = steering(moved, middle + 0.3 * TOWARDS, ref=middle).transfer(6000.0)
    assert np.allclose(found, expected * np.exp(2j * np.pi * 6000 / C * TOWARDS @ middle))

    slopes = displacement_slopes(manifold, frequency, TOWARDS[:, None], nearness)[0, :, 0]
    small = 1e-7 * np.random.default_rng(0).normal(size=mics.shape)
    after, before = (refined_steering(manifold, frequency, TOWARDS[:, None], nearness, d) for d in (small, None))
    assert np.allclose(np.log(after / before)[0, 0], (slopes * small.T).sum(axis=1), atol=1e-8)
    assert np.abs((slopes * mics.T).sum(axis=1)).max() < 1e-6


def test_masked_channels_fix_the_sphere_if_they_lie_on_it():
    kept = [0, 4, 16]
    few = steering(masked=np.setdiff1d(range(32), kept).tolist())
    assert np.allclose(few.transfer(4000.0), steering().transfer(4000.0)[:, kept])
    for dummy in (0.0, 5.0, np.nan):
        with_tacho = steering(np.hstack([EM32, np.full((3, 1), dummy)]), masked=[32])
        assert np.allclose(with_tacho.transfer(4000.0), steering().transfer(4000.0))
    ring = steering(np.column_stack([array_of('ring8'), [0, 0, -0.1]]), masked=[8])
    assert ring.radius == pytest.approx(RADIUS)


@pytest.mark.parametrize('name', ['em32', 'hemisphere', 'ring8'])
def test_coordinates_rounded_to_a_millimetre_will_do(name):
    mics = Rotation.from_rotvec([0.3, 0.2, 0.1]).as_matrix() @ array_of(name)
    rounded = steering(mics.round(3))
    assert np.abs(rounded.center).max() < 1e-3 and rounded.radius == pytest.approx(RADIUS, abs=5e-4)
    assert np.allclose(rounded.transfer(1000.0), steering(mics).transfer(1000.0), atol=0.03)


def test_points_inside_the_sphere_stand_for_the_nearest_outside():
    steer = steering(points=np.outer(TOWARDS, [0.01, 1.1 * RADIUS, 0, 1]))
    with pytest.warns(sc.SelfCalWarning, match='2 of the 4 grid points lie inside'):
        transfer = steer.transfer(2000.0)
    assert np.allclose(transfer[0], transfer[1]) and np.isfinite(steer.steer_vector(2000.0)).all()
    with pytest.raises(ValueError, match='source_positions lies inside the sphere'):
        sc.cramer_rao_bound(steer, 2000, 0.01 * TOWARDS, snr_db=10, num_snapshots=100)


@pytest.mark.parametrize(
    ('settings', 'message'),
    [
        ({'mics': EM32 * np.where(np.arange(32) == 7, 1.2, 1), 'masked': [2]}, r'channel 7 is \d.\d mm off.*mask it'),
        ({'mics': np.outer([1, 0, 0], np.arange(8) / 20)}, 'do not lie on one sphere.*PlaneWaveSteeringVector'),
        ({'mics': np.hstack([array_of('ring6'), np.zeros((3, 1))])}, 'channel 6 is'),
        ({'mics': array_of('ring3')}, 'at least 4 microphones'),
        ({'mics': np.column_stack([array_of('ring8'), [0, 0, 1]])}, 'crowd on a small part'),
        ({'mics': 1000 * EM32}, 'radius 42 m.*in metres'),
        ({'env': ac.UniformFlowEnvironment(ma=0.1)}, 'still air'),
        ({'points': 0.01 * TOWARDS}, 'whole grid lies inside'),
        ({'points': TOWARDS, 'ref': 0.0}, 'reference distance'),
    ],
)
def test_what_is_no_sphere_in_still_air_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        steering(**settings).transfer(1000.0)


def test_vector_sensors_are_refused():
    with pytest.raises(ValueError, match='AVSSteeringVector'):
        steering().trait_set(mics=sc.VectorSensorGeom(sensor_pos=EM32)).transfer(1000.0)


def test_digests_and_results_follow_every_change():
    steer = steering(points=TOWARDS)
    seen = [(steer.digest, steer.inv_digest, steer.transfer(3000.0).tobytes())]
    for block, name, value in [
        (steer.mics, 'pos_total', 1.1 * EM32),
        (steer.mics, 'invalid_channels', [3]),
        (steer.env, 'c', 330.0),
        (steer.grid, 'pos', 2 * TOWARDS[:, None]),
        (steer, 'ref', 1.0),
    ]:
        setattr(block, name, value)
        seen.append((steer.digest, steer.inv_digest, steer.transfer(3000.0).tobytes()))
    assert all(len(set(column)) == len(seen) for column in zip(*seen, strict=True))
    steer.steer_type = 'classic'
    assert steer.digest != seen[-1][0] and steer.inv_digest == seen[-1][1]
    assert steering().inv_digest != sc.PlaneWaveSteeringVector(grid=steering().grid, mics=steering().mics).inv_digest


def test_the_docstrings_example_runs():
    assert doctest.testmod(block_module) == (0, 7)


@pytest.fixture(scope='module')
def unit_source():
    heard = oracle(EM32, [4000.0], TOWARDS)[0]
    csm = np.outer(heard, heard.conj()) + 1e-3 * np.eye(32)
    return ac.PowerSpectraImport(csm=np.array([csm, csm]), frequencies=np.array([3000.0, 4000.0]))


@pytest.mark.parametrize(
    ('kind', 'settings', 'outcome'),
    [
        *((getattr(ac, f'Beamformer{name}'), {}, 'right') for name in ('Base', 'Eig', 'Cleansc', 'CMF', 'SODIX')),
        *((getattr(ac, f'Beamformer{name}'), {}, 'right') for name in ('Damas', 'DamasPlus', 'Clean')),
        (ac.BeamformerFunctional, {'gamma': 4}, 'right'),
        (ac.BeamformerMusic, {}, 'no level'),
        (sc.BeamformerAVS, {}, 'right'),
        (sc.BeamformerAVSCapon, {}, 'right'),
        (ac.BeamformerCapon, {}, 'warns'),
        (ac.BeamformerOrth, {}, 'warns'),
        (ac.BeamformerCleansc, {'r_diag': False}, 'warns'),
    ],
)
def test_beamformers_find_the_source_at_its_free_field_level(unit_source, kind, settings, outcome):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        result = np.asarray(kind(freq_data=unit_source, steer=steering(), **settings).result[1])
    values = result.reshape(36, -1).mean(axis=1)
    assert values.argmax() == 7
    assert any(one.category is sc.SelfCalWarning for one in caught) == (outcome == 'warns')
    assert outcome == 'no level' or (abs(values.max() - 1) < 0.03) == (outcome == 'right')


def test_gib_is_right_on_a_grid_that_it_can_invert(unit_source):
    steer = steering().trait_set(grid=sc.DirectionGrid(azimuth=np.arange(10, 360, 60.0), elevation=20.0))
    result = ac.BeamformerGIB(freq_data=unit_source, steer=steer, n=1, eps_perc=1e-4, beta=1).result[1]
    assert result.argmax() == 1 and result[1] == pytest.approx(1, abs=0.03)


def test_beamformers_that_bypass_the_steering_vector_are_refused(unit_source):
    with pytest.raises(ValueError, match='bypasses the steering vector'):
        ac.BeamformerGridlessOrth(freq_data=unit_source, steer=steering()).result[1]
    samples = ac.TimeSamples(data=np.ones((256, 32)), sample_freq=sphere_scenes.RATE)
    with pytest.raises(ValueError, match='bypasses the steering vector'):
        next(ac.BeamformerTime(source=samples, steer=steering()).result(64))


def test_the_bound_is_that_of_the_oracles_covariance():
    """For one known source, by the Slepian-Bangs formula with numerical derivatives."""
    mics = array_of('cube')
    heard = oracle(mics, [3000.0], TOWARDS)[0]

    def covariance(values):
        gains = np.exp(np.r_[0, values[:7] + 1j * values[7:14]])
        return (10 * np.exp(values[14]) * np.outer(heard, heard.conj()) + np.eye(8)) * np.outer(gains, gains.conj())

    bound = sc.cramer_rao_bound(
        steering(mics), 3000, TOWARDS, snr_db=10, num_snapshots=100, reference_channels=[0], num_known=1, noise='known'
    )
    steps = [np.linalg.solve(covariance(0 * h), covariance(h) - covariance(-h)) / 2e-6 for h in 1e-6 * np.eye(15)]
    errors = np.sqrt(np.diag(np.linalg.inv(100 * np.einsum('aij,bji->ab', steps, steps).real)))
    assert np.allclose(bound.std_deg[1:], np.degrees(errors[7:14]), rtol=1e-3)


def test_a_sphere_fixes_the_tilt_that_an_open_array_leaves_free():
    steer = steering(array_of('ring8'))
    on_sphere = sc.check_identifiability(steer, 2)
    assert on_sphere.unique and on_sphere.redundancy_rank == 0
    assert not sc.check_identifiability(steer, 1).unique
    bare = ac.MicGeom(pos_total=array_of('ring8'))
    assert sc.check_identifiability(bare, 2).num_free == 2
