"""Exits whose times are known exactly, from one cause or from several.

Given survival to entry, a cause with the link u contributes

    exp(δu - (1 + δr)·Λ(u) + Λ(u + gap)) · H'(t)^δ,

where δ is 1 if the row failed from that cause, and the gap is H at entry less H at exit.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.laws import Logarithmic
from jaxlbs.core.likelihood.outcomes import LogChance, Outcome
from jaxlbs.core.likelihood.spline import Knots, Piece, pieces

_EXIT = 0
_ENTRY = 1
_LARGEST_LINK = 100  # a far node of an integral may have any score


class ExactKernel(NamedTuple):
    """The expression above but for H', multiplied over the causes."""

    r: Array
    events: list[Array]  # δ, for each cause

    def at(self, links: list[Array], gaps: list[Array]) -> LogChance:
        law = Logarithmic(self.r)
        logs = []
        exit_hazards = []
        entry_hazards = []
        for event, link, gap in zip(self.events, links, gaps, strict=True):
            link = jnp.minimum(link, _LARGEST_LINK)
            at_exit, exit_hazard = law.tabulate(link, jnp.zeros_like(gap))
            at_entry, entry_hazard = law.tabulate(link, gap)
            logs.append(event * link - (1 + event * self.r) * at_exit + at_entry)
            exit_hazards.append(exit_hazard)
            entry_hazards.append(entry_hazard)

        @functools.cache
        def derivative(*arguments: int) -> Array | int:
            cause, *other_causes = {position % len(links) for position in arguments}
            if other_causes:
                return 0
            order = len(arguments)
            of_entry = self._of_cumulative(entry_hazards[cause], order)
            if max(arguments) >= len(links):  # a gap is among them
                return of_entry
            event = self.events[cause]
            of_exit = (1 + event * self.r) * self._of_cumulative(exit_hazards[cause], order)
            return event - of_exit + of_entry if order == 1 else of_entry - of_exit

        return LogChance(sum(logs[1:], logs[0]), derivative)

    def of_survival(self) -> Self:
        return self._replace(events=[jnp.zeros_like(event) for event in self.events])

    def _of_cumulative(self, hazard: Array, order: int) -> Array:
        """The derivative of Λ of this order, where its first is ``hazard``."""
        if order == 1:
            return hazard
        second = hazard * (1 - self.r * hazard)
        if order == 2:
            return second
        return second * (1 - 2 * self.r * hazard if order == 3 else 1 - 6 * self.r * second)


class ExactTimes(NamedTuple):
    """Each row's entry and exit, as a `FollowUp`.

    Attributes:
        event: (J, n), 1 for a failure from each cause.
        piece, elapsed: (2, n), at exit and at entry: which piece of all strata's the time falls
            in, and the log time since that piece began.
    """

    event: AnyArray
    piece: AnyArray
    elapsed: AnyArray

    def coefficients(self, log_rate: AnyArray, knots: Knots) -> list[Piece]:
        return [pieces(log_rate, knots)] * 2

    def regressors(self, knots: Knots) -> list[list[Array]]:
        return [in_pieces(self.piece, knots)] * len(self.event)

    def outcome(self, r: Array, indices: list[list[Piece]]) -> Outcome:
        return exact_outcome(r, self.event, [self.elapsed] * len(indices), indices)

    def in_order(self, causes: AnyArray) -> Self:
        return self._replace(event=self.event[causes])

    def until_entry(self) -> Self:
        twice = np.array([_ENTRY, _ENTRY])
        return self._replace(
            event=0 * self.event, piece=self.piece[twice], elapsed=self.elapsed[twice]
        )

    def from_the_origin(self, first_piece: AnyArray) -> tuple["ExactTimes", "ExactTimes"]:
        """As `Outcome.from_the_origin`, given the first piece of each row's stratum."""

        def until(end: int, event: AnyArray) -> "ExactTimes":
            piece = np.stack([self.piece[end], first_piece])
            elapsed = np.stack([self.elapsed[end], 0 * self.elapsed[end]])
            return self._replace(event=event, piece=piece, elapsed=elapsed)

        return until(_EXIT, self.event), until(_ENTRY, 0 * self.event)


def in_pieces(piece: AnyArray, knots: Knots) -> list[Array]:
    """For the exit and the entry, a matrix that picks each row's piece.

    An indexed read would do, but its derivative is a scatter, which a GPU sums in any order.
    """
    return list(jax.nn.one_hot(piece, knots.at[:, 1:].size, axis=1))


def exact_outcome(
    r: Array, event: AnyArray, elapsed: list[AnyArray], indices: list[list[Piece]]
) -> Outcome:
    """From each cause's flag, and its log times and its pieces of H at exit and at entry."""
    events = list(jnp.asarray(event))
    heights = []
    gaps = []
    log_rates = []
    for own, (to_exit, to_entry), (at_exit, at_entry) in zip(events, elapsed, indices, strict=True):
        height = at_exit.height(to_exit)
        heights.append(height)
        gaps.append(at_entry.height(to_entry) - height)
        log_rates.append(own * (at_exit.log_rate + at_exit.slope * to_exit - height))
    return Outcome(ExactKernel(r, events), heights, gaps, sum(log_rates[1:], log_rates[0]))
