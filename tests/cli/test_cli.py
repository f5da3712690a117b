"""The commands, from files to files."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import acoular as ac

import h5py
import numpy as np
import pytest
import soundfile
from recording_files import GAINS, LEVELS_DB, POSITIONS, RATE, SOURCES, save, simulate

import acoular_selfcal as sc
from acoular_selfcal.cli import main

SCENE = '--mics mics.csv --distance 0.8 --block-size 128'


@pytest.fixture(scope='module')
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp('files')
    save(folder / 'run.h5', simulate())
    rows = ''.join(f'M<{n}>;{x};{y}\n' for n, (x, y) in enumerate(1000 * POSITIONS[:2].T))
    (folder / 'mics.csv').write_text(f'Name;x [mm];y [mm]\n{rows}')
    factors = ''.join(f'<pos factor="{2 / gain}"/>' for gain in GAINS)
    (folder / 'levels.xml').write_text(f'<Calib>{factors}</Calib>')
    frequencies = np.fft.rfftfreq(128, 1 / RATE)
    sc.Calibration(frequencies=frequencies, gains=GAINS).save(folder / 'true.h5')
    return folder


@pytest.fixture
def cli(files, tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with the files."""
    monkeypatch.chdir(shutil.copytree(files, tmp_path / 'work'))

    def run(line):
        code = main(line.split())
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err, json=json.loads(out) if '--json' in line else None)

    return run


def levels(result):
    return np.array([channel['level_db'] for channel in result.json['channels']])


def assert_levels(result, expected, tolerance=0.25):
    assert result.code == 0, result
    assert np.abs(levels(result) - levels(result).mean() - expected + np.mean(expected)).max() < tolerance


def test_estimate_apply_and_estimate_again(cli):
    first = cli(f'estimate run.h5 {SCENE} -o cal.h5')
    assert (first.code, first.err) == (0, '')
    assert first.out.startswith('Reliable')
    assert_levels(cli('report cal.h5 -o report.html --json'), LEVELS_DB)
    assert 'M&lt;3&gt;' in Path('report.html').read_text()
    assert cli('apply run.h5 cal.h5 -o fixed.wav').code == 0
    assert_levels(cli(f'estimate fixed.wav {SCENE} -o again.h5 --json'), np.zeros(12), 0.1)
    assert 'cache' not in os.listdir()


def test_masks_references_band_and_several_recordings(cli):
    soundfile.write('other.wav', simulate(seed=1), RATE)
    flags = '--invalid-channels 1,2 --reference-channels 5 --band 500 2000 --num-sources 2'
    result = cli(f'estimate run.h5 other.wav {SCENE} {flags} -o cal.h5 --json')
    assert [channel['channel'] for channel in result.json['channels']] == [0, *range(3, 12)]
    assert result.json['band_hz'] == [500, 2000]
    assert levels(result)[3] == pytest.approx(0, abs=1e-9)
    assert_levels(result, np.delete(LEVELS_DB, [1, 2]))
    assert set(sc.Calibration.load('cal.h5').source_takes) == {0, 1}


def test_known_sources_stay_where_they_are(cli):
    known = ' '.join(f'--known-source {x} {y} {z}' for x, y, z in SOURCES.T)
    result = cli(f'estimate run.h5 {SCENE} {known} -o cal.h5 --json')
    np.testing.assert_allclose(result.json['source_positions'][:2], SOURCES.T)


def test_an_existing_level_calibration_carries_through_to_apply_and_export(cli):
    assert_levels(cli(f'estimate run.h5 {SCENE} --calib levels.xml -o cal.h5 --json'), np.zeros(12))
    exported = cli('export cal.h5 -o new.xml')
    assert 'phase is dropped' in exported.err
    np.testing.assert_allclose(ac.Calib(file='new.xml').data, 2 / GAINS, rtol=0.03)
    for flags, factors in (('', 2 / GAINS), ('--no-calib', 1)):
        assert cli(f'apply run.h5 cal.h5 -o out.h5 --force {flags}').code == 0
        output = sc.read_recording('out.h5').data[:]
        np.testing.assert_allclose(output.std(axis=0), simulate().std(axis=0) * factors, rtol=0.03)


