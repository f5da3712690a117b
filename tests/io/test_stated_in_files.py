"""What a file states is honoured, or refused by name."""

import struct
import subprocess
import sys

import acoular as ac

import h5py
import numpy as np
import pytest
import soundfile
import tables
from format_files import COUNTS, RATE, SAMPLES, read, write_hdf5

import acoular_selfcal as sc
from acoular_selfcal.io.formats import hdf5, sample_file

pytestmark = pytest.mark.filterwarnings('error::acoular_selfcal.SelfCalWarning')
FACTORS = np.array([1e-3, 2e-3, -4e-3, 5e-4])


@pytest.fixture
def path(tmp_path):
    return tmp_path / 'run.h5'


@pytest.mark.parametrize(
    ('layout', 'expected'),
    [
        ({'attributes': {'fs': RATE, 'scale_factor': FACTORS}}, COUNTS * FACTORS),
        ({'attributes': {'fs': RATE, 'ScaleFactor': FACTORS.astype('>f8')}, 'data': COUNTS.T}, COUNTS * FACTORS),
        ({'attributes': {'fs': RATE, 'scale_factor': 0.5, 'add_offset': FACTORS}}, COUNTS * 0.5 + FACTORS),
        ({'attributes': {'fs': RATE, 'scale_factor': '1e-3, 2e-3, -4e-3, 5e-4'}}, COUNTS * FACTORS),
        ({'others': {'scale_factor': FACTORS[:, None]}, 'data': COUNTS * 1.0}, COUNTS * FACTORS),
        ({'root': {'scaling_factor': 0.25}}, COUNTS * 0.25),
        ({'root': {'sensitivity': [50.0] * 4, 'gain': 20}}, COUNTS),
    ],
)
def test_scale_factors_are_applied(path, layout, expected):
    np.testing.assert_allclose(read(write_hdf5(path, **layout)), expected, rtol=1e-12)
    np.testing.assert_allclose(read(path, channels=[3, 1]), expected[:, [3, 1]], rtol=1e-12)


@pytest.mark.parametrize(
    ('root', 'cause'),
    [
        ({'scale_factor': FACTORS[:3]}, 'one for each of 4 channels'),
        ({'scale_factor': 'auto'}, "'scale_factor' must be one number"),
        ({'scale_factor': [1, 0, 1, 1]}, 'is zero'),
        ({'scale_factor': FACTORS, 'scaleFactor': 2}, 'twice'),
    ],
)
def test_unusable_scale_factors_are_refused(path, root, cause):
    with pytest.raises(ValueError, match=cause):
        read(write_hdf5(path, root=root))


@pytest.mark.parametrize(
    ('layout', 'name'),
    [
        ({'others': {'metadata/sensitivity_mV_Pa': [48, 50, 51, 47]}}, 'sensitivity_mV_Pa'),
        ({'root': {'scale_factor': 0.1}}, 'scale_factor'),
        ({'others': {'CsmBuild/frfReal': np.outer(FACTORS, np.ones(64))}}, 'frequency responses'),
    ],
)
def test_factors_of_open_meaning_are_named_and_not_applied(path, layout, name):
    with pytest.warns(sc.SelfCalWarning, match=name):
        np.testing.assert_array_equal(read(write_hdf5(path, SAMPLES, **layout)), SAMPLES)


@pytest.mark.parametrize(
    'attributes',
    [
        {'sample_rate': 51.2, 'units': 'kHz'},
        {'sample_rate': 51.2, 'sample_rate_unit': b'kS/s', 'units': 'Pa'},
        {'sample_rate': RATE, 'units': 'Pa'},
        {'fs_kHz': 51.2},
        {'sample_rate': np.array(RATE, '>i4')},
        {'sample_rate': np.array(RATE, '>u2')},
        {'sample_rate': np.array([RATE], '>f8')},
        {'sample_rate': [RATE] * 4},
        {'dt': np.float32(1 / RATE)},
        {'sample_interval_us': 1e6 / RATE},
    ],
    ids=str,
)
def test_the_rate_is_read_with_its_unit_and_byte_order(path, attributes):
    assert sc.read_recording(write_hdf5(path, attributes=attributes)).sample_freq == pytest.approx(RATE, rel=1e-12)


def test_a_rate_in_a_dataset_has_that_datasets_unit(path):
    def rate(unit, **options):
        with h5py.File(write_hdf5(path, attributes={}, others={'sample_rate': np.array(16, '>i2')}), 'a') as file:
            file['sample_rate'].attrs.update({'units': unit} if unit else {})
        return sc.read_recording(path, **options).sample_freq

    assert (rate('kHz'), rate('Hz'), rate('rpm', sample_freq=800)) == (16000, 16, 800)
    with pytest.raises(ValueError, match=r"'16' in rpm.*--sample-freq"):
        rate('rpm')
    with pytest.warns(sc.SelfCalWarning, match='without a unit.*only 16 Hz'):
        rate(None)


def test_the_rate_on_the_samples_comes_before_one_in_the_notes(path):
    assert sc.read_recording(write_hdf5(path, others={'metadata/sample_freq': 2 * RATE})).sample_freq == RATE


