"""What a fit by the likelihood keeps, and H from it."""

import dataclasses

import numpy as np

from jaxlbs import core
from jaxlbs.arrays import Floats
from jaxlbs.core.splines import ramps
from jaxlbs.corrections.protocol import Baseline
from jaxlbs.state import FitState


@dataclasses.dataclass(frozen=True)
class Details:
    """The spline for H at x = 0 in each of S strata, and the mixture that was chosen.

    Attributes:
        knots: (S, knots), in log t.
        spline: (S, 1 + knots), the height at the middle knot, and then the slopes.
        influence: (units, S, 1 + knots), on those.
        shares: (components,), of the population in each normal.
    """

    knots: Floats
    spline: Floats
    influence: Floats
    shares: Floats


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    """Predictions hold H from one event time to the next, so each step takes its middle value."""
    details, stratum = state.details, state.design.stratum
    basis = _basis(details, state.design, 0.5)
    wanted = len(stratum if functionals is None else functionals)
    influence = np.zeros((len(details.influence), wanted))
    for code in np.unique(stratum):
        own = stratum == code
        if functionals is None:
            influence[:, own] = details.influence[:, code] @ basis[own].T
        else:
            influence += details.influence[:, code] @ (functionals[:, own] @ basis[own]).T
    return Baseline(np.sum(basis * details.spline[stratum], axis=1), influence)


def rises(details: Details, design: core.Design) -> Floats:
    """How far H rises over each step."""
    change = _basis(details, design, 1) - _basis(details, design, 0)
    return np.sum(change * details.spline[design.stratum], axis=1)


def _basis(details: Details, design: core.Design, share: float) -> Floats:
    """(K, 1 + knots), this share of the way from each event time to its stratum's next."""
    times, stratum = design.times, design.stratum
    gaps = np.where(np.diff(stratum, append=-1) == 0, np.diff(times, append=0), 0)
    return np.insert(ramps(details.knots, stratum, times + share * gaps)[0].T, 0, 1, axis=1)
