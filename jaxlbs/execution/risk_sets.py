"""A cohort's event times, and who is at risk at each."""

import dataclasses

import numpy as np

from jaxlbs import core
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.constants import FROM_ONSET, Kind
from jaxlbs.common.memo import once
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.core.likelihood.design import SplineDesign
from jaxlbs.inputs.cohort import Cohort


def design_of(cohort: Cohort, kind: Kind | None = None) -> core.Design:
    """The cohort's design, or one of another kind; without padding."""
    return _design(cohort, kind or cohort.design_kind)


@once
def _design(cohort: Cohort, kind: Kind) -> core.Design:
    follow_up = cohort.time, cohort.event, cohort.entry
    design = core.design(
        kind, *follow_up, strata=cohort.strata, ties=cohort.ties, competing=cohort.cause
    )
    return dataclasses.replace(design, delayed=kind not in FROM_ONSET)


def spline_design_of(cohort: Cohort) -> SplineDesign:
    """The cohort's follow-up as the likelihood reads it."""
    competing = np.zeros(len(cohort.x), int)
    for code, rival in enumerate(cohort.rivals(), 1):
        competing[rival.event] = code
    return core.spline_design(
        cohort.time,
        cohort.event,
        cohort.entry,
        strata=cohort.strata,
        competing=competing,
        breaks=cohort.terms.cuts,
        ties=cohort.ties,
    )


def positions(design: core.Design, times: Floats, stratum: int) -> Indices:
    """The stratum's last event time at or before each time, as an index of H; -1 if none."""
    low, high = np.searchsorted(design.stratum, [stratum, stratum + 1])
    reached = np.searchsorted(design.times[low:high], times * (1 + TIE_TOLERANCE), "right")
    return np.where(reached > 0, low + reached - 1, -1)


def at_risk(design: core.Design) -> Floats:
    """How many subjects are at risk at each event time, whatever their weights."""
    return passed(design, design.start) - passed(design, design.stop)


def totals(start: Indices, stop: Indices, size: int, values: Floats) -> Floats:
    """Sums (m, K) of values (m, n) by risk set. They run backwards, so small ones stay exact."""
    change = [
        np.bincount(stop, own, size + 1) - np.bincount(start, own, size + 1) for own in values
    ]
    return np.cumsum(np.array(change)[:, :0:-1], axis=1)[:, ::-1]


def exposures(start: Indices, stop: Indices, by_time: Floats) -> Floats:
    """Sums (m, n) of values (m, K) over the event times at which each row is at risk."""
    total = np.pad(np.cumsum(by_time, axis=1), ((0, 0), (1, 0)))
    return total.take(stop, axis=1) - total.take(start, axis=1)


def passed(design: core.Design, edges: Indices) -> Floats:
    """How many subjects have this edge of their interval at or before each event time."""
    size = len(design.times)
    return np.bincount(edges.ravel(), design.share.ravel(), size)[:size].cumsum()
