"""Variables that the formula computes, such as log(creat), when an error is stated on their scale.

Each becomes a further column of the table, named by its expression. From then on it is a variable
like any other, so every correction takes it.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import show
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.formula.coding import build_terms
from jaxlbs.inputs.formula.parsing import parse_covariates
from jaxlbs.inputs.formula.trust import check_harmless
from jaxlbs.inputs.readers.frames import in_memory
from jaxlbs.inputs.table import Table

_FROM_THE_DATA = re.compile(r"(?<![\w.])(center|scale|standardize|poly|bs|c[rsc]|C)\s*\(|\.\w+\(\)")


def as_variable(formula: str, name: str) -> tuple[str, str] | None:
    """The formula with this expression as a variable, and its name; None if it is not there."""
    letters = re.sub(r"\s", "", name).removeprefix("np.")
    pattern = r"(?<![\w.`])(np\.)?" + r"\s*".join(map(re.escape, letters))
    if "(" not in name or not (found := re.search(pattern, formula)):
        return None
    if _FROM_THE_DATA.search(name):
        raise DataError(
            f"An error cannot be stated on the scale of {show(name)}, which depends on the data. "
            "State it for the variable inside."
        )
    return re.sub(pattern, lambda _: f"`{found[0]}`", formula), found[0]


def add_column(table: Table, name: str) -> dict[str, Floats]:
    """Compute the expression ``name`` as a further column. Returns the columns that it reads."""
    parsed = parse_covariates(f"I({name})", table, [])
    check_harmless(parsed)
    inputs = pd.DataFrame({own: numbers(table, own) for own in parsed.variables})
    rows = np.flatnonzero(inputs.notna().all(axis=1))
    values = np.full(len(table), np.nan)
    if len(rows):
        terms, x = build_terms(parsed, inputs.iloc[rows], None, [])
        terms.check_finite(x, inputs.iloc[rows], table, rows)
        values[rows] = x[:, 0]
    table.add(name, pd.Series(values))
    return {own: inputs[own].to_numpy() for own in parsed.variables}


def with_computed(values: Mapping[str, Any], computed: Mapping[str, Iterable[str]]) -> dict:
    """Values by variable, with each computed variable in the place of its inputs."""
    found = dict(values)
    for name, inputs in computed.items():
        if name not in values and all(own in values for own in inputs):
            table = in_memory({own: np.atleast_1d(values[own]) for own in inputs})
            add_column(table, name)
            found = {key: value for key, value in found.items() if key not in inputs}
            found[name] = numbers(table, name).squeeze()[()]
    return found
