"""The predictions that a fit offers, each with its warnings. `jaxlbs.Fit` describes them.

Each one picks the sources that its arguments call for, takes a summary of each, and joins those.
"""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.wording import option
from jaxlbs.errors import DataError, held_warnings, warn
from jaxlbs.inputs.follow_up.intervals import check_exact_times
from jaxlbs.options import check_choice, check_level
from jaxlbs.prediction import summaries
from jaxlbs.prediction.causes import FROM_THE_START, Causes
from jaxlbs.prediction.caveats import about_causes, about_span, about_ties
from jaxlbs.prediction.curves import Columns, survival_at, whole_survival
from jaxlbs.prediction.people import Person
from jaxlbs.prediction.performance import Judged, judged
from jaxlbs.prediction.population import Population
from jaxlbs.prediction.population.entrants import Entrants
from jaxlbs.prediction.population.setting import Change
from jaxlbs.prediction.predictor import check_times, thinned
from jaxlbs.prediction.source import Source
from jaxlbs.prediction.sources import new_rows
from jaxlbs.state import FitState

Summary = Callable[[Source], Iterable[Columns]]
"""From a source to one table of its rows, or to one for each cause."""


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
    visits: Any = None,
    to_draw: bool = False,
) -> pd.DataFrame:
    """`Fit.predict_survival`. ``to_draw`` asks by default for every step of the curves."""
    if product_limit is None:
        product_limit = state.product_limit and path is None
    if product_limit and (path is not None or not state.cohort.has_product_limit):
        raise DataError(
            "Kaplan and Meier's curve has no covariates, no offset, no path and no intervals. "
            f"Leave out {option('product_limit')}, or fit without them, with `strata` for groups."
        )
    if path is not None and measured and state.cohort.has_unknowns:
        raise DataError(f"A path holds true values, so it takes no {option('measured')}.")
    sources = new_rows(state, new, given, measured, product_limit, path, visits)
    return _table(state, sources, lambda source: [_curve(source, times, level, band, to_draw)])


def incidence(
    state: FitState,
    new: Any,
    times: Any,
    *,
    level: float = 0.95,
    given: Any = None,
    band: bool = False,
    measured: bool = False,
    visits: Any = None,
    to_draw: bool = False,
) -> pd.DataFrame:
    """`Fit.predict_incidence`."""
    _check_whole(state)
    sources = new_rows(state, new, given, measured, state.cohort.has_product_limit, visits=visits)
    return _table(state, sources, lambda source: _incidences(source, times, level, band, to_draw))


def quantiles(
    state: FitState,
    new: Any,
    given: Any,
    measured: bool,
    visits: Any,
    probabilities: Any,
    level: float,
) -> pd.DataFrame:
    """`Fit.predict_quantile`."""
    sources = new_rows(state, new, given, measured, state.product_limit, visits=visits)
    return _table(state, sources, lambda rows: [summaries.quantiles(rows, probabilities, level)])


def restricted_means(
    state: FitState, new: Any, given: Any, measured: bool, visits: Any, horizons: Any, level: float
) -> pd.DataFrame:
    """`Fit.predict_restricted_mean`."""
    sources = new_rows(state, new, given, measured, state.product_limit, visits=visits)
    return _table(state, sources, lambda rows: [summaries.restricted_means(rows, horizons, level)])


class Whom(NamedTuple):
    """The arguments that say whom a standardised result is of, and from when it counts."""

    given: Any
    population: str | None
    from_entry: bool


def standardised(
    state: FitState,
    times: Any,
    change: Change,
    whom: Whom,
    level: float,
    band: bool,
    by_cause: bool = False,
) -> pd.DataFrame:
    """The population's survival or, ``by_cause``, its incidences."""
    if by_cause:
        _check_whole(state)

    def summary(source: Source) -> Iterable[Columns]:
        if by_cause:
            return _incidences(source, times, level, band)
        return [_curve(source, times, level, band)]

    population = _population(state, change, whom, times)
    table = _table(state, [population], summary)
    warn(*population.warnings())
    return table.drop(columns="row")


