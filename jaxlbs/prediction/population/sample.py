"""The mean chance of failure over weighted copies of a cohort, with its derivatives."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.corrections.simex import averages
from jaxlbs.inputs.measurement.perturbation import slopes
from jaxlbs.prediction import limits
from jaxlbs.prediction.causes import Causes, Chances, Steps
from jaxlbs.prediction.population.sampling import SamplingWeights
from jaxlbs.prediction.predictor import thinned
from jaxlbs.prediction.profiles import check_scores

_BLOCK_CELLS = 2**18
_MOST_CELLS, _FEWEST_STEPS = 2**20, 256  # beyond so many rows × event times, steps are merged


class Average(NamedTuple):
    """The chance of failure by m times, and its derivatives."""

    failed: Floats  # (m,)
    by_row: Floats  # (n, m), in the logarithms of the case weights
    coef: Floats  # (J, p, m)
    heights: Floats  # (heights, m), in those of `Causes`
    error: Floats  # (m, D), in the error's parameters


class Sample:
    """Copies of the cohort with ζ times its error added, weighted to stand for the population.

    A first axis of length 2 has the rows as they were when sampled, and as they are set.
    """

    def __init__(
        self, causes: Causes, fixed: dict[str, Any], strata: Indices, zeta: int, since: float
    ) -> None:
        cohort, seed = causes.cohort, causes.models[0].options.seed
        frame, self._scores, self._noise = averages.pseudo_data(cohort, zeta, seed)
        self._causes, self._copies, self._since = causes, len(frame) // len(strata), since
        own = 0 * strata if cohort.strata is None else cohort.strata
        self._strata = np.tile([own, strata], self._copies)

        def terms(frame: pd.DataFrame) -> Floats:
            """(2, p, rows)."""
            sampled = cohort.terms.rebuild(frame)
            chosen = cohort.terms.rebuild(frame.assign(**fixed)) if fixed else sampled
            return (np.stack([sampled, chosen]) - cohort.centre).swapaxes(1, 2)

        self._x = terms(frame)
        self._score = causes.coef @ self._x  # (2, J, rows)
        if cohort.offset is not None:
            self._score += np.tile(cohort.offset - cohort.offset_centre, self._copies)
        for score in self._score[1]:
            check_scores(score[: len(strata)], cohort.index)
        self._score_slopes = slopes(cohort, lambda at: causes.coef @ terms(at), frame)
        self._sampling = SamplingWeights(causes, self._score[0])
        self._anchor = self._positions(np.array([since]))[:, self._strata, 0].swapaxes(0, 1)
        self._before = causes.family.cumulative(self._score + causes.heights[self._anchor])
        lost = self._before[0].sum(axis=0)
        weights = self._sampling.weights * np.exp(lost.min() - lost)
        self.share = weights / weights.sum()

    def first_drop(self) -> float:
        """The share of the population that the fit's first event in its stratum takes."""
        model = self._causes.models[0]
        first = np.searchsorted(model.design.stratum, self._strata[0])
        heights = model.baseline[first] - limits.half_steps(model)[first]
        heights[np.append(model.design.stratum, -1)[first] != self._strata[0]] = -np.inf
        return 1 - self.share @ model.family.survival(self._score[0, 0] + heights)

    def average(self, times: Floats, cause: int | None) -> Average:
        """For failure from this cause, or given None from any."""
        risk, as_set, heights = self._any(times) if cause is None else self._one(times, cause)
        failed = self.share @ risk
        in_weights = self.share[:, None] * (risk - failed)
        pulled = self._sampling.slopes(in_weights)
        surviving = -in_weights * self._causes.family.hazard(self._before[0])[..., None]
        np.add.at(heights, self._anchor[0], surviving)
        in_score = np.stack([pulled.score + surviving, as_set])
        return Average(
            failed,
            pulled.log_mass.reshape(self._copies, -1, len(times)).sum(axis=0) + pulled.log_entry,
            np.sum(self._x[:, None] @ in_score, axis=0),
            heights + pulled.heights,
            self._error_slope(in_score, pulled.log_mass),
        )

    def _positions(self, times: Floats) -> Indices:
        """(J, strata, m)."""
        codes = range(max(len(self._causes.cohort.strata_labels), 1))
        return np.stack([self._causes.positions(times, code) for code in codes], axis=1)

    def _any(self, times: Floats) -> Chances:
        """That needs no sum over the event times."""
        causes, before = self._causes, self._before[1, ..., None]
        index = np.maximum(self._positions(times)[:, self._strata[1]], self._anchor[1, ..., None])
        cumulative = causes.family.cumulative(self._score[1, ..., None] + causes.heights[index])
        risk = -np.expm1(np.sum(before - cumulative, axis=0))
        alive = self.share[:, None] * (1 - risk)
        now, then = (alive * causes.family.hazard(own) for own in (cumulative, before))
        heights = np.zeros((len(causes.heights), len(times)))
        np.add.at(heights, (index, np.arange(len(times))), now)
        np.subtract.at(heights, self._anchor[1], then)
        return Chances(risk, now - then, heights)

    def _one(self, times: Floats, cause: int) -> Chances:
        causes, score, size = self._causes, self._score[1], len(self.share)
        chosen, heights = (
            np.arange(len(score)) == cause,
            np.zeros((len(causes.heights), len(times))),
        )
        risk, in_score = np.zeros((size, len(times))), np.zeros((*score.shape, len(times)))
        for code in np.unique(self._strata[1]):
            steps = causes.event_times([code], self._since)
            steps = thinned(steps, max(_MOST_CELLS // size, _FEWEST_STEPS))
            steps, own = np.union1d(steps, times[times > self._since]), self._strata[1] == code
            for rows in np.array_split(
                np.flatnonzero(own), 1 + own.sum() * len(steps) // _BLOCK_CELLS
            ):
                block = Steps(causes, code, score[:, rows], chosen, self._since, steps)
                risk[rows], in_score[:, rows], in_heights = block.chances(times, self.share[rows])
                heights += in_heights
        return Chances(risk, in_score, heights)

    def _error_slope(self, in_score: Floats, by_row: Floats) -> Floats:
        """(m, D), from the slopes in the scores and in each copy's weight.

        A change dΣ moves each pseudo-error e by dΣ·Σ⁻¹·e / 2.
        """
        additive, parts = self._causes.cohort.additive, [by_row.T @ self._scores]
        if additive is not None:
            pulls = np.einsum("qsji,sjim->mqi", self._score_slopes, in_score)
            in_cov = pulls * np.tile(additive.row_scale.T, self._copies) @ self._noise / 2
            if additive.shift is not None:
                pulls = pulls.reshape(*pulls.shape[:2], self._copies, -1).sum(axis=2)
                parts.insert(0, np.einsum("mji,ijd->md", pulls, additive.shift.slopes))
            parts.insert(0, in_cov.reshape(len(in_cov), -1))
        return np.hstack(parts)
