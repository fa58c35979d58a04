"""New rows for prediction, coded as the fit's own were."""

import contextlib
import functools
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.constants import DAYS_IN
from jaxlbs.common.wording import listing, matches, option, show
from jaxlbs.errors import DataError, errors_in, warn
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import categories, find_labels
from jaxlbs.inputs.columns.dates import since_onset
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.follow_up.clock import has_durations
from jaxlbs.inputs.follow_up.strata import by_column, find_strata
from jaxlbs.inputs.formula.computed import add_column
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.formula.years import add_years
from jaxlbs.inputs.readers.files import load_table
from jaxlbs.inputs.readers.options import read_options
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options

_CODE = re.compile(r"(-9+|9{3,})(\.9+)?|-?(9{2,}[5-8]|8{3,}|7{3,})")  # 99 may be an age


class NewRows(NamedTuple):
    """Rows coded as the cohort's are. ``offset`` and ``strata`` are 0 where the fit has none."""

    x: Floats
    offset: Floats
    strata: Indices
    table: Table
    variables: pd.DataFrame


@contextlib.contextmanager
def new_table(
    data: Any, cohort: Cohort, options: Options, *columns: object, measured: bool = False
) -> Iterator[Table]:
    """The table of new rows, to be read inside the block. None is enough without covariates."""
    wanted = [*cohort.terms.parsed.variables, *options.strata_columns, options.offset, *columns]
    wanted += [options.onset, *cohort.inputs, *(options.error_sd or {}).values()]
    if data is None:
        if cohort.terms.names or options.offset is not None:
            raise DataError("Give `new`: a table of the covariates to predict for.")
        data = by_column(cohort.strata_labels, options.strata_columns) or {"row": [0]}
    for name, repeats in (options.repeats or {}).items():
        wanted += repeats if name in wanted else []
    with load_new(
        data, [name for name in wanted if isinstance(name, str)], cohort, options
    ) as table:
        add_years(table, cohort.terms.parsed.variables, options.date_order)
        for name in cohort.computed:
            if not table.has(name):
                add_column(table, name)
        if not measured:
            _refuse_repeats(table, options)
        yield table


@contextlib.contextmanager
def load_new(
    data: Any, names: list[str], cohort: Cohort, options: Options, what: str = "the new data"
) -> Iterator[Table]:
    """A table whose refusals and warnings say that they are about ``what``."""
    if _holds_numbers(data):
        raise DataError("`new` is a table of rows, not numbers. For times, write times=[...].")
    with errors_in(what):
        table = load_table(data, names, read_options(shared_reading(options)))
        _read_labels_as_codes(table, cohort)
        yield table
    warn(*(f"In {what}: {note}" for note in dict.fromkeys(table.notes)))


def _read_labels_as_codes(table: Table, cohort: Cohort) -> None:
    """New rows may have the labels that the cohort's file gave to its codes."""
    names = {table.position(name): name for name in cohort.value_labels if table.has(name)}
    fetch = table.fetch

    def with_codes(position: int) -> pd.Series:
        column = fetch(position)
        if position not in names or column.dtype.kind in "biuf":
            return column
        return column.astype(object).map(functools.partial(cohort.code_of, names[position]))

    table.fetch = with_codes


def one_value_each(argument: str, given: Any, cohort: Cohort) -> dict[str, Any]:
    """An argument such as ``at``, which gives each of some variables one value."""
    if not isinstance(given, Mapping | None):
        raise DataError(
            f"`{argument}` must be a dict of variables and their values, as in {{'treated': 1}}, "
            f"not a {type(given).__name__}."
        )
    for name, value in (given or {}).items():
        if is_list_like(value):
            raise DataError(
                f"`{argument}` must give {show(name)} one value, not a {type(value).__name__}. To "
                "move everyone's own value by the same amount, use `shift`."
            )
    return {name: cohort.code_of(name, value) for name, value in (given or {}).items()}


def shared_reading(options: Options) -> dict[str, Any]:
    """A code such as -99 means 'missing' in new rows too."""
    kept = ("missing", "not_missing", "checked")
    return {k: v for k, v in (options.read or {}).items() if k in kept}


def _holds_numbers(data: Any) -> bool:
    if isinstance(data, pd.Series):  # one row has names
        return data.index.dtype.kind in "iu" and data.dtype.kind in "iuf" and len(data) > 0
    if isinstance(data, np.ndarray):
        return data.ndim < 2 and data.dtype.kind in "iuf"
    cells = data if isinstance(data, list | tuple | range) else [data]
    return len(cells) > 0 and all(isinstance(cell, Real) for cell in cells)


def _refuse_repeats(table: Table, options: Options) -> None:
    for name, repeats in (options.repeats or {}).items():
        if not table.has(name) and any(map(table.has, repeats)):
            raise DataError(
                f"There is no column {show(name)}. The fit made it from the repeats "
                f"{listing(repeats)}, but predicts for true values, and their mean is not one. "
                f"Add a column {show(name)} with the true values to predict for, or use "
                f"{option('measured')}."
            )


