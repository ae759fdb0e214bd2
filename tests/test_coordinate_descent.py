"""Coordinate descent: its epochs in C and in NumPy, and when the default method takes and leaves it."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from support import assert_proven, regression, tau_max, violation

from gcg_gpu import ConvergenceWarning, solve_lasso, solve_qp
from gcg_gpu._backend import host_kernels
from gcg_gpu.methods._auto.coordinate_descent import CoordinateDescent


@pytest.fixture
def ran(capsys):
    """Call it after a verbose solve, for the face solver of each round."""
    return lambda: re.findall(r"s  (\D+) on \d+ of", capsys.readouterr().err)


@pytest.fixture
def forced(monkeypatch, either_twin):
    """It is chosen until it declines."""
    monkeypatch.setattr(CoordinateDescent, "price", lambda self, _: np.inf if self._epochs_a_fall == np.inf else -1)
    monkeypatch.setattr(CoordinateDescent, "_is_quick", lambda *_: True)


@pytest.mark.parametrize("form", [np.asfortranarray, np.ascontiguousarray, sp.csc_matrix, sp.csr_matrix])
@pytest.mark.parametrize("unit", [1.0, 1e60])
def test_it_solves_a_weighted_elastic_net_with_an_intercept_and_bounds(forced, ran, form, unit):
    (X, y), weights = regression(150, 40, support=20), np.arange(150.0) % 4
    X = unit * np.abs(X) * (X > -0.5) * np.logspace(-1, 1, 40)
    tau, ridge, box = 5 * unit, 2 * unit**2, {"lower": -0.1 / unit, "upper": 0.8 / unit}
    result = solve_lasso(
        form(X), y, tau, ridge=ridge, sample_weight=weights, fit_intercept=True, tol=1e-9, verbose=True, **box
    )
    gradient = X.T @ (weights * (X @ result.x + result.intercept - y)) + ridge * result.x
    assert violation(gradient, result.x, tau, **box).max() < 1e-3 * tau
    assert set(ran()) == {"coordinate descent"}


@pytest.mark.parametrize("order", "CF")
def test_it_solves_a_dense_box_qp(forced, ran, order):
    X, y = regression(400, 150, support=60)
    A, b = np.asarray(X.T @ X, order=order), X.T @ y
    result = solve_qp(A, b, 20.0, lower=0, upper=1.5, tol=1e-9, verbose=True)
    assert violation(A @ result.x - b, result.x, 20.0, 0, 1.5).max() < 1e-5
    assert set(ran()) == {"coordinate descent"}


def test_it_hides_no_negative_curvature(forced):
    n = 1100  # too large for the outright check
    A, b = np.eye(n), np.zeros(n)
    A[0, 1] = A[1, 0] = 2
    b[0] = 1
    with pytest.warns(ConvergenceWarning, match="nonconvex"):
        solve_qp(A, b)


def test_it_is_chosen_on_sparse_columns_only_if_compiled(ran, either_twin):
    rng = np.random.default_rng(0)
    X = sp.csc_matrix(rng.standard_normal((2000, 1500)) * (rng.random((2000, 1500)) < 0.01))
    y = rng.standard_normal(2000)
    result = solve_lasso(X, y, tau := 0.2 * tau_max(X, y), verbose=True, device="cpu")
    assert_proven(X, y, tau, result)
    assert ("coordinate descent" in ran()) == host_kernels.in_use


def test_it_leaves_a_crowded_face_to_the_factor(forced, ran):
    X, y = regression(60, 400, support=40)
    result = solve_lasso(X, y, tau := 1e-4 * tau_max(X, y), verbose=True)
    assert_proven(X, y, tau, result)
    assert ran()[-1] == "dense factor" and result.n_iter < 20
