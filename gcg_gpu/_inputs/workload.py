"""Whether a job on a matrix in host memory is expected to end sooner on a GPU. All is judged from shape and pattern."""

from typing import NamedTuple

from .._backend import CPU
from .._backend.devices import has_started_cuda, has_warm_cache
from .._backend.rates import UNIT, Speeds
from .._operators import Operator

#: A solve's work on a CPU, in passes over a dense matrix, and over a sparse one.
_DENSE_PASSES, _SPARSE_PASSES = 30, 100
#: A column of a batch takes this many passes on a CPU. Its face loop costs this much, and this for each coordinate.
_BATCH_PASSES, _COLUMN_COST, _COLUMN_COORDINATE = 10, 2e4, 100
#: On a mesh, CG takes about this many steps for each hop across it, and a solve by its band this many factors.
_STEPS_A_HOP, _BAND_FACTORS = 5, 20
#: On a GPU, a solve takes about this share of that, and these seconds for launches: once, and in each step on a mesh.
_GPU_SHARE, _LAUNCH_SECONDS, _STEP_SECONDS = 0.1, 0.06, 1.6e-4
#: Seconds to import CuPy and start CUDA, and to compile one solve's kernels.
_START_SECONDS, _COMPILE_SECONDS = 1.0, 10.0
#: Later runs find the kernels in the cache, so a job bears only this share of their compiling.
_COMPILE_SHARE = 1 / 4


class Workload(NamedTuple):
    #: The job's work, in single solves.
    solves: float = 1
    #: Whether the matrix is a QP's.
    is_hessian: bool = False
    #: If not 0, the job is a batch of so many right-hand sides.
    columns: int = 0


LASSO, QP, PATH, CROSS_VALIDATION = Workload(), Workload(is_hessian=True), Workload(3), Workload(15)
#: A logistic or Poisson fit.
NEWTON = Workload(2)
PREPARED_LASSO, PREPARED_QP = Workload(10), Workload(10, is_hessian=True)


def gains_from_a_gpu(matrix: Operator, workload: Workload) -> bool:
    saved = _seconds_saved(matrix, workload.is_hessian) - _LAUNCH_SECONDS
    saved = _batch_seconds_saved(matrix, workload.columns) if workload.columns else workload.solves * saved
    gain = saved - matrix.nbytes / Speeds().link
    if gain <= 0 or has_started_cuda():
        return gain > 0
    return gain > _START_SECONDS + (0 if has_warm_cache() else _COMPILE_SHARE * _COMPILE_SECONDS)


def _batch_seconds_saved(matrix: Operator, columns: int) -> float:
    (m, n), rates = matrix.shape, CPU.rates
    passes = _BATCH_PASSES * matrix.cost / (rates.matmul_speed if matrix.is_dense else 1)
    on_cpu = UNIT * (passes + _COLUMN_COST + _COLUMN_COORDINATE * n)
    return columns * ((1 - _GPU_SHARE) * on_cpu - 8 * (m + n) / Speeds().link) - _LAUNCH_SECONDS


def _seconds_saved(matrix: Operator, is_hessian: bool) -> float:
    """In one solve."""
    (m, n), saved = matrix.shape, (1 - _GPU_SHARE) * UNIT
    band = matrix.band_factor() if is_hessian and m == n else None
    if band is None:
        return saved * matrix.cost * (_DENSE_PASSES if matrix.is_dense else _SPARSE_PASSES)
    if band.is_narrow:  # its factor is on the host for every device
        return 0.0
    step_cost = matrix.cost + CPU.rates.cg_coordinate * n
    steps = min(max(_STEPS_A_HOP * n / band.width, _SPARSE_PASSES), _BAND_FACTORS * band.cost / step_cost)
    return steps * (saved * step_cost - _STEP_SECONDS)
