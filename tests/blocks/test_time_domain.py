"""`CalibratedSamples`, and the blocks for rehearsing a measurement."""

import tracemalloc
from itertools import islice

import acoular as ac

import numpy as np
import pytest
import scenes
import tables
from hypothesis import given
from hypothesis import strategies as st

import acoular_selfcal as sc

RATE = 16000


def collect(block, num=4096):
    return np.concatenate([piece.copy() for piece in block.result(num)])


def samples_of(data, **traits):
    return ac.MaskedTimeSamples(data=data, sample_freq=RATE, **traits)


def faulty_gains(frequencies):
    """Six drifted channels, among them an inverted, a weak, a late and an early one."""
    late = np.array([0, 0, 0, 8, -7.5, 0]) / RATE
    drift = scenes.drifted(6, np.random.default_rng(0))(frequencies)
    return drift * [1, -1, 0.1, 1, 1, 1] * np.exp(-2j * np.pi * np.outer(frequencies, late))


def calibration(block_size=1024, rate=RATE):
    frequencies = np.fft.rfftfreq(block_size, 1 / rate)
    return sc.Calibration(frequencies=frequencies, gains=faulty_gains(frequencies))


class Endless(ac.SamplesGenerator):
    def result(self, num):
        while True:
            yield np.ones((num, self.num_channels))


@pytest.mark.parametrize(('block_size', 'rate'), [(1024, RATE), (256, 48000)])
def test_its_csm_agrees_with_the_calibrated_spectra(block_size, rate):
    rng = np.random.default_rng(0)
    data = scenes.record(scenes.spiral(6, 0.1), np.array([[0.1], [0], [1]]), rng, faulty_gains, 4, RATE, snr=30)
    known = calibration(block_size, rate)
    stream = sc.CalibratedSamples(source=samples_of(data), calibration=known)
    in_time = ac.PowerSpectra(source=stream, window='Hanning', overlap='50%').csm
    in_frequency = sc.CalibratedSpectra(freq_data=scenes.spectra_of(data, RATE), calibration=known).csm
    quotient = (in_time / in_frequency)[4:-4]
    assert np.sqrt(np.mean((10 * np.log10(np.abs(quotient))) ** 2)) < 0.05
    assert np.sqrt(np.mean(np.angle(quotient, deg=True) ** 2)) < 0.5


@pytest.mark.parametrize('frequency', [40, 1234.5, 7900])
def test_a_tone_comes_out_with_its_true_level_and_phase(frequency):
    tone = np.exp(2j * np.pi * frequency / RATE * np.arange(20000))[:, None]
    recorded = (tone * faulty_gains(np.array([frequency]))).real
    output = collect(sc.CalibratedSamples(source=samples_of(recorded), calibration=calibration()))
    assert np.abs(output - tone.real)[2100:-2100].max() < 2e-3


@given(length=st.sampled_from([1, 100, 12288, 14336, 14337, 30000]), num=st.integers(1, 20000))
def test_the_output_is_the_same_for_any_block_size(length, num):
    data = np.random.default_rng(length).integers(-1000, 1000, (length, 6), dtype=np.int16)
    original = data.copy()
    stream = sc.CalibratedSamples(source=samples_of(data), calibration=calibration())
    blocks = list(stream.result(num))
    assert all(len(block) == num for block in blocks[:-1]) and 0 < len(blocks[-1]) <= num
    assert np.array_equal(np.concatenate(blocks), collect(stream, 777))
    assert sum(map(len, blocks)) == stream.num_samples == length
    assert np.array_equal(data, original)


def test_whole_samples_of_delay_and_polarity_are_undone_to_the_last_sample():
    data = np.random.default_rng(0).normal(size=(30000, 2))
    frequencies = np.fft.rfftfreq(128, 1 / RATE)
    gains = [1, -2] * np.exp(-2j * np.pi * np.outer(frequencies, [0, 8]) / RATE)
    output = collect(
        sc.CalibratedSamples(source=samples_of(data), calibration=sc.Calibration(frequencies=frequencies, gains=gains))
    )
    assert np.allclose(output[:, 0], data[:, 0], atol=1e-12)
    assert np.allclose(output[:, 1], np.r_[data[8:, 1], np.zeros(8)] / -2, atol=2e-4)


def test_an_endless_source_needs_constant_memory():
    stream = sc.CalibratedSamples(
        source=Endless(sample_freq=RATE, num_channels=6, num_samples=-1), calibration=calibration()
    )
    blocks, peaks = stream.result(1024), []
    tracemalloc.start()
    for count in (50, 500):
        assert sum(len(block) for block in islice(blocks, count)) == 1024 * count
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert stream.num_samples == -1 and peaks[1] < 1.1 * peaks[0]


def test_it_feeds_the_time_beamformer_and_the_file_writer(tmp_path):
    mics, point = ac.MicGeom(pos_total=scenes.spiral(6, 0.5)), np.array([[0.0], [0], [1]])
    signal = ac.SineGenerator(freq=300, sample_freq=RATE, num_samples=16000)
    true = ac.PointSource(signal=signal, mics=mics, loc=point)
    known = calibration()
    spoilt = sc.GainErrors(source=true, gains=known.gains, frequencies=known.frequencies)
    stream = sc.CalibratedSamples(source=spoilt, calibration=known)
    steer = ac.SteeringVector(grid=ac.ImportGrid(pos=point), mics=mics)
    beams = [collect(ac.BeamformerTime(source=source, steer=steer))[4000:12000] for source in (true, stream)]
    assert np.allclose(*beams, atol=2e-3)
    ac.WriteH5(source=stream, file=tmp_path / 'out.h5').save()
    with tables.open_file(tmp_path / 'out.h5') as file:
        assert np.allclose(file.root.time_data[:], collect(stream), atol=1e-6)


