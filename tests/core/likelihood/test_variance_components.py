"""The block algebra of the empirical Bayes model, against dense Gaussian formulas."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from acoular_selfcal.core.likelihood.variance_components import (
    FIXED,
    Likelihood,
    Posterior,
    Prior,
    joint_reach,
    most_probable,
    raised,
    with_outliers,
)

LOGS = np.array([-0.3, 0.4])


class Regression:
    """Readings ``y = A x + noise`` of unit variance: six for each block of three unknowns, and two shared unknowns."""

    def __init__(self, blocks=5):
        rng = np.random.default_rng(0)
        own, shared = rng.normal(size=(blocks, 6, 3)), rng.normal(size=(blocks, 6, 2))
        self.design = np.hstack([linalg.block_diag(*own), shared.reshape(-1, 2)])
        self.components = np.array([0, 1, FIXED] * blocks + [1, FIXED])
        self.scales = rng.uniform(0.5, 2, len(self.components))
        self.prior = Prior(self.scales, self.components, np.array([0.1, -0.2]), np.array([[0.5, 0.1], [0.1, 0.3]]))
        unknowns = np.sqrt(self.variances([-1, 1])) * rng.normal(size=len(self.scales))
        self.readings = self.design @ unknowns + rng.normal(size=6 * blocks)
        score, flat = self.design.T @ self.readings, shared.reshape(-1, 2)
        local = own.swapaxes(1, 2)
        self.likelihood = Likelihood(local @ own, local @ shared, flat.T @ flat, score[:-2].reshape(-1, 3), score[-2:])

    def variances(self, logs):
        return self.scales**2 * np.exp([0 if part == FIXED else 2 * logs[part] for part in self.components])

    def covariance(self, logs):
        return self.design * self.variances(logs) @ self.design.T + np.eye(len(self.design))

    def evidence(self, logs):
        usual = stats.multivariate_normal(self.prior.centres, np.linalg.inv(self.prior.precision))
        return stats.multivariate_normal(cov=self.covariance(logs)).logpdf(self.readings) + usual.logpdf(logs)

    def posterior(self, logs=LOGS):
        return Posterior(self.likelihood, self.prior, logs)


def test_mean_and_covariance_are_those_of_the_dense_model():
    model = Regression()
    posterior, variances = model.posterior(), model.variances(LOGS)
    covariance = np.linalg.inv(model.design.T @ model.design + np.diag(1 / variances))
    np.testing.assert_allclose(posterior.mean, covariance @ model.design.T @ model.readings)
    np.testing.assert_allclose(posterior.determined, 1 - np.diag(covariance) / variances)
    within = linalg.block_diag(*(posterior.own.swapaxes(1, 2) @ posterior.own), np.zeros((2, 2)))
    standardised = within + posterior.loadings @ posterior.loadings.T
    np.testing.assert_allclose(standardised * np.sqrt(np.outer(variances, variances)), covariance, atol=1e-10)


def test_gain_and_slope_are_those_of_the_evidence():
    model, other = Regression(), np.array([0.8, -1.0])
    gain = model.posterior(other).gain_over(model.posterior())
    assert gain == pytest.approx(model.evidence(other) - model.evidence(LOGS))
    np.testing.assert_allclose(model.posterior().slope, optimize.approx_fprime(LOGS, model.evidence), atol=1e-4)


@pytest.mark.parametrize(('blocks', 'tolerance'), [(1, 1e-8), (12, 0.02)])
def test_the_curvature_is_the_fisher_matrix_but_for_terms_between_blocks(blocks, tolerance):
    model = Regression(blocks)
    inverse, variances = np.linalg.inv(model.covariance(LOGS)), model.variances(LOGS)
    changes = [
        inverse @ (2 * model.design * variances * (model.components == part)) @ model.design.T for part in (0, 1)
    ]
    expected = np.einsum('aij,bji->ab', changes, changes) / 2 + model.prior.precision
    np.testing.assert_allclose(model.posterior().curvature, expected, atol=tolerance * expected.max())


@pytest.mark.parametrize('start', [(0, 0), (-5, 4), (4, -5)])
def test_the_search_reaches_the_most_probable_spreads(start):
    model = Regression(12)
    best = optimize.minimize(lambda logs: -model.evidence(logs), LOGS)
    found = most_probable(model.likelihood, model.prior, np.array(start, dtype=float))
    assert model.evidence(found.logs) > -best.fun - 0.1


def test_blocks_in_several_batches_give_what_one_batch_gives(monkeypatch):
    model = Regression(12)
    whole = model.posterior()
    monkeypatch.setattr('acoular_selfcal.core.batches._BATCH_ENTRIES', 16)
    split = model.posterior()
    for name in ('mean', 'variances', 'slope', 'curvature'):
        np.testing.assert_allclose(getattr(split, name), getattr(whole, name), rtol=1e-5)


def direct_readings(values, noise):
    """Return the most probable posterior of unknowns that are each read once, and share one spread."""
    count = len(values)
    terms = np.full((count, 1, 1), noise**-2), np.zeros((count, 1, 1)), np.zeros((1, 1))
    prior = Prior(np.ones(count + 1), np.array([0] * count + [FIXED]), np.zeros(1), np.full((1, 1), 1e-4))
    return most_probable(Likelihood(*terms, values[:, None] / noise**2, np.zeros(1)), prior, np.zeros(1))


def test_an_outlier_neither_shrinks_nor_widens_the_others_prior():
    values, family = 0.5 * stats.norm.ppf((np.arange(20) + 0.5) / 20), np.arange(20)[None]
    assert (with_outliers(direct_readings(values, 0.3), family, 0.01).prior.components[:20] == 0).all()
    values[10] = 12
    posterior = with_outliers(direct_readings(values, 0.3), family, 0.01)
    assert np.flatnonzero(posterior.prior.components[:20] == FIXED).tolist() == [10]
    assert posterior.mean[10] == pytest.approx(12, rel=0.01)
    assert np.exp(posterior.logs[0]) == pytest.approx(np.sqrt(np.mean(np.delete(values, 10) ** 2) - 0.3**2), rel=0.1)


@pytest.mark.parametrize('count', [12, 40])
def test_raised_spreads_reach_as_far_as_students_t(count):
    posterior = direct_readings(np.random.default_rng(1).normal(size=count), 1e-3)
    expected = stats.t.isf(0.0005, count) / stats.norm.isf(0.0005)
    assert np.exp(raised(posterior, 10) - posterior.logs)[0] == pytest.approx(expected, rel=0.03)
    assert (raised(posterior, 0.5) - posterior.logs)[0] == pytest.approx(0.5 / np.sqrt(2 * count), rel=1e-3)


@pytest.mark.parametrize('patterns', [1, 2, 3])
def test_two_widened_bars_hold_the_rms_error_of_all_but_one_run_in_two_hundred(patterns):
    rng = np.random.default_rng(0)
    loadings = np.linalg.qr(rng.normal(size=(16, patterns)))[0]
    errors = np.linalg.norm(rng.normal(size=(400_000, patterns)) @ loadings.T, axis=1)
    bar = joint_reach(loadings, np.zeros(16)) * np.linalg.norm(loadings)
    assert np.mean(errors > 2 * bar) == pytest.approx(0.005, rel=0.1)
    assert joint_reach(loadings, np.ones(16)) == 1
    bars = joint_reach(loadings, np.zeros(16), 20) * np.linalg.norm(loadings) * np.sqrt(rng.chisquare(20, 400_000) / 20)
    assert np.mean(errors > 2 * bars) == pytest.approx(0.005, rel=0.1)
