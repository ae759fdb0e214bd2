"""Telling a failure of the device from a mistake in the input or in the user's own code."""

import re
from traceback import walk_tb

_CUPY_PACKAGES = ("cupy", "cupyx", "cupy_backends")
_OUT_OF_MEMORY = re.compile(r"ALLOC_FAILED|cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY")
_CUDA_STATUS = re.compile(r"\b(CUBLAS|CUSPARSE|CUSOLVER)_STATUS_|\b(CUDA|NVRTC)_ERROR_|\bcudaError")


class DeviceError(RuntimeError):
    """The CUDA device that was asked for cannot be used."""


def is_cupy_module(name: str) -> bool:
    return name.partition(".")[0] in _CUPY_PACKAGES


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy's pool raises a MemoryError; the CUDA libraries report through their own status names."""
    return isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def is_device_failure(error: BaseException) -> bool:
    """Lack of memory, or a CUDA library that is missing or refuses its work."""
    if is_out_of_memory(error) or is_cupy_module(type(error).__module__):
        return True
    if not isinstance(error, RuntimeError | ImportError | OSError):
        return False
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    return bool(_CUDA_STATUS.search(str(error))) or any(map(is_cupy_module, modules))


def first_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return lines[0] if lines else type(error).__name__
