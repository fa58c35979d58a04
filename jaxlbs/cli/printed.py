"""The report as the command prints it.

Each warning goes to standard error. It stands in the report too only if that is going into a file
of its own, which would otherwise lack it. So nobody reads a warning twice.
"""

import os
import stat
import sys
from typing import Any

from jaxlbs.cli.syntax import with_flags
from jaxlbs.errors import warn
from jaxlbs.reporting import text
from jaxlbs.result import Fit


def report(fit: Any) -> str:
    """Of a `Fit` or a `Pooled`."""
    if not isinstance(fit, Fit):
        body, *messages = str(fit).split("\nWarning: ")
    else:
        body, messages = text.report_and_warnings(fit._state)
    warn(*messages)
    return body + text.warnings(map(with_flags, messages)) if _goes_to_a_file() else body


def further_warnings(messages: list[str]) -> list[str]:
    if not (messages and _goes_to_a_file()):
        return []
    return ["\n  - ".join(["Warnings about the further results", *map(with_flags, messages)])]


def _goes_to_a_file() -> bool:
    try:
        output = os.fstat(sys.stdout.fileno())
        errors = os.fstat(sys.stderr.fileno())
    except (AttributeError, OSError, ValueError):  # a stream is closed, or is no file at all
        return False
    return stat.S_ISREG(output.st_mode) and not os.path.samestat(output, errors)
