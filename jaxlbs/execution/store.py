"""Traced programs kept on disk, for the command line.

JAX's persistent cache saves compiling, but looks a program up by its text, and tracing that text
is most of what is left of a short run. So the text is kept too, under a hash of all it depends on.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.export

_folder: Path | None = None


def keep_programs_in(folder: Path) -> None:
    """Turn the store on for this process, unless the user has turned JAX's cache off."""
    global _folder
    _folder = folder if jax.config.values["jax_enable_compilation_cache"] else None


def stored(jitted: Any) -> Callable[..., Any]:
    """A jitted function whose static arguments are keywords, looked up in the store if it is on."""

    @functools.cache
    def load(folder: Path, structure: Any, shapes: tuple, static: tuple) -> Callable[..., Any]:
        identity = repr((jitted.__name__, structure, shapes, static, _versions()))
        path = folder / f"{jitted.__name__}-{hashlib.sha256(identity.encode()).hexdigest()}.jaxlbs"
        if (content := _read(path)) is not None:
            return jax.jit(jax.export.deserialize(bytearray(content)).call)
        flat = jax.jit(lambda *leaves: jitted(*structure.unflatten(leaves), **dict(static)))
        exported = jax.export.export(flat)(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
        _write(path, bytes(exported.serialize()))
        return jax.jit(exported.call)

    @functools.wraps(jitted)
    def call(*arguments: Any, **static: Any) -> Any:
        if _folder is None or jax.device_count() > 1:
            return jitted(*arguments, **static)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        leaves = jax.device_put(leaves, jax.devices()[0])  # or each mix of homes compiles anew
        return load(_folder, structure, shapes, tuple(static.items()))(*leaves)

    return call


@functools.cache
def _versions() -> tuple:
    package = Path(__file__).parents[1]
    files = sorted(package.rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    return source, jax.__version__, jax.default_backend()


def _read(path: Path) -> bytes | None:
    """A file's content, unless it is missing or fails the checksum that leads it."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    return None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # costs only the time to trace again
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
