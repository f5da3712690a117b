"""Campaigns: drift, bad files, resuming, and workers that die."""

import csv
import os
import shutil

import numpy as np
import pytest
from recording_files import GAINS, MortalFit, save, simulate, steering

import acoular_selfcal as sc
from acoular_selfcal.campaign.folder import list_recordings, result_names

DRIFT = np.where(np.arange(12) == 4, 10 ** (1.5 / 20), 1)


def run(recordings, folder, **options):
    return sc.calibrate_campaign(recordings, folder, steer=steering(), **{'block_size': 128} | options)


def read_csv(path):
    with path.open(encoding='utf-8-sig', newline='') as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope='module')
def runs(tmp_path_factory):
    """Four recordings. Channel 4 is 1.5 dB up from the third on, and the third is loud as a whole."""
    folder = tmp_path_factory.mktemp('runs')
    for seed, (name, gains) in enumerate({'1': 1, '2': 1, '9': 1000 * DRIFT, '10': DRIFT}.items()):
        save(folder / f'run{name}.h5', simulate(GAINS * gains, seed))
    return folder


@pytest.fixture(scope='module')
def serial(runs, tmp_path_factory):
    return run(runs, tmp_path_factory.mktemp('serial'))


def assert_same_results(entries, expected):
    for ours, theirs in zip(entries, expected, strict=True):
        assert (ours.recording, ours.status) == (theirs.recording, 'good')
        assert ours.drifted_channels == theirs.drifted_channels
        gains = [sc.Calibration.load(entry.calibration_file).gains for entry in (ours, theirs)]
        np.testing.assert_allclose(*gains, rtol=1e-9)


def test_the_drift_table_names_the_channel_and_the_recording(serial, runs):
    assert [entry.drifted_channels for entry in serial.entries] == [(), (), (4,), (4,)]
    assert [row.times_drifted for row in serial.drift] == (2 * (DRIFT > 1)).tolist()
    row = read_csv(serial.baseline.with_name('drift.csv'))[4]
    assert float(row['largest_level_change_db']) == pytest.approx(1.5, abs=0.15)
    assert row['first_drifted_in'] == str(runs / 'run9.h5')
    assert len(read_csv(serial.baseline.with_name('changes.csv'))) == 4 * 12


def test_another_baseline_needs_no_new_calibrations(serial, runs, tmp_path):
    folder = shutil.copytree(serial.baseline.parent, tmp_path / 'out')
    campaign = run(runs, folder, baseline=folder / 'run10.cal.h5')
    assert all(entry.resumed for entry in campaign.entries)
    assert [entry.drifted_channels for entry in campaign.entries] == [(4,), (4,), (), ()]


def test_bad_files_are_passed_over_and_names_stay_text(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / '=1+1.h5').write_text('not a recording')
    save(tmp_path / 'narrow.h5', simulate()[:, :5])
    save(tmp_path / 'noise.h5', np.random.default_rng(0).normal(size=(16000, 12)))
    with pytest.warns(sc.SelfCalWarning, match='3 failed and 1 gave an unreliable'):
        campaign = run(['=1+1.h5', 'missing.h5', 'narrow.h5', 'noise.h5', runs / 'run1.h5'], 'out')
    assert [entry.status for entry in campaign.entries] == ['failed'] * 3 + ['unreliable', 'good']
    assert 'has 5 channels, but the geometry has 12' in campaign.entries[2].message
    assert campaign.baseline.name == 'run1.cal.h5'
    first = read_csv(tmp_path / 'out' / 'recordings.csv')[0]
    assert first['recording'] == "'=1+1.h5"


def test_an_interrupted_campaign_resumes(serial, runs, tmp_path, monkeypatch):
    solve, calls = sc.CovarianceFit.solve, []

    def interrupted(self, problem):
        calls.append(problem)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(self, problem)

    monkeypatch.setattr(sc.CovarianceFit, 'solve', interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(runs, tmp_path / 'out')
    assert sorted(os.listdir(tmp_path / 'out')) == ['run1.cal.h5', 'run2.cal.h5']
    campaign = run(runs, tmp_path / 'out')
    assert len(calls) == 5
    assert [entry.resumed for entry in campaign.entries] == [True, True, False, False]
    assert_same_results(campaign.entries, serial.entries)


def test_results_of_other_settings_or_recordings_are_neither_used_nor_lost(serial, runs, tmp_path):
    folder = shutil.copytree(serial.baseline.parent, tmp_path / 'out')
    with pytest.raises(FileExistsError, match=r'other settings.*--force'):
        run(runs, folder, block_size=256)
    copies = shutil.copytree(runs, tmp_path / 'runs')
    shutil.copyfile(copies / 'run10.h5', copies / 'run2.h5')
    with pytest.raises(FileExistsError, match='another recording'):
        run(copies, folder)
    campaign = run(copies, folder, force=True)
    assert [entry.resumed for entry in campaign.entries] == [True, False, True, True]
    assert campaign.entries[1].drifted_channels == (4,)
    (folder / 'drift.csv').write_text('my notes')
    with pytest.raises(FileExistsError, match='not from a campaign'):
        run(copies, folder)


def test_namesakes_get_results_of_their_own(tmp_path):
    given = [tmp_path / name for name in ('a/run.h5', 'b/run.h5', 'b/run.wav', 'b/run.h5', 'other.h5', 'other.cal.h5')]
    names = result_names(list_recordings(given))
    assert names == ['a_run.h5.cal.h5', 'b_run.h5.cal.h5', 'run.wav.cal.h5', 'other.cal.h5']


def test_a_recording_that_kills_its_process_fails_alone(serial, runs, tmp_path):
    with pytest.warns(sc.SelfCalWarning, match='1 failed'):
        campaign = run([runs / 'run9.h5', runs / 'run1.h5'], tmp_path / 'out', estimator=MortalFit(), n_jobs=2)
    assert 'worker process died' in campaign.entries[0].message
    assert_same_results(campaign.entries[1:], serial.entries[:1])


@pytest.fixture
def cluster(tmp_path):
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set({'distributed.scheduler.allowed-failures': 1, 'temporary-directory': str(tmp_path)}),
        LocalCluster(n_workers=2, threads_per_worker=1, host='127.0.0.1', dashboard_address='127.0.0.1:0') as cluster,
    ):
        yield cluster


def test_on_a_dask_cluster_with_a_worker_killed_midway(serial, runs, cluster, tmp_path):
    address, note = cluster.scheduler_address, tmp_path / 'killed'
    pids = {worker.pid for worker in cluster.workers.values()}
    campaign = run(runs, tmp_path / 'out', estimator=MortalFit(note=str(note)), scheduler=address)
    assert int(note.read_text()) in pids
    assert_same_results(campaign.entries, serial.entries)

    with pytest.warns(sc.SelfCalWarning, match='1 failed'):
        (entry,) = run([runs / 'run9.h5'], tmp_path / 'deadly', estimator=MortalFit(), scheduler=address).entries
    assert 'worker process died' in entry.message
