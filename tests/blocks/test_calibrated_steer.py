"""The steering vector with the refined geometry, and applying a calibration with that geometry."""

import dataclasses
import pickle

import acoular as ac

import numpy as np
import pytest
from refined_scenes import FREQUENCIES, RING, SPEED, block_for, displaced, findings, refined_calibration, spectra_of
from traits.api import Dict, Float, Property

import acoular_selfcal as sc

__all__ = ['findings']
pytestmark = pytest.mark.usefixtures('findings')

POINTS = np.array([[0.5, -0.2], [0.1, 0.3], [0.2, 0.6]])


def steering(mics=None, kind=ac.SteeringVector, **traits):
    return kind(grid=ac.ImportGrid(pos=POINTS), mics=mics or ac.MicGeom(pos_total=RING.copy()), **traits)


def monopole(positions, frequency, speed):
    """The first point's transfer functions, referred to the origin."""
    paths, reference = np.linalg.norm(POINTS[:, :1] - positions, axis=0), np.linalg.norm(POINTS[:, 0])
    return reference / paths * np.exp(-2j * np.pi * frequency * (paths - reference) / speed)


def test_it_has_the_refined_geometry_and_leaves_the_original_alone(tmp_path):
    ac.MicGeom(pos_total=RING).export_mpos(tmp_path / 'ring.xml')
    steer = steering(ac.MicGeom(file=tmp_path / 'ring.xml', invalid_channels=[1]), steer_type='inverse')
    digest, before = steer.digest, steer.transfer(4000)
    refined = block_for(steer).calibrated_steer
    assert type(refined) is ac.SteeringVector and refined.grid is steer.grid and refined.steer_type == 'inverse'
    valid = np.delete(RING, 1, axis=1)
    np.testing.assert_allclose(refined.transfer(4000)[0], monopole(displaced(valid), 4000, SPEED), rtol=1e-5)
    assert refined.mics.invalid_channels == [1] and (refined.mics.pos_total[:, 1] == RING[:, 1]).all()
    assert refined.digest != digest and refined.inv_digest != steer.inv_digest
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(refined)).transfer(4000), refined.transfer(4000))
    refined.mics.invalid_channels.append(2)
    refined.ref[0] = 1
    assert (steer.digest, steer.env.c, ac.SteeringVector().env.c, steer.mics.num_mics) == (digest, 343, 343, 5)
    assert (steer.mics.pos_total == RING).all() and (steer.transfer(4000) == before).all() and not steer.ref.any()


def test_a_flow_and_a_reference_distance_are_kept():
    steer = steering(env=ac.UniformFlowEnvironment(ma=0.2, fdv=[0, 1, 0]), ref=2.0)
    flow = ac.UniformFlowEnvironment(ma=0.2, fdv=[0, 1, 0], c=SPEED)
    expected = steering(ac.MicGeom(pos_total=displaced(RING)), env=flow, ref=2.0)
    np.testing.assert_array_equal(block_for(steer).calibrated_steer.transfer(4000), expected.transfer(4000))


def test_rays_are_traced_again_for_another_speed(findings, monkeypatch):
    def straight_rays(env, roi, start):
        speed = env.c
        return lambda points: np.linalg.norm(points - start, axis=1) / speed

    monkeypatch.setattr(ac.GeneralFlowEnvironment, 'get_interpolator', straight_rays)
    findings['refined_positions'] = RING
    steer = steering(env=ac.GeneralFlowEnvironment(ff=ac.OpenJet()))
    np.testing.assert_allclose(block_for(steer).calibrated_steer.transfer(4000)[0], monopole(RING, 4000, SPEED), 1e-5)
    assert len(steer.env.idict) == 7


def test_plane_waves():
    steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=[0.0]), mics=ac.MicGeom(pos_total=RING))
    expected = np.exp(2j * np.pi * 4000 * 1.1 * RING[0] / SPEED)
    np.testing.assert_allclose(block_for(steer).calibrated_steer.transfer(4000)[0], expected, rtol=1e-6)


def test_a_vector_sensor_moves_as_a_whole():
    traits = {'components': ['pxy', 'p', 'pxy'], 'channel_order': 'component', 'orientation': 30}
    mics = sc.VectorSensorGeom(sensor_pos=RING[:, :3], invalid_channels=[1, 3], **traits)
    steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(), mics=mics)
    refined, places = block_for(steer).calibrated_steer, displaced(RING[:, :3])
    places[:, 1] = RING[:, 1]
    moved = sc.VectorSensorGeom(sensor_pos=places, invalid_channels=[1, 3], **traits)
    expected = sc.AVSSteeringVector(grid=steer.grid, mics=moved, env=ac.Environment(c=SPEED))
    assert refined.digest == expected.digest != steer.digest and (mics.sensor_pos == RING[:, :3]).all()
    np.testing.assert_array_equal(refined.steer_vector(4000), expected.steer_vector(4000))


def test_without_a_refinement_it_is_equivalent(findings):
    findings.update(refined_positions=None, position_std=None, speed_of_sound=None, speed_of_sound_std=0)
    steer = steering()
    same = block_for(steer).calibrated_steer
    assert same.digest == steer.digest and (same.transfer(4000) == steer.transfer(4000)).all()
    assert same.mics is not steer.mics and same.env is not steer.env


