"""New rows for prediction, coded as the fit's own were."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.arrays import Floats, Indices, Mask
from jaxlbs.errors import DataError, warn
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import categories, find_labels
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.read_options import read_options
from jaxlbs.inputs.readers.files import load_table
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options
from jaxlbs.wording import listing, show


def prepare_new(
    cohort: Cohort, options: Options, data: Any
) -> tuple[Floats, Indices | None, pd.Index]:
    """The terms of new rows, their strata's codes, and their labels. No row is left out."""
    terms, strata_column = cohort.terms, options.strata
    wanted = [*terms.parsed.variables, *([] if strata_column is None else [strata_column])]
    # A code such as -99 means 'missing' in new rows too.
    shared = {k: v for k, v in (options.read or {}).items() if k in ("missing", "not_missing")}
    try:
        table = load_table(data, wanted, read_options(shared))
        variables: dict[str, Any] = {}
        for name in terms.parsed.variables:
            if name in terms.labels:
                known = pd.Index(terms.labels[name], tupleize_cols=False)
                variables[name] = known[_codes(table, name, terms.labels[name], "category")]
            else:
                variables[name] = numbers(table, name)
                _refuse_missing(table, name, np.isnan(variables[name]))
        frame = pd.DataFrame(variables)
        x = terms.evaluate(frame)
        terms.check_finite(x, frame, table, np.arange(len(x)))
        strata = None
        if strata_column is not None:
            strata = _codes(table, strata_column, cohort.strata_labels, "stratum")
    except DataError as error:
        raise DataError(f"In the new data: {error}") from None
    warn(*(f"In the new data: {note}" for note in dict.fromkeys(table.notes)))
    return x, strata, table.index


def _refuse_missing(table: Table, name: str, missing: Mask) -> None:
    if missing.any():
        raise DataError(
            f"Column {show(name)} is missing in {table.where(missing)}. Fill in or remove such "
            "rows."
        )


def _codes(table: Table, name: str, known: Sequence[Hashable], kind: str) -> Indices:
    labels = categories(table, name)
    _refuse_missing(table, name, labels.codes < 0)
    codes = np.array(find_labels(labels.categories.tolist(), known), np.intp)[labels.codes]
    cure = f"The fit knows {listing(known, 10)}."
    table.refuse(codes < 0, name, f"has a {kind} that the fit has not seen", cure)
    return codes
