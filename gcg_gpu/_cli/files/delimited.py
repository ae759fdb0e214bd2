"""A table from delimited text, or from any rows of cells."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice, takewhile
from typing import NamedTuple

from .body import Body
from .columns import Gatherer
from .common import Reading, name_key, require_room
from .decoding import LEAST_PIECE_BYTES, pieces
from .dialect import find_dialect
from .labels import Cells
from .layout import LEAST_SAMPLE_ROWS, SAMPLE_ROWS, Layout, Survey, find_layout, note_titles, require_width, sample_of
from .records import TABS, Block, Dialect, blocks_of, record_of, rows_of
from .source import Source
from .table import Table

#: Transposing holds the text this many times.
_TRANSPOSED_COPIES = 3
_BYTES_A_STRING = 60


class Records(NamedTuple):
    #: Each call starts again.
    blocks: Callable[[], Iterable[Block]]
    dialect: Dialect
    #: The file's own, which hints at its decimal mark.
    delimiter: str = ""
    #: The share of the file that has been read.
    share: Callable[[], float] = lambda: 1.0


def first_lines(source: Source, reading: Reading) -> str:
    """From the header on, if a flag names its row."""
    lines = (line + "\n" for piece in pieces(source, reading) for line in piece.split("\n")[:-1])
    head, size = [], 0
    for line in islice(lines, _first_row(reading) - 1, None):
        head.append(line)
        size += len(line)
        if len(head) == SAMPLE_ROWS or (size > LEAST_PIECE_BYTES and len(head) >= LEAST_SAMPLE_ROWS):
            break
    return "".join(head)


def _first_row(reading: Reading) -> int:
    return 1 if reading.transpose else reading.header_row or 1


def read_text_table(source: Source, head: str, reading: Reading) -> Table:
    dialect = find_dialect(head, reading)

    def blocks() -> Iterator[Block]:
        return blocks_of(pieces(source, reading), dialect, _first_row(reading))

    return table_of(Records(blocks, dialect, dialect.delimiter, lambda: source.share), reading)


def records_of(rows: Iterable[tuple[int, str]], delimiter: str = "") -> Records:
    """From numbered records in the dialect `TABS`."""
    blocks, numbers, records, size = [], [], [], 0
    for number, record in rows:
        numbers.append(number)
        records.append(record)
        if (size := size + len(record)) > LEAST_PIECE_BYTES:
            blocks.append(Block.of(numbers, records))
            numbers, records, size = [], [], 0
    blocks.append(Block.of(numbers, records))
    return Records(lambda: blocks, TABS, delimiter)


def table_of(records: Records, reading: Reading) -> Table:
    if reading.transpose:
        records = _transposed(records, reading)
    rows = (row for row in rows_of(records.blocks(), records.dialect) if row.number >= (reading.header_row or 1))
    layout = find_layout(sample_of(rows), reading)

    def gatherer() -> Gatherer:
        body = Body(layout, records.dialect, reading)
        return Gatherer(body, records.dialect, records.delimiter, reading, layout.width)

    def read_text(wanted: Collection[int]) -> dict[int, list[Cells]]:
        texts: dict[int, list[Cells]] = {place: [] for place in wanted}
        for _, places, parsed in gatherer().parts(records.blocks(), wanted):
            for place, cells in zip(places, parsed.texts, strict=True):
                texts.get(place, []).append(cells)
        return texts

    keys = set(map(name_key, reading.as_text))
    as_text = [place for place, name in enumerate(layout.header or ()) if name_key(name) in keys] if keys else []
    columns = gatherer().columns(records.blocks(), as_text, records.share)
    return Table(layout.header, columns, read_text, reading, records.delimiter)


def _transposed(records: Records, reading: Reading) -> Records:
    """Without its titles, remarks and totals. All guesses are then made about the turned table."""
    flags = replace(reading, header_row=None, expected=(), keeps_sparse_rows=True)
    sample = sample_of(rows_of(records.blocks(), records.dialect))
    survey = Survey(sample, flags)
    titles = list(takewhile(survey.is_caption, sample[:-1]))
    note_titles(titles, reading)
    top = sample[len(titles)]
    require_width(top, survey.width, least=survey.width - 1)
    body, size = Body(Layout(None, top.number + 1, survey.width), records.dialect, flags), 0
    parts = [[record_of([cell]) for cell in survey.aligned(top)]]
    for block in body.blocks(records.blocks()):
        parts.append(list(map(record_of, zip(*body.cells(block), strict=True))))
        size += _TRANSPOSED_COPIES * len(block.text) + _BYTES_A_STRING * survey.width
        require_room(size, "transposed, this table")
    return records_of(enumerate(map("\t".join, zip(*parts, strict=True)), 1), records.delimiter)
