"""Notes in the chunks of a WAV file: the recorder's, and those that came from another format."""

import json
import struct
from typing import Any

import numpy as np

from .chunks import join_chunks, split_chunks
from .contents import NOTES, Contents, unpacked

#: Holds, as JSON, the notes for which WAV has no chunk.
OWN_CHUNK = b'scal'

_INFO_NAMES = {
    b'INAM': 'title',
    b'IART': 'artist',
    b'ICMT': 'comment',
    b'ICRD': 'date',
    b'ICOP': 'copyright',
    b'IENG': 'engineer',
    b'ISFT': 'software',
}
# The start of a Broadcast WAV's bext chunk (EBU Tech 3285). The number is the first sample's count since midnight.
_BEXT = struct.Struct('<256s32s32s10s8sQ')
_BEXT_NAMES = ('description', 'originator', 'originator_reference', 'origination_date', 'origination_time')


def notes_of_chunks(chunks: dict[bytes, bytes]) -> Contents:
    """Return what the chunks say, and the chunks themselves."""
    notes = _from_json(chunks.get(OWN_CHUNK, b''))
    notes.chunks = {name: body for name, body in chunks.items() if name != OWN_CHUNK}
    texts = {
        _INFO_NAMES.get(name, name.decode('latin-1')): body
        for name, body in split_chunks(chunks.get(b'INFO', b'')).items()
        if name.isalnum()
    }
    if time_reference(chunks) is not None:
        texts |= zip(_BEXT_NAMES, _BEXT.unpack_from(chunks[b'bext']), strict=False)
    texts |= {name.decode(): chunks[name] for name in (b'iXML', b'axml') if name in chunks}
    for name, body in texts.items():
        if text := body.partition(b'\0')[0]:
            notes.arrays.setdefault(f'{NOTES}/{name}', np.array(text))
    return notes


def time_reference(chunks: dict[bytes, bytes]) -> int | None:
    """Return the recorder's count of the first sample."""
    body = chunks.get(b'bext', b'')
    return int(_BEXT.unpack_from(body)[-1]) if len(body) >= _BEXT.size else None


def starting_later(chunks: dict[bytes, bytes], samples: int) -> dict[bytes, bytes]:
    """Return the chunks with the recorder's count moved on."""
    if (count := time_reference(chunks)) is None:
        return chunks
    body = chunks[b'bext']
    return chunks | {b'bext': _BEXT.pack(*_BEXT.unpack_from(body)[:-1], (count + samples) % 2**64) + body[_BEXT.size :]}


def chunks_of_notes(notes: Contents, comment: str) -> dict[bytes, bytes]:
    """Return the chunks that hold the notes, with a line added to the comment that audio programs show."""
    info = split_chunks(notes.chunks.get(b'INFO', b''))
    info[b'ICMT'] = b'\n'.join(filter(None, [info.get(b'ICMT', b'').rstrip(b'\0'), comment.encode()])) + b'\0'
    described = {
        'arrays': {path: _plain(array) for path, array in notes.arrays.items()},
        'attributes': {
            owner: {name: _plain(value) for name, value in values.items()} for owner, values in notes.attributes.items()
        },
    }
    return notes.chunks | {b'INFO': join_chunks(info), OWN_CHUNK: json.dumps(described, default=str).encode()}


def _plain(value: Any) -> Any:
    value = unpacked(value)
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind in 'biuf' else [_plain(item) for item in value]
    return value


def _from_json(body: bytes) -> Contents:
    try:
        described = json.loads(body)
        arrays = {str(path): np.array(value) for path, value in described['arrays'].items()}
        return Contents(arrays, {str(owner): dict(values) for owner, values in described['attributes'].items()})
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return Contents()
