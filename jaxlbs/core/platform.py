"""Where JAX will run what this thread asks of it."""

import functools
from typing import Any, TypeVar

import jax
from jax import Array

from jaxlbs.common import tuning

Arrays = TypeVar("Arrays")
_config: Any = jax.config  # its attributes, unlike its `values`, follow the thread's own contexts


def current_device() -> Any:
    """The device of `jax.default_device`, or else this process's first."""
    chosen = _config.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_is_chosen() -> bool:
    return _config.jax_default_device is not None


def on_cpu() -> bool:
    """Whether to take the paths that suit a CPU, and not those that suit an accelerator."""
    return tuning.CPU_PATHS and current_device().platform == "cpu"


def are_few(columns: int) -> bool:
    """Whether to write out a sum over so many columns, in place of a matrix product."""
    return 0 < columns <= (tuning.FEW if on_cpu() else tuning.FEW_ON_A_CARD)


def written_out(values: Arrays, always: Array) -> Arrays:
    """The same values, which XLA will not find again in each place that uses them.

    A branch stops that on a CPU, where a barrier does not. It holds for their derivatives too.

    Args:
        always: True, but not known to be so until the program runs.
    """
    if not on_cpu():
        return jax.lax.optimization_barrier(values)
    nothing = functools.partial(jax.tree.map, jax.numpy.zeros_like)
    return jax.lax.cond(always, lambda same: same, nothing, values)
