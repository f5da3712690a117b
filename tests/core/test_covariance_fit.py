"""The default estimator on simulated recordings with known gains."""

import acoular as ac

import line_arrays
import measured
import numpy as np
import pytest
import scenes
from everyday_scenes import ring
from hypothesis import given, settings
from hypothesis import strategies as st
from troubles import Measurement, arrays, correlated_sources, judged, line_source, quietly

import acoular_selfcal as sc

FREQUENCIES = np.linspace(1000, 8000, 16)
MICS = scenes.spiral(16, 0.5)
SOURCES = np.array([[-0.11, 0.13, 0.02], [0.07, 0.09, -0.14], [0.4, 0.43, 0.38]])


def field(seed=0, mics=MICS, sources=SOURCES, averages=2000, diffuse=0.0, frequencies=FREQUENCIES):
    """Cross-spectra of monopoles whose pressure at the origin is 1, 0.8, 0.64."""
    distances = np.linalg.norm(mics[..., None] - sources[:, None], axis=0)
    waves = np.exp(-2j * np.pi / scenes.C * np.multiply.outer(frequencies, distances)) / distances
    waves *= np.linalg.norm(sources, axis=0) * 0.8 ** np.arange(sources.shape[1])
    spacing = np.linalg.norm(mics[..., None] - mics[:, None], axis=0)
    background = diffuse * np.sinc(2 / scenes.C * np.multiply.outer(frequencies, spacing)) + 0.2 * np.eye(len(spacing))
    covariance = waves @ waves.conj().swapaxes(1, 2) + background
    return scenes.wishart(covariance, averages, np.random.default_rng(seed)) if averages else covariance


def calibrate(csm, gains=1, mics=MICS, frequencies=FREQUENCIES, **options):
    gains = gains * np.ones(csm.shape[:2])
    spectra = ac.PowerSpectraImport(csm=csm * gains[:, :, None] * gains[:, None].conj(), frequencies=frequencies)
    return quietly(spectra, scenes.steering_for(mics, 15), **options)


def random_gains(seed, count=16, frequencies=FREQUENCIES):
    return scenes.drifted(count, np.random.default_rng(seed))(frequencies)


def test_planar_array_reaches_its_figures():
    measurement = Measurement(scenes.shipped_array(), 1, recording={'seconds': 5})
    outcome = measurement.run((500, 16000))
    assert outcome.after[0] <= 0.05
    assert outcome.after[1] <= 0.4
    assert outcome.calibration.reliable
    found = outcome.calibration.source_positions
    assert found.shape == (3, 3)
    assert np.linalg.norm(found[:, :, None] - measurement.sources[:, None], axis=0).min(axis=0).max() < 1e-3


def test_sources_simulated_by_acoular_in_a_flow():
    mics, env = ac.MicGeom(pos_total=MICS), ac.UniformFlowEnvironment(ma=0.1)
    signals = [ac.WNoiseGenerator(sample_freq=16000, num_samples=16000, seed=seed) for seed in range(3)]
    parts = [
        ac.PointSource(signal=s, mics=mics, env=env, loc=tuple(x), up=64)
        for s, x in zip(signals, SOURCES.T, strict=True)
    ]
    samples = sum(np.vstack([block.copy() for block in part.result(4000)]) for part in parts)
    samples += np.random.default_rng(0).normal(0, 0.2 * samples.std(), samples.shape)
    gains = scenes.drifted(16, np.random.default_rng(1))
    samples = np.fft.irfft(np.fft.rfft(samples, axis=0) * gains(np.fft.rfftfreq(len(samples), 1 / 16000)), axis=0)
    steer = ac.SteeringVector(grid=scenes.steering_for(MICS, 15).grid, mics=mics, env=env)
    level, phase = judged(quietly(scenes.spectra_of(samples, 16000, 256), steer), gains, (500, 6000)).after
    assert level < 0.15
    assert phase < 2


