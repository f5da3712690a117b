"""Measure the active intensity near a small source with four vector sensors, before and after self-calibration.

Close to a source, pressure and velocity are almost 90° apart, so a few degrees between their channels spoil the result.
Writes intensity.png into the current folder.
"""

import acoular as ac

import matplotlib.pyplot as plt
import numpy as np

import acoular_selfcal as sc

ac.config.global_caching = 'none'
AZIMUTHS, SOURCE, SHOWN = (20, 110, 235, 310), np.array([0.05, 0.03, 0]), 125
SPEED, DENSITY = 343.0, 1.204

# Pressure in Pa, and the particle velocity along x and y in m/s, at each corner of a square: 12 channels.
corners = 0.12 * np.array([[1, -1, -1, 1], [1, 1, -1, -1], [0, 0, 0, 0]])
mics = sc.VectorSensorGeom(sensor_pos=corners, components='pxy', velocity_unit='m/s', velocity_sign='physical')

# Errors of up to ±1 dB and ±8°. Channel 0 is known to be right, which gives the absolute level.
level, phase = np.random.default_rng(1).uniform(-1, 1, (2, mics.num_mics)) * [[1], [8]]
level[0] = phase[0] = 0


def noise(seed, rms=1.0):
    return ac.WNoiseGenerator(sample_freq=2000, num_samples=20000, seed=seed, rms=rms)


def record(seed, **place):
    """Return the spectra of a source of 1 Pa, with sensor noise 26 dB below that, through the faulty channels."""
    sound = sc.VectorSensorSource(signal=noise(seed), mics=mics, **place)
    hiss = ac.UncorrelatedNoiseSource(signal=noise(100 * seed, rms=0.05), mics=mics)
    hiss = sc.GainErrors(source=hiss, gains=np.tile([1, 1 / (DENSITY * SPEED), 1 / (DENSITY * SPEED)], 4))
    gains = 10 ** (level / 20) * np.exp(1j * np.radians(phase))
    recording = sc.GainErrors(source=ac.SourceMixer(sources=[sound, hiss]), gains=gains)
    return ac.PowerSpectra(source=recording, block_size=128, window='Hanning', overlap='50%')


def intensity(spectra, axes):
    """Return Re E[p u*] in W/m² as (bins, sensors, 3). `axes` (3, channels) are those of the velocity channels."""
    pressure = np.arange(0, mics.num_mics, 3)[:, None]
    velocity = pressure + np.array([1, 2])
    # The axes point towards a source that reads in phase with the pressure, and the energy flows the other way.
    along = -axes[:, velocity] / np.linalg.norm(axes[:, velocity], axis=0)
    return np.einsum('fsv,csv->fsc', spectra.csm[:][:, pressure, velocity].real, along)


# Calibrate from four takes of a distant loudspeaker, whose directions the calibration is not told.
takes = [record(seed, direction=azimuth) for seed, azimuth in enumerate(AZIMUTHS, 1)]
steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 360, 2)), mics=mics)
calibration = sc.SelfCalibratedSpectra(freq_data=takes, steer=steer, reference_channels=[0]).calibration

# Then measure a monopole between the sensors.
raw = record(9, loc=SOURCE)
corrected = sc.CalibratedSpectra(freq_data=raw, calibration=calibration)
measured = {
    'As recorded': intensity(raw, calibration.mic_axes),
    'Self-calibrated': intensity(corrected, calibration.refined_axes),
}

# Its intensity points away from it and is p² / (ρc), where p² at 1 m is the signal's power in each bin.
frequencies, offsets = raw.fftfreq(), corners.T - SOURCE
signal = ac.TimeSamples(data=noise(9).signal()[:, None], sample_freq=2000)
power = ac.PowerSpectra(source=signal, block_size=128, window='Hanning', overlap='50%').csm[:].real
true = power * offsets / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3 / (DENSITY * SPEED)

shown, band = np.abs(frequencies - SHOWN).argmin(), (frequencies > 60) & (frequencies < 900)
figure, (field, curves) = plt.subplots(1, 2, figsize=(10, 4.2), layout='constrained')
arrows = {'angles': 'xy', 'scale_units': 'xy', 'scale': np.linalg.norm(true[shown], axis=1).max() / 0.15}
field.quiver(*corners[:2], *true[shown].T[:2], color='lightgray', width=0.02, label='True', **arrows)
for (label, vectors), color in zip(measured.items(), ('C0', 'C1'), strict=True):
    errors = 100 * np.linalg.norm(vectors - true, axis=2) / np.linalg.norm(true, axis=2)
    print(f'{label}: the intensity vectors at {SHOWN} Hz are wrong by', *errors[shown].round(1), '%')
    field.quiver(*corners[:2], *vectors[shown].T[:2], color=color, width=0.006, label=label, **arrows)
    curves.loglog(frequencies[band], errors[band].max(axis=1), color=color, label=label)
field.plot(*SOURCE[:2], 'k*', label='Source')
field.set(xlabel='x in m', ylabel='y in m', title=f'Active intensity at {SHOWN} Hz', aspect='equal')
field.set(xlim=(-0.25, 0.35), ylim=(-0.25, 0.35))
field.legend(loc='upper left', fontsize='small')
curves.set(xlabel='Frequency in Hz', ylabel='Error of the vector in %', title='The worst of the four sensors')
curves.legend()
figure.savefig('intensity.png')
