"""The exceptions and the warning that jaxlbs raises."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jaxlbs.common import progress


class DataError(ValueError):
    """The data or the options cannot be used. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """The estimating equations have no finite root that could be found."""


class FitWarning(UserWarning):
    """A reason to distrust a result. Each one also stands in the printed report."""


_taker: contextvars.ContextVar[Callable[[str], Any] | None] = contextvars.ContextVar(
    "taker", default=None
)


@contextlib.contextmanager
def warnings_to(take: Callable[[str], Any]) -> Iterator[None]:
    """Hand this thread's warnings to a function, in place of giving them."""
    token = _taker.set(take)
    try:
        yield
    finally:
        _taker.reset(token)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """The same to a list, which takes each once."""
    held: list[str] = []
    with warnings_to(lambda message: held.extend({message}.difference(held))):
        yield held


def warn(*messages: str) -> None:
    """Give each as a `FitWarning`, from the caller's line that led into the package."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxlbs."):
        frame, depth = frame.f_back, depth + 1
    for message in messages:
        with progress.cleared():
            if take := _taker.get():
                take(message)
            else:
                warnings.warn(message, FitWarning, stacklevel=depth)
