"""What needs no GPU of the real CUDA stack: CuPy has every name that we use, and NVRTC compiles the kernels."""

import ast
import inspect
import re
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import standin
from support import ROOT

from gcg_gpu._backend import fused

HOST_ONLY = {"band.py", "_spectrum.py", "face_loop_numpy.py"}
_LARGE = "a large download: pip install cupy-cuda12x 'cuda-bindings<13' 'cuda-toolkit[nvrtc,cudart]<13'"


@pytest.fixture
def real():
    return pytest.importorskip("cupy", reason="CuPy is " + _LARGE)


def package_nodes():
    for file in (ROOT / "gcg_gpu").rglob("*.py"):
        if file.parent.name not in ("_files", "_cli") and file.name not in HOST_ONLY:
            yield from ast.walk(ast.parse(file.read_text(encoding="utf-8")))


def is_xp(node):
    return isinstance(node, ast.Attribute) and re.search(r"(^|\.)_?xp$", ast.unparse(node.value))


def takes(function, keyword):
    """Compiled functions show their signature only in their docstring."""
    try:
        return keyword in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return bool(re.search(rf"\b{keyword}\b", function.__doc__))


def test_the_stand_in_has_every_name_that_the_package_uses():
    used = {node.attr for node in package_nodes() if is_xp(node)}
    assert len(used) > 20 and used <= set(vars(standin.MODULES["cupy"]))


def test_cupy_has_everything_that_the_stand_in_has(real):
    def public(thing):
        return {name for name in dir(thing) if not name.startswith("_")}

    for name, module in standin.MODULES.items():
        if name.endswith("linalg"):  # importing it loads cuBLAS, which is a gigabyte
            text = Path(find_spec(name).origin).read_text()
            assert all(f"import {member} " in text for member in public(module))
        else:
            assert public(module) <= public(import_module(name))
    ours = standin.MODULES["cupy"]
    assert public(ours.cuda) <= public(real.cuda) and public(ours.cuda.runtime) <= public(real.cuda.runtime)
    assert public(ours.ndarray) <= public(real.ndarray)
    assert public(ours.get_default_memory_pool()) <= public(real.cuda.MemoryPool)
    sparse, stored = (
        import_module("cupyx.scipy.sparse"),
        {"data", "indices", "indptr", "row", "col", "around"},
    )
    for kind in ("csr_matrix", "csc_matrix"):
        assert public(getattr(standin.MODULES[sparse.__name__], kind)) - stored <= public(getattr(sparse, kind))


def test_cupy_takes_every_keyword_that_the_package_passes(real):
    checked = 0
    for call in (
        node for node in package_nodes() if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
    ):
        if is_xp(call.func):
            function = getattr(real, call.func.attr)
        elif ast.unparse(call.func).endswith("sparse.diags"):
            function = import_module("cupyx.scipy.sparse").diags
        elif call.func.attr in vars(standin.MODULES["cupy"].ndarray):
            function = getattr(real.ndarray, call.func.attr)
        else:
            continue
        for keyword in call.keywords:
            assert takes(function, keyword.arg), ast.unparse(call)
            checked += 1
    assert checked > 20


def test_real_cupy_says_whether_it_has_a_device(real):
    printed = subprocess.run(
        [sys.executable, "-m", "gcg_gpu", "info"], capture_output=True, text=True, check=True
    ).stdout
    assert real.__version__ in printed and re.search(r"cuda:0 +usable|not usable: no CUDA driver", printed)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_nvrtc_compiles_the_kernels(dtype, architecture):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason="NVRTC is " + _LARGE)
    code = fused.source(np.dtype(dtype))
    _, program = nvrtc.nvrtcCreateProgram(code.encode("ascii"), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, 1, [f"--gpu-architecture=sm_{architecture}".encode()])
    nvrtc.nvrtcGetProgramLog(program, log := b" " * nvrtc.nvrtcGetProgramLogSize(program)[1])
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS and not log.strip(b" \0"), log.decode()
    nvrtc.nvrtcGetCUBIN(program, binary := b" " * nvrtc.nvrtcGetCUBINSize(program)[1])
    assert all(name.encode() in binary for name in re.findall(r"^KERNEL (\w+)", code, re.M))
