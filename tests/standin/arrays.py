"""Device arrays, dense and sparse, and the meter that counts what they cost."""

import operator
from types import SimpleNamespace

import numpy as np
import scipy.sparse


class OutOfMemoryError(MemoryError):
    pass


class Meter:
    ROOMY = 1 << 34

    def __init__(self):
        self.limit, self.used = self.ROOMY, 0
        self.reset()

    def reset(self):
        self.waits = self.launches = self.products = 0
        self.uploads, self.downloads = [], []  # the shape of each copy

    def allocate(self, size):
        if self.used + size > self.limit:
            raise OutOfMemoryError(f"Out of memory allocating {size} bytes")
        self.used += size
        return size


meter = Meter()


def unwrap(value):
    if isinstance(value, ndarray | spmatrix):
        return value._host
    if isinstance(value, np.ndarray) or scipy.sparse.issparse(value):
        raise TypeError(f"Unsupported type {type(value)}: a host array met the device")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value


def wrap(value):
    if scipy.sparse.issparse(value):
        return SPARSE[value.format].around(value)
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic | int) else value


def launch(function, waits=False):
    def call(*arguments, **keywords):
        if {"where", "initial"} & set(keywords):
            raise TypeError(f"CuPy has no such keyword: {keywords}")
        meter.launches += 1
        meter.waits += waits
        with np.errstate(all="ignore"):
            result = function(*unwrap(arguments), **{key: unwrap(value) for key, value in keywords.items()})
        return result if result is NotImplemented else wrap(result)

    return call


class _OnDevice:
    __array_ufunc__ = None
    __hash__ = None
    _size = 0
    shape = property(lambda self: self._host.shape)
    dtype = property(lambda self: self._host.dtype)
    ndim = property(lambda self: self._host.ndim)
    T = property(lambda self: wrap(self._host.T))

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __del__(self):
        meter.used -= self._size

    def get(self):
        meter.waits += 1
        meter.downloads.append(self.shape)
        return self._host.copy(order="K") if isinstance(self, ndarray) else self._host.copy()

    def __matmul__(self, other):
        result = wrap(self._host @ unwrap(other))
        if self.ndim == 2:
            meter.products += 1
        else:
            meter.launches += 1
        return result


class ndarray(_OnDevice):
    __module__ = "cupy"
    device = SimpleNamespace(id=0)

    def __init__(self, host):
        self._host = host
        self._size = meter.allocate(host.nbytes if host.base is None else 0)

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def _key(self, key):
        parts = unwrap(key if isinstance(key, tuple) else (key,))
        arrays = [part for part in parts if isinstance(part, np.ndarray)]
        meter.launches += bool(arrays)
        meter.waits += any(array.dtype == bool for array in arrays)
        return parts if any(part is Ellipsis for part in parts) else (*parts, ...)  # x[i] is a view

    def __getitem__(self, key):
        return ndarray(self._host[self._key(key)])

    def __setitem__(self, key, value):
        meter.launches += 1
        self._host[self._key(key)] = unwrap(value)

    def astype(self, dtype, order="K", copy=True):
        if not copy and self.dtype == dtype:
            return self
        return launch(np.ndarray.astype)(self, dtype, order)

    def ravel(self):
        return ndarray(self._host.ravel())

    def reshape(self, *shape):
        return ndarray(self._host.reshape(*shape))


def _fetch(convert):
    def call(self):
        meter.waits += 1
        return convert(self._host)

    return call


def _in_place(function):
    def call(self, other):
        launch(function)(self, other)._host[...]
        return self

    return call


for _name in ("size", "nbytes", "itemsize", "strides", "flags"):
    setattr(ndarray, _name, property(operator.attrgetter("_host." + _name)))
for _name in ("sum", "max", "min", "mean", "any", "all", "copy", "take", "dot", "diagonal"):
    setattr(ndarray, _name, launch(getattr(np.ndarray, _name)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", launch(getattr(np.ndarray, f"__{_name}__")))
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    for _side in ("", "r"):
        setattr(ndarray, f"__{_side}{_name}__", launch(getattr(np.ndarray, f"__{_side}{_name}__")))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(np.ndarray, f"__i{_name}__")))
for _name, _convert in (
    ("__bool__", bool),
    ("__float__", float),
    ("__int__", int),
    ("item", np.ndarray.item),
):
    setattr(ndarray, _name, _fetch(_convert))


class spmatrix(_OnDevice):
    __module__ = "cupyx.scipy.sparse"
    format = ""

    def __init__(self, source, shape=None):
        if scipy.sparse.issparse(source):
            meter.uploads.append(source.shape)
            source = source.copy()
        else:
            meter.waits += 1
            source = unwrap(source)
        self._own(getattr(scipy.sparse, self.format + "_matrix")(source, shape=shape))

    @classmethod
    def around(cls, host):
        matrix = cls.__new__(cls)
        matrix._own(host)
        return matrix

    def _own(self, host):
        if host.dtype.kind not in "fb":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._host = host
        self._size = meter.allocate(host.data.nbytes)

    nnz = property(lambda self: self._host.nnz)
    has_canonical_format = property(lambda self: self._host.has_canonical_format)
    __getitem__ = launch(operator.getitem, waits=True)
    __add__ = launch(operator.add, waits=True)

    def sum_duplicates(self):
        self._host.sum_duplicates()


def _part(name):
    def put(self, value):
        setattr(self._host, name, unwrap(value))

    return property(lambda self: ndarray(getattr(self._host, name)[...]), put)


for _name in ("data", "indices", "indptr", "row", "col"):
    setattr(spmatrix, _name, _part(_name))
for _name in ("tocsr", "tocsc", "tocoo", "toarray", "astype", "copy", "diagonal"):
    setattr(spmatrix, _name, launch(lambda host, *rest, _name=_name: getattr(host, _name)(*rest)))

SPARSE = {
    name: type(name + "_matrix", (spmatrix,), {"format": name, "__module__": spmatrix.__module__})
    for name in ("csr", "csc", "coo")
}


def asarray(value, dtype=None):
    if isinstance(value, ndarray):
        return value.astype(dtype or value.dtype, copy=False)
    host = np.array(value, dtype=dtype, order="K")
    meter.uploads.append(host.shape)
    return ndarray(host)


def ascontiguousarray(array, dtype=None):
    if unwrap(array).flags.c_contiguous and array.dtype == (dtype or array.dtype):
        return array
    return launch(np.ascontiguousarray)(array, dtype)


def empty(shape, dtype=float, order="C"):
    """Filled with rubbish, so that reading it shows."""
    return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 1, dtype, order))
