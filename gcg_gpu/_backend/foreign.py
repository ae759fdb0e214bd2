"""Other libraries' arrays: PyTorch, JAX, cuDF, and anything with DLPack or `__cuda_array_interface__`.

They come in as NumPy or CuPy views of the same memory, and results go back as the library's own. Both protocols
order the two libraries' streams. A library is only ever looked up among the modules that the user has imported.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .base import Array
from .devices import backend_of, find_gpu, import_cupy, on_device, to_host

#: DLPack's device types: plain and pinned host memory; CUDA and managed memory.
_DLPACK_HOST, _DLPACK_CUDA = (1, 3), (2, 13)


def as_native(value: Any, name: str) -> Any:
    """A NumPy, SciPy or CuPy view of another library's array. Anything else is returned as it is."""
    if not _is_foreign(value):
        return value
    if _is_array_of("torch", "Tensor", value):
        return _from_torch(value, name)
    if _is_array_of("jax", "Array", value):
        return _from_jax(value, name)
    if hasattr(type(value), "to_cupy"):
        return _from_frame(value, name)
    return _from_dlpack(value, name) if _has_dlpack(value) else _from_cuda_interface(value)


def on_host(value: Any, name: str) -> Any:
    """`as_native`, brought to the host if it is on a GPU."""
    return to_host(as_native(value, name))


def exporter(example: Any) -> Callable[[Array], Any]:
    """Turns an array on the device of `example` into one of its library. With no way to do so, it stays as it is."""
    if _is_array_of("torch", "Tensor", example):
        return _to_torch
    if _is_array_of("jax", "Array", example):
        return partial(_to_jax, device=min(example.devices(), key=lambda device: device.id))
    if _is_foreign(example) and _has_dlpack(example):
        if hasattr(example, "__array_namespace__"):
            library = example.__array_namespace__()
        else:
            library = sys.modules.get(type(example).__module__.partition(".")[0])
        if hasattr(library, "from_dlpack"):
            return library.from_dlpack
    return lambda array: array


def _is_foreign(value: Any) -> bool:
    if isinstance(value, np.ndarray | float | int) or value is None or on_device(value):
        return False
    return hasattr(type(value), "to_cupy") or _has_dlpack(value) or hasattr(value, "__cuda_array_interface__")


def _has_dlpack(value: Any) -> bool:
    return hasattr(value, "__dlpack__") and hasattr(value, "__dlpack_device__")


def _is_array_of(library: str, kind: str, value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def _from_dlpack(value: Any, name: str) -> Array:
    try:
        kind, index = value.__dlpack_device__()
        if kind in _DLPACK_HOST:
            return np.from_dlpack(value)
    except (BufferError, TypeError, RuntimeError):
        if hasattr(value, "__array__"):  # such as an Arrow column with gaps
            return np.asarray(value)
        raise
    if kind not in _DLPACK_CUDA:
        raise TypeError(f"{name} is on a device of DLPack type {int(kind)}; move it to the CPU or to a CUDA device")
    backend = find_gpu(index)
    with backend.activate():  # the two libraries agree on a stream of the current device
        return backend.xp.from_dlpack(value)


def _from_cuda_interface(value: Any) -> Array:
    cupy, pointer = import_cupy(), value.__cuda_array_interface__["data"][0]
    index = cupy.cuda.runtime.pointerGetAttributes(pointer).device if pointer else None
    with find_gpu(index).activate():  # CuPy would copy it to the current device
        return cupy.asarray(value)


def _from_frame(frame: Any, name: str) -> Array:
    """cuDF keeps each column apart, so a frame of several is copied, on its device."""
    try:
        return frame.to_cupy()
    except (ValueError, TypeError, NotImplementedError) as error:
        raise TypeError(f"{name} must hold real numbers, with none missing: {error}") from None


def _from_torch(tensor: Any, name: str) -> Any:
    torch = sys.modules["torch"]
    if tensor.device.type not in ("cpu", "cuda"):
        raise TypeError(f"{name} is on the device {tensor.device}; move it to the CPU or to a CUDA device")
    tensor = tensor.detach()
    if tensor.dtype == torch.bfloat16:  # which NumPy lacks
        tensor = tensor.float()
    if tensor.layout != torch.strided:
        if tensor.ndim == 2 and tensor.dense_dim() == 0:
            return _from_torch_sparse(tensor, name)
        tensor = tensor.to_dense()
    tensor = tensor.resolve_conj().resolve_neg()
    return _from_dlpack(tensor, name) if tensor.is_cuda else tensor.numpy()


def _from_torch_sparse(tensor: Any, name: str) -> Any:
    torch = sys.modules["torch"]
    if tensor.layout == torch.sparse_csc:
        layout, parts = "csc", (tensor.values(), tensor.row_indices(), tensor.ccol_indices())
    else:
        tensor = tensor if tensor.layout == torch.sparse_csr else tensor.to_sparse_coo().to_sparse_csr()
        layout, parts = "csr", (tensor.values(), tensor.col_indices(), tensor.crow_indices())
    data, indices, pointers = (_from_torch(part, name) for part in parts)
    backend = backend_of(data)
    with backend.activate():
        if data.dtype.kind in "iub" or data.dtype == np.float16:  # which sparse products do not take
            data = data.astype(np.float32 if data.dtype == np.float16 else np.float64)
        # The array classes keep 64-bit indices as they are. CuPy's first 14.x releases have only the matrices.
        kind = getattr(backend.sparse, f"{layout}_array", None) or getattr(backend.sparse, f"{layout}_matrix")
        return kind((data, indices, pointers), shape=tuple(tensor.shape))


def _to_torch(array: Array) -> Any:
    torch = sys.modules["torch"]
    return torch.from_dlpack(array) if on_device(array) else torch.from_numpy(array)


def _from_jax(array: Any, name: str) -> Array:
    if array.dtype == "bfloat16":
        array = array.astype(np.float32)
    return _from_dlpack(array, name)  # one that is spread over devices is gathered on the host


def _to_jax(array: Array, device: Any) -> Any:
    """float64 is kept even where JAX would round it, since the proof belongs to these very numbers."""
    jax = sys.modules["jax"]
    enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
    with enable_x64(True):
        return jax.numpy.from_dlpack(array) if on_device(array) else jax.device_put(array, device)
