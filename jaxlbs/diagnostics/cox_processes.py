"""The cumulated residuals of `processes` under proportional hazards, where they have a closed form.

A process sums a_i·b_k·dM_ik over the rows i and the event times k, with M the martingale residuals.
Row i's influence on it is its own sum of (a_i - ā_k)·b_k·dM_ik, where ā is the mean among those at
risk, plus what it does through β (Lin, Wei and Ying 1993). Autodiff is the definition, and the
tests hold this to it. It takes a pass for each cut, where this takes one for them all.
"""

import functools

import numpy as np

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.diagnostics.processes import CUTS, Process, bins_of, scaled
from jaxlbs.execution.risk_sets import exposures, totals
from jaxlbs.inference.multipliers import Multipliers
from jaxlbs.state import FitState

_WIDEST = 20  # scores that differ by more could cancel in the running sums


def has_closed_form(state: FitState) -> bool:
    cohort = state.cohort
    is_cox = state.options.r == 0 and cohort.design_kind in ("left-truncated", "right-censored")
    return is_cox and float(np.ptp(cohort.score(state.estimate.coef))) < _WIDEST


class CoxProcesses:
    """The processes of one fit by Breslow's rule, with influences condensed by the multipliers."""

    def __init__(self, state: FitState, multipliers: Multipliers) -> None:
        from scipy import sparse

        cohort = state.cohort
        design = state.design
        self._state = state
        self._of_coef = multipliers.of_coef
        self._start, self._stop = np.asarray(design.start[0]), np.asarray(design.stop[0])
        self._size = len(design.times)
        self._x = cohort.centred

        weights = cohort.weights / cohort.weights.mean()
        score = cohort.score(state.estimate.coef)
        self._events = weights * cohort.event
        self._risk = weights * np.exp(score - score.max())
        sums = self._at_risk(np.vstack([np.ones(len(score)), self._x.T]))
        self._total = sums[0]
        self._tied = np.bincount(design.event, weights, self._size + 1)[:-1]
        self._jump = self._tied / self._total
        self._mean_x = sums[1:] / self._total

        # Sums of the rows by group, with their signs: as they stand, and by a place in time.
        unit = np.arange(len(score)) if cohort.cluster is None else cohort.cluster
        self._group, self._sign = multipliers.group[unit], multipliers.sign[unit]
        shape = len(multipliers.leverage), self._size + 1

        def by_time(values: Floats, place: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array((self._sign * values, (self._group, place)), shape)

        self._events_by_time = by_time(self._events, np.asarray(design.event))[:, :-1]
        self._edges = by_time(self._risk, self._stop) - by_time(self._risk, self._start)
        self._by_group = sparse.csc_array((self._sign, self._group, np.arange(len(score) + 1)))

    def over_time(self, column: Floats) -> Process:
        a = scaled(column)
        counted, expected, residuals = self._until_each_cut
        mean = self._at_risk(a[None])[0] / self._total
        by_group = self._by_group.copy()
        by_group.data *= a
        return self._process(
            values=a @ residuals,
            own=by_group @ residuals,
            in_coef=(self._x.T * a) @ expected,
            mean=mean[:, None] * counted,
        )

    def over_values(self, values: Floats) -> Process:
        from scipy import sparse

        n = len(values)
        bins = bins_of(values, values[self._state.design.share.any(axis=0)])
        in_bin = sparse.csc_array((np.ones(n), bins, np.arange(n + 1)), (CUTS + 1, n))
        expected = self._risk * exposures(self._start, self._stop, self._jump[None])[0]
        residuals = in_bin * (self._events - expected)

        def up_to_each_cut(by_bin: Floats) -> Floats:
            return np.cumsum(by_bin, axis=0)[:CUTS].T

        slots = self._size + 1
        at_stop, at_start = (
            np.bincount(bins * slots + edge, self._risk, (CUTS + 1) * slots).reshape(-1, slots)
            for edge in (self._stop, self._start)
        )
        at_risk = np.cumsum((at_stop - at_start)[:, :0:-1], axis=1)[:, ::-1]
        return self._process(
            values=up_to_each_cut(residuals.sum(axis=1)),
            own=up_to_each_cut((residuals @ self._by_group.T).toarray()),
            in_coef=up_to_each_cut((in_bin * expected) @ self._x),
            mean=up_to_each_cut(at_risk) / self._total[:, None],
        )

    def _process(self, values: Floats, own: Floats, in_coef: Floats, mean: Floats) -> Process:
        """From the sums with a_i, and from ā_k·b_k (K, cuts).

        Args:
            own: (groups, cuts), of a_i·b_k·dM_ik.
            in_coef: (p, cuts), of x_i·a_i·b_k times the expected events.
        """
        met = np.pad(np.cumsum(mean * self._jump[:, None], axis=0), ((1, 0), (0, 0)))
        with_mean = self._events_by_time @ mean - self._edges @ met
        slope = (self._mean_x * self._tied) @ mean - in_coef
        return Process(values, own - with_mean + self._of_coef.T @ slope)

    @functools.cached_property
    def _until_each_cut(self) -> tuple[Mask, Floats, Floats]:
        """Whether each event time counts (K, cuts); the rows' expected events, and residuals."""
        cohort = self._state.cohort
        design = self._state.design
        bins = bins_of(np.asarray(design.times), cohort.time[cohort.event])
        counted = bins[:, None] <= np.arange(CUTS)
        met = np.pad(np.cumsum(counted * self._jump[:, None], axis=0), ((1, 0), (0, 0)))
        expected = self._risk[:, None] * (met[self._stop] - met[self._start])
        residuals = -expected
        residuals[cohort.event] += (
            self._events[cohort.event, None] * counted[design.event[cohort.event]]
        )
        return counted, expected, residuals

    def _at_risk(self, values: Floats) -> Floats:
        return totals(self._start, self._stop, self._size, values * self._risk)
