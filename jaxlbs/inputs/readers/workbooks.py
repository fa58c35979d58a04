"""Excel and OpenDocument, and the choice among the tables of a file that has several."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

from jaxlbs.common.wording import listing, matches, read_option, show, suggestion
from jaxlbs.errors import DataError
from jaxlbs.inputs.readers.layout import Wanted, find_header, table_from_rows
from jaxlbs.inputs.readers.libraries import library
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.table import Table


def read_workbook(content: bytes, wanted: Wanted, options: ReadOptions) -> Table:
    """The table in the named sheet, or else in the one with the wanted names."""
    with library("python_calamine", "a workbook") as calamine:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in sheets_to_try(book.sheet_names, options)
        }
    name = best_sheet(sheets, wanted, "sheets")
    table = table_from_rows(enumerate(sheets[name], 1), wanted, options, "row")
    table.found["sheet"] = name
    return table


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
