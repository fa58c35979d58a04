"""A file's bytes, out of any compression or archive."""

import io
import tarfile
import zipfile
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import IO

from jaxlbs.common.wording import count, listing
from jaxlbs.errors import DataError
from jaxlbs.inputs import limits
from jaxlbs.inputs.readers.libraries import library

_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}


def read_all(stream: IO) -> bytes:
    """All of a stream, refused as soon as it passes the limit."""
    content = io.BytesIO()
    while block := stream.read(1 << 22):
        content.write(block.encode() if isinstance(block, str) else block)
        limits.check_bytes(content.tell())
    return content.getvalue()


def unpacked(content: bytes) -> bytes:
    """The one file inside. An archive may be compressed, and so may the file that it holds."""
    with library("xopen", "a compressed file, an archive or a workbook") as xopen:

        def decompressed(content: bytes) -> bytes:
            with xopen.xopen(io.BytesIO(content), "rb", threads=0) as stream:
                return read_all(stream)

        content = decompressed(content)
        member = _member(content)
        return content if member is None else decompressed(member)


def _member(content: bytes) -> bytes | None:
    """What a zip or tar archive holds; None for any other file, and for a workbook."""
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(io.BytesIO(content)) as zipped:
            members = [member for member in zipped.infolist() if not member.is_dir()]
            limits.check_bytes(sum(member.file_size for member in members))
            names = [member.filename for member in members]
            if _WORKBOOK_PARTS.intersection(names):
                return None
            return read_all(zipped.open(_only_file(names, "zip")))
    if content.startswith((b"ustar\0", b"ustar  \0"), 257):
        with tarfile.open(fileobj=io.BytesIO(content)) as tarred:
            names = [member.name for member in tarred if member.isfile()]
            return read_all(tarred.extractfile(_only_file(names, "tar")) or io.BytesIO())
    return None


def _only_file(names: Sequence[str], kind: str) -> str:
    """The one member that is not hidden, as those are that macOS adds."""
    shown = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(shown) != 1:
        which = f": {listing(shown)}" if shown else ""
        raise DataError(
            f"The {kind} archive holds {count(len(shown), 'file')}{which}. Unpack it, and give "
            "the path of the one with the cohort."
        )
    return shown[0]
