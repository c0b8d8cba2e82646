"""Refuse, before it starts, a job that cannot fit in memory."""

import contextlib
import functools
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 64e9  # Where the system does not say.


@functools.cache
def total_memory() -> float:
    """Return the bytes of this machine, or of this container if that is less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return float(min(limits, default=_ASSUMED_MEMORY))


def require_memory(n_floats: float, job: str, advice: str) -> None:
    """Raise MemoryError if `n_floats` float64 values exceed the memory."""
    if 8 * n_floats > total_memory():
        raise MemoryError(
            f"{job} needs about {8 * n_floats / 1e9:,.1f} GB of memory, and this machine has "
            f"{total_memory() / 1e9:,.1f} GB. {advice}"
        )
