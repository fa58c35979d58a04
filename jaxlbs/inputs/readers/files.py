"""The one way in. A file's format is told from its first bytes."""

import io
import os
import re
import sys
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxlbs.errors import DataError
from jaxlbs.inputs import limits
from jaxlbs.inputs.read_options import ReadOptions
from jaxlbs.inputs.readers.delimited import read_delimited
from jaxlbs.inputs.readers.frames import from_pandas, in_memory
from jaxlbs.inputs.readers.layout import Wanted, find_header, table_from_rows
from jaxlbs.inputs.table import Table
from jaxlbs.wording import listing, matches, read_option, show, suggestion

_STATISTICS_READERS = {
    "read_dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "read_sav": rb"\$FL[23]",
    "read_sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "read_xport": rb"HEADER RECORD\*{7}LIB",
}
_TOO_LARGE = "Save only the columns that the fit needs."


def _read_file(path: str | os.PathLike[str], names: Sequence[str], options: ReadOptions) -> Table:
    """The table in a local file, or on standard input for "-"."""
    content, wanted = _content(os.fspath(path)), Wanted(names)
    if content.startswith(b"\x1f\x8b"):
        content = _unzipped(content)
    if not content.strip():
        raise DataError(f"The file {os.fspath(path)!r} is empty.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(content, wanted, options)
    if content.startswith(b"PAR1") and (b"\0" in content or content.endswith(b"PAR1")):
        with _reader("pyarrow.parquet", "parquet", "a Parquet file") as parquet:
            return from_pandas(parquet.ParquetFile(io.BytesIO(content)).read().to_pandas())
    for function, signature in _STATISTICS_READERS.items():
        if re.match(signature, content):
            return _read_statistics(content, function)
    return read_delimited(content, wanted, options)


def _content(path: str) -> bytes:
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path):
        raise DataError(f"{show(path)} is a URL. Download the file, and give its path.")
    try:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise DataError("Nothing is piped to standard input. Give the path of a file.")
            return _read_all(getattr(sys.stdin, "buffer", sys.stdin))
        file = Path(os.path.expanduser(path))
        limits.check_limit(file.stat().st_size, limits.MAX_FILE_BYTES, "bytes", _TOO_LARGE)
        with file.open("rb") as stream:
            return _read_all(stream)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the file {path[:300]!r}: {reason}.") from None


def _read_all(stream: IO[Any] | io.BufferedIOBase) -> bytes:
    content = io.BytesIO()
    while block := stream.read(1 << 22):
        content.write(block.encode() if isinstance(block, str) else block)
        limits.check_limit(content.tell(), limits.MAX_FILE_BYTES, "bytes", _TOO_LARGE)
    return content.getvalue()


def _unzipped(content: bytes) -> bytes:
    import gzip

    try:
        return _read_all(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"The gzip file is damaged: {error}.") from None


@contextmanager
def _reader(module: str, extra: str, kind: str) -> Iterator[Any]:
    """An optional reader, kept quiet, whose own exceptions become a DataError."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            library = import_module(module)
        except ImportError:
            raise DataError(
                f"Reading {kind} needs the extra jaxlbs[{extra}]: "
                f"pip install {module.split('.')[0].replace('_', '-')}"
            ) from None
        try:
            yield library
        except (DataError, MemoryError):
            raise
        except Exception as error:
            raise DataError(
                f"The file cannot be read as {kind}: {error}. It may be damaged or locked; "
                "save it again, or as CSV."
            ) from None


def _read_workbook(content: bytes, wanted: Wanted, options: ReadOptions) -> Table:
    with _reader("python_calamine", "excel", "a workbook") as calamine:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if options.sheet is not None:
            names = [_named_sheet(options.sheet, names)]
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    scores = {name: (find_header(rows, wanted)[1], bool(rows)) for name, rows in sheets.items()}
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise DataError(
            f"The sheets {listing(best)} all have these columns. Choose one with "
            f"{read_option('sheet', best[0])}."
        )
    table = table_from_rows(enumerate(sheets[best[0]], 1), wanted, options, "row")
    table.found["sheet"] = best[0]
    return table


def _named_sheet(sheet: str, names: list[str]) -> str:
    if found := matches(sheet, names):
        return names[found[0]]
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(f"There is no sheet {show(sheet)}. {suggestion(sheet, names, 'sheets')}")


def _read_statistics(content: bytes, function: str) -> Table:
    from tempfile import TemporaryDirectory

    kind = "a Stata, SPSS or SAS file"
    with _reader("pyreadstat", "stats", kind) as pyreadstat, TemporaryDirectory() as folder:
        copy = Path(folder, "data")  # Older releases take only a path.
        copy.write_bytes(content)
        frame, about = getattr(pyreadstat, function)(str(copy))
    table = from_pandas(frame)
    table.value_labels = about.variable_value_labels
    table.places = np.arange(1, len(frame) + 1)
    return table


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
