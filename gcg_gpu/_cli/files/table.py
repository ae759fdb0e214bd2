"""A table of named columns, from delimited text or a spreadsheet."""

import difflib
import re
import unicodedata
import warnings
from functools import cached_property
from itertools import compress, islice
from typing import IO, Any

import numpy as np

from ..._extras import require
from .common import InputError, Reading, listed, require_room, shown
from .layout import SAMPLE, Layout, Row, data_rows, find_delimiter, find_layout, split_rows, tidy
from .numbers import depends_on_style, is_missing, settled_mark, split_unit, styles_of, value_of

_WITH_UNIT = re.compile(r"[<>~(']?\s?[+-]?[\d.,]*\d[\d.,]*\s?[^\d\s]{0,6}")
_BYTES_A_CELL = 100


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


class Table:
    """`columns` hold text cells, or are float arrays where the whole file was plain numbers."""

    def __init__(
        self, header: list[str] | None, columns: list[Any], rows: list[int], reading: Reading, delimiter: str
    ) -> None:
        if not rows:
            raise InputError("it has no rows of data")
        self.rows, self._reading, self.delimiter = rows, reading, delimiter
        self.has_header = header is not None
        self.columns: dict[str, Any] = {}
        self._repeated: set[str] = set()
        leading = True
        for place, cells in enumerate(columns):
            name = header[place] if header else ""
            if not name and isinstance(cells, tuple) and not any(cells):
                continue  # a stray delimiter at the start or the end of every line
            row_names = leading and header and name in ("", "Unnamed: 0") and len(columns) > 1
            leading = False
            if row_names and len(set(cells)) == len(rows):
                reading.note("dropped the first column, which has no name and holds row labels")
                continue
            unique = name = name or f"x{place + 1}"
            if name in self.columns:
                self._repeated.add(name)
                while unique in self.columns:
                    unique += f".{place + 1}"
                reading.note(f"column {place + 1} repeats the name {shown(name)}, and is called {shown(unique)}")
            self.columns[unique] = cells

    def find(self, wanted: str, flag: str, by_number: bool = True) -> str:
        """A column by its name, forgiving case and spaces, or by its number from 1."""
        names = list(self.columns)
        matches = [wanted] if wanted in self.columns else [name for name in names if _key(name) == _key(wanted)]
        if len(matches) > 1 or (flag == "--target" and self._repeated.intersection(matches)):
            raise InputError(f"{flag} {shown(wanted)} fits more than one column; give its exact name or its number")
        if matches:
            return matches[0]
        if by_number and re.fullmatch(r"[0-9]{1,9}", wanted) and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        keys = {_key(name): name for name in names}
        near = [shown(keys[key]) for key in difflib.get_close_matches(_key(wanted), list(keys), 3, 0.6)]
        hint = f"did you mean {' or '.join(near)}?" if near else f"there are {listed(list(map(shown, names)))}"
        raise InputError(f"{flag}: there is no column {shown(wanted)}; {hint}")

    def labels(self, name: str) -> list[str | None]:
        """A column as text, with None where it is missing."""
        cells = self.columns[name]
        if isinstance(cells, np.ndarray):
            return [repr(value).removesuffix(".0") for value in cells.tolist()]
        return [None if is_missing(cell, self._reading.missing) else cell for cell in cells]

    def is_text(self, name: str) -> bool:
        """Whether no cell is a number."""
        return not isinstance(self.columns[name], np.ndarray) and not any(self._styles(name).values())

    def numbers(self, name: str, required: bool = False, finite: bool = True) -> np.ndarray | None:
        """A column as floats, with NaN where it is missing. None for a column of text."""
        cells = self.columns[name]
        if isinstance(cells, np.ndarray):
            return cells
        if (simple := self._simple_numbers(cells)) is not None:
            return simple
        styles = self._styles(name)
        words = {cell for cell, style in styles.items() if not style}
        if words:
            count = sum(bool(styles.get(cell)) for cell in cells)
            measured = len(words) > min(20, len(cells) / 2) and all(map(_WITH_UNIT.fullmatch, words))
            if not (required or measured or 4 * count >= sum(cell in styles for cell in cells)):
                return None
            word = next(cell for cell in cells if cell in words)
            others = (
                "" if required else f", --categorical {shown(name)} if the column is text, or --exclude {shown(name)}"
            )
            self._refuse(
                name,
                word,
                f"is not a number; use --missing {shown(word)} if it marks a missing value{others}",
            )
        units = {split_unit(cell)[1]: cell for cell in styles if value_of(cell, styles[cell][0]) != 0}
        if len(units) > 1:
            self._refuse(
                name,
                units[max(units)],
                f"has another unit than {shown(units[min(units)])}; mend it, or use --exclude",
            )
        if unit := next(iter(units), ""):
            self._reading.note(
                f"column {shown(name)}: " + ("5% is read as 0.05" if unit == "%" else f"{unit} is left off")
            )
        style = self._style(name, styles)
        values = {cell: value_of(cell, style) for cell in styles}
        for cell, value in values.items():
            if finite and abs(value) == np.inf:
                self._refuse(name, cell, f"is not finite; use --missing {shown(cell)} to drop such rows")
        return np.array([values.get(cell, np.nan) for cell in cells])

    def _simple_numbers(self, cells: tuple[str, ...]) -> np.ndarray | None:
        """The usual column, without the many looks at each cell that the others need."""
        present = [not is_missing(cell, self._reading.missing) for cell in cells]
        filled = list(compress(cells, present))
        mark = settled_mark(filled)
        if mark is None or self._reading.decimal not in (None, mark):
            return None
        self._note_commas(mark, commas=mark == ",")
        values = np.full(len(cells), np.nan)
        values[present] = [float(cell.replace(",", ".")) for cell in filled]
        return None if np.isinf(values).any() else values

    def _styles(self, name: str) -> dict[str, str]:
        """For each distinct cell that is not missing, in order, the decimal marks that it allows."""
        missing = self._reading.missing
        return {cell: styles_of(cell) for cell in dict.fromkeys(self.columns[name]) if not is_missing(cell, missing)}

    @cached_property
    def _marks_in_file(self) -> set[str]:
        columns = (set(self._styles(name).values()) for name in self.columns)
        return {mark for found in columns if "" not in found for mark in found if len(mark) == 1}

    def _style(self, name: str, styles: dict[str, str]) -> str:
        """The decimal mark: by the flag, else by this column's cells, else by the other columns'."""
        marks = [style for style in styles.values() if len(style) == 1]
        mark = self._reading.decimal or (max(".,", key=marks.count) if marks else None)
        unsure = next((cell for cell in styles if depends_on_style(cell)), None)
        if mark is None and unsure is not None:
            if len(self._marks_in_file) == 1:
                (mark,) = self._marks_in_file
            elif self._marks_in_file or self.delimiter == ";" or any("," in cell for cell in styles):
                self._refuse(name, unsure, "may have decimals or thousands; use --decimal . or --decimal ,")
        mark = mark or "."
        for cell, style in styles.items():
            if mark not in style:
                self._refuse(name, cell, f"does not fit the decimal mark {mark!r}; mend it, or check --decimal")
        self._note_commas(mark, commas=mark == "," or any("," in cell for cell in styles))
        return mark

    def _note_commas(self, mark: str, commas: bool) -> None:
        if commas and self._reading.decimal is None:
            role = "the decimal mark" if mark == "," else "a separator of thousands"
            self._reading.note(f"a comma in a number is read as {role}; --decimal sets that")

    def _refuse(self, name: str, cell: str, problem: str) -> None:
        raise InputError(
            f"row {self.rows[self.columns[name].index(cell)]}, column {shown(name)}: {shown(cell)} {problem}"
        )


