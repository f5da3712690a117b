"""The package runs from a folder that it cannot write to, and leaves nothing there that pip would not remove."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import acoular_selfcal

_STEER = """
import acoular as ac, acoular_selfcal as sc
mics = ac.MicGeom(pos_total=[[0.0, 0.1], [0, 0], [0, 0]])
steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=[0.0]), mics=mics)
print(sc.__file__, steer.transfer(1715)[0, 1].real.round(6))
"""


def installed_copy(folder):
    ignored = shutil.ignore_patterns('__pycache__')
    return shutil.copytree(Path(acoular_selfcal.__file__).parent, folder / 'acoular_selfcal', ignore=ignored)


def steer_half_a_wavelength(package, **variables):
    environment = {name: value for name, value in os.environ.items() if name != 'NUMBA_CACHE_DIR'} | variables
    command = [sys.executable, '-B', '-c', _STEER]
    done = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == f'{package / "__init__.py"} -1.0', done.stderr


def test_running_writes_nothing_into_the_package(tmp_path):
    package = installed_copy(tmp_path)
    before = set(package.rglob('*'))
    steer_half_a_wavelength(package)
    assert set(package.rglob('*')) == before


def test_it_runs_where_no_numba_cache_can_be_written(tmp_path):
    package = installed_copy(tmp_path)
    # A file in a folder's place stops root too, which permissions would not.
    for folder in [marker.parent for marker in package.rglob('__init__.py')]:
        (folder / '__pycache__').touch()
    (tmp_path / 'home').touch()
    steer_half_a_wavelength(package, HOME=str(tmp_path / 'home'), XDG_CACHE_HOME=str(tmp_path / 'home'))


def test_compiled_loops_are_kept_in_the_users_cache_and_survive_its_damage(tmp_path):
    package, home = installed_copy(tmp_path), {'HOME': str(tmp_path), 'XDG_CACHE_HOME': str(tmp_path / 'cache')}

    def kept():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob('phasors*.nb?')}

    steer_half_a_wavelength(package, **home)
    first = kept()
    assert first and not any(path.is_relative_to(package) for path in first)
    steer_half_a_wavelength(package, **home)
    assert kept() == first
    for path in first:
        path.write_bytes(path.read_bytes()[:20])
    steer_half_a_wavelength(package, **home)


def test_readers_and_reports_are_loaded_only_on_first_use():
    code = """
import sys, acoular_selfcal as sc
assert not {'acoular_selfcal.io', 'acoular_selfcal.report'} & set(sys.modules)
assert set(sc.__all__) <= set(dir(sc)) and not hasattr(sc, 'no_such_name')
assert sc.report.write_report is sc.write_report
from acoular_selfcal import *
assert read_recording.__module__ == 'acoular_selfcal.io.recordings'
"""
    subprocess.run([sys.executable, '-c', code], check=True)