def test_far_sources_and_vector_sensors(cli):
    azimuths, x = np.radians([50, 200]), np.repeat([0, 0.05, 0.12, 0.2], 3)
    patterns = np.tile(np.column_stack([np.ones(2), np.cos(azimuths), np.sin(azimuths)]), 4)
    leads = np.outer(np.cos(azimuths), x) / 343
    save('avs.h5', simulate(response=lambda f: patterns * np.exp(2j * np.pi * f[:, None, None] * leads)))
    Path('line.txt').write_text('0 0\n0.05 0\n0.12 0\n0.2 0\n')
    flags = '--vector-sensors pxy --block-size 128 --known-source 50'
    result = cli(f'estimate avs.h5 --mics line.txt {flags} -o cal.h5 --json')
    assert_levels(result, LEVELS_DB, 0.4)
    np.testing.assert_allclose(result.json['source_positions'][1], [*patterns[1, 1:3], 0], atol=0.03)


def test_a_file_of_cross_spectra(cli):
    spectra = ac.PowerSpectra(source=sc.read_recording('run.h5'), block_size=128, window='Hanning', overlap='50%')
    with h5py.File('csm.h5', 'w') as file:
        csm = spectra.csm.transpose(1, 2, 0)
        file.update({'CsmData/csmReal': csm.real, 'CsmData/csmImaginary': -csm.imag})
        file['CsmData/binCenterFrequenciesHz'] = spectra.fftfreq()
        file['CsmData'].attrs['fftSign'] = -1
        file['MetaData/ArrayAttributes/microphonePositionsM'] = POSITIONS.T
    result = cli('estimate csm.h5 --mics csm.h5 --distance 0.8 --invalid-channels 0 -o cal.h5 --json')
    assert result.json['channels'][0]['channel'] == 1
    assert_levels(result, LEVELS_DB[1:])
    assert 'holds cross-spectra' in cli('apply csm.h5 cal.h5 -o out.h5').err


def test_a_dead_channel_is_named_with_the_flag_that_masks_it(cli):
    save('dead.h5', simulate(GAINS * (np.arange(12) != 7)))
    result = cli(f'estimate dead.h5 {SCENE} --invalid-channels 2 -o cal.h5')
    assert (result.code, result.err) == (0, '')
    assert 'Channel 7 (M<7>)' in result.out
    assert '--invalid-channels 2,7' in result.out


def test_an_unreliable_result_is_written_and_has_its_own_exit_code(cli):
    save('noise.h5', np.random.default_rng(0).normal(size=(16000, 12)))
    result = cli(f'estimate noise.h5 {SCENE} -o cal.h5 --json')
    assert (result.code, result.json['status'], bool(result.json['reasons'])) == (3, 'unreliable', True)
    for line in ('export cal.h5 -o r.csv', 'apply run.h5 cal.h5 -o r.h5'):
        assert cli(line).code == 3
    assert {'r.csv', 'r.h5'} <= set(os.listdir())


def test_apply_keeps_masked_channels_in_their_place(cli):
    valid = np.arange(1, 11)
    gains, settings = GAINS[valid], {'num_channels_total': 12}
    sc.Calibration(frequencies=[0, 4000], gains=gains, channel_numbers=valid, settings=settings).save('cal.h5')
    assert 'not filtered: 0, 11' in cli('apply run.h5 cal.h5 -o out.h5').out
    expected = simulate()
    expected[:, valid] /= gains
    written = ac.TimeSamples(file='out.h5')
    assert written.sample_freq == RATE
    np.testing.assert_allclose(written.data[:], expected, atol=1e-6)


