"""The same tests on the compiled face loop and on its NumPy twin."""

import numpy as np
import pytest
from support import TECATOR, assert_proven, reference_qp, regression, tau_max

from gcg_gpu import ConvergenceWarning, lasso_path, solve_lasso, solve_qp
from gcg_gpu._backend import face_loop as loops


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def face_loop(request, monkeypatch):
    module = loops.twin if request.param == "numpy" else loops.compiled
    if module is None:
        pytest.skip("the compiled face loop needs a C compiler at install time")
    monkeypatch.setattr(loops, "in_use", module)
    return module.face_loop


@pytest.mark.parametrize("seed", range(10))
def test_it_solves_the_block_and_keeps_a_true_factor(face_loop, seed):
    rng, k = np.random.default_rng(seed), 40
    X, y = regression(25 if seed % 2 else 80, k, seed, support=15)
    G, b, tau = X.T @ X, X.T @ y, rng.choice([0, 1.0, 4], k)
    lower, upper = rng.choice([-np.inf, -0.2, 0, 0.1], k), rng.choice([np.inf, 0.1, 1], k)
    x = np.clip(rng.standard_normal(k), lower, upper)
    vectors = np.array([x, G @ x - b, tau, lower, upper, np.sqrt(G.diagonal())])
    factor, face, size = np.zeros((k, k)), np.zeros(k, dtype=np.int64), 0
    for _ in range(1000):  # a budget of 0 ends each call after one round, or one drop
        status, size, _ = face_loop(G, factor, face, size, vectors, 1e-12, 1e-13, 0.0, len(X), 100, 0.0)
        if status == loops.LoopEnd.SOLVED:
            break
    x, root, face = vectors[0], np.triu(factor[:size, :size]), face[:size]
    assert status == loops.LoopEnd.SOLVED
    assert x @ (G @ x / 2 - b) + tau @ np.abs(x) == pytest.approx(reference_qp(G, b, tau, lower, upper), rel=1e-9)
    np.testing.assert_allclose(vectors[1], G @ x - b, atol=1e-9)
    np.testing.assert_allclose(root.T @ root, G[np.ix_(face, face)], atol=1e-8)


def test_a_start_far_past_the_rank_does_not_outlast_the_budget(face_loop):
    (X, y), k = regression(20, 300), 300
    G, x = X.T @ X, np.full(k, 0.01)
    vectors = np.array([x, G @ x - X.T @ y, *np.full((3, k), [[1], [-np.inf], [np.inf]]), np.sqrt(G.diagonal())])
    status, size, _ = face_loop(G, np.zeros((k, k)), np.zeros(k, dtype=np.int64), 0, vectors, 1e-12, 0, 0, 20, 99, 1e5)
    assert status == loops.LoopEnd.UNFINISHED and 250 < size < k
    np.testing.assert_allclose(vectors[1], G @ vectors[0] - X.T @ y, atol=1e-9)


def test_spectra():
    table = np.loadtxt(TECATOR, delimiter=",", skiprows=1)
    X, y = np.split(table - table.mean(axis=0), [100], axis=1)
    tau = 1e-6 * tau_max(X, y)
    assert_proven(X, y[:, 0], tau, solve_lasso(X, y, tau))


def test_a_face_as_wide_as_x_is_tall():
    X, y = regression(50, 1500, support=60)
    X[:, 100:200] = X[:, :100]
    tau = 1e-4 * tau_max(X, y)
    assert_proven(X, y, tau, solve_lasso(X, y, tau))
    assert set(lasso_path(X, y, n_taus=20).statuses) == {"optimal"}


def test_an_indefinite_block_is_reported():
    A = np.eye(1100)
    A[0, 1] = A[1, 0] = -2
    with pytest.warns(ConvergenceWarning, match="nonconvex"):
        solve_qp(A, np.r_[1.0, 1, np.zeros(1098)], 0.1)
