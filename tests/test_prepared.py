"""`prepare_lasso` and `prepare_qp`: solves in sequence and batches, against the optimality conditions."""

import os
import pickle
import signal
import threading
import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn import linear_model
from support import KINDS, assert_proven, chain, on_host, qp_objective, reference_qp, regression, violation
from threadpoolctl import threadpool_info, threadpool_limits

from gcg_gpu import ConvergenceWarning, estimators, prepare_lasso, prepare_qp, solve_lasso, solve_qp
from gcg_gpu._backend import CPU, face_loop, host_kernels
from gcg_gpu._inputs import as_operator
from gcg_gpu._inputs.checks import as_penalty
from gcg_gpu._prepared import batch as batches
from gcg_gpu._prepared.qp import QPModel
from gcg_gpu._problem import Problem, Sides, Tolerance
from gcg_gpu.methods._auto import shared_faces

INF = np.inf


def targets(m, n, count, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.7) + 0.3 * (rng.random(n) < 0.2)
    return X, X @ (rng.standard_normal((n, count)) * (rng.random((n, count)) < 5 / n)) + noise * rng.standard_normal(
        (m, count)
    )


def box_qp(n, count, force=1.0):
    X, rng = regression(2 * n, n)[0], np.random.default_rng(1)
    return X.T @ X / n, force * np.cumsum(rng.standard_normal((n, count)), axis=1) / np.sqrt(1 + np.arange(count))


def assert_stationary(X, Y, batch, tau, ridge=0.0, sample_weight=1.0, lower=-INF, upper=INF, fit_intercept=False):
    residuals = Y.T - batch.coefs @ X.T - batch.intercepts[:, None]
    weighted, penalty = (
        sample_weight * residuals,
        np.sum(tau * np.abs(batch.coefs) + ridge * batch.coefs**2 / 2, axis=1),
    )
    assert set(batch.statuses) == {"optimal"} and ((lower <= batch.coefs) & (batch.coefs <= upper)).all()
    assert violation(ridge * batch.coefs - weighted @ X, batch.coefs, tau, lower, upper).max() < 1e-6
    assert np.abs(weighted.sum(axis=1) if fit_intercept else batch.intercepts).max() < 1e-8
    assert_allclose(batch.objectives, np.sum(weighted * residuals, axis=1) / 2 + penalty, rtol=1e-10)
    assert ((batch.gaps >= 0) & (batch.gaps <= 1e-6 * batch.objectives)).all()


@pytest.fixture
def single_solves(monkeypatch):
    """The columns of batches that got a solve of their own."""
    columns, solve = [], batches.BatchSolve._solve_one
    monkeypatch.setattr(batches.BatchSolve, "_solve_one", lambda *given: columns.append(given[1]) or solve(*given))
    return columns


@pytest.fixture(params=["whole block", "working sets"])
def faces(request, monkeypatch):
    if request.param == "working sets":
        monkeypatch.setattr(shared_faces, "_WHOLE_ORDER", 0)
        monkeypatch.setattr(shared_faces, "_SMALLEST_SET", 4)
    return request.param