def test_digests_differ_where_acoulars_collide(findings):
    stated = np.random.default_rng(0).normal(size=(3, 340))
    digests = {steering(ac.MicGeom(pos_total=stated)).digest}
    for shift in (0.001, 0.002):
        moved = stated + shift * (np.arange(340) == 170)
        assert ac.MicGeom(pos_total=moved).digest == ac.MicGeom(pos_total=stated).digest
        findings.update(refined_positions=moved, speed_of_sound=343)
        digests.add(block_for(steering(ac.MicGeom(pos_total=stated))).calibrated_steer.digest)
    assert len(digests) == 3


def test_users_subclasses_are_kept():
    class Sensitive(ac.MicGeom):
        sensitivity = Float(1)

    class Scaled(ac.SteeringVector):
        scale = Float(1, transient=True)

        def transfer(self, f, ind=None):
            return self.scale * self.mics.sensitivity * super().transfer(f, ind)

    refined = block_for(steering(Sensitive(pos_total=RING, sensitivity=2), Scaled, scale=3)).calibrated_steer
    np.testing.assert_allclose(refined.transfer(4000)[0], 6 * monopole(displaced(RING), 4000, SPEED), rtol=1e-5)


def test_a_geometry_that_computes_its_positions_is_replaced():
    class Ring(ac.MicGeom):
        pos_total = Property(lambda self: RING)

    assert (block_for(steering(Ring())).calibrated_steer.mics.pos == displaced(RING)).all()


def test_a_subclass_that_cannot_follow_says_so():
    class Remembering(ac.SteeringVector):
        table = Dict()

        def transfer(self, f, ind=None):
            return self.table.setdefault(f, super().transfer(f))

    steer = steering(kind=Remembering)
    steer.transfer(4000.0)
    with pytest.warns(sc.SelfCalWarning, match='Remembering.transfer does not follow'):
        _ = block_for(steer).calibrated_steer


def test_it_follows_the_inputs():
    block = block_for(steering())
    first = block.calibrated_steer
    assert block.calibrated_steer is first
    block.steer.steer_type = 'classic'
    assert block.calibrated_steer.steer_type == 'classic'
    block.steer.mics.pos_total = 2 * RING
    assert (block.calibrated_steer.mics.pos == displaced(2 * RING)).all() and (first.mics.pos == displaced(RING)).all()


def test_a_beamformer_reads_the_true_level_also_after_a_new_calibration(findings):
    def heard_at(positions):
        return spectra_of(np.array([monopole(positions, frequency, SPEED) for frequency in FREQUENCIES]))

    block = sc.SelfCalibratedSpectra(freq_data=heard_at(displaced(RING)), steer=steering())
    beamformer = ac.BeamformerBase(freq_data=block, steer=block.calibrated_steer, r_diag=False)
    assert beamformer.result[1][0] == pytest.approx(1, abs=1e-5)
    assert ac.BeamformerBase(freq_data=block, steer=block.steer, r_diag=False).result[1][0] < 0.99
    findings['refined_positions'] = 0.9 * RING
    block.freq_data = heard_at(0.9 * RING)
    assert beamformer.result[1][0] == pytest.approx(1, abs=1e-5)


def test_it_can_start_another_round_without_being_changed():
    block = block_for(steering())
    block.steer = block.calibrated_steer
    _ = ac.BeamformerBase(freq_data=block, steer=block.steer).result
    assert (block.steer.mics.pos == displaced(RING)).all()


@pytest.mark.filterwarnings('ignore:The calibration covers')
def test_a_calibration_fits_its_stated_and_its_refined_geometry_and_no_other():
    calibration, samples = refined_calibration(), ac.TimeSamples(data=np.ones((64, 6)), sample_freq=8000)

    def uses(positions):
        mics = ac.MicGeom(pos_total=positions)
        spectra = sc.CalibratedSpectra(freq_data=spectra_of(np.ones((2, 6))), calibration=calibration)
        other = sc.Calibration(frequencies=FREQUENCIES, gains=np.ones(6), mic_positions=positions)
        return [
            lambda: ac.BeamformerBase(freq_data=spectra, steer=steering(mics)).result,
            lambda: sc.CalibratedSamples(source=samples, calibration=calibration, mics=mics).result(),
            lambda: sc.compare_calibrations(calibration, other),
            lambda: sc.compare_calibrations(other, calibration),
        ]

    for use in uses(RING) + uses(displaced(RING) + 1):
        use()
    for use in uses(0.9 * RING):
        with pytest.raises(ValueError, match='another array'):
            use()


def test_drift_against_a_calibration_with_held_positions_is_doubted():
    refined = refined_calibration(gains=np.exp(0.2j * (np.arange(6) == 3)))
    held = sc.Calibration(frequencies=FREQUENCIES, gains=np.ones(6), mic_positions=RING)
    with pytest.warns(sc.SelfCalWarning, match='Only one of the calibrations refined'):
        sc.compare_calibrations(held, refined)
    with np.testing.assert_no_warnings():
        assert sc.compare_calibrations(refined_calibration(), refined).drifted == [3]
        sc.compare_calibrations(dataclasses.replace(held, mic_positions=displaced(RING)), refined)
