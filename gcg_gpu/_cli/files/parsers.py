"""A block of well-formed records through a library's parser: Arrow's if it is installed, or else NumPy's.

Each gives None for a block that is not as it was told, and the caller then looks at every cell.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .records import CELL_BREAK, Block, Dialect

#: Between the cells of a column of text. No text holds it.
JOINT = "\0"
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
    #: For each column of text, its cells with `JOINT` between them.
    texts: list[str]


def parse(block: Block, dialect: Dialect, expected: Expectation) -> Parsed | None:
    if any(character in block.text for character in (_DOT, _GAP_COUNT, _GAP_END)):
        return None
    is_large = len(block.numbers) >= ARROW_ROWS and len(block.text) >= ARROW_CHARACTERS
    parsed = _by_arrow(block.text, dialect, expected) if is_large and arrow() else None
    parsed = parsed or _by_numpy(block.text, dialect, expected)
    if parsed is None or parsed.values.shape != (len(block.numbers), expected.width) or np.isinf(parsed.values).any():
        return None
    if any(_has_quote_after_blanks(text, dialect.quote) for text in parsed.texts):
        return None
    return parsed._replace(texts=[text.replace(CELL_BREAK, "\n") for text in parsed.texts])


def _has_quote_after_blanks(text: str, quote: str) -> bool:
    """Neither parser sees the quotes of `a, "b"`."""
    return f" {quote}" in text and any(cell[:1] == " " and cell.lstrip()[:1] == quote for cell in text.split(JOINT))


@cache
def arrow() -> Any:
    try:
        import_module("pyarrow.csv")
    except ImportError:
        return None
    return import_module("pyarrow")


def _by_arrow(text: str, dialect: Dialect, expected: Expectation) -> Parsed | None:
    pa, names = arrow(), list(map(str, range(expected.width)))
    if not (dialect.delimiter.isascii() and dialect.delimiter.strip("\t").isprintable()):
        return None
    types = dict.fromkeys(names, pa.float64()) | {names[place]: pa.string() for place in expected.text}
    try:
        data = text.encode()
        table = pa.csv.read_csv(
            pa.BufferReader(data),
            pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pa.csv.ParseOptions(dialect.delimiter, dialect.quote, newlines_in_values=CELL_BREAK in text),
            pa.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=[pad + gap for gap in expected.gaps for pad in ("", " ")],
                decimal_point=expected.mark or _DOT,
            ),
            memory_pool=pa.system_memory_pool(),  # its own pool reserves gigabytes, which a memory limit counts
        )
    except (pa.ArrowInvalid, UnicodeError):
        return None
    values, texts = np.zeros((table.num_rows, expected.width), order="F"), []
    for place, column in enumerate(table.columns):
        if column.type == pa.string():
            texts.append(JOINT.join(column.to_numpy()))
        else:
            values[:, place] = column.to_numpy()
    return Parsed(values, texts)


def _by_numpy(text: str, dialect: Dialect, expected: Expectation) -> Parsed | None:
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
    return Parsed(values, texts)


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
    if delimiter == " " and not old.strip():
        return text
    text = "\n" + text
    for left, right in [(delimiter, delimiter), (delimiter, delimiter), (delimiter, "\n"), ("\n", delimiter)]:
        text = text.replace(left + old + right, left + new + right)  # neighbours share a delimiter: hence twice
    return text[1:]


def _with_commas_as_points(text: str, dialect: Dialect) -> str:
    if dialect.delimiter != ",":
        return text.replace(",", ".")
    codes = np.frombuffer(text.encode(errors="surrogatepass"), np.uint8).copy()
    is_quoted = np.logical_xor.accumulate(codes == ord(dialect.quote))
    codes += (is_quoted & (codes == ord(","))) * np.uint8(ord(".") - ord(","))
    return codes.tobytes().decode(errors="surrogatepass")
