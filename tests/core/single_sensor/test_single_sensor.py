"""One vector sensor, against simulations, closed forms and measured rooms."""

import tracemalloc
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import acoular as ac

import everyday_scenes
import measured
import numpy as np
import pytest
import scenes
import setup_faults
import troubles
import vector_faults
import vector_scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.manifold import manifold_of
from acoular_selfcal.core.single_sensor import estimator
from acoular_selfcal.core.single_sensor.bands import Bands
from acoular_selfcal.core.single_sensor.dominant import dominant
from acoular_selfcal.core.single_sensor.looks import Look, typical_purity
from acoular_selfcal.core.single_sensor.regression import Regression, Rows, Spreads
from acoular_selfcal.core.single_sensor.sensor import Sensor
from acoular_selfcal.core.single_sensor.talkers import Cells
from acoular_selfcal.core.single_sensor.timing import changing_lag, lags_of

FREQUENCIES = np.linspace(500, 4000, 15)
#: Unit vectors (3, 6) at several heights.
AROUND = vector_scenes.directions_of(6, np.random.default_rng(1))
GAINS = 10 ** (np.array([1, -2, 2.5, -1.5]) / 20) * np.exp(1j * np.radians([10, -20, 15, -5]))


def short(seed, **fixed):
    return vector_scenes.draw(seed, **{'seconds': 0.4} | fixed)


def calibrated(measurement, **settings):
    return troubles.quietly(measurement.spectra(256), measurement.steer(), **measurement.settings() | settings)


def errors_of(calibration, measurement):
    return troubles.judged(calibration, measurement.gains, everyday_scenes.BAND).after


def codes_of(calibration, kind=None):
    return [finding.code for finding in calibration.findings if kind in (None, finding.kind)]


def steering(components='pxyz', **grid):
    grid = sc.DirectionGrid(**{'azimuth': np.arange(0, 360, 10.0), 'elevation': np.arange(-80, 90, 20.0)} | grid)
    return sc.AVSSteeringVector(grid=grid, mics=sc.VectorSensorGeom(sensor_pos=[0, 0, 0], components=components))


def exact_takes(gains, directions=AROUND, order=slice(None), frequencies=FREQUENCIES):
    """Return imported CSMs of sources 1.5 m away in a diffuse field and noise, for gains (Q) or (F, Q)."""
    near, takes = 1 + 343 / (2j * np.pi * frequencies[:, None] * 1.5), []
    gains = np.broadcast_to(gains, (len(frequencies), np.shape(gains)[-1]))
    for direction in directions.T:
        waves = np.column_stack([near**0, near * direction])[:, : gains.shape[1]]
        csm = waves[:, :, None] * waves.conj()[:, None] + np.diag([0.04, 0.02, 0.02, 0.02][: gains.shape[1]])
        csm = (csm * gains[:, :, None] * gains.conj()[:, None])[:, order][:, :, order]
        takes.append(ac.PowerSpectraImport(csm=np.ascontiguousarray(csm), frequencies=frequencies))
    return takes


def imported(takes, steer=None, **settings):
    return troubles.quietly(takes, steer or steering(), num_snapshots=1e4, **settings)


@cache
def plain():
    return imported(exact_takes(GAINS))


def assert_gains(calibration, true, db, deg):
    level, phase = scenes.rms_errors(calibration.gains, np.broadcast_to(true, calibration.gains.shape))
    assert level < db
    assert phase < deg


def test_imported_spectra_give_the_gains_the_directions_and_the_powers():
    calibration = plain()
    assert calibration.reliable
    assert_gains(calibration, GAINS, 0.02, 0.1)
    np.testing.assert_allclose(calibration.source_positions, AROUND, atol=0.005)
    np.testing.assert_allclose(calibration.source_ranges, 1.5, rtol=0.1)
    np.testing.assert_allclose(calibration.source_powers, 1, rtol=0.02)
    assert np.median(calibration.misfit_after) < 1e-3 < 0.05 < np.median(calibration.misfit_before)
    assert 'mirror_image' in codes_of(calibration)


