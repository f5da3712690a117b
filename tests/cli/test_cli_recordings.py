"""The commands on recordings as people keep them, and what ``apply`` makes of their metadata."""

import errno
import hashlib
import json
import os
import pickle
import sys
import wave
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import acoular as ac

import h5py
import numpy as np
import pytest
import scenes
import soundfile
from block_scenes import write_aiaa_csm
from format_files import add_chunk, bext, write_hdf5, write_mono_files
from recording_files import GAINS, LEVELS_DB, POSITIONS, RATE, SOURCES, save, simulate, steering

import acoular_selfcal as sc
from acoular_selfcal._support import checksums
from acoular_selfcal.campaign.folder import list_recordings, result_names
from acoular_selfcal.cli import main
from acoular_selfcal.io import writers

SCENE = '--mics mics.csv --distance 0.8 --block-size 128 --band 1000 2500'
SAMPLES = simulate()
COUNTS = np.rint(SAMPLES * 2**15).astype('i2')
MACH, SPEED = np.array([0.1, 0, 0]), 335.0


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt('mics.csv', POSITIONS.T, delimiter=',')
    sc.Calibration(frequencies=[0, RATE / 2], gains=GAINS).save('true.h5')

    def run(line):
        code = main([*line.split(), '--json'])
        return SimpleNamespace(code=code, **json.loads(capsys.readouterr().out))

    return run


def assert_found_the_gains(result):
    assert result.code == 0, result
    found = np.array([channel['level_db'] for channel in result.channels])
    assert np.abs(found - found.mean() - LEVELS_DB + LEVELS_DB.mean()).max() < 0.3


def corrected(name):
    return sc.read_recording(name).data[:]


def in_flow(frequencies):
    """Monopoles in a uniform flow, by the closed form of the convected Green's function's delay."""
    offsets = POSITIONS - SOURCES.T[:, :, None]
    along, beta = MACH @ offsets, 1 - MACH @ MACH
    paths = (np.sqrt(along**2 + beta * (offsets**2).sum(axis=1)) - along) / beta
    return np.exp(-2j * np.pi * frequencies[:, None, None] * paths / SPEED) / paths


def write_aiaa(name, mach=MACH, seed=0, **attributes):
    with h5py.File(name, 'w') as file:
        file['MicrophoneData/microphoneDataPa'] = simulate(response=in_flow, seed=seed)
        file['MicrophoneData/microphoneDataPa'].attrs['sampleRateHz'] = RATE
        file.update({'MeasurementData/machNumber': [mach], 'MeasurementData/speedOfSoundMPerS': [SPEED]})
        file['MetaData/ArrayAttributes/microphonePositionsM'] = POSITIONS.T
        file.create_group('MetaData/TestAttributes').attrs.update(attributes)


def test_a_stated_flow_is_used_and_so_is_a_given_one(cli):
    write_aiaa('tunnel.h5')
    save('bare.h5', simulate(response=in_flow))
    known = ' '.join(f'--known-source {x} {y} {z}' for x, y, z in SOURCES.T) + ' --position-tolerance 0'
    for recording in ('tunnel.h5', 'bare.h5 --mach 0.1 --speed-of-sound 335'):
        result = cli(f'estimate {recording} {SCENE} {known} -o cal.h5 --force')
        assert_found_the_gains(result)
        assert max(channel['phase_rms_deg'] for channel in result.channels) < 1.5 and not result.warnings
    still = cli(f'estimate tunnel.h5 {SCENE} {known} --mach 0 --speed-of-sound 343 -o cal.h5 --force')
    assert still.code or max(channel['phase_rms_deg'] for channel in still.channels) > 5
    assert 'states a speed of sound of 335' in still.warnings[0] and 'states Mach 0.1 along +x' in still.warnings[1]


