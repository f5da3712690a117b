"""Positions from CSV and text tables."""

import csv
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.limits import MAX_CHANNELS
from .text import to_number, to_numbers

METRES_PER_UNIT = {'m': 1.0, 'cm': 0.01, 'mm': 0.001, 'in': 0.0254, 'ft': 0.3048}
_SPELLINGS = {
    'm': 'm|met(?:er|re)s?|м|米',
    'cm': 'cm|[cz]entimet(?:er|re)s?|см|厘米',
    'mm': 'mm|millimet(?:er|re)s?|мм|毫米',
    'in': 'in|inch(?:es)?',
    'ft': 'ft|foot|feet',
}
_ANY_UNIT = '|'.join(_SPELLINGS.values())
_FILLER = r'(?:pos(?:ition)?|[ck]oord(?:inate)?|mic(?:rophone)?|sensor|axis)'
_AXIS_HEADING = re.compile(rf'(?:{_FILLER} ?)*([xyz])(?: ?{_FILLER})*(?: (?:in )?(\w+))?')
# "in mm", "unit: mm" or "[mm]", but not "(in hall 2)", nor "diameter (mm): 12", which measures something else.
_UNIT_IN_TITLE = re.compile(
    rf'(?:\bin |\bunits? ?[:=] ?|[(\[](?=\w+[)\]]))({_ANY_UNIT})\b(?![)\]\s:=]*\d)', re.IGNORECASE
)
_VALUE_WITH_UNIT = re.compile(rf'(.*[\d.]) ?({_ANY_UNIT})', re.IGNORECASE)
# A spreadsheet's #DIV/0! or #N/A is a broken value, not the start of a comment.
_COMMENT = re.compile(r'[\s"]*(#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//|```)')
_QUOTED_CELL = re.compile(r'(?m)(?:^|(?<=[;,\t]))"(?:[^"]|"")*"(?=$|[;,\t])')
_SUMMARY = re.compile(r'(?i)(grand |sub)?(total|sum|summe|gesamt|mean|average|mittelwert):?')
_CHANNEL_HEADING = re.compile(
    r'\b(daq|adc|input|hw|rec)?(ch|chn|chan|channel|kanal|canal|canale|kanaal|voie|канал|канала)(no|nr|num|number|nummer|id|index)?\b'
    r'|^(daq|adc|input|track|eingang|spur)( (input|no|nr|number|index))?$|通道|チャンネル|채널'
)
# As in "channel gain", which is no channel number.
_OTHER_QUANTITY = re.compile(r'gain|sens|delay|level|range|type|serial|offset|factor|count|\b(db|mv|pa)\b')
#: A row for each of the most channels, and as many comments. Parsing more would only delay the refusal.
MOST_LINES = 2 * MAX_CHANNELS
_MOST_CHARACTERS, _MOST_WORDS = 2**21, 32 * MAX_CHANNELS
_ADD_HEADER = 'Put a line such as "x;y;z" above the numbers, with a heading for every column.'


class NoPositionsError(ValueError):
    """The text has no line that could be a position."""


@dataclass(frozen=True)
class PositionTable:
    """What a geometry file says."""

    #: As written, (3, Q).
    numbers: Array
    #: The unit of x, y and z, where the file states one.
    units: list[str | None]
    #: Of the rows. Empty if the file has none.
    names: list[str]


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    is_comment: bool

    @cached_property
    def number_count(self) -> int:
        return sum(to_number(_split_unit(cell)[0]) is not None for cell in self.cells if cell)


def length_unit(spelling: str, place: object) -> str:
    """Return the key in `METRES_PER_UNIT` for a unit as someone wrote it."""
    for unit, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, spelling.strip(), re.IGNORECASE):
            return unit
    raise ValueError(f'{place}: {spelling!r} is not a known unit of length. Use one of {", ".join(METRES_PER_UNIT)}.')


def parse_position_table(text: str, path: Path) -> PositionTable:
    """Return the positions in a table with or without a header."""
    rows = _split_rows(text, path)
    header = _find_header(rows, path)
    if header:
        titles, body, columns, units = _read_with_header(rows, header, path)
    else:
        titles, body, columns = _read_without_header(rows, path)
        units = {}
    for row in body:
        if any(_SUMMARY.fullmatch(cell) for cell in row.cells):
            raise ValueError(f'{path}, line {row.line} looks like a sum or a mean, not a channel. Remove it.')
    titled = {length_unit(found, path) for row in titles for found in _UNIT_IN_TITLE.findall(' '.join(row.cells))}

    cells, stated = [], []
    for axis, column in columns.items():
        texts = [_split_unit(row.cells[column] if column < len(row.cells) else '') for row in body]
        cells += [(f'{path}, line {row.line}: {axis}', value) for row, (value, _) in zip(body, texts, strict=True)]
        found = {length_unit(unit, path) for unit in [units.get(axis), *(unit for _, unit in texts)] if unit} or titled
        if len(found) > 1:
            raise ValueError(f'{path} gives {axis} both in {" and in ".join(sorted(found))}. Keep to one unit.')
        stated.append(next(iter(found), None))
    if len(distinct := set(stated) - {None}) == 1:
        stated = [*distinct] * len(stated)
    positions = np.zeros((3, len(body)))
    positions[: len(columns)] = np.reshape(to_numbers(cells), (len(columns), -1))
    return PositionTable(positions, [*stated, stated[0]][:3], _names(body, header, columns))


