"""MATLAB's files before version 7.3, and NumPy's."""

import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from ...core.arrays import Array
from .contents import Contents
from .matrix import MatrixSamples
from .sample_file import Choice

_DAMAGE = (ValueError, TypeError, IndexError, EOFError, OSError, zipfile.BadZipFile, zlib.error, matlab.MatReadError)


def array_contents(path: Path, kind: str) -> Contents:
    """Return the variables of a 'mat', 'npz' or 'npy' file. Only the last stays on disk."""
    contents = Contents()
    try:
        if kind == 'npy':
            contents.arrays['/data'] = np.load(path, mmap_mode='r', allow_pickle=False)
        elif kind == 'npz':
            _add_archive(contents, path)
        else:
            with path.open('rb') as file, warnings.catch_warnings(action='ignore'):
                variables = matlab.loadmat(file, simplify_cells=True)
            _add_variables(contents, '', {name: value for name, value in variables.items() if name[:2] != '__'})
    except PermissionError:
        raise
    except _DAMAGE as error:
        if 'Python objects' in str(error):
            raise ValueError(f'{path} holds pickled objects, which are unsafe to load. Save a plain array.') from None
        raise ValueError(f'{path} is damaged or cut short ({error}). Copy it again.') from error
    return contents


def _add_archive(contents: Contents, path: Path) -> None:
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                contents.arrays[f'/{name}'] = np.asarray(archive[name])
            except ValueError as error:
                if 'allow_pickle' not in str(error):
                    raise
                contents.left_out.append(f'/{name}')


def _add_variables(contents: Contents, place: str, value: Any) -> None:
    """Make the fields of a struct the members of a group, and so the elements of an array of structs."""
    if isinstance(value, np.ndarray) and value.dtype == object and not all(isinstance(x, str) for x in value.flat):
        value = list(value.flat)
    if isinstance(value, dict | list):
        for name, member in value.items() if isinstance(value, dict) else enumerate(value, 1):
            _add_variables(contents, f'{place}/{name}', member)
    else:
        contents.arrays[place] = np.asarray(value)


class ArraySamples(MatrixSamples):
    """A variable of such a file."""

    def __init__(self, path: Path, kind: str, choice: Choice) -> None:
        contents = array_contents(path, kind)
        super().__init__(path, contents, Choice(None, choice.channel_axis) if kind == 'npy' else choice)
        self._kind = kind
        self._keep(contents)

    def _keep(self, contents: Contents) -> Array:
        array = contents.arrays[self.dataset]
        # A mapped file could be neither replaced nor deleted on Windows.
        self._held = None if self._kind == 'npy' else array
        return array

    def _stored(self, start: int, stop: int) -> Array:
        array = self._keep(array_contents(self.path, self._kind)) if self._held is None else self._held
        return self._rows(array, start, stop)
