"""NumPy or CuPy behind a few vector primitives, and every copy between host and device."""

from .base import CPU, Array, Backend
from .cg import CGResult, conjugate_gradient
from .devices import DeviceError, backend_of, gpu_backend, is_out_of_memory, is_sparse, on_device, to_host
from .twins import CGEnd, Norms

__all__ = [
    "CPU",
    "Array",
    "Backend",
    "CGEnd",
    "CGResult",
    "DeviceError",
    "Norms",
    "backend_of",
    "conjugate_gradient",
    "gpu_backend",
    "is_out_of_memory",
    "is_sparse",
    "on_device",
    "to_host",
]
