"""Where a user's matrix is solved, where the results go, and what happens when a GPU gives out."""

import copy
import gc
import re
import threading
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .._backend import (
    CPU,
    Array,
    Backend,
    DeviceError,
    as_native,
    backend_of,
    exporter,
    find_gpu,
    first_line,
    gpu_backend,
    is_device_failure,
    is_out_of_memory,
    on_device,
    to_backend,
)
from .._backend.threads import serial_small_blocks
from .._operators import OnHost, Operator
from .matrices import as_operator
from .workload import LASSO, Workload, gains_from_a_gpu

T = TypeVar("T")

#: Device memory that a solve takes, in units of its matrix: with working columns, or a sparse survey's temporaries.
_DENSE_COPIES, _SPARSE_COPIES = 1.3, 4


def _unchanged(array: Array) -> Array:
    return array


class Home(NamedTuple):
    """The device and the library that results go to."""

    backend: Backend = CPU
    export: Callable[[Array], Any] = _unchanged

    def receive(self, array: Array) -> Any:
        if self is _HOST and type(array) is np.ndarray:
            return array
        with self.backend.activate():
            return self.export(to_backend(array, self.backend))


_HOST = Home()


class _Holds(Enum):
    """How much of the matrix is beside the vectors. The rest stays on the host."""

    ALL = auto()
    WORKING_SET = auto()
    NOTHING = auto()


class _Plan(NamedTuple):
    backend: Backend
    holds: _Holds = _Holds.ALL


def parse_device(device: Any) -> str:
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    return device


class Placement:
    """A user's matrix on the device that solves with it. It is uploaded once, for any number of jobs and threads.

    `beside` is the vector that came with it. Results go to `home`: by default to the matrix's library and device, or
    to the vector's if only that is on a GPU.
    """

    def __init__(
        self,
        matrix: Any,
        name: str,
        device: str,
        *,
        beside: Any = None,
        beside_name: str = "y",
        home: Home | None = None,
        workload: Workload = LASSO,
    ) -> None:
        native, vector = as_native(matrix, name), as_native(beside, beside_name)
        #: The matrix where the user keeps it.
        self.source = as_operator(native, name, vector)
        self._follows_vector = home is None and native is matrix and not on_device(native)
        self.home = home or (_HOST if self._follows_vector else Home(backend_of(native), exporter(matrix)))
        self.home = self.home_beside(beside, beside_name)
        self._may_use_cpu, self._workload = device == "auto", workload
        owner = backend_of(native) if self.source.backend is CPU and self.source.movable else self.source.backend
        self._adopt(owner, _plans(self.source, owner, device, workload))

    def _adopt(self, owner: Backend, plans: list[_Plan]) -> None:
        self._owner, self._plans = owner, plans
        self._placed: Operator | None = None
        #: What each user of the placed matrix keeps beside it. It is all dropped if the GPU gives out.
        self.kept: WeakKeyDictionary[object, Any] = WeakKeyDictionary()
        self._lock = threading.Lock()
        # A new thread starts on device 0 and the default stream, so the caller's are noted here.
        self._streams = [backend.current_stream() for backend in {owner, self._plans[0].backend}]

    def home_beside(self, vector: Any, name: str) -> Home:
        if self._follows_vector and type(vector) is not np.ndarray and on_device(view := as_native(vector, name)):
            return Home(backend_of(view), exporter(vector))
        return self.home

    def gains_for_columns(self, count: int) -> bool:
        """Whether the matrix was left on the CPU by choice, and so many right-hand sides would end sooner on a GPU."""
        is_by_choice = self._may_use_cpu and self._owner is CPU and self._plans[0].backend is CPU
        is_by_choice &= not self._workload.columns
        workload = self._workload._replace(columns=count)
        return is_by_choice and self.source.movable and gains_from_a_gpu(self.source, workload)

    def for_columns(self, count: int) -> "Placement | None":
        """The same matrix on a GPU, if there is one and they gain from it."""
        if not self.gains_for_columns(count):
            return None
        if (gpu := _automatic_choice(self.source, CPU, self._workload._replace(columns=count))) is CPU:
            return None
        twin = copy.copy(self)
        twin._adopt(CPU, [_Plan(gpu)])
        return twin

    def run(self, job: Callable[[Operator], T], let_go: Callable[[], None] = lambda: None) -> T:
        """Call `job` with the placed matrix. If the GPU gives out, call `let_go`, then `job` again on a leaner plan.

        `let_go` should drop whatever the job keeps on the device, beside what is in `kept`.
        """
        # Overflow and NaN are looked for where they matter, and then end in a status or a named error.
        with ExitStack() as stack, serial_small_blocks, np.errstate(all="ignore"):
            for stream in self._streams:
                stack.enter_context(stream())
            while True:
                plan = self._plans[0]
                try:
                    with plan.backend.activate():
                        return job(self._place())
                except Exception as error:
                    if plan.backend is CPU or not is_device_failure(error):
                        raise
                    self._give_up(plan, error)
                let_go()
                gc.collect()  # the failed job's frames hold its arrays
                plan.backend.release_memory()

    def _place(self) -> Operator:
        with self._lock:
            if self._placed is None:
                self._placed = _placed(self.source, self._plans[0])
            return self._placed

    def _give_up(self, plan: _Plan, error: Exception) -> None:
        """Go on to the next plan, or raise if none would help."""
        name, short_of_memory = plan.backend.name, is_out_of_memory(error)
        trouble = f"{name} ran out of memory" if short_of_memory else f"a CUDA library failed on {name}"
        with self._lock:
            if plan is not self._plans[0]:  # another thread has moved on already
                return
            self._placed = None
            self.kept.clear()
            if self._may_use_cpu:
                self._plans = [_Plan(CPU)]
                _warn_of_cpu(f"{trouble} ({first_line(error)})")
            elif not short_of_memory:
                raise DeviceError(f"{trouble} ({first_line(error)}). Use device='auto' or 'cpu'") from error
            elif len(self._plans) > 1:
                self._plans = self._plans[1:]
            else:
                raise DeviceError(
                    f"{trouble}: it has too little free memory even for the vectors, which take up to "
                    f"{self.source.vector_bytes / 2**20:.1f} MiB. Free some, or use device='auto' or 'cpu'"
                ) from None


