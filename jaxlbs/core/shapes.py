"""The check of arguments' shapes, since broadcasting would hide a wrong one."""

from typing import Any

import numpy as np


class ShapeError(ValueError, AssertionError):
    """An argument of a function of the core has the wrong shape."""


def expect(*shape: int | None, **named: Any) -> None:
    """Each array that is given must have this shape, in which None stands for any length."""
    for name, array in named.items():
        found = shape if array is None else _shape(array)
        fits = all(size in (None, own) for size, own in zip(shape, found, strict=False))
        if len(found) != len(shape) or not fits:
            wanted = str(shape).replace("None", "any")
            raise ShapeError(f"`{name}` must have shape {wanted}, not {found}.")


def _shape(array: Any) -> tuple[int, ...]:
    if isinstance(array, list | tuple):  # which may hold tracers
        return (len(array), *(_shape(array[0]) if array else ()))
    return np.shape(array)
