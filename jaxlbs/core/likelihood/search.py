"""The maximum of the penalised log-likelihood, by Newton's method within a trust region.

A large cohort is *thinned* at first: the search climbs on a fraction of its blocks, and takes four
times as many whenever it has roughly settled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood import blocks, derivatives
from jaxlbs.core.likelihood.derivatives import ByRow, Totals
from jaxlbs.core.likelihood.integrals.quadrature import WIDEST
from jaxlbs.core.likelihood.records import Data, Parameters
from jaxlbs.core.solvers.newton import Root, implicit_root
from jaxlbs.core.solvers.problem import Linearised, Status
from jaxlbs.core.sums import dot

THINNING = 4
_MAX_PASSES = 150
_ROUGHLY_SETTLED = 10.0
_FEWEST_ROWS = 400  # that thinning may leave


class Stop(NamedTuple):
    """Where a search begins, and when it ends. Its last step leaves about the square of itself.

    Attributes:
        near: Whether the start is so near that all rows should be used at once.
        length: The last step's squared length, in standard errors, is below this.
        step: And it moves no parameter further than this, or than its own entry of this.
        step_before: Only after a step so short does a pass keep what each row gives, as the last
            one must.
    """

    near: AnyArray = np.array(False)
    length: AnyArray = np.array(0.1)
    step: AnyArray = np.array(1e-3)
    step_before: AnyArray = np.array(0.3)


FROM_AFAR = Stop()
FROM_NEAR = Stop(near=np.array(True))


def for_a_draw(start: Parameters) -> Stop:
    """The search after error is added. It may end with a step that is no larger than chance.

    What that leaves is of the order 1/n, where a standard error is of the order 1/√n.
    """
    length = np.array(2.0 * start.size)
    return Stop(np.array(True), length, step=np.array(0.03), step_before=np.array(np.inf))


class Maximum(NamedTuple):
    """The parameters, a `Status`, the passes used, and the derivatives there."""

    at: Parameters
    status: AnyArray
    passes: AnyArray
    totals: Totals
    by_row: ByRow

    def without_rows(self) -> "Maximum":
        """The same without what the rows give, which takes much memory."""
        return self._replace(by_row=ByRow(*[np.zeros(0)] * 3))


class _Point(NamedTuple):
    at: AnyArray
    value: AnyArray
    gradient: AnyArray
    information: AnyArray


class Climb(NamedTuple):
    """Where a search stands between two passes."""

    best: _Point
    step: AnyArray  # from there to the point to try next
    radius: AnyArray
    thinnings: AnyArray  # how many times the rows are still thinned
    status: AnyArray
    passes: AnyArray

    @classmethod
    def begun(cls, vector: AnyArray, thinnings: Array | int) -> "Climb":
        zeros = np.zeros(len(vector))
        best = _Point(vector, np.array(-np.inf), zeros, np.eye(len(vector)))
        status = np.array(Status.NOT_CONVERGED.value)
        return cls(best, zeros, np.array(2.0), thinnings + np.array(0), status, np.array(0))

    def goes_on(self) -> AnyArray:
        return (self.status == Status.NOT_CONVERGED.value) & (self.passes < _MAX_PASSES)

    def may_end(self, stop: Stop) -> AnyArray:
        """Whether the next pass may be the last."""
        return (self.thinnings == 0) & (abs(self.step).max() < stop.step_before)

    def advanced(self, totals: Totals, stop: Stop) -> "Climb":
        """After a pass at the point that was to be tried."""
        size = len(self.step)
        at = self.best.at + self.step
        tried = _Point(at, totals.value, totals.gradient[:size], -totals.hessian[:size, :size])
        accepted, radius = _judged(self, tried)
        best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), tried, self.best)
        step, left = _trusted_step(best.gradient, best.information, radius)

        thinned = self.thinnings > 0
        exact = self.may_end(stop) & (left < stop.length) & jnp.all(jnp.abs(step) < stop.step)
        settled = accepted & jnp.where(thinned, left < _ROUGHLY_SETTLED, exact)
        status = jnp.where(radius > 1e-9, Status.NOT_CONVERGED.value, Status.NOT_FINITE.value)
        status = jnp.where(settled & ~thinned, Status.OK.value, status).astype(self.status.dtype)
        widen = thinned & (settled | (self.passes > _MAX_PASSES // 2))
        best = best._replace(value=jnp.where(widen, -jnp.inf, best.value))
        return Climb(best, step, radius, self.thinnings - widen, status, self.passes + 1)

    def verdict(self, totals: Totals) -> AnyArray:
        """The `Status` of a search that has ended with these totals."""
        imprecise = (self.status == Status.OK.value) & (totals.widest > WIDEST**2)
        return (self.status + imprecise * (Status.IMPRECISE.value - self.status)).astype(np.int32)


def maximise(start: Parameters, data: Data, stop: Stop = FROM_AFAR) -> Maximum:
    """Climb from ``start``. Rows without weight at the end of the data cost no time."""
    vector, unravel = ravel_pytree(start)
    in_blocks, places = blocks.arranged(data)
    count = places.blocks

    def advance(state: tuple[Climb, Totals, ByRow]) -> tuple[Climb, Totals, ByRow]:
        now, _, by_row = state
        at = unravel(jnp.asarray(now.best.at + now.step))
        taken = count // THINNING**now.thinnings
        totals, by_row = derivatives.one_pass(at, in_blocks, taken, by_row, now.may_end(stop))
        return now.advanced(totals, stop), totals, by_row

    room = derivatives.no_rows(start, in_blocks)
    zeros = room.scores[0, :, 0]
    thinned_rows = count // THINNING ** jnp.arange(1, 12) * (places.rows / count)
    first = Climb.begun(vector, jnp.sum(thinned_rows >= _FEWEST_ROWS) * (1 - stop.near))
    nothing = Totals(zeros[0], zeros, jnp.diag(zeros), zeros[0], zeros)
    end, totals, by_row = lax.while_loop(
        lambda state: state[0].goes_on(), advance, (first, nothing, room)
    )

    # The last step is taken without another pass, so the risks follow it to first order.
    by_row = ByRow(*map(places.by_row, by_row))
    step = jnp.asarray(end.step)
    if data.has_steps:
        by_row = by_row._replace(risk=by_row.risk + dot(step, by_row.risk_slopes[: len(vector)]))
    passes = jnp.asarray(end.passes, jnp.int32)
    return Maximum(unravel(end.best.at + step), end.verdict(totals), passes, totals, by_row)


def _judged(now: Climb, tried: _Point) -> tuple[Array, Array]:
    """Whether to move to the point that was tried, and the radius of the next step."""
    best = now.best
    promised = dot(now.step, best.gradient - dot(best.information, now.step) / 2)
    # A gain too small to be told from the error of the integrals is taken on trust.
    kept = jnp.where(promised < 1e-3, 1, (tried.value - best.value) / promised)
    accepted = (kept > 0.01) & jnp.isfinite(tried.value + tried.information.sum())
    length = jnp.linalg.norm(now.step)
    radius = jnp.where(kept > 0.7, jnp.maximum(now.radius, 2 * length), now.radius)
    return accepted, jnp.where(accepted & (kept > 0.2), radius, length / 3)


def _trusted_step(gradient: Array, information: Array, radius: Array) -> tuple[Array, Array]:
    """The best step of the quadratic model within the radius; and what Newton's would gain, twice.

    That gain is infinite where the model has no maximum.
    """
    sizes, directions = jnp.linalg.eigh(information)
    along = dot(gradient, directions)
    damping = jnp.maximum(-sizes[0], 0) + np.append(0, np.logspace(-6, 9, 150))
    steps = along[None] / (sizes[None] + damping[:, None] + 1e-12)
    fits = jnp.linalg.norm(steps, axis=1) <= radius
    step = steps[jnp.argmax(fits)] * fits.any()
    left = jnp.where(sizes[0] > 0, jnp.sum(along**2 / sizes), jnp.inf)
    return dot(directions, step), left


def reweighted(near: Parameters, data: Data, weights: Array, stop: Stop) -> tuple[Array, Array]:
    """β and the `Status` under each row of weights, side by side, from a start that is near."""

    def refit(weights: Array) -> tuple[AnyArray, Array]:
        best = maximise(near, data.with_weights(weights), stop)
        return best.at.coef, best.status

    return jax.vmap(refit)(weights)  # type: ignore[return-value]


def differentiable(best: Maximum, data: Data) -> Root:
    """A maximum that was found for these data, with the implicit function theorem's derivatives."""

    def gradient(data: Data, at: Parameters) -> Parameters:
        return jax.grad(derivatives.objective)(at, data)

    def linearise(data: Data, at: Parameters) -> Linearised:
        vector, unravel = ravel_pytree(at)
        in_blocks, _ = blocks.arranged(data)
        room = derivatives.no_rows(at, in_blocks)
        totals, _ = derivatives.one_pass(at, in_blocks, len(room.risk), room)
        inverse = jnp.linalg.inv(totals.hessian[: len(vector), : len(vector)])

        def solve(push: Parameters) -> Parameters:
            return unravel(dot(inverse, ravel_pytree(push)[0]))

        return Linearised(totals.gradient, solve, jnp.int32(0))

    root = Root(best.at, best.status, best.passes)
    return implicit_root(lambda data, root: root, gradient, linearise)(data, root)
