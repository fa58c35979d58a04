"""One line on standard error that says what a long call is doing.

The outermost call opens the line, and whatever it sets going reports there, from any thread. So
many short steps that add up to a long wait are shown too.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

PATIENCE = 2.0  # seconds before the line appears unasked
_TICK = 0.25
_UNCOUNTED = "{desc}: {elapsed}{postfix}"


class _Line:
    """Only its own thread draws, so that the clock runs on while others compile."""

    def __init__(self, label: str, asked: bool) -> None:
        self.label, self.total, self.done, self.notes = label, 0, 0, list[str]()
        self.closed, self._asked, self._opened = threading.Event(), asked, time.time()
        self.thread = threading.Thread(target=self._draw, name="jaxlbs-progress", daemon=True)

    def _draw(self) -> None:
        if (not self._asked and self.closed.wait(PATIENCE)) or _is_another_host():
            return
        from tqdm import tqdm

        with tqdm(desc=self.label, unit=" fits", leave=self._asked, bar_format=_UNCOUNTED) as bar:
            bar.start_t, last = self._opened, False
            while not last:
                last = self.closed.is_set()
                bar.desc, bar.total, bar.n = self.label, self.total, self.done
                bar.bar_format = None if self.total else _UNCOUNTED
                bar.set_postfix_str(", ".join(dict.fromkeys(self.notes[:])))
                self.closed.wait(_TICK)


_open: list[_Line | None] = []  # the first is the outermost call's


@contextlib.contextmanager
def waiting(label: str, show: bool | None) -> Iterator[None]:
    """Show this call's progress: unasked, in a terminal or a notebook, after two seconds."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    line = _Line(label, bool(show)) if not _open and (watched if show is None else show) else None
    _open.append(line)
    if line:
        line.thread.start()
    try:
        yield
    finally:
        _open.remove(line)
        if line:
            line.closed.set()
            line.thread.join()


@contextlib.contextmanager
def note(text: str) -> Iterator[None]:
    """Add a word to the line, such as "compiling", for as long as it is true."""
    notes = _current().notes
    notes.append(text)
    try:
        yield
    finally:
        notes.remove(text)


def counting(label: str, total: int) -> Callable[[int], None]:
    """Begin to count ``total`` fits. Returns a function to call with each number done."""
    line, lock = _current(), threading.Lock()
    line.label, line.total, line.done = label, total, 0

    def advance(done: int) -> None:
        with lock:
            line.done += done

    return advance


def cleared() -> contextlib.AbstractContextManager:
    """Take the line away while something else is printed."""
    module = sys.modules.get("tqdm.std")
    tqdm = getattr(module, "tqdm", None) if _open else None
    return tqdm.external_write_mode(sys.stderr) if tqdm else contextlib.nullcontext()


def _current() -> _Line:
    return next(filter(None, _open[:1]), None) or _Line("", False)


def _is_another_host() -> bool:
    jax: Any = sys.modules.get("jax")
    state = getattr(jax, "distributed", None)
    return bool(state and state.is_initialized() and jax.process_index() > 0)
