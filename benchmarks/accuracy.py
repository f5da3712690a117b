"""Accuracy with default settings. Errors are RMS over channels and bins, less one common factor per bin."""

import time

from common import DATA, FIRST_SEED, has_data, run_sections

import line_arrays
import measured
import numpy as np
import scenes
import troubles

import acoular_selfcal as sc

KINDS = 'pressure', 'vector'


def planar():
    """64 microphones, three off-grid monopoles, 5 s, 10 dB SNR, 500 Hz to 16 kHz. Target: 0.05 dB, 0.4°."""
    arrays = troubles.arrays()
    for name, mics in (
        ('tub_vogel64', arrays['tub_vogel64']),
        ('array_64', arrays['array_64']),
        ('spiral64', scenes.spiral(64)),
    ):
        outcomes = [
            troubles.Measurement(mics, seed, recording={'seconds': 5}).run((500, 16000))
            for seed in range(FIRST_SEED, FIRST_SEED + 8)
        ]
        before, after = (np.array([getattr(one, when) for one in outcomes]) for when in ('before', 'after'))
        print(
            '{}: {:.2f} dB, {:.1f}° before; {:.3f} dB, {:.2f}° after; worst of 8 {:.3f} dB, {:.2f}°'.format(
                name, *before.mean(0), *after.mean(0), *after.max(0)
            )
        )


def airfoil():
    """Third octaves at 2, 4 and 8 kHz. Target: peaks within 0.5 dB; spoilt maps within 10 % of the unspoilt."""
    if not has_data():
        return
    spectra, steer = measured.airfoil(DATA)
    raw = measured.third_octave_maps(spectra, steer)
    calibrated = measured.third_octave_maps(sc.SelfCalibratedSpectra(freq_data=spectra, steer=steer), steer)
    peaks = [
        np.array(np.unravel_index(maps.reshape(3, -1).argmax(axis=1), maps.shape[1:])) for maps in (raw, calibrated)
    ]
    print('Peak level moves by', (10 * np.log10(calibrated.max(axis=(1, 2)) / raw.max(axis=(1, 2)))).round(2), 'dB')
    print('Peak moves by', np.abs(peaks[1] - peaks[0]).max(axis=0), 'grid steps')
    distances = []
    for seed in range(FIRST_SEED, FIRST_SEED + 10):
        spoilt = measured.spoilt(spectra, steer.mics, np.random.default_rng(seed))
        both = spoilt, sc.SelfCalibratedSpectra(freq_data=spoilt, steer=steer)
        maps = np.array([measured.third_octave_maps(one, steer) for one in both])
        distances.append(100 * np.linalg.norm(maps - calibrated, axis=(2, 3)) / np.linalg.norm(calibrated, axis=(1, 2)))
    print(
        'Spoilt, 10 draws: {} % before, {} % after'.format(*np.mean(distances, 0).round(1)),
        f'(worst {np.max(distances, 0)[1].max():.1f} %)',
    )


def planar128():
    """Calibrate on one take, apply to another. Target: the unexplained power falls by 2.5 dB."""
    takes = 'data_sfw', 'damasdata150snaps2'
    for first, second in (takes, takes[::-1]) if has_data() else ():
        calibration = troubles.quietly(*measured.planar128(DATA, first))
        spectra, steer = measured.planar128(DATA, second)
        corrected = sc.CalibratedSpectra(freq_data=spectra, calibration=calibration)
        fall = measured.unexplained_db(DATA, spectra, steer) - measured.unexplained_db(DATA, corrected, steer)
        print(f'{first} on {second}: {fall:.2f} dB')


def line_errors(trials, azimuths, averages, references, vector, deg=40.0):
    """Return each trial's RMS error in dB and degrees relative to the references, the bound, and seconds a trial."""
    rng, steer, errors = np.random.default_rng(FIRST_SEED), line_arrays.line_steering(vector), []
    start = time.perf_counter()
    for _ in range(trials):
        spectra, gains = line_arrays.line_trial(rng, azimuths, averages, references, vector, deg=deg)
        quotient = (
            troubles.quietly(spectra, steer, reference_channels=references, num_snapshots=averages).gains[0] / gains
        )
        errors.append(
            np.sqrt(np.mean([20 * np.log10(np.abs(quotient)), np.angle(quotient, deg=True)] ** np.array(2), axis=1))
        )
    seconds = (time.perf_counter() - start) / trials
    return np.array(errors), line_arrays.line_bound(steer, azimuths, averages, references), seconds


def bound():
    """The paper's line arrays, 200 trials, none dropped. Target: 1.2 times the Cramér–Rao bound, 0.1 s a trial."""
    for azimuths, averages, references, vector in (
        ([78, 90, 102], 1000, [0, 1], False),
        ([78, 90, 102], 1000, [0], True),
        ([30, 55, 78, 100, 122, 150], 50, [0], True),
        ([52.3, 81.7, 124.4], 1000, [0, 1], False),
        ([61.5, 74.2, 133.8], 1000, [0], True),
        ([24.6, 47.1, 69.9, 95.3, 116.2, 141.7], 50, [0], True),
    ):
        errors, least, seconds = line_errors(200, azimuths, averages, references, vector)
        ratios = np.sqrt(np.mean(errors**2, axis=0)) / least
        print(f'{KINDS[vector]} {azimuths}: level {ratios[0]:.2f}, phase {ratios[1]:.2f}, {seconds:.3f} s')


def large_phases():
    """Trials of 50 that end within four times the bound, for sources at 78°, 90° and 102°."""
    for vector, references in ((False, [0, 1]), (True, [0])):
        for deg in (20, 60, 90, 120, 180):
            errors, least, seconds = line_errors(50, [78, 90, 102], 1000, references, vector, deg)
            print(f'{KINDS[vector]} ±{deg}°: {np.sum(errors[:, 1] < 4 * least[1])}, {seconds:.2f} s a trial')


if __name__ == '__main__':
    run_sections(planar, airfoil, planar128, bound, large_phases)
