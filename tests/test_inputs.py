"""Odd input works and is left as it was; bad input gets an error that names it."""

import random
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from support import METHODS, assert_proven, chain, regression, tau_max
from threadpoolctl import threadpool_info, threadpool_limits

from gcg_gpu import ConvergenceWarning, lasso_path, solve_lasso, solve_qp
from gcg_gpu._backend.threads import usable_cpus

X, Y = regression(30, 400)
X *= np.abs(X) > 0.7
TAU = 0.1 * tau_max(X, Y)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def mapped(order):
    def make(folder):
        np.save(folder / "X.npy", np.asarray(X, order=order))
        return np.load(folder / "X.npy", mmap_mode="r")

    return make


def untidy(kind):
    """Unsorted, with every entry split in two, explicit zeros and 64-bit indices."""
    tidy = kind(X)
    pieces = [np.arange(*ends)[::-1] for ends in zip(tidy.indptr, tidy.indptr[1:], strict=False)]
    data = np.concatenate([np.r_[tidy.data[p] / 2, 0, tidy.data[p] / 2] for p in pieces])
    matrix = kind(
        (
            data,
            np.concatenate([np.r_[tidy.indices[p], 0, tidy.indices[p]] for p in pieces]),
            2 * tidy.indptr + np.arange(len(tidy.indptr)),
        ),
        X.shape,
    )
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


FORMS = {
    "read-only": lambda _: read_only(X),
    "fortran": lambda _: np.asfortranarray(X),
    "strided": lambda _: np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda _: X[::-1, ::-1].copy()[::-1, ::-1],
    "byte-swapped": lambda _: X.astype(X.dtype.newbyteorder()),
    "long double": lambda _: X.astype(np.longdouble),
    "mapped C": mapped("C"),
    "mapped F": mapped("F"),
    "lists": lambda _: X.tolist(),
    "matrix": lambda _: sp.csr_matrix(X).todense(),
    "frame": lambda _: pd.DataFrame(X),
    "nullable frame": lambda _: pd.DataFrame(X, dtype="Float64"),
    "sparse frame": lambda _: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "pylops": lambda _: import_module("pylops").MatrixMult(X),
    "untidy csr": lambda _: untidy(sp.csr_matrix),
    "untidy csc": lambda _: untidy(sp.csc_array),
    "untidy coo": lambda _: untidy(sp.csr_array).tocoo(),
    **{
        name: lambda _, name=name: sp.coo_array(X).asformat(name) for name in ("csr", "csc", "bsr", "dia", "dok", "lil")
    },
}


def fingerprint(matrix):
    if isinstance(matrix, np.ndarray):
        return matrix.tobytes()
    parts = [getattr(matrix, name, None) for name in ("data", "indices", "indptr", "row", "col")]
    return [part.tobytes() for part in parts if isinstance(part, np.ndarray)]


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["auto", "gcg4"])
def test_every_form_gives_the_answer_and_is_unchanged(form, method, tmp_path):
    matrix, vectors = (
        FORMS[form](tmp_path),
        {"x0": read_only(np.zeros(400)), "sample_weight": read_only(np.ones(30))},
    )
    before = fingerprint(matrix)
    assert_proven(X, Y, TAU, solve_lasso(matrix, read_only(Y), read_only(np.full(400, TAU)), method=method))
    result = solve_lasso(matrix, Y.astype(">f8"), TAU, fit_intercept=True, method=method, **vectors)
    assert_proven(X - X.mean(axis=0), Y - Y.mean(), TAU, result)
    assert fingerprint(matrix) == before


def operator(**changes):
    return SimpleNamespace(**{"shape": X.shape, "dtype": float, "matvec": X.dot, "rmatvec": X.T.dot, **changes})


def with_entry(value):
    spoiled = X.copy()
    spoiled[3, 7] = value
    return spoiled


BAD = [
    ({"X": with_entry(np.nan)}, "X must be finite.*column 7"),
    ({"X": with_entry(np.inf), "fit_intercept": True}, "X must be finite.*column 7"),
    ({"X": with_entry(np.inf), "sample_weight": np.arange(30) != 3}, "X must be finite"),
    ({"X": sp.csr_matrix(with_entry(np.nan))}, "X must be finite.*column 7"),
    ({"X": X * 1e200}, "X .*too large"),
    ({"X": X + 0j}, "X is complex"),
    ({"X": sp.csr_matrix(X + 1j)}, "X is complex"),
    ({"X": np.ma.masked_less(X, 0)}, "X is a masked array"),
    ({"X": np.empty((0, 3))}, "X is empty"),
    ({"X": [[1, 2], [3]]}, "X is ragged"),
    ({"X": X[0]}, "X must be a matrix"),
    ({"X": pd.DataFrame({"a": ["1"] * 30})}, "X must hold numbers"),
    ({"X": operator(matvec=lambda v: X @ v * np.nan)}, "X.matvec returned NaN"),
    ({"X": operator(matvec=lambda v: (X @ v)[1:])}, "X.matvec returned the shape"),
    ({"X": LinearOperator(X.shape, lambda v: (X @ v)[1:], dtype=float)}, "X.matvec .*wrong shape"),
    ({"X": operator(rmatvec=lambda v: 1.01 * X.T @ v)}, "X.rmatvec is not the adjoint"),
    ({"X": LinearOperator(X.shape, X.dot)}, "X.rmatvec is needed"),
    ({"y": Y[1:]}, r"y must have one value for each row of X \(30\)"),
    ({"y": np.r_[Y[1:], np.nan]}, "y must be finite.*entry 29"),
    ({"tau": -1}, "tau must not be negative"),
    ({"tau": np.nan}, "tau must not hold NaN"),
    ({"tau": [1, 2]}, "tau must be a scalar or"),
    ({"tau": "1"}, "tau must hold numbers"),
    ({"tau": np.inf, "lower": 1}, "tau = inf"),
    ({"lower": 1, "upper": 0}, "lower must not exceed upper"),
    ({"lower": np.inf}, "lower must be below inf"),
    ({"x0": np.full(400, np.inf)}, "x0 must be finite"),
    ({"sample_weight": -np.ones(30)}, "sample_weight must not be negative"),
    ({"sample_weight": np.zeros(30)}, "sample_weight is zero"),
    *(({name: -1}, name) for name in ("ridge", "atol", "tol", "max_iter", "max_time", "callback")),
    *(({name: "x"}, name) for name in ("method", "device", "fit_intercept", "tol")),
]


