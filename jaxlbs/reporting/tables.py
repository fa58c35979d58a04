"""The table of coefficients; and any table as text for people, or plain values for programs."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.state import FitState


def coefficient_table(state: FitState, level: float = 0.95) -> pd.DataFrame:
    """What `jaxlbs.Fit.table` gives."""
    estimate = state.estimate
    lower, upper = estimate.interval(level)
    columns = {"coef": estimate.coef, "se": estimate.se, "z": estimate.coef / estimate.se}
    columns |= {"p_value": estimate.p_value(), "lower": lower, "upper": upper}
    with np.errstate(over="ignore"):
        columns["ratio"] = np.exp(estimate.coef)
        columns |= {"ratio_lower": np.exp(lower), "ratio_upper": np.exp(upper)}
    if state.naive is not None:
        columns |= {"naive_coef": state.naive.estimate.coef, "naive_se": state.naive.estimate.se}
    if estimate.monte_carlo is not None:
        columns["mc_error"] = estimate.monte_carlo
    columns["df"] = estimate.df
    return pd.DataFrame(columns, state.terms)


def reference_rows(terms: Terms) -> list[tuple[int, str]]:
    """The name of a row for each reference category, with the column before which it stands."""
    return sorted(
        (own[0], f"{name} = {label} (reference)")
        for name, label in terms.references
        if name in terms.uses and (own := terms.curve_columns(name))
    )


def with_references(table: pd.DataFrame, terms: Terms, cells: dict[str, Any]) -> pd.DataFrame:
    """A table with one or more rows for each term, and now one for each reference category.

    Args:
        cells: What those hold. Their other cells are empty.
    """
    each = len(table) // max(len(terms.names), 1)
    for column, label in reversed(reference_rows(terms)):
        index = pd.Index([label], name=table.index.name)
        row = pd.DataFrame(dict.fromkeys(table, "") | cells, index)
        table = pd.concat([table.iloc[: each * column], row, table.iloc[each * column :]])
    return table


def p_text(value: float) -> str:
    return f"{value:.3f}" if value >= 1e-3 else f"{value:.1e}" if value >= 1e-16 else "<1e-16"


def z_test(z: float, p_value: float) -> str:
    return f"z = {z:.2f}, p = {p_text(p_value)}".replace("= <", "< ")


def cell_text(value: object) -> str:
    """Five significant digits, but whole numbers in full; a dash for what is missing."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Python values, with the index as the first columns unless it only numbers the rows."""
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [name or "row" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    return frame.astype(object)


def cells(frame: pd.DataFrame) -> pd.DataFrame:
    """`flat`, as text. No p-value is shown as 0."""
    if "p_value" in frame:
        shown = [p_text(p) if p != "" and p < 1e-16 else p for p in frame["p_value"]]
        frame = frame.assign(p_value=shown)
    return flat(frame).map(cell_text)


def frame_text(frame: pd.DataFrame) -> str:
    """Every row of the frame."""
    return cells(frame).to_string(index=False) if len(frame) else "(none)"


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A dict for each row, with None for a number that is not finite."""
    return [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in flat(frame).to_dict("records")
    ]
