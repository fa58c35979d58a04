"""Which rows are used, and in what order."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.errors import DataError
from jaxlbs.inputs.table import Mask, Table
from jaxlbs.inputs.variables import Values
from jaxlbs.inputs.wording import count, show


class Selection:
    """The rows of a table that are still in use. None is left out without a note."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.kept: Mask = np.ones(len(table), bool)

    def leave_out(self, rows: Mask, reason: str) -> None:
        """Leave out rows. The reason completes 'Left out 3 rows ...'."""
        rows = rows & self.kept
        if not rows.any():
            return
        self.kept = self.kept & ~rows
        if not self.kept.any():
            raise DataError(f"No rows are left after leaving out those {reason}.")
        self.table.notes.append(
            f"Left out {count(int(rows.sum()), 'row')} {reason}: {self.table.where(rows)}."
        )

    def leave_out_missing(self, columns: Mapping[str, Values]) -> None:
        """Leave out the rows in which any of these columns is missing."""
        missing = {
            name: gaps for name, values in columns.items() if (gaps := pd.isna(values)).any()
        }
        for name, gaps in missing.items():
            if gaps.all():
                raise DataError(f"Column {show(name)} has no values.")
        if missing:
            counts = ", ".join(f"{gaps.sum():,} in {show(name)}" for name, gaps in missing.items())
            rows = np.logical_or.reduce(list(missing.values()))
            self.leave_out(rows, f"with missing values ({counts})")

    def sorted_rows(self, first: Sequence[Values], then: Sequence[Values]) -> NDArray[np.intp]:
        """The rows in use, sorted by the first keys and, if those leave ties, by the others."""
        rows = np.flatnonzero(self.kept)

        def keys(columns: Sequence[Values]) -> list[NDArray[np.generic]]:
            return [(c.codes if isinstance(c, pd.Categorical) else c)[rows] for c in columns]

        rows = rows[np.lexsort(keys(first)[::-1])]
        if np.logical_and.reduce([key[1:] == key[:-1] for key in keys(first)]).any():
            rows = rows[np.lexsort(keys([*first, *then])[::-1])]
        return rows
