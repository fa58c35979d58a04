"""Residuals of an uncorrected fit, cumulated, with influences through β, H and w by autodiff."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs import core
from jaxlbs.common.arrays import Floats
from jaxlbs.common.tuning import COMMON_ROWS
from jaxlbs.core.equations import joint
from jaxlbs.core.equations.risk import RiskSets, risk_sets
from jaxlbs.core.influences import gradients
from jaxlbs.core.solvers.problem import Problem
from jaxlbs.corrections import naive
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.packing import Data, Packed, Start, pack
from jaxlbs.execution.plan import PANELS, solvers
from jaxlbs.execution.precision import on_host
from jaxlbs.execution.risk_sets import design_of
from jaxlbs.execution.store import stored
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inference.multipliers import Multipliers
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.state import FitState

CUTS = 31
_DENSE_CELLS = 2**19
_BRIEF_CELLS = 2**17  # a search over so few is not worth optimising


class Process(NamedTuple):
    """Values (m,) and their influences (units, m), with weights scaled to a mean of 1."""

    values: Floats
    influence: Floats


class _Request(NamedTuple):
    """Residuals go into bins by row, and their products with ``column`` into bins by time."""

    row_bin: Any  # (n,); the bin CUTS is left out
    time_bin: Any  # (K,)
    column: Any  # (n,)


def martingale(state: FitState) -> Floats:
    """``δ_i - Σ_k ρ_ik·ΔΛ_ik`` in the cohort's order."""
    packed, start = _at_root(state)
    weights = state.cohort.weights
    found = _solved(packed, functools.partial(_residuals, start))
    return found[: len(weights)] * weights.mean() / weights


class Processes:
    """The processes of one fit, with influences condensed by the multipliers."""

    def __init__(self, state: FitState, multipliers: Multipliers) -> None:
        self._state = state
        self._multipliers = multipliers

    def over_values(self, values: Floats) -> Process:
        """``Σ_i ω_i·1(values_i ≤ z)·M_i``, at quantiles z among the rows that have a residual."""
        counted = self._state.design.share.any(axis=0)
        return self._condensed(bins_of(values, values[counted]), np.zeros(0, int), np.zeros(0))

    def over_time(self, column: Floats) -> Process:
        """``Σ_i ω_i·column_i·M_i(t)``, at quantiles t of the event times."""
        cohort = self._state.cohort
        bins = bins_of(self._state.design.times, cohort.time[cohort.event])
        return self._condensed(np.zeros(0, int), bins, scaled(column))

    def _condensed(self, row_bin: np.ndarray, time_bin: np.ndarray, column: Floats) -> Process:
        values, influence = _cumulated(self._state, row_bin, time_bin, column)
        return Process(values, self._multipliers.condense(influence).T)


def scaled(column: Floats) -> Floats:
    centred = column - np.median(column)
    return centred / np.abs(centred).max()


def log_likelihood(cohort: Cohort, r: float) -> Process:
    """``Σ_i ω_i·δ_i·log(ΔΛ_ik / d_k)`` at each subject's own event, at the root for this r.

    Under PH it is Cox's. One program finds the root and the sum, and in a small cohort serves every
    r, since the wait there is for compiling.
    """
    brief = len(cohort.x) * len(design_of(cohort).times) <= _BRIEF_CELLS
    packed = pack(cohort, 1.0 if brief else r, "float64", False)
    if brief:
        data = packed.data._replace(law=core.logarithmic(np.array(r, float)))
        packed = dataclasses.replace(packed, data=data)
    return _process(cohort, _solved(packed, _log_likelihood, brief or r == 0))


def bins_of(values: Floats, sample: Floats) -> np.ndarray:
    cuts = np.quantile(sample, np.arange(1, CUTS + 1) / (CUTS + 1), method="inverted_cdf")
    return np.searchsorted(cuts, values)


def _cumulated(
    state: FitState, row_bin: np.ndarray, time_bin: np.ndarray, column: Floats
) -> Process:
    packed, start = _at_root(state)
    data = packed.data

    def padded(values: np.ndarray, size: int, fill: int) -> np.ndarray:
        return np.append(values, np.full(size - len(values), fill))

    request = _Request(
        padded(row_bin, len(data.x), CUTS),
        padded(time_bin, len(data.design.stratum), CUTS),
        padded(column, len(data.x), 0),
    )
    return _process(state.cohort, _solved(packed, functools.partial(_program, request, start)))


def _process(cohort: Cohort, both: Floats) -> Process:
    return Process(both[:, 0], by_unit(cohort, both.T[1 : 1 + len(cohort.x)]))


def _at_root(state: FitState) -> tuple[Packed, Start]:
    packed = pack(state.cohort, state.options.r, "float64", False)
    return packed, packed.inward(naive.root(state))


