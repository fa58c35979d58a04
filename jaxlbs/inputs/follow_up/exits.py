"""An exit that stands in one of several columns, as a date of death or else of last contact."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.wording import option, show
from jaxlbs.inputs.table import Table


def joined_name(names: Sequence[str]) -> str:
    return ", ".join(names)


def add_first_filled(table: Table, names: Sequence[str]) -> Indices:
    """Add a column of each row's first filled cell. Returns which that was, or -1 if none is."""
    source = np.full(len(table), -1)
    exits = np.full(len(table), None, object)
    for place, name in enumerate(names):
        taken = (source < 0) & ~blank_cells(table, name)
        source[taken] = place
        exits[taken] = table.column(name).to_numpy(object)[taken]
    table.add(joined_name(names), pd.Series(exits, dtype=object))
    return source


def blank_cells(table: Table, name: str) -> Mask:
    codes, cells = table.distinct_cells(name)
    return np.array([*map(table.missing_test(name), cells), True])[codes]


def check_dated(table: Table, names: Sequence[str], source: Indices, events: Floats) -> None:
    """Ask about events that have only the time at which the censored leave."""
    last = source == len(names) - 1
    undated = last & (events > 0)
    if undated.any() and np.mean(events[last] > 0) < 0.5:
        table.ask_about(
            names[0],
            f"Column {show(names[0])} is blank in {table.where(undated)}, where {option('event')} "
            f"has an event. It would be dated by {show(names[-1])}. Fill in its time.",
        )
