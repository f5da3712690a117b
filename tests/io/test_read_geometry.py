"""Users' geometry and level files give the numbers that they hold, or an error that names the cause."""

from pathlib import Path

import acoular as ac
from acoular.aiaa import MicAIAABenchmark

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import acoular_selfcal as sc
from acoular_selfcal.io import read_levels

POSITIONS = np.array([[0.1, -0.25, 1.2505, 0], [0.02, 0.5, -0.75, 0.3], [0, 0.01, 0.02, -0.03]])
FLAT = POSITIONS * [[1], [1], [0]]
ROWS = ['0.1,0.02,0', '-0.25,0.5,0.01', '1.2505,-0.75,0.02', '0,0.3,-0.03']
CSV = '\n'.join(ROWS) + '\n'
GERMAN = CSV.replace(',', ';').replace('.', ',')
MILLIMETRES = '100;20;0\n-250;500;10\n1250,5;-750;20\n0;300;-30\n'
XML = (
    '<?xml version="1.0" encoding="utf-8"?>\n<MicArray name="Größe">\n'
    + ''.join(f'<pos Name="P" x="{x}" y="{y}" z="{z}"/>\n' for x, y, z in POSITIONS.T)
    + '</MicArray>\n'
)


def with_first_column(header, cells):
    return header + ''.join(f'{cell},{row}\n' for cell, row in zip(cells, ROWS, strict=True))


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / 'array.txt'
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


SAME_ARRAY = {
    'xml': XML,
    'xml with BOM': XML.encode('utf-8-sig'),
    'xml in UTF-16': XML.encode('utf-16'),
    'xml in UTF-16 without BOM': XML.encode('utf-16-be'),
    'xml in mislabelled Latin-1': XML.encode('latin-1'),
    'xml after blank lines': '\n\n' + XML,
    'xml in capitals': XML.upper(),
    'xml with decimal commas': XML.replace('0.', '0,').replace('1.2', '1,2'),
    'xml in a namespace': XML.replace('<MicArray', '<MicArray xmlns="urn:array"'),
    'bare': CSV,
    'bare with spaces': CSV.replace(',', '   '),
    'bare with comma and space': CSV.replace(',', ', '),
    'bare with decimal commas and spaces': GERMAN.replace(';', ' '),
    'bare and counted': with_first_column('', [1, 2, 3, 4]),
    'bare and named': with_first_column('', 'abcd'),
    'rows of x, y and z': '\n'.join(' '.join(map(str, row)) for row in POSITIONS),
    'spreadsheet': ('sep=;\nGröße 4, Stand 2024;;\n;;\nX;Y;Z\n' + GERMAN + ';;\n')
    .replace('\n', '\r\n')
    .encode('cp1252'),
    'unicode text': ('x\ty\tz\n' + GERMAN.replace(';', '\t').replace('-', '−')).encode('utf-16'),
    'blank lines and comments': '# x,y,z\n\n' + CSV.replace('\n', '\n\n# checked\n'),
    'channel column': with_first_column('Channel,x,y,z\n', [0, 1, 2, 3]),
    'hash heading': with_first_column('#,x,y,z\n', [1, 2, 3, 4]),
    'quoted names': with_first_column('name,x,y,z\n', ['"a, left"', '"b\ntop"', 'c', 'd']),
    'other column order': 'z,y,x\n' + ''.join(','.join(row.split(',')[::-1]) + '\n' for row in ROWS),
    'units in brackets': 'x [mm];y (mm);Z/mm\n' + MILLIMETRES,
    'units with spaces': 'x [mm]  y [mm]  z [mm]\n' + MILLIMETRES.replace(';', '  '),
    'units in words': 'Pos X in mm;pos_y_mm;z-Position (Millimeter)\n' + MILLIMETRES,
    'units in their own row': 'x;y;z\nmm;mm;mm\n' + MILLIMETRES,
    'units in the title': 'Positions in mm\nx;y;z\n' + MILLIMETRES,
    'units in a bracket of the title': 'Positions (in mm)\nx;y;z\n' + MILLIMETRES,
    'titles that only look like units': 'Array (in hall B)\nCapsule (mm): 12\nx;y;z\n' + GERMAN,
    'a title that names the axes': 'Table of x y z\nx y z\n' + CSV.replace(',', ' '),
    'another column with a unit': with_first_column('Diameter [mm],x,y,z\n', [12] * 4),
    'units in the cells': MILLIMETRES.replace(';', ' mm;').replace('\n', ' mm\n'),
    'thousands': 'x/mm;y/mm;z/mm\n' + MILLIMETRES.replace('1250', '1.250'),
}


