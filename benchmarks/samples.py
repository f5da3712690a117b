"""`CalibratedSamples` with 64 channels at 51.2 kHz and block 1024: its time against Acoular's CSM, and its accuracy."""

import sys
import timeit
from pathlib import Path

import acoular as ac

import numpy as np

import acoular_selfcal as sc

sys.path.insert(0, str(Path(__file__).parents[1] / 'tests' / 'helpers'))
import scenes

RATE, CHANNELS = 51200, 64


def samples_ratio(seconds=10, repeats=3, overlap='50%'):
    """Return the time to stream the corrected samples over the time for the CSM, each the best of some runs."""
    rng = np.random.default_rng(0)
    source = ac.TimeSamples(data=rng.normal(size=(seconds * RATE, CHANNELS)), sample_freq=RATE)
    spectra = ac.PowerSpectra(source=source, window='Hanning', overlap=overlap, cached=False)
    frequencies = spectra.fftfreq()
    gains = rng.uniform(0.7, 1.4, CHANNELS) * np.exp(-2j * np.pi * np.outer(frequencies, rng.normal(0, 1e-5, CHANNELS)))
    stream = sc.CalibratedSamples(source=source, calibration=sc.Calibration(frequencies=frequencies, gains=gains))
    ours = min(timeit.repeat(lambda: sum(map(len, stream.result(1024))), number=1, repeat=repeats))
    return ours / min(timeit.repeat(spectra.calc_csm, number=1, repeat=repeats))


def accuracy(seed=0):
    """Return RMS dB and degrees, 500 Hz to 16 kHz: against `CalibratedSpectra`, and from calibrating again."""
    rng, mics = np.random.default_rng(seed), scenes.shipped_array()
    data = scenes.record(mics, scenes.three_sources(mics, rng), rng, scenes.drifted(CHANNELS, rng), 5, RATE)
    raw, steer = scenes.spectra_of(data), scenes.steering_for(mics)
    first = sc.SelfCalibratedSpectra(freq_data=raw, steer=steer, cached=False)
    stream = sc.CalibratedSamples(source=raw.source, calibration=first.calibration)
    corrected = ac.PowerSpectra(source=stream, window='Hanning', overlap='50%', cached=False)
    band = (raw.fftfreq() >= 500) & (raw.fftfreq() <= 16000)
    # Entries that the sources cancel are mostly noise, so each counts by its power.
    ours, theirs = corrected.csm[band], first.csm[band]
    weights, quotient = np.abs(theirs) ** 2, ours / theirs
    errors = 10 * np.log10(np.abs(quotient)), np.angle(quotient, deg=True)
    agreement = [np.sqrt(np.average(error**2, weights=weights)) for error in errors]
    again = sc.SelfCalibratedSpectra(freq_data=corrected, steer=steer, cached=False).calibration
    return agreement, scenes.rms_errors(again.gains[band], 1)


if __name__ == '__main__':
    agreement, again = accuracy()
    print('Against CalibratedSpectra: {:.4f} dB, {:.3f}° (target 0.05 dB, 0.5°)'.format(*agreement))
    print('Calibrating the output again: {:.4f} dB, {:.3f}° (target 0.1 dB, 1°)'.format(*again))
    for overlap in ('50%', 'None'):
        print(f'CalibratedSamples / CSM with overlap {overlap}: {samples_ratio(overlap=overlap):.2f} (target 0.5)')
