"""What a fit by the likelihood keeps, and H from it."""

import dataclasses

import numpy as np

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
    details, times, stratum = state.details, state.design.times, state.design.stratum
    following = np.where(np.diff(stratum, append=-1) == 0, np.roll(times, -1), times)
    basis = np.insert(ramps(details.knots, stratum, (times + following) / 2)[0].T, 0, 1, axis=1)
    wanted = len(times if functionals is None else functionals)
    influence = np.zeros((len(details.influence), wanted))
    for code in np.unique(stratum):
        own = stratum == code
        if functionals is None:
            influence[:, own] = details.influence[:, code] @ basis[own].T
        else:
            influence += details.influence[:, code] @ (functionals[:, own] @ basis[own]).T
    return Baseline(np.sum(basis * details.spline[stratum], axis=1), influence)
