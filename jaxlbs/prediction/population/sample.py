"""The mean chance of failure over weighted copies of a cohort, with its derivatives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.corrections.true_values.readings import Copies, unknown_numbers
from jaxlbs.inputs.measurement.perturbation import slopes
from jaxlbs.prediction.causes import FROM_THE_START, Causes, Chances, Exposure, Steps, check_scores
from jaxlbs.prediction.population.sampling import SamplingWeights
from jaxlbs.prediction.population.setting import Setting
from jaxlbs.prediction.predictor import thinned

_BLOCK_CELLS = 2**18
_MOST_CELLS = 2**20  # beyond so many rows × event times, steps are merged
_FEWEST_STEPS = 256


class Average(NamedTuple):
    """The chance of failure by m times, and its derivatives."""

    failed: Floats  # (m,)
    by_row: Floats  # (n, m), in the logarithms of the case weights
    coef: Floats  # (J, p, m)
    heights: Floats  # (heights, m), in those of `Causes`
    law: Floats  # (k, m), in the estimates from which the copies were drawn


class Sample:
    """Copies of the cohort, weighted to stand for the population.

    A first axis of length 2 has the rows as they were when sampled, and as they are set.

    Args:
        noise: If the copies are pseudo-data, as `averages.pseudo_data` gives it.
        source: Whether they stand for the population's survivors to ``since``, or for the cohort.
    """

    def __init__(
        self,
        causes: Causes,
        copies: Copies,
        noise: Floats | None,
        setting: Setting,
        since: float,
        source: bool,
    ) -> None:
        cohort = causes.cohort
        frame = copies.variables
        fixed = setting.fixed
        self._causes = causes
        self._scores = copies.scores
        self._noise = noise
        self._since = since
        self._copies = len(frame) // len(cohort.x)
        self._strata = np.tile([cohort.stratum, setting.strata], self._copies)
        seen = cohort.variables[[name for name in unknown_numbers(cohort) if name not in fixed]]

        def terms(frame: pd.DataFrame) -> list[Floats]:
            as_sampled = cohort.terms.rebuild(frame, seen)
            if not (fixed or setting.shift):
                return [as_sampled, as_sampled]
            return [as_sampled, cohort.terms.rebuild(setting.applied(frame), seen)]

        def scores(frame: pd.DataFrame) -> Floats:
            return np.stack([causes.scores(x, 0) for x in terms(frame)])

        offset = np.resize(0 if cohort.offset is None else cohort.offset, len(frame))
        self._x = terms(frame)
        self._score = np.stack([causes.scores(x, offset) for x in self._x])  # (2, C, rows)
        check_scores(self._score[1, :, : len(cohort.x)], cohort.index)
        if noise is not None:
            self._score_slopes = slopes(cohort, scores, frame)

        # A copy counts by its chance of surviving to the start, over its chance of being sampled.
        self._sampling = SamplingWeights(causes, self._score[0], source)
        until = np.array([since if source else FROM_THE_START])
        self._before = Exposure(causes, self._strata[0], self._score[0], FROM_THE_START, until)
        survived = self._before.total[:, 0]
        weights = self._sampling.weights * np.exp(survived.min() - survived)
        self.share = weights / weights.sum()

    def first_drop(self) -> float:
        """The share of the population that the fit's first event in its stratum takes."""
        model = self._causes.models[0]
        first = np.searchsorted(model.design.stratum, self._strata[0])
        heights = model.baseline[first] - model.stray[first]
        heights[np.concatenate([model.design.stratum, [-1]])[first] != self._strata[0]] = -np.inf
        return 1 - self.share @ model.family.survival(self._score[0, 0] + heights)

    def failed(self, times: Floats, cause: int | None) -> Floats:
        """The first of `average` alone, which is quick at many times."""
        if cause is not None:
            blocks = self._steps(times, cause)
            return np.sum([self.share[rows] @ own.at(times) for rows, own in blocks], axis=0)
        parts = np.array_split(times, 1 + len(times) * len(self.share) // (4 * _BLOCK_CELLS))
        return np.concatenate([self.share @ -np.expm1(-self._after(own).total) for own in parts])

    def average(self, times: Floats, cause: int | None) -> Average:
        """For failure from this cause, or given None from any."""
        risk, as_set, heights = self.chances(times, cause)
        failed = self.share @ risk
        in_weights = self.share[:, None] * (risk - failed)
        pulled = self._sampling.slopes(in_weights)
        surviving, earlier = self._before.slopes(-in_weights)
        in_score = np.stack([pulled.score + surviving, as_set])
        return Average(
            failed,
            pulled.log_mass.reshape(self._copies, -1, len(times)).sum(axis=0) + pulled.log_entry,
            np.add(*map(self._causes.in_coef, self._x, in_score)),
            heights + earlier + pulled.heights,
            self._law_slope(in_score, pulled.log_mass).T,
        )

    def chances(self, times: Floats, cause: int | None) -> Chances:
        """Those of each copy, as it is set."""
        return self._any(times) if cause is None else self._one(times, cause)

    def _after(self, times: Floats) -> Exposure:
        return Exposure(self._causes, self._strata[1], self._score[1], self._since, times)

    def _any(self, times: Floats) -> Chances:
        """That needs no sum over the event times."""
        risk = -np.expm1(-(after := self._after(times)).total)
        return Chances(risk, *after.slopes(self.share[:, None] * (1 - risk)))

    def _one(self, times: Floats, cause: int) -> Chances:
        risk, in_score = (np.zeros((*self._score[1].shape[k:], len(times))) for k in (1, 0))
        heights = np.zeros((len(self._causes.heights), len(times)))
        for rows, block in self._steps(times, cause):
            risk[rows], in_score[:, rows], in_heights = block.chances(times, self.share[rows])
            heights += in_heights
        return Chances(risk, in_score, heights)

    def _steps(self, times: Floats, cause: int) -> Iterator[tuple[Indices, Steps]]:
        causes = self._causes
        since = self._since
        for code in np.unique(self._strata[1]):
            most = max(_MOST_CELLS // len(self.share), _FEWEST_STEPS)
            steps = np.union1d(
                thinned(causes.event_times([code], since), most), times[times > since]
            )
            own = np.flatnonzero(self._strata[1] == code)
            for rows in np.array_split(own, 1 + len(own) * len(steps) // _BLOCK_CELLS):
                yield rows, Steps(causes, code, self._score[1][:, rows], cause, since, steps)

    def _law_slope(self, in_score: Floats, by_row: Floats) -> Floats:
        """From the slopes in the scores and in each copy's weight.

        A change dΣ moves each pseudo-error e by dΣ·Σ⁻¹·e / 2.
        """
        additive = self._causes.cohort.additive
        parts = [by_row.T @ self._scores]
        if additive is not None and self._noise is not None:
            pulls = np.einsum("qsji,sjim->mqi", self._score_slopes, in_score)
            in_cov = pulls * np.tile(additive.row_scale.T, self._copies) @ self._noise / 2
            if additive.shift is not None:
                pulls = pulls.reshape(*pulls.shape[:2], self._copies, -1).sum(axis=2)
                parts.insert(0, np.einsum("mji,ijd->md", pulls, additive.shift.slopes))
            parts.insert(0, in_cov.reshape(len(in_cov), -1))
        return np.hstack(parts)
