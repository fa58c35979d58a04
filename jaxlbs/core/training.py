"""Any differentiable risk score, fitted by stepping along the estimating function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.designs import Design
from jaxlbs.core.equations.fits import cold_start, residuals
from jaxlbs.core.equations.risk import case_weights
from jaxlbs.core.laws import Law
from jaxlbs.core.solvers.problem import DEFAULT_SOLVER, Solver, Status


class Trained(NamedTuple):
    """θ, the H that goes with it, a `Status`, the steps taken, and what remains of the equations.

    ``imbalance`` is the largest entry of the estimating function, per unit of case weight.
    """

    params: Any
    transformation: Array
    status: Array
    steps: Array
    imbalance: Array


def train(
    law: Law,
    design: Design,
    score: Callable[[Any, Any], Array],
    params: Any,
    x: Any,
    weights: Array | None = None,
    *,
    optimizer: Any = None,
    steps: int = 2_000,
    tolerance: float | None = 1e-6,
    penalty: Callable[[Any], Array] | None = None,
    solver: Solver = DEFAULT_SOLVER,
) -> Trained:
    """Solve ``Σ_i martingale_i · ∂f_i/∂θ = ∂penalty/∂θ`` for the score ``f = score(θ, x)``.

    Each step solves for H, from the last step's, and hands the optimizer minus the estimating
    function per unit of case weight in place of a gradient. Only under proportional hazards is
    that the gradient of anything, so optimizers that search along a loss cannot be used. The loop
    works under ``jit`` and ``vmap``; to differentiate a fit, use `solve` or `residuals`.

    Args:
        score: Maps θ and all of ``x`` to the n scores. It needs no intercept, which H absorbs.
        params: θ to start from, as any pytree of floats.
        x: Whatever ``score`` takes. Standardise it, since steps and tolerance have its units.
        optimizer: An optax transformation; by default ``optax.adam(0.03)``.
        steps: The most steps to take. Using them all is ``NOT_CONVERGED``, given a tolerance.
        tolerance: Stop once ``imbalance`` is this small. None takes every step, as suits a network.
        penalty: A function of θ. ``ridge * θ @ θ / 2`` is the ridge of `solve`.
    """
    import optax  # slow to import, and no other fit needs it

    optimizer = optax.adam(0.03) if optimizer is None else optimizer
    params = jax.tree.map(jnp.asarray, params)
    first = score(params, x)
    if first.shape != design.event.shape:
        raise ValueError(f"The score must have shape {design.event.shape}, not {first.shape}.")
    total = jnp.sum(case_weights(first, weights))

    def assess(params: Any, start: Array, taken: Array) -> tuple[Trained, Any]:
        scores, pull_back = jax.vjp(lambda params: score(params, x), params)
        martingale, solution = residuals(law, design, scores, weights, start=start, solver=solver)
        (slope,) = pull_back(-martingale)
        if penalty is not None:
            slope = jax.tree.map(jnp.add, slope, jax.grad(penalty)(params))
        slope = jax.tree.map(lambda leaf: leaf / total.astype(leaf.dtype), slope)
        largest = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(slope)]
        imbalance = jnp.max(jnp.array(largest, first.dtype))
        finite = jnp.isfinite(optax.tree.sum(slope))
        status = jnp.where(finite, solution.status, Status.NOT_FINITE.value).astype(jnp.int32)
        return Trained(params, solution.transformation, status, taken, imbalance), slope

    def unsettled(now: Trained) -> Array:
        return (now.status == Status.OK.value) & (tolerance is None or now.imbalance > tolerance)

    def advance(state: tuple[Trained, Any, Any]) -> tuple[Trained, Any, Any]:
        now, slope, memory = state
        update, memory = optimizer.update(slope, memory, now.params)
        moved = optax.apply_updates(now.params, update)
        return *assess(moved, now.transformation, now.steps + 1), memory

    baseline = cold_start(law, design, first[:, None][:, :0], weights, first)[1]
    begun = (*assess(params, baseline, jnp.int32(0)), optimizer.init(params))
    last = lax.while_loop(lambda s: unsettled(s[0]) & (s[0].steps < steps), advance, begun)[0]
    if tolerance is None:
        return last
    return last._replace(status=jnp.where(unsettled(last), Status.NOT_CONVERGED.value, last.status))
