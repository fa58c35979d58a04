"""A column as numbers, as categories, or as whichever of the two it holds."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Floats
from jaxlbs.inputs.numerals import (
    EITHER_WAY,
    MISSING_LABEL,
    MISSING_NUMBER,
    decimal_marks,
    is_number,
    read_number,
)
from jaxlbs.inputs.table import Mask, Table
from jaxlbs.inputs.wording import fold, listing, read_option, show, tidy

Values = Floats | pd.Categorical
"""A cleaned column. NaN marks a missing value."""

_DAY = timedelta(days=1)
_MOST_UNDECLARED_LEVELS = 30


def numbers(table: Table, name: object, cure: str = "") -> Floats:
    """A column that must hold finite numbers, with NaN where one is missing."""
    values, words = numbers_and_words(table, name)
    _refuse_words(table, name, words, cure)
    return values


def numbers_and_words(table: Table, name: object) -> tuple[Floats, Mask]:
    """A column's numbers, and the rows that hold something else."""
    column = table.column(name)
    words = np.zeros(len(column), bool)
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    elif column.dtype.kind == "m":
        values = (column / _DAY).to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        codes, cells = distinct_cells(table, name)
        parsed, unread = _parse_cells(table, name, cells)
        values, words = np.append(parsed, np.nan)[codes], np.append(unread, False)[codes]
    if table.options.missing:
        coded = [read_number(word, ".") for word in table.options.missing]
        values = np.where(np.isin(values, [c for c in coded if c is not None]), np.nan, values)
    table.refuse(np.isinf(values), name, "is infinite", "Correct it, or leave the cell empty.")
    return values, words


def distinct_cells(table: Table, name: object) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's position among a column's distinct cells, -1 if it is null; and those cells."""
    try:
        codes, cells = pd.factorize(table.column(name))
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {show(name)} must hold one plain value in each row.") from None
    return codes, cells.tolist()


def is_missing(table: Table, cell: object, spellings: frozenset[str] = MISSING_NUMBER) -> bool:
    """Whether a cell spells a missing value."""
    key = fold(cell)
    return key in table.options.missing or (
        key in spellings and key not in table.options.not_missing
    )


def covariate(table: Table, name: str, *, declared: bool) -> Values:
    """A variable of the formula. ``declared`` says that it stands in C(), so any label will do."""
    if isinstance(table.column(name).dtype, pd.CategoricalDtype):
        return categories(table, name)
    values, words = numbers_and_words(table, name)
    if not words.any():
        if not declared and len(labels := table.labels_of(name)) > 2:
            table.notes.append(
                f"Column {show(name)} has value labels ({listing(labels.values(), 3)}) but "
                f"enters as a number. Write C({name}) if its codes are categories."
            )
        return values
    if declared:
        return categories(table, name)
    cure = f"If it holds categories, write C({name})."
    if not np.isnan(values).all():
        _refuse_words(table, name, words, cure)
    if isinstance(table.column(name).iloc[int(np.argmax(words))], date):
        raise DataError(f"Column {show(name)} holds dates. Turn it into a number, such as a year.")
    result = categories(table, name, strict=True)
    levels = list(result.categories)
    with_digits = sum(any(map(str.isdigit, str(level))) for level in levels)
    if len(levels) > _MOST_UNDECLARED_LEVELS or with_digits > _MOST_UNDECLARED_LEVELS / 2:
        raise DataError(
            f"Column {show(name)} is text with {len(levels):,} different values "
            f"({listing(levels, 3)}). If they are numbers, remove what stands beside them. {cure}"
        )
    return result


def categories(table: Table, name: object, *, strict: bool = False) -> pd.Categorical:
    """A column as labels: in their own order if they have one, and sorted otherwise."""
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, cells = column.cat.codes.to_numpy(), column.cat.categories.tolist()
        spellings = frozenset({""})
    else:
        codes, cells = distinct_cells(table, name)
        spellings = MISSING_LABEL
    labels = [None if is_missing(table, cell, spellings) else _label(cell) for cell in cells]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        labels = _of_one_kind(labels)
    levels: list[Any] = [label for label in dict.fromkeys(labels) if label is not None]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        levels.sort()
    _check_lookalikes(table, name, levels, strict)
    position = {level: i for i, level in enumerate(levels)}
    recode = np.array([position.get(label, -1) for label in [*labels, None]])
    return pd.Categorical.from_codes(recode[codes], pd.Index(levels, tupleize_cols=False))


def label_key(label: object) -> Hashable:
    """A key under which 1, 1.0, "1" and True are one label."""
    number = read_number(label, ".")
    return tidy(str(label)) if number is None or abs(number) >= 2**53 else number


def find_labels(labels: Sequence[object], levels: Sequence[object]) -> list[int]:
    """Each label's position among the levels, however it is typed; -1 where it has none."""
    lookups = []
    for key in (str, label_key, fold):
        positions = defaultdict(list)
        for i, level in enumerate(levels):
            positions[key(level)].append(i)
        lookups.append((key, {k: at[0] for k, at in positions.items() if len(at) == 1}))
    return [
        next((found[key(label)] for key, found in lookups if key(label) in found), -1)
        for label in labels
    ]