SETTINGS = {
    "plain": {"tau": 2.0},
    "NNLS": {"tau": 0.0, "lower": 0.0},
    "ridge in a box": {"tau": 1.0, "ridge": 0.5, "lower": -0.3, "upper": 0.6},
    "everything": {
        "tau": np.resize([2.0, 0, 3, 1, 2], 30),
        "lower": np.resize([-INF, -INF, 0.1, -1, 0.5, 0], 30),
        "upper": np.resize([INF, 2, 1, -0.2, 0.5, INF], 30),
        "sample_weight": np.resize([1.0, 0, 2.5], 60),
        "fit_intercept": True,
    },
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_each_column_of_a_batch_is_solved_together_with_the_others(device, kind, settings, faces, single_solves):
    X, Y = targets(60, 30, 9)
    given = device.array(Y + 5 * ("fit_intercept" in settings))
    before = given.copy()
    batch = prepare_lasso(device.matrix(X, kind), **settings).solve_many(given)
    assert type(batch.coefs) is type(batch.gaps) is type(given) and (given == before).all()
    assert_stationary(X, Y + 5 * ("fit_intercept" in settings), on_host(batch), **settings)
    assert not single_solves or (faces == "working sets" and (kind == "operator" or single_solves == [0]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("tau", "lower", "upper"), [(0.0, -0.4, 0.5), (0.5, None, None), (0.2, 0.1, None)])
def test_a_batch_of_qps(device, kind, tau, lower, upper, faces):
    A, B = box_qp(20, 5)
    batch = on_host(prepare_qp(device.matrix(A, kind), tau, lower=lower, upper=upper).solve_many(device.array(B)))
    best = [reference_qp(A, b, tau, lower or -INF, upper or INF) for b in B.T]
    assert set(batch.statuses) == {"optimal"} and (batch.gaps < 1e-10).all()
    assert_allclose([qp_objective(A, b, tau, x) for b, x in zip(B.T, batch.coefs, strict=True)], best, rtol=1e-9)
    assert_allclose(batch.objectives, best, rtol=1e-9)


@pytest.mark.parametrize(("lower", "upper"), [(-1.0, 1.2), (-1.0, INF), (-INF, INF), (-1e12, 1.0)])
def test_mostly_free_answers_come_from_the_multipliers(device, lower, upper, single_solves):
    A, B = box_qp(50, 8)
    solver = prepare_qp(device.array(A), lower=lower, upper=upper)
    for xs in (on_host(solver.solve_many(B)).coefs, np.array([on_host(solver.solve(b)).x for b in B.T])):
        assert violation(xs @ A - B.T, xs, 0, lower, upper).max() < 1e-9 and np.mean((xs > lower) & (xs < upper)) > 0.7
    assert not single_solves


def test_the_twins_give_the_same_batch(monkeypatch, faces):
    monkeypatch.setattr(face_loop, "in_use", face_loop.twin)
    monkeypatch.setattr(host_kernels, "in_use", False)
    X, Y = targets(60, 30, 5)
    for settings in SETTINGS.values():
        assert_stationary(X, Y, prepare_lasso(X, **settings).solve_many(Y), **settings)


def test_a_gap_bounds_the_distance_from_scipys_answer(single_solves):
    X = np.exp(-np.linspace(0.01, 0.32, 32)[:, None] / np.geomspace(1e-3, 3, 60))
    rng = np.random.default_rng(0)
    Y = X[:, [20, 32, 50]] @ rng.random((3, 300)) + 0.01 * rng.standard_normal((32, 300))
    batch = prepare_lasso(X, 0.0, lower=0).solve_many(Y)
    best = np.array([nnls(X, y, maxiter=10_000)[1] ** 2 / 2 for y in Y.T])
    assert (batch.objectives - best <= batch.gaps + 1e-17).all() and (batch.gaps <= 1e-6 * best).all()
    assert not single_solves


def test_exact_fits_and_columns_of_any_size_share_a_batch(single_solves):
    X, x = regression(30, 8)[0], np.abs(regression(8, 6, seed=1)[0]) * [1, 1e12, 1e-12, 0, 1e100, 1e-100]
    batch = prepare_lasso(X, 0.0, lower=0).solve_many(X @ x)
    assert set(batch.statuses) == {"optimal"} and not single_solves
    assert_allclose(batch.coefs, x.T, rtol=1e-10)


def test_large_faces_and_named_methods_get_solves_of_their_own(monkeypatch, single_solves):
    X, Y = targets(60, 30, 6)
    assert_stationary(X, Y, prepare_lasso(X, 2.0, method="gcg4", tol=1e-12).solve_many(Y), 2.0)
    monkeypatch.setattr(shared_faces, "LARGEST_FACE", 3)
    assert_stationary(X, Y, prepare_lasso(X, 0.01).solve_many(Y), 0.01)
    assert single_solves == 2 * list(range(6))
    B = np.outer(np.ones(400), [1e-4, -1e-4, 1e-3])
    xs = prepare_qp(chain(400), upper=1).solve_many(B).coefs
    assert violation(xs @ chain(400) - B.T, xs, upper=1).max() < 1e-9


def test_float32_data_gives_float32_answers_unless_a_bound_forbids_it():
    X, Y = (part.astype(np.float32) for part in targets(60, 30, 7))
    for upper, dtype in ((0.5, np.float32), (0.3, np.float64)):
        solver = prepare_lasso(X, 2.0, upper=upper)
        batch, result = solver.solve_many(Y), solver.solve(Y[:, 0])
        exact = prepare_lasso(X.astype(float), 2.0, upper=upper).solve_many(Y)
        assert batch.coefs.dtype == result.x.dtype == dtype and batch.coefs.max() == upper
        coefs = batch.coefs.astype(float)
        assert_allclose(
            batch.objectives, np.sum((Y.T - coefs @ X.T) ** 2, 1) / 2 + 2 * np.abs(coefs).sum(1), rtol=1e-12
        )
        assert (batch.objectives - exact.objectives <= batch.gaps + 1e-12).all()


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        sp.csr_array,
        pd.DataFrame,
        partial(da.from_array, chunks=7),
        np.ndarray.tolist,
        lambda Y: Y.astype(">i4"),
    ],
)
def test_y_may_come_in_any_form(form):
    X, Y = targets(20, 8, 11)
    Y = np.round(9 * Y)
    assert_stationary(X, Y, prepare_lasso(X, 2.0).solve_many(form(Y)), 2.0)


