"""The delimiter and the quote of a text table, from its first lines."""

import re
from collections import Counter
from contextlib import suppress

from .common import InputError, Reading
from .numbers import is_number
from .records import Dialect, Row, blocks_of, rows_of

#: Commas and blanks also occur inside cells, so they come last, and lose ties.
_DELIMITERS = "\t;|, "
#: The share of rows with the same number of cells that a delimiter needs; and that which blanks cannot beat.
_LEAST_SHARE, _CLEAR_SHARE = 0.5, 0.75
_CELLS_LOOKED_AT = 100


def find_dialect(head: str, reading: Reading) -> Dialect:
    """The delimiter is the one that gives most rows the same number of cells."""
    if reading.delimiter is not None:
        return _with_quote(head, reading.delimiter)
    if declared := re.match(r'"?sep=(.)"?\n', head):
        return _with_quote(head, declared[1]) if declared[1] != '"' else Dialect(",")
    best, best_share, best_rows = Dialect(";" if reading.decimal == "," else ","), _LEAST_SHARE, list[Row]()
    for delimiter in _DELIMITERS:
        if delimiter not in head or (delimiter == reading.decimal and '"' not in head):
            continue
        is_mixed = delimiter == " " and best.delimiter == "\t" and _has_runs_of_numbers(best_rows)
        if delimiter == " " and best_share > _CLEAR_SHARE and not is_mixed:
            continue
        rows = _rows(head, dialect := _with_quote(head, delimiter))
        if (share := _evenness(rows)) > (_CLEAR_SHARE if is_mixed else best_share + 1e-9):
            best, best_share, best_rows = dialect, share, rows
    if best.delimiter != ",":
        name = "blanks" if best.delimiter == " " else repr(best.delimiter)
        reading.note(f"cells are separated by {name}; --delimiter sets another")
    return best if best_rows else _with_quote(head, best.delimiter)


def _with_quote(head: str, delimiter: str) -> Dialect:
    """Single quotes count if they close every cell that they open, and no cell has double ones."""
    edge = r"\s" if delimiter == " " else re.escape(delimiter) + r"\n"
    opening = rf"(?<![^{edge}]) *"
    if "'" not in head or delimiter == "'" or re.search(opening + '"', head):
        return Dialect(delimiter)
    closed = len(re.findall(rf"{opening}'(?:[^'\n]|'')*' *(?![^{edge}])", head))
    return Dialect(delimiter, "'" if 0 < closed == len(re.findall(opening + "'", head)) else '"')


def _rows(head: str, dialect: Dialect) -> list[Row]:
    """As far as they can be split."""
    rows: list[Row] = []
    with suppress(InputError):
        lines = re.findall(".*\n", head) if dialect.quote in head else [head]
        rows.extend(row for row in rows_of(blocks_of(lines, dialect), dialect) if not row.cells[0].startswith("#"))
    return rows


def _evenness(rows: list[Row]) -> float:
    """The share of the later rows that have the usual width. The earlier ones, which may be titles, break ties."""
    widths = [len(row.cells) for row in rows]
    later = widths[len(widths) // 3 :]
    width, count = Counter(later or [0]).most_common(1)[0]
    return count / len(later) + widths.count(width) / len(widths) / 100 if width > 1 else 0


def _has_runs_of_numbers(rows: list[Row]) -> bool:
    """Whether most rows have a cell such as `29.8  4  100.0`."""

    def is_run(cell: str) -> bool:
        return " " in cell and not is_number(cell) and all(map(is_number, cell.split()[:_CELLS_LOOKED_AT]))

    return 2 * sum(any(map(is_run, row.cells[:_CELLS_LOOKED_AT])) for row in rows) > len(rows)
