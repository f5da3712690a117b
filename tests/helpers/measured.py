"""The measured data sets as Acoular objects, and the figures that are taken from them."""

import acoular as ac

import numpy as np
import soundfile
from everyday_scenes import ring, sound_of
from scenes import spectra_of
from scipy.io import loadmat
from scipy.optimize import minimize
from scipy.signal import fftconvolve, resample_poly

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.search_grid import direction_grid, steering_vector

HALF = 0.5**0.5
ROOM_MICS = (
    0.048
    * np.array(
        [(1, 0, 0), (-1, 0, 0), (0, -HALF, HALF), (0, HALF, HALF), (0, -HALF, -HALF), (0, HALF, -HALF), (0, 0, 0)]
    ).T
)
ROOM_SPEAKERS = (0, 30, 120, 180, 240, 300)
LIVE_SPEAKERS = (60, 90, 150, 210, 270, 330)
ROOM_BAND = (300, 3300)
#: In Hz: where differences of `ROOM_MICS` give the velocity. Above, the array is not small against the wavelength.
DIFFERENCED_BAND = (280, 970)
SQUARE = 0.02285 * np.array([[1, -1, -1, 1], [1, 1, -1, -1], [0, 0, 0, 0]])
TALKER_MICS = {'ring16': ring(16, 0.05), 'square4_one': SQUARE, 'square4_three': SQUARE}


def airfoil(data, block_size=256, increment=0.015):
    """Return the spectra and the steering vector of Acoular's airfoil recording."""
    folder, masked = data / 'airfoil', [1, 7]
    samples = ac.MaskedTimeSamples(file=folder / 'example_data.h5', invalid_channels=masked)
    levelled = ac.Calib(source=samples, file=folder / 'example_calib.xml', invalid_channels=masked)
    spectra = ac.PowerSpectra(source=levelled, block_size=block_size, window='Hanning', overlap='50%', cached=False)
    grid = ac.RectGrid(x_min=-0.6, x_max=0, y_min=-0.3, y_max=0.3, z=0.68, increment=increment)
    mics = ac.MicGeom(file=folder / 'array_56.xml', invalid_channels=masked)
    return spectra, ac.SteeringVector(grid=grid, mics=mics, env=ac.Environment(c=346.04))


def third_octave_maps(spectra, steer):
    beamformer = ac.BeamformerBase(freq_data=spectra, steer=steer, cached=False)
    return np.array([beamformer.synthetic(frequency, 3) for frequency in (2000, 4000, 8000)])


def spoilt(spectra, mics, rng):
    """Return the spectra with ±3 dB and ±60° per channel, less their quadratic trend over the aperture."""
    x, y = mics.pos[:2]
    trend = np.linalg.qr(np.array([x**0, x, y, x * x, x * y, y * y]).T)[0]
    logs = rng.uniform(-1, 1, (len(x), 2)) @ [3 / 20 * np.log(10), 1j * np.pi / 3]
    gains = np.exp(logs - trend @ (trend.T @ logs))
    return ac.PowerSpectraImport(csm=spectra.csm[:] * np.outer(gains, gains.conj()), frequencies=spectra.fftfreq())


def planar128(data, name):
    """Return the spectra and the steering vector of one take."""
    content = loadmat(data / 'planar128' / f'{name}.mat')
    frequency = float(content['F'][0, 0])
    spectra = ac.PowerSpectraImport(csm=content['Data'][None].astype(complex), frequencies=np.array([frequency]))
    grid = ac.RectGrid(x_min=-2, x_max=1, y_min=-1.5, y_max=0.5, z=4.6, increment=0.05)
    env = ac.Environment(c=2 * np.pi * frequency / float(content['k'][0, 0]))
    return spectra, ac.SteeringVector(grid=grid, mics=ac.MicGeom(pos_total=content['Pmic'].T), env=env)


def unexplained_db(data, spectra, steer):
    """Return the share of a planar128 take's power that the best four monopoles leave, in dB."""
    csm, wavenumber = spectra.csm[0], 2 * np.pi * spectra.fftfreq()[0] / steer.env.c

    def left(positions):
        distance = np.linalg.norm(steer.mics.pos.T[:, None] - positions.reshape(4, 3), axis=2)
        basis = np.linalg.qr(np.exp(-1j * wavenumber * distance) / distance)[0]
        return 1 - np.trace(basis.conj().T @ csm @ basis).real / np.trace(csm).real

    return 10 * np.log10(minimize(left, loadmat(data / 'planar128' / 'Xgt.mat')['Xgt'].ravel()).fun)


