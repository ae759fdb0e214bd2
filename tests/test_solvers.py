"""Agreement with closed forms, optimality conditions and independent solvers."""

import re
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.linear_model import ElasticNet, LassoLars
from support import (
    HOST,
    KINDS,
    METHODS,
    assert_proven,
    chain,
    lasso_objective,
    qp_objective,
    reference_qp,
    regression,
    tau_max,
    violation,
)

import gcg_gpu
from gcg_gpu import ConvergenceWarning, solve_lasso, solve_qp
from gcg_gpu._backend import BandFactor
from gcg_gpu._inputs.matrices import as_operator
from gcg_gpu._problem import ReducedHessian


@pytest.mark.parametrize("shape", ["definite", "singular", "bounded", "box"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_qp_matches_lbfgsb(device, method, kind, shape):
    X, y = regression(6 if shape == "singular" else 30, 9, seed=1)
    A, b, tau = X.T @ X, X.T @ y, 0 if shape == "box" else 2.0
    bounds = {}
    if shape in ("bounded", "box"):
        bounds = {"lower": np.array([-1, 0.5, -np.inf] * 3), "upper": np.array([1, np.inf, -0.01] * 3)}
    result = device.qp(A, b, tau, method=method, kind=kind, **bounds)
    assert result.converged and result.method == method
    assert -1e-8 <= result.objective - reference_qp(A, b, tau, **bounds) <= result.gap <= 1e-4 * abs(result.objective)
    assert result.objective == pytest.approx(reference_qp(A, b, tau, **bounds), rel=1e-8)
    assert result.objective == pytest.approx(qp_objective(A, b, tau, result.x), rel=1e-12)
    assert violation(A @ result.x - b, result.x, tau, **bounds).max() <= 3e-6 * np.abs(b).max()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_lasso_matches_lars(device, method, kind, dtype):
    X, y = (part.astype(dtype) for part in regression(25, 70, seed=2))
    tau = 0.2 * tau_max(X, y)
    result = device.lasso(X, y, tau, method=method, kind=kind)
    X, y = X.astype(float), y.astype(float)
    least = lasso_objective(X, y, tau, LassoLars(tau / 25, fit_intercept=False).fit(X, y).coef_)
    assert result.x.dtype == dtype
    assert lasso_objective(X, y, tau, result.x.astype(float)) - least <= result.gap
    assert_proven(X, y, tau, result, 1e-6 if dtype == np.float64 else 1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_weighted_elastic_net_with_intercept(device, method, kind):
    X, y = regression(30, 12, seed=3)
    X, weights = (X + 1) * (np.abs(X) > 0.4), np.random.default_rng(0).integers(0, 4, 30).astype(float)
    total, settings = weights.sum(), {"sample_weight": weights, "fit_intercept": True}
    result = device.lasso(X, y, 0.1 * total, ridge=0.1 * total, tol=1e-11, method=method, kind=kind, **settings)
    expected = ElasticNet(0.2, l1_ratio=0.5, tol=1e-14).fit(X, y, sample_weight=weights)
    assert_allclose([*result.x, result.intercept], [*expected.coef_, expected.intercept_], atol=2e-5)
    theta, used = result.dual, weights > 0  # the dual problem, as the manual states it
    excess = np.maximum(np.abs(X.T @ theta) - 0.1 * total, 0)
    bound = theta @ y - np.sum(theta[used] ** 2 / weights[used]) / 2 - excess @ excess / (0.2 * total)
    assert abs(theta.sum()) < 1e-10 and bound == pytest.approx(result.objective, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(40, 12), (8, 30)])
def test_nnls_matches_scipy(device, method, shape):
    X, y = regression(*shape, noise=1.0)
    result = device.lasso(X, y, 0, lower=0, method=method)
    assert result.x.min() >= 0
    assert result.objective == pytest.approx(nnls(X, y)[1] ** 2 / 2, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [0, 1, 3, 10])
@pytest.mark.filterwarnings("ignore::gcg_gpu.ConvergenceWarning")
def test_gap_bounds_the_error_far_from_the_optimum(method, steps):
    X, y = regression(20, 15, seed=4)
    tau, lower = np.r_[0, 0, np.linspace(0.1, 3, 13)], np.r_[-np.inf, 0, np.full(13, -0.5)]
    for settings in ({"tau": 1.0}, {"tau": tau}, {"tau": tau, "lower": lower, "upper": 1.2}):
        result = solve_lasso(X, y, method=method, max_iter=steps, **settings)
        least = reference_qp(X.T @ X, X.T @ y, **settings) + y @ y / 2
        assert result.n_iter <= steps
        assert result.gap is None or result.gap >= result.objective - least - 1e-12
    assert solve_lasso(X, y, 1.0, method=method, max_iter=steps).gap is not None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", "CF")
def test_working_sets_on_a_wide_problem(device, kind, order):
    X, y = regression(120, 2500, seed=5, support=40)
    X = np.asarray(X * (np.abs(X) > 1), order=order)
    tau = 0.01 * tau_max(X, y)
    result = device.lasso(X, y, tau, kind=kind)
    assert_proven(X, y, tau, result)
    assert kind == "operator" or result.n_matvec < 40


def test_corrected_dual_on_columns_of_very_different_sizes(device):
    rng = np.random.default_rng(0)
    X = np.linalg.qr(rng.standard_normal((256, 60)))[0].T * np.minimum(np.arange(1.0, 257) ** 3, 1e6)
    y = X @ (rng.random(256) < 0.04) + 1e-5 * rng.standard_normal(60)
    result = device.lasso(X, y, 1.0, tol=1e-9)
    theta = result.dual
    assert result.converged and np.abs(X.T @ theta).max() <= 1
    assert np.abs(result.x).sum() - result.x @ (X.T @ theta) <= 1e-8 * result.objective


@pytest.mark.parametrize("tau", [0.0, 2e-4])
def test_beam_on_an_obstacle(device, tau):
    n = 400
    t = np.arange(1, n + 1) / (n + 1)
    A, b = (chain(n) @ chain(n)).toarray() * (n + 1.0) ** 3, np.full(n, -10 / (n + 1))
    floor = -1e-3 * (0.3 + 0.5 * np.sin(4 * np.pi * t))
    result = device.qp(A, b, tau, lower=floor, upper=1.0, kind="sparse")
    assert result.converged and result.n_matvec < 60
    gradient, start = A @ result.x - b, np.maximum(floor, 0)
    assert violation(gradient, result.x, tau, floor, 1.0).max() <= 1e-6 * np.abs(A @ start - b).max()


@pytest.mark.parametrize("seed", range(12))
def test_banded_problems_between_two_obstacles(seed):
    rng, n = np.random.default_rng(seed), 300
    t = np.linspace(0, 1, n)
    differences = sp.csr_matrix(np.diff(np.eye(n), 1 + seed % 2, axis=0))  # singular: a free string or beam
    A, b = differences.T @ differences * n ** (1 + seed % 2), np.sin(rng.uniform(2, 20) * t) / n
    lower = 0.02 * (np.sin(rng.uniform(2, 20) * t) - 0.7)
    upper, tau = np.where(rng.random(n) < 0.01, lower, lower + 0.03), 0.3 / n * (seed % 3 == 0)
    result = solve_qp(A, b, tau, lower=lower, upper=upper, tol=1e-9)
    assert result.converged and result.n_matvec < 80
    assert violation(A @ result.x - b, result.x, tau, lower, upper).max() <= 1e-6 * np.abs(b).max()


def test_a_stalled_beam_does_not_keep_looking_for_a_ray():
    with (
        mock.patch("gcg_gpu._losses.quadratic_form.QuadraticForm.find_ray", return_value=None) as search,
        pytest.warns(ConvergenceWarning, match="stalled"),
    ):
        result = solve_qp(chain(800) @ chain(800), np.ones(800), lower=0, tol=1e-12)
    assert search.call_count <= 4 < result.n_iter


def test_collinear_columns_stored_as_sparse_are_not_left_to_cg():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 600)).cumsum(axis=1) + 30 * rng.standard_normal((60, 1))
    y = X[:, ::50] @ rng.standard_normal(12) + rng.standard_normal(60)
    tau = 1e-5 * tau_max(X, y)
    with mock.patch.object(ReducedHessian, "product", autospec=True, side_effect=ReducedHessian.product) as product:
        assert_proven(X, y, tau, solve_lasso(sp.csc_matrix(X), y, tau))
    assert product.call_count < 300


