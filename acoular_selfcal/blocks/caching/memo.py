"""Lazy results that last until anything they depend on changes."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from traits.api import ABCHasStrictTraits, HasTraits, Instance, Property

from ..._support.private_api import IMPORTED_CSM_SUM
from .digests import content_digest, is_foreign, reachable_blocks, state_names

Result = TypeVar('Result')


class Memo:
    """Keeps the results of a block, and forgets them when a stored trait of it or of any block behind it changes.

    Listening to digests would miss every change that Acoular leaves out of them. It listens only once a result
    exists, so that wiring up a script computes nothing.
    """

    def __init__(self, owner: Any) -> None:
        # Weak, so that a dropped block frees its CSM at once.
        self._owner: Any = weakref.ref(owner)
        self._results: dict[str, Any] = {}
        self._watched: list[tuple[weakref.ref[HasTraits], list[str]]] = []
        self._depth = 0

    def get(self, name: str, compute: Callable[[], Result]) -> Result:
        """Return the named result, computing it if need be."""
        if name not in self._results:
            self._depth += 1
            try:
                self._results[name] = compute()
            finally:
                self._depth -= 1
            self.watch()
        return self._results[name]

    def drop(self, name: str) -> None:
        """Free a result that is no longer needed."""
        self._results.pop(name, None)

    def watch(self) -> None:
        """Announce a new digest of the owner at the next change of any input."""
        if self._watched:
            return
        for block in reachable_blocks(self._owner()):
            names = state_names(block)
            names += [f'{name}_items' for name in names if isinstance(getattr(block, name), list | dict)]
            names += [name for name in ('file', IMPORTED_CSM_SUM) if name in block.class_trait_names(type='trait')]
            if is_foreign(block) and block is not self._owner():
                names.append('digest')
            names = [name for name in names if block.trait(name)]
            block.on_trait_change(self._forget, names)
            self._watched.append((weakref.ref(block), names))

    def _forget(self) -> None:
        # Blocks may keep state of their own while they compute, which is no change of input.
        if self._depth or (owner := self._owner()) is None:
            return
        for reference, names in self._watched:
            if (block := reference()) is not None:
                block.on_trait_change(self._forget, names, remove=True)
        self._watched, old_digest = [], self._results.get('digest')
        self._results = {}
        owner.trait_property_changed('digest', old_digest)


class ContentDigest(ABCHasStrictTraits):
    """Gives a block a `Memo`, and a digest from the content of everything behind it."""

    #: A unique identifier, based on the content of all inputs. (read-only)
    digest = Property()

    _memo = Instance(Memo, allow_none=False, transient=True)

    def __memo_default(self) -> Memo:
        return Memo(self)

    def _get_digest(self) -> str:
        return self._memo.get('digest', self._content_digest)

    def _content_digest(self) -> str:
        others = [block for block in reachable_blocks(self) if is_foreign(block) and block is not self]
        return content_digest(self, [getattr(block, 'digest', None) for block in others])
