"""MATLAB, NumPy, TDMS and UFF; folders, parts, channels and stretches."""

import gzip
import hashlib
import pickle
import sys
import wave

import acoular as ac

import h5py
import numpy as np
import pytest
import soundfile
from format_files import (
    COUNTS,
    RATE,
    SAMPLES,
    add_chunk,
    bext,
    read,
    uff_signal,
    write_hdf5,
    write_mono_files,
    write_tdms,
    write_uff,
)
from scipy.io import savemat

import acoular_selfcal as sc
from acoular_selfcal.blocks.recordings import Blocks, can_be_reread
from acoular_selfcal.io.formats import tdms

pytestmark = pytest.mark.filterwarnings('error::acoular_selfcal.SelfCalWarning')
WAVEFORM = {'wf_increment': 1 / RATE, 'wf_start_offset': 0.0, 'unit_string': 'Pa'}
MICROPHONES = [(f'Dev1/ai{number}', channel, WAVEFORM) for number, channel in enumerate(SAMPLES.T)]


def matlab_7_3(path):
    with h5py.File(path, 'w', userblock_size=512) as file:
        file.update({'p': SAMPLES.T, 'Fs': [[51.2]], 'Fs_unit': np.array([list(b'kHz')], 'u2').T})
        file['Fs_unit'].attrs['MATLAB_class'] = np.bytes_(b'char')


def npz(path, save=np.savez, **arrays):
    with path.open('wb') as file:
        save(file, **arrays)


def parts(path):
    for number, part in zip((9, 10, 11), np.split(COUNTS, [1001, 1500]), strict=True):
        soundfile.write(path.with_name(f'take_{number}.wav'), part, RATE)
    return [path.with_name('take_*.wav')]


WRITERS = {
    'mat': lambda path: savemat(path, {'p': SAMPLES, 'Fs': RATE, 't': np.arange(3000), 'mics': np.ones((4, 3))}),
    'mat struct': lambda path: savemat(path, {'run': {'data': SAMPLES.T, 'dt': 1 / RATE}}, do_compression=True),
    'mat 7.3': matlab_7_3,
    'npz': lambda path: npz(path, audio=SAMPLES.astype('>f4'), sr=RATE, notes=np.array({'a': 1})),
    'npz compressed': lambda path: npz(path, np.savez_compressed, x=COUNTS.T, fs=RATE, scale_factor=2**-15),
    'tdms': lambda path: write_tdms(path, {'Mics': [('Time', np.arange(3000.0), {}), *MICROPHONES]}),
    'uff': lambda path: write_uff(path, [uff_signal(channel) for channel in SAMPLES.T]),
    'uff binary': lambda path: write_uff(path, [uff_signal(channel, binary=1) for channel in SAMPLES.T]),
    'uff with times': lambda path: write_uff(path, [uff_signal(each, abscissa_spacing=0) for each in SAMPLES.T]),
    'wav': lambda path: soundfile.write(path, COUNTS, RATE, format='WAV'),
    'folder': write_mono_files,
    'parts': parts,
}


@pytest.mark.parametrize('kind', WRITERS)
def test_every_kind_gives_its_samples_whole_or_in_part_and_again(tmp_path, kind):
    path = tmp_path / 'run.dat'
    path = WRITERS[kind](path) or path
    np.testing.assert_allclose(read(path), SAMPLES, atol=1e-10)
    whole = sc.read_recording(path)
    part = sc.read_recording(path, channels=[3, 0, 2], invalid_channels=[1], start=0.01, stop=0.05)
    assert (whole.sample_freq, part.num_samples, part.num_channels) == (RATE, 2048, 2)
    for recording in (part, part, pickle.loads(pickle.dumps(part))):
        np.testing.assert_allclose(np.vstack(list(recording.result(100))), SAMPLES[512:2560, [3, 2]], atol=1e-10)
        assert recording.digest == part.digest
    # This is what the estimate of the direct sound reads, as often as it needs.
    stream = Blocks(ac.PowerSpectra(source=part, block_size=128)).samples
    assert can_be_reread(part)
    for _ in range(2):
        np.testing.assert_allclose(np.vstack(list(stream(np.array([1])))), SAMPLES[512:2560, [2]], atol=1e-10)
    others = [{'channels': [0, 1, 2]}, {'channels': [0, 2, 1]}, {'start': 0.01}, {'stop': 0.05}]
    assert len({whole.digest, part.digest, *(sc.read_recording(path, **each).digest for each in others)}) == 6


