"""The predictions that a fit offers, each with its warnings. `jaxlbs.Fit` describes them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.common.arrays import Floats
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import option
from jaxlbs.errors import DataError, warn
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.inputs.follow_up.strata import stratum_name
from jaxlbs.options import check_choice, check_level
from jaxlbs.prediction import summaries
from jaxlbs.prediction.causes import FROM_THE_START, Causes
from jaxlbs.prediction.caveats import about_causes, about_span, about_ties
from jaxlbs.prediction.curves import every_step, survival_curves
from jaxlbs.prediction.incidence import Person, as_incidence, people
from jaxlbs.prediction.paths import paths
from jaxlbs.prediction.performance import Judged, judged
from jaxlbs.prediction.population import Population, contrasts
from jaxlbs.prediction.predictor import Predictor, check_times, one_time, thinned
from jaxlbs.prediction.profiles import profiles
from jaxlbs.state import FitState

_MOST_STEPS = 400  # of a picture whose every point needs a solve


def survival(
    state: FitState,
    new: Any,
    times: Any,
    *,
    level: float = 0.95,
    given: Any = None,
    band: bool = False,
    path: str | None = None,
    product_limit: bool | None = None,
    measured: bool = False,
    to_draw: bool = False,
) -> pd.DataFrame:
    """`Fit.predict_survival`. ``to_draw`` asks by default for every step of the curves."""
    if product_limit is None:
        product_limit = state.product_limit and path is None
    if product_limit and (path is not None or not state.cohort.has_no_covariates):
        raise DataError(
            "Kaplan and Meier's curve has no covariates, no offset and no path. Leave out "
            f"{option('product_limit')}, or fit without them, with `strata` for groups."
        )
    if path is not None:
        if measured and state.cohort.has_unknowns:
            raise DataError(f"A path holds true values, so it takes no {option('measured')}.")
        if to_draw and times is None:
            times = thinned(np.unique(state.design.times), _MOST_STEPS)
        return _along_paths(state, new, path, given, times, level, band)
    if product_limit or _needs_steps(state, measured):
        return _by_person(Person.survival, state, new, given, measured, times, level, band, to_draw)
    summary = every_step if to_draw else survival_curves
    return _by_group(summary, state, new, given, times, level, band)


def incidence(
    state: FitState,
    new: Any,
    times: Any,
    *,
    level: float = 0.95,
    given: Any = None,
    band: bool = False,
    measured: bool = False,
    to_draw: bool = False,
) -> pd.DataFrame:
    check_whole(state)
    return _by_person(Person.incidence, state, new, given, measured, times, level, band, to_draw)


def quantiles(state: FitState, new: Any, given: Any, measured: bool, *asked: Any) -> pd.DataFrame:
    if state.product_limit or _needs_steps(state, measured):
        return _by_person(Person.quantiles, state, new, given, measured, *asked)
    return _by_group(summaries.quantiles, state, new, given, *asked)


def restricted_means(
    state: FitState, new: Any, given: Any, measured: bool, *asked: Any
) -> pd.DataFrame:
    if state.product_limit or _needs_steps(state, measured):
        return _by_person(Person.restricted_means, state, new, given, measured, *asked)
    return _by_group(summaries.restricted_means, state, new, given, *asked)


def _needs_steps(state: FitState, measured: bool) -> bool:
    """Whether a row's curve is more than a function of one score and H."""
    cohort = state.cohort
    return bool(state.rivals or cohort.terms.periods or (measured and cohort.has_unknowns))


def _by_group(
    summary: Callable[..., pd.DataFrame], state: FitState, new: Any, given: Any, *asked: Any
) -> pd.DataFrame:
    """A summary of the new rows' curves under one cause, made for many rows at once."""
    model, frames, messages = Predictor(state), [], []
    for group in profiles(model, new, given):
        frames.append(summary(model, group, *asked))
        messages += about_span(state, group.stratum, group.since, _last_time(frames[-1]))
    warn(*dict.fromkeys(messages), *about_ties(model))
    return _joined(state, frames)


def _by_person(
    summary: Callable[..., pd.DataFrame],
    state: FitState,
    new: Any,
    given: Any,
    measured: bool,
    *asked: Any,
) -> pd.DataFrame:
    """The same from the jumps of every cause, made row by row."""
    frames, spans = [], []
    for row, person in enumerate(people(state, new, given, measured)):
        frames.append(summary(person, *asked))
        frames[-1].insert(0, "row", row)
        spans.append((person.stratum, max(person.since, 0), _last_time(frames[-1])))
    warn(*dict.fromkeys(one for span in dict.fromkeys(spans) for one in about_span(state, *span)))
    return _joined(state, frames)


