"""`RawKernel`: builds the real CUDA source for the CPU, and checks each launch against its signature."""

import ctypes
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from .arrays import meter, ndarray

COMPILER = shutil.which("g++") if sys.platform == "linux" else None
_SIGNATURE = re.compile(r"^KERNEL (\w+)\((.*?)\)", re.M | re.S)


@cache
def _library(code):
    exports = "".join(f"\nEXPORT({name})" for name, _ in _SIGNATURE.findall(code))
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "kernels.so")
        flags = [
            "-O1",
            "-std=c++17",
            "-shared",
            "-fPIC",
            "-U_FORTIFY_SOURCE",
            "-include",
            Path(__file__).with_name("fibres.h"),
        ]
        done = subprocess.run(
            [COMPILER, *flags, "-x", "c++", "-", "-o", built],
            input=code + exports,
            text=True,
            capture_output=True,
        )
        if done.returncode:
            raise RuntimeError(f"CompileException: {done.stderr}")
        return ctypes.PyDLL(str(built))  # keeps the GIL: there is one set of fibres


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name = code, name
        types = {
            "T": np.float32 if "typedef float T" in code else np.float64,
            "double": np.float64,
            "Index": np.int64,
            "bool": np.bool_,
        }
        declared = (text.replace("const", "").split()[0] for text in dict(_SIGNATURE.findall(code))[name].split(","))
        self._parameters = [(types[word.rstrip("*")], word.endswith("*")) for word in declared]

    def __call__(self, grid, block, args):
        meter.launches += 1
        slots = np.zeros(len(args), dtype=np.int64)
        for place, (value, (dtype, pointer)) in enumerate(zip(args, self._parameters, strict=True)):
            if pointer:
                assert isinstance(value, ndarray) and value.dtype == dtype and value.flags.c_contiguous, (
                    self._name,
                    place,
                )
                slots[place] = value._host.ctypes.data
            else:
                assert type(value) is dtype, (self._name, place)
                slots[place] = value.view(np.int64)
        addresses = slots.ctypes.data + 8 * np.arange(len(args))
        launch = getattr(_library(self._code), "launch_" + self._name)
        assert launch(grid[0], block[0], ctypes.c_void_p(addresses.ctypes.data)) == 0, "threads diverged at a barrier"
