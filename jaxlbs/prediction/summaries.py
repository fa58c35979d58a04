"""A source's curves in one number each: quantiles, restricted means, and contrasts of two."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.errors import DataError
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.prediction.curves import Columns, whole_curves
from jaxlbs.prediction.estimates import Estimates
from jaxlbs.prediction.predictor import check_times
from jaxlbs.prediction.source import Source

MEASURES = ("risk-difference", "risk-ratio", "restricted-mean")


def quantiles(source: Source, probabilities: Any, level: float) -> Columns:
    """The first times at which each curve and its pointwise limits fall to 1 - probability."""
    wanted = "one or more numbers between 0 and 1, such as 0.5 for the median"
    asked = _between(probabilities, 0, 1, f"`probabilities` must be {wanted}")
    # A product limit can equal a probability, but for rounding.
    targets = source.causes.family.inverse(-np.log1p(-asked * (1 - 1e-12)))
    times = np.append(source.times, np.inf)
    reached = [
        [np.searchsorted(part, targets) for part in (curve.link, curve.high, curve.low)]
        for curve in whole_curves(source, level, band=False, cause=None)
    ]
    time, lower, upper = times[np.array(reached)].swapaxes(0, 1)
    return {
        "probability": asked,
        "time": np.where(np.isinf(time), np.nan, time),
        "lower": np.minimum(lower, source.times[-1]),
        "upper": upper,
        "past_last_event": np.isinf(time),
    }


def restricted_means(source: Source, horizons: Any, level: float) -> Columns:
    """The area under each curve up to each horizon, with limits on the logit of its share."""
    from scipy.special import expit, logit

    asked = check_horizons(horizons, source.start)
    pointwise = Pointwise(source.causes.models[0].estimate, level)
    parts = []
    for lost in _share_lost(source, asked, None):
        variance = np.maximum(lost.values * (1 - lost.values), 1e-300)
        lived = lost.mapped(-logit(lost.values), -1 / variance)
        below, above = lived.sides(pointwise)
        # Until the first event the curve is 1, and has no standard error to give a limit.
        lower = np.where(lived.se > 0, expit(lived.values - below), 0)
        parts.append([1 - lost.values, lower, expit(lived.values + above)])
    mean, lower, upper = np.concatenate(parts, axis=2) * (asked - source.start)
    late = source.past_last_event(asked)
    return {"horizon": asked, "mean": mean, "lower": lower, "upper": upper, "past_last_event": late}


def contrast(
    first: Source, second: Source, times: Floats, measure: str, cause: int | None, level: float
) -> Columns:
    """One row against another, by one of `MEASURES`, for failure from this cause or from any."""
    _check_contrast(first, times, measure)
    pointwise = Pointwise(first.causes.models[cause or 0].estimate, level)
    is_ratio = measure == "risk-ratio"
    summary = _time_lived if measure == "restricted-mean" else _risks
    parts = []
    for pair in zip(summary(first, times, cause), summary(second, times, cause), strict=True):
        at, reference = (estimates.values[0] for estimates in pair)
        one, other = map(_logarithm, pair) if is_ratio else pair
        difference = one.values[0] - other.values[0]
        lower, upper = pointwise.limits(difference, (one.influence() - other.influence()).T)
        parts.append([difference, lower, upper, at, reference])
    estimate, lower, upper, at, reference = np.hstack(parts)
    if is_ratio:
        if (no_events := np.minimum(at, reference) <= 0).any():
            raise DataError(
                f"No event is seen by time {times[no_events].max():g}, so the risks have no ratio. "
                "Ask for later times."
            )
        estimate, lower, upper = np.exp([estimate, lower, upper])
    limits = {"lower": lower, "upper": upper}
    return {"time": times, "estimate": estimate, **limits, "at": at, "reference": reference}


def _risks(source: Source, times: Floats, cause: int | None) -> Iterator[Estimates]:
    for cumulative in source.cumulative_hazard(times, cause):
        yield cumulative.mapped(-np.expm1(-cumulative.values), np.exp(-cumulative.values))


def _logarithm(risks: Estimates) -> Estimates:
    """A risk of 0 is taken as 1 here, and refused by the caller."""
    positive = np.where(risks.values > 0, risks.values, 1)
    return risks.mapped(np.log(positive), 1 / positive)


def _share_lost(source: Source, horizons: Floats, cause: int | None) -> Iterator[Estimates]:
    """The share of the time up to each horizon that is spent after failure: the mean risk."""
    reached = max(int(np.searchsorted(source.times, horizons.max())), 1)
    times = source.times[:reached]
    edges = np.minimum(np.append(times, np.inf)[:, None], horizons)
    return source.mean_risk(times, np.diff(edges, axis=0) / (horizons - source.start), cause)


def _time_lived(source: Source, horizons: Floats, cause: int | None) -> Iterator[Estimates]:
    spans = (horizons - source.start)[None]
    for lost in _share_lost(source, horizons, cause):
        span, spans = np.split(spans, [lost.values.shape[1]], axis=1)
        yield lost.mapped(span * (1 - lost.values), -span)


def _check_contrast(source: Source, times: Floats, measure: str) -> None:
    cohort = source.causes.cohort
    last = min(cohort.time[cohort.stratum == code].max() for code in source.strata)
    if times.min() <= source.start or times.max() > last * (1 + TIE_TOLERANCE):
        where = "" if cohort.strata is None else " in some stratum"
        raise DataError(
            f"`times` must lie after {source.start:g} and within the follow-up, which{where} ends "
            f"at {last:.6g}. They count from the time origin."
        )
    if measure == "restricted-mean" and times.max() <= source.times[0]:
        raise DataError(f"No event is seen before time {times.max():g}. Ask for later times.")


def check_horizons(given: Any, since: float) -> Floats:
    wanted = f"one or more finite times after {since:g}, counted from the time origin"
    return _between(given, since, np.inf, f"`horizons` must be {wanted}")


def _between(given: Any, low: float, high: float, wanted: str) -> Floats:
    with contextlib.suppress(DataError):
        values = check_times(given)
        if np.all((low < values) & (values < high)):
            return values
    raise DataError(f"{wanted}, not {given!r}.")
