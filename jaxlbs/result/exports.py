"""The methods of `Fit` that ask: how do I report it, or keep it?"""

from typing import Any

import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.reporting import exports, page, paper
from jaxlbs.reporting.formats import csv_text
from jaxlbs.reporting.paper import PaperTable
from jaxlbs.reporting.tables import coefficient_table
from jaxlbs.result.record import Record
from jaxlbs.storage import fits
from jaxlbs.storage.files import Destination, deliver


class Exports(Record):
    """How do I report it, or keep it?

    Given a path, an export writes that file, whole or not at all; else it returns text.
    """

    def describe(self, by: str | None = None) -> PaperTable:
        """The cohort's subjects, events, person-time, covariates as recorded, and blanks.

        Args:
            by: A variable of the formula, a column of strata, or that of the events, whose values
                each get a column.
        """
        return paper.describe(self._state, by)

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values that JSON can hold; what ``jaxlbs fit --json`` prints."""
        return exports.to_dict(self._state)

    def to_csv(
        self, path: Destination | None = None, *, table: pd.DataFrame | pd.Series | None = None
    ) -> str | None:
        """`table()`, or any other ``table`` such as a prediction, as CSV at full precision.

        Text that a spreadsheet would run as a formula is given a leading apostrophe.
        """
        table = table.to_frame() if isinstance(table, pd.Series) else table
        if not isinstance(table, pd.DataFrame | None):
            raise DataError("`table` must be a data frame or a series, such as fit.cov or fit.se.")
        return deliver(
            csv_text(coefficient_table(self._state) if table is None else table),
            path,
            self._state.cohort.files,
        )

    def to_json(self, path: Destination | None = None) -> str | None:
        """`to_dict()`, with the ``settings`` and ``versions`` needed to repeat the run."""
        return deliver(exports.to_json(self._state), path, self._state.cohort.files)

    def to_html(self, path: Destination | None = None) -> str | None:
        """One self-contained page: the table, warnings, typical curves, plots and settings."""
        return deliver(page.report(self._state), path, self._state.cohort.files)

    def save(self, path: Destination) -> None:
        """Write the whole fit, for `jaxlbs.load`. The file holds the cohort's rows."""
        fits.save(self._state, path)
