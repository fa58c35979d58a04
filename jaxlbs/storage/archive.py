"""The container of saved fits and checkpoints: a zip of one JSON file and NumPy arrays.

docs/saving.md describes it. Files of every version must keep opening.
"""

import functools
import hashlib
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxlbs._version import __version__
from jaxlbs.errors import DataError
from jaxlbs.storage.files import Destination, replacing
from jaxlbs.storage.values import decode, encode

Result = TypeVar("Result")
VERSION = 1
_MANIFEST = "manifest.json"


def write(path: Destination, kind: str, content: Any, inputs: Iterable[Destination]) -> None:
    arrays: dict[str, NDArray] = {}

    def keep(array: NDArray) -> str:
        arrays[name := _name_of(array)] = array
        return name

    manifest = {"format": f"jaxlbs {kind}", "version": VERSION, "jaxlbs": __version__}
    manifest["content"] = encode(content, keep)
    manifest["digest"] = _digest(manifest["content"])
    with replacing(path, inputs) as file, zipfile.ZipFile(file, "w") as archive:
        text = json.dumps(manifest, allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: Destination, kind: str, finish: Callable[[Any], Result]) -> Result:
    """What ``finish`` makes of the content. Whatever goes wrong there is the file's fault too."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A {kind} is read from the path of a file, not from {path!r}.")

    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != f"jaxlbs {kind}":
                raise DataError(f"it is a {manifest['format']}")
            if manifest["version"] > VERSION:
                raise DataError(
                    f"jaxlbs {manifest['jaxlbs']} wrote it in format {manifest['version']}, and "
                    f"this is jaxlbs {__version__}, which reads up to {VERSION}. Upgrade jaxlbs"
                )
            digest = _digest(manifest["content"])
            if manifest.get("digest", digest) != digest:  # jaxlbs 0.2 wrote none
                raise DataError(f"its {_MANIFEST} was altered after it was saved")
            return finish(decode(manifest["content"], functools.partial(_array, archive)))
    except MemoryError:
        raise
    except Exception as error:  # A damaged file can raise anything.
        reason = f"it is cut short, damaged or of another kind ({error})"
        reason = str(error) if isinstance(error, DataError) else reason
        reason = getattr(error, "strerror", None) or reason
        raise DataError(
            f"Cannot read {os.fspath(path)[:300]!r} as a jaxlbs {kind}: {reason.rstrip('.')}."
        ) from None


def _array(archive: zipfile.ZipFile, name: str) -> NDArray:
    """A member whose header agrees with its length, and whose values agree with its name."""
    altered = DataError(f"its member {name} was altered after it was saved")
    formats = np.lib.format
    with archive.open(name) as member:
        first = formats.read_magic(member) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, by_column, dtype = read_header(member)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biuf" or size != archive.getinfo(name).file_size - member.tell():
            raise altered
        array = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if by_column else "C")
    if _name_of(array) != name:
        raise altered
    return array.copy("K")


def _name_of(array: NDArray) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    digest.update(array.tobytes())
    return f"arrays/{digest.hexdigest()[:24]}.npy"


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
