"""H of a fit by the likelihood: Breslow's steps, with each row's expected relative risk.

As the error vanishes that risk is exp(x'β) under PH, so the curves become those of a Cox fit.
"""

import dataclasses

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.core.likelihood.model import Parameters
from jaxlbs.corrections.protocol import Baseline
from jaxlbs.execution.risk_sets import exposures, totals
from jaxlbs.inference.estimate import by_unit
from jaxlbs.state import FitState


@dataclasses.dataclass(frozen=True)
class RiskSets:
    """Row i is at risk at the K event times with ``start ≤ position < stop``.

    Attributes:
        stratum: (K,), that of each event time.
        events, risk: (n,), each row's event flag and expected relative risk, times its weight.
    """

    stratum: Indices
    start: Indices
    stop: Indices
    events: Floats
    risk: Floats

    def total(self, by_row: Floats) -> Floats:
        """Sums (K, m) over each risk set."""
        return totals(self.start, self.stop, len(self.stratum), by_row.T).T

    def accumulate(self, by_time: Floats, *, backwards: bool = False) -> Floats:
        """Running sums of (K, m) within each stratum."""
        parts, way = np.split(by_time, np.flatnonzero(np.diff(self.stratum)) + 1), 1 - 2 * backwards
        return np.concatenate([part[::way].cumsum(axis=0)[::way] for part in parts])

    def steps(self) -> tuple[Floats, Floats, Floats]:
        """Each (K, 1): the summed risk at each event time, the jump of exp(H), and exp(H)."""
        at_risk = self.total(self.risk[:, None])
        jumps = np.bincount(self.stop, self.events, len(at_risk) + 1)[1:, None] / at_risk
        return at_risk, jumps, self.accumulate(jumps)

    def influence(self, functionals: Floats) -> Floats:
        """Each row's influence (n, m) on ``functionals @ H``, with the relative risks held."""
        at_risk, jumps, cumulative = self.steps()
        by_event = self.accumulate(functionals.T / cumulative, backwards=True) / at_risk
        expected = self.risk * exposures(self.start, self.stop, (by_event * jumps).T)
        return self.events[:, None] * by_event[self.stop - 1] - expected.T


@dataclasses.dataclass(frozen=True)
class Details:
    """What a fit by the likelihood keeps, for K event times and P parameters.

    Attributes:
        heights: (K,), H at x = 0.
        slopes, error_slopes: (K, P) and (K, D): in the parameters, and in all in the error's.
        influence: (n, P), each row's on the parameters.
        knots, shares: (strata, knots), in log t; and (components,), of each part of the law.
        at, in_error: The parameters, and their slopes (P, D) in the error's.
    """

    risk_sets: RiskSets
    heights: Floats
    slopes: Floats
    error_slopes: Floats
    influence: Floats
    knots: Floats
    shares: Floats
    at: Parameters
    in_error: Floats


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    details = state.details
    functionals = np.eye(len(details.heights)) if functionals is None else functionals
    by_row = details.risk_sets.influence(functionals)
    by_row += details.influence @ (functionals @ details.slopes).T
    influence = by_unit(state.cohort, by_row, functionals @ details.error_slopes)
    return Baseline(details.heights, influence)
