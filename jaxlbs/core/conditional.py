"""The conditional score for proportional hazards: a correction with no extrapolation.

Given a failure, W + Σβ is sufficient for the true X. So in the Cox score the failing subject's W
is replaced by W + Σβ, in its own term and in its own risk set, and every relative hazard is
multiplied by exp(-β'Σβ/2). The idea is Tsiatis and Davidian's (2001).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.designs import Design
from jaxlbs.core.equations.fits import solve
from jaxlbs.core.equations.risk import RiskSets, case_weights, risk_set_sums, risk_sets
from jaxlbs.core.laws import ProportionalHazards
from jaxlbs.core.measurement import MeasurementError
from jaxlbs.core.shapes import expect
from jaxlbs.core.solvers.newton import Root, Step, find_root, implicit_root
from jaxlbs.core.solvers.problem import (
    DEFAULT_SOLVER,
    Linearised,
    Solution,
    Solver,
    invert_information,
    status_of,
)
from jaxlbs.core.sums import dot, gram


class _Problem(NamedTuple):
    risk: RiskSets
    x: Array
    error: MeasurementError
    offset: Array


@jax.jit
def conditional_score(
    design: Design,
    x: Array,
    error: MeasurementError,
    weights: Array | None = None,
    *,
    offset: Array | None = None,
    start: Array | None = None,
    solver: Solver = DEFAULT_SOLVER,
) -> Solution:
    """The correction without extrapolation, for proportional hazards and normal error.

    It finds the root nearest ``start``, by default the naive fit. There may be others, or none.
    """
    error.check_shapes(x)
    expect(design.event.shape[0], None, x=x)
    expect(len(x), offset=offset)
    expect(x.shape[1], start=start)
    if start is None:
        start = solve(ProportionalHazards(), design, x, weights, offset=offset, solver=solver).coef

    def search(problem: _Problem, start: Array) -> Root:
        def propose(coef: Array) -> Step:
            residual, apply_inverse, status = _linearise(problem, coef)
            step = -apply_inverse(residual)
            return Step(step, jnp.max(jnp.abs(dot(problem.x, step))), jnp.sum(residual**2), status)

        return find_root(propose, start, solver.max_passes)

    root = implicit_root(search, _residual, _linearise)
    coef, status, passes = root(
        _problem(design, x, error, weights, offset), lax.stop_gradient(start)
    )
    return Solution(
        coef, conditional_transformation(design, x, error, coef, weights, offset), status, passes
    )


def conditional_transformation(
    design: Design,
    x: Array,
    error: MeasurementError,
    coef: Array,
    weights: Array | None = None,
    offset: Array | None = None,
) -> Array:
    """H at the design's event times, for a given β."""
    problem = _problem(design, x, error, weights, offset)
    risk = problem.risk
    total, _, shift = _own_risk_sets(problem, coef)
    jumps = jnp.zeros_like(risk.events).at[design.event].add(risk.event_weight / total, mode="drop")
    cumulative = risk.accumulate(jumps if risk.time_weight is None else jumps / risk.time_weight)
    started = risk.started
    return jnp.where(started, jnp.log(jnp.where(started, cumulative, 1)) - shift, -jnp.inf)


def _problem(
    design: Design, x: Array, error: MeasurementError, weights: Array | None, offset: Array | None
) -> _Problem:
    if design.efron is not None:
        raise ValueError("The conditional score has no form for Efron's rule.")
    offset = jnp.zeros(len(x), x.dtype) if offset is None else offset
    return _Problem(risk_sets(design, case_weights(x, weights)), x, error, offset)


def _own_risk_sets(problem: _Problem, coef: Array) -> tuple[Array, Array, Array]:
    """For each failure: its risk set's total hazard over exp(shift); x less its mean; the shift."""
    risk, x, error, offset = problem
    event = problem.risk.event
    moved = error.times(coef)
    spread = dot(moved, coef)
    score = offset + dot(x, coef) - spread / 2
    shift = lax.stop_gradient(jnp.max(score + spread))
    hazard = jnp.exp(score - shift)
    own_hazard = jnp.exp(score + spread - shift)
    values = hazard[:, None] * jnp.concatenate([jnp.ones_like(x[:, :1]), x], axis=1)
    sums = risk_set_sums(risk, values, compensated=True).at[event].get(mode="clip")
    inside = (risk.start <= event[None]) & (event[None] < risk.stop)
    own = jnp.sum(jnp.where(inside, risk.weight, 0), axis=0)
    total = jnp.where(risk.event_weight > 0, sums[:, 0] + own * (own_hazard - hazard), 1)
    others = sums - own[:, None] * values
    return total, (others[:, :1] * (x + moved) - others[:, 1:]) / total[:, None], shift


def _residual(problem: _Problem, coef: Array) -> Array:
    return -dot(problem.risk.event_weight, _own_risk_sets(problem, coef)[1])


def _linearise(problem: _Problem, coef: Array) -> Linearised:
    gross = gram(problem.x, problem.risk.event_weight)
    slope, residual = jax.jacfwd(lambda coef: (_residual(problem, coef),) * 2, has_aux=True)(coef)
    inverse, flat = invert_information(slope, gross)
    return Linearised(residual, lambda v: dot(inverse, v), status_of(flat, True))
