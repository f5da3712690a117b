"""`SelfCalibratedSpectra` as a block: its inputs, its consumers, its warnings and its errors."""

import pickle
import re

import acoular as ac
from acoular.aiaa import CsmAIAABenchmark

import numpy as np
import pytest
import scenes
from block_scenes import (
    MICS,
    PROBLEMS,
    RATE,
    Levels,
    imported,
    recorded,
    selfcal,
    spectra,
    without_gains,
    write_aiaa_csm,
    write_recording,
)
from block_scenes import quick_cache_files as quick_cache_files

import acoular_selfcal as sc
from acoular_selfcal.blocks.recordings import Blocks, source_numbering

pytestmark = [
    pytest.mark.filterwarnings('ignore:The calibration is not reliable'),
    pytest.mark.usefixtures('quick_cache_files'),
]

BEAMFORMERS = {
    'Base': {},
    'Functional': {'gamma': 4},
    'Capon': {},
    'Eig': {},
    'Music': {},
    'Orth': {'n': 2},
    'Cleansc': {},
    'Clean': {'n_iter': 10},
    'Damas': {'n_iter': 10},
    'DamasPlus': {},
    'CMF': {'method': 'NNLS'},
    'SODIX': {'n_iter': 3},
    'GIB': {'n': 1},
    'GridlessOrth': {'shgo': {'n': 16}},
}


@pytest.mark.parametrize('mode', ['none', 'individual', 'all', 'overwrite', 'readonly'])
def test_all_beamformers_take_it_in_every_caching_mode(mode):
    reference = selfcal()
    plain = imported(without_gains(reference.freq_data.csm, reference.calibration.gains))
    expected = {
        name: getattr(ac, f'Beamformer{name}')(freq_data=plain, steer=reference.steer, **traits).synthetic(2000)
        for name, traits in BEAMFORMERS.items()
    }
    ac.config.global_caching = mode
    PROBLEMS.clear()
    block = selfcal()
    for name, traits in BEAMFORMERS.items():
        found = getattr(ac, f'Beamformer{name}')(freq_data=block, steer=block.steer, **traits).synthetic(2000)
        assert np.allclose(found, expected[name], rtol=0, atol=1e-4 * expected[name].max()), name
    assert len(PROBLEMS) == 1


def test_every_kind_of_input_gives_the_same_result(tmp_path):
    expected = selfcal().csm
    raw, frequencies = spectra().csm, spectra().fftfreq()
    halved = ac.TimeSamples(data=np.insert(recorded() / 2, 3, 0, axis=1), sample_freq=RATE)
    inputs = [
        imported(np.asfortranarray(raw)),
        imported(raw.astype(np.complex64)),
        CsmAIAABenchmark(file=write_aiaa_csm(tmp_path / 'aiaa.h5', raw, frequencies)),
        spectra(source=ac.TimeSamples(file=write_recording(tmp_path / 'run.h5', recorded()))),
        spectra(source=ac.MaskedTimeOut(source=ac.Calib(source=halved, data=np.full(9, 2.0)), invalid_channels=[3])),
        sc.CalibratedSpectra(
            freq_data=spectra(), calibration=sc.Calibration(frequencies=frequencies, gains=np.ones(8))
        ),
    ]
    for freq_data in inputs:
        before = np.array(freq_data.csm)
        csm = selfcal(freq_data).csm
        assert np.allclose(csm[1:-1], expected[1:-1], rtol=1e-4, atol=0)
        assert csm.flags.c_contiguous and np.array_equal(csm, csm.conj().swapaxes(1, 2))
        assert np.array_equal(freq_data.csm, before) and not np.shares_memory(csm, freq_data.csm)


def test_it_is_lazy_solves_once_and_follows_every_input():
    PROBLEMS.clear()
    block = selfcal()
    beamformer = ac.BeamformerBase(freq_data=block, steer=block.steer)
    assert block.digest and block.basename and block.num_channels == 8 and len(block.fftfreq()) == 65
    assert not PROBLEMS and '_traits_cache_csm' not in vars(block.freq_data)
    changes = [
        lambda: None,
        lambda: block.trait_set(reference_channels=[1]),
        lambda: block.reference_channels.append(2),
        lambda: block.trait_set(num_sources=1, num_snapshots=np.inf, known_sources=(0.05, 0, 0.4)),
        lambda: block.trait_set(estimator=type('Other', (Levels,), {})()),
        lambda: block.trait_set(freq_range=(1000, 3000)),
        lambda: block.freq_data.trait_set(block_size=256),
        lambda: block.source.trait_set(data=recorded(1)),
        lambda: block.source.trait_set(sample_freq=2 * RATE),
        lambda: block.steer.env.trait_set(c=340),
        lambda: block.steer.grid.trait_set(z=0.5),
        lambda: block.steer.trait_set(mics=ac.MicGeom(pos_total=1.01 * MICS)),
        lambda: block.trait_set(freq_data=spectra()),
    ]
    digests = set()
    for count, change in enumerate(changes, 1):
        change()
        assert len(PROBLEMS) == count - 1
        digests.add(beamformer.digest)
        beamformer.synthetic(2000)
        assert np.allclose(block.csm, without_gains(block.freq_data.csm, block.calibration.gains))
        assert np.allclose(block.eigvals, np.linalg.eigvalsh(block.csm))
        assert len(PROBLEMS) == len(digests) == count
    block.steer.steer_type, block.progress = 'classic', True
    assert block.calibration and len(PROBLEMS) == len(changes)


