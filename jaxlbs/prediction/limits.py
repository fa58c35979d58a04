"""From values and their errors to monotone limits, pointwise or simultaneous."""

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.execution.risk_sets import at_risk
from jaxlbs.inference.multipliers import Multipliers
from jaxlbs.inference.small_sample import degrees_of_freedom
from jaxlbs.prediction.predictor import Predictor

_BAND_RESAMPLES = 2000
_ENOUGH = 10


def monotone_limits(values: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Limits for values that rise along the last axis, from their reach below and above (2, ...).

    A reach of NaN means that a value has no limits of its own.
    The truth rises too, so a lower limit holds at all later times and an upper one at all earlier.
    """
    known = np.isfinite(values) & np.isfinite(reach).all(axis=0)
    below, above = np.where(known, reach, 0)
    low, high = np.where(known, values - below, -np.inf), np.where(known, values + above, np.inf)
    return np.maximum.accumulate(low, -1), np.minimum.accumulate(high[..., ::-1], -1)[..., ::-1]


def band_multipliers(model: Predictor) -> Multipliers:
    return Multipliers(model.estimate.influence, _BAND_RESAMPLES, model.options.seed)


def band_reach(
    multipliers: Multipliers, condensed: Floats, se: Floats, trusted: np.ndarray, level: float
) -> Floats:
    """The half-widths of an equal-precision band, from condensed influences (times, groups).

    A band reaches far into the tails, where it matters that standard errors are estimated. So they
    are widened for leverage (HC3), and the critical value is read off Satterthwaite's t law.
    """
    from scipy.special import ndtr, stdtrit

    usable, reach = trusted & (se > 0), np.full_like(se, np.nan)
    if usable.any():
        unit = condensed[usable] / np.linalg.norm(condensed[usable], axis=1, keepdims=True)
        critical = np.quantile(np.abs(multipliers.copies(unit)).max(axis=0), level)
        df = degrees_of_freedom(unit.T**2)
        widening = np.linalg.norm(unit / (1 - multipliers.leverage), axis=1)
        reach[usable] = stdtrit(df, ndtr(critical)) * widening * se[usable]
    return reach


def half_steps(model: Predictor) -> Floats:
    """(K + 1,), how far a smooth H strays from each step that stands for it; then 0.

    A band must allow for it: it has to hold at the ends of the steps too.
    """
    rises = model.estimate.rises
    return np.append(np.zeros(len(model.times)) if rises is None else rises / 2, 0)


def trusted_range(model: Predictor, indices: Indices) -> tuple[int, int]:
    """The first and last of these successive event times at which a band can rest on normality.

    That takes ten events so far and ten subjects still at risk; in a tiny cohort, half of each.
    """
    events = np.bincount(model.design.event)[indices].cumsum()
    size = at_risk(model.design)[indices]
    first = int(np.argmax(events >= min(_ENOUGH, events[-1] / 2)))
    last = np.flatnonzero(size >= min(_ENOUGH, size.max() / 2))[-1]
    return int(indices[first]), int(indices[max(first, last)])
