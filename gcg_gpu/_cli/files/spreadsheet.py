"""A table from an .xlsx workbook, through openpyxl."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any, NamedTuple

from ..._extras import require
from .common import InputError, Reading, listed, name_key, quoted, require_room, shown
from .delimited import records_of, table_of
from .layout import SAMPLE_ROWS, length
from .numbers import depends_on_style, is_number
from .records import Row, record_of, tidy
from .table import Table

_BYTES_A_CELL = 100
_ROWS_A_CHECK = 1000
#: A first sheet with so many times fewer numbers than another, in their first rows, may be a cover or a summary.
_FAR_SMALLER = 5


class _Glance(NamedTuple):
    """At a sheet's first rows."""

    sheet: Any
    filled: int
    numbers: int
    #: How many of the names that are asked for it has.
    expected: int


def read_spreadsheet(stream: IO[bytes], reading: Reading) -> Table:
    openpyxl = require("openpyxl", "excel", "Reading .xlsx")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not used
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheet = _named_sheet(book, reading.sheet) if reading.sheet is not None else _data_sheet(book, reading)
        declared_rows, rows, width = sheet.max_row or 0, [], 1
        for row in _rows(sheet):
            rows.append(row)
            if len(row.cells) > width or len(rows) % _ROWS_A_CHECK == 0:
                width = max(width, len(row.cells))
                require_room(_BYTES_A_CELL * width * len(rows), "the sheet")
                reading.advance(row.number / max(declared_rows, row.number))
    return table_of(records_of(_records(rows, width)), reading)


def _named_sheet(book: Any, name: str) -> Any:
    """Forgiving case and spaces."""
    sheets = [sheet for sheet in book.worksheets if name_key(sheet.title) == name_key(name)]
    if not sheets:
        raise InputError(f"--sheet: there is no sheet {shown(name)}, only {listed(book.sheetnames)}")
    return next((sheet for sheet in sheets if sheet.title == name), sheets[0])


def _data_sheet(book: Any, reading: Reading) -> Any:
    """The first that has the most of the expected names, and numbers."""
    sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    if len(sheets) == 1:
        return sheets[0]
    glances = [_glance(sheet, reading) for sheet in sheets]
    best = max(glances, key=lambda glance: (glance.numbers > 0, glance.expected, glance.filled > 0))
    rivals = [
        glance for glance in glances if glance.expected == best.expected and glance.sheet.sheet_state == "visible"
    ]
    if larger := [glance.sheet.title for glance in rivals if glance.numbers > _FAR_SMALLER * best.numbers]:
        raise InputError(f"the data may be on the sheet {shown(best.sheet.title)} or on {quoted(larger)}; use --sheet")
    reading.note(f"read the sheet {shown(best.sheet.title)}; --sheet picks another")
    return best.sheet


def _glance(sheet: Any, reading: Reading) -> _Glance:
    cells = [cell for row in islice(_rows(sheet), SAMPLE_ROWS) for cell in row.cells if cell]
    expected = set(map(name_key, reading.expected)).intersection(map(name_key, cells))
    return _Glance(sheet, len(cells), sum(map(is_number, cells)), sum(not key.isdecimal() for key in expected))


def _rows(sheet: Any) -> Iterator[Row]:
    """Those that are not empty."""
    sheet.reset_dimensions()  # the declared size is often wrong
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        row = Row(number, list(map(_cell_text, values)))
        if end := length(row):
            yield Row(number, row.cells[:end])


def _records(rows: list[Row], width: int) -> Iterator[tuple[int, str]]:
    """An empty row between others keeps its place, as it does when the sheet is saved as CSV."""
    following = 1
    for number, cells in rows:
        require_room(width * number, "the sheet")
        yield from ((empty, record_of([""] * width)) for empty in range(following, number))
        yield number, record_of(cells + [""] * (width - len(cells)))
        following = number + 1


def _cell_text(value: Any) -> str:
    text = "" if value is None else tidy(str(value))
    return text + "0" if isinstance(value, float) and depends_on_style(text) else text  # 1.2340 is no thousand
