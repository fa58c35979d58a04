"""The equation for β alone, and its root by a solver of the caller's."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlbs.core.designs import Design
from jaxlbs.core.equations import fits
from jaxlbs.core.equations.risk import case_weights, risk_sets
from jaxlbs.core.laws import Law
from jaxlbs.core.shapes import expect
from jaxlbs.core.solvers.newton import tolerance
from jaxlbs.core.solvers.problem import DEFAULT_SOLVER, Solution, Solver, Status
from jaxlbs.core.sums import dot


def estimating_function(
    law: Law,
    design: Design,
    x: Array,
    coef: Array,
    weights: Array | None = None,
    *,
    offset: Array | None = None,
    solver: Solver = DEFAULT_SOLVER,
) -> Array:
    """``Σ_i ω_i·x_i·(δ_i - Σ_k ρ_ik·ΔΛ_ik)``, (p,), with H solved at this β.

    Its root is `solve`'s. It is NaN where H cannot be found.
    """
    expect(design.event.shape[0], None, x=x)
    expect(jnp.shape(x)[1], coef=coef)
    expect(len(x), offset=offset if offset is not None and jnp.ndim(offset) else None)
    score = dot(jnp.asarray(x), jnp.asarray(coef)) + (0 if offset is None else offset)
    martingale, solution = fits.residuals(law, design, score, weights, solver=solver)
    return jnp.where(solution.status == Status.OK.value, dot(martingale, x), jnp.nan)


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
    root_finder: Callable[[Callable[..., Array]], Any] | None = None,
) -> Solution:
    """Solve the estimating equations, with ``η = offset + x @ β``::

        Σ_i ω_i·ρ_ik·ΔΛ_ik = d_k   for each k,      Σ_i ω_i·x_i·(δ_i - Σ_k ρ_ik·ΔΛ_ik) = ridge·β

    The work is done in the dtype of ``x``, whose columns should be roughly centred. Check
    ``status``: nothing is raised.

    Args:
        x: Covariates, (n, p).
        weights: Case weights ω, (n,); 0 on padded rows.
        ridge: A penalty, one number or one for each coefficient.
        start: β and H to start from. By default β = 0, with the H that goes with it.
        root_finder: Makes a jaxopt solver from a function, as ``jaxopt.Broyden`` does. It then
            finds and differentiates β in place of our Newton's method, which only judges the
            result for ``status``. The function is minus `estimating_function`, per event.
    """
    if root_finder is None:
        options = {"offset": offset, "ridge": ridge, "start": start, "solver": solver}
        return fits.solve(law, design, x, weights, **options)
    x = jnp.asarray(x)
    weights = case_weights(x, weights)
    offset = jnp.zeros(len(x), x.dtype) if offset is None else offset

    def equations(coef: Array, data: tuple) -> Array:
        law, design, x, weights, offset, ridge = data
        value = estimating_function(law, design, x, coef, weights, offset=offset, solver=solver)
        return (ridge * coef - value) / lax.stop_gradient(risk_sets(design, weights).events.sum())

    guess = jnp.zeros(x.shape[1], x.dtype) if start is None else lax.stop_gradient(start[0])
    coef, state = root_finder(equations).run(guess, (law, design, x, weights, offset, ridge))
    at_root = fits.solve_transformation(law, design, offset + dot(x, coef), weights, solver=solver)
    options = {"offset": offset, "ridge": ridge, "start": (coef, at_root.transformation)}
    ours = fits.solve(law, design, x, weights, **options, solver=solver)
    reached = jnp.max(jnp.abs(dot(x, ours.coef - coef))) <= tolerance(x.dtype)
    status = jnp.where(reached | (ours.status != 0), ours.status, Status.NOT_CONVERGED.value)
    passes = state.num_fun_eval if state.iter_num is None else state.iter_num
    return Solution(coef, at_root.transformation, status, jnp.asarray(passes, jnp.int32))
