"""Drift between two calibrations."""

from dataclasses import replace

import numpy as np
import pytest
import scenes

import acoular_selfcal as sc

FREQUENCIES = np.arange(129) * 50.0
TRUE = scenes.drifted(16, np.random.default_rng(0))


def measured(rng, drift=1.0, frequencies=FREQUENCIES, correlated=True):
    """A calibration with errors of 0.1 dB and 1°, and an arbitrary common factor in each bin."""
    level, phase = rng.normal(size=(2, 1 if correlated else len(frequencies), 16))
    common = np.exp(rng.normal(size=(len(frequencies), 1)) + 1j * frequencies[:, None] / 500) if not correlated else 3j
    gains = TRUE(frequencies) * drift * common * 10 ** (0.1 * level / 20) * np.exp(1j * np.radians(phase))
    errors = {'std_db': np.full(gains.shape, 0.1), 'std_deg': np.ones(gains.shape)}
    return sc.Calibration(frequencies=frequencies, gains=gains, mic_positions=scenes.spiral(16), **errors)


@pytest.mark.parametrize('correlated', [True, False])
def test_an_unchanged_array_raises_no_more_alarms_than_asked_for(correlated):
    rng = np.random.default_rng(1)
    pairs = [[measured(rng, correlated=correlated) for _ in range(2)] for _ in range(150)]
    assert np.mean([bool(sc.compare_calibrations(*pair, false_alarm=0.05).drifted) for pair in pairs]) <= 0.05


def test_many_drifted_channels_do_not_pull_the_others():
    rng = np.random.default_rng(2)
    drift = np.ones((129, 16), complex)
    drift[:, :4] = 2
    drift[:, 4] = -1
    drift[:, 5] = np.exp(-2j * np.pi * FREQUENCIES * 1e-3)
    drift[8:13, 6] = 1.3
    result = sc.compare_calibrations(measured(rng), measured(rng, drift))
    assert result.drifted == list(range(7))
    assert np.allclose(result.level_db[:4], 6.02, atol=0.5) and np.allclose(result.level_db[7:], 0, atol=0.5)
    assert abs(result.phase_deg[4]) == pytest.approx(180, abs=5)
    assert np.allclose(result.change, drift[1:], rtol=0.1)


def test_other_bins_masks_and_bad_channels():
    rng = np.random.default_rng(3)
    before = replace(measured(rng), bad_channels=[0])
    full = measured(rng, np.where(np.arange(16) == 9, 1.5, 1), np.arange(1, 400) * 30.0)
    kept = np.delete(np.arange(16), 2)
    columns = {name: getattr(full, name)[:, kept] for name in ('gains', 'std_db', 'std_deg', 'mic_positions')}
    after = sc.Calibration(frequencies=full.frequencies, channel_numbers=kept, bad_channels=[0, 4], **columns)
    result = sc.compare_calibrations(before, after)
    assert (result.drifted, result.drifted_numbers, result.newly_bad) == ([8], [9], [4])
    assert np.flatnonzero(~result.compared).tolist() == np.flatnonzero(np.isnan(result.level_db)).tolist() == [0, 4]
    assert result.frequencies.max() <= 6400


def test_exact_gains_are_compared_by_the_least_change_of_interest():
    before, after = (sc.Calibration(frequencies=[100, 200], gains=gains) for gains in ([1] * 5, [1, 1.001, 1, 1.1, 1]))
    assert sc.compare_calibrations(before, after).drifted == [3]
    assert sc.compare_calibrations(before, after, min_db=0.001).drifted == [1, 3]


def test_doubtful_comparisons_warn_and_impossible_ones_raise():
    rng = np.random.default_rng(4)
    before = measured(rng)
    with pytest.warns(sc.SelfCalWarning, match='later calibration is not reliable'):
        sc.compare_calibrations(before, replace(before, reliable=False))
    with pytest.warns(sc.SelfCalWarning, match='Half of the channels'):
        sc.compare_calibrations(before, measured(rng, np.repeat([1, 2], 8)))
    for other, message in (
        (replace(before, mic_positions=scenes.spiral(16, 2)), 'another array'),
        (sc.Calibration(frequencies=100, gains=np.ones(8)), 'different arrays'),
        (replace(before, frequencies=FREQUENCIES + 7000), 'no solved frequency'),
    ):
        with pytest.raises(ValueError, match=message):
            sc.compare_calibrations(before, other)
