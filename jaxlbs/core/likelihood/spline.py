"""The smooth H with which the likelihood seeks β.

Write G = exp(H), which under PH is the cumulative hazard. The spline makes log(dG / d log t) a
straight line between knots, so a Weibull law needs no bend. G is 0 at the first entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.sums import dot

JUMP = 1e-5
"""Knots nearer than this, in log time, stand for a step in the hazard."""
_NO_HAZARD = 1e-40  # stands for G = 0, so that H is finite


class Knots(NamedTuple):
    """The straight pieces of each stratum's log hazard, in log time.

    Attributes:
        at: (strata, knots), from the first event to the last.
        edges: (strata, knots), where the pieces begin and end. Hazard counts from the first edge.
        crude: (causes, strata, knots), the log of the events over the exposure about each knot.
    """

    at: AnyArray
    edges: AnyArray
    crude: AnyArray


class Piece(NamedTuple):
    """A straight piece of log(dG / d log t)."""

    log_rate: Array  # where it begins
    slope: Array
    before: Array  # G there

    def height(self, elapsed: AnyArray) -> Array:
        """H, this much log time after the piece begins."""
        return jnp.log(self.before + _area(self.log_rate, self.slope, elapsed) + _NO_HAZARD)


def pieces(log_rate: AnyArray, knots: Knots) -> Piece:
    """The pieces of all strata in a row, from log(dG / d log t) at the knots (strata, knots)."""
    slope = jnp.diff(log_rate) / jnp.diff(knots.at)
    at_edge = slope * (knots.edges - knots.at)[:, :-1] + log_rate[:, :-1]
    whole = _area(at_edge, slope, jnp.diff(knots.edges))
    earlier = jnp.triu(jnp.ones((whole.shape[1],) * 2, whole.dtype), 1)
    return Piece(at_edge.ravel(), slope.ravel(), dot(whole, earlier).ravel())


def _area(start: Array, slope: Array, length: AnyArray) -> Array:
    """The integral of exp(start + slope·u) for u from 0 to ``length``."""
    rise = slope * length
    flat = jnp.abs(rise) < 1e-3
    safe = jnp.where(flat, 1, rise)
    series = 1 + rise * (1 / 2 + rise * (1 / 6 + rise / 24))
    return jnp.exp(start) * length * jnp.where(flat, series, (jnp.exp(safe) - 1) / safe)


def bends(log_rate: AnyArray, knots: Knots) -> Array:
    """How far the log rate strays from a straight line about each inner knot.

    A step in the hazard is no bend: its piece takes the slope and the length of the one before.
    """
    gaps = jnp.diff(knots.at)
    position = jnp.arange(gaps.shape[1])[None]
    stands_for = lax.cummax(jnp.where(gaps < JUMP, 0, position), axis=1)
    chosen = jax.nn.one_hot(stands_for, position.size, dtype=gaps.dtype)
    slopes = jnp.sum(chosen * (jnp.diff(log_rate) / gaps)[:, None], axis=2)
    lengths = jnp.sum(chosen * gaps[:, None], axis=2)
    return jnp.diff(slopes) * 2 / (1 / lengths[:, 1:] + 1 / lengths[:, :-1])


class Grid(NamedTuple):
    """Times at which the smooth H is wanted: the piece of each, and how far into it."""

    knots: Knots
    piece: AnyArray
    elapsed: AnyArray

    def heights(self, log_rate: AnyArray) -> Array:
        own = Piece(*(part[self.piece] for part in pieces(log_rate, self.knots)))
        return own.height(self.elapsed)
