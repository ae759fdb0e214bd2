"""Whether a table's first row is a header, where its names may be numbers: wavelengths, years, or 0, 1, 2."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from .common import InputError, Reading, name_key, shown
from .numbers import is_missing, is_number, is_whole, value_of
from .records import Row

_YEARS = range(1800, 2201)
#: A sign counts if it holds in this share of the columns.
_MOST = 0.75
#: A number is apart from its column if it is this many times the column's range outside it.
_APART = 3
#: Steps are even if the longest is within this factor of the shortest.
_EVEN = 1.1
#: So many numbers are seldom in order by chance.
_LONG_RUN = 8
_ROWS_COMPARED = 30


class Top(NamedTuple):
    """The row in doubt and those below it, cut to the same columns."""

    number: int
    cells: list[str]
    below: list[list[str]]
    #: The places of the columns of numbers.
    numeric: list[int]


def holds_expected(row: Row, reading: Reading) -> bool:
    """A small whole number alone may be meant as a column's place, and not as its name."""
    if not reading.expected:
        return False
    found = set(map(name_key, row.cells)).intersection(map(name_key, reading.expected)) - {""}
    is_place = (key.isdecimal() and len(key) < 10 and int(key) <= len(row.cells) for key in found)
    return not all(is_place) or len(found) == len(set(reading.expected)) > 2


def is_header(top: Top, reading: Reading) -> bool:
    """Raises where the file does not settle it."""
    named = [j for j in top.numeric if is_number(top.cells[j])]
    words = [top.cells[j] for j in top.numeric if j not in named and not is_missing(top.cells[j], reading.missing)]
    numbers = [value_of(top.cells[j]) for j in named]
    if len(words) > len(numbers) or (words and (_counts_up(numbers, least=3) or _is_ordered(numbers, least=4))):
        return True
    if len(set(numbers)) < max(2, len(numbers)):  # names differ
        return bool(words) and _refuse(top, f"numbers beside {shown(words[0])}")
    is_labelled = bool(words) or _has_label(top, reading)
    if _counts_up(numbers, least=2) and numbers[0] == 0 and not words:  # as pandas names columns
        if is_labelled or (len(numbers) > 3 and _is_written_unlike(top, named, share=0)):
            return True
        if _is_written_unlike(top, named, share=0) and not reading.is_square:
            return _refuse(top, "0, 1, ...")
    if reading.is_square and not is_labelled:
        return False
    verdict = _weigh(top, named, numbers, is_labelled)
    if verdict or (verdict is False and not words):
        return verdict
    return _refuse(top, f"numbers beside {shown(words[0])}" if words else "numbers unlike those below it")


def _weigh(top: Top, named: list[int], numbers: list[float], is_labelled: bool) -> bool | None:
    """Signs that agree make a header. One alone leaves it open: None."""
    rows = ([cells[j] for j in named] for cells in top.below[:_ROWS_COMPARED])
    below = [list(map(value_of, row)) for row in rows if all(map(is_number, row))]

    def is_rare(test: Callable[[list[float]], bool]) -> bool:
        return 4 * sum(map(test, below)) <= len(below)

    is_ordered, count = _is_ordered(numbers), len(numbers)
    is_even = count >= 4 and _is_even(numbers) and is_rare(_is_even)
    is_long_run = count >= _LONG_RUN and is_ordered and is_rare(_is_ordered)
    are_years = _are_years(numbers) and is_rare(_are_years)
    is_apart, is_unlike = _is_apart(top, named, numbers), _is_written_unlike(top, named, _MOST)
    signs = is_even + is_long_run + are_years + is_apart + is_unlike + is_labelled
    if signs >= (2 if is_ordered or are_years else 3) and (is_apart or are_years or is_labelled or is_unlike):
        return True
    is_odd_order = is_ordered and is_rare(_is_ordered) and (is_labelled or is_apart or (is_unlike and count >= 4))
    if signs >= 2 or are_years or is_odd_order or (is_apart and count >= 4) or (is_even and count >= 5):
        return None
    return False


def _counts_up(numbers: list[float], least: int) -> bool:
    return len(numbers) >= least and numbers[0] in (0, 1) and all(b == a + 1 for a, b in pairwise(numbers))


def _is_ordered(numbers: list[float], least: int = 3) -> bool:
    steps = [b - a for a, b in pairwise(numbers)]
    return len(numbers) >= least and (min(steps) > 0 or max(steps) < 0)


def _is_even(numbers: list[float]) -> bool:
    steps = [abs(b - a) for a, b in pairwise(numbers)]
    return _is_ordered(numbers) and max(steps) <= _EVEN * min(steps)


def _are_years(numbers: list[float]) -> bool:
    return _is_ordered(numbers, least=2) and all(number.is_integer() and int(number) in _YEARS for number in numbers)


def _column(top: Top, place: int) -> list[str]:
    return [cells[place] for cells in top.below[:_ROWS_COMPARED] if is_number(cells[place])]


def _is_apart(top: Top, named: list[int], numbers: list[float]) -> bool:
    count = 0
    for place, number in zip(named, numbers, strict=True):
        if len(values := list(map(value_of, _column(top, place)))) >= 3:
            margin = _APART * (max(values) - min(values))
            count += not min(values) - margin <= number <= max(values) + margin
    return count >= _MOST * len(named)


def _is_written_unlike(top: Top, named: list[int], share: float) -> bool:
    """Whole numbers above columns of fractions, in some columns and at least this share of them."""
    columns = [_column(top, place) for place in named]
    count = sum(2 * sum(map(is_whole, column)) < len(column) for column in columns)
    return all(is_whole(top.cells[place]) for place in named) and count >= max(1, share * len(named))


def _has_label(top: Top, reading: Reading) -> bool:
    """Whether a cell is unlike its column: `sample` above s0, s1; a name above nothing; nothing above row labels."""

    def form(cell: str) -> str:
        return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "1", cell))

    for place, cell in enumerate(top.cells):
        column = [cells[place] for cells in top.below]
        if not cell and place == 0 and len(column) > 1 and all(column) and len(set(column)) == len(column):
            return place not in top.numeric or all(map(is_whole, column))
        if place in top.numeric or len(column) < 3 or is_missing(cell, reading.missing) or cell in column:
            continue
        forms = set(map(form, column))
        if 3 * len(set(column)) <= len(column) or (len(forms) == 1 and form(cell) not in forms):
            return True
    return False


def _refuse(top: Top, content: str) -> bool:
    raise InputError(
        f"row {top.number} holds {content}, so it may be a header or data; "
        f"use --header-row {top.number}, or --header-row 0 for no header"
    )
