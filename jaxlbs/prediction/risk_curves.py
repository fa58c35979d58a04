"""A survival curve with its limits, from any smooth estimate of the chance of failure."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.prediction import limits
from jaxlbs.prediction.predictor import Predictor


def curve_of(
    model: Predictor,
    failures: Callable[[Floats], tuple[Floats, Floats]],
    spans: Sequence[Indices],
    times: Floats,
    level: float,
    band: bool,
    since: float = 0.0,
) -> pd.DataFrame:
    """The columns ``time``, ``survival``, ``lower`` and ``upper``.

    Args:
        failures: From m times to the chance of failure by each, and its influences (m, units).
        spans: The indices of the event times at which the curve may fall, by stratum.
    """
    family, pointwise = model.family, Pointwise(model.estimate, level)
    ends = [limits.trusted_range(model, own) if band else (own[0], own[-1]) for own in spans]
    first, last = model.times[np.ravel(ends)].min(), model.times[np.ravel(ends)].max()
    grid = np.union1d(times, np.clip(times, first, last))
    multipliers = limits.band_multipliers(model) if band else None
    parts, condensed = [], []
    for block in model.blocks(grid):
        values, influence = failures(block)
        se = np.linalg.norm(influence, axis=1)
        parts.append([values, se, pointwise.reach(influence.T, se), influence @ pointwise.factor])
        condensed += list(multipliers.condense(influence.T)) if multipliers else []
    failed, se, reach, with_factor = np.hstack(parts)
    risk = np.maximum.accumulate(failed.clip(0, 1 - 1e-16))
    cumulative = -np.log1p(-risk)
    if multipliers:
        trusted = (first <= grid) & (grid <= last)
        reach = limits.band_reach(multipliers, np.array(condensed), se, trusted, level)
    slope = np.where(risk > 0, (1 - risk) * family.hazard(cumulative), np.nan)
    sides = pointwise.sides(reach, se, with_factor) / slope
    low, high = limits.monotone_limits(family.inverse(cumulative), sides)
    column = np.searchsorted(grid, times)
    survival = 1 - risk[column]
    lower = np.where((times <= max(since, 0)) & (survival == 1), 1, family.survival(high[column]))
    columns = {"time": times, "survival": survival, "lower": np.minimum(lower, survival)}
    return pd.DataFrame(columns | {"upper": family.survival(low[column])})
