"""The cores and memory that this process may use, within any container's or scheduler's limits."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([own, *(math.ceil(quota / period) for quota, period in quotas)])


def memory(device: Any) -> float:
    """The bytes of an accelerator of this process, or else of the host."""
    if device.platform != "cpu" and (limit := (device.memory_stats() or {}).get("bytes_limit")):
        return limit
    own = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 8e9
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([own, *(limit for (limit,) in limits)])


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, in each of our control groups that sets a limit.

    In version 2 of Linux's control groups, the controller is "".
    """
    own = Path()
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, path in (x.split(":", 2) for x in _MEMBERSHIP.read_text().splitlines()):
            own = Path(path.lstrip("/")) if controller in controllers.split(",") else own
    for group in (own, *own.parents):
        with contextlib.suppress(OSError, ValueError):  # no limit is "max", or -1
            texts = [(_GROUPS / controller / group / name).read_text() for name in files]
            if min(numbers := [int(word) for word in " ".join(texts).split()]) > 0:
                yield numbers
