"""The likelihood's steps as stored programs, each of which runs in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlbs.core.likelihood.derivatives import ByRow
from jaxlbs.core.platform import Arrays
from jaxlbs.execution.precision import precision
from jaxlbs.execution.store import Effort, stored


@functools.cache
def compiled(step: Callable[..., Any]) -> Callable[..., Any]:
    return stored(jax.jit(step))


def on_device(step: Callable[..., Any], *arguments: Any, effort: Effort = "some") -> Any:
    """The step's results, left where they were made."""
    with precision("float64"):
        return compiled(step)(*arguments, effort=effort)


def run(step: Callable[..., Any], *arguments: Any, effort: Effort = "some") -> Any:
    """The step's results on the host. Any `ByRow` is large, so it stays on the device."""

    def stays(part: object) -> bool:
        return isinstance(part, ByRow)

    results = on_device(step, *arguments, effort=effort)
    return jax.tree.map(
        lambda part: part if stays(part) else np.asarray(part), results, is_leaf=stays
    )


def sent(arrays: Arrays) -> Arrays:
    """The same on the device, for arrays that many steps will read."""
    with precision("float64"):
        return jax.device_put(arrays)
