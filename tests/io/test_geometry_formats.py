"""Geometries in workbooks and arrays, their channel columns and code pages, and files that are far too large."""

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import loadmat, savemat

import acoular_selfcal as sc
from acoular_selfcal.io import position_table
from acoular_selfcal.io.geometry import read_named_geometry

pytestmark = pytest.mark.filterwarnings('error::acoular_selfcal.SelfCalWarning')
POSITIONS = np.array([[0.1, -0.25, 1.125, 0], [0.02, 0.5, -0.75, 0.3], [0, 0.01, 0.02, -0.03]])
ROWS = POSITIONS.T.tolist()


def table(path, heading, cells, encoding='utf-8'):
    lines = [f'{heading};x;y;z', *(f'{cell};{x};{y};{z}' for cell, (x, y, z) in zip(cells, ROWS, strict=True))]
    path.write_bytes('\r\n'.join(lines).encode(encoding))
    return path


@pytest.mark.parametrize(
    'heading', ['DAQ channel', 'DAQChannel', 'daq_ch', 'Input', 'ADC-Kanal', 'Ch.', 'Channel No', 'Канал', '通道']
)
@pytest.mark.parametrize('style', ['{}', 'Dev1/ai{}'])
def test_a_channel_column_is_checked_under_any_heading(tmp_path, heading, style):
    rising, swapped = ([style.format(number) for number in numbers] for numbers in ([8, 9, 10, 11], [8, 10, 9, 11]))
    np.testing.assert_array_equal(sc.read_geometry(table(tmp_path / 'a.csv', heading, rising)).pos, POSITIONS)
    with pytest.raises(ValueError, match=f'{heading}.*Sort the rows'):
        sc.read_geometry(table(tmp_path / 'a.csv', heading, swapped))


@pytest.mark.parametrize(
    ('heading', 'cells'),
    [('Channel gain', [2, 1, 1, 3]), ('Batch', [2, 1, 1, 3]), ('Channel', ['B1', 'B2', 'A1', 'A2'])],
)
def test_other_columns_need_not_rise(tmp_path, heading, cells):
    np.testing.assert_array_equal(sc.read_geometry(table(tmp_path / 'a.csv', heading, cells)).pos, POSITIONS)


def test_channels_in_xml_are_checked(tmp_path):
    (tmp_path / 'a.xml').write_text('<a><pos channel="2" x="0" y="0"/><pos channel="1" x="1" y="0"/></a>')
    with pytest.raises(ValueError, match='do not rise'):
        sc.read_geometry(tmp_path / 'a.xml')


@pytest.mark.parametrize(
    ('word', 'encoding'),
    [
        ('Микрофон ', 'cp1251'),
        ('М', 'cp1251'),
        ('Мик', 'cp866'),
        ('Мик', 'koi8-r'),
        ('麦克风', 'gbk'),
        ('左', 'gbk'),
        ('麥克風', 'big5'),
        ('マイク', 'cp932'),
        ('ﾏｲｸ', 'cp932'),
        ('마이크', 'cp949'),
        ('Μικ', 'cp1253'),
    ],
)
def test_names_in_other_code_pages_warn_until_the_page_is_named(tmp_path, word, encoding):
    path = table(tmp_path / 'a.csv', 'Name', [f'{word}{n}' for n in range(4)], encoding)
    with pytest.warns(sc.SelfCalWarning, match='line 2.*garbled.*--mics-encoding'):
        np.testing.assert_array_equal(sc.read_geometry(path).pos, POSITIONS)
    assert read_named_geometry(path, encoding=encoding)[1][3] == f'{word}3'.replace('ﾏｲｸ', 'マイク')


def test_western_names_and_declared_encodings_need_no_help(tmp_path):
    names = ['Größe 1', 'côté à 90°', 'Élément Ø 6', 'señal 4']
    assert read_named_geometry(table(tmp_path / 'a.csv', 'Name', names, 'cp1252'))[1] == names
    xml = '<?xml version="1.0" encoding="windows-1251"?><a><pos Name="Мик" x="1" y="2" unit="см"/></a>'
    (tmp_path / 'a.xml').write_bytes(xml.encode('cp1251'))
    mics, names = read_named_geometry(tmp_path / 'a.xml')
    assert (names, mics.pos.ravel().tolist()) == (['Мик'], [0.01, 0.02, 0])
    for encoding, cause in (('klingon', 'not a known encoding'), ('ascii', 'not written in ascii')):
        with pytest.raises(ValueError, match=cause):
            sc.read_geometry(tmp_path / 'a.csv', encoding=encoding)


