"""The chance that a subject with given covariates is sampled, and the weights that undo it.

A subject is sampled if it survives every cause until its entry: π(x) = ∫ S(a | x) dG(a).
Under length-biased sampling G is uniform, and π is the mean survival time. Under left truncation
G is estimated by maximum likelihood, as the law of an entry time that does not depend on x: it
has mass ``g_j ∝ ω_j / Σ_i u_i·S(A_j | x_i)`` at each entry, where ``u_i = ω_i / π(x_i)``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.interpolation import cubic
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.errors import ConvergenceError
from jaxlbs.prediction.causes import FROM_THE_START, Causes
from jaxlbs.prediction.predictor import spread

_EXACT_UP_TO = 400
_STEP = 0.05  # cubic interpolation of S on this grid is good to about 1e-7
_MOST_CELLS = 2**21
_MAX_PASSES = 5000
_TOLERANCE = 1e-9


class Slopes(NamedTuple):
    """Derivatives of m estimates, through the weights u alone."""

    log_mass: Floats  # (copies · n, m), in the logarithm of each row's mass
    log_entry: Floats  # (n, m), in the logarithm of each entry time's weight
    score: Floats  # (C, copies · n, m)
    heights: Floats  # (heights, m), in those of `Causes`


class SamplingWeights:
    """``weights`` u for the scores (C, rows) of one or more stacked copies of the cohort.

    Unless selection is to be ``undone``, they are the case weights.
    """

    def __init__(self, causes: Causes, score: Floats, undone: bool) -> None:
        cohort = causes.cohort
        self._own = (cohort.weights / cohort.weights.sum())[:, None]
        copies = score.shape[1] // len(self._own)
        self._causes = len(score)
        self._mass = np.tile(self._own / copies, (copies, 1))
        self._size = len(causes.heights)
        self._kind = cohort.sampling if undone else "right-censored"
        self.weights = self._mass[:, 0]
        if self._kind == "right-censored":
            return
        steps = self._steps = _Steps(causes, score)
        self._law = steps.widths[:, None]
        if self._kind == "left-truncated":
            self._entries = np.exp(_fixed_point(self._improve, np.log(self._own)))
            self._law = steps.entries @ self._entries
        self.weights = (self._mass / steps.survival.by_row(self._law))[:, 0]

    def _improve(self, log_entries: Floats) -> Floats:
        steps = self._steps
        weights = self._mass / steps.survival.by_row(steps.entries @ np.exp(log_entries))
        entries = self._own / (steps.entries.T @ steps.survival.by_step(weights))
        return np.log(entries / entries.sum())

    def slopes(self, in_log_weights: Floats) -> Slopes:
        """From the derivatives (copies · n, m) in log u, whose columns each sum to 0."""
        width = in_log_weights.shape[1]
        of_entries = np.zeros((len(self._own), width))
        heights = np.zeros((self._size, width))
        score = np.zeros((self._causes, *in_log_weights.shape))
        if self._kind == "right-censored":
            return Slopes(in_log_weights, of_entries, score, heights)
        steps = self._steps
        weights = self.weights[:, None]
        of_law = np.zeros((len(self._law), width))
        if self._kind == "left-truncated":  # the adjoint of the fixed point

            def improve(of_entries: Floats) -> Floats:
                spread = steps.survival.by_row(steps.entries @ (self._entries * of_entries))
                of_rows = (in_log_weights - weights * spread) / self._mass
                gathered = steps.entries.T @ steps.survival.by_step(weights * of_rows)
                return -self._entries * gathered / self._own

            of_entries = _fixed_point(improve, of_entries)
            of_law = steps.entries @ (self._entries * of_entries)
        of_rows = (in_log_weights - weights * steps.survival.by_row(of_law)) / self._mass
        for j, index, slope in steps.slopes:
            score[j] -= weights * (of_rows * slope.by_row(self._law) + slope.by_row(of_law))
            by_step = self._law * slope.by_step(weights * of_rows) + of_law * slope.by_step(weights)
            np.subtract.at(heights, index, by_step)
        return Slopes(of_rows * self._mass, of_entries * self._own, score, heights)


class _Table(NamedTuple):
    """A function of rows and steps of one stratum, as a product of three sparse factors."""

    rows: Any
    cells: Any
    steps: Any

    def by_row(self, values: Floats) -> Floats:
        return self.rows @ (self.cells @ (self.steps.T @ values))

    def by_step(self, values: Floats) -> Floats:
        return self.steps @ (self.cells.T @ (self.rows.T @ values))


class _Steps:
    """The flat stretches of each stratum's survival curve, from 0 to its last exit.

    Attributes:
        widths: The length of each.
        entries: Which of the cohort's entry times each one holds; for left truncation only.
        survival: S, for each row on each step.
        slopes: Its derivatives in links: whose score each has, where its H stands, and the table.
    """

    def __init__(self, causes: Causes, score: Floats) -> None:
        from scipy import sparse

        cohort = causes.cohort
        family = causes.family
        strata = cohort.stratum
        stacked = np.tile(strata, score.shape[1] // len(strata))
        parts = []
        for code in range(strata.max() + 1):
            times = causes.event_times([code], FROM_THE_START)
            end = cohort.time[strata == code].max()
            index = causes.positions(np.append(FROM_THE_START, times), code)
            entries = None
            if cohort.sampling == "left-truncated" and cohort.entry is not None:
                held = np.flatnonzero(cohort.entry <= end)
                step = np.searchsorted(times, cohort.entry[held] * (1 + TIE_TOLERANCE), "right")
                shape = (len(times) + 1, len(strata))
                entries = sparse.csr_array((np.ones(len(held)), (step, held)), shape)
            rows, links, steps = _links(score[:, stacked == code], causes.heights[index])
            widths = np.diff(np.r_[0, times, end]).clip(0)
            parts.append((index, widths, entries, rows, steps, family.cumulative(links)))
        indices, lengths, held_by, by_row, by_step, cumulatives = zip(*parts, strict=True)
        self.widths = np.concatenate(lengths)
        self.entries: Any = None if held_by[0] is None else sparse.vstack(held_by, "csr")
        rows = sparse.block_diag(by_row, "csr")[np.argsort(np.argsort(stacked, kind="stable"))]
        steps = sparse.block_diag(by_step, "csr")

        def table(blocks: list[Floats]) -> _Table:
            if len(blocks) == 1:
                return _Table(rows, blocks[0], steps)
            joined = sparse.block_diag([sparse.coo_array(block) for block in blocks], "csr")
            return _Table(rows, joined, steps)

        late = np.flatnonzero(np.diff(causes.cause_of, prepend=-1) == 0)  # of a later period
        survival = [np.exp(own[late, :, :1].sum(axis=0) - own.sum(axis=0)) for own in cumulatives]
        self.survival = table(survival)
        self.slopes = []
        moved: list[Any] = [(j, -1, slice(None)) for j in range(len(score))] + [
            (j, 1, slice(1)) for j in late
        ]
        for j, sign, at in moved:
            pairs = zip(survival, cumulatives, strict=True)
            slope = table([sign * s * family.hazard(own[j, :, at]) for s, own in pairs])
            index = np.hstack([np.resize(own[j, at], own.shape[1]) for own in indices])
            self.slopes.append((j, index, slope))


def _links(score: Floats, heights: Floats) -> tuple[Any, Floats, Any]:
    """Scores plus heights (C, a, b) at some nodes, between matrices that interpolate from those.

    With one hazard, survival is smooth in the score and in H. With several, each row is a node, and
    in a large cohort its curve is taken as straight between some of the steps.
    """
    from scipy import sparse

    n = score.shape[1]
    size = heights.shape[1]
    heights = np.maximum(heights, -1000)
    if len(score) == 1:
        (at_score, rows), (at_height, steps) = map(_interpolation, (score[0], heights[0]))
        return rows, (at_score[:, None] + at_height)[None], steps
    every = np.arange(size)
    nodes = every if n * size <= _MOST_CELLS else spread(every, max(_MOST_CELLS // n, 32))
    place = np.interp(every, nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(int), len(nodes) - 2)
    shares = np.append(below + 1 - place, place - below)
    steps = sparse.csr_array((shares, (np.tile(every, 2), np.append(below, below + 1))))
    return sparse.eye_array(n, format="csr"), score[..., None] + heights[:, None, nodes], steps


def _interpolation(values: Floats) -> tuple[Floats, Any]:
    """Nodes, and the sparse matrix that takes a smooth function from them to the values."""
    from scipy import sparse

    if len(values) <= _EXACT_UP_TO:
        return values, sparse.eye_array(len(values), format="csr")
    nodes, columns, weights = cubic(values, _STEP)
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return nodes, sparse.csr_array((weights.ravel(), columns.ravel(), starts))


def _fixed_point(improve: Callable[[Floats], Floats], values: Floats) -> Floats:
    for _ in range(_MAX_PASSES):
        with np.errstate(all="ignore"):
            before = values
            values = improve(values)
        change = np.abs(values - before).max()
        if change <= _TOLERANCE * max(np.abs(values).max(), 1):
            return values
        if not np.isfinite(change):
            break
    raise ConvergenceError(
        "The law of the entry times cannot be estimated, so the population's covariates are "
        "unknown: those who enter late share almost no time with those who enter early. Move "
        "`origin` later, or predict for given covariates."
    )
