"""A filter on other libraries' warnings that holds in one thread.

`warnings.catch_warnings` saves and restores the filters of the whole process. Two threads that use
it at once, as pandas does too, can leave every warning switched off.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _InThread:
    """Stands for a filter's pattern. It matches nothing in other threads, or once it is closed."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return self.thread == threading.get_ident() and bool(re.match(self.pattern, text))


@contextlib.contextmanager
def filtered(action: str, category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """As `warnings.filterwarnings`, for this block and this thread."""
    filters: Any = warnings.filters
    filters.insert(0, entry := (action, _InThread(message), category, None, 0))
    try:
        yield
    finally:
        entry[1].thread = None
        for held in (filters, vars(warnings)["filters"]):  # another thread may have made a copy
            with contextlib.suppress(ValueError):
                held.remove(entry)