def test_exact_covariances_give_gains_sources_powers_and_noise():
    gains = random_gains(0)
    calibration = calibrate(field(averages=None), gains)
    assert scenes.rms_errors(calibration.gains, gains)[0] < 0.01
    assert scenes.rms_errors(calibration.gains, gains)[1] < 0.1
    order = np.argsort(-calibration.source_powers.sum(axis=0))
    np.testing.assert_allclose(calibration.source_positions[:, order], SOURCES, atol=5e-4)
    common = np.abs(gains / calibration.gains).mean(axis=1, keepdims=True) ** 2
    np.testing.assert_allclose(calibration.source_powers[:, order], common * 0.64 ** np.arange(3), rtol=0.02)
    np.testing.assert_allclose(calibration.noise_powers, common * np.full(16, 0.2), rtol=0.02)
    assert calibration.misfit_after.max() < 1e-3 < calibration.misfit_before.min()


@settings(max_examples=4)
@given(order=st.permutations(range(16)), exponent=st.integers(-20, 20))
def test_channel_order_and_scale_do_not_matter(order, exponent):
    csm, gains = field(), random_gains(1)
    plain = calibrate(csm, gains, num_snapshots=2000)
    changed = calibrate(
        10.0**exponent * csm[:, order][:, :, order], gains[:, order], MICS[:, order], num_snapshots=2000
    )
    np.testing.assert_allclose(changed.gains, plain.gains[:, order], rtol=3e-3)


@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_known_gains_come_back(seed):
    gains = random_gains(seed)
    level, phase = scenes.rms_errors(calibrate(field(seed), gains, num_snapshots=2000).gains, gains)
    assert level < 0.1
    assert phase < 1.2


@pytest.mark.parametrize('count', [16, 40])
def test_references_have_gain_one_and_fix_the_common_factor(count):
    mics, gains = scenes.spiral(count, 0.5), random_gains(2, count) * 1.4j
    gains[:, [3, 9]] = 1
    calibration = calibrate(field(mics=mics), gains, mics, reference_channels=[3, 9], num_snapshots=2000)
    assert (calibration.gains[:, [3, 9]] == 1).all()
    assert np.sqrt(np.mean(np.abs(calibration.gains / gains - 1) ** 2)) < 0.03


def test_a_known_source_settles_what_one_source_leaves_open():
    tilt = np.exp(-2j * np.pi * np.outer(FREQUENCIES, MICS[0]) * 0.05 / scenes.C)
    gains, csm = random_gains(3) * tilt, field(sources=SOURCES[:, :1])
    blind, told = (calibrate(csm, gains, num_snapshots=2000, known_sources=known) for known in (None, SOURCES[:, :1]))
    assert scenes.rms_errors(told.gains, gains)[1] < 0.6
    assert scenes.rms_errors(blind.gains, gains)[1] > 10
    assert any('smallest correction' in note for note in blind.notes)
    assert not any('smallest correction' in note for note in told.notes)


def test_pooling_lowers_the_error_and_can_be_turned_off():
    frequencies = np.linspace(1000, 8000, 64)
    csm, gains = field(averages=200, frequencies=frequencies), random_gains(4, frequencies=frequencies)
    pooled, single = (
        scenes.rms_errors(
            calibrate(csm, gains, frequencies=frequencies, estimator=sc.CovarianceFit(pooling=on)).gains, gains
        )[0]
        for on in (True, False)
    )
    assert pooled < single / 2
    assert single < 0.3


@pytest.mark.parametrize('stated', [2, 3, 4])
def test_a_stated_source_count_is_kept(stated):
    assert calibrate(field(), random_gains(5), num_sources=stated).source_positions.shape == (3, stated)


@pytest.mark.parametrize('count', [16, 40])
def test_diffuse_noise_is_no_error_of_the_gains(count):
    mics, frequencies = scenes.spiral(count, 0.5), np.linspace(300, 3000, 16)
    gains = random_gains(6, count, frequencies)
    calibration = calibrate(
        field(mics=mics, diffuse=1.0, frequencies=frequencies), gains, mics, frequencies, num_snapshots=2000
    )
    level, phase = scenes.rms_errors(calibration.gains, gains)
    assert level < 0.15
    assert phase < 2
    assert np.median(calibration.diagnostics['diffuse_power']) == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize(('scene', 'share'), [(correlated_sources, 0.1), (line_source, 0.4)])
