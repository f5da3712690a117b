"""Score and Fisher matrix of a take's paths, against finite differences of the plain likelihood."""

import numpy as np
import pytest
import scenes

from acoular_selfcal.core.fit.paths import measure_paths
from acoular_selfcal.core.fit.state import Fit
from acoular_selfcal.core.likelihood.band import Band
from acoular_selfcal.core.likelihood.scene import Scene, Space
from acoular_selfcal.core.model.covariance import Field
from acoular_selfcal.core.model.manifold import Manifold, Sensors
from acoular_selfcal.core.problem import Problem, Take

FREQUENCIES = np.array([1500.0, 2400.0, 4000.0])
AVERAGES = np.array([100.0, 50.0, 200.0])
#: What a unit of level, slope of level, phase and delay adds to the logarithm of a path, (F, 4).
SHAPES = np.array([[1, ramp - 0.5, 1j, 1j * ramp] for ramp in FREQUENCIES / FREQUENCIES[-1]])


def hermitian(matrices):
    return matrices.conj().swapaxes(-1, -2)


class Case:
    """Monopoles before an array with gains. The points of an `extended` source share their paths."""

    def __init__(self, channels, sources, correlated=False, tied_noise=False, extended=False):
        rng = np.random.default_rng(0)
        self.mics, self.correlated, self.tied_noise = scenes.spiral(channels, 0.6), correlated, tied_noise
        self.points = scenes.spiral(sources, 1.6) + np.array([[0], [0], [0.7]])
        self.shape = channels, 4, 1 if extended else sources
        self.logs = rng.normal(size=(3, channels, 2)) @ [0.1, 0.3j]
        self.waves = np.exp(self.logs)[..., None] * self.monopoles(FREQUENCIES, self.points).swapaxes(1, 2)
        mixing = np.eye(sources) + 0.3 * correlated * rng.normal(size=(3, sources, sources, 2)) @ [1, 1j]
        self.powers = mixing * rng.uniform(0.5, 1.5, (3, 1, sources)) @ hermitian(mixing)
        self.noise = rng.uniform(0.3, 0.6, (3, channels))
        self.model = self.covariance(np.zeros(self.shape))
        # Sampling error, less the part that other powers would explain, since those are fitted first.
        error, filters = scenes.wishart(self.model, 30, rng) - self.model, np.linalg.solve(self.model, self.waves)
        projection = self.waves @ np.linalg.solve(hermitian(self.waves) @ filters, hermitian(filters))
        self.csm = self.model + error - projection @ error @ hermitian(projection)

    def monopoles(self, frequencies, points):
        distances = np.linalg.norm(points.T[:, :, None] - self.mics, axis=1)
        return np.exp(-2j * np.pi / scenes.C * np.multiply.outer(frequencies, distances)) / distances

    def covariance(self, lines):
        waves = self.waves * np.exp(np.einsum('fk,qks->fqs', SHAPES, lines))
        return waves @ self.powers @ hermitian(waves) + self.noise[:, None] * np.eye(self.shape[0])

    def differences(self, function):
        steps = 1e-5 * np.eye(np.prod(self.shape)).reshape(-1, *self.shape)
        return np.array([function(step) - function(-step) for step in steps]) / 2e-5

    def likelihood(self, lines):
        matrix = self.covariance(lines)
        return -AVERAGES @ (np.linalg.slogdet(matrix)[1] + np.einsum('fii->f', np.linalg.solve(matrix, self.csm)).real)

    def nuisances(self, row):
        """Return how the covariance changes with each power and each free noise."""
        waves = self.waves[row].T
        changes = [np.outer(wave, wave.conj()) for wave in waves]
        for first, second in zip(*np.triu_indices(len(waves) * self.correlated, 1), strict=True):
            crossed = np.outer(waves[first], waves[second].conj())
            changes += [crossed + hermitian(crossed), 1j * (crossed - hermitian(crossed))]
        return changes + [np.diag(unit) for unit in np.eye(self.shape[0]) if not self.tied_noise]

    def information(self):
        """Return ``Σ L tr(W dM W dM)``, with each bin's nuisances profiled out."""
        slopes, total = self.differences(self.covariance), 0
        for row, averages in enumerate(AVERAGES):
            white = np.linalg.inv(np.linalg.cholesky(self.model[row]))
            own, others = (
                (white @ np.array(changes) @ hermitian(white)).reshape(len(changes), -1).view(float).T
                for changes in (slopes[:, row], self.nuisances(row))
            )
            own = own - others @ np.linalg.lstsq(others, own)[0]
            total = total + averages * own.T @ own
        return total

    def measured(self):
        manifold = Manifold(Sensors.microphones(self.mics), self.points, False, scenes.C, self.monopoles)
        problem = Problem(FREQUENCIES, (Take(self.csm, 100.0),), manifold)
        band = Band(problem, Space(manifold), 0, np.arange(3), self.tied_noise)
        scene, field = Scene(self.points, correlated=self.correlated), Field(self.powers, np.zeros(3), self.noise)
        return measure_paths(Fit((band,), (scene,), (field,), self.logs, np.zeros((3, self.shape[0]))), 0, AVERAGES)


def assert_close(found, expected, share):
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=share * np.abs(expected).max())


@pytest.mark.parametrize(
    'keywords',
    [
        {'channels': 5, 'sources': 1},
        {'channels': 7, 'sources': 3},
        {'channels': 7, 'sources': 2, 'tied_noise': True},
        {'channels': 8, 'sources': 2, 'correlated': True},
        {'channels': 20, 'sources': 17, 'extended': True},
    ],
    ids=str,
)
def test_a_small_array_gets_the_exact_score_and_fisher_matrix(keywords):
    case = Case(**keywords)
    paths = case.measured()
    # The fit loads the diagonal of the data a little.
    assert_close(paths.score, case.differences(case.likelihood), 5e-3)
    assert_close(paths.information, case.information(), 1e-4)


def test_a_large_array_gets_the_exact_score_and_nearly_each_channels_own_information():
    case = Case(40, 2)
    paths = case.measured()
    assert_close(paths.score, case.differences(case.likelihood), 5e-3)
    assert_close(paths.information, np.einsum('qiqj->qij', case.information().reshape(40, 8, 40, 8)), 0.05)
