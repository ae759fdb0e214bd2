"""Launches, waits and bytes over the link."""

from functools import partial
from importlib import import_module

import numpy as np
import pytest
import scipy.sparse as sp
from support import METHODS, assert_proven, chain, regression, tau_max, to_cupy, wide_lasso

from gcg_gpu import ConvergenceWarning, solve_lasso, solve_qp
from gcg_gpu._backend import conjugate_gradient, gpu_backend
from gcg_gpu._backend.fused import FusedCG
from gcg_gpu.estimators import ElasticNetCV, Lasso, LassoCV


def test_a_cg_step_costs_two_launches_and_far_below_one_wait(cupy, meter):
    n = 600
    A, ones = to_cupy(chain(n)), cupy.ones(n)
    settings = {"intervals": (-1e9 * ones, 1e9 * ones), "limit": 1e-6 * ones, "expired": bool}
    start, residual = 0 * ones, -ones
    meter.reset()
    found = conjugate_gradient(gpu_backend(), A.__matmul__, start, residual, ones, max_steps=1000, **settings)
    products = meter.calls["spMV"]
    assert found.steps >= 300 and products <= found.steps + 8
    assert meter.launches <= 2 * products + 10 and meter.waits <= found.steps / 6
    np.testing.assert_allclose(chain(n) @ found.x.get(), 1, atol=2e-6)


@pytest.mark.parametrize("method", ["gcg1", *(pytest.param(name, marks=pytest.mark.slow) for name in ("gcg4", "auto"))])
def test_whole_solves_keep_the_budget(cupy, meter, method):
    A = to_cupy(chain(1100))
    operator = import_module("cupyx.scipy.sparse.linalg").LinearOperator(A.shape, A.__matmul__, dtype=float)
    assert solve_qp(operator, cupy.ones(1100), lower=0, method=method, tol=1e-3).converged
    products = meter.calls["spMV"]
    assert products > 500 and meter.waits <= products and meter.launches <= 4 * products


def test_a_round_takes_under_fifty_launches_and_eight_waits(cupy, meter):
    X, y = map(cupy.asarray, regression(100, 2000, support=40))
    counts = []
    for rounds in (1, 4):
        meter.reset()
        with pytest.warns(ConvergenceWarning):
            solve_lasso(X, y, 1e-5 * tau_max(X, y), max_iter=rounds)
        counts.append(np.array([meter.launches + meter.copies + meter.uploads + meter.library_calls, meter.waits]))
    assert ((counts[1] - counts[0]) / 3 < [50, 8]).all()


def test_a_cg_step_of_gcg4_takes_under_twenty_launches(meter, monkeypatch):
    steps, poll = {}, FusedCG.poll

    def counted(cg):
        end, steps[cg] = poll(cg)
        return end, steps[cg]

    monkeypatch.setattr(FusedCG, "poll", counted)
    X, y = regression(60, 300, support=15)
    assert solve_lasso(X, y, 0.02 * tau_max(X, y), method="gcg4", device="cuda").converged
    assert meter.launches + meter.copies + meter.library_calls < 20 * sum(steps.values())


def test_a_large_face_stays_on_the_device(meter):
    X, y = regression(1500, 4000, support=700)
    result = solve_lasso(X, y, 0.02 * tau_max(X, y), device="cuda")
    assert_proven(X, y, 0.02 * tau_max(X, y), result)
    face = np.count_nonzero(result.x)
    assert face > 1000 and meter.bytes_down < 8 * face**2 / 4


def size_of(X):
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes


@pytest.mark.parametrize("method", ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in METHODS[1:])])
@pytest.mark.parametrize("convert", [np.asarray, sp.csc_matrix])
def test_the_matrix_goes_up_once_and_little_comes_down(meter, method, convert):
    X, y, tau = wide_lasso(300 if method == "auto" else 70)  # tall enough that a working set is a small part of it
    result = solve_lasso(convert(X), y, tau, device="cuda", method=method, tol=1e-3)
    assert result.device == "cuda:0" and isinstance(result.x, np.ndarray)
    assert_proven(X, y, tau, result, 1e-3)
    assert size_of(convert(X)) <= meter.bytes_up <= size_of(convert(X)) + 3 * result.x.nbytes
    block = X.nbytes / 6 if method == "auto" else 0  # of the working set
    scalars = 200 * (10 + result.n_iter) + 16 * result.n_matvec
    assert meter.bytes_down <= 1.1 * result.x.nbytes + block + scalars
    assert method != "auto" or meter.waits <= 40 + 12 * result.n_iter


@pytest.mark.parametrize(
    ("make", "targets"),
    [
        (partial(LassoCV, alphas=4, cv=3, eps=0.3), 1),
        (partial(ElasticNetCV, alphas=2, cv=2, eps=0.5, l1_ratio=[0.7, 1], n_jobs=2), 1),
        (partial(Lasso, 0.5), 3),
    ],
    ids=["folds", "threads", "targets"],
)
def test_a_whole_fit_uploads_x_once(meter, make, targets):
    X, y = regression(200, 1000)
    y = np.squeeze(y[:, None] * np.arange(1, targets + 1))
    found = make(device="cuda").fit(X, y)
    assert X.nbytes <= meter.bytes_up < 1.2 * X.nbytes
    np.testing.assert_allclose(found.predict(X), make(device="cpu").fit(X, y).predict(X), atol=1e-6)


def test_a_sparse_qp_that_cg_solves_never_comes_down(meter):
    A, b = sp.kronsum(sp.kronsum(chain(24), chain(24)), chain(24)).tocsr() + sp.identity(24**3), np.ones(24**3)
    assert solve_qp(A, b, lower=0, upper=0.9, device="cuda").converged
    assert meter.bytes_down < 2.5 * b.nbytes  # x, and the point behind its gap