def test_a_file_with_the_wrong_fft_sign_is_named_and_not_corrected(cli):
    mics, rng, frequencies = scenes.spiral(24, 0.8), np.random.default_rng(5), np.linspace(1000, 4000, 16)
    distances = np.linalg.norm(mics[..., None] - np.array([[0.2, -0.25], [0.1, 0.3], [0.8, 0.8]])[:, None], axis=0)
    waves = np.exp(-2j * np.pi / scenes.C * np.multiply.outer(frequencies, distances)) / distances
    waves *= scenes.drifted(24, rng)(frequencies)[..., None]
    csm = scenes.wishart(waves @ waves.conj().swapaxes(1, 2) + 0.1 * np.eye(24), 500, rng)
    np.savetxt('spiral.csv', mics.T, delimiter=',')
    write_aiaa_csm(Path('right.h5'), csm, frequencies)
    write_aiaa_csm(Path('wrong.h5'), csm.conj(), frequencies)
    assert cli('estimate right.h5 --mics spiral.csv --distance 0.8 -o right.cal.h5').reliable
    result = cli('estimate wrong.h5 --mics spiral.csv --distance 0.8 -o wrong.cal.h5')
    assert not result.reliable and 'fftSign' in result.reasons[0]
    assert (sc.Calibration.load('wrong.cal.h5').gains == 1).all()


def test_a_flow_that_cannot_be_used_is_refused(cli):
    write_aiaa('a.h5')
    write_aiaa('b.h5', 2 * MACH)
    write_aiaa('jet.h5', flowType='open jet')
    assert 'different flows' in cli(f'estimate a.h5 b.h5 {SCENE} -o cal.h5').error
    assert "'open jet'" in cli(f'estimate jet.h5 {SCENE} -o cal.h5').error
    assert 'subsonic' in cli(f'estimate a.h5 {SCENE} --mach 34 -o cal.h5').error
    assert 'or three' in cli(f'estimate a.h5 {SCENE} --mach 0.1 0 -o cal.h5').error
    spectra = ac.PowerSpectra(source=sc.read_recording('a.h5'))
    with pytest.raises(ValueError, match=r'states Mach 0\.1 along \+x.*env=recording\.stated_env'):
        _ = sc.SelfCalibratedSpectra(freq_data=spectra, steer=steering()).calibration


def test_a_mach_number_in_free_notes_is_pointed_out(cli):
    write_hdf5('run.h5', SAMPLES, {'fs': RATE}, {'metadata/mach_number': 0.15})
    result = cli(f'estimate run.h5 {SCENE} -o cal.h5')
    assert result.code == 0 and "'mach_number' of 0.15" in result.warnings[0] and '--mach' in result.warnings[0]


def test_a_campaign_takes_each_files_medium_and_doubts_results_that_ignored_it(cli):
    write_aiaa('run1.h5')
    save('run2.h5', SAMPLES)
    assert cli(f'batch run*.h5 {SCENE} -o out').code == 0
    results = [sc.Calibration.load(f'out/run{number}.cal.h5') for number in (1, 2)]
    assert [(each.settings['mach'][0], each.stated_speed_of_sound) for each in results] == [(0.1, 335), (0, 343)]
    assert [entry['resumed'] for entry in cli(f'batch run*.h5 {SCENE} -o out').recordings] == [True, True]
    for flags in ('--speed-of-sound 343', '--stop 1', '--channels 11 0-10', '--take 0 1', '--mach 0'):
        assert 'other settings' in cli(f'batch run*.h5 {SCENE} {flags} -o out').error
    old = {name: value for name, value in results[0].settings.items() if name != 'provenance'}
    replace(results[0], settings=old | {'environment': 'Environment', 'speed_of_sound': 343.0}).save('out/run1.cal.h5')
    entry = cli(f'batch run*.h5 {SCENE} -o out').recordings[0]
    assert entry['resumed'] and entry['status'] == 'unreliable' and 'ignored the flow' in entry['message']


def test_channels_and_a_stretch_carry_through_to_apply(cli):
    tacho = np.sign(np.sin(np.arange(len(SAMPLES)) / 50))
    samples = np.column_stack([tacho, SAMPLES[:, 6:], SAMPLES[:, :6]])
    save('run.h5', np.vstack([np.ones((RATE, 13)), samples]))
    assert '--channels' in cli(f'estimate run.h5 {SCENE} -o cal.h5').error
    assert_found_the_gains(cli(f'estimate run.h5 {SCENE} --channels 7-12 1-6 --start 1 -o cal.h5'))
    (take,) = sc.Calibration.load('cal.h5').settings['provenance']['takes']
    assert (take['start_s'], take['duration_s']) == (1, 2)
    assert take['files'][0]['sha256'] == hashlib.sha256(Path('run.h5').read_bytes()).hexdigest()
    assert cli('apply run.h5 cal.h5 --start 1 -o out.h5').channels == [*range(7, 13), *range(1, 7)]
    np.testing.assert_allclose(corrected('out.h5').std(axis=0), (SAMPLES / GAINS).std(axis=0), rtol=0.04)


