"""The ways in which users state measurement error, checked before any data is read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import listing, matches, named, option, show, suggestion
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.table import Table
from jaxlbs.options import ErrorModel, check_choice

_EXAMPLES = {
    "error_var": '{"bmi": 4.0}',
    "reliability": '{"bmi": 0.8}',
    "repeats": '{"sbp": ["sbp1", "sbp2"]}',
    "error_sd": '{"bmi": "bmi_sd"}',
    "validation": '{"bmi": "bmi_true"}',
    "misclassification": '{"smoke": matrix}',
}
_WAYS = {"linear": ["validation"], "berkson": ["error_var", "error_cov", "error_sd"]}


@dataclass(frozen=True)
class Stated:
    """One variable's error: the option that states it, and that option's checked value.

    For ``error_cov`` the value is the variable's row of the matrix.

    Attributes:
        se: The standard error of a stated variance.
        outside: Whether the repeats are those of an outside study.
    """

    variable: str
    way: str
    value: Any
    model: str = "classical"
    se: float = 0.0
    outside: bool = False

    @property
    def columns(self) -> list[str]:
        """The further columns that this way reads."""
        if self.way == "repeats":
            return list(self.value)
        return [self.value] if self.way in ("error_sd", "validation") else []


def stated_errors(**ways: Any) -> list[Stated]:
    """One entry for each variable named, in the order of the options and then of their keys."""
    stated = []
    for way, given in ways.items():
        if given is None:
            continue
        if way == "error_cov":
            labels, cov = _covariance(given)
            stated += [Stated(str(name), way, row) for name, row in zip(labels, cov, strict=True)]
            continue
        if not isinstance(given, Mapping | pd.Series):
            raise DataError(f"{option(way)} must name its variables, as in {_EXAMPLES[way]}.")
        stated += [Stated(str(k), way, _checked(way, k, value)) for k, value in given.items()]
    return stated


def as_the_table_has_them(stated: Sequence[Stated], table: Table, outside: bool) -> list[Stated]:
    """An ``error_sd`` that names no column is a number; repeats that it lacks are ``outside``."""
    found = []
    for one in stated:
        if one.way == "error_sd" and not table.has(one.value):
            if not math.isnan(_number(one.value)):
                sd = _size("error_sd", one.variable, one.value, "a standard deviation")
                one = replace(one, way="error_var", value=sd**2)
        elif one.way == "repeats" and outside and not all(map(table.has, one.value)):
            one = replace(one, outside=True)
        found.append(one)
    return found


def with_standard_errors(stated: Sequence[Stated], given: Any, outside: bool) -> list[Stated]:
    """The same entries, with the standard errors of their variances."""
    if given is None:
        return list(stated)
    what = option("error_var_se")
    if not isinstance(given, Mapping | pd.Series):
        raise DataError(f'{what} must name its variables, as in {{"bmi": 0.5}}.')
    if outside:
        raise DataError(f"{what} and {option('validation_data')} cannot be used together.")
    variances = [one.variable for one in stated if one.way == "error_var"]
    if not variances:
        raise DataError(f"{what} needs the variance itself, from {option('error_var')}.")
    sizes = {
        named(name, variances, "stated variance"): _size("error_var_se", name, se, "a number")
        for name, se in given.items()
    }
    return [replace(one, se=sizes.get(one.variable, 0.0)) for one in stated]


def match_variables(stated: Sequence[Stated], variables: Sequence[str]) -> list[Stated]:
    """The same entries, each under its variable's name in the formula."""
    matched: dict[str, Stated] = {}
    for one in stated:
        found = matches(one.variable, variables)
        if len(found) != 1:
            raise DataError(
                f"{option(one.way)} names {show(one.variable)}, which is not a variable of the "
                f"covariates. {suggestion(one.variable, variables, 'variables')}"
            )
        name = variables[found[0]]
        if name in matched:
            raise DataError(
                f"The error of {show(name)} is stated twice, by {option(matched[name].way)} and "
                f"by {option(one.way)}. Keep one."
            )
        matched[name] = replace(one, variable=name)
    return list(matched.values())


