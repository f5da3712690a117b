"""Users' recordings give the samples that they hold, or an error that names the cause."""

import pickle
import shutil

import acoular as ac
from acoular.aiaa import CsmAIAABenchmark, TimeSamplesAIAABenchmark

import h5py
import numpy as np
import pytest
import soundfile
import tables

import acoular_selfcal as sc

RATE = 48000
COUNTS = np.random.default_rng(0).integers(-20000, 20000, (5000, 4)).astype(np.int16)


def samples_of(recording, num=300):
    blocks = list(recording.result(num))
    assert {len(block) for block in blocks[:-1]} <= {num}
    assert blocks[0].dtype == float
    return np.concatenate(blocks)


@pytest.fixture
def write(tmp_path):
    def write(data=COUNTS, name='time_data', rate=RATE, root_rate=None, others=(), **options):
        path = tmp_path / 'run.h5'
        with h5py.File(path, 'w') as file:
            dataset = file.create_dataset(name, data=data, **options)
            for node, value in ((dataset, rate), (file, root_rate)):
                if value is not None:
                    node.attrs['sample_freq'] = value
            file.update(others)
        return path

    return write


LAYOUTS = {
    'integers': {},
    'floats': {'data': COUNTS.astype('f4')},
    'big-endian': {'data': COUNTS.astype('>i4')},
    'compressed': {'compression': 'gzip'},
    'compressed with LZF': {'compression': 'lzf', 'data': COUNTS.astype(float)},
    'rate as text': {'rate': '48000'},
    'rate as bytes': {'rate': np.bytes_(b'48000.')},
    'rate with unit': {'rate': '48,0 kHz'},
    'rate in an array': {'rate': np.array([48000.0])},
    'rate as text in an array': {'rate': ['48000 Hz']},
    'rate on the root': {'rate': None, 'root_rate': RATE},
    'rate as a dataset': {'rate': None, 'others': {'fs': [[48000.0]]}},
    'sole dataset': {'name': 'run 1/mic data'},
    'beside a time axis': {'name': 'p', 'others': {'t': np.arange(5000.0), 'note': 'text'}},
    'beside other data': {'others': {'positions': np.ones((4, 3))}},
    'channels first': {'data': COUNTS.T},
}


@pytest.mark.parametrize('layout', LAYOUTS.values(), ids=LAYOUTS)
def test_every_hdf5_layout_gives_the_same_samples(write, layout):
    recording = sc.read_recording(write(**layout))
    assert (recording.sample_freq, recording.num_samples, recording.num_channels) == (RATE, 5000, 4)
    np.testing.assert_array_equal(samples_of(recording), COUNTS)


@pytest.mark.parametrize('rate', [RATE, '48000', [RATE], (48000.0,), np.array([RATE])], ids=repr)
def test_pytables_files(tmp_path, rate):
    with tables.open_file(tmp_path / 'run.h5', 'w') as file:
        filters = tables.Filters(5, 'blosc')
        file.create_earray('/', 'time_data', obj=COUNTS, filters=filters).attrs.sample_freq = rate
    recording = sc.read_recording(tmp_path / 'run.h5')
    assert recording.sample_freq == RATE
    np.testing.assert_array_equal(samples_of(recording), COUNTS)


@pytest.mark.parametrize(
    'coding',
    ['WAV PCM_16', 'WAV PCM_24', 'WAV PCM_32', 'WAV FLOAT', 'WAV DOUBLE', 'WAVEX PCM_24', 'RF64 PCM_24', 'FLAC PCM_24'],
)
def test_audio_files_are_scaled_to_full_scale(tmp_path, coding):
    container, subtype = coding.split()
    data = COUNTS if 'PCM' in subtype else COUNTS / 2**15
    soundfile.write(tmp_path / 'RUN.WAV', data, RATE, subtype, format=container)
    recording = sc.read_recording(tmp_path / 'RUN.WAV')
    assert recording.sample_freq == RATE
    np.testing.assert_array_equal(samples_of(recording), COUNTS / 2**15)


@pytest.mark.parametrize(
    ('layout', 'cause'),
    [
        ({'rate': None}, 'does not state its sample rate.*--sample-freq'),
        ({'rate': 1.0}, '--sample-freq'),
        ({'rate': np.nan}, '--sample-freq'),
        ({'rate': 'fast'}, "'fast'.*--sample-freq"),
        ({'rate': '48,000'}, '--sample-freq'),
        ({'rate': [44100, 48000]}, '--sample-freq'),
        ({'root_rate': 44100}, '44100 Hz and 48000 Hz'),
        ({'name': 'a', 'others': {'b': COUNTS}}, '/a, /b with --dataset'),
        ({'data': COUNTS.reshape(100, 200).T[:, :0]}, 'no samples'),
        ({'data': np.ones((200, 300))}, '--channel-axis'),
        ({'data': COUNTS + 1j}, 'real numbers'),
        ({'data': COUNTS[:, 0], 'name': 'mono'}, 'holds no recording'),
        ({'data': None, 'shape': (10**9, 10**5), 'dtype': 'f4', 'chunks': True}, 'more than the limit'),
    ],
    ids=lambda value: value if isinstance(value, str) else '',
)
def test_an_ambiguous_file_is_refused_with_the_cause(write, layout, cause):
    with pytest.raises((ValueError, OSError), match=cause):
        sc.read_recording(write(**layout))


