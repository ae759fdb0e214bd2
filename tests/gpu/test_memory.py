"""Tight memory, and the peak."""

import gc
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import scipy.sparse as sp
from support import assert_proven, chain, on_host, regression, tau_max, to_cupy, violation, wide_lasso

from gcg_gpu import ConvergenceWarning, lasso_path, solve_lasso, solve_qp
from gcg_gpu._prepared.path import PathSolver
from gcg_gpu.estimators import LassoCV

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def pool(cupy):
    pool = cupy.get_default_memory_pool()
    yield pool
    pool.set_limit(0)


def limit_to(pool, spare_bytes):
    gc.collect()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + int(spare_bytes))


@pytest.mark.parametrize("share", [0.15, 0.5, 1.2, 1.6, 2.0, 4.0])
@pytest.mark.parametrize("form", ["float64", "float32", "sparse"])
def test_cuda_solves_under_any_limit(pool, form, share):
    X, y = regression(300, 3000)
    X = X.astype(np.float32) if form == "float32" else X * (np.abs(X) > 1) if form == "sparse" else X
    tau, centred = 0.1 * tau_max(X, y), X - X.mean(axis=0, dtype=float)
    limit_to(pool, max(share * X.nbytes, 8 * 40 * 3000))
    result = solve_lasso(sp.csc_matrix(X) if form == "sparse" else X, y, tau, fit_intercept=True, device="cuda")
    assert result.device == "cuda:0"
    assert_proven(centred, y - y.mean(), tau * (1 + 1e-12), result, 1e-4)


@pytest.mark.parametrize("order", "CF")
def test_a_matrix_that_leaves_room_only_for_the_vectors(pool, order):
    X, y = regression(300, 3000, support=60)
    on_device, tau = to_cupy(np.asarray(X, order=order)), 0.02 * tau_max(X, y)
    limit_to(pool, 8 * 40 * 3000)
    result = solve_lasso(on_device, y, tau, device="cuda")
    assert result.device == "cuda:0"
    assert_proven(X, y, tau, on_host(result))


def test_paths_folds_and_qps_under_a_limit_that_holds_only_the_vectors(pool):
    X, y = regression(100, 1500)
    A, b, bent = X.T @ X + np.eye(1500), X.T @ y, (chain(1500) - 1e-5 * sp.identity(1500)).tocsr()
    limit_to(pool, 8 * 40 * 1500)
    path = lasso_path(X, y, n_taus=50, tau_ratio=0.3, device="cuda")
    np.testing.assert_allclose(path.objectives, lasso_path(X, y, path.taus, device="cpu").objectives, rtol=2e-6)
    models = [LassoCV(alphas=3, cv=2, eps=0.3, device=device).fit(X, y) for device in ("cuda", "cpu")]
    np.testing.assert_allclose(models[0].mse_path_, models[1].mse_path_, rtol=1e-4)
    x = solve_qp(A, b, 50.0, device="cuda").x
    assert violation(A @ x - b, x, 50.0).max() < 1e-5 * b.max()
    with pytest.warns(ConvergenceWarning, match="nonconvex"):
        solve_qp(bent, np.arange(1, 1501) / 1501 - 0.49, device="cuda")


def test_a_fold_that_runs_out_frees_the_matrix_that_the_whole_fit_holds(pool, monkeypatch):
    (X, y), in_use = regression(300, 3000), []
    solve = PathSolver.solve

    def short_of_memory_once(*arguments):
        in_use.append(pool.used_bytes())
        if len(in_use) == 1:
            raise MemoryError
        return solve(*arguments)

    monkeypatch.setattr(PathSolver, "solve", short_of_memory_once)
    found = LassoCV(alphas=2, cv=2, eps=0.5, device="cuda").fit(X, y)
    assert in_use[1] < in_use[0] - X.nbytes / 2
    np.testing.assert_allclose(found.coef_, LassoCV(alphas=2, cv=2, eps=0.5).fit(X, y).coef_, atol=1e-6)


def test_a_limit_below_the_vectors_is_named(pool):
    limit_to(pool, 50_000)
    with pytest.raises(RuntimeError, match=r"too little free memory.*vectors.*device='auto'"):
        solve_lasso(*wide_lasso(), device="cuda")


def test_auto_moves_only_what_gains_and_fits(pool, request):
    problem = wide_lasso()
    assert solve_lasso(*problem).device == "cpu"
    request.getfixturevalue("eager")
    assert solve_lasso(*problem).device == "cuda:0"
    limit_to(pool, problem[0].nbytes)
    assert solve_lasso(*problem).device == "cpu"


