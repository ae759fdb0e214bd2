"""The face solvers for large faces. `chosen` makes the others dear, so that small problems reach them."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from support import Device, assert_proven, qp_objective, reference_qp, regression, tau_max, violation

from gcg_gpu import ConvergenceWarning, solve_qp
from gcg_gpu._backend import CPU, gpu_backend, room
from gcg_gpu._inputs.matrices import as_operator
from gcg_gpu._prepared.lasso_model import LassoModel, Observations
from gcg_gpu._problem import ReducedHessian
from gcg_gpu._problem.resident import BlockFactor, BlockInverse, RowFactor
from gcg_gpu.methods._auto.dense_factor import DenseFactor
from gcg_gpu.methods._auto.projected_cg import ProjectedCG
from gcg_gpu.methods._auto.splitting import Splitting


@pytest.fixture
def chosen(monkeypatch, capsys):
    """Call it after a verbose solve, for the names of the face solvers that ran."""
    for solver in (DenseFactor, ProjectedCG):
        monkeypatch.setattr(solver, "price", lambda *_: 1e10)
    return lambda: set(re.findall(r"s  (\D+) on \d+ of", capsys.readouterr().err))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", [BlockFactor, RowFactor, BlockInverse])
def test_a_resident_factor_solves_with_the_centred_weighted_block(device, monkeypatch, kind, order):
    monkeypatch.setattr(room, "_TILE_SHARE", 1e-5)
    rng, backend = np.random.default_rng(0), gpu_backend() if device.on_gpu else CPU
    X, weights = rng.standard_normal((30, 90)) * rng.uniform(0.1, 9, 90), rng.random(30)
    X[:, 0] += 1e5  # a mean that is taken out of the entries
    index, rhs = np.r_[0, 1 + rng.permutation(89)[:49]], rng.standard_normal(50)
    B = ((X - np.average(X, axis=0, weights=weights)) * np.sqrt(weights)[:, None])[:, index]
    H = B.T @ B + 0.5 * np.eye(50)
    expected = np.linalg.solve(H + 0.01 * np.diag(H.diagonal()), rhs)

    operator = as_operator(device.array(np.asarray(X, order=order)), "X")
    loss = LassoModel(operator, Observations(np.ones(30), weights, True), ridge=0.5).loss
    factor, scale = kind(ReducedHessian(loss, device.array(index)), 0.01), np.sqrt(H.diagonal())
    if kind is BlockInverse:
        found = backend.download(factor.entries) @ (rhs / scale) / scale
    else:
        found = backend.download(factor.solve(device.array(rhs)))
    np.testing.assert_allclose(found, expected, atol=(1e-4 if kind is BlockInverse else 1e-8) * abs(expected).max())


@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1.0), (np.float64, 1e60), (np.float32, 1.0)])
def test_splitting_proves_a_lasso(device, chosen, dtype, unit):
    X, y = regression(120, 500, support=40)
    X = (unit * X * np.logspace(-0.5, 0.5, 500)).astype(dtype)
    tau = 0.01 * tau_max(X, y)
    result = device.lasso(X, y, tau, verbose=True)
    assert_proven(X.astype(float), y, tau, result, 1e-6 if dtype == np.float64 else 1e-4)
    assert "splitting" in (names := chosen()) and not names & {"dense factor", "CG"}


def test_splitting_and_newton_on_a_box_with_a_penalty(device, chosen):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((300, 6))
    A, b = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 4), rng.standard_normal(300)
    tau, box = 0.2 * (np.arange(300) % 2), {"lower": -2.0, "upper": np.where(np.arange(300) % 3, 1.0, np.inf)}
    result = device.qp(A, b, tau, **box, verbose=True)
    assert result.converged and violation(A @ result.x - b, result.x, tau, **box).max() < 4e-6
    assert qp_objective(A, b, tau, result.x) <= reference_qp(A, b, tau, **box) + 1e-9
    assert "splitting" in (names := chosen()) and not names & {"dense factor", "CG"}


def test_newton_ends_a_settled_face_to_rounding(device, chosen, monkeypatch):
    price = Splitting.price
    monkeypatch.setattr(Splitting, "price", lambda *given: 30 * price(*given))
    X, y = regression(400, 150, support=100)
    result = device.lasso(X, y, 0, lower=0, verbose=True)
    np.testing.assert_allclose(result.x, nnls(X, y)[0], atol=1e-13)
    assert "dense Newton" in chosen()


def test_the_interior_point_method_finds_a_square_face(device, chosen):
    X, y = regression(60, 400, support=30, noise=1.0)
    tau = 1e-8 * tau_max(X, y)
    result = device.lasso(X, y, tau, verbose=True)
    assert_proven(X, y, tau, result)
    assert np.count_nonzero(result.x) == 60 and "interior point" in chosen()


@pytest.mark.parametrize(("least", "status"), [(-1e-5, "nonconvex"), (0.0, "unbounded")])
def test_splitting_hides_no_missing_curvature(device, chosen, least, status):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(1100)
    A = np.eye(1100) - (1 - least) * np.outer(u, u) / (u @ u)
    with pytest.warns(ConvergenceWarning):
        result = device.qp(A, rng.standard_normal(1100), verbose=True)
    assert result.status == status


def test_a_run_that_is_stuck_gets_the_dense_factor(chosen, monkeypatch, device):
    monkeypatch.setattr(Splitting, "_answers", lambda self, subproblem, *_: iter([subproblem.x]))
    X, y = regression(40, 300)
    assert_proven(X, y, 0.5 * tau_max(X, y), device.lasso(X, y, 0.5 * tau_max(X, y), verbose=True))
    assert "dense factor" in chosen()


def test_without_cusolver_the_other_solvers_take_over(cupy, chosen, monkeypatch):
    monkeypatch.setattr(gpu_backend(), "linalg", None)
    X, y = regression(120, 500, support=40)
    assert_proven(X, y, 5.0, Device("cupy").lasso(X, y, 5.0, verbose=True))
    assert chosen() <= {"dense factor", "CG"}


def test_an_svm_dual_as_an_operator_takes_hundreds_of_products(device, capsys):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((1500, 20)) / 4
    F = Z * np.sign(Z[:, :1] + 0.1 * rng.standard_normal((1500, 1)))
    result = device.qp(F @ F.T, np.ones(1500), lower=0, upper=1, kind="operator", verbose=True)
    w = F.T @ result.x
    assert result.converged and result.n_matvec < 1500 and "momentum" in capsys.readouterr().err
    assert w @ w / 2 + np.maximum(1 - F @ w, 0).sum() == pytest.approx(-result.objective, rel=1e-6)  # the primal


def test_cg_hands_a_singular_mesh_to_momentum(capsys):
    side, eye = 64, sp.identity(64)
    difference = sp.diags([-1.0, 1.0], [0, 1], shape=(side - 1, side))
    D = sp.vstack([sp.kron(difference, eye), sp.kron(eye, difference)], format="csr")
    rng = np.random.default_rng(0)
    y = np.kron(rng.random((4, 4)), np.ones((16, 16))).ravel() + 0.1 * rng.standard_normal(side**2)
    result = solve_qp((D @ D.T).tocsr(), D @ y, lower=-0.15, upper=0.15, verbose=True)
    u = y - D.T @ result.x
    assert result.converged and "momentum" in capsys.readouterr().err
    assert (u - y) @ (u - y) / 2 + 0.15 * np.abs(D @ u).sum() == pytest.approx(-result.objective, rel=1e-4)


def test_momentum_finds_its_step_for_any_curvature(device):
    X, y = regression(1100, 1300, support=20)
    X = (X + 3) * np.logspace(-2, 2, 1300)  # one eigenvalue is a thousand times the diagonal
    tau = 0.05 * np.abs(X.T @ y).max()
    assert_proven(X, y, tau, device.lasso(X, y, tau, kind="operator"))
