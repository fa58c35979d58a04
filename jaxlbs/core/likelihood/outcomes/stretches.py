"""Exits at exact times, after a follow-up in which the score moves.

The follow-up is cut into Q stretches. In each the score has its value at the middle, and H rises
exactly, so a score that stands still has the chance of `exact_times`. An event has the score at
the exit.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood.outcomes import Outcome
from jaxlbs.core.likelihood.spline import Knots, Piece, pieces
from jaxlbs.core.logarithms import log
from jaxlbs.core.platform import written_out

_LARGEST_LINK = 60  # a far node of an integral may have any score


class Line(NamedTuple):
    """One cause's link at S × L nodes: ``known + level + slope·u``, with u the time since entry."""

    known: Array  # (Q + 1, n), at the middle of each stretch, and then at the exit
    level: Array  # (S, L, n)
    slope: Array  # (S, n)


class MovingKernel(NamedTuple):
    """The part of the chance that depends on the path."""

    r: Array
    events: list[Array]
    since_entry: AnyArray  # (Q + 1, n), as for `Line.known`

    def along(self, lines: list[Line], gaps: list[Array], *, proportional: bool) -> Array:
        """The log chance (S, L, n). Each cause's gaps (Q + 1, n) are to the stretches' edges."""
        logs = []
        always = self.r >= 0
        lines, gaps = written_out((lines, gaps), always)
        for event, line, gap in zip(self.events, lines, gaps, strict=True):
            in_time = line.known[None] + line.slope[:, None] * self.since_entry[None]
            at_exit = line.level + in_time[:, None, -1]
            factors = _bounded_exp(line.level), _bounded_exp(in_time[:, :-1]), jnp.exp(gap)
            by_level, by_time, edges = written_out(factors, always)
            rises = jnp.diff(edges, axis=0)[None]
            if proportional:
                over_time = jnp.sum(by_time * rises, axis=1, keepdims=True)
                met = by_level * written_out(over_time, always)
            else:
                odds = self.r * by_level[:, :, None] * by_time[:, None]
                growth = odds * rises[None] / (1 + odds * edges[None, None, :-1])
                met = jnp.sum(log(1 + growth), axis=2) / self.r
                at_exit -= log(1 + self.r * _bounded_exp(at_exit))
            logs.append(event[None, None] * at_exit - met)
        return written_out(sum(logs[1:], logs[0]), always)


def _bounded_exp(link: Array) -> Array:
    return jnp.exp(jnp.minimum(link, _LARGEST_LINK))


class Stretches(NamedTuple):
    """Each row's follow-up, as a `FollowUp`. Its indices are its own stratum's log rates.

    Attributes:
        event: (J, n).
        stratum: (n,).
        at, edges: (knots, n), those of the row's stratum.
        piece, elapsed: (Q + 1, n), at the edges of the stretches: the piece within the stratum, and
            the log time since it began.
        since_entry: (Q + 1, n), at their middles and at the exit, in the unit of the slopes.
    """

    event: AnyArray
    stratum: AnyArray
    at: AnyArray
    edges: AnyArray
    piece: AnyArray
    elapsed: AnyArray
    since_entry: AnyArray

    def coefficients(self, log_rate: AnyArray, knots: Knots) -> list[Array]:
        return list(jnp.asarray(log_rate).T)

    def regressors(self, knots: Knots) -> list[Array]:
        return [jax.nn.one_hot(self.stratum, len(knots.at), axis=0)] * len(self.event)

    def outcome(self, r: Array, indices: list[list[Array]]) -> Outcome:
        own = Knots(self.at.T, self.edges.T, self.at[:0])
        chosen = jax.nn.one_hot(self.piece, len(self.at) - 1, axis=0)
        events = list(jnp.asarray(self.event))
        heights = []
        gaps = []
        log_rates = []
        for event, log_rate in zip(events, indices, strict=True):
            every = (part.reshape(len(event), -1).T for part in pieces(jnp.stack(log_rate, 1), own))
            by_edge = [
                jnp.sum(part[:, None] * chosen, axis=0) for part in written_out(list(every), r >= 0)
            ]
            piece = Piece(*written_out(by_edge, r >= 0))
            at_edges = piece.height(self.elapsed)
            heights.append(at_edges[-1])
            gaps.append(at_edges - at_edges[-1:])
            at_exit = piece.log_rate[-1] + piece.slope[-1] * self.elapsed[-1]
            log_rates.append(event * (at_exit - at_edges[-1]))
        kernel = MovingKernel(r, events, self.since_entry)
        return Outcome(kernel, heights, gaps, sum(log_rates[1:], log_rates[0]))  # type: ignore[arg-type]

    def in_order(self, causes: AnyArray) -> Self:
        return self._replace(event=self.event[causes])