@settings(max_examples=2)
@given(st.permutations(range(4)))
def test_the_order_of_the_channels_does_not_matter(order):
    calibration = imported(exact_takes(GAINS, order=order), steering(''.join('pxyz'[place] for place in order)))
    np.testing.assert_allclose(calibration.gains, plain().gains[:, order], rtol=2e-3)


@settings(max_examples=2)
@given(st.floats(-9, 9))
def test_the_scale_of_the_recording_does_not_matter(exponent):
    calibration = imported(exact_takes(GAINS * 10**exponent))
    np.testing.assert_allclose(calibration.gains, plain().gains, rtol=1e-4)
    np.testing.assert_allclose(calibration.std_db, plain().std_db, rtol=0.01)


@settings(max_examples=3)
@given(st.lists(st.tuples(st.floats(-4, 4), st.floats(-20, 20)), min_size=4, max_size=4))
def test_further_gains_come_back(changes):
    levels, phases = np.array(changes).T
    gains = GAINS * 10 ** (levels / 20) * np.exp(1j * np.radians(phases))
    assert_gains(imported(exact_takes(gains)), gains, 0.05, 0.3)


def test_references_keep_gain_one_and_the_others_are_relative_to_them():
    calibration = imported(exact_takes(GAINS / GAINS[0]), reference_channels=[0])
    np.testing.assert_allclose(calibration.gains, np.tile(GAINS / GAINS[0], (15, 1)), rtol=0.015)
    assert not calibration.std_db[:, 0].any()


def test_stated_sources_on_a_grid_of_points_stay_where_they_are_stated():
    grid = ac.RectGrid(x_min=-1, x_max=1, y_min=-1, y_max=1, z=1, increment=0.2)
    steer, known = sc.AVSSteeringVector(grid=grid, mics=steering().mics), list(1.5 * AROUND.T[:2])
    calibration = imported(exact_takes(GAINS, AROUND[:, :3]), steer, known_sources=[*known, None])
    np.testing.assert_array_equal(calibration.source_positions[:, :2].T, known)
    np.testing.assert_allclose(calibration.source_positions[:, 2], 1.5 * AROUND[:, 2], atol=0.15)
    assert_gains(calibration, GAINS, 0.1, 0.3)


def test_a_half_plane_grid_shows_an_inverted_channel_and_a_full_circle_does_not():
    turns, gains = np.radians([30, 75, 120, 150]), GAINS[:3] * [1, 1, -1]
    takes = exact_takes(gains, np.array([np.cos(turns), np.sin(turns), 0 * turns]))
    half, full = (imported(takes, steering('pxy', azimuth=np.arange(0, end, 5.0), elevation=0)) for end in (181, 360))
    assert (half.polarity.tolist(), full.polarity.tolist()) == ([1, 1, -1], [1, 1, 1])
    assert_gains(half, gains, 0.15, 0.3)
    assert_gains(full, GAINS[:3], 0.15, 0.3)


def test_a_resonance_keeps_its_own_values():
    frequencies = np.arange(20, 300) * 15.625
    gains = np.tile(GAINS, (len(frequencies), 1))
    gains[:, 2] *= 1 + 0.5 / (1 + 1j * (frequencies - 2000) / 30)
    calibration = imported(exact_takes(gains, frequencies=frequencies))
    level, phase = scenes.log_errors(calibration.gains, gains)
    assert np.abs(level).max() < 0.3
    assert np.abs(phase).max() < 2


def test_a_phase_that_the_bands_cannot_follow_is_not_applied():
    gains = GAINS * np.exp(1j * np.outer(np.random.default_rng(0).uniform(-1.2, 1.2, len(FREQUENCIES)), [0, 0, 1, 0]))
    calibration = imported(exact_takes(gains))
    assert [(one.code, one.channels) for one in calibration.findings if one.kind == 'reason'] == [('poor_fit', (2,))]
    assert (calibration.gains == 1).all()


def test_without_pooling_gains_may_jump_from_bin_to_bin():
    frequencies, rng = np.linspace(500, 4000, 60), np.random.default_rng(0)
    gains = GAINS * np.exp(0.1 * rng.normal(size=(60, 4, 2)) @ [1, 1j])
    calibration = imported(exact_takes(gains, frequencies=frequencies), estimator=sc.CovarianceFit(pooling=False))
    assert_gains(calibration, gains, 0.2, 1)


