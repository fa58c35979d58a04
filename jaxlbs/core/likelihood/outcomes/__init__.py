"""An outcome is the chance of what was seen of a row's follow-up, given entry and its true values.

The true values act through one *link* for each cause: the row's score plus H at its exit. Any other
height of H that the chance needs is a *gap*, which is that height less the one at exit.

A new kind of outcome is a file like `exact_times`, with two records: a `FollowUp` and its `Kernel`.
Every law then averages over it, and the derivatives, the search and the driver need no change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood.spline import Knots

NEVER = -100.0
"""The gap to a time before any hazard."""


class LogChance(NamedTuple):
    """The log of a chance, and its partial derivatives.

    ``derivative`` takes the positions of up to four arguments, counting the links and then the
    gaps. So with one cause, ``derivative(0, 0, 1)`` is twice in the link and once in the first gap.
    It may give the number 0, which then costs nothing.
    """

    value: Array
    derivative: Callable[..., Array | int]


class Kernel(Protocol):
    """The part of the chance that depends on the true values. It is a pytree of arrays by row."""

    def at(self, links: list[Array], gaps: list[Array]) -> LogChance: ...

    def of_survival(self) -> "Kernel":
        """The kernel of surviving all causes until the links' time. Its gaps are to entry."""


class Outcome(NamedTuple):
    """Each row's chance is exp(``log_rate``) times the kernel, at its scores plus ``heights``.

    Attributes:
        heights: H at exit, for each cause.
        gaps: The first are those to entry, one for each cause.
    """

    kernel: Kernel
    heights: list[Array]
    gaps: list[Array]
    log_rate: Array

    def from_the_origin(self) -> tuple["Outcome", "Outcome"]:
        """The chance of the outcome, and that of survival to entry. This one is their ratio."""
        causes = len(self.heights)
        never = [0 * gap + NEVER for gap in self.gaps[:causes]]
        at_entry = [height + gap for height, gap in zip(self.heights, self.gaps, strict=False)]
        return (
            self._replace(gaps=never + self.gaps[causes:]),
            Outcome(self.kernel.of_survival(), at_entry, never, 0 * self.log_rate),
        )


class FollowUp(Protocol):
    """What was seen of each row. It is a pytree of arrays with the rows last.

    As a `Law` does, it names the indices through which it depends on H.
    """

    def coefficients(self, log_rate: AnyArray, knots: Knots) -> Any:
        """A pytree with the coefficients of one cause's indices."""

    def regressors(self, knots: Knots) -> list[Any]:
        """For each cause, the same pytree with their regressors."""

    def outcome(self, r: Array, indices: list[Any]) -> Outcome:
        """The outcome under the model r, given each cause's indices."""

    def in_order(self, causes: AnyArray) -> Self:
        """The same with the causes in this order."""
