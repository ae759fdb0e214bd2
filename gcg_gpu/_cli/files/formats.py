"""Telling a file's format from its content, and reading it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from . import arrays
from .columnar import read_feather, read_parquet
from .common import InputError, Reading, foreign_reader
from .decoding import pieces, whole_text
from .delimited import first_lines, read_text_table
from .hdf5 import is_hdf5, read_hdf5
from .libsvm import looks_like_libsvm, read_libsvm
from .refusals import refuse_archive, refuse_binary, refuse_text
from .source import ZIP, Source, zip_members
from .spreadsheet import read_spreadsheet
from .table import Table


class Arrays(NamedTuple):
    variables: dict[str, Any]
    first_column: int = 1  # the number in the first column's name
    open_ended: bool = False  # columns past the last are zeros, as in LIBSVM


@contextmanager
def about(path: str) -> Iterator[None]:
    """Put the file's name before whatever goes wrong."""
    name = "standard input" if path == "-" else path
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}") from None


def read(path: str, reading: Reading) -> Table | Arrays:
    source = Source(path)
    refuse_binary(source.head)
    with foreign_reader():
        content = _read_binary(source, reading)
    return content or _read_text(source, reading)


def _read_binary(source: Source, reading: Reading) -> Table | Arrays | None:
    head = source.head
    if re.match(rb"PAR1[\x00-\x1f]", head):
        return read_parquet(source, reading)
    if head.startswith((b"ARROW1\0", b"FEA1\0")) or (head.startswith(b"FEA1") and b"\0" in head):
        return read_feather(source, reading)
    if is_hdf5(head):
        return Arrays(read_hdf5(source, reading))
    if head.startswith(b"\x93NUMPY"):
        with source.seekable() as stream:
            return Arrays({"X": arrays.read_npy(stream, source.plain_path)})
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        with source.seekable() as stream:
            return Arrays(arrays.read_mat(stream))
    if not head.startswith(ZIP):
        return None
    with source.seekable() as stream:
        members = zip_members(stream)
        refuse_archive(members)
        if any(name.startswith("xl/") for name in members):
            return read_spreadsheet(stream, reading)
        return Arrays(arrays.read_npz(stream))


def _read_text(source: Source, reading: Reading) -> Table | Arrays:
    head = first_lines(source, reading)
    if head.lstrip().startswith("%%MatrixMarket"):
        with foreign_reader():
            return Arrays({"X": arrays.read_matrix_market(whole_text(source, reading))})
    if reading.delimiter is None:
        refuse_text(head)
        if looks_like_libsvm(head):
            X, y, first = read_libsvm(pieces(source, reading))
            return Arrays({"X": X, "y": y}, first, open_ended=True)
    return read_text_table(source, head, reading)
