"""Finding a CUDA device, and telling where an array lives. CuPy is imported only when asked for."""

import os
import sys
import tempfile
import threading
from importlib import import_module
from typing import Any

import scipy.sparse

from .._extras import install_command
from .base import CPU, Array, Backend

_INSTALL = f"{install_command('cuda12')} (cuda13 for a CUDA 13 driver)"
_lock = threading.Lock()
_probed: dict[int, Backend | str] = {}


class DeviceError(RuntimeError):
    """The CUDA device that was asked for cannot be used."""


def on_device(value: Any) -> bool:
    """Is this a CuPy array, sparse matrix or operator? If so, its owner has imported CuPy already."""
    if sys.modules.get("cupy") is None:
        return False
    return any(kind.__module__.partition(".")[0] in ("cupy", "cupyx") for kind in type(value).__mro__)


def is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or (on_device(value) and hasattr(value, "tocsr"))


def to_host(value: Any) -> Any:
    return value.get() if on_device(value) and hasattr(value, "get") else value


def backend_of(value: Array) -> Backend:
    if not on_device(value):
        return CPU
    device = getattr(value.data if is_sparse(value) else value, "device", None)
    return gpu_backend(None if device is None else device.id)


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy's pool raises a MemoryError; the CUDA libraries report through their own status names."""
    signs = ("ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def gpu_backend(index: int | None = None) -> Backend:
    """The back end of one device (default: the current one), or a `DeviceError` with cause and cure."""
    with _lock:
        cupy = _import_cupy()
        try:
            count = cupy.cuda.runtime.getDeviceCount()
            index = cupy.cuda.runtime.getDevice() if index is None else index
        except Exception as error:
            raise DeviceError(
                f"no CUDA driver or device was found ({_first_line(error)}). Install an NVIDIA driver that "
                "fits this CuPy; start a container with --gpus all"
            ) from None
        if index >= count:
            raise DeviceError(f"there is no device cuda:{index}: this machine has {count}, counted from 0")
        found = _probed.get(index) or _probe(cupy, index)
        if isinstance(found, str):
            raise DeviceError(found)
        return found


def _import_cupy() -> Any:
    if "cupy" not in sys.modules and "CUPY_CACHE_DIR" not in os.environ:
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
        raise DeviceError(f"CuPy does not import ({_first_line(error)}). Run {_INSTALL}") from None


def _find_kernel_cache() -> None:
    """An arbitrary user in a container has no home folder, where CuPy would keep compiled kernels."""
    if os.access(os.path.expanduser("~"), os.W_OK):
        return
    try:
        os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="cupy-")
    except OSError:  # a read-only root with no /tmp
        os.environ["CUPY_CACHE_DIR"] = os.curdir
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"


def _probe(cupy: Any, index: int) -> Backend | str:
    from .cuda import CudaBackend

    try:
        backend = CudaBackend(cupy, index)
        backend.probe()
        _probed[index] = backend
    except Exception as error:
        if is_out_of_memory(error):  # may pass, so it is not remembered
            return f"cuda:{index} has too little free memory. Stop other programs on it, or use the CPU"
        _probed[index] = (
            f"cuda:{index} is there, but a CUDA library is missing or broken ({_first_line(error)}). "
            f"Run {_INSTALL}, which brings cuBLAS, cuSPARSE and NVRTC"
        )
    return _probed[index]


def _first_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return lines[0] if lines else type(error).__name__