def _label(cell: object) -> Hashable:
    if isinstance(cell, str):
        return tidy(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _of_one_kind(labels: list[Any]) -> list[Any]:
    """All numbers if all are plainly numbers, as a frame would hold them; else all text."""
    present = [label for label in labels if label is not None]
    if all(isinstance(label, int | float) for label in present):
        return labels
    with suppress(ValueError):
        texts = [str(label) for label in present]
        read = {text: _label(float(text)) for text in texts}
        if all(str(n) == (t.rstrip("0").rstrip(".") if "." in t else t) for t, n in read.items()):
            return [None if label is None else read[str(label)] for label in labels]
    return [None if label is None else str(label) for label in labels]


def _check_lookalikes(table: Table, name: object, levels: list[Any], strict: bool) -> None:
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[fold(level).rstrip(".")].append(level)
    alike = next((group for group in groups.values() if len(group) > 1), None)
    if alike is None:
        return
    message = f"Column {show(name)} has categories that are spelled almost alike: {listing(alike)}."
    if strict:
        raise DataError(f"{message} Spell them one way or, if they differ, write C({name}).")
    table.notes.append(f"{message} They were kept apart.")


def _refuse_words(table: Table, name: object, words: Mask, cure: str) -> None:
    if words.any():
        cell = table.column(name).iloc[int(np.argmax(words))]
        advice = (
            "A column must keep to one decimal mark."
            if is_number(cell)
            else "Correct it or, if it marks a missing value, name it with "
            f"{read_option('missing', show(tidy(str(cell))).strip(chr(39)))}."
        )
        table.refuse(words, name, "is not a number", f"{advice} {cure}".strip())


def _parse_cells(table: Table, name: object, cells: list[Any]) -> tuple[Floats, Mask]:
    """The distinct cells as numbers, and which are words."""
    values = np.full(len(cells), np.nan)
    plain = np.zeros(len(cells), bool)
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and "_" not in cell:
            try:  # The quick way, for the cells that Python reads as they stand.
                values[i], plain[i] = float(cell), True
            except ValueError:
                continue
    odd = [i for i in np.flatnonzero(~plain) if not is_missing(table, cells[i])]
    texts = [cells[i] for i in np.flatnonzero(plain & ~np.isnan(values))]
    decimal = table.options.decimal
    if decimal is None and (odd or all(map(EITHER_WAY.fullmatch, texts))):
        decimal = _decimal_mark(table, name, texts + [cells[i] for i in odd])
    words = np.zeros(len(cells), bool)
    for i in [*odd, *(np.flatnonzero(plain & ~np.isnan(values)) if decimal == "," else ())]:
        cell = cells[i]
        number = cell / _DAY if isinstance(cell, timedelta) else read_number(cell, decimal or ".")
        values[i], words[i] = (np.nan, True) if number is None else (number, False)
    return values, words


def _decimal_mark(table: Table, name: object, cells: list[Any]) -> str:
    """The mark under which most cells read; if both do, that of the file's other columns."""
    marked = [cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)]
    readings = [(cell, read_number(cell, "."), read_number(cell, ",")) for cell in marked]
    with_point = sum(point is not None and comma is None for _, point, comma in readings)
    with_comma = sum(comma is not None and point is None for _, point, comma in readings)
    doubtful = [cell for cell, point, comma in readings if point != comma]
    if with_point or with_comma or not doubtful:
        return "," if with_comma > with_point else "."
    marks = decimal_marks(table.sample)
    if len(marks) == 1:
        return marks.pop()
    hundreds = sum(
        isinstance(c, str) and len(c.strip()) == 3 and c.strip().isdigit() for c in cells
    )
    european = marks or table.found.get("separator") == ";" or hundreds >= 2
    if not european and not any("," in cell for cell in doubtful):
        return "."
    raise DataError(
        f"In column {show(name)}, the mark in {show(doubtful[0])} may stand before decimals or "
        f"between thousands. Name the decimal mark with {read_option('decimal', '.')} or "
        f"{read_option('decimal', ',')}."
    )