def test_only_working_sets_of_a_matrix_too_large_go_up(pool, meter):
    X, y = regression(400, 3001)
    limit_to(pool, X.nbytes // 2)
    result = solve_lasso(X, y, 0.1 * tau_max(X, y), device="cuda")
    assert_proven(X, y, 0.1 * tau_max(X, y), result)
    assert meter.calls["gemmEx"] > 0 and meter.bytes_up < X.nbytes / 4


@contextmanager
def squeezing(pool):
    """A callback after whose first call the pool may not grow, and someone else holds what it has spare."""
    seen, taken = [], []

    def squeeze(progress):
        seen.append(progress.n_iter)
        if progress.n_iter == 1:
            pool.free_all_blocks()
            pool.set_limit(1)
            with suppress(MemoryError):
                while True:
                    taken.append(pool.malloc(512))
        else:
            taken.clear()  # room for the result

    yield squeeze
    assert seen == list(range(1, len(seen) + 1))


@pytest.mark.parametrize("order", [None, "C", "F"], ids=["host", "C", "F"])
def test_auto_finishes_on_the_cpu_when_memory_runs_out(pool, eager, order):
    X, y, tau = wide_lasso()
    given = X if order is None else to_cupy(np.asarray(X, order=order))
    with squeezing(pool) as squeeze, pytest.warns(UserWarning, match="ran out of memory.*CPU"):
        result = solve_lasso(given, y, tau / 30, callback=squeeze)
    assert result.device == "cpu" and isinstance(result.x, np.ndarray) == (order is None)
    assert_proven(X, y, tau / 30, on_host(result))


PEAKS = {
    "wide": (1000, 12_500, np.float64, "C"),
    "wide float32": (2000, 12_500, np.float32, "F"),
    "tall float32": (100_000, 250, np.float32, "C"),
}


@pytest.mark.parametrize("case", PEAKS)
def test_the_peak_stays_under_its_bound(pool, meter, case):
    m, n, dtype, order = PEAKS[case]
    X, y = regression(m, n, support=200)
    X, before = X.astype(dtype, order=order), pool.used_bytes()
    settings = {"fit_intercept": True, "sample_weight": 1 + np.arange(m) % 2}
    assert solve_lasso(X, y, 0.15 * tau_max(X, y), device="cuda", **settings).converged
    assert X.nbytes <= meter.peak_used - before <= meter.peak_held < 1.3 * X.nbytes
    assert meter.peak_pinned < X.nbytes / 8


@pytest.mark.parametrize("order", "CF")
def test_a_face_that_fills_its_room_keeps_the_peak(pool, meter, order):
    X, y = regression(1600, 7900, support=600)
    X, weights = np.asarray(X, order=order), 1 + np.arange(1600) % 2
    assert solve_lasso(X, y, 0.03 * tau_max(X, y), device="cuda", fit_intercept=True, sample_weight=weights).converged
    assert meter.calls["potrf"] and 1.15 * X.nbytes < meter.peak_held < 1.3 * X.nbytes


def test_a_block_as_large_as_the_matrix_is_not_formed_on_the_device(pool, meter):
    n = 3600
    A, b = 0.9 ** np.abs(np.subtract.outer(*2 * [np.arange(n)])), np.random.default_rng(0).standard_normal(n)
    result = solve_qp(A, b, device="cuda")
    np.testing.assert_allclose(A @ result.x, b, atol=1e-5)
    assert A.nbytes <= meter.peak_held < 1.3 * A.nbytes


def test_a_large_sparse_matrix_is_not_pinned(meter):
    X, y, tau = wide_lasso(500, 4000)
    assert_proven(X, y, tau, solve_lasso(sp.csc_matrix(X), y, tau, device="cuda"))
    assert meter.peak_pinned < X.nbytes / 8


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix])
def test_memory_is_free_as_soon_as_a_solve_returns(pool, convert):
    X, y, tau = wide_lasso()
    gc.collect()
    gc.disable()
    try:
        before = pool.used_bytes()
        solve_lasso(convert(X), y, tau, device="cuda")
        lasso_path(convert(X), y, [tau], device="cuda")
        assert pool.used_bytes() == before
    finally:
        gc.enable()


def test_memory_in_another_allocators_pool_counts_as_free(cupy, meter, eager):
    X, y, tau = wide_lasso()
    other, allocator = cupy.cuda.MemoryPool(), cupy.cuda.get_allocator()
    other.malloc(cupy.cuda.runtime.memGetInfo()[0] - 4096)  # freed at once, but kept from the driver
    cupy.cuda.set_allocator(other.malloc)
    try:
        assert solve_lasso(X, y, tau).device == "cuda:0"
    finally:
        cupy.cuda.set_allocator(allocator)
        gc.collect()
        other.free_all_blocks()