def test_keywords_settle_what_the_file_leaves_open(write):
    wide = np.arange(200.0 * 300).reshape(200, 300)
    path = write(wide, 'a', rate=None, others={'b': COUNTS})
    recording = sc.read_recording(path, sample_freq=1000, dataset='a', channel_axis=1)
    assert recording.sample_freq == 1000
    np.testing.assert_array_equal(samples_of(recording), wide)
    with pytest.warns(sc.SelfCalWarning, match='states 48000 Hz'):
        assert sc.read_recording(write(), sample_freq=44100).sample_freq == 44100


def test_damaged_and_foreign_files(write, tmp_path):
    path = write()
    path.write_bytes(path.read_bytes()[:20000])
    with pytest.raises(OSError, match='damaged or cut short'):
        sc.read_recording(path)
    path.write_text('x,y,z\n' * 10)
    with pytest.raises(ValueError, match=r'not a readable HDF5, WAV, .* but text'):
        sc.read_recording(path)
    soundfile.write(tmp_path / 'lossy.ogg', COUNTS[:, :2], RATE)
    with pytest.raises(ValueError, match='alters level and phase'):
        sc.read_recording(tmp_path / 'lossy.ogg')
    cut = tmp_path / 'cut.wav'
    soundfile.write(cut, COUNTS, RATE)
    cut.write_bytes(cut.read_bytes()[:-8000])
    with pytest.warns(sc.SelfCalWarning, match='shorter than its header'):
        np.testing.assert_array_equal(samples_of(sc.read_recording(cut)), COUNTS[:4000] / 2**15)


def test_masks_slices_and_pickles(write):
    recording = sc.read_recording(write(), invalid_channels=[2])
    recording.trait_set(start=100, stop=1050)
    copy = pickle.loads(pickle.dumps(recording))
    assert copy.digest == recording.digest
    np.testing.assert_array_equal(samples_of(copy), COUNTS[100:1050, [0, 1, 3]])
    for key in (-1, np.s_[10:500:7, 1:], np.s_[3, 2], np.s_[::-1], np.s_[5:5], [4, 2]):
        np.testing.assert_array_equal(recording.data[key], COUNTS[key])


def test_long_files_are_read_in_pieces(write):
    data = np.arange(600_000 * 4, dtype='i4').reshape(-1, 4)
    np.testing.assert_array_equal(samples_of(sc.read_recording(write(data)), num=1000), data)


def test_two_recordings_under_one_name_never_share_a_cached_csm(write):
    ac.config.global_caching = 'all'
    louder = COUNTS.astype(float)
    louder[1:] *= 2
    first = sc.read_recording(write())
    power = ac.PowerSpectra(source=first).csm[:].real.sum()
    second = sc.read_recording(write(louder))
    assert ac.PowerSpectra(source=second).csm[:].real.sum() == pytest.approx(4 * power, rel=0.01)
    with pytest.raises(OSError, match='changed since it was opened'):
        next(first.result(128))


def test_measured_files_read_as_in_acoular(data):
    for file, reader in (
        ('formats/b11aTimeSeries.h5', TimeSamplesAIAABenchmark),
        ('airfoil/example_data.h5', ac.TimeSamples),
    ):
        ours, theirs = sc.read_recording(data / file), reader(file=data / file)
        assert ours.sample_freq == theirs.sample_freq
        np.testing.assert_array_equal(samples_of(ours), theirs.data[:])
    with pytest.raises(ValueError, match='holds no recording'):
        sc.read_recording(data / 'formats' / 'b11aTimeSeriesOpt.h5')


def test_aiaa_cross_spectra(data, tmp_path):
    original = data / 'formats' / 'b11aCsmEss.h5'
    ours, theirs = sc.read_recording(original), CsmAIAABenchmark(file=original)
    np.testing.assert_array_equal(ours.csm, theirs.csm)
    np.testing.assert_array_equal(ours.fftfreq(), theirs.fftfreq())
    np.testing.assert_array_equal(sc.read_recording(original, invalid_channels=[0]).csm, theirs.csm[:, 1:, 1:])

    copy = shutil.copyfile(original, tmp_path / original.name)
    with h5py.File(copy, 'a') as file:
        file['CsmData'].attrs['fftSign'] = [-1]
        for name in ('CsmData/csmReal', 'CsmData/csmImaginary', 'MetaData/dataLayout'):
            file[name] = file.pop(name)[:].T
    conjugate = sc.read_recording(copy)
    np.testing.assert_array_equal(conjugate.csm, theirs.csm.conj())
    assert conjugate.digest != ours.digest
