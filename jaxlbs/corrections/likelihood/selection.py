"""Choosing how many normals make up the law of the true covariates."""

from typing import NamedTuple

import numpy as np

from jaxlbs.arrays import Floats
from jaxlbs.core.starts import Standardised, first_start, split_start
from jaxlbs.corrections.likelihood.surface import Maximum, Surface

_MOST_COMPONENTS = 3
_ENOUGH_ROWS = 10_000
_SUSPECT = 6.0  # in large cohorts, the 5% point for a normal variable
_CLEAR = 6.0  # a gain for each new parameter that makes one more component worth a try


class Choice(NamedTuple):
    """The chosen maximum, and whether a larger mixture fitted better but had no maximum."""

    best: Maximum
    passes: int
    wanting: bool


def choose(surface: Surface, data: Standardised) -> Choice:
    """One normal; then, if it fails or looks amiss, further ones while AIC improves.

    A component too many costs little, and one too few leaves a bias, so the bar is low. In a
    large cohort a part of the rows makes the choice, and all of them the estimate.
    """
    if (step := len(data.rows.weights) // _ENOUGH_ROWS) > 1:
        part = surface.thinned(step)
        rough, passes, wanting = choose(part, data._replace(rows=part.rows))
        if rough.found and (best := surface.maximum(rough.layout, rough.at)).found:
            return Choice(best, passes + best.passes, wanting)
    layout, start = data.layout, first_start(np, data)
    best = surface.maximum(layout, start, thin=True)
    passes = best.passes
    if not layout.prone or (best.found and _misfit(best, data).max() < _SUSPECT):
        return Choice(best, passes, False)
    while layout.components < _MOST_COMPONENTS:
        start = split_start(np, layout.split(best.at if best.found else start), data)
        layout = layout._replace(components=layout.components + 1)
        larger = surface.maximum(layout, start, thin=True)
        passes += larger.passes
        gain = (larger.point.value - best.point.value) / (layout.size - best.layout.size)
        if not gain > 1:
            break
        if not larger.found:
            return Choice(best, passes, True)
        best = larger
        if gain < _CLEAR:
            break
    return Choice(best, passes, False)


def _misfit(normal: Maximum, data: Standardised) -> Floats:
    """Jarque and Bera's statistic for each variable, less the shape that truncation gives."""
    rows, point = data.rows, normal.point
    (cov,), coef = point.cov, normal.layout.split(normal.at).coef[: normal.layout.prone]
    error = np.diag(data.shared.error)[:, None] * rows.error_scale**2
    sd = np.sqrt(np.diag(cov)[:, None] + error[: len(cov)])
    t, link = point.residual / sd, (cov @ coef)[:, None] / sd
    skew = (t**3 - 3 * t - link**3 * point.selection[0]) @ rows.weights
    tails = (t**4 - 6 * t**2 + 3 - link**4 * point.selection[1]) @ rows.weights
    return (skew**2 / 6 + tails**2 / 24) / rows.weights.sum()
