"""Text, numbers and XML as people, Windows and spreadsheets write them."""

import codecs
import math
import os
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element

from ..blocks.messages import warn_user
from ..core.limits import MAX_CHANNELS

PathLike = str | os.PathLike[str]

#: Far above any geometry or level file; it catches a recording given in place of one.
MAX_TEXT_BYTES = 16 * 2**20

#: An element or two for each of the most channels, and room for comments.
_MOST_XML_TAGS = 16 * MAX_CHANNELS

# UTF-32 comes first, as its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: 'utf-32',
    codecs.BOM_UTF32_BE: 'utf-32',
    codecs.BOM_UTF16_LE: 'utf-16',
    codecs.BOM_UTF16_BE: 'utf-16',
}
_TYPOGRAPHY = str.maketrans({'\u2212': '-', '\u2013': '-', '\ufeff': None, '\u200b': None, '\x1a': None})
_DECLARED = re.compile(rb'\s*<\?xml[^>]*encoding\s*=\s*["\']([\w.-]+)', re.IGNORECASE)
_WESTERN_LETTERS = '[À-ÖØ-öø-ÿŠŒŽšœžŸ]'
# The bytes of other scripts, read as Western, come out as accented letters without plain ones, or as rare signs.
_NOT_WESTERN = re.compile(
    rf'[^\0-\x7f]{{4}}|(?<![A-Za-z\x80-\uffff])(?![Øøà]\b){_WESTERN_LETTERS}+(?![A-Za-z]|{_WESTERN_LETTERS})'
    rf'|(?!{_WESTERN_LETTERS})[^\0-\x7f\xa0°±²³µ×©®§·€–—‘’“”„…«»]|[°±²³µ×©®§·][^\0-\x7f\xa0]'
)
_NUMBER = re.compile(r'[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?', re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r'[+-]?[1-9]\d{0,2}([.,\'])\d{3}(\1\d{3})*(?!\1)[.,]\d+', re.ASCII)
_SPACED = re.compile(r'[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?', re.ASCII)
_THOUSANDS_OR_DECIMAL = re.compile(r'[+-]?[1-9]\d{0,2}[.,]\d{3}', re.ASCII)


def existing_file(path: PathLike) -> Path:
    """Return the path of a file that has content, or say what is there in its place."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f'{path} is a folder. Name a file in it.')
    if not path.is_file():
        raise FileNotFoundError(f'{path} does not exist, or is not an ordinary file.')
    if path.stat().st_size == 0:
        raise ValueError(f'{path} is empty.')
    return path


def read_text(path: Path, encoding: str | None = None, *, has_names: bool = True) -> str:
    """Return a file's text with plain line ends, spaces and minus signs. `encoding` is for one that is not Unicode."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f'{path} is over {MAX_TEXT_BYTES // 2**20} MB, too large for a list of channels.')
    raw = path.read_bytes()
    unicode = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), 'utf-8')
    if unicode == 'utf-8' and raw.count(0) > len(raw) / 4:
        unicode = 'utf-16-le' if raw[1::2].count(0) > raw[::2].count(0) else 'utf-16-be'
    if b'\0' in raw and unicode == 'utf-8':
        raise ValueError(f'{path} is not a text file. Save it as CSV or XML.')
    if encoding and unicode == 'utf-8' and not raw.startswith(codecs.BOM_UTF8):
        text = _decoded_as_told(raw, encoding, path)
    else:
        try:
            text = raw.decode(unicode)
        except UnicodeDecodeError:
            text = _decoded_from_code_page(raw, path, has_names)
    if '\0' in text:
        raise ValueError(f'{path} is not a text file. Save it as CSV or XML.')
    return plain_text(text)


def plain_text(text: str) -> str:
    """Return the text with plain line ends, spaces and minus signs."""
    return '\n'.join(unicodedata.normalize('NFKC', text).translate(_TYPOGRAPHY).splitlines())


