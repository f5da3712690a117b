"""Simulated measurements in which something is wrong: with the array, the scene or the set-up."""

import warnings
from dataclasses import dataclass, field

import acoular as ac

import numpy as np
import scenes
from scipy.signal import fftconvolve, resample

import acoular_selfcal as sc

RATE = 51200


def arrays():
    """Planar geometries of 16 to 64 microphones, by name."""
    shipped = {name: scenes.shipped_array(name) for name in ('tub_vogel64', 'minidsp_uma-16', 'array_64', 'array38')}
    return {**shipped, 'spiral32': scenes.spiral(32, 0.8), 'spiral16': scenes.spiral(16, 0.5)}


def quietly(spectra, steer, **settings):
    """Return the calibration, without the warnings that repeat what it holds."""
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', sc.SelfCalWarning)
        return sc.SelfCalibratedSpectra(freq_data=spectra, steer=steer, **settings).calibration


@dataclass
class Outcome:
    """A calibration beside the truth, on the channels that it did not name."""

    calibration: sc.Calibration
    true: np.ndarray
    bins: np.ndarray

    def part(self, values):
        return np.delete(values[self.bins], self.calibration.bad_channels, axis=1)

    @property
    def before(self):
        return scenes.rms_errors(np.ones_like(self.part(self.true)), self.part(self.true))

    @property
    def after(self):
        return scenes.rms_errors(self.part(self.calibration.gains), self.part(self.true))

    @property
    def coverage(self):
        """The share of level and of phase errors within two standard errors."""
        errors = scenes.log_errors(self.part(self.calibration.gains), self.part(self.true))
        bars = self.part(self.calibration.std_db), self.part(self.calibration.std_deg)
        return tuple(float(np.mean(np.abs(error) <= 2 * bar)) for error, bar in zip(errors, bars, strict=True))


def judged(calibration, gains=None, band=(0, np.inf)):
    frequencies = calibration.frequencies
    true = np.ones_like(calibration.gains) if gains is None else gains(frequencies)
    return Outcome(calibration, true, (frequencies >= band[0]) & (frequencies <= band[1]))


@dataclass
class Measurement:
    """Three sources in front of an array with drifted gains. Change its fields, then `run` it."""

    mics: np.ndarray
    seed: int
    perfect: bool = False
    recording: dict = field(default_factory=dict)
    spectra: dict = field(default_factory=dict)

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.count, self.aperture = self.mics.shape[1], scenes.aperture_of(self.mics)
        self.sources = scenes.three_sources(self.mics, self.rng)
        self.gains = None if self.perfect else scenes.drifted(self.count, self.rng)
        self.true_mics, self.steer = self.mics, scenes.steering_for(self.mics)
        self.spoil = lambda samples: samples

    def multiply(self, factor):
        """Give the channels a further response, a function of frequency."""
        gains = self.gains or (lambda f: np.ones((len(f), self.count)))
        self.gains = lambda f: gains(f) * factor(f)

    def freq_data(self):
        samples = scenes.record(self.true_mics, self.sources, self.rng, self.gains, **self.recording)
        return scenes.spectra_of(self.spoil(samples), **self.spectra)

    def run(self, band=(0, np.inf), **settings):
        return judged(quietly(self.freq_data(), self.steer, **settings), self.gains, band)


def tones(measurement):
    pitches = [measurement.rng.uniform(800, 9000, count) for count in (2, 1, 2)]
    measurement.recording['shape'] = lambda f: (
        np.array([np.isin(np.arange(len(f)), np.searchsorted(f, own)) for own in pitches]).T
    )


def narrow_bands(measurement):
    bands = (1000, 3000), (2000, 6000), (5000, 8000)
    measurement.recording['shape'] = lambda f: np.array([(f > low) & (f < high) for low, high in bands]).T


def outside_source(measurement):
    measurement.sources = np.column_stack([measurement.sources, np.array([2, 0.5, 1.2]) * measurement.aperture])
    measurement.recording['mixing'] = np.diag([1, 0.8, 0.6, 8])


