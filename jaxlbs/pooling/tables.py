"""Rubin's rules for the tables that each fit gives."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.effects.over_time import OverTime
from jaxlbs.errors import DataError
from jaxlbs.inference import rubin
from jaxlbs.inference.estimate import normal_quantile

Scale = tuple[Callable[[Any], Any], Callable[[Any], Any]]
"""The way to a scale on which an estimate is nearly normal, and the way back."""
SURVIVAL: Scale = lambda s: -np.log(-np.log(s)), lambda u: np.exp(-np.exp(-u))
RISK: Scale = lambda f: np.log(-np.log1p(-f)), lambda u: -np.expm1(-np.exp(u))
LOG: Scale = np.log, np.exp
PLAIN: Scale = np.asarray, np.asarray


def estimates(
    tables: Sequence[pd.DataFrame], column: str, scale: Scale, level: float
) -> pd.DataFrame:
    """One column of any prediction, with its limits.

    A fit's standard error is its limits' half-width over the normal quantile. So the widening that
    its limits have for a small sample is kept.
    """
    first = tables[0]
    labels = [name for name in ("row", "cause", "time", "horizon") if name in first]
    labels = [name for name in labels if name != column]
    if not all(table[labels].equals(first[labels]) for table in tables):
        raise DataError("The fits have different event times, so name the `times` to pool at.")

    def stacked(name: str) -> Floats:
        return np.array([table[name] for table in tables])

    forth, back = scale
    with np.errstate(all="ignore"):
        values = forth(stacked(column))
        lower = forth(stacked("lower"))
        upper = forth(stacked("upper"))
        se = (upper - lower) / (2 * normal_quantile(level))
        combined = rubin.combined(values, se**2, np.inf, level)
        pooled = {column: back(combined["coef"].to_numpy())}
        # Where one fit's limit is open, Rubin's rules give none, and the widest stands.
        for side, widest in ("lower", lower.min(axis=0)), ("upper", upper.max(axis=0)):
            pooled[side] = back(np.where(np.isfinite(combined[side]), combined[side], widest))
        if "se" in first:
            pooled["se"] = rubin.combined(values, stacked("se") ** 2, np.inf, level)[
                "se"
            ].to_numpy()
    means = {name: stacked(name).mean(axis=0) for name in ("at", "reference") if name in first}
    return first.assign(**pooled, **means)


def tests(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The mean of each ``statistic``, and the pooled ``p_value``."""
    both = pd.concat(tables).groupby(level=0, sort=False)
    return both.agg({"statistic": "mean", "p_value": rubin.p_value_of_tests})


def over_time(each: Sequence[OverTime], level: float) -> OverTime:
    """The first fit's residuals, about the pooled smooth."""
    first = each[0]
    if not all(own.smooth.index.equals(first.smooth.index) for own in each):
        raise DataError("The fits have different event times. Draw this for each of `fits`.")
    smooth = np.array([own.smooth for own in each])
    se = np.array([own.reach for own in each]) / normal_quantile(level)
    pooled = rubin.combined(
        smooth.reshape(len(each), -1), se.reshape(len(each), -1) ** 2, np.inf, level
    )

    def as_first(values: pd.Series) -> pd.DataFrame:
        cells = values.to_numpy().reshape(first.smooth.shape)
        return pd.DataFrame(cells, first.smooth.index, first.smooth.columns)

    return OverTime(
        first.residuals, as_first(pooled["coef"]), as_first(pooled["upper"] - pooled["coef"])
    )
