"""Cross-spectra, microphone positions and the medium, as the AIAA's array benchmark files state them."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...blocks.geometry.medium import NEGLIGIBLE_MACH, StatedMedium
from ...blocks.messages import warn_user
from ...core.arrays import Array
from ...core.limits import check_csm
from .contents import USUAL_DATASETS, Contents, plain_name, unpacked
from .hdf5 import read_dataset

POSITIONS = '/MetaData/ArrayAttributes/microphonePositionsM'

_SPECTRA = ('/CsmData/binCenterFrequenciesHz', '/CsmData/csmReal', '/CsmData/csmImaginary')
#: The flow types in which the microphones are inside the flow, as a uniform one assumes.
_UNIFORM = re.compile(r'(uniform|closed|hardwall|constant).*|flow|none|')


def holds_csm(contents: Contents) -> bool:
    """Tell whether this is an AIAA file of cross-spectra."""
    has_group = any(name.lower().startswith('/csmdata/') for name in contents.arrays)
    return has_group and not any(map(contents.locate, USUAL_DATASETS))


def _stated(contents: Contents, name: str) -> list[Any]:
    """Return every value of this name. Writers differ in the group, in letter case, and in attribute or dataset."""
    return [unpacked(value) for _, key, value in contents.entries() if key.strip().lower() == name.lower()]


def _is_reversed(contents: Contents) -> bool:
    """The format's probe, 2 × 3 × 4 when read as meant, shows whether the writer reversed all axes."""
    probe = contents.locate('/MetaData/dataLayout')
    return probe is not None and contents.arrays[probe].shape == (4, 3, 2)


def read_csm(contents: Contents, path: Path) -> tuple[Array, Array, Contents]:
    """Return the frequencies (F), the cross-spectra (F, Q, Q) in Acoular's sign convention, and the file's notes."""
    names = [contents.locate(name) or '' for name in _SPECTRA]
    if not all(names):
        raise ValueError(f'{path} lacks {_SPECTRA[names.index("")]}, which an AIAA file of cross-spectra must have.')
    frequencies, real, imaginary = (contents.arrays[name] for name in names)
    notes = contents.notes(*names)
    signs = {
        str(unpacked(value)).lstrip('+').removesuffix('.0')
        for owner, name, value in notes.entries()
        if owner.lower() == '/csmdata' and plain_name(name) == 'fftsign'
    }
    if signs not in ({'1'}, {'-1'}):
        raise ValueError(f'{path}: without fftSign = 1 or -1 on /CsmData, the sign of every phase is unknown.')
    is_reversed = _is_reversed(notes)
    shape = tuple(int(length) for length in (real.shape[::-1] if is_reversed else real.shape))
    count = int(frequencies.size)
    if len(shape) != 3 or shape != (shape[0], shape[0], count) or imaginary.shape != real.shape:
        raise ValueError(f'{path}: the cross-spectra must be channels × channels × {count} bins, but are {shape}.')
    check_csm(count, shape[0])
    for kind in map(str, _stated(notes, 'spectrumType')):
        if 'octave' in kind.lower():
            warn_user(
                f'{path} holds spectra of the type {kind[:40]!r}, and each band is fitted as if it were its centre '
                'frequency. Wide bands make the outer microphones look weak. Use narrowband spectra or the samples.'
            )
    order = (0, 2, 1) if is_reversed else (2, 0, 1)
    csm = np.empty((count, shape[0], shape[0]), dtype=complex)
    csm.real = read_dataset(real).transpose(order)
    csm.imag = int(signs.pop()) * read_dataset(imaginary).transpose(order)
    return np.ravel(read_dataset(frequencies)).astype(float), csm, notes


def read_positions(contents: Contents, path: Path) -> Array | None:
    """Return the microphone positions (3, Q) in metres, or None if this is no AIAA file."""
    if (name := contents.locate(POSITIONS)) is None:
        return None
    positions = np.asarray(contents.arrays[name], dtype=float)
    if positions.ndim != 2 or 3 not in positions.shape:
        raise ValueError(f'{path}: {name} must have x, y and z for each microphone.')
    in_rows = not _is_reversed(contents) if positions.shape == (3, 3) else positions.shape[1] == 3
    return positions.T if in_rows else positions


def warn_of_responses(notes: Contents, path: Path) -> None:
    """A time series may come with each microphone's frequency response, which is meant for building its CSM."""
    for part, neutral in (('frfReal', 1), ('frfImaginary', 0)):
        name = notes.locate(f'/CsmBuild/{part}')
        is_unread = f'/csmbuild/{part}'.lower() in map(str.lower, notes.left_out)
        if is_unread or (name and np.any(notes.arrays[name] != neutral)):
            warn_user(
                f'{path} states frequency responses in /CsmBuild, which are not applied to its samples. The gains are '
                'those of the samples as stored, and take the place of these responses: do not apply both.'
            )
            return


def stated_medium(notes: Contents) -> StatedMedium:
    """Return the speed of sound and the flow. Writers leave zeros or NaN for what they do not know."""
    speeds = [values for values in _numbers(notes, 'speedOfSoundMPerS') if np.nan_to_num(values).any()]
    machs = [values for values in _numbers(notes, 'machNumber') if np.any(np.abs(values) > NEGLIGIBLE_MACH)]
    speed, speed_doubt = None, ''
    if speeds:
        values = np.concatenate(speeds)
        if np.isfinite(values).all() and values.min() > 0 and np.allclose(values, values[0], rtol=1e-3):
            speed = float(values[0])
        else:
            speed_doubt = f'states the speedOfSoundMPerS {values[:4].tolist()}, which is not one speed'
    if not machs:
        return StatedMedium(speed, speed_doubt=speed_doubt, flow_note=_noted_flow(notes))
    mach, kinds = machs[0], [str(kind) for kind in _stated(notes, 'flowType')]
    doubt, stated = '', f'states the machNumber {np.round(mach[:4], 4).tolist()}'
    if any(each.shape != (3,) or not np.allclose(each, mach, atol=NEGLIGIBLE_MACH) for each in machs):
        doubt = f'{stated}, which is not one flow with x, y and z'
    elif not np.linalg.norm(mach) < 1:
        doubt = f'{stated}, which is not subsonic'
    elif other := [kind for kind in kinds if not _UNIFORM.fullmatch(plain_name(kind))]:
        doubt = f'{stated} with the flowType {other[0][:40]!r}, so the flow may not reach the microphones'
    return StatedMedium(speed, None if doubt else tuple(mach.tolist()), speed_doubt, doubt)


def _noted_flow(notes: Contents) -> str:
    """Outside the AIAA format, nothing says where a Mach number was measured, or which way the flow goes."""
    for name in {key.strip() for _, key, _ in notes.entries() if plain_name(key) in ('mach', 'machnumber', 'machno')}:
        for values in _numbers(notes, name):
            if (size := np.linalg.norm(values)) > NEGLIGIBLE_MACH:
                return f'notes a {name!r} of {size:.3g}'
    return ''


def _numbers(notes: Contents, name: str) -> list[Array]:
    found = []
    for value in _stated(notes, name):
        words = re.sub(r'[\[\](),;]', ' ', value).split() if isinstance(value, str) else value
        try:
            found.append(np.ravel(np.array(words, dtype=float)))
        except (ValueError, TypeError):
            continue  # Such as "n/a".
    return found
