"""The libraries that read binary formats, each loaded only when a file needs it."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from jaxlbs.common.silence import filtered
from jaxlbs.errors import DataError

_SAVE_AGAIN = "It may be damaged or locked; save it again, or as CSV."


@contextmanager
def library(module: str, kind: str, extra: str = "", cure: str = _SAVE_AGAIN) -> Iterator[Any]:
    """The module that reads this kind of file, with no warnings and its errors as a DataError."""
    with filtered("ignore"):
        try:
            loaded = import_module(module)
        except ImportError:
            needed = f"the extra jaxlbs[{extra}]" if extra else "a package that is not installed"
            package = module.removesuffix(".parquet").replace("_", "-")
            raise DataError(f"Reading {kind} needs {needed}: pip install {package}") from None
        try:
            yield loaded
        except (DataError, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in a Rust library is no Exception.
            reason = str(error).rstrip(".") or type(error).__name__
            raise DataError(f"The file cannot be read as {kind}: {reason}. {cure}") from None
