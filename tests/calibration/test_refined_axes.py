"""Turned vector sensors, from an estimator's answer to the calibration, its file and the steering vector."""

import dataclasses

import acoular as ac

import h5py
import numpy as np
import pytest
from folders import FILES
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from turned_scenes import GRID, PLACES, SOURCE, STATED, TURNS, Turning, block_for, really, sensors, small_calibration

import acoular_selfcal as sc

LAYOUTS = {
    'mixed': sensors,
    'physical': lambda: sensors(velocity_unit='m/s', velocity_sign='physical', channel_order='component'),
    'masked': lambda: sensors(invalid_channels=[0, 9, 11]),
    'mirrored': lambda: sensors(orientation=STATED.as_matrix() * [1, -1, 1]),
    'ambix': lambda: sc.VectorSensorGeom.ambix(PLACES),
    'fuma': lambda: sc.VectorSensorGeom.fuma(PLACES, orientation=30),
}
with_bad_channels = pytest.mark.filterwarnings('ignore:.*without_bad_channels:acoular_selfcal.SelfCalWarning')


@pytest.mark.parametrize('layout', LAYOUTS)
def test_the_calibration_and_the_steering_vector_have_the_real_axes(layout):
    mics = LAYOUTS[layout]()
    block, true, digest = block_for(mics), really(mics), mics.digest
    calibration, steer = block.calibration, block.calibrated_steer
    assert_array_equal(calibration.mic_axes, mics.sensors(343).axes)
    assert_allclose(calibration.refined_axes, true.sensors(343).axes, atol=1e-12)
    assert_allclose(calibration.axis_std_deg, [0.1 * (1 + sensor) * (kind != 'p') for sensor, kind in mics.channels])
    unturned = [sensor in (1, 3) for sensor, _ in mics.channels]
    assert_array_equal(calibration.refined_axes[:, unturned], calibration.mic_axes[:, unturned])
    # The whole matrix, so also the z axis that a 'pxy' sensor does not record, and the masked ones.
    assert_allclose(steer.mics.orientation, true.orientation, atol=1e-12)
    assert_allclose(steer.transfer(1500), sc.AVSSteeringVector(grid=GRID, mics=true).transfer(1500), atol=1e-12)
    assert steer.mics.channels == mics.channels and mics.digest == digest
    assert steer.digest != block.steer.digest and steer.inv_digest != block.steer.inv_digest


def test_held_axes_stay_as_stated():
    block = block_for(sensors(), fields={'axes': None})
    assert_array_equal(block.calibration.refined_axes, block.calibration.mic_axes)
    assert not block.calibration.axis_std_deg.any() and block.calibrated_steer.digest == block.steer.digest


@pytest.mark.parametrize(
    'fields',
    [{'axes': np.ones((3, 2))}, {'axes': np.zeros((3, 12))}, {'axes': np.full((3, 12), np.nan)}, {'axis_std': [1]}],
)
def test_an_estimator_with_unusable_axes_is_told_so(fields):
    with pytest.raises(ValueError, match=r'finite axes \(3, 12\)'):
        _ = block_for(sensors(), fields=fields).calibration


@with_bad_channels
def test_a_bad_channel_turns_with_its_sensor_and_can_be_left_out():
    block, true = block_for(sensors(), dead=[9]), really(sensors()).sensors(343).axes
    assert block.calibration.bad_channels == [9] and block.calibration.axis_std_deg[9] == pytest.approx(0.3)
    assert_allclose(block.calibration.refined_axes, true, atol=1e-12)
    spectra, steer = block.without_bad_channels()
    assert_allclose(steer.mics.sensors(343).axes, np.delete(true, 9, axis=1), atol=1e-12)
    assert sc.BeamformerAVS(freq_data=spectra, steer=steer).synthetic(1500).argmax() == SOURCE


@with_bad_channels
@pytest.mark.parametrize('lost', [{'dead': [2]}, {'invalid_channels': [2]}])
def test_a_sensor_with_one_axis_left_turns_no_more_than_that_axis(lost):
    block = block_for(sensors(invalid_channels=lost.get('invalid_channels', [])), dead=lost.get('dead', ()))
    stated, real = STATED[0].apply([1, 0, 0]), (TURNS[0] * STATED[0]).apply([1, 0, 0])
    found = block.calibrated_steer.mics.orientation[0]
    assert_allclose(found[:, 0], real, atol=1e-12)
    assert (Rotation.from_matrix(found) * STATED[0].inv()).magnitude() == pytest.approx(np.arccos(stated @ real))


@with_bad_channels
def test_a_sensor_without_a_usable_axis_stays():
    for block in (block_for(sensors(), dead=[1, 2]), block_for(sensors(invalid_channels=[0, 1, 2]))):
        orientation = block.calibrated_steer.mics.orientation
        assert_array_equal(orientation[0], STATED.as_matrix()[0])
        assert_allclose(orientation[2], (TURNS * STATED)[2].as_matrix(), atol=1e-12)


def test_another_speed_of_sound_does_not_rescale_velocity_in_metres_per_second():
    mics = sensors(velocity_unit='m/s')
    steer = block_for(mics, fields={'speed_of_sound': 355.0}).calibrated_steer
    assert steer.env.c == 355
    assert_allclose(steer.mics.sensors(355).axes, really(mics).sensors(343).axes, atol=1e-14)


