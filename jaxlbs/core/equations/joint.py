"""The estimating equations for any error law, as one system in (β, H).

Equation k holds only H_k and H_{k-1}, so the Jacobian in H is lower bidiagonal: one linear scan
and a p × p solve give a Newton step in both, and the same solve gives the implicit derivatives.
Sums at H_{k-1} follow from the previous risk set's, plus those who enter, minus those who leave.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.common import tuning
from jaxlbs.core.equations import kernels
from jaxlbs.core.equations.compression import (
    NODES,
    ROUGH_NODES,
    compressed_kernel,
    compression_holds,
)
from jaxlbs.core.equations.risk import RiskSets
from jaxlbs.core.laws import Law, Logarithmic, Pairs, paired
from jaxlbs.core.solvers.problem import (
    Linearised,
    Problem,
    Solver,
    Step,
    invert_information,
    status_of,
)
from jaxlbs.core.sums import (
    column_sums,
    cross,
    dot,
    following,
    gram,
    net_totals,
    previous,
    recurrence,
    sum_rows,
)

Unknowns = tuple[Array, Array]  # β and H


class _Sums(NamedTuple):
    """Sums of f = Λ or λ."""

    now: Array  # (K, C) Σ_i ω_i·ρ_ik·v_i·f(η_i + H_k), time weights aside
    change: Array  # (K, C) the same of f(η_i + H_k) - f(η_i + H_{k-1})
    by_subject: Array  # (n,) ω_i·Σ_k ρ_ik·(f(η_i + H_k) - f(η_i + H_{k-1}))


def _sums(
    law: Law,
    risk: RiskSets,
    score: Array,
    baseline: Array,
    columns: Array,
    solver: Solver,
    *,
    derivative: bool,
    pooled: bool = False,
    rough: bool = False,
) -> _Sums:
    def cell(score: Array, height: Array, pairs: Pairs = None) -> Array:
        if solver.safe:
            total = jnp.add(*paired(score, height, pairs))
            return law.hazard(total) if derivative else law.cumulative_hazard(total)
        return law.tabulate(score, height, pairs)[derivative]

    if solver.panels:
        kernel = compressed_kernel(
            cell,
            score,
            baseline,
            risk,
            panels=solver.panels,
            compensated=solver.compensates(score) and not rough,
            nodes=ROUGH_NODES if rough else NODES,
        )
    else:
        whole = dataclasses.replace(risk, tiles=None) if solver.safe else risk
        kernel = kernels.exact_kernel(cell, score, baseline, whole)
    ones = jnp.ones((len(score), 1), score.dtype)
    values = jnp.concatenate([ones, columns], axis=1)
    if pooled and isinstance(law, Logarithmic):
        now = kernels.pooled_sums(law, score, baseline, risk)
    else:
        now = kernel(values)

    edges = risk.stop
    signed = risk.weight
    if risk.delayed:
        entering = jnp.where(risk.linked[risk.start], -risk.weight, 0)
        edges = jnp.concatenate([risk.start, edges])
        signed = jnp.concatenate([entering, signed])
    # By pairs, these cells share the kernel's exponentials, which XLA then finds only once.
    flow = signed * cell(score[None], baseline, (None, jnp.maximum(edges - 1, 0)))
    moved = (flow[..., None] * values[None]).reshape(edges.size, -1)
    turnover = net_totals(len(now), moved, edges.ravel(), None, parallel=risk.parallel)
    change = jnp.where(risk.linked[:, None], (now - previous(now)) + turnover, now)

    # Summation by parts: without time weights a subject's changes telescope to its two edges.
    if risk.time_weight is None:
        return _Sums(now, change, sum_rows(flow))
    weight = jnp.append(risk.time_weight, risk.time_weight[-1])
    # Under vmap the zero gives each replicate its own copy, or XLA would transpose every cell.
    drops = 0 * lax.stop_gradient(baseline) - jnp.diff(weight)
    inner = kernels.transposed(kernel, score.shape[0], drops)
    return _Sums(now, change, inner + sum_rows(flow * weight[edges]))


def expected_events(
    law: Law, risk: RiskSets, score: Array, baseline: Array, solver: Solver
) -> Array:
    """Each subject's weighted compensator at this score and H."""
    nothing = score[:, None][:, :0]
    return _sums(law, risk, score, baseline, nothing, solver, derivative=False).by_subject


