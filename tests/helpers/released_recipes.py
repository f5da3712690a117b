"""Recipes that the public API of release 0.1.0 could state, with the digests that it gave them."""

import acoular as ac

import numpy as np

import acoular_selfcal as sc

POSITIONS = np.array([[0, 0.125, 0.5], [0, 0.25, 0], [0, 0, 0]])


def recipes():
    """Return the keywords of each recipe, by its released digest."""
    mics, ahead = ac.MicGeom(pos_total=POSITIONS), sc.DirectionGrid(azimuth=[0.0])
    points = ac.ImportGrid(pos=np.array([[0.0, 1], [0, 0], [1, 1]]))
    near = ac.SteeringVector(grid=points, mics=mics, env=ac.UniformFlowEnvironment(ma=0.125))
    vector = sc.AVSSteeringVector(grid=ahead, mics=sc.VectorSensorGeom.fuma(POSITIONS, invalid_channels=[2]))
    return {
        '_e9b55512d01a17399d6115d13971906b': {'steer': near},
        '_24c36d1a34c90812678afbf52bc6a0eb': {'steer': vector, 'band': (500, 900), 'reference_channels': [1]},
        '_f07743bcd23aa19343cda2238f097c39': {
            'steer': sc.PlaneWaveSteeringVector(grid=ahead, mics=mics),
            'estimator': sc.CoarraySDP(),
        },
        '_4e4a645513ae7f97f36be66dd0226033': {
            'steer': near,
            'estimator': sc.CovarianceFit(pooling=False, start=sc.CovarianceFit()),
        },
    }
