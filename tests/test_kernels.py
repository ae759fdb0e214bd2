"""The compiled kernels beside their twins, and the CUDA ones' own check at first use."""

import numpy as np
import pytest
from support import assert_proven, wide_lasso

from gcg_gpu import solve_lasso
from gcg_gpu._backend import CPU, CGEnd, conjugate_gradient, fused, gpu_backend, host_kernels
from gcg_gpu._backend.cuda_source import trace
from gcg_gpu._backend.kernel_check import every_kind_in_rows, every_operation
from gcg_gpu._backend.tracing import Vector


@pytest.fixture(params=["C", "NumPy", pytest.param("CUDA", marks=pytest.mark.gpu)])
def backend(request, monkeypatch):
    if request.param == "CUDA":
        request.getfixturevalue("cupy")
        return gpu_backend()
    if request.param == "C" and host_kernels.compiled is None:
        pytest.skip("the C kernels need a compiler at install time")
    monkeypatch.setattr(host_kernels, "in_use", request.param == "C")
    return CPU


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [5, 77])
def test_cg_solves_its_face_and_says_why_it_ended(backend, dtype, n):
    rng = np.random.default_rng(n)
    B, b, free = rng.standard_normal((3 * n, n)), rng.standard_normal(n), np.arange(n) % 4 > 0
    A = B.T @ B / n

    def run(matrix, **settings):
        matrix, *vectors = (backend.upload(part, dtype) for part in (matrix, np.zeros(n), -b, free / A.diagonal()))
        return conjugate_gradient(backend, matrix.__matmul__, *vectors, expired=bool, **{"max_steps": 500, **settings})

    found = run(A, limit=backend.upload(np.full(n, 1e-5), dtype))
    expected = np.zeros(n)
    expected[free] = np.linalg.solve(A[free][:, free], b[free])
    assert found.end == CGEnd.CONVERGED and found.steps <= n and found.x.dtype == dtype
    np.testing.assert_allclose(backend.download(found.x), expected, atol=1e-4)
    assert run(A, shrink=0.1).steps < found.steps
    assert run(A, max_steps=2)[3:] == (CGEnd.RUNNING, 2) and run(-A)[3:] == (CGEnd.FLAT, 0)


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_nan_in_the_gradient_never_looks_converged(backend, place):
    x, g, ones = np.array([0.0, 0.5, 1]), np.zeros(3), np.ones(3)
    g[place] = np.nan
    assert np.isnan(backend.subgradient(*map(backend.upload, (x, g, ones, -ones, ones, ones)))[2].scaled)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 257, 300_000])  # the last needs the grid-stride loop
def test_kernels_match_their_twins(backend, dtype, n):
    rng = np.random.default_rng(n)
    x, g = rng.integers(-2, 3, n).astype(dtype), rng.standard_normal(n).astype(dtype)
    host = [
        x,
        g,
        (rng.random(n) < 0.7).astype(dtype),
        np.full(n, -2, dtype),
        np.full(n, 2, dtype),
        np.ones(n, dtype),
    ]
    on_device = [backend.upload(array) for array in host]
    v, held, norms, penalty_value = backend.subgradient(*on_device)
    left = np.where(x > -2, g + np.where(x > 0, host[2], -host[2]), -np.inf)
    right = np.where(x < 2, g + np.where(x < 0, -host[2], host[2]), np.inf)
    np.testing.assert_allclose(backend.download(v), np.clip(0, left, right), atol=1e-6)
    np.testing.assert_array_equal(backend.download(held), (np.abs(x) == 2) | ((x == 0) & (host[2] > 0)))
    squares = np.clip(0, left, right).astype(float) ** 2
    at_breakpoint = backend.download(held)
    expected = np.sqrt(squares.max()), squares[at_breakpoint].sum(), squares[~at_breakpoint].sum()
    np.testing.assert_allclose([*norms, penalty_value], [*expected, host[2] @ np.abs(x)], rtol=1e-6)
    x, box = on_device[0] / 3, on_device[3:5]
    step = backend.step_to_boundary(x, on_device[1], *box)
    assert step == pytest.approx(((2 * np.sign(g) - host[0] / 3) / g).min(), rel=1e-6)
    assert np.abs(backend.download(backend.trial_point(x, on_device[1], step, *box))).max() == 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("is_kinked", "is_bounded"), [(True, False), (False, True), (True, True)])
