"""A column as numbers."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.common.wording import fold, read_option, show, tidy
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numerals import EITHER_WAY, TRUTH, decimal_marks, is_number, read_number
from jaxlbs.inputs.table import Table

_DAY = timedelta(days=1)


def numbers(table: Table, name: object, cure: str = "") -> Floats:
    """A column that must hold finite numbers, with NaN where one is missing."""
    values, words = numbers_and_words(table, name)
    refuse_words(table, name, words, cure)
    return values


def numbers_and_words(table: Table, name: object) -> tuple[Floats, Mask]:
    """A column's numbers, and the rows that hold something else."""
    column = table.column(name)
    words = np.zeros(len(column), bool)
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    elif column.dtype.kind == "m":
        values = (column / _DAY).to_numpy(dtype=np.float64, na_value=np.nan)
    elif (clean := _clean_text(table, column)) is not None:
        values = clean
    else:
        codes, cells = table.distinct_cells(name)
        parsed, unread = _parse_cells(table, name, cells)
        values = np.append(parsed, np.nan)[codes]
        words = np.append(unread, False)[codes]
    if table.options.missing:
        coded = [read_number(word, ".") for word in table.spellings(name, table.options.missing)]
        values = np.where(np.isin(values, [c for c in coded if c is not None]), np.nan, values)
    table.refuse(np.isinf(values), name, "is infinite", "Correct it, or leave the cell empty.")
    return values, words


def refuse_words(table: Table, name: object, words: Mask, cure: str) -> None:
    """Refuse the rows of a numeric column that hold something else."""
    if words.any():
        cell = table.column(name).iloc[int(np.argmax(words))]
        advice = (
            "A column must keep to one decimal mark."
            if is_number(cell)
            else "Correct it or, if it marks a missing value, name it with "
            f"{read_option('missing', show(tidy(str(cell))).strip(chr(39)))}."
        )
        table.refuse(words, name, "is not a number", f"{advice} {cure}".strip())


def _clean_text(table: Table, column: pd.Series) -> Floats | None:
    """The numbers of a text column that needs no cleaning, read all at once; else None."""
    cells = column.to_numpy()
    try:
        text = "".join(cells)
        values = cells.astype(np.float64)
    except (TypeError, ValueError):
        return None
    if "_" in text or table.options.decimal == ",":
        return None
    if "." in text and all(map(EITHER_WAY.fullmatch, cells)):
        return None
    return values


def _parse_cells(table: Table, name: object, cells: list[Any]) -> tuple[Floats, Mask]:
    """The distinct cells as numbers, and which of them are words."""
    values = np.array([_as_python_reads(cell) for cell in cells], dtype=np.float64)
    plain = np.flatnonzero(~np.isnan(values)).tolist()
    is_missing = table.missing_test(name)
    odd = [i for i in np.flatnonzero(np.isnan(values)).tolist() if not is_missing(cells[i])]
    decimal = table.options.decimal
    if decimal is None and (odd or all(EITHER_WAY.fullmatch(cells[i]) for i in plain)):
        decimal = _decimal_mark(table, name, [cells[i] for i in sorted(plain + odd)])
    words = np.zeros(len(cells), bool)
    for i in odd + plain if decimal == "," else odd:
        cell = cells[i]
        number = cell / _DAY if isinstance(cell, timedelta) else read_number(cell, decimal or ".")
        values[i], words[i] = (np.nan, True) if number is None else (number, False)
    if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
        stray = [i for i in odd if isinstance(cells[i], str | bool) and fold(cells[i]) in TRUTH]
        values[stray] = np.nan
        words[stray] = True
    return values, words


def _as_python_reads(cell: object) -> float:
    """The quick way, for text that needs no cleaning. NaN for all else."""
    try:
        return float(cell) if isinstance(cell, str) and "_" not in cell else np.nan
    except ValueError:
        return np.nan


def _decimal_mark(table: Table, name: object, cells: list[Any]) -> str:
    """The mark that the column proves, or else the one that the file's other columns do."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    proofs = {".": 0, ",": 0}
    doubtful = []
    for cell in texts:
        if "." in cell or "," in cell:
            fits = [mark for mark in proofs if read_number(cell, mark) is not None]
            if len(fits) == 1:
                proofs[fits[0]] += 1
            elif fits:
                doubtful.append(cell)
    mark = max(proofs, key=proofs.__getitem__)
    # One mistyped mark must not multiply the rest of a column by a thousand.
    regrouped = sum(mark not in cell for cell in doubtful)
    if not doubtful or (proofs[mark] and regrouped <= 5 * proofs[mark]):
        return mark
    marks = decimal_marks(table.sample)
    if len(marks) == 1 and not proofs[mark]:
        mark = marks.pop()
        if grouped := [cell for cell in doubtful if mark not in cell]:
            table.notes.append(
                f"In column {show(name)}, the mark in {show(grouped[0])} was read as standing "
                f"between thousands, since other columns have {mark!r} before decimals."
            )
        return mark
    hundreds = sum(len(cell.strip()) == 3 and cell.strip().isdigit() for cell in texts)
    unusual = marks or proofs[mark] or table.found.get("separator") == ";" or hundreds >= 2
    if not unusual and not any("," in cell for cell in doubtful):
        return "."
    raise DataError(
        f"In column {show(name)}, the mark in {show(doubtful[0])} may stand before decimals or "
        f"between thousands. Name the decimal mark with {read_option('decimal', '.')} or "
        f"{read_option('decimal', ',')}."
    )
