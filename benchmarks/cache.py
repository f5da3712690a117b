"""A second run from the file cache against the first: 64 channels, three sources, 10 s at 51.2 kHz, all 513 bins."""

import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path

import acoular as ac

import numpy as np
import tables

import acoular_selfcal as sc

sys.path.insert(0, str(Path(__file__).parents[1] / 'tests' / 'helpers'))
import scenes

RATE = 51200


def cache_ratios(seconds=10):
    """Return the time of the second run over that of the first, from new objects to `csm`, for each kind of input."""
    rng, mics = np.random.default_rng(0), scenes.shipped_array()
    data = scenes.record(mics, scenes.three_sources(mics, rng), rng, scenes.drifted(64, rng), seconds, RATE)
    data = data.astype(np.float32)
    plain = scenes.spectra_of(data)
    csm, frequencies = plain.calc_csm(), plain.fftfreq()

    def run(make_spectra):
        freq_data, steer = make_spectra(), scenes.steering_for(mics)
        start = time.perf_counter()
        _ = sc.SelfCalibratedSpectra(freq_data=freq_data, steer=steer).csm
        return time.perf_counter() - start

    def spectra(**source):
        return lambda: ac.PowerSpectra(source=ac.TimeSamples(**source), window='Hanning', overlap='50%')

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        with tables.open_file(f'{folder}/run.h5', 'w') as file:
            file.create_array('/', 'time_data', data).attrs.sample_freq = float(RATE)
        inputs = {
            'HDF5 recording': spectra(file=f'{folder}/run.h5'),
            'samples in memory': spectra(data=data, sample_freq=RATE),
            'imported CSM': lambda: ac.PowerSpectraImport(csm=csm, frequencies=frequencies),
        }
        mode, ac.config.global_caching = ac.config.global_caching, 'none'
        run(inputs['imported CSM'])
        ac.config.global_caching = 'individual'
        ratios = {}
        for name, make_spectra in inputs.items():
            ac.config.cache_dir = f'{folder}/{name}'
            first = run(make_spectra)
            ratios[name] = min(run(make_spectra) for _ in range(3)) / first
        ac.config.global_caching = mode
        tables.file._open_files.close_all()
    return ratios


if __name__ == '__main__':
    for name, ratio in cache_ratios().items():
        print(f'Second run / first run, {name}: {ratio:.3f} (target 0.1)')
