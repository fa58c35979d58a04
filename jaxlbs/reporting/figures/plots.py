"""Pictures of a correction, of H, and of the sampling design."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.ties import snap_with_residuals
from jaxlbs.common.wording import named
from jaxlbs.core.simex.extrapolation import rational
from jaxlbs.corrections import require
from jaxlbs.corrections.simex.extrapolants import DEGREES
from jaxlbs.errors import DataError
from jaxlbs.inference.stationarity import kaplan_meier, stationarity
from jaxlbs.inputs.follow_up.intervals import check_exact_times
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.reporting.figures import drawing
from jaxlbs.reporting.tables import coefficient_table, z_test
from jaxlbs.reporting.text import for_cause, of_cause, time_name
from jaxlbs.state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def simex(
    state: FitState, term: str | None = None, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    require(state, "curve")
    term = error_prone_terms(state)[0] if term is None else named(term, state.terms, "term")
    zetas = np.array(state.options.zetas)
    values = np.asarray(state.curve)[:, state.terms.get_loc(term)]
    limits = coefficient_table(state, level).loc[term]
    along = np.linspace(-1, zetas[-1], 200)
    ax = drawing.axes(ax)
    ax.axvline(0, **drawing.GUIDE)
    chosen = state.options.extrapolant
    for name, line in _extrapolants(zetas, values, along).items():
        style: dict[str, Any] = {"lw": 2} if name == chosen else {"lw": 1, "ls": "--"}
        ax.plot(along, line, label=name, **style)
    ax.plot(zetas, values, "o", color="0.2", markersize=5, label="mean over draws")
    ax.vlines(-1, limits["lower"], limits["upper"], color="0.2")
    label = f"corrected ({'own function' if callable(chosen) else chosen})"
    ax.plot(-1, limits["coef"], "D", color="0.2", label=label)
    return drawing.finish(ax, "added error ζ", f"coefficient of {term}{for_cause(state)}")


def corrections(
    state: FitState, table: pd.DataFrame, term: str | None, level: float, ax: "Axes | None" = None
) -> "Axes":
    """One term of a comparison of corrections, each with what it assumes."""
    term = error_prone_terms(state)[0] if term is None else named(term, state.terms, "term")
    own = table.xs(term, level="term")
    ax = drawing.axes(ax, 1.2 + 0.6 * len(own))
    rows = np.arange(len(own))
    colours = ["0.55" if name == "naive" else "C0" for name in own.index]
    ax.hlines(rows, own["lower"], own["upper"], color=colours)
    ax.scatter(own["coef"], rows, color=colours, zorder=3)
    if own["lower"].min() <= 0 <= own["upper"].max():
        ax.axvline(0, **drawing.GUIDE)
    for row, assumes in enumerate(own["assumes"]):
        place = ax.get_yaxis_transform()
        ax.text(0.01, row + 0.36, f"assumes {assumes}", transform=place, size=7, color="0.4")
    ax.set_yticks(rows, own.index)
    ax.set_ylim(len(rows) - 0.4, -0.5)
    what = f"coefficient of {term}{for_cause(state)}"
    return drawing.finish(ax, f"{what}, with {100 * level:g}% interval", "")


def baseline(state: FitState, frame: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """From the table of H."""
    cohort = state.cohort
    frame = frame[np.isfinite(frame["H"])]
    ax = drawing.axes(ax)
    parts = [(None, frame)] if cohort.strata is None else frame.groupby("stratum", sort=False)
    for stratum, part in parts:
        part = part.reset_index().sort_values("time")
        columns = ", ".join(state.options.strata_columns)
        label = "H" if cohort.strata is None else f"{columns} = {stratum}"
        drawing.steps(ax, part, "H", label)
    return drawing.finish(ax, time_name(state), f"H(t){of_cause(state)}")


def durations(state: FitState, ax: "Axes | None" = None) -> "Axes":
    check_exact_times(state.cohort, "The plot of stationarity")
    cohort = uncut(state.cohort)
    if cohort.entry is None:
        raise DataError("The plot of stationarity needs entry times. Fit with `entry`.")
    if cohort.has_paths:
        raise DataError("The plot of stationarity needs one row for each subject.")
    entry, _, residual = snap_with_residuals(cohort.entry, cohort.time)
    ax = drawing.axes(ax)
    for label, times, seen in [
        ("origin to entry", entry, np.ones_like(cohort.event)),
        ("entry to event", residual, cohort.failed),
    ]:
        steps, survival = kaplan_meier(times, seen, cohort.weights)
        shown = drawing.visible_steps(survival)
        ax.step(steps[shown], survival[shown], where="post", label=label)
    test = stationarity(cohort.entry, cohort.time, cohort.failed, cohort.weights, cohort.cluster)
    if test is not None:
        ax.set_title(f"Stationarity: {z_test(test.z, test.p_value)}", size="medium")
    ax.set_ylim(0, 1.02)
    return drawing.finish(ax, time_name(state).replace("time", "duration"), "share lasting longer")


def error_prone_terms(state: FitState) -> list[str]:
    cohort = state.cohort
    columns = {column for name in cohort.error_prone for column in cohort.terms.uses[name]}
    return [cohort.terms.names[column] for column in sorted(columns)]


def _extrapolants(zetas: Floats, values: Floats, along: Floats) -> dict[str, Floats]:
    """Each form that the zetas determine, evaluated ``along`` the axis."""
    lines = {
        name: np.polynomial.Polynomial.fit(zetas, values, degree)(along)
        for name, degree in DEGREES.items()
        if degree < len(zetas)
    }
    if len(zetas) > 2:
        # Measured from its end at -1, the rational form is y = a·u - b·u·y, with u = 1 + ζ.
        end = float(rational(zetas, values[:, None])[0])
        u = 1 + zetas
        (a, b), *_ = np.linalg.lstsq(np.c_[u, u * (end - values)], values - end)
        if (1 + b * (1 + along) > 0).all():
            lines["rational"] = end + a * (1 + along) / (1 + b * (1 + along))
    return lines
