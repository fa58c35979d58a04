"""A survival curve in one number: its quantiles and its restricted means."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.baseline import check_times
from jaxlbs.results.estimate import normal_quantile
from jaxlbs.results.prediction.curves import in_row_order, long_frame
from jaxlbs.results.prediction.fitted import Fitted, Indices
from jaxlbs.results.prediction.limits import monotone_limits
from jaxlbs.results.prediction.profiles import (
    Profiles,
    errors,
    levels,
    past_last_event,
    standard_errors,
)

_KNOTS = 63  # with the anchor, one batch of influences
_SCORE_STEP = 0.125


def quantiles(
    fitted: Fitted, groups: Sequence[Profiles], probabilities: ArrayLike, level: float
) -> pd.DataFrame:
    """The first times at which the curve and its pointwise limits fall to 1 - probability."""
    normal, asked = normal_quantile(level), _check_probabilities(probabilities)
    targets = fitted.family.level(-np.log1p(-asked))
    grids, frames = [_knots(group.later) for group in groups], []
    for group, grid, error in zip(groups, grids, errors(fitted, groups, grids), strict=True):
        at_knots = levels(fitted, group.score, group.anchor, grid)
        se = standard_errors(fitted, group.x, at_knots, error)
        ranks, knot_ranks = np.log(group.later - group.anchor), np.log(grid - group.anchor)
        times = np.append(fitted.times[group.later], np.inf)
        found = np.empty((3, len(group.rows), len(asked)))
        for i in range(len(group.rows)):
            curve = levels(fitted, group.score[i : i + 1], group.anchor, group.later).values[0]
            low, high = monotone_limits(curve, normal * np.interp(ranks, knot_ranks, se[i]))
            found[:, i] = [times[np.searchsorted(part, targets)] for part in (curve, high, low)]
        time, lower, upper = found
        columns = {"probability": asked, "time": np.where(np.isinf(time), np.nan, time)}
        columns |= {"lower": np.minimum(lower, times[-2]), "upper": upper}
        frames.append(long_frame(group.rows, **columns, past_last_event=np.isinf(time)))
    return in_row_order(frames)


def _knots(indices: Indices) -> Indices:
    """Where the standard error is exact: closest at the ends, where it changes fastest."""
    if len(indices) <= _KNOTS:
        return indices
    spread = (1 - np.cos(np.linspace(0, np.pi, _KNOTS))) / 2
    return indices[np.arange(_KNOTS) + (spread * (len(indices) - _KNOTS)).round().astype(int)]


def _check_probabilities(probabilities: ArrayLike) -> Floats:
    try:
        values = check_times(probabilities)
    except DataError:
        values = np.zeros(1)
    if not np.all((values > 0) & (values < 1)):
        raise DataError(
            "`probabilities` must be one or more numbers between 0 and 1, such as 0.5 for the "
            f"median, not {probabilities!r}."
        )
    return values


def restricted_means(
    fitted: Fitted, groups: Sequence[Profiles], horizons: ArrayLike, level: float
) -> pd.DataFrame:
    """The area under each curve up to each horizon, with limits on the logit of its share."""
    from scipy.special import expit

    normal, asked = normal_quantile(level), _check_horizons(horizons, groups[0].since)
    of_coef = fitted.estimate.influence
    cases = [(group, _nodes(group.score)) for group in groups]
    columns = fitted.influences(
        _area(fitted, group, score, horizon)[1]
        for group, nodes in cases
        for horizon in asked
        for score in nodes
    )
    frames = []
    for group, nodes in cases:
        own = np.sum(group.x @ (of_coef.T @ of_coef) * group.x, axis=1)
        logit, se = np.empty((2, len(group.rows), len(asked)))
        for j, horizon in enumerate(asked):
            table = []
            for score, column in zip(nodes, columns, strict=False):
                value, slopes = _area(fitted, group, score, horizon)
                table.append([value, slopes.sum(), column @ column, *(column @ of_coef)])
            logit[:, j], slope, variance, *with_coef = _at(group.score, nodes, np.array(table)).T
            shared = np.sum(group.x * np.transpose(with_coef), axis=1)
            se[:, j] = np.sqrt(np.maximum(variance + 2 * slope * shared + slope**2 * own, 0))
        width, reach = asked - group.since, normal * se
        # Until the first event the curve is 1, and has no standard error to give a limit.
        lower = np.where(se > 0, width * expit(logit - reach), 0)
        result = {"horizon": asked, "mean": width * expit(logit), "lower": lower}
        result["upper"] = width * expit(logit + reach)
        late = past_last_event(fitted, group.stratum, asked)
        frames.append(long_frame(group.rows, **result, past_last_event=late))
    return in_row_order(frames)


def _check_horizons(horizons: ArrayLike, since: float) -> Floats:
    try:
        values = check_times(horizons)
    except DataError:
        values = np.zeros(1)
    if not np.all(values > since):
        raise DataError(
            f"`horizons` must be one or more finite times after {since:g}, counted from the time "
            f"origin, not {horizons!r}."
        )
    return values


def _area(fitted: Fitted, group: Profiles, score: float, horizon: float) -> tuple[float, Floats]:
    """The logit of the share of the time to the horizon that is survived, and its slope in H."""
    family, steps = fitted.family, np.append(group.anchor, group.later)
    widths = np.diff(np.minimum(np.r_[group.since, fitted.times[group.later], horizon], horizon))
    cumulative = family.cumulative(score + fitted.levels[steps])
    since = cumulative - cumulative[0]
    lived = widths * np.exp(-since)
    alive, lost = (max(part, 1e-300) for part in (lived.sum(), -widths @ np.expm1(-since)))
    lived[0] = -lived[1:].sum()
    slopes = np.zeros(len(fitted.levels))
    slopes[steps] = -lived * family.hazard(cumulative) * (1 / alive + 1 / lost)
    return np.log(alive) - np.log(lost), slopes[:-1]


def _nodes(score: Floats) -> Floats:
    """The distinct scores or, where that is less work, a grid fine enough to interpolate on."""
    distinct = np.unique(score)
    size = max(int(np.ptp(score) / _SCORE_STEP) + 2, 16)
    return distinct if len(distinct) <= size else np.linspace(distinct[0], distinct[-1], size)


def _at(score: Floats, nodes: Floats, table: Floats) -> Floats:
    if np.isin(score, nodes).all():
        return table[np.searchsorted(nodes, score)]
    from scipy.interpolate import CubicSpline

    return CubicSpline(nodes, table)(score)