def test_npy_and_matlab_4(tmp_path):
    for array in (SAMPLES, np.asfortranarray(SAMPLES), SAMPLES.T):
        np.save(tmp_path / 'run.npy', array)
        np.testing.assert_array_equal(read(tmp_path / 'run.npy', sample_freq=RATE), SAMPLES)
    with pytest.raises(ValueError, match='--sample-freq'):
        read(tmp_path / 'run.npy')
    np.save(tmp_path / 'run.npy', np.array([{'a': 1}]))
    with pytest.raises(ValueError, match='pickled objects'):
        read(tmp_path / 'run.npy')
    savemat(tmp_path / 'run.mat', {'a': SAMPLES, 'b': -SAMPLES, 'fs': RATE}, format='4')
    with pytest.raises(ValueError, match='/a, /b with --dataset'):
        read(tmp_path / 'run.mat')
    np.testing.assert_array_equal(read(tmp_path / 'run.mat', dataset='b'), -SAMPLES)


@pytest.mark.parametrize('kind', ['mat', 'mat struct', 'npz', 'uff', 'uff binary'])
def test_a_file_that_was_cut_short_is_refused(tmp_path, kind):
    WRITERS[kind](path := tmp_path / 'run.dat')
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 8])
    with pytest.raises(ValueError, match=r'cut short|damaged'):
        read(path)


@pytest.mark.parametrize(
    ('name', 'content', 'cause'),
    [
        ('run.raw', COUNTS.tobytes(), 'raw PCM.*sox'),
        ('run.pcm', b'\xff\xfb\x90\x00' * 999, 'raw PCM'),
        ('run.dat', COUNTS.tobytes(), 'no known format. Export it'),
        ('run.csv', b'0.1,0.2\n' * 99, 'text.*numpy.savez'),
        ('run.txt', ('0.1\t0.2\n' * 99).encode('utf-16'), 'but text'),
        ('run.dat', b'\xff\xff' + COUNTS.tobytes(), 'MP3.*or raw PCM'),
        ('run.lvm', b'LabVIEW Measurement\t\n', 'LVM.*TDMS'),
        ('run.h5', gzip.compress(b'samples'), 'gzip archive. Unpack'),
        ('run.m4a', b'\0\0\0\x20ftypM4A ' + bytes(99), 'M4A.*lossy'),
        ('run.dxd', bytes(99), 'Dewesoft'),
        ('run.pkl', pickle.dumps({'a': COUNTS}), 'pickle'),
        ('run.wav', b'RIFF\x04\0\0\0WAVE', 'audio file that cannot be read'),
    ],
    ids=lambda value: value if isinstance(value, str) else '',
)
def test_another_format_is_refused_by_its_name(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        sc.read_recording(tmp_path / name)


def test_a_wav_file_under_the_name_of_raw_samples(tmp_path):
    with wave.open(str(tmp_path / 'run.raw'), 'wb') as file:
        file.setparams((4, 2, RATE, 0, 'NONE', ''))
        file.writeframes(COUNTS.astype('<i2').tobytes())
    np.testing.assert_array_equal(read(tmp_path / 'run.raw'), SAMPLES)


@pytest.mark.parametrize(('kind', 'module'), [('tdms', 'nptdms'), ('uff', 'pyuff')])
def test_a_missing_library_is_named(tmp_path, monkeypatch, kind, module):
    WRITERS[kind](tmp_path / 'run')
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'{module}.*acoular-selfcal\[formats\]'):
        read(tmp_path / 'run')


