"""A correction that stands out must hold for the whole of a take."""

import everyday_scenes
import numpy as np
import pytest
import sample_faults
import vector_scenes
from troubles import quietly


@pytest.mark.parametrize(
    ('fault', 'seed', 'sources', 'words'),
    [(sample_faults.gain_step, 1020, 'talkers', 'its gain steps'), (sample_faults.slip, 1024, 'three', 'it slips')],
)
def test_what_the_screening_misses_among_several_sources_is_not_taken_for_a_gain(fault, seed, sources, words):
    drawn = vector_scenes.draw_everyday(seed, arrays=vector_scenes.ARRAYS, misaimed=0, sources=sources)
    channels = fault(drawn, np.random.default_rng([seed, 1]))[1]
    calibration = quietly(drawn.spectra(), drawn.steer(), **drawn.settings())
    assert [list(one.channels) for one in calibration.findings if words in one.text] == [channels]
    assert not everyday_scenes.score(drawn, calibration)['harmed']


def test_a_weak_channel_is_repaired_though_its_noise_is_like_the_others_before_the_sound_begins():
    plain = {'field': 'free', 'sound': 'white', 'snr': 30, 'sensors': 'matched', 'misplaced': 0}
    drawn = everyday_scenes.draw(1, array='uma16', sources='one', **plain)
    (take,), factors = drawn.takes, np.where(np.arange(16) == 5, 0.25, 1)
    noise = np.random.default_rng(0).normal(0, 0.05 * take.std(), take.shape)
    drawn.takes = [take * factors * (np.arange(len(take)) > len(take) / 2)[:, None] + noise]
    calibration = quietly(drawn.spectra(), drawn.steer())
    levels = np.median(np.abs(calibration.gains[calibration.solved]), axis=0)
    assert calibration.bad_channels == [] and levels / np.median(levels) == pytest.approx(factors, rel=0.05)