def _names(body: list[_Row], header: _Row | None, columns: dict[str, int]) -> list[str]:
    """Return the first column of words that has a different entry in every row."""
    for column in range(len(header.cells) if header else 1):
        names = [''.join(row.cells[column : column + 1]) for row in body]
        is_text = all(name and to_number(name) is None for name in names)
        if column not in columns.values() and is_text and len(set(names)) == len(names):
            return names
    return []


def _split_unit(cell: str) -> tuple[str, str | None]:
    found = _VALUE_WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found else (cell, None)


def _split_rows(text: str, path: Path) -> list[_Row]:
    """Split by the separator that leaves the most lines with two numbers; of equals, the one that leaves least else."""
    too_large = ValueError(f'{path} has far more entries than the limit of {MAX_CHANNELS:,} channels. Is it a grid?')
    # Spreadsheets pad their tables with empty cells and rows, and editors with spaces.
    text = re.sub(' {3,}', '  ', re.sub(r'(?m)^[ \t;,]+$', '', text))
    if len(text) - text.count('\n') > _MOST_CHARACTERS or len(re.findall(r'[\w.]+', text)) > _MOST_WORDS:
        raise too_large
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace('\n', ' '), text)
    lines = [(number, line) for number, line in enumerate(text.split('\n'), 1) if line.strip()]
    if len(lines) > MOST_LINES:
        raise too_large
    try:
        candidates = [[_split(number, line, separator) for number, line in lines] for separator in ';\t| ,']
    except csv.Error as error:
        raise ValueError(f'{path} is not a table of positions ({error}).') from None

    def merit(rows: list[_Row]) -> tuple[int, int]:
        data = [row for row in rows if not row.is_comment and row.number_count >= 2]
        return len(data), -sum(sum(map(bool, row.cells)) - row.number_count for row in data)

    return [row for row in max(candidates, key=merit) if any(row.cells)]


