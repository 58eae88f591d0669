"""How much of this machine the process may use."""

import functools
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

MAX_THREADS = 128
_ASSUMED_MEMORY = 2**33  # where the system does not say
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_threads(workers: int | None = None) -> int:
    """`workers` if given; otherwise the processors allowed, within `OMP_NUM_THREADS` and threadpoolctl's limit."""
    if workers:
        return min(workers, MAX_THREADS)
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if limit.isdecimal() and int(limit) > 0:
        counts.append(int(limit))
    if "threadpoolctl" in sys.modules:
        counts += [pool.num_threads for pool in _native_pools() if pool.num_threads]
    return min(*counts, MAX_THREADS)


@functools.cache
def _native_pools() -> list[Any]:
    """threadpoolctl limits shared libraries, which our threads are not. They follow NumPy's BLAS instead."""
    return sys.modules["threadpoolctl"].ThreadpoolController().select(user_api="blas").lib_controllers


def usable_memory() -> int:
    """Bytes: the machine's memory, within a container's limit and what `ulimit -v` still leaves."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if sys.platform == "linux":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(max(cap - int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize(), 0))
    return min(limits, default=_ASSUMED_MEMORY)