def test_another_estimator_may_give_the_start():
    assert_gains(imported(exact_takes(GAINS), estimator=sc.CovarianceFit(start=sc.CovarianceFit())), GAINS, 0.02, 0.1)


def test_direct_sound_cannot_be_forced_on_imported_spectra():
    with pytest.raises(ValueError, match='direct_sound=True needs'):
        imported(exact_takes(GAINS), estimator=sc.CovarianceFit(direct_sound=True))


def test_velocity_channels_alone_are_calibrated_by_stated_directions():
    calibration = imported(exact_takes(GAINS, order=[1, 2, 3]), steering('xyz'), known_sources=list(AROUND.T))
    assert_gains(calibration, GAINS[1:], 0.1, 0.3)


def test_sources_exactly_on_the_axes_make_no_channel_a_duplicate():
    takes = [
        scenes.wishart(take.csm[:] - np.diag([0.039, 0.019, 0.019, 0.019]), 2000, np.random.default_rng(0))
        for take in exact_takes(np.ones(4), np.eye(3))
    ]
    takes = [ac.PowerSpectraImport(csm=csm * np.outer(GAINS, GAINS.conj()), frequencies=FREQUENCIES) for csm in takes]
    calibration = troubles.quietly(takes, steering(), num_snapshots=2000)
    assert not len(calibration.bad_channels)
    assert_gains(calibration, GAINS, 0.05, 0.5)


def test_diffuse_sound_does_not_lower_the_velocity():
    sensor, ideal = Sensor(manifold_of(steering())), np.r_[1, AROUND[:, 0]]
    csm = np.outer(ideal, ideal) + 0.5 * np.diag([1, 1 / 3, 1 / 3, 1 / 3]) + 0j
    look = Look(np.tile(csm, (15, 1, 1)), np.full(15, 1e4), 1, 0, (0,))
    found = dominant([look], sensor, Bands(FREQUENCIES), np.ones((15, 4)))
    np.testing.assert_allclose(found.vectors[0, 0] / found.vectors[0, 0, 0], ideal, atol=0.01)
    np.testing.assert_allclose(found.impurity, 0.5, rtol=0.02)


def with_sound(takes, waves):
    """Return imported takes with a further wave (F, Q) in each, heard through `GAINS`."""
    added = [(GAINS * wave)[:, :, None] * (GAINS * wave).conj()[:, None] for wave in waves]
    return [
        ac.PowerSpectraImport(csm=take.csm[:] + more, frequencies=take.frequencies)
        for take, more in zip(takes, added, strict=True)
    ]


def test_unequal_noise_in_the_high_bands_leaves_the_low_ones_alone():
    noise = np.outer(FREQUENCIES / FREQUENCIES[-1], [0.5, 0.5, 1, 0.3])[..., None] ** 2 * np.eye(4) * np.abs(GAINS) ** 2
    takes = [ac.PowerSpectraImport(csm=take.csm[:] + noise, frequencies=FREQUENCIES) for take in exact_takes(GAINS)]
    assert np.abs(scenes.log_errors(imported(takes).gains, GAINS)[0][:5]).max() < 0.3


def test_a_disturbance_in_one_band_of_one_take_counts_little():
    waves = np.zeros((6, len(FREQUENCIES), 4), complex)
    waves[0, 7] = 10 * np.array([1, 2j, 0.5, -1])
    assert_gains(imported(with_sound(exact_takes(GAINS), waves)), GAINS, 0.02, 0.1)


def test_a_tone_does_not_stand_for_its_band():
    frequencies, ideal = np.linspace(1000, 4000, 480), np.r_[1, AROUND[:, 0]]
    csm = np.tile(np.outer(ideal, ideal) + 0.01 * np.eye(4) + 0j, (480, 1, 1))
    csm[470] += 1e3 * np.outer(*[np.r_[1, AROUND[:, 1]]] * 2)
    look = Look(csm, np.full(480, 1e4), 1, 0, (0,))
    found = dominant([look], Sensor(manifold_of(steering())), Bands(frequencies), np.ones((480, 4)))
    np.testing.assert_allclose(found.vectors[0, -1] / found.vectors[0, -1, 0], ideal, atol=0.2)