def residual(
    problem: Problem, unknowns: Unknowns, solver: Solver, *, pooled: bool = False
) -> Unknowns:
    """Minus the estimating function for β, and expected less observed events at each time.

    Args:
        pooled: Whether to take `kernels.pooled_sums`, which have no derivative in the weights.
    """
    coef, baseline = unknowns
    risk = problem.risk
    x = problem.x
    given = problem.law, risk, problem.score(coef), baseline, x[:, :0], solver
    sums = _sums(*given, derivative=False, pooled=pooled)
    stays_flat = jnp.where(risk.linked, baseline - previous(baseline), 0)
    return (
        column_sums(x, sums.by_subject - risk.event_weight) + problem.ridge * coef,
        jnp.where(risk.jumps, sums.change[:, 0] - risk.targets, stays_flat),
    )


def _bidiagonal(risk: RiskSets, sums: _Sums) -> tuple[Array, Array, Array, Array]:
    """The sums of λ where H jumps; the Jacobian's diagonal in H, and the entry beside over it."""
    now = jnp.where(risk.jumps[:, None], sums.now, 0)
    change = jnp.where(risk.jumps[:, None], sums.change, 0)
    diagonal = jnp.where(risk.jumps, now[:, 0], 1)
    return now, change, diagonal, jnp.where(risk.linked, 1 - change[:, 0] / diagonal, 0)


def jumps(
    law: Law, risk: RiskSets, score: Array, baseline: Array, columns: Array, solver: Solver
) -> tuple[Array, Array, Array]:
    """How H responds to events and to the score: see `jumps.Jumps`."""
    sums = _sums(law, risk, score, baseline, columns, solver, derivative=True)
    _, change, diagonal, carry = _bidiagonal(risk, sums)
    slopes = recurrence(carry, -change[:, 1:] / diagonal[:, None], parallel=risk.parallel)
    return diagonal, carry, slopes


def linearise(
    problem: Problem, unknowns: Unknowns, solver: Solver, *, rough: bool = False
) -> Linearised:
    """The Jacobian. A ``rough`` one takes any compressed sums at fewer nodes."""
    coef, baseline = unknowns
    risk = problem.risk
    x = problem.x
    score = problem.score(coef)
    sums = _sums(problem.law, risk, score, baseline, x, solver, derivative=True, rough=rough)
    now, change, diagonal, carry = _bidiagonal(risk, sums)

    def solve_baseline(values: Array) -> Array:
        return recurrence(carry, values / diagonal[:, None], parallel=risk.parallel)

    # The β equation's slope in H_k comes from the jumps at k and at k + 1.
    weight = 1 if risk.time_weight is None else risk.time_weight[:, None]
    slope_now = weight * now[:, 1:]
    slope_change = weight * change[:, 1:]
    slope = slope_now - following(slope_now) + following(slope_change)
    response = solve_baseline(change[:, 1:])
    gross = gram(x, sums.by_subject) + jnp.diag(problem.ridge)
    inverse, flat = invert_information(gross - cross(slope, response), gross)

    def solve(right: Unknowns) -> Unknowns:
        alone = solve_baseline(right[1][:, None])[:, 0]
        step = dot(inverse, right[0] - column_sums(slope, alone))
        return step, alone - dot(response, step)

    precise = not solver.panels or compression_holds(score, baseline, risk, solver.panels)
    return Linearised(None, solve, status_of(flat, precise))


def newton_step(problem: Problem, unknowns: Unknowns, solver: Solver) -> Step:
    """The step in both β and H.

    The Jacobian only steers: the residual says where the root is. So it is found in float32 where
    the sums are pooled, and roughly where an accelerator compresses them. What float32 finds flat,
    or cannot hold, is left to the safe solver.
    """
    tiles = problem.risk.tiles
    pooled = not solver.safe and tiles is not None and tiles.weight is not None
    exact = unknowns[1].dtype
    rough = problem.risk.parallel and solver.panels > 0 and not solver.compensates(unknowns[1])
    short = pooled or (rough and len(problem.x) <= tuning.FLOAT32_ROWS)
    steering = jnp.float32 if short else exact
    shortened = _as_floats(problem, steering), _as_floats(unknowns, steering)
    _, solve, status = linearise(*shortened, solver, rough=rough)
    value = residual(problem, unknowns, solver, pooled=pooled)
    coef, baseline = _as_floats(solve(_as_floats(value, steering)), exact)
    size = jnp.maximum(problem.reach(coef), jnp.max(jnp.abs(baseline)))
    return Step((-coef, -baseline), size, jnp.zeros_like(size), status)


def _as_floats(arrays: Any, dtype: Any) -> Any:
    def cast(leaf: Array) -> Array:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(lambda leaf: cast(jnp.asarray(leaf)), arrays)