def test_folders_parts_and_takes(cli):
    write_mono_files(Path('mono'), SAMPLES, RATE)
    for number, part in zip((9, 10), np.split(SAMPLES, [5001]), strict=True):
        soundfile.write(f'part{number}.wav', part, RATE, 'FLOAT')
    gains = []
    for recording in ('mono', 'part*.wav --join'):
        assert_found_the_gains(cli(f'estimate {recording} {SCENE} -o cal.h5 --force'))
        gains.append(sc.Calibration.load('cal.h5').gains)
        assert cli(f'apply {recording.replace("--join", "")} true.h5 --join -o out.h5 --force').code == 0
        np.testing.assert_allclose(corrected('out.h5'), SAMPLES / GAINS, atol=1e-6)
    np.testing.assert_allclose(*gains, rtol=1e-6)
    assert_found_the_gains(cli(f'estimate mono {SCENE} --take 0 0.9 --take 1.1 2 -o cal.h5 --force'))
    calibration = sc.Calibration.load('cal.h5')
    assert set(calibration.source_takes) == {0, 1}
    assert [take['start_s'] for take in calibration.settings['provenance']['takes']] == [0, 1.1]
    for line, cause in (
        (f'estimate mono {SCENE} --take 0 1.2 --take 1 2 -o new.h5', 'overlap'),
        (f'estimate mono {SCENE} --take 0 1 --start 1 -o new.h5', 'Leave out --start'),
        (f'estimate mono {SCENE} --take 0 9 -o new.h5', 'lasts 2 s'),
        (f'estimate mono/*.wav {SCENE} -o new.h5', 'give their folder'),
        (f'estimate none*.wav {SCENE} -o new.h5', 'No recording matches'),
        (f'estimate mono {SCENE} -o mono/Mic3.wav --force', 'is an input'),
        (f'estimate mono {SCENE} --num-sources 100000 -o new.h5', 'more than the limit'),
        ('apply part9.wav part10.wav true.h5 -o new.h5', '--join'),
        ('apply mono true.h5 -o mono/Mic3.wav --force', 'another folder'),
    ):
        assert cause in cli(line).error


@pytest.mark.parametrize('name', ['out.h5', 'out.wav'])
def test_a_corrected_copy_is_not_corrected_again_unless_forced(cli, name):
    save('run.h5', SAMPLES)
    assert cli(f'apply run.h5 true.h5 -o {name}').warnings == []
    error = cli(f'apply {name} true.h5 -o twice.h5').error
    assert '--force' in error and hashlib.sha256(Path('true.h5').read_bytes()).hexdigest() in error
    assert not Path('twice.h5').exists()
    assert 'corrected already' in cli(f'apply {name} true.h5 -o twice.h5 --force').warnings[0]
    np.testing.assert_allclose(corrected('twice.h5'), SAMPLES / GAINS**2, atol=1e-6)
    assert sc.read_recording('twice.h5').correction.count('true.h5') == 2


def test_hdf5_metadata_is_kept_but_for_what_no_longer_holds(cli):
    attributes = {'sample_rate': 8, 'sample_rate_unit': 'kHz', 'scale_factor': np.full(12, 2**-15), 'units': 'Pa'}
    others = {'metadata/operator': 'Jörg', 'metadata/wind': [1.5, 2], 'tacho': np.zeros(100_000)}
    write_hdf5('run.h5', COUNTS, attributes, others, {'site': 'Hall 2', 'rig': 7}, libver='latest')
    assert cli('apply run.h5 true.h5 -o out.h5').not_copied == ['/tacho']
    assert cli('apply run.h5 true.h5 -o out.wav').code == 0
    with h5py.File('out.h5') as file:
        assert (file.attrs['site'], file.attrs['rig'], file['time_data'].attrs['units']) == ('Hall 2', 7, 'Pa')
    theirs = ac.TimeSamples(file='out.h5')
    assert theirs.sample_freq == RATE and theirs.metadata['wind'][:].tolist() == [1.5, 2]
    for name in ('out.h5', 'out.wav'):
        np.testing.assert_allclose(corrected(name), SAMPLES / GAINS, atol=1e-4)
        assert sc.read_recording(name).metadata['operator'] == 'Jörg'


