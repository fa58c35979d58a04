"""H in the likelihood: a smooth curve, and Breslow's steps at the event times.

Write G = exp(H), which under PH is the cumulative hazard. The smooth curve makes log(dG / d log t)
a straight line between knots, so a Weibull law needs no bend. G is 0 at the first entry.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.likelihood.design import JUMP, FollowUp, Knots
from jaxlbs.core.sums import dot

_NO_HAZARD = 1e-40  # stands for G = 0, so that H is finite


class Piece(NamedTuple):
    """A straight piece of log(dG / d log t)."""

    log_rate: Any  # where it begins
    slope: Any
    before: Any  # G there

    def height(self, elapsed: Array) -> Array:
        """H, this much log time after the piece begins."""
        return jnp.log(self.before + _area(self.log_rate, self.slope, elapsed) + _NO_HAZARD)


def pieces(log_rate: Array, knots: Knots) -> Piece:
    """Those of all strata in a row, from log(dG / d log t) at the knots (strata, knots)."""
    slope = jnp.diff(log_rate) / jnp.diff(knots.at)
    at_edge = log_rate[:, :-1] + slope * (knots.edges - knots.at)[:, :-1]
    whole = _area(at_edge, slope, jnp.diff(knots.edges))
    before = dot(whole, jnp.triu(jnp.ones((whole.shape[1],) * 2, whole.dtype), 1))
    return Piece(at_edge.ravel(), slope.ravel(), before.ravel())


def _area(start: Array, slope: Array, length: Array) -> Array:
    """The integral of exp(start + slope·u) for u from 0 to ``length``."""
    rise = slope * length
    flat = jnp.abs(rise) < 1e-3
    safe = jnp.where(flat, 1, rise)
    series = 1 + rise * (1 / 2 + rise * (1 / 6 + rise / 24))
    return jnp.exp(start) * length * jnp.where(flat, series, (jnp.exp(safe) - 1) / safe)


def bends(log_rate: Array, knots: Knots) -> Array:
    """How far the log rate strays from a straight line about each inner knot, but for steps."""
    gaps = jnp.diff(knots.at)
    each = jnp.arange(gaps.shape[1])[None]
    own = jax.nn.one_hot(
        lax.cummax(jnp.where(gaps < JUMP, 0, each), axis=1), each.size, dtype=gaps.dtype
    )
    slopes, gaps = (
        jnp.sum(own * part[:, None], axis=2) for part in (jnp.diff(log_rate) / gaps, gaps)
    )
    return jnp.diff(slopes) * 2 / (1 / gaps[:, 1:] + 1 / gaps[:, :-1])


def steps(follow_up: FollowUp, weights: Array, relative_risk: Array) -> Array:
    """Breslow's estimate of G at each row's exit, from the rows' expected relative risks."""
    empty, risk = jnp.zeros(len(weights) + 1, weights.dtype), weights * relative_risk
    leaving = empty.at[follow_up.stop].add(risk).at[follow_up.start].add(-risk)
    at_risk = lax.cumsum(leaving, reverse=True)
    events = empty.at[follow_up.stop].add(weights * follow_up.event)
    total = jnp.cumsum(events / jnp.where(events > 0, at_risk, 1))
    return total[follow_up.stop] - total[follow_up.first]
