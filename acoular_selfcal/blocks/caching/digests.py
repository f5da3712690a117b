"""Digests from content. Acoular's own hash the printed form of arrays, so different data can share one."""

import hashlib
import os
import pickle
import secrets
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import acoular as ac

import numpy as np
from traits.api import HasTraits

from ..._support.private_api import CONTENT_TRAITS, IMPORTED_CSM_SUM
from ...core.arrays import Array

# Traits that hold caches, bookkeeping or the origin of data that other traits hold.
_IRRELEVANT = frozenset(
    {'cached', 'file', '_file', 'idict', 'metadata', 'progress', 'provenance', 'roi', 'steer_type', IMPORTED_CSM_SUM}
)
# Who reads from a SampleSplitter, and what waits for them.
_BUFFERS = frozenset({'block_buffer', 'buffer_overflow_treatment', 'buffer_size'})
# Campaign folders hold digests, so the name under which a class is hashed must never change. These labels are the
# modules in which the first release kept the classes that a recipe can hold. They stay when a class moves.
_LABELS = {
    'blocks.geometry': ('VectorSensorGeom',),
    'blocks.grids': ('DirectionGrid', 'LooseDirections'),
    'blocks.sources': ('GainErrors', 'VectorSensorSource'),
    'blocks.steering': ('AVSSteeringVector', 'ModelSteeringVector', 'PlaneWaveSteeringVector'),
    'io.geometry': ('Geometry',),
    'io.recordings': ('Recording',),
}
_SLAB_BYTES = 2**18
_LARGE_BYTES = 2**24
_SLABS_OF_LARGE_FILE = 32


def is_foreign(block: HasTraits) -> bool:
    """Whether the block is of a user's class, which may depend on more than its traits."""
    return type(block).__module__.partition('.')[0] not in ('acoular', 'acoular_selfcal')


def state_names(block: HasTraits) -> list[str]:
    """Return the names of the stored traits that decide what a block computes."""
    traits = block.class_traits(type='trait')
    if isinstance(block, ac.Generator) and not is_foreign(block):
        # Their private traits are buffers and counters, unless a public property stands in front.
        public = block.class_trait_names()
        traits = {name: trait for name, trait in traits.items() if name.removeprefix('_') in public}
    ignored = _IRRELEVANT | _BUFFERS if isinstance(block, ac.SampleSplitter) else _IRRELEVANT
    names = {name for name, trait in traits.items() if name not in ignored and not trait.transient}
    # Acoular marks samples as transient only to keep them out of pickles.
    return sorted(names | ({'data'} & traits.keys()) | _content_names(block))


def _content_names(block: HasTraits) -> set[str]:
    """Return the trait that holds the block's numbers. Without it, different recordings would share their results."""
    for kind, name in CONTENT_TRAITS.items():
        if isinstance(block, kind):
            own = next(base for base in type(block).__mro__ if base.__module__.partition('.')[0] == 'acoular')
            if getattr(own.class_traits().get(name), 'type', None) != 'trait':  # type: ignore[attr-defined]
                raise ImportError(
                    f'In Acoular {ac.__version__}, {own.__name__} no longer stores its content as {name!r}, so '
                    'acoular-selfcal cannot tell one from another. Upgrade acoular-selfcal, or install Acoular 26.8.'
                )
            # A user's subclass may compute it.
            return {name} if is_foreign(block) else set()
    return set()


def reachable_blocks(start: Any) -> list[HasTraits]:
    """Return every block that the stored traits lead to, the first one included."""
    found: dict[int, HasTraits] = {}
    waiting = [start]
    while waiting:
        value = waiting.pop()
        if isinstance(value, HasTraits) and id(value) not in found:
            found[id(value)] = value
            waiting += [getattr(value, name) for name in state_names(value)]
        elif isinstance(value, list | tuple):
            waiting += value
    return list(found.values())


def content_digest(*values: Any) -> str:
    """Return a digest of arrays, plain values, containers and blocks, in the form of Acoular's digests."""
    state = hashlib.sha256()
    for piece in _pieces(values, ()):
        state.update(piece)
    return '_' + state.hexdigest()[:32]


