"""Which files the user means, and in what order."""

import glob
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from .text import PathLike

#: Of the calibrations in a campaign's folder. A pattern such as *.h5 matches those too.
RESULT_ENDING = '.cal.h5'


def natural_order(name: str) -> tuple[list[str | int], str]:
    """Return the key that sorts Mic2 before mic10."""
    return [int(part) if count % 2 else part for count, part in enumerate(re.split(r'(\d+)', name.casefold()))], name


def _by_name(path: Path) -> tuple[tuple[list[str | int], str], str]:
    """Without the suffix, take.wav comes before take_1.wav."""
    return natural_order(os.path.splitext(path)[0]), path.suffix


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Return a folder's files of these kinds in natural order, without hidden ones."""
    found = (file for file in folder.iterdir() if file.suffix.lower() in suffixes and not file.name.startswith('.'))
    return sorted(found, key=_by_name)


def expand_patterns(given: PathLike | Iterable[PathLike]) -> list[Path]:
    """Replace each name with * or ? by its matches in natural order. Windows' shells leave that to the program."""
    paths = []
    for path in map(Path, [given] if isinstance(given, str | os.PathLike) else given):
        path = path.expanduser()
        if not re.search('[*?]', str(path)) or os.path.lexists(path):
            paths.append(path)
            continue
        # Brackets are common in folder names, and no wildcard on Windows.
        matches = [Path(name) for name in glob.glob(str(path).replace('[', '[[]')) if not name.endswith(RESULT_ENDING)]
        if not matches:
            raise FileNotFoundError(f'No recording matches {path}. Check the folder and the pattern.')
        paths += sorted(matches, key=_by_name)
    return paths
