"""A folder of compiled programs that outlasts the process.

Whoever can write a program there can run code, so only what is private to the user is read. Any
trouble with the folder costs the time to compile, and nothing else.
"""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import jax

MAX_BYTES = 500_000_000
_SUFFIX = ".jaxlbs-program"
_DIGEST = hashlib.sha256().digest_size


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


def read(key: str) -> bytes | None:
    """What was written under this key, unless it is missing, damaged or another's."""
    if (path := _path(key)) is None:
        return None
    with contextlib.suppress(OSError), path.open("rb") as file:
        if _is_private(os.fstat(file.fileno())):
            checksum, content = file.read(_DIGEST), file.read()
            if checksum == _checksum(key, content):
                with contextlib.suppress(OSError):
                    os.utime(path)  # those used least lately go first
                return content
    return None


def write(key: str, content: bytes) -> None:
    """Put a whole file in place at once, so that another process sees all of it or none."""
    if (path := _path(key)) is None:
        return
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _prune(path.parent)


def _prune(place: Path) -> None:
    files = []
    for path in place.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # another process was quicker
            files.append((path.stat().st_mtime, path.stat().st_size, path))
    room = MAX_BYTES
    for _, size, path in sorted(files, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)


def _path(key: str) -> Path | None:
    place = folder()
    return place and place / f"{hashlib.sha256(key.encode()).hexdigest()}{_SUFFIX}"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Windows has neither owner nor mode here, and keeps a user's own folders private."""
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
