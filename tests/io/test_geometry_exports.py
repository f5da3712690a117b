"""The refined geometry as XML and CSV, read back by Acoular, by the readers and by the standard library."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import acoular as ac

import numpy as np
import pytest
from refined_scenes import RING, SPEED, block_for, displaced, findings, refined_calibration

import acoular_selfcal as sc
from acoular_selfcal.cli import build_parser, main
from acoular_selfcal.cli.method import read_method

__all__ = ['findings']

MASKED = ac.MicGeom(pos_total=RING, invalid_channels=[1, 5])
EXPECTED = np.where(np.isin(np.arange(6), [1, 5]), RING, displaced(RING))
NAMES = ['=1+1', '"/><pos/> -- &', 'a,b\nc', 'bell\a', 'Ü', 'last']
VERSION_1_SETTINGS = {'num_channels_total': 6, 'speed_of_sound': 343.0}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def named():
    return refined_calibration(MASKED, settings={**refined_calibration(MASKED).settings, 'channel_names': NAMES})


def test_the_xml_holds_all_channels_their_errors_and_the_speed():
    sc.export_geometry_xml(named(), 'a--<b>.xml')
    for mics in (ac.MicGeom(file='a--<b>.xml'), sc.read_geometry('a--<b>.xml')):
        np.testing.assert_array_equal(mics.pos, EXPECTED)
    root = ElementTree.parse('a--<b>.xml').getroot()
    assert (root.get('speed_of_sound'), root.get('speed_of_sound_std')) == ('350.0', '0.5')
    assert [float(pos.get('std_y')) for pos in root] == [0.0002, 0, 0.0002, 0.0002, 0.0002, 0]
    assert [float(pos.get('stated_x')) for pos in root] == RING[0].tolist()
    assert [number for number, pos in enumerate(root) if pos.get('masked')] == [1, 5]
    assert [pos.get('Name') for pos in root] == [name.replace('\a', '\ufffd') for name in NAMES]


def test_the_csv_holds_the_same_and_is_a_geometry_too():
    sc.export_geometry_csv(named(), 'mics.csv')
    lines = Path('mics.csv').read_text(encoding='utf-8').splitlines()
    rows = list(csv.DictReader(line for line in lines if not line.startswith('#')))
    assert [float(row['x_m']) for row in rows] == EXPECTED[0].tolist() and '350 m/s' in ' '.join(lines[:4])
    assert (rows[0]['name'], rows[0]['std_z_m'], rows[1]['masked']) == ("'=1+1", '0.001', '1')
    np.testing.assert_array_equal(sc.read_geometry('mics.csv').pos, EXPECTED)


def test_masked_channels_that_are_not_recorded_need_the_stated_geometry():
    old = refined_calibration(MASKED, settings=VERSION_1_SETTINGS)
    with pytest.raises(ValueError, match=r'masked channels \(1, 5\).*mics='):
        sc.export_geometry_xml(old, 'mics.xml')
    for wrong in (1000 * RING, RING[:, :5]):
        with pytest.raises(ValueError, match='not the geometry'):
            sc.export_geometry_xml(old, 'mics.xml', mics=ac.MicGeom(pos_total=wrong))
    sc.export_geometry_xml(old, 'mics.xml', mics=MASKED)
    np.testing.assert_array_equal(ac.MicGeom(file='mics.xml').pos, EXPECTED)
    sc.export_geometry_xml(refined_calibration(settings=VERSION_1_SETTINGS), 'all.xml')
    np.testing.assert_array_equal(ac.MicGeom(file='all.xml').pos, displaced(RING))


def test_what_is_doubtful_or_missing_is_said():
    with pytest.raises(ValueError, match='does not record the geometry'):
        sc.export_geometry_xml(sc.Calibration(frequencies=[100], gains=[1, 1]), 'mics.xml')
    with pytest.warns(sc.SelfCalWarning, match='Unreliable.*Too short'):
        sc.export_geometry_xml(refined_calibration(reliable=False, reasons='Too short.'), 'mics.xml')
    unplaced = ac.MicGeom(pos_total=np.where(np.arange(6) == 1, np.nan, RING), invalid_channels=[1])
    with pytest.warns(sc.SelfCalWarning, match='channels 1 have no position'):
        sc.export_geometry_xml(refined_calibration(unplaced), 'mics.xml')
    assert not sc.read_geometry('mics.xml').pos[:, 1].any()


def vector_sensors(**traits):
    conventions = {'channel_order': 'component', 'velocity_unit': 'm/s', 'velocity_sign': 'physical', 'density': 1.1}
    return sc.VectorSensorGeom(
        sensor_pos=RING[:, :3], components=['pxy', 'p', 'pzx'], orientation=[30, 0, 100], **conventions | traits
    )


@pytest.mark.usefixtures('findings')
def test_vector_sensors_keep_their_layout_through_the_calibration_file():
    mics = vector_sensors(invalid_channels=[3], pressure_scale=0.5)
    block_for(sc.AVSSteeringVector(grid=sc.DirectionGrid(), mics=mics)).calibration.save('cal.h5')
    sc.export_geometry_xml(sc.Calibration.load('cal.h5'), 'mics.xml')
    np.testing.assert_array_equal(ac.MicGeom(file='mics.xml').pos, displaced(mics.pos_total))
    loaded = sc.read_geometry('mics.xml', invalid_channels=[3])
    assert loaded.channels == mics.channels and loaded.pressure_scale == 0.5
    np.testing.assert_array_equal(loaded.pos, displaced(mics.pos))
    np.testing.assert_allclose(loaded.sensors(SPEED).axes, mics.sensors(343).axes, atol=1e-15)


@pytest.mark.parametrize('unit', ['Pa', 'm/s'])
def test_vector_sensors_without_a_recorded_layout_keep_their_axes(unit):
    mics = vector_sensors(invalid_channels=[3], velocity_unit=unit)
    with pytest.warns(sc.SelfCalWarning, match='not their layout'):
        sc.export_geometry_xml(refined_calibration(mics), 'mics.xml')
    loaded = sc.read_geometry('mics.xml')
    assert loaded.invalid_channels == [3] and ac.MicGeom(file='mics.xml').num_mics == 7
    np.testing.assert_array_equal(loaded.pos, displaced(mics.pos))
    np.testing.assert_allclose(loaded.sensors(SPEED).axes, mics.sensors(343).axes, atol=1e-12)
    sc.export_geometry_xml(refined_calibration(mics), 'mics.xml', mics=mics)
    assert sc.read_geometry('mics.xml', invalid_channels=[3]).channels == mics.channels


@pytest.fixture
def export(capsys):
    refined_calibration(MASKED).save('cal.h5')
    refined_calibration(MASKED, settings=VERSION_1_SETTINGS).save('old.h5')
    ac.MicGeom(pos_total=1000 * RING).export_mpos('stated.xml')

    def run(line):
        main(f'export {line} --json'.split())
        return json.loads(capsys.readouterr().out)

    return run


def test_the_command_writes_the_geometry_only_when_asked(export):
    export('cal.h5 -o levels.xml')
    assert ElementTree.parse('levels.xml').getroot().tag == 'Calib'
    facts = export('cal.h5 --geometry -o new.xml')
    assert facts['refined_positions'][0] == [0.045 * 1.1, 0, 0] and facts['position_std'][0] == [0.0001, 0.0002, 0.001]
    assert (facts['speed_of_sound'], facts['speed_of_sound_std']) == (350, 0.5)
    assert facts['geometry']['largest_mm'] == pytest.approx(4.5) and 'calibrated_steer' in facts['advice'][0]
    export('old.h5 --geometry --mics stated.xml --mics-unit mm -o new.csv')
    for name in ('new.xml', 'new.csv'):
        np.testing.assert_allclose(sc.read_geometry(name).pos, EXPECTED, atol=1e-15)


@pytest.mark.parametrize(
    ('line', 'message'),
    [
        ('old.h5 --geometry -o new.xml', '--mics GEOMETRY'),
        ('old.h5 --geometry --mics stated.xml -o stated.xml --force', 'is an input'),
        ('cal.h5 --geometry -o new.xml --band 1 2', 'Leave out --band'),
        ('cal.h5 --geometry -o new.txt', 'must end in'),
        ('cal.h5 --mics stated.xml -o new.xml', 'Add --geometry'),
        ('cal.h5 --geometry --mics-unit mm -o new.xml', 'Give both'),
    ],
)
def test_the_command_refuses(export, line, message):
    assert message in export(line)['error'] and not list(Path().glob('new.*'))


@pytest.mark.parametrize('command', ['estimate', 'batch'])
def test_the_flags_reach_the_estimator(command, capsys):
    line = f'{command} run.h5 --mics array_56 -o out'

    def settings(flags):
        estimator = read_method(build_parser().parse_args(f'{line} {flags}'.split()))[0].estimator
        return estimator.direct_sound, estimator.position_tolerance

    assert settings('') == (None, None)
    assert settings('--direct-sound --position-tolerance 0.002') == (True, 0.002)
    assert settings('--no-direct-sound --position-tolerance 0') == (False, 0)
    with pytest.raises(ValueError, match='Only covariance-fit takes --position-tolerance'):
        settings('--estimator coarray-sdp --position-tolerance 0')
    assert main(f'{line} --position-tolerance -1'.split()) == 2 and 'below zero' in capsys.readouterr().err
