"""Measuring a GPU, in some tens of milliseconds: float64 is 30 times slower on some cards than on others."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .failures import is_device_failure
from .rates import Speeds

#: The side of a matrix that is multiplied with itself, and the bytes of one that is multiplied with a vector.
_SIDE, _BYTES = 768, 24 << 20
#: Entries that are sent over the link.
_SENT = 1 << 19
_REPEATS = 8
#: A figure that is this many times above or below the typical one is taken for a failed measurement.
_IMPLAUSIBLE = 1000


def measured_speeds(xp: Any) -> Speeds | None:
    """Of the current device, by its own clock. None if it is too full, or its answers make no sense."""
    try:
        speeds = _measure(xp)
    except ZeroDivisionError:
        return None
    except Exception as error:
        if not is_device_failure(error):
            raise
        return None
    finally:
        xp.get_default_memory_pool().free_all_blocks()
    ratios = np.divide(speeds, Speeds())
    return speeds if np.all((ratios > 1 / _IMPLAUSIBLE) & (ratios < _IMPLAUSIBLE)) else None


def _measure(xp: Any) -> Speeds:
    entries = xp.zeros(_BYTES // 8)
    tall, tiny = entries.reshape(-1, _SIDE), xp.zeros((2, 2))

    def squaring(flat: Any) -> Callable[[], Any]:
        left, product = flat[: 2 * _SIDE**2].reshape(2, _SIDE, _SIDE)
        return partial(xp.dot, left, left, out=product)

    def beyond_its_call(work: Callable[[], Any]) -> float:
        """Behind a queue of long products the device never waits for the host, so only its own time is seen."""
        queue = squaring(entries)
        return _seconds(xp, work, behind=queue) - _seconds(xp, tiny_product, behind=queue)

    def sending(count: int) -> Callable[[], Any]:
        return partial(entries[:count].set, np.zeros(count), stream=xp.cuda.get_current_stream())

    tiny_product = partial(xp.dot, tiny, tiny[0])
    return Speeds(
        memory=tall.nbytes / beyond_its_call(partial(xp.dot, tall, tall[0])),
        link=8 * _SENT / (_seconds(xp, sending(_SENT)) - _seconds(xp, sending(1))),
        float64=2 * _SIDE**3 / beyond_its_call(squaring(entries)),
        float32=2 * _SIDE**3 / beyond_its_call(squaring(entries.view(np.float32))),
        launch=_seconds(xp, partial(xp.add, tiny, tiny)),
        call=_seconds(xp, tiny_product),
    )


def _seconds(xp: Any, work: Callable[[], Any], behind: Callable[[], Any] | None = None) -> float:
    """Of one call, after a first that may compile or load something."""
    start, end = xp.cuda.Event(), xp.cuda.Event()
    work()
    if behind is None:
        xp.cuda.get_current_stream().synchronize()
    else:
        for _ in range(_REPEATS):
            behind()
    start.record()
    for _ in range(_REPEATS):
        work()
    end.record()
    end.synchronize()
    return xp.cuda.get_elapsed_time(start, end) / 1e3 / _REPEATS
