"""Expand some lines of the pages for the site. On a code host, the same lines read as plain Markdown.

- A list item that links a public name to its module becomes that name's reference entry.
- "`acoular-selfcal COMMAND --help` lists the flags." becomes the tables of that command's flags.
- "Script: [name](../examples/name.py)" gains a listing.
- The links under each heading of index.md become a part of the navigation.
"""

import argparse
import re
from collections.abc import Iterator
from importlib import import_module

from sphinx.application import Sphinx

import acoular_selfcal
from acoular_selfcal.cli import build_parser

_NAME = re.compile(r'^- \[`(\w+)`\]\(\.\./(acoular_selfcal/[\w/]+)\.py\).*$', re.MULTILINE)
_COMMAND = re.compile(r'^`acoular-selfcal (\w+) --help` lists the flags\.$', re.MULTILINE)
_SCRIPT = re.compile(r'^Script: \[.+\]\((\.\./examples/\w+\.py)\)$', re.MULTILINE)
#: A site has no folders to browse.
_FOLDERS = {'](../examples/paper)': '](gallery.md#the-papers-figures)'}


def _entry(match: re.Match[str]) -> str:
    name = match[1]
    module = 'acoular_selfcal' if name in acoular_selfcal.__all__ else match[2].replace('/', '.')
    is_class = isinstance(getattr(import_module(module), name), type)
    directive = f'autoclass:: {name}\n   :members:\n   :inherited-members:' if is_class else f'autofunction:: {name}'
    return f'```{{eval-rst}}\n.. currentmodule:: {module}\n.. {directive}\n```\n'


def _flags(match: re.Match[str]) -> str:
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return '\n'.join(_tables(commands.choices[match[1]]))


def _tables(parser: argparse.ArgumentParser) -> Iterator[str]:
    formatter = argparse.HelpFormatter(parser.prog, width=100)
    formatter.add_usage(parser.usage, parser._actions, parser._mutually_exclusive_groups, prefix='')
    yield f'```text\n{formatter.format_help()}```\n'
    for group in parser._action_groups:
        if actions := [action for action in group._group_actions if action.dest != 'help']:
            title = (group.title or '').capitalize() + '.'
            yield f'**{title}** {group.description or ""}\n\n| Argument | Meaning |\n|---|---|'
            for action in actions:
                meaning = re.sub(r'--[\w-]+', r'`\g<0>`', formatter._expand_help(action))
                yield f'| `{formatter._format_action_invocation(action)}` | {meaning} |'
            yield ''


def _navigation(index: str) -> Iterator[str]:
    for section in index.split('\n## ')[1:]:
        pages = '\n'.join(re.findall(r'^\| \[.+?\]\(([\w/-]+)\.md\)', section, re.MULTILINE))
        if pages:
            yield f'```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}\n```'


def _expand(app: Sphinx, page: str, source: list[str]) -> None:
    text = _COMMAND.sub(_flags, _NAME.sub(_entry, source[0]))
    text = _SCRIPT.sub(r'\g<0>\n\n```{literalinclude} \1\n```', text)
    for folder, target in _FOLDERS.items():
        text = text.replace(folder, target)
    source[0] = '\n\n'.join([text, *_navigation(text)]) if page == 'index' else text


def setup(app: Sphinx) -> None:
    """Expand each page as it is read. Pages that are made from the code are read in every build."""
    app.connect('source-read', _expand)
    app.connect('env-get-outdated', lambda *_: ['api', 'command-line'])
