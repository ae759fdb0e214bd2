"""cuBLAS, cuSPARSE, cuSOLVER and Thrust, at the level of pointers, by NumPy and SciPy.

Real float32 and float64 only. Every array must lie on the current device, and handles belong to one device.
The libraries' work space is unknown, so it is given as 0. The product of two sparse matrices and cuSOLVER's
sparse QR are left out on purpose: the real ones fail on ordinary input, so the solver must not call them.
"""

import ctypes
import functools
import importlib
import os
import sys
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from . import native, runtime
from .meter import LAUNCH, Gap, meter

_objects = {}
_INDICES = {2: np.int32, 3: np.int64}
#: Factors and triangular solves reach this share of the arithmetic's speed. They also go through panels of this many
#: columns in turn, and each takes as long as a launch.
_TRIANGULAR_EFFICIENCY, _FACTOR_PANEL, _SOLVE_PANEL = 0.5, 64, 128


def _real(code):
    if code not in (0, 1):
        raise Gap(f"CUDA data type {code} in a library call")
    return (np.float32, np.float64)[code]


def _host(pointer, dtype, count=1):
    return np.frombuffer((ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(pointer), dtype)


def _vector(pointer, dtype, count):
    runtime.require(pointer, count * np.dtype(dtype).itemsize)
    return _host(pointer, dtype, count) if count else np.empty(0, dtype)


def _matrix(pointer, dtype, rows, columns, ld):
    _check(min(rows, columns) >= 0 and ld >= max(1, rows), f"a {rows} x {columns} matrix with ld = {ld}")
    flat = _vector(pointer, dtype, ld * (columns - 1) + rows if rows and columns else 0)
    return np.lib.stride_tricks.as_strided(flat, (rows, columns), (flat.itemsize, ld * flat.itemsize))


class Refused(RuntimeError):
    """Stands for the real library's INVALID_VALUE or NOT_SUPPORTED, or for its undefined behaviour."""


def _check(condition, what):
    if not condition:
        raise Refused(f"a CUDA library would not accept {what}")


def _new(**fields):
    _objects[handle := next(runtime.handles)] = SimpleNamespace(device=runtime.current.device, **fields)
    return handle


def _drop(handle, objects=_objects):
    objects.pop(handle)


def _no_space(*arguments):
    return 0


def _call(waits=False):
    """A counted call whose first argument is a handle. `waits` if the host needs its result."""

    def wrap(function):
        @functools.wraps(function)
        def counted(handle, *arguments):
            _check(_objects[handle].device == runtime.current.device, "a handle of another device")
            meter.calls[function.__name__] += 1
            meter.streams.add(sys.modules["cupy"].cuda.get_current_stream().ptr)
            if waits:
                meter.wait()
            with np.errstate(all="ignore"):
                return function(*arguments)

        return counted

    return wrap


def _update(target, alpha, product, beta):
    alpha, beta = (_host(pointer, target.dtype)[0] for pointer in (alpha, beta))
    _check(product.shape == target.shape and product.dtype == target.dtype, "operands of other shapes or types")
    target[...] = alpha * product + beta * target if beta else alpha * product


def _operand(transpose, pointer, dtype, rows, columns, ld):
    return _matrix(pointer, dtype, columns, rows, ld).T if transpose else _matrix(pointer, dtype, rows, columns, ld)


def _dense_sum(dtype):
    def geam(ta, tb, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
        total = _host(alpha, dtype)[0] * _operand(ta, a, dtype, m, n, lda)
        if _host(beta, dtype)[0]:
            total += _host(beta, dtype)[0] * _operand(tb, b, dtype, m, n, ldb)
        meter.charge(2 * total.nbytes)
        _matrix(c, dtype, m, n, ldc)[...] = total

    return _call()(geam)


def _rank_update(dtype):
    def syrk(upper, transpose, n, k, alpha, a, lda, beta, c, ldc):
        _check(upper == 0, "the upper triangle, in this emulator")
        A, C = _operand(transpose, a, dtype, n, k, lda), _matrix(c, dtype, n, n, ldc)
        meter.charge(A.nbytes + C.nbytes, n * (n + 1) * k * A.itemsize / 8)
        whole = C.copy(order="F")
        _update(whole, alpha, (A @ A.T).T, beta)
        np.copyto(C, whole, where=np.tri(n, dtype=bool))

    return _call()(syrk)


class Cublas:
    create, destroy = _new, _drop
    ssyrk, dsyrk = _rank_update(np.float32), _rank_update(np.float64)
    sgeam, dgeam = _dense_sum(np.float32), _dense_sum(np.float64)

    def getVersion(handle):
        return 120901

    @_call()
    def gemmEx(ta, tb, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, c, c_type, ldc, compute, algorithm):
        _check(a_type == b_type == c_type and max(m, n, k, lda, ldb, ldc) < 2**31, "these types or sizes")
        dtype = _real(c_type)
        A, B = _operand(ta, a, dtype, m, k, lda), _operand(tb, b, dtype, k, n, ldb)
        meter.charge(A.nbytes + B.nbytes + m * n * A.itemsize, m * n * k * A.itemsize / 4)
        _update(_matrix(c, dtype, m, n, ldc), alpha, A @ B, beta)


def _csr(m, n, nnz, pointers, indices, values, dtype, index=np.int32, canonical=False):
    """A view as a SciPy matrix, which is checked. With no values, the pattern."""
    pointers, indices = _vector(pointers, index, m + 1), _vector(indices, index, nnz)
    _check(pointers[0] == 0 and pointers[-1] == nnz and (pointers[1:] >= pointers[:-1]).all(), "these row offsets")
    _check(not nnz or 0 <= indices.min() <= indices.max() < n, "an index out of range")
    meter.charge(3 * nnz * (indices.itemsize + np.dtype(dtype).itemsize))  # whatever reads it: a third of full speed
    matrix = sp.csr_array((m, n), dtype=dtype)
    matrix.indptr, matrix.indices = pointers, indices
    matrix.data = np.ones(nnz, dtype) if values is None else _vector(values, dtype, nnz)
    _check(not canonical or matrix.has_canonical_format, "unsorted or repeated indices")
    return matrix


def _sparse(handle, canonical=False):
    d = _objects[handle]
    m, n = d.shape[::-1] if d.by_columns else d.shape
    matrix = _csr(m, n, d.nnz, *d.arrays, d.dtype, d.index, canonical)
    return matrix.T if d.by_columns else matrix


def _describe(by_columns, m, n, nnz, pointers, indices, values, pointer_type, index_type, base, value_type):
    _check(pointer_type == index_type and base == 0, "mixed index types")
    _check(min(m, n, nnz) >= 0 and nnz <= m * n, f"{nnz} entries in a {m} x {n} matrix")
    kinds = {"dtype": _real(value_type), "index": _INDICES[index_type]}
    return _new(by_columns=by_columns, shape=(m, n), nnz=nnz, arrays=(pointers, indices, values), **kinds)


def _store(matrix, pointers, indices, values, index=np.int32):
    for pointer, array in ((pointers, matrix.indptr), (indices, matrix.indices), (values, matrix.data)):
        _vector(pointer, array.dtype if array is matrix.data else index, array.size)[:] = array


def _with_zeros(operation, a, b):
    """cuSPARSE keeps the entries that come out as 0, which SciPy drops."""
    ones = (sp.csr_array((np.ones(x.nnz), x.indices, x.indptr), x.shape) for x in (a, b))
    result, values = operation(*ones), operation(a, b)
    result.sort_indices()
    result.data = values[result.tocoo().coords].astype(a.dtype) if result.nnz else np.empty(0, a.dtype)
    return result


def _sort(major, minor, permutation, *others):
    order = np.lexsort((minor, major))
    for array in (minor, permutation, *others):
        array[:] = array[order]


def _sort_compressed(m, n, nnz, pointers, indices, permutation):
    matrix = _csr(m, n, nnz, pointers, indices, None, np.float32)
    _sort(np.repeat(np.arange(m), np.diff(matrix.indptr)), matrix.indices, _vector(permutation, np.int32, nnz))


def _sort_coo(nnz, *pointers):
    major, minor, permutation = (_vector(pointer, np.int32, nnz) for pointer in pointers)
    _sort(major, minor, permutation, major)


def _sparse_sum(dtype):
    def csrgeam2(m, n, alpha, _a, na, va, pa, ia, beta, _b, nb, vb, pb, ib, _c, vc, pc, ic, space):
        a = _csr(m, n, na, pa, ia, va, dtype, canonical=True) * _host(alpha, dtype)[0]
        b = _csr(m, n, nb, pb, ib, vb, dtype, canonical=True) * _host(beta, dtype)[0]
        _store(_with_zeros(lambda a, b: a + b, a, b), pc, ic, vc)

    return _call()(csrgeam2)


class Cusparse:
    create = createMatDescr = _new
    destroy = destroyMatDescr = destroySpMat = destroyDnVec = destroyDnMat = destroySpVec = _drop

    def getVersion(handle):
        return 12510

    def setPointerMode(handle, mode):
        return _check(mode == 0, "device scalars, in this emulator")

    spMV_bufferSize = spMM_bufferSize = csr2cscEx2_bufferSize = _no_space
    denseToSparse_bufferSize = sparseToDense_bufferSize = scsrgeam2_bufferSizeExt = dcsrgeam2_bufferSizeExt = _no_space
    xcsrsort_bufferSizeExt = xcscsort_bufferSizeExt = xcoosort_bufferSizeExt = _no_space
    createCsr, createCsc = functools.partial(_describe, False), functools.partial(_describe, True)
    scsrgeam2, dcsrgeam2 = _sparse_sum(np.float32), _sparse_sum(np.float64)

    def createDnVec(size, values, kind):
        return _new(array=_vector(values, _real(kind), size))

    def createDnMat(rows, columns, ld, values, kind, order):
        _check(order == 1 and rows and columns, "an empty or row-major dense matrix")
        return _new(array=_matrix(values, _real(kind), rows, columns, ld))

    def createSpVec(size, nnz, indices, values, index_type, base, kind):
        return _new(indices=_vector(indices, _INDICES[index_type], nnz), array=_vector(values, _real(kind), nnz))

    def spMatGetSize(matrix, *targets):
        for target, value in zip(targets, (*_objects[matrix].shape, _objects[matrix].nnz), strict=False):
            _host(target, np.int64)[0] = value

    def csrSetPointers(matrix, *arrays):
        _objects[matrix].arrays = arrays

    @_call()
    def spMV(transpose, alpha, a, x, beta, y, kind, algorithm, space):
        A = _sparse(a).T if transpose else _sparse(a)
        _check(A.dtype == _objects[x].array.dtype == _real(kind), "mixed types")
        _update(_objects[y].array, alpha, A @ _objects[x].array, beta)

    @_call()
    def spMM(ta, tb, alpha, a, b, beta, c, kind, algorithm, space):
        A, B = _sparse(a).T if ta else _sparse(a), _objects[b].array.T if tb else _objects[b].array
        _check(A.dtype == B.dtype == _real(kind), "mixed types")
        meter.charge(A.nnz * B.shape[1] * B.itemsize)
        _update(_objects[c].array, alpha, A @ B, beta)

    @_call(waits=True)
    def xcsrgeam2Nnz(m, n, _a, na, pa, ia, _b, nb, pb, ib, _c, pc, total, space):
        pattern = _csr(m, n, na, pa, ia, None, np.float32) + _csr(m, n, nb, pb, ib, None, np.float32)
        _vector(pc, np.int32, m + 1)[:], _host(total, np.int32)[0] = pattern.indptr, pattern.nnz

    @_call(waits=True)
    def denseToSparse_analysis(dense, sparse, algorithm, space):
        _objects[sparse].nnz = np.count_nonzero(_objects[dense].array)

    @_call()
    def denseToSparse_convert(dense, sparse, algorithm, space):
        d = _objects[sparse]
        _store((sp.csc_array if d.by_columns else sp.csr_array)(_objects[dense].array), *d.arrays, d.index)

    @_call()
    def sparseToDense(sparse, dense, algorithm, space):
        _objects[dense].array[...] = _sparse(sparse, True).toarray()

    @_call()
    def csr2cscEx2(m, n, nnz, values, pointers, indices, v, p, i, kind, action, base, algorithm, space):
        _store(_csr(m, n, nnz, pointers, indices, values, _real(kind)).tocsc(), p, i, v)

    @_call()
    def xcsr2coo(pointers, nnz, m, rows, base):
        _vector(rows, np.int32, nnz)[:] = np.repeat(np.arange(m), np.diff(_vector(pointers, np.int32, m + 1)))

    @_call()
    def xcoo2csr(rows, nnz, m, pointers, base):
        rows = _vector(rows, np.int32, nnz)
        _check((rows[1:] >= rows[:-1]).all(), "unsorted rows")
        _vector(pointers, np.int32, m + 1)[:] = np.searchsorted(rows, np.arange(m + 1))

    @_call()
    def createIdentityPermutation(n, permutation):
        _vector(permutation, np.int32, n)[:] = np.arange(n)

    @_call()
    def xcsrsort(m, n, nnz, description, pointers, indices, permutation, space):
        _sort_compressed(m, n, nnz, pointers, indices, permutation)

    @_call()
    def xcscsort(m, n, nnz, description, pointers, indices, permutation, space):
        _sort_compressed(n, m, nnz, pointers, indices, permutation)

    @_call()
    def xcoosortByRow(m, n, nnz, rows, columns, permutation, space):
        _sort_coo(nnz, rows, columns, permutation)

    @_call()
    def xcoosortByColumn(m, n, nnz, rows, columns, permutation, space):
        _sort_coo(nnz, columns, rows, permutation)

    @_call()
    def gather(dense, sparse):
        _objects[sparse].array[:] = _objects[dense].array[_objects[sparse].indices]


def _charge_triangular(matrix, size, multiply_adds, panels):
    meter.charge(size, multiply_adds * matrix.itemsize / 4 / _TRIANGULAR_EFFICIENCY)
    meter.work += LAUNCH * panels


def _cholesky(dtype):
    def potrf(upper, n, a, lda, space, size, info):
        _check(upper == 0, "the upper triangle, in this emulator")
        A = _matrix(a, dtype, n, n, lda)
        _charge_triangular(A, A.nbytes, n**3 / 6, n / _FACTOR_PANEL)
        A[...], _vector(info, np.int32, 1)[0] = scipy.linalg.get_lapack_funcs("potrf", [A])(A, lower=1, clean=0)

    def potrs(upper, n, count, a, lda, b, ldb, info):
        _check(upper == 0, "the upper triangle, in this emulator")
        A, B = _matrix(a, dtype, n, n, lda), _matrix(b, dtype, n, count, ldb)
        _charge_triangular(A, A.nbytes + 4 * B.nbytes, n * n * count, 2 * n / _SOLVE_PANEL)
        B[...], _vector(info, np.int32, 1)[0] = scipy.linalg.get_lapack_funcs("potrs", [A])(A, B, lower=1)

    return _call()(potrf), _call()(potrs)


class Cusolver:
    create, destroy = _new, _drop
    spotrf_bufferSize = dpotrf_bufferSize = _no_space
    (spotrf, spotrs), (dpotrf, dpotrs) = _cholesky(np.float32), _cholesky(np.float64)

    def _getVersion():
        return 11, 7, 5

    def _getVersionNumber():
        return 11705


def _thrust(name, pointer, dtype, shape, descending=False):
    if descending:
        raise Gap("a descending sort")
    meter.calls[name] += 1
    meter.wait()
    return _vector(pointer, dtype, int(np.prod(shape))).reshape(shape)


class Thrust:
    def sort(dtype, data, keys, shape, descending=False):
        _thrust("sort", data, dtype, shape, descending).sort(kind="stable")

    def argsort(dtype, result, data, keys, shape, descending=False):
        order = _thrust("argsort", data, dtype, shape, descending).argsort(kind="stable")
        _vector(result, np.int64, order.size)[:] = order.ravel()

    def lexsort(dtype, result, keys, k, n):
        _vector(result, np.int64, n)[:] = np.lexsort(_thrust("lexsort", keys, dtype, (k, n)))


_KEEP = {"check_status", "get_build_version", "is_cuda_python_build"}
patch_cublas, patch_cusparse, patch_thrust = (
    functools.partial(native.replace, source=source, keep=_KEEP) for source in (Cublas, Cusparse, Thrust)
)


def patch_cusolver(module):
    native.replace(module, Cusolver, keep=_KEEP)
    native.replace_c_table(module, SimpleNamespace(_getVersionNumber=Cusolver._getVersionNumber, create=_new))


def patch_loader(package):
    """Skip the search for the NVIDIA libraries, but for those that a test wants to be missing."""
    search = package.__getattr__
    present = {"cublas", "cusparse", "cusolver"} - set(os.environ.get("CUPY_EMULATOR_MISSING", "").split(","))
    package.__getattr__ = lambda name: (
        importlib.import_module(f"{package.__name__}.{name}") if name in present else search(name)
    )
