"""A file's bytes, out of any compression or archive."""

import io
import re
import sys
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from jaxlbs.common.wording import count, listing
from jaxlbs.errors import DataError
from jaxlbs.inputs import limits
from jaxlbs.inputs.readers.libraries import library

_ZSTANDARD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_COMPRESSIONS = {
    rb"\x1f\x8b": ("gzip", "a gzip file"),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bz2", "a bzip2 file"),
    rb"\xfd7zXZ\x00|\x5d\x00\x00": ("lzma", "an xz file"),
    rb"\x28\xb5\x2f\xfd": (_ZSTANDARD, "a Zstandard file"),
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_MOST_LAYERS = 4


def read_all(stream: Any) -> bytes:
    """All of a stream, refused as soon as it passes the limit."""
    content = io.BytesIO()
    while block := stream.read(1 << 22):
        content.write(block.encode() if isinstance(block, str) else block)
        limits.check_bytes(content.tell())
    return content.getvalue()


def unpacked(content: bytes) -> bytes:
    """The one file inside. A workbook, which is a zip archive too, is left whole."""
    for _ in range(_MOST_LAYERS + 1):
        inner = _opened(content)
        if inner is None:
            return content
        content = inner
    raise DataError(f"The file is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def _opened(content: bytes) -> bytes | None:
    """What one layer holds, or None if there is none."""
    for signature, (module, kind) in _COMPRESSIONS.items():
        if re.match(signature, content):
            with library(module, kind) as codec, codec.open(io.BytesIO(content)) as stream:
                return read_all(stream)
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _from_zip(content)
    if content.startswith((b"ustar\0", b"ustar  \0"), 257):
        with (
            library("tarfile", "a tar archive") as tarfile,
            tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive,
        ):
            names = [member.name for member in archive if member.isfile()]
            return read_all(archive.extractfile(_only_file(names, "tar")))
    return None


def _from_zip(content: bytes) -> bytes | None:
    with (
        library("zipfile", "a workbook or zip archive") as zipfile,
        zipfile.ZipFile(io.BytesIO(content)) as archive,
    ):
        members = [member for member in archive.infolist() if not member.is_dir()]
        limits.check_bytes(sum(member.file_size for member in members))
        names = [member.filename for member in members]
        if _WORKBOOK_PARTS.intersection(names):
            return None
        with archive.open(_only_file(names, "zip")) as stream:
            return read_all(stream)


def _only_file(names: Sequence[str], kind: str) -> str:
    """The one member that is not hidden, as those are that macOS adds."""
    shown = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(shown) != 1:
        raise DataError(
            f"The {kind} archive holds {count(len(shown), 'file')}{': ' * bool(shown)}"
            f"{listing(shown)}. Unpack it, and give the path of the one with the cohort."
        )
    return shown[0]
