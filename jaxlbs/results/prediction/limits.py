"""From levels and their errors to monotone limits, pointwise or simultaneous."""

import numpy as np

from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.multipliers import Multipliers
from jaxlbs.results.prediction.fitted import Fitted, Indices
from jaxlbs.results.risk_doubts import at_risk

_BAND_RESAMPLES = 2000
_ENOUGH = 10


def monotone_limits(levels: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Limits for levels that rise along the last axis; a reach of NaN means no limits of its own.

    The truth rises too, so a lower limit holds at all later times and an upper one at all earlier.
    """
    known = np.isfinite(levels) & np.isfinite(reach)
    reach = np.where(known, reach, 0)
    low, high = np.where(known, levels - reach, -np.inf), np.where(known, levels + reach, np.inf)
    return np.maximum.accumulate(low, -1), np.minimum.accumulate(high[..., ::-1], -1)[..., ::-1]


def band_multipliers(fitted: Fitted) -> Multipliers:
    return Multipliers(fitted.estimate.influence, _BAND_RESAMPLES, fitted.analysis.draws.seed)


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
        groups = max(unit.shape[1], 2)
        df = 2 / np.maximum(np.sum((unit * unit) ** 2, axis=1) - 1 / groups, 2 / (groups - 1))
        widening = np.linalg.norm(unit / (1 - multipliers.leverage), axis=1)
        reach[usable] = stdtrit(df, ndtr(critical)) * widening * se[usable]
    return reach


def trusted_range(fitted: Fitted, indices: Indices) -> tuple[int, int]:
    """The first and last of these successive event times at which a band can rest on normality.

    That takes ten events so far and ten subjects still at risk; in a tiny cohort, half of each.
    """
    space = fitted.analysis.space
    events = np.bincount(space.data.design.event)[indices].cumsum()
    size = at_risk(space)[indices]
    first = int(np.argmax(events >= min(_ENOUGH, events[-1] / 2)))
    last = np.flatnonzero(size >= min(_ENOUGH, size.max() / 2))[-1]
    return int(indices[first]), int(indices[max(first, last)])
