from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn import linear_model
from support import KINDS, lasso_objective, reference_qp, regression, tau_max

from gcg_gpu import ConvergenceWarning, lasso_path
from gcg_gpu._inputs import Placement
from gcg_gpu._losses import path_proofs
from gcg_gpu._operators import Dense
from gcg_gpu._prepared.lasso import PreparedLasso
from gcg_gpu._prepared.lasso_model import Observations
from gcg_gpu._prepared.options import Options
from gcg_gpu._prepared.path import Levels
from gcg_gpu._prepared.prepared import PenaltyInput


@pytest.mark.parametrize("kind", KINDS)
def test_path_matches_scikit_learn_with_true_gaps(device, kind):
    X, y = regression(40, 700, support=10)
    path = device.path(X, y, n_taus=30, tau_ratio=0.02, kind=kind)
    expected = linear_model.lasso_path(X, y, alphas=path.taus / 40, tol=1e-12, max_iter=100_000)[1].T
    assert path.taus[0] == pytest.approx(tau_max(X, y)) and np.abs(path.coefs[0]).max() < 1e-12
    assert kind == "operator" or path.n_matvec < 30
    for tau, x, gap, objective, best in zip(path.taus, path.coefs, path.gaps, path.objectives, expected, strict=True):
        assert objective == pytest.approx(lasso_objective(X, y, tau, x), rel=1e-12)
        assert objective - lasso_objective(X, y, tau, best) - 1e-12 <= gap <= 1e-6 * objective


@pytest.mark.parametrize("method", ["auto", "gcg4"])
@pytest.mark.parametrize("ridge", [0, 2.0])
def test_path_with_every_option(device, method, ridge):
    X, y = regression(30, 8)
    weights, lower = np.array([0, 1, 1, 2, 2, 0.5, 1, 1]), np.array([-np.inf, 0.2, -1, -1, 0, 0, 0, -np.inf])
    settings = {
        "penalty_weights": weights,
        "lower": lower,
        "upper": 1.5,
        "ridge": ridge,
        "fit_intercept": True,
    }
    path = device.path(X + 3, y, [1, 30, 0, 5], method=method, **settings)
    assert path.taus.tolist() == [1, 30, 0, 5]
    np.testing.assert_allclose(path.intercepts, y.mean() - path.coefs @ (X + 3).mean(axis=0))
    Xc, yc = X - X.mean(axis=0), y - y.mean()
    for tau, objective in zip(path.taus, path.objectives, strict=True):
        least = reference_qp(Xc.T @ Xc + ridge * np.eye(8), Xc.T @ yc, tau * weights, lower, 1.5) + yc @ yc / 2
        assert objective == pytest.approx(least, rel=1e-6)


def test_the_first_tau_allows_for_unpenalised_coefficients():
    X, y = regression(30, 6)
    residual = y - X[:, 0] * (X[:, 0] @ y) / (X[:, 0] @ X[:, 0])
    path = lasso_path(X, y, n_taus=3, penalty_weights=[0, 1, 1, 1, 1, np.inf])
    assert path.taus[0] == pytest.approx(tau_max(X[:, 1:5], residual))


def test_limits_and_interruption_keep_the_shape():
    X, y = regression(30, 50)
    with pytest.warns(ConvergenceWarning, match="max_time at 4 of 5"):
        assert lasso_path(X, y, n_taus=5, max_time=0).coefs.shape == (5, 50)
    path = lasso_path(X, y, [1.0, 0.5, 0.1], method="fista", callback=lambda progress: True)
    assert path.statuses == ("interrupted",) * 3 and np.isfinite(path.gaps).all()


def test_plot_and_verbose(capsys):
    path = lasso_path(*regression(30, 3), n_taus=10, verbose=True)
    axes = path.plot(Figure().subplots(), names=["$\\broken$", "_hidden", "c"])
    axes.figure.draw_without_rendering()
    assert {text.get_text() for text in axes.get_legend().get_texts()} == {"$\\broken$", "_hidden", "c"}
    assert "10/10" in capsys.readouterr().err and "10 optimal" in repr(path)


def test_a_tall_path_forms_its_gram_matrix_once():
    X, y = regression(6000, 600, support=400)
    with mock.patch.object(Dense, "gram", autospec=True, side_effect=Dense.gram) as gram:
        path = lasso_path(X, y, tau_ratio=0.01)
    assert set(path.statuses) == {"optimal"} and gram.call_count == 1 and path.n_matvec < 20


@pytest.mark.parametrize("positive", [False, True])
def test_a_path_whose_ridge_changes_is_swept_and_its_gaps_are_true(device, positive):
    X, y = regression(60, 300, support=12)
    taus, lower = tau_max(X, y) * np.geomspace(1, 0.01, 40), 0.0 if positive else None
    options = Options.checked(device="cuda" if device.on_gpu else "cpu")
    prepared = PreparedLasso(Placement(X, "X", options.device), Observations(y), PenaltyInput(1.0, lower))
    path = prepared.path(Levels(taus, 2 * taus), options)
    assert set(path.statuses) == {"optimal"} and path.n_matvec < 2 * len(taus)
    for tau, x, objective, gap in list(zip(taus, path.coefs, path.objectives, path.gaps, strict=True))[::3]:
        A = X.T @ X + 2 * tau * np.eye(300)
        least = reference_qp(A, X.T @ y, tau, -np.inf if lower is None else lower) + y @ y / 2
        assert objective == pytest.approx(lasso_objective(X, y, tau, x) + tau * x @ x, rel=1e-12)
        assert objective - gap <= least * (1 + 1e-12) and gap <= 1e-6 * objective


@pytest.mark.parametrize("shape", [(400, 30), (100, 400)])
@pytest.mark.parametrize("tol", [0.3, 1e-7])
def test_gaps_from_the_gram_matrix_and_from_screened_columns_are_true(monkeypatch, shape, tol):
    """A loose tol lets points pass that lack a column, so their gaps must count it."""
    monkeypatch.setattr(path_proofs, "_SCREENING_COST", -np.inf)
    X, y = regression(*shape, support=25, noise=2)
    X = X + np.roll(X, 1, axis=1)
    path = lasso_path(X, y, tau_max(X, y) * np.geomspace(1, 0.03, 40), tol=tol, device="cpu")
    exact = linear_model.lasso_path(X, y, alphas=path.taus / len(y), tol=1e-9, max_iter=100_000)[1].T
    for tau, x, best, gap, reported in zip(path.taus, path.coefs, exact, path.gaps, path.objectives, strict=True):
        objective = lasso_objective(X, y, tau, x)
        assert objective - lasso_objective(X, y, tau, best) <= gap + 1e-13 * objective
        assert gap <= tol * objective and reported == pytest.approx(objective, rel=1e-10)


def test_a_tall_path_with_a_nearly_exact_fit_is_proven_against_x():
    """From XᵀX, ‖r‖² would be lost to cancellation."""
    X, y = regression(300, 10, noise=1e-7)
    path = lasso_path(X, y, tau_max(X, y) * np.geomspace(1, 1e-12, 30), device="cpu")
    objectives = [lasso_objective(X, y, tau, x) for tau, x in zip(path.taus, path.coefs, strict=True)]
    np.testing.assert_allclose(path.objectives, objectives, rtol=1e-7)
