"""What the estimating equations take, how they are to be solved, and what a solve returns."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.common.tuning import FEW
from jaxlbs.core.equations.risk import RiskSets
from jaxlbs.core.laws import Law
from jaxlbs.core.sums import along_rows, dot


class Status(enum.IntEnum):
    """How a solve ended. Anything but ``OK`` means that its numbers are not to be used."""

    OK = 0
    NOT_CONVERGED = 1  # out of passes
    NOT_FINITE = 2  # overflow, or an event in an empty risk set
    FLAT = 3  # no information in some direction: a coefficient is infinite or not identified
    IMPRECISE = 4  # cancellation, or too few panels; the safe solver can do better


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Solver:
    """How to solve. Every choice has the same root.

    Attributes:
        safe: Start each pass from an exact H, and form risk-set sums without cancellation.
            This costs n·K a pass. With ``panels`` it stays linear in n, and compensates its sums.
        panels: If positive, sums take linear time. For r > 0 they are compressed, and η and H may
            each span up to ``1.35 * panels``. The error bound holds for the logarithmic family.
    """

    safe: bool = False
    panels: int = 0

    @property
    def exact(self) -> bool:
        return self.safe and not self.panels

    @property
    def max_passes(self) -> int:
        return 200 if self.safe else 40

    def compensates(self, values: Array) -> bool:
        return self.safe or values.dtype != jnp.float64


DEFAULT_SOLVER = Solver()


class Problem(NamedTuple):
    """The data of one solve. The risk score is ``offset + x @ coef``."""

    law: Law
    risk: RiskSets
    x: Array
    offset: Array
    ridge: Array  # (p,); ridge * coef is taken from the estimating function

    def score(self, coef: Array) -> Array:
        return self.offset + dot(self.x, coef)

    def reach(self, step: Array) -> Array:
        """The most that this step in β moves any score."""
        if not step.size:  # XLA would fold a maximum over a whole batch of zeros, slowly and loudly
            return jnp.zeros((), step.dtype)
        return jnp.max(jnp.abs(dot(self.x, step)))


class Solution(NamedTuple):
    """β, H at the design's event times (-∞ before any event), a `Status`, and the passes used."""

    coef: Array
    transformation: Array
    status: Array
    passes: Array


class Linearised(NamedTuple):
    """The equations and their Jacobian at a point. The unknowns are a pytree."""

    residual: Any  # None where it shares no work with the Jacobian
    solve: Callable[[Any], Any]  # applies the inverse of the Jacobian
    status: Array  # what the solve would report if it ended here


class Step(NamedTuple):
    """A full Newton step from some point."""

    direction: Any
    size: Array  # the most that it moves any score or H, so it has no unit
    merit: Array  # must fall from one point to the next, or the step there is halved
    status: Array


def invert_information(information: Array, gross: Array) -> tuple[Array, Array]:
    """The inverse of the p × p information, and whether it is flat.

    The information is what remains of ``gross`` once H is profiled out. When next to nothing
    remains, Newton steps vanish by rounding, and would pass for convergence.
    """
    if information.shape[0] == 0:
        return information, jnp.asarray(False)
    inverse = _inverse(information)
    limit = 1e10 if information.dtype == jnp.float64 else 1e5
    return inverse, ~(jnp.max(jnp.abs(jnp.diag(inverse) * jnp.diag(gross))) < limit)


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan elimination. The information needs no pivoting, and this batches anywhere."""
    position = jnp.arange(len(matrix), dtype=jnp.int32)

    def sweep(work: Array, j: Array | int) -> Array:
        chosen = position == j
        row = jnp.where(chosen, 1, work[j]) / work[j, j]
        rest = jnp.where(chosen[None], 0, work) - work[:, j, None] * row[None]
        return jnp.where(chosen[:, None], row[None], rest)

    if len(matrix) <= FEW:
        return functools.reduce(sweep, range(len(matrix)), matrix)
    return lax.scan(lambda work, j: (sweep(work, j), None), matrix, position)[0]


def status_of(flat: Array, precise: Array | bool) -> Array:
    status = jnp.where(precise, Status.OK.value, Status.IMPRECISE.value)
    return jnp.where(flat, Status.FLAT.value, status).astype(jnp.int32)


def sum_solved(values: Array, solved: Array) -> Array:
    """The sum over the replicates, along the first axis, leaving out those that failed."""
    return jnp.sum(jnp.where(along_rows(solved, values), values, 0), axis=0)
