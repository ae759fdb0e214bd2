"""What every reader shares: its error, its settings and its size limits."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

#: What a solve needs for each row and each column, beside the matrix.
BYTES_A_COORDINATE = 400
#: What a byte of text can grow to while it is parsed.
TEXT_GROWTH = 16


class InputError(ValueError):
    """A file or a flag that cannot be used. The message is one line, and names the cure."""


@dataclass(frozen=True)
class Reading:
    """The flags that settle what a file leaves open, and where guesses are reported."""

    note: Callable[[str], None]
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None  # 0: none
    sheet: str | None = None
    missing: tuple[str, ...] = ()


def memory_bytes() -> int:
    """The least of the machine's memory, the container's, and this process's limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit > 0), default=1 << 36)


def require_room(size: float, what: str, cure: str = "") -> None:
    """Refuse before allocating. Half of the memory is left for the solve."""
    if size > (limit := memory_bytes() / 2):
        needed = f"{min(size, 1e30) / 2**30:.3g}"
        raise InputError(
            f"{what} would take {needed} GiB, above the limit of {limit / 2**30:.3g} GiB, half of the memory{cure}"
        )


def shown(text: str) -> str:
    """A piece of a user's file, for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: list[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
