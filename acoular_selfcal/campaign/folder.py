"""Which files a campaign reads, and what it names its results."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath

from ..io.paths import RESULT_ENDING, expand_patterns, files_in
from ..io.text import PathLike

_RECORDING_SUFFIXES = ('.h5', '.hdf5', '.wav', '.rf64', '.flac')
#: Files of these kinds are often geometries or notes, so they count only in a folder that has none of the above.
_OTHER_SUFFIXES = ('.tdms', '.uff', '.unv', '.uff58', '.mat', '.npz', '.npy')


def list_recordings(given: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return each file once, in the given order, with folders replaced by their recordings in natural order."""
    found: dict[Path, Path] = {}
    for path in expand_patterns(given):
        for file in _recordings_in(path) if path.is_dir() else [path]:
            # On a second run, *.h5 also matches the results of the first.
            if not file.name.endswith(RESULT_ENDING):
                found.setdefault(file.resolve(), file)
    if not found:
        raise ValueError(
            'There are no recordings. Give files, or folders with '
            f'{", ".join(_RECORDING_SUFFIXES + _OTHER_SUFFIXES)} files.'
        )
    return list(found.values())


def _recordings_in(folder: Path) -> list[Path]:
    usual = [file for file in files_in(folder, _RECORDING_SUFFIXES) if not file.name.endswith(RESULT_ENDING)]
    return sorted(usual, key=_campaign_order) or files_in(folder, _OTHER_SUFFIXES)


def _campaign_order(file: Path) -> list[str | int]:
    """Letter case and suffix count here. The order decides the baseline, so it must never change."""
    return [int(part) if count % 2 else part for count, part in enumerate(re.split(r'(\d+)', file.name))]


def _places(recording: PurePath) -> tuple[str, ...]:
    """Return the drive or network share, if there is one, the folders, and the name."""
    path = recording if recording.drive and recording.root else Path(os.path.abspath(recording))
    return (*re.findall(r'[^\\/:?]+', path.drive), *type(path)(os.path.normpath(path)).parts[1:])


def result_names(recordings: Sequence[PurePath]) -> list[str]:
    """Return run.cal.h5 for run.wav. Namesakes add their suffix, and then as many folders as tell them apart."""
    parts = [_places(recording) for recording in recordings]
    names = [recording.stem for recording in recordings]
    for depth in range(1, max(map(len, parts)) + 1):
        # Some file systems ignore letter case.
        uses = Counter(name.casefold() for name in names)
        names = [
            name if uses[name.casefold()] == 1 else '_'.join(path[-depth:])
            for name, path in zip(names, parts, strict=True)
        ]
    if repeated := [name for name, uses in Counter(name.casefold() for name in names).items() if uses > 1]:
        raise ValueError(f'Two recordings would share the result {repeated[0]}{RESULT_ENDING}. Rename one of them.')
    return [name + RESULT_ENDING for name in names]