def standardised_contrast(
    state: FitState,
    times: Any,
    change: Change,
    reference: Mapping[str, Any] | None,
    measure: str,
    cause: Any,
    whom: Whom,
    level: float,
) -> pd.DataFrame:
    """`Fit.standardised_contrast`."""
    check_choice("measure", measure, summaries.MEASURES)
    check_level(level)
    _check_whole(state)
    asked = check_times(times)
    with held_warnings() as messages:  # the two populations may give the same
        first = _population(state, change, whom, asked)
        second = _population(state, Change(reference, argument="reference"), whom, asked)
    if not (change.at or change.shift) or (change.at == reference and not change.shift):
        raise DataError(
            "`at` must set some variable, as in {'treated': 1}, and differ from `reference`; or "
            "`shift` must move one, as in {'sbp': -10}."
        )
    index = first.causes.index(cause)
    table = pd.DataFrame(summaries.contrast(first, second, asked, measure, index, level))
    if state.rivals:
        label = "any" if index is None else first.causes.labels[index]
        table.insert(0, "cause", [label] * len(table))
    warn(*messages, *first.warnings())
    _warn_about(state, first.stretches(asked.max()) + second.stretches(asked.max()), first)
    return table


def _population(state: FitState, change: Change, whom: Whom, times: Any) -> Population:
    if not whom.from_entry:
        return Population(state, change, _one_time(whom.given), whom.population)
    if whom.given is not None or whom.population not in (None, "cohort"):
        raise DataError(
            f"{option('from_entry')} follows the cohort's own subjects from their entry, so it "
            f"takes no {option('given')}, and no other {option('population')}."
        )
    if times is None:
        raise DataError(f"{option('from_entry')} needs {option('times')}, counted from entry.")
    return Entrants(state, change, check_times(times))


def performance(
    state: FitState, horizons: Any, data: Any, folds: Any, cause: Any, level: float
) -> Judged:
    """`Fit.performance`."""
    check_level(level)
    _check_whole(state)
    check_exact_times(state.cohort, "A measure of performance")
    if state.cohort.visits is not None:
        raise DataError(
            f"Performance is judged from covariates at entry, so not for markers in "
            f"{option('visits')}. Judge `fit.naive`, or compare predictions with what followed."
        )
    index = Causes(state).index(cause)
    if index is None and state.rivals:
        raise DataError("Performance is that of one cause's score and risk, so name a `cause`.")
    warn(*about_causes(state))
    return judged(state, horizons, data, folds, index or 0, level)


def _one_time(given: object) -> float:
    if given is None:
        return FROM_THE_START
    if isinstance(given, numbers.Real) and 0 <= float(given) < np.inf:
        return float(given)
    raise DataError(
        f"Here `given` must be one time of at least 0 for all, not {given!r:.60}. To count from "
        f"each subject's own entry, use {option('from_entry')}."
    )


def _check_whole(state: FitState) -> None:
    if state.cohort.cause is not None and not state.rivals:
        raise DataError("An incidence needs every cause. Ask the fit whose `causes` this is in.")


def _curve(
    source: Source,
    times: Any,
    level: float,
    band: bool,
    to_draw: bool = False,
    cause: int | None = None,
) -> Columns:
    if times is None and to_draw:
        return whole_survival(source, level, band, cause)
    asked = thinned(source.times) if times is None else check_times(times)
    return survival_at(source, asked, level, band, cause)


def _incidences(
    source: Source, times: Any, level: float, band: bool, to_draw: bool = False
) -> Iterator[Columns]:
    for cause, label in enumerate(source.causes.labels):
        is_alone = len(source.causes.labels) == 1
        curve = _curve(source, times, level, band, to_draw, None if is_alone else cause)
        yield {
            "cause": pd.Series([label]).to_numpy(),
            "time": curve["time"],
            "incidence": 1 - curve["survival"],
            "lower": 1 - curve["upper"],
            "upper": 1 - curve["lower"],
            "past_last_event": curve["past_last_event"],
        }


def _table(state: FitState, sources: Iterable[Source], summary: Summary) -> pd.DataFrame:
    """One line for each row and each time or probability, in the order of the rows."""
    frames = []
    stretches = []
    for source in sources:
        for columns in summary(source):
            columns = {"row": source.rows[:, None], **columns}
            unrolled = map(np.ravel, np.broadcast_arrays(*columns.values()))
            frames.append(pd.DataFrame(dict(zip(columns, unrolled, strict=True))))
        reached = columns["horizon" if "horizon" in columns else "time"]
        stretches += source.stretches(np.where(np.isnan(reached), np.inf, reached).max())
    _warn_about(state, stretches, source)
    table = pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)
    if state.rivals and "cause" not in table:
        table.insert(1, "cause", "any")  # survival is from all of them
    return table


def _warn_about(state: FitState, stretches: list[tuple[int, float, float]], like: Source) -> None:
    messages = about_causes(state)
    for stretch in dict.fromkeys(stretches):
        messages += about_span(state, *stretch)
    if not isinstance(like, Person):  # without covariates, a person's curve is a product limit
        messages += about_ties(like.causes.models[0])
    warn(*dict.fromkeys(messages))
