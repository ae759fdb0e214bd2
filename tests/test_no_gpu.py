"""What needs no device: doing without one, and compiling the kernels with NVRTC."""

import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import wide_lasso

from gcg_gpu import solve_lasso
from gcg_gpu._backend import devices, fused, twins
from gcg_gpu._backend.kernel_check import every_operation
from gcg_gpu._backend.tracing import NUMBER, Vector, trace
from gcg_gpu._cli import main

_LARGE = "a large download: pip install cupy-cuda12x 'cuda-bindings<13' 'cuda-toolkit[nvrtc,cudart]<13'"


def test_no_optional_library_is_imported_unasked():
    code = """
import sys, gcg_gpu._cli
gcg_gpu.solve_lasso([[1, 2], [3, 4]], [1, 2], 0.1)
assert not {"cupy", "sklearn", "dask", "matplotlib", "pandas", "torch", "jax", "cudf"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def no_driver():
    raise RuntimeError("cudaErrorInsufficientDriver")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("module", "reason"),
    [
        (None, r"not installed.*pip install '\.\[cuda12\]'"),
        (
            SimpleNamespace(__version__="14", cuda=SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=no_driver))),
            "InsufficientDriver.*--gpus all",
        ),
    ],
    ids=["no CuPy", "no driver"],
)
def test_without_a_gpu(eager, monkeypatch, capsys, module, reason):
    monkeypatch.setitem(sys.modules, "cupy", module)
    monkeypatch.setattr(devices, "_backends", {})
    assert solve_lasso(*wide_lasso()).device == "cpu"
    with pytest.raises(RuntimeError, match=reason) as error:
        solve_lasso(*wide_lasso(), device="cuda")
    assert main(["info"]) == 0
    assert str(error.value) in capsys.readouterr().out
    assert main(["check", "--device", "cuda"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("usable", [True, False])
def test_real_cupy_says_whether_it_has_a_device_and_where_its_cache_is(tmp_path, monkeypatch, usable):
    cupy = pytest.importorskip("cupy", reason="CuPy is " + _LARGE)
    (tmp_path / "file").touch()
    cache = tmp_path / ("folder" if usable else "file") / "kernels"
    monkeypatch.setenv("CUPY_CACHE_DIR", str(cache))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    command = [sys.executable, "-m", "gcg_gpu", "info"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert cupy.__version__ in printed and re.search(r"cuda:0 +usable|not usable: no CUDA driver", printed)
    assert f"kernel cache in {cache if usable else tmp_path / 'cupy-'}" in printed


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_nvrtc_compiles_the_kernels(dtype, architecture):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason="NVRTC is " + _LARGE)
    vector = Vector(np.dtype(dtype).char, 0)
    traced = [
        trace(every_operation, [vector, vector, Vector("l", 2), NUMBER], "every_operation"),
        trace(twins.subgradient, [vector] * 6, "subgradient"),
    ]
    code = "".join([fused.cg_source(np.dtype(dtype)), *(kernel.source for kernel in traced)])
    _, program = nvrtc.nvrtcCreateProgram(code.encode("ascii"), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, 1, [f"--gpu-architecture=sm_{architecture}".encode()])
    nvrtc.nvrtcGetProgramLog(program, log := b" " * nvrtc.nvrtcGetProgramLogSize(program)[1])
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS and not log.strip(b" \0"), log.decode()
    nvrtc.nvrtcGetCUBIN(program, binary := b" " * nvrtc.nvrtcGetCUBINSize(program)[1])
    assert all(name.encode() in binary for name in re.findall(r"^KERNEL (\w+)", code, re.M))
