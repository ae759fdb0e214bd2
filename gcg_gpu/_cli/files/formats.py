"""Telling a file's format from its content, and reading it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from . import arrays, source
from .common import InputError, Reading
from .libsvm import looks_like_libsvm, read_libsvm
from .table import Table, read_spreadsheet, read_text_table

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old or encrypted Excel file; save it as .xlsx or CSV",
    b"PAR1": "it is a Parquet file; save it as CSV or .npy",
    b"\x89HDF": "it is an HDF5 file; save it as .npy or .npz",
    **{
        bytes([0x80, version]): "it is a pickle, which is never loaded; save it as .npy or CSV"
        for version in range(2, 6)
    },
}


class Arrays(NamedTuple):
    variables: dict[str, Any]
    first_column: int = 1  # the number in the first column's name
    open_ended: bool = False  # columns past the last are zeros, as in LIBSVM


@contextmanager
def about(path: str) -> Iterator[None]:
    """Put the file's name before whatever goes wrong."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None


def read(path: str, reading: Reading, target: str | None = None) -> Table | Arrays:
    try:
        with source.opened(path) as stream:
            head = source.peek(stream)
            for magic, reason in _REFUSED.items():
                if head.startswith(magic):
                    raise InputError(reason)
            with _foreign_reader():
                if head.startswith(b"\x93NUMPY"):
                    return Arrays({"X": arrays.read_npy(stream, path)})
                if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
                    return Arrays(arrays.read_mat(stream))
                if head.startswith(b"PK\x03\x04"):
                    members = source.zip_members(stream)
                    if any(name.startswith("xl/") for name in members):
                        return read_spreadsheet(stream, reading, target)
                    if all(name.endswith(".npy") for name in members):
                        return Arrays(arrays.read_npz(stream))
                    raise InputError("it is a zip archive, but not .xlsx or .npz; unpack it first")
            text = source.decoded(stream, reading)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    if text[:200].lstrip().startswith("%%MatrixMarket"):
        with _foreign_reader():
            return Arrays({"X": arrays.read_matrix_market(text)})
    if reading.delimiter is None and looks_like_libsvm(text):
        X, y, first = read_libsvm(text)
        return Arrays({"X": X, "y": y}, first, open_ended=True)
    return read_text_table(text, reading, target)


@contextmanager
def _foreign_reader() -> Iterator[None]:
    """Other libraries' readers report a damaged file through exceptions of every kind."""
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"it is damaged or cut short ({type(error).__name__}: {error})") from None
