"""Solves as differentiable PyTorch functions. This needs the extra `torch`.

Gradients are those of the face that the answer lies on. At a kink, where a coefficient is about to enter or leave,
that is the derivative from the side on which the face stays as it is.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._backend import CPU, Array, Backend, as_native, backend_of, find_gpu, is_sparse, to_backend
from ._extras import require
from ._inputs import Home, Placement, RightHandSides
from ._inputs.checks import as_flag, as_number, own_copy
from ._inputs.workload import Workload
from ._prepared import Gradients, Observations, Options, PenaltyInput, Prepared, PreparedLasso, PreparedQP
from ._result import warn_unless_all_done
from .methods._base import Method

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch", "gcg_gpu.torch")

__all__ = ["lasso", "qp"]

#: The differentiable arguments, in the order that `_Solve` takes them.
_NAMES = "matrix", "sides", "tau", "lower", "upper", "ridge"
#: A sparse matrix's gradient is summed over this many products at a time.
_PRODUCTS_AT_ONCE = 1 << 22


class _Settings(NamedTuple):
    options: Options
    #: None for a QP.
    observations: Observations | None


def lasso(
    X: Any,
    y: Any,
    tau: Any,
    *,
    ridge: Any = 0.0,
    lower: Any = None,
    upper: Any = None,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    atol: float = 0.0,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    device: str = "auto",
    verbose: bool = False,
) -> "torch.Tensor":
    """The x of `solve_lasso`, differentiable in X, y, tau, ridge, lower and upper.

    With a y of several columns, x has one column for each, so that `X @ x` is the fit. An intercept, if one is fitted,
    is the weighted mean of `y - X @ x`. Arguments that are not tensors are constants, of any kind that `solve_lasso`
    takes. A sparse X gets a gradient on its own pattern.
    """
    if getattr(sample_weight, "requires_grad", False):
        raise ValueError("there is no gradient in sample_weight; detach it, or scale the rows of X and y by its root")
    settings: dict[str, Any] = {"method": method, "tol": tol, "atol": atol, "max_iter": max_iter, "max_time": max_time}
    options = Options.checked(**settings, device=device, verbose=verbose)
    observations = Observations(None, own_copy(sample_weight, "sample_weight"), as_flag(fit_intercept, "fit_intercept"))
    return _Solve.apply(_Settings(options, observations), X, y, tau, lower, upper, ridge)


def qp(
    A: Any,
    b: Any,
    tau: Any = 0.0,
    *,
    lower: Any = None,
    upper: Any = None,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    device: str = "auto",
    verbose: bool = False,
) -> "torch.Tensor":
    """The x of `solve_qp`, differentiable in A, b, tau, lower and upper. With a b of several columns, x has as many.

    A tensor A stands for its symmetric part, as it does in xᵀAx, so a step that leaves it a little askew is no error.
    """
    options = Options.checked(
        method=method, tol=tol, max_iter=max_iter, max_time=max_time, device=device, verbose=verbose
    )
    return _Solve.apply(_Settings(options, None), A, b, tau, lower, upper, None)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: _Settings, *given: Any) -> "torch.Tensor":
        tensors = [argument for argument in given if torch.is_tensor(argument)]
        like = tensors[0] if tensors else torch.empty(0)
        prepared, sides = _prepare(settings, Home(_backend_of_tensor(like)), *given)
        batch = prepared.solve_many(sides, settings.options)[0]
        warn_unless_all_done(batch.statuses, stacklevel=5)

        ctx.save_for_backward(*(argument if torch.is_tensor(argument) else None for argument in given))
        ctx.state = prepared, sides, batch.coefs, settings.options
        dtypes = [part.dtype for part in given[:2] if torch.is_tensor(part) and part.is_floating_point()]
        dtype = torch.promote_types(dtypes[0], dtypes[-1]) if dtypes else torch.float64
        x = _tensor(batch.coefs).to(dtype, copy=True)
        return x[0] if sides.is_vector else x.T

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: "torch.Tensor") -> tuple[Any, ...]:
        (prepared, sides, xs, options), given = ctx.state, dict(zip(_NAMES, ctx.saved_tensors, strict=True))
        wanted = [name for name, is_needed in zip(_NAMES, ctx.needs_input_grad[1:], strict=True) if is_needed]
        rows = as_native(upstream[None] if sides.is_vector else upstream.T, "the gradient")
        options = options.unlimited()
        found = prepared.run(Gradients(sides, xs, rows, options, wanted), options)
        return None, *(_shaped(name, found[name], given[name]) if name in found else None for name in _NAMES)


def _prepare(settings: _Settings, home: Home, matrix: Any, y: Any, *terms: Any) -> tuple[Prepared, RightHandSides]:
    options, observations = settings
    tau, lower, upper, ridge = (
        part.reshape(()) if torch.is_tensor(part) and part.numel() == 1 else part for part in terms
    )
    penalty = PenaltyInput(own_copy(tau, "tau"), own_copy(lower, "lower"), own_copy(upper, "upper"))
    count = y.shape[1] if len(getattr(y, "shape", ())) == 2 else 0
    workload = Workload(solves=2, is_hessian=observations is None, columns=count)
    prepared: Prepared
    if observations is None:
        matrix = _symmetric_part(matrix) if torch.is_tensor(matrix) else matrix
        prepared = PreparedQP(Placement(matrix, "A", options.device, home=home, workload=workload), None, penalty)
    else:
        placed = Placement(matrix, "X", options.device, home=home, workload=workload)
        prepared = PreparedLasso(placed, observations, penalty, ridge=as_number(ridge, "ridge"))
    return prepared, prepared.right_hand_sides(y, prepared.side_name)


def _symmetric_part(A: "torch.Tensor") -> Any:
    view = as_native(A, "A")
    if view.ndim != 2 or view.shape[0] != view.shape[1]:
        return view  # whose error comes later
    with backend_of(view).activate():
        return (view + (view.T.asformat(view.format) if is_sparse(view) else view.T)) / 2


def _backend_of_tensor(tensor: "torch.Tensor") -> Backend:
    return find_gpu(tensor.device.index) if tensor.is_cuda else CPU


def _tensor(array: Array) -> "torch.Tensor":
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else torch.from_dlpack(array)


def _shaped(name: str, gradient: Any, argument: "torch.Tensor") -> "torch.Tensor":
    """As autograd wants it for this argument."""
    if name == "matrix":
        return _matrix_gradient(gradient[0], gradient[1], argument)
    backend = _backend_of_tensor(argument)
    with backend.activate():
        tensor = _tensor(backend.xp.atleast_1d(to_backend(gradient, backend)))
    tensor = tensor.T if name == "sides" else tensor.sum() if argument.numel() == 1 else tensor
    tensor = tensor.reshape(argument.shape).to(argument.dtype)
    return (
        tensor
        if argument.layout == torch.strided
        else tensor.sparse_mask(argument.to_sparse_coo()).to_sparse(layout=argument.layout)
    )


def _matrix_gradient(left: Array, right: Array, matrix: "torch.Tensor") -> "torch.Tensor":
    """leftᵀ·right. Only the columns of coefficients that are not 0 have any."""
    backend = _backend_of_tensor(matrix)
    left, right, xp = to_backend(left, backend), to_backend(right, backend), backend.xp
    with backend.activate():
        if matrix.layout != torch.strided:
            return _on_pattern(_tensor(left), _tensor(right), matrix)
        used = xp.flatnonzero(right.any(axis=0))
        if 2 * len(used) > right.shape[1]:
            return _tensor(left.T @ right).to(matrix.dtype)
        transposed = xp.zeros(matrix.shape[::-1], dtype=np.float64 if matrix.dtype == torch.float64 else np.float32)
        transposed[used] = right[:, used].T @ left
        return _tensor(transposed).T.to(matrix.dtype)


def _on_pattern(left: "torch.Tensor", right: "torch.Tensor", matrix: "torch.Tensor") -> "torch.Tensor":
    index = matrix.detach().to_sparse_coo().coalesce().indices()
    runs = index.split(max(1, _PRODUCTS_AT_ONCE // len(left)), dim=1)
    values = torch.cat([(left[:, rows] * right[:, columns]).sum(dim=0) for rows, columns in runs]).to(matrix.dtype)
    gradient = torch.sparse_coo_tensor(index, values, matrix.shape, check_invariants=False).coalesce()
    return gradient.to_sparse(layout=matrix.layout)
