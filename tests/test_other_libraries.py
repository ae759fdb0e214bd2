"""PyTorch, JAX, cuDF and the bare protocols: in with no copy, and back in the same library."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_proven, on_host, regression, tau_max

from gcg_gpu import lasso_path, solve_lasso, solve_qp
from gcg_gpu.estimators import Lasso, LassoCV

H, Y_H = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]]), np.array([4.0, 2, -2, -4])  # τ = 2 gives (2.5, 0.5)


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="PyTorch is a large download: pip install torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax", reason="JAX is a large download: pip install jax")


class DLPack:
    """An array that shows nothing but the protocol."""

    def __init__(self, array):
        self._array = array

    def __dlpack__(self, **keywords):
        return self._array.__dlpack__(**keywords)

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()


class WithNamespace(DLPack):
    def __array_namespace__(self):
        return SimpleNamespace(from_dlpack=WithNamespace)


class CudaInterface:
    def __init__(self, array):
        self._array, self.__cuda_array_interface__ = array, array.__cuda_array_interface__


class Frame:
    """What is used of a cuDF frame."""

    def __init__(self, array, has_nulls=False):
        self._array, self._has_nulls = array, has_nulls
        self.shape, self.columns = array.shape, [f"c{j}" for j in range(array.shape[-1])]

    def to_cupy(self):
        if self._has_nulls:
            raise ValueError("Column must have no nulls.")
        return self._array

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a host NumPy array is not allowed")


@pytest.fixture(params=["torch", "jax"])
def library(request):
    module = request.getfixturevalue(request.param)
    if request.param == "torch":
        return SimpleNamespace(array=lambda values: module.tensor(values, dtype=module.float32), kind=module.Tensor)
    return SimpleNamespace(array=lambda values: module.numpy.asarray(values, dtype="float32"), kind=module.Array)


def test_every_front_door_answers_in_the_same_library(library):
    X, y, array = library.array(H), library.array(Y_H), library.array
    result = solve_lasso(X, y, array(2.0), lower=array([-9, -9]), x0=array([1, 1]), sample_weight=array([1] * 4))
    qp, path = solve_qp(X.T @ X, X.T @ y, 2.0), lasso_path(X, y, array([8, 2]))
    models = Lasso(0.5).fit(X, y), LassoCV(alphas=[0.5], cv=2).fit(X, y, sample_weight=array([1] * 4))
    for found in (result.x, qp.x, path.coefs):
        assert isinstance(found, library.kind)
        assert_allclose(np.atleast_2d(found)[-1], [2.5, 0.5], rtol=1e-4)
    assert np.asarray(result.x).dtype == np.float32 and np.asarray(result.dual).dtype == np.float64
    assert isinstance(result.dual, library.kind) and isinstance(path.gaps, library.kind)
    assert "2 nonzeros of 2" in repr(result) and "from 8 to 2" in repr(path)
    for model in models:
        assert isinstance(model.predict(X), library.kind) and model.score(X, y) == pytest.approx(0.95)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_matrix_is_not_copied(library, transposed):
    X, y = regression(1000, 8000)
    matrix, tau = library.array(X.T).T if transposed else library.array(X), 0.2 * tau_max(X, y)
    tracemalloc.start()
    result = solve_lasso(matrix, y, tau)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < X.nbytes / 8


TENSORS = {
    "needs a gradient": lambda torch, X: torch.nn.Parameter(X),
    "bfloat16": lambda torch, X: X.bfloat16(),
    "integers": lambda torch, X: X.long(),
    "negated view": lambda torch, X: torch.complex(X, -X).conj().imag,
    "csr": lambda torch, X: X.to_sparse_csr(),
    "csr of integers": lambda torch, X: X.long().to_sparse_csr(),
    "csc": lambda torch, X: X.to_sparse_csc(),
    "coo with repeats": lambda torch, X: X.to_sparse() / 2 + X.to_sparse() / 2,
    "bsr": lambda torch, X: X.to_sparse_bsr((2, 2)),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", TENSORS)
def test_odd_tensors(torch, form):
    X = TENSORS[form](torch, torch.tensor(H))
    result = solve_lasso(X, torch.tensor(Y_H, requires_grad=True), 2)
    assert isinstance(result.x, torch.Tensor)
    assert_allclose(result.x, [2.5, 0.5], rtol=1e-4)
    assert_allclose(Lasso(0.5).fit(X, Y_H).predict(X), H @ [2.5, 0.5], rtol=1e-4)


def test_bad_tensors_are_named(torch):
    for X, message in (
        (torch.tensor(H + 1j), "X is complex"),
        (torch.empty(4, 2, device="meta"), "X is on the device"),
    ):
        with pytest.raises(TypeError, match=message):
            solve_lasso(X, Y_H, 2)


def test_bfloat16_from_jax(jax):
    assert_allclose(solve_lasso(jax.numpy.asarray(H, dtype="bfloat16"), Y_H, 2).x, [2.5, 0.5], rtol=1e-4)


def test_bare_dlpack(device):
    X, y = device.array(H), device.array(Y_H)
    assert_allclose(on_host(solve_lasso(DLPack(X), DLPack(y), 2)).x, [2.5, 0.5])
    result = solve_lasso(WithNamespace(X), y, 2)
    assert isinstance(result.x, WithNamespace) and result.x.__dlpack_device__() == X.__dlpack_device__()
    assert "2 nonzeros" in repr(result)


def test_a_device_that_is_not_cuda_is_named():
    on_metal = SimpleNamespace(__dlpack__=None, __dlpack_device__=lambda: (8, 0))
    with pytest.raises(TypeError, match="X is on a device of DLPack type 8"):
        solve_lasso(on_metal, Y_H, 2)


@pytest.mark.parametrize("wrap", [DLPack, CudaInterface, Frame])
@pytest.mark.parametrize("index", [0, 1])
def test_device_memory_stays_where_it_is(cupy, meter, wrap, index):
    X, y = regression(500, 4000)
    tau = 0.3 * tau_max(X, y)
    with cupy.cuda.Device(index):
        matrix, vector = wrap(cupy.asarray(X)), wrap(cupy.asarray(y))
    meter.reset()
    result = solve_lasso(matrix, vector, tau)
    assert result.device == f"cuda:{index}" and result.x.device.id == index
    assert meter.bytes_up + meter.bytes_down < X.nbytes / 50 and meter.peak_used < 1.5 * X.nbytes
    assert_proven(X, y, tau, on_host(result))
    predicted = Lasso(tau / 500, fit_intercept=False).fit(matrix, vector).predict(matrix)
    assert_allclose(predicted.get(), X @ result.x.get(), atol=1e-6)


def test_a_frame_with_gaps_is_named(cupy):
    with pytest.raises(TypeError, match=r"X must hold real numbers, with none missing.*nulls"):
        solve_lasso(Frame(cupy.asarray(H), has_nulls=True), Y_H, 2)


def test_a_host_tensor_solved_on_a_gpu_comes_back(cupy, torch):
    result = solve_lasso(torch.tensor(H), torch.tensor(Y_H), 2, device="cuda")
    assert result.device == "cuda:0" and result.x.device.type == "cpu"
    assert_allclose(result.x, [2.5, 0.5])
