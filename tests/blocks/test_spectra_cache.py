"""The file cache, and inputs whose Acoular digests collide."""

from pathlib import Path

import acoular as ac
from acoular.aiaa import CsmAIAABenchmark

import h5py
import numpy as np
import pytest
from block_scenes import (
    MICS,
    PROBLEMS,
    RATE,
    imported,
    recorded,
    selfcal,
    spectra,
    without_gains,
    write_aiaa_csm,
    write_recording,
)
from block_scenes import quick_cache_files as quick_cache_files

import acoular_selfcal as sc
from acoular_selfcal.blocks.caching.digests import content_digest

pytestmark = [
    pytest.mark.filterwarnings('ignore:The calibration is not reliable'),
    pytest.mark.usefixtures('quick_cache_files'),
]


@pytest.fixture(autouse=True)
def file_cache(no_file_cache):
    ac.config.global_caching = 'individual'
    PROBLEMS.clear()


def cache_files():
    return sorted(Path(ac.config.cache_dir).glob('selfcal*'))


def assert_is_of(block, data):
    assert np.allclose(block.csm, without_gains(spectra(data).calc_csm(), block.calibration.gains))


@pytest.mark.parametrize(
    ('mode', 'cached', 'writes', 'reads'),
    [
        ('individual', True, True, True),
        ('individual', False, False, False),
        ('all', False, True, True),
        ('none', True, False, False),
        ('readonly', True, False, True),
        ('overwrite', True, True, False),
    ],
)
def test_it_follows_acoulars_modes(mode, cached, writes, reads):
    ac.config.global_caching = mode
    first = selfcal(cached=cached).csm
    assert bool(cache_files()) == writes
    ac.config.global_caching = 'all'
    _ = selfcal().csm
    ac.config.global_caching = mode
    PROBLEMS.clear()
    assert np.array_equal(selfcal(cached=cached).csm, first)
    assert len(PROBLEMS) == (not reads)


def test_a_damaged_cache_is_computed_anew():
    first = selfcal().csm
    for damage in (lambda content: content[:200], lambda content: content[:2000] + bytes(6000) + content[8000:]):
        for path in cache_files():
            path.write_bytes(damage(path.read_bytes()))
        assert np.array_equal(selfcal().csm, first)
    assert len(PROBLEMS) == 3


def test_a_map_from_the_cache_still_warns():
    data = recorded()
    data[:, 3] = 0
    for _ in range(2):
        block = selfcal(spectra(data))
        with pytest.warns(sc.SelfCalWarning, match=r'invalid_channels=\[3\]'):
            ac.BeamformerBase(freq_data=block, steer=block.steer).synthetic(2000)
    assert len(PROBLEMS) == 1


@pytest.mark.parametrize('kind', ['memory', 'file', 'own block', 'calib'])
def test_colliding_recordings_share_nothing(kind, tmp_path):
    def source_of(number, data):
        class Own(ac.SamplesGenerator):
            def result(self, num):
                yield from np.split(data, range(num, len(data), num))

        if kind == 'own block':
            return Own(num_samples=len(data), num_channels=8, sample_freq=RATE)
        if kind == 'file':
            return ac.TimeSamples(file=write_recording(tmp_path / str(number) / 'run.h5', data))
        if kind == 'calib':
            return ac.Calib(source=spectra().source, data=np.arange(1.0, 10), invalid_channels=[number])
        return ac.TimeSamples(data=data, sample_freq=RATE)

    recordings = [recorded() * np.delete(np.arange(1, 10), n) if kind == 'calib' else recorded(n) for n in (0, 1)]
    wrapped = [spectra(source=source_of(number, data)) for number, data in enumerate(recordings)]
    assert wrapped[0].digest == wrapped[1].digest
    assert np.array_equal(wrapped[0].csm[:], wrapped[1].csm[:])
    maps = []
    for freq_data, data in zip(wrapped, recordings, strict=True):
        block = selfcal(freq_data)
        maps.append(ac.BeamformerBase(freq_data=block, steer=block.steer).synthetic(2000))
        assert_is_of(block, data)
    assert not np.allclose(*maps)


def test_samples_edited_in_place_are_noticed_by_a_new_block():
    freq_data = spectra(cached=False)
    assert_is_of(selfcal(freq_data), recorded())
    freq_data.source.data[:, 2] *= -1
    assert_is_of(selfcal(freq_data), freq_data.source.data)


def test_colliding_imports_share_nothing(tmp_path):
    csm = np.round(spectra().calc_csm() * 10**5)
    block = selfcal(imported(csm))
    digests, acoulars = {block.digest}, block.freq_data.digest
    for other in (csm.conj(), csm[:, ::-1, ::-1], csm[::-1]):
        block.freq_data.csm = other
        assert block.freq_data.digest == acoulars
        assert np.allclose(block.csm, without_gains(other, block.calibration.gains))
        digests.add(block.digest)
    block.freq_data.frequencies = 1.5 * block.fftfreq()
    digests.add(block.digest)
    block.freq_data = CsmAIAABenchmark()
    for name, other in (('a', 2 * csm), ('b', 2 * csm.conj())):
        block.freq_data.file = write_aiaa_csm(tmp_path / name / 'csm.h5', other, spectra().fftfreq())
        assert np.allclose(block.csm, without_gains(other, block.calibration.gains))
        digests.add(block.digest)
    assert len(digests) == 7


def test_changes_inside_a_large_grid_or_geometry_count():
    points = np.random.default_rng(0).uniform(0.5, 1, (3, 400))
    moved = points.copy()
    moved[1, 200] += 0.1
    for steers in (
        [ac.SteeringVector(grid=ac.ImportGrid(pos=each), mics=ac.MicGeom(pos_total=MICS)) for each in (points, moved)],
        [ac.SteeringVector(grid=ac.RectGrid(), mics=ac.MicGeom(pos_total=each)) for each in (points, moved)],
    ):
        assert steers[0].digest == steers[1].digest
        assert selfcal(steer=steers[0]).digest != selfcal(steer=steers[1]).digest == selfcal(steer=steers[1]).digest


@pytest.mark.parametrize('library', ['pytables', 'h5py'])
def test_a_large_file_edited_in_one_sample_has_another_digest(tmp_path, library):
    path = write_recording(tmp_path / 'long.h5', np.zeros((300_000, 8)))

    def digest():
        with h5py.File(path) if library == 'h5py' else ac.h5files.H5FileTables(path) as file:
            return content_digest(file['time_data'] if library == 'h5py' else file.root.time_data)

    before = digest()
    assert digest() == before
    with h5py.File(path, 'a') as file:
        file['time_data'][5000, 3] = 1
    assert digest() != before
