"""Threads, splitters, single precision, and changes in Acoular itself."""

import os
import subprocess
import sys
from pathlib import Path

import acoular as ac

import numpy as np
import pytest
from recording_files import GAINS, RATE, simulate, steering
from traits.api import Any, Property, TraitError

import acoular_selfcal as sc
from acoular_selfcal.blocks.caching.raw_csm import current_csm

SAMPLES = simulate()
KNOWN = sc.Calibration(frequencies=[0, RATE / 2], gains=GAINS)


def source(samples=SAMPLES):
    return ac.TimeSamples(data=samples, sample_freq=RATE)


def output(block):
    return np.vstack(list(block.result(128)))


IN_THREADS = """
import sys
import acoular as ac, numba, numpy as np
from acoular_selfcal.blocks.geometry.manifold import manifold_of
from acoular_selfcal.core.batches import in_threads

class Own(ac.SteeringVector):
    def transfer(self, f, ind=None):
        return super().transfer(f, ind)

sys.setswitchinterval(1e-6)
rng = np.random.default_rng(0)
mics, frequencies = rng.normal(size=(3, 32)), np.array([500.0, 900.0])
response = manifold_of(Own(grid=ac.RectGrid(z=5), mics=ac.MicGeom(pos_total=mics))).response

def error(points):
    paths, centre = np.linalg.norm(points.T[:, :, None] - mics, axis=1), np.linalg.norm(points, axis=0)[:, None]
    true = centre / paths * np.exp(-2j * np.pi * frequencies[:, None, None] * (paths - centre) / 343)
    return np.abs(response(frequencies, points) - true).max()

errors = in_threads(error, [rng.normal(size=(3, 100 + count)) + [[0], [0], [9]] for count in range(100)])
print(numba.threading_layer(), numba.config.NUMBA_NUM_THREADS, max(errors) < 1e-4)
"""


def test_a_steering_subclass_on_real_threads_under_the_workqueue_layer():
    variables = os.environ | {'NUMBA_THREADING_LAYER': 'workqueue', 'NUMBA_NUM_THREADS': '2'}
    folder = Path(sc.__file__).parents[1]
    done = subprocess.run([sys.executable, '-c', IN_THREADS], env=variables, cwd=folder, capture_output=True, text=True)
    assert done.stdout == 'workqueue 2 True\n', done.stderr


@pytest.mark.parametrize('first', [0, 1, 2])
def test_filters_share_a_splitter_with_other_readers(first):
    splitter = ac.SampleSplitter(source=source())
    readers = [
        sc.CalibratedSamples(source=splitter, calibration=KNOWN),
        sc.GainErrors(source=splitter, gains=GAINS),
        ac.TimePower(source=splitter),
    ]
    expected = [SAMPLES / GAINS, SAMPLES * GAINS, SAMPLES**2]
    splitter.register_object(*readers)
    digest, order = readers[0].digest, np.roll([0, 1, 2], -first)
    streams = [readers[number].result(64) for number in order]
    steps = [[next(stream) for stream in streams] for _ in range(len(SAMPLES) // 64)]
    for number, blocks in zip(order, zip(*steps, strict=True), strict=True):
        np.testing.assert_allclose(np.vstack(blocks), expected[number], atol=1e-9)
    assert sc.CalibratedSamples(source=splitter, calibration=KNOWN).digest == digest


def test_a_calibration_by_file_name_follows_the_files_content(tmp_path):
    KNOWN.save(path := tmp_path / 'cal.h5')
    first = sc.CalibratedSamples(source=source(), calibration=str(path))
    np.testing.assert_allclose(output(first), SAMPLES / GAINS, atol=1e-9)
    spectra = sc.CalibratedSpectra(freq_data=ac.PowerSpectra(source=source(), block_size=128), calibration=path)
    np.testing.assert_allclose(spectra.csm, spectra.freq_data.csm / np.outer(GAINS, GAINS))
    sc.Calibration(frequencies=[0, RATE / 2], gains=2 * GAINS).save(path)
    assert sc.CalibratedSamples(source=source(), calibration=path).digest != first.digest
    with pytest.raises(TraitError, match=r'existing calibration file.*none\.h5'):
        first.calibration = tmp_path / 'none.h5'


def test_a_self_calibration_is_followed():
    spectra = ac.PowerSpectra(source=source(), block_size=128, window='Hanning', ind_low=16, ind_high=40)
    found = sc.SelfCalibratedSpectra(freq_data=spectra, steer=steering(), num_sources=2)
    corrected = sc.CalibratedSamples(source=source(), calibration=found)
    digests = set()
    for reference in (0, 3):
        found.reference_channels = [reference]
        digests.add(corrected.digest)
        with pytest.warns(sc.SelfCalWarning, match='extrapolated'):
            levels = output(corrected).std(axis=0) / (SAMPLES / GAINS).std(axis=0)
        np.testing.assert_allclose(levels, GAINS[reference], rtol=0.05)
    assert len(digests) == 2


@pytest.mark.parametrize('kind', ['noise', 'tone'])
def test_a_single_precision_csm_is_kept_unless_it_is_stale(monkeypatch, kind):
    samples = SAMPLES[:, :3] if kind == 'noise' else np.outer(np.sin(np.pi / 8 * np.arange(2**20)), [1, 0.7, 0.3])
    spectra = ac.PowerSpectra(source=source(samples.copy()), block_size=128, precision='complex64')
    stored, calls = spectra.csm, []
    monkeypatch.setattr(ac.PowerSpectra, 'calc_csm', lambda self: calls.append(1))
    assert np.array_equal(current_csm(spectra), stored) and not calls
    spectra.source.data[1:, 1] *= 1.01
    current_csm(spectra)
    assert calls


def with_renamed_data(module):
    names = {'__module__': module, '_data': Any(transient=True), 'data': Property(lambda self: self._data)}
    kind = type('TimeSamples', (ac.TimeSamples,), names)
    return [
        kind(_data=samples, sample_freq=RATE, num_samples=len(samples), num_channels=12)
        for samples in (SAMPLES, np.vstack([SAMPLES[:1], -SAMPLES[1:]]))
    ]


def test_an_acoular_that_keeps_its_samples_elsewhere_fails_loudly():
    ac.config.global_caching = 'all'
    samples = with_renamed_data('acoular.sources')[0]
    with pytest.raises(ImportError, match="no longer stores its content as 'data'"):
        _ = sc.SelfCalibratedSpectra(freq_data=ac.PowerSpectra(source=samples), steer=steering()).calibration


def test_a_users_class_that_computes_its_samples_is_told_apart_by_them():
    one, other = (sc.CalibratedSamples(source=each, calibration=KNOWN) for each in with_renamed_data('script'))
    assert one.digest != other.digest


def test_too_many_sources_are_refused_before_the_csm(monkeypatch):
    monkeypatch.setattr(ac.PowerSpectra, 'calc_csm', lambda self: pytest.fail('It computed the CSM.'))
    spectra = ac.PowerSpectra(source=source())
    with pytest.raises(ValueError, match='100,000 sources are more than the limit'):
        _ = sc.SelfCalibratedSpectra(freq_data=spectra, steer=steering(), num_sources=100_000).calibration
