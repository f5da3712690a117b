"""Exports, read back by Acoular and by the csv module."""

import csv
from xml.etree import ElementTree

import acoular as ac

import numpy as np
import pytest

import acoular_selfcal as sc

FREQUENCIES = np.array([0.0, 1000, 2000])
GAINS = np.array([[1, 1, 1], [2j, 0.5, -1], [8j, 0.5, -1]])


def calibration(**fields):
    return sc.Calibration(frequencies=FREQUENCIES, gains=GAINS, solved=FREQUENCIES > 0, **fields)


def factors_in_acoular(tmp_path, calibration, **options):
    with pytest.warns(sc.SelfCalWarning, match='phase is dropped'):
        sc.export_calib_xml(calibration, tmp_path / 'levels.xml', **options)
    return ac.Calib(file=tmp_path / 'levels.xml').data


def test_xml_undoes_the_mean_level_of_the_solved_bins(tmp_path):
    np.testing.assert_allclose(factors_in_acoular(tmp_path, calibration()), [0.25, 2, 1])
    assert 'phase is dropped' in (tmp_path / 'levels.xml').read_text()
    np.testing.assert_allclose(factors_in_acoular(tmp_path, calibration(), band=(500, 1500)), [0.5, 2, 1])
    with pytest.raises(ValueError, match='covers 1000 to 2000 Hz'):
        sc.export_calib_xml(calibration(), tmp_path / 'none.xml', band=(3000, 4000))


def test_xml_keeps_masked_channels_earlier_levels_and_names(tmp_path):
    names = ['<a href="x">&', '-->', 'bell\x07', 'ü', '']
    settings = {'num_channels_total': 5, 'level_factors': [10, 20, 30, 40, 50], 'channel_names': names}
    masked = calibration(channel_numbers=[0, 2, 3], settings=settings)
    np.testing.assert_allclose(factors_in_acoular(tmp_path, masked), [2.5, 20, 60, 40, 50])
    written = [pos.get('Name') for pos in ElementTree.parse(tmp_path / 'levels.xml').iter('pos')]
    assert written == ['<a href="x">&', '-->', 'bell\ufffd', 'ü', 'Point 5']


def test_csv_states_its_convention_and_holds_the_gains(tmp_path):
    sc.export_csv(calibration(channel_numbers=[0, 2, 3], bad_channels=[1]), tmp_path / 'gains.csv')
    lines = (tmp_path / 'gains.csv').read_text().splitlines()
    assert 'recorded = gain * true' in lines[0]
    rows = list(csv.DictReader(line for line in lines if not line.startswith('#')))
    table = {name: np.array([float(row[name]) for row in rows]).reshape(3, 3) for name in rows[0]}
    np.testing.assert_allclose(10 ** (table['gain_db'] / 20) * np.exp(1j * np.radians(table['gain_deg'])), GAINS, 1e-6)
    assert table['frequency_hz'][:, 0].tolist() == [0, 1000, 2000]
    assert table['solved'][:, 0].tolist() == [0, 1, 1]
    assert table['channel'][0].tolist() == [0, 2, 3]
    assert table['bad'][0].tolist() == [0, 1, 0]


def test_an_unreliable_calibration_says_so_in_the_file(tmp_path):
    with pytest.warns(sc.SelfCalWarning, match='Only noise'):
        sc.export_csv(calibration(reliable=False, reasons=['Only noise.']), tmp_path / 'gains.csv')
    assert 'do not use' in (tmp_path / 'gains.csv').read_text()
