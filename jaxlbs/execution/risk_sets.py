"""A cohort's event times, and who is at risk at each."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxlbs import core
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.constants import FROM_ONSET, Kind
from jaxlbs.common.memo import once
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.core.likelihood.design import SplineDesign
from jaxlbs.inputs.cohort import Cohort

_FINE_STEPS = 512


def design_of(cohort: Cohort, kind: Kind | None = None) -> core.Design:
    """The cohort's design, or one of another kind; without padding."""
    return _design(cohort, kind or cohort.design_kind)


@once
def _design(cohort: Cohort, kind: Kind) -> core.Design:
    follow_up = cohort.time, cohort.event, cohort.entry
    if cohort.is_after_illness:  # about right, which serves for the counts that it is asked for
        assert cohort.intervals is not None
        after, end, _ = cohort.intervals
        assert end is not None
        follow_up = end, cohort.event, np.where(cohort.cause == 1, (after + cohort.time) / 2, end)
    design = core.design(
        kind, *follow_up, strata=cohort.strata, ties=cohort.ties, competing=cohort.cause
    )
    return dataclasses.replace(design, delayed=kind not in FROM_ONSET)


class Steps(NamedTuple):
    """Fine steps that stand for a smooth H. Each rises to H at one of the ``edges``."""

    design: core.Design
    edges: Floats


@once
def fine_steps(cohort: Cohort) -> Steps:
    """They are spread evenly in time and among the events, and rise halfway between two edges."""
    design = design_of(cohort)
    entry = np.zeros(len(cohort.x)) if cohort.entry is None else cohort.entry
    last = np.where(cohort.failed, cohort.time, 0)
    if cohort.intervals is not None and cohort.intervals.end is not None:
        last = cohort.intervals.end
    edges = []
    times = []
    for code in np.unique(cohort.stratum[cohort.failed]):
        own = cohort.stratum == code
        even = np.linspace(entry[own].min(), last[own].max(), _FINE_STEPS)
        by_events = np.quantile(cohort.time[own & cohort.failed], np.linspace(0, 1, _FINE_STEPS))
        both = np.union1d(even, by_events)
        edges.append(both[1:])
        times.append(np.append((both[:-2] + both[1:-1]) / 2, both[-1]))
    stratum = np.repeat(np.unique(cohort.stratum[cohort.failed]), list(map(len, times)))
    keys = stratum + 1j * np.concatenate(times)  # pairs, which sort by stratum and then by time
    start, stop = np.searchsorted(
        keys, cohort.stratum + 1j * np.stack([entry, cohort.time]), "right"
    )
    on_the_steps = dataclasses.replace(
        design,
        times=keys.imag.copy(),
        stratum=stratum,
        stratum_start=np.searchsorted(stratum, np.arange(len(design.stratum_start))),
        event=np.where(cohort.event, (stop - 1).clip(0), len(keys)),
        start=start[None],
        stop=stop[None],
        efron=None,
    )
    return Steps(on_the_steps, np.concatenate(edges))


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
