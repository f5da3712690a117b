"""The compiled passes over samples and matrices, against their definitions in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acoular_selfcal.core.screening.csm import check_hermitian, corrected_csm
from acoular_selfcal.core.screening.levels import HOLD, measure_levels
from acoular_selfcal.core.screening.mixing import by_channel, mixed, selected

#: Frames have 64 samples at this rate.
RATE, SIZE = 4000, 64


@given(st.integers(1, 9), st.integers(1, 700), st.sampled_from(['int16', 'float32', 'float64']))
def test_levels_match_their_definitions_for_any_size_of_piece(count, length, dtype):
    samples = (3 * np.random.default_rng(length).integers(-20, 21, (10 * SIZE + 5, count))).astype(dtype)
    samples[100:150, 0], samples[31:33] = 6, [[0], [3]]
    pieces = np.split(samples, range(length, len(samples), length))
    levels = measure_levels(pieces, len(samples), np.zeros(count, bool), RATE)

    frames = samples[: 10 * SIZE].reshape(10, SIZE, count).astype(float)
    steps = np.diff(frames, axis=1, prepend=frames[:, 1:2])
    holds = (steps == 0).reshape(10, -1, HOLD, count).all(axis=2).repeat(HOLD, axis=1)
    np.testing.assert_array_equal([levels.high, levels.low], [frames.max(axis=1), frames.min(axis=1)])
    np.testing.assert_allclose(levels.slope, np.sqrt((steps**2).mean(axis=1)))
    np.testing.assert_allclose(levels.held, holds.mean(axis=1))
    np.testing.assert_allclose(levels.sticking, (steps == 0).mean(axis=(0, 1), where=~holds))
    np.testing.assert_array_equal(levels.resolution, 3)
    extremes = frames.max(axis=(0, 1)), frames.min(axis=(0, 1))
    np.testing.assert_array_equal(levels.repeats, [(frames == one).sum(axis=(0, 1)) for one in extremes])


@pytest.mark.parametrize('length', [0, 1, 131])
@pytest.mark.parametrize('order', 'CF')
def test_channels_are_selected_mixed_and_transposed(length, order):
    rng = np.random.default_rng(0)
    piece, weights = np.array(rng.integers(-99, 99, (length, 5)), order=order), rng.uniform(1, 2, (5, 2))
    np.testing.assert_array_equal(selected(piece, np.array([4, 0, 0])), piece[:, [4, 0, 0]])
    np.testing.assert_allclose(mixed(piece, weights), piece @ weights, atol=1e-10)
    np.testing.assert_allclose(by_channel(piece, *weights.T), ((piece - weights[:, 0]) / weights[:, 1]).T, rtol=1e-6)


def hermitian(bins=40, size=50):
    roots = np.random.default_rng(1).normal(size=(bins, size, size, 2)) @ [1, 1j]
    return roots @ roots.conj().mT


@pytest.mark.parametrize('place', [(3, 3), (2, 49), (49, 2)])
@pytest.mark.parametrize(('value', 'words'), [(np.nan, 'finite'), (complex(0, np.inf), 'finite'), (9j, 'Hermitian')])
def test_one_bad_entry_is_found_wherever_it_is(place, value, words):
    csm = hermitian()
    check_hermitian(csm, np.arange(40))
    csm[33][place] += value
    with pytest.raises(ValueError, match=f'not {words} at 33 Hz'):
        check_hermitian(csm, np.arange(40))


@pytest.mark.parametrize('dtype', [np.complex64, complex])
def test_the_corrected_csm_is_exactly_hermitian(dtype):
    csm = hermitian().astype(dtype)
    gains = np.exp(np.random.default_rng(2).normal(size=(40, 50, 2)) @ [0.3, 1j])
    found = corrected_csm(csm, gains)
    assert found.dtype == dtype and np.array_equal(found, found.conj().mT)
    np.testing.assert_allclose(found, csm / gains[:, :, None] / gains.conj()[:, None], atol=1e-4)