@pytest.mark.parametrize(("changes", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_lasso_input(changes, message):
    with pytest.raises((ValueError, TypeError), match="^" + message):
        solve_lasso(**{"X": X, "y": Y, "tau": 1.0, **changes})


def test_bad_qp_and_path_input():
    for A in ([[1, 2, 3]], [[np.nan]], sp.csr_matrix([[np.inf]])):
        with pytest.raises(ValueError, match=r"^A must be (square|finite)"):
            solve_qp(A, [1])
    for changes in ({"taus": []}, {"taus": [-1]}, {"n_taus": 0}, {"tau_ratio": 2}, {"penalty_weights": -1}):
        with pytest.raises(ValueError, match="^" + next(iter(changes))):
            lasso_path(X, Y, **changes)


@pytest.mark.parametrize("method", METHODS)
def test_an_operator_that_turns_to_nan_later(device, method):
    calls, matrix = [], device.array(X)

    def matvec(v):
        calls.append(1)
        return matrix @ v * (np.nan if len(calls) > 3 else 1)

    with pytest.raises(ValueError, match="NaN"):
        solve_lasso(operator(matvec=matvec, rmatvec=lambda r: matrix.T @ r), device.array(Y), 0.1, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_max_time_holds_inside_inner_loops(method, monkeypatch):
    """On a clock that ticks once a product."""
    A, calls, now = chain(5000), [], time.perf_counter()
    monkeypatch.setattr("gcg_gpu._problem.run.perf_counter", lambda: now + len(calls))
    slow = LinearOperator(A.shape, lambda v: calls.append(1) or A @ v, dtype=float)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        result = solve_qp(slow, np.ones(5000), method=method, max_time=100)
    assert len(calls) < 115 and result.objective < 0


@pytest.mark.parametrize("limit", range(20, 400, 45))
def test_max_time_holds_while_a_block_is_built_from_products(limit, monkeypatch):
    A, calls, now = chain(900), [], time.perf_counter()
    monkeypatch.setattr("gcg_gpu._problem.run.perf_counter", lambda: now + len(calls))
    slow = LinearOperator(A.shape, *2 * [lambda v: calls.append(1) or A @ v], dtype=float)
    for solve in (solve_qp, solve_lasso):
        calls.clear()
        with pytest.warns(ConvergenceWarning, match="max_time"):
            solve(slow, np.sin(np.arange(900) / 99), 1e-6, max_time=limit)
        assert len(calls) < limit + 25


def test_threads_share_nothing_and_leave_no_trace():
    taus = TAU * np.linspace(0.2, 2, 12)
    with threadpool_limits(2):
        before = threadpool_info(), np.random.get_state()[1].tobytes(), random.getstate(), np.geterr()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda tau: solve_lasso(X, Y, tau, method="gcg4" if tau > TAU else "auto"), taus))
        with pytest.raises(ZeroDivisionError):
            solve_lasso(X, Y, TAU, callback=lambda progress: 1 / 0)
        assert before == (
            threadpool_info(),
            np.random.get_state()[1].tobytes(),
            random.getstate(),
            np.geterr(),
        )
    for tau, result in zip(taus, results, strict=True):
        assert_proven(X, Y, tau, result)


@pytest.mark.parametrize("form", ["C", "F", "float32", "strided", "unaligned", "mapped", "sparse"])
def test_x_is_never_copied_or_made_dense(form, tmp_path):
    large, y = regression(1000, 12_000)
    large *= np.abs(large) > (2.5 if form == "sparse" else 0)
    size, tau = large.nbytes, 0.2 * tau_max(large, y)
    if form == "mapped":
        np.save(tmp_path / "X.npy", large)
    large = {
        "C": lambda: large,
        "F": lambda: np.asfortranarray(large),
        "float32": lambda: large.astype(np.float32),
        "strided": lambda: large[:, 1:],
        "unaligned": lambda: np.frombuffer(b"." + large.tobytes(), offset=1).reshape(large.shape),  # as Dask sends it
        "mapped": lambda: np.load(tmp_path / "X.npy", mmap_mode="r"),
        "sparse": lambda: sp.csr_matrix(large),
    }[form]()
    tracemalloc.start()
    result = solve_lasso(large, y, tau, fit_intercept=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < size / 8 and result.n_matvec <= 12


@pytest.mark.parametrize(
    ("files", "limited"),
    [
        ({"cpu.max": "150000 100000"}, True),
        ({"cpu.max": "max 100000"}, False),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, True),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, False),
    ],
)
def test_cpu_quota(tmp_path, monkeypatch, files, limited):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(64), raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert usable_cpus(tmp_path) == (1 if limited else 64)
