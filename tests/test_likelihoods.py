"""The logistic and the Poisson loss in `solve_lasso`, `lasso_path` and `prepare_lasso`."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import expit, logit, xlogy
from support import KINDS, METHODS, on_host, violation

import gcg_gpu

each_loss = pytest.mark.parametrize("loss", ["logistic", "poisson"])
MEANS = {"logistic": expit, "poisson": np.exp}


def sample(loss, m=60, n=12, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.7)
    means = MEANS[loss](X[:, :3] @ [1.0, -0.7, 0.4] + 0.3)
    y = rng.poisson(means) * 1.0 if loss == "poisson" else (rng.random(m) < means) * 1.0
    return X, y, 0.1 * np.abs(X.T @ (y - y.mean())).max()


def assert_proven(X, y, tau, loss, result, offset=0.0, w=1.0, tol=1e-6):
    """Weak duality, with no ridge or bounds."""
    x, theta = result.x.astype(float), result.dual
    eta, u = X @ x + (result.intercept or 0) + offset, y - theta / w
    if loss == "logistic":
        losses, least = np.logaddexp(0, eta) - y * eta, -xlogy(u, u) - xlogy(1 - u, 1 - u)
    else:
        losses, least = np.exp(eta) - y * eta + xlogy(y, y) - y, u - xlogy(u, u) + xlogy(y, y) - y
    objective = np.sum(w * losses) + np.sum(tau * np.abs(x))
    assert result.status == "optimal" and result.objective == pytest.approx(objective, rel=1e-9)
    assert np.all(np.abs(X.T @ theta) <= tau * (1 + 1e-12))
    assert result.intercept is None or abs(theta.sum()) <= 1e-12 * np.abs(theta).sum()
    assert objective - np.sum(w * least - theta * offset) <= result.gap + 1e-12 * objective <= 1.01 * tol * objective


def worst_violation(X, y, tau, loss, x, intercept, offset=0.0, w=1.0, ridge=0.0, **bounds):
    pull = w * (MEANS[loss](X @ x + (intercept or 0) + offset) - y)
    return max(violation(X.T @ pull + ridge * x, x, tau, **bounds).max(), abs(pull.sum()) * bool(intercept))


@each_loss
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(60, 12), (30, 150)])
def test_the_dual_point_proves_the_gap(device, kind, loss, shape):
    X, y, tau = sample(loss, *shape)
    w, offset = np.linspace(0.5, 2, len(y)), np.sin(np.arange(len(y)))
    result = device.lasso(X, y, tau, kind=kind, loss=loss, fit_intercept=True, sample_weight=w, offset=offset)
    assert_proven(X, y, tau, loss, result, offset, w)


@each_loss
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ridge", [0, 2])
def test_bounds_and_unpenalised_columns(device, kind, loss, ridge):
    X, y, tau = sample(loss)
    tau, w = tau * (np.arange(12) % 4 > 0), np.arange(60) % 3
    bounds = {"lower": np.r_[-np.inf, -0.2, 0.5, np.zeros(9)], "upper": np.r_[0.4, np.full(11, np.inf)]}
    result = device.lasso(X, y, tau, kind=kind, loss=loss, ridge=ridge, sample_weight=w, tol=1e-12, **bounds)
    assert result.converged and np.all((bounds["lower"] <= result.x) & (result.x <= bounds["upper"]))
    assert worst_violation(X, y, tau, loss, result.x, None, w=w, ridge=ridge, **bounds) < 1e-4


@each_loss
@pytest.mark.parametrize("method", METHODS)
def test_a_named_method_solves_the_newton_steps(device, loss, method):
    X, y, tau = sample(loss)
    result = device.lasso(X, y, tau, loss=loss, method=method, fit_intercept=True)
    assert_proven(X, y, tau, loss, result)
    assert method == "auto" or result.method == method


@each_loss
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_both_twins(either_twin, loss, form):
    X, y, tau = sample(loss, 300, 700)
    assert_proven(X, y, tau / 5, loss, gcg_gpu.solve_lasso(form(X), y, tau / 5, loss=loss, fit_intercept=True))


@each_loss
def test_dask_memory_maps_and_float32(loss, tmp_path):
    X, y, tau = sample(loss)
    np.save(tmp_path / "X.npy", X)
    for matrix in (da.from_array(X, chunks=(25, 12)), np.load(tmp_path / "X.npy", mmap_mode="r")):
        assert_proven(X, y, tau, loss, gcg_gpu.solve_lasso(matrix, y, tau, loss=loss, fit_intercept=True))
    result = gcg_gpu.solve_lasso(X := X.astype(np.float32), y, tau, loss=loss)
    assert_proven(X.astype(float), y, tau, loss, result, tol=1e-4)
    assert result.x.dtype == np.float32


@each_loss
def test_groups_have_a_closed_form(device, loss):
    """With a column for each group, a group's mean is that of its y, less τ over its size."""
    X, y = np.kron(np.eye(2), np.ones((10, 1))), np.r_[np.ones(9), np.zeros(10), 1] * (1 if loss == "logistic" else 3)
    sums = X.T @ y + [-0.5, 0.5]
    expected = (logit if loss == "logistic" else np.log)(sums / 10)
    assert_allclose(device.lasso(X, y, 0.5, loss=loss, tol=1e-13).x, expected, atol=1e-5)


