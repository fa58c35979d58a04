"""How well a fit predicts, from what one would have in practice: the readings as taken."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs import corrections
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.constants import Stream
from jaxlbs.common.wording import option
from jaxlbs.corrections.true_values.readings import Readings
from jaxlbs.errors import ConvergenceError, DataError, warn
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.subjects import people_of
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.inputs.formula.checks import check_rank
from jaxlbs.inputs.measurement.new_readings import measured_rows
from jaxlbs.inputs.new_data import new_table, shared_reading
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import ERROR_OPTIONS, whole_number
from jaxlbs.prediction import from_entry
from jaxlbs.prediction.causes import Causes
from jaxlbs.prediction.measured import possible_values
from jaxlbs.prediction.performance import accuracy
from jaxlbs.prediction.performance.concordance import concordance
from jaxlbs.prediction.summaries import check_horizons
from jaxlbs.state import FitState

_COPIES = 32
_ROWS_AT_ONCE = 4096
_SMALL_FOLD = 10  # subjects


class Judged(NamedTuple):
    """What `Fit.performance` holds."""

    concordance: float
    brier: pd.DataFrame
    calibration: pd.DataFrame


class _Rows(NamedTuple):
    """Rows to be judged on: their follow-up, their readings, and their strata as the fit's."""

    follow_up: Cohort
    readings: Readings
    strata: Indices


