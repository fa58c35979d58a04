"""What code this process would trace: not the package's files, but its functions as they stand.

People patch functions and constants. A program that was traced from one version of them must never
serve another.
"""

import hashlib
import itertools
import operator
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

KNOWN = {"jaxlbs", "jax", "jaxlib", "numpy", "chex", *sys.stdlib_module_names} - {"unittest"}
"""The packages whose functions are told apart by their code or by their version."""
_JAX_NAMESPACES = ("jax.numpy", "jax.lax", "jax.nn")
_WRAPPED = ("__wrapped__", "__func__", "func", "args", "keywords", "fun", "jvp", "fget")
_PLAIN = (int, float, str, bytes, range, type(None))
_NAMED = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType)
_STRANGERS: dict[int, Any] = {}  # held, since they are known by their addresses


class Identity(NamedTuple):
    """A digest of some code, and whether it means the same in another process.

    It does not if the code holds a function from outside, whose globals we cannot know.
    """

    digest: str
    lasting: bool


class Snapshot:
    """The traceable code at one moment. It holds every value, so that no address is used twice."""

    def __init__(self) -> None:
        modules = {name: vars(own) for name, own in sys.modules.copy().items() if _is_traced(name)}
        reader = _Reader()
        for name in sorted(modules):
            reader.read_namespace(modules[name])
        libraries = [vars(sys.modules[name]) for name in _JAX_NAMESPACES]
        for value in itertools.chain(*(space.values() for space in libraries)):
            if callable(value):
                reader.note_stranger(getattr(value, "__globals__", {}).get("__name__"), value)
        self.identity, self._functions = reader.identity(), reader.functions
        self._spaces = [*libraries, *reader.spaces]
        self._lists, self._arrays = reader.lists, [(own, own.tobytes()) for own in reader.arrays]
        self._values = self._now()
        self._jitted = [value for value in reader.seen.values() if hasattr(value, "clear_cache")]

    def is_current(self) -> bool:
        """Whether nothing has been rebound or altered since. Unlike a new snapshot, it is quick."""
        now = self._now()
        if any(own.tobytes() != was for own, was in self._arrays):
            return False
        return len(now) == len(self._values) and all(map(operator.is_, now, self._values))

    def forget_traces(self, *others: Any) -> None:
        """JAX keeps what it traced of each jitted function, whatever has been patched since."""
        for function in (*self._jitted, *others):
            function.clear_cache()

    def _now(self) -> list[Any]:
        codes = (function.__code__ for function in self._functions)
        spaces = (list(space.values()) for space in self._spaces)
        return [*itertools.chain(*spaces, *self._lists), *codes]


def identity_of(*values: Any) -> Identity:
    reader = _Reader()
    reader.read(values)
    return reader.identity()


def _is_traced(name: str) -> bool:
    if not name.startswith("jaxlbs."):
        return False
    inner = name.startswith(("jaxlbs.core", "jaxlbs.common.tuning"))
    return inner or not {"jnp", "lax"}.isdisjoint(vars(sys.modules[name]))


class _Reader:
    """Adds values to a digest: the package's functions by their code, and a library's by name."""

    def __init__(self) -> None:
        self._digest, self._lasting = hashlib.sha256(), True
        self.seen: dict[int, Any] = {}
        self.spaces: list[Any] = []
        self.lists: list[list] = []
        self.arrays: list[np.ndarray] = []
        self.functions: list[types.FunctionType] = []

    def identity(self) -> Identity:
        return Identity(self._digest.hexdigest(), self._lasting)

    def note_stranger(self, module: str | None, value: Any) -> None:
        if module and module.split(".")[0] not in KNOWN and not module.startswith("namedtuple_"):
            self._lasting = False
            self._add(id(value))
            _STRANGERS[id(value)] = value

    def read_namespace(self, space: Any) -> None:
        self.spaces.append(space)
        for name, value in sorted(space.items()):
            submodule = isinstance(value, types.ModuleType) and value.__name__.endswith(f".{name}")
            if not submodule and (callable(value) or not name.startswith("__")):
                self.read((name, value))

    def read(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self._add(value)
        elif isinstance(value, tuple | list | dict):
            self._add(len(value))
            self.spaces += [value] if isinstance(value, dict) and value else []
            self.lists += [value] if isinstance(value, list) else []
            for part in value.items() if isinstance(value, dict) else value:
                self.read(part)
        elif isinstance(value, set | frozenset):
            self._add(sorted(map(repr, value)))
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self.arrays += [value] if isinstance(value, np.ndarray) else []
            self._add((value.dtype.str, value.tolist()))
        elif isinstance(value, types.CodeType):
            self.read((value.co_code, value.co_names, value.co_consts))
        else:
            named = value if isinstance(value, _NAMED) else type(value)
            self._add((getattr(named, "__module__", None), named.__name__))
            if id(value) not in self.seen:
                self.seen[id(value)] = value
                self.read(tuple(self._parts(value)))

    def _parts(self, value: Any) -> Iterator[Any]:
        kind = value if isinstance(value, type) else type(value)
        is_function = isinstance(value, types.FunctionType)
        home = value.__globals__.get("__name__", "?") if is_function else kind.__module__
        self.note_stranger(home, value)
        if home.startswith("jaxlbs") and is_function:
            self.functions.append(value)
            yield value.__code__, value.__defaults__, value.__kwdefaults__
        elif home.startswith("jaxlbs") and value is kind:
            self.read_namespace(vars(value))
            yield value.__bases__
        elif home.startswith("jaxlbs"):
            yield kind, tuple(getattr(value, "__dict__", {}).items())
        if not isinstance(value, type | types.ModuleType) and not home.startswith("unittest"):
            yield tuple(getattr(value, name, None) for name in _WRAPPED)

    def _add(self, value: Any) -> None:
        self._digest.update(repr(value).encode())
