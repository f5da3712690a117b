"""The intensity example against the closed form of a monopole."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import welch

EXAMPLE = Path(__file__).parents[1] / 'examples' / 'example_intensity.py'


def test_calibrated_sensors_measure_the_intensity_of_a_monopole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLE))
    plt.close(example['figure'])
    assert example['calibration'].reliable and (tmp_path / 'intensity.png').stat().st_size

    frequencies, density = welch(example['noise'](9).signal(), 2000, nperseg=128, detrend=False)
    band, offsets = (frequencies > 120) & (frequencies < 260), example['corners'].T - example['SOURCE']
    distances, power = np.linalg.norm(offsets, axis=1, keepdims=True), density[band].sum() * frequencies[1]
    true = power / (1.204 * 343 * distances**2) * offsets / distances

    def errors(vectors):
        return np.linalg.norm(vectors[band].sum(axis=0) - true, axis=1) / np.linalg.norm(true, axis=1)

    assert errors(example['true']).max() < 0.01
    assert errors(example['measured']['Self-calibrated']).max() < 0.015
    assert errors(example['measured']['As recorded']).max() > 0.2
