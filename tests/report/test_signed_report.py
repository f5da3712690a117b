"""Third-octave bands, the tolerance, and what the report records."""

import csv
import hashlib
import html
import json
import re
import sys
from datetime import date
from pathlib import Path

import acoular as ac

import numpy as np
import pytest
from folders import FILES
from recording_files import POSITIONS, RATE, SOURCES, save, simulate, steering
from report_scenes import made_up_calibration

import acoular_selfcal as sc
from acoular_selfcal.cli import main
from acoular_selfcal.report.markup import Picture, with_uncertainty

FREQUENCIES = np.arange(0, 4001, 10.0)


@pytest.fixture(autouse=True)
def without_drawing(monkeypatch, tmp_path):
    """The browser's tests look at the pictures."""
    monkeypatch.setattr(Picture, 'html', lambda self: '')
    monkeypatch.chdir(tmp_path)


def calibration_of(levels, phases, std_db=0.1, std_deg=1.0, **fields):
    gains = 10 ** (np.asarray(levels) / 20) * np.exp(1j * np.radians(phases)) * np.ones((len(FREQUENCIES), 1))
    errors = {'std_db': np.full(gains.shape, std_db), 'std_deg': np.full(gains.shape, std_deg)}
    return sc.Calibration(
        **{'frequencies': FREQUENCIES, 'gains': gains, 'solved': FREQUENCIES >= 100} | errors | fields
    )


def exported(calibration, **options):
    sc.export_third_octave_csv(calibration, 'bands.csv', **options)
    with open('bands.csv', encoding='utf-8-sig', newline='') as file:
        return list(csv.DictReader(line for line in file if not line.startswith('#')))


def words(path='report.html'):
    body = Path(path).read_text(encoding='utf-8').partition('<body>')[2]
    return ' '.join(html.unescape(re.sub('<[^>]*>', ' ', body)).split())


def test_bands_hold_the_means_of_their_bins_and_twice_the_standard_error():
    # The second channel's phase passes through 180° in the band of 1 kHz.
    levels, phases = np.outer(FREQUENCIES / 1000, [1, -2]), np.outer(FREQUENCIES, [-0.01, -0.18])
    calibration = calibration_of(levels, phases, settings={'channel_names': ['=A1', 'Мик, 2']})
    rows = exported(calibration)
    nominal = [100, 125, 160, 200, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500, 3150, 4000]
    assert [int(row['band_hz']) for row in rows] == 2 * nominal
    # That band reaches from 891 to 1122 Hz.
    first, second = (list(row.values()) for row in rows if row['band_hz'] == '1000')
    assert first == ['0', "'=A1", 'measured', '1000', '900', '1120', '23', '1.01', '0.2', '-10.1', '2']
    assert (second[1], *second[7:]) == ('Мик, 2', '-2.02', '0.2', '178.2', '2')
    assert {row['band_hz'] for row in exported(calibration, band=(500, 800))} == {'500', '630', '800'}
    with pytest.raises(ValueError, match='from 100 to 4000 Hz'):
        exported(calibration, band=(5000, 9000))
    sc.write_report(calibration, 'report.html')
    assert '+1.01 ± 0.20 -10.1 ± 2.0' in words()


def test_the_rule_of_the_tolerance():
    cases = [
        (0.79, 2.9, 'pass'),
        (-0.79, -2.9, 'pass'),
        (0.81, 0, 'inconclusive'),
        (-1.19, 0, 'inconclusive'),
        (0, -3.1, 'inconclusive'),
        (0, 6.9, 'inconclusive'),
        (-1.21, 0, 'fail'),
        (0.9, -7.1, 'fail'),
        (0, 180, 'fail'),
    ]
    levels, phases, expected = zip(*cases, strict=True)
    rows = exported(calibration_of(levels, phases), tolerance=(1, 5), band=(1000, 1000))
    assert tuple(row['channel_result'] for row in rows) == tuple(row['band_result'] for row in rows) == expected
    with pytest.raises(ValueError, match='two positive numbers'):
        exported(calibration_of(levels, phases), tolerance=(1, 0))


def test_one_band_decides_and_channels_without_figures_never_pass(capsys):
    levels = np.zeros((len(FREQUENCIES), 6))
    levels[FREQUENCIES > 3550, 1] = 3
    std = np.tile([0.1, 0.1, 0.1, 0, 10, 0.1], (len(FREQUENCIES), 1))
    std[FREQUENCIES >= 3550, 5] = 10
    settings = {'reference_channels': [3]}
    fields = {'bad_reasons': {2: 'dead'}, 'channel_numbers': np.arange(6) + 1, 'settings': settings}
    calibration_of(levels, 0, std, np.where(std > 1, 104, 10 * std), **fields).save('cal.h5')

    def decided(command):
        assert main(f'{command} --tolerance 1 5 --force --json'.split()) == 0
        found = json.loads(capsys.readouterr().out)['tolerance']
        return [found[kind] for kind in ('pass', 'fail', 'inconclusive', 'reference')]

    assert decided('export cal.h5 --third-octaves -o b.csv --band 100 3150') == [[1, 2, 6], [3], [5], [4]]
    assert decided('report cal.h5 -o report.html') == [[1], [2, 3], [5, 6], [4]]
    text = words()
    assert '100 to 4000 Hz: 1 pass, 2 fail, 2 inconclusive, 1 reference' in text and '|error| − U is beyond' in text
    assert 'compared with the reference channel 4' in text and 'Not measured: channel 5.' in text
    rows = [row for row in exported(sc.Calibration.load('cal.h5')) if not row['gain_db'] + row['u_deg']]
    assert [(row['status'], row['band_hz']) for row in rows] == [
        ('bad', ''),
        ('reference', ''),
        ('not measured', ''),
        ('measured', '4000'),
    ]


