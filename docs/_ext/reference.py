"""Teach autodoc about traits: list them from their ``#:`` comments, and hide what Acoular and Traits pass down."""

from collections.abc import Iterator
from inspect import isabstract
from typing import Any

from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from traits.api import HasTraits

_PACKAGE = 'acoular_selfcal'


def _comments(cls: type) -> dict[str, list[str]]:
    """Return the comment of each public trait or field that the package defines, the class's own first."""
    comments: dict[str, list[str]] = {}
    for owner in cls.__mro__:
        if owner.__module__.startswith(_PACKAGE):
            for (scope, name), lines in ModuleAnalyzer.for_module(owner.__module__).find_attr_docs().items():
                if scope == owner.__name__ and not name.startswith('_'):
                    comments.setdefault(name, lines)
    return comments


def _default(cls: type, name: str) -> Iterator[str]:
    if issubclass(cls, HasTraits) and cls.class_traits()[name].type == 'trait' and not isabstract(cls):
        value = getattr(cls(), name)
        if value is None or isinstance(value, bool | int | float | str | list):
            yield f'   :value: {value!r}'


def _add_attributes(app: Sphinx, what: str, name: str, cls: Any, options: Any, lines: list[str]) -> None:
    # The comments in the numerics are for developers. The reference page describes those classes itself.
    if what != 'class' or cls.__module__.startswith(f'{_PACKAGE}.core'):
        return
    for attribute, comment in _comments(cls).items():
        lines += ['', f'.. attribute:: {attribute}', *_default(cls, attribute), '', *(f'   {line}' for line in comment)]


def _is_hidden(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    function = member.fget if isinstance(member, property) else getattr(member, '__func__', member)
    is_own = callable(function) and (getattr(function, '__module__', None) or '').startswith(_PACKAGE)
    return name.startswith('_') or not is_own


def _without_signature(
    app: Sphinx, what: str, name: str, cls: Any, options: Any, signature: str | None, returns: Any
) -> tuple[str, None] | None:
    """Classes take their traits or fields as keywords, and those are listed below them."""
    return ('', None) if what == 'class' and signature else None


def setup(app: Sphinx) -> None:
    """Connect to autodoc."""
    app.connect('autodoc-process-docstring', _add_attributes, priority=600)
    app.connect('autodoc-skip-member', _is_hidden, priority=400)
    app.connect('autodoc-process-signature', _without_signature)
