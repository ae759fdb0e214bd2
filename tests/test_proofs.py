"""`optimal` means optimal: nearly exact fits, a QP's gap, minimisers that are not unique, and extreme numbers."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import brentq, lsq_linear, nnls
from sklearn.linear_model import LassoLars
from support import HOST, KINDS, METHODS, chain, lasso_objective, qp_objective, reference_qp, regression, violation

from gcg_gpu import ConvergenceWarning, lasso_path, solve_lasso, solve_qp
from gcg_gpu._backend import CPU
from gcg_gpu._inputs.checks import as_penalty
from gcg_gpu._losses import finishing
from gcg_gpu._losses.column_solver import solve_on_columns
from gcg_gpu.estimators import Lasso

DECAYS = np.exp(-np.arange(1, 25)[:, None] * np.arange(1, 17) / 16)
NEARLY_EXACT = DECAYS.sum(axis=1) + 1e-7 * (-1.0) ** np.arange(24)


def relaxometry(m, n, noise):
    times = np.geomspace(1e-3, 3, n)
    X = np.exp(-np.linspace(0.01, 4, m)[:, None] / times)
    clean = X @ sum(np.exp(-0.5 * (np.log(times / centre) / 0.2) ** 2) for centre in (0.02, 0.08, 0.8))
    return X, clean + noise * clean.std() * np.random.default_rng(0).standard_normal(m)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["auto", "gcg1", "gcg4"])
def test_a_nearly_exact_fit_on_nearly_dependent_columns(device, method, kind):
    result = device.lasso(DECAYS, NEARLY_EXACT, 0, lower=0, method=method, kind=kind)
    assert result.objective == pytest.approx(nnls(DECAYS, NEARLY_EXACT)[1] ** 2 / 2, rel=1e-6, abs=0)
    assert result.gap <= 1e-6 * result.objective


@pytest.mark.parametrize("noise", [1e-2, 1e-5, 1e-7])
@pytest.mark.parametrize("shape", [(200, 100), (60, 700)])
def test_a_smooth_kernel_matches_nnls_at_any_tol(shape, noise):
    X, y = relaxometry(*shape, noise)
    least, results = nnls(X, y, maxiter=100_000)[1] ** 2 / 2, {}
    for tol in (1e-2, 1e-4, 1e-6):
        results[tol] = result = solve_lasso(X, y, 0, lower=0, tol=tol)
        assert result.objective - least * (1 + 1e-8) <= result.gap <= tol * result.objective
    assert results[1e-2].n_matvec <= 2 * results[1e-6].n_matvec + 10
    path = lasso_path(X, y, [1e-3, 0], lower=0)
    assert path.objectives[1] == pytest.approx(least, rel=1e-6, abs=0)


def test_the_finish_heeds_weights_an_intercept_and_bounds():
    X, y = relaxometry(80, 30, 1e-6)
    weights = np.arange(80) % 3
    result = solve_lasso(X, y + 2, 0, lower=0, upper=0.7, sample_weight=weights, fit_intercept=True)
    A, b = ((part - np.average(part, 0, weights)).T * np.sqrt(weights) for part in (X, y))
    assert result.objective <= lsq_linear(A.T, b, (0, 0.7), "bvls", tol=1e-15).cost * (1 + 1e-6)


@pytest.mark.parametrize("shape", [(30, 12), (8, 25)])
@pytest.mark.parametrize("seed", range(6))
def test_the_column_solver_alone(shape, seed):
    """From a start with more free coordinates than rows, and with a column twice."""
    X, y = regression(*shape, seed)
    X = X / np.linalg.norm(X, axis=0)
    least = lasso_objective(X, y, 0.05, LassoLars(0.05 / len(y), fit_intercept=False).fit(X, y).coef_)
    X = np.c_[X, X[:, 0]]
    n, bounds = X.shape[1], [(-np.inf, np.inf), (-0.5, 2.0)][seed % 2]
    start, penalty = np.random.default_rng(seed).choice([-0.5, 0, 0.3], n), as_penalty(0.05, *bounds, n, CPU)
    x, theta = solve_on_columns(np.array(X, order="F"), y - X @ start, start, penalty, floor=0.0, expired=bool)
    assert seed % 2 or lasso_objective(X, y, 0.05, x) == pytest.approx(least, rel=1e-9)
    assert (x == np.clip(x, *bounds)).all() and violation(X.T @ (X @ x - y), x, 0.05, *bounds).max() < 1e-12
    assert_allclose(theta, y - X @ x, atol=1e-12)


def test_with_no_proof_only_a_face_too_large_to_factor_is_optimal(monkeypatch):
    X, y = regression(30, 5, noise=1e-12)  # the objective itself has only three or four digits
    with pytest.warns(ConvergenceWarning, match="stalled"):
        assert solve_lasso(X, y, 0).gap > 0
    assert solve_lasso(X, y, 0, atol=1e-20).converged
    monkeypatch.setattr(finishing, "_MAX_ENTRIES", 0)
    assert solve_lasso(X, y, 0).converged


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_fit_ends_at_a_residual_that_is_rounding(method):
    X, y = regression(8, 30)
    result = solve_lasso(X, y, 0, lower=0, method=method)
    assert result.converged and np.linalg.norm(X @ result.x - y) <= 1e-13 * np.linalg.norm(y)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_huge_constant_column_that_its_bound_keeps_from_zero(device, kind):
    X, y = regression(20, 3, noise=1e-7)
    result = device.lasso(np.c_[X, np.full(20, 1e9)], y, 0, lower=[-9, -9, -9, 1], fit_intercept=True, kind=kind)
    assert result.objective == pytest.approx(
        np.linalg.lstsq(np.c_[X, np.ones(20)], y, rcond=None)[1][0] / 2, rel=1e-6, abs=0
    )


def test_npg_where_the_square_of_a_step_overflows():
    X, y = regression(9, 3)
    assert_allclose(
        solve_lasso(1e-120 * X, 1e110 * y, 0, method="npg").x / 1e230, np.linalg.lstsq(X, y, rcond=None)[0], rtol=1e-2
    )


def test_an_exact_fit_of_a_y_with_a_large_mean():
    X, y = regression(300, 50, noise=0)
    assert solve_lasso(X, y + 1e6, 0, fit_intercept=True).intercept == pytest.approx(1e6, rel=1e-14)


@pytest.mark.parametrize("lower", [None, 0])
def test_a_large_exact_fit_is_left_to_cg(monkeypatch, lower):
    rng = np.random.default_rng(0)
    X = sp.csc_matrix(rng.standard_normal((2000, 800)) * (rng.random((2000, 800)) < 0.01))
    x = rng.random(800) * (rng.random(800) < 0.5)
    monkeypatch.setattr(finishing, "solve_on_columns", pytest.fail)
    assert_allclose(solve_lasso(X, X @ x, 0, lower=lower).x, x, atol=1e-11)


@pytest.mark.parametrize("tau", [0.03, 0.1, 0.3])
def test_a_faint_penalty_on_indicators_too_many_to_factor(tau):
    """With the intercept c, a level's coefficient is its mean less c, shrunk by tau over its count."""
    level = np.random.default_rng(0).integers(6000, size=60_000)
    X, y = sp.csc_matrix((np.ones(len(level)), (np.arange(len(level)), level))), np.arange(len(level), dtype=float)
    counts, sums = np.bincount(level), np.bincount(level, y)
    c = brentq(lambda c: np.clip(sums - counts * c, -tau, tau).sum(), 0, y.max())
    x = (sums - counts * c - np.clip(sums - counts * c, -tau, tau)) / np.maximum(counts, 1)
    result = solve_lasso(X, y, tau, fit_intercept=True)
    assert result.status == "optimal"
    assert result.objective - result.gap <= lasso_objective(X, y - c, tau, x) <= result.objective * (1 + 1e-12)