@pytest.mark.parametrize('solved', [False, True])
def test_an_unreliable_result_has_no_numbers_and_decides_nothing(solved):
    reason = 'The noise of channel 1 (unmasked 2) hides the sound. Record for longer.'
    calibration = made_up_calibration(reliable=False, reasons=[reason], solved=np.full(65, solved), bad_channels=[3])
    with pytest.warns(sc.SelfCalWarning, match='Unreliable'):
        rows = exported(calibration, tolerance=(9, 99))
    assert [(row['gain_db'], row['channel_result']) for row in rows] == [('', 'inconclusive')] * 7
    sc.write_report(calibration, 'report.html', tolerance=(9, 99))
    assert 'noise of channel 2 hides' in words() and '0 pass, 0 fail, 7 inconclusive' in words()
    assert not re.search(r'\d ± \d|\d dB RMS|Third-octave', words())


def test_an_uncertainty_is_never_rounded_down():
    assert [with_uncertainty(-0.001, u, 2) for u in (0.2, 0.201, 1e-9)] == [
        '+0.00 ± 0.20',
        '+0.00 ± 0.21',
        '+0.00 ± 0.01',
    ]


def checksum(name):
    return hashlib.sha256(Path(name).read_bytes()).hexdigest()


def test_the_report_records_the_measurement(monkeypatch, capsys):
    save('run.h5', simulate())
    np.savetxt('mics.csv', POSITIONS.T, delimiter=',')
    x, y, z = SOURCES[:, 0]
    scene = f'--distance 0.8 --block-size 128 --band 1000 2500 --known-source {x} {y} {z} --speed-of-sound 343.1'
    today = {str(date.today())}
    assert main(f'estimate run.h5 --mics mics.csv {scene} --start 0.5 -o cal.h5'.split()) == 0
    monkeypatch.setattr(sys.stderr, 'isatty', lambda: True)
    assert (
        main(
            [
                'report',
                'cal.h5',
                '-o',
                'report.html',
                '--operator',
                'Ada',
                '--customer',
                'ACME',
                '--serial-number',
                '42',
                '--signature',
            ]
        )
        == 0
    )
    assert 'Drawing' in capsys.readouterr().err
    text = words()
    assert re.search(r'Calibrated on (\S+)', text)[1] in today | {str(date.today())}
    for name in ('run.h5', 'mics.csv', 'cal.h5'):
        assert f'{name} {Path(name).stat().st_size:,} {checksum(name)}' in text
    for expected in (
        'Customer ACME Array serial number 42 Operator Ada',
        'Signature',
        'run.h5: 1.5 s, from 0.5 s to 2 s',
        'Sample rate 8000 Hz',
        '12 microphones within 0.484 × 0.534 × 0 m',
        'Speed of sound 343.1 m/s, assumed',
        'Flow none',
    ):
        assert expected in text
    assert re.search(r'1 -0\.300 0\.100 0\.800 \S+ \S+ as given 1 0\.3[45]\d -0\.2[45]\d \S+ \S+ \S+ found', text)


def test_acoulars_own_reader_is_recorded_too_and_the_cache_keeps_names_apart():
    ac.config.global_caching = 'all'
    for name in ('monday.h5', 'copy.h5'):
        source = ac.TimeSamples(file=save(name, simulate()))
        spectra = ac.PowerSpectra(source=source, block_size=128, window='Hanning', ind_low=16, ind_high=24)
        sc.write_report(sc.SelfCalibratedSpectra(freq_data=spectra, steer=steering()).calibration, 'report.html')
        assert f'{name}, 2 s, {RATE} Hz' in words() and checksum(name) in words()
    assert not re.search('Signature|Operator|Customer', words())


def test_a_calibration_of_the_first_release_says_what_it_does_not_record():
    sc.write_report(FILES / 'campaign_0.1.0' / 'out' / 'run1.cal.h5', 'report.html')
    assert 'Calibrated on not recorded' in words() and 'Duration not recorded' in words() and 'run1.wav' in words()


@pytest.mark.parametrize(
    ('line', 'cause'),
    [
        ('report cal.h5 -o r.PDF', 'Name it r.html. For a PDF, open that in a browser'),
        ('report cal.h5 -o r.docx', 'cannot be written as .docx'),
        ('export cal.h5 -o r.csv --tolerance 1 5', 'Add --third-octaves'),
        ('export cal.h5 -o r.xml --third-octaves', 'End the name in .csv'),
    ],
)
def test_no_file_gets_a_name_that_belies_its_content(capsys, line, cause):
    made_up_calibration().save('cal.h5')
    assert main(line.split()) == 1 and cause in capsys.readouterr().err
    assert [path.name for path in Path().glob('*.*')] == ['cal.h5']
