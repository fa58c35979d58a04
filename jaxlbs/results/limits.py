"""From levels and their errors to monotone limits, pointwise or simultaneous."""

import numpy as np

from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.fitted import Fitted, Indices
from jaxlbs.results.multipliers import Multipliers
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
    return Multipliers(len(fitted.estimate.influence), _BAND_RESAMPLES, fitted.analysis.draws.seed)


def band_reach(copies: Floats, se: Floats, trusted: np.ndarray, level: float) -> Floats:
    """The half-widths of an equal-precision band, from copies (times, resamples) of the error."""
    usable = trusted & (se > 0)
    if not usable.any():
        return np.full_like(se, np.nan)
    largest = np.abs(copies[usable] / se[usable, None]).max(axis=0)
    return np.where(usable, np.quantile(largest, level) * se, np.nan)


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
