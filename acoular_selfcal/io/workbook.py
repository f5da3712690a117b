"""Positions from an Excel workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from .position_table import METRES_PER_UNIT, MOST_LINES, NoPositionsError, PositionTable, parse_position_table
from .text import MAX_TEXT_BYTES, plain_text

_MOST_COLUMNS = 200
#: A cell can show a unit that its value lacks, through a format such as 0.0 "mm".
_UNIT_IN_FORMAT = re.compile(rf'[0#?] ?({"|".join(METRES_PER_UNIT)})\b')


def positions_in_workbook(path: Path, sheet: str | None) -> PositionTable:
    """Return the positions on the named sheet, or on the only visible one that has any."""
    sheets = _read_sheets(path, sheet)
    tables, errors = {}, {}
    for name, text in sheets.items():
        try:
            tables[name] = parse_position_table(text, Path(f'{path}, sheet {name}'))
        except NoPositionsError:
            continue
        except ValueError as error:
            errors[name] = error
    # A sheet with a mistake in it may be the one that was meant.
    if len(tables) + len(errors) > 1:
        raise ValueError(
            f'{path} has tables on several sheets. Choose among {", ".join([*tables, *errors][:8])} with '
            '--mics-dataset, or with dataset= in Python.'
        )
    for refusal in errors.values():
        raise refusal
    if not tables:
        raise ValueError(f'{path} holds no positions. Give it a sheet with a row of x, y, z for each channel.')
    return tables.popitem()[1]


def _read_sheets(path: Path, wanted: str | None) -> dict[str, str]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist() if part.filename.endswith('.xml')) > MAX_TEXT_BYTES:
            raise ValueError(f'{path} is too large for a list of channels. Save the positions in a file of their own.')
    # From a stream, so that the suffix does not matter. openpyxl warns of every feature that it does not keep.
    with path.open('rb') as file, warnings.catch_warnings(action='ignore'):
        try:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            chosen = [each for each in sheets if (each.title == wanted if wanted else each.sheet_state == 'visible')]
            texts = {each.title: _as_text(each) for each in chosen}
        except Exception as error:  # It passes on whatever its ZIP and XML readers raise.
            raise ValueError(
                f'{path} is a workbook that cannot be read ({error}). Save it again, or as CSV.'
            ) from error
    if wanted and not texts:
        raise ValueError(f'{path} has no sheet {wanted!r}. Choose among {", ".join(each.title for each in sheets)}.')
    return texts


def _as_text(sheet: Any) -> str:
    """Return the sheet with a line for each row, so that messages name the right one."""
    # Some programs state a wrong size, and openpyxl would stop there.
    sheet.reset_dimensions()
    rows = [list(_cells(row)) for row in islice(sheet.iter_rows(max_col=_MOST_COLUMNS), MOST_LINES + 1)]
    used = sorted({column for row in rows for column, cell in enumerate(row) if cell})
    text = io.StringIO()
    csv.writer(text, delimiter=';').writerows([''.join(row[column : column + 1]) for column in used] for row in rows)
    return plain_text(text.getvalue())


def _cells(row: Any) -> Iterator[str]:
    for cell in row:
        if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
            unit = _UNIT_IN_FORMAT.search(re.sub(r'["\\]', '', cell.number_format or ''))
            # With an exponent, no number can be taken for one with a thousands separator.
            number = f'{cell.value!r}e0' if re.fullmatch(r'-?\d+\.\d{3}', repr(cell.value)) else repr(cell.value)
            yield f'{number} {unit[1]}' if unit else number
        else:
            yield '' if cell.value is None else ' '.join(str(cell.value).split())
