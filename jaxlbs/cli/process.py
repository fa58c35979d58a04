"""Settings of the whole process. The command may make them; the library never does."""

import gc
import io
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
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


def use_compilation_cache() -> None:
    """Have JAX, which is not yet imported, keep compiled programs between runs."""
    chosen = os.environ.get("JAXLBS_CACHE_DIR")
    if chosen or "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        from platformdirs import user_cache_dir

        try:
            folder = Path(chosen or user_cache_dir("jaxlbs", appauthor=False)).expanduser()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that we run
        except (OSError, RuntimeError):  # RuntimeError: there is no home folder
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if in_use := os.environ["JAX_COMPILATION_CACHE_DIR"]:
        from jaxlbs.execution.store import keep_programs_in

        keep_programs_in(Path(in_use))