def ground_reflection(measurement):
    images = measurement.sources * [[1], [-1], [1]] - [[0], [1.4 * measurement.aperture], [0]]
    measurement.sources = np.hstack([measurement.sources, images])
    measurement.recording['mixing'] = np.vstack([np.eye(3), 0.8 * np.eye(3)])


def warmer_air(measurement):
    measurement.recording['c'] = 1.01 * scenes.C


def misplaced_mics(measurement):
    offsets = measurement.rng.normal(size=measurement.mics.shape)
    measurement.true_mics = measurement.mics + 0.002 * offsets / np.linalg.norm(offsets, axis=0)


def correlated_sources(measurement):
    measurement.recording['mixing'] = np.array([[1, 0], [0.8, 0], [0, 0.8]])


def line_source(measurement):
    measurement.sources = np.linspace([0.05, -0.1, 0.8], [0.05, 0.1, 0.8], 20).T * measurement.aperture
    measurement.recording['mixing'] = np.eye(20)


#: Scenes that break the plain model.
HARD_SCENES = (
    tones,
    narrow_bands,
    outside_source,
    ground_reflection,
    warmer_air,
    misplaced_mics,
    correlated_sources,
    line_source,
)


def wiring_faults(measurement):
    """One dead and one noise-only channel, two inverted, one 20 dB low, eight late and one early. Returns which."""
    order = measurement.rng.permutation(measurement.count)
    factors, late = np.ones(measurement.count), np.zeros(measurement.count)
    factors[order[2:4]], factors[order[4]], late[order[5:13]], late[order[13]] = -1, 0.1, 2, -5
    measurement.multiply(lambda f: factors * np.exp(-2j * np.pi * np.outer(f, late) / RATE))

    def spoil(samples):
        samples[:, order[:2]] = np.outer(measurement.rng.normal(0, samples.std(), len(samples)), [0, 1])
        return samples

    measurement.spoil = spoil
    return sorted(order[:2].tolist()), factors, late


def rotated_channels(measurement):
    measurement.spoil = lambda samples: np.roll(samples, 1 + measurement.seed % 3, axis=1)


def millimetres(measurement):
    measurement.steer = ac.SteeringVector(
        grid=measurement.steer.grid, mics=ac.MicGeom(pos_total=1e3 * measurement.mics)
    )


def another_array(measurement):
    measurement.true_mics = (
        measurement.rng.uniform(-0.35, 0.35, measurement.mics.shape) * [[1], [1], [0]] * measurement.aperture
    )


def clock_drift(measurement, ppm=30):
    def spoil(samples):
        length, half = len(samples), measurement.count // 2
        samples[:, half:] = resample(samples[:, half:], length + max(round(length * ppm * 1e-6), 2), axis=0)[:length]
        return samples

    measurement.spoil = spoil


#: Faults of the set-up, each with a word that the reason must hold.
SETUP_FAULTS = {rotated_channels: 'order', millimetres: 'millimetres', another_array: 'geometry', clock_drift: 'clocks'}


def shoebox(mics, azimuths, size, reverberation, rng, gains=1):
    """Return the spectra of noise sources 1.5 m from an array, in a room simulated by pyroomacoustics."""
    import pyroomacoustics

    absorption, order = pyroomacoustics.inverse_sabine(reverberation, size)
    room = pyroomacoustics.ShoeBox(
        size, fs=16000, materials=pyroomacoustics.Material(absorption), max_order=min(order, 17)
    )
    centre = np.array(size) * [0.47, 0.52, 0.45]
    room.add_microphone_array(mics + centre[:, None])
    for angle in np.radians(azimuths):
        room.add_source(centre + 1.5 * np.array([np.cos(angle), np.sin(angle), 0]))
    room.compute_rir()
    signals = rng.normal(size=(len(azimuths), 90000))
    samples = np.array(
        [sum(fftconvolve(s, h)[20000:84000] for s, h in zip(signals, own, strict=True)) for own in room.rir]
    ).T
    samples += rng.normal(0, 0.01 * samples.std(), samples.shape)
    spectra = scenes.spectra_of(np.fft.irfft(np.fft.rfft(samples, axis=0) * gains, axis=0), 16000, 512)
    spectra.freq_range = (300, 3300)
    return spectra