def test_shuffled_chain_with_flat_bounds(device):
    n = 3000
    order = np.random.default_rng(0).permutation(n)
    b = np.r_[1.0, np.zeros(n - 2), 1.0]
    result = device.qp(chain(n)[order][:, order], b[order], lower=0, upper=0.9, kind="sparse")
    assert_allclose(result.x, 0.9, atol=1e-6)
    assert result.n_matvec < 200


def test_a_barely_indefinite_band_is_nonconvex(device):
    """Its least eigenvalue is 2 − 2cos(π/1501) − 1e-5 = −5.6e-6, and it is too large for the outright check."""
    A, b = chain(1500) - 1e-5 * sp.identity(1500), np.arange(1, 1501) / 1501 - 0.49
    with pytest.warns(ConvergenceWarning, match="nonconvex"):
        device.qp(A, b, kind="sparse")


def test_newton_hands_a_singular_band_back_to_cg():
    """The dual of total-variation denoising."""
    side = 24
    line, unit = sp.csr_matrix(np.diff(np.eye(side), axis=0)), sp.identity(side)
    D = sp.vstack([sp.kron(line, unit), sp.kron(unit, line)]).tocsr()
    image = np.kron(np.eye(2), np.ones((12, 12))).ravel() + 0.1 * np.random.default_rng(0).standard_normal(side**2)
    A, b = D @ D.T, D @ image
    result = solve_qp(A, b, lower=-0.3, upper=0.3, tol=1e-8)
    assert violation(A @ result.x - b, result.x, 0, -0.3, 0.3).max() < 1e-7 and result.n_iter < 30


