"""A table's blocks gathered into columns: plain numbers in one matrix, and all else as text.

The first cells are looked at one by one. That shows the columns of text, the decimal mark and the spellings of a gap,
and a library's parser takes the blocks that agree. One that does not is looked at in the same way, and teaches more.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._backend.threads import in_threads
from ..._extras import install_command
from .body import Body
from .common import InputError, Reading, reading_threads, require_room, room
from .labels import JOINT, Cells, Labels
from .numbers import PLAIN, depends_on_style, is_missing, is_whole, may_group_by_dots, shapes_of, styles_of, values_of
from .parsers import ARROW_ROWS, Expectation, Parsed, arrow, by_arrow, by_numpy, is_for_arrow
from .records import Block, Dialect

#: The cells at the start of a table that are looked at one by one.
FIRST_CELLS = 10_000
MAX_TEXT_COLUMNS = 50_000
#: Numbers are held twice at the peak: as the table, and as X.
COPIES = 2
#: An estimate of the whole from a part of the file is trusted within this factor.
_FORECAST_ERROR = 2
#: Pages that are never written cost nothing, so room is made for more rows than are foreseen, or than there are.
_SLACK, _GROWTH = 1.5, 1.25
#: NumPy's parser takes about a second for so many cells.
MANY_CELLS = 5_000_000
_PADDED = re.compile("0[01]+")
TOO_LARGE = "; save it as .npy or HDF5, which are streamed"


class Columns(NamedTuple):
    #: The rows' numbers.
    rows: np.ndarray
    #: Rows by columns, with NaN for a gap. Only the plain columns are of use.
    values: np.ndarray
    is_plain: np.ndarray
    #: By a column's place, its cells.
    texts: dict[int, list[Cells]]
    #: The decimal mark, if the plain columns show it.
    mark: str | None = None
    #: The numbers of rows that have a place in the table, but no data.
    voids: Collection[int] = ()
    #: The places of columns in which whole numbers were seen with leading zeros.
    padded: Collection[int] = ()


class Gatherer:
    """`delimiter` is the file's own, which hints at its decimal mark."""

    def __init__(self, body: Body, dialect: Dialect, delimiter: str, reading: Reading, width: int) -> None:
        self._body, self._dialect, self._delimiter, self._reading = body, dialect, delimiter, reading
        self._is_text, self._gaps = np.zeros(width, dtype=bool), set[str]()
        self._mark, self._is_mark_shown = reading.decimal, False
        self._padded: set[int] = set()

    def columns(self, blocks: Iterable[Block], text: Collection[int], share: Callable[[], float]) -> Columns:
        """A column that turns out to be text only after the first cells is not plain, and has no text either."""
        rows, values, size = [], Rows(len(self._is_text)), 0
        texts: dict[int, list[Cells]] | None = None
        for numbers, places, parsed in self.parts(blocks, text):
            texts = {place: [] for place in places} if texts is None else texts
            for place, cells in zip(places, parsed.texts, strict=True):
                texts.get(place, []).append(cells)
            size += COPIES * (parsed.values.nbytes + numbers.nbytes) + sum(cells.nbytes for cells in parsed.texts)
            require_room(max(size, size / share() / _FORECAST_ERROR), "this table", TOO_LARGE)
            rows.append(numbers)
            values.add(parsed.values, share())
        if texts is None:
            raise InputError("it has no rows of data")
        if values.whole.size > MANY_CELLS and len(values.whole) >= ARROW_ROWS and arrow() is None:
            self._reading.note(f"pyarrow reads such a table several times faster: run {install_command('parquet')}")
        mark = self._mark if self._is_mark_shown else None
        return Columns(np.concatenate(rows), values.whole, ~self._is_text, texts, mark, self._body.voids, self._padded)

    def parts(self, blocks: Iterable[Block], text: Collection[int]) -> Iterator[tuple[np.ndarray, list[int], Parsed]]:
        """For each block: its rows' numbers, the places of the columns of text, and the cells."""
        self._is_text[list(text)] = True
        blocks = self._body.blocks(blocks)
        if (first := next(blocks, None)) is None:
            return
        first, second = first.split(max(1, FIRST_CELLS // len(self._is_text)))
        parsed = self._cell_by_cell(first)
        yield first.numbers, self._text(), parsed
        jobs = ((block, self._expectation()) for block in chain([second] if second.text else [], blocks))
        with closing(in_threads(self._ahead, jobs, reading_threads())) as done:
            for block, assumed, found in done:
                if assumed != (expected := self._expectation()):  # an earlier block has taught more since
                    found = self._ahead((block, expected))[2]
                parsed = found or by_numpy(block, self._dialect, expected) or self._cell_by_cell(block)
                yield block.numbers, self._text(), parsed

    def _expectation(self) -> Expectation:
        return Expectation(len(self._is_text), self._text(), self._mark, sorted(self._gaps))

    def _ahead(self, job: tuple[Block, Expectation]) -> tuple[Block, Expectation, Parsed | None]:
        block, expected = job
        return block, expected, by_arrow(block, self._dialect, expected) if is_for_arrow(block) else None

    def _text(self) -> list[int]:
        return np.flatnonzero(self._is_text).tolist()

    def _cell_by_cell(self, block: Block) -> Parsed:
        table = np.array(self._body.cells(block), dtype=object)
        places = np.flatnonzero(~self._is_text)
        cells = table[:, places]
        shapes = Labels.of([shapes_of(cells.ravel().tolist())])
        shapes = shapes._replace(codes=shapes.codes.reshape(cells.shape))
        is_gap = _where(shapes, lambda shape: not styles_of(shape))
        is_gap[is_gap] = [is_missing(cell, self._reading.missing) for cell in cells[is_gap].tolist()]
        if self._mark is None:
            is_numeric = (is_gap | _where(shapes, styles_of)).all(axis=0)
            self._choose_mark(shapes._replace(codes=shapes.codes[:, is_numeric]))
        is_plain = (is_gap | _where(shapes, PLAIN[self._mark].fullmatch)).all(axis=0)

        numbers, is_number = np.full(cells.shape, np.nan), ~is_gap & is_plain
        numbers[is_number] = values_of(cells[is_number].tolist(), self._mark or ".")
        is_plain &= ~np.isinf(numbers).any(axis=0)
        self._gaps.update(cells[is_gap & is_plain].tolist())
        self._is_text[places[~is_plain]] = True
        self._padded.update(places[_where(shapes, _PADDED.fullmatch).any(axis=0)].tolist())
        if (count := np.count_nonzero(self._is_text)) > MAX_TEXT_COLUMNS:
            cure = "check --delimiter, --decimal and --transpose"
            raise InputError(f"it has {count} columns of text, above the limit of {MAX_TEXT_COLUMNS}; {cure}")
        values = np.zeros(table.shape)
        values[:, places] = numbers
        return Parsed(values, [Cells(JOINT.join(column)) for column in table[:, self._is_text].T.tolist()])

    def _choose_mark(self, shapes: Labels) -> None:
        """From the columns of numbers. While it is open, those with fractions are kept as text, and settled later."""
        present = [shapes.levels[code] for code in np.unique(shapes.codes).tolist()]
        marks = {style for style in map(styles_of, present) if len(style) == 1}
        unsure = "".join(filter(depends_on_style, present))
        if len(marks) == 1:
            self._mark, self._is_mark_shown = marks.pop(), True
        elif not marks and unsure and "," not in unsure and not self._may_group(shapes):
            self._mark = "."
        if self._mark == ",":
            self._reading.note("a comma in a number is read as the decimal mark; --decimal sets that")
        elif self._mark == "." and not self._is_mark_shown and self._delimiter != ",":
            self._reading.note("a dot in a number is read as the decimal mark; --decimal sets that")

    def _may_group(self, shapes: Labels) -> bool:
        is_mixed = _where(shapes, depends_on_style).any(axis=0) & _where(shapes, is_whole).any(axis=0)
        columns = ({shapes.levels[code] for code in codes} for codes in shapes.codes[:, is_mixed].T.tolist())
        return self._delimiter == ";" or any(may_group_by_dots(column, self._delimiter) for column in columns)


def _where(shapes: Labels, test: Callable[[str], object]) -> np.ndarray:
    return np.array([bool(test(shape)) for shape in shapes.levels], dtype=bool)[shapes.codes]


class Rows:
    """A matrix that grows by blocks of rows. It is laid out for the whole file, so that it is written once."""

    def __init__(self, width: int) -> None:
        self._buffer, self._count = np.empty((0, width)), 0

    @property
    def whole(self) -> np.ndarray:
        return self._buffer[: self._count]

    def add(self, block: np.ndarray, share: float) -> None:
        """About this share of the file has been read."""
        count, width = self._count + len(block), block.shape[1]
        if count > len(self._buffer):
            forecast = max(count * _GROWTH, min(count / share * _SLACK, room() / COPIES / 8 / width))
            kept, self._buffer = self.whole, np.empty((int(forecast), width), order="F" if forecast > width else "C")
            self._buffer[: len(kept)] = kept
        self._buffer[self._count : count], self._count = block, count