@pytest.mark.parametrize(
    'options',
    [
        {'compression': 'szip'},
        {'compression': 'gzip', 'libver': 'latest'},
        {'compression': 'gzip', 'libver': 'latest', 'maxshape': (None, 4), 'shuffle': True, 'fletcher32': True},
    ],
    ids=str,
)
def test_intact_files_of_other_writers(path, options):
    np.testing.assert_array_equal(read(write_hdf5(path, **options)), COUNTS)


def test_an_unknown_compression_is_named(path):
    with h5py.File(path, 'w') as file:
        node = file.create_dataset('time_data', (300, 4), 'i2', compression=300, allow_unknown_filter=True)
        node.id.write_direct_chunk((0, 0), b'packed')
    with pytest.raises(ValueError, match=r'plug-in 300.*gzip'):
        sc.read_recording(path, sample_freq=RATE)


def test_no_pickle_in_a_file_is_run(path, tmp_path):
    with tables.open_file(path, 'w') as file:
        node = file.create_earray('/', 'time_data', obj=COUNTS, filters=tables.Filters(5, 'blosc'))
        node.attrs.sample_freq = RATE
        node.attrs.note = file.root._v_attrs.note = np.bytes_(f'cos\nmkdir\n(V{tmp_path / "ran"}\ntR.'.encode())
    np.testing.assert_array_equal(read(path), COUNTS)
    assert not (tmp_path / 'ran').exists()


@pytest.mark.parametrize(('axis', 'rows', 'memory'), [(1, 700_000, 2**28), (0, 300_001, 1000)])
def test_long_chunks_are_unpacked_once(path, monkeypatch, axis, rows, memory):
    data = (np.arange(700_000 * 4) % 30011).astype('i2').reshape(-1, 4)
    chunks = (rows, 1) if axis else (1, rows)
    write_hdf5(path, data if axis else data.T, chunks=chunks, compression='gzip', compression_opts=1)
    reads, original = [], hdf5.read_dataset
    monkeypatch.setattr(hdf5, 'MOST_BYTES_IN_MEMORY', memory)
    monkeypatch.setattr(hdf5, 'read_dataset', lambda *arguments: reads.append(1) or original(*arguments))
    np.testing.assert_array_equal(read(path), data)
    assert len(reads) == 4 * -(-len(data) // rows)


RECORDER = """
import sys, h5py, numpy as np
file = h5py.File(sys.argv[1], 'w', libver='latest')
node = file.create_dataset('time_data', data=np.ones((500, 4)), maxshape=(None, 4))
node.attrs['sample_freq'] = 8000
file.swmr_mode = sys.argv[2] == 'swmr' or file.flush() or print(flush=True) or sys.exit(sys.stdin.read())
for value in (2, 3):
    print(flush=True)
    sys.stdin.readline()
    node.resize(len(node) + 500, axis=0)
    node[-500:] = value
    node.flush()
"""


def recorder(path, mode):
    command = [sys.executable, '-c', RECORDER, path, mode]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)


def test_a_file_that_is_still_being_written_gives_what_it_held(path):
    with recorder(path, 'swmr') as process:
        process.stdout.readline()
        with pytest.warns(sc.SelfCalWarning, match='still being written.*first 500 samples'):
            early = sc.read_recording(path)
        process.stdin.write(b'\n')
        process.stdout.readline()
        with pytest.warns(sc.SelfCalWarning, match='first 1,000 samples'):
            later = sc.read_recording(path)
        assert (early.data[:].sum(), later.data[:].sum()) == (2000, 6000) and early.digest != later.digest
        assert early.provenance == {'files': [{'name': 'run.h5'}]}


def test_a_file_that_another_program_holds_is_not_called_damaged(path):
    with recorder(path, 'plain') as process:
        process.stdout.readline()
        with pytest.raises(OSError, match='open in another program'):
            sc.read_recording(path)


def test_samples_in_other_files_count_for_the_digest_and_must_be_there(path, tmp_path):
    layout = h5py.VirtualLayout(COUNTS.shape, 'i2')
    layout[:] = h5py.VirtualSource('part.h5', 'time_data', COUNTS.shape)
    with h5py.File(path, 'w') as file:
        file.create_virtual_dataset('p', layout).attrs['fs'] = RATE
    with pytest.raises(ValueError, match=r'part\.h5, which is missing'):
        sc.read_recording(path)
    digests = set()
    for data in (COUNTS, -COUNTS):
        write_hdf5(tmp_path / 'part.h5', data)
        np.testing.assert_array_equal(read(path), data)
        digests.add(sc.read_recording(path).digest)
    assert len(digests) == 2


