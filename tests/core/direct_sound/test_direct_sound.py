"""The direct sound: its predictor against plain least squares, and what it does to simulated rooms."""

import tracemalloc
from functools import cache

import acoular as ac

import numpy as np
import pytest
import scenes
from everyday_scenes import impulse_responses, ring
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from troubles import judged, quietly

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.manifold import manifold_of
from acoular_selfcal.core.direct_sound import with_direct_sound
from acoular_selfcal.core.direct_sound.conditioning import conditioning, gathered
from acoular_selfcal.core.direct_sound.prediction import GAP, fit_predictor, frames_of, samples_of
from acoular_selfcal.core.problem import Problem, Take
from acoular_selfcal.core.screening import welch

RATE, BLOCK = 16000, 256
MICS = ring(6, 0.06)
SOURCE = np.array([[0.9], [0.5], [0.3]])
WINDOW = np.hanning(BLOCK)
#: From 500 to 5000 Hz.
BINS = np.arange(8, 81)


def in_pieces(array, size, axis=-1):
    return np.split(array, range(size, array.shape[axis], size), axis=axis)


def echoing_frames(count=4, length=300):
    """Return (2, count, length) frames in which the past predicts a good part."""
    frames = np.random.default_rng(0).normal(size=(2, count, length, 2)) @ [1, 1j]
    return frames + 0.7 * np.roll(frames, (1, 3), (1, 2)) + 0.4j * np.roll(frames, 2, 2)


def residual(frames, components, depth, size):
    predictor = fit_predictor(in_pieces(frames, size), components, depth)
    return np.concatenate(list(predictor.residuals(in_pieces(frames, size))), axis=2)


@pytest.mark.parametrize(('kept', 'depth', 'size'), [(4, 5, 300), (2, 5, 37), (3, 1, 50), (4, 8, 1)])
def test_the_residual_is_that_of_plain_least_squares_for_any_size_of_piece(kept, depth, size):
    frames = echoing_frames()
    components = np.linalg.qr(np.random.default_rng(1).normal(size=(2, 4, 4, 2)) @ [1, 1j])[0][:, :kept]
    times = np.arange(GAP + depth - 1, 300)
    for found, present, mixing in zip(residual(frames, components, depth, size), frames, components, strict=True):
        past = np.vstack([mixing @ present[:, times - GAP - lag] for lag in range(depth)]).T
        expected = present[:, times].T - past @ np.linalg.lstsq(past, present[:, times].T)[0]
        np.testing.assert_allclose(found, expected.T, atol=2e-4)


def test_prediction_commutes_with_the_gains():
    frames, every = echoing_frames(), np.tile(np.eye(4, dtype=complex), (2, 1, 1))
    gains = np.array([[0.5, 2j, -1, 1 + 1j], [1, -1j, 0.7, 1.5]])[..., None]
    np.testing.assert_allclose(
        residual(gains * frames, every, 4, 64), gains * residual(frames, every, 4, 64), atol=1e-3
    )


@pytest.mark.parametrize('size', [7, 100, 1000])
def test_frames_give_the_samples_back(size):
    samples = np.random.default_rng(2).normal(size=(3, 640))
    frames = frames_of(in_pieces(samples, size), 32, slice(None))
    np.testing.assert_allclose(np.hstack(list(samples_of(frames, 32, slice(None)))), samples[:, 16:-16], atol=1e-5)


@given(st.lists(st.integers(0, 12), max_size=12), st.integers(0, 9), st.integers(1, 20))
def test_gathered_pieces_overlap_by_their_reach_and_lose_nothing(lengths, reach, least):
    total = sum(lengths)
    pieces = list(gathered(np.split(np.arange(total), np.cumsum(lengths, dtype=int)), reach, least))
    assert [value for piece in pieces for value in piece[reach:]] == list(range(reach, total))
    assert all(len(piece) > reach and (np.diff(piece) == 1).all() for piece in pieces)
    assert all(len(piece) >= least + reach * (number > 0) for number, piece in enumerate(pieces[:-1]))


def test_conditioning_aligns_levels_and_whitens():
    sound = signal.lfilter([1], [1, -0.9], np.random.default_rng(3).normal(size=40000))
    samples = np.column_stack([scale * np.roll(sound, lag) for scale, lag in ((1, 0), (-20, 9), (0.1, -14))])
    prepared = conditioning(lambda channels: [samples[:, channels]], 3, 0, 512, 40)
    assert prepared.lags.tolist() == [0, 9, -14]
    result = np.hstack(list(prepared.applied(in_pieces(samples, 999, axis=0))))
    np.testing.assert_allclose(result * [[1], [-1], [1]], result[[0, 0, 0]], atol=0.05 * result.std())
    assert abs(np.corrcoef(result[0, 1:], result[0, :-1])[0, 1]) < 0.05