def test_a_beamformer_follows_a_new_calibration():
    block = block_for(sensors(), scale=5.0)
    beamformer = sc.BeamformerAVS(freq_data=block, steer=block.calibrated_steer)
    assert beamformer.synthetic(1500).max() < 0.995
    block.estimator.scale = 1.0
    assert beamformer.synthetic(1500).max() == pytest.approx(1, abs=3e-4)
    assert_allclose(beamformer.steer.mics.orientation, (TURNS * STATED).as_matrix(), atol=1e-12)


def test_the_file_cache_keeps_the_axes(monkeypatch):
    ac.config.global_caching = 'all'
    digest = block_for(sensors()).calibrated_steer.digest
    monkeypatch.setattr(Turning, 'solve', None)
    steer = block_for(sensors()).calibrated_steer
    assert steer.digest == digest
    assert_allclose(steer.mics.orientation, (TURNS * STATED).as_matrix(), atol=1e-12)


def test_a_subclass_that_follows_the_positions_but_not_the_axes_warns(recwarn):
    class Follows(sc.AVSSteeringVector):
        def transfer(self, f, ind=None):
            return 2 * super().transfer(f, ind)

    class OwnAxes(sc.AVSSteeringVector):
        def transfer(self, f, ind=None):
            mics = sensors(sensor_pos=self.mics.sensor_pos)
            return sc.AVSSteeringVector(grid=self.grid, mics=mics, env=self.env).transfer(f, ind)

    moved = {'displacements': 0.01 * sensors().pos, 'displacement_std': np.full((3, 12), 1e-4)}
    _ = block_for(sensors(), steering=Follows, fields=moved).calibrated_steer
    assert not recwarn.list
    _ = block_for(sensors(), steering=OwnAxes, fields=moved).calibrated_steer
    assert [str(each.message).startswith('OwnAxes.transfer does not follow the orient') for each in recwarn] == [True]


def test_version_4_keeps_the_axes_and_older_files_count_as_held(tmp_path):
    small_calibration().save(tmp_path / 'cal.h5')
    for path in (tmp_path / 'cal.h5', FILES / 'calibration_v4.h5'):
        loaded = sc.Calibration.load(path)
        assert loaded.refined_axes[:, 2].tolist() == [-0.28, 0.96, 0] and loaded.axis_std_deg.tolist() == [0, 0.25, 0.5]
        with h5py.File(path) as file:
            assert file.attrs['format_version'] == 4 and file['refined_axes'][1, 1] == 0.28
    with h5py.File(tmp_path / 'cal.h5', 'a') as file:
        del file.attrs['sha256'], file['refined_axes'], file['axis_std_deg']
    with pytest.raises(ValueError, match='lacks refined_axes'):
        sc.Calibration.load(tmp_path / 'cal.h5')
    for version in (1, 2, 3):
        with h5py.File(tmp_path / 'cal.h5', 'a') as file:
            file.attrs['format_version'] = version
        old = sc.Calibration.load(tmp_path / 'cal.h5')
        assert old.refined_axes.tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 0]] and not old.axis_std_deg.any()


@pytest.mark.parametrize(
    'change',
    [
        {'refined_axes': np.eye(3)},
        {'refined_axes': 2 * small_calibration().mic_axes},
        {'refined_axes': np.full((3, 3), np.nan)},
        {'refined_axes': np.zeros((3, 2))},
        {'axis_std_deg': [0, -1, 0]},
        {'mic_axes': np.zeros((3, 2))},
    ],
)
def test_inconsistent_axes_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        dataclasses.replace(small_calibration(), **change)


def test_the_axes_follow_a_program_that_does_not_know_them():
    whole = small_calibration()
    per_channel = ['gains', 'std_db', 'std_deg', 'delays', 'polarity', 'noise_powers', 'mic_positions', 'mic_axes']
    per_channel += ['channel_numbers', 'channel_misfit_before', 'channel_misfit_after']
    part = dataclasses.replace(whole, **{name: getattr(whole, name)[..., [2, 0]] for name in per_channel})
    assert part.refined_axes.T.tolist() == [[-0.28, 0.96, 0], [0, 0, 0]] and part.axis_std_deg.tolist() == [0.5, 0]
    for change in ({'mic_axes': -whole.mic_axes}, {'mic_axes': None}, {'mic_positions': np.ones((3, 3))}):
        other = dataclasses.replace(whole, **change)
        assert np.array_equal(other.refined_axes, other.mic_axes) and not other.axis_std_deg.any()


def test_a_comparison_with_held_axes_warns_that_a_turn_looks_like_drift(recwarn):
    held = small_calibration(gains=[1, 0.8, 1], refined_axes=None, axis_std_deg=None)
    assert sc.compare_calibrations(small_calibration(), small_calibration(gains=[1, 0.8, 1])).drifted == [1]
    assert not recwarn.list
    with pytest.warns(sc.SelfCalWarning, match='refined the axes'):
        sc.compare_calibrations(small_calibration(), held)
