"""Arrival times, and the ruling on them, against closed forms."""

import re
from dataclasses import replace

import everyday_scenes
import numpy as np
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from verdict_scenes import (
    CUBE,
    FREQUENCIES,
    problem_of,
)

from acoular_selfcal.core.verdict.arrivals import Arrivals, measured_arrivals
from acoular_selfcal.core.verdict.ruling import rule


def exact_arrivals(mics, count, seed):
    rng = np.random.default_rng(seed)
    places = everyday_scenes.source_places('cube', count, rng)
    times = np.linalg.norm(places.T[:, :, None] - mics, axis=1) / scenes.C + rng.normal(0, 1e-6, mics.shape[1])
    return Arrivals(times, np.full((3, count), np.nan))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-6, 6))
def test_arrivals_are_the_true_delays_whatever_the_gains_and_the_scale(seed, exponent):
    rng = np.random.default_rng(seed)
    times = rng.uniform(-1e-3, 1e-3, 8)
    waves = np.exp(rng.uniform(-1, 1, (8, 2)) @ [1, 3j] - 2j * np.pi * np.outer(FREQUENCIES, times))
    csm = 10**exponent * (waves[:, :, None] * waves[:, None].conj() + 0.01 * np.eye(8))
    found = measured_arrivals(problem_of(CUBE, csm), only_clear=True).times[0]
    np.testing.assert_allclose(found - found.mean(), times - times.mean(), atol=1e-7)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.permutations(range(8)))
def test_a_sound_array_wins_in_any_order_of_its_channels(seed, order):
    ruling = rule(problem_of(CUBE[:, order]), exact_arrivals(CUBE[:, order], 3, seed))
    assert (ruling.delays, ruling.doubt, ruling.bad_channels) == (None, None, {})


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(0, 7), st.integers(-18, 18).filter(bool))
def test_any_whole_delay_of_one_channel_is_found(seed, channel, samples):
    arrivals, late = exact_arrivals(CUBE, 3, seed), samples * (np.arange(8) == channel) / 16000
    np.testing.assert_allclose(rule(problem_of(CUBE), Arrivals(arrivals.times + late, arrivals.known)).delays, late)


def test_one_source_repairs_a_whole_delay_only_while_a_wrong_position_is_far_less_likely():
    mics = scenes.spiral(16, 0.3)
    arrivals, problem, outcomes = exact_arrivals(mics, 1, 3), replace(problem_of(mics), may_name_channels=True), ''
    for samples in np.linspace(2, 2.2, 21):
        ruling = rule(problem, Arrivals(arrivals.times + samples * np.eye(16)[5] / 16000, arrivals.known))
        outcomes += 'r' if ruling.delays is not None else 'o' if list(ruling.bad_channels) == [5] else '?'
    # Repaired, and then left out. The odds of the two are even at 2.125 samples.
    assert re.fullmatch('r{5,11}o+', outcomes)
