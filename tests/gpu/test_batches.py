"""Batches on a device: the work of the host, the face loop's kernel, and a device that gives out."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import regression, to_cupy, violation

from gcg_gpu import prepare_lasso, prepare_qp
from gcg_gpu._backend import gpu_backend
from gcg_gpu._backend.face_loop import on_cuda
from gcg_gpu._inputs import workload
from gcg_gpu._prepared import batch as batches


def problem(n, count):
    X, y = regression(24, n)
    return X, y[:, None] * np.linspace(1, 1.1, count)


def assert_solved(X, Y, tau, batch):
    assert set(batch.statuses) == {"optimal"}
    assert violation((batch.coefs @ X.T - Y.T) @ X, batch.coefs, tau).max() < 1e-6


def calls(meter):
    return np.array([meter.launches + meter.copies + meter.uploads + meter.library_calls, meter.waits])


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize("n", [20, 2100], ids=["whole block", "working sets"])
@pytest.mark.parametrize("settings", [{}, {"fit_intercept": True, "lower": 0.0, "sample_weight": np.arange(24.0)}])
def test_launches_and_waits_do_not_grow_with_the_columns(meter, convert, n, settings):
    counts = []
    solver = prepare_lasso(to_cupy(convert(problem(n, 1)[0])), 12.0, **settings)
    for count in (4, 4, 40):
        meter.reset()
        batch = solver.solve_many(problem(n, count)[1])
        counts.append(calls(meter))
        assert set(batch.statuses) == {"optimal"}
    assert (counts[2] <= counts[1] + [10, 2]).all()


def test_they_grow_with_the_pieces(meter, monkeypatch):
    X, Y = problem(20, 48)
    solver, counts = prepare_qp(X.T @ X, lower=-1, upper=1, device="cuda"), []
    monkeypatch.setattr(batches, "_DEVICE_BYTES", 8 * 20 * 8)
    for count in (8, 16, 32, 48):
        meter.reset()
        solver.solve_many(X.T @ Y[:, :count])
        counts.append(calls(meter))
    a_piece = (counts[3] - counts[2]) / 2
    assert (counts[2] - counts[1] == 2 * a_piece).all() and (a_piece < [80, 10]).all()


def test_faces_larger_than_a_warp_with_teams_that_take_several_problems(cupy, monkeypatch):
    monkeypatch.setattr(on_cuda, "_MOST_TEAMS", 2)
    X, y = regression(60, 90, support=50)
    Y = y[:, None] + 0.3 * regression(60, 7, seed=1)[0]
    batch = prepare_lasso(X, 1.0, device="cuda").solve_many(Y)
    assert np.count_nonzero(batch.coefs, axis=1).min() > 40 and batch.n_matvec < 6  # so no column was left to the host
    assert_solved(X, Y, 1.0, batch)


def test_auto_takes_a_gpu_for_a_batch_that_pays_for_it(cupy, monkeypatch):
    X, Y = problem(20, 40)
    solver = prepare_lasso(X, 12.0)
    assert solver.solve_many(Y).device == "cpu"
    monkeypatch.setattr(workload, "_COLUMN_COST", 1e10)
    batch = solver.solve_many(Y)
    assert batch.device == "cuda:0" and solver.solve(Y[:, 0]).device == "cpu"
    assert_solved(X, Y, 12.0, batch)


def test_a_device_that_gives_out_keeps_the_pieces_that_were_done(cupy, eager, monkeypatch):
    X, Y = problem(20, 24)
    launches, launch = [], on_cuda.FaceKernel.each_problem
    assert gpu_backend().face_kernel

    def failing(*arguments):
        launches.append(1)
        return cupy.empty(1 << 50) if len(launches) == 2 else launch(*arguments)

    monkeypatch.setattr(batches, "_DEVICE_BYTES", 8 * 24 * 8)
    monkeypatch.setattr(on_cuda.FaceKernel, "each_problem", failing)
    with pytest.warns(UserWarning, match="goes on on the CPU"):
        batch = prepare_lasso(X, 12.0).solve_many(Y)
    assert batch.device == "cpu"
    assert_solved(X, Y, 12.0, batch)


def test_a_wrong_kernel_is_found_out_and_the_host_takes_over(cupy, monkeypatch):
    source = on_cuda.source().replace("g[i] += move * row[i]", "g[i] += row[i]")
    monkeypatch.setattr(on_cuda, "source", lambda: source)
    monkeypatch.setattr(gpu_backend(), "face_kernel", None)  # so that it is put back
    del gpu_backend().face_kernel
    X, Y = problem(20, 6)
    with pytest.warns(UserWarning, match="kernel is not used"):
        assert_solved(X, Y, 12.0, prepare_lasso(X, 12.0, device="cuda").solve_many(Y))
