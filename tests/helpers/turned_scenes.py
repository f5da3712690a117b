"""Three vector sensors and a microphone, of which two sensors are turned, and an estimator that finds just that."""

import acoular as ac

import numpy as np
from scipy.spatial.transform import Rotation
from traits.api import Dict, Float

import acoular_selfcal as sc
from acoular_selfcal.blocks.estimators import Estimator
from acoular_selfcal.core.problem import Estimate

PLACES = np.array([[0, 0.07, 0.02, -0.05], [0, 0.01, 0.08, 0.03], [0, 0.02, -0.03, 0.06]])
STATED = Rotation.random(4, 5)
TURNS = Rotation.from_rotvec([[0, 0, 4], [0, 0, 0], [-1, 2, 2], [0, 0, 0]], degrees=True)
FREQUENCIES = np.array([1000.0, 1500.0, 2000.0])
GRID = sc.DirectionGrid(azimuth=np.arange(0, 360, 30), elevation=[-40, 10, 50])
SOURCE = 7


def sensors(**traits):
    """The channels are p0 x0 y0, p1 x1 y1 z1, p2 x2 y2 z2 and p3."""
    known = {'sensor_pos': PLACES, 'components': ['pxy', 'pxyz', 'pxyz', 'p'], 'orientation': STATED}
    return sc.VectorSensorGeom(**known | traits)


def really(mics, turns=TURNS):
    orientation = turns.as_matrix() @ mics.orientation
    return sc.VectorSensorGeom(**mics.layout() | {'orientation': orientation}, invalid_channels=mics.invalid_channels)


class Turning(Estimator):
    """Finds unit gains and the TURNS, times `scale`. `fields` overrides the rest of its answer."""

    scale = Float(1.0)
    fields = Dict()

    def solve(self, problem):
        seen, shape = problem.manifold.sensors, (len(problem.frequencies), problem.manifold.sensors.count)
        owners = (seen.positions[:, :, None] == PLACES[:, None]).all(axis=0).argmax(axis=1)
        answer = {
            'gains': np.ones(shape, complex),
            'solved': np.ones(shape[0], bool),
            'source_positions': GRID.pos[:, [SOURCE]],
            'source_powers': np.ones((shape[0], 1)),
            'std_level': np.full(shape, 0.001),
            'std_phase': np.full(shape, 0.001),
            'axes': (TURNS**self.scale)[owners].apply(seen.axes.T.copy()).T,
            'axis_std': np.radians(0.1) * (1 + owners) * seen.axes.any(axis=0),
        }
        return Estimate(**answer | self.fields)


def block_for(mics, dead=(), steering=sc.AVSSteeringVector, **estimator):
    """Return the block for the spectra that the turned sensors record of one source, with a little noise."""
    true = sc.AVSSteeringVector(grid=GRID, mics=really(mics))
    waves = np.array([true.transfer(frequency)[SOURCE] for frequency in FREQUENCIES])
    csm = waves[:, :, None] * waves[:, None].conj() + 1e-3 * np.diag(mics.sensors(343).sensitivity ** 2)
    csm[:, list(dead)] = csm[:, :, list(dead)] = 0
    return sc.SelfCalibratedSpectra(
        freq_data=ac.PowerSpectraImport(csm=csm, frequencies=FREQUENCIES),
        steer=steering(grid=GRID, mics=mics),
        estimator=Turning(**estimator),
        num_snapshots=1000,
    )


def small_calibration(**fields):
    """The calibration in the version-4 file: a 'pxy' sensor, turned about z by the angle whose sine is 0.28."""
    known = {
        'frequencies': [1000],
        'gains': [1, 1, 1],
        'mic_axes': [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
        'refined_axes': [[0, 0.96, -0.28], [0, 0.28, 0.96], [0, 0, 0]],
        'axis_std_deg': [0, 0.25, 0.5],
    }
    return sc.Calibration(**known | fields)
