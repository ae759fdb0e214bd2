"""The CUDA path on the stand-in: budgets, fallbacks and the kernels' own check."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from standin import meter
from support import METHODS, assert_proven, chain, regression, tau_max

from gcg_gpu import _placement, solve_lasso, solve_qp
from gcg_gpu._backend import CPU, conjugate_gradient, fused, gpu_backend, twins
from gcg_gpu._cli import main
from gcg_gpu.estimators import LassoCV

M, N = 70, 3001


@pytest.fixture
def wide():
    X, y = regression(M, N)
    return X, y, 0.3 * tau_max(X, y)


@pytest.fixture
def eager(monkeypatch):
    """Under `auto`, every problem is big enough for a GPU."""
    monkeypatch.setattr(_placement, "GPU_MIN_COST", 0)


def test_import_leaves_cupy_and_the_extras_alone():
    code = "import sys, gcg_gpu._cli; assert not {'cupy', 'sklearn', 'dask', 'matplotlib', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_stand_in_is_strict(cupy):
    x = cupy.ones(3)
    for mistake in (
        lambda: x + np.ones(3),
        lambda: np.ones(3) * x,
        lambda: np.asarray(x),
        lambda: x.max(initial=0),
    ):
        with pytest.raises(TypeError):
            mistake()
    meter.reset()
    assert float(x[x > 0].sum()) == 3 and meter.waits == 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 257, 300_000])  # the last needs the grid-stride loop
def test_kernels_match_their_twins(device, dtype, n):
    backend, rng = gpu_backend() if device.on_gpu else CPU, np.random.default_rng(n)
    x, g = rng.integers(-2, 3, n).astype(dtype), rng.standard_normal(n).astype(dtype)
    host = [
        x,
        g,
        (rng.random(n) < 0.7).astype(dtype),
        np.full(n, -2, dtype),
        np.full(n, 2, dtype),
        np.ones(n, dtype),
    ]
    on_device = [backend.upload(array) for array in host]
    v, held, norms = backend.subgradient(*on_device)
    left = np.where(x > -2, g + np.where(x > 0, host[2], -host[2]), -np.inf)
    right = np.where(x < 2, g + np.where(x < 0, -host[2], host[2]), np.inf)
    np.testing.assert_allclose(backend.download(v), np.clip(0, left, right), atol=1e-6)
    np.testing.assert_array_equal(backend.download(held), (np.abs(x) == 2) | ((x == 0) & (host[2] > 0)))
    np.testing.assert_allclose(norms, twins.subgradient(np, *host)[2], rtol=1e-6)
    x, box = on_device[0] / 3, on_device[3:5]
    step = backend.step_to_boundary(x, on_device[1], *box)
    assert step == pytest.approx(((2 * np.sign(g) - host[0] / 3) / g).min(), rel=1e-6)
    assert np.abs(backend.download(backend.trial_point(x, on_device[1], step, *box))).max() == 2


def test_a_cg_step_costs_five_launches_and_far_below_one_wait(cupy):
    backend, n = gpu_backend(), 600
    A, ones = backend.sparse.csr_matrix(chain(n)), cupy.ones(n)
    settings = {"intervals": (-1e9 * ones, 1e9 * ones), "limit": 1e-6 * ones, "expired": bool}
    start, residual = 0 * ones, -ones
    backend.fused(ones.dtype)
    meter.reset()
    found = conjugate_gradient(backend, A.__matmul__, start, residual, ones, max_steps=1000, **settings)
    assert found.steps >= 300 and meter.products <= found.steps + 8
    assert meter.launches <= 5 * meter.products + 10 and meter.waits <= found.steps / 6
    np.testing.assert_allclose(chain(n) @ found.x.get(), 1, atol=2e-6)


@pytest.mark.parametrize("method", ["gcg1", *(pytest.param(name, marks=pytest.mark.slow) for name in ("gcg4", "auto"))])
def test_whole_solves_keep_the_budget(cupy, method):
    A = chain(1100)
    on_device = gpu_backend().sparse.csr_matrix(A)
    operator = sys.modules["cupyx.scipy.sparse.linalg"].LinearOperator(A.shape, on_device.__matmul__, dtype=float)
    meter.reset()
    assert solve_qp(operator, cupy.ones(1100), lower=0, method=method, tol=1e-3).converged
    assert meter.products > 500
    if method != "auto":  # that one turns to a block, for which it fetches a product a column
        assert meter.waits <= meter.products
    assert meter.launches <= 8 * meter.products


@pytest.mark.parametrize("method", ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in METHODS[1:])])
@pytest.mark.parametrize("convert", [np.asarray, sp.csc_matrix])
def test_the_matrix_goes_up_once_and_no_long_vector_comes_down(cupy, wide, method, convert):
    X, y, tau = wide
    gpu_backend().fused(np.dtype(float))
    meter.reset()
    result = solve_lasso(convert(X), y, tau, device="cuda", method=method, tol=1e-3)
    assert result.device == "cuda:0" and isinstance(result.x, np.ndarray)
    assert_proven(X, y, tau, result, 1e-3)
    assert meter.uploads.count((M, N)) == 1
    assert meter.downloads[-2:] == [(N,), (M,)]  # the result: x and the dual point
    assert not [shape for shape in meter.downloads[:-2] if shape == (M,) or N in shape]


def test_a_banded_qp_stays_on_the_device(cupy):
    gpu_backend().fused(np.dtype(float))
    meter.reset()
    assert solve_qp(chain(2000), np.full(2000, 1e-3), upper=100, device="cuda").converged
    assert [shape for shape in meter.downloads if 2000 in shape] == [(2000,)]


def test_auto_moves_only_what_gains_and_fits(cupy, wide, monkeypatch):
    assert solve_lasso(*wide).device == "cpu"
    monkeypatch.setattr(_placement, "GPU_MIN_COST", 0)
    assert solve_lasso(*wide).device == "cuda:0"
    meter.limit = meter.used + wide[0].nbytes
    assert solve_lasso(*wide).device == "cpu"


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_a_matrix_too_large_for_the_device_stays_on_the_host(cupy, fit_intercept):
    X, y = regression(400, N)
    meter.limit = meter.used + X.nbytes // 3
    result = solve_lasso(X, y, 0.1 * tau_max(X, y), device="cuda", fit_intercept=fit_intercept)
    assert result.device == "cuda:0"
    assert_proven(X - fit_intercept * X.mean(axis=0), y - fit_intercept * y.mean(), 0.1 * tau_max(X, y), result)
    blocks = [shape[1] for shape in meter.uploads if len(shape) == 2 and shape[0] == 400]
    assert blocks and max(blocks) < N / 4  # only working sets went up


@pytest.mark.parametrize("on_device", [False, True])
def test_out_of_memory_mid_solve(cupy, wide, eager, on_device):
    X, y, tau = wide[0], wide[1], wide[2] / 30
    seen = []

    def squeeze(progress):
        seen.append(progress)
        meter.limit = 0 if progress.n_iter == 1 else meter.ROOMY

    with pytest.warns(UserWarning, match="ran out of memory.*CPU"):
        result = solve_lasso(cupy.asarray(X) if on_device else X, y, tau, callback=squeeze)
    assert result.device == "cpu" and result.converged and isinstance(result.x, np.ndarray) != on_device
    assert [progress.n_iter for progress in seen] == list(range(1, result.n_iter + 1))
    with pytest.raises(RuntimeError, match=r"out of memory.*device='auto'"):
        solve_lasso(X, y, tau, callback=squeeze, device="cuda")


FAULTS = {
    "no CuPy": (
        lambda cupy: mock.patch.dict(sys.modules, cupy=None),
        r"not installed.*pip install '\.\[cuda12\]'",
    ),
    "no driver": (
        lambda cupy: mock.patch.object(
            cupy.cuda.runtime, "getDeviceCount", side_effect=RuntimeError("cudaErrorInsufficientDriver")
        ),
        "InsufficientDriver.*--gpus all",
    ),
    "no library": (
        lambda cupy: mock.patch.object(cupy.ndarray, "__matmul__", side_effect=ImportError("libcublas.so.12")),
        "libcublas.*pip install",
    ),
    "no memory": (lambda cupy: mock.patch.object(meter, "limit", 0), "too little free memory"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_without_a_usable_gpu(cupy, wide, eager, fault, capsys):
    patch, reason = FAULTS[fault]
    with patch(cupy):
        assert solve_lasso(*wide).device == "cpu"
        with pytest.raises(RuntimeError, match=reason) as error:
            solve_lasso(*wide, device="cuda")
        assert main(["info"]) == 0
        assert str(error.value) in capsys.readouterr().out
        assert main(["check", "--device", "cuda"]) == 2


def test_a_device_that_is_not_there(cupy, wide):
    with pytest.raises(RuntimeError, match="no device cuda:3"):
        solve_lasso(*wide, device="cuda:3")


@pytest.mark.parametrize(("old", "new"), [("beta * d[i]", "d[i]"), ("KERNEL cg_start(", "KERNEL cg_start(Index")])
def test_a_wrong_kernel_warns_and_its_twin_takes_over(cupy, wide, monkeypatch, old, new):
    source = fused.source
    monkeypatch.setattr(fused, "source", lambda dtype: source(dtype).replace(old, new))
    with pytest.warns(UserWarning, match="kernels are not used"):
        result = solve_lasso(*wide, device="cuda", method="gcg4")
    assert_proven(*wide, result)


def test_host_operator_and_cpu_solve_of_device_input(cupy, wide):
    X, y, tau = wide
    assert_proven(X, y, tau, solve_lasso(sp.linalg.aslinearoperator(X), y, tau, device="cuda"))
    result = solve_lasso(cupy.asarray(X), cupy.asarray(y), tau, device="cpu")
    assert result.device == "cpu" and isinstance(result.x, cupy.ndarray)


def test_estimator_on_device_arrays(cupy):
    X, y = regression(40, 8)
    model = LassoCV(alphas=5, cv=2).fit(cupy.asarray(X), cupy.asarray(y))
    np.testing.assert_allclose(model.predict(cupy.asarray(X)).get(), LassoCV(alphas=5, cv=2).fit(X, y).predict(X))


def test_check_and_info(device, capsys):
    assert main(["check", "--device", "cuda" if device.on_gpu else "cpu"]) == main(["info"]) == 0
    printed = capsys.readouterr().out
    assert printed.count(" ok ") == 4 and (not device.on_gpu or "fused kernels checked" in printed)
