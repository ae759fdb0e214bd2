"""Two devices, streams, and CUDA libraries that fail."""

from functools import partial
from importlib import import_module

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import assert_proven, chain, on_host, regression, tau_max, to_cupy, wide_lasso

from gcg_gpu import lasso_path, solve_lasso, solve_qp
from gcg_gpu._backend import devices
from gcg_gpu._cli import main
from gcg_gpu._cli.timings import membrane
from gcg_gpu.estimators import LassoCV

X, Y = regression(40, 300)
X = X.round()
TAU = 0.1 * tau_max(X, Y)
FORMS = {
    "dense": lambda: to_cupy(X),
    "strided integers": lambda: to_cupy(np.repeat(X, 2, axis=1).astype(int))[:, ::2],
    "csr": lambda: to_cupy(sp.csr_matrix(X)),
    "coo": lambda: to_cupy(sp.coo_matrix(X)),
    "operator": lambda: import_module("cupyx.scipy.sparse.linalg").aslinearoperator(to_cupy(X)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("home", "asked", "used"),
    [(1, "auto", "cuda:1"), (1, "cuda", "cuda:1"), (0, "cuda:1", "cuda:1"), (1, "cuda:0", "cuda:0"), (1, "cpu", "cpu")],
)
def test_results_come_home_whichever_device_is_current(cupy, meter, form, home, asked, used):
    with cupy.cuda.Device(home):
        matrix, y, tau = FORMS[form](), to_cupy(Y), cupy.asarray(TAU)
    result = solve_lasso(matrix, y, tau, device=asked)
    assert (result.device, result.x.device.id, cupy.cuda.Device().id) == (used, home, 0)
    assert f"{np.count_nonzero(result.x.get())} nonzeros" in repr(result)
    assert_proven(X, Y, TAU, on_host(result))


def test_paths_bands_and_estimators_on_the_second_device(cupy, meter):
    with cupy.cuda.Device(1):
        matrix, y, band = to_cupy(X), to_cupy(Y), to_cupy(chain(300))
    path = lasso_path(matrix, y, n_taus=3)
    assert path.coefs.device.id == 1 and "3 optimal" in repr(path)
    i = np.arange(1, 301)
    assert_allclose(solve_qp(band, np.ones(300)).x.get(), i * (301 - i) / 2)
    make = partial(LassoCV, alphas=3, cv=2, eps=0.1, n_jobs=2)
    assert_allclose(make().fit(matrix, y).predict(matrix).get(), make().fit(X, Y).predict(X), atol=1e-6)


@pytest.mark.parametrize("index", [0, 1])
def test_threads_work_on_the_callers_device_and_stream(cupy, meter, index):
    other = cupy.cuda.Device(1 - index)
    with other:
        before = cupy.get_default_memory_pool().total_bytes()
    with cupy.cuda.Device(index), cupy.cuda.Stream(non_blocking=True) as stream:
        LassoCV(alphas=3, cv=2, eps=0.1, n_jobs=2, device="cuda").fit(sp.csr_matrix(X), Y)
        assert cupy.cuda.get_current_stream() == stream
    assert meter.streams == {stream.ptr}
    with other:
        assert cupy.get_default_memory_pool().total_bytes() == before


def test_the_stream_is_that_of_the_inputs_device(cupy, meter):
    with cupy.cuda.Device(1), cupy.cuda.Stream(non_blocking=True) as stream:
        matrix = to_cupy(X)
        with cupy.cuda.Device(0):
            repr(solve_lasso(matrix, Y, TAU))
    assert meter.streams == {stream.ptr}


def test_a_device_that_is_not_there(cupy):
    with pytest.raises(RuntimeError, match="no device cuda:99"):
        solve_lasso(X, Y, TAU, device="cuda:99")


@pytest.mark.parametrize("send", [sp.csr_matrix, lambda X: to_cupy(sp.coo_matrix(X))], ids=["host", "device"])
@pytest.mark.parametrize("function", ["spMV", "csr2cscEx2", "xcoosortByColumn"])
def test_a_library_that_fails_hands_over_to_the_cpu(cupy, eager, monkeypatch, send, function):
    matrix, module = send(X), import_module("cupy_backends.cuda.libs.cusparse")

    def fail(*arguments):
        raise RuntimeError("CUSPARSE_STATUS_INSUFFICIENT_RESOURCES")

    monkeypatch.setattr(module, function, fail)
    monkeypatch.setattr(module, "spMV", fail)
    with pytest.warns(UserWarning, match="library failed.*INSUFFICIENT_RESOURCES.*CPU"):
        result = solve_lasso(matrix, Y, TAU)
    assert result.device == "cpu" and isinstance(result.x, np.ndarray) == sp.issparse(matrix)
    assert_proven(X, Y, TAU, on_host(result))
    with pytest.raises(RuntimeError, match=r"library failed.*device='auto'"):
        solve_lasso(matrix, Y, TAU, device="cuda")


@pytest.mark.parametrize("send", [np.asarray, to_cupy], ids=["host", "device"])
def test_a_missing_library(cupy, eager, monkeypatch, capsys, send):
    def missing(*arguments):
        raise ImportError("libcublas.so.12: cannot open shared object file")

    monkeypatch.setattr(import_module("cupy_backends.cuda.libs.cublas"), "gemmEx", missing)
    monkeypatch.setattr(devices, "_faults", {})
    with pytest.warns(UserWarning, match="libcublas.*CPU"):
        assert_proven(X, Y, TAU, on_host(solve_lasso(send(X), Y, TAU)))
    with pytest.raises(RuntimeError, match=r"libcublas.*pip install") as error:
        solve_lasso(send(X), Y, TAU, device="cuda")
    assert main(["info"]) == 0 and str(error.value) in capsys.readouterr().out
    assert main(["check", "--device", "cuda"]) == 2


@pytest.mark.filterwarnings("error")
def test_the_users_own_error_is_not_taken_for_the_devices(cupy):
    def callback(progress):
        raise RuntimeError("mine")

    X, y, tau = wide_lasso()
    with pytest.raises(RuntimeError, match=r"^mine$"):
        solve_lasso(to_cupy(X), y, tau, callback=callback)


def test_auto_moves_a_large_grid_from_a_cold_start(cupy, monkeypatch, tmp_path):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(devices, "_faults", {})
    result = solve_qp(membrane(500), np.zeros(500**2), lower=0)
    assert (result.device, result.status) == ("cuda:0", "optimal")
