"""The one way in. A file's format is told from its first bytes."""

import io
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxlbs.common.wording import show
from jaxlbs.errors import DataError
from jaxlbs.inputs import limits
from jaxlbs.inputs.readers import r_data, statistics
from jaxlbs.inputs.readers.archives import read_all, unpacked
from jaxlbs.inputs.readers.delimited import read_delimited
from jaxlbs.inputs.readers.frames import in_memory
from jaxlbs.inputs.readers.layout import Wanted
from jaxlbs.inputs.readers.libraries import library
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.readers.workbooks import read_workbook
from jaxlbs.inputs.table import Table

_NOT_READ = {  # kinds of text that would pass for a table without its columns
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[': "JSON",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)\b": "XML or HTML",
}


def _read_file(path: str | os.PathLike[str], names: Sequence[str], options: ReadOptions) -> Table:
    """The table in a local file, or on standard input for "-"."""
    content = unpacked(_content(os.fspath(path)))
    wanted = Wanted(names)
    if not content.strip():
        raise DataError(f"The file {os.fspath(path)!r} is empty.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, wanted, options)
    if content.startswith(b"PAR1") and (b"\0" in content or content.endswith(b"PAR1")):
        with library("pyarrow.parquet", "a Parquet file", "parquet") as parquet:
            return in_memory(parquet.ParquetFile(io.BytesIO(content)).read())
    if re.match(r_data.SIGNATURE, content):
        return r_data.read_r(content, wanted, options)
    if function := statistics.reader_for(content):
        return statistics.read_statistics(content, function, wanted, options)
    for signature, kind in _NOT_READ.items():
        if re.match(signature, content):
            raise DataError(f"The file is {kind}, which jaxlbs cannot read. Save its table as CSV.")
    return read_delimited(content, wanted, options)


def _content(path: str) -> bytes:
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path):
        raise DataError(f"{show(path)} is a URL. Download the file, and give its path.")
    try:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise DataError("Nothing is piped to standard input. Give the path of a file.")
            return read_all(getattr(sys.stdin, "buffer", sys.stdin))
        file = Path(os.path.expanduser(path))
        limits.check_bytes(file.stat().st_size)
        with file.open("rb") as stream:
            return read_all(stream)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the file {path[:300]!r}: {reason}.") from None


def load_table(data: Any, wanted: Sequence[str], options: ReadOptions) -> Table:
    """The user's table. ``wanted`` holds the column names and formulas that will be asked for."""
    if isinstance(data, str | os.PathLike):
        table = _read_file(data, wanted, options)
    else:
        table = in_memory(data)
    table.options = options
    if not len(table):
        raise DataError("The table has no rows of data.")
    limits.check_rows(len(table))
    return table


def note_unused_options(table: Table) -> None:
    """Note the options that this kind of table had no use for, once its columns are read."""
    for key in ("sheet", "encoding", "separator", "header"):
        if getattr(table.options, key) is not None and key not in table.found:
            table.notes.append(
                f"The read option {key} was not used, since this kind of table has no {key} to "
                "choose. Leave it out."
            )
