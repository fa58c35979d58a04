"""Programs that are compiled once for a machine, not once for a process.

JAX's own cache is a global setting, and looks a program up by its text, whose tracing takes half
as long as compiling. Here the compiled program is kept under all that it depends on.
"""

import collections
import contextlib
import functools
import os
import pickle
import platform
import re
import secrets
import threading
from collections.abc import Callable
from typing import Any, Literal

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxlbs.common import progress, tuning
from jaxlbs.common.garbage import no_collection
from jaxlbs.core.platform import current_device
from jaxlbs.execution.precision import precision
from jaxlbs.execution.store import cache, identity

Effort = Literal["least", "some", "fused", "full"]
"""How hard the compiler is to work on the CPU. For a brief program, compiling is the wait.

"fused" is "some" for a solver's many short sums. It slows programs with a few long ones.
"""

_BRIEF = tuning.WIDE_VECTORS | tuning.OLD_EMITTERS
_COMPILER_OPTIONS: dict[Effort, dict[str, Any]] = {
    "least": _BRIEF | {"xla_backend_optimization_level": 0},
    "some": _BRIEF | {"xla_backend_optimization_level": 1},
    "fused": _BRIEF | {"xla_backend_optimization_level": 1} | tuning.FUSED_SUMS,
    "full": tuning.WIDE_VECTORS,
}
_config: Any = jax.config  # its attributes, unlike its `values`, follow the thread's own contexts
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory", re.IGNORECASE)
_SETTINGS = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision")
MOST_PROGRAMS = 48
"""How many stay loaded. Each holds some hundreds of memory maps, of which Linux allows 65,530."""
_TRACING = threading.RLock()  # threads that trace at once only slow each other
_BOOKKEEPING = threading.Lock()


class _Slot:
    """The place of one program, which only one thread loads or compiles."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Callable[..., Any] | None = None


_slots: collections.OrderedDict[tuple, _Slot] = collections.OrderedDict()
_snapshots: list[identity.Snapshot] = []  # the latest


def stored(jitted: Any) -> Callable[..., Any]:
    """A jitted function of arrays whose static arguments are keywords, with a stable repr.

    The further keyword ``effort`` is an `Effort`, and "some" by default. A device that runs out of
    memory raises `MemoryError`.
    """

    @functools.wraps(jitted)
    def call(*arguments: Any, effort: Effort = "some", **static: Any) -> Any:
        try:
            return jax.block_until_ready(_run(jitted, arguments, effort, static))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not _OUT_OF_MEMORY.search(str(error)):
                raise
            raise MemoryError(str(error).splitlines()[0]) from None

    return call


def compile_ahead(function: Any, *arguments: Any) -> None:
    """Have another thread ready a `stored` function for such arguments, in float64."""
    device, jitted = current_device(), function.__wrapped__

    def ready() -> None:
        # Whatever goes wrong here will do so again when the function is called.
        with contextlib.suppress(Exception), precision("float64"), jax.default_device(device):
            _program(jitted, arguments, "some", {})

    with precision("float64"):
        loaded = _slot(jitted, _key(arguments, "some", {}), False).program is not None
    if not (loaded or _config.jax_disable_jit):
        threading.Thread(target=ready, name="jaxlbs-compiler").start()


def _run(jitted: Any, arguments: tuple, effort: Effort, static: dict[str, Any]) -> Any:
    leaves = jax.tree.leaves(arguments)
    if _config.jax_disable_jit or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return jitted(*arguments, **static)
    return _program(jitted, arguments, effort, static)(*leaves)


def _key(arguments: tuple, effort: Effort, static: dict[str, Any]) -> tuple:
    """All but the code that a program depends on."""
    leaves, structure = jax.tree.flatten(arguments)
    types, settings = tuple(map(jax.typeof, leaves)), [getattr(_config, name) for name in _SETTINGS]
    settings.append(jax.config.values["jax_disable_most_optimizations"])
    return structure, types, tuple(static.items()), effort, tuple(settings), current_device()


def _program(jitted: Any, arguments: tuple, effort: Effort, static: dict[str, Any]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    device, key = current_device(), _key(arguments, effort, static)
    spread = any(isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in leaves)

    def flat(*leaves: Any) -> Any:
        return jitted(*jax.tree.unflatten(structure, leaves), **static)

    def name_on_disk() -> str | None:
        code = _snapshots[0].identity, identity.identity_of(jitted, static, _COMPILER_OPTIONS)
        shared = all(part.lasting for part in code) and not spread
        return repr((code, key, device.device_kind, _surroundings())) if shared else None

    slot = _slot(jitted, key, spread)
    with slot.lock:
        if slot.program is None and (name := name_on_disk()):
            slot.program = _load(name, device)
        if slot.program is None:
            slot.program = _compile(name_on_disk(), jitted, flat, leaves, effort)
    return slot.program


def _slot(*key: Any) -> _Slot:
    """That of this program, for the code as it now stands. The least lately used makes room."""
    with _BOOKKEEPING:
        if not (_snapshots and _snapshots[0].is_current()):
            _snapshots[:] = [identity.Snapshot()]
        key += (_snapshots[0].identity,)
        _slots[key] = slot = _slots.pop(key, None) or _Slot()
        while len(_slots) > MOST_PROGRAMS:
            _slots.popitem(last=False)
    return slot


def _load(name: str, device: Any) -> Callable[..., Any] | None:
    if (content := cache.read(name)) is not None:
        with contextlib.suppress(Exception):  # whatever the reason, compiling again cures it
            code, inputs, outputs = pickle.loads(content)
            if b"lapack" in code:  # JAX links LAPACK on lowering a call to it, and crashes before
                jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, [device]
            )
    return None


def _compile(
    name: str | None, jitted: Any, flat: Any, leaves: list, effort: Effort
) -> Callable[..., Any]:
    effort = "least" if jax.config.values["jax_disable_most_optimizations"] else effort
    options = _COMPILER_OPTIONS[effort] if current_device().platform == "cpu" else {}
    if name and (folder := cache.folder()) and os.access(folder, os.W_OK):
        # A program that JAX's own cache has loaded is written without its code. Under a name of
        # its own it is never found there.
        flat.__name__ = f"jaxlbs_{secrets.token_hex(8)}"
    with progress.note("compiling"):
        with _TRACING, no_collection():
            _snapshots[0].forget_traces(jitted)
            lowered = jax.jit(flat).lower(*leaves)
        program = _with_known_options(lowered, options)
    if name:
        with contextlib.suppress(Exception):  # a backend may be unable to write its programs
            cache.write(name, pickle.dumps(serialize_executable.serialize(program)))
    return program


def _with_known_options(lowered: Any, options: dict[str, Any]) -> Any:
    """Compiled without just those options that this release of XLA refuses by name."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _with_known_options(lowered, known)


@functools.cache
def _surroundings() -> tuple:
    """The compiler, and the processor whose instructions it may use."""
    processor: set[str] = {platform.machine(), platform.node()}
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = {line for line in lines if line.startswith(("flags", "Features", "model\t"))}
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    compiler = os.environ.get("XLA_FLAGS"), current_device().client.platform_version
    return versions, compiler, sorted(processor)
