"""Pictures of effects: the forest of all terms, a ratio along a variable, a coefficient in time."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import named, show
from jaxlbs.effects import contrasts
from jaxlbs.effects.over_time import OverTime, over_time
from jaxlbs.errors import DataError, held_warnings
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.reporting.figures import drawing
from jaxlbs.reporting.tables import reference_rows
from jaxlbs.reporting.text import for_cause, of_cause, ratio_name, time_name
from jaxlbs.state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 2000


def forest(
    state: FitState,
    level: float = 0.95,
    per_sd: bool = False,
    ratios: bool = False,
    per: Mapping[str, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    if not len(state.terms):
        raise DataError("This fit has no coefficients to draw. Use plot_survival().")
    scale, labels = steps(state, per_sd, {} if per is None else per)
    references = reference_rows(state.cohort.terms) if ratios else []
    rows = np.arange(len(labels))
    rows += np.searchsorted([column for column, _ in references], rows, "right")
    back: Any = np.exp if ratios else np.asarray
    ax = drawing.axes(ax, forest_height(state, ratios))
    ax.axvline(float(ratios), **drawing.GUIDE)
    for label, one, shift, colour in _compared(state, 0.15):
        limits = (back(limit * scale) for limit in one.estimate.interval(level))
        ax.hlines(rows + shift, *limits, color=colour)
        ax.plot(back(one.estimate.coef * scale), rows + shift, "o", color=colour, label=label)
    for k, (column, label) in enumerate(references):
        labels.insert(column + k, label)
        ax.plot(1, column + k, "s", color="0.3", fillstyle="none")
    ax.set_yticks(range(len(labels)), list(map(drawing.plain, labels)))
    ax.set_ylim(len(labels) - 0.4, -0.6)
    if ratios:
        drawing.logarithmic(ax, "x")
    what = ratio_name(state.options.r) if ratios else "coefficient"
    what += of_cause(state)
    if per_sd:
        what += " per SD"
    drawing.finish(ax, f"{what}, with {100 * level:g}% interval", "")
    if state.naive is not None:  # above the axes, where its marks cannot pass for estimates
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def forest_height(state: FitState, ratios: bool = False) -> float:
    return min(
        1.6 + 0.45 * (len(state.terms) + ratios * len(reference_rows(state.cohort.terms))), 40
    )


def _compared(state: FitState, apart: float) -> list[tuple[str, FitState, float, str]]:
    """Each fit to be drawn, with its label, how far it is set aside, and its colour."""
    if state.naive is None:
        return [("estimate", state, 0.0, "C0")]
    return [("naive", state.naive, -apart, "0.55"), ("corrected", state, apart, "C0")]


def steps(state: FitState, per_sd: bool, per: Mapping[str, float]) -> tuple[Floats, list[str]]:
    """The step of each term, and its label."""
    terms = state.cohort.terms
    labels = list(state.terms)
    if not isinstance(per, Mapping) or (per and per_sd):
        raise DataError("`per` maps terms to steps, as in {'sbp': 10}, and takes no `per_sd`.")
    scale = np.ones(len(labels))
    if per_sd:
        x = terms.evaluate(uncut(state.cohort).variables)
        is_binary = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
        scale = np.where(is_binary, 1, x.std(axis=0, ddof=1))
        for column in np.flatnonzero(is_binary & (np.ptp(x, axis=0) > 0)):
            labels[column] += " (not per SD)"
    for name, step in per.items():
        columns = terms.columns_of(name)
        if not (isinstance(step, numbers.Real) and 0 < float(step) < np.inf):
            raise DataError(f"`per` for {show(name)} must be a positive number, not {step!r}.")
        uses = [key for key, own in terms.uses.items() if columns[0] in own]
        if any(terms.bends(key) for key in uses) or all(key in terms.labels for key in uses):
            raise DataError(
                f"The term {show(name)} has no one ratio for a step. Use plot_effect()."
            )
        for column in columns:
            scale[column] = step
            labels[column] = f"{labels[column]}, per {step:g}"
    return scale, labels


def effect(
    state: FitState,
    variable: str,
    reference: Any = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    own, name, reference = contrasts.along(state, variable, reference, at, level)
    tables = [own]
    if state.naive is not None:
        with held_warnings():  # they were given above
            whole = dataclasses.replace(state.naive, cohort=state.cohort)
            tables.insert(0, contrasts.along(whole, name, reference, at, level)[0])
    ax = drawing.axes(ax)
    seen = uncut(state.cohort).seen(name)
    values = list(own["value"].unique())
    few = name in state.cohort.terms.labels or len(values) == 2
    ax.axhline(1, **drawing.GUIDE)
    for (label, one, shift, colour), table in zip(_compared(state, 0.08), tables, strict=True):
        parts = table.groupby("period", sort=False) if "period" in table else [("", table)]
        for k, (period, part) in enumerate(parts):
            style: dict[str, Any] = {"color": f"C{k}" if period else colour}
            style |= {"label": f"{label} {period}".strip(), "alpha": 1 if one is state else 0.7}
            if few:
                places = np.arange(len(values)) + shift + 0.03 * k
                ax.plot(places, part["ratio"], "o" if one is state else "x", **style)
                ax.vlines(places, part["lower"], part["upper"], color=style["color"])
                continue
            (line,) = ax.plot(values, part["ratio"], "-" if one is state else "--", **style)
            if one is state:
                drawing.shade(ax, values, part, line)
    drawing.logarithmic(ax, "y")
    if few:
        sizes = seen.value_counts()
        ax.set_xticks(range(len(values)), [f"{drawing.plain(v)}\nn = {sizes[v]:,}" for v in values])
        ax.set_xlim(-0.5, len(values) - 0.5)
    else:
        _spread_below(ax, seen.to_numpy(), (values[0], values[-1]))
    ratio = ratio_name(state.options.r) + of_cause(state)
    return drawing.finish(ax, name, f"{ratio} against {show(reference)}")


def _spread_below(ax: "Axes", values: Floats, span: tuple[float, float]) -> None:
    """A histogram of the recorded values, in a strip that the curves leave free."""
    sizes, edges = np.histogram(values, 40, span)
    low, high = ax.get_ylim()
    ax.stairs(
        0.12 * sizes / sizes.max(),
        edges,
        fill=True,
        color="0.85",
        zorder=0,
        transform=ax.get_xaxis_transform(),
    )
    ax.set_ylim(low * (low / high) ** 0.14, high)


def in_time(
    state: FitState, found: OverTime, term: str | None, level: float, ax: "Axes | None"
) -> "Axes":
    """One term; or with none named and no axes, every term in a panel of its own."""
    names = list(found.smooth) if term is None else [named(term, found.smooth.columns, "term")]
    if ax is not None or len(names) == 1:
        return _one_in_time(state, found, str(names[0]), level, ax)
    from matplotlib import pyplot

    rows = -(-len(names) // 2)
    figure = pyplot.figure(figsize=(9.6, 3.2 * rows), layout="constrained")
    for place, name in enumerate(names, 1):
        _one_in_time(state, found, str(name), level, figure.add_subplot(rows, 2, place))
    return figure.axes[0]


def panels_in_time(state: FitState, level: float) -> list[Callable[..., Any]]:
    """For a report: what draws each of the first terms, if there are events enough."""
    try:
        found = over_time(state, level)
    except DataError:
        return []
    names = state.cohort.terms.plain_names[: drawing.LONGEST_LEGEND]
    return [functools.partial(_one_in_time, state, found, name, level) for name in names]


def _one_in_time(
    state: FitState, found: OverTime, name: str, level: float, ax: "Axes | None"
) -> "Axes":
    ax = drawing.axes(ax)
    terms = state.cohort.terms
    some = slice(None, None, 1 + len(found.smooth) // _MOST_POINTS)
    residuals, smooth, reach = (part[name].iloc[some] for part in found)
    ax.axhline(0, **drawing.GUIDE)
    ax.plot(residuals, ".", color="0.75", markersize=3, zorder=1)
    label = "smoothed residuals" + (" of the naive fit" if state.naive is not None else "")
    (line,) = ax.plot(smooth, color="C1", label=label)
    drawing.shade(
        ax, smooth.index, pd.DataFrame({"lower": smooth - reach, "upper": smooth + reach}), line
    )
    own = np.flatnonzero(terms.base == terms.plain_names.index(name))
    edges = np.r_[0, terms.cuts, np.inf][np.append(terms.active[:, own].argmax(axis=0), -1)]
    edges = edges.clip(smooth.index[0], smooth.index[-1])
    for label, one, _, colour in _compared(state, 0):
        ax.hlines(one.estimate.coef[own], edges[:-1], edges[1:], color=colour, label=label)
    lower, upper = state.estimate.contrasts(np.eye(len(terms.names))[own]).interval(level)
    ax.bar(edges[:-1], upper - lower, np.diff(edges), lower, align="edge", color="C0", alpha=0.12)
    shown = np.r_[
        smooth - 2 * reach, smooth + 2 * reach, residuals.quantile([0.1, 0.9]), lower, upper
    ]
    ax.set_ylim(shown.min(), shown.max())
    return drawing.finish(ax, time_name(state), f"coefficient of {name}{for_cause(state)}")
