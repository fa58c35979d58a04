"""Worker threads. The main thread only waits, so Ctrl-C reaches it at once."""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from jaxlbs.core.platform import current_device, device_is_chosen

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_order(
    work: Callable[[Item, threading.Event], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """``work`` on each item, a few ahead of the consumer. The event tells work to give up."""
    stop = threading.Event()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxlbs")
    pending: deque[Future[Result]] = deque()

    try:
        for item in items:
            pending.append(pool.submit(_on_this_device(work), item, stop))
            if len(pending) > threads:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start the work, and give the function that waits for its result."""
    pool = ThreadPoolExecutor(1, thread_name_prefix="jaxlbs")
    future = pool.submit(_on_this_device(work))
    pool.shutdown(wait=False)
    return functools.partial(_result, future)


def _on_this_device(work: Callable[..., Result]) -> Callable[..., Result]:
    """The work with this thread's `jax.default_device`, which another thread does not inherit."""
    device = current_device() if device_is_chosen() else None

    def there(*arguments: object) -> Result:
        with jax.default_device(device):
            return work(*arguments)

    return there


def _result(future: Future[Result]) -> Result:
    while not wait([future], timeout=0.2).done:  # on Windows a plain wait ignores Ctrl-C
        pass
    return future.result()