def test_a_huge_smooth_flaw_leaves_the_regression_solvable():
    ramp, slopes = np.linspace(1, 2, 24), np.ones((2, 1, 24, 1))
    own, shared = np.zeros((2, 1, 1, 1)) + 1e-8 * np.eye(24), np.ones((2, 24, 24))
    rows = Rows(np.full((2, 1, 24), 0.5), slopes, own, shared, {0: 0 * own + np.outer(ramp, ramp)}, {})
    posterior = Regression(rows, Spreads(np.zeros(1), np.eye(1)), np.log([1e5]))
    np.testing.assert_allclose(posterior.mean_of(shared), 0.5, rtol=0.05)


def test_the_regression_equals_the_dense_normal_distribution():
    rng, (count, bands, curves) = np.random.default_rng(0), (3, 4, 2)
    own, shared = rng.normal(size=(2, count, bands, bands)), rng.normal(size=(2, bands * curves, bands * curves))
    own, shared = own @ own.swapaxes(2, 3), shared @ shared.swapaxes(1, 2)
    values, slopes = rng.normal(size=(2, count, bands)), rng.normal(size=(2, count, bands, curves))
    rows = Rows(values, slopes, np.eye(bands) + 0 * own, 0 * shared, {0: own}, {1: shared})
    spreads = Spreads(np.zeros(2), np.eye(2))
    posterior, expected = Regression(rows, spreads, np.zeros(2)), values.size * np.log(2 * np.pi) / 2
    for part in range(2):
        design = np.einsum('rkc,kl->rkcl', slopes[part], np.eye(bands)).reshape(count * bands, -1)
        total = np.einsum('rkl,rs->rksl', own[part] + np.eye(bands), np.eye(count)).reshape(count * bands, -1)
        total += design @ shared[part] @ design.T
        expected += multivariate_normal(cov=total).logpdf(values[part].ravel())
        mean = shared[part] @ design.T @ np.linalg.solve(total, values[part].ravel())
        np.testing.assert_allclose(posterior.mean_of(shared)[part].ravel(), mean)
    assert posterior.evidence == pytest.approx(expected)
    best = posterior.climbed(20)
    steps = 0.4 * np.vstack([np.eye(2), -np.eye(2)])
    assert best.evidence > max(Regression(rows, spreads, best.logs + step).evidence for step in steps)


def test_memory_does_not_grow_with_the_cells():
    rng, cells = np.random.default_rng(0), Cells(Sensor(manifold_of(steering())), np.ones((48, 4)))
    sizes = []
    tracemalloc.start()
    for direction in np.tile(AROUND.T, (2, 1)):
        cells.add((rng.normal(size=(64, 48, 1, 2)) @ [1, 1j]) * np.r_[1, direction])
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[1] < 64 * 48 * 4 * 16
    assert len(cells.sources(None)) == 6
    assert len(cells.sources(2)) == 2


def test_talkers_in_turn_calibrate_from_one_recording_in_a_room():
    measurement = vector_scenes.draw(0, sources='talkers', sound='bursts', seconds=12, field='room 0.35 s')
    calibration = calibrated(measurement)
    assert calibration.reliable
    assert np.less(errors_of(calibration, measurement), (0.5, 3)).all()
    cosines = calibration.source_positions.T @ (measurement.sources / np.linalg.norm(measurement.sources, axis=0))
    assert np.degrees(np.arccos(cosines.max(axis=0))).max() < 4
    assert 'direct_sound' in codes_of(calibration)


def test_echoes_that_stay_do_not_lower_the_velocity_of_a_matched_sensor():
    measurement = short(0, array='pxy', field='room 0.35 s', sensors='matched', sources='takes', count=4, snr=30)
    calibration = calibrated(measurement, estimator=sc.CovarianceFit(direct_sound=False))
    assert errors_of(calibration, measurement)[0] < 0.25


def test_loud_tones_do_not_make_a_diffuse_field_seem_pure():
    csm = np.tile(np.eye(4), (480, 1, 1))
    csm[::10] += 1e3
    assert typical_purity(csm, Bands(np.linspace(1000, 4000, 480))) == pytest.approx(1 / 4, abs=0.02)


