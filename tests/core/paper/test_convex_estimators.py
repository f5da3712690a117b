"""`CoarraySDP` and `ElementSpace`."""

from contextlib import ExitStack

import acoular as ac

import cvxpy
import joblib
import numpy as np
import pytest
from convex_oracle import both_ways
from paper_scenes import (
    EIGHT,
    FOUR,
    FREQUENCY,
    SIX,
    SPARSE,
    THREE,
    Line,
    azimuths_of,
    complex_noise,
    directions,
    imported,
    largest_errors,
    random_gains,
)
from scenes import record, rms_errors, spectra_of, spiral, steering_for, three_sources

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.manifold import manifold_of
from acoular_selfcal.core.paper import lifted
from acoular_selfcal.core.paper.all_bins import bins_of
from acoular_selfcal.core.problem import Problem, Take

MICROPHONES, VECTORS = Line(), Line(vector=True)
both = pytest.mark.parametrize('estimator', [sc.CoarraySDP, sc.ElementSpace])


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def problem_of(line, csm, snapshots=1000.0):
    take = Take(csm[None], snapshots)
    return Problem(np.array([FREQUENCY]), (take,), manifold_of(line.steer()), tuple(line.references))


@pytest.mark.parametrize(
    ('estimator', 'line', 'azimuths', 'noise', 'snapshots'),
    [
        (sc.ElementSpace, VECTORS, SIX, 0, 50),
        (sc.ElementSpace, VECTORS, FOUR, 0.1, None),
        (sc.ElementSpace, MICROPHONES, FOUR, 0.1, None),
        (sc.ElementSpace, Line(SPARSE, vector=True), EIGHT, 0.1, None),
        (sc.CoarraySDP, VECTORS, SIX, 0, None),
        (sc.CoarraySDP, VECTORS, FOUR, 0.1, None),
        (sc.CoarraySDP, MICROPHONES, FOUR, 0.1, None),
        (sc.CoarraySDP, Line(SPARSE), EIGHT, 0.1, None),
        (sc.CoarraySDP, Line(SPARSE, vector=True), EIGHT, 0.1, None),
    ],
)
def test_exact_data_give_exact_gains_and_directions(estimator, line, azimuths, noise, snapshots, rng):
    gains = random_gains(rng, line.channels, line.references)
    result = line.calibration(estimator(), line.csm(azimuths, gains, snapshots, rng, noise))
    assert np.less(largest_errors(result.gains[0], gains), (0.1, 0.5)).all()
    assert azimuths_of(result) == pytest.approx(azimuths, abs=0.5 if snapshots else 0.05)
    spectrum = result.diagnostics['spectrum'][0]
    assert sorted(np.argsort(spectrum)[-len(azimuths) :]) == list(azimuths)
    assert result.reliable


@both
def test_a_noise_free_import_is_not_taken_for_a_few_snapshots(estimator, rng):
    gains = random_gains(rng, 8, [0, 1], deg=40)
    result = MICROPHONES.calibration(estimator(), MICROPHONES.csm([30, 43, 76, 106], gains, noise=0))
    assert np.less(largest_errors(result.gains[0], gains), (0.1, 0.5)).all()


@both
def test_from_a_tiny_array_to_one_with_grating_lobes(estimator, rng):
    frequencies, azimuths = [5.0, 10.0, 15.0, 20.0, 120.0, 343.0, 500.0, 900.0], [50.4, 88.7, 121.5]
    gains = random_gains(rng, 8, [0, 1])
    csm = np.array([MICROPHONES.csm(azimuths, gains, 4000, rng, frequency=frequency) for frequency in frequencies])
    settings = {'reference_channels': [0, 1], 'num_snapshots': 4000, 'num_sources': 3}
    steer = MICROPHONES.steer(range(0, 360))
    block = sc.SelfCalibratedSpectra(
        freq_data=imported(csm, frequencies), steer=steer, estimator=estimator(), **settings
    )
    assert np.less(rms_errors(block.calibration.gains, gains), (0.3, 3)).all()
    # A line of microphones cannot tell its two sides apart.
    assert np.sort(np.abs(azimuths_of(block.calibration))) == pytest.approx(azimuths, abs=0.5)


