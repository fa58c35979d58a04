"""A table of named columns, whatever it came from."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.arrays import Indices, Mask
from jaxlbs.errors import DataError
from jaxlbs.inputs.numerals import MISSING_NUMBER
from jaxlbs.inputs.read_options import ReadOptions
from jaxlbs.wording import fold, listing, matches, show, suggestion, tidy


@dataclass
class Table:
    """Columns as they came, fetched one at a time and never written to.

    Attributes:
        names: The column names, as text.
        fetch: The column at a position.
        index: The rows' labels.
        places, place_word: How messages point to a row: a file's lines, or else the labels.
        sample: Some text cells of every column, from which a file's decimal mark is told.
        value_labels: By column name, the labels that Stata, SPSS or SAS gives to codes.
        notes: What was left out, recoded or suspect so far.
        found: What was found out about the file.
    """

    names: Sequence[str]
    fetch: Callable[[int], pd.Series]
    index: pd.Index
    options: ReadOptions = field(default_factory=ReadOptions)
    places: Indices | None = None
    place_word: str = "row"
    sample: Sequence[Sequence[str]] = ()
    value_labels: Mapping[str, Mapping[object, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    found: dict[str, object] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    def has(self, name: object) -> bool:
        """Whether a column goes by this name."""
        return bool(matches(name, self.names))

    def position(self, name: object) -> int:
        """Where the one column of this name stands."""
        found = matches(name, self.names)
        if not found:
            advice = suggestion(name, self.names, "columns")
            raise DataError(f"There is no column {show(name)}. {advice}")
        if len(found) > 1:
            raise DataError(
                f"The name {show(name)} fits more than one column: "
                f"{listing(self.names[i] for i in found)}. Give each column its own name."
            )
        return found[0]

    def column(self, name: object) -> pd.Series:
        """The column of this name."""
        return self.fetch(self.position(name))

    def labels_of(self, name: object) -> Mapping[object, str]:
        """The labels of a column's codes, if the file holds any."""
        return self.value_labels.get(self.names[self.position(name)], {})

    def where(self, rows: Mask | Indices) -> str:
        """'line 7' or 'rows 2, 3 and 5', for a mask or positions."""
        at = np.sort(np.arange(len(self))[rows])
        places = self.index if self.places is None else self.places
        return f"{self.place_word}{'s' if len(at) > 1 else ''} {listing(places[at])}"

    def refuse(self, bad: Mask, name: object, problem: str, cure: str) -> None:
        """Raise an error that shows the first bad cell of a column, if there is one."""
        if bad.any():
            cell = self.column(name).iloc[int(np.argmax(bad))]
            raise DataError(
                f"Column {show(name)} {problem} in {self.where(bad)}: {show(cell)}"
                f"{' is the first' if bad.sum() > 1 else ''}. {cure}"
            )

    def distinct_cells(self, name: object) -> tuple[Indices, list[Any]]:
        """Each row's position among a column's distinct cells, or -1 if null; and those cells."""
        try:
            codes, cells = pd.factorize(self.column(name))
        except (TypeError, NotImplementedError):
            raise DataError(f"Column {show(name)} must hold one plain value in each row.") from None
        return codes, cells.tolist()

    def is_missing(self, cell: object, spellings: frozenset[str] = MISSING_NUMBER) -> bool:
        """Whether a cell spells a missing value."""
        if not isinstance(cell, str) and not self.options.missing:
            return False
        key = fold(as_label(cell))
        return key in self.options.missing or (
            key in spellings and key not in self.options.not_missing
        )


def as_label(cell: object) -> Hashable:
    """A cell without padding, and a whole number without its ".0"."""
    if isinstance(cell, str):
        return tidy(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
