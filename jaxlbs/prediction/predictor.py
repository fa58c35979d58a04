"""The fitted H as prediction needs it, with its influences and the times that it is asked at."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from jaxlbs import corrections
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.family import Family
from jaxlbs.common.memo import once
from jaxlbs.common.wording import show
from jaxlbs.corrections.protocol import KEPT_CELLS, Baseline
from jaxlbs.errors import DataError
from jaxlbs.state import FitState

_BLOCK_CELLS = 2**22


class Predictor:
    """β and H of one fit. Scores and H are both taken at the median covariates and offset.

    H's influences at every event time are found once and kept. Where units × times is too large
    for that, each call solves for those that it needs.
    """

    def __init__(self, state: FitState) -> None:
        self.state = state
        self.cohort = state.cohort
        self.options = state.options
        self.estimate = state.estimate
        self.design = state.design
        self.times = state.design.times
        self.family = Family(state.options.r)
        self.keeps_all = len(self.estimate.influence) * len(self.times) <= KEPT_CELLS

    @property
    def unsmoothed(self) -> Floats:
        """H at x = 0, as the correction gives it."""
        return _solved(self.state, self.keeps_all).values

    @functools.cached_property
    def baseline(self) -> Floats:
        """H's isotonic fit, and then -∞, so that the index -1 means 'before any event'."""
        parts = np.split(self.unsmoothed, np.flatnonzero(np.diff(self.design.stratum)) + 1)
        if any((np.diff(part) < 0).any() for part in parts):
            from scipy.optimize import isotonic_regression

            parts = [isotonic_regression(part).x for part in parts]
        typical = self.cohort.centre @ self.estimate.coef + self.cohort.offset_centre
        return np.append(np.concatenate(parts) + typical, -np.inf)

    def span(self, stratum: int) -> Indices:
        """The indices of a stratum's event times."""
        own = np.flatnonzero(self.design.stratum == stratum)
        if not len(own):
            raise DataError(
                f"The stratum {show(self.cohort.strata_labels[stratum])} has no events, so its "
                "survival cannot be estimated. Merge it with another."
            )
        return own

    @functools.cached_property
    def stray(self) -> Floats:
        """How far a smooth H strays from each step that stands for it, in `baseline`'s order."""
        stray = _solved(self.state, self.keeps_all).stray
        return np.append(np.broadcast_to(stray, len(self.times)), 0)

    def blocks(self, values: np.ndarray, each: int = 1) -> list[np.ndarray]:
        """Cut the values into runs, so that ``each`` columns of influences apiece fit in memory.

        One more column is left free, for H at the time survived to.
        """
        takes_a_solve = not (self.keeps_all or corrections.of(self.state).DECLARATION.keeps_h)
        cells = KEPT_CELLS if takes_a_solve else _BLOCK_CELLS
        columns = max(cells // len(self.cohort.x) - 1, 7)
        size = max(columns // each, 1)
        return np.split(values, range(size, len(values), size))

    def influence(self, functionals: Floats) -> Floats:
        """The influences (units, m) of ``functionals @ H``, β's included."""
        if self.keeps_all:
            at_zero = _solved(self.state, True).influence @ functionals.T
        else:
            at_zero = corrections.of(self.state).baseline(self.state, functionals).influence
        return at_zero + np.outer(functionals.sum(axis=1), self._of_median_score).T

    def influence_at(self, index: Indices) -> Floats:
        """The same for these entries of H. The index -1 has none."""
        if not self.keeps_all:
            return self.influence(1.0 * (index[:, None] == np.arange(len(self.times))))
        at_zero = _solved(self.state, True).influence[:, index]
        return (at_zero + self._of_median_score[:, None]) * (index >= 0)

    @functools.cached_property
    def _of_median_score(self) -> Floats:
        return self.estimate.influence @ self.cohort.centre


@once
def _solved(state: FitState, everywhere: bool) -> Baseline:
    """H, with the influences on all of it or on none."""
    functionals = None if everywhere else np.zeros((1, len(state.design.times)))
    return corrections.of(state).baseline(state, functionals)


def check_times(times: ArrayLike) -> Floats:
    """``times`` as a vector of finite numbers of at least 0."""
    try:
        given = np.atleast_1d(np.asarray(times))
        values = given.astype(float) if given.dtype.kind in "iufO" else np.array([np.nan])
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise DataError(
            "`times` must be one or more finite numbers of at least 0, counted from the time "
            "origin in the unit of the fit."
        )
    return values


def thinned(times: Floats, most: int = 64) -> Floats:
    """At most so many of these times, evenly spread by rank, with the first and the last."""
    return times[np.linspace(0, len(times) - 1, min(len(times), most)).round().astype(int)]


def spread(indices: Indices, most: int) -> Indices:
    """At most so many of these, closest at the ends, where curves and errors change fastest."""
    if len(indices) <= most:
        return indices
    places = (1 - np.cos(np.linspace(0, np.pi, most))) / 2
    return indices[np.arange(most) + (places * (len(indices) - most)).round().astype(int)]