def test_settings_of_the_estimator_count_and_a_pickled_block_works():
    block = selfcal(imported(), estimator=sc.CovarianceFit())
    digest = block.digest
    assert pickle.loads(pickle.dumps(block)).digest == digest
    block.estimator.pooling = False
    assert block.digest != digest


@pytest.mark.parametrize(('window', 'overlap'), [('Rectangular', 'None'), ('Hanning', '50%'), ('Blackman', '87.5%')])
def test_averages_predict_the_scatter_and_snapshots_average_to_the_csm(window, overlap):
    noise = spectra(np.random.default_rng(0).normal(size=(2000, 40)), window=window, overlap=overlap)
    blocks, powers = Blocks(noise), np.einsum('fii->fi', noise.csm).real[4:-4]
    assert blocks.averages == pytest.approx(powers.mean() ** 2 / powers.var(), rel=0.12)
    for index in (7, 8, 2):
        snapshots = blocks(noise.fftfreq()[index])
        assert np.allclose(snapshots.T @ snapshots.conj() / len(snapshots), noise.csm[index])


def test_several_recordings_reach_the_estimator_together():
    PROBLEMS.clear()
    recordings = [spectra(), spectra(recorded(1)[:3200])]
    block = selfcal(recordings, known_sources=[None, (0, 0, 1)])
    assert np.allclose(block.csm, without_gains(recordings[0].csm, block.calibration.gains))
    assert [(take.num_snapshots, take.known_sources.shape[1]) for take in PROBLEMS[0].takes] == [(50, 0), (25, 1)]
    recordings[1].source.stop = 1280
    assert block.calibration.settings['num_snapshots'] == [50, 10]


def test_numbers_follow_a_chain_of_masks():
    first = ac.MaskedTimeSamples(data=np.ones((4, 8)), invalid_channels=[1, 7, 99])
    numbering = source_numbering(ac.MaskedTimeOut(source=ac.TimePower(source=first), invalid_channels=[1, 3]), 4)
    assert (numbering.numbers.tolist(), numbering.masked) == ([0, 3, 5, 6], [1, 2, 4, 7])


def test_one_warning_gives_a_mask_that_works():
    data = recorded()
    data[:, [3, 6]] = 0
    block = selfcal(spectra(data))
    block.source.invalid_channels = block.steer.mics.invalid_channels = [1]
    with pytest.warns(sc.SelfCalWarning, match=r'channel 2 \(unmasked 3\)') as caught:
        _ = block.csm, block.eigvals, block.calibration
    (warning,) = [each for each in caught if 'invalid_channels' in str(each.message)]
    assert warning.filename == __file__ and block.calibration.bad_channels == [2, 5]
    assert re.search(r'invalid_channels=\[1, 3, 6\]', str(warning.message))
    block.source.invalid_channels = block.steer.mics.invalid_channels = [1, 3, 6]
    assert block.calibration.bad_channels == [] and block.calibration.channel_numbers.tolist() == [0, 2, 4, 5, 7]


def test_a_mixer_that_adds_into_its_source_is_read_once():
    ac.config.global_caching = 'all'
    first, second = (ac.TimeSamples(data=recorded() * scale, sample_freq=RATE) for scale in (0.25, 0.75))
    block = selfcal(spectra(source=ac.Mixer(source=first, sources=[second])))
    assert np.allclose(block.csm, without_gains(spectra().calc_csm(), block.calibration.gains))


def spoilt(index, value):
    csm = spectra().csm
    csm[index] = value
    return imported(csm)


def with_nan():
    data = recorded()
    data[100, 2] = np.nan
    return spectra(data)


def masked(channel):
    return spectra(
        source=ac.MaskedTimeSamples(data=np.tile(recorded(), 2)[:, :9], sample_freq=RATE, invalid_channels=[channel])
    )


def endless():
    source = type('Endless', (ac.SamplesGenerator,), {'result': lambda self, num: iter(int, 1)})
    return spectra(source=source(num_samples=-1, num_channels=8, sample_freq=RATE))


