"""What a standardised result changes in the cohort: the values that it sets, and those it moves."""

import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Indices
from jaxlbs.common.wording import listing, named, show, suggestion
from jaxlbs.errors import DataError, warn
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.follow_up.strata import by_column, find_strata
from jaxlbs.inputs.formula.computed import with_computed
from jaxlbs.inputs.new_data import far_outside, one_value_each
from jaxlbs.inputs.screening.derived import check_held
from jaxlbs.options import Options


class Change(NamedTuple):
    """The user's arguments, and the name that the first of them goes by."""

    at: Any = None
    shift: Any = None
    argument: str = "at"


class Setting(NamedTuple):
    """The same, checked and coded as the fit's own variables."""

    fixed: dict[str, Any]
    shift: dict[str, float]
    strata: Indices  # each row's, once it is set

    def applied(self, variables: pd.DataFrame) -> pd.DataFrame:
        moved = {name: variables[name] + amount for name, amount in self.shift.items()}
        return variables.assign(**self.fixed, **moved)


def setting_of(cohort: Cohort, options: Options, change: Change) -> Setting:
    at = with_computed(one_value_each(change.argument, change.at, cohort), cohort.computed)
    fixed, strata = _fixed_values(cohort, options, at, f"`{change.argument}`")
    shift = _shifts(cohort, one_value_each("shift", change.shift, cohort))
    if both := [name for name in shift if name in fixed]:
        raise DataError(f"`at` and `shift` both name {listing(both)}. Keep one of them.")
    check_held(cohort, options, [*fixed, *shift], {*fixed, *shift})
    return Setting(fixed, shift, strata)


def _shifts(cohort: Cohort, given: dict[str, Any]) -> dict[str, float]:
    shifts = {}
    for wanted, amount in given.items():
        name = named(wanted, [*map(str, cohort.variables), *cohort.inputs], "variable")
        if name not in cohort.variables:
            scales = [scale for scale, inputs in cohort.computed.items() if name in inputs]
            raise DataError(
                f"The error is stated for {listing(scales)}, so `shift` moves that, and not "
                f"{show(name)}."
            )
        seen = cohort.seen(name)
        if name in cohort.terms.labels or set(seen.unique()) <= {0, 1}:
            raise DataError(f"`shift` moves numbers, and {show(name)} is a category. Use `at`.")
        if not _is_number(amount):
            raise DataError(f"`shift` must move {show(name)} by a finite number, not {amount!r}.")
        if abs(amount) > np.ptp(seen.to_numpy()) / 2:
            warn(
                f"`shift` moves {show(name)} by {show(amount)}, over half of the cohort's range of "
                f"{seen.min():.4g} to {seen.max():.4g}. Check the units."
            )
        shifts[name] = float(amount)
    return shifts


def _fixed_values(
    cohort: Cohort, options: Options, at: dict[str, Any], argument: str
) -> tuple[dict[str, Any], Indices]:
    """The variables that are set, and each row's stratum afterwards."""
    before = by_column(cohort.strata_labels, options.strata_columns)
    known = [*cohort.variables, *before]
    after = dict(before)
    fixed: dict[str, Any] = {}
    for name, value in at.items():
        sets = f"{argument} sets {show(name)} to"
        if name not in known:
            hint = suggestion(name, known, "variables")
            raise DataError(f"{argument} names {show(name)}, which the fit does not use. {hint}")
        if name in before:
            after[name] = [_label(value, before[name], sets)] * len(before[name])
        if name in cohort.terms.labels:
            fixed[name] = _label(value, cohort.terms.labels[name], sets)
        elif name in cohort.variables:
            if not _is_number(value):
                raise DataError(
                    f"{argument} must set {show(name)} to one finite number, not {value!r}."
                )
            fixed[name] = float(value)
            if doubt := far_outside(np.array([value], float), cohort.variables[name].to_numpy()):
                warn(f"{sets} {doubt}")
    if after == before:
        return fixed, cohort.stratum
    moved = find_strata(before, after)
    if (moved < 0).any():
        raise DataError(f"{argument} would move some rows to a stratum that the fit does not have.")
    return fixed, moved[cohort.stratum]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)


def _label(value: Any, labels: Sequence[Hashable], sets: str) -> Hashable:
    distinct = list(dict.fromkeys(labels))
    (code,) = find_labels([value], distinct)
    if code < 0:
        raise DataError(
            f"{sets} {show(value)}, which the fit has not seen. It knows {listing(distinct, 10)}."
        )
    return distinct[code]
