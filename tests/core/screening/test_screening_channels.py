"""Useless channels are named at any size of the array."""

import numpy as np
import pytest
import scenes
from everyday_scenes import RATE, ring
from screening_scenes import scene, screened
from troubles import Measurement, quietly

import acoular_selfcal as sc
from acoular_selfcal.cli import main


@pytest.mark.parametrize('count', [3, 4, 6])
@pytest.mark.parametrize(('level', 'code'), [(0, 'dead_channel'), (1e-3, 'dead_channel'), (1, 'noise_only')])
def test_a_channel_without_sound_in_one_take_is_named(count, level, code):
    measurement = scene(sound='bursts')
    sound = measurement.takes[0][:, :count]
    spoilt = sound.copy()
    spoilt[:, 1] = level * sound.std() * np.random.default_rng(0).normal(size=len(sound))
    prepared = screened([sound, spoilt], measurement.stated[:, :count])
    assert [(channel, one.code) for channel, one in prepared.bad.items()] == [(1, code)]
    assert 'in take 2 of 2' in prepared.bad[1].text
    assert bool(prepared.obstacle()) == (count == 3)


@pytest.mark.parametrize('count', [3, 4, 6])
def test_a_copy_in_one_take_is_found(count):
    measurement = scene()
    sound = measurement.takes[0][:, :count]
    (twins,) = screened([sound, sound[:, [0, 1, 0, 3, 4, 5][:count]]], measurement.stated[:, :count]).twins
    assert (twins.channels, twins.takes) == ((0, 2), (1,))


@pytest.mark.parametrize(('copy', 'original'), [(2, 9), (9, 2)])
def test_a_copy_is_never_kept_beside_other_faults(copy, original):
    measurement = Measurement(scenes.spiral(16, 0.5), 0, recording={'seconds': 0.5}, spectra={'block_size': 256})
    order = [{copy: original, 5: 12, 12: 5}.get(channel, channel) for channel in range(16)]
    measurement.spoil = lambda samples: samples[:, order] * (np.arange(16) != 3)
    named = {one.channels[0]: one.code for one in measurement.run().calibration.findings if one.kind == 'bad_channel'}
    assert (named[copy], named[3]) == ('duplicate_channel', 'dead_channel')


def test_the_scene_tells_the_copy_from_the_original():
    measurement = scene(sources='three', field='free', array='ring8')
    measurement.takes[0][:, 1] = measurement.takes[0][:, 5]
    assert quietly(measurement.spectra(), measurement.steer()).bad_channels == [1]


@pytest.mark.parametrize(('count', 'words'), [(2, 'at least three channels'), (3, 'only 2 of 3 channels')])
def test_too_few_channels_are_told_so_in_a_file(count, words, tmp_path):
    soundfile = pytest.importorskip('soundfile')
    samples = scene().takes[0][:, :count] * [1, 1, 0][:count]
    soundfile.write(tmp_path / 'take.wav', 0.5 * samples / np.abs(samples).max(), RATE)
    np.savetxt(tmp_path / 'mics.csv', ring(6, 0.05).T[:count], delimiter=',', header='x,y,z', comments='')
    main(['estimate', str(tmp_path / 'take.wav'), '--mics', str(tmp_path / 'mics.csv'), '-o', str(tmp_path / 'c.h5')])
    first = sc.Calibration.load(tmp_path / 'c.h5').findings[0]
    assert first.code == 'too_few_channels' and words in first.text
