"""The paper's line arrays and their covariances, written out from its equations."""

from dataclasses import dataclass

import acoular as ac

import numpy as np

import acoular_selfcal as sc

#: At this frequency a wavelength is 1 m.
FREQUENCY = 343.0
#: Positions in half wavelengths.
UNIFORM = tuple(range(8))
SPARSE = (0, 1, 2, 3, 6, 9)
#: Azimuths in degrees.
THREE = (78, 90, 102)
FOUR = (60, 80, 95, 120)
SIX = (30, 55, 78, 100, 122, 150)
EIGHT = (40, 55, 70, 85, 100, 115, 130, 150)


def directions(azimuths):
    angles = np.radians(np.array(azimuths, dtype=float))
    return np.array([np.cos(angles), np.sin(angles), 0 * angles])


def complex_noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def random_gains(rng, count, references=(), db=3.0, deg=20.0):
    gains = 10 ** (rng.uniform(-db, db, count) / 20) * np.exp(1j * np.radians(rng.uniform(-deg, deg, count)))
    gains[list(references)] = 1
    return gains


def imported(csm, frequencies=(FREQUENCY,)):
    csm = np.reshape(csm, (-1, *csm.shape[-2:]))
    return ac.PowerSpectraImport(csm=csm, frequencies=np.array(frequencies, dtype=float), cached=False)


def largest_errors(found, true):
    """Return the largest error in dB and in degrees."""
    return np.abs(20 * np.log10(np.abs(found / true))).max(), np.abs(np.angle(found / true, deg=True)).max()


def azimuths_of(calibration):
    return np.sort(np.degrees(np.arctan2(calibration.source_positions[1], calibration.source_positions[0])))


@dataclass(frozen=True)
class Line:
    """Microphones or two-axis vector sensors along x."""

    places: tuple = UNIFORM
    vector: bool = False

    @property
    def channels(self):
        return len(self.places) * (3 if self.vector else 1)

    @property
    def references(self):
        """Those that the paper uses."""
        return [0] if self.vector else [0, 1]

    def geometry(self):
        positions = np.outer([0.5, 0, 0], self.places)
        return sc.VectorSensorGeom(sensor_pos=positions) if self.vector else ac.MicGeom(pos_total=positions)

    def steer(self, azimuth=range(181)):
        kind = sc.AVSSteeringVector if self.vector else sc.PlaneWaveSteeringVector
        return kind(grid=sc.DirectionGrid(azimuth=np.array(azimuth, dtype=float)), mics=self.geometry())

    def responses(self, azimuths, frequency=FREQUENCY):
        """Return the manifold matrix (Q, N)."""
        cos, sin, _ = directions(azimuths)
        waves = np.exp(1j * np.pi * frequency / FREQUENCY * np.outer(self.places, cos))
        return (waves[:, None] * np.array([cos**0, cos, sin])).reshape(-1, len(cos)) if self.vector else waves

    def csm(self, azimuths, gains, snapshots=None, rng=None, noise=0.1, frequency=FREQUENCY):
        """Return the covariance of unit sources: exact, or from a number of snapshots."""
        factor = np.hstack([self.responses(azimuths, frequency), np.sqrt(noise) * np.eye(self.channels)])
        factor = np.reshape(gains, (-1, 1)) * factor
        if snapshots:
            factor = factor @ complex_noise(rng, factor.shape[1], snapshots) / np.sqrt(snapshots)
        return factor @ factor.conj().T

    def calibration(self, estimator, csm, **settings):
        settings = {'reference_channels': self.references, 'steer': self.steer(), **settings}
        return sc.SelfCalibratedSpectra(freq_data=imported(csm), estimator=estimator, **settings).calibration
