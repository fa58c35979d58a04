"""A coefficient against time, from scaled Schoenfeld residuals (Grambsch and Therneau 1994).

At each event the residual is its terms less their mean over those at risk, weighted by their
hazards. Scaled by the inverse of their mean covariance and added to β, its mean is about β(t). With
r > 0 a coefficient moves the hazard less as time goes on, and the scale allows for that.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.family import Family
from jaxlbs.common.regression import regress
from jaxlbs.corrections import naive
from jaxlbs.errors import DataError
from jaxlbs.execution.risk_sets import design_of, positions
from jaxlbs.inference.estimate import normal_quantile
from jaxlbs.inputs.follow_up.intervals import check_exact_times
from jaxlbs.prediction.predictor import Predictor, thinned
from jaxlbs.state import FitState

_MOST_CELLS = 2**24  # beyond so many rows × event times, means are interpolated
_FEWEST_TIMES = 128
_KNOTS = np.array([0, 1, 2, 3]) / 3
_FEWEST_EVENTS = 10


class OverTime(NamedTuple):
    """Each has a column for each term of the formula, and the event times as its index."""

    residuals: pd.DataFrame  # scaled, and with the coefficient added
    smooth: pd.DataFrame  # their natural spline in the rank of time, on 4 degrees of freedom
    reach: pd.DataFrame  # how far the spline's pointwise limits lie from it


def over_time(state: FitState, level: float) -> OverTime:
    """The residuals and their smooth curve. They are always those of the uncorrected fit."""
    check_exact_times(state.cohort, "The plot of an effect over time")
    state = naive.by_breslow(state.naive or state)
    cohort = state.cohort
    terms = state.cohort.terms
    rows = np.flatnonzero(state.cohort.event)
    if not len(terms.names) or len(np.unique(cohort.time[rows])) < _FEWEST_EVENTS:
        raise DataError(f"This needs covariates, and events at {_FEWEST_EVENTS} different times.")
    rows = rows[np.argsort(cohort.time[rows], kind="stable")]
    merge = np.eye(len(terms.plain_names))[terms.base]
    period = cohort.period
    x = cohort.x @ merge
    means, cov, pull = _risk_sets(state, x - np.median(x, axis=0))
    at = state.design.event[rows]
    scaled = np.linalg.solve(cov, (x[rows] - np.median(x, axis=0) - means[at]).T).T / pull[at, None]
    scaled += (terms.active * state.estimate.coef)[0 if period is None else period[rows]] @ merge
    basis = _natural_spline(pd.Series(cohort.time[rows]).rank(pct=True).to_numpy())
    found = regress(basis, scaled, cohort.weights[rows] * pull[at] ** 2)
    assert found is not None
    spread = np.einsum("ikp,ilp->pkl", found.influence, found.influence)
    reach = normal_quantile(level) * np.sqrt(np.einsum("ik,pkl,il->ip", basis, spread, basis))
    time = pd.Index(cohort.time[rows], name="time")
    parts = scaled, basis @ found.coef, reach
    return OverTime(*(pd.DataFrame(part, time, list(terms.plain_names)) for part in parts))


def _risk_sets(state: FitState, x: Floats) -> tuple[Floats, Floats, Floats]:
    """The means (K, p) of x; their mean covariance; and the log hazard's slope in the score."""
    cohort = state.cohort
    model = Predictor(state)
    family = Family(state.options.r)
    design = design_of(cohort, "right-censored" if cohort.entry is None else "left-truncated")
    unbiased = cohort.time if cohort.is_truncated and cohort.entry is None else 1
    score = cohort.score(state.estimate.coef)
    weights = cohort.weights / unbiased
    events = np.bincount(design.event, cohort.weights)[: len(design.times)]
    found = np.zeros((len(events), x.shape[1] + 1))
    by_row = np.zeros(len(x))  # each row's part in the mean second moment
    of_means = np.zeros((x.shape[1],) * 2)
    for code in np.unique(design.stratum):
        every = model.span(code)
        some = positions(
            design, thinned(design.times[every], max(_MOST_CELLS // len(x), _FEWEST_TIMES)), code
        )
        for k in some:
            first, last = np.searchsorted(design.stop[0], [k, every[-1] + 1], "right")
            rows = slice(first, last)  # they are sorted by their exits
            hazard = family.hazard(family.cumulative(score[rows] + model.baseline[k]))
            share = weights[rows] * hazard * (design.start[0, rows] <= k)
            share /= share.sum()
            mean = share @ x[rows]
            found[k, :-1] = mean
            found[k, -1] = 1 - family.r * share @ hazard
            stands_for = events[k] * events[every].sum() / events[some].sum()
            by_row[rows] += stands_for * share
            of_means += stands_for * np.outer(mean, mean)
        found[every] = np.transpose([np.interp(every, some, column) for column in found[some].T])
    return found[:, :-1], ((x.T * by_row) @ x - of_means) / events.sum(), found[:, -1]


def _natural_spline(u: Floats) -> Floats:
    cubes = np.maximum(u[:, None] - _KNOTS, 0) ** 3
    bends = (cubes[:, :-1] - cubes[:, -1:]) / (_KNOTS[-1] - _KNOTS[:-1])
    return np.column_stack([np.ones_like(u), u, bends[:, :-1] - bends[:, -1:]])
