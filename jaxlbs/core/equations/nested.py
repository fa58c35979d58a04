"""H for a given score, one event time after another: slow, exact, and sure to converge."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.equations.risk import RiskSets
from jaxlbs.core.laws import Law


def scan_transformation(law: Law, risk: RiskSets, score: Array) -> Array:
    """Solve ``Σ_i ω_i·ρ_ik·ΔΛ_ik = d_k`` for each H_k by a bracketed fixed-point iteration."""
    tolerance = 100 * jnp.finfo(score.dtype).eps

    def jump(height: Array, item: tuple[Array, ...]) -> Array:
        k, target, linked = item
        weight = jnp.sum(jnp.where((risk.start <= k) & (k < risk.stop), risk.weight, 0), axis=0)
        member = weight > 0

        def total(cells: Array) -> Array:
            return jnp.sum(jnp.where(member, weight * cells, 0))

        reached = jnp.where(linked, total(law.cumulative_hazard(score + height)), 0)

        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            guess, low, high, _, count = state
            value = total(law.cumulative_hazard(score + guess))
            excess = jnp.log(value / (reached + target))  # nearly linear in H
            low = jnp.where(excess < 0, guess, low)
            high = jnp.where(excess < 0, high, guess)
            newton = guess - excess * value / total(law.hazard(score + guess))
            outward = guess - jnp.sign(excess) * (1 + jnp.abs(guess))
            fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward)
            inside = jnp.isfinite(newton) & (low <= newton) & (newton <= high)
            better = jnp.where(inside, newton, fallback)
            return better, low, high, jnp.abs(better - guess), count + 1

        def unsettled(state: tuple[Array, ...]) -> Array:
            guess, _, _, moved, count = state
            return (target > 0) & (moved > tolerance * (1 + jnp.abs(guess))) & (count < 200)

        far = jnp.full_like(height, jnp.inf)
        opening = -jnp.max(jnp.where(member, score, -far))
        guess = jnp.where(linked, height, opening)
        first: tuple[Array, ...] = (guess, -far, far, far, jnp.int32(0))
        return lax.while_loop(unsettled, improve, first)[0]

    def step(height: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
        height = lax.cond(item[1] > 0, jump, lambda height, _: height, height, item)
        return height, height

    position = jnp.arange(risk.events.shape[0], dtype=jnp.int32)
    return lax.scan(step, jnp.zeros((), score.dtype), (position, risk.targets, risk.linked))[1]
