"""The fast algebra of the default estimator against plain definitions."""

import numpy as np
import pytest
import scenes
from scipy.optimize import nnls

from acoular_selfcal.core.arrays import adjoint
from acoular_selfcal.core.gaps import fill_gaps
from acoular_selfcal.core.model.covariance import Field, LowRankModel, Model
from acoular_selfcal.core.model.information import diagonal_information, exact_information
from acoular_selfcal.core.model.leakage import autocorrelation, tapers
from acoular_selfcal.core.model.phasors import exponentials, phasors
from acoular_selfcal.core.model.powers import nonnegative_step
from acoular_selfcal.core.screening.averages import estimate_averages


def random_model(size, rng):
    parts = rng.normal(size=(1, 2, size, 3, 2)) @ [1, 1j]
    field = Field(
        np.eye(3, dtype=complex) * rng.uniform(0.5, 2, (2, 1, 3)), np.zeros(2), rng.uniform(0.2, 1, (2, size))
    )
    matrix = parts[0] @ field.powers @ adjoint(parts[0]) + field.noise[:, None] * np.eye(size)
    return scenes.wishart(matrix, 50, rng), parts, field, matrix


@pytest.mark.parametrize('size', [8, 30])
@pytest.mark.parametrize('low_rank', [False, True])
def test_models_match_their_definitions(size, low_rank):
    csm, parts, field, matrix = random_model(size, np.random.default_rng(0))
    model = LowRankModel(csm, parts, field) if low_rank else Model(csm, parts, None, field)
    inverse = np.linalg.inv(matrix)
    excess, whitened = inverse @ csm @ inverse - inverse, inverse @ csm - np.eye(size)
    np.testing.assert_allclose(model.excess, excess, atol=1e-10)
    np.testing.assert_allclose(model.residuals, excess @ parts[0], atol=1e-10)
    np.testing.assert_allclose(model.excess_diagonal, np.einsum('fii->fi', excess).real, atol=1e-10)
    np.testing.assert_allclose(
        model.cost(), np.log(np.linalg.det(matrix).real) + np.einsum('fij,fji->f', inverse, csm).real
    )
    np.testing.assert_allclose(model.scatter(), np.einsum('fij,fji->f', whitened, whitened).real)


def test_gain_scores_are_the_slope_of_the_likelihood():
    rng = np.random.default_rng(1)
    csm, parts, field, _ = random_model(8, rng)
    model, direction = Model(csm, parts, None, field), rng.normal(size=16)
    change = 1e-6 * (direction[:8] + 1j * direction[8:])[:, None]
    ahead, behind = (Model(csm, parts * np.exp(sign * change), None, field).cost() for sign in (1, -1))
    still = parts[0][..., :0], np.zeros(0, int)
    for information in (exact_information(model, False, *still, None), diagonal_information(model, *still, False)):
        np.testing.assert_allclose(information.gain_score @ direction, (behind - ahead) / 2e-6, rtol=1e-5)


def test_nonnegative_step_solves_the_least_squares_problem():
    rng = np.random.default_rng(2)
    designs, targets, start = rng.normal(size=(6, 12, 5)), rng.normal(size=(6, 12)), rng.uniform(size=(6, 5))
    score = np.einsum('fij,fi->fj', designs, targets - np.einsum('fij,fj->fi', designs, start))
    expected = [nnls(design, target)[0] for design, target in zip(designs, targets, strict=True)]
    np.testing.assert_allclose(nonnegative_step(designs.swapaxes(1, 2) @ designs, score, start), expected, atol=1e-5)


def test_tapers_reproduce_the_hann_windows_loss_of_coherence():
    times = np.linspace(0, 2e-3, 20)[:, None]
    weights = tapers(autocorrelation(np.hanning(1024), 50.0), times, 1e-6, False)[..., 0]
    lag = np.abs(times - times.T) * 50
    closed_form = (1 - lag) * (2 + np.cos(2 * np.pi * lag)) / 3 + np.sin(2 * np.pi * lag) / (2 * np.pi)
    np.testing.assert_allclose(weights.T @ weights, closed_form, atol=5e-4)


def test_phasors_match_numpy():
    frequencies, delays = np.linspace(0, 25000, 7), np.random.default_rng(3).uniform(-0.1, 0.1, (5, 9))
    np.testing.assert_allclose(
        phasors(frequencies, delays), np.exp(-2j * np.pi * np.multiply.outer(frequencies, delays)), atol=1e-10
    )


def test_exponentials_match_numpy():
    logs = np.random.default_rng(3).normal(size=(4, 5, 2)) @ [3, 100j]
    np.testing.assert_allclose(exponentials(logs.T), np.exp(logs.T), rtol=1e-12)


@pytest.mark.parametrize('averages', [40, 2000])
@pytest.mark.parametrize('bins', [1, 40])
def test_averages_of_imported_spectra_are_estimated(averages, bins):
    rng = np.random.default_rng(4)
    waves = np.exp(2j * np.pi * rng.uniform(size=(bins, 20, 3)))
    csm = scenes.wishart(waves @ adjoint(waves) + np.diag(rng.uniform(0.2, 0.6, 20)), averages, rng)
    assert estimate_averages(csm, np.arange(bins)) == pytest.approx(averages, rel=0.4)


def test_a_delay_lasts_beyond_the_solved_band_and_a_ripple_fades():
    known, wanted = np.linspace(1000, 4000, 31), np.array([0, 2050, 16000])
    phases = np.column_stack([-1e-3 * known, 0.1 * np.cos(2 * np.pi * known / 1000)])
    filled, std = fill_gaps(known, wanted, phases, np.full(phases.shape, 0.01), is_phase=True)
    np.testing.assert_allclose(filled[:, 0], -1e-3 * wanted, atol=1e-9)
    np.testing.assert_allclose(filled[:, 1], [0, 0.09, 0.025], atol=1e-3)
    assert (std[2] > 10 * std[1]).all()
