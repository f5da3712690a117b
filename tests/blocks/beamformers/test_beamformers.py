"""The package's beamformers, and Acoular's own with the package's steering vectors."""

import warnings

import acoular as ac

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import acoular_selfcal as sc
from acoular_selfcal.blocks.beamformers.peaks import PeakBeamformer
from acoular_selfcal.blocks.geometry.grids import LooseDirections
from acoular_selfcal.core.model.directions import unit_vectors

CLOUD = np.random.default_rng(1).normal(size=(3, 16)) * 0.12
SPARSE_LINE = np.outer([1, 0, 0], [0, 1, 2, 3, 6, 9]) * 0.1715
EIGHT = [40.3, 55, 70.6, 85, 100, 115.5, 130, 150.2]
OURS = [sc.BeamformerAVS, sc.BeamformerAVSCapon, sc.BeamformerAVSMusic]


def exact_spectra(mics, grid, powers=1.0, noise=0.0):
    """One source at each point of the grid, at 1000 Hz. SODIX needs a bin before it."""
    transfer = sc.AVSSteeringVector(grid=grid, mics=mics).transfer(1000)
    scale = mics.sensors(343).sensitivity if isinstance(mics, sc.VectorSensorGeom) else np.ones(mics.num_mics)
    csm = (transfer.T * powers) @ transfer.conj() + noise * np.diag(scale**2)
    return ac.PowerSpectraImport(csm=np.array([csm, csm]), frequencies=np.array([500.0, 1000.0]))


def beamformer(kind, mics, grid, sources, powers=1.0, noise=0.0, **traits):
    steer = sc.AVSSteeringVector(grid=grid, mics=mics)
    return kind(freq_data=exact_spectra(mics, sources, powers, noise), steer=steer, **traits)


@pytest.mark.parametrize(
    'mics',
    [
        sc.VectorSensorGeom(sensor_pos=[0, 0, 0]),
        sc.VectorSensorGeom.fuma(),
        sc.VectorSensorGeom(
            sensor_pos=CLOUD[:, :3], velocity_unit='m/s', orientation=[0, 40, 80], invalid_channels=[4]
        ),
        ac.MicGeom(pos_total=CLOUD),
    ],
)
@pytest.mark.parametrize(
    ('kind', 'traits'), [(sc.BeamformerAVS, {}), (sc.BeamformerAVS, {'r_diag': True}), (sc.BeamformerAVSCapon, {})]
)
@given(azimuth=st.integers(0, 359), elevation=st.integers(-80, 80))
def test_a_unit_source_reads_0_db_from_every_direction(mics, kind, traits, azimuth, elevation):
    grid = sc.DirectionGrid(azimuth=[azimuth], elevation=elevation)
    level = 10 * np.log10(beamformer(kind, mics, grid, grid, **traits).synthetic(1000))
    assert level == pytest.approx(0, abs=0.001)


@pytest.mark.parametrize('steer_type', ['true level', 'true location', 'classic', 'inverse'])
def test_delay_and_sum_equals_acoulars_on_microphones(steer_type):
    mics = ac.MicGeom(pos_total=CLOUD)
    spectra = exact_spectra(mics, ac.ImportGrid(pos=[[0.1], [0.2], [1]]), noise=0.1)
    steer = ac.SteeringVector(grid=ac.RectGrid(z=1), mics=mics, steer_type=steer_type)
    ours, theirs = (
        kind(freq_data=spectra, steer=steer, r_diag=False) for kind in (sc.BeamformerAVS, ac.BeamformerBase)
    )
    assert np.allclose(ours.synthetic(1000), theirs.synthetic(1000), atol=1e-5)


def test_capon_corrects_its_bias_from_few_averages():
    mics = sc.VectorSensorGeom(sensor_pos=CLOUD[:, :4] / 10)
    signal = ac.WNoiseGenerator(sample_freq=8000, num_samples=24 * 1024, seed=1)
    samples = next(sc.VectorSensorSource(signal=signal, mics=mics, direction=70).result(24 * 1024))
    samples += 0.3 * np.random.default_rng(0).normal(size=samples.shape)
    spectra = ac.PowerSpectra(source=ac.TimeSamples(data=samples, sample_freq=8000), window='Hanning')
    steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=[70]), mics=mics)
    capon = sc.BeamformerAVSCapon(freq_data=spectra, steer=steer)
    # Uncorrected, 24 averages of 12 channels would read 0.54.
    assert capon.result[:].sum() == pytest.approx(1, abs=0.06)
    spectra.block_size = 4096
    with pytest.warns(sc.SelfCalWarning, match='6 averages for 12 channels'):
        capon.result[5]


def test_music_is_the_textbook_formula():
    mics, grid = ac.MicGeom(pos_total=CLOUD[:, :6]), sc.DirectionGrid(azimuth=np.arange(0, 360, 20))
    music = beamformer(sc.BeamformerAVSMusic, mics, grid, sc.DirectionGrid(azimuth=[33, 111]), [1, 5], 0.1, n=2)
    sources = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=[33, 111]), mics=mics).transfer(1000).T
    steering = music.steer.transfer(1000).T
    outside = steering - sources @ np.linalg.pinv(sources) @ steering
    assert np.allclose(music.synthetic(1000), 6 / (np.abs(outside) ** 2).sum(axis=0))
    music.n = 6
    with pytest.raises(ValueError, match='1 to 5 sources'):
        music.synthetic(1000)