def _last_time(frame: pd.DataFrame) -> float:
    return frame["horizon" if "horizon" in frame else "time"].fillna(np.inf).max()


def check_whole(state: FitState) -> None:
    if state.cohort.cause is not None and not state.rivals:
        raise DataError("An incidence needs every cause. Ask the fit whose `causes` this is in.")


def _of_any_cause(state: FitState, frame: pd.DataFrame) -> pd.DataFrame:
    """With competing causes, a column says that survival is from all of them."""
    if state.rivals and "cause" not in frame:
        frame.insert(int("row" in frame), "cause", "any")
    return frame


def _along_paths(state: FitState, new: Any, column: str, given: Any, *asked: Any) -> pd.DataFrame:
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
    return _of_any_cause(
        state, pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)
    )


def standardised(
    state: FitState,
    times: Any,
    at: Mapping[str, Any] | None,
    given: Any,
    whom: str | None,
    level: float,
    band: bool,
    by_cause: bool = False,
) -> pd.DataFrame:
    """The population's survival or, ``by_cause``, its incidences."""
    asked = None if times is None else check_times(times)
    if by_cause:
        check_whole(state)
    model = Predictor(state)
    population = Population(model, at, FROM_THE_START if given is None else one_time(given), whom)
    asked = thinned(population.times) if asked is None else asked
    curve = functools.partial(population.curve, asked, level, band)
    found = as_incidence(population.causes, curve) if by_cause else _of_any_cause(state, curve())
    _warn_about([population], asked)
    return found


def standardised_contrast(
    state: FitState,
    times: Any,
    settings: tuple[Mapping[str, Any], Mapping[str, Any] | None],
    measure: str,
    given: Any,
    cause: Any,
    whom: str | None,
    level: float,
) -> pd.DataFrame:
    """``settings`` are `at` and `reference`."""
    check_choice("measure", measure, contrasts.MEASURES)
    check_level(level)
    check_whole(state)
    if not settings[0] or settings[0] == settings[1]:
        raise DataError(
            "`at` must set some variable, as in {'treated': 1}, and differ from `reference`."
        )
    model, asked = Predictor(state), check_times(times)
    since = FROM_THE_START if given is None else one_time(given)
    one, other = (Population(model, at, since, whom) for at in settings)
    index = one.causes.index(cause)
    found = contrasts.contrast((one, other), asked, measure, index, level)
    if state.rivals:
        found.insert(
            0, "cause", ["any" if index is None else one.causes.labels[index]] * len(found)
        )
    _warn_about([one, other], asked)
    return found


def performance(
    state: FitState, horizons: Any, data: Any, folds: Any, cause: Any, level: float
) -> Judged:
    check_level(level)
    check_whole(state)
    if (index := Causes(Predictor(state)).index(cause)) is None and state.rivals:
        raise DataError("Performance is that of one cause's score and risk, so name a `cause`.")
    warn(*about_causes(state))
    return judged(state, horizons, data, folds, index or 0, level)


def _warn_about(populations: list[Population], times: Floats) -> None:
    model, since = populations[0].causes.models[0], max(populations[0].since, 0)
    strata = sorted({code for own in populations for code in own.strata})
    spans = (about_span(model.state, code, since, times.max()) for code in strata)
    warn(*populations[0].warnings(), *about_causes(model.state), *about_ties(model))
    warn(*dict.fromkeys(message for own in spans for message in own))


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
        parts.append([se, *pointwise.limits(0 * se, influence)])
    se, below, above = np.where(index < 0, 0, np.hstack(parts)[:, back])
    height = np.where(index < 0, -np.inf, model.unsmoothed[index])
    columns = {"H": height, "se": np.where(index < 0, np.nan, se)}
    columns |= {"lower": height + below, "upper": height + above}
    rows = pd.Index(wanted["time"], name="time")
    if cohort.strata is not None:
        labels = [stratum_name(cohort.strata_labels[code]) for code in wanted["code"]]
        rows = pd.MultiIndex.from_arrays([labels, rows], names=["stratum", "time"])
    return pd.DataFrame(columns, rows)