def _solved(packed: Packed, attempt: Callable[..., tuple[Any, Any]], brief: bool = True) -> Floats:
    """The result of the usual solver or, failing that, of the safe one; always in float64."""
    data = packed.data._replace(cluster=None)
    effort = "least" if brief and packed.rows <= COMMON_ROWS else "some"
    with on_host():
        for solver in solvers(packed, batched=False):
            result, status = map(np.asarray, attempt(data, solver=solver, effort=effort))
            if status == core.Status.OK and np.isfinite(result).all():
                return result
    raise ConvergenceError(
        "The residuals cannot be computed accurately, since the risk scores span too wide a "
        "range. Check the covariates for extreme values."
    )


def _score(data: Data, coef: Array) -> Array:
    return data.x @ coef + (0 if data.offset is None else data.offset)


@stored
@functools.partial(jax.jit, static_argnames="solver")
def _residuals(start: tuple[Array, Array], data: Data, solver: core.Solver) -> tuple[Array, Array]:
    score = _score(data, start[0])
    guess = start[1] if start[1].size else None
    found = core.residuals(data.law, data.design, score, data.weights, start=guess, solver=solver)
    return found.martingale, found.solution.status


@stored
@functools.partial(jax.jit, static_argnames="solver")
def _program(
    request: _Request, start: tuple[Array, Array], data: Data, solver: core.Solver
) -> tuple[Array, Array]:
    """A row for each cut: the value, then the influences."""
    law = data.law
    design = data.design
    x = jnp.asarray(data.x)
    summing = solver
    if not solver.panels and design.event.size * design.stratum.size > _DENSE_CELLS:
        summing = dataclasses.replace(solver, panels=PANELS * (4 if solver.safe else 1))

    def statistics(weights: Array) -> tuple[Array, Array]:
        risk, score, baseline, status = _refitted(data, weights, solver, start)
        by_row = risk.event_weight - joint.expected_events(law, risk, score, baseline, summing)

        # Each equation for H, with its subjects weighted by the column, holds the expected sum.
        marked = dataclasses.replace(risk, weight=risk.weight * request.column[None])
        problem = Problem(law, marked, x[:, :0], score, score[:0])
        excess = joint.residual(problem, (score[:0], baseline), summing)[1]
        expected = excess * (1 if risk.time_weight is None else risk.time_weight) + risk.events
        by_time = (-expected).at[design.event].add(weights * request.column, mode="drop")

        bins = jnp.zeros(CUTS).at[request.row_bin].add(by_row, mode="drop")
        values = jnp.cumsum(bins.at[request.time_bin].add(by_time, mode="drop"))

        # The residuals add up to 0 unless the compressed sums have lost their accuracy.
        lost = jnp.abs(jnp.sum(by_row)) > 1e-6 * jnp.sum(risk.events)
        return values, jnp.where(lost, core.Status.IMPRECISE.value, status)

    return _with_influences(statistics, data.weights)


@stored
@functools.partial(jax.jit, static_argnames="solver")
def _log_likelihood(data: Data, solver: core.Solver) -> tuple[Array, Array]:
    law = data.law
    design = data.design

    def total(weights: Array) -> tuple[Array, Array]:
        risk, score, baseline, status = _refitted(data, weights, solver)
        own = jnp.minimum(design.event, len(baseline) - 1)
        failed = risk.event_weight > 0
        before = jnp.where(risk.linked[own], law.cumulative_hazard(score + baseline[own - 1]), 0)
        jump = law.cumulative_hazard(score + baseline[own]) - before
        chance = jnp.where(failed, jump, 1) / jnp.where(failed, risk.events[own], 1)
        return (risk.event_weight @ jnp.log(chance))[None], status

    return _with_influences(total, data.weights)


def _refitted(
    data: Data, weights: Array, solver: core.Solver, start: tuple[Array, Array] | None = None
) -> tuple[RiskSets, Array, Array, Array]:
    """With these weights: the risk sets, and the score, H and status at the root."""
    law = data.law
    design = data.design
    x = jnp.asarray(data.x)
    fit = core.solve(law, design, x, weights, offset=data.offset, start=start, solver=solver)
    risk = risk_sets(design, weights)
    return risk, _score(data, fit.coef), jnp.where(risk.started, fit.transformation, 0), fit.status


def _with_influences(
    function: Callable[[Array], tuple[Array, Array]], weights: Array
) -> tuple[Array, Array]:
    """A row for each of the function's values, followed by its influences; and the status."""

    def keeping_values(weights: Array) -> tuple[Array, tuple[Array, Array]]:
        found = function(weights)
        return found[0], found

    (slopes,), (values, status) = gradients(keeping_values, weights)
    return jnp.column_stack([values, slopes * weights[None]]), status
