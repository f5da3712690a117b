"""The notes of a corrected copy: those of the recording, and the mark that keeps it from being corrected twice."""

import posixpath
from dataclasses import replace

import numpy as np

from .formats import aiaa
from .formats.contents import NOTES, USUAL_DATASETS, Contents, plain_name, unpacked
from .formats.rates import PERIOD_NAME, RATE_NAME
from .formats.sample_file import SampleFile
from .formats.scaling import FACTOR_NAME, OFFSET_NAME
from .formats.wav_notes import starting_later

MARK = f'{NOTES}/selfcal_correction'
#: How every mark begins. In a WAV file it is also in the comment, which outlasts most editors.
MARK_OPENING = 'Corrected by acoular-selfcal'

#: PyTables' and MATLAB's bookkeeping, which describes the original's arrays.
_BOOKKEEPING = ('CLASS', 'VERSION', 'EXTDIM', 'FLAVOR', 'FILTERS', 'PYTABLES_FORMAT_VERSION', 'MATLAB_class')
#: The chunks of a WAV file that point at no sample and no channel.
_TIMELESS_CHUNKS = (b'bext', b'INFO', b'id3 ', b'ID3 ')


def correction_mark(samples: SampleFile) -> str | None:
    """Return what ``apply`` noted in a recording or in any of its files, or None."""
    for name in (MARK, f'{NOTES}/comment'):
        text = str(unpacked(samples.metadata.arrays.get(name, '')))
        if MARK_OPENING in text:
            return text[text.index(MARK_OPENING) :]
    return next(filter(None, map(correction_mark, getattr(samples, 'parts', ()))), None)


def notes_of_copy(samples: SampleFile, stretch: range, picked: list[int], mark: str) -> Contents:
    """Return the notes for a corrected copy of this stretch and these channels of the file, at /time_data."""
    notes, target = samples.metadata, USUAL_DATASETS[0]
    # The copy states its rate itself, and its samples are scaled already.
    speaking = {place for place, _ in notes.scopes(notes.samples_at)}

    def is_kept(owner: str, name: str) -> bool:
        patterns = (RATE_NAME, PERIOD_NAME, FACTOR_NAME, OFFSET_NAME) if owner in speaking else ()
        return name not in _BOOKKEEPING and not any(pattern.fullmatch(plain_name(name)) for pattern in patterns)

    arrays = {path: array for path, array in notes.arrays.items() if is_kept(*posixpath.split(path))}
    left_out = notes.left_out + [path for path in arrays if f'{path}/'.startswith(f'{target}/') or path == NOTES]
    arrays = {path: array for path, array in arrays.items() if path not in left_out}
    gone = {*notes.arrays, *left_out, target} - {*arrays, notes.samples_at}
    attributes = {
        target if owner == notes.samples_at else owner: kept
        for owner, values in notes.attributes.items()
        if owner not in gone and (kept := {name: value for name, value in values.items() if is_kept(owner, name)})
    }
    if 'sampleCount' in attributes.get(target, {}):
        attributes[target]['sampleCount'] = len(stretch)
    is_picked = picked != list(range(samples.channels_in_file))
    if is_picked and (name := notes.locate(aiaa.POSITIONS)):
        positions = aiaa.read_positions(notes, samples.path)
        if positions is not None and positions.shape[1] == samples.channels_in_file:
            places = positions[:, picked]
            arrays[name] = places if np.array_equal(positions, arrays[name]) else places.T
    chunks = notes.chunks
    if is_picked or len(stretch) < len(samples) or len(samples.paths) > 1:
        left_out += [f'the chunk {name.decode().strip()}' for name in chunks if name not in _TIMELESS_CHUNKS]
        chunks = starting_later({name: chunks[name] for name in chunks if name in _TIMELESS_CHUNKS}, stretch.start)
    arrays[MARK] = np.array('\n'.join(filter(None, [correction_mark(samples), mark])))
    return replace(notes, arrays=arrays, attributes=attributes, chunks=chunks, left_out=left_out, samples_at=target)
