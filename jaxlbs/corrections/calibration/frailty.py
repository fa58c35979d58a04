"""The part of the score that calibration leaves unknown, which acts as a normal frailty."""

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.family import Family

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_MAX_PASSES = 100


def score_bias(
    r: float, score: Floats, variance: Floats, events: float, weights: Floats
) -> tuple[float, Floats]:
    """Roughly, the share of β that a frailty takes, and how far it moves each row's centred score.

    It adds to the spread of ε, whose information on its location is 1 / (1 + 2r). That tells only
    as the frail are used up, so by the risk of those who fail, which exceeds the share of events.
    While that risk is low, a score also rises by half of its variance. H takes that up only where
    it is the same for all, which it is not inside an interaction.
    """
    spread = np.average(score**2 + variance, weights=weights)
    risk = events / (events + (1 - events) * np.exp(-spread))
    lost = 1 - (1 + risk * variance / (1 + 2 * r)) ** -0.5
    return float(np.average(lost, weights=weights)), (1 - risk) * variance / 2 - lost * score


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
