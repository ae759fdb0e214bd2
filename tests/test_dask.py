"""Dask arrays, on a real cluster of two worker processes and on the local scheduler."""

import json
import os
import signal
from importlib import import_module
from unittest import mock

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster, wait
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from support import TECATOR, assert_proven, regression, tau_max, violation

from gcg_gpu import lasso_path, solve_lasso, solve_qp
from gcg_gpu._cli import main
from gcg_gpu._operators.distributed import Distributed
from gcg_gpu.estimators import LassoCV

pytestmark = pytest.mark.xdist_group("dask")

WIDE, TALL = regression(60, 3000, support=15), regression(3000, 40, support=15)
CHUNKS = {  # uneven, each with an empty chunk
    "wide by columns": (WIDE, (60, (700, 0, 2299, 1))),
    "wide by both": (WIDE, ((25, 0, 35), (1000, 2000))),
    "tall by rows": (TALL, ((1, 0, 1999, 1000), 40)),
    "tall by both": (TALL, ((1000, 2000), (13, 0, 27))),
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def chunked(X, chunks, sparse=False):
    array = da.from_array(X, chunks=chunks)
    return array.map_blocks(sp.csr_matrix) if sparse else array


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("layout", CHUNKS)
def test_same_answer_in_few_trips_without_gathering_x(client, layout, sparse):
    (X, y), chunks = CHUNKS[layout]
    X, weights = X * (np.abs(X) > 0.8), np.arange(len(y)) % 3
    settings, received = {"tau": 0.03 * tau_max(X, y), "fit_intercept": True, "sample_weight": weights}, []
    trip = Distributed._trip

    def counted(operator, tasks):
        received.append(trip(operator, tasks))
        return received[-1]

    with mock.patch.object(Distributed, "_trip", counted):
        result = solve_lasso(chunked(X, chunks, sparse), da.from_array(y), **settings)
    expected = solve_lasso(X, y, **settings, tol=1e-12)
    assert_allclose([*result.x, result.intercept], [*expected.x, expected.intercept], atol=1e-6)
    assert len(received) <= 60
    assert (
        sum(np.prod(part.shape) for answer in received for part in answer if getattr(part, "ndim", 0) == 2) < X.size / 3
    )


@pytest.mark.slow
def test_qp_path_and_estimator(client):
    X, y = TALL
    A, b = X.T @ X, X.T @ y
    x = solve_qp(chunked(A, ((15, 25), (7, 0, 33))), b, 50.0, upper=1.5).x
    assert violation(A @ x - b, x, 50.0, upper=1.5).max() < 1e-6 * b.max()
    assert_allclose(lasso_path(chunked(X, 1100), y, n_taus=12).coefs, lasso_path(X, y, n_taus=12).coefs, atol=1e-8)
    model = LassoCV(alphas=4, cv=2).fit(chunked(X, 1100), y)
    assert_allclose(model.predict(chunked(X, 1100)).compute(), LassoCV(alphas=4, cv=2).fit(X, y).predict(X), atol=1e-7)


def test_a_worker_that_holds_nothing(client):
    X, y = WIDE
    busy, idle = client.nthreads()
    wait(array := client.persist(chunked(X, (60, 1000)), workers=[busy]))
    assert not client.has_what()[idle]
    assert_proven(X, y, 5.0, solve_lasso(array, y, 5.0))


def test_command_line(cluster, capsys):
    arguments = ["lasso", str(TECATOR), "--target", "fat", "--tau-ratio", "0.001", "--json"]
    answers = []
    for extra in ([], ["--scheduler", cluster.scheduler_address]):
        assert main([*arguments, *extra]) == 0
        answers.append(json.loads(capsys.readouterr().out)["objective"])
    assert answers[1] == pytest.approx(answers[0], rel=1e-9)


def test_a_worker_killed_mid_solve(client):
    X, y = WIDE
    killed = []

    def kill_once(progress):
        if not killed:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)

    result = solve_lasso(chunked(X, (60, 500)), y, 2.0, callback=kill_once)
    assert killed and result.n_iter > 1
    assert_proven(X, y, 2.0, result)


@pytest.mark.parametrize("layout", ["wide by both", "tall by rows", "tall by both"])
def test_local_scheduler_with_blocks_on_each_device(device, layout):
    (X, y), chunks = CHUNKS[layout]
    array = chunked(X, chunks).map_blocks(device.array, meta=np.empty((0, 0)))
    assert_proven(X, y, 20.0, solve_lasso(array, y, 20.0))


def test_sparse_blocks_on_a_device_are_transposed_once(meter):
    (X, y), chunks = CHUNKS["tall by rows"]
    sparse = import_module("cupyx.scipy.sparse")
    array = chunked(X, chunks, sparse=True).map_blocks(sparse.csr_matrix, meta=sp.csr_matrix((0, 0)))
    result = solve_lasso(array, y, 20.0, method="fista")
    assert_proven(X, y, 20.0, result)
    assert result.n_matvec > 20 and meter.calls["csr2cscEx2"] <= 3 * 2  # for the products, and for a Gram block


def test_large_means_and_a_nearly_exact_fit():
    X = chunked(np.array([[0], [1e9 + 1], [1e9 + 2], [1e9 + 3]]), 2)
    assert solve_lasso(X, [0, 1, 2, 3], 0.5, sample_weight=[0, 1, 1, 1], fit_intercept=True).x == pytest.approx(0.75)
    X = np.exp(-np.arange(1, 25)[:, None] * np.arange(1, 17) / 16)
    y = X.sum(axis=1) + 1e-7 * (-1.0) ** np.arange(24)
    assert solve_lasso(chunked(X, 10), y, 0, lower=0).objective == pytest.approx(
        nnls(X, y)[1] ** 2 / 2, rel=1e-6, abs=0
    )


def test_bad_blocks_are_named():
    with pytest.raises(ValueError, match="X must be finite"):
        solve_lasso(da.full((4, 4), np.nan, chunks=2), np.ones(4), 1.0)
