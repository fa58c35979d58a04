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
from jaxlbs.core import joint
from jaxlbs.core.influences import gradients
from jaxlbs.core.problem import Problem
from jaxlbs.core.risk import risk_sets
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.plan import solvers
from jaxlbs.execution.precision import on_host
from jaxlbs.execution.workspace import Data
from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.analysis import Analysis

CUTS = 31
_DENSE_CELLS = 2**19
_PANELS = 32


class Process(NamedTuple):
    """Values (m,) and their influences (units, m), with weights scaled to a mean of 1."""

    values: Floats
    influence: Floats


class _Request(NamedTuple):
    """Residuals go into bins by row, and their products with ``column`` into bins by time."""

    row_bin: Any  # (n,); the bin CUTS is left out
    time_bin: Any  # (K,)
    column: Any  # (n,)


def martingale(analysis: Analysis) -> Floats:
    """``δ_i - Σ_k ρ_ik·ΔΛ_ik`` in the cohort's order."""

    def attempt(data: Data, start: tuple, solver: core.Solver) -> tuple[Any, Any]:
        score = data.x @ start[0]
        guess = start[1] if start[1].size else None
        found = core.residuals(
            data.law, data.design, score, data.weights, start=guess, solver=solver
        )
        return found.martingale, found.solution.status

    n = len(analysis.cohort.x)
    return _solved(analysis, attempt)[:n] / analysis.space.data.weights[:n]


def over_values(analysis: Analysis, values: Floats) -> Process:
    """``Σ_i ω_i·1(values_i ≤ z)·M_i``, at quantiles z among the rows that have a residual."""
    counted = analysis.space.data.design.share[:, : len(values)].any(axis=0)
    bins = _bins(values, values[counted])
    return _cumulated(analysis, bins, np.zeros(0, int), np.zeros(0))[0]


def over_time(analysis: Analysis, column: Floats) -> Process:
    """``Σ_i ω_i·column_i·M_i(t)``, at quantiles t of the event times."""
    cohort = analysis.cohort
    bins = _bins(analysis.space.event_times, cohort.time[cohort.event])
    centred = column - np.median(column)
    return _cumulated(analysis, np.zeros(0, int), bins, centred / np.abs(centred).max())[0]


def log_likelihood(analysis: Analysis) -> Process:
    """``Σ_i ω_i·δ_i·log(ΔΛ_ik / d_k)`` at each subject's own event: under PH, Cox's."""
    return _cumulated(analysis, np.zeros(0, int), np.zeros(0, int), np.zeros(0))[1]


def _bins(values: Floats, sample: Floats) -> np.ndarray:
    cuts = np.quantile(sample, np.arange(1, CUTS + 1) / (CUTS + 1), method="inverted_cdf")
    return np.searchsorted(cuts, values)


def _cumulated(
    analysis: Analysis, row_bin: np.ndarray, time_bin: np.ndarray, column: Floats
) -> tuple[Process, Process]:
    data = analysis.space.data

    def padded(values: np.ndarray, size: int, fill: int) -> np.ndarray:
        return np.append(values, np.full(size - len(values), fill))

    request = _Request(
        padded(row_bin, len(data.x), CUTS),
        padded(time_bin, len(data.design.stratum), CUTS),
        padded(column, len(data.x), 0),
    )
    both = _solved(analysis, functools.partial(_program, request))
    values, influence = both[:, 0], analysis.by_unit(both.T[1 : 1 + len(analysis.cohort.x)], None)
    return Process(values[:-1], influence[:, :-1]), Process(values[-1:], influence[:, -1:])


def _solved(analysis: Analysis, attempt: Callable[..., tuple[Any, Any]]) -> Floats:
    """The result of the usual solver or, failing that, of the safe one; always in float64."""
    space = analysis.space
    data, start = jax.tree.map(
        lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf,
        (space.data._replace(error=None, cluster=None), analysis.curve.start),  # type: ignore[arg-type]
    )
    with on_host():
        for solver in solvers(space, batched=False):
            result, status = map(np.asarray, attempt(data, start, solver=solver))
            if status == core.Status.OK and np.isfinite(result).all():
                return result
    raise ConvergenceError(
        "The residuals cannot be computed accurately, since the risk scores span too wide a "
        "range. Check the covariates for extreme values."
    )


@functools.partial(jax.jit, static_argnames="solver")
def _program(
    request: _Request, data: Data, start: tuple[Array, Array], solver: core.Solver
) -> tuple[Array, Array]:
    """A row for each cut and one for the log likelihood: the value, then the influences."""
    law, design, x = data.law, data.design, jnp.asarray(data.x)
    summing = solver
    if not solver.panels and design.event.size * design.stratum.size > _DENSE_CELLS:
        summing = dataclasses.replace(solver, panels=_PANELS * (4 if solver.safe else 1))

    def statistics(weights: Array) -> tuple[Array, tuple[Array, Array]]:
        fit = core.solve(law, design, x, weights, start=start, solver=solver)
        risk, score = risk_sets(design, weights), x @ fit.coef
        levels = jnp.where(risk.started, fit.transformation, 0)
        by_row = risk.event_weight - joint.expected_events(law, risk, score, levels, summing)

        # Each equation for H, with its subjects weighted by the column, holds the expected sum.
        marked = dataclasses.replace(risk, weight=risk.weight * request.column[None])
        problem = Problem(law, marked, x[:, :0], score, fit.coef[:0])
        excess = joint.residual(problem, (fit.coef[:0], levels), summing)[1]
        expected = excess * (1 if risk.time_weight is None else risk.time_weight) + risk.events
        by_time = (-expected).at[design.event].add(weights * request.column, mode="drop")

        bins = jnp.zeros(CUTS).at[request.row_bin].add(by_row, mode="drop")
        bins = bins.at[request.time_bin].add(by_time, mode="drop")

        own, failed = jnp.minimum(design.event, len(levels) - 1), risk.event_weight > 0
        before = jnp.where(risk.linked[own], law.cumulative_hazard(score + levels[own - 1]), 0)
        jump = law.cumulative_hazard(score + levels[own]) - before
        chance = jnp.where(failed, jump, 1) / jnp.where(failed, risk.events[own], 1)
        values = jnp.append(jnp.cumsum(bins), risk.event_weight @ jnp.log(chance))

        # The residuals add up to 0 unless the compressed sums have lost their accuracy.
        lost = jnp.abs(jnp.sum(by_row)) > 1e-6 * jnp.sum(risk.events)
        return values, (values, jnp.where(lost, core.Status.IMPRECISE.value, fit.status))

    (slopes,), (values, status) = gradients(statistics, data.weights)
    return jnp.column_stack([values, slopes * data.weights[None]]), status