BAD_INPUT = {
    'has 7 channels, but the geometry has 8': lambda: selfcal(spectra(recorded()[:, :7])),
    'less than one block': lambda: selfcal(spectra(recorded()[:127])),
    r'not finite.*\[2\]': lambda: selfcal(with_nan()),
    'not finite at 187.5 Hz': lambda: selfcal(spoilt((3, 1, 2), np.inf)),
    'not Hermitian': lambda: selfcal(imported(np.triu(spectra().csm))),
    'negative autopowers': lambda: selfcal(spoilt((3, 1, 1), -1)),
    'diagonal': lambda: selfcal(imported(spectra().csm * (1 - np.eye(8)))),
    'endless': lambda: selfcal(endless()),
    r'\[8, -1\] are out of range': lambda: selfcal(reference_channels=[0, 8, -1]),
    '65 frequencies': lambda: selfcal(imported(spectra().csm[1:])),
    'needs its frequencies': lambda: selfcal(ac.PowerSpectraImport(csm=spectra().csm)),
    'hold no CSM': lambda: selfcal(ac.PowerSpectraImport()),
    'No cross-spectra': lambda: selfcal([]),
    'No source': lambda: selfcal(ac.PowerSpectra()),
    'No steering': lambda: selfcal(steer=None),
    'no grid': lambda: selfcal(steer=ac.SteeringVector(mics=ac.MicGeom(pos_total=MICS))),
    'selects no bin': lambda: selfcal(spectra(ind_low=20, ind_high=10)),
    'num_sources': lambda: selfcal(num_sources=1, known_sources=np.ones((3, 2))),
    'num_snapshots': lambda: selfcal(num_snapshots=0),
    'three rows': lambda: selfcal(known_sources=[[0, 0, 1]]),
    '1 entries for 2': lambda: selfcal([spectra(), spectra()], known_sources=[(0, 0, 1)]),
    'other frequencies': lambda: selfcal([spectra(), spectra(block_size=256)]),
    'mask different channels': lambda: selfcal([masked(1), masked(2)]),
    'limit of 4,096': lambda: selfcal(spectra(np.broadcast_to(0.0, (128, 5000)))),
    'smaller block size': lambda: selfcal(spectra(np.broadcast_to(0.0, (2**14, 400)), block_size=2**14)),
    'coarser grid': lambda: selfcal(
        steer=ac.SteeringVector(mics=ac.MicGeom(pos_total=MICS), grid=ac.RectGrid(increment=1e-6))
    ),
}


@pytest.mark.parametrize('message', BAD_INPUT)
def test_bad_input_raises_when_the_result_is_asked_for(message):
    block = BAD_INPUT[message]()
    assert block.digest
    for name in ('csm', 'calibration'):
        with pytest.raises(ValueError, match=message):
            getattr(block, name)


def test_files_that_acoular_silently_failed_to_load(tmp_path):
    text = tmp_path / 'comma.xml'
    text.write_text('<a><pos x="0,1" y="0" z="0" factor="1,5"/></a>')
    replaced = ac.TimeSamples(file=write_recording(tmp_path / 'good.h5', recorded()))
    replaced.file = text
    stale_geometry = selfcal()
    stale_geometry.steer.mics.file = text
    no_rate = write_recording(tmp_path / 'no_rate.h5', recorded(), sample_freq='8000')
    for block, message in (
        (stale_geometry, 'failed to load the geometry'),
        (selfcal(spectra(source=ac.TimeSamples(file=text))), 'failed to load the recording'),
        (selfcal(spectra(source=replaced)), 'failed to load the recording'),
        (selfcal(spectra(source=ac.TimeSamples(file=no_rate))), '1 Hz'),
        (selfcal(spectra(source=ac.Calib(source=spectra().source, file=text))), 'failed to load the level'),
        (selfcal(CsmAIAABenchmark(file=no_rate)), 'AIAA'),
    ):
        with pytest.raises(ValueError, match=message):
            ac.BeamformerBase(freq_data=block, steer=block.steer).synthetic(1000)


@pytest.mark.filterwarnings('ignore::acoular_selfcal.SelfCalWarning')
@pytest.mark.parametrize(
    'make',
    [
        lambda: selfcal(spectra(recorded()[:128], ind_low=0, ind_high=None)),
        lambda: selfcal(spectra(np.zeros((512, 8)))),
        lambda: selfcal(spoilt(slice(10, 30), 0)),
        lambda: selfcal(imported(), num_snapshots=np.inf),
        lambda: selfcal(ac.PowerSpectraImport(csm=spectra().csm[20:21], frequencies=1250.0)),
    ],
    ids=['one block', 'silence', 'silent bins', 'exact', 'one bin'],
)
def test_thin_data_give_finite_output_with_the_default_estimator(make):
    block = make()
    block.estimator = sc.CovarianceFit()
    assert np.isfinite(block.csm).all() and np.isfinite(block.eigvecs).all()


def test_calibrating_the_corrected_samples_again_finds_nothing():
    rng, mics = np.random.default_rng(5), scenes.spiral(24)
    data = scenes.record(mics, scenes.three_sources(mics, rng), rng, scenes.drifted(24, rng), 4, 16000)
    raw, steer = scenes.spectra_of(data, 16000, 256), scenes.steering_for(mics, 21)
    first = sc.SelfCalibratedSpectra(freq_data=raw, steer=steer).calibration
    stream = sc.CalibratedSamples(source=raw.source, calibration=first)
    corrected = ac.PowerSpectra(source=stream, block_size=256, window='Hanning', overlap='50%')
    again = sc.SelfCalibratedSpectra(freq_data=corrected, steer=steer).calibration
    (before_db, before_deg), (after_db, after_deg) = (scenes.rms_errors(each.gains[8:-8], 1) for each in (first, again))
    assert before_db > 1 and before_deg > 10 and after_db <= 0.1 and after_deg <= 1
