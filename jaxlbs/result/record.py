"""What all of a fit's methods share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxlbs.common import progress
from jaxlbs.execution.machine import cores_are_scarce, one_blas_thread
from jaxlbs.state import FitState


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    _state: FitState

    def __init_subclass__(cls) -> None:
        """Any public method may take long in a large cohort, so each shows its wait.

        On a busy machine with few cores, BLAS's threads would make it a hundred times as long.
        """
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, _with_clock(method))


def _with_clock(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def timed(self: Record, *arguments: Any, **named: Any) -> Any:
        clock = progress.timing(f"{method.__name__}:", self._state.options.progress)
        with clock, one_blas_thread(cores_are_scarce()):
            return method(self, *arguments, **named)

    return timed
