"""Where users' HDF5 files keep their samples, sample rate, cross-spectra and microphone positions."""

import io
import pickle
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import tables

from .._support.safe_hdf5 import open_without_pickles
from ..core.arrays import Array
from ..core.limits import MAX_CHANNELS, check_channels, check_csm
from .text import may_be_thousands, to_number

GIVE_RATE = 'Give the rate in Hz with --sample-freq, or with sample_freq= in Python.'

_USUAL_DATASETS = ('/time_data', '/MicrophoneData/microphoneDataPa')
_RATE_NAME = re.compile(r'(sampl(e|ing)(freq|frequency|rate)|fs)(hz)?')
_AIAA_POSITIONS = '/MetaData/ArrayAttributes/microphonePositionsM'
_SMALLEST_BLOCK = 128


def is_hdf5(path: Path) -> bool:
    """Tell by the signature, which follows a user block in MATLAB's files."""
    with path.open('rb') as file:
        head = file.read(2056)
    return any(head.startswith(b'\x89HDF\r\n\x1a\n', offset) for offset in (0, 512, 1024, 2048))


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Open a file for reading, and turn the library's errors into one line."""
    try:
        # PyTables warns of every foreign attribute or dataset that it passes, needed or not.
        with open_without_pickles(path) as file, warnings.catch_warnings(action='ignore'):
            yield file
    except tables.HDF5ExtError as error:
        cause = 'is damaged or cut short. Copy it again'
        if 'lock' in re.findall(r'\w+', str(error)):
            cause = 'is open in another program. Close it there'
        raise OSError(f'{path} {cause}.') from error


def _is_array(file: Any, name: str) -> bool:
    return name in file and isinstance(file.get_node(name), tables.Array)


def holds_csm(path: Path) -> bool:
    """Tell whether this is an AIAA file of cross-spectra."""
    with open_hdf5(path) as file:
        return '/CsmData' in file and not any(name in file for name in _USUAL_DATASETS)


def locate_samples(path: Path, dataset: str | None, channel_axis: int | None) -> tuple[str, int, tuple[int, int]]:
    """Return the dataset of samples, its channel axis, and the numbers of samples and channels."""
    with open_hdf5(path) as file:
        node = _find_samples(file, path, dataset)
        name, shape = node._v_pathname, [int(length) for length in node.shape]
    if channel_axis is None:
        if _SMALLEST_BLOCK <= shape[0] < shape[1] <= MAX_CHANNELS:
            raise ValueError(
                f'{path}: {name} is {shape[0]} × {shape[1]}, and either axis may be the channels. '
                'Say which with --channel-axis, or with channel_axis= in Python.'
            )
        channel_axis = int(shape[0] >= shape[1] or not shape[0])
    return name, channel_axis, (shape[1 - channel_axis], shape[channel_axis])


def _find_samples(file: Any, path: Path, dataset: str | None) -> Any:
    def is_samples(node: Any) -> bool:
        return isinstance(node, tables.Array) and len(node.shape) == 2 and node.dtype.kind in 'iuf'

    wanted = ['/' + dataset.lstrip('/')] if dataset else _USUAL_DATASETS
    for name in wanted:
        if name in file:
            node = file.get_node(name)
            node = node.dereference() if hasattr(node, 'dereference') else node
            if not is_samples(node):
                raise ValueError(f'{path}: {name} is not a two-dimensional array of real numbers, as samples are.')
            return node
    if '/gains' in file and '/frequencies' in file:
        raise ValueError(f'{path} is a calibration, not a recording. Check the order of the files.')
    # A single row or column is a time axis, a trigger or a setting, not the signals of an array.
    found = {
        node._v_pathname: node for node in file.walk_nodes('/', 'Leaf') if is_samples(node) and min(node.shape) > 1
    }
    if len(found) == 1 and not dataset:
        return found.popitem()[1]
    if not found:
        raise ValueError(f'{path} holds no recording: no readable dataset has several channels of samples.')
    problem = f'has no dataset {dataset!r}' if dataset else 'has several datasets that may be the samples'
    raise ValueError(
        f'{path} {problem}. Choose among {", ".join(list(found)[:8])} with --dataset, or with dataset= in Python.'
    )


def read_samples(path: Path, dataset: str, key: Any) -> Array:
    """Return a slice of a dataset."""
    with open_hdf5(path) as file:
        node = file.get_node(dataset)
        if 'lzf' not in (tables.utilsextension.get_filters(node._v_parent._v_objectid, node._v_name) or ()):
            return node[key]
    try:
        import h5py
    except ImportError:
        raise OSError(f'{path} is compressed with LZF, which only h5py reads. Run: pip install h5py') from None
    with h5py.File(path) as file:
        return file[dataset][key]


