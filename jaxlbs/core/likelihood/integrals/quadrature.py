"""The chance of a row's outcome, averaged over its unknown risk score.

Given survival to entry, that chance is f(u) = exp(δu - (1 + δr)·Λ(u) + Λ(u + gap)), but for the
baseline's own rate. Here u is the score plus H at exit, and the gap is H at entry less H at exit.
The score is normal, and a standard normal U that is correlated with it is kept above -cut. So the
average is F = E[f(u)·1(U > -cut)], which is one integral over the score.

Its derivatives are integrals at the same nodes. A derivative in a covariance is one in each of the
two means (Price's theorem), so none divides by a variance, which may be 0.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlbs.core.laws import Logarithmic
from jaxlbs.core.likelihood.covariates import inner

WIDEST = 6.0
"""The largest standard deviation of a score that is trusted."""

_NODES = 32
_DROP = 21.0  # the nodes reach to where the log of the integrand has fallen this far
_LEAST_CHANCE = 1e-200


class Integral(NamedTuple):
    """The arguments of F, as arrays of one shape."""

    mean: Array  # of u
    gap: Array
    variance: Array  # of u
    cut: Array
    covariance: Array  # of u and U


def differentiable(evaluate: Callable[[Array, Array, Any], tuple]) -> Callable[..., Array]:
    """A log integral as a function of (r, event, arguments).

    ``evaluate`` gives it with its gradient and Hessian in the arguments, which autodiff then uses.
    """

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def expansion(order: int, *given: Any) -> tuple:
        return evaluate(*given)[: order + 1]

    @functools.partial(expansion.defjvp, symbolic_zeros=True)
    def _(order: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        moves = jax.tree.map(
            lambda move: jnp.zeros(move.shape, move.dtype) if type(move) is SymbolicZero else move,
            tangents,
        )
        if order == 2 or type(tangents[0]) is not SymbolicZero:
            return jax.jvp(lambda *given: evaluate(*given)[: order + 1], primals, moves)
        found, along = expansion(order + 1, *primals), jax.tree.leaves(moves[2])
        changes = [inner(found[1], along)]
        if order:
            changes.append([inner(row, along) for row in found[2]])
        return found[:-1], tuple(changes)

    return lambda *given: expansion(0, *given)[0]


def log_average(r: Array, event: Array, at: Integral) -> Array:
    """log F for the logarithmic law with this r."""
    return differentiable(_trapezoid)(r, event, at)


@jax.jit
def _trapezoid(r: Array, event: Array, at: Integral) -> tuple[Array, list, list]:
    """log F, its gradient and its Hessian."""
    event, mean, gap, variance, cut, covariance = (part[None] for part in (event, *at))
    sd = jnp.sqrt(jnp.maximum(variance, 1e-14))
    correlation = jnp.clip(covariance / sd, -0.9999, 0.9999)
    sharpness = lax.rsqrt(1 - correlation**2)
    power = 1 + event * r

    def integrand(z: Array) -> tuple[Array, Array, Array, Array]:
        """At z standard deviations: log(f·φ), the probit's argument, and λ at exit and entry."""
        u = jnp.minimum(mean + sd * z, 100)
        (at_exit, exit_rate), (at_entry, entry_rate) = (
            Logarithmic(r).tabulate(u, height) for height in (jnp.zeros_like(gap), gap)
        )
        log = event * u - power * at_exit + at_entry - z**2 / 2
        return log, (cut + correlation * z) * sharpness, exit_rate, entry_rate

    def outline(z: Array) -> tuple[Array, Array]:
        """Roughly the log of the whole integrand, and its slope."""
        log, probit, exit_rate, entry_rate = integrand(z)
        below = jnp.minimum(probit, 0)
        slope = sd * (event - power * exit_rate + entry_rate) - z - below * correlation * sharpness
        return lax.stop_gradient((log - below**2 / 2, slope))

    top, low, high = _reach(outline, lax.stop_gradient(mean))
    step = (high - low) / (_NODES - 1)
    z = low + step * lax.broadcasted_iota(low.dtype, (_NODES, *low.shape[1:]), 0)
    log, probit, exit_rate, entry_rate = integrand(z)
    mass = jnp.exp(jnp.minimum(log - top, 400))
    density = mass * jnp.exp(-(probit**2) / 2) * sharpness / math.sqrt(2 * math.pi)
    kept = mass * (lax.erfc(-probit / math.sqrt(2)) / 2 + _LEAST_CHANCE)
    in_cut = [kept, density, -density * probit * sharpness]
    in_score = _outcome_derivatives(r, event, exit_rate, entry_rate)
    add_up = functools.partial(jnp.tensordot, jnp.ones(_NODES, z.dtype), axes=1)  # sum is slower
    total = add_up(kept)

    @functools.cache
    def moment(by_mean: int, by_gap: int, by_cut: int) -> Array:
        return add_up(in_score[by_mean, by_gap] * in_cut[by_cut]) / total

    # Each argument's derivative, as a multiple of those in the mean, the gap and the cut.
    rules = [(1, 1, 0, 0), (1, 0, 1, 0), (0.5, 2, 0, 0), (1, 0, 0, 1), (1, 1, 0, 1)]
    first = [size * moment(*orders) for size, *orders in rules]
    second = [
        [
            a * b * moment(*map(operator.add, one, other)) - slope * other_slope
            for (b, *other), other_slope in zip(rules, first, strict=True)
        ]
        for (a, *one), slope in zip(rules, first, strict=True)
    ]
    return top[0] + jnp.log(total * step[0] / math.sqrt(2 * math.pi)), first, second


