"""JAX settings that hold for our work only, in the thread that does it."""

import contextlib
from collections.abc import Iterator

import jax
import jax.experimental
import numpy as np

from jaxlbs.core.platform import current_device

_enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # moved in 0.8


def default_dtype() -> str:
    """float64, except on a TPU, which has no hardware for it."""
    return "float32" if current_device().platform == "tpu" else "float64"


@contextlib.contextmanager
def precision(dtype: str | np.dtype) -> Iterator[None]:
    """Work in ``dtype``, with random draws that do not depend on the caller's settings."""
    with _enable_x64(np.dtype(dtype) == np.float64), jax.threefry_partitionable(True):
        yield


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """float64 on the CPU, for the small sums that follow the refits."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS names only an accelerator
        device = None
    with precision("float64"), jax.default_device(device):
        yield