def room7(data, speakers, rng, gains=None, seconds=4.0, block_size=1024, sound='white', snr=np.inf):
    """Return the spectra of a sound played through the room responses of the given loudspeakers, of either room."""
    length, samples = int(48000 * seconds), 0
    for speaker in speakers:
        responses, rate = soundfile.read(next(data.glob(f'room7*/*_S{speaker:03d}-*.wav')))
        count = length + len(responses) - 1
        played = talker(data, count, rng) if sound == 'talker' else sound_of(sound, count, rng, rate)
        samples = samples + fftconvolve(played[:, None], responses, 'valid', axes=0)
    if np.isfinite(snr):
        samples = samples + samples.std(axis=0) * 10 ** (-snr / 20) * rng.normal(size=samples.shape)
    if gains is not None:
        samples = np.fft.irfft(np.fft.rfft(samples, axis=0) * gains, length, axis=0)
    spectra = spectra_of(samples, rate, block_size)
    spectra.freq_range = ROOM_BAND
    return spectra


def talker(data, length, rng):
    """Return recorded speech at 48 kHz, which repeats as often as needed."""
    voices = [soundfile.read(data / 'talkers' / f'{name}.wav')[0][:, 0] for name in ('ring16', 'square4_one')]
    speech = resample_poly(np.concatenate([voice / voice.std() for voice in voices]), 3, 1)
    return np.resize(np.roll(speech, rng.integers(len(speech))), length)


def speech(data, length, rng, rate):
    """Return the same at any rate."""
    return resample_poly(talker(data, length * 48000 // rate + 3, rng), rate, 48000)[:length]


def talkers(data, name, gains=None):
    """Return the spectra of a talker's recording with further gains, and the command line's steering vector."""
    samples, rate = soundfile.read(data / 'talkers' / f'{name}.wav')
    if gains is not None:
        spectrum = np.fft.rfft(samples, axis=0) * gains(np.fft.rfftfreq(len(samples), 1 / rate))
        samples = np.fft.irfft(spectrum, len(samples), axis=0)
    mics = ac.MicGeom(pos_total=TALKER_MICS[name])
    return spectra_of(samples, rate), steering_vector(mics, direction_grid(mics), 343.0)


def circle_steering(mics=ROOM_MICS):
    return sc.PlaneWaveSteeringVector(
        grid=sc.DirectionGrid(azimuth=np.arange(0, 360, 2.0)), mics=ac.MicGeom(pos_total=mics)
    )


def room7_gains(data, frequencies):
    """Return the reference gains (F, 7), measured from the direct sound of 24 loudspeakers."""
    table = np.loadtxt(data / 'room7' / 'reference_gains.csv', delimiter=',', skiprows=1)
    values = np.array([np.interp(frequencies, table[:, 0], column) for column in table[:, 1:].T]).T
    return 10 ** (values[:, :7] / 20) * np.exp(1j * np.radians(values[:, 7:]))


def room7_sensor(data, speakers, rng, seconds=4.0, sound='white', components='pxy'):
    """Return the takes of a vector sensor that is made of room7's outer microphones, its steering vector and its gains.

    The microphones are equalised by the reference gains. Their mean is the pressure, and their least-squares gradient
    over jk the velocity. Each channel then gets an error of up to 3 dB and 30°.
    """
    outer, count = ROOM_MICS[:, :6], len(components)
    gains = 10 ** (rng.uniform(-3, 3, count) / 20) * np.exp(1j * np.radians(rng.uniform(-30, 30, count)))
    takes = []
    for speaker in speakers:
        source = room7(data, [speaker], rng, seconds=seconds, sound=sound).source
        frequencies = np.fft.rfftfreq(source.num_samples, 1 / source.sample_freq)
        heard = (np.fft.rfft(source.data[:], axis=0) / room7_gains(data, frequencies))[:, :6]
        # Below 50 Hz the differences hold only the microphones' mismatch.
        wavenumbers = 2 * np.pi / 343 * np.maximum(frequencies, 50)[:, None]
        channels = np.column_stack([heard.mean(axis=1), heard @ np.linalg.pinv(outer) / (1j * wavenumbers)])
        chosen = channels[:, ['pxyz'.index(kind) for kind in components]]
        takes.append(spectra_of(np.fft.irfft(chosen * gains, source.num_samples, axis=0), source.sample_freq))
        takes[-1].freq_range = DIFFERENCED_BAND
    mics = sc.VectorSensorGeom(sensor_pos=np.zeros((3, 1)), components=components)
    return takes, steering_vector(mics, direction_grid(mics), 343.0), gains
