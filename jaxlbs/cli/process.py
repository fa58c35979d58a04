"""Lasting settings of the whole process. The command may make them; the library never does."""

import gc
import io
import os
import signal
import sys
from contextlib import suppress
from typing import TextIO

INTERRUPTED = 130


def take_over_process() -> None:
    """Set up the streams, Ctrl-C and the garbage collector for one short run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop)
    # Importing and tracing make many lasting objects, which the collector would keep rescanning.
    gc.set_threshold(200_000)


def _stop(*_: object) -> None:
    """Leave at once: a KeyboardInterrupt waits for worker threads, and JAX can swallow it."""
    if os.isatty(2):
        os.write(2, b"\n")
    os._exit(INTERRUPTED)


def discard(stream: TextIO) -> None:
    """Point a broken stream at nothing, so that Python's last flush does not fail too."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