@each_loss
@pytest.mark.parametrize("kind", KINDS)
def test_each_point_of_a_path_is_optimal(device, kind, loss):
    X, y, _ = sample(loss, 50, 80)
    offset = np.cos(np.arange(50)) / 2
    path = device.path(
        X, y, kind=kind, loss=loss, offset=offset, fit_intercept=True, n_taus=12, tau_ratio=0.05, tol=1e-10
    )
    assert not path.coefs[0].any() and path.coefs[1].any() and set(path.statuses) == {"optimal"}
    for tau, x, intercept in zip(path.taus, path.coefs, path.intercepts, strict=True):
        assert worst_violation(X, y, tau, loss, x, intercept, offset) < 1e-4 * path.taus[0]


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_a_prepared_solver_takes_a_loss_and_an_offset(device, loss):
    X, _, tau = sample("logistic")
    rng = np.random.default_rng(1)
    Y, offset = (rng.random((60, 3)) < expit(2 * X[:, :3])) * 1.0, rng.standard_normal(60)
    solver = gcg_gpu.prepare_lasso(device.array(X), tau, loss=loss, offset=offset, fit_intercept=True, tol=1e-12)
    batch, singles = (
        on_host(solver.solve_many(device.array(Y))),
        [on_host(solver.solve(device.array(y))) for y in Y.T],
    )
    for y, x, intercept, single in zip(Y.T, batch.coefs, batch.intercepts, singles, strict=True):
        for fit in ((x, intercept), (single.x, single.intercept)):
            pull = MEANS.get(loss, np.positive)(X @ fit[0] + fit[1] + offset) - y
            assert violation(X.T @ pull, fit[0], tau).max() < 1e-4 and abs(pull.sum()) < 1e-8


def test_a_batch_names_the_column_that_is_out_of_range():
    X, y, tau = sample("logistic")
    with pytest.raises(ValueError, match=r"column 1 of Y: y must lie in \[0, 1\]"):
        gcg_gpu.prepare_lasso(X, tau, loss="logistic").solve_many(np.c_[y, 2 * y - 1])


def test_the_squared_loss_takes_an_offset(device):
    assert_allclose(device.lasso(np.eye(2), [5.0, 5.0], 1.0, offset=[1, 8]).x, [3, -2])


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        ([-1, 1, 1], {"loss": "logistic"}, r"y must lie in \[0, 1\]"),
        ([1, 1, 1], {"loss": "logistic"}, "only one class"),
        ([0, 0, 1], {"loss": "logistic", "sample_weight": [1, 1, 0]}, "only one class.*that has a weight"),
        ([0, np.nan, 1], {"loss": "logistic"}, "y must be finite"),
        ([0, -2, 1], {"loss": "poisson"}, "must not be negative"),
        ([0, 0, 0], {"loss": "poisson", "fit_intercept": True}, "no best intercept"),
        ([0, 2, 1], {"loss": "poisson", "offset": 800}, "overflows"),
        ([0, 2, 1], {"loss": "poisson", "offset": [1, 2]}, "offset"),
        ([0, 2, 1], {"loss": "hinge"}, "loss must be one of"),
    ],
)
def test_bad_input_names_its_cause(y, keywords, message):
    with pytest.raises(ValueError, match=message):
        gcg_gpu.solve_lasso(np.arange(6.0).reshape(3, 2), y, 0.1, **keywords)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", ["complete", "some rows", "zero counts"])
def test_separation_is_unbounded_with_its_direction(device, kind, case):
    loss = "poisson" if case == "zero counts" else "logistic"
    X, y, tau = sample(loss)
    signs = np.where(y > 0, 1.0, -1.0)
    X[:, 0] = {"complete": signs, "some rows": np.maximum(signs, 0) * (X[:, 0] > 0), "zero counts": (y == 0) * -1.0}[
        case
    ]
    with pytest.warns(gcg_gpu.ConvergenceWarning):
        result = device.lasso(X, y, np.r_[0, np.full(11, tau)], kind=kind, loss=loss)
    assert result.status == "unbounded" and result.ray[0] > 0 and not result.ray[1:].any()


@pytest.mark.parametrize("cure", [{"ridge": 1e-3}, {"upper": 30}])
def test_a_ridge_or_a_bound_ends_separation(cure):
    result = gcg_gpu.solve_lasso([[-1.0], [1.0]], [0, 1], 0.0, loss="logistic", tol=1e-10, **cure)
    (x,) = result.x
    assert result.converged
    assert x == pytest.approx(30) if "upper" in cure else 2 * expit(-x) == pytest.approx(1e-3 * x, rel=1e-4)


def test_log_odds_of_a_thousand(device):
    X, y, tau = sample("logistic")
    offset = np.resize([1000.0, 0, 0, -1000, 0], 60)
    assert_proven(X, y, tau, "logistic", device.lasso(X, y, tau, loss="logistic", offset=offset), offset)


def test_a_class_of_one_in_100000():
    X, y = np.random.default_rng(0).standard_normal((100_000, 3)), np.zeros(100_000)
    y[7] = 1
    assert_proven(X, y, 0.05, "logistic", gcg_gpu.solve_lasso(X, y, 0.05, loss="logistic", fit_intercept=True))


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_counts_of_a_billion(device, fit_intercept):
    X, y, tau = sample("poisson")
    X[:, -1], y, tau = 1, 1e9 * y, 1e8 * tau
    result = device.lasso(X, y, tau, loss="poisson", fit_intercept=fit_intercept)
    assert_proven(X, y, tau, "poisson", result)
