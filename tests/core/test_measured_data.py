"""The default estimator on measured data."""

import measured
import numpy as np
import pytest
from troubles import judged, quietly

import acoular_selfcal as sc


def test_airfoil_maps_stay_put_and_recover_from_added_errors(data):
    spectra, steer = measured.airfoil(data)
    block = sc.SelfCalibratedSpectra(freq_data=spectra, steer=steer)
    raw, calibrated = (measured.third_octave_maps(one, steer) for one in (spectra, block))
    assert block.calibration.reliable
    assert not block.calibration.bad_channels
    assert np.abs(10 * np.log10(calibrated.max(axis=(1, 2)) / raw.max(axis=(1, 2)))).max() <= 0.5
    np.testing.assert_array_equal(calibrated.max(axis=2).argmax(axis=1), raw.max(axis=2).argmax(axis=1))

    spoilt = measured.spoilt(spectra, steer.mics, np.random.default_rng(0))
    both = spoilt, sc.SelfCalibratedSpectra(freq_data=spoilt, steer=steer)
    maps = np.array([measured.third_octave_maps(one, steer) for one in both])
    before, after = np.linalg.norm(maps - calibrated, axis=(2, 3)) / np.linalg.norm(calibrated, axis=(1, 2))
    assert after.max() <= 0.1 < before.min()


def test_planar128_gains_carry_over_to_another_take(data):
    calibration = quietly(*measured.planar128(data, 'data_sfw'))
    spectra, steer = measured.planar128(data, 'damasdata150snaps2')
    corrected = sc.CalibratedSpectra(freq_data=spectra, calibration=calibration)
    assert measured.unexplained_db(data, spectra, steer) - measured.unexplained_db(data, corrected, steer) >= 2.5


def in_room7(data, takes, added=0):
    rng = np.random.default_rng(0)
    gains = np.exp(1j * np.radians(rng.uniform(-added, added, 7)))
    calibration = quietly([measured.room7(data, take, rng, gains) for take in takes], measured.circle_steering())
    return judged(calibration, lambda f: measured.room7_gains(data, f) * gains, measured.ROOM_BAND)


@pytest.mark.parametrize('speakers', [[30], [180], [0, 120, 240], [0, 30, 180]])
def test_room7_is_not_harmed(data, speakers):
    outcome = in_room7(data, [speakers])
    assert outcome.after[0] <= 0.5
    assert outcome.after[1] <= outcome.before[1]
    assert not outcome.calibration.bad_channels


def test_room7_added_errors_go_and_six_takes_beat_one(data):
    takes = [[speaker] for speaker in measured.ROOM_SPEAKERS]
    singles = [in_room7(data, [take], 30) for take in takes]
    assert all(one.after[1] < one.before[1] / 3 for one in singles)
    assert (np.array(in_room7(data, takes, 30).after) < np.mean([one.after for one in singles], axis=0)).all()


def test_room7_with_three_sources_on_one_side_is_not_refused_for_a_speed_that_they_leave_open(data):
    outcome = in_room7(data, [[120, 240, 300]])
    assert outcome.calibration.reliable and outcome.after[0] <= 0.5
