"""Pictures of survival and incidence curves, with the numbers at risk below them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Mask
from jaxlbs.errors import DataError, held_warnings
from jaxlbs.inputs.follow_up.strata import by_column, stratum_name
from jaxlbs.inputs.new_data import new_table, read_stratum, read_variable
from jaxlbs.reporting import typical
from jaxlbs.reporting.figures import drawing
from jaxlbs.reporting.text import time_name
from jaxlbs.state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE = 13  # points from one line of numbers at risk to the next
_FIRST_LINE = 44


def curves(
    state: FitState,
    prediction: pd.DataFrame,
    new: Any,
    labels: Sequence[object] | None,
    at_risk: bool,
    whole: bool,
    ax: "Axes | None",
) -> "Axes":
    """The curves of the rows of ``new``. ``whole`` says that they hold every step."""
    if new is None and labels is None:
        labels = [stratum_name(label) for label in state.cohort.strata_labels] or None
    rows = prediction.groupby("row")
    if labels is None:
        numbered = len(rows) > 1 or "survival" in prediction
        labels = [f"row {row}" if numbered else "" for row in rows.groups]
    if isinstance(labels, str) or len(labels) != len(rows):
        raise DataError(f"`labels` must be a list with one label for each of the {len(rows)} rows.")
    ax = drawing.axes(ax, room_for(len(rows))[0] if at_risk else 4.0)
    colours = [_row(ax, own, label, whole) for label, (_, own) in zip(labels, rows, strict=True)]
    _finish(state, prediction, ax)
    if at_risk:
        _write_at_risk(state, ax, _like(state, new, prediction["row"].unique()), labels, colours)
    return ax


def typical_curves(
    state: FitState, subjects: typical.Typical, prediction: pd.DataFrame, ax: "Axes | None" = None
) -> "Axes":
    """They end where few are left at risk, since beyond that they say next to nothing."""
    end = typical.last_well_observed(state.cohort, subjects.followed)
    step = prediction.groupby([name for name in ("row", "cause") if name in prediction]).cumcount()
    shown = prediction[(prediction["time"] <= end) | (step < 2)]
    return curves(state, shown, subjects.rows, subjects.labels, True, True, ax)


def average(state: FitState, table: pd.DataFrame, start: float, ax: "Axes | None" = None) -> "Axes":
    """A standardised curve, from the time at which nobody has yet failed."""
    column = "incidence" if "incidence" in table else "survival"
    before = float(column == "survival")
    first = table.drop_duplicates("cause") if "cause" in table else table.head(1)
    first = first.assign(time=start, lower=before, upper=before, past_last_event=False)
    ax = drawing.axes(ax)
    _row(ax, pd.concat([first.assign(**{column: before}), table]), "", whole=False, joined=True)
    return _finish(state, table, ax)


def room_for(curves: int) -> tuple[float, float]:
    """The inches that a picture needs with so many lines of numbers at risk, and those below it."""
    below = (_FIRST_LINE + _LINE * min(curves, drawing.LONGEST_LEGEND) + 8) / 72
    return 3.3 + below, below


def _row(ax: "Axes", frame: pd.DataFrame, label: object, whole: bool, joined: bool = False) -> Any:
    """A line for each cause, with crosses past the last event. Returns the colour of a lone one."""
    column = "incidence" if "incidence" in frame else "survival"
    parts = {label: frame}
    if column == "incidence":
        by_cause = frame.groupby("cause", sort=False)
        parts = {f"{label}, cause {cause}".removeprefix(", "): own for cause, own in by_cause}
    for name, part in parts.items():
        part = part.sort_values("time", kind="stable")
        late = part["past_last_event"].to_numpy()
        colour = drawing.steps(ax, part[~late], column, name, joined, whole).get_color()
        if late.any():
            ax.plot(part["time"][late], part[column][late], "x", color=colour, markersize=4)
    return colour if len(parts) == 1 else "0.3"


def _finish(state: FitState, prediction: pd.DataFrame, ax: "Axes") -> "Axes":
    if "incidence" in prediction:
        ax.set_ylim(bottom=0)
        return drawing.finish(ax, time_name(state), "cumulative incidence")
    ax.set_ylim(0, 1.02)
    of_all = " from all causes" if "cause" in prediction else ""
    return drawing.finish(ax, time_name(state), f"survival{of_all}")


def _like(state: FitState, new: Any, rows: np.ndarray) -> list[Mask]:
    """For each of these new rows, the cohort's rows that share its stratum, and whichever of its
    categories tell the curves apart.
    """
    cohort = state.cohort
    alike = np.ones((len(rows), len(cohort.x)), bool)
    strata = by_column(cohort.strata_labels, state.options.strata_columns)
    with held_warnings(), new_table(new, cohort, state.options, measured=True) as table:
        for name, labels in strata.items():
            own = pd.Index(labels, tupleize_cols=False).to_numpy()[cohort.stratum]
            alike &= read_stratum(table, name, labels).to_numpy()[rows, None] == own
        for name, column in cohort.variables.items():
            has_groups = name in cohort.terms.labels or column.nunique() == 2
            if not has_groups or name in cohort.blanks or not table.has(name):
                continue
            values = np.asarray(read_variable(table, cohort.terms, str(name)))[rows]
            if len(set(values)) > 1 and set(values) <= set(column.unique()):
                alike &= values[:, None] == column.to_numpy()
    return list(alike)


def _write_at_risk(
    state: FitState, ax: "Axes", groups: list[Mask], labels: Sequence[object], colours: list[Any]
) -> None:
    """A line for each curve; or just one, if all have the same rows behind them."""
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if max(low, 0) <= tick <= high])
    lines = list(zip(labels, groups, colours, strict=True))[: drawing.LONGEST_LEGEND]
    if all(np.array_equal(group, groups[0]) for group in groups):
        lines = [("at risk", groups[0], "0.3")]
    else:
        _write(ax, "at risk", (0, 0), (-16, _LINE - _FIRST_LINE), "axes fraction", "right", "0.3")
    for place, (label, group, colour) in enumerate(lines):
        down = -_FIRST_LINE - _LINE * place
        _write(ax, drawing.plain(label), (0, 0), (-16, down), "axes fraction", "right", colour)
        sizes = typical.under_observation(state.cohort, group, ticks)
        for tick, size in zip(ticks, sizes, strict=True):
            _write(
                ax, f"{size:,}", (tick, 0), (0, down), ax.get_xaxis_transform(), "center", colour
            )


def _write(
    ax: "Axes", text: str, at: tuple, offset: tuple, frame: Any, align: str, colour: Any
) -> None:
    ax.annotate(text, at, offset, frame, "offset points", ha=align, color=colour)
