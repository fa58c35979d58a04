"""What all of a fit's methods share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jaxlbs.common import progress
from jaxlbs.state import FitState

Method = TypeVar("Method", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    _state: FitState


def may_be_long(method: Method) -> Method:
    """Show that the method is at work, if it takes long."""

    @functools.wraps(method)
    def shown(self: Record, *arguments: Any, **named: Any) -> Any:
        with progress.waiting(method.__name__, self._state.options.progress):
            return method(self, *arguments, **named)

    return cast(Method, shown)
