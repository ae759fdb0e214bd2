"""Where a table lies in its first rows: the titles above it, its header, and a row of units."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from .common import InputError, Reading, listed
from .header import Top, holds_expected, is_header
from .numbers import is_missing, is_number, is_whole
from .records import Row, tidy

#: The rows that guesses are made from. Of long ones there are fewer, down to the least.
SAMPLE_ROWS, SAMPLE_CELLS, LEAST_SAMPLE_ROWS = 200, 1_000_000, 4
#: Of a wide table's columns, guesses look at so many of the first and of the last.
_FIRST_COLUMNS, _LAST_COLUMNS = 100, 20
_ROWS_TYPED = 20
_BRACKETED = re.compile(r"[(\[].*[)\]]")


class Layout(NamedTuple):
    header: list[str] | None  # one a column
    first: int  # the number of the first row below it
    width: int


def sample_of(rows: Iterable[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += len(row.cells)
        if len(sample) == SAMPLE_ROWS or (cells > SAMPLE_CELLS and len(sample) >= LEAST_SAMPLE_ROWS):
            break
    return sample


def filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def length(row: Row) -> int:
    """Without empty cells at the end."""
    return next((place for place in range(len(row.cells), 0, -1) if row.cells[place - 1]), 0)


class Survey:
    """What the later rows of a sample, which are surely data, tell of the columns."""

    def __init__(self, sample: list[Row], reading: Reading) -> None:
        if not sample:
            raise InputError("it is empty" if not reading.header_row else f"--header-row {reading.header_row} is empty")
        self._sample, self._reading = sample, reading
        later = sample[max(len(sample) // 3, bool(reading.header_row)) :]
        body = [row for row in later if not row.cells[0].startswith("#")] or later or sample
        self.width = max(Counter(len(row.cells) for row in body).items(), key=lambda pair: pair[::-1])[0]
        self._body = body = [row for row in body if len(row.cells) == self.width]
        first = range(min(self.width, _FIRST_COLUMNS))
        self._places = [*first, *range(max(len(first), self.width - _LAST_COLUMNS), self.width)]
        self._used = [place for place in self._places if any(row.cells[place] for row in body)] or [0]
        self.numeric = [place for place in self._used if self._is_numeric(place)]

    def _is_numeric(self, place: int) -> bool:
        cells = [row.cells[place] for row in self._body if not is_missing(row.cells[place], self._reading.missing)]
        return 0 < len(cells[-_ROWS_TYPED:]) <= 2 * sum(map(is_number, cells[-_ROWS_TYPED:]))

    def aligned(self, row: Row) -> list[str]:
        return ([""] * self._lacks_corner(row) + row.cells + [""] * self.width)[: self.width]

    def _lacks_corner(self, row: Row) -> bool:
        """R leaves out the header cell above its row names."""
        return 0 < len(row.cells) == self.width - 1 == self._used[-1]

    def words(self, row: Row) -> list[str]:
        """Its cells that are out of place in a column of numbers."""
        cells, missing = self.aligned(row), self._reading.missing
        return [cells[j] for j in self.numeric if not is_number(cells[j]) and not is_missing(cells[j], missing)]

    def _has_data(self, row: Row) -> bool:
        is_whole_row = len(row.cells) >= self.width and not self.words(row)
        return is_whole_row and any(is_number(row.cells[place]) for place in self.numeric)

    def _is_title(self, row: Row, following: Row) -> bool:
        used, width = self._used, self.width
        is_outdone = 0 < len(self.words(following)) == len(self.numeric) and not self.is_units(following, under=row)
        is_outdone &= filled(row) < filled(following) or len(used) == 1
        is_lone = filled(row) == 1 and (
            len(used) > 2 or (len(used) == 2 and bool(row.cells[0]) and len(row.cells) == width)
        )
        is_remark = row.cells[0].startswith(("#", "sep=")) and bool(self.words(following) or length(row) <= used[-1])
        is_short = len(row.cells) < width - 1 and not is_number(row.cells[0])
        return not self._has_data(row) and (is_outdone or is_lone or is_remark or is_short)

    def is_caption(self, row: Row) -> bool:
        """A title beyond doubt, whatever follows it."""
        return len(row.cells) < self.width - 1 or (filled(row) == 1 and self.width > 2)

    def start(self) -> int:
        """The place in the sample of the header, or else of the first data."""
        start = next((k for k, pair in enumerate(pairwise(self._sample)) if not self._is_title(*pair)), None)
        start = len(self._sample) - 1 if start is None else start
        for place, row in enumerate(self._sample[start:], start):
            if self._has_data(row) or not self.numeric:
                break
            if holds_expected(row, self._reading):
                return place
        return start

    def is_units(self, row: Row, under: Row) -> bool:
        """Such as `kg, m, s`. One stray word in a row of data, or the same in each column, is not."""
        words = self.words(row)
        is_bracketed = bool(words) and all(map(_BRACKETED.fullmatch, words))
        has_names_above = filled(under) >= filled(row) and len(self.words(under)) >= len(words)
        has_number = any(is_number(self.aligned(row)[place]) for place in self.numeric)
        return has_names_above and not has_number and (is_bracketed or len(set(words)) > 1)

    def top(self, row: Row) -> Top:
        below = [other.cells for other in self._body_from(row)]
        cut = [[cells[place] for place in self._places] for cells in (self.aligned(row), *below)]
        return Top(row.number, cut[0], cut[1:], [self._places.index(place) for place in self.numeric])

    def _body_from(self, top: Row) -> list[Row]:
        return [row for row in self._sample if row.number > top.number and len(row.cells) == self.width]

    def names(self, top: Row) -> list[str]:
        labels = [row.cells[0] for row in self._body_from(top)]
        has_row_names = len(set(labels)) == len(labels) and all(is_whole(c) or not is_number(c) for c in labels)
        lacks_a_name = len(top.cells) <= self._used[-1] and not (self._lacks_corner(top) and has_row_names)
        if length(top) > self.width or lacks_a_name:
            raise InputError(
                f"row {top.number} has {length(top)} names, but the rows below have {self.width} columns; "
                "mend it, or see --header-row and --delimiter"
            )
        return self.aligned(top)


def find_layout(sample: list[Row], reading: Reading) -> Layout:
    """The sample starts at the header's row, if a flag names that."""
    survey = Survey(sample, reading)
    if reading.header_row == 0:
        return Layout(None, 1, survey.width)
    if reading.header_row is not None and sample[0].number != reading.header_row:
        raise InputError(f"--header-row {reading.header_row} is empty")
    start = 0 if reading.header_row else survey.start()
    note_titles(sample[:start], reading)
    top = _without_remark_sign(sample[start], survey.width)
    is_named = bool(reading.header_row) or not survey.numeric or holds_expected(top, reading)
    if not is_named and not is_header(survey.top(top), reading):
        columns = f"the columns are x1 to x{survey.width}"
        reading.note(f"no header, so {columns}; if row {top.number} is one, use --header-row {top.number}")
        return Layout(None, top.number if start or survey.width == 1 else 1, survey.width)
    if not is_named and 2 * len(survey.words(top)) < len(survey.numeric):
        reading.note(f"row {top.number} holds numbers, and is read as the header; --header-row 0 makes it data")
    last = top
    if len(sample) > start + 2 and survey.is_units(sample[start + 1], under=top):
        last = sample[start + 1]
        reading.note(f"skipped row {last.number}, under the header: it holds units or more names, and no number")
    return Layout(survey.names(top), last.number + 1, survey.width)


def note_titles(titles: list[Row], reading: Reading) -> None:
    if titles:
        reading.note(f"skipped row {listed([row.number for row in titles])} above the table")


def require_width(row: Row, width: int, least: int) -> None:
    """Empty cells at its end do not count."""
    if length(row) > width or len(row.cells) < least:
        raise InputError(
            f"row {row.number} has {len(row.cells)} cells, where the table has {width} columns; "
            "mend it, or check --delimiter and --header-row"
        )


def _without_remark_sign(top: Row, width: int) -> Row:
    """NumPy writes a header as a remark."""
    first, *others = top.cells
    if first.startswith("#") and first != "#":
        return Row(top.number, [tidy(first[1:]), *others])
    return Row(top.number, others) if first == "#" and len(top.cells) > width else top