def test_x_may_be_a_dask_array(faces):
    X, Y = targets(60, 30, 5)
    assert_stationary(
        X, Y, prepare_lasso(da.from_array(X, (30, 30)), 9.0, fit_intercept=True).solve_many(Y), 9.0, fit_intercept=True
    )


def test_one_column_and_none():
    solver = prepare_lasso(np.eye(3), 1.0)
    assert_array_equal(solver.solve_many([3, 0, -2]).coefs.round(9), [[2, 0, -1]])
    empty = pickle.loads(pickle.dumps(solver.solve_many(np.empty((3, 0)))))
    assert empty.coefs.shape == (0, 3) and empty.statuses == () and "0 problems" in repr(empty)


def test_an_unbounded_column_spoils_no_other_and_gives_one_warning(device):
    A, B = np.array([[1.0, -1], [-1, 1]]), np.array([[1.0, 1, 2, 5], [-1, 1, -2, 0]])
    with pytest.warns(ConvergenceWarning, match="2 of 4 columns .* unbounded, first column 1") as caught:
        batch = on_host(prepare_qp(device.array(A)).solve_many(B))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert batch.statuses == ("optimal", "unbounded", "optimal", "unbounded")
    assert_allclose(batch.objectives[::2], [-0.5, -2])
    assert (batch.gaps[1::2] == INF).all()


def test_a_stalled_column_spoils_no_other():
    X, y = regression(30, 8)
    nearly_exact = X.sum(axis=1) + 1e-12 * (-1.0) ** np.arange(30)
    with pytest.warns(ConvergenceWarning, match="1 of 3 columns .* stalled"):
        batch = prepare_lasso(X, 0.0).solve_many(np.c_[y, nearly_exact, -y])
    assert batch.statuses == ("optimal", "stalled", "optimal")
    assert_allclose(batch.coefs, np.linalg.lstsq(X, np.c_[y, nearly_exact, -y], rcond=None)[0].T, atol=1e-9)


def test_a_nonconvex_matrix_is_never_optimal():
    solver = prepare_qp([[1, 2], [2, 1]], lower=0, upper=1)
    with pytest.warns(ConvergenceWarning, match="nonconvex"):
        assert {solver.solve([1, 0]).status, *solver.solve_many(np.eye(2)).statuses} == {"nonconvex"}
    assert solver.solve([1, 0], upper=[1, 0]).converged


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csc_array])
@pytest.mark.parametrize("value", [np.nan, -INF])
def test_a_nan_is_an_error_that_names_its_column(form, value):
    X, Y = targets(500, 4, 300)
    Y[7, 211] = value
    with pytest.raises(ValueError, match=f"Y must be finite.*column 211 has {value} in row 7"):
        prepare_lasso(X, 1.0).solve_many(form(Y))


