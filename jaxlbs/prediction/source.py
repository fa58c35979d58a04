"""What every prediction is made from: the risks of some rows through time, with their influences.

There are five sources: rows with one score each, a person, a path of covariates, a history of
readings, and a population. Curves, quantiles, means and contrasts know only the methods here.
"""

import abc
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.prediction.causes import Causes
from jaxlbs.prediction.estimates import Estimates
from jaxlbs.prediction.predictor import thinned

SURELY = 1 - 1e-16
"""The largest risk that is not 1, and so has a finite cumulative hazard."""
FEW_STEPS = 63
"""A whole curve has exact limits at so many event times, where each time costs a solve for H."""


class Source(abc.ABC):
    """Rows whose curves start at one time, and can step at the same event times.

    A ``cause`` is the index of the one whose failures are counted, or None for all.

    Attributes:
        rows: Their positions in the new data.
        strata: The strata whose H they meet.
        since: The time that they are known to have survived to, or `FROM_THE_START`.
        counts_from_entry: Whether times are lengths from each subject's entry, and not from the
            origin.
    """

    counts_from_entry = False

    def __init__(self, causes: Causes, rows: Indices, strata: Sequence[int], since: float) -> None:
        self.causes = causes
        self.rows = rows
        self.strata = strata
        self.since = since

    @abc.abstractmethod
    def cumulative_hazard(self, times: Floats, cause: int | None) -> Iterator[Estimates]:
        """Minus the log of one less the risk by each time. It yields a block of times at once."""

    @abc.abstractmethod
    def at_every_step(self, cause: int | None) -> Iterator[Floats]:
        """The same at all of `times`, without influences. It yields one row at once."""

    @abc.abstractmethod
    def mean_risk(self, times: Floats, weights: Floats, cause: int | None) -> Iterator[Estimates]:
        """The risks by successive event times, times weights (times, m); in blocks of the m."""

    @functools.cached_property
    def times(self) -> Floats:
        """The event times of any cause after `since`."""
        return self.causes.event_times(self.strata, self.since)

    @property
    def start(self) -> float:
        """The time from which the curves count."""
        return max(self.since, 0)

    @property
    def first_seen(self) -> float:
        """The same, or if it is later, the first time at which anyone is under observation."""
        cohort = self.causes.cohort
        if cohort.sampling != "left-truncated" or cohort.entry is None:
            return self.start
        return max(self.start, cohort.entry[np.isin(cohort.stratum, self.strata)].min())

    @property
    def exact_steps(self) -> int:
        """At how many event times a whole curve can afford exact limits."""
        return len(self.times) if self.causes.keeps_all else FEW_STEPS

    def past_last_event(self, times: Floats) -> Mask:
        last = min(self.causes.event_times([code], self.since)[-1] for code in self.strata)
        return times > last * (1 + TIE_TOLERANCE)

    def stretches(self, until: float) -> list[tuple[int, float, float]]:
        """The strata that the curves pass through by this time, each from when to when."""
        return [(code, self.start, until) for code in self.strata]


class OneCurve(Source):
    """A source of one row, whose influences are written out. It need only give its risks."""

    steps_for_influences = 512
    """Beyond so many event times, the influences on a mean take neighbouring steps together."""

    @abc.abstractmethod
    def risk(self, times: Floats, cause: int | None) -> Floats:
        """The chance of failure by each time."""

    @abc.abstractmethod
    def failures(
        self, times: Floats, cause: int | None = None, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Those chances (m,) with their influences (m, units); or their products with weights."""

    @property
    def steps_for_values(self) -> int:
        """Beyond so many event times, the mean itself takes neighbouring steps together."""
        return len(self.times)

    @property
    def exact_steps(self) -> int:
        return min(super().exact_steps, self.steps_for_influences)

    def cumulative_hazard(self, times: Floats, cause: int | None) -> Iterator[Estimates]:
        for block in self.causes.models[0].blocks(times):
            risk, influence = self.failures(block, cause)
            risk = np.minimum(risk, SURELY)
            yield Estimates.of_one(-np.log1p(-risk), influence / (1 - risk)[:, None])

    def at_every_step(self, cause: int | None) -> Iterator[Floats]:
        yield -np.log1p(-np.minimum(self.risk(self.times, cause), SURELY))

    def mean_risk(self, times: Floats, weights: Floats, cause: int | None) -> Iterator[Estimates]:
        for columns in self.causes.models[0].blocks(np.arange(weights.shape[1])):
            steps, merged = _merged(times, weights[:, columns], self.steps_for_values)
            values = self.risk(steps, cause) @ merged
            steps, merged = _merged(times, weights[:, columns], self.steps_for_influences)
            _, influence = self.failures(steps, cause, merged)
            yield Estimates.of_one(values, influence)


def _merged(times: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    """Cut the times into at most so many runs. Give each one's middle, and its summed weight."""
    starts = np.searchsorted(times, thinned(times, most))
    ends = np.append(starts[1:], len(times))
    return times[(starts + ends - 1) // 2], np.add.reduceat(weights, starts)
