"""Finding the table in the rows of a text file or a sheet: its header, its body and its end."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.common.arrays import Indices
from jaxlbs.common.wording import count, fold, listing, read_option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs import limits
from jaxlbs.inputs.columns.date_cells import is_date
from jaxlbs.inputs.columns.meanings import IMPUTATION
from jaxlbs.inputs.columns.numerals import MISSING_LABEL, MISSING_NUMBER, is_number
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.table import Table

HEAD_ROWS = 100
"""How far down the header is looked for."""

_TAIL_ROWS = 10
_UNITS_ROWS = 3
_IDENTIFIERS = 3
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|median|count):?")

Row = tuple[int, list[Any]]
"""A row's number in the file, and its cells."""


class Wanted:
    """The names that will be asked for, alone or inside a formula."""

    def __init__(self, texts: Sequence[str]) -> None:
        self._text = "\n".join(map(fold, texts))

    def may_include(self, name: str) -> bool:
        """Whether a column could be asked for, however the formula is split into names."""
        return name in self or fold(name) in self._text

    def __contains__(self, cell: object) -> bool:
        key = fold(cell)
        if not key or key not in self._text:
            return False
        return re.search(rf"(?<!\w){re.escape(key)}(?!\w)", self._text) is not None


def find_header(rows: Sequence[Sequence[Any]], wanted: Wanted) -> tuple[int, int]:
    """The row with the most wanted names, or else the first full one; and how many it has."""
    rows = rows[:HEAD_ROWS]
    words = [{c for c in row if isinstance(c, str) and c.strip(" 0123456789.,-")} for row in rows]
    names = {word for word in set().union(*words) if word in wanted}
    merits = [(len(row & names), len(row)) for row in words]
    best = max(merits, default=(0, 0))
    return (merits.index(best) if merits else 0), best[0]


def table_from_rows(rows: Iterable[Row], wanted: Wanted, options: ReadOptions, word: str) -> Table:
    """The table in numbered rows. Only the wanted columns are kept in memory."""
    filled = (row for row in rows if row[1] and (str(row[1][0]).strip() or _filled(row[1])))
    notes: list[str] = []
    header, head = _header(filled, wanted, options, notes, word)
    names = [str(c).removesuffix(".0") if isinstance(c, float) else str(c) for c in header]
    if _has_row_names(names, head):
        names.insert(0, "")
        notes.append(
            "Each row has one cell more than the header. The first was taken for R's row names."
        )
    for _ in range(_UNITS_ROWS):
        if not (head and _is_wordy(head[0], head[1:6])):
            break
        number, units = head.pop(0)
        notes.append(
            f"Left out {word} {number}, which holds units or labels and no numbers: "
            f"{listing(_filled(units), 3)}."
        )
    kept = [i for i, name in enumerate(names) if wanted.may_include(name)]
    kept += [i for i, name in enumerate(names) if IMPUTATION.fullmatch(fold(name))]
    kept = sorted({*kept, *_possible_identifiers(names, head)})
    blocks = _without_footer(chain(head, filled), head, notes, word)
    places, hashes, cells = _body(blocks, names, kept, notes, word)
    sample = [
        [row[i] for _, row in head if i < len(row) and isinstance(row[i], str)]
        for i in range(len(names))
    ]
    return Table(
        names,
        lambda position: pd.Series(cells[:, kept.index(position)], dtype=object, copy=False),
        pd.RangeIndex(len(places)),
        places=places,
        place_word=word,
        sample=sample,
        held=kept,
        row_hashes=hashes,
        notes=notes,
        found={} if options.header is None else {"header": options.header},
    )


def _possible_identifiers(names: Sequence[str], head: Sequence[Row]) -> list[int]:
    """A few columns that tell the first rows apart. They show whether rows are duplicates."""
    whole = [cells for _, cells in head if len(cells) >= len(names)]
    rows = {tuple(cells[_first_named(names) :]): cells for cells in whole}.values()
    found = (i for i, name in enumerate(names) if name and len({r[i] for r in rows}) == len(rows))
    return list(islice(found, _IDENTIFIERS))


def _first_named(names: Sequence[str]) -> int:
    """1 if the first column has no name, as when R or pandas numbers the rows; else 0."""
    return int(not names[0].strip())


