"""New rows for prediction, coded as the fit's own were."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.wording import listing, show
from jaxlbs.errors import DataError, warn
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import categories, find_labels
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.follow_up.strata import by_column, find_strata
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.readers.files import load_table
from jaxlbs.inputs.readers.options import read_options
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options


class NewRows(NamedTuple):
    """Rows coded as the cohort's are. ``offset`` and ``strata`` are 0 where the fit has none."""

    x: Floats
    offset: Floats
    strata: Indices
    table: Table


@contextlib.contextmanager
def new_table(data: Any, cohort: Cohort, options: Options, *columns: object) -> Iterator[Table]:
    """The table of new rows, to be read inside the block. None is enough without covariates."""
    wanted = [*cohort.terms.parsed.variables, *options.strata_columns, options.offset, *columns]
    if data is None:
        if cohort.terms.names or options.offset is not None:
            raise DataError("Give `new`: a table of the covariates to predict for.")
        data = by_column(cohort.strata_labels, options.strata_columns) or {"row": [0]}
    # A code such as -99 means 'missing' in new rows too.
    shared = {k: v for k, v in (options.read or {}).items() if k in ("missing", "not_missing")}
    try:
        names = [name for name in wanted if isinstance(name, str)]
        yield (table := load_table(data, names, read_options(shared)))
    except DataError as error:
        raise DataError(f"In the new data: {error}") from None
    warn(*(f"In the new data: {note}" for note in dict.fromkeys(table.notes)))


def coded_rows(
    table: Table, cohort: Cohort, options: Options, fixed: Mapping[str, Any] = {}
) -> NewRows:
    """No row is left out. The variables in ``fixed`` are not read, and have that value."""
    x, zeros = coded_terms(table, cohort.terms, fixed), np.zeros(len(table))
    offset = zeros if options.offset is None else complete(table, options.offset)
    if cohort.strata is None:
        return NewRows(x, offset, zeros.astype(np.intp), table)
    known, own = by_column(cohort.strata_labels, options.strata_columns), {}
    for name, values in known.items():
        distinct = pd.Index(list(dict.fromkeys(values)), tupleize_cols=False)
        own[name] = distinct[_codes(table, name, distinct.tolist(), "stratum")]
    if ((strata := find_strata(known, own)) < 0).any():
        raise DataError(
            f"The fit has no stratum with the values of {listing(known)} in "
            f"{table.where(strata < 0)}. It knows {listing(cohort.strata_labels, 10)}."
        )
    return NewRows(x, offset, strata, table)


def coded_terms(table: Table, terms: Terms, fixed: Mapping[str, Any] = {}) -> Floats:
    variables = dict(fixed)
    for name in (name for name in terms.parsed.variables if name not in fixed):
        if name in terms.labels:
            known = pd.Index(terms.labels[name], tupleize_cols=False)
            variables[name] = known[_codes(table, name, terms.labels[name], "category")]
        else:
            variables[name] = complete(table, name)
    frame = pd.DataFrame(variables, pd.RangeIndex(len(table)))
    x = terms.evaluate(frame)
    terms.check_finite(x, frame, table, np.arange(len(x)))
    return x


def complete(table: Table, name: str) -> Floats:
    """A column of numbers, of which none may be missing."""
    values = numbers(table, name)
    _refuse_missing(table, name, np.isnan(values))
    return values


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
