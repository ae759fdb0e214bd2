"""A strict stand-in for CuPy, for machines without a GPU.

It computes with NumPy, but its arrays refuse to mix with host arrays, it has only names that CuPy has
(test_real_cupy.py holds it to that), it counts waits, launches and bytes, and its `RawKernel` runs the real
CUDA source on the CPU.
"""

import sys
from contextlib import contextmanager
from unittest import mock

from gcg_gpu._backend import devices

from .arrays import meter
from .kernels import COMPILER
from .modules import MODULES

__all__ = ["COMPILER", "MODULES", "installed", "meter"]

_backends = {}  # kept between tests, so that the kernels check themselves once


@contextmanager
def installed(fresh=False):
    """Make `import cupy` give the stand-in. With `fresh`, the device is probed anew."""
    meter.reset()
    meter.limit = meter.ROOMY
    before = {name: sys.modules.get(name) for name in MODULES}
    sys.modules.update(MODULES)
    try:
        with mock.patch.object(devices, "_probed", {} if fresh else _backends):
            yield MODULES["cupy"]
    finally:
        meter.limit = meter.ROOMY
        for name, module in before.items():
            if module is None:
                del sys.modules[name]
            else:
                sys.modules[name] = module