def with_models(stated: Sequence[Stated], given: Any) -> list[Stated]:
    """The same entries, each with its model of error. One name for all spares any stated matrix."""
    if isinstance(given, Mapping):
        variables = [one.variable for one in stated]
        if not variables:
            raise DataError(f"{option('error_model')} needs a stated error, as in `error_var`.")
        models = {named(name, variables, "error-prone variable"): v for name, v in given.items()}
    else:
        check_choice("error_model", given, get_args(ErrorModel))
        models = {one.variable: given for one in stated if one.way != "misclassification"}
        if given != "classical" and not models:
            raise DataError(f"{option('error_model')} needs a stated error, as in `error_var`.")
    found = [replace(one, model=models.get(one.variable, "classical")) for one in stated]
    for one in found:
        check_choice("error_model", one.model, get_args(ErrorModel))
        if one.way not in _WAYS.get(one.model, [one.way]):
            raise DataError(
                f"The {one.model} error of {show(one.variable)} cannot be known from "
                f"{option(one.way)}. State it with {' or '.join(map(option, _WAYS[one.model]))}, "
                f"or give {option('error_model')} by variable."
            )
    return found


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _size(way: str, name: object, value: Any, kind: str) -> float:
    if not 0 <= _number(value) < math.inf:
        raise DataError(
            f"{option(way)} for {show(name)} must be {kind}, finite and 0 or more, not "
            f"{show(value)}."
        )
    return float(value)


def _checked(way: str, name: object, value: Any) -> Any:
    what = f"{option(way)} for {show(name)}"
    if way == "error_var":
        return _size(way, name, value, "a variance")
    if way == "reliability":
        if not 0 < _number(value) <= 1:
            raise DataError(f"{what} must be above 0 and at most 1, not {show(value)}.")
        return float(value)
    if way == "error_sd" and isinstance(value, float | np.number):
        _size(way, name, value, "a standard deviation")
        return str(value)
    if way == "repeats":
        listed = isinstance(value, list | tuple | pd.Index | np.ndarray)
        if not listed or len(value) < 2:
            raise DataError(f"{what} must list two or more columns, as in {_EXAMPLES[way]}.")
        return [str(column) for column in value]
    if way in ("error_sd", "validation"):
        if not isinstance(value, str | int):
            raise DataError(f"{what} must be the name of a column, as in {_EXAMPLES[way]}.")
        return str(value)
    return value


def _covariance(given: Any) -> tuple[list[Any], Floats]:
    what = option("error_cov")
    labels, cov = labelled_matrix(given, what)
    scale = np.sqrt(np.abs(np.diag(cov)))
    if (np.abs(cov - cov.T) > 1e-8 * np.outer(scale, scale)).any():
        raise DataError(f"{what} must be symmetric. Give each covariance on both sides.")
    cov = (cov + cov.T) / 2
    unit = np.where(scale > 0, scale, 1.0)
    if np.linalg.eigvalsh(cov / np.outer(unit, unit))[0] < -1e-10 or cov[scale == 0].any():
        raise DataError(
            f"{what} for {listing(labels)} is not positive semi-definite: it has a negative "
            "variance, or correlations that cannot occur together."
        )
    return labels, cov


def labelled_matrix(matrix: Any, what: str) -> tuple[list[Any], Floats]:
    """The column labels, and the values with their rows in that same order.

    The outer keys of a dict of dicts are the columns, as in pandas. A pair that it omits is 0.
    """
    if isinstance(matrix, Mapping) and all(isinstance(v, Mapping) for v in matrix.values()):
        rows = list(dict.fromkeys(row for column in matrix.values() for row in column))
        cells = [[column.get(row, 0.0) for column in matrix.values()] for row in rows]
        matrix = pd.DataFrame(cells, index=rows, columns=list(matrix))
    if not isinstance(matrix, pd.DataFrame) or matrix.empty:
        raise DataError(f"{what} must be a labelled matrix: a data frame or a dict of dicts.")
    labels = matrix.columns.tolist()
    order = find_labels(labels, matrix.index.tolist())
    if sorted(order) != list(range(len(matrix))):
        raise DataError(
            f"{what} must have the same labels, once each, on its rows ({listing(matrix.index)}) "
            f"and its columns ({listing(labels)})."
        )
    try:
        values = matrix.to_numpy(dtype=np.float64)[order]
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise DataError(f"{what} must hold a finite number in every cell.")
    return labels, values
