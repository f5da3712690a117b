"""Going on without the bad channels, against objects that were masked by hand."""

import json
import pickle
import warnings
from dataclasses import replace

import acoular as ac

import numpy as np
import pytest
import scenes
from recording_files import GAINS, POSITIONS, RATE, save, simulate, steering
from refined_scenes import FREQUENCIES, RING, block_for, displaced, findings, refined_calibration, spectra_of

import acoular_selfcal as sc
from acoular_selfcal.cli import main
from acoular_selfcal.cli.estimate import describe

__all__ = ['findings']
pytestmark = pytest.mark.filterwarnings('error:No gain can repair')

SAMPLES = simulate(num_samples=4000)
#: Channel 1 is masked, and 4 and 9 are bad.
VALID, USABLE = np.delete(np.arange(12), 1), np.delete(np.arange(12), [1, 4, 9])
STORED = sc.Calibration(
    frequencies=[0, RATE / 2],
    gains=GAINS[VALID],
    channel_numbers=VALID,
    mic_positions=POSITIONS[:, VALID],
    bad_reasons={3: 'dead', 8: 'noise only'},
    settings={'num_channels_total': 12, 'positions_total': POSITIONS},
)
BEAMFORMERS = 'Base Functional Capon Eig Music Clean Damas DamasPlus Orth Cleansc CMF SODIX GIB GridlessOrth'


def source(samples=SAMPLES, masked=(1,)):
    return ac.MaskedTimeSamples(data=samples, sample_freq=RATE, invalid_channels=list(masked))


def spectra(samples):
    return ac.PowerSpectra(source=samples, block_size=128, window='Hanning')


def steer_with(masked=(1,)):
    grid = ac.RectGrid(x_min=-0.4, x_max=0.4, y_min=-0.4, y_max=0.4, z=0.8, increment=0.4)
    return ac.SteeringVector(grid=grid, mics=ac.MicGeom(pos_total=POSITIONS, invalid_channels=list(masked)))


def stored_pair(calibration=STORED):
    return sc.CalibratedSpectra(freq_data=spectra(source()), calibration=calibration).without_bad_channels(steer_with())


@pytest.mark.parametrize('name', BEAMFORMERS.split())
def test_every_beamformer_gives_the_map_of_the_array_masked_by_hand(name):
    by_hand = spectra(source(SAMPLES / GAINS, [1, 4, 9])), steer_with([1, 4, 9])
    settings = {'GridlessOrth': {'n': 1, 'shgo': {'n': 8}}, 'SODIX': {'n_iter': 3}, 'GIB': {'n_iter': 2}}.get(name, {})
    found, expected = (
        getattr(ac, f'Beamformer{name}')(freq_data=freq_data, steer=steer, **settings).result[30]
        for freq_data, steer in (stored_pair(), by_hand)
    )
    assert expected.max() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * expected.max())


@pytest.mark.parametrize('kind', ['samples', 'imported', 'two takes'])
def test_a_dead_channel_is_found_and_left_out(kind):
    takes = [spectra(source(simulate(GAINS * (np.arange(12) != 5), seed), ())) for seed in (0, 1)]
    imported = ac.PowerSpectraImport(csm=takes[0].csm[:], frequencies=takes[0].fftfreq())
    given = {'samples': takes[0], 'imported': imported, 'two takes': takes}[kind]
    block = sc.SelfCalibratedSpectra(freq_data=given, steer=steering())
    freq_data, steer = block.without_bad_channels()
    assert steer.mics.invalid_channels == [5] and block.steer.mics.invalid_channels == []
    # Capon cannot invert a CSM with a dead channel.
    levels = ac.BeamformerCapon(freq_data=freq_data, steer=steer).synthetic(2000, 1)
    peak = steer.grid.pos[:2, levels.argmax()]
    assert min(np.linalg.norm(peak - place) for place in ([-0.3, 0.1], [0.35, -0.25])) < 0.1
    with pytest.warns(sc.SelfCalWarning, match='without_bad_channels'):
        whole = block.csm
    np.testing.assert_allclose(freq_data.csm, np.delete(np.delete(whole, 5, 1), 5, 2))


def test_the_pair_follows_when_another_channel_goes_bad(findings):
    points = ac.ImportGrid(pos=np.array([[0.5], [0.1], [0.2]]))
    block = block_for(ac.SteeringVector(grid=points, mics=ac.MicGeom(pos_total=RING)))
    findings['bad_channels'] = [0]
    freq_data, steer = block.without_bad_channels()
    beamformer = ac.BeamformerBase(freq_data=freq_data, steer=steer, r_diag=False)
    assert beamformer.result[1] > 0
    findings['bad_channels'] = [2]
    block.freq_data = spectra_of(np.tile(np.arange(1.0, 7), (2, 1)))
    assert beamformer.result[1] > 0
    np.testing.assert_allclose(np.diag(freq_data.csm[0]), [1, 4, 16, 25, 36])
    np.testing.assert_array_equal(steer.mics.pos, np.delete(displaced(RING), 2, axis=1))