def proven_lower_bound(A, b, tau, lower, upper, w):
    """The formula of docs/tolerances.md."""
    g = A @ w - b
    g = np.where(np.abs(g) <= tau + 1e-14 * (abs(A) @ np.abs(w) + np.abs(b)).max(), np.clip(g, -tau, tau), g)
    u = np.where(g > tau, lower, np.where(g < -tau, upper, np.clip(0, lower, upper)))
    return g @ u + np.sum(tau * np.abs(u)) - w @ (A @ w) / 2


BOXES = {"none": (-np.inf, np.inf), "one side": (0.0, np.inf), "finite": (-1.0, 3.0), "huge": (-1e20, 1e20)}


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("tau", [0.0, 0.05])
@pytest.mark.parametrize("kind", KINDS)
def test_a_qp_is_proven_by_the_manuals_formula(device, kind, tau, box):
    A, b = sp.kronsum(chain(18), chain(18)).toarray(), np.sin(np.arange(324) / 30) / 2
    lower, upper = BOXES[box]
    result = device.qp(A, b, tau, lower=lower, upper=upper, kind=kind)
    error = qp_objective(A, b, tau, result.x) - proven_lower_bound(A, b, tau, lower, upper, result.dual)
    assert -1e-9 <= error <= result.gap + 1e-9 <= 1e-3 * abs(result.objective)


@pytest.mark.parametrize("A", [chain(6000), sp.kronsum(chain(90), chain(90)).tocsr()], ids=["chain", "grid"])
def test_a_face_too_large_for_a_dense_factor_is_proven_too(A):
    b = np.sin(np.arange(A.shape[0]) / 1500) * 1e-3
    result = solve_qp(A, b, lower=0)
    assert result.objective - proven_lower_bound(A, b, 0, 0, np.inf, result.dual) <= 1.001 * result.gap + 1e-9
    assert result.gap <= 1e-3 * abs(result.objective)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("least", [1e-10, 1e-12, 1e-14])
