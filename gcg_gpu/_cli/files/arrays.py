"""Arrays from .npy, .npz, .mat and Matrix Market files, through NumPy's and SciPy's readers.

Declared sizes are checked before anything is allocated. Pickles are never loaded.
"""

import io
import math
import struct
import warnings
import zipfile
import zlib
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from .common import BYTES_A_COORDINATE, InputError, require_room

#: A larger plain .npy file is mapped, not loaded.
MAP_ABOVE = 1 << 27
SPARSE_PARTS = {"data", "indices", "indptr", "shape"}


def _check_npy_header(stream: IO[bytes], size: int) -> None:
    version = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # about the syntax of a damaged header
        shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which are never loaded; save plain numeric arrays")
    if (declared := math.prod(shape) * max(dtype.itemsize, 1)) > size - stream.tell():
        raise InputError(f"its header declares the shape {shape}, or {declared} bytes, but it holds only {size}")
    stream.seek(0)


def read_npy(stream: IO[bytes], path: str | None) -> np.ndarray:
    """`path` is where the same bytes can be mapped from."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    _check_npy_header(stream, size)
    if size > MAP_ABOVE and path is not None:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    return np.load(stream, allow_pickle=False)


def read_npz(stream: IO[bytes]) -> dict[str, Any]:
    """The parts of a sparse matrix, as SciPy saves them, come back as one matrix X."""
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(stream) as archive:
        for item in archive.infolist():
            with archive.open(item) as member:
                _check_npy_header(member, item.file_size)
                arrays[item.filename.removesuffix(".npy")] = np.load(member, allow_pickle=False)
    if "shape" not in arrays or "data" not in arrays:
        return arrays
    require_shape_fits(shape := tuple(map(int, arrays["shape"])))
    if "format" in arrays:
        stream.seek(0)
        matrix = scipy.sparse.load_npz(stream)
    elif arrays.keys() >= SPARSE_PARTS:
        matrix = compressed(arrays["data"], arrays["indices"], arrays["indptr"], shape)
    else:
        return arrays
    parts = SPARSE_PARTS | {"format", "row", "col", "coords", "offsets", "_is_array"}
    return {"X": checked(matrix), **{name: array for name, array in arrays.items() if name not in parts}}


def compressed(data: Any, indices: Any, indptr: Any, shape: tuple[int, ...], by_rows: bool = False) -> Any:
    """The length of indptr tells CSC from CSR. A square one is CSC, unless it is said to be `by_rows`."""
    is_csc = len(indptr) == shape[1] + 1 and not by_rows
    return (scipy.sparse.csc_matrix if is_csc else scipy.sparse.csr_matrix)((data, indices, indptr), shape=shape)


def require_shape_fits(shape: tuple[int, ...]) -> None:
    require_room(BYTES_A_COORDINATE * max(shape), f"a solve with the declared shape {shape}")


def checked(matrix: Any) -> Any:
    """SciPy trusts the indices that it loads, and a wrong one would crash it."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_mat(stream: IO[bytes]) -> dict[str, Any]:
    """Its numeric variables. A struct's field is `name.field`, and a dataset object's is its `data`."""
    _measure_mat(stream)
    for name, shape, kind in scipy.io.whosmat(stream):
        if kind == "sparse":
            require_shape_fits(shape)
        else:
            require_room(8 * math.prod(shape), f"the variable {name} of the declared shape {shape}")
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):
        variables = scipy.io.loadmat(stream)
    found: dict[str, Any] = {}
    for name, value in variables.items():
        fields = getattr(getattr(value, "dtype", None), "names", None)
        if fields and value.size == 1:
            inner = (
                {name: value["data"].item()} if "data" in fields else {f"{name}.{f}": value[f].item() for f in fields}
            )
        else:
            inner = {name: value}
        found |= {
            key: checked(item) for key, item in inner.items() if hasattr(item, "dtype") and item.dtype.kind in "fiubc"
        }
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _measure_mat(stream: IO[bytes]) -> None:
    """Each compressed variable starts with its unpacked size."""
    stream.seek(126)
    tag, total = struct.Struct("<II" if stream.read(2) == b"IM" else ">II"), 0
    while len(head := stream.read(8)) == 8:
        kind, size = tag.unpack(head)
        start = stream.tell()
        total += tag.unpack(zlib.decompressobj().decompress(stream.read(4096), 8))[1] if kind == 15 else size
        require_room(total, "unpacked, it")
        stream.seek(start + size)
    stream.seek(0)


def read_matrix_market(text: str) -> Any:
    """A file that stores one triangle comes back whole."""
    data = (text.strip() + "\n").encode("ascii", errors="replace")
    rows, columns, entries, layout, _, symmetry = scipy.io.mminfo(io.BytesIO(data))
    require_shape_fits((rows, columns))
    entries = entries if layout == "coordinate" else rows * columns // (1 if symmetry == "general" else 3)
    if 2 * entries > len(data):
        raise InputError(f"its header declares {entries} entries, more than its {len(data)} bytes can hold")
    if symmetry != "general" and rows != columns:
        raise InputError(f"its header says {symmetry}, but the shape {rows} × {columns} is not square")
    body = data[data.rfind(b"%") :].partition(b"\n")[2]
    if stray := body.translate(None, b"0123456789+-.eE \t\nINFAinfaty")[:1]:  # SciPy would read 1,5 as 1
        line = data.count(b"\n", 0, len(data) - len(body) + body.index(stray)) + 1
        raise InputError(f"row {line} holds {stray.decode()!r}, which is no part of a Matrix Market number")
    return scipy.io.mmread(io.BytesIO(data))
