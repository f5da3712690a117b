"""A small recording, and an estimator that counts its calls, for testing the blocks around the numerics."""

from functools import cache

import acoular as ac

import numpy as np
import pytest
import scenes
import tables

import acoular_selfcal as sc
from acoular_selfcal.blocks.estimators import Estimator
from acoular_selfcal.core.problem import Estimate

RATE = 8000
MICS = scenes.spiral(8, 0.5)
PROBLEMS = []


class Levels(Estimator):
    """Takes each channel's level for its gain, and keeps every problem in PROBLEMS."""

    def solve(self, problem):
        PROBLEMS.append(problem)
        powers = sum(np.einsum('fii->fi', take.csm).real for take in problem.takes)
        return Estimate(
            gains=np.sqrt(powers).astype(complex),
            solved=np.ones(len(powers), bool),
            source_positions=np.array([[0.05], [0], [0.4]]),
            source_powers=np.ones((len(powers), 1)),
            std_level=np.full(powers.shape, 0.01),
            std_phase=np.full(powers.shape, 0.01),
        )


@pytest.fixture
def quick_cache_files(monkeypatch):
    """Close Acoular's files after the test. Acoular would search the whole heap for their users on every access."""
    monkeypatch.setattr(type(ac.h5cache.H5cache), 'close_unreferenced_cachefiles', lambda self: None)
    earlier = set(tables.file._open_files.handlers)
    yield
    for file in tables.file._open_files.handlers - earlier:
        file.close()
    ac.h5cache.H5cache.open_files.clear()


@cache
def _recorded(seed):
    rng = np.random.default_rng(seed)
    data = scenes.record(MICS, np.array([[0.05], [0], [0.4]]), rng, scenes.drifted(8, rng), 0.8, RATE, snr=20)
    # Acoular's digest knows a recording by its first row.
    data[0] = 0
    return data


def recorded(seed=0):
    return _recorded(seed).copy()


def spectra(data=None, source=None, **traits):
    source = source or ac.MaskedTimeSamples(data=recorded() if data is None else data, sample_freq=RATE)
    return ac.PowerSpectra(**{'source': source, 'block_size': 128, 'window': 'Hanning', **traits})


def imported(csm=None):
    source = spectra(cached=False)
    return ac.PowerSpectraImport(csm=source.calc_csm() if csm is None else csm, frequencies=source.fftfreq())


def selfcal(freq_data=None, **traits):
    defaults = {'freq_data': spectra() if freq_data is None else freq_data, 'steer': scenes.steering_for(MICS, 5)}
    return sc.SelfCalibratedSpectra(**{**defaults, 'estimator': Levels(), **traits})


def without_gains(csm, gains):
    return np.asarray(csm[:]) / (gains[:, :, None] * gains[:, None, :].conj())


def write_recording(path, data, **attributes):
    path.parent.mkdir(exist_ok=True)
    with tables.open_file(path, 'w') as file:
        node = file.create_array('/', 'time_data', data)
        for name, value in (attributes or {'sample_freq': float(RATE)}).items():
            node.attrs[name] = value
    return path


def write_aiaa_csm(path, csm, frequencies):
    path.parent.mkdir(exist_ok=True)
    with tables.open_file(path, 'w') as file:
        for name, values in (('csmReal', csm.real), ('csmImaginary', -csm.imag)):
            file.create_array('/CsmData', name, values.transpose(1, 2, 0).copy(), createparents=True)
        file.create_array('/CsmData', 'binCenterFrequenciesHz', frequencies[None])
        file.root.CsmData._v_attrs.fftSign = -1
        file.create_group('/MetaData', 'ArrayAttributes', createparents=True)._v_attrs.microphoneCount = csm.shape[1]
    return path
