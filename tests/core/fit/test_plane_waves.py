"""A free range takes up the curvature that the sensors' delays have by chance, unless the waves are plainly plane."""

import acoular as ac

import numpy as np
import pytest
import scenes
from troubles import quietly

import acoular_selfcal as sc


@pytest.mark.parametrize(('distance', 'limit'), [(1e7, 0.15e-6), (30, 1e-6)])
def test_plane_waves_give_the_curvature_of_the_delays_and_nearer_sources_add_none(distance, limit):
    rng, frequencies, slots = np.random.default_rng(0), np.linspace(1500, 3390, 32), np.linspace(-1, 1, 48)
    mics, angles = np.outer([1.2, 0, 0], slots), np.radians([70, 110])
    shapes = np.linalg.qr(np.vander(slots, 3, increasing=True))[0]
    delays = rng.normal(0, 5e-6, 48)
    # Of their own, the delays have no tilt, and as much curvature as chance gives: 0.7 µs RMS.
    delays += shapes @ ([0, 0, 5e-6] - shapes.T @ delays)
    sources = distance * np.array([np.cos(angles), np.sin(angles), [0, 0]])
    ways = np.linalg.norm(mics[..., None] - sources[:, None], axis=0)
    times = (ways - distance) / scenes.C + delays[:, None]
    waves = np.exp(-2j * np.pi * np.multiply.outer(frequencies, times)) * distance / ways
    csm = scenes.wishart(waves @ waves.conj().swapaxes(1, 2) + 0.1 * np.eye(48), 2000, rng)
    steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(181.0)), mics=ac.MicGeom(pos_total=mics))
    calibration = quietly(ac.PowerSpectraImport(csm=csm, frequencies=frequencies), steer, num_snapshots=2000)
    found = -np.mean(np.angle(calibration.gains) / (2 * np.pi * frequencies[:, None]), axis=0)
    assert np.std(found - delays) < limit
