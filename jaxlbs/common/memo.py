"""Results that are kept for as long as the record that they come from."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def once(function: Function) -> Function:
    """Remember results by the identity of the first argument, which they must not refer to."""
    results: weakref.WeakKeyDictionary[Any, dict[tuple, Any]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(owner: Any, *others: Any) -> Any:
        own = results.setdefault(owner, {})
        if others not in own:
            own[others] = function(owner, *others)
        return own[others]

    return cast(Function, remembered)
