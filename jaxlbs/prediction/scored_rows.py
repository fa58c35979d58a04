"""New rows whose curves depend on one score each, so that any number of them share the work on H.

A row with the score η that is alive at the time s has the cumulative hazard
Λ(η + H(t)) - Λ(η + H(s)). Its influences are those of β, of H(t) and of H(s).
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inputs.new_data import NewRows
from jaxlbs.prediction.causes import Causes
from jaxlbs.prediction.estimates import Estimates
from jaxlbs.prediction.source import SURELY, Source

_SCORE_STEP = 0.125  # between the nodes at which the means of many rows are found
_SCORE_RANGE = 64  # of one group, which bounds its nodes


class ScoredRows(Source):
    """Rows of one stratum under one cause, with their centred terms ``x`` and their scores."""

    def __init__(
        self, causes: Causes, rows: Indices, stratum: int, since: float, x: Floats, score: Floats
    ) -> None:
        super().__init__(causes, rows, [stratum], since)
        self._model = causes.models[0]
        self._x = x
        self._score = score
        (self._anchor,) = self._positions(np.array([since]))

    def cumulative_hazard(self, times: Floats, cause: int | None) -> Iterator[Estimates]:
        model = self._model
        for index in model.blocks(self._positions(np.maximum(times, self.since))):
            now = self._cumulative(self._score, index)
            then = self._cumulative(self._score, [self._anchor])
            of_heights = model.influence_at(np.append(index, self._anchor))
            of_now = of_heights[:, :-1]
            of_anchor = of_heights[:, -1:]
            in_now = model.family.hazard(now)
            in_anchor = -model.family.hazard(then)
            yield Estimates(
                values=np.maximum(now - then, 0),
                basis=np.stack(np.broadcast_arrays(of_now.T, of_anchor.T), axis=1),
                slopes=np.stack(np.broadcast_arrays(in_now, in_anchor), axis=2),
                in_score=in_now + in_anchor,
                x=self._x,
                of_coef=model.estimate.influence,
                typical=[of_now, of_anchor],
                stray=in_now * model.stray[index] + in_anchor * model.stray[self._anchor],
            )

    def at_every_step(self, cause: int | None) -> Iterator[Floats]:
        index = np.append(self._anchor, self._positions(self.times))
        for score in self._score[:, None]:
            (cumulative,) = self._cumulative(score, index)
            yield cumulative[1:] - cumulative[0]

    def mean_risk(self, times: Floats, weights: Floats, cause: int | None) -> Iterator[Estimates]:
        """The logit of a mean is smooth in the score, so for many rows it is interpolated."""
        from scipy.special import expit

        model = self._model
        nodes, interpolation = _nodes(self._score)
        nodes = np.append(nodes, 0)  # the typical row's
        for columns in model.blocks(np.arange(weights.shape[1]), each=len(nodes)):
            logits, in_heights = self._logits(nodes, times, weights[:, columns])
            functionals = in_heights.reshape(-1, in_heights.shape[2])
            parts = [model.influence(block).T for block in model.blocks(functionals)]
            influence = np.concatenate(parts).reshape(len(columns), len(nodes), -1)
            logit = interpolation @ logits[:, :-1].T
            on_the_logit = Estimates(
                values=logit,
                basis=influence[:, :-1],
                slopes=np.repeat(interpolation[:, None], len(columns), axis=1),
                in_score=interpolation @ in_heights[:, :-1].sum(axis=2).T,
                x=self._x,
                of_coef=model.estimate.influence,
                typical=[influence[:, -1].T],
            )
            yield on_the_logit.mapped(expit(logit), expit(logit) * expit(-logit))

    def _logits(self, scores: Floats, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The logits (m, scores) of the mean risks, and their slopes (m, scores, K) in H."""
        model = self._model
        index = np.append(self._anchor, self._positions(times))
        cumulative = self._cumulative(scores, index)
        hazard = model.family.hazard(cumulative)
        rise = cumulative[:, 1:] - cumulative[:, :1]
        mean = (-np.expm1(-rise) @ weights).T.clip(1e-300, SURELY)
        in_rise = weights.T[:, None] * np.exp(-rise) / (mean * (1 - mean))[..., None]
        in_heights = np.zeros((*mean.shape, len(model.baseline)))
        in_heights[..., index[1:]] = in_rise * hazard[:, 1:]
        in_heights[..., self._anchor] = -in_rise.sum(axis=2) * hazard[:, 0]
        return np.log(mean) - np.log1p(-mean), in_heights[..., :-1]

    def _positions(self, times: Floats) -> Indices:
        return positions(self._model.design, times, self.strata[0])

    def _cumulative(self, scores: Floats, index: Indices | list[int]) -> Floats:
        """Λ(η + H) from the origin, for each score and each index of H."""
        return self._model.family.cumulative(scores[:, None] + self._model.baseline[index])


def scored_rows(causes: Causes, rows: NewRows, since: Floats) -> Iterator[ScoredRows]:
    """The new rows, in groups that share a stratum and a time survived to."""
    x = rows.x - causes.models[0].cohort.centre
    (score,) = causes.scores(rows.x, rows.offset)
    keys = {"stratum": rows.strata, "since": since, "range": np.round(score / _SCORE_RANGE) + 0.0}
    for members in pd.DataFrame(keys).groupby(list(keys)).indices.values():
        group = np.asarray(members)
        stratum = int(rows.strata[group[0]])
        yield ScoredRows(causes, group, stratum, float(since[group[0]]), x[group], score[group])


def _nodes(score: Floats) -> tuple[Floats, Floats]:
    """Scores at which to work, and the matrix (rows, nodes) that interpolates from them.

    They are the distinct scores themselves, unless a fine grid is less work.
    """
    distinct = np.unique(score)
    size = max(int(np.ptp(score) / _SCORE_STEP) + 2, 16)
    if len(distinct) <= size:
        return distinct, 1.0 * (score[:, None] == distinct)
    from scipy.interpolate import CubicSpline

    grid = np.linspace(distinct[0], distinct[-1], size)
    return grid, CubicSpline(grid, np.eye(size))(score)
