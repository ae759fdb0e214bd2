"""The CPU's matrix kernels and their twins, each beside plain NumPy."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import assert_proven, chain, tau_max
from threadpoolctl import threadpool_limits

from gcg_gpu import solve_lasso
from gcg_gpu._backend import CPU, BandFactor, host_kernels, threads
from gcg_gpu._inputs.matrices import as_operator
from gcg_gpu._operators import ALL_ROWS, Centring, dense

pytestmark = pytest.mark.usefixtures("either_twin")


def unaligned(array):
    copy = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def assert_acts_like(operator, X):
    rng, (m, n), operator = np.random.default_rng(1), X.shape, operator.in_float64()
    x, r, w = (
        rng.standard_normal(n) * (rng.random(n) < 0.3),
        rng.standard_normal(m),
        rng.random(m) * (np.arange(m) % 5 < 3),
    )
    index, close = rng.permutation(n)[: 1 + n // 3], {"rtol": 1e-11, "atol": 1e-10}
    assert_allclose(operator.matvec(unaligned(x)), X @ x, **close)
    assert_allclose(operator.rmatvec(unaligned(r)), r @ X, **close)
    assert_allclose(operator.columns(index).matvec(x[index]), X[:, index] @ x[index], **close)
    assert_allclose(operator.columns(index).rmatvec(r), r @ X[:, index], **close)
    for count in (1, 3, 4, 5):
        xs, rs = rng.standard_normal((n, count)), rng.standard_normal((m, count))
        assert_allclose(operator.matmat(xs), X @ xs, **close)
        assert_allclose(operator.rmatmat(rs), X.T @ rs, **close)
    shifted = X - X[0]
    for found, expected in zip(operator.survey(r, w, X[0]), (w @ shifted, w @ shifted**2, r @ shifted), strict=True):
        assert_allclose(found, expected, **close)
    means = w @ X / w.sum()
    B = ((X - means) * np.sqrt(w)[:, None])[:, index]
    assert_allclose(operator.gram(index, ALL_ROWS, Centring(means[index], np.sqrt(w))), B.T @ B, **close)
    new = np.arange(index.size)[::-2]
    assert_allclose(operator.gram(index, new, Centring(means[index], np.sqrt(w))), B[:, new].T @ B, **close)
    assert not operator.gram(index, ALL_ROWS, Centring(None, 0 * w)).any()  # as on a worker with only such rows


@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (67, 131)])
@pytest.mark.parametrize("order", ["C", "F", "strided"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8, np.uint8, np.bool_])
def test_dense_passes(monkeypatch, dtype, order, shape):
    monkeypatch.setattr(dense, "_CACHED_ENTRIES", 16)
    X = np.random.default_rng(0).integers(-3, 4, shape).astype(dtype)
    stored = np.hstack([X, X])[:, : shape[1]] if order == "strided" else np.asarray(X, order=order)
    with threadpool_limits(1):
        assert_acts_like(as_operator(stored, "X"), X.astype(float))


@pytest.mark.parametrize("order", "CF")
def test_dense_passes_in_threads(monkeypatch, order):
    monkeypatch.setattr(threads, "blas_threads", lambda: 3)
    monkeypatch.setattr(threads, "_ENTRIES_A_THREAD", 100)
    monkeypatch.setattr(dense, "_MIN_SUBSET_BYTES", 0)
    X = np.random.default_rng(0).integers(-3, 4, (67, 131)).astype(np.int8, order=order)
    assert_acts_like(as_operator(X, "X"), X.astype(float))


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sparse_passes(form, dtype):
    rng = np.random.default_rng(0)
    X = rng.integers(-3, 4, (67, 131)) * (rng.random((67, 131)) < np.linspace(0, 0.6, 131))
    assert_acts_like(as_operator(form(X.astype(dtype)), "X"), X.astype(float))


def test_arrays_that_spell_out_their_byte_order():
    X = np.random.default_rng(0).standard_normal((9, 7))
    spelled = X.view(X.dtype.newbyteorder().newbyteorder())
    assert_acts_like(as_operator(pickle.loads(pickle.dumps(spelled)), "X"), X)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("share", [0.05, 1])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_symmetric_products_by_diagonals_and_by_lines(dtype, share, is_shuffled):
    rng, A = np.random.default_rng(0), sp.kronsum(chain(47), chain(50), format="csr")
    A = A + sp.diags(rng.integers(5, size=2350).astype(float))
    order = rng.permutation(2350) if is_shuffled else np.arange(2350)
    A, x = A[order][:, order].astype(dtype), (rng.integers(-9, 9, 2350) * (rng.random(2350) < share)).astype(dtype)
    found = as_operator(A, "A").symmetric_product(x)
    assert found.dtype == dtype and np.array_equal(found, A @ x)


@pytest.mark.parametrize("width", [0, 1, 2, 3, 7, 16, 17])
def test_a_band_solves_its_face_and_knows_when_it_is_indefinite(width):
    rng, n = np.random.default_rng(width), 60
    root = np.triu(np.tril(rng.standard_normal((n, n))), -width)
    A, free, diagonal, rhs = root @ root.T, rng.random(n) < 0.8, 0.1 + rng.random(n), rng.standard_normal(n)
    expected = np.zeros(n)
    expected[free] = np.linalg.solve((A + np.diag(diagonal))[free][:, free], rhs[free])
    band = BandFactor(CPU, sp.csr_matrix(A))
    assert_allclose(band.factor(free, diagonal)(rhs), expected, atol=1e-10)
    assert band.factor(free, -1.01 * A.diagonal() * (np.arange(n) > n // 2)) is None


def every_host_operation(xp, a, b, number):
    mask = ((a < b) & (a >= -1)) | ~(a != number) | ((b > a) & (b <= 0) & (a == 0))
    vector = xp.where(mask & xp.isfinite(b), xp.minimum(a, b), xp.maximum(-a, number)) * xp.sign(a)
    vector = vector + xp.sqrt(xp.abs(a)) / 3 - mask
    return vector, mask, vector @ a, vector.min(), a.sum(), xp.count_nonzero(a), (a > 1).any(), b.max()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 384, 1000])
@pytest.mark.parametrize("odd", [1.5, np.nan, np.inf])
def test_interpreted_expressions_give_numpys_values_and_types(dtype, n, odd):
    a, b = np.random.default_rng(n).integers(-2, 3, (2, n)).astype(dtype)
    a[n // 2] = odd
    with np.errstate(all="ignore"):
        found, expected = CPU.apply(every_host_operation, a, b, 0.5), every_host_operation(np, a, b, 0.5)
    assert found[0].dtype == dtype and found[1].dtype == bool
    assert not host_kernels.in_use or host_kernels.apply(every_host_operation, (a, b, 0.5)) is not None
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("order", "CF")
def test_an_int8_matrix_is_never_converted_whole(order):
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(1000, 12_000), dtype=np.int8).copy(order)
    y = X[:, :20] @ rng.standard_normal(20)
    tau = 0.1 * tau_max(X, y - y.mean())
    tracemalloc.start()
    result = solve_lasso(X, y, tau, fit_intercept=True, device="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * X.nbytes
    assert_proven(X - X.mean(axis=0), y - y.mean(), tau, result)


def _elementary(xp, a):
    return xp.exp(a), xp.log1p(a)


def test_the_vectorised_exp_and_log1p_are_within_two_units_of_the_last_place():
    small = np.geomspace(1e-320, 1, 20_000)
    a = np.r_[np.linspace(-800, 800, 20_001), np.linspace(0, 1, 20_000), small, -small, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        for ours, exact in zip(CPU.apply(_elementary, a), _elementary(np, a.astype(np.longdouble)), strict=True):
            np.testing.assert_allclose(ours, exact.astype(float), rtol=2 * np.finfo(float).eps, atol=1e-323)
