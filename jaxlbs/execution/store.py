"""Programs that are compiled once for a machine, not once for a process.

JAX's own cache does not serve here, for two reasons. It is a setting of the whole process, which a
library should leave alone. And it looks a program up by its traced text, while tracing takes half
as long as compiling. So a compiled program is kept under the function's name and the shapes of its
arguments, and a later process loads it without tracing anything.
"""

import contextlib
import functools
import gc
import pickle
import re
import secrets
import threading
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxlbs.common import tuning
from jaxlbs.core.platform import current_device, on_cpu
from jaxlbs.execution import disk_cache
from jaxlbs.execution.precision import precision

Effort = Literal["least", "some", "full"]
"""How hard the compiler is to work on the CPU. For a brief program, compiling is the wait."""

MOST_PROGRAMS = 48
"""How many stay loaded. Each holds some hundreds of memory maps, of which Linux allows 65,530."""

# Under `jax_disable_most_optimizations`, JAX 0.11.2 makes wrong code for a GPU of one of our
# programs: its standard errors are 8% off. So there that setting is overruled.
_OPTIMISED = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory", re.IGNORECASE)
_TRACING = threading.RLock()  # threads that trace at once only slow each other
_config: Any = jax.config  # its attributes, unlike its `values`, follow the thread's own contexts


def stored(jitted: Any) -> Callable[..., Any]:
    """Wrap a jitted function of arrays, whose static arguments are keywords with a stable repr.

    The wrapper takes one more keyword, ``effort``. It raises `MemoryError` if the device runs out.
    As with `jax.jit`, a program that is loaded does not notice later patches to its code.
    """

    @functools.wraps(jitted)
    def call(*arguments: Any, effort: Effort = "some", **static: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        if _config.jax_disable_jit or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*arguments, **static)
        try:
            program = _slot_for(jitted, arguments, effort, static).filled(leaves)
            return jax.block_until_ready(program(*leaves))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not _OUT_OF_MEMORY.search(str(error)):
                raise
            raise MemoryError(str(error).splitlines()[0]) from None

    return call


def compile_ahead(function: Any, *arguments: Any) -> None:
    """Have another thread ready a `stored` function for arguments of these shapes, in float64."""
    device = current_device()
    with precision("float64"):
        slot = _slot_for(function.__wrapped__, arguments, "some", {})

    def fill() -> None:
        # Whatever goes wrong here will do so again when the function is called.
        with contextlib.suppress(Exception), precision("float64"), jax.default_device(device):
            slot.filled(jax.tree.leaves(arguments))

    if slot.program is None and not _config.jax_disable_jit:
        threading.Thread(target=fill, name="jaxlbs-compiler").start()


class _Slot:
    """The place of one program, which only one thread loads or compiles."""

    def __init__(
        self,
        jitted: Any,
        structure: Any,
        static: tuple[tuple[str, Any], ...],
        effort: Effort,
        circumstances: tuple,
    ) -> None:
        def flat(*leaves: Any) -> Any:
            return jitted(*jax.tree.unflatten(structure, leaves), **dict(static))

        flat.__name__ = jitted.__name__
        self.program: Callable[..., Any] | None = None
        self._function = flat
        self._effort = effort
        self._key = jitted.__module__, jitted.__qualname__, structure, static, effort, circumstances
        self._lock = threading.Lock()

    def filled(self, leaves: list) -> Callable[..., Any]:
        """The program: from memory, or else from the disk, or else newly compiled."""
        with self._lock:
            if self.program is None:
                name = disk_cache.name_for(repr(self._key))
                if _on_several_devices(leaves):
                    name = None
                self.program = _load(name) or _compile(name, self._function, leaves, self._effort)
        return self.program


_slot = functools.lru_cache(MOST_PROGRAMS)(_Slot)


def _slot_for(jitted: Any, arguments: tuple, effort: Effort, static: dict[str, Any]) -> _Slot:
    """The slot that is named by all that a program depends on, but for the package's code."""
    leaves, structure = jax.tree.flatten(arguments)
    if jax.config.values["jax_disable_most_optimizations"]:
        effort = "least"
    circumstances = (
        tuple(map(jax.typeof, leaves)),
        _on_several_devices(leaves),
        current_device(),
        on_cpu(),
        _config.jax_enable_x64,
        _config.jax_threefry_partitionable,
        _config.jax_default_matmul_precision,
    )
    return _slot(jitted, structure, tuple(static.items()), effort, circumstances)


def _on_several_devices(leaves: list) -> bool:
    return any(isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in leaves)


def _load(name: str | None) -> Callable[..., Any] | None:
    content = disk_cache.read(name) if name else None
    if content is None:
        return None
    device = current_device()
    with contextlib.suppress(Exception):  # whatever the reason, compiling again cures it
        code, inputs, outputs = pickle.loads(content)
        if b"lapack" in code:  # JAX links LAPACK on lowering a call to it, and crashes before
            jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    return None


def _compile(
    name: str | None, function: Callable[..., Any], leaves: list, effort: Effort
) -> Callable[..., Any]:
    if name:
        # A program that JAX's own cache has loaded is written without its code. Under a name of
        # its own it is never found there.
        function.__name__ += f"_{secrets.token_hex(8)}"
    with _TRACING, _no_collection():
        lowered = jax.jit(function).lower(*leaves)
    is_cpu = current_device().platform == "cpu"
    options = _cpu_options(effort) if is_cpu else tuning.UNTUNED | _OPTIMISED
    program = _with_known_options(lowered, options)
    if name:
        with contextlib.suppress(Exception):  # a backend may be unable to write its programs
            disk_cache.write(name, pickle.dumps(serialize_executable.serialize(program)))
    return program


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """A pause in Python's collection of garbage."""
    pauses = tuning.PAUSE_COLLECTION and gc.isenabled()
    if pauses:
        gc.disable()
    try:
        yield
    finally:
        if pauses:
            gc.enable()


def _cpu_options(effort: Effort) -> dict[str, Any]:
    options: dict[str, Any] = dict(tuning.WIDE_VECTORS)
    if effort != "full":
        options |= tuning.OLD_EMITTERS
        options["xla_backend_optimization_level"] = 0 if effort == "least" else 1
    return options


def _with_known_options(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile without just those options that this release of XLA refuses by name."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _with_known_options(lowered, known)