def test_a_vector_sensor_loses_only_its_bad_channel(findings):
    mics = sc.VectorSensorGeom(sensor_pos=RING[:, :2], invalid_channels=[0])
    whole = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 360, 10.0)), mics=mics)
    findings.update(bad_channels=[3], refined_positions=mics.pos, speed_of_sound=343.0)
    transfer = np.array([whole.transfer(frequency)[7] for frequency in FREQUENCIES]) * [1, 1, 1, 50, 1]
    freq_data, steer = sc.SelfCalibratedSpectra(freq_data=spectra_of(transfer), steer=whole).without_bad_channels()
    assert steer.mics.channels == [(0, 'x'), (0, 'y'), (1, 'p'), (1, 'y')] and mics.invalid_channels == [0]
    levels = sc.BeamformerAVS(freq_data=freq_data, steer=steer).result[0]
    assert levels[7] == pytest.approx(1)


def test_samples_feed_a_beamformer_in_the_time_domain():
    samples, steer = sc.CalibratedSamples(source=source(), calibration=STORED).without_bad_channels(steer_with())
    by_hand = ac.BeamformerTime(source=source(SAMPLES / GAINS, [1, 4, 9]), steer=steer_with([1, 4, 9]))
    found, expected = (
        np.vstack(list(one.result(256))) for one in (ac.BeamformerTime(source=samples, steer=steer), by_hand)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_it_survives_pickling_and_still_warns_of_doubts():
    raw = spectra(source())
    imported = ac.PowerSpectraImport(csm=raw.csm[:], frequencies=raw.fftfreq())
    block = sc.CalibratedSpectra(freq_data=imported, calibration=replace(STORED, reliable=False))
    with pytest.warns(sc.SelfCalWarning, match='not reliable'):
        freq_data, _ = block.without_bad_channels(steer_with())
    with pytest.warns(sc.SelfCalWarning, match='not reliable'):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(freq_data)).csm, freq_data.csm)
    assert freq_data.digest != block.digest


def test_what_cannot_work_is_named():
    class Table(ac.SteeringVector):
        def transfer(self, f, ind=None):
            return np.ones((9, 11), complex)

    block = sc.CalibratedSpectra(freq_data=spectra(source()), calibration=STORED)
    with pytest.raises(ValueError, match='11 channels, but the geometry has 12'):
        block.without_bad_channels(steer_with(()))
    with pytest.raises(TypeError, match='needs the steering vector'):
        block.without_bad_channels(steer_with().mics)
    with pytest.raises(ValueError, match='does not follow its mics'):
        block.without_bad_channels(Table(**steer_with().trait_get('grid', 'mics')))
    with pytest.raises(ValueError, match='every channel as bad'):
        stored_pair(replace(STORED, bad_channels=range(11)))
    with pytest.raises(ValueError, match=r'lack the channels \[1, 4, 9\]'):
        ac.BeamformerBase(freq_data=stored_pair()[0], steer=steer_with([0, 2, 11])).synthetic(2000)


@pytest.mark.parametrize(('stored_channels', 'suffix'), [(np.arange(12), 'xml'), (VALID, 'csv')])
def test_the_commands_write_a_copy_and_a_geometry_that_fit(stored_channels, suffix, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    factors = np.linspace(1, 2, 12)
    factors[4] = 0
    replace(STORED, settings={**STORED.settings, 'level_factors': factors}).save('cal.h5')
    spoilt = SAMPLES.copy()
    spoilt[7, 9] = np.nan
    save(tmp_path / 'run.h5', spoilt[:, stored_channels])
    assert main(['apply', 'run.h5', 'cal.h5', '-o', 'copy.h5', '--without-bad-channels', '--json']) == 0
    told = json.loads(capsys.readouterr().out)
    assert stored_channels[told['channels']].tolist() == USABLE.tolist() and told['num_channels'] == 9
    assert set(stored_channels[told['dropped_channels']]) == {1, 4, 9} & set(stored_channels) and not told['warnings']
    copy = sc.read_recording('copy.h5')
    np.testing.assert_allclose(copy.data[:], (SAMPLES / GAINS * factors)[:, USABLE], atol=1e-5)
    assert 'left out' in copy.correction

    assert main(f'export cal.h5 --geometry --without-bad-channels -o mics.{suffix}'.split()) == 0
    for text in (capsys.readouterr().out, (tmp_path / f'mics.{suffix}').read_text()):
        assert '1 4 9' in text.replace(',', '') and 'must be masked' not in text
    np.testing.assert_allclose(sc.read_geometry(f'mics.{suffix}').pos_total, POSITIONS[:, USABLE])
    assert main(['export', 'cal.h5', '--without-bad-channels', '-o', 'gains.csv']) == 1
    assert 'Add --geometry' in capsys.readouterr().err
    assert '--without-bad-channels' in describe(STORED)


@pytest.mark.parametrize(('order', 'bad'), [('sensor', [1, 6, 7, 8]), ('component', [4]), ('component', [0, 4, 8])])
def test_exported_vector_sensors_keep_the_order_and_the_axes_of_their_usable_channels(order, bad, tmp_path):
    mics = sc.VectorSensorGeom(sensor_pos=RING[:, :3], channel_order=order, orientation=[0, 30, 70])
    calibration = refined_calibration(mics, bad_channels=bad)
    with warnings.catch_warnings(action='error'):
        sc.export_geometry_xml(calibration, tmp_path / 'mics.xml', mics=mics, without_bad_channels=True)
    found = sc.read_geometry(tmp_path / 'mics.xml')
    np.testing.assert_allclose(found.pos_total, np.delete(displaced(mics.pos), bad, axis=1))
    np.testing.assert_allclose(found.sensors(scenes.C).axes, np.delete(calibration.mic_axes, bad, axis=1))
