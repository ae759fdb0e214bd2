"""Gradients through a solve, against finite differences and closed forms."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, spsolve
from support import chain, regression, tau_max

import gcg_gpu

torch = pytest.importorskip("torch", reason="PyTorch is a large download: pip install torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
lasso, qp = gcg_gpu.torch.lasso, gcg_gpu.torch.qp


def leaves(*values, dtype=torch.float64):
    return [torch.tensor(np.asarray(value), dtype=dtype, requires_grad=True) for value in values]


def assert_has_every_state(x, lower, upper):
    x = x.detach().reshape(len(x), -1).T
    assert (x == 0).any() and (x == lower).any() and (x == upper).any() and ((x > lower) & (x < upper) & (x != 0)).any()


@pytest.mark.parametrize("columns", [(), (3,)])
@pytest.mark.parametrize("extras", [{}, {"fit_intercept": True, "sample_weight": np.arange(12.0)}, {"method": "gcg2v"}])
@pytest.mark.parametrize("shape", [(), (7,)])
def test_the_lasso_passes_gradcheck(columns, extras, shape):
    rng = np.random.default_rng(3)
    X = rng.standard_normal((12, 7))
    y = (X @ [1, -1, 0.2, 0, 0, 2, -0.2] + 0.1 * rng.standard_normal((*columns, 12))).T
    given = leaves(X, y, np.full(shape, 2.0), 0.3, np.full(shape, -0.5), np.full(shape, 0.8))

    def solve(X, y, tau, ridge, lower, upper):
        return lasso(X, y, tau, ridge=ridge, lower=lower, upper=upper, tol=1e-12, **extras)

    assert solve(*given).shape == (7, *columns)
    assert_has_every_state(solve(*given), *given[-2:])
    assert torch.autograd.gradcheck(solve, given, fast_mode="method" in extras)


@pytest.mark.parametrize("columns", [(), (3,)])
def test_the_qp_passes_gradcheck(columns):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((12, 6))
    b = (X.T @ X @ [1, -1, 0.3, 0, 0, 2] + 0.1 * rng.standard_normal((*columns, 6))).T
    given = leaves(X.T @ X, b, np.full(6, 2.5), np.full(6, -0.5), [0.8])

    def solve(A, b, tau, lower, upper):
        return qp(A, b, tau, lower=lower, upper=upper)

    assert_has_every_state(solve(*given), *given[-2:])
    assert torch.autograd.gradcheck(solve, given)


@pytest.mark.parametrize(("n", "columns", "share"), [(3000, 9, 0.3), (3000, 1, 0.3), (60, 9, 0.0), (700, 2, 1e-3)])
def test_every_way_to_the_face_gives_its_closed_form(n, columns, share):
    """Working sets in step, a solve of its own, the multipliers, and a face too large for the loop."""
    rng, m = np.random.default_rng(0), 80 if n == 3000 else 2 * n
    X, y = regression(m, n, support=min(n, m // 8 if n == 3000 else n))
    Y, upstream = y[:, None] + rng.standard_normal((m, columns)), rng.standard_normal((n, columns))
    _, sides, tau = given = leaves(X, Y, share * tau_max(X, y))
    x = lasso(*given, upper=1.9, tol=1e-10)
    x.backward(torch.tensor(upstream))
    x, us = x.detach().numpy(), np.zeros((n, columns))
    for k in range(columns):
        free = (x[:, k] != 0) & (x[:, k] < 1.9)
        us[free, k] = np.linalg.solve(X[:, free].T @ X[:, free], upstream[free, k])
    assert_allclose(sides.grad, X @ us, atol=1e-9)
    assert_allclose(tau.grad, -np.sum(us * np.sign(x)), rtol=1e-7)
    assert_allclose(given[0].grad, (Y - X @ x) @ us.T - X @ us @ x.T, atol=1e-8)


@pytest.mark.parametrize("form", [sp.csr_matrix, aslinearoperator])
@pytest.mark.parametrize("A", [chain(900), sp.kronsum(chain(30), chain(30))], ids=["chain", "grid"])
def test_a_large_sparse_face(form, A):
    A, (b,) = (A + 0.01 * sp.identity(900)).tocsr(), leaves(np.ones(900))
    x = qp(form(A), b, upper=np.r_[np.full(100, 2.0), np.full(800, np.inf)], tol=1e-10)
    x.sum().backward()
    free = np.flatnonzero(np.r_[x.detach()[:100] < 2, np.ones(800)])
    assert 800 < len(free) < 900
    assert_allclose(b.grad[free], spsolve(A[free][:, free], np.ones(len(free))), rtol=1e-7)


@pytest.mark.parametrize("layout", ["to_sparse_coo", "to_sparse_csr", "to_sparse_csc"])
@pytest.mark.parametrize("function", [lasso, qp])
def test_a_sparse_matrix_gets_the_dense_gradient_on_its_pattern(layout, function):
    dense, y = leaves(chain(9).toarray(), np.cos(np.arange(18)).reshape(9, 2))
    sparse = getattr(dense.detach(), layout)().requires_grad_()
    whole, kept = (torch.autograd.grad(function(M, y, 0.1).square().sum(), M)[0] for M in (dense, sparse))
    assert kept.layout == sparse.layout and whole.abs().max() > 0.1
    assert_allclose(kept.to_dense(), whole * (dense != 0).detach(), atol=1e-10)


def test_at_a_kink_the_face_stays_as_it_is():
    b, tau, lower = leaves([1.0, 3, -1], [1.0, 1, 0], [-5.0, -5, -1])
    qp(torch.eye(3, dtype=torch.float64), b, tau, lower=lower).sum().backward()
    assert_allclose([b.grad, tau.grad, lower.grad], [[0, 1, 0], [0, -1, 0], [0, 0, 1]])


def test_equal_bounds_pass_the_gradient_to_the_one_that_is_pressed():
    lower, upper = leaves([1.0, 1], [1.0, 1])
    qp(np.eye(2), [0, 3], lower=lower, upper=upper).sum().backward()
    assert_allclose([lower.grad, upper.grad], np.eye(2))


def test_float32_stays_float32_and_inputs_stay_as_they_were():
    X, y = regression(30, 8)
    given, exact = leaves(X, y, 1.0, dtype=torch.float32), leaves(X, y, 1.0)
    for arguments in (given, exact):
        (x := lasso(*arguments, upper=1.3)).square().sum().backward()
        assert x.dtype == arguments[0].dtype
    for ours, theirs in zip(given, exact, strict=True):
        assert ours.grad.dtype == torch.float32 and torch.equal(ours, theirs.float())
        assert_allclose(ours.grad, theirs.grad, atol=1e-4)


def test_a_change_of_the_answer_or_the_matrix_cannot_spoil_the_gradient():
    X, y = leaves(*regression(30, 8))
    expected = torch.autograd.grad(lasso(X, y, 1.0).sum(), y)[0]
    x = lasso(X, y, 1.0)
    x.data.zero_()
    assert torch.equal(torch.autograd.grad(x.sum(), y, retain_graph=True)[0], expected)
    with torch.no_grad():
        X += 1
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        x.sum().backward()


def test_errors_and_warnings_name_their_cause():
    X, y, weights = leaves(*regression(30, 8), np.ones(30))
    for call, cause in [
        (partial(lasso, X, y, 1.0, sample_weight=weights), "no gradient in sample_weight"),
        (partial(lasso, X, y[:5], 1.0), "y must have .* one row for each row of X"),
        (partial(lasso, X, y, torch.tensor(-1.0)), "tau must not be negative"),
        (partial(qp, X, y), "A must be square"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.warns(gcg_gpu.ConvergenceWarning, match="unbounded") as caught:
        qp(torch.zeros(2, 2), torch.ones(2))
    assert caught[0].filename == __file__


def test_the_backward_pass_on_a_device_gives_the_cpus_gradients(cupy):
    X, y = regression(40, 12)
    found = []
    for device in ("cpu", "cuda"):
        given = leaves(X, y[:, None] * np.arange(1, 6), 2.0, 1.5)
        lasso(*given[:3], upper=given[3], device=device).square().sum().backward()
        found.append(np.concatenate([part.grad.ravel() for part in given]))
    assert_allclose(*found, atol=1e-9)


def test_without_pytorch_the_error_gives_the_install_command():
    code = "import sys; sys.modules['torch'] = None; import gcg_gpu; gcg_gpu.torch"
    assert (
        "pip install '.[torch]'" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