@pytest.mark.parametrize('kind', OURS)
@pytest.mark.parametrize(('azimuth', 'elevation'), [(358.2, 12.3), (181.4, -47.1), (203.0, 88.0)])
def test_peaks_lie_off_the_grid_also_at_its_seam_and_pole(kind, azimuth, elevation):
    mics = sc.VectorSensorGeom(sensor_pos=CLOUD[:, :4], invalid_channels=[1])
    grid = sc.DirectionGrid(azimuth=np.arange(0, 361, 10), elevation=np.arange(-90, 91, 10))
    source = sc.DirectionGrid(azimuth=[azimuth], elevation=elevation)
    peaks = beamformer(kind, mics, grid, source, 2.0, 1e-4).peaks(1000, 2)
    best = np.argmax(source.pos.T @ peaks.pos)
    assert (peaks.azimuth[best], peaks.elevation[best]) == pytest.approx((azimuth, elevation), abs=0.02)
    assert np.sum(source.pos.T @ peaks.pos > 0.999) == 1
    assert kind is sc.BeamformerAVSMusic or peaks.values[best] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ('grid', 'source'),
    [
        (ac.RectGrid(z=0.7), ac.ImportGrid(pos=[[0.123], [-0.256], [0.7]])),
        (ac.ImportGrid(pos=ac.RectGrid(z=0.7).pos), ac.ImportGrid(pos=[[0.123], [-0.256], [0.7]])),
        (ac.RectGrid3D(z_min=0.5, z_max=1, increment=0.2), ac.ImportGrid(pos=[[0.123], [-0.256], [0.77]])),
        (
            LooseDirections(vectors=unit_vectors(np.arange(400) * 137.5, np.linspace(-85, 85, 400))),
            sc.DirectionGrid(azimuth=[77.7], elevation=20),
        ),
        (sc.DirectionGrid(azimuth=[340, 350, 0, 10, 20]), sc.DirectionGrid(azimuth=[356.5])),
    ],
)
def test_peaks_on_other_grids(grid, source):
    found = beamformer(sc.BeamformerAVS, ac.MicGeom(pos_total=CLOUD), grid, source).peaks(1000, num=3)
    assert np.allclose(found.pos, source.pos, atol=1e-4)


def test_peaks_of_a_sparse_map_are_centroids_and_silence_has_none():
    class Sparse(PeakBeamformer):
        def _map(self, index):
            return index * np.bincount([359, 0, 90], [1, 3, 2], 360)

    sparse = beamformer(Sparse, ac.MicGeom(pos_total=CLOUD), sc.DirectionGrid(), sc.DirectionGrid(azimuth=[0]))
    peaks = sparse.peaks(1000, 5)
    assert (peaks.azimuth.tolist(), peaks.values.tolist()) == ([-0.25, 90], [4, 2])
    assert sparse.peaks(500).pos.shape == (3, 0)
    with pytest.raises(ValueError, match='no bin at 9000 Hz'):
        sparse.peaks(9000)


@pytest.mark.parametrize('kind', [*OURS, sc.BeamformerCoarrayMusic])
def test_a_silent_bin_gives_zeros(kind):
    silent = beamformer(kind, ac.MicGeom(pos_total=SPARSE_LINE), sc.DirectionGrid(), sc.DirectionGrid(azimuth=[0]), 0.0)
    assert not silent.synthetic(1000).any()


@pytest.mark.parametrize(
    'mics',
    [
        ac.MicGeom(pos_total=SPARSE_LINE[:, ::-1] + 0.3),
        sc.VectorSensorGeom(sensor_pos=SPARSE_LINE),
        sc.VectorSensorGeom(sensor_pos=SPARSE_LINE, orientation=np.arange(6) * 50, velocity_unit='m/s'),
        sc.VectorSensorGeom(sensor_pos=SPARSE_LINE, components=['pxy', 'p', 'p', 'p', 'p', 'p']),
    ],
)
def test_the_coarray_finds_eight_sources_with_six_sensors(mics):
    grid, sources = sc.DirectionGrid(azimuth=np.arange(181)), sc.DirectionGrid(azimuth=EIGHT)
    found = beamformer(sc.BeamformerCoarrayMusic, mics, grid, sources, noise=0.1, n=8).peaks(1000, 8)
    assert np.allclose(np.sort(found.azimuth), EIGHT, atol=0.01)