def _body(
    blocks: Iterable[list[Row]], names: list[str], kept: list[int], notes: list[str], word: str
) -> tuple[Indices, Indices, NDArray[np.object_]]:
    """The rows' numbers, a hash of each, and their cells in the kept columns."""
    width = len(names)
    size = 0
    first = _first_named(names)
    hashes = [np.empty(0, np.intp)]
    places = [np.empty(0, np.intp)]
    parts = [np.empty((0, len(kept)), object)]
    short = []
    for block in filter(None, blocks):
        for number, cells in block:
            if len(cells) < width:
                if _filled(names[len(cells) :]):
                    short.append(number)
                cells += [""] * (width - len(cells))
            elif len(cells) > width:
                if _filled(cells[width:]):
                    raise DataError(
                        f"{word.capitalize()} {number} has {len(cells)} cells, but the header has "
                        f"{width}. Put quotation marks round a cell that holds the separator, or "
                        f"name the separator, as in {read_option('separator', ';')}."
                    )
                del cells[width:]
        size += len(block)
        limits.check_rows(size)
        places.append(np.array([number for number, _ in block]))
        hashes.append(np.array([hash(tuple(cells[first:])) for _, cells in block]))
        parts.append(np.array([cells for _, cells in block], dtype=object)[:, kept])
    if short:
        notes.append(
            f"Found {count(len(short), word)} with fewer cells than the header "
            f"({listing(short)}). The last cells were taken as missing: check that none is "
            "missing from the middle."
        )
    return np.concatenate(places), np.concatenate(hashes), np.concatenate(parts)


def _filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if str(cell).strip()]


def _header(
    rows: Iterator[Row], wanted: Wanted, options: ReadOptions, notes: list[str], word: str
) -> tuple[list[Any], list[Row]]:
    """The header's cells, and the first rows under it."""
    if options.header is not None:
        header = next((row for row in rows if row[0] >= options.header), None)
        if header is None or header[0] != options.header:
            raise DataError(f"The header cannot be {word} {options.header}, which is empty.")
        return header[1], list(islice(rows, HEAD_ROWS))
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise DataError("The table has no rows of data.")
    at, hits = find_header([cells for _, cells in head], wanted)
    if at and hits:
        notes.append(
            f"The column names were found in {word} {head[at][0]}. Left out "
            f"{count(at, word)} above them."
        )
    return head[at][1], head[at + 1 :] + list(islice(rows, at))


def _has_row_names(names: Sequence[str], head: Sequence[Row]) -> bool:
    return (
        all(len(cells) == len(names) + 1 for _, cells in head)
        and any(cells[-1].strip() for _, cells in head)
        and len({cells[0] for _, cells in head}) == len(head)
    )


def _is_wordy(row: Row, others: Sequence[Row]) -> bool:
    """Whether a row has no number or date, and has words where the other rows have them."""
    if any(not isinstance(cell, str) or _is_value(cell) for cell in row[1]):
        return False
    over_values = [
        fold(cell)
        for i, cell in enumerate(row[1])
        if any(_is_value(cells[i]) for _, cells in others if i < len(cells))
    ]
    return len(over_values) >= 2 and not MISSING_LABEL.issuperset(over_values)


def _is_value(cell: object) -> bool:
    return is_number(cell) or is_date(cell)


def _without_footer(
    rows: Iterator[Row], head: Sequence[Row], notes: list[str], word: str
) -> Iterator[list[Row]]:
    """The rows in blocks, less totals and remarks at the very end."""
    tail: list[Row] = []
    while block := list(islice(rows, 200)):
        tail += block
        yield tail[:-_TAIL_ROWS]
        tail = tail[-_TAIL_ROWS:]
    while len(tail) > 1 and _is_footer(tail[-1], head):
        number, cells = tail.pop()
        notes.append(
            f"Left out {word} {number}, a total or a remark under the table: "
            f"{show(_filled(cells)[0])}."
        )
    yield tail


def _is_footer(row: Row, head: Sequence[Row]) -> bool:
    number, cells = row
    filled = _filled(cells)
    first = filled[0]
    at = cells.index(filled[0])
    if not isinstance(first, str) or is_number(first) or fold(first) in MISSING_NUMBER:
        return False
    above = [other[at] for place, other in head if place < number and at < len(other)]
    if first in above:
        return False
    if _SUMMARY.fullmatch(fold(first)) or _is_wordy(row, head[:5]):
        return True
    return len(filled) == 1 and len(_filled(head[0][1])) > 2
