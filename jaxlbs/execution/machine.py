"""The cores and memory that this process may use, within any container's or scheduler's limits."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_LIMITERS: list[Any] = []  # one for each call in hand; the latest is undone first, whoever ends
_LIMITING = threading.Lock()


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


@contextlib.contextmanager
def one_blas_thread(wanted: bool = True, *, lapack: bool = False) -> Iterator[None]:
    """For work on small or narrow matrices. After each, BLAS's spare threads spin on XLA's cores.

    Args:
        lapack: Also hold SciPy's copy, which XLA's linear algebra calls. It is slow to import.
    """
    if not wanted:
        yield
        return
    with _LIMITING:
        _LIMITERS.append(_blas(lapack).limit(limits=1))
    try:
        yield
    finally:
        with _LIMITING:
            _LIMITERS.pop().restore_original_limits()


@functools.cache
def _blas(lapack: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    if lapack:
        import scipy.linalg  # noqa: F401
    return ThreadpoolController().select(user_api="blas")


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