def test_the_coarray_equals_explicit_spatial_smoothing_on_noisy_data():
    snapshots = np.random.default_rng(0).normal(size=(6, 30, 2)) @ [1, 1j]
    csm, places = snapshots @ snapshots.conj().T, np.array([0, 1, 2, 3, 6, 9])
    by_lag = np.array([csm[places[:, None] - places == lag].mean() for lag in range(-9, 10)])
    smoothed = sum(np.outer(by_lag[i : i + 10], by_lag[i : i + 10].conj()) for i in range(10))
    noise = np.linalg.eigh(smoothed)[1][:, :3]
    steering = np.exp(1j * np.pi * np.outer(np.cos(np.radians(np.arange(181))), np.arange(10)))
    steer = sc.PlaneWaveSteeringVector(
        grid=sc.DirectionGrid(azimuth=np.arange(181)), mics=ac.MicGeom(pos_total=SPARSE_LINE)
    )
    music = sc.BeamformerCoarrayMusic(
        freq_data=ac.PowerSpectraImport(csm=csm[None], frequencies=1000.0), steer=steer, n=7
    )
    assert np.allclose(music.synthetic(1000), 10 / (np.abs(steering.conj() @ noise) ** 2).sum(axis=1))


@pytest.mark.parametrize(
    ('positions', 'grid', 'n', 'message'),
    [
        (CLOUD, sc.DirectionGrid(), 1, 'on a line'),
        (SPARSE_LINE, ac.RectGrid(), 1, 'plane waves'),
        (SPARSE_LINE, sc.DirectionGrid(), 10, '1 to 9 sources'),
    ],
)
def test_the_coarray_refuses_what_it_cannot_do(positions, grid, n, message):
    music = beamformer(
        sc.BeamformerCoarrayMusic, ac.MicGeom(pos_total=positions), grid, sc.DirectionGrid(azimuth=[9]), n=n
    )
    with pytest.raises(ValueError, match=message):
        music.synthetic(1000)


# The table in docs/vector-sensors.md: microphones, vector sensors in Pa, and vector sensors in m/s.
VERDICTS = [
    *((name, {'r_diag': False}, 'right right right') for name in ('Base', 'Eig', 'Damas', 'DamasPlus', 'Clean')),
    *((name, {'r_diag': True}, 'right warns warns') for name in ('Base', 'Eig', 'Damas', 'DamasPlus', 'Clean')),
    ('CMF', {}, 'right right right'),
    ('SODIX', {}, 'right right right'),
    ('GIB', {'n': 1, 'eps_perc': 1e-4, 'beta': 1}, 'right right right'),
    ('Functional', {'gamma': 4}, 'right right raises'),
    ('Music', {}, 'right right raises'),
    ('Capon', {}, 'right warns raises'),
    ('Orth', {}, 'right warns warns'),
    ('Cleansc', {}, 'right warns warns'),
    ('GridlessOrth', {}, 'raises raises raises'),
]


@pytest.mark.parametrize(('name', 'traits', 'verdicts'), VERDICTS)
def test_acoulars_beamformers_are_right_or_say_so(name, traits, verdicts):
    vector = [sc.VectorSensorGeom(sensor_pos=CLOUD[:, :5], velocity_unit=unit) for unit in ('Pa', 'm/s')]
    grid = sc.DirectionGrid(azimuth=np.arange(0, 360, 30))
    for mics, verdict in zip([ac.MicGeom(pos_total=CLOUD), *vector], verdicts.split(), strict=True):
        bf = beamformer(
            getattr(ac, f'Beamformer{name}'), mics, grid, sc.DirectionGrid(azimuth=[60]), noise=1e-4, **traits
        )
        if verdict == 'raises':
            with pytest.raises(ValueError, match='cannot be right'):
                bf.synthetic(1000)
            continue
        with warnings.catch_warnings(record=True, action='always') as caught:
            result = bf.synthetic(1000).reshape(12, -1).mean(axis=1)
        assert sum(warning.category is sc.SelfCalWarning for warning in caught) == (verdict == 'warns')
        assert result.argmax() == 2
        if verdict == 'right' and name != 'Music':
            assert result[2] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    'mics',
    [
        ac.MicGeom(pos_total=CLOUD),
        sc.VectorSensorGeom.fuma(CLOUD[:, :3]),
        sc.VectorSensorGeom(sensor_pos=CLOUD[:, :3], velocity_unit='m/s'),
    ],
)
def test_the_time_domain_beamformer_restores_a_plane_wave(mics):
    signal = ac.SineGenerator(freq=500, sample_freq=32000, num_samples=2048)
    source = sc.VectorSensorSource(signal=signal, mics=mics, direction=120)
    steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 360, 30)), mics=mics)
    power = (next(ac.BeamformerTime(source=source, steer=steer).result(1024)) ** 2).mean(axis=0)
    assert (power.argmax(), power.max()) == (4, pytest.approx(0.5, rel=0.01))
    squared = next(ac.BeamformerTimeSq(source=source, steer=steer, r_diag=False).result(1024))
    assert np.allclose(squared.mean(axis=0), power)
    near = sc.AVSSteeringVector(grid=ac.RectGrid(), mics=mics)
    for wrong in (
        ac.BeamformerTime(source=source, steer=near),
        ac.BeamformerCleant(source=source, steer=steer),
        ac.BeamformerTimeSqTraj(source=source, steer=steer),
    ):
        with pytest.raises(ValueError, match='cannot be right'):
            next(wrong.result(128))
