"""Reading HDF5 files with PyTables without running code from them."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import tables

#: HDF5 is not thread-safe, and the guard below swaps a name inside PyTables.
HDF5_LOCK = threading.RLock()


@contextmanager
def open_without_pickles(path: str | os.PathLike[str]) -> Iterator[tables.File]:
    """Open a file for reading, such that pickled attributes stay bytes.

    PyTables unpickles every attribute of each node it touches, the root's on opening. Its switch for that is new in
    3.12. Callers must read `tables.Array` nodes only, since a `VLArray` may hold pickles too.
    """
    reader = threading.get_ident()
    with HDF5_LOCK:
        original = tables.attributeset.pickle

        def loads(data: bytes, **options: Any) -> Any:
            return data if threading.get_ident() == reader else original.loads(data, **options)

        tables.attributeset.pickle = SimpleNamespace(**{**vars(original), 'loads': loads})
        try:
            with tables.open_file(os.fspath(path), 'r', pytables_sys_attrs=False) as file:
                yield file
        finally:
            tables.attributeset.pickle = original