@pytest.mark.parametrize(
    ('samples', 'bandwidth', 'code'),
    [
        ([0, 1, 2, 3, np.nan, 4, 5, 6], 8000, 'clock_drift'),
        ([0, 0, 0, np.nan, 2, 2], 8000, 'disturbance'),
        ([0, 0, 0, np.nan, 2, 2], 700, None),
        ([0, 0, 0, 30, 0, 0], 8000, None),
        ([0.3, 0.3, -0.3, -0.3], 24000, None),
    ],
)
def test_only_a_lag_beyond_flaws_and_stray_echoes_has_changed(samples, bandwidth, code):
    doubt = changing_lag(np.outer(samples, [0, 0, 1]) / 16000, bandwidth)
    assert (doubt and doubt.code) == code


def test_the_echo_of_a_single_vowel_gives_no_lag():
    blocks, lags = SimpleNamespace(hop=128, rate=16000), np.array([2, 2, 30, 2, 2]) / 16000
    squares = np.exp(-4j * np.pi * np.outer(np.arange(120) * 62.5, lags))[..., None] * np.ones(4)
    found = lags_of(blocks, Sensor(manifold_of(steering())), squares)
    np.testing.assert_allclose(found[:, 1], lags * [1, 1, np.nan, 1, 1])


def test_a_clock_that_drifts_among_talkers_is_named():
    measurement = vector_scenes.draw(0, array='pxy', sources='talkers', sound='bursts', seconds=9)
    samples = measurement.takes[0]
    times = np.arange(len(samples))
    samples[:, 2] = np.interp(times * (1 - 1e-4), times, samples[:, 2])
    calibration = calibrated(measurement)
    (reason,) = (one for one in calibration.findings if one.kind == 'reason')
    assert 'clocks drift apart' in reason.text
    assert reason.channels == (2,)
    assert (calibration.gains == 1).all()


@pytest.mark.parametrize('seed', [4, 148])
def test_a_change_of_talker_is_no_slip(seed):
    measurement = vector_scenes.draw_everyday(seed, arrays=vector_scenes.SINGLE, sources='talkers')
    assert not {'disturbance', 'clock_drift', 'recorder_offset'} & set(codes_of(calibrated(measurement)))


@pytest.mark.parametrize('departure', ['independent growing', 'independent'])
def test_flawed_patterns_leave_the_stated_sources_and_the_polarity(departure):
    measurement = short(0, array='pxy', pattern=0.15, departure=departure, known=True)
    calibration = calibrated(measurement)
    assert calibration.reliable
    assert (calibration.polarity == 1).all()
    assert min(troubles.judged(calibration, measurement.gains, everyday_scenes.BAND).coverage) > 0.6
    np.testing.assert_allclose(calibration.source_positions, np.hstack(measurement.known))


def test_flawed_patterns_do_not_spoil_a_matched_sensor():
    measurement = short(1, pattern=0.15, sensors='matched')
    assert np.less(errors_of(calibrated(measurement), measurement), (0.2, 1.2)).all()


def test_stated_directions_show_an_inverted_channel():
    measurement = short(2, known=True, pattern=0.08)
    vector_faults.scale(measurement, np.array([1, 1, 1, -1]))
    calibration = calibrated(measurement)
    assert calibration.polarity.tolist() == [1, 1, 1, -1]
    assert 'inverted_axis' in codes_of(calibration, 'note')


def test_a_late_channel_is_repaired_and_named():
    measurement = short(3, sensors='mems')
    setup_faults.delay(measurement, np.array([0, 0, 0, 5]))
    calibration = calibrated(measurement)
    assert calibration.delays[3] * measurement.rate == pytest.approx(5, abs=0.1)
    assert [one.channels for one in calibration.findings if one.code == 'converter_delays'] == [(3,)]
    assert np.less(errors_of(calibration, measurement), (0.1, 1)).all()


def test_n3d_given_as_ambix_is_repaired_and_named():
    measurement = short(4, sensors='matched')
    vector_faults.scale(measurement, np.sqrt([1, 3, 3, 3]))
    calibration = calibrated(measurement)
    assert calibration.reliable
    assert any('N3D' in note for note in calibration.notes)
    assert np.less(errors_of(calibration, measurement), (0.1, 1)).all()


