"""The noisy readings in new rows, taken as the cohort's were."""

from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.new_data import NewRows, coded_rows, complete, refuse_missing
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options


def measured_rows(table: Table, cohort: Cohort, options: Options) -> tuple[NewRows, pd.DataFrame]:
    """The rows; and for each unknown variable, the scale of each one's error, or NaN if blank.

    A variable may be blank if the fit modelled its blanks.
    """
    scale: dict[str, Any] = dict.fromkeys(cohort.blanks, 0.0) | dict.fromkeys(
        cohort.error_prone, 1.0
    )
    values = {}
    error = cohort.additive
    for j, name in enumerate(error.variables if error else ()):
        assert error is not None
        if repeats := [own for own in (options.repeats or {}).get(name, ()) if table.has(own)]:
            readings = pd.DataFrame({own: numbers(table, own) for own in repeats})
            values[name] = readings.mean(axis=1).to_numpy()
            scale[name] = readings.count(axis=1).clip(lower=1).to_numpy() ** -0.5
        elif column := (options.error_sd or {}).get(name):
            scale[name] = complete(table, str(column))
            table.refuse(scale[name] < 0, column, "is negative", "It holds standard deviations.")
        elif name in (options.repeats or {}):  # the mean of as many as most of the cohort had
            scale[name] = pd.Series(error.row_scale[:, j]).mode()[0]
        scale[name] *= error.cov[j, j] > 0
    blanks = {}
    for name in scale:
        read: Any = categories if name in cohort.terms.labels else numbers
        blank = pd.isna(values[name] if name in values else read(table, name))
        if name not in cohort.blanks:
            refuse_missing(table, name, blank)
        elif blank.any():
            blanks[name] = blank
            scale[name] = np.where(blank, np.nan, scale[name])
    rows = coded_rows(table, cohort, options, values, blanks)
    for name in error.instruments if error else ():
        rows.variables[name] = _on_the_true_scale(cohort, name, rows)
    return rows, pd.DataFrame(scale, rows.variables.index)


def _on_the_true_scale(cohort: Cohort, name: str, rows: NewRows) -> Floats:
    """(W - a - c'Z) / b, by the line that took the cohort's readings there."""
    assert cohort.additive is not None
    exact = cohort.terms_without(cohort.error_prone)
    read = cohort.additive.row_scale[:, cohort.additive.variables.index(name)] > 0
    slope = cohort.additive.instruments[name][1]
    own = cohort.terms.evaluate(cohort.variables)
    design, new = (np.insert(x[:, exact] - cohort.centre[exact], 0, 1, 1) for x in (own, rows.x))
    rest = cohort.recorded[name] - slope * cohort.variables[name].to_numpy()
    shift = new @ np.linalg.lstsq(design[read], rest[read])[0]
    return (rows.variables[name].to_numpy() - shift) / slope
