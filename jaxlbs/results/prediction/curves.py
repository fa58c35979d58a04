"""Survival curves for given covariates, with pointwise intervals or simultaneous bands."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.baseline import positions
from jaxlbs.results.estimate import normal_quantile
from jaxlbs.results.prediction import limits
from jaxlbs.results.prediction.fitted import Fitted, Indices
from jaxlbs.results.prediction.profiles import (
    Profiles,
    errors,
    levels,
    past_last_event,
    standard_errors,
)


def survival_curves(
    fitted: Fitted, groups: Sequence[Profiles], times: Sequence[Floats], level: float, band: bool
) -> pd.DataFrame:
    """Each group's curves at its own times."""
    normal = normal_quantile(level)
    wanted = [
        np.maximum(positions(fitted.analysis, at, group.stratum), group.anchor)
        for group, at in zip(groups, times, strict=True)
    ]
    ranges = [limits.trusted_range(fitted, group.later) if band else None for group in groups]
    grids = list(map(_grid, groups, wanted, ranges))
    multipliers = limits.band_multipliers(fitted) if band else None
    found = errors(fitted, groups, grids, multipliers)
    frames = []
    for group, at, index, ends, grid, error in zip(
        groups, times, wanted, ranges, grids, found, strict=True
    ):
        curve = levels(fitted, group.score, group.anchor, grid)
        se = standard_errors(fitted, group.x, curve, error)
        reach = normal * se
        if ends and multipliers:
            trusted = (ends[0] <= grid) & (grid <= ends[1])
            for i, x in enumerate(group.x):
                moved = error.condensed + x @ multipliers.of_coef
                own = curve.now[i, :, None] * moved[1:] + curve.anchor[i, :, None] * moved[:1]
                reach[i] = limits.band_reach(multipliers, own, se[i], trusted, level)
        column = np.searchsorted(grid, index)
        low, high = limits.monotone_limits(curve.values, reach)
        survival, lower, upper = (
            np.where(at < group.since, 1, fitted.family.survival(part[:, column]))
            for part in (curve.values, high, low)
        )
        lower[:, (at == group.since) & (index == group.anchor)] = 1
        columns = {"time": at, "survival": survival, "lower": lower, "upper": upper}
        late = past_last_event(fitted, group.stratum, at)
        frames.append(long_frame(group.rows, **columns, past_last_event=late))
    return in_row_order(frames)


def _grid(group: Profiles, wanted: Indices, ends: tuple[int, int] | None) -> Indices:
    """The event times asked for, and those that lend limits to times with none of their own."""
    first, last = ends or group.later[[0, -1]]
    return np.union1d(wanted, np.clip(wanted, first, last))


def long_frame(rows: Indices, **columns: np.ndarray) -> pd.DataFrame:
    """Columns that broadcast to (rows, m), unrolled row by row."""
    full = np.broadcast_arrays(rows[:, None], *columns.values())
    return pd.DataFrame(dict(zip(["row", *columns], map(np.ravel, full), strict=True)))


def in_row_order(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)
