"""What this process may use of the machine, and what kind of processor it runs on."""

import math
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba
import psutil

ROOT = Path("/")
_VECTOR_FEATURES = ("+fma", "+avx2", "+avx512f", "+sve")


def cores() -> int:
    """Return the cores that this process may use, within a container's or batch job's quota."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    counts = [len(allowed) if allowed else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        # A quota of "max" or −1 means that there is none.
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / f).read_text() for f in files).split())
                counts += [math.ceil(quota / period)] * (quota > 0)
    return min(counts)


def memory_bytes() -> int:
    """Return the machine's memory, or the lower limit of a container, a batch job or ulimit."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        for file in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((group / file).read_text()))
    if sys.platform != "win32":
        import resource

        # These limits count addresses, and libraries reserve many that they never fill.
        used = psutil.Process().memory_info()
        mapped = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", 0)}
        for kind, size in mapped.items():
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(limit - max(size - used.rss, 0), 0))
    return int(min(limits))


@cache
def processor() -> str:
    """Return the kind of processor that kernels are compiled for. It sets a result's last bits."""
    name = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        features = ""
        with suppress(RuntimeError):  # LLVM cannot list them on some processors
            features = llvmlite.binding.get_host_cpu_features().flatten()
    vectors = [feature[1:] for feature in _VECTOR_FEATURES if feature in features.split(",")]
    return " ".join([platform.machine(), name, *vectors])


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and those above it, in version 1 or 2."""
    with suppress(OSError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (ROOT / "sys/fs/cgroup" / controllers / g for g in (own, *own.parents))
