"""What needs no device: doing without one, and compiling the kernels with NVRTC."""

import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import LARGE, NVRTC_MISSING, assert_compiles, chain, wide_lasso

from gcg_gpu import solve_lasso
from gcg_gpu._backend import devices, fused, twins
from gcg_gpu._backend.cuda_source import trace
from gcg_gpu._backend.face_loop import on_cuda
from gcg_gpu._backend.kernel_check import every_kind_in_rows, every_operation
from gcg_gpu._backend.tracing import NUMBER, NUMBERS, Vector
from gcg_gpu._cli import main
from gcg_gpu._cli.timings import membrane
from gcg_gpu._inputs import as_operator, workload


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


def dense(m, n):
    return np.broadcast_to(1.0, (m, n))


@pytest.mark.parametrize(
    ("make", "job", "moves_from"),
    [
        (lambda: membrane(500), workload.QP, "cold"),
        (lambda: membrane(60), workload.QP, "never"),
        (lambda: chain(10**6), workload.QP, "never"),
        (lambda: dense(10**4, 10**5), workload.LASSO, "cold"),
        (lambda: dense(3000, 50_000), workload.LASSO, "warm"),
        (lambda: dense(2000, 20_000), workload.LASSO, "started"),
        (lambda: dense(2000, 20_000), workload.CROSS_VALIDATION, "cold"),
        (lambda: dense(500, 2000), workload.CROSS_VALIDATION, "never"),
    ],
)
def test_auto_weighs_the_work_against_starting_and_compiling(tmp_path, monkeypatch, make, job, moves_from):
    matrix, found = as_operator(make(), "A"), []
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(devices, "_faults", {})
    found.append(workload.gains_from_a_gpu(matrix, job))
    for kernel in range(80):
        (tmp_path / f"{kernel}.cubin").touch()
    found.append(workload.gains_from_a_gpu(matrix, job))
    devices._faults[0] = None
    found.append(workload.gains_from_a_gpu(matrix, job))
    assert found == [stage >= ["cold", "warm", "started", "never"].index(moves_from) for stage in range(3)]


@pytest.mark.slow
@pytest.mark.parametrize("usable", [True, False])
def test_real_cupy_says_whether_it_has_a_device_and_where_its_cache_is(tmp_path, monkeypatch, usable):
    cupy = pytest.importorskip("cupy", reason="CuPy is " + LARGE)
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
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason=NVRTC_MISSING)
    vector = Vector(np.dtype(dtype).char, 0)
    traced = [
        trace(every_operation, [vector, vector, Vector("l", 2), NUMBER], "every_operation"),
        trace(twins.subgradient, [vector] * 6, "subgradient"),
    ]
    code = "".join([fused.cg_source(np.dtype(dtype)), *(kernel.source for kernel in traced)])
    assert_compiles(nvrtc, code, architecture)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 120])
def test_nvrtc_compiles_the_kernels_of_a_batch(architecture):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason=NVRTC_MISSING)
    kinds = [Vector("d", 0, True), Vector("d", 0), NUMBERS, Vector("d", 3, True)]
    for code in (on_cuda.source(), fused.with_header(trace(every_kind_in_rows, kinds, "rows", True).source, 64)):
        assert_compiles(nvrtc, code, architecture)
