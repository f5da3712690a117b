"""A small ring whose microphones lie some millimetres off, and a stand-in for the estimator that finds just that."""

import acoular as ac

import numpy as np
import pytest

import acoular_selfcal as sc
from acoular_selfcal.blocks.job import Job

FREQUENCIES = np.array([1000.0, 4000.0])
_ANGLES = np.arange(6) * np.pi / 3
RING = 0.045 * np.array([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])
SPEED = 350.0


def displaced(positions):
    """Stretch x by a tenth, and raise z by a twentieth of y. Channels on one spot stay together."""
    return np.array([[1.1, 0, 0], [0, 1, 0], [0, 0.05, 1]]) @ positions


def refined_calibration(mics=None, **fields):
    mics = ac.MicGeom(pos_total=RING) if mics is None else mics
    total = mics.pos_total.shape[1]
    known = {
        'frequencies': FREQUENCIES,
        'gains': np.ones(mics.num_mics),
        'mic_positions': mics.pos,
        'mic_axes': mics.sensors(343).axes if isinstance(mics, sc.VectorSensorGeom) else None,
        'refined_positions': displaced(mics.pos),
        'position_std': np.tile([[0.0001], [0.0002], [0.001]], mics.num_mics),
        'speed_of_sound': SPEED,
        'speed_of_sound_std': 0.5,
        'channel_numbers': np.setdiff1d(np.arange(total), mics.invalid_channels),
        'settings': {'speed_of_sound': 343.0, 'num_channels_total': total, 'positions_total': mics.pos_total},
    }
    return sc.Calibration(**known | fields)


@pytest.fixture
def findings(monkeypatch):
    """Replace the solver. What a test puts into the dictionary overrides the fields that it finds."""
    fields = {}
    monkeypatch.setattr(Job, 'solve', lambda job, csms: refined_calibration(job.block.steer.mics, **fields))
    return fields


def spectra_of(transfer):
    """Return the cross-spectra of one source with these (F, Q) transfer functions."""
    return ac.PowerSpectraImport(csm=transfer[:, :, None] * transfer[:, None].conj() + 0j, frequencies=FREQUENCIES)


def block_for(steer):
    return sc.SelfCalibratedSpectra(freq_data=spectra_of(np.ones((2, steer.mics.num_mics))), steer=steer)
