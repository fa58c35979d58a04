"""A folder of compiled programs that outlasts the process, and the names that they have there.

Whoever can write a program there can run code, so only what is private to the user is read. Any
trouble with the folder costs the time to compile, and nothing else.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxlbs.core.platform import current_device
from jaxlbs.storage.files import replacing

MAX_BYTES = 500_000_000
_SUFFIX = ".jaxlbs-program"
_KNOWN = {"jaxlbs", "jax", "jaxlib", "numpy", "chex", *sys.stdlib_module_names}
"""The packages whose code is told by our own source files, or by a version number."""
_last_traced: list[list[str] | None] = []


def name_for(program: str) -> str | None:
    """The name of the file for a program of this description; None if it is not to be kept.

    It is not kept if the cache is off, or if someone has patched a function that may be traced.
    """
    constants = _constants_in_force()
    if _last_traced not in ([], [constants]):
        jax.clear_caches()  # or the old code would live on in what JAX has traced
    _last_traced[:] = [constants]
    if constants is None or folder() is None:
        return None
    everything = repr((program, constants, current_device().device_kind, _surroundings()))
    return hashlib.sha256(everything.encode()).hexdigest()


def _constants_in_force() -> list[str] | None:
    """What the traced modules hold as they now stand; None if any holds a stranger's function."""
    described = []
    for name, value in _traced_values():
        function = getattr(value, "func", value)  # that of a partial
        if inspect.isfunction(function):
            home = function.__globals__.get("__name__", "")
            if home.split(".")[0] not in _KNOWN and not home.startswith("namedtuple"):
                return None
            described.append(f"{name}={home}.{function.__code__.co_qualname}")
        elif type(value).__module__ == "unittest.mock":
            return None
        elif type(value) in (bool, int, float, str, range, tuple, np.ndarray):
            described.append(f"{name}={value!r}")
    return described


def _traced_values() -> Iterator[tuple[str, Any]]:
    """The globals of JAX's and our own numerical modules, with the members of our classes."""
    for name, module in sorted(sys.modules.copy().items()):
        is_ours = name.startswith("jaxlbs.")
        uses_jax = is_ours and ("jnp" in vars(module) or name == "jaxlbs.common.tuning")
        if uses_jax or name in ("jax.numpy", "jax.lax", "jax.nn"):
            for key, value in vars(module).copy().items():
                if not key.startswith("__"):
                    yield key, value
                if is_ours and inspect.isclass(value) and value.__module__ == name:
                    yield from (pair for pair in vars(value).items() if callable(pair[1]))


@functools.cache
def _surroundings() -> tuple:
    """Our source files, the compiler, and the processor whose instructions it may use."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = {platform.machine(), platform.node()}
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = {line for line in lines if line.startswith(("flags", "Features", "model\t"))}
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    compiler = os.environ.get("XLA_FLAGS"), current_device().client.platform_version
    return source.hexdigest(), versions, compiler, sorted(processor)


def folder() -> Path | None:
    """Where programs are kept; None if the cache is off, or has no private place."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    from platformdirs import user_cache_dir

    named = os.environ.get("JAXLBS_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named and "://" in named:  # a bucket, which only JAX's own cache can use
        return None
    with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
        path = Path(named or user_cache_dir("jaxlbs", appauthor=False)).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    return None


def read(name: str) -> bytes | None:
    """What was written under this name, unless it is missing, damaged or another's."""
    place = folder()
    if place is None:
        return None
    path = place / f"{name}{_SUFFIX}"
    with contextlib.suppress(OSError), path.open("rb") as file:
        checksum = file.read(hashlib.sha256().digest_size)
        content = file.read()
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(name, content):
            with contextlib.suppress(OSError):
                os.utime(path)  # those used least lately go first
            return content
    return None


def write(name: str, content: bytes) -> None:
    """Put a whole file in place at once, so that another process sees all of it or none."""
    place = folder()
    if place is None:
        return
    with replacing(place / f"{name}{_SUFFIX}", inputs=(), mode=0o600) as file:
        file.write(_checksum(name, content) + content)
    room = MAX_BYTES
    for path in sorted(place.glob(f"*{_SUFFIX}"), key=os.path.getmtime, reverse=True):
        room -= path.stat().st_size
        if room < 0:
            path.unlink(missing_ok=True)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Windows has neither owner nor mode here, and keeps a user's own folders private."""
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