def workbook(path, number_format=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell in (cell for row in sheet.iter_rows() for cell in row if number_format):
            cell.number_format = number_format
    book.save(path)
    return path


def test_workbooks(tmp_path):
    path, millimetres = tmp_path / 'a.xlsx', (1000 * POSITIONS.T).tolist()
    named = [[None, f'Мик; {n}', *row] for n, row in enumerate(millimetres)]
    sheet = [['Array 7'], [], [None, 'Name', 'x [mm]', 'y [mm]', 'z\n[mm]'], *named]
    mics, names = read_named_geometry(workbook(path, Notes=[['Measured by Ada']], Array=sheet))
    np.testing.assert_allclose(mics.pos, POSITIONS)
    assert names[3] == 'Мик; 3'
    np.testing.assert_allclose(sc.read_geometry(workbook(path, '0.0 "mm"', A=millimetres)).pos, POSITIONS)
    # Text with decimal commas does not make the number 1.125 doubtful.
    mixed = [[x, *(str(value).replace('.', ',') for value in rest)] for x, *rest in [[1.125, 0.5, 0], [0, 0.25, 0]]]
    assert sc.read_geometry(workbook(path, A=mixed)).pos[:2].tolist() == [[1.125, 0], [0.5, 0.25]]
    with pytest.raises(ValueError, match='Old, New with --mics-dataset'):
        sc.read_geometry(workbook(path, Old=sheet, New=ROWS))
    np.testing.assert_array_equal(sc.read_geometry(path, dataset='New').pos, POSITIONS)


@pytest.mark.parametrize(
    ('rows', 'cause'),
    [
        ([['x', 'y', 'z'], [0, 0, 0], [1, '=A3*2', 0]], 'sheet A, line 3: y is missing'),
        ([['x', 'y', 'z'], [0, 0, 0], ['#DIV/0!', 1, 0]], "line 3: x is '#DIV/0!'"),
        ([['DAQ channel', 'x', 'y'], [2, 0, 0], [1, 1, 0]], 'Sort the rows'),
        ([['Nothing here']], 'holds no positions'),
    ],
)
def test_a_workbook_with_a_mistake(tmp_path, rows, cause):
    with pytest.raises(ValueError, match=cause):
        sc.read_geometry(workbook(tmp_path / 'a.xlsx', A=rows))


@pytest.mark.parametrize(
    'variables',
    [
        {'pos': POSITIONS},
        {'pos': POSITIONS.T, 'c': 343, 'p': np.ones((500, 4)), 'unit': 'Pa'},
        {'mic_pos': POSITIONS, 'source_pos': np.ones((3, 5)), 'R': np.eye(3)},
        {'array': {'xyz': 100 * POSITIONS, 'unit': 'cm'}},
        {'pos_mm': 1000 * POSITIONS},
        {'mic_x': POSITIONS[0], 'mic_y': POSITIONS[1], 'mic_z': POSITIONS[2]},
        {'X': POSITIONS[0], 'Y': POSITIONS[1], 'Z': POSITIONS[2], 'index': np.arange(4)},
    ],
    ids=lambda variables: ' '.join(variables),
)
def test_matlab_variables(tmp_path, variables):
    savemat(tmp_path / 'a.mat', variables)
    np.testing.assert_allclose(sc.read_geometry(tmp_path / 'a.mat').pos, POSITIONS)


def test_numpy_and_hdf5(tmp_path):
    np.save(tmp_path / 'a.npy', POSITIONS[:2].T)
    np.testing.assert_array_equal(sc.read_geometry(tmp_path / 'a.npy').pos, POSITIONS * [[1], [1], [0]])
    np.savez(tmp_path / 'a.npz', old=-POSITIONS, new=POSITIONS)
    with pytest.raises(ValueError, match='/old, /new with --mics-dataset'):
        sc.read_geometry(tmp_path / 'a.npz')
    np.testing.assert_array_equal(sc.read_geometry(tmp_path / 'a.npz', dataset='new').pos, POSITIONS)
    with h5py.File(tmp_path / 'a.h5', 'w') as file:
        file.create_dataset('setup/positions', data=1000 * POSITIONS).attrs['units'] = 'mm'
    np.testing.assert_allclose(sc.read_geometry(tmp_path / 'a.h5').pos, POSITIONS)


@pytest.mark.parametrize(
    ('array', 'cause'),
    [
        (np.eye(3), 'either axis'),
        (POSITIONS * np.nan, 'not numbers'),
        (np.ones((8, 5)), 'no microphone positions'),
        (np.ones((3, 5000)), 'more than the limit'),
        (np.vstack([[1, 2, 3, 4], POSITIONS[:2]]), 'x or the channel'),
    ],
    ids=lambda value: value if isinstance(value, str) else '',
)
def test_an_array_that_is_no_clear_geometry(tmp_path, array, cause):
    np.save(tmp_path / 'a.npy', array)
    with pytest.raises(ValueError, match=cause):
        sc.read_geometry(tmp_path / 'a.npy')


def test_a_measured_matlab_file(data):
    path = data / 'planar128' / 'data_sfw.mat'
    np.testing.assert_array_equal(sc.read_geometry(path).pos, loadmat(path)['Pmic'].T)


@pytest.mark.parametrize('piece', ['0.125,0.25,0.5\n', '0.125 ', '<pos x="1" y="2"/>\n', '# note\n'])
def test_a_huge_geometry_is_refused_before_it_is_parsed(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(position_table, '_split', lambda *arguments: pytest.fail('It parsed a line.'))
    (tmp_path / 'a.txt').write_text(piece * (3_000_000 // len(piece)))
    with pytest.raises(ValueError, match='limit of 4,096 channels'):
        sc.read_geometry(tmp_path / 'a.txt')
