"""A block of well-formed records through a library's parser: Arrow's if it is installed, or else NumPy's.

Each gives None for a block that is not as it was told, and the caller then looks at every cell.
"""

import codecs
import math
import re
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .characters import NEWLINE, encoded, narrow_codes_of, text_of
from .labels import JOINT, Cells
from .records import CELL_BREAK, Block, Dialect

#: Arrow pays for each column of a block, and for its import. It gains on blocks of at least this size.
ARROW_ROWS, ARROW_CHARACTERS = 400, 1 << 19
#: Stand-ins, in text that holds none of them: for a dot that is no decimal mark; and blanks that tell gaps apart.
_DOT, _GAP_COUNT, _GAP_END = "\x01", "\x1f", "\x1e"


class Expectation(NamedTuple):
    width: int
    #: The places of the columns to keep as text. The others hold plain numbers and gaps.
    text: Sequence[int]
    #: The decimal mark. With None, numbers must be whole.
    mark: str | None
    #: The spellings of a missing value.
    gaps: Sequence[str]


class Parsed(NamedTuple):
    #: With all columns. Gaps are NaN, and the columns of text hold nothing of use.
    values: np.ndarray
    #: One for each column of text.
    texts: list[Cells]


def is_for_arrow(block: Block) -> bool:
    return len(block.numbers) >= ARROW_ROWS and len(block.text) >= ARROW_CHARACTERS and arrow() is not None


def by_arrow(block: Block, dialect: Dialect, expected: Expectation) -> Parsed | None:
    """Several threads gain from it."""
    return _checked(_arrow_parsed(block.text, dialect, expected), block, dialect, expected)


def by_numpy(block: Block, dialect: Dialect, expected: Expectation) -> Parsed | None:
    return _checked(_numpy_parsed(block.text, dialect, expected), block, dialect, expected)


def _checked(parsed: Parsed | None, block: Block, dialect: Dialect, expected: Expectation) -> Parsed | None:
    if parsed is None or any(character in block.text for character in (_DOT, _GAP_COUNT, _GAP_END)):
        return None
    if parsed.values.shape != (len(block.numbers), expected.width) or np.isinf(parsed.values).any():
        return None
    if any(_has_quote_after_blanks(cells.joined, dialect.quote) for cells in parsed.texts):
        return None
    return parsed._replace(texts=[Cells(joined.replace(CELL_BREAK, "\n"), choices) for joined, choices in parsed.texts])


def _has_quote_after_blanks(text: str, quote: str) -> bool:
    """Neither parser sees the quotes of `a, "b"`."""
    return f" {quote}" in text and bool(re.search(rf"{JOINT} \s*{quote}", JOINT + text))


@cache
def arrow() -> Any:
    try:
        import_module("pyarrow.csv")
    except ImportError:
        return None
    return import_module("pyarrow")


def _arrow_parsed(text: str, dialect: Dialect, expected: Expectation) -> Parsed | None:
    pa, names = arrow(), list(map(str, range(expected.width)))
    if not (dialect.delimiter.isascii() and dialect.delimiter.strip("\t").isprintable()):
        return None
    labels = pa.dictionary(pa.int32(), pa.string())
    types = dict.fromkeys(names, pa.float64()) | {names[place]: labels for place in expected.text}
    data, codec = encoded(text)
    if data.startswith(codecs.BOM_UTF8):  # Arrow would skip it, and in Latin-1 it is three letters
        return None
    gaps = [gap for gap in expected.gaps if gap.isascii() or gap in text]  # the codec may lack the others
    try:
        table = pa.csv.read_csv(
            pa.BufferReader(data),
            pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pa.csv.ParseOptions(
                delimiter=dialect.delimiter, quote_char=dialect.quote, newlines_in_values=CELL_BREAK in text
            ),
            pa.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=[(pad + gap).encode(codec) for gap in gaps for pad in ("", " ")],
                decimal_point=expected.mark or _DOT,
            ),
            memory_pool=pa.system_memory_pool(),  # its own pool reserves gigabytes, which a memory limit counts
        )
    except (pa.ArrowInvalid, UnicodeError):
        return None
    if not table.num_rows:
        return None
    batch = table.combine_chunks(pa.system_memory_pool()).to_batches()[0]
    texts = [_cells_of(batch.column(place), codec) for place in expected.text]
    nothing = pa.nulls(batch.num_rows, pa.float64(), pa.system_memory_pool())
    batch = pa.record_batch([nothing if column.type == labels else column for column in batch.columns], names)
    # `to_numpy` would import pandas.
    values = np.asarray(batch.to_tensor(null_to_nan=True, row_major=False, memory_pool=pa.system_memory_pool()))
    return Parsed(values, texts)


