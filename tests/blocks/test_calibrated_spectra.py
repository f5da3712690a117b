"""Applying a stored calibration to other spectra."""

from dataclasses import replace

import acoular as ac

import numpy as np
import pytest
import scenes
from block_scenes import MICS, RATE, imported, recorded, selfcal, spectra, without_gains
from hypothesis import given
from hypothesis import strategies as st

import acoular_selfcal as sc

pytestmark = pytest.mark.filterwarnings('error::acoular_selfcal.SelfCalWarning')

GAINS = np.arange(1.0, 9)
FULL = sc.Calibration(frequencies=[0, RATE / 2], gains=GAINS, mic_positions=MICS)


def without_channels(*masked):
    kept = np.delete(np.arange(8), masked)
    return sc.Calibration(
        frequencies=FULL.frequencies, gains=GAINS[kept], channel_numbers=kept, settings={'num_channels_total': 8}
    )


def applied_gains(calibration, data=None, masked=(), **traits):
    freq_data = spectra(data)
    freq_data.source.invalid_channels = list(masked)
    corrected = sc.CalibratedSpectra(freq_data=freq_data, calibration=calibration, **traits).csm
    return np.sqrt(np.diag(freq_data.csm[9] / corrected[9]).real).round(9).tolist()


@pytest.mark.filterwarnings('ignore::acoular_selfcal.SelfCalWarning')
def test_a_saved_calibration_reproduces_the_self_calibrated_csm(tmp_path):
    block = selfcal()
    block.calibration.save(tmp_path / 'cal.h5')
    applied = sc.CalibratedSpectra(freq_data=spectra(), calibration=sc.Calibration.load(tmp_path / 'cal.h5'))
    assert np.array_equal(applied.csm, block.csm)


@given(
    seed=st.integers(0, 99),
    block_size=st.sampled_from([128, 512]),
    rate=st.sampled_from([8000, 11025]),
    sparse=st.booleans(),
)
def test_level_and_phase_are_interpolated_with_delays_and_inverted_channels(seed, block_size, rate, sparse):
    rng = np.random.default_rng(seed)
    delays, slopes, signs = rng.uniform(-8, 8, 8) / rate, rng.normal(size=8) / rate, rng.choice([-1, 1], 8)

    def true(frequencies):
        return signs * np.exp(np.outer(frequencies, slopes * (1 + 1j) - 2j * np.pi * delays))

    # Few bins cannot be unwrapped without the delays, and dense ones must do without.
    known = rng.permutation([0, 900, 2000, rate / 2]) if sparse else np.fft.rfftfreq(128, 1 / rate)
    calibration = sc.Calibration(frequencies=known, gains=true(known), delays=delays * sparse)
    freq_data = spectra(block_size=block_size)
    corrected = sc.CalibratedSpectra(freq_data=freq_data, calibration=calibration).csm
    assert np.allclose(corrected, without_gains(freq_data.csm, true(freq_data.fftfreq())))


def test_masks_pick_the_right_channels():
    assert applied_gains(FULL, masked=[0, 5]) == [2, 3, 4, 5, 7, 8]
    assert applied_gains(without_channels(1), masked=[1, 7]) == [1, 3, 4, 5, 6, 7]
    assert applied_gains(without_channels(1), recorded()[:, :7], masked=[1]) == [1, 4, 5, 6, 7, 8]
    smaller = imported(spectra().csm[:, 1:, 1:])
    block = sc.CalibratedSpectra(
        freq_data=smaller, calibration=FULL, mics=ac.MicGeom(pos_total=MICS, invalid_channels=[0])
    )
    assert np.allclose(block.csm, without_gains(smaller.csm, GAINS[None, 1:]))


@pytest.mark.parametrize(
    ('calibration', 'traits', 'message'),
    [
        (None, {}, 'No calibration'),
        (FULL, {'data': np.ones((128, 6))}, 'another array'),
        (FULL, {'data': np.ones((128, 12))}, 'another array'),
        (FULL, {'mics': ac.MicGeom(pos_total=MICS[:, ::-1])}, 'another array'),
        (without_channels(1), {'masked': [2]}, r'invalid_channels=\[1, 2\]'),
        (without_channels(7), {}, r'invalid_channels=\[7\]'),
    ],
)
def test_another_array_is_refused(calibration, traits, message):
    with pytest.raises(ValueError, match=message):
        applied_gains(calibration, **traits)


def test_a_beamformer_may_move_the_array_but_not_use_another():
    block = sc.CalibratedSpectra(freq_data=spectra(), calibration=FULL)
    assert ac.BeamformerBase(freq_data=block, steer=scenes.steering_for(MICS[[1, 0, 2]] + 0.1, 5)).synthetic(2000).any()
    with pytest.raises(ValueError, match='another array'):
        ac.BeamformerBase(freq_data=block, steer=scenes.steering_for(1.5 * MICS, 5)).synthetic(2000)


def test_doubts_are_passed_on_unless_they_do_not_concern_the_recording():
    narrow, broken = replace(FULL, frequencies=[500, 2000]), replace(FULL, bad_channels=[4], bad_reasons={4: 'dead'})
    for calibration, message in (
        (narrow, 'from 500 to 2000 Hz'),
        (broken, r'channel 3 \(unmasked 4\): dead.*invalid_channels=\[0, 4\]'),
        (replace(FULL, reliable=False, reasons=['Only noise.']), 'not reliable.*Only noise'),
    ):
        with pytest.warns(sc.SelfCalWarning, match=message):
            applied_gains(calibration, masked=[0])
    assert len(applied_gains(broken, masked=[4])) == 7
    assert sc.CalibratedSpectra(freq_data=spectra(freq_range=(500, 2000)), calibration=narrow).csm.any()
