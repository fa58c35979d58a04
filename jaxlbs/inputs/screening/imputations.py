"""Imputed tables that are stacked in one file, and would count each subject several times."""

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import fold, show
from jaxlbs.inputs.columns.meanings import IMPUTATION
from jaxlbs.inputs.columns.variables import Values, as_numbers
from jaxlbs.inputs.table import Table

_FEWEST_SUBJECTS = 10
_CURE = (
    "Each subject would count several times. Fit each imputed table by itself, and combine the "
    "fits with jaxlbs.pool (jaxlbs pool)."
)


def check_numbered_tables(table: Table, time: Floats) -> None:
    """Ask about a column that numbers the tables, as mice, Stata, SPSS and SAS write one."""
    for position, name in enumerate(table.names):
        if not IMPUTATION.fullmatch(fold(name)):
            continue
        codes, found = pd.factorize(table.fetch(position))
        if len(found) < 2:
            continue
        # The first table may be the one with the blanks, and the others only its incomplete rows.
        last, before = (time[codes == code] for code in (len(found) - 1, len(found) - 2))
        if len(last) == len(before) and np.mean(np.sort(last) == np.sort(before)) > 0.5:
            stacked = f"Column {show(name)} seems to number {len(found)} stacked imputed tables."
            table.ask_about(name, f"{stacked} {_CURE}")


def check_copied_outcomes(table: Table, time: Floats, variables: dict[str, Values]) -> None:
    """Ask where every exit time stands m times, and a variable differs in only some of those."""
    order = np.argsort(time, kind="stable")[: np.count_nonzero(~np.isnan(time))]
    _, first, sizes = np.unique(time[order], return_index=True, return_counts=True)
    copies = np.gcd.reduce(sizes)
    alone = first[sizes == copies]  # the times of one subject only
    if copies < 2 or len(alone) < _FEWEST_SUBJECTS:
        return
    rows = order[alone[:, None] + np.arange(copies)]
    for name, values in variables.items():
        differs = pd.DataFrame(as_numbers(values)[rows]).nunique(axis=1, dropna=False) > 1
        if 0 < differs.mean() < (0.8 if copies > 2 else 0.3):
            table.ask_about(
                name,
                f"Every exit time stands {copies} times, or a multiple of that, and {show(name)} "
                f"differs among only some of those copies, as in stacked imputed tables. {_CURE}",
            )
