"""A line on standard error that says what a long call is doing."""

import contextlib
import sys
from collections.abc import Callable, Iterator

PATIENCE = 2.0  # seconds before a bar appears unasked


@contextlib.contextmanager
def counting(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], object]]:
    """A bar for ``total`` fits. It gives a function to call with each number that is done.

    Unless ``show`` says otherwise, the bar appears in a terminal or a notebook, after two seconds.
    """
    watched = _in_a_terminal() or "ipykernel" in sys.modules
    if not (watched if show is None else show):
        yield lambda done: None
        return
    from tqdm import tqdm

    delay = 0 if show else PATIENCE
    with tqdm(desc=label, total=total, unit=" fits", delay=delay, leave=bool(show)) as bar:
        yield bar.update


@contextlib.contextmanager
def saying(text: str, show: bool | None) -> Iterator[None]:
    """A line for a wait that cannot be counted. It shows in a terminal, until the wait is over."""
    if show is False or not _in_a_terminal():
        yield
        return
    print(text, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(" " * len(text), end="\r", file=sys.stderr, flush=True)


def _in_a_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
