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
        strata = np.full(len(values.x), stratum)
        self._before = Exposure(causes, strata, self._score, values.since[0], np.array([since]))
        survived = self._before.total[:, 0]
        weights = values.share[:, 0] * np.exp(survived.min() - survived)
        self._share = weights / weights.sum()

    def risk(self, times: Floats, cause: int | None) -> Floats:
        return self._share @ self._steps(cause).at(times)

    def failures(
        self, times: Floats, cause: int | None = None, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        chances = self._steps(cause).chances(times, self._share)
        by_copy, in_score, in_heights = chances if weights is None else chances.weighted(weights)
        risk = self._share @ by_copy
        in_log_share = self._share[:, None] * (by_copy - risk)
        score_before, heights_before = self._before.slopes(-in_log_share)
        in_coef = self.causes.in_coef(self._values.x, in_score + score_before)
        through_fit = self.causes.influence(in_heights + heights_before, in_coef)
        copies = self._values.copies
        through_law = copies.influence @ (copies.scores.T @ in_log_share)
        return risk, (through_fit + through_law).T

    def _steps(self, cause: int | None) -> Steps:
        product_limit = self.causes.cohort.has_no_covariates
        (stratum,) = self.strata
        return Steps(
            self.causes, stratum, self._score, cause, self.since, self.times, product_limit
        )


def people(
    state: FitState, rows: NewRows, since: Floats, scale: pd.DataFrame | None
) -> Iterator[Person]:
    """Each new row by itself. If they hold noisy readings, ``scale`` has the size of each error."""
    cohort = state.cohort
    if cohort.has_no_covariates and cohort.ties != "breslow":
        state = _by_breslow(state)
    causes = Causes(state)
    offset = None if cohort.offset is None else rows.offset
    for row in range(len(since)):
        alone = np.array([row])
        if scale is None:
            values = Possible.exactly(state, rows.x[alone], since[alone])
        else:
            readings = Readings(rows.variables, offset, scale, rows.strata).take(alone)
            values = possible_values(state, readings, rows.strata[alone], since[alone], _COPIES)
        yield Person(causes, row, int(rows.strata[row]), since[row], values, rows.offset[row])


@once
def _by_breslow(state: FitState) -> FitState:
    """A product limit needs jumps that are the events over those at risk, as Breslow's are."""
    first, *rivals = map(naive.by_breslow, state.causes)
    return dataclasses.replace(first, rivals=tuple(rivals))