def test_correlated_and_extended_sources(scene, share):
    measurement = Measurement(scenes.spiral(32, 0.8), 2, recording={'seconds': 1}, spectra={'block_size': 512})
    scene(measurement)
    outcome = measurement.run((500, 16000))
    assert (np.array(outcome.after) < share * np.array(outcome.before)).all()


def test_an_echo_that_cancels_in_some_bins_is_calibrated_or_refused():
    mics, sources, outcomes = ring(6, 0.06), np.array([[-5.0, -5.0], [4.5, 4.5], [1.2, 2.2]]), []
    for rng in map(np.random.default_rng, range(2, 7)):
        gains = scenes.drifted(6, rng, 1, 2, 0, 0)
        samples = scenes.record(mics, sources, rng, gains, 1, 48000, 30, mixing=np.array([[1], [-0.7]]))
        spectra, steer = scenes.spectra_of(samples, 48000, 512), measured.circle_steering(mics)
        calibration = quietly(spectra, steer, estimator=sc.CovarianceFit(direct_sound=False))
        outcomes.append(judged(calibration, gains, (1000, 20000)))
    reliable = [one for one in outcomes if one.calibration.reliable]
    assert len(reliable) >= 2 and all(
        one.after[0] < 0.7 * one.before[0] and min(one.coverage) > 0.6 for one in reliable
    )
    assert all((one.calibration.gains == 1).all() for one in outcomes if not one.calibration.reliable)


def test_low_bins_that_correlated_sources_leave_open_do_not_run_off():
    measurement = Measurement(arrays()['minidsp_uma-16'], 103)
    correlated_sources(measurement)
    assert measurement.run((500, 2500)).after[1] < 3


@pytest.mark.parametrize('averages', [1, 3, 10])
def test_fewer_averages_than_channels_and_silent_bins_give_finite_gains(averages):
    csm = field(averages=averages)
    csm[5] = 0
    calibration = calibrate(csm, random_gains(7), num_snapshots=averages)
    assert np.isfinite(calibration.gains).all()
    assert np.isfinite(calibration.std_deg).all()
    assert not calibration.solved[5]
    assert not calibration.bad_channels


@pytest.mark.parametrize(
    ('azimuths', 'averages', 'references', 'vector'),
    [
        ([78, 90, 102], 1000, [0, 1], False),
        ([78, 90, 102], 1000, [0], True),
        ([30, 55, 78, 100, 122, 150], 50, [0], True),
    ],
)
def test_line_arrays_are_near_the_bound(azimuths, averages, references, vector):
    rng, steer, quotients = np.random.default_rng(0), line_arrays.line_steering(vector), []
    for _ in range(20):
        spectra, gains = line_arrays.line_trial(rng, azimuths, averages, references, vector)
        quotients.append(
            quietly(spectra, steer, reference_channels=references, num_snapshots=averages).gains[0] / gains
        )
    errors = np.sqrt(
        np.mean(np.array([20 * np.log10(np.abs(quotients)), np.angle(quotients, deg=True)]) ** 2, axis=(1, 2))
    )
    # Twenty trials scatter by about 15 %; the benchmark runs enough for the figure itself.
    assert (errors < 1.45 * line_arrays.line_bound(steer, azimuths, averages, references)).all()


@pytest.mark.parametrize('start', [None, 'CoarraySDP'])
def test_more_sources_than_microphones_need_a_convex_start(start):
    slots, azimuths = [0, 1, 2, 3, 6, 9], [40, 55, 70, 85, 100, 115, 130, 150]
    spectra, gains = line_arrays.line_trial(np.random.default_rng(1), azimuths, np.inf, [0, 1], slots=slots)
    estimator = sc.CovarianceFit(start=getattr(sc, start)() if start else None)
    calibration = quietly(
        spectra, line_arrays.line_steering(slots=slots), reference_channels=[0, 1], estimator=estimator
    )
    np.testing.assert_allclose(calibration.gains[0], gains, rtol=0.01)


