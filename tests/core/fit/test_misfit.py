"""The misfit against its equation in the manual."""

import numpy as np
import scenes

from acoular_selfcal.core.fit.misfit import misfit_of
from acoular_selfcal.core.fit.state import Fit
from acoular_selfcal.core.likelihood.band import LOADING, Band
from acoular_selfcal.core.likelihood.scene import Scene, Space
from acoular_selfcal.core.model.covariance import Field
from acoular_selfcal.core.model.manifold import Manifold, Sensors
from acoular_selfcal.core.problem import Problem, Take


def test_it_is_what_the_best_multiple_of_the_model_leaves_beyond_chance():
    rng, size, averages, frequencies = np.random.default_rng(0), 30, 200, np.array([1000.0, 2000, 3000])
    mics, directions = scenes.spiral(size), np.array([[0.6, 0], [0, 0.8], [0.8, 0.6]])
    logs = rng.normal(size=(3, size, 2)) @ [0.2, 0.4j]
    waves = np.exp(2j * np.pi / 343 * np.multiply.outer(frequencies, mics.T @ directions))
    heard = np.exp(logs)[..., None] * waves * [1, 0.5]
    csm = scenes.wishart(heard @ heard.conj().mT + 0.3 * np.eye(size), averages, rng)

    manifold = Manifold.of_plane_waves(Sensors.microphones(mics), directions)
    band = Band(Problem(frequencies, (Take(csm, averages),), manifold), Space(manifold), 0, np.arange(3))
    field = Field(np.full((3, 1, 1), 2 + 0j), np.zeros(3), np.full((3, size), LOADING))
    # The weaker source is left out of the scene.
    found = misfit_of(Fit((band,), (Scene(directions[:, :1]),), (field,), logs, np.zeros((3, size))), (field,))

    beside = ~np.eye(size, dtype=bool)
    for shares, steering in zip(found.per_bin, (waves[..., 0], heard[..., 0]), strict=True):
        for share, matrix, wave in zip(shares, csm, steering, strict=True):
            scale = np.outer(*[matrix.diagonal().real ** -0.5] * 2)
            measured, model = (matrix * scale)[beside], (np.outer(wave, wave.conj()) * scale)[beside]
            left = np.linalg.norm(measured - np.vdot(model, measured).real / np.vdot(model, model).real * model) ** 2
            np.testing.assert_allclose(share, (left - size**2 / averages) / np.linalg.norm(measured) ** 2)