def _outcome_derivatives(
    r: Array, event: Array, exit_rate: Array, entry_rate: Array
) -> dict[tuple[int, int], Array | float]:
    """The derivatives of f over f, by their orders in u and in the gap."""

    def of_cumulative(rate: Array) -> list[Array]:
        """The first four derivatives of Λ."""
        second = rate * (1 - r * rate)
        return [rate, second, second * (1 - 2 * r * rate), second * (1 - 6 * r * second)]

    a1, a2, a3, _ = at_entry = of_cumulative(entry_rate)
    c1, c2, c3, c4 = (
        a - (1 + event * r) * y for a, y in zip(at_entry, of_cumulative(exit_rate), strict=True)
    )
    c1 += event  # these are the derivatives of log f
    return {
        (0, 0): 1.0,
        (1, 0): c1,
        (2, 0): c1**2 + c2,
        (3, 0): c1 * (c1**2 + 3 * c2) + c3,
        (4, 0): c1**2 * (c1**2 + 6 * c2) + 4 * c1 * c3 + 3 * c2**2 + c4,
        (0, 1): a1,
        (1, 1): a1 * c1 + a2,
        (2, 1): a1 * (c1**2 + c2) + 2 * a2 * c1 + a3,
        (0, 2): a1**2 + a2,
    }


def _reach(outline: Callable[[Array], tuple[Array, Array]], like: Array) -> tuple[Array, ...]:
    """The height of a log integrand's peak, and where on each side it has fallen by `_DROP`."""

    def bisect(
        is_below: Callable[[Array], Array], centre: Array, reach: float, steps: int
    ) -> Array:
        def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            at, move = state
            return (at + jnp.where(is_below(at), move, -move), move / 2), None

        return lax.scan(halve, (centre, jnp.asarray(reach / 2, like.dtype)), length=steps)[0][0]

    peak = bisect(lambda z: outline(z)[1] > 0, jnp.zeros_like(like), 32, 9)
    top = outline(peak)[0]

    def edge(side: Array) -> Array:
        def is_inside(away: Array) -> Array:
            return outline(peak + side * away)[0] > top - _DROP

        return peak + side * (5 / 32 + bisect(is_inside, jnp.full_like(like, 5), 5, 5))

    return top, *jax.vmap(edge)(jnp.array([-1, 1], like.dtype))
