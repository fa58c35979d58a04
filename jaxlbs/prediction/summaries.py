"""A survival curve in one number: its quantiles and its restricted means."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.errors import DataError
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.prediction.curves import long_frame
from jaxlbs.prediction.limits import monotone_limits
from jaxlbs.prediction.predictor import Predictor, check_times, spread
from jaxlbs.prediction.profiles import Profiles, errors, linked, pointwise_reach

_KNOTS = 63  # with the anchor, one batch of influences
_SCORE_STEP = 0.125


def quantiles(model: Predictor, group: Profiles, probabilities: Any, level: float) -> pd.DataFrame:
    """The first times at which the curve and its pointwise limits fall to 1 - probability."""
    pointwise = Pointwise(model.estimate, level)
    asked = check_probabilities(probabilities)
    targets = model.family.inverse(-np.log1p(-asked))
    grid = group.later if model.keeps_all else spread(group.later, _KNOTS)
    at_knots = linked(model, group.score, group.anchor, grid)
    error = errors(model, group.anchor, grid, pointwise)
    reach = pointwise_reach(model, group.x, at_knots, error, pointwise)
    ranks, knot_ranks = np.log(group.later - group.anchor), np.log(grid - group.anchor)
    times = np.append(model.times[group.later], np.inf)
    found = np.empty((3, len(group.rows), len(asked)))
    for i in range(len(group.rows)):
        curve = linked(model, group.score[i : i + 1], group.anchor, group.later).values[0]
        sides = np.array([np.interp(ranks, knot_ranks, side) for side in reach[:, i]])
        low, high = monotone_limits(curve, sides)
        found[:, i] = [times[np.searchsorted(part, targets)] for part in (curve, high, low)]
    time, lower, upper = found
    columns = {"probability": asked, "time": np.where(np.isinf(time), np.nan, time)}
    columns |= {"lower": np.minimum(lower, times[-2]), "upper": upper}
    return long_frame(group.rows, **columns, past_last_event=np.isinf(time))


def check_probabilities(given: Any) -> Floats:
    wanted = "one or more numbers between 0 and 1, such as 0.5 for the median"
    return _checked(given, 0, 1, f"`probabilities` must be {wanted}")


def check_horizons(given: Any, since: float) -> Floats:
    wanted = f"one or more finite times after {since:g}, counted from the time origin"
    return _checked(given, since, np.inf, f"`horizons` must be {wanted}")


def _checked(given: Any, low: float, high: float, wanted: str) -> Floats:
    with contextlib.suppress(DataError):
        if np.all(((values := check_times(given)) > low) & (values < high)):
            return values
    raise DataError(f"{wanted}, not {given!r}.")


def restricted_means(
    model: Predictor, group: Profiles, horizons: Any, level: float
) -> pd.DataFrame:
    """The area under each curve up to each horizon, with limits on the logit of its share."""
    from scipy.special import expit

    of_coef, nodes = model.estimate.influence, _nodes(group.score)
    pointwise = Pointwise(model.estimate, level)
    asked = check_horizons(horizons, group.since)
    heavy = np.hstack([pointwise.heaviest(own) for *_, own in _areas(model, group, [0], asked)])
    parts = []
    for which, values, slope, influence in _areas(model, group, nodes, asked):
        moments = np.sum(influence**2, axis=0), pointwise.factor @ influence, influence.T @ of_coef
        of_heavy = np.take_along_axis(influence, heavy[:, which], 0).T
        parts.append(np.column_stack([values, slope, *moments, of_heavy]))
    at_nodes = np.concatenate(parts).reshape(len(nodes), len(asked), -1)
    table = _at(group.score, nodes, at_nodes[..., : -len(heavy)])
    logit, slope, variance, with_factor = np.moveaxis(table[..., :4], 2, 0)
    own = np.sum(group.x @ (of_coef.T @ of_coef) * group.x, axis=1, keepdims=True)
    shared = np.sum(group.x[:, None] * table[..., 4:], axis=2)
    se = np.sqrt(np.maximum(variance + 2 * slope * shared + slope**2 * own, 0))
    width, reach = asked - group.since, np.empty_like(se)
    for k, units in enumerate(heavy.T):
        of_heavy = _at(group.score, nodes, at_nodes[:, k, -len(heavy) :]).T
        of_heavy = of_heavy + of_coef[units] @ group.x.T * slope[:, k]
        reach[:, k] = pointwise.reach(of_heavy, se[:, k], units)
    with_factor = with_factor + slope * (group.x @ (pointwise.factor @ of_coef))[:, None]
    below, above = pointwise.sides(reach, se, with_factor)
    # Until the first event the curve is 1, and has no standard error to give a limit.
    lower = np.where(se > 0, width * expit(logit - below), 0)
    result = {"horizon": asked, "mean": width * expit(logit), "lower": lower}
    result["upper"] = width * expit(logit + above)
    late = model.past_last_event(group.stratum, asked)
    return long_frame(group.rows, **result, past_last_event=late)


def _areas(
    model: Predictor, group: Profiles, scores: Any, horizons: Floats
) -> Iterator[tuple[Indices, Floats, Floats, Floats]]:
    """By blocks of (score, horizon): the horizon's place, the logit, its slope and influences."""
    for block in model.blocks(np.arange(len(scores) * len(horizons))):
        score, which = np.divmod(block, len(horizons))
        found = (
            _area(model, group, scores[i], horizons[k]) for i, k in zip(score, which, strict=True)
        )
        values, slopes = map(np.array, zip(*found, strict=True))
        yield which, values, slopes.sum(axis=1), model.influence(slopes)


def _area(model: Predictor, group: Profiles, score: float, horizon: float) -> tuple[float, Floats]:
    """The logit of the share of the time to the horizon that is survived, and its slope in H."""
    family, steps = model.family, np.append(group.anchor, group.later)
    widths = np.diff(np.minimum(np.r_[group.since, model.times[group.later], horizon], horizon))
    cumulative = family.cumulative(score + model.baseline[steps])
    since = cumulative - cumulative[0]
    lived = widths * np.exp(-since)
    alive, lost = (max(part, 1e-300) for part in (lived.sum(), -widths @ np.expm1(-since)))
    lived[0] = -lived[1:].sum()
    slopes = np.zeros(len(model.baseline))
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
