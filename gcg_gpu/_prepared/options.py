"""The checked settings of a solve, and what `verbose` prints."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from .. import methods
from .._inputs import parse_device
from .._inputs.checks import as_count, as_flag, as_number
from .._operators import Operator
from .._problem import Limits, Tolerance
from .._result import Progress
from ..methods._base import Method

METHODS: dict[str, Method] = {name.lower(): getattr(methods, name)() for name in methods.__all__}

_DEFAULT_TOL, _DEFAULT_FLOAT32_TOL = 1e-6, 1e-4
#: A method with nothing to say of its iterations gets a line for this many, and then about one a second.
_EARLY_ITERATIONS = 20


@dataclass(frozen=True, kw_only=True)
class Options:
    method: Method
    tol: float | None
    atol: float
    max_iter: int
    max_time: float
    device: str
    callback: Callable[[Progress], Any] | None
    verbose: bool
    started: float = field(default_factory=perf_counter)
    #: By `perf_counter`. No restart moves it.
    deadline: float = math.inf
    #: True once a stop is asked for from outside, as by a signal. Inner loops look at it too.
    cancelled: Callable[[], bool] = bool

    @classmethod
    def checked(
        cls,
        *,
        method: object = "auto",
        tol: object = None,
        atol: object = 0.0,
        max_iter: object = None,
        max_time: object = None,
        device: object = "auto",
        callback: Callable[[Progress], Any] | None = None,
        verbose: object = False,
    ) -> "Options":
        if isinstance(method, str) and method in METHODS:
            method = METHODS[method]
        if not isinstance(method, Method):
            error = ValueError if isinstance(method, str) else TypeError
            names = ", ".join(sorted(METHODS))
            raise error(f"method must be one of {names}, or an object from gcg_gpu.methods, not {method!r}")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        return cls(
            method=method,
            tol=None if tol is None else as_number(tol, "tol"),
            atol=as_number(atol, "atol"),
            max_iter=method._default_max_iter if max_iter is None else as_count(max_iter, "max_iter"),
            max_time=math.inf if max_time is None else as_number(max_time, "max_time", finite=False),
            device=parse_device(device),
            callback=callback,
            verbose=as_flag(verbose, "verbose"),
        )

    def restarted(self) -> "Options":
        """With `max_time` counted from now."""
        now = perf_counter()
        return replace(self, started=now, max_time=min(self.max_time, max(0.0, self.deadline - now)))

    def unlimited(self) -> "Options":
        return replace(self, max_time=math.inf)

    def tolerance(self, operator: Operator) -> Tolerance:
        default = _DEFAULT_FLOAT32_TOL if operator.data_dtype == np.float32 else _DEFAULT_TOL
        return Tolerance(default if self.tol is None else self.tol, self.atol)

    def limits(self, operator: Operator, n_iter: int = 0) -> Limits:
        """From now on the operator watches them too, in its work that takes a product a column."""
        tally = operator.tally  # it will refer to these limits, which must not keep the matrix alive in turn
        limits = Limits(
            max_iter=self.max_iter,
            max_time=self.max_time,
            report=_Reporter(self, self.tolerance(operator).relative) if self.verbose or self.callback else None,
            started=self.started,
            n_iter=n_iter,
            count_products=lambda: tally.products,
            cancelled=self.cancelled,
        )
        tally.expired = limits.expired
        return limits


class _Reporter:
    """Prints for `verbose`, on standard error, and calls the user's callback."""

    def __init__(self, options: Options, tol: float) -> None:
        self._verbose, self._callback, self._tol = options.verbose, options.callback, tol
        self._last_shown = 0.0

    def __call__(self, progress: Progress, note: str) -> Any:
        due = note or progress.n_iter <= _EARLY_ITERATIONS or progress.time >= self._last_shown + 1
        if self._verbose and due:
            self._last_shown = progress.time
            name, value = "optimality", progress.optimality
            if progress.gap is not None and progress.objective > 0:
                name, value = "relative gap", progress.gap / progress.objective
            line = (
                f"iter {progress.n_iter:>5}  objective {progress.objective:<16.10g}  {name} {value:.1e} "
                f"(tol {self._tol:.0e})  {progress.time:.2f} s  {note}"
            )
            print(line.rstrip(), file=sys.stderr)
        return self._callback and self._callback(progress)
