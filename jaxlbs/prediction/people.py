"""A new row whose curve is more than a function of one score, and is built up from its jumps.

That is so with competing causes, with effects that change by period, for a row of noisy readings,
and for the product limits of Kaplan and Meier and of Aalen and Johansen.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.corrections import naive
from jaxlbs.corrections.true_values.readings import Readings
from jaxlbs.inputs.new_data import NewRows
from jaxlbs.prediction.causes import Causes, Exposure, Steps
from jaxlbs.prediction.estimates import Estimates
from jaxlbs.prediction.measured import Possible, possible_values
from jaxlbs.prediction.source import OneCurve
from jaxlbs.state import FitState

_COPIES = 256  # of a row that holds noisy readings


class Person(OneCurve):
    """A new row, as weighted copies with the true values that it may have; or as itself."""

    def __init__(
        self, causes: Causes, row: int, stratum: int, since: float, values: Possible, offset: float
    ) -> None:
        super().__init__(causes, np.array([row]), [stratum], since)
        self._values = values
        self._score = causes.scores(values.x, offset)

        # The copies' law is known at some earlier time. Survival since then reweights them.
        self._strata = np.full(len(values.x), stratum)
        until = np.array([since])
        self._before = Exposure(causes, self._strata, self._score, values.since[0], until)
        survived = self._before.total[:, 0]
        weights = values.share[:, 0] * np.exp(survived.min() - survived)
        self._share = weights / weights.sum()
        self._is_product_limit = causes.cohort.has_product_limit

    def cumulative_hazard(self, times: Floats, cause: int | None) -> Iterator[Estimates]:
        """That of all causes needs no jumps, and so stays exact where survival is all but 0."""
        if self._is_product_limit or (cause is not None and len(self.causes.models) > 1):
            yield from super().cumulative_hazard(times, cause)
            return
        share = self._share[:, None]
        for block in self.causes.models[0].blocks(times):
            after = Exposure(self.causes, self._strata, self._score, self.since, block)
            least = np.min(after.total, axis=0, where=share > 0, initial=np.inf)
            beyond = np.maximum(after.total - least, 0)
            surviving = share * np.exp(-beyond)
            survivors = surviving / surviving.sum(axis=0)
            in_score, in_heights = after.slopes(survivors)
            influence = self._influence(in_score, in_heights, share - survivors)
            total = least - np.log(surviving.sum(axis=0) / share.sum())
            yield Estimates.of_one(total, influence)

    def risk(self, times: Floats, cause: int | None) -> Floats:
        return self._share @ self._steps(cause).at(times)

    def failures(
        self, times: Floats, cause: int | None = None, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        chances = self._steps(cause).chances(times, self._share)
        by_copy, in_score, in_heights = chances if weights is None else chances.weighted(weights)
        risk = self._share @ by_copy
        in_log_share = self._share[:, None] * (by_copy - risk)
        return risk, self._influence(in_score, in_heights, in_log_share)

    def _influence(self, in_score: Floats, in_heights: Floats, in_log_share: Floats) -> Floats:
        """The influences (m, units) on what has these slopes in the scores, H and the shares."""
        score_before, heights_before = self._before.slopes(-in_log_share)
        in_coef = self.causes.in_coef(self._values.x, in_score + score_before)
        through_fit = self.causes.influence(in_heights + heights_before, in_coef)
        copies = self._values.copies
        through_law = copies.influence(copies.scores.T @ in_log_share)
        return (through_fit + through_law).T

    def _steps(self, cause: int | None) -> Steps:
        (stratum,) = self.strata
        return Steps(
            self.causes, stratum, self._score, cause, self.since, self.times, self._is_product_limit
        )


def people(
    state: FitState, rows: NewRows, since: Floats, scale: pd.DataFrame | None
) -> Iterator[Person]:
    """Each new row by itself. If they hold noisy readings, ``scale`` has the size of each error."""
    cohort = state.cohort
    if cohort.has_product_limit and cohort.ties != "breslow":
        state = _by_breslow(state)
    causes = Causes(state)
    offset = None if cohort.offset is None else rows.offset
    for row in range(len(since)):
        alone = np.array([row])
        if scale is None:
            values = Possible.exactly(rows.x[alone], since[alone])
        else:
            readings = Readings(rows.variables, offset, scale, rows.strata).take(alone)
            values = possible_values(state, readings, rows.strata[alone], since[alone], _COPIES)
        yield Person(causes, row, int(rows.strata[row]), since[row], values, rows.offset[row])


@once
def _by_breslow(state: FitState) -> FitState:
    """A product limit needs jumps that are the events over those at risk, as Breslow's are."""
    first, *rivals = map(naive.by_breslow, state.causes)
    return dataclasses.replace(first, rivals=tuple(rivals))