def judged(
    state: FitState, horizons: Any, data: Any, folds: Any, cause: int, level: float
) -> Judged:
    if data is not None and folds is not None:
        raise DataError("`folds` cross-validates within the cohort, so it takes no `data`.")
    asked = check_horizons(horizons, 0)
    rows = _own(state) if data is None else _other(state, data)
    cohort = rows.follow_up
    n = len(rows.strata)
    entry = np.maximum(from_entry.entry_times(cohort), 0)
    event = cohort.event if cohort.cause is None else cohort.cause == cause + 1
    spans = pd.Series(cohort.time).groupby(people_of(cohort))
    first = spans.idxmin().to_numpy()
    last = spans.idxmax().to_numpy()
    if cohort.failed.sum() > cohort.failed[last].sum():
        raise DataError(
            "The rows of each cluster are pieces of one person's follow-up, in which events recur. "
            f"Risks are of a first event: keep the rows up to it, and fit with {option('subject')}."
        )
    followed = cohort.time[last] - entry[first]
    outcomes = accuracy.Outcomes(followed, cohort.failed[last], event[last], cohort.weights[first])
    outcomes.check(asked)
    from_entry.check_reach(state.cohort, rows.strata[first], entry[first], asked.max())

    periods = len(state.cohort.terms.active)
    fold = np.zeros(n, int)
    score = np.zeros((periods, n))
    risk = np.zeros((len(asked), n))
    for number, (fitted, held, strata) in enumerate(_fits(state, rows, folds)):
        causes = Causes(fitted)
        fold[held] = number
        for part in np.array_split(np.arange(len(held)), -(-len(held) // _ROWS_AT_ONCE)):
            at = held[part]
            own = rows.readings.take(at), strata[part], entry[at]
            score[:, at], risk[:, at] = _predicted(causes, cause, asked, *own)
        own_fit = fitted.causes[cause]
        score[:, held] += (own_fit.cohort.centre - state.cohort.centre) @ own_fit.estimate.coef
    # A score is compared only with those of its own period, stratum and fold. Very small folds hold
    # too few pairs, and are taken together.
    fold *= len(first) >= _SMALL_FOLD * (fold.max() + 1)
    edges = np.r_[-np.inf, state.cohort.terms.cuts, np.inf]
    period, row = np.nonzero((entry < edges[1:, None]) & (edges[:-1, None] < cohort.time))
    pairs = concordance(
        np.maximum(entry[row], edges[period]),
        np.minimum(cohort.time[row], edges[period + 1]),
        event[row] & (cohort.time[row] <= edges[period + 1]),
        score[period, row],
        cohort.weights[row],
        (fold * (rows.strata.max() + 1) + rows.strata)[row],
    )
    each = list(zip(asked.tolist(), risk[:, first], strict=True))
    groups = [accuracy.calibration(outcomes, *own, level) for own in each]
    brier = pd.DataFrame([accuracy.brier(outcomes, *own) for own in each])
    return Judged(pairs, brier, pd.concat(groups, ignore_index=True))


def _own(state: FitState) -> _Rows:
    cohort = uncut(state.cohort)
    strata = cohort.stratum
    return _Rows(cohort, Readings.of(cohort), strata)


def _other(state: FitState, data: Any) -> _Rows:
    """Their follow-up is read as the cohort's was."""
    cohort = state.cohort
    options = state.options
    unused = (*ERROR_OPTIONS, "error_var_se", "periods", "ties", "estimator", "strata", "offset")
    changes: dict[str, Any] = dict.fromkeys([*unused, "calibration_predictors"])
    changes |= {"covariates": (), "error_model": "classical", "read": shared_reading(options)}
    if options.entry is not None:
        changes["sampling"] = "left-truncated"
    with new_table(data, cohort, options, options.cluster, measured=True) as table:
        if options.onset is None:
            changes["date_order"] = None  # it was that of the formula's dates
        if options.entry is None or options.cluster is None or not table.has(options.cluster):
            changes["cluster"] = None
        follow_up, _ = prepare(data, dataclasses.replace(options, **changes), to_fit=False)
        new, scale = measured_rows(table, cohort, options)
    warn(*(f"In the new data: {note}" for note in follow_up.notes))
    offset = None if cohort.offset is None else new.offset
    readings = Readings(new.variables, offset, scale, new.strata).take(follow_up.rows)
    return _Rows(follow_up, readings, new.strata[follow_up.rows])


def _fits(state: FitState, rows: _Rows, folds: Any) -> Iterator[tuple[FitState, Indices, Indices]]:
    """Each fit, the rows that it is judged on, and their strata as it has them."""
    if folds is None:
        yield state, np.arange(len(rows.strata)), rows.strata
        return
    cohort = state.cohort
    own = rows.follow_up
    units = np.arange(len(own.x)) if own.cluster is None else own.cluster
    folds = whole_number("folds", folds, 2, int(units.max()) + 1)
    rng = np.random.default_rng([state.options.seed, Stream.FOLDS])
    fold = rng.permutation(units.max() + 1)[units] % folds
    options = dataclasses.replace(state.options, variance="sandwich", checkpoint=None)
    for number in range(folds):
        kept = fold != number
        training = take(
            cohort, np.flatnonzero(kept if cohort.whole is None else kept[cohort.whole])
        )
        try:
            if training.strata_labels != cohort.strata_labels:
                raise DataError("A stratum lies wholly within it.")
            check_rank(training.x, training.terms.names, training.strata)
            fitted = corrections.fit(training, options)
        except (ConvergenceError, DataError) as error:
            raise type(error)(f"Without fold {number + 1} there is no fit. {error}") from None
        yield fitted, np.flatnonzero(~kept), rows.strata[~kept]


def _predicted(
    causes: Causes, cause: int, horizons: Floats, readings: Readings, strata: Indices, entry: Floats
) -> tuple[Floats, Floats]:
    """Each row's mean score (periods, n), and its risk (horizons, n) from its entry on."""
    found = possible_values(causes.models[0].state, readings, strata, entry, _COPIES)
    offset = np.resize(0 if readings.offset is None else readings.offset, len(found.x))
    score = causes.scores(found.x, offset).reshape(-1, *found.share.shape)

    def cumulative(times: Floats) -> Floats:
        heights = causes.heights[causes.positions_by_row(times, strata)]
        return causes.family.cumulative(score + heights[:, None])

    at_entry = cumulative(entry)
    chosen = causes.cause_of == cause
    lost = np.sum(at_entry - cumulative(found.since), axis=0)
    share = found.share * np.exp(lost.min(axis=0) - lost)
    share = share / share.sum(axis=0)
    copies = len(share)
    stacked = np.tile(strata, copies), score.reshape(len(score), -1), cause, np.tile(entry, copies)
    risks = []
    for horizon in horizons:
        failed = from_entry.within(causes, *stacked, horizon).failed[:, -1]
        risks.append(np.sum(share * failed.reshape(share.shape), axis=0))
    return np.sum(share * score[chosen], axis=1), np.array(risks)
