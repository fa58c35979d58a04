"""``years(diagnosed - born)`` in a formula: the years from one column of dates to another.

Each becomes a further column of the table, and from then on is a variable like any other.
"""

import re
from collections.abc import Iterable

import pandas as pd

from jaxlbs.common.constants import DAYS_IN
from jaxlbs.common.wording import listing, show, tidy
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.dates import since_onset
from jaxlbs.inputs.table import Table

_CALL = re.compile(r"`[^`]*`|(?<![\w.])years\s*\(((?:`[^`]*`|[^()`])*)\)")


def has_years(formula: object) -> bool:
    return isinstance(formula, str) and any(call[1] for call in _CALL.finditer(formula))


def with_years(table: Table, formula: str | list[str], order: str | None) -> str | list[str]:
    """The formula with each such call as the name of its column, which is added to the table."""

    def as_column(call: re.Match[str]) -> str:
        if call[1] is None:
            return call[0]
        name = f"years({tidy(call[1].replace('`', ''))})"
        add_years(table, [name], order)
        return f"`{name}`"

    return _CALL.sub(as_column, formula) if isinstance(formula, str) else formula


def add_years(table: Table, variables: Iterable[str], order: str | None) -> None:
    """Compute those of these variables that are such calls, unless the table has them."""
    for name in variables:
        inside = re.fullmatch(r"years\((.*)\)", name)
        if inside is None or table.has(name):
            continue
        later, earlier = _two_columns(table, inside[1])
        found = since_onset(table, [earlier, later], order, None, may_precede=True)
        if found.unit is None:
            raise DataError(
                f"{name} needs dates, but {listing([later, earlier])} hold plain numbers. For "
                f"their difference, write I({inside[1]})."
            )
        table.add(name, pd.Series(found.spans[0] / DAYS_IN["years"]))


def _two_columns(table: Table, difference: str) -> list[str]:
    """A column's own name may hold a dash."""
    splits = [
        [difference[: dash.start()].strip(), difference[dash.end() :].strip()]
        for dash in re.finditer("-", difference)
    ]
    if not splits:
        raise DataError(
            f"years(...) takes one date less another, as in years(diagnosed - born), not "
            f"{show(difference)}."
        )
    return max(splits, key=lambda names: sum(map(table.has, names)))
