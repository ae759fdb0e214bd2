"""What every reader shares: its error, its settings and its size limits."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._backend.memory import memory_bytes
from ..._backend.threads import usable_cpus

#: What a solve needs for each row and each column, beside the matrix.
BYTES_A_COORDINATE = 400
#: What a byte of text can grow to if it is parsed in one piece.
TEXT_GROWTH = 16
#: One thread splits the text for all of them, and cannot keep more busy.
_MOST_THREADS = 4


class InputError(ValueError):
    """A file or a flag that cannot be used. The message is one line, and names the cure."""


@dataclass(frozen=True)
class Reading:
    """The flags that settle what a file leaves open, what the command knows of it, and where to report."""

    note: Callable[[str], None]
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None  # 0: none
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    #: Marks of a missing value that are values in a column of text.
    not_missing: tuple[str, ...] = ()
    transpose: bool = False
    #: Hears the share of a file that has been read.
    advance: Callable[[float], None] = lambda share: None
    #: Columns that the flags or a saved fit ask for. They tell the header, and the sheet.
    expected: tuple[str, ...] = ()
    #: Those whose spelling will be wanted. Knowing them saves a second pass.
    as_text: tuple[str, ...] = ()
    #: True where a last row with few values is data all the same.
    keeps_sparse_rows: bool = False
    #: True for a QP's matrix, whose first row may well be in order, or far from the others.
    is_square: bool = False


def reading_threads() -> int:
    return min(usable_cpus(), _MOST_THREADS)


def room() -> float:
    """Half of the memory is left for the solve."""
    return memory_bytes() / 2


def require_room(size: float, what: str, cure: str = "") -> None:
    """Refuse before allocating."""
    if size > (limit := room()):
        needed = f"{min(size, 1e30) / 2**30:.3g}"
        raise InputError(
            f"{what} would take {needed} GiB, above the limit of {limit / 2**30:.3g} GiB, half of the memory{cure}"
        )


@contextmanager
def foreign_reader() -> Iterator[None]:
    """Other libraries' readers report a damaged file through exceptions of every kind."""
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"it is damaged or cut short ({type(error).__name__}: {error})") from None


def shown(text: str) -> str:
    """A piece of a user's file, for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: Sequence[Any] | np.ndarray, most: int = 6, form: Callable[[Any], str] = str) -> str:
    return ", ".join(map(form, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def quoted(names: Sequence[str]) -> str:
    return listed(names, form=shown)


def name_key(name: str) -> str:
    """The same for names that differ only in case, spaces, Unicode form or single quotes."""
    if name.isascii() and name.isalnum():
        return name.lower()
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).strip("'")