def test_compare_and_batch_name_the_drifted_channel(cli):
    save('later.h5', simulate(GAINS * np.where(np.arange(12) == 9, 0.5, 1), seed=1))
    batch = cli(f'batch run.h5 later.h5 {SCENE} -o out --json')
    assert batch.code == 0
    assert [entry['drifted_channels'] for entry in batch.json['recordings']] == [[], [9]]
    compared = cli('compare out/run.cal.h5 out/later.cal.h5 --json')
    assert compared.json['drifted'] == [9]
    assert compared.json['channels'][9]['level_change_db'] == pytest.approx(-6.02, abs=0.15)
    assert cli('compare out/run.cal.h5 out/later.cal.h5').out.startswith('1 of 12 channels drifted: 9.')
    again = cli(f'batch run.h5 later.h5 levels.xml {SCENE} -o out')
    assert again.code == 1
    assert again.out.startswith('3 recordings: 2 good, 0 unreliable, 1 failed. Kept 2 from before.')
    assert again.out.splitlines()[-3].split()[::5] == ['9', 'later.h5']


def test_check_tells_a_free_tilt_from_a_settled_one(cli):
    free = cli('check --mics mics.csv --num-sources 3 --json')
    assert (free.code, free.json['unique']) == (3, False)
    assert cli('check --mics mics.csv --num-sources 3 --known-source 30 60').code == 0


