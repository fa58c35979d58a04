"""A formula's variables, read from the table and coded as terms."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import listing, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.blanks import with_stand_ins
from jaxlbs.inputs.columns.variables import Values, covariate, used_rows
from jaxlbs.inputs.formula.coding import build_terms
from jaxlbs.inputs.formula.computed import add_column, as_variable
from jaxlbs.inputs.formula.parsing import ParsedFormula
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.measurement.stated import (
    Stated,
)
from jaxlbs.inputs.table import Table


def count_terms(
    table: Table, parsed: ParsedFormula, variables: dict[str, Values], rows: Indices
) -> int:
    """How many terms there will be, before any row is copied; 0 if these rows cannot tell."""
    silent = replace(table, notes=[])
    try:
        filled, _ = with_stand_ins(variables, rows)
        return len(coded(silent, parsed, filled, rows, None)[1].names)
    except DataError:
        return 0


def on_their_scales(
    table: Table, formula: str | list[str], stated: list[Stated]
) -> tuple[str | list[str], list[Stated], dict[str, dict[str, Floats]]]:
    """Make a column of each expression that has a stated error. Last come their inputs."""
    stated = list(stated)
    inputs = {}
    for j, one in enumerate(stated):
        if isinstance(formula, list) or one.way == "repeats" or table.has(one.variable):
            continue
        if found := as_variable(formula, one.variable):
            formula, name = found
            stated[j] = replace(one, variable=name)
            inputs[name] = add_column(table, name)
    return formula, stated, inputs


def check_inputs(parsed: ParsedFormula, inputs: dict[str, dict[str, Floats]]) -> None:
    for name, own in inputs.items():
        if set(own) <= set(parsed.variables):
            raise DataError(
                f"The error is stated for {show(name)}, but the formula also has {listing(own)} "
                "on another scale, where it would be taken as exact. Write every term of it "
                f"with {name}."
            )


def read_variables(
    table: Table, parsed: ParsedFormula, known: dict[str, Values]
) -> dict[str, Values]:
    return {
        name: known[name] if name in known else covariate(table, name, name in parsed.declared)
        for name in parsed.variables
    }


def coded(
    table: Table,
    parsed: ParsedFormula,
    variables: dict[str, Values],
    rows: Indices,
    strata: Indices | None,
    carried: Mapping[str, Values] = {},
) -> tuple[pd.DataFrame, Terms, Floats]:
    """A formula's variables in the rows used, its coding, and its terms.

    Args:
        carried: The values in those rows of any variables that come from visits.
    """
    used = {
        name: carried[name] if name in carried else used_rows(table, name, values, rows)
        for name, values in variables.items()
    }
    frame = pd.DataFrame(used, pd.RangeIndex(len(rows)))
    terms, x = build_terms(parsed, frame, strata, table.notes)
    terms.check_finite(x, frame, table, rows)
    return frame, terms, x
