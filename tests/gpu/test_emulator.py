"""Checks of the emulator itself: CuPy's own routines agree with NumPy's and SciPy's, and mistakes are refused."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from support import NVRTC_MISSING, assert_compiles, chain, regression, to_cupy

from gcg_gpu import solve_lasso, solve_qp
from gcg_gpu._backend import gpu_backend
from gcg_gpu._backend.fused import with_header
from gcg_gpu._backend.rates import Rates
from gcg_gpu._backend.speeds import measured_speeds

rng = np.random.default_rng(0)
X, V = rng.standard_normal((37, 2100)), rng.standard_normal(70_001)
S = sp.csr_matrix(rng.standard_normal((400, 400)) * (rng.random((400, 400)) < 0.02))
CASES = {
    "element-wise": lambda xp, X, v, S: xp.where(v > 0, v * v, xp.sqrt(abs(v))),
    "reductions": lambda xp, X, v, S: xp.stack([v.sum(), v.max(), v.argmax(), xp.count_nonzero(v > 1), v @ v]),
    "dense products": lambda xp, X, v, S: X.sum(axis=0) @ X.T @ X[:, ::2].astype("f"),
    "scans": lambda xp, X, v, S: xp.flatnonzero(v > 0.3).cumsum(),
    "sorts": lambda xp, X, v, S: xp.sort(xp.argpartition(v, 100)[:100]),
    "counting": lambda xp, X, v, S: xp.bincount((abs(v) * 9).astype(int)),
    "sparse slices": lambda xp, X, v, S: S.tocsc()[:, xp.arange(0, 400, 3)][xp.arange(50)].T @ X[0, :50],
    "sparse layouts": lambda xp, X, v, S: S.tocoo().T.tocsr() @ X.T[:400] + (S + S.T).toarray()[:, :37],
}


@pytest.mark.parametrize("case", CASES)
def test_cupy_agrees_with_numpy(cupy, case):
    found = CASES[case](cupy, *map(to_cupy, (X, V, S))).get()
    np.testing.assert_allclose(found, CASES[case](np, X, V, S), rtol=1e-9, atol=1e-9)


def test_arrays_of_another_device_are_refused(cupy, meter):
    twice = cupy.RawKernel('extern "C" __global__ void twice(double* x) { x[threadIdx.x] *= 2; }', "twice")
    matrix = cupy.asarray(X)
    for mistake in (lambda: matrix + 1, lambda: matrix @ matrix.T, lambda: twice((1,), (1,), (matrix,))):
        with cupy.cuda.Device(1), pytest.raises((ValueError, RuntimeError)):
            mistake()


def test_the_meter_counts(cupy, meter):
    with cupy.cuda.Stream() as stream:
        assert float(cupy.asarray(V).max()) == V.max()
    assert (meter.waits, meter.bytes_up, meter.bytes_down, meter.streams) == (1, V.nbytes, 8, {stream.ptr})
    assert meter.peak_pinned >= V.nbytes <= meter.peak_used
    with pytest.raises(MemoryError):
        cupy.empty(1 << 40)


def test_the_measured_speeds_are_the_models(meter):
    model = sys.modules["cupy_emulator.meter"]
    expected = model.MEMORY, model.LINK, model.ARITHMETIC, 2 * model.ARITHMETIC, model.LAUNCH, model.CALL
    np.testing.assert_allclose(measured_speeds(gpu_backend().xp), expected, rtol=0.01)


def test_a_card_with_slow_float64_is_priced_so(meter, monkeypatch):
    model = sys.modules["cupy_emulator.meter"]
    monkeypatch.setattr(model, "ARITHMETIC", model.ARITHMETIC / 30)
    slow, usual = Rates.of_gpu(measured_speeds(gpu_backend().xp)), gpu_backend().rates
    assert slow.resident_gram(10**4, 3000) > 20 * usual.resident_gram(10**4, 3000)


def test_a_looping_kernel_is_charged_for_all_that_it_moves(cupy, meter):
    n, model = 3_000_000, sys.modules["cupy_emulator.meter"]
    vectors = [cupy.ones(n) for _ in range(4)]
    meter.reset()
    gpu_backend().step_to_boundary(*vectors)
    assert meter.launches == 1 and meter.work == pytest.approx(4 * 8 * n / model.MEMORY)


def test_nvrtc_compiles_the_kernels_that_solves_have_traced(meter):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason=NVRTC_MISSING)
    X, y = regression(60, 400, support=30)
    for method in ("auto", "iicg", "gcg2v"):
        solve_lasso(X, y, 20.0, ridge=1.0, upper=1.5, method=method, device="cuda")
    solve_qp(chain(400) @ chain(400), np.ones(400), upper=1e7, device="cuda")
    sources = {traced.source for traced, _ in gpu_backend().kernels._traced.values()}
    assert len(sources) > 20
    code = "".join(source.replace("KERNEL fused_", f"KERNEL k{place}_") for place, source in enumerate(sources))
    assert_compiles(nvrtc, with_header(code), 80)
