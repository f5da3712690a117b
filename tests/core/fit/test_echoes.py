"""A source and its echo, which the array hardly tells apart."""

import acoular as ac

import everyday_scenes
import numpy as np
import pytest
import scenes
from troubles import judged, quietly

from acoular_selfcal.blocks.geometry.search_grid import direction_grid, steering_vector
from acoular_selfcal.core.arrays import adjoint
from acoular_selfcal.core.model.covariance import Field, Model
from acoular_selfcal.core.model.information import Information, exact_information, summed


@pytest.mark.parametrize('seed', [0, 7])
def test_six_hydrophones_hear_a_source_and_the_surface_within_one_beam(seed):
    rng, mics = np.random.default_rng(seed), everyday_scenes.ring(6, 0.25)
    turn, gains = rng.uniform(0, 2 * np.pi), scenes.drifted(6, rng, 1, 3, 0, 0)
    sources = np.array([[29.5 * np.cos(turn)] * 2, [29.5 * np.sin(turn)] * 2, [-5.2, 13.2]])
    samples = scenes.record(mics, sources, rng, gains, 2, 48000, 30, 1480, mixing=np.array([[1], [-0.7]]))
    geometry = ac.MicGeom(pos_total=mics)
    calibration = quietly(scenes.spectra_of(samples, 48000), steering_vector(geometry, direction_grid(geometry), 1480))
    outcome = judged(calibration, gains, (200, 7000))
    assert calibration.reliable and min(outcome.coverage) > 0.8
    assert outcome.after[0] < outcome.before[0] and outcome.after[1] < 1.2 * outcome.before[1]


def test_a_large_array_over_hard_ground_keeps_no_tilt_from_the_start_of_the_search():
    drawn = everyday_scenes.draw(300288)
    assert (drawn.choices['field'], drawn.stated.shape[1]) == ('ground', 64)
    score = everyday_scenes.score(drawn, quietly(drawn.spectra(), drawn.steer()))
    assert score['reliable'] and score['after'] < 2 and min(score['coverage']) > 0.8


def test_cross_powers_that_have_not_settled_do_not_move_true_gains():
    waves = np.exp(1j * np.outer(np.linspace(-1, 1, 6) ** 3 + np.linspace(0, 1, 6), [0.9, 0.3]))[None]
    amplitudes, noise = np.array([[[1], [-0.7j]]]), np.full((1, 6), 1e-2)
    csm = waves @ amplitudes @ adjoint(waves @ amplitudes) + noise * np.eye(6)
    off = amplitudes + np.array([[0], [1e-3]])
    model = Model(csm, waves[None], None, Field(off @ adjoint(off), np.zeros(1), noise))
    free, held = (exact_information(model, mixed, waves[..., :0], np.zeros(0, int), None) for mixed in (True, False))
    assert np.abs(free.gain_score).max() < 0.01 * np.abs(held.gain_score).max()


def test_takes_with_full_and_with_diagonal_matrices_add_up():
    rest = np.zeros((1, 2, 0)), np.zeros((1, 0, 0)), np.zeros((1, 2)), np.zeros((1, 0))
    parts = [Information(np.array([[[4.0, 1], [1, 3]]]), *rest), Information(np.array([[10.0, 20]]), *rest)]
    assert summed(parts).gains.tolist() == [[[14, 1], [1, 23]]]
