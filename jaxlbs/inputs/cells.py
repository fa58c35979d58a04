"""The distinct cells of a column, and which of them mean 'missing'."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.errors import DataError
from jaxlbs.inputs.numerals import MISSING_NUMBER
from jaxlbs.inputs.table import Table
from jaxlbs.inputs.wording import fold, show, tidy


def distinct_cells(table: Table, name: object) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's position among a column's distinct cells, -1 if it is null; and those cells."""
    try:
        codes, cells = pd.factorize(table.column(name))
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {show(name)} must hold one plain value in each row.") from None
    return codes, cells.tolist()


def is_missing(table: Table, cell: object, spellings: frozenset[str] = MISSING_NUMBER) -> bool:
    """Whether a cell spells a missing value."""
    if not isinstance(cell, str) and not table.options.missing:
        return False
    key = fold(as_label(cell))
    return key in table.options.missing or (
        key in spellings and key not in table.options.not_missing
    )


def as_label(cell: object) -> Hashable:
    """A cell without padding, and a whole number without its ".0"."""
    if isinstance(cell, str):
        return tidy(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