@pytest.mark.parametrize('content', SAME_ARRAY.values(), ids=SAME_ARRAY)
def test_every_spelling_gives_the_same_array(write, content):
    np.testing.assert_allclose(sc.read_geometry(write(content)).pos, POSITIONS, atol=1e-12)


@pytest.mark.parametrize(
    'content',
    [
        XML.replace(' z=', ' note='),
        ''.join(row.rpartition(',')[0] + '\n' for row in ROWS),
        'No;X;Y\n1;0,1;0,02\n2;-0,25;0,5\n3;1,2505;-0,75\n4;0;0,3\n',
    ],
)
def test_without_z_the_array_is_flat(write, content):
    np.testing.assert_allclose(sc.read_geometry(write(content)).pos, FLAT)


@pytest.mark.parametrize(
    ('content', 'cause'),
    [
        ('', 'is empty'),
        ('x,y,z\n', 'no positions'),
        ('x,y,z\n' + CSV.replace('.', ','), 'line 2 has 5 columns.*semicolons'),
        ('x,y,z\n' + CSV.replace('0.5', 'NaN'), "line 3: y is 'NaN'"),
        ('x,y,z\n' + CSV.replace('0.5', ''), 'line 3: y is missing'),
        ('#DIV/0!' + CSV[3:], "line 1: x is '#DIV/0!'"),
        ('O.1;0.2O;0\n' + GERMAN, 'line 1 is neither a position nor a header'),
        ('r,phi,z\n' + CSV, 'neither a position nor a header'),
        ('x,y,height\n' + CSV, 'may hold z'),
        ('1,0.1,0.2\n2,0.3,0.1\n3,0.2,0.5\n', 'may be x or the channel number'),
        ('x/mm;y/mm\n1,250;30\n40;-2,000\n', 'may mean 1.25 or 1250'),
        ('x [furlong],y [furlong]\n1,2\n', 'not a known unit'),
        (with_first_column('channel,x,y,z\n', [2, 1, 3, 4]), 'Sort the rows'),
        (with_first_column('name,x,y,z\n', ['a', 'b', 'c', 'Total']), 'line 5 looks like a sum'),
        (XML.replace(' z="0.01"', ''), 'z of <pos> number 2 is missing'),
        (XML.replace('</MicArray>', ''), 'not well-formed'),
        ('<Calib><pos factor="1"/></Calib>', 'level calibration'),
        ('<!DOCTYPE a [<!ENTITY b "0.1">]><a><pos x="&b;" y="0"/></a>', 'entities'),
        (b'PK\x03\x04\x00\x00' + b'sheet' * 20, 'not a text file'),
        ('0.1,0.2\n' * 5000, 'more than the limit'),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_ambiguous_or_broken_file_is_refused_with_the_cause(write, content, cause):
    with pytest.raises(ValueError, match=cause):
        sc.read_geometry(write(content))


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    positions=arrays(float, st.tuples(st.just(3), st.integers(1, 9)), elements=st.floats(-5, 5)),
    marks=st.sampled_from([',.', ';.', ';,', '\t.', '\t,', ' .', ' ,', '|.']),
    encoding=st.sampled_from(['utf-8', 'utf-8-sig', 'utf-16', 'latin-1']),
    style=st.sampled_from(['.6f', '+.8e']),
)
def test_any_table_reads_back(write, positions, marks, encoding, style):
    rows = [['x', 'y', 'z'], *([format(value, style).replace('.', marks[1]) for value in row] for row in positions.T)]
    text = 'Meßanordnung\n' + '\n'.join(map(marks[0].join, rows))
    np.testing.assert_allclose(sc.read_geometry(write(text.encode(encoding))).pos, positions, atol=1e-6)


def test_a_unit_can_be_given_and_is_asked_for(write):
    with pytest.warns(sc.SelfCalWarning, match='--mics-unit'):
        sc.read_geometry(write(MILLIMETRES))
    np.testing.assert_allclose(sc.read_geometry(write(MILLIMETRES), unit='mm').pos, POSITIONS)
    with pytest.raises(ValueError, match='in mm, not in cm'):
        sc.read_geometry(write('x/mm;y/mm;z/mm\n' + MILLIMETRES), unit='cm')


def test_masks_are_checked(write):
    np.testing.assert_allclose(
        sc.read_geometry(write(CSV), invalid_channels=np.array([1])).pos, POSITIONS[:, [0, 2, 3]]
    )
    with pytest.raises(ValueError, match='channels 0 to 3'):
        sc.read_geometry(write(CSV), invalid_channels=[4])


def test_acoulars_own_files_are_found_by_name():
    for file in Path(ac.__file__).with_name('xml').glob('*.xml'):
        if file.name.startswith('calib'):
            np.testing.assert_array_equal(read_levels(file.stem), ac.Calib(file=file).data)
        else:
            np.testing.assert_array_equal(sc.read_geometry(file.stem).pos, ac.MicGeom(file=file).pos)
    with pytest.raises(FileNotFoundError, match='tub_vogel64'):
        sc.read_geometry('vogel')


def test_users_samples_read_as_in_acoular(data):
    for name in ('minidsp_uma16', 'ring64', 'transit_vogel_array75_2021', 'umbracoular16'):
        file = data / 'formats' / f'{name}.xml'
        np.testing.assert_array_equal(sc.read_geometry(file).pos, ac.MicGeom(file=file).pos)
    for file in (data / 'formats' / 'calib.xml', data / 'airfoil' / 'example_calib.xml'):
        np.testing.assert_array_equal(read_levels(file), ac.Calib(file=file).data)
    file = data / 'formats' / 'b11aCsmEss.h5'
    np.testing.assert_array_equal(sc.read_geometry(file).pos, MicAIAABenchmark(file=file).pos)


def test_vector_sensors_survive_a_windows_editor(tmp_path):
    sensors = sc.VectorSensorGeom(
        sensor_pos=POSITIONS, components=['pxy', 'p', 'pxyz', 'pxy'], orientation=30, velocity_unit='m/s'
    )
    sensors.invalid_channels = [2]
    file = tmp_path / 'sensors.xml'
    sensors.export_mpos(file)
    file.write_bytes(file.read_text().upper().replace('0.', '0,').encode('utf-16'))
    read = sc.read_geometry(file)
    assert read.channels == sensors.channels
    np.testing.assert_allclose(read.pos, sensors.pos)
    np.testing.assert_allclose(read.sensors(343).axes, sensors.sensors(343).axes)


def test_large_arrays_that_differ_inside_have_different_digests(write):
    rows = [f'{n / 1000},0.5,0' for n in range(1024)]
    first = sc.read_geometry(write('\n'.join(rows)))
    rows[500] = '0.5,0.6,0'
    assert sc.read_geometry(write('\n'.join(rows))).digest != first.digest


def test_level_files_do_not_fail_silently(write):
    text = '\n<CALIB><Pos Factor="0,5"/><Pos Factor=" 2 "/></CALIB>'
    assert read_levels(write(text.encode('utf-16'))).tolist() == [0.5, 2]
    for broken in ('nan', 'np.float64(0.5)', '1+2j', ''):
        with pytest.raises(ValueError, match='factor of channel 0'):
            read_levels(write(text.replace('0,5', broken)))
    with pytest.raises(ValueError, match='not a level calibration'):
        read_levels(write(XML))
