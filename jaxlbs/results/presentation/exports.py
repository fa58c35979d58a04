"""A fit as plain data, for files and other programs."""

import dataclasses
import json
import math
from typing import Any

import pandas as pd

from jaxlbs._version import __version__
from jaxlbs.errors import DataError
from jaxlbs.results.base import Estimates
from jaxlbs.results.presentation import page, provenance
from jaxlbs.results.presentation.plotting import Plots
from jaxlbs.results.presentation.writing import Destination, csv_text, write


class Exports(Plots):
    """Given a path, each export writes that file, whole or not at all; else it returns text."""

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values that JSON can hold; what ``jaxlbs fit --json`` prints."""
        analysis, test = self._analysis, self.stationarity
        content: dict[str, Any] = {"n": self.n, "events": self.events, **_columns(self)}
        content["cov"] = _plain(self.cov)
        content["variance"] = self._estimate.variance
        content["naive"] = None if self._naive is None else _columns(self._naive)
        content["curve"] = None
        if analysis.is_simex:
            values = {term: column.tolist() for term, column in self.curve.items()}
            content["curve"] = {"zetas": list(analysis.draws.zetas), "coef": values}
        content["stationarity"] = None if test is None else dataclasses.asdict(test)
        content["failed_replicates"] = self.solver.failed
        content["warnings"] = list(self.warnings)
        content["version"] = __version__
        return content

    def to_csv(
        self, path: Destination | None = None, *, table: pd.DataFrame | None = None
    ) -> str | None:
        """`table()`, or any other ``table`` such as a prediction, as CSV at full precision.

        Text that a spreadsheet would run as a formula is given a leading apostrophe.
        """
        if not isinstance(table, pd.DataFrame | None):
            raise DataError("`table` must be a data frame, such as fit.curve or fit.cov.")
        return self._deliver(csv_text(self.table() if table is None else table), path)

    def to_json(self, path: Destination | None = None) -> str | None:
        """`to_dict()`, with the ``settings`` and ``versions`` needed to repeat the run."""
        made = {"settings": provenance.settings(self), "versions": provenance.versions()}
        return self._deliver(json.dumps(self.to_dict() | made, indent=2) + "\n", path)

    def to_html(self, path: Destination | None = None) -> str | None:
        """One self-contained page: the table, warnings, plots, settings and versions."""
        return self._deliver(page.report(self), path)

    def _repr_html_(self) -> str:
        return page.summary(self)

    def _deliver(self, text: str, path: Destination | None) -> str | None:
        if path is None:
            return text
        write(path, text, self._settings["files"])
        return None


def _columns(fit: Estimates) -> dict[str, dict[str, float | None]]:
    table = fit.table()
    return _plain(table[table.columns.intersection(_KEYS, sort=False)])


_KEYS = ["coef", "se", "z", "p_value", "lower", "upper", "mc_error"]


def _plain(table: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    return {
        str(name): {str(term): v if math.isfinite(v) else None for term, v in column.items()}
        for name, column in table.items()
    }