def _from_rows(rows: list[Row], layout: Layout, reading: Reading, delimiter: str) -> Table:
    rows = data_rows(rows, layout, reading)
    columns = list(zip(*(row.cells for row in rows), strict=True))
    return Table(layout.header, columns, [row.number for row in rows], reading, delimiter)


def read_text_table(text: str, reading: Reading, target: str | None = None) -> Table:
    delimiter = find_delimiter(text, reading)
    layout = find_layout(list(islice(split_rows(text, delimiter), SAMPLE)), reading, target)
    if delimiter != ";" and reading.decimal != "," and not reading.missing:
        plain = _plain_numbers(text, delimiter, layout)
        if plain is not None:
            return Table(
                layout.header,
                list(plain.T),
                list(range(layout.first, layout.first + len(plain))),
                reading,
                delimiter,
            )
    return _from_rows(list(split_rows(text, delimiter)), layout, reading, delimiter)


def _plain_numbers(text: str, delimiter: str, layout: Layout) -> np.ndarray | None:
    """NumPy's reader, ten times faster and smaller, for a body of finite numbers and nothing else."""
    lines = text.split("\n")[layout.first - 1 :]
    try:
        with warnings.catch_warnings(action="error"):
            values = np.loadtxt(lines, delimiter=None if delimiter == " " else delimiter, comments=None, ndmin=2)
    except (ValueError, TypeError, UserWarning):
        return None
    unbroken = not any(line.strip() for line in lines[len(values) :])  # else rows would be misnumbered
    return values if unbroken and values.shape[1] == layout.width and np.isfinite(values).all() else None


def read_spreadsheet(stream: IO[bytes], reading: Reading, target: str | None = None) -> Table:
    openpyxl = require("openpyxl", "excel", "Reading .xlsx")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not used
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if reading.sheet in (sheet.title, None)]
        if not sheets:
            raise InputError(f"--sheet: there is no sheet {shown(reading.sheet or '')}, only {listed(book.sheetnames)}")
        for sheet in sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible"):
            sheet.reset_dimensions()  # the declared size is often wrong
            rows, width = [], 1
            for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                if any(cells := [_cell_text(value) for value in values]):
                    rows.append(Row(number, cells))
                    if len(cells) > width or len(rows) % 1000 == 0:
                        width = max(width, len(cells))
                        require_room(_BYTES_A_CELL * width * len(rows), "the sheet")
            if rows:
                break
    if len(sheets) > 1:
        reading.note(f"read the sheet {shown(sheet.title)}; --sheet picks another")
    rows = [Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in rows]
    return _from_rows(rows, find_layout(rows[:SAMPLE], reading, target), reading, "")


def _cell_text(value: Any) -> str:
    text = "" if value is None else tidy(str(value))
    return text + "0" if isinstance(value, float) and depends_on_style(text) else text  # 1.2340 is no thousand
