"""The chunks of WAV files and their relatives: how much sound they really hold, and what they say about it."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

#: A RIFF size has 32 bits, and a recorder that writes on beyond them leaves the remainder there.
_WRAP = 2**32
#: A writer that cannot go back to its header leaves 0 there, or a size this close below 2 or 4 GiB.
_NEAR_LIMIT = 2**16
#: Padding and tags after the last chunk stay below this. More is sound that the header does not count.
_MOST_STRAY_BYTES = 2**12
_LARGEST_NOTE = 2**24
_MOST_CHUNKS = 1000
#: These describe the coding, or would be wrong for other samples.
_STRUCTURE = (b'fmt ', b'data', b'fact', b'ds64', b'JUNK', b'junk', b'PAD ', b'FLLR', b'PEAK', b'levl', b'MD5 ')


@dataclass(frozen=True)
class _Syntax:
    first_chunk: int
    #: Of a chunk's name and size, for `struct`.
    header: str
    alignment: int
    sound: bytes = b'data'
    size_counts_header: bool = False


_RIFF = _Syntax(12, '<4sI', 2)
_SYNTAXES = {
    b'RIFF': _RIFF,
    b'RF64': _RIFF,
    b'RIFX': _Syntax(12, '>4sI', 2),
    b'FORM': _Syntax(12, '>4sI', 2, b'SSND'),
    b'riff': _Syntax(40, '<4s12xQ', 8, size_counts_header=True),
    b'caff': _Syntax(8, '>4sq', 1),
}


@dataclass(frozen=True)
class Sound:
    """Where the samples of a file are, in bytes."""

    offset: int
    #: What the header says, and what can be read as sound.
    stated: int
    length: int
    #: What follows that, and is no chunk.
    stray: int
    #: The size is no statement, but what the writer put there before it knew.
    is_placeholder: bool
    #: The chunks of a WAV file that describe the sound. A LIST goes by the name of its kind, such as INFO.
    notes: dict[bytes, bytes]


def _walk(file: BinaryIO, syntax: _Syntax, position: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield the name, the offset and the stated size of each chunk from here on."""
    width = struct.calcsize(syntax.header)
    for _ in range(_MOST_CHUNKS):
        file.seek(position)
        if len(header := file.read(width)) < width or not re.match(rb'[\w ]{4}', header):
            return
        name, size = struct.unpack(syntax.header, header)
        size -= width * syntax.size_counts_header
        yield name, position + width, size
        position += width + max(size, 0) + -size % syntax.alignment


def locate_sound(path: Path) -> Sound | None:
    """Compare the stated size of the sound with that of the file. None for a format without chunks."""
    end = path.stat().st_size
    with path.open('rb') as file:
        if (syntax := _SYNTAXES.get(mark := file.read(4))) is None:
            return None
        chunks = []
        for name, offset, stated in _walk(file, syntax, syntax.first_chunk):
            if name == syntax.sound:
                break
            chunks.append((name, offset, stated))
        else:
            return None
        is_wide = mark == b'RF64' and chunks and chunks[0][0] == b'ds64'
        if is_wide:
            file.seek(chunks[0][1] + 8)
            stated = int.from_bytes(file.read(8), 'little')

        def after(length: int) -> tuple[list[tuple[bytes, int, int]], int]:
            position = offset + length + -length % syntax.alignment
            following = [chunk for chunk in _walk(file, syntax, position) if chunk[1] + chunk[2] <= end]
            position = sum(following[-1][1:]) if following else position
            file.seek(position)
            return following, 0 if file.read(3) == b'ID3' or end - position <= _MOST_STRAY_BYTES else end - position

        available, is_narrow = end - offset, mark in (b'RIFF', b'RIFX')
        length = stated + (max(available - stated, 0) // _WRAP * _WRAP if is_narrow else 0)
        following, stray = after(length) if 0 <= length <= available else ([], 0)
        is_exact = 0 <= length <= available and not stray and (length > 0 or following)
        is_placeholder = not is_exact and (stated <= 0 or (is_narrow and 0 < -stated % 2**31 <= _NEAR_LIMIT))
        if is_placeholder or length > available:
            length, following, stray = available, [], 0
        notes = _read_notes(file, chunks + following) if syntax is _RIFF else {}
    return Sound(offset, stated, length, stray, is_placeholder, notes)


def _read_notes(file: BinaryIO, chunks: list[tuple[bytes, int, int]]) -> dict[bytes, bytes]:
    notes = {}
    for name, offset, size in chunks:
        if name not in _STRUCTURE and size <= _LARGEST_NOTE:
            file.seek(offset)
            body = file.read(size)
            notes[body[:4] if name == b'LIST' else name] = body[4:] if name == b'LIST' else body
    return notes


def split_chunks(body: bytes) -> dict[bytes, bytes]:
    """Return the chunks within a LIST."""
    found, position = {}, 0
    while position + 8 <= len(body):
        name, size = struct.unpack_from(_RIFF.header, body, position)
        found[name] = body[position + 8 : position + 8 + size]
        position += 8 + size + size % 2
    return found


def join_chunks(chunks: dict[bytes, bytes]) -> bytes:
    """Return the chunks as they stand in a file."""
    packed = b''
    for name, body in chunks.items():
        if name in (b'INFO', b'adtl'):
            name, body = b'LIST', name + body
        packed += struct.pack(_RIFF.header, name, len(body)) + body + bytes(len(body) % 2)
    return packed


def append_chunks(path: Path, chunks: dict[bytes, bytes]) -> None:
    """Add chunks to the end of a WAV or RF64 file that libsndfile wrote."""
    with path.open('rb+') as file:
        is_wide = file.read(4) == b'RF64'
        file.seek(0, 2)
        file.write(join_chunks(chunks))
        size = file.tell() - 8
        # RF64 keeps the size at the start of its first chunk.
        file.seek(20 if is_wide else 4)
        file.write(size.to_bytes(8 if is_wide else 4, 'little'))