def stated_rates(path: Path, dataset: str) -> list[Any]:
    """Return every sample rate, as written, that stands on the dataset, on the groups above it or beside them."""
    values = []
    with open_hdf5(path) as file:
        node = file.get_node(dataset)
        for _ in range(node._v_depth + 1):
            values += [node._v_attrs[name] for name in node._v_attrs._f_list('all') if _is_rate_name(name)]
            leaves = getattr(node, '_v_leaves', {})
            named = [leaves[name] for name in leaves if _is_rate_name(name)]
            values += [leaf.read() for leaf in named if isinstance(leaf, tables.Array) and np.prod(leaf.shape) == 1]
            node = node._v_parent
    return values


def _is_rate_name(name: str) -> bool:
    return bool(_RATE_NAME.fullmatch(re.sub('[^a-z]', '', name.lower())))


def agreed_rate(values: list[Any], path: Path) -> float:
    """Return the one rate in Hz that the stated values amount to."""
    if not values:
        raise ValueError(f'{path} does not state its sample rate. {GIVE_RATE}')
    rates = [_to_rate(value, path) for value in values]
    if not np.allclose(rates, rates[0], rtol=1e-6):
        listed = ' and '.join(f'{rate:g} Hz' for rate in sorted(set(rates)))
        raise ValueError(f'{path} states different sample rates, {listed}. {GIVE_RATE}')
    return rates[0]


class _PlainUnpickler(pickle.Unpickler):
    """Reads numbers and lists, which PyTables stores as pickles, and nothing that could run code."""

    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError(f'{module}.{name}')


def _to_rate(value: Any, path: Path) -> float:
    if isinstance(value, bytes) and value.startswith(b'('):
        with suppress(pickle.UnpicklingError, EOFError, ValueError):
            value = _PlainUnpickler(io.BytesIO(value)).load()
    array = np.asarray(value)
    item = array.item() if array.size == 1 else value
    text = item.decode('latin-1') if isinstance(item, bytes) else str(item)
    digits, prefix = re.fullmatch(r'(?is)\s*(.*?)\s*(?:(k?)hz)?[\s\0]*', text).groups()  # type: ignore[union-attr]
    rate = to_number(digits)
    if isinstance(item, str | bytes) and not prefix and may_be_thousands(digits):
        rate = None
    # 1 Hz is what Acoular writes when the rate was never set.
    if rate is None or (rate := rate * (1000 if prefix else 1)) <= 1:
        raise ValueError(f'{path} states the sample rate {text[:40]!r}, which is no clear rate in Hz. {GIVE_RATE}')
    return rate


def read_aiaa_csm(path: Path) -> tuple[Array, Array]:
    """Return the frequencies (F) and the cross-spectra (F, Q, Q) of an AIAA file, in Acoular's sign convention."""
    with open_hdf5(path) as file:
        names = [f'/CsmData/{name}' for name in ('binCenterFrequenciesHz', 'csmReal', 'csmImaginary')]
        if missing := [name for name in names if not _is_array(file, name)]:
            raise ValueError(f'{path} lacks {missing[0]}, which an AIAA file of cross-spectra must have.')
        frequencies, real, imaginary = (file.get_node(name) for name in names)
        sign = np.ravel(getattr(file.root.CsmData._v_attrs, 'fftSign', [])).tolist()
        if sign not in ([1], [-1]):
            raise ValueError(f'{path}: without fftSign = 1 or -1 on /CsmData, the sign of every phase is unknown.')
        # The format's probe, 2 × 3 × 4 when read as meant, shows whether the writer reversed all axes.
        is_reversed = '/MetaData/dataLayout' in file and file.root.MetaData.dataLayout.shape == (4, 3, 2)
        shape = tuple(int(length) for length in (real.shape[::-1] if is_reversed else real.shape))
        count = int(np.prod(frequencies.shape))
        if len(shape) != 3 or shape != (shape[0], shape[0], count) or imaginary.shape != real.shape:
            raise ValueError(f'{path}: the cross-spectra must be channels × channels × {count} bins, but are {shape}.')
        check_csm(count, shape[0])
        order = (0, 2, 1) if is_reversed else (2, 0, 1)
        csm = np.empty((count, shape[0], shape[0]), dtype=complex)
        csm.real = real.read().transpose(order)
        csm.imag = sign[0] * imaginary.read().transpose(order)
        return np.ravel(frequencies.read()).astype(float), csm


def read_aiaa_positions(path: Path) -> Array:
    """Return the microphone positions (3, Q) in metres that an AIAA file carries."""
    with open_hdf5(path) as file:
        if not _is_array(file, _AIAA_POSITIONS):
            raise ValueError(f'{path} is an HDF5 file without microphone positions. Give an XML file or a table.')
        node = file.get_node(_AIAA_POSITIONS)
        if len(node.shape) != 2 or 3 not in node.shape:
            raise ValueError(f'{path}: {_AIAA_POSITIONS} must have x, y and z for each microphone.')
        check_channels(int(max(node.shape)))
        positions = np.asarray(node.read(), dtype=float)
    if not np.isfinite(positions).all():
        raise ValueError(f'{path}: some microphone positions are not numbers.')
    return positions.T if positions.shape[1] == 3 else positions
