"""Calibrations with known content, for the tests of the report, the exports and the command line."""

import numpy as np

import acoular_selfcal as sc


def spiral(count, radius=0.5):
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return radius * np.sqrt((np.arange(count) + 0.5) / count) * np.array([np.cos(turns), np.sin(turns), 0 * turns])


def made_up_calibration(count=7, frequencies=None, grid=None, **fields):
    """Random levels and delays. The maps peak at the grid point a third of the way through, 3 dB higher afterwards."""
    rng = np.random.default_rng(count)
    frequencies = np.fft.rfftfreq(128, 1 / 16000) if frequencies is None else np.asarray(frequencies, dtype=float)
    if grid is None:
        grid = np.stack(np.meshgrid(np.linspace(-1, 1, 9), np.linspace(0, 1, 5), 2.0, indexing='ij')).reshape(3, -1)
    delays = rng.uniform(-20e-6, 20e-6, count)
    gains = 10 ** (rng.uniform(-3, 3, count) / 20) * np.exp(-2j * np.pi * np.outer(frequencies, delays))
    beam = np.exp(-8 * np.sum((grid - grid[:, [grid.shape[1] // 3]]) ** 2, axis=0))[None]
    known = {
        'frequencies': frequencies,
        'gains': gains,
        'std_db': np.full(gains.shape, 0.1),
        'std_deg': np.full(gains.shape, 1.0),
        'solved': frequencies > 0,
        'delays': delays,
        'misfit_before': np.full(len(frequencies), 0.4),
        'misfit_after': np.full(len(frequencies), 0.02),
        'channel_misfit_before': np.full(count, 0.4),
        'channel_misfit_after': np.full(count, 0.02),
        'mic_positions': spiral(count),
        'sample_freq': 16000,
        'grid': grid,
        'map_frequencies': frequencies[-1:],
        'maps_before': 0.5 * beam,
        'maps_after': beam,
    }
    return sc.Calibration(**known | fields)
