"""Error laws: the known cumulative hazard Λ of ε in ``H(T) = -x'β + ε``."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlbs.core.logarithms import log1p
from jaxlbs.core.sums import take

_LEAST_R = 1e-18

Pairs = tuple[Array | None, Array] | None
"""What meets what: indices into the first axes of the scores (None for all) and of the heights."""


def paired(score: Array, height: Array, pairs: Pairs) -> tuple[Array, Array]:
    if pairs is None:
        return score, height
    return score if pairs[0] is None else take(score, pairs[0]), take(height, pairs[1])


class ProportionalHazards(NamedTuple):
    """Λ(s) = exp(s), for which H has a closed form."""

    def cumulative_hazard(self, s: Array) -> Array:
        return jnp.exp(s)

    def hazard(self, s: Array) -> Array:
        return jnp.exp(s)

    def tabulate(self, score: Array, height: Array, pairs: Pairs = None) -> tuple[Array, Array]:
        """Λ and its derivative λ at ``score + height``: broadcast, or of the `Pairs`."""
        return (jnp.exp(jnp.add(*paired(score, height, pairs))),) * 2


class Logarithmic(NamedTuple):
    """Λ(s) = log(1 + r·exp(s)) / r, smooth in r down to 0."""

    r: ArrayLike

    def cumulative_hazard(self, s: Array) -> Array:
        r = jnp.asarray(self.r, s.dtype)
        small = lax.stop_gradient(s + jnp.log(r)) < math.log(1e-4)
        y = jnp.exp(jnp.where(small, s, 0))
        z = r * y
        series = y * (1 - z * (1 / 2 - z * (1 / 3 - z / 4)))
        r = jnp.where(small, 1, r)
        return jnp.where(small, series, jax.nn.softplus(s + jnp.log(r)) / r)

    def hazard(self, s: Array) -> Array:
        r = jnp.asarray(self.r, s.dtype)
        y = jnp.exp(jnp.where(s < 0, s, -s))
        return jnp.where(s < 0, y, 1) / jnp.where(s < 0, 1 + r * y, y + r)

    def tabulate(self, score: Array, height: Array, pairs: Pairs = None) -> tuple[Array, Array]:
        """As above, with no exponential per cell. λ is NaN where ``exp`` would overflow."""
        return _tabulate_logarithmic(jnp.asarray(self.r, score.dtype), score, height, pairs)

    def pooled(self, score: Array, height: Array, pairs: Pairs, counted: Array) -> Array:
        """The sums of the counted Λ along axis 1, each from one product; NaN if that overflows."""
        r = jnp.maximum(jnp.asarray(self.r, score.dtype), _LEAST_R)
        odds = jnp.multiply(*paired(r * jnp.exp(score), jnp.exp(height), pairs)) * counted
        product = lax.reduce(odds, 0.0, lambda a, b: a + b + a * b, (1,))  # less 1
        return jnp.where(jnp.isfinite(product), log1p(product) * (1 / r), jnp.nan)


class CustomLaw(NamedTuple):
    """A law known by its cumulative hazard alone; λ comes from autodiff."""

    function: jax.tree_util.Partial

    def cumulative_hazard(self, s: Array) -> Array:
        return self.function(s)

    def hazard(self, s: Array) -> Array:
        return jax.jvp(self.function, (s,), (jnp.ones_like(s),))[1]

    def tabulate(self, score: Array, height: Array, pairs: Pairs = None) -> tuple[Array, Array]:
        s = jnp.add(*paired(score, height, pairs))
        return self.cumulative_hazard(s), self.hazard(s)


Law = ProportionalHazards | Logarithmic | CustomLaw


def logarithmic(r: ArrayLike) -> Law:
    """The law with Λ(s) = log(1 + r·exp(s)) / r: proportional hazards at 0, odds at 1.

    A Python ``0`` selects the closed form. An array or a tracer never does, so that r can be
    differentiated and mapped over.
    """
    if isinstance(r, int | float):
        if not 0 <= r < math.inf:
            raise ValueError(f"r must be a finite number of at least 0, not {r}.")
        return ProportionalHazards() if r == 0 else Logarithmic(float(r))
    return Logarithmic(r)


def custom_law(cumulative_hazard: Callable[..., Array], *parameters: ArrayLike) -> Law:
    """The law whose cumulative hazard is ``cumulative_hazard(*parameters, s)``.

    The function acts elementwise and rises from 0 without bound. Pass whatever is traced or
    differentiated in ``parameters``, not in a closure.
    """
    return CustomLaw(jax.tree_util.Partial(cumulative_hazard, *parameters))


def inverse_cumulative_hazard(law: Law, value: Array) -> Array:
    """The s with Λ(s) = value, to about six digits, by bisection: a starting point."""
    # The search has no derivative, and JAX 0.7 fails on a second one of its loop.
    law, value = lax.stop_gradient((law, value))

    def halve(step: Array, centre: Array) -> Array:
        half_width = 5 * jnp.exp2(-jnp.asarray(step, value.dtype))
        below = law.cumulative_hazard(jnp.sinh(centre)) < value
        return centre + jnp.where(below, half_width, -half_width)

    return jnp.sinh(lax.fori_loop(jnp.int32(0), jnp.int32(24), halve, jnp.zeros_like(value)))


@jax.custom_jvp
def _tabulate_logarithmic(
    r: Array, score: Array, height: Array, pairs: Pairs
) -> tuple[Array, Array]:
    r = jnp.maximum(r, _LEAST_R)
    z = jnp.multiply(*paired(r * jnp.exp(score), jnp.exp(height), pairs))
    return log1p(z) * (1 / r), z / (1 + z) * (1 / r)


@_tabulate_logarithmic.defjvp
def _tabulate_jvp(primals: tuple, tangents: tuple) -> tuple:
    def plain(r: Array, score: Array, height: Array) -> tuple[Array, Array]:
        law = Logarithmic(r)
        s = jnp.add(*paired(score, height, primals[3]))
        return law.cumulative_hazard(s), law.hazard(s)

    return _tabulate_logarithmic(*primals), jax.jvp(plain, primals[:3], tangents[:3])[1]