def _pieces(value: Any, parents: tuple[int, ...]) -> Iterator[Any]:
    if isinstance(value, type):
        yield f'{_class_label(value)};'.encode()
    elif value is None or isinstance(value, str | bytes | int | float | complex | np.generic | range | slice):
        yield f'{value!r};'.encode()
    elif isinstance(value, np.ndarray):
        yield from _array_pieces(value)
    elif id(value) in parents:
        yield b'cycle;'
    elif _is_hdf5_array(value):
        yield from _stored_pieces(value)
    elif (parts := _parts(value)) is not None:
        yield b'('
        for part in parts:
            yield from _pieces(part, (*parents, id(value)))
        yield b')'
    else:
        try:
            yield pickle.dumps(value)
        except Exception:  # Whatever the cause, what cannot be read must never pass for something else.
            yield secrets.token_bytes(16)


def _class_label(kind: type) -> str:
    """Name one of our classes regardless of the module that it lives in."""
    if kind.__module__.partition('.')[0] != 'acoular_selfcal':
        return repr(kind)
    prefix = next((f'{label}.' for label, names in _LABELS.items() if kind.__qualname__ in names), '')
    return f"<class 'acoular_selfcal.{prefix}{kind.__qualname__}'>"


def _parts(value: Any) -> Any:
    if isinstance(value, HasTraits):
        return [type(value), *((name, getattr(value, name)) for name in state_names(value))]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    return value if isinstance(value, list | tuple) else None


def _array_pieces(array: Array) -> Iterator[Any]:
    yield f'{array.dtype.str}{array.shape};'.encode()
    if array.dtype.hasobject:
        yield from _pieces(array.tolist(), ())
    elif array.size:
        rows = np.atleast_1d(array)
        step = _rows_per_slab(rows)
        for start in range(0, len(rows), step):
            slab = np.ascontiguousarray(rows[start : start + step]).reshape(-1).view(np.uint8)
            # For a whole CSM or recording, a checksum of each slab is several times faster than hashing it.
            yield zlib.crc32(slab.data).to_bytes(4) if array.nbytes > _LARGE_BYTES else slab


def _rows_per_slab(array: Any) -> int:
    return max(1, _SLAB_BYTES // max(1, array.dtype.itemsize * int(np.prod(array.shape[1:]))))


def _is_hdf5_array(value: Any) -> bool:
    # Asking a block for a name that it lacks can add that trait to its whole class.
    return (
        not isinstance(value, HasTraits)
        and hasattr(value, 'shape')
        and (hasattr(value, '_v_file') or hasattr(value, 'id'))
    )


def _stored_pieces(node: Any) -> Iterator[Any]:
    """Read a small dataset whole. For a large one, sample it, and add what the file system knows of the open file."""
    yield f'{node.dtype.str}{tuple(map(int, node.shape))};'.encode()
    step = _rows_per_slab(node)
    starts = range(0, node.shape[0], step)
    if len(starts) * _SLAB_BYTES > _LARGE_BYTES and (identity := _file_identity(node)):
        yield identity.encode()
        starts = starts[:: len(starts) // _SLABS_OF_LARGE_FILE]
    for start in starts:
        yield np.ascontiguousarray(node[start : start + step]).reshape(-1).view(np.uint8)


def _file_identity(node: Any) -> str | None:
    if (status := open_file_status(node)) is None:
        return None
    name = node._v_pathname if hasattr(node, '_v_file') else node.name
    return repr((name, status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def open_file_status(node: Any) -> os.stat_result | None:
    """Return the status of the read-only file that holds all of a dataset. Its path may lead to a newer one by now."""
    if not _is_hdf5_array(node):
        return None
    if hasattr(node, '_v_file'):
        file, descriptor = node._v_file, node._v_file.fileno
        on_disk = file.params['DRIVER'] in (None, 'H5FD_SEC2')
    else:
        file, descriptor = node.file, node.file.id.get_vfd_handle
        on_disk = file.driver == 'sec2' and not node.is_virtual and not node.external
    return os.fstat(descriptor()) if file.mode == 'r' and on_disk else None
