"""Calibrating microphones on a hard sphere, and naming the wrong body."""

import json
from dataclasses import replace

import acoular as ac

import everyday_scenes
import numpy as np
import pytest
import scenes
import setup_faults
import soundfile
import sphere_scenes
from scipy.integrate import lebedev_rule
from troubles import quietly

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.manifold import manifold_of
from acoular_selfcal.cli import main
from acoular_selfcal.core.problem import Problem, Take
from acoular_selfcal.core.verdict.sphere import wrong_body

BLOCK = 256


def calibrated(measurement, sphere=True):
    return quietly(measurement.spectra(BLOCK), measurement.steer(sphere))


@pytest.mark.parametrize('seed', range(4))
def test_takes_with_different_tones_do_not_confirm_each_other(seed):
    measurement = sphere_scenes.draw(seed, sound='tones', field='room 0.35 s', sensors='matched', seconds=1)
    score = everyday_scenes.score(measurement, quietly(measurement.spectra(), measurement.steer()))
    assert score['after'] <= score['before'] + 0.3


@pytest.mark.parametrize('seed', range(3))
def test_correlated_sources_do_not_stand_in_for_a_late_half(seed):
    measurement = sphere_scenes.draw(seed, takes=1, sensors='matched', seconds=1)
    setup_faults.delay(measurement, 5 * (np.arange(32) >= 16))
    score = everyday_scenes.score(measurement, calibrated(measurement))
    assert score['reliable'] and score['before'] > 50 and score['after'] < 1


def errors(measurement, calibration):
    inside = (calibration.frequencies >= everyday_scenes.BAND[0]) & (calibration.frequencies <= everyday_scenes.BAND[1])
    return scenes.rms_errors(calibration.gains[inside], measurement.gains(calibration.frequencies)[inside])


def reason(calibration):
    assert not calibration.reliable and (calibration.gains == 1).all()
    return next(finding for finding in calibration.findings if finding.kind == 'reason')


def test_three_takes_calibrate_an_eigenmike_and_refine_its_capsules():
    measurement = sphere_scenes.draw(11, seconds=1, misplaced=0.5e-3)
    block = sc.SelfCalibratedSpectra(freq_data=measurement.spectra(512), steer=measurement.steer())
    calibration, steer = block.calibration, block.calibrated_steer
    level, phase = errors(measurement, calibration)
    assert calibration.reliable and level < 0.1 and phase < 1
    assert calibration.source_positions.shape[1] == 3
    score = everyday_scenes.score(measurement, calibration)
    assert min(score['coverage']) > 0.85
    assert score['positions'] < everyday_scenes.position_error(measurement.stated, measurement.true) / 3
    assert isinstance(steer, sc.RigidSphereSteeringVector) and np.allclose(
        steer.mics.pos, calibration.refined_positions
    )
    assert np.allclose(np.linalg.norm(steer.mics.pos, axis=0), sphere_scenes.RADIUS)


def test_sources_at_once_leave_no_tilt_in_channels_that_hear_alike():
    measurement = sphere_scenes.draw_everyday(2011)
    score = everyday_scenes.score(measurement, calibrated(measurement))
    assert score['after'] < score['before'] and not score['overconfident']


def test_the_bars_hold_what_displaced_capsules_leave():
    measurement = sphere_scenes.draw_everyday(1066)
    score = everyday_scenes.score(measurement, calibrated(measurement))
    assert score['reliable'] and min(score['coverage']) > 0.7


def test_a_room_is_taken_out():
    measurement = sphere_scenes.draw(12, array='cube', field='room 0.35 s', seconds=2)
    calibration = calibrated(measurement)
    level, phase = errors(measurement, calibration)
    assert calibration.reliable and level < 0.15 and phase < 1.5


def test_a_diffuse_field_is_measured_and_stays_out_of_the_gains():
    mics, rng, frequencies = sphere_scenes.array_of('cube'), np.random.default_rng(13), np.linspace(800, 4000, 14)
    directions, weights = lebedev_rule(17)
    strengths = sphere_scenes.modal_strengths(2 * np.pi * frequencies / scenes.C * sphere_scenes.RADIUS, 8)
    waves = np.array([strengths @ sphere_scenes.patterns(mics, towards, 8) for towards in directions.T])
    powers = weights / (4 * np.pi) + np.isin(np.arange(len(weights)), [20, 75])
    gains = scenes.drifted(8, rng, ripple=0)(frequencies)
    heard = np.einsum('n,nfi,nfj->fij', powers, waves * gains, (waves * gains).conj()) + 0.01 * np.eye(8)
    spectra = ac.PowerSpectraImport(csm=scenes.wishart(heard, 3000, rng), frequencies=frequencies)
    spectra.trait_set(ind_low=0, ind_high=None)
    grid = sc.DirectionGrid(azimuth=np.arange(0, 360, 15.0), elevation=np.arange(-75, 76, 15.0))
    steer = sc.RigidSphereSteeringVector(grid=grid, mics=ac.MicGeom(pos_total=mics))
    calibration = quietly(spectra, steer, num_snapshots=3000)
    level, phase = scenes.rms_errors(calibration.gains, gains)
    assert calibration.reliable and level < 0.1 and phase < 1
    diffuse = calibration.diagnostics['diffuse_power'] / calibration.source_powers.sum(axis=1)
    assert np.median(diffuse) == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(('array', 'takes', 'sources'), [('em32', 1, 1), ('cube', 1, 3)])
