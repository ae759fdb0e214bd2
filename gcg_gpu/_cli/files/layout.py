"""Where a table lies in a file: its delimiter, its header, and the lines that are not data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from .common import InputError, Reading, listed, shown
from .numbers import is_missing, is_number, split_unit, styles_of, value_of

SAMPLE = 200
_PADDING = " \t\u00a0\u200b\u2009\u202f\u3000\ufeff\n"
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]


class Layout(NamedTuple):
    header: list[str] | None  # one a column
    first: int  # the number of the first row of data
    width: int


def tidy(cell: str) -> str:
    return cell.strip(_PADDING)


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty. The delimiter " " is any run of blanks."""
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num - number > 20:
                raise csv.Error("a quote is never closed")
            if any(cells := [tidy(cell) for cell in cells]):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number} cannot be split ({error}); mend its quotes, or use --delimiter") from None


def find_delimiter(text: str, reading: Reading) -> str:
    """The one that gives most rows the same number of cells."""
    if reading.delimiter is not None:
        return reading.delimiter
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    head = "".join(islice(io.StringIO(text), SAMPLE))
    best, best_share = ";" if reading.decimal == "," else ",", 0.5
    for delimiter in "\t;|, ":  # commas and blanks also occur inside cells, so they lose ties
        if delimiter not in head or (delimiter == reading.decimal and '"' not in head):
            continue
        rows: list[Row] = []
        try:
            rows.extend(row for row in split_rows(head, delimiter) if not row.cells[0].startswith("#"))
        except InputError:
            if not rows:
                continue
        widths = [len(row.cells) for row in rows]
        width, count = Counter(widths[len(widths) // 3 :] or [0]).most_common(1)[0]
        share = (count / len(widths[len(widths) // 3 :]) + widths.count(width) / len(widths) / 100) if width > 1 else 0
        if share > best_share + 1e-9 and not (delimiter == " " and best_share > 0.75):
            best, best_share = delimiter, share
    if best != ",":
        reading.note(f"cells are separated by {'blanks' if best == ' ' else repr(best)}; --delimiter sets another")
    return best


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _length(row: Row) -> int:
    """Without empty cells at the end."""
    return max((place + 1 for place, cell in enumerate(row.cells) if cell), default=0)


def find_layout(sample: list[Row], reading: Reading, target: str | None = None) -> Layout:
    """From the first rows of the file. A header that holds `target` is surely one."""
    if not sample:
        raise InputError("it is empty")
    body = [row for row in sample[len(sample) // 3 :] if not row.cells[0].startswith("#")] or sample[-1:]
    width = max(Counter(len(row.cells) for row in body).most_common(), key=lambda pair: pair[::-1])[0]
    body = [row for row in body if len(row.cells) == width]
    used = [place for place in range(width) if any(row.cells[place] for row in body)]
    numeric = [place for place in used if 2 * sum(is_number(row.cells[place]) for row in body[-20:]) >= len(body[-20:])]

    def aligned(row: Row) -> list[str]:
        """R leaves out the header cell above its row names."""
        short = len(row.cells) == width - 1 and used[-1] == width - 1 and width > 1
        return ([""] * short + row.cells + [""] * width)[:width]

    def words(row: Row) -> list[str]:
        cells = aligned(row)
        return [cells[j] for j in numeric if not is_number(cells[j]) and not is_missing(cells[j], reading.missing)]

    if reading.header_row == 0:
        return Layout(None, sample[0].number, width)
    if reading.header_row is not None:
        start = next((k for k, row in enumerate(sample) if row.number == reading.header_row), None)
        if start is None:
            raise InputError(f"--header-row {reading.header_row} is empty, or not among the first {SAMPLE} rows")
        return Layout(aligned(sample[start]), reading.header_row + 1, max(width, 1))
    start = 0
    for row, following in pairwise(sample):
        has_data = bool(numeric) and not words(row) and len(row.cells) >= width and any(map(is_number, row.cells))
        outdone = (
            bool(numeric)
            and len(words(following)) == len(numeric)
            and (_filled(row) < _filled(following) or len(used) == 1)
        )
        lone = _filled(row) == 1 and (
            len(used) > 2 or (len(used) == 2 and bool(row.cells[0]) and len(row.cells) == width)
        )
        remark = row.cells[0].startswith(("#", "sep=")) and (words(following) or _length(row) < used[-1] + 1)
        if has_data or not (
            outdone or lone or remark or (len(row.cells) < width - 1 and not any(map(is_number, row.cells[:1])))
        ):
            break
        start += 1
    if start:
        reading.note(f"skipped row {listed([str(row.number) for row in sample[:start]])} above the table")
    top = sample[start]
    if top.cells[0].startswith("#") and top.cells[0] != "#":  # as NumPy writes a header
        top = Row(top.number, [tidy(top.cells[0][1:]), *top.cells[1:]])
    elif top.cells[0] == "#" and len(top.cells) > width:
        top = Row(top.number, top.cells[1:])
    if numeric and not _is_header(top, aligned(top), words(top), numeric, body, target):
        reading.note(
            f"no header, so the columns are x1 to x{width}; if row {top.number} is one, use --header-row {top.number}"
        )
        return Layout(None, top.number, width)
    if _length(top) > width:
        raise InputError(
            f"row {top.number} has {_length(top)} names, but the rows below have {width} cells; "
            "see --header-row and --delimiter"
        )
    return Layout(aligned(top), top.number + 1, width)


def _is_header(
    top: Row, cells: list[str], words: list[str], numeric: list[int], body: list[Row], target: str | None
) -> bool:
    numbers = [value_of(cells[j], styles_of(cells[j])[0]) for j in numeric if is_number(cells[j])]
    counting = (
        len(numbers) >= (3 if words else 2) and numbers[0] in (0, 1) and all(b == a + 1 for a, b in pairwise(numbers))
    )
    if not words:  # pandas names columns 0, 1, 2, ...
        whole = all(split_unit(row.cells[j])[0].lstrip("-").isdigit() for row in body[:20] for j in numeric)
        if not counting or numbers[0] != 0 or whole:
            return False
        return True if cells[0] == "" or len(numbers) > 3 else _refuse_to_guess(top, "0, 1, ...")
    steps = [b - a for a, b in pairwise(numbers)]
    ordered = len(steps) >= 3 and (min(steps) > 0 or max(steps) < 0)  # wavelengths or years
    named = target is not None and target.casefold().strip() in (word.casefold() for word in words)
    if len(words) > len(numbers) or ordered or named or counting:
        return True
    return _refuse_to_guess(top, f"numbers beside {shown(words[0])} in column {cells.index(words[0]) + 1}")


def _refuse_to_guess(top: Row, content: str) -> bool:
    raise InputError(
        f"row {top.number} holds {content}, so it may be a header or data; "
        f"use --header-row {top.number}, or --header-row 0 for no header"
    )


def data_rows(rows: list[Row], layout: Layout, reading: Reading) -> list[Row]:
    """Each with exactly `width` cells; remarks, repeated headers and footers are dropped."""
    width, dropped = layout.width, []
    rows = [row for row in rows if row.number >= layout.first]
    names = [name for name in layout.header or () if name]
    while len(rows) > 1 and width > 1:
        first = next(cell for cell in rows[-1].cells if cell)
        summary = _SUMMARY.fullmatch(first) and not any(first in row.cells for row in rows[:-1])
        remark = not any(map(is_number, rows[-1].cells)) and _filled(rows[-1]) < min(
            _filled(row) for row in rows[:20][:-1]
        )
        if not (summary or (remark and not is_missing(first, reading.missing))):
            break
        dropped.append(rows.pop().number)
    kept = []
    for row in rows:
        remark = (
            row.cells[0].startswith("#")
            and row.cells[0].lower() != "#n/a"
            and (len(row.cells) != width or _filled(row) == 1)
        )
        if remark or (names and names[0] in row.cells and [cell for cell in row.cells if cell] == names):
            dropped.append(row.number)
        elif len(row.cells) == width:
            kept.append(row)
        elif len(row.cells) > width and _length(row) <= width:
            kept.append(Row(row.number, row.cells[:width]))
        else:
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, where the table has {width} columns; "
                "mend it, or check --delimiter and --header-row"
            )
    if dropped:
        reading.note(f"dropped row {listed(list(map(str, sorted(dropped))))}: a remark, a total or a repeated header")
    return kept
