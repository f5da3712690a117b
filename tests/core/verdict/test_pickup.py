"""Electrical pick-up is told from a source on the array's axis."""

import everyday_scenes
import numpy as np
import pytest
import setup_faults
from troubles import quietly
from verdict_scenes import assert_untouched, calibrated, measurement


def test_a_loudspeaker_aimed_at_a_ring_by_eye_is_no_pick_up(monkeypatch):
    beside = np.radians(3)
    monkeypatch.setattr(
        everyday_scenes, 'source_places', lambda *_: np.array([[np.sin(beside)], [0], [np.cos(beside)]])
    )
    drawn = measurement('ring8', 'one', field='room 0.7 s', sensors='matched')
    drawn.takes = [drawn.takes[0] * 10 ** (np.random.default_rng(0).uniform(-3, 3, 8) / 20)]
    assert calibrated(drawn).reliable


@pytest.mark.parametrize('seed', [300297, 400089])
def test_pick_up_that_drowns_the_sound_on_a_flat_array_is_no_source_on_its_axis(seed):
    drawn = setup_faults.spoilt(seed, setup_faults.common_pickup)
    assert_untouched(quietly(drawn.spectra(), drawn.steer()), 'electrical_pickup')


def test_pick_up_is_not_repaired_into_a_wave():
    drawn = setup_faults.spoilt(30105, setup_faults.common_pickup)
    assert (drawn.choices['array'], drawn.choices['field']) == ('cube', 'room 0.35 s')
    assert_untouched(calibrated(drawn), 'electrical_pickup')


@pytest.mark.parametrize(('seed', 'array'), [(2001, 'uma16'), (2025, 'line')])
def test_pick_up_is_named_beside_a_source_near_the_axis(seed, array):
    drawn = everyday_scenes.draw(seed, array=array, sources='one', field='room 0.7 s')
    setup_faults.common_pickup(drawn, np.random.default_rng(seed))
    assert_untouched(quietly(drawn.spectra(), drawn.steer()), 'electrical_pickup')
