"""A fit as plain data, for files and other programs."""

import dataclasses
import math
from typing import Any

import pandas as pd

from jaxlbs._version import __version__
from jaxlbs.results.base import Estimates


class Exports(Estimates):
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


def _columns(fit: Estimates) -> dict[str, dict[str, float | None]]:
    table = fit.table()
    return _plain(table[table.columns.intersection(_KEYS, sort=False)])


_KEYS = ["coef", "se", "z", "p_value", "lower", "upper", "mc_error"]


def _plain(table: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    return {
        str(name): {str(term): v if math.isfinite(v) else None for term, v in column.items()}
        for name, column in table.items()
    }