def test_element_space_leaves_out_bins_where_vector_sensors_act_as_one(rng):
    line, frequencies = Line((0, 1, 3), vector=True), [8.0, 343.0]
    gains = random_gains(rng, 9, [0])
    csm = np.array([line.csm([41, 98, 140], gains, 500, rng, 0.01, frequency) for frequency in frequencies])
    problem = Problem(np.array(frequencies), (Take(csm, 500.0),), manifold_of(line.steer()), (0,))
    estimate = sc.ElementSpace().solve(problem)
    assert estimate.solved.tolist() == [False, True] and 'too small' in estimate.notes[0].text


@both
def test_spectrum_holds_the_true_powers(estimator, rng):
    csm = 4e-6 * MICROPHONES.csm(FOUR, random_gains(rng, 8, [0, 1]), noise=0.01)
    result = MICROPHONES.calibration(estimator(), csm)
    assert result.diagnostics['spectrum'][0, list(FOUR)] == pytest.approx(4e-6, rel=0.02)
    assert result.source_powers[0] == pytest.approx(4e-6, rel=0.02)


@pytest.mark.parametrize('line', [MICROPHONES, Line(SPARSE)])
@pytest.mark.parametrize('estimator', [sc.CoarraySDP, sc.ElementSpace])
def test_known_noise(estimator, line, rng):
    gains = random_gains(rng, line.channels, line.references)
    result = line.calibration(estimator(noise_power=3e-5), 1e-4 * line.csm(THREE, gains, noise=0.3))
    assert np.less(largest_errors(result.gains[0], gains), (0.1, 0.5)).all()


@pytest.mark.parametrize('name', ['CoarraySDP', 'ElementSpace'])
@pytest.mark.parametrize('line', [MICROPHONES, Line((0, 1, 3), vector=True)])
def test_same_gains_as_the_direct_transcription(name, line, rng):
    csm = line.csm(THREE, random_gains(rng, line.channels, line.references), 1000, rng)
    corrections, oracle = both_ways(name, next(bins_of(problem_of(line, csm))))
    assert np.less(rms_errors(corrections, oracle()), (0.02, 0.1)).all()


def test_working_sets_give_the_solution_on_the_whole_grid(rng, monkeypatch):
    problem = problem_of(MICROPHONES, MICROPHONES.csm(THREE, random_gains(rng, 8, [0, 1]), 1000, rng))
    whole = sc.CoarraySDP().solve(problem).gains
    monkeypatch.setattr(lifted, '_SMALL_DICTIONARY', 0)
    assert np.less(rms_errors(sc.CoarraySDP().solve(problem).gains, whole), (0.05, 0.3)).all()


def test_the_plain_relaxation_is_loose_on_sampled_data_and_says_so(rng):
    line = Line((0, 1, 2, 3), vector=True)
    gains = random_gains(rng, 12, [0])
    problem = problem_of(line, line.csm(THREE, gains, 200, rng), 200.0)
    plain = sc.CoarraySDP(tighten=False, constraint='reference').solve(problem)
    default = sc.CoarraySDP().solve(problem)
    assert plain.diagnostics['final_tightness'] == plain.diagnostics['tightness'] > 0.05
    assert default.diagnostics['final_tightness'] < 1e-3
    assert rms_errors(default.gains, gains)[0] < rms_errors(plain.gains, gains)[0]
    traced = sc.CoarraySDP(tighten=False, constraint='reference', trace_weight=0.3).solve(problem)
    assert np.abs(traced.gains).mean() > 1.1 * np.abs(plain.gains).mean()


def test_fixing_one_channel_shrinks_the_other_corrections(rng):
    gains = random_gains(rng, 24, [0])
    problem = problem_of(VECTORS, VECTORS.csm(THREE, gains, 1000, rng))
    literal, stable = (
        largest_errors(
            sc.ElementSpace(regularization=0.1, reweightings=0, constraint=kind).solve(problem).gains, gains
        )[0]
        for kind in ('reference', 'mean')
    )
    assert literal > 3 > stable


@both
def test_without_references_the_tilt_is_the_smallest_and_the_result_says_so(estimator, rng):
    gains = random_gains(rng, 8)
    result = MICROPHONES.calibration(estimator(), MICROPHONES.csm(FOUR, gains), reference_channels=[])
    places, phases = np.arange(8), np.angle(gains)
    untilted = np.abs(gains) * np.exp(1j * (phases - np.polyval(np.polyfit(places, phases, 1), places)))
    assert np.less(rms_errors(result.gains[0], untilted), (0.1, 0.5)).all()
    assert any('tilt' in note and 'smallest correction' in note for note in result.notes)


