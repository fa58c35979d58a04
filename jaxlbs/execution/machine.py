"""The cores and memory that this process may use, within any container's or scheduler's limits."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from jaxlbs.common import tuning

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_LIMITERS: list[Any] = []  # one for each call in hand; the latest is undone first, whoever ends
_LIMITING = threading.Lock()


@functools.cache
def cores() -> int:
    import joblib

    return joblib.cpu_count()


def cores_are_scarce() -> bool:
    return cores() <= tuning.SCARCE_CORES


def memory(device: Any) -> float:
    """The bytes of an accelerator of this process, or else of the host."""
    if device.platform != "cpu" and (limit := (device.memory_stats() or {}).get("bytes_limit")):
        return limit
    return min([psutil.virtual_memory().total, *_memory_limits()])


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


def _memory_limits() -> Iterator[int]:
    """Those of the control groups that this process is in, as a container or Slurm sets them."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
            own_group = Path(path.lstrip("/"))
            for group in (own_group, *own_group.parents):
                with contextlib.suppress(OSError, ValueError):  # no limit is "max"
                    yield int((_GROUPS / controllers / group / name).read_text())
