"""Writing a file: whole or not at all, and never over an input."""

import contextlib
import errno
import functools
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from jaxlbs.errors import DataError

Destination = str | os.PathLike[str]
_DRAFT = ".jaxlbs-draft-"
_DAY = 86_400


def check_destination(path: Destination, inputs: Iterable[Destination]) -> Path:
    """The file that ``path`` leads to, if it may be written."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise DataError(f"The place to write must be the path of a file, not {path!r}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if any(_same_file(target, source) for source in inputs):
        raise _refusal(path, "it is an input of this analysis. Choose another name")
    if not os.path.isdir(target.parent):
        raise _refusal(path, "its folder does not exist")
    exists = os.path.exists(os.path.expanduser(path)) or os.path.exists(target)
    if os.fspath(path).endswith(("/", os.sep)) or (exists and not os.path.isfile(target)):
        raise _refusal(path, "it is not an ordinary file. Give a file name")
    if not os.access(target.parent, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        raise _refusal(path, "permission is denied")
    return target


def deliver(text: str, path: Destination | None, inputs: Iterable[Destination] = ()) -> str | None:
    """The text itself; or given a path, nothing, once it is written there."""
    if path is None:
        return text
    write(path, text, inputs)
    return None


def write(path: Destination, text: str, inputs: Iterable[Destination]) -> None:
    with replacing(path, inputs) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


@contextlib.contextmanager
def replacing(
    path: Destination, inputs: Iterable[Destination], mode: int | None = None
) -> Iterator[BinaryIO]:
    """A new file beside this one, which takes its place only once it is whole.

    Unless it is given a ``mode``, it has that of the file that it replaces.
    """
    target = check_destination(path, inputs)
    _remove_abandoned(target.parent)
    draft = target.with_name(_DRAFT + secrets.token_hex(8))
    try:
        with open(draft, "xb", opener=functools.partial(os.open, mode=mode or 0o666)) as file:
            if mode is None:
                with contextlib.suppress(OSError):  # there is no file yet, or a mount has no modes
                    shutil.copymode(target, draft)
            yield file
            file.flush()
            _sync(file)
        os.replace(draft, target)
    except OSError as error:
        raise _refusal(path, error.strerror or str(error)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _sync(file: BinaryIO) -> None:
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # not on offer
            raise


def _remove_abandoned(folder: Path) -> None:
    """Remove what a killed save left there, once it has lain for a day: it may hold a cohort."""
    with contextlib.suppress(OSError):
        for draft in folder.glob(f"{_DRAFT}*"):
            if time.time() - draft.stat().st_mtime > _DAY:
                draft.unlink()


def _same_file(target: Path, source: Destination) -> bool:
    try:
        if source == "-":
            return os.path.samestat(target.stat(), os.fstat(0))
        return target.samefile(os.path.expanduser(source))
    except (OSError, ValueError):
        return False


def _refusal(path: Destination, reason: str) -> DataError:
    return DataError(f"Cannot write {os.fspath(path)[:300]!r}: {reason}.")