def test_other_bad_input_names_its_cause():
    X, Y = targets(20, 8, 3)
    solver = prepare_lasso(X, 0.0)
    for call, cause in [
        (partial(solver.solve_many, Y.T), r"one row for each row of X \(20\).*pass Y.T"),
        (partial(solver.solve_many, Y * [1, 1e200, 1]), "column 1 of Y: y holds a value too large"),
        (partial(solver.solve_many, Y * [1, 1, 1e-200]), "column 2 of Y: y is too small"),
        (partial(solver.solve, np.r_[np.nan, Y[1:, 0]]), "y must be finite.*entry 0"),
        (partial(solver.solve, Y), "y must have one value for each row"),
        (partial(solver.solve, Y[:, 0], lower=1, upper=0), "lower must not exceed upper"),
        (partial(solver.solve, Y[:, 0], x0=[1, 2]), "x0 must have one value"),
        (partial(prepare_qp(np.eye(2)).solve, np.array([INF, 1])), "b must be finite"),
        (partial(prepare_qp, [[1, 2], [0, 1]]), "A must be symmetric"),
        (partial(prepare_lasso, X * np.nan, 1.0), "X must be finite"),
        (partial(prepare_lasso, X, -1.0), "tau must not be negative"),
        (lambda: prepare_lasso(X * 1e-160, 1e-100).solve_many(Y * 1e100), "column 0 is too small to square"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    assert_allclose(solver.solve(Y[:, 0]).x, np.linalg.lstsq(X, Y[:, 0], rcond=None)[0])


def test_extra_memory_does_not_grow_with_the_width_of_a_memory_map(tmp_path):
    X, Y = targets(400, 6, 16_000)
    np.save(tmp_path / "Y.npy", Y.astype(np.float32))
    Y, solver, peaks = np.load(tmp_path / "Y.npy", mmap_mode="r"), prepare_lasso(X, 30.0), []
    for width in (4000, 16_000):
        tracemalloc.start()
        with threadpool_limits(1):
            solver.solve_many(Y[:, :width])
        peaks.append(tracemalloc.get_traced_memory()[1] - 8 * width * (6 + 8))  # the answers, and a few figures each
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0] < Y.nbytes / 5


def test_threads_change_no_digit_and_leave_no_limit():
    X, Y = targets(300, 40, 1000)
    found = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            before = threadpool_info()
            found.append(prepare_lasso(X, 5.0).solve_many(Y).coefs)
            assert threadpool_info() == before
    assert_array_equal(*found)


def test_limits_progress_and_a_stop_on_request(capsys):
    X, Y = targets(2000, 10, 1000)
    with pytest.warns(ConvergenceWarning, match="1000 of 1000 columns .* max_time"):
        late = prepare_lasso(X, 5.0, lower=0.5, max_time=0).solve_many(Y)
    assert (late.coefs == 0.5).all() and (late.gaps == INF).all() and np.isnan(late.objectives).all()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        prepare_lasso(X, 5.0, max_iter=0).solve_many(Y[:, :3])

    heard = []
    batch = prepare_lasso(X, 5.0, callback=lambda progress: heard.append(progress) or len(heard) == 2).solve_many(Y)
    done = heard[-1].n_iter
    assert set(batch.statuses[:done]) == {"optimal"} and batch.statuses[-1] == "interrupted" and len(heard) == 2
    assert heard[-1].objective == pytest.approx(batch.objectives[:done].sum())
    prepare_lasso(X, 5.0, verbose=True).solve_many(Y)
    assert capsys.readouterr().err.splitlines()[-1].startswith("1000/1000 columns  1000 optimal")


def test_time_that_runs_out_inside_a_piece_leaves_true_figures(monkeypatch):
    X, Y = targets(60, 30, 9)
    looks = iter(range(10**6))
    monkeypatch.setattr(batches.BatchSolve, "_expired", lambda _: next(looks) >= 2)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        batch = prepare_lasso(X, 2.0).solve_many(Y)
    best = [solve_lasso(X, y, 2.0).objective for y in Y.T]
    assert_allclose(batch.objectives, np.sum(Y**2, axis=0) / 2)
    assert (batch.objectives - best <= batch.gaps).all() and (batch.gaps <= 1.001 * batch.objectives).all()


def test_ctrl_c_ends_a_batch_and_leaves_the_solver_usable(request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    X, Y = targets(2000, 10, 2000)
    heard, threads = [], threading.active_count()

    def interrupt(progress):
        heard.append(progress.n_iter)
        if len(heard) == 1:
            os.kill(os.getpid(), signal.SIGINT)

    solver = prepare_lasso(X, 5.0, callback=interrupt)
    with pytest.raises(KeyboardInterrupt):
        solver.solve_many(Y)
    assert heard[-1] < 500 and threading.active_count() == threads
    assert_stationary(X, Y[:, :9], solver.solve_many(Y[:, :9]), 5.0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [30, 600])
def test_a_sequence_gives_each_problems_own_answer(device, kind, n):
    X, Y = targets(40, n, 3)
    solver = prepare_lasso(device.matrix(X, kind), 6.0)
    for y in Y.T:
        assert_proven(X, y, 6.0, on_host(solver.solve(device.array(y))))
    changed = on_host(solver.solve(y, tau=3.0, lower=0.0, upper=0.4))
    assert violation(X.T @ (X @ changed.x - y), changed.x, 3.0, 0.0, 0.4).max() < 1e-2 and changed.x.max() == 0.4
    assert_proven(X, y, 6.0, on_host(solver.solve(y)))  # those were for one call


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_a_result_in_sequence_is_that_of_a_single_solve(settings):
    X, Y = targets(60, 30, 3)
    solver = prepare_lasso(X, **settings)
    for y in Y.T + 2:
        ours, single = solver.solve(y), solve_lasso(X, y, **settings)
        assert vars(ours).keys() == vars(single).keys() and ours.optimality < 1e-9
        for name in ("x", "dual", "objective"):
            assert_allclose(getattr(ours, name), getattr(single, name), atol=1e-8)
        assert ours.intercept == pytest.approx(single.intercept)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("error", [0, 1e-9, 1e-3])
def test_the_short_verdict_on_a_qp_is_the_stopping_rules(either_twin, seed, error):
    rng, (A, B) = np.random.default_rng(seed), box_qp(7, 1, force=3.0**seed)
    lower, upper = rng.choice([-INF if seed % 2 else -3, -1, 0.2], 7), rng.choice([INF if seed % 2 else 9, 0.2, 2], 7)
    b, penalty, tolerance = B[:, 0].copy(), as_penalty(rng.choice([0, 0.5], 7), lower, upper, 7, CPU), Tolerance(1e-6)
    x = solve_qp(A, b, penalty.tau, lower=lower, upper=upper, tol=1e-13).x
    x = np.clip(x * (1 - error), lower, upper)
    loss, curved = QPModel(as_operator(A, "A"), b).loss, np.empty(7)
    stacked, problem = loss.stacked(penalty, tolerance), Problem(loss, penalty)
    judged = stacked.check(stacked.begin(Sides(b)), x, A, curved, None, 0)[0]
    point, rule = problem.evaluate(x), problem.stopping_rule(tolerance, bool)
    gap = rule._bound(point, x, point.gradient).certificate.gap
    assert_allclose(curved, A @ x, atol=1e-11)
    assert judged.objectives == pytest.approx(qp_objective(A, b, penalty.tau, x), rel=1e-13)
    assert judged.optimality == pytest.approx(problem.optimality(point), rel=1e-4, abs=1e-15)
    assert judged.gaps == pytest.approx(gap, rel=0.1)
    assert judged.is_optimal == (rule.within_tol(point) and gap < INF)


@pytest.mark.parametrize("n", [30, 900])
def test_a_solve_starts_from_the_last_answer_and_surveys_nothing(n):
    X, Y = targets(80, n, 1)
    solver, y = prepare_lasso(X, 1.0, fit_intercept=True), Y[:, 0]
    cold = solver.solve(y)
    cold.x[:] = np.nan  # the user's own
    again, afresh = solver.solve(y), solver.solve(y, x0=None)
    assert again.n_iter == 0 < afresh.n_iter and again.n_matvec <= 3
    assert solver.solve(y * 1.001).n_iter < cold.n_iter


def test_a_solver_keeps_its_own_penalty_and_survives_a_ray():
    lower = np.zeros(2)
    solver = prepare_qp([[1.0, -1], [-1, 1]], lower=lower)
    lower[:] = 5
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        assert_allclose(solver.solve([1, 1]).ray, 1)
    assert_allclose(solver.solve([1, -2]).x, [1, 0])


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_matrix])
def test_the_estimators_fit_several_targets_together(convert, single_solves):
    X, Y = targets(60, 30, 12)
    settings = {"alpha": 0.05, "tol": 1e-12, "max_iter": 10_000}
    ours, theirs = (
        module.ElasticNet(**settings).fit(convert(X), Y + 3, np.arange(60.0)) for module in (estimators, linear_model)
    )
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-8)
    assert len(ours.n_iter_) == len(ours.dual_gap_) == 12 and not single_solves
