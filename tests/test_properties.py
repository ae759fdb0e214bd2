"""Seeded properties on small problems with singular matrices, repeated and zero columns, ties and odd bounds."""

import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import least_value
from support import HOST, KINDS, METHODS, violation

from gcg_gpu import ConvergenceWarning

INF = np.inf
BOXES = [
    (-INF, INF),
    (-INF, INF),
    (0, INF),
    (-INF, 0),
    (-1, 1),
    (1, 1),
    (0, 0),
    (0.5, 3),
    (-INF, -2),
    (-0.5, INF),
]


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    b: np.ndarray
    tau: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def bounds(self):
        return {"lower": self.lower, "upper": self.upper}

    @property
    def finite_tau(self):
        return np.where(self.tau == INF, 0, self.tau)

    def lasso_value(self, x):
        """Exact."""
        X, y, tau, x = (np.vectorize(Fraction, [object])(part) for part in (self.X, self.y, self.finite_tau, x))
        return ((y - X @ x) ** 2).sum() / 2 + tau @ abs(x)


@st.composite
def cases(draw):
    m, n = draw(st.integers(1, 4)), draw(st.integers(1, 4))

    def integers(size, most):
        return draw(st.lists(st.integers(-most, most), min_size=size, max_size=size))

    pool = [[0] * m, *(integers(m, 3) for _ in range(n))]
    X = np.array([pool[draw(st.sampled_from([j + 1, j + 1, j + 1, 1, 0]))] for j in range(n)], dtype=float).T
    lower, upper = np.array([draw(st.sampled_from(BOXES)) for _ in range(n)], dtype=float).T
    tau = np.array([draw(st.sampled_from([1, 0, 0.25, 3, INF])) for _ in range(n)], dtype=float)
    tau[(tau == INF) & ((lower > 0) | (upper < 0))] = 1
    return Case(X, np.array(integers(m, 6), dtype=float), np.array(integers(n, 6), dtype=float), tau, lower, upper)


each_method = pytest.mark.parametrize("method", METHODS)
kinds = st.sampled_from(KINDS)
quick = settings(max_examples=60)


@each_method
@quick
@given(case=cases(), kind=kinds)
def test_qp_matches_the_oracle(method, case, kind):
    A, b, tau = case.X.T @ case.X, case.b, case.finite_tau
    least = least_value(A, b, case.tau, case.lower, case.upper)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = HOST.qp(A, b, case.tau, **case.bounds, method=method, kind=kind, tol=1e-9)
    x, d, pinned = result.x, result.ray, case.tau == INF
    assert (case.lower <= x).all() and (x <= case.upper).all() and not x[pinned].any()
    assert result.status == ("unbounded" if least is None else "optimal")
    if least is None:
        assert np.abs(A @ d).max() <= 1e-10 and tau @ np.abs(d) - b @ d < 0 and not d[pinned].any()
        assert (case.upper[d > 0] == INF).all() and (case.lower[d < 0] == -INF).all()
    else:
        assert result.objective == pytest.approx(float(least), rel=1e-9, abs=1e-9)
        assert violation(A @ x - b, x, tau, **case.bounds)[~pinned].max(initial=0) <= 1e-9 * 500


@each_method
@quick
@given(case=cases(), kind=kinds, start=st.none() | st.lists(st.floats(-9, 9), min_size=4, max_size=4))
def test_lasso_matches_the_oracle_and_its_gap_is_true(method, case, kind, start):
    X, y = case.X, case.y
    least = least_value(X.T @ X, X.T @ y, case.tau, case.lower, case.upper) + Fraction(y @ y) / 2
    x0 = None if start is None else np.clip(start[: X.shape[1]], case.lower, case.upper) * (case.tau < INF)
    result = HOST.lasso(X, y, case.tau, **case.bounds, method=method, kind=kind, x0=x0)
    value = case.lasso_value(result.x)
    assert (case.lower <= result.x).all() and (result.x <= case.upper).all()
    assert value - least <= max(1e-6 * value, 1e-10)
    assert result.gap is None or value - least <= result.gap
    assert x0 is None or value <= case.lasso_value(x0) + 1e-13


@each_method
@settings(max_examples=25)
@given(case=cases(), kind=kinds, power=st.integers(-18, 18), data=st.data())
def test_scaling_permutation_and_matrix_type_change_nothing(method, case, kind, power, data):
    n, scale, common = len(case.b), 10.0**power, {"method": method, "tol": 1e-9}
    plain = HOST.lasso(case.X, case.y, case.tau, **case.bounds, **common)
    order = np.array(data.draw(st.permutations(range(n))))
    # The paper's methods do not scale columns, so their speed depends on it.
    spread = 40 if method == "auto" else 2
    units = 2.0 ** np.array(data.draw(st.lists(st.integers(-spread, spread), min_size=n, max_size=n)))
    bounds = {name: (ends / units)[order] for name, ends in case.bounds.items()}
    X, tau = (scale * case.X * units)[:, order], (scale**2 * case.tau * units)[order]
    changed = HOST.lasso(X, scale * case.y, tau, **bounds, **common, kind=kind)
    assert changed.objective / scale**2 == pytest.approx(plain.objective, rel=1e-8, abs=1e-12)
    np.testing.assert_allclose(X @ changed.x / scale, case.X @ plain.x, atol=1e-3)


@each_method
@settings(max_examples=25)
@given(
    case=cases(),
    kind=kinds,
    counts=st.lists(st.integers(0, 3), min_size=4, max_size=4),
    intercept=st.booleans(),
)
def test_weights_are_repeated_rows(method, case, kind, counts, intercept):
    counts = np.array([counts[0] + 1, *counts[1 : len(case.y)]])
    common = {**case.bounds, "method": method, "kind": kind, "fit_intercept": intercept}
    weighted = HOST.lasso(case.X, case.y, case.tau, sample_weight=counts, **common)
    repeated = HOST.lasso(np.repeat(case.X, counts, axis=0), np.repeat(case.y, counts), case.tau, **common)
    assert weighted.objective == pytest.approx(repeated.objective, rel=2e-6, abs=1e-10)


@quick
@given(case=cases(), kind=kinds, dtype=st.sampled_from([np.int8, np.uint8, np.int64, bool]))
def test_integers_and_booleans_equal_their_float_copy(case, kind, dtype):
    X = (40 * np.abs(case.X)).astype(dtype)
    results = [HOST.lasso(M, case.y, case.tau, **case.bounds, kind=kind) for M in (X, X.astype(float))]
    np.testing.assert_array_equal(results[0].x, results[1].x)
