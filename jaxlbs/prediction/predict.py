"""The predictions that a fit offers, each with its warnings. `jaxlbs.Fit` describes them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.errors import DataError, warn
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.inputs.follow_up.strata import stratum_name
from jaxlbs.prediction.caveats import about_causes, about_span, about_ties
from jaxlbs.prediction.curves import every_step, survival_curves
from jaxlbs.prediction.paths import paths
from jaxlbs.prediction.population import Population
from jaxlbs.prediction.predictor import Predictor, check_times, one_time, thinned
from jaxlbs.prediction.product_limit import product_limits
from jaxlbs.prediction.profiles import profiles
from jaxlbs.state import FitState

_MOST_STEPS = 400  # of a picture whose every point needs a solve


def for_rows(
    summary: Callable[..., pd.DataFrame], state: FitState, new: Any, given: Any, *asked: Any
) -> pd.DataFrame:
    """A summary of the new rows' curves, made stratum by stratum."""
    model, frames, messages = Predictor(state), [], []
    for group in profiles(model, new, given):
        frames.append(summary(model, group, *asked))
        until = frames[-1].get("horizon", frames[-1].get("time")).fillna(np.inf).max()
        messages += about_span(state, group.stratum, group.since, until)
    warn(*dict.fromkeys(messages), *(about_ties(model) if summary is not product_limits else ()))
    return _joined(state, frames)


def survival(
    state: FitState,
    new: Any,
    times: Any,
    *,
    level: float = 0.95,
    given: Any = None,
    band: bool = False,
    path: str | None = None,
    product_limit: bool = False,
    to_draw: bool = False,
) -> pd.DataFrame:
    """`Fit.predict_survival`. ``to_draw`` asks by default for every step of the curves."""
    if to_draw and times is None and (path is not None or product_limit):
        times = thinned(np.unique(state.design.times), _MOST_STEPS)
    if path is not None and not product_limit:
        return along_paths(state, new, path, given, times, level, band)
    if path is not None:
        raise DataError("Kaplan and Meier's curve has no covariates, and so no `path`.")
    summary = product_limits if product_limit else every_step if to_draw else survival_curves
    return for_rows(summary, state, new, given, times, level, band)


def along_paths(state: FitState, new: Any, column: str, given: Any, *asked: Any) -> pd.DataFrame:
    frames, messages = [], []
    for path in paths(Predictor(state), new, column, given):
        frames.append(path.curve(*asked))
        ends = np.minimum(path.end, frames[-1]["time"].max())
        reached = (ends > path.start) | (path.start == path.start[0]) & (path.start < path.end)
        for piece in zip(path.strata[reached], path.start[reached], ends[reached], strict=True):
            messages += about_span(state, *piece)
    warn(*dict.fromkeys(messages))
    return _joined(state, frames)


def _joined(state: FitState, frames: list[pd.DataFrame]) -> pd.DataFrame:
    warn(*about_causes(state))
    return pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)


def standardised(
    state: FitState, times: Any, at: Mapping[str, Any] | None, given: Any, level: float, band: bool
) -> pd.DataFrame:
    asked = None if times is None else check_times(times)
    since = None if given is None else one_time(given)
    population, design = Population(Predictor(state), at, since), state.design
    if asked is None:
        own = np.isin(design.stratum, population.strata) & (design.times > (since or -1))
        asked = thinned(np.unique(design.times[own]))
    curve = population.curve(asked, level, band)
    spans = (about_span(state, code, since or 0, asked.max()) for code in population.strata)
    warn(*population.warnings(), *about_causes(state), *about_ties(population.model))
    warn(*dict.fromkeys(message for own in spans for message in own))
    return curve


def transformation(
    state: FitState, times: ArrayLike | None, level: float, to_draw: bool = False
) -> pd.DataFrame:
    cohort, design, frames = state.cohort, state.design, []
    pointwise = Pointwise(state.estimate, level)
    for code in range(max(len(cohort.strata_labels), 1)):
        own = design.times[design.stratum == code]
        at = thinned(own, _MOST_STEPS if to_draw else 64) if times is None else check_times(times)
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