def test_a_small_gradient_is_not_taken_for_a_small_error(device, kind, least):
    Q, d = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 50)))[0], np.geomspace(1, least, 50)
    result = device.qp(Q * d @ Q.T, Q @ np.sqrt(d), kind=kind)
    rounding = 1e-16 / least  # in A's entries, which moves the optimum from −25
    assert result.objective + 25 <= min(result.gap, 25e-4) + rounding


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::gcg_gpu.ConvergenceWarning")
def test_a_qps_gap_holds_far_from_the_optimum(method):
    X, y = regression(30, 15)
    A, b = X.T @ X, X.T @ y
    for steps in (0, 1, 3):
        result = solve_qp(A, b, 1.0, lower=-1, upper=1.2, method=method, max_iter=steps)
        assert result.objective - reference_qp(A, b, 1.0, -1, 1.2) <= result.gap


@pytest.mark.parametrize("kind", KINDS)
def test_numbers_too_small_to_square_are_named_where_they_matter(device, kind):
    X = [[1, 1e-170], [-1, 1e-170]]
    with pytest.raises(ValueError, match="column 1 is too small to square"):
        device.lasso(X, [2, 0], 0, kind=kind)
    with pytest.raises(ValueError, match="column 1 is too small to square"):
        device.path(X, [2, 0], [1, 0], kind=kind)
    assert_allclose(device.lasso(X, [2, 0], 1, kind=kind).x, [0.5, 0])
    with pytest.raises(ValueError, match="y is too small to square"):
        device.lasso([[1], [2]], [1e-170, 1e-170], 0, kind=kind)
    assert device.lasso([[1], [2]], [1e-170, 1e-170], 1, kind=kind).x == 0


def test_float32_does_not_drift_along_a_null_direction():
    X = np.eye(3, dtype=np.float32)[[0, 1, 2, 0, 1, 2]]
    model = Lasso(0).fit(X, np.float32([1, 2, 4, 2, 3, 5]))
    assert np.abs(model.coef_).max() < 3
    assert_allclose(model.predict(X[:3]), [1.5, 2.5, 4.5], atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_x_stays_near_the_least_minimiser(method, kind, dtype):
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(6)[rng.integers(6, size=90)] for _ in range(2)])
    y, form = X @ rng.standard_normal(12) + 5 + rng.standard_normal(90), HOST.matrix
    X, y = X.astype(dtype), y.astype(dtype)
    centred = (X - X.mean(axis=0, dtype=float), y - y.mean())
    for result, (M, v) in (
        (solve_lasso(form(X, kind), y, 0, fit_intercept=True, method=method), centred),
        (solve_qp(form(X.T @ X, kind), X.T @ y, method=method), (X, y)),
    ):
        assert np.linalg.norm(result.x) <= 2 * np.linalg.norm(np.linalg.lstsq(M, v, rcond=1e-5)[0])


def test_float32_rounding_alone_does_not_make_a_qp_unbounded():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 150)) @ rng.standard_normal((150, 300))
    y = X @ rng.standard_normal(300)
    result = solve_qp(np.float32(X.T @ X), np.float32(X.T @ y))
    assert np.linalg.norm(result.x) <= 2 * np.linalg.norm(np.linalg.lstsq(X, y, rcond=1e-9)[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_row_of_weight_zero_does_not_hide_a_large_mean(device, method, kind):
    X, settings = [[0], [1e9 + 1], [1e9 + 2], [1e9 + 3]], {"sample_weight": [0, 1, 1, 1], "fit_intercept": True}
    assert device.lasso(X, [0, 1, 2, 3], 0.5, method=method, kind=kind, **settings).x == pytest.approx(0.75, rel=1e-3)


def test_a_direction_that_only_float32_rounding_makes_concave_is_not_followed_for_ever():
    rng = np.random.default_rng(12)
    X = rng.standard_normal((8, 8)) * np.geomspace(1, 1e-5, 8) @ np.linalg.qr(rng.standard_normal((8, 8)))[0]
    with pytest.warns(ConvergenceWarning):
        result = solve_qp((X.T @ X).astype(np.float32), rng.standard_normal(8), 0.3)
    assert result.status in ("stalled", "unbounded") and result.n_iter < 500 and np.isfinite(result.objective)


@pytest.mark.parametrize("seed", range(20))
def test_an_exact_fit_beside_a_penalty_that_must_be_paid(seed):
    """Two rows count, and three free columns fit them. The last coefficient is held at 0.3, so F* = 0.3 and θ = 0."""
    X, y = regression(4, 4, seed)
    X[1::2] *= 1e6
    lower, upper = [-np.inf] * 3 + [0.3], [np.inf] * 3 + [0.3]
    result = solve_lasso(X, y, [0, 0, 0, 1], lower=lower, upper=upper, sample_weight=[1, 0, 1, 0])
    assert result.converged and result.objective == pytest.approx(0.3)
    assert np.abs(X[:, :3].T @ result.dual).max() <= 1e-14 * np.abs(result.dual).sum()