@pytest.mark.parametrize(
    ('line', 'code', 'cause'),
    [
        (f'estimate nothing.h5 {SCENE} -o new.h5', 1, 'nothing.h5 does not exist'),
        (f'estimate run.h5 ./run.h5 {SCENE} -o new.h5', 1, 'given twice'),
        (f'estimate true.h5 {SCENE} -o new.h5', 1, 'is a calibration, not a recording'),
        ('estimate run.h5 -o new.h5', 1, '--mics'),
        ('estimate run.h5 --mics array_56 -o new.h5', 1, 'has 12 channels, but the geometry has 56'),
        ('estimate run.h5 --mics levels.xml -o new.h5', 1, '--calib'),
        ('estimate run.h5 --mics mics.csv --grid 0 1 0 1 -o new.h5', 1, '--grid needs --distance'),
        ('estimate run.h5 --mics mics.csv --vector-sensors abc -o new.h5', 1, 'pxyz'),
        (f'estimate run.h5 {SCENE} --calib calib_vw_ring32 -o new.h5', 1, 'has 32 channels'),
        (f'estimate run.h5 {SCENE} --invalid-channels 12 -o new.h5', 1, 'channels 0 to 11'),
        (f'estimate run.h5 {SCENE} --invalid-channels 3 --reference-channels 3 -o new.h5', 1, 'is masked'),
        (f'estimate run.h5 {SCENE} --band 5000 6000 -o new.h5', 1, 'lies outside'),
        (f'estimate run.h5 {SCENE} --block-size 65536 -o new.h5', 1, 'less than one block'),
        (f'estimate run.h5 {SCENE} --grid-step 1e-6 -o new.h5', 1, 'larger than the limit'),
        (f'estimate run.h5 {SCENE} --distance 1,5 -o new.h5', 2, 'not a number'),
        (f'estimate run.h5 {SCENE} --invalid-channels one -o new.h5', 2, 'not a channel number'),
        (f'estimate run.h5 {SCENE} -o true.h5', 1, '--force'),
        (f'estimate run.h5 {SCENE} -o ./run.h5 --force', 1, 'is an input'),
        (f'estimate run.h5 {SCENE} -o mics.csv --force', 1, 'is an input'),
        (f'estimate run.h5 {SCENE} -o nowhere/new.h5', 1, 'does not exist'),
        ('apply true.h5 run.h5 -o new.h5', 1, 'order of the files'),
        ('apply run.h5 true.h5 -o true.h5 --force', 1, 'is an input'),
        ('apply run.h5 true.h5 -o new.mp3', 1, '.h5 or .wav'),
        ('report run.h5 -o new.html', 1, 'not a calibration'),
        ('export true.h5 -o levels.xml', 1, '--force'),
        ('export true.h5 -o new.xlsx', 1, '.csv or .xml'),
        ('compare true.h5 nothing.h5', 1, 'nothing.h5'),
        (f'batch run.h5 {SCENE} -o true.h5', 1, 'is a file'),
        ('calibrate', 2, 'invalid choice'),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(cli, line, code, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = cli(line)
    assert (result.code, result.out) == (code, '')
    (message,) = result.err.splitlines()
    assert cause in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    assert cli(f'{line} --json').json == {'status': 'failed', 'error': message.removeprefix('error: '), 'warnings': []}


def test_a_link_to_an_input_is_an_input(cli):
    os.symlink('run.h5', 'soft.h5')
    os.link('run.h5', 'hard.h5')
    for name in ('soft.h5', 'hard.h5'):
        assert 'is an input' in cli(f'apply run.h5 true.h5 -o {name} --force').err


def test_a_missing_rate_names_the_flag_that_supplies_it(cli):
    save('bare.h5', simulate(), rate=None)
    assert '--sample-freq' in cli('apply bare.h5 true.h5 -o out.wav').err
    assert cli('apply bare.h5 true.h5 -o out.wav --sample-freq 8000').code == 0
    assert soundfile.info('out.wav').samplerate == 8000


@pytest.mark.parametrize('signal_name', ['SIGINT', 'SIGTERM'])
def test_an_interrupted_run_keeps_the_old_file(cli, monkeypatch, signal_name):
    def interrupted(self, num):
        yield np.zeros((100, 12))
        assert signal.getsignal(getattr(signal, signal_name)) is signal.default_int_handler
        signal.raise_signal(getattr(signal, signal_name))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(sc.CalibratedSamples, 'result', interrupted)
    Path('out.h5').write_text('old')
    names = set(os.listdir())
    code = cli('apply run.h5 true.h5 -o out.h5 --force').code
    signal.signal(signal.SIGINT, previous)
    assert (code, Path('out.h5').read_text(), set(os.listdir())) == (130, 'old', names)


def test_a_full_disk_leaves_no_file(cli):
    # A limit on file sizes makes writes fail as a full disk does. It needs a process of its own.
    lines = ['apply run.h5 true.h5 -o out.h5', 'apply run.h5 true.h5 -o out.wav', 'export true.h5 -o out.csv']
    script = (
        'import resource\nfrom acoular_selfcal.cli import main\n'
        'resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))\n'
        f'print([main(line.split()) for line in {lines}])'
    )
    names = set(os.listdir())
    done = subprocess.run([sys.executable, '-B', '-c', script], capture_output=True, text=True, check=True)
    assert done.stdout == '[1, 1, 1]\n'
    assert [line[:6] for line in done.stderr.splitlines()] == ['error:'] * 3
    assert set(os.listdir()) == names


def test_progress_bars_appear_on_a_terminal(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, 'isatty', lambda: True)
    assert '%|' in cli('apply run.h5 true.h5 -o out.h5').err


@pytest.mark.parametrize('command', ['', 'estimate', 'apply', 'report', 'compare', 'export', 'check', 'batch', 'demo'])
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match='0'):
        main([*command.split(), '--help'])
    assert capsys.readouterr().out.startswith(f'usage: acoular-selfcal {command}')


def test_the_demo(cli):
    Path('selfcal_demo.png').write_text('mine')
    assert '--force' in cli('demo').err
    result = cli('demo --folder new --json')
    before, after = result.json['true_error']['before'], result.json['true_error']['after']
    assert result.code == 0
    assert after['level_db'] < 0.1 < 1 < before['level_db']
    assert after['phase_deg'] < 1 < 30 < before['phase_deg']
    assert result.json['bad_channels'] == [7]
    assert len(list(Path('new').glob('selfcal_demo_take*.h5'))) == 6
    assert Path('new/selfcal_demo.png').read_bytes().startswith(b'\x89PNG')
