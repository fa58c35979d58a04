"""New rows for prediction, coded as the fit's own were."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.categories import categories, find_labels
from jaxlbs.inputs.cohort import Cohort, Floats
from jaxlbs.inputs.columns import numbers
from jaxlbs.inputs.read_options import read_options
from jaxlbs.inputs.sources import load_table
from jaxlbs.inputs.table import Codes, Mask, Table
from jaxlbs.inputs.wording import listing, show


def prepare_new(
    cohort: Cohort, data: Any, read: Mapping[str, Any] | None = None
) -> tuple[Floats, Codes | None, pd.Index]:
    """The terms of new rows, their strata's codes, and their labels. No row is left out."""
    terms, strata_column = cohort.terms, cohort.strata_column
    wanted = [*terms.recipe.variables, *([] if strata_column is None else [strata_column])]
    try:
        table = load_table(data, wanted, read_options(read or _shared_options(cohort)))
        variables: dict[str, Any] = {}
        for name in terms.recipe.variables:
            if name in terms.levels:
                levels = pd.Index(terms.levels[name], tupleize_cols=False)
                variables[name] = levels[_codes(table, name, terms.levels[name], "category")]
            else:
                variables[name] = numbers(table, name)
                _refuse_missing(table, name, np.isnan(variables[name]))
        frame = pd.DataFrame(variables)
        x = terms.evaluate(frame)
        terms.check_finite(x, frame, table, np.arange(len(x)))
        if strata_column is None:
            return x, None, table.index
        return x, _codes(table, strata_column, cohort.strata_labels, "stratum"), table.index
    except DataError as error:
        raise DataError(f"In the new data: {error}") from None


def _shared_options(cohort: Cohort) -> dict[str, Any]:
    """A code such as -99 means 'missing' in new rows too."""
    read: Any = cohort.settings.get("read", {})
    return {key: read[key] for key in ("missing", "not_missing") if key in read}


def _refuse_missing(table: Table, name: str, missing: Mask) -> None:
    if missing.any():
        raise DataError(
            f"Column {show(name)} is missing in {table.where(missing)}. Fill in or remove such "
            "rows."
        )


def _codes(table: Table, name: str, levels: Sequence[Hashable], kind: str) -> Codes:
    labels = categories(table, name)
    _refuse_missing(table, name, labels.codes < 0)
    codes = np.array(find_labels(labels.categories.tolist(), levels), np.intp)[labels.codes]
    cure = f"The fit knows {listing(levels, 10)}."
    table.refuse(codes < 0, name, f"has a {kind} that the fit has not seen", cure)
    return codes
