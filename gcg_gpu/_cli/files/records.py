"""Delimited text as records, in blocks, and a record as cells."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .characters import NEWLINE, encoded, is_odd_before, line_count, text_of
from .common import InputError

PADDING = " \t\u00a0\u200b\u2009\u202f\u3000\ufeff\n"
#: Within a block it stands for a line break inside a cell, so that each record is one line.
CELL_BREAK = "\r"
#: A quote that is still open after so many lines was never meant to be.
_MAX_CELL_LINES = 1000
_MAX_CELL_CHARACTERS = 1 << 30


class Dialect(NamedTuple):
    #: " " is any run of blanks.
    delimiter: str
    quote: str = '"'


#: That of tables which come as cells, from a spreadsheet or transposed.
TABS = Dialect("\t")


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]


class Block(NamedTuple):
    """Records, each ending in \\n, and their numbers."""

    numbers: np.ndarray
    text: str

    @classmethod
    def of(cls, numbers: Sequence[int] | np.ndarray, records: list[str]) -> "Block":
        return cls(np.asarray(numbers, dtype=np.int64), "\n".join([*records, ""]))

    @property
    def records(self) -> list[str]:
        return self.text.split("\n")[:-1]

    def split(self, count: int) -> tuple["Block", "Block"]:
        """The first records, and the rest."""
        count = min(count, len(self.numbers))
        if 2 * count <= len(self.numbers):
            end = len(self.text) - len(self.text.split("\n", count)[-1])
        else:
            end = len(self.text.rsplit("\n", len(self.numbers) - count + 1)[0]) + 1
        return Block(self.numbers[:count], self.text[:end]), Block(self.numbers[count:], self.text[end:])

    def then(self, other: "Block") -> "Block":
        return Block(np.concatenate([self.numbers, other.numbers]), self.text + other.text)


def tidy(cell: str) -> str:
    return cell.strip(PADDING)


def _reader(lines: Iterable[str], dialect: Dialect, strict: bool = False) -> Any:
    csv.field_size_limit(_MAX_CELL_CHARACTERS)
    return csv.reader(lines, delimiter=dialect.delimiter, quotechar=dialect.quote, skipinitialspace=True, strict=strict)


def cells_of(record: str, dialect: Dialect) -> list[str]:
    if dialect.quote not in record and dialect.delimiter != " ":
        return list(map(str.strip, record.split(dialect.delimiter), repeat(PADDING)))
    return [tidy(cell.replace(CELL_BREAK, "\n")) for cell in next(_reader([record], dialect))] or [""]


def rows_of(blocks: Iterable[Block], dialect: Dialect) -> Iterator[Row]:
    """Those that are not empty."""
    for block in blocks:
        for number, record in zip(block.numbers.tolist(), block.records, strict=True):
            if any(cells := cells_of(record, dialect)):
                yield Row(number, cells)


def blocks_of(pieces: Iterable[str], dialect: Dialect, first: int = 1) -> Iterator[Block]:
    """From whole lines of text. Those before the line `first` are passed over, whatever quotes they hold."""
    number, unclosed = 1, ""
    for piece in pieces:
        text = unclosed + piece
        if number < first:
            *passed, text = text.split("\n", first - number)
            number += len(passed)
        if dialect.delimiter == " ":
            text = "\n".join(map(str.strip, text.replace("\t", " ").split("\n")))
        count, unclosed = line_count(text), ""
        block = Block(np.arange(number, number + count), text)
        if dialect.quote in text:
            block, unclosed = _joined_by_parity(block, dialect) or _joined_line_by_line(block, dialect)
        number += count - unclosed.count("\n")
        if block.text:
            yield block
    if unclosed:
        raise _unsplittable(number, "a quote is never closed")


def _joined_by_parity(block: Block, dialect: Dialect) -> tuple[Block, str] | None:
    """Lines that a quoted cell spans become one record. Also returns the last lines, if their quote is still open.

    None if a quote is stray, so that their number does not tell.
    """
    (data, codec), quote = encoded(block.text), ord(dialect.quote)
    codes = np.frombuffer(data, np.uint8)
    is_quote, ends = codes == quote, np.flatnonzero(codes == NEWLINE)
    is_open = is_odd_before(is_quote, ends)
    if not is_open.any():
        return block, ""
    codes, quotes, closed = codes.copy(), np.flatnonzero(is_quote), np.flatnonzero(~is_open)
    beside = np.concatenate([codes[quotes[0::2] - 1], codes[quotes[1::2] + 1]])  # before the first is the last newline
    is_too_long = np.diff(closed, prepend=-1, append=len(ends)).max() > _MAX_CELL_LINES
    is_stray = (beside != NEWLINE) & (beside != quote) & (beside != ord(dialect.delimiter))
    if not len(closed) or is_too_long or is_stray.any():
        return None
    count, end = closed[-1] + 1, ends[closed[-1]] + 1
    codes[ends[:count][is_open[:count]]] = ord(CELL_BREAK)
    numbers = block.numbers[np.append(0, closed[:-1] + 1)]
    return Block(numbers, text_of(codes[:end], codec)), text_of(codes[end:], codec)


def _joined_line_by_line(block: Block, dialect: Dialect) -> tuple[Block, str]:
    """The same, whatever the quotes."""
    lines = block.records
    counts = np.fromiter(map(str.count, lines, repeat(dialect.quote)), int, len(lines))
    is_start, end, unclosed = np.ones(len(lines), dtype=bool), 0, ""
    for start in np.flatnonzero(counts % 2).tolist():
        if start < end:
            continue
        end = start + _lines_spanned(lines, start, dialect, int(block.numbers[start]))
        if end > len(lines):
            unclosed, is_start[start:] = "\n".join([*lines[start:], ""]), False
            break
        lines[start], is_start[start + 1 : end] = CELL_BREAK.join(lines[start:end]), False
    if is_start.all():
        return block, ""
    return Block.of(block.numbers[is_start], [lines[k] for k in np.flatnonzero(is_start).tolist()]), unclosed


def _lines_spanned(lines: list[str], start: int, dialect: Dialect, number: int) -> int:
    """By the record that starts there: one more than there are, if they do not close its quote."""

    def span(strict: bool) -> int:
        following = (lines[k] for k in range(start, min(len(lines), start + _MAX_CELL_LINES)))
        reader = _reader((line for part in (following, [dialect.quote]) for line in part), dialect, strict)
        next(reader)
        return reader.line_num

    try:
        # One line may hold a stray quote, as in 5" disk. Over several, a stray one would swallow whole rows.
        count = 1 if span(strict=False) == 1 else span(strict=True)
    except csv.Error:
        raise _unsplittable(number, "a quote is not closed in its cell") from None
    if count > _MAX_CELL_LINES:
        raise _unsplittable(number, "a quote is never closed")
    return count


def _unsplittable(number: int, cause: str) -> InputError:
    return InputError(f"row {number} cannot be split ({cause}); mend its quotes, or use --delimiter")


def record_of(cells: Sequence[str]) -> str:
    """In the dialect `TABS`."""
    plain = "\t".join(cells)
    if '"' not in plain and "\n" not in plain and CELL_BREAK not in plain and plain.count("\t") == len(cells) - 1:
        return plain
    csv.writer(text := io.StringIO(), delimiter="\t", quoting=csv.QUOTE_ALL, lineterminator="").writerow(cells)
    return text.getvalue().replace("\r\n", "\n").replace("\n", CELL_BREAK)
