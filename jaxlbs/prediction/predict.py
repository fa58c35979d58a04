"""The predictions that a fit offers, each with its warnings. `jaxlbs.Fit` describes them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.common.arrays import Floats
from jaxlbs.common.constants import FROM_ONSET
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import count, show, way_out
from jaxlbs.errors import warn
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.inputs.follow_up.strata import stratum_name
from jaxlbs.prediction.paths import paths
from jaxlbs.prediction.population import Population
from jaxlbs.prediction.predictor import Predictor, check_times, thinned
from jaxlbs.prediction.profiles import profiles
from jaxlbs.state import FitState

_LATE_START = 0.05  # a first entry before this share of the median exit passes for the origin


def for_rows(
    summary: Callable[..., pd.DataFrame], state: FitState, new: Any, given: Any, *asked: Any
) -> pd.DataFrame:
    """A summary of the new rows' curves, made stratum by stratum."""
    model, frames, messages = Predictor(state), [], []
    for group in profiles(model, new, given):
        frames.append(summary(model, group, *asked))
        until = frames[-1].get("horizon", frames[-1].get("time")).fillna(np.inf).max()
        messages += _about_unseen(state, group.stratum, group.since, until)
    warn(*dict.fromkeys(messages))
    return _joined(state, frames)


def along_paths(state: FitState, new: Any, column: str, given: Any, *asked: Any) -> pd.DataFrame:
    frames, messages = [], []
    for path in paths(Predictor(state), new, column, given):
        frames.append(path.curve(*asked))
        ends = np.minimum(path.end, frames[-1]["time"].max())
        for piece in zip(path.strata, path.start, ends, strict=True):
            messages += _about_unseen(state, *piece)
    warn(*dict.fromkeys(messages))
    return _joined(state, frames)


def _joined(state: FitState, frames: list[pd.DataFrame]) -> pd.DataFrame:
    warn(*_about_causes(state))
    return pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)


def standardised(
    state: FitState, times: Any, at: Mapping[str, Any] | None, level: float, band: bool
) -> pd.DataFrame:
    asked = None if times is None else check_times(times)
    population, design = Population(Predictor(state), at), state.design
    if asked is None:
        asked = thinned(np.unique(design.times[np.isin(design.stratum, population.strata)]))
    curve = population.curve(asked, level, band)
    warn(*population.warnings(), *_about_causes(state))
    for code in population.strata:
        warn(*_about_unseen(state, code, 0, asked.max()))
    return curve


def transformation(state: FitState, times: ArrayLike | None, level: float) -> pd.DataFrame:
    cohort, design, frames = state.cohort, state.design, []
    pointwise = Pointwise(state.estimate, level)
    for code in range(max(len(cohort.strata_labels), 1)):
        own = design.times[design.stratum == code]
        at = thinned(own) if times is None else check_times(times)
        index, late = positions(design, at, code), at > own.max(initial=0) * (1 + TIE_TOLERANCE)
        frames.append(pd.DataFrame({"code": code, "time": at, "index": index, "late": late}))
    wanted = pd.concat(frames)
    index = wanted["index"].to_numpy()
    if (index < 0).any() or wanted["late"].any():
        warn(
            "Some times lie outside the range of the events. Before the first, H is minus "
            "infinity and has no standard error; after the last, its last value is given."
        )
    distinct, back = np.unique(index, return_inverse=True)
    model = Predictor(state)
    to_zero = (state.estimate.influence @ cohort.centre)[:, None]
    parts = []
    for block in model.influence_at(distinct):
        influence = block - to_zero
        se = np.linalg.norm(influence, axis=0)
        sides = pointwise.sides(pointwise.reach(influence, se), se, pointwise.factor @ influence)
        parts.append([se, *sides])
    se, below, above = np.where(index < 0, 0, np.hstack(parts)[:, back])
    height = np.where(index < 0, -np.inf, model.unsmoothed[index])
    columns = {"H": height, "se": np.where(index < 0, np.nan, se)}
    columns |= {"lower": height - below, "upper": height + above}
    rows = pd.Index(wanted["time"], name="time")
    if cohort.strata is not None:
        labels = [stratum_name(cohort.strata_labels[code]) for code in wanted["code"]]
        rows = pd.MultiIndex.from_arrays([labels, rows], names=["stratum", "time"])
    return pd.DataFrame(columns, rows)


def _about_causes(state: FitState) -> list[str]:
    if not state.cohort.other_exits:
        return []
    return [
        f"If {state.cohort.other_exits} is a competing cause, these curves are not the chance of "
        "staying free of the event, and overstate its risk: they count as still at risk those "
        f"whom that cause has taken. {way_out(state.options.event)}"
    ]


def _about_unseen(state: FitState, stratum: int, since: float, until: float) -> list[str]:
    """Warnings if nobody is under observation at some time from ``since`` to ``until``."""
    cohort, kind = state.cohort, state.design_kind or state.cohort.design_kind
    if cohort.entry is None or kind in FROM_ONSET or until <= since:
        return []
    own = slice(None) if cohort.strata is None else cohort.strata == stratum
    entry, time = cohort.entry[own], cohort.time[own]
    if kind == "composite":
        entry = np.where(cohort.event[own], np.minimum(entry, time - entry), entry)
    opens, closes = _gaps(entry[entry < time], time[entry < time])
    where = "" if cohort.strata is None else f" in stratum {show(cohort.strata_labels[stratum])}"
    messages = []
    if closes[0] - since > _LATE_START * np.median(time):
        messages.append(
            f"Nobody{where} is observed before time {closes[0]:.6g}, so nothing is known of "
            "survival until then: these predictions are for those who survive to that time."
        )
    crossed = 1 + np.flatnonzero((closes[1:] > since) & (opens[1:] < until))
    if len(crossed):
        first, others = crossed[0], len(crossed) - 1
        more = f" (and in {count(others, 'later gap')})" if others else ""
        messages.append(
            f"Nobody{where} is at risk from time {opens[first]:.6g} to {closes[first]:.6g}{more}. "
            "The predictions assume that nobody fails there, so later survival may be too high. "
            "Predict survival given a time after the gap."
        )
    return messages


def _gaps(entry: Floats, time: Floats) -> tuple[Floats, Floats]:
    """Where each gap opens and closes. The first runs from 0 to the first entry."""
    order = np.argsort(entry)
    covered = np.append(0, np.maximum.accumulate(time[order])[:-1])
    gap = entry[order] > covered * (1 + TIE_TOLERANCE)
    gap[0] = True
    return covered[gap], entry[order][gap]
