"""Simulated recordings with known gains, built without any code of the package."""

from pathlib import Path

import acoular as ac

import numpy as np

C = 343.0


def shipped_array(name='tub_vogel64'):
    """Positions (3, Q) of a geometry that comes with Acoular."""
    return ac.MicGeom(file=Path(ac.__file__).parent / 'xml' / f'{name}.xml').pos


def spiral(count, aperture=1.0):
    turns = np.arange(count) + 0.5
    radius, angle = aperture / 2 * np.sqrt(turns / count), turns * np.pi * (3 - 5**0.5)
    return np.array([radius * np.cos(angle), radius * np.sin(angle), 0 * radius])


def aperture_of(mics):
    return np.linalg.norm(mics[:, :, None] - mics[:, None], axis=0).max()


def three_sources(mics, rng, count=3):
    """Off-grid positions at 0.8 apertures, at least 0.15 apertures apart."""
    while True:
        plane = rng.uniform(-0.3, 0.3, (2, count))
        if (np.linalg.norm(plane[:, :, None] - plane[:, None], axis=0) + np.eye(count)).min() > 0.15:
            return np.vstack([plane, np.full(count, 0.8)]) * aperture_of(mics)


def steering_for(mics, points=41, c=C):
    size = aperture_of(mics)
    half = size / 2
    grid = ac.RectGrid(x_min=-half, x_max=half, y_min=-half, y_max=half, z=0.8 * size, increment=size / (points - 1))
    return ac.SteeringVector(grid=grid, mics=ac.MicGeom(pos_total=mics), env=ac.Environment(c=c))


def drifted(count, rng, db=3.0, deg=20.0, delay=10e-6, ripple=1.0):
    """Return a function of frequency that gives gains (F, Q): level, phase, delay and a smooth response."""
    level, phase, late = rng.uniform(-1, 1, (3, count)) * np.array([[db], [deg], [delay]])
    waves = ripple * rng.normal(size=(2, 3, count)) * np.array([0.3, 2.0])[:, None, None]
    shifts = rng.uniform(0, 2 * np.pi, (2, 3, count))

    def gains(frequencies):
        f = np.asarray(frequencies)[:, None]
        axis = np.pi * np.sqrt(f / 25600)[:, None, None] * np.arange(1, 4)[:, None]
        curve = (waves * np.cos(axis + shifts)).sum(axis=2)
        return 10 ** ((level + curve[:, 0]) / 20) * np.exp(
            1j * (np.radians(phase + curve[:, 1]) - 2 * np.pi * f * late)
        )

    return gains


def record(mics, sources, rng, gains=None, seconds=2.0, rate=51200, snr=10.0, c=C, shape=None, mixing=None):
    """Return samples (T, Q) of noise-driven monopoles, with exact delays. Sensor noise passes through the gains.

    `shape` gives each source's amplitude (F, N) over frequency; `mixing` (N, M) drives N sources from M signals.
    """
    length = int(seconds * rate)
    f = np.fft.rfftfreq(length, 1 / rate)
    mixing = np.diag(0.8 ** np.arange(sources.shape[1])) if mixing is None else mixing
    signals = np.fft.rfft(rng.normal(size=(length, mixing.shape[1])), axis=0) @ mixing.T
    if shape is not None:
        signals = signals * shape(f)
    spectra = np.zeros((len(f), mics.shape[1]), complex)
    for signal, position in zip(signals.T, sources.T, strict=True):
        distance = np.linalg.norm(mics - position[:, None], axis=0)
        spectra += signal[:, None] * np.exp(-2j * np.pi / c * np.outer(f, distance)) / distance
    noise = np.sqrt(np.mean(np.abs(spectra) ** 2) / length * 10 ** (-snr / 10)) if sources.size else 1.0
    spectra += np.fft.rfft(noise * rng.normal(size=(length, mics.shape[1])), axis=0)
    return np.fft.irfft(spectra if gains is None else spectra * gains(f), length, axis=0)


def spectra_of(samples, rate=51200, block_size=1024, window='Hanning', overlap='50%'):
    # Traits compares new data with the old, element by element, and with None that takes longer than the CSM.
    source = ac.TimeSamples(data=np.full((1, 1), np.nan), sample_freq=rate)
    source.data = samples
    return ac.PowerSpectra(source=source, block_size=block_size, window=window, overlap=overlap, cached=False)


def wishart(covariance, averages, rng):
    """Return sample covariances of a stack of true ones."""
    values, vectors = np.linalg.eigh(covariance)
    draws = rng.normal(size=(*covariance.shape[:-1], averages, 2)) @ [1, 1j]
    snapshots = (vectors * np.sqrt(values.clip(0) / 2)[..., None, :]) @ draws
    return snapshots @ snapshots.conj().swapaxes(-1, -2) / averages


def log_errors(found, true):
    """Return errors (F, Q) in dB and degrees, after removing one common factor per bin."""
    quotient = found / true
    phase = np.angle(quotient / (quotient / np.abs(quotient)).sum(axis=-1, keepdims=True))
    level = 20 * np.log10(np.abs(quotient))
    return level - level.mean(axis=-1, keepdims=True), np.degrees(phase - phase.mean(axis=-1, keepdims=True))


def rms_errors(found, true):
    """Return the RMS error in dB and in degrees."""
    return tuple(float(np.sqrt(np.mean(error**2))) for error in log_errors(found, true))
