"""The cores and the memory that this process may use, within a container or a batch job."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_CORE_VARIABLES = ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "NCPUS", "LSB_DJOB_NUMPROC")


def cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [int(value) for name in _CORE_VARIABLES if (value := os.environ.get(name, "")).isdecimal()]
    for group in _groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us") + _numbers(
            group / "cpu.cfs_period_us"
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return max(1, min(limits))


def free_memory() -> int:
    """In bytes. A group's own count includes files that are only cached, so this process's use is taken instead."""
    limits = [
        size
        for group in _groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for size in _numbers(group / name)
    ]
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdecimal() and int(megabytes):
        limits.append(int(megabytes) << 20)
    used = psutil.Process().memory_info().rss
    return max(0, min([psutil.virtual_memory().available, *(limit - used for limit in limits)]))


def _groups(controller: str) -> Iterator[Path]:
    """Linux's control groups that hold this process, in either version, with all those above them."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(place.lstrip("/"))
                yield from (_GROUPS / controllers / part for part in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """No limit is written as "max" or -1."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdecimal()]
    except OSError:
        return []
