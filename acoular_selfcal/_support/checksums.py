"""What identifies a file in a report or a campaign."""

import hashlib
from pathlib import Path
from typing import Any


def file_record(path: Path) -> dict[str, Any]:
    """Return a file's name, its size in bytes, and its checksum as ``sha256sum`` prints it."""
    with path.open('rb') as file:
        checksum = hashlib.file_digest(file, 'sha256').hexdigest()
        return {'name': path.name, 'bytes': file.tell(), 'sha256': checksum}