def test_obstacle_on_a_grid(device):
    A, b = sp.kronsum(chain(24), chain(24)).toarray(), np.ones(576)
    result = device.qp(A, b, lower=0, upper=25, kind="sparse")
    assert result.objective == pytest.approx(reference_qp(A, b, 0, 0, 25), rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["sparse", "operator"])
def test_negative_curvature_is_met_on_the_way(method, kind):
    A = sp.diags([-1.0, 1.0, -1.0], [-1, 0, 1], shape=(1200, 1200), format="csr")
    with pytest.warns(ConvergenceWarning, match="nonconvex"):
        solve_qp(A if kind == "sparse" else sp.linalg.aslinearoperator(A), np.ones(1200), method=method)


@pytest.mark.parametrize("method", ["auto", "gcg2v", "fista"])
def test_large_unbounded_problem(method):
    A = sp.kronsum(chain(35), chain(35)).tolil()
    A.setdiag(A.diagonal() - np.ravel(A.sum(axis=1)))  # a floating membrane
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        result = solve_qp(A, 1 + np.sin(np.arange(35**2)), lower=0, method=method)
    assert_allclose(result.ray, 1, atol=1e-8)


def test_zero_rows_are_solved_exactly(device):
    A = np.diag([1.0, 0, 0])
    assert device.qp(A, [1, 1e-30, -3], [0, 0, 1], lower=-2, upper=5).x.tolist() == pytest.approx([1, 5, -2])
    with pytest.warns(ConvergenceWarning):
        assert device.qp(A, [1, 1e-30, 0]).ray.tolist() == [0, 1, 0]


@pytest.mark.parametrize("method", METHODS)
def test_warm_start_at_the_answer_takes_no_step(device, method):
    X, y = regression(30, 50)
    x = HOST.lasso(X, y, 3.0, tol=1e-12).x
    assert device.lasso(X, y, 3.0, x0=x, method=method).n_iter == 0


