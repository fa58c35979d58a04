"""Where JAX will run what this thread asks of it."""

from typing import Any

import jax

from jaxlbs.common import tuning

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
