"""A campaign folder that release 0.1.0 wrote resumes without new work."""

import json
import shutil
from pathlib import Path

import pytest
from folders import FILES
from released_recipes import recipes

import acoular_selfcal as sc
from acoular_selfcal.blocks.caching.digests import content_digest
from acoular_selfcal.blocks.geometry.grids import LooseDirections
from acoular_selfcal.campaign.recipe import Recipe
from acoular_selfcal.cli import main

#: The command that wrote the folder.
BATCH = 'batch run1.wav --mics mics.csv --azimuth 0 180 --grid-step 10 --block-size 128 -o out'


@pytest.fixture
def batch(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FILES / 'campaign_0.1.0', tmp_path / 'work'))
    monkeypatch.setattr(Recipe, 'calibrate', lambda *arguments: pytest.fail('It calibrated again.'))

    def run(flags=''):
        main(f'{BATCH} {flags} --json'.split())
        return json.loads(capsys.readouterr().out)

    return run


def test_the_same_command_keeps_the_results_and_gives_the_same_tables(batch):
    before = {path: path.read_bytes() for path in (Path('out/run1.cal.h5'), Path('out/drift.csv'))}
    (entry,) = batch()['recordings']
    assert entry['resumed'] and entry['status'] == 'good'
    assert before == {path: path.read_bytes() for path in before}
    calibration = sc.Calibration.load('out/run1.cal.h5')
    assert calibration.speed_of_sound == 343 and calibration.source_ranges.tolist() == [float('inf')]


@pytest.mark.parametrize(
    'flags',
    ['--direct-sound', '--no-direct-sound', '--position-tolerance 0', '--no-pooling', '--speed-of-sound 344'],
)
def test_other_settings_are_still_refused(batch, flags):
    assert 'stems from other settings' in batch(flags)['error']


def test_recipes_keep_their_released_digests():
    assert [Recipe(**keywords).digest for keywords in recipes().values()] == list(recipes())


def test_a_new_setting_counts_inside_another_estimator_too():
    digest, keywords = list(recipes().items())[-1]
    keywords['estimator'].start.position_tolerance = 0.001
    assert Recipe(**keywords).digest != digest


def test_a_users_own_digest_counts():
    class Tuned(sc.CovarianceFit):
        def _get_digest(self):
            return f'_{tuning}'

    recipe, tuning = Recipe(**next(iter(recipes().values())), estimator=Tuned()), 1
    first, tuning = recipe.digest, 2
    assert recipe.digest != first


@pytest.mark.parametrize('kind', [sc.VectorSensorGeom, LooseDirections, sc.CalibratedSamples])
def test_moving_one_of_our_classes_changes_no_digest(kind, monkeypatch):
    before = content_digest(kind())
    monkeypatch.setattr(kind, '__module__', 'acoular_selfcal.elsewhere')
    assert content_digest(kind()) == before
    monkeypatch.setattr(kind, '__module__', 'users_script')
    assert content_digest(kind()) != before
