"""Run one command, and turn its warnings and errors into lines and an exit status."""

import functools
import gc
import sys
import warnings
from collections.abc import Sequence

from jaxlbs.cli import commands, process
from jaxlbs.cli.parser import build_parser
from jaxlbs.cli.syntax import with_flags
from jaxlbs.errors import ConvergenceError, DataError, FitWarning

BAD_INPUT = 2
CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    With no `argv` this is the program itself: it reads `sys.argv`, and sets up the process.
    With one, it leaves the caller's process as it is.
    """
    if argv is not None:
        return _run(_parse(argv))
    process.take_over_process()
    options = _parse(sys.argv[1:])
    status = _run(options)
    gc.freeze()  # spares Python a search of JAX and pandas for cycles on its way out
    return status


def _parse(argv: Sequence[str]) -> dict:
    return vars(build_parser().parse_args(argv or ["--help"]))


def _run(options: dict) -> int:
    command = getattr(commands, options.pop("command").replace("-", "_"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warn_once = functools.cache(functools.partial(_tell, "warning"))
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            output = command(**options)
    except (DataError, ConvergenceError, OSError) as error:
        _tell("error", error)
        return BAD_INPUT
    except MemoryError as error:
        _tell("error", f"Out of memory. Set a lower --memory, or use fewer rows. {error}".strip())
        return BAD_INPUT
    except KeyboardInterrupt:
        return process.INTERRUPTED

    try:
        print(output, flush=True)
    except OSError as error:
        process.discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            return CLOSED_PIPE
        _tell("error", f"The result could not be written: {error}")
        return BAD_INPUT
    return 0


def _tell(kind: str, message: object) -> None:
    if sys.stderr is None:  # closed by the shell; print would fall back on standard output
        return
    try:
        print(f"{kind}: {with_flags(message)}", file=sys.stderr, flush=True)
    except OSError:
        process.discard(sys.stderr)