def test_further_masks_pick_their_own_filters_and_other_arrays_are_refused():
    data = np.random.default_rng(0).normal(size=(500, 6))
    whole = collect(sc.CalibratedSamples(source=samples_of(data), calibration=calibration()))
    masked = collect(sc.CalibratedSamples(source=samples_of(data, invalid_channels=[1]), calibration=calibration()))
    assert np.allclose(masked, np.delete(whole, 1, axis=1))
    with pytest.raises(ValueError, match='another array'):
        collect(sc.CalibratedSamples(source=samples_of(data[:, :5]), calibration=calibration()))
    with pytest.warns(sc.SelfCalWarning, match='Outside its band'):
        collect(sc.CalibratedSamples(source=samples_of(data), calibration=calibration(rate=8000)))


def test_gain_errors_do_what_their_response_says():
    data = np.random.default_rng(0).normal(size=(2**15, 1)) * np.ones(4)
    errors = sc.GainErrors(source=samples_of(data), gains=[1, 2j, -0.5, 0], delays=[0, 0, 2.5 / RATE, 0])
    spectra = ac.PowerSpectra(source=errors, window='Hanning', block_size=512)
    frequencies = spectra.fftfreq()[3:-3]
    expected = [1, 2j, -0.5, 0] * np.exp(-2j * np.pi * np.outer(frequencies, [0, 0, 2.5 / RATE, 0]))
    assert np.allclose(errors.response(frequencies), expected)
    assert np.allclose(spectra.csm[3:-3, :, 0] / spectra.csm[3:-3, :1, 0], expected, atol=0.01)
    errors.gains = [1, 2]
    with pytest.raises(ValueError, match='4 channels'):
        collect(errors)


def test_the_pressure_of_a_simulated_monopole_is_that_of_acoulars():
    mics = sc.VectorSensorGeom(sensor_pos=scenes.spiral(3))
    shared = {
        'signal': ac.SineGenerator(freq=250, sample_freq=RATE, num_samples=1024),
        'mics': mics,
        'loc': (0.2, 0.1, 0.5),
    }
    ours, theirs = collect(sc.VectorSensorSource(**shared)), collect(ac.PointSource(up=64, **shared))
    assert np.allclose(ours[:, ::3], theirs[:, ::3], atol=4e-3)


def test_simulated_intensity_points_away_from_the_source():
    mics = sc.VectorSensorGeom(sensor_pos=[0, 0, 0], components='pxyz', velocity_unit='m/s', velocity_sign='physical')
    signal = ac.WNoiseGenerator(sample_freq=RATE, num_samples=4000)
    for place, spreading in (({'loc': (0, 0.3, 0.4)}, 4), ({'direction': (90, np.degrees(np.arcsin(0.8)))}, 1)):
        data = collect(sc.VectorSensorSource(signal=signal, mics=mics, **place))
        expected = -np.array([0, 0.6, 0.8]) * spreading * np.mean(signal.signal() ** 2) / (1.204 * 343)
        assert np.allclose(data[:, 0] @ data[:, 1:] / 4000, expected, rtol=2e-3)
    for place in ({}, {'loc': (0, 0, 0)}, {'loc': (1, 2)}, {'direction': (1, 0, 0)}):
        with pytest.raises(ValueError, match=r'loc|direction'):
            collect(sc.VectorSensorSource(signal=signal, mics=mics, **place))


def test_spectra_of_the_output_follow_samples_that_acoular_takes_for_the_same():
    data = np.random.default_rng(0).normal(size=(2048, 6))
    data[0] = 0
    source = samples_of(data)
    spectra = ac.PowerSpectra(source=sc.CalibratedSamples(source=source, calibration=calibration()))
    before, digest = spectra.csm, source.digest
    source.data = 2 * data
    assert source.digest == digest and np.allclose(spectra.csm, 4 * before)


def test_spectra_downstream_follow_each_block_without_anyone_asking_for_a_digest():
    signal = ac.WNoiseGenerator(sample_freq=RATE, num_samples=1024)
    source = sc.VectorSensorSource(signal=signal, mics=sc.VectorSensorGeom(sensor_pos=scenes.spiral(2)), direction=0)
    errors = sc.GainErrors(source=ac.process.SamplesBuffer(source=source, length=2048))
    stream = sc.CalibratedSamples(source=errors, calibration=calibration())
    for block, change in (
        (source, {'direction': 40}),
        (errors, {'gains': 2}),
        (stream, {'calibration': sc.Calibration(frequencies=[0, RATE], gains=np.ones(6))}),
    ):
        spectra = ac.PowerSpectra(source=block)
        before = spectra.csm
        assert spectra.csm is before
        block.trait_set(**change)
        assert not np.allclose(spectra.csm, before)