def coded_rows(
    table: Table,
    cohort: Cohort,
    options: Options,
    fixed: Mapping[str, Any] = {},
    blanks: Mapping[str, Mask] = {},
) -> NewRows:
    """No row is left out.

    Args:
        fixed: Variables that are not read, and have these values.
        blanks: The rows in which variables may be blank. They get a stand-in.
    """
    values = dict(fixed)
    for name in cohort.terms.parsed.variables:
        if name not in fixed:
            values[name] = read_variable(table, cohort.terms, name, name in blanks)
        if name in blanks:
            values[name] = np.where(blanks[name], cohort.seen(name).iloc[0], values[name])
        if name not in cohort.terms.labels and np.ndim(values[name]):
            seen = cohort.variables[name].to_numpy()
            if doubt := far_outside(values[name], seen, table.where):
                beyond = np.unique(values[name][_are_far(values[name], seen)])
                coded = cohort.stops_in_doubt and any(map(_CODE.fullmatch, map(show, beyond)))
                tell = table.ask_about if coded else table.warn_about
                tell(name, f"Column {show(name)} has {doubt}")
    frame = pd.DataFrame(values, pd.RangeIndex(len(table)))
    zeros = np.zeros(len(table))
    x = _finite_terms(table, cohort.terms, frame)
    offset = zeros if options.offset is None else complete(table, options.offset)
    if cohort.strata is None:
        return NewRows(x, offset, zeros.astype(np.intp), table, frame)
    known = by_column(cohort.strata_labels, options.strata_columns)
    own = {name: read_stratum(table, name, labels) for name, labels in known.items()}
    if ((strata := find_strata(known, own)) < 0).any():
        raise DataError(
            f"The fit has no stratum with the values of {listing(known)} in "
            f"{table.where(strata < 0)}. It knows {listing(cohort.strata_labels, 10)}."
        )
    return NewRows(x, offset, strata, table, frame)


def far_outside(values: Floats, seen: Floats, where: Callable[[Mask], str] | None = None) -> str:
    """Words on any values that lie beyond the cohort's by over half of their range."""
    low = seen.min()
    high = seen.max()
    if not (far := _are_far(values, seen)).any():
        return ""
    return (
        f"{listing(np.unique(values[far]), 3)}{f' in {where(far)}' if where else ''}, far outside "
        f"the cohort's range of {low:.4g} to {high:.4g}. Check the units, and that it is no code "
        "for a missing value."
    )


def _are_far(values: Floats, seen: Floats) -> Mask:
    return np.abs(values - (seen.min() + seen.max()) / 2) > np.ptp(seen)


def read_variable(table: Table, terms: Terms, name: str, may_be_blank: bool = False) -> Any:
    """A number, or a category with the fit's own labels."""
    if name not in terms.labels:
        return numbers(table, name) if may_be_blank else complete(table, name)
    known = pd.Index(terms.labels[name], tupleize_cols=False)
    return known[_codes(table, name, terms.labels[name], "category", may_be_blank)]


def read_stratum(table: Table, name: str, labels: Sequence[Hashable]) -> pd.Index:
    """One of the columns that make the strata, which has these labels in the fit."""
    distinct = pd.Index(list(dict.fromkeys(labels)), tupleize_cols=False)
    return distinct[_codes(table, name, distinct.tolist(), "stratum")]


def coded_terms(table: Table, terms: Terms) -> Floats:
    values = {name: read_variable(table, terms, name) for name in terms.parsed.variables}
    return _finite_terms(table, terms, pd.DataFrame(values, pd.RangeIndex(len(table))))


def _finite_terms(table: Table, terms: Terms, frame: pd.DataFrame) -> Floats:
    x = terms.evaluate(frame)
    terms.check_finite(x, frame, table, np.arange(len(x)))
    return x


def on_the_clock(table: Table, name: str, options: Options) -> Floats:
    """A column of times. The fit's own columns of entry and exit are read as the fit read them."""
    own = [options.entry, *([] if options.time_from_entry else options.time_columns)]
    is_own = matches(name, [column for column in own if column is not None])
    if is_own and options.onset is not None:
        found = since_onset(table, [options.onset, name], options.date_order, None)
        (values,) = found.spans
        refuse_missing(table, name, np.isnan(values))
        in_days = found.unit is not None
    else:
        values = complete(table, name)
        in_days = has_durations(table, name)
    if in_days:
        values = values / DAYS_IN[options.time_unit or "days"]
    if not is_own:
        return values
    if options.origin and (early := values < options.origin).any():
        table.warn_about(
            name,
            f"Column {show(name)} is before the origin {show(options.origin)} in "
            f"{table.where(early)}. The origin is taken from it, as in the fit, so they count "
            "from the origin on.",
        )
    return np.maximum(values - options.origin, 0) if options.origin else values


def complete(table: Table, name: str) -> Floats:
    """A column of numbers, of which none may be missing."""
    values = numbers(table, name)
    refuse_missing(table, name, np.isnan(values))
    return values


def refuse_missing(table: Table, name: str, missing: Mask) -> None:
    if missing.any():
        raise DataError(
            f"Column {show(name)} is missing in {table.where(missing)}. Fill in or remove such "
            "rows."
        )


def _codes(
    table: Table, name: str, known: Sequence[Hashable], kind: str, may_be_blank: bool = False
) -> Indices:
    labels = categories(table, name)
    refuse_missing(table, name, (labels.codes < 0) & (not may_be_blank))
    codes = np.array([*find_labels(labels.categories.tolist(), known), 0], np.intp)[labels.codes]
    cure = f"The fit knows {listing(known, 10)}."
    table.refuse(codes < 0, name, f"has a {kind} that the fit has not seen", cure)
    return codes