def test_odd_metadata_neither_stops_the_copy_nor_changes_its_meaning(cli):
    others = {'time': np.arange(3.0), 'nothing': h5py.Empty('f'), 'labels': ['a', 'ß']}
    write_hdf5('run.h5', SAMPLES, {'fs': RATE, 'note': 'I42\n.', 'curve': np.arange(9000.0)}, others, libver='latest')
    with h5py.File('run.h5', 'a') as file:
        file['time_data'].dims[1].attach_scale(file['time'])
    recording = sc.read_recording('run.h5')
    assert pickle.loads(pickle.dumps(recording)).digest == recording.digest
    for name in ('out.wav', 'out.h5'):
        assert cli(f'apply run.h5 true.h5 -o {name}').not_copied == ['/nothing']
    theirs = ac.TimeSamples(file='out.h5')
    assert theirs.data.attrs.note == 'I42\n.' and theirs.metadata['time_data']['curve'][-1] == 8999


@pytest.mark.parametrize(('count', 'stays'), [(8000, True), (8001, False), (8190, False), (50_000, False)])
def test_the_size_of_an_attribute_decides_its_place_whichever_hdf5_writes_the_copy(cli, count, stays):
    curve = np.arange(float(count))
    write_hdf5('run.h5', SAMPLES, {'fs': RATE, 'curve': curve}, {}, {'wind': curve}, libver='latest')
    assert cli('apply run.h5 true.h5 -o out.h5').not_copied == []
    with h5py.File('out.h5') as file:
        for owner, name in (('/time_data', 'curve'), ('/', 'wind')):
            assert (name in file[owner].attrs) == stays
            kept = file[owner].attrs if stays else file[f'/metadata{owner}']
            np.testing.assert_array_equal(kept[name], curve)


def test_the_flow_and_the_positions_of_an_aiaa_file_are_kept(cli):
    write_aiaa('tunnel.h5', flowType='uniform flow')
    for name in ('out.h5', 'out.wav'):
        assert cli(f'apply tunnel.h5 true.h5 --channels 11 0-10 -o {name}').code == 0
        env = sc.read_recording(name).stated_env
        assert (env.c, env.ma) == (SPEED, 0.1)
    np.testing.assert_array_equal(sc.read_geometry('out.h5').pos, np.roll(POSITIONS, 1, axis=1))


def test_wav_metadata_is_kept(cli):
    with soundfile.SoundFile('run.wav', 'w', RATE, 12) as file:
        file.title, file.comment = 'Run 7', 'windy'
        file.write(COUNTS)
    add_chunk(Path('run.wav'), b'bext', bext(1000, b'Scene 3'))
    add_chunk(Path('run.wav'), b'iXML', b'<BWFXML/>')
    assert cli('apply run.wav true.h5 -o out.wav').not_copied == []
    with soundfile.SoundFile('out.wav') as file:
        assert (file.title, file.frames) == ('Run 7', len(COUNTS)) and file.comment.startswith('windy\nCorrected by')
    content = Path('out.wav').read_bytes()
    assert bext(1000, b'Scene 3') in content and b'iXML\x09\0\0\0<BWFXML/>' in content
    assert int.from_bytes(content[4:8], 'little') == len(content) - 8
    assert cli('apply run.wav true.h5 --start 0.5 -o late.wav').not_copied == ['the chunk iXML']
    assert bext(5000, b'Scene 3') in Path('late.wav').read_bytes()
    cli('apply run.wav true.h5 -o out.h5')
    assert ac.TimeSamples(file='out.h5').metadata['description'].read() == b'Scene 3'
    # An editor that keeps only the comment keeps the mark.
    with soundfile.SoundFile('out.wav') as file, soundfile.SoundFile('edited.wav', 'w', RATE, 12) as edited:
        edited.comment = file.comment
        edited.write(file.read())
    with wave.open('edited.wav') as plain:
        assert plain.getnframes() == len(COUNTS)
    assert 'corrected already' in cli('apply edited.wav true.h5 -o twice.wav').error


