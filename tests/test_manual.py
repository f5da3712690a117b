"""The manual covers every public name and command, its examples run, and its links work on a code host."""

import argparse
import ast
import doctest
import inspect
import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from traits.api import HasTraits

import acoular_selfcal as sc
from acoular_selfcal.cli import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / 'README.md', ROOT / 'CONTRIBUTING.md', *sorted(ROOT.glob('docs/**/*.md'))]
PUBLIC = [name for name in sc.__all__ if name != '__version__']
# These need a whole calibration to show anything, or only carry a message.
WITHOUT_EXAMPLE = {'plot_maps', 'Finding', 'SelfCalWarning'}
COMMANDS = next(each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction)).choices


def text_of(page):
    return (ROOT / page).read_text(encoding='utf-8')


def own_classes(cls):
    return [each for each in cls.__mro__ if each.__module__.startswith('acoular_selfcal')]


def functions_of(public):
    """Return a function, or the public methods that the package gives a class. `solve` is described once."""
    if not inspect.isclass(public):
        return [public]
    names = {name for owner in own_classes(public) for name in vars(owner) if name[0] != '_' and name != 'solve'}
    return [getattr(public, name) for name in names if inspect.isroutine(getattr(public, name))]


def section(function, title):
    found = re.search(rf'^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)', inspect.getdoc(function), re.MULTILINE | re.DOTALL)
    return found[1] if found else ''


def anchors(page):
    headings = re.findall(r'^#+ (.+)$', text_of(page), re.MULTILINE)
    return {re.sub(r'[^\w\- ]', '', heading.lower()).replace(' ', '-') for heading in headings}


@pytest.mark.parametrize('name', PUBLIC)
def test_the_reference_lists_each_public_name_with_its_module(name):
    assert f'- [`{name}`](../{getattr(sc, name).__module__.replace(".", "/")}.py)' in text_of('docs/api.md')


@pytest.mark.parametrize('name', PUBLIC)
def test_docstrings_describe_all_arguments_and_results(name):
    for function in functions_of(getattr(sc, name)):
        signature = inspect.signature(function)
        headings = re.findall(r'^\S.*', section(function, 'Parameters'), re.MULTILINE)
        assert set(re.findall(r'\w+', ' '.join(headings))) == set(signature.parameters) - {'self'}, function
        if signature.return_annotation not in (None, 'None'):
            assert section(function, 'Returns') or section(function, 'Yields'), function


@pytest.mark.parametrize('name', [name for name in PUBLIC if inspect.isclass(getattr(sc, name)) and name != 'Finding'])
def test_each_trait_and_field_has_a_comment(name):
    public = getattr(sc, name)
    attributes = set(public.class_trait_names()) if issubclass(public, HasTraits) else set()
    attributes |= {field.name for field in fields(public)} if is_dataclass(public) else set()
    for owner in own_classes(public):
        source = inspect.getsource(owner)
        for node in ast.parse(source).body[0].body:
            target = node.targets[0] if isinstance(node, ast.Assign) else getattr(node, 'target', None)
            if target and target.id in attributes and not target.id.startswith('_'):
                assert source.splitlines()[node.lineno - 2].lstrip().startswith('#:'), target.id


@pytest.mark.filterwarnings('ignore:A Calib file holds one level')
@pytest.mark.parametrize('name', sorted(set(PUBLIC) - WITHOUT_EXAMPLE))
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = getattr(sc, name).__doc__
    assert 'SKIP' not in text
    failed, attempted = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    plt.close('all')
    assert attempted
    assert not failed


@pytest.mark.parametrize('command', COMMANDS)
def test_each_command_is_in_the_reference_with_help_for_all_flags(command):
    assert f'\n`acoular-selfcal {command} --help` lists the flags.\n' in text_of('docs/command-line.md')
    assert all(action.help for action in COMMANDS[command]._actions)


@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_the_commands_on_a_page_are_understood(page):
    for line in re.findall(r'^(?:\.venv/bin/)?acoular-selfcal (.+)$', text_of(page).replace('\\\n', ''), re.MULTILINE):
        build_parser().parse_args([word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)])


@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_relative_links_lead_somewhere(page):
    for path, anchor in re.findall(r'\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)', text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f'{path}#{anchor}'


def test_the_gallery_shows_every_example():
    gallery = text_of('docs/gallery.md')
    assert not [path.name for path in ROOT.glob('examples/**/example_*.py') if path.name not in gallery]