@cache
def responses_in(field):
    return impulse_responses(field, MICS, SOURCE, False, np.random.default_rng(4))[0]


def played(field, sound):
    samples = signal.fftconvolve(sound[:, None], responses_in(field), 'valid', axes=0)
    return samples + 0.01 * samples.std() * np.random.default_rng(5).normal(size=samples.shape)


@cache
def recorded(field, seconds=3.0):
    return played(field, np.random.default_rng(6).normal(size=int(seconds * RATE) + len(responses_in(field))))


def steering(mics=MICS):
    grid = sc.DirectionGrid(azimuth=np.arange(0, 360, 5.0), elevation=np.arange(0, 90, 10.0))
    return sc.PlaneWaveSteeringVector(grid=grid, mics=ac.MicGeom(pos_total=mics))


def problem_of(samples, mics=MICS, size=4096, repeats=1):
    spectra = np.fft.rfft(
        samples[: len(samples) // BLOCK * BLOCK].reshape(-1, BLOCK, mics.shape[1]) * WINDOW[:, None], axis=1
    )
    csm = np.einsum('tfi,tfj->fij', spectra[:, BINS], spectra[:, BINS].conj()) / len(spectra)

    def pieces(channels):
        return (piece[:, channels] for _ in range(repeats) for piece in in_pieces(samples, size, axis=0))

    take = Take(csm, len(spectra), window=WINDOW, samples=pieces, num_samples=repeats * len(samples))
    return Problem(BINS * RATE / BLOCK, (take,), manifold_of(steering(mics)), sample_freq=RATE)


def direct_csm(samples, **keywords):
    (take,) = with_direct_sound(problem_of(samples, **keywords), None, keep_bins=True).takes
    assert take.is_direct
    return take.csm


def assert_alike(found, expected, tolerance):
    """The direct sound has a scale of its own in each bin."""
    found, expected = (csm / np.einsum('fii->f', csm).real[:, None, None] for csm in (found, expected))
    assert np.linalg.norm(found - expected, axis=(1, 2)).max() < tolerance


@cache
def room_csm():
    return direct_csm(recorded('room 0.35 s'))


def test_in_a_room_the_strongest_eigenvector_becomes_that_of_a_free_field():
    distances = np.linalg.norm(MICS - SOURCE, axis=0)
    free = np.exp(-2j * np.pi / scenes.C * np.outer(BINS * RATE / BLOCK, distances)) / distances
    plain, direct = (
        np.array(scenes.rms_errors(np.linalg.eigh(csm)[1][..., -1], free))
        for csm in (problem_of(recorded('room 0.35 s')).takes[0].csm, room_csm())
    )
    assert (direct < [0.25, 2]).all() and (direct < plain / 4).all()


@pytest.mark.parametrize('size', [301, 10**6])
def test_the_size_of_the_pieces_does_not_matter(size):
    assert_alike(direct_csm(recorded('room 0.35 s'), size=size), room_csm(), 1e-4)


@given(st.permutations(range(6)), st.integers(-12, 9), st.lists(st.floats(0.1, 10), min_size=6, max_size=6))
def test_order_and_scale_of_the_channels_do_not_matter(order, exponent, levels):
    factors = 10.0**exponent * np.array(levels) * [1, -1, 1, 1, -1, 1]
    found = direct_csm((recorded('room 0.35 s') * factors)[:, order], mics=MICS[:, order])
    expected = room_csm()[:, order][:, :, order]
    assert_alike(found / np.outer(factors[order], factors[order]), expected, 1e-3)


def test_smooth_gains_pass_through():
    samples, gains = recorded('room 0.35 s'), scenes.drifted(6, np.random.default_rng(7))
    spectrum = np.fft.rfft(samples, axis=0) * gains(np.fft.rfftfreq(len(samples), 1 / RATE))
    found, own = direct_csm(np.fft.irfft(spectrum, len(samples), axis=0)), gains(BINS * RATE / BLOCK)
    assert_alike(found / (own[:, :, None] * own[:, None].conj()), room_csm(), 0.02)


def test_a_free_field_and_tones_keep_the_plain_csm():
    time = np.arange(3 * RATE) / RATE
    tones = played('room 0.35 s', sum(np.sin(2 * np.pi * frequency * time) for frequency in (700, 1510, 3220)))
    for samples in (recorded('free'), tones):
        problem = problem_of(samples)
        assert with_direct_sound(problem, None) is problem
    assert with_direct_sound(problem_of(recorded('free')), True).takes[0].is_direct


def test_the_setting_and_an_import_decide_whether_it_is_used():
    def is_used(spectra, setting):
        calibration = quietly(spectra, steering(), estimator=sc.CovarianceFit(direct_sound=setting))
        return 'direct_sound' in [finding.code for finding in calibration.findings]

    spectra = scenes.spectra_of(recorded('room 0.35 s'), RATE, BLOCK)
    imported = ac.PowerSpectraImport(csm=spectra.csm[:], frequencies=spectra.fftfreq())
    assert is_used(spectra, None) and not is_used(spectra, False) and not is_used(imported, None)
    with pytest.raises(ValueError, match=r'needs samples.*Pass the recording itself'):
        is_used(imported, True)
    with pytest.raises(ValueError, match=r'too short.*Record a second'):
        is_used(scenes.spectra_of(recorded('room 0.35 s')[:3000], RATE, BLOCK), True)


def test_a_pure_tone_is_predicted_although_its_sums_are_rounded():
    frames = (np.exp(0.7j * np.arange(6000)) * np.exp(1j * np.arange(8))[:, None])[None].astype(np.complex64)
    predictor = fit_predictor([frames], np.eye(8, dtype=np.complex64)[None], 32)
    assert np.abs(next(predictor.residuals([frames]))).max() < 1e-2


def test_memory_does_not_grow_with_the_length(monkeypatch):
    # With threads, the peak depends on which of their batches happen to overlap.
    monkeypatch.setattr('numba.config.NUMBA_NUM_THREADS', 1)
    # Both lengths are beyond what is held for the second pass.
    monkeypatch.setattr(welch, '_HELD_BYTES', 2**19)

    def peak(repeats):
        problem = problem_of(recorded('room 0.35 s'), repeats=repeats)
        tracemalloc.start()
        try:
            assert with_direct_sound(problem, True).takes[0].is_direct
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    short, long = peak(2), peak(7)
    # Holding the five further repeats, in single precision, would take ten times this.
    assert long - short < recorded('room 0.35 s').nbytes / 4


def test_frames_that_are_held_give_what_a_second_reading_gives(monkeypatch):
    problem = problem_of(recorded('room 0.35 s'))
    held = with_direct_sound(problem, True).takes[0].csm
    monkeypatch.setattr(welch, '_HELD_BYTES', 0)
    np.testing.assert_array_equal(with_direct_sound(problem, True).takes[0].csm, held)


def test_the_levels_of_a_wide_array_get_no_tilt_towards_the_source():
    rng, mics, source = np.random.default_rng(0), scenes.spiral(32, 0.9), np.array([[-0.5], [0.45], [1.0]])
    gains = scenes.drifted(32, rng)
    samples = scenes.record(
        mics, source, rng, gains, 2, RATE, snr=30, shape=lambda f: 1 / np.hypot(1, f[:, None] / 500)
    )
    steer, estimator = scenes.steering_for(mics, 21), sc.CovarianceFit(direct_sound=True)
    outcome = judged(quietly(scenes.spectra_of(samples, RATE), steer, estimator=estimator), gains, (400, 5000))
    assert outcome.after[0] < 0.05 and outcome.coverage[0] > 0.8


@pytest.mark.parametrize(('count', 'detour', 'is_direct'), [(32, 0.8, False), (32, 2.5, True), (8, 0.8, True)])
def test_only_a_large_array_keeps_an_echo_that_comes_within_a_frame(count, detour, is_direct):
    mics, rng = scenes.spiral(count, 0.5), np.random.default_rng(0)
    sources = np.array([[0, 0], [0, -np.sqrt((1 + detour) ** 2 - 1)], [1, 1]])
    samples = scenes.record(mics, sources, rng, None, 2, RATE, snr=30, mixing=np.ones((2, 1)))
    assert with_direct_sound(problem_of(samples, mics=mics), None).takes[0].is_direct == is_direct


def test_a_narrow_resonance_of_one_channel_survives_in_a_room():
    rng = np.random.default_rng(8)
    places = ring(3, 1.0) + np.array([[0], [0], [0.3]])

    def gains(frequencies):
        # 4 dB at 2 kHz, and 200 Hz wide: less than one bin of the predictor's frames.
        peak = signal.freqz(*signal.iirpeak(2000, 10, RATE), worN=frequencies, fs=RATE)[1]
        return 1 + 0.6 * np.outer(peak, np.arange(6) == 2)

    takes = []
    for response in impulse_responses('room 0.35 s', MICS, places, False, rng):
        samples = signal.fftconvolve(rng.normal(size=(4 * RATE, 1)), response, 'valid', axes=0)
        samples += 0.03 * samples.std() * rng.normal(size=samples.shape)
        spectrum = np.fft.rfft(samples, axis=0) * gains(np.fft.rfftfreq(len(samples), 1 / RATE))
        takes.append(scenes.spectra_of(np.fft.irfft(spectrum, len(samples), axis=0), RATE, 512))
    calibration = quietly(takes, steering())
    outcome = judged(calibration, gains, (1800, 2200))
    assert 'direct_sound' in [finding.code for finding in calibration.findings] and calibration.reliable
    assert (np.array(outcome.after) < np.array(outcome.before) / 2.5).all()
