"""Files that appear whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_output(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` on success and is removed otherwise."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f'Cannot write {path}: the folder {target.parent} does not exist.')
    if target.is_dir():
        raise IsADirectoryError(f'Cannot write {path}: it is a folder. Give a file name.')
    if target.exists() and not target.is_file():
        raise OSError(f'Cannot write {path}: it is a device or a pipe. Give the name of an ordinary file.')
    temporary = target.with_name(f'.{target.stem[:40]}.{secrets.token_hex(6)}.part{Path(path).suffix}')
    try:
        yield temporary
        # Without the sync, a power cut can leave the new name on an empty file.
        with temporary.open('rb+') as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        try:
            temporary.replace(target)
        except PermissionError as error:
            advice = 'It is open in another program, such as Excel, or is read-only. Close it there, and run this again'
            raise PermissionError(errno.EACCES, advice, os.fspath(path)) from error
    except OSError as error:
        # The user has never heard of the temporary file.
        if error.filename is not None and str(error.filename) == str(temporary):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise
    finally:
        # Windows does not delete a file that has taken over a read-only mode.
        with suppress(OSError):
            temporary.chmod(0o600)
        temporary.unlink(missing_ok=True)
