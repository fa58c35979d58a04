"""Excel and OpenDocument, and the choice among the tables of a file that has several."""

import contextlib
import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from jaxlbs.common.wording import listing, matches, read_option, show, suggestion
from jaxlbs.errors import DataError
from jaxlbs.inputs.readers.layout import HEAD_ROWS, Row, Wanted, find_header, table_from_rows
from jaxlbs.inputs.readers.libraries import library
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.table import Table

_CURE = (
    "It may be damaged or locked, or have a stray cell far outside its table. Save the table "
    "alone, or as CSV."
)
_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="\w+:([A-Z]+)(\d+)"')
_HARMLESS_CELLS = 2_000_000
_DURATION = re.compile(r"P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


class _Sheet(NamedTuple):
    is_visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]


def read_workbook(content: bytes, wanted: Wanted, options: ReadOptions) -> Table:
    """The table in the named sheet, or else in the one with the wanted names."""
    with _sheets(content) as sheets:
        rows = {name: _filled(sheets[name]) for name in sheets_to_try(list(sheets), options)}
        heads = {name: list(islice(own, HEAD_ROWS)) for name, own in rows.items()}
        cells = {name: [row for _, row in head] for name, head in heads.items()}

        # A hidden sheet counts only if it has more of the names than any that can be seen.
        hits = {name: find_header(head, wanted)[1] for name, head in cells.items()}
        seen = [name for name in hits if sheets[name].is_visible]
        if any(hits[name] == max(hits.values()) for name in seen):
            cells = {name: cells[name] for name in seen}
        name = best_sheet(cells, wanted, "sheets")
        whole = list(chain(heads[name], rows[name]))
    table = table_from_rows(_under_the_header(whole, wanted, options), wanted, options, "row")
    table.found["sheet"] = name
    return table


@contextlib.contextmanager
def _sheets(content: bytes) -> Iterator[dict[str, _Sheet]]:
    """calamine is ten times as quick as openpyxl, but holds each cell up to the furthest one."""
    if _is_mostly_empty(content):
        with library("openpyxl", "a workbook", cure=_CURE) as openpyxl:
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            yield {own.title: _streamed(own) for own in book.worksheets}
        return
    with library("python_calamine", "a workbook", cure=_CURE) as calamine:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        visible = calamine.SheetVisibleEnum.Visible
        is_open_document = b"opendocument" in content[:100]
        yield {
            about.name: _Sheet(about.visible == visible, _held(book, about.name, is_open_document))
            for about in book.sheets_metadata
        }


def _is_mostly_empty(content: bytes) -> bool:
    """Whether a sheet of an .xlsx file spans more cells than it has bytes."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
        for part in archive.infolist():
            if not part.filename.startswith("xl/worksheets/"):
                continue
            if extent := _EXTENT.search(archive.open(part).read(4096)):
                letters = enumerate(reversed(extent[1]))
                columns = sum((letter - ord("A") + 1) * 26**place for place, letter in letters)
                if columns * int(extent[2]) > max(part.file_size, _HARMLESS_CELLS):
                    return True
    return False


def _streamed(sheet: Any) -> _Sheet:
    def rows() -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # or else each row is filled out to the furthest column
        for row in sheet.iter_rows(values_only=True):
            yield ["" if cell is None else cell for cell in row]

    return _Sheet(sheet.sheet_state == "visible", rows)


def _held(book: Any, name: str, is_open_document: bool) -> Callable[[], Iterable[list[Any]]]:
    def rows() -> Iterable[list[Any]]:
        whole = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return (list(map(_as_duration, row)) for row in whole) if is_open_document else whole

    return rows


def _as_duration(cell: object) -> object:
    """OpenDocument's durations come as times of day, or from 24 hours on as text."""
    if isinstance(cell, datetime.time):
        cell = f"PT{cell:%HH%MM%S.%fS}"
    if not (isinstance(cell, str) and (parts := _DURATION.fullmatch(cell)) and parts.lastindex):
        return cell
    days, hours, minutes, seconds = map(float, parts.groups("0"))
    return datetime.timedelta(days, seconds, minutes=minutes, hours=hours)


def _filled(sheet: _Sheet) -> Iterator[Row]:
    for number, row in enumerate(sheet.rows(), 1):
        if row.count("") < len(row):
            yield number, list(row)


def _under_the_header(rows: list[Row], wanted: Wanted, options: ReadOptions) -> Iterator[Row]:
    """The rows, as wide as the header. A cell to the right of it has no name to be asked for by."""
    if not rows:
        return
    head = rows[:HEAD_ROWS]
    _, likeliest = head[find_header([cells for _, cells in head], wanted)[0]]
    header = next((cells for number, cells in rows if number == options.header), likeliest)
    width = max(place for place, cell in enumerate(header, 1) if cell != "")
    for number, cells in rows:
        yield number, cells[:width] + [""] * (width - len(cells))


def sheets_to_try(names: list[str], options: ReadOptions) -> list[str]:
    """The one that the user named, or else all."""
    if not names:
        raise DataError("The file holds no table.")
    if (sheet := options.sheet) is None:
        return names
    if found := matches(sheet, names):
        return [names[found[0]]]
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return [names[int(sheet) - 1]]
    raise DataError(f"There is no sheet {show(sheet)}. {suggestion(sheet, names, 'sheets')}")


def best_sheet(sheets: Mapping[str, Sequence[Sequence[Any]]], wanted: Wanted, kind: str) -> str:
    """The one whose first rows have the most wanted names."""
    scores = {name: (find_header(rows, wanted)[1], bool(rows)) for name, rows in sheets.items()}
    best = [name for name in sheets if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise DataError(
            f"The {kind} {listing(best)} all have these columns. Choose one with "
            f"{read_option('sheet', best[0])}."
        )
    return best[0]
