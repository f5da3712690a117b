"""What identifies a file in a report or a campaign."""

import hashlib
from functools import partial
from pathlib import Path
from typing import Any

from .progress import with_progress

_BYTES_PER_READ = 2**20
#: A smaller file is done before anyone could read its bar.
_FEW_READS = 100


def file_record(path: Path) -> dict[str, Any]:
    """Return a file's name, its size in bytes, and its checksum as ``sha256sum`` prints it."""
    state, count = hashlib.sha256(), path.stat().st_size // _BYTES_PER_READ
    with path.open('rb') as file:
        pieces = iter(partial(file.read, _BYTES_PER_READ), b'')
        for piece in with_progress(
            pieces, f'Checksum of {path.name}', count + 1, None if count >= _FEW_READS else False
        ):
            state.update(piece)
        return {'name': path.name, 'bytes': file.tell(), 'sha256': state.hexdigest()}
