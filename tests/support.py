"""Input in every form, and checks that owe nothing to the package."""

import dataclasses
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.optimize import minimize

import gcg_gpu

ROOT = Path(__file__).parents[1]
TECATOR = ROOT / "examples" / "data" / "tecator.csv"
METHODS = ["auto", "gcg1", "gcg2", "gcg2v", "gcg3", "gcg4", "fista", "iicg", "npg"]
KINDS = ["dense", "sparse", "operator"]
LARGE = "a large download: pip install cupy-cuda12x 'cuda-bindings<13' 'cuda-toolkit[nvrtc,cudart]<13'"
NVRTC_MISSING = "NVRTC is " + LARGE


class Device:
    """Solves with input in the given form on one back end. Results come back as NumPy."""

    def __init__(self, name):
        self.name, self.on_gpu = name, name != "numpy"

    def array(self, values):
        return import_module("cupy").asarray(np.asarray(values)) if self.on_gpu else np.asarray(values)

    def matrix(self, values, kind):
        if not scipy.sparse.issparse(values):
            values = np.asarray(values, dtype=getattr(values, "dtype", float))
        library = "cupyx.scipy.sparse" if self.on_gpu else "scipy.sparse"
        if kind == "sparse":
            return import_module(library).csr_matrix(scipy.sparse.csr_matrix(values))
        M = self.array(values)
        if kind == "dense":
            return M
        return import_module(library + ".linalg").LinearOperator(
            M.shape, matvec=lambda v: M @ v, rmatvec=lambda v: M.T @ v, dtype=M.dtype
        )

    def _call(self, function, M, vector, *arguments, kind="dense", **keywords):
        result = function(self.matrix(M, kind), self.array(vector), *arguments, **keywords)
        arrays = {name: value for name, value in vars(result).items() if getattr(value, "ndim", 0)}
        assert all(isinstance(value, np.ndarray) != self.on_gpu for value in arrays.values())
        assert getattr(result, "device", None) in (None, "cuda:0" if self.on_gpu else "cpu")
        return on_host(result)

    def qp(self, *arguments, **keywords):
        return self._call(gcg_gpu.solve_qp, *arguments, **keywords)

    def lasso(self, *arguments, **keywords):
        return self._call(gcg_gpu.solve_lasso, *arguments, **keywords)

    def path(self, *arguments, **keywords):
        return self._call(gcg_gpu.lasso_path, *arguments, **keywords)


HOST = Device("numpy")


def regression(m, n, seed=0, support=4, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n))
    return X, X[:, :support] @ (1 + rng.random(min(n, support))) + noise * rng.standard_normal(m)


def wide_lasso(m=70, n=3001):
    X, y = regression(m, n)
    return X, y, 0.3 * tau_max(X, y)


def to_cupy(values):
    """A NumPy array or a SciPy matrix on the current device, in the same layout."""
    if scipy.sparse.issparse(values):
        return getattr(import_module("cupyx.scipy.sparse"), f"{values.format}_matrix")(values)
    return import_module("cupy").asarray(values)


def on_host(result):
    """A result or a path, with NumPy arrays for its CuPy ones."""
    arrays = {name: value.get() for name, value in vars(result).items() if hasattr(value, "get")}
    return dataclasses.replace(result, **arrays)


def tau_max(X, y):
    return float(np.abs(X.T @ y).max())


def chain(n):
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")


def qp_objective(A, b, tau, x):
    return x @ (A @ x) / 2 - b @ x + np.sum(tau * np.abs(x))


def lasso_objective(X, y, tau, x):
    return np.sum((y - X @ x) ** 2) / 2 + np.sum(tau * np.abs(x))


def violation(gradient, x, tau=0.0, lower=-np.inf, upper=np.inf):
    """For each coordinate, how steeply F falls along its better direction."""
    up = np.where(x < upper, -(gradient + np.where(x < 0, -tau, tau)), 0)
    down = np.where(x > lower, gradient + np.where(x > 0, tau, -tau), 0)
    return np.maximum(np.maximum(up, down), 0)


def assert_proven(X, y, tau, result, tol=1e-6):
    """The check of a plain lasso's dual point that anyone can make."""
    theta, objective = result.dual, lasso_objective(X, y, tau, result.x)
    assert result.status == "optimal"
    assert np.abs(X.T @ theta).max() <= tau
    assert objective - (theta @ y - theta @ theta / 2) <= tol * objective


def reference_qp(A, b, tau, lower=-np.inf, upper=np.inf):
    """The least objective by SciPy's L-BFGS-B, with x split into its positive and negative parts."""
    n = len(b)
    tau, lower, upper = (np.broadcast_to(value, n) for value in (tau, lower, upper))

    def value_and_gradient(z):
        x = z[:n] - z[n:]
        gradient = A @ x - b
        return x @ (gradient - b) / 2 + tau @ (z[:n] + z[n:]), np.r_[tau + gradient, tau - gradient]

    low, high = np.maximum(np.r_[lower, -upper], 0), np.maximum(np.r_[upper, -lower], 0)
    options = {"ftol": 1e-16, "gtol": 1e-12, "maxiter": 50_000}
    return minimize(value_and_gradient, low, jac=True, method="L-BFGS-B", bounds=np.c_[low, high], options=options).fun


def assert_compiles(nvrtc, code, architecture):
    _, program = nvrtc.nvrtcCreateProgram(code.encode("ascii"), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, 1, [f"--gpu-architecture=sm_{architecture}".encode()])
    nvrtc.nvrtcGetProgramLog(program, log := b" " * nvrtc.nvrtcGetProgramLogSize(program)[1])
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS and not log.strip(b" \0"), log.decode()
    nvrtc.nvrtcGetCUBIN(program, binary := b" " * nvrtc.nvrtcGetCUBINSize(program)[1])
    assert all(name.encode() in binary for name in re.findall(r"^KERNEL (\w+)", code, re.M))