def _decoded_as_told(raw: bytes, encoding: str, path: Path) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise ValueError(f'{encoding!r} is not a known encoding. Name one such as cp1251, gbk or cp932.') from None
    except UnicodeError:
        raise ValueError(f'{path} is not written in {encoding}. Name another encoding, or save it as UTF-8.') from None


def _decoded_from_code_page(raw: bytes, path: Path, has_names: bool) -> str:
    """A few short names cannot tell one code page from another, so none is guessed but the Western one."""
    declared = _DECLARED.match(raw)
    # Editors save in their own code page beneath a declaration of UTF or Latin-1.
    if declared and not re.match(rb'(?i)utf|ucs|iso-?8859-1$|latin-?1$', declared[1]):
        with suppress(LookupError, UnicodeError):
            return raw.decode(declared[1].decode())
    text = raw.decode('cp1252', errors='replace')
    if has_names and (odd := _NOT_WESTERN.search(text)):
        warn_user(
            f'{path} is not Unicode, and line {text.count(chr(10), 0, odd.start()) + 1} does not look Western, '
            'so names and headings may be garbled. Save it as UTF-8, or name its code page, such as cp1251, gbk, cp932 '
            'or cp949, with --mics-encoding, or with encoding= in Python.'
        )
    return text


def to_number(text: str) -> float | None:
    """Return the finite number that the text spells with a decimal point or comma, or None."""
    text = text.strip()
    if _SPACED.fullmatch(text):
        text = text.replace(' ', '')
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], '')
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(',', '.'))
    return number if math.isfinite(number) else None


def may_be_thousands(text: str) -> bool:
    """Tell whether the text is like ``1,250``, which some read as 1.25 and others as 1250."""
    return bool(_THOUSANDS_OR_DECIMAL.fullmatch(text.strip()))


def to_numbers(cells: Iterable[tuple[str, str]]) -> list[float]:
    """Return the numbers of one file, each given as its place and its text. Refuse any that reads two ways."""
    cells = list(cells)
    plain = [text for _, text in cells if not may_be_thousands(text)]
    decimal_marks = {marks[-1] for text in plain if (marks := re.findall('[.,]', text))} or {'.'}
    numbers = []
    for place, text in cells:
        number = to_number(text)
        if number is None:
            raise ValueError(f'{place} is {repr(text[:40]) if text.strip() else "missing"}, but must be a number.')
        if may_be_thousands(text) and not decimal_marks & set(text):
            raise ValueError(
                f'{place} is {text!r}, which may mean {number:g} or {number * 1000:g}. '
                'Write all numbers with a decimal point and without thousands separators.'
            )
        numbers.append(number)
    return numbers


def spreadsheet_text(text: str) -> str:
    """Return text for a CSV cell, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(('=', '+', '-', '@')) else text


def parse_xml(text: str, path: Path) -> Element:
    """Return the root, with all names in lower case and without namespaces. Entities are refused, not expanded."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import ParseError, fromstring

    if text.count('<') > _MOST_XML_TAGS or text.count('=') > 4 * _MOST_XML_TAGS:
        raise ValueError(f'{path} has far more entries than the limit of {MAX_CHANNELS:,} channels. Is it a grid?')
    # The text is decoded already, so the declaration can only mislead. Its line ends stay, for the line numbers.
    body = re.sub(r'\A\s*<\?xml\s[^>]*>', lambda found: '\n' * found[0].count('\n'), text, flags=re.IGNORECASE)
    try:
        root = fromstring(body)
    except DefusedXmlException:
        raise ValueError(f'{path} defines XML entities, which are unsafe to expand. Remove its DOCTYPE.') from None
    except ParseError as error:
        raise ValueError(f'{path} is not well-formed XML ({error}). Mend it there in a text editor.') from None

    def local(name: str) -> str:
        return name.rpartition('}')[2].lower()

    for element in root.iter():
        element.tag = local(element.tag)
        element.attrib = {local(name): ' '.join(value.split()) for name, value in element.attrib.items()}
    return root
