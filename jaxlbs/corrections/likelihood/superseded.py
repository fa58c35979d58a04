"""Fits that jaxlbs 0.2 saved, when the likelihood modelled the population at the time origin.

They open with the numbers that they had. Their H is a quadratic spline in log t: a stratum's height
at its middle knot, plus a ramp for each knot times the slope there.
"""

import dataclasses

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.corrections.protocol import Baseline
from jaxlbs.state import FitState


@dataclasses.dataclass(frozen=True)
class SplineDetails:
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


def outdated(state: FitState) -> list[str]:
    """The warning that such a fit with delayed entry calls for."""
    entry = state.cohort.entry
    if not isinstance(state.details, SplineDetails) or entry is None or not entry.any():
        return []
    return [
        "This fit was made by the likelihood of jaxlbs 0.2, and should be fitted again. That "
        "modelled the true covariates in a population at the time origin. With delayed entry, any "
        "skewness or drift in them could then bias the coefficients badly, and the curves counted "
        "hazard from before the first entry. The numbers shown are those that were saved."
    ]


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    """From one event time to the next, H has the spline's value halfway between them."""
    details, times, stratum = state.details, state.design.times, state.design.stratum
    gaps = np.where(np.diff(stratum, append=-1) == 0, np.diff(times, append=0), 0)
    basis = np.insert(_ramps(details.knots, stratum, times + gaps / 2).T, 0, 1, axis=1)
    wanted = len(stratum if functionals is None else functionals)
    influence = np.zeros((len(details.influence), wanted))
    for code in np.unique(stratum):
        own = stratum == code
        if functionals is None:
            influence[:, own] = details.influence[:, code] @ basis[own].T
        else:
            influence += details.influence[:, code] @ (functionals[:, own] @ basis[own]).T
    return Baseline(
        np.sum(basis * details.spline[stratum], axis=1), influence, state.estimate.rises / 2
    )


def _ramps(knots: Floats, codes: Indices, time: Floats) -> Floats:
    """(knots, n). They are 0 at the middle knot, and their sum rises by 4 across the knots."""
    own = knots[codes].T
    gaps, unit = np.diff(own, axis=0), (own[-1] - own[0]) / 4

    def areas(at: Floats) -> Floats:
        """The integrals of 1, and of functions that rise from 0 to 1 across each gap."""
        share = ((at - own[:-1]) / gaps).clip(0, 1)
        return np.vstack([at, gaps * share**2 / 2 + np.maximum(at - own[1:], 0)])

    return -np.diff(areas(np.log(time)) - areas(own[len(own) // 2]), axis=0, append=0) / unit