@pytest.mark.parametrize('start', [None, 'ElementSpace'])
def test_any_phase_error_on_vector_sensors(start):
    spectra, gains = line_arrays.line_trial(np.random.default_rng(3), [78, 90, 102], 1000, [0], vector=True, deg=180)
    estimator = sc.CovarianceFit(start=getattr(sc, start)() if start else None)
    calibration = quietly(
        spectra, line_arrays.line_steering(True), reference_channels=[0], num_snapshots=1000, estimator=estimator
    )
    assert np.abs(np.angle(calibration.gains[0] / gains, deg=True)).max() < 8


@pytest.mark.parametrize('factor', [1, -1, 1 / 415])
def test_vector_sensors_over_a_band_even_with_the_wrong_sign_or_unit(factor):
    rng, frequencies = np.random.default_rng(4), np.linspace(500, 4000, 16)
    positions, angles = rng.uniform(-0.15, 0.15, (3, 4)) * [[1], [1], [0]], np.radians([40, 155])
    directions = np.array([np.cos(angles), np.sin(angles), 0 * angles])
    waves = np.exp(2j * np.pi / scenes.C * np.multiply.outer(frequencies, positions.T @ directions))
    waves = (waves[:, :, None] * np.vstack([[1, 1], directions[:2]])).reshape(16, 12, 2)
    gains = random_gains(8, 12, frequencies) * np.tile([1, factor, factor], 4)
    csm = scenes.wishart(waves @ waves.conj().swapaxes(1, 2) + 0.1 * np.eye(12), 500, rng)
    spectra = ac.PowerSpectraImport(csm=csm * gains[:, :, None] * gains[:, None].conj(), frequencies=frequencies)
    grid = sc.DirectionGrid(azimuth=np.arange(0, 360, 3.0))
    steer = sc.AVSSteeringVector(grid=grid, mics=sc.VectorSensorGeom(sensor_pos=positions, components='pxy'))
    level, phase = scenes.rms_errors(quietly(spectra, steer, num_snapshots=500).gains, gains)
    assert level < 0.12
    assert phase < 1


@pytest.mark.parametrize('count', [16, 40])
def test_a_take_without_sound_does_not_spoil_the_others(count):
    mics, gains = scenes.spiral(count, 0.5), random_gains(9, count)
    both = field(mics=mics), field(1, mics, SOURCES[:, :0])
    takes = [
        ac.PowerSpectraImport(csm=csm * gains[:, :, None] * gains[:, None].conj(), frequencies=FREQUENCIES)
        for csm in both
    ]
    calibration = quietly(takes, scenes.steering_for(mics, 15))
    assert scenes.rms_errors(calibration.gains, gains)[1] < 1.2
    assert calibration.source_takes.tolist() == [0, 0, 0]


@pytest.mark.parametrize(('count', 'bins'), [(8, 1), (16, 1), (16, 16), (40, 16)])
def test_imported_sensor_noise_is_not_corrected(count, bins):
    mics, frequencies = scenes.spiral(count, 0.5), FREQUENCIES[-bins:]
    csm = field(mics=mics, sources=SOURCES[:, :0], averages=100, frequencies=frequencies)
    calibration = calibrate(csm, random_gains(10, count, frequencies), mics, frequencies)
    assert not calibration.reliable
    assert not np.angle(calibration.gains).any()


def test_the_stored_maps_are_those_of_acoulars_beamformer():
    spectra, steer = ac.PowerSpectraImport(csm=field(), frequencies=FREQUENCIES), scenes.steering_for(MICS, 15)
    calibration = quietly(spectra, steer)
    expected = ac.BeamformerBase(freq_data=spectra, steer=steer).synthetic(calibration.map_frequencies[0]).ravel()
    np.testing.assert_allclose(calibration.maps_before[0], expected, atol=0.02 * expected.max())