def test_open_steering_on_a_sphere_is_named(array, takes, sources):
    measurement = sphere_scenes.draw(14, array=array, takes=takes, sources=sources, seconds=1)
    finding = reason(calibrated(measurement, sphere=False))
    assert finding.code == 'scattering_body'
    assert all(words in finding.text for words in ('radius 42 mm', '--sphere', 'RigidSphereSteeringVector'))


def test_an_open_array_on_a_sphere_is_calibrated_as_open_only():
    measurement = sphere_scenes.draw(15, array='cube', body='open', takes=1, seconds=1)
    assert calibrated(measurement, sphere=False).reliable
    assert reason(calibrated(measurement)).code == 'no_scattering_body'


def test_a_users_own_model_of_the_sphere_is_not_doubted():
    measurement = sphere_scenes.draw(16, array='ring6', takes=1, seconds=0.5)
    spectra, sphere = measurement.spectra(128), manifold_of(measurement.steer())
    take = Take(spectra.csm[4:40], num_snapshots=100)
    own, bare = replace(sphere, sphere=None), manifold_of(measurement.steer(sphere=False))
    found = [wrong_body(Problem(spectra.fftfreq()[4:40], (take,), manifold)) for manifold in (own, bare)]
    assert found[0] is None and found[1].code == 'scattering_body'


def test_a_wrong_radius_is_named_with_its_size():
    measurement = sphere_scenes.draw(17, array='cube', takes=1, seconds=1, sensors='mems')
    measurement.told = measurement.stated / 1.5
    finding = reason(calibrated(measurement))
    assert finding.code == 'wrong_scale'
    assert float(finding.text.split('takes ')[1].split()[0]) == pytest.approx(1.5, rel=0.04)


@pytest.mark.parametrize('takes', [1, 2])
def test_late_converters_are_repaired_and_named(takes):
    measurement = sphere_scenes.draw(18, array='ring8', takes=takes, seconds=1, sensors='mems')
    setup_faults.delay(measurement, np.arange(8) % 2)
    calibration = calibrated(measurement)
    (note,) = (one for one in calibration.findings if one.code == 'converter_delays')
    assert calibration.reliable and set(note.channels) in ({0, 2, 4, 6}, {1, 3, 5, 7})
    assert errors(measurement, calibration)[1] < (3 if takes == 1 else 1.5)


def test_large_delays_in_no_pattern_need_a_second_source():
    measurement = sphere_scenes.draw(18, takes=1, seconds=1, sensors='mems')
    setup_faults.delay(measurement, np.random.default_rng(0).uniform(-0.7, 0.7, 32))
    assert reason(calibrated(measurement)).code == 'unconfirmed_delays'


def test_estimators_that_need_redundancy_refuse_a_sphere():
    measurement = sphere_scenes.draw(19, array='ring8', takes=1, seconds=0.5)
    with pytest.raises(ValueError, match='needs an open array'):
        quietly(measurement.spectra(BLOCK), measurement.steer(), estimator=sc.PaulrajKailath())


def test_the_command_line_takes_sphere(tmp_path, monkeypatch, capsys):
    def run(command):
        code = main(command.split())
        return code, ''.join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    measurement = sphere_scenes.draw(20, array='cube', takes=1, seconds=1)
    np.savetxt('mics.csv', measurement.stated.T, delimiter=',', header='x,y,z', comments='')
    soundfile.write('take.wav', measurement.takes[0] / 20, measurement.rate, 'FLOAT')
    scene = f'take.wav --mics mics.csv --block-size {BLOCK}'

    assert run(f'estimate {scene} --sphere --distance 1 -o cal.h5')[0] == 0
    settings = sc.Calibration.load('cal.h5').settings
    assert settings['steering'] == 'RigidSphereSteeringVector'
    assert settings['sphere']['radius'] == pytest.approx(sphere_scenes.RADIUS)
    assert run('report cal.h5 -o report.html')[0] == 0
    assert 'hard sphere of radius 42.0 mm' in (tmp_path / 'report.html').read_text(encoding='utf-8')

    # The flag is part of the recipe, so a campaign resumes with it and not without.
    assert run(f'batch {scene} -o campaign --sphere')[0] == 0
    written = (tmp_path / 'campaign' / 'take.cal.h5').stat().st_mtime_ns
    assert run(f'batch {scene} -o campaign --sphere')[0] == 0
    assert (tmp_path / 'campaign' / 'take.cal.h5').stat().st_mtime_ns == written
    assert 'stems from other settings' in run(f'batch {scene} -o campaign')[1]

    assert json.loads(run('check --mics mics.csv --sphere --num-sources 2 --json')[1])['unique']
    code, text = run('check --mics tub_vogel64 --sphere')
    assert code != 0 and 'do not lie on one sphere' in text and 'leave out --sphere' in text
