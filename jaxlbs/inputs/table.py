"""A table of named columns, whatever it came from."""

import contextlib
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Indices, Mask
from jaxlbs.common.wording import (
    fold,
    listing,
    matches,
    read_option,
    show,
    suggestion,
    tidy,
    way_out,
)
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numerals import MISSING_NUMBER
from jaxlbs.inputs.readers.encoding import CODE_PAGE, about_code_page, encoding_of
from jaxlbs.inputs.readers.options import ReadOptions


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
        descriptions: By column name, the label that such a file gives to the column.
        held, row_hashes: If only some columns can be fetched, which; and a hash of each whole row.
        notes: What was left out, recoded or suspect so far.
        found: What was found out about the file.
        guess: A sentence on any guess at the encoding, which may be why a name is not found.
    """

    names: Sequence[str]
    fetch: Callable[[int], pd.Series]
    index: pd.Index
    options: ReadOptions = field(default_factory=ReadOptions)
    places: Indices | None = None
    place_word: str = "row"
    sample: Sequence[Sequence[str]] = ()
    value_labels: Mapping[str, Mapping[object, str]] = field(default_factory=dict)
    descriptions: Mapping[str, str | None] = field(default_factory=dict)
    held: Sequence[int] | None = None
    row_hashes: Indices | None = None
    notes: list[str] = field(default_factory=list)
    found: dict[str, object] = field(default_factory=dict)
    guess: str = ""

    def __len__(self) -> int:
        return len(self.index)

    def has(self, name: object) -> bool:
        """Whether a column goes by this name."""
        return bool(matches(name, self.names))

    def add(self, name: str, column: pd.Series) -> None:
        """Append a column that was computed from the others."""
        fetch = self.fetch
        place = len(self.names)
        self.fetch = lambda position: column if position == place else fetch(position)
        self.names = [*self.names, name]

    def position(self, name: object) -> int:
        """Where the one column of this name stands."""
        found = matches(name, self.names)
        if not found:
            advice = suggestion(name, self.names, "columns")
            raise DataError(f"There is no column {show(name)}. {advice} {self.guess}".rstrip())
        if len(found) > 1:
            raise DataError(
                f"The name {show(name)} fits more than one column: "
                f"{listing(self.names[i] for i in found)}. Give each column its own name."
            )
        return found[0]

    def column(self, name: object) -> pd.Series:
        """The column of this name, with bytes as text, and Arrow's categories as pandas's."""
        column = self.fetch(self.position(name))
        if getattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type", None):
            column = from_arrow(column.array.__arrow_array__())  # type: ignore[attr-defined]
        if column.dtype.kind not in "OS":
            return column
        cells = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
        kind = pd.api.types.infer_dtype(cells)
        if kind == "bytes" or (kind.startswith("mixed") and bytes in set(map(type, cells))):
            return self._decoded(name, column, {cell for cell in cells if isinstance(cell, bytes)})
        return column

    def _decoded(self, name: object, column: pd.Series, cells: set[bytes]) -> pd.Series:
        encoding = self.options.encoding or encoding_of(b"\n".join(sorted(cells)))
        try:
            texts = {cell: cell.decode(encoding) for cell in cells}
        except UnicodeError:
            raise DataError(
                f"The bytes in column {show(name)} are not {encoding}. Name their encoding, as in "
                f"{read_option('encoding', 'cp1250')}."
            ) from None
        if self.options.encoding:
            self.found["encoding"] = encoding
        elif encoding == CODE_PAGE:
            self.notes.append(about_code_page(f"Column {show(name)}"))
        return column.map(lambda cell: texts[cell] if isinstance(cell, bytes) else cell)

    def labels_of(self, name: object) -> Mapping[object, str]:
        """The labels of a column's codes, if the file holds any."""
        return self.value_labels.get(self.names[self.position(name)], {})

    def description_of(self, name: object) -> str:
        """The column's own label, if the file holds one."""
        return self.descriptions.get(self.names[self.position(name)]) or ""

    def is_checked(self, name: object) -> bool:
        """Whether the user vouches for a column. The command splits its name at any commas."""
        checked = self.options.checked
        return fold(name) in checked or all(fold(part) in checked for part in str(name).split(","))

    def warn_about(self, name: object, message: str) -> None:
        """Note a warning about a column, unless the user vouches for it."""
        if not self.is_checked(name):
            self.notes.append(f"{message} {way_out(name)}")

    def ask_about(self, name: object, message: str) -> None:
        """Stop where a column can be read two ways, unless the user vouches for it."""
        if not self.is_checked(name):
            raise DataError(f"{message} {way_out(name)}")

    def warnings_about(self, name: object) -> list[str]:
        """The warnings noted about a column, for an error that they may explain."""
        ending = f" {way_out(name)}"
        return [note.removesuffix(ending) for note in self.notes if note.endswith(ending)]

    @property
    def doubts(self) -> list[str]:
        """The warnings about any column, less the way to silence them."""
        opening = way_out("").partition("read=")[0]
        return [note.partition(opening)[0].strip() for note in self.notes if opening in note]

    @contextlib.contextmanager
    def recalling(self, notes: Sequence[str]) -> Iterator[None]:
        """Add these notes to any refusal, since they may give its cause."""
        try:
            yield
        except DataError as error:
            if not notes:
                raise
            raise DataError(f"{error} This may be why: {' '.join(notes)}") from None

    def where(self, rows: Mask | Indices) -> str:
        """'line 7' or 'rows 2, 3 and 5', for a mask or positions."""
        at = np.unique(np.arange(len(self))[rows])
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

    def spellings(self, name: object, given: Sequence[str]) -> set[str]:
        """The user's spellings that hold for a column: "999" for any, "bmi=999" for one."""
        own = f"{fold(name)}="
        return {re.sub(" ?= ?", "=", one).removeprefix(own) for one in given} | set(given)

    def missing_test(
        self, name: object, usual: frozenset[str] = MISSING_NUMBER
    ) -> Callable[[object], bool]:
        """A test of whether a cell of this column spells a missing value."""
        named = self.spellings(name, self.options.missing)
        every = named | (usual - self.spellings(name, self.options.not_missing))

        def is_missing(cell: object) -> bool:
            if not isinstance(cell, str) and not named:
                return False
            key = fold(as_label(cell))
            return key in every or key.removesuffix(" 00:00:00") in named

        return is_missing


def from_arrow(column: Any) -> pd.Series:
    """A column of Arrow's. Before version 23 it cannot convert polars's unsigned codes."""
    import pyarrow

    if pyarrow.types.is_dictionary(column.type):
        column = column.cast(pyarrow.dictionary(pyarrow.int32(), column.type.value_type))
    return column.to_pandas()


def as_label(cell: object) -> Hashable:
    """A cell without padding, and a whole number without its ".0"."""
    if isinstance(cell, str):
        return tidy(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
