"""The fitted H as prediction needs it: monotone, centred, and with influences on demand."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Floats
from jaxlbs.inputs.wording import show
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.baseline import baseline, selectors
from jaxlbs.results.estimate import Estimate
from jaxlbs.results.family import Family

Indices = NDArray[np.intp]

_LARGE_COHORT = 20_000
_KEPT_CELLS = 2**22


class Fitted:
    """β and H of one fit. Scores and H are both taken at the cohort's median covariates.

    Influences are handed out one estimate at a time, so that callers can reduce them as they
    come and no n × K matrix is ever formed.
    """

    def __init__(self, analysis: Analysis, estimate: Estimate) -> None:
        self.analysis, self.estimate = analysis, estimate
        self.family = Family(analysis.options.r)
        self.times, self.centre = analysis.space.event_times, analysis.space.centre
        self.batch = 64 if len(analysis.cohort.x) <= _LARGE_COHORT else 8
        self._levels: Floats | None = None
        self._kept: dict[int, Floats] = {}

    @property
    def levels(self) -> Floats:
        """H at each event time, and then -∞, so that the index -1 means 'before any event'.

        Every call for influences finds it too, so make that call first where the order is free.
        """
        if self._levels is None:
            next(self.influences([np.zeros(len(self.times))]))
        assert self._levels is not None
        return self._levels

    def span(self, stratum: int) -> Indices:
        """The indices of a stratum's event times."""
        own = np.arange(*np.searchsorted(self.analysis.space.event_strata, [stratum, stratum + 1]))
        if not len(own):
            label = show(self.analysis.cohort.strata_labels[stratum])
            raise DataError(
                f"The stratum {label} has no events, so its survival cannot be estimated. Merge "
                "it with another."
            )
        return own

    def influences(self, functionals: Iterable[Floats]) -> Iterator[Floats]:
        """The influences (units,) of ``functional @ H`` for each functional (K,), β's included."""
        waiting, through_centre = iter(functionals), self.estimate.influence @ self.centre
        # A short batch is a second program to compile, which pays only against SIMEX's refits.
        may_be_short = self.analysis.is_simex
        while batch := list(itertools.islice(waiting, self.batch)):
            rows = np.zeros((len(batch) if may_be_short else self.batch, len(self.times)))
            rows[: len(batch)], may_be_short = batch, False
            values, influence = baseline(self.analysis, self.estimate, rows)
            if self._levels is None:
                centred = self._monotone(values) + self.centre @ self.estimate.coef
                self._levels = np.append(centred, -np.inf)
            for column, functional in zip(influence.T, batch, strict=False):
                yield column + through_centre * functional.sum()

    def influences_at(self, indices: Indices) -> Iterator[Floats]:
        """The same for these entries of H. A small cohort's are kept for later calls."""
        wanted = indices.tolist()
        if len(self.estimate.influence) * len(self.times) > _KEPT_CELLS:
            return self.influences(self._selectors(wanted))
        missing = sorted(set(wanted) - self._kept.keys() - {-1})
        self._kept.update(zip(missing, self.influences(self._selectors(missing)), strict=True))
        nothing = np.zeros(len(self.estimate.influence))
        return (self._kept.get(index, nothing) for index in wanted)

    def _selectors(self, indices: list[int]) -> Iterator[Floats]:
        return (selectors(self.analysis, np.array([index]))[0] for index in indices)

    def _monotone(self, values: Floats) -> Floats:
        """The isotonic fit in each stratum."""
        if not self.analysis.is_simex:
            return values
        from scipy.optimize import isotonic_regression

        edges = np.flatnonzero(np.diff(self.analysis.space.event_strata)) + 1
        return np.concatenate([isotonic_regression(part).x for part in np.split(values, edges)])
