"""The mean risk of the cohort's own subjects, each within some time of its own entry."""

from collections.abc import Iterator

import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.errors import DataError
from jaxlbs.prediction import from_entry
from jaxlbs.prediction.causes import FROM_THE_START, Chances, Jumps
from jaxlbs.prediction.estimates import Estimates
from jaxlbs.prediction.population import Population
from jaxlbs.prediction.population.sample import Sample
from jaxlbs.prediction.population.setting import Change
from jaxlbs.state import FitState

_ROWS_AT_ONCE = 8192
_STEPS = 24  # over which a mean time is summed


class _SampleFromEntry(Sample):
    def failed(self, times: Floats, cause: int | None) -> Floats:
        failed = np.zeros(len(times))
        for column, rows, jumps in self._spans(times, cause):
            failed[column] += self.share[rows] @ jumps.failed[:, -1]
        return failed

    def chances(self, times: Floats, cause: int | None) -> Chances:
        risk = np.zeros((len(self.share), len(times)))
        in_score = np.zeros((len(self._score[1]), *risk.shape))
        in_heights = np.zeros((len(self._causes.heights), len(times)))
        for column, rows, jumps in self._spans(times, cause):
            in_links = self.share[rows, None] * jumps.last_in_links()
            risk[rows, column] = jumps.failed[:, -1]
            in_score[:, rows, column] = in_links.sum(axis=2)
            in_heights[:, column] += np.bincount(
                jumps.index.ravel(), in_links.ravel(), len(in_heights)
            )
        return Chances(risk, in_score, in_heights)

    def _spans(self, times: Floats, cause: int | None) -> Iterator[tuple[int, Indices, Jumps]]:
        entry = np.tile(from_entry.entry_times(self._causes.cohort), self._copies)
        for rows in np.array_split(np.arange(len(entry)), 1 + len(entry) // _ROWS_AT_ONCE):
            own = self._strata[1, rows], self._score[1][:, rows], cause, entry[rows]
            for column, span in enumerate(times):
                yield column, rows, from_entry.within(self._causes, *own, span)


class Entrants(Population):
    """Its times are lengths from entry, so its curve is smooth and has no event times."""

    counts_from_entry = True
    sample = _SampleFromEntry

    def __init__(self, state: FitState, change: Change, spans: Floats) -> None:
        super().__init__(state, change, FROM_THE_START, "cohort")
        cohort = self.causes.cohort
        self._entry = from_entry.entry_times(cohort)
        followed = cohort.time - np.maximum(self._entry, 0)
        if spans.max() > followed.max():
            raise DataError(
                "Here `times` count from each subject's entry, so they must lie within the longest "
                f"follow-up, {followed.max():.6g}."
            )
        from_entry.check_reach(cohort, self.setting.strata, self._entry, spans.max())
        self.times = np.union1d(spans, np.linspace(0, spans.max(), _STEPS + 1))

    def mean_risk(self, times: Floats, weights: Floats, cause: int | None) -> Iterator[Estimates]:
        """Each step has the risk at its middle."""
        middles = (times + self.times[1 : len(times) + 1]) / 2
        return super().mean_risk(middles, weights, cause)

    def past_last_event(self, times: Floats) -> Mask:
        rows = self.causes.cohort, self.setting.strata, self._entry
        return np.array([from_entry.share_beyond(*rows, span) > 0.05 for span in times])

    def stretches(self, until: float) -> list[tuple[int, float, float]]:
        return []