def _cells_of(column: Any, codec: str) -> Cells:
    """Of a dictionary array, in which the values stand in the order that they first occur."""
    choices = np.frombuffer(column.indices.buffers()[1], np.int32, len(column), 4 * column.offset)
    return Cells(joined_cells(column.dictionary, codec), choices if len(column.dictionary) < len(column) else None)


def joined_cells(column: Any, codec: str = "utf-8") -> str:
    """Of an Arrow array of the type `string`, with no nulls."""
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int32)[column.offset : column.offset + len(column) + 1]
    codes = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
    return text_of(np.insert(codes, ends[1:-1] - ends[0], ord(JOINT)), codec)


def _numpy_parsed(text: str, dialect: Dialect, expected: Expectation) -> Parsed | None:
    """It knows only `nan` and the decimal point. So the text is respelled, and its columns of text are spelled back."""
    text, undoings = _with_gaps_as_nan(text, dialect, expected.gaps)
    if expected.mark != ".":
        text = text.replace(".", _DOT)
        text = text if expected.mark is None else _with_commas_as_points(text, dialect)
        undoings += [(_DOT, "."), (".", ",")]
    cells: list[str] = []
    try:
        with warnings.catch_warnings(action="error"):
            values = np.loadtxt(
                text.split("\n"),
                delimiter=None if dialect.delimiter == " " else dialect.delimiter,
                quotechar=dialect.quote,
                comments=None,
                converters=dict.fromkeys(expected.text, cells.append),
                encoding=None,
                ndmin=2,
            )
    except (ValueError, TypeError, UserWarning):
        return None
    texts = [JOINT.join(cells[k :: len(expected.text)]) for k in range(len(expected.text))]
    for stand_in, original in reversed(undoings):
        texts = [column.replace(stand_in, original) for column in texts]
    return Parsed(values, list(map(Cells, texts)))


def _with_gaps_as_nan(text: str, dialect: Dialect, gaps: Sequence[str]) -> tuple[str, list[tuple[str, str]]]:
    """Also returns each stand-in with the spelling that it replaced."""
    (delimiter, quote), undoings = dialect, []
    for count, gap in enumerate(sorted(gaps, key=len, reverse=True)):
        # Between blanks, the stand-ins' own would end the cell. Mixed case tells them apart.
        stand_in = "nan" + _GAP_COUNT * count + _GAP_END if delimiter != " " else _nan_in_mixed_case(count)
        if _is_nan(gap) or (delimiter == " " and stand_in in text):
            continue
        undoings.append((stand_in, gap))
        if gap.strip("+-.,0123456789eE "):  # no part of a number, so it can be replaced wherever it stands
            text = text.replace(gap, stand_in)
            continue
        for left, right in [("", ""), *[(" ", "")] * (f"{delimiter} " in text), *[(quote, quote)] * (quote in text)]:
            text = _with_cells_replaced(text, delimiter, left + gap + right, left + stand_in + right)
    return text, undoings


def _nan_in_mixed_case(count: int) -> str:
    return "+" + "".join(letter.upper() if (count + 2) >> place & 1 else letter for place, letter in enumerate("nan"))


def _is_nan(word: str) -> bool:
    try:
        return math.isnan(float(word))
    except ValueError:
        return False


def _with_cells_replaced(text: str, delimiter: str, old: str, new: str) -> str:
    if not old.strip() and (delimiter == " " or not delimiter.isascii()):
        return text
    if not old:
        return _with_empty_cells_filled(text, delimiter, new)
    if old not in text:
        return text
    text = "\n" + text
    for left, right in [(delimiter, delimiter), (delimiter, delimiter), (delimiter, "\n"), ("\n", delimiter)]:
        text = text.replace(left + old + right, left + new + right)  # neighbours share a delimiter: hence twice
    return text[1:]


def _with_empty_cells_filled(text: str, delimiter: str, filler: str) -> str:
    codes = narrow_codes_of(text)
    is_edge = (codes == ord(delimiter)) | (codes == NEWLINE)
    cuts = np.flatnonzero(is_edge & np.roll(is_edge, 1)).tolist()  # the last newline stands before the first cell
    return filler.join([text[start:end] for start, end in pairwise([0, *cuts, len(text)])])


def _with_commas_as_points(text: str, dialect: Dialect) -> str:
    if dialect.delimiter != ",":
        return text.replace(",", ".")
    data, codec = encoded(text)
    codes = np.frombuffer(data, np.uint8).copy()
    is_quoted = np.logical_xor.accumulate(codes == ord(dialect.quote))
    codes += (is_quoted & (codes == ord(","))) * np.uint8(ord(".") - ord(","))
    return text_of(codes, codec)
