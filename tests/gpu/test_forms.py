"""Every form of input that CuPy has, and the front doors, beside the CPU's answers."""

import json
import re
from importlib import import_module

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import TECATOR, assert_proven, chain, on_host, regression, tau_max, to_cupy, violation, wide_lasso

from gcg_gpu import solve_lasso, solve_qp
from gcg_gpu._backend import gpu_backend
from gcg_gpu._cli import main, timings
from gcg_gpu.estimators import LassoCV


def with_long_indices(M):
    entries = sp.coo_matrix(M)
    places = tuple(to_cupy(index.astype(np.int64)) for index in (entries.row, entries.col))
    return import_module("cupyx.scipy.sparse").coo_array((to_cupy(entries.data), places), shape=M.shape)


FORMS = {
    "fortran": lambda M: to_cupy(np.asfortranarray(M)),
    "strided": lambda M: to_cupy(np.repeat(M, 2, axis=1))[:, ::2],
    "integers": lambda M: to_cupy(M.astype(np.int16)),
    "csc": lambda M: to_cupy(sp.csc_matrix(M)),
    "coo": lambda M: to_cupy(sp.coo_matrix(M)),
    "64-bit indices": with_long_indices,
    "operator": lambda M: import_module("cupyx.scipy.sparse.linalg").aslinearoperator(to_cupy(sp.csr_matrix(M))),
}


@pytest.mark.parametrize("form", FORMS)
def test_lasso_with_weights_and_an_intercept(cupy, form):
    X, y = regression(60, 400)
    X, weights = np.round(X), 1.0 + np.arange(60) % 3
    tau = 0.05 * tau_max(X, y)
    result = on_host(solve_lasso(FORMS[form](X), cupy.asarray(y), tau, fit_intercept=True, sample_weight=weights))
    centred = [np.sqrt(weights) * (part - np.average(part, 0, weights)).T for part in (X, y)]
    gradient = centred[0] @ (centred[0].T @ result.x - centred[1])
    assert result.device == "cuda:0" and violation(gradient, result.x, tau).max() < 1e-5 * tau


@pytest.mark.parametrize("form", ["csc", "64-bit indices"])
def test_a_banded_qp(cupy, form):
    A, b = chain(2000), np.full(2000, 1e-3)
    result = on_host(solve_qp(FORMS[form](A), b, upper=100))
    assert result.n_matvec < 60 and violation(A @ result.x - b, result.x, upper=100).max() < 1e-9


@pytest.mark.parametrize("new", [slice(0, None), slice(7, None), [3, 30, 4]])
def test_a_sparse_gram_block_from_several_tiles(cupy, new):
    X = regression(50, 40)[0].round()
    roots, picked = np.sqrt(np.arange(50.0)), new if isinstance(new, slice) else cupy.asarray(new)
    found = gpu_backend().sparse_gram(to_cupy(sp.csr_matrix(X)), picked, cupy.asarray(roots), tile_entries=100)
    assert_allclose(found.get(), X[:, new].T * roots**2 @ X, atol=1e-10)


def test_host_operator_and_cpu_solve_of_device_input(cupy):
    X, y, tau = wide_lasso()
    assert_proven(X, y, tau, solve_lasso(sp.linalg.aslinearoperator(X), y, tau, device="cuda"))
    result = solve_lasso(cupy.asarray(X), cupy.asarray(y), tau, device="cpu")
    assert result.device == "cpu" and isinstance(result.x, cupy.ndarray)


def test_estimator_on_device_arrays(cupy):
    X, y = regression(40, 8)
    model = LassoCV(alphas=5, cv=2).fit(cupy.asarray(X), cupy.asarray(y), sample_weight=cupy.ones(40))
    assert_allclose(model.predict(cupy.asarray(X)).get(), LassoCV(alphas=5, cv=2).fit(X, y).predict(X))


def test_check_and_info(device, capsys, monkeypatch):
    for name, size in {"ROWS": 100, "COLUMNS": 600, "SIDE": 20}.items():
        monkeypatch.setattr(timings, name, size)
    assert main(["check", "--device", "cuda" if device.on_gpu else "cpu"]) == 0
    printed = capsys.readouterr().out
    assert printed.count(" ok ") == 4 and printed.count("| agree |") == 2 * device.on_gpu
    assert main(["info"]) == 0
    for text in (printed, capsys.readouterr().out) if device.on_gpu else ():
        assert "fused kernels checked, cuSOLVER checked" in text and re.search(r"memory \d+ GB/s.*float64 \d", text)


def test_the_readmes_main_job_gives_the_cpus_answer(cupy, capsys):
    fits = {}
    for device in ("cpu", "cuda"):
        assert main(["lasso", str(TECATOR), "--target", "fat", "--json", "--device", device]) == 0
        fits[device] = json.loads(capsys.readouterr().out)
    found, expected = fits["cuda"], fits["cpu"]
    assert (found["device"], found["status"]) == ("cuda:0", "optimal")
    assert found["cross_validation"].pop("rule") == expected["cross_validation"].pop("rule") == "min"
    for key in ("alpha", "objective", "rmse", "cross_validation"):
        assert found[key] == pytest.approx(expected[key], rel=1e-6)
    assert found["coefficients"] == pytest.approx(expected["coefficients"], rel=1e-4)
