"""Checking vectors and numbers. Every error names its argument and the cause."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._backend import CPU, Array, Backend, as_native, is_sparse, on_device, to_backend, to_host
from .._problem import Penalty

LOSSES = "squared", "logistic", "poisson"


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def as_array(value: Any, name: str) -> Array:
    """A real NumPy or CuPy array, in whatever dtype it has. An array is not copied."""
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array; drop its masked entries, or fill them with {name}.filled(...)")
    if is_dask(value):
        value = value.compute()
    value = as_native(value, name)
    if is_sparse(value):
        value = to_host(value).toarray()  # a vector; sparse matrices do not come here
    if not on_device(value):
        try:
            value = np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if value.dtype.kind == "O":  # data frames of mixed types, Decimal, very large integers
        if any(isinstance(item, str | bytes) for item in value.flat):
            raise TypeError(f"{name} must hold numbers, but holds text")
        try:
            value = value.astype(np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise TypeError(f"{name} must hold real numbers, with none missing: {error}") from None
    require_real(value.dtype, name)
    return value


def own_copy(value: Any, name: str) -> Any:
    """On the host, for an argument that is kept: the user may go on to change theirs."""
    return value if value is None or isinstance(value, float) else np.array(to_host(as_array(value, name)))


def require_real(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex; only real problems are supported")
    if dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold numbers, not {'text' if dtype.kind in 'US' else dtype}")


def refuse_entries(backend: Backend, bad: Array, values: Array, message: str) -> None:
    if backend.xp.count_nonzero(bad):
        place = int(backend.xp.argmax(bad))
        raise ValueError(f"{message}; entry {place} is {float(values[place])}")


def as_vector(
    value: Any, name: str, size: int, backend: Backend, *, per: str, scalar: bool = False, finite: bool = True
) -> Array:
    """float64 on the back end. `per` says what there must be one value for."""
    if scalar and isinstance(value, float) and (math.isfinite(value) or not (finite or math.isnan(value))):
        return backend.xp.full(size, value)
    array = as_array(value, name)
    if array.ndim == 0 and scalar:
        array = backend.xp.full(size, float(to_host(array)))
    elif array.shape not in ((size,), (size, 1)):
        either = "be a scalar or have" if scalar else "have"
        raise ValueError(f"{name} must {either} one value for each {per} ({size}), but has the shape {array.shape}")
    vector = backend.xp.ascontiguousarray(to_backend(array, backend, np.float64).ravel())
    if finite:
        refuse_entries(backend, ~backend.xp.isfinite(vector), vector, f"{name} must be finite, with no NaN or inf")
    else:
        refuse_entries(backend, backend.xp.isnan(vector), vector, f"{name} must not hold NaN")
    return vector


def as_number(value: Any, name: str, *, finite: bool = True) -> float:
    """A real number ≥ 0."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not float(value) >= 0 or (finite and math.isinf(value)):
        raise ValueError(f"{name} must be {'finite and ' * finite}at least 0, not {value!r}")
    return float(value)


def as_count(value: Any, name: str, least: int = 0) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, np.bool_ | Integral):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def as_loss(value: Any) -> str:
    if not (isinstance(value, str) and value in LOSSES):
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, not {value!r}")
    return value


def as_levels(values: Any, name: str) -> Array:
    """A list of penalties, on the host."""
    array = to_host(as_array(values, name))
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a list of one or more numbers, but has the shape {array.shape}")
    levels = as_vector(array.ravel(), name, array.size, CPU, per="penalty")
    refuse_entries(CPU, levels < 0, levels, f"{name} must not be negative")
    return levels


def as_weights(value: Any, size: int, backend: Backend) -> Array | None:
    if value is None:
        return None
    weights = as_vector(value, "sample_weight", size, backend, per="row of X", scalar=True)
    refuse_entries(backend, weights < 0, weights, "sample_weight must not be negative")
    if not bool(weights.any()):
        raise ValueError("sample_weight is zero for every row; at least one weight must be positive")
    return weights


def as_penalty(tau: Any, lower: Any, upper: Any, n: int, backend: Backend, name: str = "tau") -> Penalty:
    xp = backend.xp
    if lower is None and upper is None and isinstance(tau, float) and 0 <= tau < math.inf:  # nothing to look through
        return Penalty(backend, xp.full(n, tau), xp.full(n, -math.inf), xp.full(n, math.inf), bounded=False)

    def vector(value: Any, name: str) -> Array:
        return as_vector(value, name, n, backend, per="coefficient", scalar=True, finite=False)

    taus = vector(tau, name)
    refuse_entries(backend, taus < 0, taus, f"{name} must not be negative")
    low = vector(-math.inf if lower is None else lower, "lower")
    high = vector(math.inf if upper is None else upper, "upper")
    bounded = lower is not None or upper is not None
    if bounded:
        refuse_entries(backend, low == xp.inf, low, "lower must be below inf")
        refuse_entries(backend, high == -xp.inf, high, "upper must be above -inf")
        refuse_entries(backend, low > high, low, "lower must not exceed upper")
    penalty = Penalty(backend, taus, low, high, bounded)
    pinned = taus == xp.inf
    if bool(pinned.any()):
        message = f"{name} = inf holds a coefficient at 0, which lower and upper must then allow"
        refuse_entries(backend, pinned & ((low > 0) | (high < 0)), taus, message)
        penalty = Penalty(backend, xp.where(pinned, 0.0, taus), low, high, bounded).holding(pinned, 0.0)
    return penalty
