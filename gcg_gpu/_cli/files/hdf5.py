"""Arrays from HDF5, and so from .mat 7.3, through h5py. Only those that are picked get read.

A matrix that fits is loaded. A larger one is mapped if it is stored as it is, and else streamed through Dask.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._backend.memory import address_limit
from ..._extras import require
from . import arrays
from .common import InputError, Reading, foreign_reader, require_room, room
from .source import Source

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: Where it may stand. MATLAB puts its own header before it.
_OFFSETS = (0, 512, 1024, 2048)
_BAND_BYTES = 1 << 25
#: A sparse matrix takes this for each entry, with the copy that sorting its indices makes.
_BYTES_AN_ENTRY = 24


class Stored(NamedTuple):
    """An array that is still in its file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)


def loaded(value: Any) -> Any:
    with foreign_reader():
        return value.read() if isinstance(value, Stored) else value


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, offset) for offset in _OFFSETS)


def read_hdf5(source: Source, reading: Reading) -> dict[str, Stored]:
    """By their paths; in a .mat file, a struct's field is `name.field`."""
    h5py = require("h5py", "hdf5", "Reading HDF5 or .mat 7.3")
    file = h5py.File(source.plain_path or source.seekable(), "r", locking=False)
    is_matlab, found, sparse_groups = source.head.startswith(b"MATLAB"), {}, list[str]()

    def visit(path: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError("it is a store of pandas, which may hold pickles; save the table with to_parquet")
        if path.startswith(("#refs#", "#subsystem#", *sparse_groups)):
            return
        name = path.replace("/", ".") if is_matlab else path
        if isinstance(item, h5py.Group) and (matrix := _sparse(item)):
            found[name] = matrix
            sparse_groups.append(path + "/")
        elif isinstance(item, h5py.Dataset) and _holds_numbers(item):
            is_turned = is_matlab or "MATLAB_class" in item.attrs  # MATLAB stores by columns
            read = partial(_dense, item, is_turned, source.plain_path, reading)
            found[name] = Stored(item.shape[::-1] if is_turned else item.shape, item.dtype, read)

    file.visititems(visit)
    return found


def _attribute(item: Any, name: str) -> str:
    value = item.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _holds_numbers(dataset: Any) -> bool:
    """MATLAB stores text, objects and the shape of an empty array as whole numbers."""
    is_coded = _attribute(dataset, "MATLAB_class") == "char" or {"MATLAB_empty", "MATLAB_object_decode"} & {
        *dataset.attrs
    }
    return dataset.shape is not None and dataset.dtype.kind in "fiub" and not is_coded


def _sparse(group: Any) -> Stored | None:
    """As MATLAB, AnnData or 10x Genomics store one."""
    if "MATLAB_sparse" in group.attrs:
        names, shape = ("data", "ir", "jc"), (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    elif {"data", "indices", "indptr"} <= set(group) and ("shape" in group.attrs or "shape" in group):
        names = ("data", "indices", "indptr")
        shape = tuple(map(int, (group.attrs if "shape" in group.attrs else group)["shape"][:2]))  # type: ignore[assignment]
    else:
        return None

    def read() -> Any:
        arrays.require_shape_fits(shape)
        require_room(_BYTES_AN_ENTRY * max(group[name].size for name in names if name in group), "its entries")
        data, indices, indptr = (group[name][()] if name in group else np.zeros(0) for name in names)
        by_rows = _attribute(group, "encoding-type") == "csr_matrix"
        return arrays.checked(arrays.compressed(data, indices.astype(int), indptr.astype(int), shape, by_rows))

    return Stored(shape, group["data"].dtype if "data" in group else np.dtype(float), read)


def _dense(dataset: Any, is_turned: bool, path: str | None, reading: Reading) -> Any:
    arrays.require_shape_fits(dataset.shape or (1,))
    array = _mapped(dataset, path) if dataset.nbytes > arrays.MAP_ABOVE else None
    if array is None:
        array = _in_memory(dataset, reading) if dataset.nbytes <= room() else _streamed(dataset, reading)
    return array.T if is_turned else array


def _mapped(dataset: Any, path: str | None) -> np.ndarray | None:
    """None unless its bytes are in one piece, in a type that NumPy has."""
    is_native = dataset.id.get_type() == require("h5py.h5t", "hdf5", "Reading HDF5").py_create(dataset.dtype)
    if path is not None and is_native and address_limit() is None and (offset := dataset.id.get_offset()):
        with suppress(OSError):
            return np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
    return None


def _block_shape(dataset: Any) -> tuple[int, ...]:
    """Whole chunks of the file, so that none is unpacked twice; and whole rows, as far as they fit."""
    shape = list(dataset.chunks or [1] * dataset.ndim)
    for axis in reversed(range(dataset.ndim)):
        count = max(1, _BAND_BYTES // (math.prod(shape) * dataset.dtype.itemsize))
        shape[axis] = max(1, min(dataset.shape[axis], shape[axis] * count))
    return tuple(shape)


def _in_memory(dataset: Any, reading: Reading) -> np.ndarray:
    if dataset.nbytes <= _BAND_BYTES:
        return np.asarray(dataset[()])
    array, step = np.empty(dataset.shape, dataset.dtype), _block_shape(dataset)[0]
    for start in range(0, len(array), step):
        dataset.read_direct(array, band := np.s_[start : start + step], band)
        reading.advance(min(1.0, (start + step) / len(array)))
    return array


def _streamed(dataset: Any, reading: Reading) -> Any:
    if dataset.id.get_storage_size() == 0 and not dataset.is_virtual:
        raise InputError(f"its header declares the shape {dataset.shape}, but it holds no data")
    dask, dask_array = (require(name, "hdf5", "Streaming HDF5") for name in ("dask", "dask.array"))
    dask.config.set(scheduler="synchronous")  # h5py reads on one thread anyway, and this holds one block at a time
    reading.note(f"{dataset.name[1:]} is larger than half of the memory, so it is read again for each product")
    return dask_array.from_array(dataset, _block_shape(dataset), name=False, meta=np.empty((0,) * dataset.ndim))
