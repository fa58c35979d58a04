"""Programs that are compiled once for a machine, not once for a process.

JAX's own cache is a global setting, and looks a program up by its text, whose tracing takes half
as long as compiling. Here the compiled program is kept under all that it depends on.
"""

import collections
import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import secrets
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxlbs.common import progress, tuning
from jaxlbs.core.platform import current_device
from jaxlbs.execution import cache

Effort = Literal["least", "some", "full"]
"""How hard the compiler is to work on the CPU. For a brief program, compiling is the wait."""

_BRIEF = tuning.WIDE_VECTORS | tuning.OLD_EMITTERS
_COMPILER_OPTIONS: dict[Effort, dict[str, Any]] = {
    "least": _BRIEF | {"xla_backend_optimization_level": 0},
    "some": _BRIEF | {"xla_backend_optimization_level": 1},
    "full": tuning.WIDE_VECTORS,
}
_config: Any = jax.config  # its attributes, unlike its `values`, follow the thread's own contexts
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory", re.IGNORECASE)
_SETTINGS = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision")
_TRACING = threading.RLock()  # threads that trace at once only slow each other


def stored(jitted: Any) -> Callable[..., Any]:
    """A jitted function of arrays whose static arguments are keywords, with a stable repr.

    The further keyword ``effort`` is an `Effort`, and "some" by default. A device that runs out of
    memory raises `MemoryError`.
    """
    programs: dict[tuple, Callable[..., Any]] = {}
    locks: dict[tuple, threading.Lock] = collections.defaultdict(threading.Lock)

    @functools.wraps(jitted)
    def call(*arguments: Any, effort: Effort = "some", **static: Any) -> Any:
        try:
            return jax.block_until_ready(run(arguments, effort, static))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not _OUT_OF_MEMORY.search(str(error)):
                raise
            raise MemoryError(str(error).splitlines()[0]) from None

    def run(arguments: tuple, effort: Effort, static: dict[str, Any]) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if _config.jax_disable_jit or not all(map(_is_on_one_device, leaves)):
            with progress.note("compiling or solving"):
                return jitted(*arguments, **static)
        device, types = current_device(), tuple(map(jax.typeof, leaves))
        settings = tuple(getattr(_config, name) for name in _SETTINGS)
        key = (structure, types, tuple(static.items()), effort, settings, device)

        def flat(*leaves: Any) -> Any:
            return jitted(*jax.tree.unflatten(structure, leaves), **static)

        with locks[key]:
            if key not in programs:
                name = f"{jitted.__module__}.{jitted.__name__}"
                identity = repr((name, key, device.device_kind, _surroundings()))
                programs[key] = _load(identity, device) or _compile(identity, flat, leaves, effort)
        return programs[key](*leaves)

    return call


def _load(identity: str, device: Any) -> Callable[..., Any] | None:
    if (content := cache.read(identity)) is not None:
        with contextlib.suppress(Exception):  # whatever the reason, compiling again cures it
            code, inputs, outputs = pickle.loads(content)
            if b"lapack" in code:  # JAX links LAPACK on lowering a call to it, and crashes before
                jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, [device]
            )
    return None


def _compile(identity: str, flat: Any, leaves: list, effort: Effort) -> Callable[..., Any]:
    options = _COMPILER_OPTIONS[effort] if current_device().platform == "cpu" else {}
    if (folder := cache.folder()) and os.access(folder, os.W_OK):
        # A program that JAX's own cache has loaded is written without its code. Under a name of
        # its own it is never found there.
        flat.__name__ = f"jaxlbs_{secrets.token_hex(8)}"
    with progress.note("compiling"):
        with _TRACING:
            lowered = jax.jit(flat).lower(*leaves)
        try:
            program = lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
            program = lowered.compile()
    with contextlib.suppress(Exception):  # a backend may be unable to write its programs
        cache.write(identity, pickle.dumps(serialize_executable.serialize(program)))
    return program


def _is_on_one_device(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or len(leaf.sharding.device_set) == 1


@functools.cache
def _surroundings() -> tuple:
    """The package's source, the compiler, and the processor whose instructions it may use."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor: set[str] = {platform.machine(), platform.node()}
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = {line for line in lines if line.startswith(("flags", "Features", "model\t"))}
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    compiler = (os.environ.get("XLA_FLAGS"), jax.config.values["jax_disable_most_optimizations"])
    return (
        source.hexdigest(),
        versions,
        compiler,
        sorted(processor),
        current_device().client.platform_version,
    )