def _warn_of_cpu(trouble: str) -> None:
    warnings.warn(f"{trouble}; the solve goes on on the CPU", stacklevel=5)


def _plans(source: Operator, owner: Backend, device: str, workload: Workload) -> list[_Plan]:
    """From the fastest to the leanest. `owner` is the device that the user keeps the matrix on."""
    if device == "cpu":
        return [_Plan(CPU)]
    if device == "auto":
        return [_Plan(_automatic_choice(source, owner, workload))]
    gpu = gpu_backend(int(device[5:]) if ":" in device else owner.index)
    whole, lean = [_Plan(gpu)], [_Plan(gpu, _Holds.WORKING_SET), _Plan(gpu, _Holds.NOTHING)]
    if source.backend is gpu:
        return whole + lean if source.movable else whole
    return whole + lean if _fits(source, gpu) else lean


def _automatic_choice(source: Operator, owner: Backend, workload: Workload) -> Backend:
    if owner is CPU and not (source.movable and gains_from_a_gpu(source, workload)):
        return CPU
    try:
        gpu = find_gpu(owner.index)
    except DeviceError:  # a machine with no GPU is no cause for a warning
        return CPU
    try:
        gpu_backend(gpu.index)
    except DeviceError as error:
        _warn_of_cpu(str(error))
        return CPU
    return gpu if source.backend is gpu or _fits(source, gpu) else CPU


def _fits(source: Operator, gpu: Backend) -> bool:
    copies = _DENSE_COPIES if source.is_dense else _SPARSE_COPIES
    return source.movable and gpu.can_hold(copies * source.nbytes + source.vector_bytes)


def _placed(source: Operator, plan: _Plan) -> Operator:
    """What does not fit or cannot move stays where it is, and its products travel."""
    if plan.holds is _Holds.ALL and source.backend is plan.backend:
        return source
    if plan.holds is _Holds.ALL and source.movable:
        return source.to(plan.backend)
    kept = source.to(CPU) if source.backend is plan.backend else source
    return OnHost(plan.backend, kept, moves_subsets=plan.holds is not _Holds.NOTHING)
