"""The columns that play a role in a fit, such as its time or its weights."""

import numpy as np

from jaxlbs.common.wording import matches, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.formula.parsing import ParsedFormula
from jaxlbs.inputs.measurement.stated import Stated
from jaxlbs.inputs.table import Table
from jaxlbs.options import ROLES, Options

_NAME = str | int | np.integer | None


def check_names(options: Options) -> None:
    for role in ROLES:
        given = getattr(options, role)
        several = role in ("time", "strata") and isinstance(given, list | tuple)
        for name in given if several else [given]:
            if not isinstance(name, _NAME):
                raise DataError(
                    f"{option(role)} must be the name of one column, not a {type(name).__name__}. "
                    "Put the values in the table, and name their column."
                )


def column_roles(options: Options) -> dict[str, str]:
    """The name of the one column in each role. The time and the strata may have several."""
    names = {role: getattr(options, role) for role in ROLES if role not in ("time", "strata")}
    return {role: str(name) for role, name in names.items() if name is not None}


def several_names(table: Table, given: list[str]) -> list[str]:
    """Each once. A name that no column has may be a list with commas, as a command gives it."""
    parts = (
        [name] if table.has(name) else [part.strip() for part in name.split(",")] for name in given
    )
    return list(dict.fromkeys(name for part in parts for name in part))


def shown(roles: dict[str, str], role: str) -> str:
    """The column to blame for a missing value: a duration from dates needs two."""
    dated = "onset" in roles and role in ("time", "entry")
    return f"{roles[role]} - {roles['onset']}" if dated else roles[role]


def check_roles(
    table: Table,
    roles: dict[str, str],
    formulas: list[ParsedFormula],
    stated: list[Stated],
    made: list[str],
) -> None:
    """Refuse a column in two roles that exclude each other. The variables ``made`` are in none."""
    at = {role: table.position(name) for role, name in roles.items()}
    pairs = [("event", "time"), ("entry", "time"), ("onset", "time"), ("event", "entry")]
    for role, other in [*pairs, ("frequency", "weights"), ("offset", "time")]:
        if role in at and at[role] == at.get(other):
            raise DataError(
                f"Column {show(roles[role])} is named by both {option(role)} and {option(other)}."
            )
    for name in (name for parsed in formulas for name in parsed.variables):
        if not matches(name, made) and table.position(name) in (at["time"], at.get("event")):
            raise DataError(f"Column {show(name)} is the outcome, so it cannot be a covariate.")
    for one in stated:
        additive = one.way not in ("misclassification", "validation")
        if additive and one.variable in formulas[0].in_category:
            raise DataError(
                f"The variable {show(one.variable)} stands inside C(...), so it cannot have "
                f"additive error. For categories use {option('misclassification')}."
            )
        own = {table.position(name) for name in [one.variable, *one.columns] if table.has(name)}
        predictors = [name for parsed in formulas[1:] for name in parsed.variables]
        for name in [*predictors, *filter(None, [roles.get("offset")])]:
            if table.position(name) in own:
                raise DataError(
                    f"Column {show(name)} is part of the measurement of {show(one.variable)}, so "
                    "it can be neither an offset nor a further predictor."
                )
