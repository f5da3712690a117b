"""Imports run one way, and the numerics know nothing of Acoular or Traits."""

import ast
import re
from pathlib import Path

import pytest

import acoular_selfcal

PACKAGE = Path(acoular_selfcal.__file__).parent
LAYERS = ['_support', 'core', 'calibration', 'blocks', 'io', 'report', 'campaign', 'cli']


def imported_by(path):
    """Yield the first name of each import: within the package if it is relative."""
    folders = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding='utf-8'))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split('.')[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = folders[: len(folders) - node.level + 1] if node.level else ()
            yield from (
                [*base, *(node.module or alias.name).split('.')][0]
                for alias in node.names
                if node.level or node.module != 'io'
            )


def test_every_folder_is_a_layer():
    assert {marker.parent.name for marker in PACKAGE.glob('*/__init__.py')} == set(LAYERS)
    assert {path.name for path in PACKAGE.glob('*.py')} == {'__init__.py', '__main__.py', 'version.py'}


def test_the_numerics_do_not_reach_acoular_or_traits_through_the_helpers():
    bound = [path.stem for path in PACKAGE.glob('_support/*.py') if {'acoular', 'traits'} & set(imported_by(path))]
    sources = {path: path.read_text(encoding='utf-8') for path in (PACKAGE / 'core').rglob('*.py')}
    assert not [(path.name, name) for path, text in sources.items() for name in bound if f'_support.{name}' in text]


def test_only_the_default_estimator_imports_its_stages():
    own = [PACKAGE / name for name in ('core/fit', 'core/verdict', 'core/covariance_fit.py')]
    # The single sensor has a fit and a verdict of its own, one dot away.
    stages = re.compile(r'^ *from (\.\.+|.*core\.)(fit|verdict)\b', re.MULTILINE)
    beside = re.compile(r'^from \.(fit|verdict)\b', re.MULTILINE)
    for path in PACKAGE.rglob('*.py'):
        if not any(path.is_relative_to(place) for place in own):
            text = path.read_text(encoding='utf-8')
            assert not stages.search(text), path
            assert not (path.parent.name == 'core' and beside.search(text)), path


@pytest.mark.parametrize('layer', LAYERS[:-1])
def test_no_layer_imports_a_higher_one(layer):
    files = list((PACKAGE / layer).rglob('*.py'))
    forbidden = {*LAYERS[LAYERS.index(layer) + 1 :], *(['acoular', 'traits'] if layer == 'core' else [])}
    assert not {(path.name, name) for path in files for name in imported_by(path) if name in forbidden}
