"""Finding a CUDA device, and telling where an array lives. CuPy is imported only when asked for."""

import os
import sys
import tempfile
import threading
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse

from .._extras import install_command
from .base import CPU, Array, Backend
from .cuda import CudaBackend
from .failures import DeviceError, first_line, is_cupy_module, is_out_of_memory

_INSTALL = f"{install_command('cuda12')} (cuda13 for a CUDA 13 driver)"
#: A cache with this many kernels is taken to hold most of those that a solve needs.
_WARM_CACHE = 50
_lock = threading.RLock()
_backends: dict[int, CudaBackend] = {}
#: For each device that has been probed, what is wrong with it, or None.
_faults: dict[int, str | None] = {}


def on_device(value: Any) -> bool:
    """Is this a CuPy array, sparse matrix or operator? If so, its owner has imported CuPy already."""
    if sys.modules.get("cupy") is None or isinstance(value, np.ndarray):
        return False
    return any(is_cupy_module(kind.__module__) for kind in type(value).__mro__)


def is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or (on_device(value) and hasattr(value, "tocsr"))


def backend_of(value: Any) -> Backend:
    """Where a NumPy, SciPy or CuPy object lives."""
    if not on_device(value):
        return CPU
    stored = getattr(value, "A", value) if hasattr(value, "matvec") else value  # as `aslinearoperator` keeps it
    device = getattr(stored.data if is_sparse(stored) else stored, "device", None)
    return find_gpu(getattr(device, "id", None))


def to_host(value: Any) -> Any:
    if not (on_device(value) and hasattr(value, "get")):
        return value
    backend = backend_of(value)
    with backend.activate():
        return value.get() if is_sparse(value) else backend.download(value)


def to_backend(array: Array, backend: Backend, dtype: Any = None) -> Array:
    """From any device, whichever is current. Two GPUs may have no link, so copies between them go by the host."""
    if backend is CPU:
        return CPU.upload(to_host(array), dtype)
    with backend.activate():
        return backend.upload(array if backend_of(array) is backend else to_host(array), dtype)


def find_gpu(index: int | None = None) -> CudaBackend:
    """The back end of one device (default: the current one), or a `DeviceError` with cause and cure."""
    if index in _backends:
        return _backends[index]
    with _lock:
        cupy = import_cupy()
        try:
            count = cupy.cuda.runtime.getDeviceCount()
            index = cupy.cuda.runtime.getDevice() if index is None else index
        except Exception as error:
            raise DeviceError(
                f"no CUDA driver or device was found ({first_line(error)}). Install an NVIDIA driver that "
                "fits this CuPy; start a container with --gpus all"
            ) from None
        if index >= count:
            raise DeviceError(f"there is no device cuda:{index}: this machine has {count}, counted from 0")
        if index not in _backends:
            _backends[index] = CudaBackend(cupy, index)
        return _backends[index]


def gpu_backend(index: int | None = None) -> CudaBackend:
    """`find_gpu`, for a device whose CUDA libraries have been seen to work."""
    backend = find_gpu(index)
    with _lock:
        if backend.index not in _faults:
            _faults[backend.index] = _probe(backend)
    if fault := _faults[backend.index]:
        raise DeviceError(fault)
    return backend


def import_cupy() -> Any:
    if "cupy" not in sys.modules and find_spec("cupy") is not None:
        _find_kernel_cache()
    try:
        return import_module("cupy")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise DeviceError(f"CuPy is not installed. Run {_INSTALL}") from None
        if isinstance(error, PermissionError):
            raise DeviceError(
                f"CuPy cannot write its kernel cache ({error}). Set CUPY_CACHE_DIR to a writable folder"
            ) from None
        raise DeviceError(f"CuPy does not import ({first_line(error)}). Run {_INSTALL}") from None


def kernel_cache() -> str:
    """The folder in which CuPy keeps compiled kernels."""
    return os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser(os.path.join("~", ".cupy", "kernel_cache"))


def has_started_cuda() -> bool:
    """Whether this process has used a GPU already."""
    return None in _faults.values()


def has_warm_cache() -> bool:
    with suppress(OSError), os.scandir(kernel_cache()) as files:
        return sum(1 for _ in islice(files, _WARM_CACHE)) == _WARM_CACHE
    return False


def _find_kernel_cache() -> None:
    """A container may have a read-only root, or a user with no home. CuPy would then fail to import."""
    with suppress(OSError):
        os.makedirs(kernel_cache(), exist_ok=True)
        if os.access(kernel_cache(), os.W_OK):
            return
    try:
        os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="cupy-")
    except OSError:  # a read-only root with no /tmp
        os.environ["CUPY_CACHE_DIR"] = os.curdir
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"


def _probe(backend: CudaBackend) -> str | None:
    try:
        backend.probe()
    except Exception as error:
        if is_out_of_memory(error):  # may pass, so it is not remembered
            raise DeviceError(
                f"{backend.name} has too little free memory. Stop other programs on it, or use the CPU"
            ) from None
        return (
            f"{backend.name} is there, but a CUDA library is missing or broken ({first_line(error)}). "
            f"Run {_INSTALL}, which brings cuBLAS, cuSPARSE and NVRTC"
        )
    return None
