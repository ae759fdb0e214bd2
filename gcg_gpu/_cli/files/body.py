"""The rows of a table below its header, without those that are not data: blanks, remarks, totals and footers."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from .common import Reading, listed
from .layout import Layout, filled, require_width
from .numbers import is_missing, is_number
from .records import CELL_BREAK, PADDING, Block, Dialect, Row, cells_of

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
#: Footers are looked for in so many records at the end, and set beside so many rows at the start.
_FOOTER_RECORDS, _ROWS_COMPARED = 200, 20
_CELLS_LOOKED_AT = 200


class Body:
    """One pass over the blocks."""

    def __init__(self, layout: Layout, dialect: Dialect, reading: Reading) -> None:
        self._layout, self._dialect, self._reading = layout, dialect, reading
        #: The numbers of rows that hold no data, but have a place in the table: blank ones, totals, repeated headers.
        self.voids: list[int] = []
        self._dropped: list[int] = []
        self._empty_lines: list[int] = []
        self._names = [name for name in layout.header or () if name]
        self._padding = PADDING.replace("\n", CELL_BREAK) + dialect.delimiter + dialect.quote
        starts = ["\n", "#", *(re.escape(name.partition(dialect.quote)[0]) for name in self._names[:1])]
        self._suspect = re.compile(f"\n(?=[{re.escape(self._padding)}]*+(?:{'|'.join(starts)}))")

    def blocks(self, blocks: Iterable[Block]) -> Iterator[Block]:
        held, start = None, ""
        for block in blocks:
            block = self._screened(block.split(int(np.searchsorted(block.numbers, self._layout.first)))[1])
            start = start or block.split(_ROWS_COMPARED)[0].text
            if held is not None and len(block.numbers) < _FOOTER_RECORDS and len(block.text) < len(held.text) / 2:
                block = held.then(block)  # it may be the last, and the footer may begin before it
            elif held is not None and held.text:
                yield held
            held = block
        if held is not None and held.text:
            yield (held := self._without_footer(held, start))
            if self._layout.width == 1:  # empty lines are rows only there, and not at the end
                self.voids += [number for number in self._empty_lines if number < held.numbers[-1]]
        if self._dropped:
            self._reading.note(f"dropped row {listed(sorted(self._dropped))}: a remark, a total or a repeated header")

    def cells(self, block: Block) -> list[list[str]]:
        """Exactly `width` for each record."""
        width, rows = self._layout.width, [cells_of(record, self._dialect) for record in block.records]
        for place in (place for place, cells in enumerate(rows) if len(cells) != width):
            require_width(Row(int(block.numbers[place]), rows[place]), width, least=width)
            rows[place] = rows[place][:width]
        return rows

    def _screened(self, block: Block) -> Block:
        """Only records that start as a blank row, a remark or the header does are split."""
        if not self._suspect.search("\n" + block.text):
            return block
        records, is_data = block.records, np.ones(len(block.numbers), dtype=bool)
        for place, record in enumerate(records):
            bare = record.strip(self._padding)
            if not bare or bare[0] == "#" or self._may_be_header(bare):
                is_data[place] = not self._sets_aside(int(block.numbers[place]), record)
        return Block.of(block.numbers[is_data], [records[place] for place in np.flatnonzero(is_data).tolist()])

    def _may_be_header(self, bare: str) -> bool:
        return bool(self._names) and bare.endswith(self._names[-1].rpartition(self._dialect.quote)[2])

    def _sets_aside(self, number: int, record: str) -> bool:
        if not record.strip(" "):
            self._empty_lines.append(number)
            return True
        row = Row(number, cells_of(record, self._dialect))
        if not any(row.cells):
            self.voids.append(number)
            return True
        is_remark = row.cells[0].startswith("#") and not is_missing(row.cells[0], self._reading.missing)
        is_remark &= len(row.cells) != self._layout.width or (filled(row) == 1 and not self._may_be_data(row))
        if is_remark or [cell for cell in row.cells if cell] == self._names:
            self._drop(row)
            return True
        return False

    def _may_be_data(self, row: Row) -> bool:
        return self._reading.keeps_sparse_rows and len(row.cells) >= self._layout.width > 1

    def _drop(self, row: Row) -> None:
        self._dropped.append(row.number)
        if len(row.cells) >= self._layout.width and not row.cells[0].startswith("#"):
            self.voids.append(row.number)

    def _without_footer(self, block: Block, start: str) -> Block:
        if self._layout.width == 1:
            return block
        first_rows = [Row(0, cells_of(record, self._dialect)) for record in start.split("\n")[:-2]]
        least_filled = min(map(filled, first_rows), default=0)
        for _ in range(min(_FOOTER_RECORDS, len(block.numbers) - 1)):
            others, last = block.split(len(block.numbers) - 1)
            row = Row(int(last.numbers[0]), cells_of(last.text[:-1], self._dialect))
            if not self._is_footer(row, others, least_filled):
                break
            self._drop(row)
            block = others
        return block

    def _is_footer(self, row: Row, others: Block, least_filled: int) -> bool:
        first, edge = next(cell for cell in row.cells if cell), f"[{re.escape(self._padding)}\n]"
        if _SUMMARY.fullmatch(first):
            return not re.search(f"{edge}{re.escape(first)}{edge}", "\n" + others.text)
        if self._may_be_data(row) or is_missing(first, self._reading.missing):
            return False
        is_sparse = filled(row) < max(least_filled, 2 * (len(row.cells) < self._layout.width))
        return is_sparse and not any(map(is_number, row.cells[:_CELLS_LOOKED_AT]))
