"""A line on standard error that says what a long call is doing."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

PATIENCE = 2.0  # seconds before a line appears unasked
_CLOCK = threading.Lock()  # there is one line, so only the outermost call has a clock
_BARS: set[int] = set()  # those that are showing


@contextlib.contextmanager
def counting(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], object]]:
    """A bar for ``total`` fits. It gives a function to call with each number that is done.

    Unless ``show`` says otherwise, the bar appears in a terminal or a notebook, after two seconds.
    """
    if not (_is_watched() if show is None else show):
        yield lambda done: None
        return
    from tqdm import tqdm

    delay = 0 if show else PATIENCE
    with tqdm(desc=label, total=total, unit=" fits", delay=delay, leave=bool(show)) as bar:

        def advance(done: int) -> None:
            if bar.update(done):
                _BARS.add(id(bar))

        try:
            yield advance
        finally:
            _BARS.discard(id(bar))


@contextlib.contextmanager
def timing(label: str, show: bool | None) -> Iterator[None]:
    """The seconds of a wait that has no count. They show when a bar would, until one does."""
    if show is False or not _is_watched() or not _CLOCK.acquire(blocking=False):
        yield
        return
    began = time.monotonic()
    ended = threading.Event()

    def tick() -> None:
        line = ""
        while not ended.wait(1.0 if line else PATIENCE):
            if not _BARS:
                line = f"{label} {time.monotonic() - began:.0f} s"
                print(line, end="\r", file=sys.stderr, flush=True)
        if line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)

    clock = threading.Thread(target=tick, name="jaxlbs-clock", daemon=True)
    clock.start()
    try:
        yield
    finally:
        ended.set()
        _CLOCK.release()
        clock.join()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
