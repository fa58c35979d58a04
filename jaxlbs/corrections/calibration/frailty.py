"""The part of the score that calibration leaves unknown, which acts as a normal frailty."""

import numpy as np

from jaxlbs.arrays import Floats
from jaxlbs.family import Family

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_MAX_PASSES = 100


def bias_share(r: float, variance: float, events: float) -> float:
    """About the share of β that is lost to a frailty of this variance, given the share of events.

    It adds to the spread of ε, whose information on its location is 1 / (1 + 2r). It tells only as
    the frail are used up, so hardly at all while events are rare.
    """
    return 1 - (1 + events * variance / (1 + 2 * r)) ** -0.5


def without_frailty(
    family: Family, marginal: Floats, variance: float
) -> tuple[Floats, Floats, Floats]:
    """The s at which E S(s + frailty) = S(marginal), with its slopes in that and the variance."""
    from scipy.special import logsumexp

    def averaged(link: Floats) -> tuple[Floats, Floats, Floats]:
        """The marginal link, and its slopes in s and in the variance."""
        each = family.cumulative(link[:, None] + np.sqrt(variance) * _NODES)
        share = _WEIGHTS / _WEIGHTS.sum()
        few = -np.log1p(np.maximum(np.expm1(-each) @ share, -0.5))
        total = np.where(few < 0.5, few, -logsumexp(-each, 1, share))
        hazard = family.hazard(each)
        pull = share * np.exp(total[:, None] - each) * hazard / family.hazard(total)[:, None]
        bend = np.sum(pull * (1 - (1 + family.r) * hazard), axis=1) / 2
        return family.inverse(total), pull.sum(axis=1), bend

    link = marginal.copy()
    for _ in range(_MAX_PASSES):
        value, slope, bend = averaged(link)
        link = link + (step := np.clip((marginal - value) / slope, -1, 1))
        if np.abs(step).max() < 1e-11:
            break
    return link, 1 / slope, -bend / slope
