"""Inputs of the kinds that broke other solvers, for every method, matrix type and back end."""

import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KINDS, METHODS, chain

from gcg_gpu import ConvergenceWarning

X0 = np.array([[1.0, 2], [1, 1], [0, 1]])
A2 = np.array([[2.0, 1], [1, 2]])
H = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
yH = np.array([4.0, 2, -2, -4])
close = partial(assert_allclose, atol=2e-5)


@pytest.fixture(params=[(method, kind) for method in METHODS for kind in KINDS], ids="-".join)
def solve(request, device):
    settings = {"method": request.param[0], "kind": request.param[1], "tol": 1e-11}
    return SimpleNamespace(**{name: partial(getattr(device, name), **settings) for name in ("qp", "lasso", "path")})


@pytest.mark.parametrize("scale", [1.0, 1e-18, 1e18])
def test_figures_belong_to_x_at_any_scale(solve, scale):
    result = solve.lasso(scale * X0, scale * np.array([1, 4, -1]), 0, lower=0)
    close(result.x, [2.5, 0])
    assert result.objective == pytest.approx(2.75 * scale**2, rel=1e-9, abs=0)


def test_empty_free_set(solve):
    assert solve.lasso(X0, [-1, -1, -1], 0, lower=0).x.tolist() == [0, 0]


def test_ends_at_the_rounding_floor(solve):
    e = 2.0**-20
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = solve.lasso([[1, 1], [1, 1 + e], [0, 0]], [1, 0, 1], 0, lower=e, tol=0)
    assert result.status in ("optimal", "stalled")
    assert_allclose(result.x, [0.49999904632522885, e], rtol=1e-9)


def test_equal_bounds(solve):
    close(solve.qp(A2, [6, 0], 1, lower=[-np.inf, 3], upper=[np.inf, 3]).x, [1, 3])


def test_bad_a_and_b_are_named(solve):
    with pytest.raises(ValueError, match=r"A must be symmetric.*triangle.*A \+ A\.T - diag"):
        solve.qp([[2, 2], [0, 2]], [1, 1])
    for bad in (np.inf, np.nan):
        with pytest.raises(ValueError, match=r"^b must be finite"):
            solve.qp(A2, [4, bad])


def test_not_convex_though_zero_is_stationary(solve):
    with pytest.warns(ConvergenceWarning, match="nonconvex"):
        assert solve.qp([[1, 3], [3, 1]], [0.5, 0.5], 1).status == "nonconvex"


def test_unbounded_and_nearly_so(solve):
    A = [[1, -1], [-1, 1]]
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        result = solve.qp(A, [2, 1], 1)
    close(result.ray, [1, 1], atol=1e-10)
    close(solve.qp(A, [2, 1], 1.75).x, [0.25, 0])


def test_zero_and_infinite_penalties(solve):
    close(solve.lasso(H, yH, [0, 8]).x, [3, 0])
    close(solve.lasso(H, yH, [0, 0]).x, [3, 1])
    result = solve.lasso(H, yH, [np.inf, 2])
    close([*result.x, result.objective], [0, 0.5, 19.5])


@pytest.mark.parametrize("value", [7.0, 0.1])
def test_constant_target(solve, value):
    result = solve.lasso(X0, [value] * 3, 0.75, lower=0, fit_intercept=True)
    assert [*result.x, result.intercept] == [0, 0, value]


@pytest.mark.parametrize("tau", [2.0, [2, 2, 0, 0]])
def test_constant_and_zero_columns(solve, tau):
    result = solve.lasso(np.c_[H, np.full(4, 5), np.zeros(4)], yH + 10, tau, fit_intercept=True)
    close([*result.x, result.intercept], [2.5, 0.5, 0, 0, 10])


def test_exact_ties(solve):
    close(solve.lasso([[1, 1, 0], [0, 1, 1], [1, 0, 1]], [2, 2, 2], 3).x, [0.25] * 3)


def test_sparse_centring(solve):
    result = solve.lasso(H + 1, yH + 10, 2, fit_intercept=True)
    close([*result.x, result.intercept], [2.5, 0.5, 7], atol=1e-4)


def test_path_starts_within_bounds(solve):
    assert solve.path(H, H @ [-50, 2], lower=0, n_taus=2).taus[0] == pytest.approx(8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize(("dtype", "mean"), [(np.float32, 4096), (np.float64, 2.0**40)])
def test_large_means(device, method, kind, dtype, mean):
    X, y = np.tile(H + mean, (2500, 1)).astype(dtype), np.tile(yH, 2500).astype(dtype)
    result = device.lasso(X, y, 5000, fit_intercept=True, method=method, kind=kind)
    assert result.x.dtype == dtype
    close(result.x, [2.5, 0.5], atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_running_residual_is_no_proof(device, method, kind):
    n = 200 if method == "auto" or (method.startswith("gcg") and not device.on_gpu) else 20
    A, b, i = chain(n).toarray().astype(np.float32), np.full(n, 1 / 3, np.float32), np.arange(1, n + 1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = device.qp(A, b, tol=1e-6, method=method, kind=kind)
    assert_allclose(result.x, i * (n + 1 - i) / 6, rtol=2e-3)
    residual = np.abs(A.astype(float) @ result.x - b).max() / b.max()
    assert result.status == "stalled" or (result.status == "optimal" and residual <= 1e-6)
