"""One fit: β and H for a design, differentiable in everything that is a float."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlbs.core.designs import Design
from jaxlbs.core.equations import cox, joint
from jaxlbs.core.equations.nested import scan_transformation
from jaxlbs.core.equations.risk import case_weights, risk_sets
from jaxlbs.core.laws import Law, Logarithmic, ProportionalHazards, inverse_cumulative_hazard
from jaxlbs.core.shapes import expect
from jaxlbs.core.solvers.newton import Root, Step, find_root, implicit_root
from jaxlbs.core.solvers.problem import DEFAULT_SOLVER, Problem, Solution, Solver, Status


class Residuals(NamedTuple):
    """``ω_i·(δ_i - Σ_k ρ_ik·ΔΛ_ik)`` for each subject, and the solve for H behind them."""

    martingale: Array
    solution: Solution


@jax.jit
def solve(
    law: Law,
    design: Design,
    x: Array,
    weights: Array | None = None,
    *,
    offset: Array | None = None,
    ridge: ArrayLike = 0.0,
    start: tuple[Array, Array] | None = None,
    solver: Solver = DEFAULT_SOLVER,
) -> Solution:
    """β and H by Newton's method. `profiled.solve` explains the arguments."""
    problem = _problem(law, design, x, weights, offset, ridge)
    risk = problem.risk
    if start is not None:
        expect(x.shape[1], start=start[0])
        if not isinstance(law, ProportionalHazards):
            expect(design.stratum.shape[0], start=start[1])
    start = lax.stop_gradient(
        cold_start(law, design, x, weights, offset) if start is None else start
    )
    if isinstance(law, ProportionalHazards):
        root = _root(solver, _search_cox, cox.residual, cox.linearise)
        (coef, rates), status, passes = (
            root(problem, start[0])
            if x.shape[1]  # otherwise there is nothing to search for
            else Root(cox.profile(problem, start[0], solver), jnp.int32(0), jnp.int32(1))
        )
        baseline, precise = cox.transformation(risk, problem.score(coef), rates, solver)
        status = jnp.where(precise | (status != 0), status, Status.IMPRECISE.value)
    else:
        search = _search_nested if solver.exact else _search_joint
        root = _root(solver, search, joint.residual, joint.linearise)
        guess = jnp.where(risk.started & jnp.isfinite(start[1]), start[1], 0)
        (coef, baseline), status, passes = root(problem, (start[0], guess))
    if x.shape[1] == 0:  # otherwise a bad H has already spoilt the steps in β
        finite = jnp.isfinite(baseline).all()
        status = jnp.where(finite | (status != 0), status, Status.NOT_FINITE.value)
    return Solution(coef, jnp.where(risk.started, baseline, -jnp.inf), status, passes)


def solve_transformation(
    law: Law,
    design: Design,
    score: Array,
    weights: Array | None = None,
    *,
    start: Array | None = None,
    solver: Solver = DEFAULT_SOLVER,
) -> Solution:
    """H alone, for a given risk score (n,)."""
    expect(design.event.shape[0], score=score)
    begin = None if start is None else (score[:0], start)
    nothing = score[:, None][:, :0]
    return solve(law, design, nothing, weights, offset=score, start=begin, solver=solver)


@jax.jit
def residuals(
    law: Law,
    design: Design,
    score: Array,
    weights: Array | None = None,
    *,
    start: Array | None = None,
    solver: Solver = DEFAULT_SOLVER,
) -> Residuals:
    """Martingale-type residuals of a risk score, with H solved for it.

    The estimating function of any score f(θ, x) is ``Σ_i martingale_i · ∂f_i/∂θ``.
    """
    solution = solve_transformation(law, design, score, weights, start=start, solver=solver)
    risk = risk_sets(design, case_weights(score, weights))
    if isinstance(law, ProportionalHazards):
        expected = cox.expected_events(risk, score, solver)
    else:
        baseline = jnp.where(risk.started, solution.transformation, 0)
        expected = joint.expected_events(law, risk, score, baseline, solver)
    return Residuals(risk.event_weight - expected, solution)


def _problem(
    law: Law,
    design: Design,
    x: Array,
    weights: Array | None,
    offset: Array | None,
    ridge: ArrayLike,
) -> Problem:
    import chex  # slow to import, and a process that loads its programs never needs it

    expect(design.event.shape[0], None, x=x)
    expect(len(x), offset=offset)
    expect(x.shape[1], ridge=None if jnp.size(ridge) == 1 else ridge)
    expect(r=law.r if isinstance(law, Logarithmic) else None)
    chex.assert_type(x, float)
    if design.efron is not None and not isinstance(law, ProportionalHazards):
        raise ValueError("Efron's rule for ties exists only for proportional hazards.")
    offset = jnp.zeros(x.shape[0], x.dtype) if offset is None else offset.astype(x.dtype)
    ridge = jnp.broadcast_to(jnp.asarray(ridge, x.dtype), x.shape[1:])
    return Problem(law, risk_sets(design, case_weights(x, weights)), x, offset, ridge)


@jax.jit
def cold_start(
    law: Law, design: Design, x: Array, weights: Array | None = None, offset: Array | None = None
) -> tuple[Array, Array]:
    """β = 0, and the H that is exact for a constant score."""
    problem = _problem(law, design, x, weights, offset, 0.0)
    score = jnp.zeros_like(problem.offset)
    _, rates = cox.profile(problem._replace(x=x[:, :0], offset=score), score[:0], DEFAULT_SOLVER)
    log_hazard, _ = cox.transformation(problem.risk, score, rates, DEFAULT_SOLVER)
    baseline = inverse_cumulative_hazard(law, jnp.exp(log_hazard)) - jnp.mean(problem.offset)
    return jnp.zeros_like(problem.ridge), baseline


def _root(solver: Solver, *parts: Callable[..., Any]) -> Callable[[Problem, Any], Root]:
    return implicit_root(*(functools.partial(part, solver=solver) for part in parts))


def _search_cox(problem: Problem, start: Array, solver: Solver) -> Root:
    def propose(coef: Array) -> Step:
        unknowns = cox.profile(problem, coef, solver)
        residual, apply_inverse, status = cox.linearise(problem, unknowns, solver)
        step = -apply_inverse(residual)[0]
        return Step(step, problem.reach(step), cox.loss(problem, unknowns), status)

    coef, status, passes = find_root(propose, start, solver.max_passes)
    return Root(cox.profile(problem, coef, solver), status, passes)


def _search_joint(problem: Problem, start: joint.Unknowns, solver: Solver) -> Root:
    return find_root(lambda at: joint.newton_step(problem, at, solver), start, solver.max_passes)


def _search_nested(problem: Problem, start: joint.Unknowns, solver: Solver) -> Root:
    def profile(coef: Array) -> joint.Unknowns:
        return coef, scan_transformation(problem.law, problem.risk, problem.score(coef))

    def propose(coef: Array) -> Step:
        unknowns = profile(coef)
        residual = joint.residual(problem, unknowns, solver)
        _, apply_inverse, status = joint.linearise(problem, unknowns, solver)
        step = -apply_inverse(residual)[0]
        return Step(step, problem.reach(step), jnp.sum(residual[0] ** 2), status)

    coef, status, passes = find_root(propose, start[0], solver.max_passes)
    return Root(profile(coef), status, passes)
