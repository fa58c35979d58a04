"""CSV and its kin: the encoding, the separator and the quoting."""

import csv
import io
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from jaxlbs.common.wording import read_option
from jaxlbs.errors import DataError
from jaxlbs.inputs.readers.encoding import CODE_PAGE, about_code_page, encoding_of
from jaxlbs.inputs.readers.layout import HEAD_ROWS, Wanted, find_header, table_from_rows
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.table import Table

_SEPARATORS = ("\t", ";", ",", "|", " ")
_READING = threading.Lock()


def read_delimited(content: bytes, wanted: Wanted, options: ReadOptions) -> Table:
    """The table in a text file."""
    encoding = options.encoding or encoding_of(content)
    text = _decoded(content, encoding)
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    if "```" in text:
        text = re.sub(r"(?m)^```\w*(?=\s*$)", "", text)
    with _cells_of_any_length():
        separator = options.separator or (declared[1] if declared else _separator(text, wanted))
        table = table_from_rows(_records(text, separator), wanted, options, "line")
    table.found.update(encoding=encoding, separator=separator)
    if not options.encoding and encoding == CODE_PAGE:
        table.guess = about_code_page("The file")
        table.notes.append(table.guess)
    return table


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """The csv module's limit belongs to the whole process, so it is put back."""
    with _READING:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)


def _decoded(content: bytes, encoding: str) -> str:
    text = content.decode(encoding, "replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} of the file holds a NUL byte. The file is damaged, or is none of text, "
            "Excel, Parquet, R, Stata, SPSS and SAS. Save it again as CSV."
        )
    try:
        content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"Line {line} of the file is not {encoding} text. Retype that line, or name the "
            f"file's encoding, as in {read_option('encoding', 'cp1250')}."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a")


def _separator(text: str, wanted: Wanted) -> str:
    """The separator that shows the most wanted names, and then the most even rows."""
    start = text[:200_000]
    lines = list(islice(io.StringIO(start, newline=""), HEAD_ROWS))

    def merit(separator: str) -> tuple[int, bool, float]:
        try:
            rows = [row for row in _split(lines, separator) if row]
        except csv.Error:
            return -1, False, 0.0
        header, hits = find_header(rows, wanted)
        widths = [len(row) for row in rows[header:]] or [0]
        even = widths.count(widths[0]) / len(widths) if widths[0] > 1 else 0.0
        return hits if even > 0.5 or separator != " " else 0, even > 0.5 and separator != " ", even

    present = [separator for separator in _SEPARATORS if separator in start]
    if len(present) == 1 and present != [" "]:
        return present[0]
    return max(present if present not in ([], [" "]) else ["\t", *present], key=merit)


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line on which it starts."""
    reader = _split(io.StringIO(text, newline=""), separator)
    line = 1
    with suppress(csv.Error):
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, separator):
                break
            yield line, cells
            line = reader.line_num + 1
        else:
            return
    raise DataError(
        f"A quotation mark in line {line} is not closed, so the lines after it run into one "
        "cell. Close it or remove it."
    )


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what look like whole rows of the table."""
    enough = max(len(cells) - 1, 2)
    return any(
        part.count(separator) >= enough and any(map(str.isdigit, part))
        for cell in cells
        for part in cell.splitlines()[1:]
    )
