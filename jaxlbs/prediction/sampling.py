"""The chance that a subject with given covariates is sampled, and the weights that undo it.

A subject is sampled if it survives to its entry time, so that chance is π(x) = ∫ S(a | x) dG(a).
Under length-biased sampling G is uniform, and π is the mean survival time. Under left truncation
G is estimated by maximum likelihood, as the law of an entry time that does not depend on x: it
has mass ``g_j ∝ ω_j / Σ_i u_i·S(A_j | x_i)`` at each entry, where ``u_i = ω_i / π(x_i)``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.interpolation import cubic
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.risk_sets import positions
from jaxlbs.prediction.predictor import Predictor

_EXACT_UP_TO = 400
_STEP = 0.05  # cubic interpolation of S on this grid is good to about 1e-7
_MAX_PASSES = 5000
_TOLERANCE = 1e-9


class Slopes(NamedTuple):
    """Derivatives of m estimates, through the weights u alone."""

    log_mass: Floats  # (copies · n, m), in the logarithm of each row's mass
    log_entry: Floats  # (n, m), in the logarithm of each entry time's weight
    score: Floats  # (copies · n, m)
    baseline: Floats  # (K, m)


class SamplingWeights:
    """``weights`` u for the scores of one or more stacked copies of the cohort."""

    def __init__(self, model: Predictor, score: Floats) -> None:
        cohort = model.cohort
        self._own = (cohort.weights / cohort.weights.sum())[:, None]
        copies = len(score) // len(self._own)
        self._mass = np.tile(self._own / copies, (copies, 1))
        self._size, self._kind = len(model.times), cohort.sampling
        self.weights = self._mass[:, 0]
        if self._kind == "right-censored":
            return
        steps = self._steps = _Steps(model, score)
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
        of_entries, baseline = np.zeros((len(self._own), width)), np.zeros((self._size + 1, width))
        if self._kind == "right-censored":
            return Slopes(in_log_weights, of_entries, np.zeros_like(in_log_weights), baseline[:-1])
        steps, weights = self._steps, self.weights[:, None]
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
        score = -weights * (of_rows * steps.slope.by_row(self._law) + steps.slope.by_row(of_law))
        baseline[steps.index] = -(
            self._law * steps.slope.by_step(weights * of_rows)
            + of_law * steps.slope.by_step(weights)
        )
        return Slopes(of_rows * self._mass, of_entries * self._own, score, baseline[:-1])


class _Table(NamedTuple):
    """f(score_i + H_k) for rows and steps of one stratum, as a product of three sparse factors."""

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
        index, widths: Each one's index of H, or -1, and its length.
        entries: Which of the cohort's entry times each one holds; for left truncation only.
        survival, slope: S and its derivative, for each row on each step of its own stratum.
    """

    def __init__(self, model: Predictor, score: Floats) -> None:
        from scipy import sparse

        cohort, family = model.cohort, model.family
        strata = np.zeros(len(cohort.x), int) if cohort.strata is None else cohort.strata
        stacked = np.tile(strata, len(score) // len(strata))
        parts = []
        for code in range(strata.max() + 1):
            own, end = model.span(code), cohort.time[strata == code].max()
            index, entries = np.append(-1, own), None
            if cohort.sampling == "left-truncated" and cohort.entry is not None:
                held = np.flatnonzero(cohort.entry <= end)
                step = np.searchsorted(index, positions(model.design, cohort.entry[held], code))
                shape = (len(index), len(strata))
                entries = sparse.csr_array((np.ones(len(held)), (step, held)), shape)
            score_nodes, rows = _interpolation(score[stacked == code])
            height_nodes, steps = _interpolation(np.maximum(model.baseline[index], -1000))
            widths = np.diff(np.r_[0, model.times[own], end]).clip(0)
            parts.append((index, widths, entries, rows, steps, score_nodes[:, None] + height_nodes))
        indices, lengths, held_by, by_row, by_step, cells = zip(*parts, strict=True)
        self.index, self.widths = np.concatenate(indices), np.concatenate(lengths)
        self.entries: Any = None if held_by[0] is None else sparse.vstack(held_by, "csr")
        rows = sparse.block_diag(by_row, "csr")[np.argsort(np.argsort(stacked, kind="stable"))]
        steps = sparse.block_diag(by_step, "csr")

        def table(function: Callable[[Floats], Floats]) -> _Table:
            blocks = [function(part) for part in cells]
            if len(blocks) == 1:
                return _Table(rows, blocks[0], steps)
            joined = sparse.block_diag([sparse.coo_array(block) for block in blocks], "csr")
            return _Table(rows, joined, steps)

        self.survival, self.slope = table(family.survival), table(family.survival_slope)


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
            values, before = improve(values), values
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