@pytest.mark.parametrize(
    ('container', 'subtype', 'channels'),
    [
        ('RF64', 'PCM_24', 4),
        ('WAV', 'FLOAT', 56),
        ('WAV', 'FLOAT', 64),
        ('WAVEX', 'PCM_16', 64),
        ('W64', 'PCM_16', 4),
        ('AIFF', 'PCM_16', 4),
    ],
)
def test_a_truncated_file_warns_and_a_whole_one_does_not(tmp_path, container, subtype, channels):
    path, samples = tmp_path / 'run.wav', np.tile(SAMPLES, channels // 4)
    soundfile.write(path, samples, RATE, subtype, format=container)
    np.testing.assert_array_equal(read(path), samples)
    width = channels * {'PCM_16': 2, 'PCM_24': 3, 'FLOAT': 4}[subtype]
    path.write_bytes(path.read_bytes()[: -1000 * width + 1])
    with pytest.warns(sc.SelfCalWarning, match='shorter than its header'):
        np.testing.assert_array_equal(read(path), samples[:2000])


def with_size(path, size):
    """Put another size into a WAV file's header, and return where its samples begin."""
    content = bytearray(path.read_bytes())
    offset = content.index(b'data') + 8
    content[offset - 4 : offset] = struct.pack('<I', size % 2**32)
    content[4:8] = struct.pack('<I', (size + offset - 8) % 2**32)
    path.write_bytes(content)
    return offset


@pytest.mark.parametrize(('subtype', 'width', 'tail'), [('PCM_16', 8, b''), ('PCM_24', 12, b'iXML\4\0\0\0<a/>')])
def test_a_size_that_wrapped_at_4_gib(tmp_path, monkeypatch, subtype, width, tail):
    # The file is sparse, but its checksum would read all of it.
    monkeypatch.setattr(sample_file, 'file_record', lambda path: {'sha256': ''})
    path, frames = tmp_path / 'long.wav', 2**32 // width + 4800
    soundfile.write(path, COUNTS, RATE, subtype)
    offset = with_size(path, frames * width)
    sound = path.read_bytes()[offset:]
    with path.open('rb+') as file:
        file.seek(offset + frames * width - len(sound))
        file.write(sound + tail)
    recording = sc.read_recording(path)
    assert recording.num_samples == frames
    np.testing.assert_array_equal(recording.data[:3000], SAMPLES)
    np.testing.assert_array_equal(recording.data[-3000:], SAMPLES)


@pytest.mark.parametrize(
    ('size', 'warning', 'frames'),
    [(0, 'never closed', 3000), (2**32 - 1, 'never closed', 3000), (8000, 'longer than its header', 1000)],
)
def test_a_header_that_the_recorder_did_not_finish(tmp_path, size, warning, frames):
    soundfile.write(tmp_path / 'run.wav', COUNTS, RATE)
    with_size(tmp_path / 'run.wav', size)
    with pytest.warns(sc.SelfCalWarning, match=warning):
        np.testing.assert_array_equal(read(tmp_path / 'run.wav'), SAMPLES[:frames])


def test_aiaa_names_in_other_letter_cases(data, tmp_path):
    original = data / 'formats' / 'b11aCsmEss.h5'
    with h5py.File(original) as source, h5py.File(tmp_path / 'csm.h5', 'w') as file:
        for name in ('binCenterFrequenciesHz', 'csmReal', 'csmImaginary'):
            file[f'CSMData/{name[0].upper()}{name[1:]}'] = source['CsmData'][name][:]
        file['CSMData'].attrs['FFTSign'] = np.array([1], '>i4')
        file['metadata/arrayattributes/MicrophonePositionsM'] = source['MetaData/ArrayAttributes/microphonePositionsM'][
            :
        ]
    np.testing.assert_array_equal(sc.read_recording(tmp_path / 'csm.h5').csm, sc.read_recording(original).csm)
    np.testing.assert_array_equal(sc.read_geometry(tmp_path / 'csm.h5').pos, sc.read_geometry(original).pos)
    assert type(sc.read_recording(original).stated_env) is ac.Environment


@pytest.mark.parametrize(
    'layout',
    [
        {'others': {'MeasurementData/machNumber': [[0, -0.1, 0]], 'MeasurementData/speedOfSoundMPerS': [340.0]}},
        {'root': {'MachNumber': '[0, -0.1, 0]', 'speedOfSoundMPerS': 340, 'flowType\t': 'Uniform flow'}},
    ],
)
def test_the_stated_medium_becomes_an_environment(path, layout):
    env = sc.read_recording(write_hdf5(path, **layout)).stated_env
    assert (env.c, env.ma, env.fdv.tolist()) == (340, 0.1, [0, -1, 0])


@pytest.mark.parametrize(
    ('root', 'cause'),
    [
        ({'machNumber': [0.2, 0, 0], 'flowType': 'open jet'}, "flowType 'open jet'.*--mach"),
        ({'machNumber': [0.2, 0, 0], 'flowType': 'no flow'}, "flowType 'no flow'.*--mach"),
        ({'machNumber': 0.2}, 'not one flow with x, y and z.*--mach'),
        ({'machNumber': [34.0, 0, 0]}, 'not subsonic'),
        ({'speedOfSoundMPerS': [330.0, 345.0]}, 'not one speed.*--speed-of-sound'),
    ],
)
def test_a_medium_that_cannot_be_modelled_is_refused_by_name(path, root, cause):
    with pytest.raises(ValueError, match=cause):
        _ = sc.read_recording(write_hdf5(path, root=root)).stated_env