@pytest.mark.parametrize("method", METHODS)
def test_callback_and_limits(method):
    X, y = regression(60, 900, support=30)
    seen = []
    result = solve_lasso(X, y, 1.0, method=method, callback=lambda progress: seen.append(progress) or len(seen) == 2)
    assert (result.status, result.n_iter, [progress.n_iter for progress in seen]) == (
        "interrupted",
        2,
        [1, 2],
    )
    assert y @ y / 2 > seen[0].objective >= seen[1].objective == result.objective
    for limit, value in (("max_iter", 1), ("max_time", 0)):
        with pytest.warns(ConvergenceWarning, match=f"{limit}.*raise {limit}"):
            result = solve_lasso(X, y, 1.0, method=method, **{limit: value})
        assert not result.converged
        assert result.objective == pytest.approx(lasso_objective(X, y, 1.0, result.x))


def test_float32_data_rests_exactly_on_its_bounds(device):
    A, b = np.eye(2, dtype=np.float32), np.float32([-1, 0.75])
    assert device.qp(A, b, lower=0.25).x.dtype == np.float32
    assert device.qp(A, b, lower=0.3).x.tolist() == [0.3, 0.75]


def test_a_residual_that_is_small_by_luck_is_not_optimal():
    """x is about 1e12 times b, so the rounding in Ax is far above tol, though Ax − b can come out as 0."""
    with pytest.warns(ConvergenceWarning, match="stalled"):
        solve_qp([[1, 1], [1, 1 + 2.0**-42]], [1, 0])


@pytest.mark.filterwarnings("ignore::gcg_gpu.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_no_creeping_below_the_rounding(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((size, 12)))[0] for size in (36, 12))
    assert solve_lasso(left * np.geomspace(1, 1e-14, 12) @ right, rng.standard_normal(36), 0).n_iter < 300


def test_atol_stops_early():
    X, y = regression(40, 80)
    loose, tight = (solve_lasso(X, y, 1.0, method="fista", atol=atol) for atol in (1e-2, 0))
    assert loose.gap <= 1e-2 and loose.n_iter < tight.n_iter


def test_verbose_says_what_each_round_chose_and_why(capsys):
    X, y = regression(60, 900, support=30)
    result = solve_lasso(X, y, 1.0, verbose=True)
    rounds = [line for line in capsys.readouterr().err.splitlines() if line.startswith("iter")]
    assert len(rounds) == result.n_iter > 2
    for line in rounds:
        chosen, prices = re.search(r"s  (\D+) on \d+ of 900(?: at \S+ tau)? \((price .*)\)$", line).groups()
        names, costs = zip(*(entry.rsplit(" ", 1) for entry in prices.split(", ")), strict=True)
        assert {chosen, *names[1:]} >= {"dense factor", "CG", "splitting"} and chosen not in names
        assert sorted(costs, key=float) == list(costs)
    solve_qp(chain(400) @ chain(400), np.ones(400), upper=1e7, verbose=True)
    assert re.search("interior point on 400 of 400", capsys.readouterr().err)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_band_is_laid_out_once(dtype):
    with mock.patch.object(BandFactor, "_entries", autospec=True, side_effect=BandFactor._entries) as entries:
        assert solve_qp(chain(500).astype(dtype), np.ones(500), upper=9.0).converged
    assert entries.call_count == 1


def test_result_is_frozen_and_readable(capsys):
    result = solve_lasso(*regression(20, 5), 1.0, verbose=True)
    printed = capsys.readouterr()
    assert "status=optimal" in repr(result) and "relative gap" in printed.err and not printed.out
    assert result.intercept is None and result.ray is None
    assert all(status.advice for status in gcg_gpu.Status)
    with pytest.raises(AttributeError):
        result.x = None


def test_an_operators_estimated_norms_are_pooled_only_where_they_are_alike():
    X = np.random.default_rng(0).standard_normal((200, 600))
    X /= np.linalg.norm(X, axis=0)
    for norms, spread in ((np.ones(600), 1.2), (np.logspace(-2, 2, 600), 3)):
        operator = as_operator(scipy.sparse.linalg.aslinearoperator(X * norms), "X")
        ratios = np.sqrt(operator.survey(np.ones(200), None, None).squares) / norms
        assert 1 / spread < ratios.min() < ratios.max() < spread
