"""One budget of work holds for a whole calibration."""

from dataclasses import replace

import numpy as np
import scenes

from acoular_selfcal.core.findings import Finding
from acoular_selfcal.core.model.manifold import Manifold, Sensors
from acoular_selfcal.core.pipeline import calibrate
from acoular_selfcal.core.problem import Problem, Take, no_estimate


def test_leaving_channels_out_renews_no_budget_and_another_calibration_does():
    manifold, spent = Manifold.of_plane_waves(Sensors.microphones(scenes.spiral(8)), np.eye(3)), []
    problem = Problem(np.array([1000.0]), (Take(1 + np.eye(8, dtype=complex)[None], 1000),), manifold)

    def solver(problem):
        spent.append(problem.work.done)
        problem.work.done += 100
        named = {0: Finding('misplaced_channel', 'elsewhere')} if problem.manifold.sensors.count == 8 else {}
        return replace(no_estimate(problem), bad_channels=named)

    for _ in range(2):
        calibrate(problem, solver, np.arange(1))
    assert spent == [0, 100, 0, 100]
