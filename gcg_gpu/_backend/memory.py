"""How much of the host's memory this process may take."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

#: Where no limit can be asked for.
_ASSUMED_BYTES = 1 << 36


def address_limit() -> int | None:
    """As `ulimit` sets it. Mapped files count towards it."""
    try:
        import resource
    except ImportError:
        return None
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit > 0), default=None)


@cache
def memory_bytes() -> int:
    """The least of the machine's memory, the container's, and this process's limit."""
    limits = [address_limit() or 0]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_BYTES)