@both
def test_one_known_direction_settles_the_tilt(estimator, rng):
    gains = random_gains(rng, 8) * np.exp(0.1j * np.arange(8))
    azimuths = (60.4, 80, 95, 120)
    csm = MICROPHONES.csm(azimuths, gains)
    result = MICROPHONES.calibration(estimator(), csm, reference_channels=[], known_sources=directions([60.4]))
    assert np.less(rms_errors(result.gains[0], gains), (0.1, 0.5)).all()
    assert not any('tilt' in note for note in result.notes)


@both
def test_a_full_circle_takes_the_side_that_needs_no_inversion(estimator, rng):
    line = Line((0, 1, 2, 4), vector=True)
    gains = random_gains(rng, 12, [0])
    result = line.calibration(estimator(), line.csm([-46, -90, 120], gains), steer=line.steer(range(-180, 180, 2)))
    assert np.less(largest_errors(result.gains[0], gains), (0.1, 0.5)).all()
    assert any('mirrored' in note for note in result.notes)


@both
def test_near_sources_over_a_band_from_time_data(estimator, rng):
    mics = spiral(10, 0.5)
    gains = random_gains(rng, 10)
    samples = record(mics, three_sources(mics, rng), rng, lambda f: gains, seconds=2, rate=8000, snr=20)
    spectra = spectra_of(samples, 8000, 128)
    spectra.freq_range = (2000, 2400)
    result = sc.SelfCalibratedSpectra(
        freq_data=spectra, steer=steering_for(mics, 21), estimator=estimator()
    ).calibration
    assert result.solved.sum() > 4
    before, after = rms_errors(np.ones(10), gains), rms_errors(result.gains[result.solved], gains)
    assert after[0] < before[0] / 3 and after[1] < before[1] / 1.5


@pytest.mark.parametrize('reduction', ['svd', 'none'])
def test_element_space_needs_few_snapshots_and_takes_correlated_sources(reduction, rng):
    gains = random_gains(rng, 24, [0])
    signals = np.array([[1, 0, 0], [0.8, 0.6, 0], [0.6, 0, 0.8]]) @ complex_noise(rng, 3, 8)
    snapshots = gains[:, None] * (VECTORS.responses([40, 85, 130]) @ signals + 0.03 * complex_noise(rng, 24, 8))
    estimator = sc.ElementSpace(reduction=reduction)
    result = VECTORS.calibration(estimator, snapshots @ snapshots.conj().T / 8, num_snapshots=8, num_sources=3)
    assert np.less(rms_errors(result.gains[0], gains), (0.4, 2)).all()


def test_one_snapshot_is_enough_only_with_many_references(rng):
    def calibrated(references):
        gains = random_gains(rng, 24, references)
        snapshot = gains * (VECTORS.responses([50, 110]) @ [1, 1j] + 0.003 * complex_noise(rng, 24))
        csm, estimator = np.outer(snapshot, snapshot.conj()), sc.ElementSpace(noise_power=1e-5)
        return VECTORS.calibration(estimator, csm, num_snapshots=1, num_sources=2, reference_channels=references), gains

    result, gains = calibrated(list(range(18)))
    assert np.less(rms_errors(result.gains[0], gains), (0.1, 1)).all()
    with pytest.warns(sc.SelfCalWarning, match='equations'):
        assert not calibrated([0])[0].reliable


def played(line, azimuths, gains, blocks, rng, noise):
    """Return the spectra of a recording of whole blocks, and those of the first source's signal."""
    signals = rng.normal(size=(blocks, 128, len(azimuths)))
    responses = np.array([line.responses(azimuths, f) for f in np.fft.rfftfreq(128, 1 / 1024)])
    heard = np.einsum('fqn,bfn->bfq', responses, np.fft.rfft(signals, axis=1))
    heard += noise * np.fft.rfft(rng.normal(size=(blocks, 128, line.channels)), axis=1)
    recorded = np.fft.irfft(heard * gains, axis=1).reshape(-1, line.channels)
    pair = [
        spectra_of(data, 1024, 128, 'Rectangular', 'None') for data in (recorded, 7 * signals[..., :1].reshape(-1, 1))
    ]
    pair[0].freq_range = (320, 344)
    return pair


