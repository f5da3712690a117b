"""The paper's line arrays: one bin, half-wavelength spacing, plane waves."""

import acoular as ac

import numpy as np
from scenes import C, wishart

import acoular_selfcal as sc

FREQUENCY = 1000.0


def line_steering(vector=False, slots=range(8)):
    positions = np.outer([1, 0, 0], slots) * C / FREQUENCY / 2
    grid = sc.DirectionGrid(azimuth=np.arange(181.0))
    if vector:
        return sc.AVSSteeringVector(grid=grid, mics=sc.VectorSensorGeom(sensor_pos=positions, components='pxy'))
    return sc.PlaneWaveSteeringVector(grid=grid, mics=ac.MicGeom(pos_total=positions))


def line_trial(rng, azimuths, averages, references, vector=False, slots=range(8), db=2.0, deg=40.0, snr=10.0):
    """Return imported spectra and their true gains. Infinite `averages` give the exact covariance."""
    angles = np.radians(azimuths)
    waves = np.exp(1j * np.pi * np.outer(slots, np.cos(angles)))
    if vector:
        waves = (waves[:, None] * np.array([angles**0, np.cos(angles), np.sin(angles)])).reshape(-1, len(angles))
    gains = np.exp(rng.uniform(-1, 1, (len(waves), 2)) @ [db / 20 * np.log(10), 1j * np.radians(deg)])
    gains[references] = 1
    csm = (waves @ waves.conj().T + 10 ** (-snr / 10) * np.eye(len(waves))) * np.outer(gains, gains.conj())
    csm = wishart(csm, averages, rng) if np.isfinite(averages) else csm
    return ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([FREQUENCY])), gains


def line_bound(steer, azimuths, averages, references):
    """Return the Cramér–Rao bound in dB and degrees, RMS over the channels, at 10 dB SNR."""
    angles = np.radians(azimuths)
    directions = np.array([np.cos(angles), np.sin(angles), 0 * angles])
    bound = sc.cramer_rao_bound(
        steer, FREQUENCY, directions, snr_db=10, num_snapshots=averages, reference_channels=references
    )
    return np.array([bound.rms_db, bound.rms_deg])