def test_tdms_scales_groups_and_a_slow_tacho(tmp_path, monkeypatch):
    scale = {'NI_Number_Of_Scales': 1, 'NI_Scale[0]_Scale_Type': 'Linear', 'NI_Scale[0]_Linear_Y_Intercept': 0.0}
    counts = [(f'{n}', COUNTS[:, n], WAVEFORM | scale | {'NI_Scale[0]_Linear_Slope': n + 1.0}) for n in range(4)]
    tacho = ('Tacho', np.ones(30), {'wf_increment': 100 / RATE, 'unit_string': 'V'})
    path = write_tdms(tmp_path / 'run.tdms', {'Raw': [tacho, *counts], 'Pa': MICROPHONES}, root={'author': 'Ada'})
    with pytest.raises(ValueError, match=r'(Raw, Pa|Pa, Raw) with --dataset'):
        read(path)
    with pytest.raises(ValueError, match=r'Tacho.*512 Hz and 51200 Hz.*--channels'):
        read(path, dataset='Raw')
    monkeypatch.setattr(tdms, 'MOST_BYTES_IN_MEMORY', 0)
    np.testing.assert_array_equal(read(path, dataset='Raw', channels=[1, 2, 3, 4]), COUNTS * [1, 2, 3, 4.0])
    assert sc.read_recording(path, dataset='Pa').metadata == {'author': 'Ada'}


@pytest.mark.parametrize(
    ('properties', 'kind', 'cause'),
    [
        ({'NI_Number_Of_Scales': 1, 'NI_Scale[0]_Scale_Type': 'Odd'}, ValueError, 'scaling that cannot be applied'),
        ({'wf_start_offset': 0.001}, ValueError, 'starts 51.2 samples after'),
        ({'wf_start_offset': 0.25 / RATE}, sc.SelfCalWarning, 'starts 0.25 samples after'),
        ({'wf_xunit_string': 'Hz'}, ValueError, 'not over time'),
        ({'unit_string': 'mV'}, sc.SelfCalWarning, r'different units \(Pa, mV\)'),
    ],
)
def test_what_a_tdms_channel_states_is_not_ignored(tmp_path, properties, kind, cause):
    path = write_tdms(tmp_path / 'run.tdms', {'Mics': [*MICROPHONES, ('odd', SAMPLES[:, 0], WAVEFORM | properties)]})
    with pytest.raises(kind, match=cause):
        read(path)


def test_channels_in_alphabetical_order_are_pointed_out(tmp_path):
    channels = [(name, SAMPLES[:, 0], WAVEFORM) for name in ('ai1', 'ai10', 'ai2')]
    with pytest.warns(sc.SelfCalWarning, match='10 before 2'):
        read(write_tdms(tmp_path / 'run.tdms', {'Mics': channels}))


def test_a_tdms_file_that_was_cut_short_warns(tmp_path):
    path = write_tdms(tmp_path / 'run.tdms', {'Mics': MICROPHONES})
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.warns(sc.SelfCalWarning, match='cut short'):
        with pytest.raises(ValueError, match=r'differ in length.*--stop'):
            read(path)
        np.testing.assert_array_equal(read(path, stop=0.04), SAMPLES[:2048])


@pytest.mark.parametrize(('line_end', 'encoding'), [('\r\n', 'utf-8-sig'), ('  \n', 'ascii'), ('\r\n', 'utf-16')])
def test_uff_that_has_been_through_an_editor(tmp_path, line_end, encoding):
    path = write_uff(tmp_path / 'run.uff', [uff_signal(each[:201]) for each in SAMPLES.T])
    path.write_bytes(path.read_text().replace('\n', line_end).encode(encoding))
    np.testing.assert_allclose(read(path), SAMPLES[:201], atol=1e-10)


@pytest.mark.parametrize('rate', [8000, 44100, 48000, 65536, 102400, 32768, 12820.5])
def test_uff_gives_the_rate_that_its_six_digits_stand_for(tmp_path, rate):
    spectrum = uff_signal(np.ones(9), func_type=2, abscissa_spec_data_type=18)
    path = write_uff(tmp_path / 'run.uff', [spectrum, *(uff_signal(each[:200], rate) for each in SAMPLES.T)])
    recording = sc.read_recording(path)
    assert (recording.sample_freq, recording.num_channels) == (rate, 4)


@pytest.mark.parametrize(
    ('fields', 'cause'),
    [
        ({'func_type': 4, 'abscissa_spec_data_type': 18}, 'without time signals'),
        ({'abscissa_spacing': 0, 'x': np.arange(200.0) ** 1.01 / RATE}, 'not sampled evenly'),
        ({'abscissa_axis_units_lab': 'rev'}, "over 'rev'"),
    ],
)
def test_uff_that_is_no_recording(tmp_path, fields, cause):
    with pytest.raises(ValueError, match=cause):
        read(write_uff(tmp_path / 'run.uff', [uff_signal(each[:200], **fields) for each in SAMPLES.T]))