def _split(number: int, line: str, separator: str) -> _Row:
    is_comment = bool(_COMMENT.match(line))
    if is_comment:
        # "#" alone is a common heading of the column of numbers.
        if separator == ' ' or not line.startswith('#' + separator):
            line = line.lstrip().lstrip('#%/')
    else:
        line = re.sub(r'\s#\s.*', '', line)
    if separator == ' ':
        # A unit belongs to the heading or the number before it, and a comma before a space only separates.
        line = re.sub(rf'(?<=\S)\s+(?=[(\[])|\s+(?=/)|(?<=/)\s+|(?<=\d) (?=(?:{_ANY_UNIT})\b)', '', line)
        line = re.sub(rf'(?i)\b([xyz]) in ({_ANY_UNIT})\b', r'\1/\2', line)
        line = ' '.join(line.replace(', ', ' ').split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return _Row(number, [cell.strip() for cell in cells], is_comment)


def _words(cell: str) -> str:
    return ' '.join(re.findall(r'[^\W_]+|[°"]', cell.lower()))


def _axis_columns(row: _Row, path: Path) -> dict[str, tuple[int, str | None]]:
    """Return the column and the unit of each axis that the row has a heading for."""
    found = [
        (column, match) for column, cell in enumerate(row.cells) if (match := _AXIS_HEADING.fullmatch(_words(cell)))
    ]
    # Beside a plain "x", a heading such as "x error" is another quantity.
    lengths = [(column, match) for column, match in found if not match[2] or re.fullmatch(_ANY_UNIT, match[2])]
    axes = [match[1] for _, match in lengths]
    if {'x', 'y'} <= set(axes) and len(axes) > len(set(axes)):
        raise ValueError(f'{path}, line {row.line}: two columns have the same axis as their heading. Remove one.')
    return {match[1]: (column, match[2]) for column, match in [*found, *lengths]}


def _find_header(rows: list[_Row], path: Path) -> _Row | None:
    """Return the last line above the numbers that names x and y. A title may name them too."""
    header = None
    for row in rows:
        if header and not row.is_comment and row.number_count >= 2:
            break
        if {'x', 'y'} <= _axis_columns(row, path).keys():
            header = row
    return header


def _read_with_header(
    rows: list[_Row], header: _Row, path: Path
) -> tuple[list[_Row], list[_Row], dict[str, int], dict[str, str | None]]:
    axes = dict(sorted(_axis_columns(header, path).items()))
    columns = {axis: column for axis, (column, _) in axes.items()}
    units = {axis: unit for axis, (_, unit) in axes.items()}
    below = [row for row in rows if row.line > header.line and row.cells != header.cells]
    if below and not below[0].number_count:
        beneath = {axis: _words(''.join(below[0].cells[column : column + 1])) for axis, column in columns.items()}
        if all(re.fullmatch(_ANY_UNIT, unit) for unit in beneath.values()):
            units, below = dict(beneath), below[1:]
    body = [row for row in below if not row.is_comment and not re.fullmatch(r'[-=:+ ]*', ''.join(row.cells))]
    if not body:
        raise ValueError(f'{path} has no positions below its header in line {header.line}.')
    for row in body:
        if any(row.cells[len(header.cells) :]):
            raise ValueError(
                f'{path}, line {row.line} has {len(row.cells)} columns, but the header has {len(header.cells)}. '
                'Give every column a heading, and separate the columns by semicolons if numbers have decimal commas.'
            )
    for column, heading in enumerate(header.cells):
        if is_channel_heading(heading):
            check_channel_order([''.join(row.cells[column : column + 1]) for row in body], heading, path)
        elif 'z' not in columns and re.search(r'\b(z|height|depth|h(ö|oe)he)\b', _words(heading)):
            raise ValueError(f'{path}: the column {heading!r} may hold z. Head it "z" if so, and remove it if not.')
    return [row for row in rows if row.line < header.line], body, columns, units


def is_channel_heading(heading: str) -> bool:
    """Tell whether a column or an attribute of this name says which channel of the recording a microphone is on."""
    words = _words(re.sub('(?<=[a-z])(?=[A-Z])', ' ', heading))
    return bool(_CHANNEL_HEADING.search(words)) and not _OTHER_QUANTITY.search(words)


def check_channel_order(cells: list[str], heading: str, path: Path) -> None:
    """Refuse channels, such as 3 or Mod1/ai3, that are not in the order of the recording."""
    numbers = [
        (value,) if (value := to_number(cell)) is not None else tuple(map(float, re.findall(r'\d+', cell)))
        for cell in cells
    ]
    # The count may begin again on each connector or device: A1, A2, B1.
    devices = [re.sub(r'[\W\d_]', '', cell).casefold() for cell in cells]
    order = {device: position for position, device in enumerate(dict.fromkeys(devices))}
    keys = [(order[device], number) for device, number in zip(devices, numbers, strict=True) if number]
    if keys != sorted(set(keys)):
        raise ValueError(
            f'{path}: the numbers under {heading!r} repeat or do not rise. Sort the rows into the order of the '
            'recording. If they are in that order already, remove or rename this column.'
        )


def _read_without_header(rows: list[_Row], path: Path) -> tuple[list[_Row], list[_Row], dict[str, int]]:
    first = next((row for row in rows if not row.is_comment and row.number_count >= 2), None)
    if first is None:
        raise NoPositionsError(
            f'{path} holds no positions. Give Acoular XML, or a table with a row of x, y, z per channel.'
        )
    titles = [row for row in rows if row.line < first.line]
    body = [row for row in rows if row.line >= first.line and not row.is_comment]
    body = [_Row(row.line, _without_trailing_blanks(row.cells), False) for row in body]
    width = len(body[0].cells)
    for row in body:
        if len(row.cells) != width:
            raise ValueError(
                f'{path}, line {row.line} has {len(row.cells)} columns, but line {first.line} has {width}. '
                f'{_ADD_HEADER}'
            )
    for row in titles:
        # It is a mistyped first position, or headings such as "r, phi": skipping either gives a wrong array.
        if not row.is_comment and len(_without_trailing_blanks(row.cells)) == width and row is titles[-1]:
            raise ValueError(
                f'{path}, line {row.line} is neither a position nor a header with x and y: {row.cells}. {_ADD_HEADER}'
            )

    leading = [to_number(_split_unit(row.cells[0])[0]) for row in body]
    is_named = all(value is None for value in leading)
    is_counted = len(body) > 1 and leading in (list(range(len(body))), list(range(1, len(body) + 1)))
    is_counted = is_counted and all(row.cells[0].isdigit() for row in body)
    if [row.cells[0].lower() for row in body] in (['x', 'y'], ['x', 'y', 'z']):
        return titles, _transposed(body, 1), dict(zip('xyz', range(len(body)), strict=False))
    if is_counted and width == 3:
        raise ValueError(f'{path}: the first column may be x or the channel number. {_ADD_HEADER}')
    skipped = int(is_named or (is_counted and width == 4))
    if width - skipped in (2, 3):
        return titles, body, dict(zip('xyz', range(skipped, width), strict=False))
    if len(body) == 3 and not is_named:
        # As numpy.savetxt writes Acoular's (3, Q) positions.
        return titles, _transposed(body, 0), {'x': 0, 'y': 1, 'z': 2}
    raise ValueError(f'{path} has {width} columns, and no header says which are x, y and z. {_ADD_HEADER}')


def _without_trailing_blanks(cells: list[str]) -> list[str]:
    return cells[: max(index for index, cell in enumerate(cells) if cell) + 1]


def _transposed(rows: list[_Row], skipped: int) -> list[_Row]:
    columns = zip(*(row.cells[skipped:] for row in rows), strict=True)
    return [_Row(rows[0].line, list(cells), False) for cells in columns]
