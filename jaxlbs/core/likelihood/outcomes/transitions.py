"""Several hazards of one row, each of which runs over a span of its own.

That is how an illness with death before or after it is seen once the time of onset is given: the
hazards of the illness and of death without it run from entry to onset, and that of death after it
from then on. Each contributes as in `exact_times`. An onset that is unknown is summed over: see
`onsets`.
"""

from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood.outcomes import Outcome
from jaxlbs.core.likelihood.outcomes.exact_times import exact_outcome, in_pieces
from jaxlbs.core.likelihood.spline import Knots, Piece, pieces


class Transitions(NamedTuple):
    """As `ExactTimes`, but ``piece`` and ``elapsed`` are (J, 2, n)."""

    event: AnyArray
    piece: AnyArray
    elapsed: AnyArray

    def coefficients(self, log_rate: AnyArray, knots: Knots) -> list[Piece]:
        return [pieces(log_rate, knots)] * 2

    def regressors(self, knots: Knots) -> list[list[Array]]:
        return [in_pieces(own, knots) for own in self.piece]

    def outcome(self, r: Array, indices: list[list[Piece]]) -> Outcome:
        return exact_outcome(r, self.event, list(self.elapsed), indices)

    def in_order(self, causes: AnyArray) -> Self:
        return jax.tree.map(lambda part: part[causes], self)

    def until_entry(self) -> Self:
        at_entry = np.array([1, 1])
        piece = self.piece[:, at_entry]
        return self._replace(event=0 * self.event, piece=piece, elapsed=self.elapsed[:, at_entry])