def test_a_folder_is_in_natural_order_and_names_its_files(tmp_path):
    samples = np.tile(SAMPLES, 3) * np.arange(1, 13) / 16
    folder = write_mono_files(tmp_path / 'take', samples)
    (folder / 'Mic3.wav').rename(folder / 'mic3.WAV')
    for name in ('notes.txt', '._Mic1.wav'):
        (folder / name).write_text('no sound')
    np.testing.assert_array_equal(read(folder), samples)
    last = sc.read_recording(folder).provenance['files'][-1]
    content = (folder / 'Mic12.wav').read_bytes()
    assert last == {'name': 'Mic12.wav', 'bytes': len(content), 'sha256': hashlib.sha256(content).hexdigest()}


@pytest.mark.parametrize(
    ('name', 'samples', 'rate', 'cause'),
    [
        ('Mic2.wav', SAMPLES[:2999, 0], RATE, r'Mic2.wav\) differ in length.*--stop'),
        ('Mic2.wav', SAMPLES[:, 0], 48000, '51200 Hz and 48000 Hz'),
        ('Mix.wav', SAMPLES[:, :2], RATE, r'Mix.wav has 2. Move it'),
        ('Mic1.flac', SAMPLES[:, 0], RATE, 'mixes .flac and .wav'),
    ],
    ids=['length', 'rate', 'stereo', 'copies'],
)
def test_a_folder_of_files_that_do_not_belong_together(tmp_path, name, samples, rate, cause):
    soundfile.write(write_mono_files(tmp_path / 'take') / name, samples, rate)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / 'take')


def test_the_recorders_clock_is_checked(tmp_path):
    folder = write_mono_files(tmp_path / 'take')
    for number, count in ((1, 5000), (2, 8000), (3, 12000)):
        add_chunk(folder / f'Mic{number}.wav', b'bext', bext(count))
    with pytest.raises(ValueError, match=r'Mic3\.wav starts 7000 samples after Mic1\.wav'):
        read(folder)
    assert len(read([folder / 'Mic1.wav', folder / 'Mic2.wav'])) == 6000
    with pytest.warns(sc.SelfCalWarning, match='before the end'):
        read([folder / 'Mic2.wav', folder / 'Mic1.wav'])


@pytest.mark.parametrize(
    ('second', 'cause'),
    [
        ({'data': COUNTS[:, :3]}, 'channels changes from 4 to 3'),
        ({'attributes': {'fs': 48000}}, 'rate changes'),
        ({'data': SAMPLES}, 'int16 to float64'),
    ],
)
def test_only_parts_of_one_take_are_joined(tmp_path, second, cause):
    with pytest.raises(ValueError, match=cause):
        read([write_hdf5(tmp_path / 'a.h5'), write_hdf5(tmp_path / 'b.h5', **second)])


@pytest.mark.parametrize(
    ('options', 'cause'),
    [
        ({'channels': [0, 4]}, 'channels 0 to 3'),
        ({'channels': [-1, 0]}, 'channels 0 to 3'),
        ({'channels': [1, 1]}, 'only once'),
        ({'channels': []}, 'at least one'),
        ({'channels': [1, 2], 'invalid_channels': [2]}, 'channels 0 to 1'),
        ({'start': 1000}, r'lasts 0\.0585\d* s.*seconds'),
        ({'stop': 2000}, 'no stretch'),
        ({'start': 0.02, 'stop': 0.01}, 'stop after'),
        ({'start': -1}, 'at 0 s or later'),
        ({'stop': np.nan}, 'stop after'),
    ],
    ids=str,
)
def test_channels_and_stretches_that_are_not_there(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(write_hdf5(tmp_path / 'run.h5'), **options)


def test_channels_of_cross_spectra(data):
    path = data / 'formats' / 'b11aCsmEss.h5'
    picked = sc.read_recording(path, channels=[5, 1, 2], invalid_channels=[1])
    np.testing.assert_array_equal(picked.csm, sc.read_recording(path).csm[:, [5, 2]][:, :, [5, 2]])
    with pytest.raises(ValueError, match='neither cut nor joined'):
        sc.read_recording(path, stop=1)
