"""H as a rising spline in log t, for the likelihood. Built on the host, like any design.

Its slope is linear between knots and constant beyond them, so H is a stratum's height at its
middle knot plus a sum of ramps, each with the positive slope at one knot for its coefficient.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlbs.arrays import Floats

FEWEST_TIMES = 5
_OUTER = 0.02  # the share of event times beyond each end knot
_KNOTS = {0: 2, 30: 4, 500: 7, 5000: 10}  # by the least number of events in an average stratum


class SplineDesign(NamedTuple):
    """Follow-up as the likelihood reads it. The last axis is that of the n rows.

    Attributes:
        event, delayed: (n,), 1 for an event, and for an entry after the origin.
        stratum: (strata, n), 1 for the row's own.
        exit, entry: (knots, n), the ramps at those times.
        slope: (knots, n), the ramps' derivatives in log t at exit.
        trend: (n,), the entry time, standardised.
    """

    event: Floats
    delayed: Floats
    stratum: Floats
    exit: Floats
    entry: Floats
    slope: Floats
    trend: Floats


def spline_design(
    time: ArrayLike,
    event: ArrayLike,
    entry: ArrayLike | None = None,
    *,
    strata: ArrayLike | None = None,
) -> SplineDesign:
    """The design for `likelihood`. Exit times are positive, and ``strata`` are codes from 0."""
    time, event = np.asarray(time, float), np.asarray(event, bool)
    entry = np.zeros_like(time) if entry is None else np.asarray(entry, float)
    codes = np.zeros(len(time), int) if strata is None else np.asarray(strata, int)
    if not ((time > 0) & (entry >= 0) & (entry <= time)).all():
        raise ValueError("Every exit time must be positive, and every entry from 0 to its exit.")
    knots = place_knots(time, event, codes)
    at_exit, slope = ramps(knots, codes, time)
    at_entry = ramps(knots, codes, np.where(entry > 0, entry, time))[0]
    trend = entry.clip(*np.quantile(entry, [0.01, 0.99]))
    trend = (trend - trend.mean()) / trend.std() if np.ptp(trend) > 0 else 0 * trend
    stratum = 1.0 * (codes == np.arange(len(knots))[:, None])
    delayed = (entry > 0).astype(float)
    return SplineDesign(event.astype(float), delayed, stratum, at_exit, at_entry, slope, trend)


def place_knots(time: Floats, event: np.ndarray, codes: np.ndarray) -> Floats:
    """(strata, knots) in log t: quantiles of the distinct event times, more of them in more data.

    A stratum with too few times of its own borrows the whole cohort's.
    """
    pooled = np.unique(np.log(time[event]))
    if len(pooled) < FEWEST_TIMES:
        raise ValueError(f"A spline for H needs at least {FEWEST_TIMES} distinct event times.")
    own = [np.unique(np.log(time[event & (codes == code)])) for code in range(codes.max() + 1)]
    size = max(knots for least, knots in _KNOTS.items() if event.sum() >= least * len(own))
    shares = np.linspace(_OUTER, 1 - _OUTER, min(size, len(pooled) // 2))
    return np.array([np.quantile(t if len(t) >= FEWEST_TIMES else pooled, shares) for t in own])


def ramps(knots: Floats, codes: np.ndarray, time: Floats) -> tuple[Floats, Floats]:
    """The ramps (knots, n) at these times, and their derivatives in log t.

    They are 0 at the middle knot, and their sum rises by 4 from the first knot to the last.
    """
    own, log = knots[codes].T, np.log(time)
    gaps, unit = np.diff(own, axis=0), (own[-1] - own[0]) / 4

    def steps(at: Floats) -> tuple[Floats, Floats]:
        """Functions that rise from 0 to 1 across each gap, after one that is 1; their integrals."""
        share = ((at - own[:-1]) / gaps).clip(0, 1)
        area = gaps * share**2 / 2 + np.maximum(at - own[1:], 0)
        return np.vstack([np.ones_like(at), share]), np.vstack([at, area])

    rise, area = steps(log)
    area -= steps(own[len(own) // 2])[1]
    return -np.diff(area, axis=0, append=0) / unit, -np.diff(rise, axis=0, append=0) / unit
