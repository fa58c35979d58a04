"""Events that are known only to lie in an interval, as a sum over the times at which they may have.

The chance that the event lies in (L, R] is the integral of the chance of an exact time. With death,
someone who was never found may have fallen ill after the last visit, or not at all. So each row has
a few nodes, as it has for a listed variable, and every law of the true values serves as it stands.

The integral is in log time, by Gauss and Legendre's rule within *cells*, in which the hazard is
smooth and little of it is met.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.core.likelihood import design
from jaxlbs.core.likelihood.outcomes.exact_times import ExactTimes
from jaxlbs.core.likelihood.outcomes.transitions import Transitions
from jaxlbs.core.likelihood.records import led_by
from jaxlbs.corrections.true_values.normal import evenly_spread
from jaxlbs.inputs.cohort import Cohort

_HAZARD_A_CELL = 0.7
_LOG_TIME_A_CELL = 1.0
_MOST_CELLS_A_PIECE = 4
_BEFORE_THE_KNOTS = np.array([0.5, 0.25, 0.1])  # further cells begin so far before, as their range
_SHORT = 0.4  # a share of a cell that takes two nodes, and not three


class Onsets(NamedTuple):
    """Nodes, row by row: their row, their log weight and their follow-up."""

    row: Indices
    log_weight: Floats
    follow_up: Any


class IntervalTimes:
    """The follow-up of a cohort with `Intervals`, with its own cause first.

    Attributes:
        knots: Those of H.
        follow_up: That of each row, had its event come at some time in its interval. The search
            starts from there.
    """

    def __init__(self, cohort: Cohort) -> None:
        assert cohort.intervals is not None
        after, end, died = cohort.intervals
        entry = np.zeros(len(after)) if cohort.entry is None else cohort.entry
        time = design.after_the_origin(cohort.time, entry)
        after = np.where(after < cohort.time, after, time)
        cause = 1 * cohort.event if cohort.cause is None else cohort.cause
        self._strata = cohort.stratum
        self._died = died
        self._cause = cause if died is None else 1 * (cause == 1)
        self._causes = max(len(cohort.cause_labels), 1)
        self._order = np.array(led_by(cohort.own_cause - 1, self._causes))
        self._entry, self._after, self._exit = design.in_logs([entry, after, time])
        self._end = self._exit if end is None else np.log(np.maximum(end, time))

        rows = np.arange(len(time))
        found = self._cause > 0
        share = 0.02 + 0.96 * evenly_spread(len(time), 1)[:, 0]
        some_time = np.log(np.where(found, after + share * (time - after), time))
        spans, events = self._spans(rows, some_time, self._cause)
        at = self._knots(spans, events)
        self._knots_in_turn = design.with_rates(at, spans, events, self._strata)
        self.knots = self._knots_in_turn._replace(crude=self._knots_in_turn.crude[self._order])
        self.follow_up = self._follow_up(rows, some_time, self._cause)

    @functools.cached_property
    def onsets(self) -> Onsets:
        is_open = (self._after < self._exit) & ((self._cause > 0) | (self._died is not None))
        at_exit = np.flatnonzero(~is_open | (self._cause == 0))
        rows, times, log_weights = self._within(np.flatnonzero(is_open))
        cause = np.append(self._cause[at_exit], np.maximum(self._cause[rows], 1))
        times = np.append(self._exit[at_exit], times)
        log_weights = np.append(np.zeros(len(at_exit)), log_weights)
        rows = np.append(at_exit, rows)
        order = np.argsort(rows, kind="stable")
        follow_up = self._follow_up(rows[order], times[order], cause[order])
        return Onsets(rows[order], log_weights[order], follow_up)

    def _spans(self, rows: Indices, onset: Floats, cause: Indices) -> tuple[list[Floats], Mask]:
        """Each hazard's log exits and entries, and its events, had these rows left so and then."""
        well = np.stack([onset, self._entry[rows]])
        if self._died is None:
            return [well] * self._causes, cause == np.arange(1, 1 + self._causes)[:, None]
        ill = cause > 0
        died = self._died[rows]
        after = np.stack([self._end[rows], onset])
        return [well, well, after], np.stack([ill, died & ~ill, died & ill])

    def _follow_up(self, rows: Indices, onset: Floats, cause: Indices) -> Any:
        spans, events = self._spans(rows, onset, cause)
        kind = ExactTimes if self._died is None else Transitions
        times = spans[0] if self._died is None else np.array(spans)
        placed = design.located(self.knots, times, self._strata[rows])
        return kind(events.astype(float), *placed).in_order(self._order)

    def _knots(self, spans: list[Floats], events: Mask) -> Floats:
        """They reach to the last time at which any event may have come."""
        exits = np.concatenate([exit_ for exit_, _ in spans])
        at = design.place_knots(exits, events.ravel(), np.tile(self._strata, len(events)))
        possible = (self._cause > 0) | (self._died is not None)
        np.maximum.at(at[:, -1], self._strata[possible], self._end[possible])
        return at

    def _cells(self) -> Floats:
        """Their edges (strata, cells + 1)."""
        at, edges, crude = map(np.asarray, self._knots_in_turn)
        rates = np.exp(crude).sum(axis=0)
        lengths = np.diff(at)
        hazards = lengths * (rates[:, 1:] + rates[:, :-1]) / 2
        needed = np.maximum(hazards / _HAZARD_A_CELL, lengths / _LOG_TIME_A_CELL).max(axis=0)
        parts = np.ceil(needed).clip(1, _MOST_CELLS_A_PIECE).astype(int)
        cuts = [edges[:, :1], at[:, :1] - np.ptp(at, axis=1, keepdims=True) * _BEFORE_THE_KNOTS]
        for k, size in enumerate(parts):
            cuts.append(at[:, k, None] + lengths[:, k, None] * np.arange(1, 1 + size) / size)
        return np.hstack([*cuts[:2], at[:, :1], *cuts[2:]]).clip(edges[:, :1])

    def _within(self, rows: Indices) -> tuple[Indices, Floats, Floats]:
        """The nodes in these rows' intervals: each one's row, its log time and its log weight."""
        cells = self._cells()[self._strata[rows]]
        edges = cells.clip(self._after[rows, None], self._exit[rows, None])
        lengths = np.diff(edges)
        is_short = lengths < _SHORT * np.diff(cells)
        found = []
        for size, chosen in (2, is_short), (3, ~is_short):
            points, weights = np.polynomial.legendre.leggauss(size)
            row, cell = np.nonzero(chosen & (lengths > 0))
            half = lengths[row, cell, None] / 2
            times = edges[row, cell, None] + half * (1 + points)
            found.append((rows[row].repeat(size), times.ravel(), np.log(half * weights).ravel()))
        row, times, log_weights = map(np.concatenate, zip(*found, strict=True))
        return row, times, log_weights
