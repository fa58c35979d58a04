"""Fits that jaxlbs 0.2 saved, when the likelihood modelled the population at the time origin.

They open with the numbers that they had. Their H is a quadratic spline in log t: a stratum's height
at its middle knot, plus a ramp for each knot times the slope there.
"""

import dataclasses

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.corrections import likelihood
from jaxlbs.corrections.protocol import Baseline, Description, Retired
from jaxlbs.state import FitState

_FIT_AGAIN = (
    "This fit was made by the likelihood of jaxlbs 0.2, and should be fitted again. That "
    "modelled the true covariates in a population at the time origin. With delayed entry, any "
    "skewness or drift in them could then bias the coefficients badly, and the curves counted "
    "hazard from before the first entry. The numbers shown are those that were saved."
)


@dataclasses.dataclass(frozen=True)
class OldLikelihood(Retired):
    """The spline for H at x = 0 in each of S strata, and the mixture that was chosen.

    Attributes:
        knots: (S, knots), in log t.
        spline: (S, 1 + knots), the height at the middle knot, and then the slopes.
        influence: (units, S, 1 + knots), on those.
        shares: (components,), of the population in each normal.
        rises: (K,), of H from each event time to the next.
    """

    knots: Floats
    spline: Floats
    influence: Floats
    shares: Floats
    rises: Floats

    DECLARATION = likelihood.DECLARATION._replace(own_law=None)

    def baseline(self, state: FitState, functionals: Floats | None) -> Baseline:
        """From one event time to the next, H has the spline's value halfway between them."""
        times = state.design.times
        stratum = state.design.stratum
        gaps = np.where(np.diff(stratum, append=-1) == 0, np.diff(times, append=0), 0)
        basis = np.insert(_ramps(self.knots, stratum, times + gaps / 2).T, 0, 1, axis=1)
        wanted = len(stratum if functionals is None else functionals)
        influence = np.zeros((len(self.influence), wanted))
        for code in np.unique(stratum):
            here = stratum == code
            if functionals is None:
                influence[:, here] = self.influence[:, code] @ basis[here].T
            else:
                influence += self.influence[:, code] @ (functionals[:, here] @ basis[here]).T
        heights = np.sum(basis * self.spline[stratum], axis=1)
        return Baseline(heights, influence, self.rises / 2)

    def describe(self, state: FitState) -> Description:
        return likelihood.description(state, law="normal", follows="a mean linear in")


def with_its_warning(state: FitState) -> FitState:
    """The fit, with a warning if it is such a fit and has delayed entry."""
    entry = state.cohort.entry
    if not isinstance(state.details, OldLikelihood) or entry is None or not entry.any():
        return state
    return dataclasses.replace(state, warnings=tuple(dict.fromkeys([*state.warnings, _FIT_AGAIN])))


def _ramps(knots: Floats, codes: Indices, time: Floats) -> Floats:
    """(knots, n). They are 0 at the middle knot, and their sum rises by 4 across the knots."""
    its_knots = knots[codes].T
    gaps = np.diff(its_knots, axis=0)
    unit = (its_knots[-1] - its_knots[0]) / 4

    def areas(at: Floats) -> Floats:
        """The integrals of 1, and of functions that rise from 0 to 1 across each gap."""
        share = ((at - its_knots[:-1]) / gaps).clip(0, 1)
        return np.vstack([at, gaps * share**2 / 2 + np.maximum(at - its_knots[1:], 0)])

    return (
        -np.diff(areas(np.log(time)) - areas(its_knots[len(its_knots) // 2]), axis=0, append=0)
        / unit
    )
