"""Survival curves for given covariates, with pointwise intervals or simultaneous bands."""

from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.prediction import limits
from jaxlbs.prediction.predictor import Predictor, check_times, thinned
from jaxlbs.prediction.profiles import (
    Profiles,
    errors,
    linked,
    pointwise_reach,
    standard_errors,
    with_factor,
)

_MOST_POINTS = 20_000


def survival_curves(
    model: Predictor, group: Profiles, times: Any, level: float, band: bool
) -> pd.DataFrame:
    pointwise = Pointwise(model.estimate, level)
    at = thinned(model.times[group.later]) if times is None else check_times(times)
    index = np.maximum(positions(model.design, at, group.stratum), group.anchor)
    # Beside the event times asked for, those that lend limits to times with none of their own.
    first, last = limits.trusted_range(model, group.later) if band else group.later[[0, -1]]
    grid = np.union1d(index, np.clip(index, first, last))
    multipliers = limits.band_multipliers(model) if band else None
    error = errors(model, group.anchor, grid, pointwise, multipliers)
    curve = linked(model, group.score, group.anchor, grid)
    if multipliers:
        se = standard_errors(model, group.x, curve, error)
        reach, steps = np.empty_like(se), limits.half_steps(model)
        trusted = (first <= grid) & (grid <= last)
        for i, x in enumerate(group.x):
            moved = error.condensed + x @ multipliers.of_coef
            own = curve.now[i, :, None] * moved[1:] + curve.anchor[i, :, None] * moved[:1]
            reach[i] = limits.band_reach(multipliers, own, se[i], trusted, level)
        reach = pointwise.sides(reach, se, with_factor(model, group.x, curve, error, pointwise))
        reach += curve.now * steps[grid] - curve.anchor * steps[group.anchor]
    else:
        reach = pointwise_reach(model, group.x, curve, error, pointwise)
    column = np.searchsorted(grid, index)
    low, high = limits.monotone_limits(curve.values, reach)
    survival, lower, upper = (
        np.where(at < group.since, 1, model.family.survival(part[:, column]))
        for part in (curve.values, high, low)
    )
    lower[:, (at == group.since) & (index == group.anchor)] = 1
    columns = {"time": at, "survival": survival, "lower": lower, "upper": upper}
    late = model.past_last_event(group.stratum, at)
    return long_frame(group.rows, **columns, past_last_event=late)


def every_step(
    model: Predictor, group: Profiles, times: Any, level: float, band: bool
) -> pd.DataFrame:
    """The same for a picture: by default at all event times, since thinning would draw cliffs.

    Where that is too much work, the limits' distances from the curve are interpolated.
    """
    every = model.times[group.later]
    if times is not None or (model.keeps_all and len(group.rows) * len(every) <= _MOST_POINTS):
        return survival_curves(model, group, every if times is None else times, level, band)
    some = survival_curves(model, group, thinned(every), level, band)
    survival = model.family.survival(linked(model, group.score, group.anchor, group.later).values)
    columns = with_limits_between(some, every, survival)
    return long_frame(group.rows, **columns, past_last_event=np.array(False))


def with_limits_between(some: pd.DataFrame, every: Floats, survival: Floats) -> dict[str, Floats]:
    """Columns for curves (rows, times), with the limits of the same curves at fewer times."""
    columns, known = (
        {"time": every, "survival": survival},
        some["time"][: len(some) // len(survival)],
    )
    for side in ("lower", "upper"):
        gaps = (some[side] - some["survival"]).to_numpy().reshape(len(survival), -1)
        columns[side] = (survival + [np.interp(every, known, own) for own in gaps]).clip(0, 1)
    return columns


def long_frame(rows: Indices, **columns: np.ndarray) -> pd.DataFrame:
    """Columns that broadcast to (rows, m), unrolled row by row."""
    full = np.broadcast_arrays(rows[:, None], *columns.values())
    return pd.DataFrame(dict(zip(["row", *columns], map(np.ravel, full), strict=True)))