def one_wrong_direction(measurement):
    measurement.known[2] = -measurement.known[2]


@pytest.mark.parametrize(
    ('fixed', 'spoil', 'code'),
    [
        ({}, lambda one: vector_faults.reorder(one, [1, 0, 2, 3]), 'swapped_channels'),
        ({'known': True}, lambda one: vector_faults.reorder(one, [0, 3, 2, 1]), 'swapped_channels'),
        ({'known': True}, lambda one: vector_faults.reorder(one, [0, 3, 1, 2]), 'ambisonics_convention'),
        ({'known': True}, one_wrong_direction, 'stated_directions'),
        ({}, lambda one: setup_faults.common_pickup(one, np.random.default_rng(0)), 'electrical_pickup'),
        ({'seconds': 1}, lambda one: setup_faults.delay(one, np.array([0, 0, 0, 120])), 'recorder_offset'),
        ({'sources': 'one', 'sound': 'tones', 'field': 'room 0.35 s'}, lambda one: None, 'tones'),
        ({'sources': 'three', 'known': True}, lambda one: None, 'too_many_sources'),
    ],
)
def test_what_is_in_doubt_is_named_and_not_applied(fixed, spoil, code):
    measurement = short(5, **fixed)
    spoil(measurement)
    calibration = calibrated(measurement)
    assert codes_of(calibration, 'reason')[:1] == [code]
    assert (calibration.gains == 1).all()


def test_takes_from_one_direction_leave_the_levels_alone():
    one = short(5, sources='one', seconds=1.2)
    measurement = replace(one, takes=np.split(one.takes[0], 3))
    calibration = calibrated(measurement)
    assert codes_of(calibration, 'reason') == ['too_few_directions']
    np.testing.assert_allclose(np.abs(calibration.gains), 1)


def test_a_step_of_a_velocity_gain_and_a_dead_channel_are_named():
    measurement = vector_scenes.draw(6, sources='takes', count=3, seconds=2)
    channel = 1 + int(np.argmax(measurement.takes[0].std(axis=0)[1:]))
    measurement.takes[0][20000:, channel] *= 2
    assert 'disturbance' in codes_of(calibrated(measurement))
    measurement = short(6)
    vector_faults.scale(measurement, np.array([1, 1, 0, 1]))
    assert codes_of(calibrated(measurement), 'bad_channel') == ['dead_channel']


@pytest.mark.parametrize('speakers', [measured.ROOM_SPEAKERS, measured.LIVE_SPEAKERS])
def test_a_sensor_differenced_from_measured_microphones(data, speakers):
    takes, steer, gains = measured.room7_sensor(data, speakers, np.random.default_rng(0), seconds=1.2)
    calibration = troubles.quietly(takes, steer)
    outcome = troubles.judged(calibration, lambda f: np.tile(gains, (len(f), 1)), measured.DIFFERENCED_BAND)
    assert calibration.reliable
    assert np.less(outcome.after, (0.7, 4)).all()


def test_a_first_phase_on_the_wrong_side_does_not_end_as_an_inversion(monkeypatch):
    measurement, found = short(3, sensors='mems'), estimator.align
    measurement.responses[:, 2] *= (turn := np.exp(-1j * np.radians(50)))
    for take in measurement.takes:
        take[:] = np.fft.irfft(np.fft.rfft(take, axis=0) * [1, 1, turn, 1], axis=0)

    def misled(*arguments):
        alignment = found(*arguments)
        return replace(alignment, logs=np.where(np.arange(4) == 2, alignment.logs.real + 1.4j, alignment.logs))

    monkeypatch.setattr(estimator, 'align', misled)
    assert errors_of(calibrated(measurement), measurement)[1] < 3


def test_a_new_talker_in_a_live_room_is_no_step_of_one_axis():
    measurement = vector_scenes.draw(310006, sources='talkers', sound='bursts', seconds=30, field='room 0.7 s')
    calibration = calibrated(measurement)
    assert not calibration.bad_channels and np.less(errors_of(calibration, measurement), (0.5, 3)).all()
