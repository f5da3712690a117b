"""Direction grids, sectors and the geometry of vector sensors."""

import copy
import pickle

import acoular as ac

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import acoular_selfcal as sc

LINE = np.array([[0, 0.1, 0.3], [0, 0, 0], [0, 0, 0]])


def test_directions_point_at_the_source_in_the_order_of_the_map():
    grid = sc.DirectionGrid(azimuth=[0, 90, 180], elevation=[0, 90])
    assert (grid.shape, grid.size, grid.extent) == ((3, 2), 6, (0, 180, 0, 90))
    assert np.allclose(grid.pos.T, [[1, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 1], [-1, 0, 0], [0, 0, 1]])
    assert sc.DirectionGrid(azimuth=np.arange(7)).shape == (7,)


@pytest.mark.parametrize('traits', [{'azimuth': []}, {'azimuth': [[0, 1]]}, {'azimuth': [np.nan]}, {'elevation': 91}])
def test_bad_angles_are_refused(traits):
    with pytest.raises(ValueError, match='DirectionGrid'):
        _ = sc.DirectionGrid(**traits).pos


def test_a_huge_grid_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match='limit'):
        _ = sc.DirectionGrid(azimuth=np.linspace(0, 360, 10**5), elevation=np.linspace(0, 90, 10**5)).pos


def test_sectors_wrap_and_keep_the_hemispheres_apart():
    ring = sc.DirectionGrid(azimuth=np.arange(0, 360, 10))
    assert ring.azimuth[ring.indices(350, 10)].tolist() == [0, 10, 350]
    assert ring.azimuth[ring.indices(-10, 10)].tolist() == [0, 10, 350]
    assert len(ring.indices(-180, 180)[0]) == 36
    assert ring.azimuth[ring.indices(42, 44)].tolist() == [40]
    open_sector = sc.AngularSector(azimuth_min=10, azimuth_max=30, include_border=False)
    assert ring.azimuth[ring.subdomain(open_sector)].tolist() == [20]
    sphere = sc.DirectionGrid(azimuth=[0, 90], elevation=[-30, 30])
    assert ac.integrate(np.array([[1, 2], [4, 8]]), sphere, np.array([80, 0, 100, 90])) == 8


def test_channel_orders_of_a_mixed_and_masked_array():
    geometry = sc.VectorSensorGeom(sensor_pos=LINE, components=['p', 'pxy', 'pxyz'])
    assert ' '.join(f'{kind}{sensor}' for sensor, kind in geometry.channels) == 'p0 p1 x1 y1 p2 x2 y2 z2'
    geometry.channel_order = 'component'
    geometry.invalid_channels.append(3)
    assert ' '.join(f'{kind}{sensor}' for sensor, kind in geometry.channels) == 'p0 p1 p2 x2 y1 y2 z2'
    assert geometry.pos[0].tolist() == [0, 0.1, 0.3, 0.3, 0.1, 0.3, 0.3]
    assert (geometry.num_mics, geometry.pos_total.shape, geometry.aperture) == (7, (3, 8), pytest.approx(0.3))


def test_orientations_may_be_angles_matrices_or_rotations():
    turn = Rotation.from_euler('z', 90, degrees=True)
    for orientation in (90, [90] * 3, turn, turn.as_matrix(), [turn.as_matrix()] * 3):
        axes = sc.VectorSensorGeom(sensor_pos=LINE, orientation=orientation).sensors(343).axes
        assert np.allclose(axes[:, 3:6].T, [[0, 0, 0], [0, 1, 0], [-1, 0, 0]])


@pytest.mark.parametrize(
    ('traits', 'message'),
    [
        ({'components': 'pxx'}, 'letters'),
        ({'components': 'wxyz'}, 'letters'),
        ({'components': ['p', 'p']}, '2 entries for 3'),
        ({'orientation': [0, 10]}, '2 orientations for 3'),
        ({'orientation': np.ones((3, 3))}, 'perpendicular'),
        ({'sensor_pos': np.zeros((5, 3))}, 'three rows'),
        ({'density': 0}, 'positive'),
    ],
)
def test_bad_geometries_are_refused(traits, message):
    with pytest.raises(ValueError, match=message):
        sc.VectorSensorGeom(**{'sensor_pos': LINE, **traits}).sensors(343)


@given(
    seed=st.integers(0, 999),
    components=st.lists(st.sampled_from(['p', 'pxy', 'pyzx', 'xy']), min_size=2, max_size=5),
    order=st.sampled_from(['sensor', 'component']),
    unit=st.sampled_from(['Pa', 'm/s']),
    sign=st.sampled_from(['arrival', 'physical']),
)
def test_files_and_copies_keep_everything(tmp_path_factory, seed, components, order, unit, sign):
    geometry = sc.VectorSensorGeom(
        sensor_pos=np.random.default_rng(seed).normal(size=(3, len(components))),
        components=components,
        orientation=Rotation.random(len(components), seed),
        channel_order=order,
        velocity_unit=unit,
        velocity_sign=sign,
        density=1.1,
        pressure_scale=0.7,
        invalid_channels=[1],
    )
    path = tmp_path_factory.mktemp('xml') / 'a & "b".xml'
    geometry.export_mpos(path)
    for other in (sc.VectorSensorGeom(file=path), pickle.loads(pickle.dumps(geometry)), copy.deepcopy(geometry)):
        assert other.invalid_channels == [1]
        for name in ('positions', 'pressure', 'axes'):
            assert np.array_equal(getattr(other.sensors(340), name), getattr(geometry.sensors(340), name))
    assert np.array_equal(ac.MicGeom(file=path).pos, geometry.pos)


def test_an_ordinary_geometry_file_gives_the_sensors(tmp_path):
    ac.MicGeom(pos_total=LINE).export_mpos(tmp_path / 'line.xml')
    assert sc.VectorSensorGeom(file=tmp_path / 'line.xml', components='pxyz').num_mics == 12


@pytest.mark.parametrize(
    'text',
    [
        '<a><sensor x="0" y="0" components="p"/></a>',
        '<a><sensor x="0" y="0" z="0"/></a>',
        '<a velocity_unit="mm/s"><sensor x="0" y="0" z="0" components="p"/></a>',
        '<!DOCTYPE a [<!ENTITY e "0">]><a><pos x="&e;" y="0" z="0"/></a>',
        '<a/>',
        'x y z',
    ],
)
def test_a_bad_file_raises_and_changes_nothing(tmp_path, text):
    (tmp_path / 'bad.xml').write_text(text)
    geometry = sc.VectorSensorGeom(sensor_pos=LINE)
    with pytest.raises(ValueError, match='Cannot read the geometry'):
        geometry.file = tmp_path / 'bad.xml'
    assert (geometry.file, geometry.num_mics) == (None, 9)