def test_a_momentum_step_minimises_its_model(backend, dtype, is_kinked, is_bounded):
    rng = np.random.default_rng(0)
    x, last_x, g, last_g = vectors = rng.standard_normal((4, 77))
    weight, tau, upper = 0.1 + rng.random((3, 77))
    terms = tau if is_kinked else None, *((-upper, upper) if is_bounded else (None, None))
    given = [None if vector is None else backend.upload(vector, dtype) for vector in (*vectors, weight, *terms)]
    new, step, *sums = backend.momentum_step(0.5, 2.0, *given)

    start = 1.5 * x - 0.5 * last_x
    z = start - 2 * weight * (1.5 * g - 0.5 * last_g)
    expected = np.sign(z) * np.maximum(np.abs(z) - 2 * weight * tau * is_kinked, 0)
    expected = expected.clip(-upper, upper) if is_bounded else expected
    scaled = (expected - start) / weight
    assert new.dtype == step.dtype == dtype
    np.testing.assert_allclose([*map(backend.download, (new, step))], [expected, expected - start], atol=1e-5)
    np.testing.assert_allclose(sums, [scaled @ (expected - start), scaled @ (x - expected)], rtol=1e-5)


@pytest.mark.parametrize(("old", "new"), [("beta * d[i]", "d[i]"), ("KERNEL cg_start(", "KERNEL cg_begin(")])
def test_a_wrong_kernel_warns_and_its_twin_takes_over(cupy, monkeypatch, old, new):
    source = fused.cg_source
    monkeypatch.setattr(fused, "cg_source", lambda dtype: source(dtype).replace(old, new))
    monkeypatch.setattr(gpu_backend(), "kernels", None)  # so that it is put back
    del gpu_backend().kernels
    with pytest.warns(UserWarning, match="kernels are not used"):
        result = solve_lasso(*wide_lasso(30, 90), device="cuda", method="gcg4")
    assert_proven(*wide_lasso(30, 90), result)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("odd", [1.5, np.nan, np.inf])
def test_a_traced_kernel_gives_numpys_values_and_types(cupy, dtype, odd):
    rng = np.random.default_rng(0)
    a, b, index = *rng.integers(-2, 3, (2, 1400)).astype(dtype)[:, ::2], rng.integers(700, size=9)
    a[5] = odd
    with np.errstate(all="ignore"):
        expected = CPU.apply(every_operation, a, b, index, 0.5)
    found = gpu_backend().apply(
        every_operation, cupy.repeat(cupy.asarray(a), 2)[::2], *map(cupy.asarray, (b, index)), 0.5
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert np.result_type(ours) == np.result_type(theirs)
        np.testing.assert_allclose(cupy.asnumpy(ours), theirs, rtol=1e-6)


@pytest.mark.parametrize(("rows", "n", "short"), [(5, 900, 3), (1, 7, 7), (4, 1, 2), (3, 3, 1)])
def test_a_kernel_for_rows_broadcasts_as_numpy_does(backend, rows, n, short):
    rng = np.random.default_rng(0)
    given = [rng.standard_normal(shape) for shape in ((rows, n), n, (rows, 1), (rows, short))]
    given[0][-1, -1] = np.nan
    found = backend.apply_to_rows(every_kind_in_rows, *map(backend.upload, given))
    for ours, expected in zip(found, every_kind_in_rows(np, *given), strict=True):
        assert ours.shape == expected.shape and ours.dtype == expected.dtype
        np.testing.assert_allclose(backend.download(ours), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda xp, a, b: a + b, "different shapes"),
        (lambda xp, a, b: a if a > 0 else b, "cannot branch"),
        (lambda xp, a, b: (a + 1)[b], "only an argument"),
    ],
)
def test_what_cannot_be_traced_is_refused(function, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        trace(function, [Vector("d", 0), Vector("l", 1)], "kernel")