@pytest.mark.parametrize(
    ('azimuths', 'blocks', 'noise'), [([63.3], 1, 0), ([63.3], 50, 0.03), ([63.3, 90, 120], 50, 0.03)]
)
def test_calibrator_with_a_known_waveform(azimuths, blocks, noise, rng):
    gains = random_gains(rng, 8) * np.exp(0.2j * np.arange(8))
    recording, waveforms = played(MICROPHONES, azimuths, gains, blocks, rng, noise)
    result = sc.SelfCalibratedSpectra(
        freq_data=recording,
        steer=MICROPHONES.steer(),
        estimator=sc.ElementSpace(waveforms=waveforms),
        known_sources=directions(azimuths[:1]),
        num_sources=len(azimuths),
    ).calibration
    assert result.solved.any()
    assert np.less(rms_errors(result.gains[result.solved], gains), (0.1, 0.5) if noise else 1e-4).all()


def test_waveforms_enter_the_digest_and_must_match_the_recording(rng):
    recording, waveforms = played(MICROPHONES, [60], np.ones(8), 20, rng, 0.1)
    estimator = sc.ElementSpace(waveforms=waveforms)
    block = sc.SelfCalibratedSpectra(freq_data=recording, steer=MICROPHONES.steer(), estimator=estimator)
    with pytest.raises(ValueError, match='known_sources'):
        _ = block.calibration
    block.known_sources = directions([60])
    digest = block.digest
    waveforms.overlap = '50%'
    assert block.digest != digest
    with pytest.raises(ValueError, match='39 blocks'):
        _ = block.calibration
    waveforms.trait_set(overlap='None', window='Hanning')
    with pytest.raises(ValueError, match='window'):
        _ = block.calibration


@both
def test_refusals(estimator, rng):
    large = ac.MicGeom(pos_total=spiral(130))
    steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(), mics=large)
    with pytest.raises(ValueError, match=r'limited to \d+ channels.*CovarianceFit'):
        estimator().solve(Problem(np.array([1e3]), (Take(np.eye(130)[None], 9.0),), manifold_of(steer)))
    csm = MICROPHONES.csm(THREE, np.ones(8))
    with pytest.raises(ValueError, match='20,000 grid points'):
        MICROPHONES.calibration(estimator(), csm, steer=MICROPHONES.steer(np.linspace(0, 180, 30_000)))
    takes = sc.SelfCalibratedSpectra(
        freq_data=[imported(csm), imported(csm)], steer=MICROPHONES.steer(), estimator=estimator()
    )
    with pytest.raises(ValueError, match='one recording'):
        _ = takes.calibration


def test_element_space_refuses_more_sources_than_channels():
    line = Line(SPARSE)
    with pytest.raises(ValueError, match='fewer sources than channels'):
        line.calibration(sc.ElementSpace(), line.csm(EIGHT, np.ones(6)), num_sources=8)
    with pytest.warns(sc.SelfCalWarning, match='as many sources as channels'):
        assert (line.calibration(sc.ElementSpace(), line.csm(EIGHT, np.ones(6))).gains == 1).all()


@both
def test_a_solver_that_gives_up_leaves_the_bin_unsolved(estimator, rng, monkeypatch):
    solve = cvxpy.Problem.solve

    def one_step(problem, solver, **options):
        return solve(problem, solver=solver, **{'max_iters' if solver == 'SCS' else 'max_iter': 1})

    monkeypatch.setattr(cvxpy.Problem, 'solve', one_step)
    estimate = estimator().solve(problem_of(MICROPHONES, MICROPHONES.csm(THREE, random_gains(rng, 8), 100, rng)))
    assert not estimate.solved.any() and 'status' in estimate.doubts[0].text


@pytest.mark.parametrize('backend', ['loky', 'dask'])
def test_parallel_results_equal_the_serial_ones(backend, rng):
    frequencies = (250.0, 300.0, 343.0)
    csm = np.array([MICROPHONES.csm(THREE, random_gains(rng, 8), 500, rng, frequency=f) for f in frequencies])
    problem = Problem(np.array(frequencies), (Take(csm, 500.0),), manifold_of(MICROPHONES.steer()))
    with ExitStack() as stack:
        if backend == 'dask':
            from distributed import Client

            stack.enter_context(Client(n_workers=1, threads_per_worker=2, host='127.0.0.1', dashboard_address=None))
        stack.enter_context(joblib.parallel_config(backend))
        for estimator in (sc.CoarraySDP, sc.ElementSpace):
            assert estimator(n_jobs=2).digest == estimator().digest
            assert estimator(n_jobs=2).solve(problem).gains == pytest.approx(estimator().solve(problem).gains, rel=1e-9)
