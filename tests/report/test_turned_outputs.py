"""Turned vector sensors in the exported geometry, the summary, the JSON and the report."""

import dataclasses
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from turned_scenes import STATED, TURNS, block_for, really, sensors, small_calibration

import acoular_selfcal as sc
from acoular_selfcal.calibration.summary import advice, corrects, key_figures
from acoular_selfcal.cli import main
from acoular_selfcal.cli.estimate import describe, facts
from acoular_selfcal.report.markup import Picture

PHYSICAL = {'velocity_unit': 'm/s', 'velocity_sign': 'physical'}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize('traits', [{}, PHYSICAL | {'channel_order': 'component', 'invalid_channels': [9]}])
def test_the_xml_reads_back_to_the_real_axes(traits):
    mics = sensors(**traits)
    calibration = block_for(mics, fields={'speed_of_sound': 350.0}).calibration
    # Given the refined geometry, it must not turn the sensors once more.
    for given in (None, mics, really(mics)):
        sc.export_geometry_xml(calibration, 'mics.xml', mics=given)
        loaded = sc.read_geometry('mics.xml', invalid_channels=mics.invalid_channels)
        assert loaded.channels == mics.channels
        assert_allclose(loaded.orientation, (TURNS * STATED).as_matrix(), atol=1e-12)
        assert_allclose(loaded.sensors(350).axes, really(mics).sensors(343).axes, atol=1e-12)


def test_the_xml_has_the_axes_without_a_recorded_layout_and_without_bad_channels():
    mics = sensors(**PHYSICAL)
    calibration, true = block_for(mics).calibration, really(mics).sensors(343).axes
    with pytest.warns(sc.SelfCalWarning, match='not their layout'):
        sc.export_geometry_xml(dataclasses.replace(calibration, settings={'speed_of_sound': 343}), 'mics.xml')
    assert_allclose(sc.read_geometry('mics.xml').sensors(343).axes, true, atol=1e-12)
    sc.export_geometry_xml(dataclasses.replace(calibration, bad_channels=[1]), 'mics.xml', without_bad_channels=True)
    assert_allclose(sc.read_geometry('mics.xml').sensors(343).axes, np.delete(true, 1, axis=1), atol=1e-12)


def test_a_geometry_with_other_axes_is_refused_and_a_table_says_what_it_lacks():
    calibration = block_for(sensors()).calibration
    with pytest.raises(ValueError, match='velocity_sign'):
        sc.export_geometry_xml(calibration, 'mics.xml', mics=sensors(velocity_sign='physical'))
    with pytest.warns(sc.SelfCalWarning, match='no orientation'):
        sc.export_geometry_csv(calibration, 'mics.csv')


def test_the_command_exports_the_orientation_and_names_the_turned_sensors(capsys):
    mics = sensors(orientation=0, invalid_channels=[3, 4, 5, 6])
    block_for(mics).calibration.save('cal.h5')
    assert main(['export', 'cal.h5', '--geometry', '-o', 'mics.xml', '--json']) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose(sc.VectorSensorGeom(file='mics.xml').orientation, TURNS.as_matrix(), atol=1e-12)
    pressure, velocity = list(ElementTree.parse('mics.xml').iter('pos'))[:2]
    assert [float(velocity.get(name)) for name in ('turned_deg', 'axis_std_deg')] == pytest.approx([4, 0.1])
    assert 'turned_deg' not in pressure.attrib
    assert_allclose(found['refined_axes'], really(mics).sensors(343).axes.T, atol=1e-12)
    assert found['axis_std_deg'] == pytest.approx([0, 0.1, 0.1, 0, 0.3, 0.3, 0.3, 0])
    first, second = found['turned_sensors']
    assert (first['sensor'], first['channels'], second['sensor'], second['channels']) == (0, [1, 2], 2, [8, 9, 10])
    assert [first['angle_deg'], second['angle_deg'], second['std_deg']] == pytest.approx([4, 3, 0.3])
    assert second['about'] == pytest.approx([-1 / 3, 2 / 3, 2 / 3]) and found['corrects'] == 'all'


def test_the_summary_and_the_report_say_which_sensors_are_turned_and_what_to_do(monkeypatch):
    calibration = block_for(sensors()).calibration
    monkeypatch.setattr(Picture, 'html', lambda picture: '')
    sc.write_report(calibration, 'report.html')
    page = Path('report.html').read_text(encoding='utf-8')
    for text in (' '.join(describe(calibration).split()), page):
        assert 'sensor 0 (channels 1, 2) by 4.00 ± 0.10°; sensor 2 (channels 8, 9, 10) by 3.00 ± 0.30°. No gain' in text
        assert 'calibrated_steer' in text and 'export --geometry' in text
    assert key_figures(calibration)['Orientation'].startswith('2 of 3 sensors turned')
    assert 'class="attention"' in page and '-0.33, +0.67, +0.67' in page and 'not measured</td>' in page
    sc.write_report(dataclasses.replace(calibration, reliable=False, reasons=['Too short.']), 'report.html')
    assert 'Turned' not in Path('report.html').read_text(encoding='utf-8')


@pytest.mark.parametrize(
    ('fields', 'named'),
    [
        ({}, 'the sensor with channels 1, 2 by 16.26 ± 0.25°'),
        ({'axis_std_deg': None}, 'channels 1, 2 by 16.26°'),
        ({'axis_std_deg': [0, np.inf, 5]}, 'by 16.26 ± 5.00°'),
        ({'bad_channels': [1], 'channel_numbers': [4, 5, 7]}, 'channel 7 by 16.26 ± 0.50°'),
        ({'axis_std_deg': [0, 6, 6]}, None),
        ({'axis_std_deg': [0, np.nan, np.nan]}, None),
        ({'bad_channels': [1, 2]}, None),
        ({'refined_axes': [[0, 1, -0.005], [0, 0.005, 1], [0, 0, 0]], 'axis_std_deg': [0, 0.01, 0.01]}, None),
    ],
)
def test_only_a_turn_beyond_its_error_and_large_enough_to_matter_is_named(fields, named):
    calibration = small_calibration(**fields)
    assert len(advice(calibration)) == len(facts(calibration)['turned_sensors']) == bool(named)
    assert (named or '') in ''.join(advice(calibration)) and corrects(calibration) == 'all'


def test_many_turned_sensors_are_summed_up_and_held_ones_are_not_mentioned():
    mics = sc.VectorSensorGeom(sensor_pos=np.outer([1, 0, 0], np.arange(11)))
    real = sc.VectorSensorGeom(sensor_pos=mics.sensor_pos, orientation=1.0 + np.arange(11))
    held = sc.Calibration(frequencies=[1], gains=np.ones(33), mic_positions=mics.pos, mic_axes=mics.sensors(343).axes)
    assert not advice(held) and 'Orientation' not in key_figures(held) and corrects(held) == 'nothing'
    turned = dataclasses.replace(held, refined_axes=real.sensors(343).axes)
    assert 'by 4.00°; and 3 more by up to 3.00°.' in advice(turned)[0]
