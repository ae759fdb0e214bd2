"""NumPy or CuPy behind a few vector primitives, and every copy between host and device."""

from .aggregates import Aggregates
from .band import BandFactor
from .base import CPU, Array, Backend
from .cg import CGResult, conjugate_gradient
from .devices import backend_of, find_gpu, gpu_backend, is_sparse, on_device, to_backend, to_host
from .epochs import Epochs, Lines, coordinate_cost
from .face_system import FaceSystem
from .failures import DeviceError, first_line, is_device_failure, is_out_of_memory
from .foreign import as_native, exporter, on_host
from .host_kernels import FEW, DenseKernels, SparseKernels, packed
from .linalg import Pick
from .room import Room
from .tracing import most, total
from .twins import CGEnd, CGSettings, Norms, SparseMatrix, Subgradient, ahead, clip, prox

__all__ = [
    "CPU",
    "FEW",
    "Aggregates",
    "Array",
    "Backend",
    "BandFactor",
    "CGEnd",
    "CGResult",
    "CGSettings",
    "DenseKernels",
    "DeviceError",
    "Epochs",
    "FaceSystem",
    "Lines",
    "Norms",
    "Pick",
    "Room",
    "SparseKernels",
    "SparseMatrix",
    "Subgradient",
    "ahead",
    "as_native",
    "backend_of",
    "clip",
    "conjugate_gradient",
    "coordinate_cost",
    "exporter",
    "find_gpu",
    "first_line",
    "gpu_backend",
    "is_device_failure",
    "is_out_of_memory",
    "is_sparse",
    "most",
    "on_device",
    "on_host",
    "packed",
    "prox",
    "to_backend",
    "to_host",
    "total",
]
