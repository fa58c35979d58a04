"""The exceptions and the warning that jaxlbs raises."""

import contextlib
import contextvars
import re
import sys
import warnings
from collections.abc import Iterator

# Messages quote what the user passed, and NumPy would show its 0.5 as np.float64(0.5).
_NUMPY_SCALAR = re.compile(r"np\.(?:(?:u?int|float)\d+|str_)\(([^()]*)\)|np\.(True|False)_")


class DataError(ValueError):
    """The data or the options cannot be used. The message names the cause and the cure."""

    def __init__(self, message: object = "") -> None:
        super().__init__(_NUMPY_SCALAR.sub(r"\1\2", str(message)))


class ConvergenceError(RuntimeError):
    """The estimating equations have no finite root that could be found."""


class FitWarning(UserWarning):
    """A reason to distrust a result. Each one also stands in the printed report."""


@contextlib.contextmanager
def errors_in(source: str) -> Iterator[None]:
    """Each `DataError` says which of the user's tables it is about, such as 'the visits'."""
    try:
        yield
    except DataError as error:
        raise DataError(f"In {source}: {error}") from None


_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """A list that takes this thread's warnings, each once, in place of their being given."""
    token = _held.set(messages := list[str]())
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(*messages: str) -> None:
    """Give each as a `FitWarning`, from the caller's line that led into the package."""
    if (held := _held.get()) is not None:
        held[:] = dict.fromkeys([*held, *messages])
        return
    frame = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxlbs."):
        frame = frame.f_back
        depth = depth + 1
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=depth)