@pytest.mark.parametrize(
    ('counts', 'full_scale'),
    [(COUNTS, 2**15), (COUNTS.astype('i4') << 16, 2**31), (COUNTS * 256.0, 2**23), (COUNTS.astype('i8'), 2**15)],
    ids=['int16', 'int32', 'whole floats', 'int64'],
)
def test_counts_become_a_wav_within_full_scale(cli, counts, full_scale):
    write_hdf5('run.h5', counts, {'sample_freq': RATE})
    assert cli('apply run.h5 true.h5 -o out.wav').divided_by == full_scale
    np.testing.assert_allclose(soundfile.read('out.wav')[0], SAMPLES / GAINS, atol=1e-4)
    assert cli('apply run.h5 true.h5 -o out.h5').divided_by == 1


def test_a_copy_too_large_for_wav_keeps_its_mark_as_rf64(cli, monkeypatch):
    monkeypatch.setattr(writers, '_MOST_WAV_BYTES', 1000)
    save('run.h5', SAMPLES)
    assert cli('apply run.h5 true.h5 -o out.wav').warnings == []
    content, info = Path('out.wav').read_bytes(), soundfile.info('out.wav')
    assert (info.format, info.frames, int.from_bytes(content[20:28], 'little')) == ('RF64', 16000, len(content) - 8)
    assert 'corrected already' in cli('apply out.wav true.h5 -o twice.wav').error


def test_checksums_and_the_reading_back_show_progress(cli, monkeypatch, capsys):
    save('run.h5', SAMPLES)
    monkeypatch.setattr(checksums, '_BYTES_PER_READ', 100)
    monkeypatch.setattr(sys.stderr, 'isatty', lambda: True)
    main(['apply', 'run.h5', 'true.h5', '-o', 'out.h5'])
    shown = capsys.readouterr().err
    assert 'Checksum of true.h5' in shown and 'Checking' in shown


def test_pascals_stay_pascals(cli):
    write_hdf5('run.h5', COUNTS, {'sample_freq': RATE})
    Path('pa.xml').write_text('<Calib>' + '<pos factor="0.001"/>' * 12 + '</Calib>')
    result = cli('apply run.h5 true.h5 --calib pa.xml -o out.wav')
    assert result.divided_by == 1 and 'times the full scale' in result.warnings[0]
    np.testing.assert_allclose(soundfile.read('out.wav')[0], COUNTS / GAINS / 1000, atol=1e-4)


def test_patterns_are_expanded_in_natural_order(tmp_path):
    folder = tmp_path / 'day [1]'
    folder.mkdir()
    for name in ('run10.h5', 'run9.h5', 'run9.cal.h5', 'other.h5'):
        (folder / name).touch()
    assert [path.name for path in list_recordings(folder / 'run*.h5')] == ['run9.h5', 'run10.h5']


def test_namesakes_on_other_drives_and_shares_stay_apart():
    paths = map(
        PureWindowsPath, [r'E:\a.wav', r'F:\a.wav', r'E:\x\b.wav', r'F:\x\b.wav', r'\\nas\one\c.h5', r'\\nas\two\c.h5']
    )
    names = [name.removesuffix('.cal.h5') for name in result_names(list(paths))]
    assert names == ['E_a.wav', 'F_a.wav', 'E_x_b.wav', 'F_x_b.wav', 'one_c.h5', 'two_c.h5']


def test_a_table_that_excel_holds_open_is_named(cli, monkeypatch):
    def refuse(source, target):
        raise PermissionError(errno.EACCES, 'Access is denied', str(source), None, str(target))

    Path('gains.csv').write_text('old')
    monkeypatch.setattr(Path, 'replace', refuse)
    error = cli('export true.h5 -o gains.csv --force').error
    assert error.startswith('gains.csv: It is open in another program, such as Excel') and '.part' not in error
    assert Path('gains.csv').read_text() == 'old' and not [name for name in os.listdir() if '.part' in name]
