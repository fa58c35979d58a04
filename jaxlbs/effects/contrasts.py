"""The ratio between two sets of values, through any splines and interactions."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import fold, listing, matches, named, show
from jaxlbs.errors import DataError, warn
from jaxlbs.inference.estimate import Estimate
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.strata import by_column
from jaxlbs.inputs.formula.computed import with_computed
from jaxlbs.inputs.new_data import (
    complete,
    far_outside,
    load_new,
    one_value_each,
    read_stratum,
    read_variable,
)
from jaxlbs.inputs.screening.derived import check_held
from jaxlbs.inputs.table import Table
from jaxlbs.options import check_level
from jaxlbs.state import FitState

_AT_ONCE = 8  # contrasts, each of which has an influence for every row
POINTS = 101  # on the curve of an effect
_EDGE = 0.01  # the share of the data that the curve leaves out at each end


def contrast(state: FitState, new: Any, reference: Any, level: float) -> pd.DataFrame:
    """`Fit.contrast`."""
    check_level(level)
    cohort = uncut(state.cohort)
    sides = {"new": new, "reference": reference}
    one, other = (_values(state, name, given) for name, given in sides.items())
    if len(other) not in (1, len(one)):
        raise DataError(f"`reference` has {len(other)} rows. Give one, or one for each of `new`.")
    _check_range(cohort, one, other)
    other = other.iloc[np.arange(len(one)) % len(other)].reset_index(drop=True)
    _check_strata(state, one, other)
    offset = _change(one, other, state.options.offset)
    both = [str(name) for name in cohort.variables if name in one and name in other]
    changed = [name for name in both if (one[name] != other[name]).any()]
    check_held(cohort, state.options, changed, set(both))
    absent = [name for name in cohort.variables if name not in {*one, *other}]
    usual = {name: _usual(cohort, str(name)) for name in absent}
    frames = [
        pd.DataFrame(usual | dict(rest) | dict(own)) for own, rest in [(one, other), (other, one)]
    ]
    difference = np.subtract(*map(cohort.terms.rebuild, frames))
    moved = np.flatnonzero(difference.any(axis=0))
    if held := [
        f"{k} = {show(v)}" for k, v in usual.items() if {*cohort.terms.uses[str(k)]} & {*moved}
    ]:
        warn(
            f"The ratio depends on other variables, which were held at {listing(held, spell=str)}."
        )
    terms = cohort.terms
    tables = []
    periods = terms.active[:, moved]
    changes = np.flatnonzero(np.append(True, (periods[1:] != periods[:-1]).any(axis=1)))
    for k, period in zip(changes, terms.period_names(changes), strict=True):
        tables.append(_ratios(state.estimate, difference * terms.active[k], offset, level))
        tables[-1].insert(0, "row", np.arange(len(one)))
        if len(changes) > 1:
            tables[-1].insert(1, "period", period)
    return pd.concat(tables).sort_values("row", kind="stable", ignore_index=True)


def along(
    state: FitState, variable: str, reference: Any, at: Mapping[str, Any] | None, level: float
) -> tuple[pd.DataFrame, str, Any]:
    """The ratios at each value of a variable; its name; and the reference value."""
    cohort = uncut(state.cohort)
    name = named(variable, [*map(str, cohort.variables), *cohort.inputs], "variable")
    seen = cohort.seen(name)
    values = list(cohort.terms.labels.get(name) or np.unique(seen))
    if reference is None:
        few = name in cohort.terms.labels or len(values) == 2
        reference = dict(cohort.terms.references).get(name, values[0] if few else seen.median())
    if name not in cohort.terms.labels and len(values) > 2:
        values = list(np.linspace(seen.quantile(_EDGE), seen.quantile(1 - _EDGE), POINTS))
    reference = cohort.code_of(name, reference)
    table = contrast(
        state, {name: values}, one_value_each("at", at, cohort) | {name: reference}, level
    )
    table.insert(0, "value", [values[row] for row in table.pop("row")])
    return table, name, reference


def _values(state: FitState, side: str, given: Any) -> pd.DataFrame:
    """What one side sets. A table may have other columns, and a dict may not."""
    cohort = state.cohort
    options = state.options
    variables = [*map(str, cohort.variables), *cohort.inputs]
    known = [*variables, *options.strata_columns, *filter(None, [options.offset])]
    if cohort.has_no_covariates:
        raise DataError("This fit has no covariates to contrast.")
    for name in given if isinstance(given, Mapping) else ():
        named(name, known, "variable")

    with load_new(given, known, cohort, options, f"`{side}`") as table:
        _refuse_misspelt(table, known)
        found = {
            name: read_variable(table, cohort.terms, name) for name in variables if table.has(name)
        }
        found = with_computed(found, cohort.computed)
        if any(name not in cohort.variables for name in found):
            raise DataError(
                f"It must set variables of the formula, from {listing(cohort.inputs, 10)}."
            )
        if options.offset is not None and table.has(options.offset):
            found[options.offset] = complete(table, options.offset)
        for name, labels in by_column(cohort.strata_labels, options.strata_columns).items():
            if name not in found and table.has(name):
                found[name] = read_stratum(table, name, labels)
        if not found:
            raise DataError(f"It must set variables of the formula, from {listing(known, 10)}.")
    return pd.DataFrame(found, pd.RangeIndex(len(table)))


def _refuse_misspelt(table: Table, known: list[str]) -> None:
    """A variable that is left out is held fixed, so a slip in its name would go unseen."""
    lacking = {fold(name): name for name in known if not table.has(name)}
    for column in table.names:
        near = difflib.get_close_matches(fold(column), lacking, n=1)
        if near and not matches(column, known):
            raise DataError(
                f"There is no variable {show(column)}. Did you mean {show(lacking[near[0]])}? If "
                "not, leave that column out."
            )


def _check_strata(state: FitState, new: pd.DataFrame, reference: pd.DataFrame) -> None:
    for name in state.options.strata_columns:
        if name in new and name in reference and (new[name] != reference[name]).any():
            raise DataError(
                f"The two sides lie in different strata of {show(name)}, and each stratum has an H "
                "of its own, so there is no one ratio. Compare their risks with "
                "standardised_contrast(), or make it a covariate."
            )


def _change(new: pd.DataFrame, reference: pd.DataFrame, name: str | None) -> Floats:
    if name not in new or name not in reference:
        return np.zeros(len(new))
    return (new[name] - reference[name]).to_numpy()


def _check_range(cohort: Cohort, new: pd.DataFrame, reference: pd.DataFrame) -> None:
    for name in (str(name) for name in cohort.variables if name not in cohort.terms.labels):
        seen = cohort.seen(name).to_numpy()
        if name in new and (doubt := far_outside(new[name].to_numpy(), seen)):
            warn(f"`new` sets {show(name)} to {doubt}")
        if name in reference and (out := ~reference[name].between(seen.min(), seen.max())).any():
            raise DataError(
                f"The reference sets {show(name)} to {listing(reference[name][out].unique())}, "
                f"outside the cohort's range of {seen.min():.4g} to {seen.max():.4g}. Choose a "
                "value within it."
            )


def _usual(cohort: Cohort, name: str) -> Any:
    seen = cohort.seen(name)
    return seen.mode()[0] if name in cohort.terms.labels or seen.nunique() <= 2 else seen.median()


def _ratios(estimate: Estimate, matrix: Floats, offset: Floats, level: float) -> pd.DataFrame:
    found = np.zeros((4, len(matrix)))
    differ = np.flatnonzero(matrix.any(axis=1))
    for rows in (differ[first : first + _AT_ONCE] for first in range(0, len(differ), _AT_ONCE)):
        own = estimate.contrasts(matrix[rows])
        found[:, rows] = own.coef, own.se, *own.interval(level)
    found[[0, 2, 3]] += offset
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(found[[0, 2, 3]])
    columns = {"estimate": found[0], "se": found[1], "ratio": ratio}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper})
