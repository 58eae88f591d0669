"""How much of this machine the process may use."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

MAX_THREADS = 128
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_threads(workers: int | None = None) -> int:
    """`workers` if given; otherwise the processors allowed, within `OMP_NUM_THREADS` and threadpoolctl's limit."""
    if workers:
        return min(workers, MAX_THREADS)
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, *_quotas()]
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if limit.isdecimal() and int(limit) > 0:
        counts.append(int(limit))
    if "threadpoolctl" in sys.modules:
        counts += [pool.num_threads for pool in _native_pools() if pool.num_threads]
    return min(*counts, MAX_THREADS)


def usable_memory() -> int:
    """Bytes: the machine's memory, within the process's cgroups and what `ulimit -v` still leaves."""
    import psutil

    process = psutil.Process()
    limits = [psutil.virtual_memory().total]
    limits += [size for name in ("memory.max", "memory.limit_in_bytes") for (size,) in _cgroup_limits(name)]
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        limits.append(max(cap - process.memory_info().vms, 0))
    return min(limits)


@functools.cache
def _native_pools() -> list[Any]:
    """threadpoolctl limits shared libraries, which our threads are not. They follow NumPy's BLAS instead."""
    return sys.modules["threadpoolctl"].ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _quotas() -> list[int]:
    """Processors' worth of time, in cgroups of version 2 and 1."""
    found = [*_cgroup_limits("cpu.max"), *_cgroup_limits("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return [math.ceil(quota / period) for quota, period in found if quota > 0]


def _cgroup_limits(*files: str) -> Iterator[list[int]]:
    """The numbers in these files, for each cgroup of this process and each above it. psutil does not read them."""
    for line in _MEMBERSHIP.read_text().splitlines() if os.access(_MEMBERSHIP, os.R_OK) else ():
        _, controllers, name = line.split(":", 2)
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                texts = [(_CGROUPS / controllers / group / file).read_text() for file in files]
                yield [int(word) for text in texts for word in text.split()]
