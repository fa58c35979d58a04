"""The maximum of the penalised log-likelihood, by Newton's method within a trust region."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlbs.core.likelihood import blocks, derivatives
from jaxlbs.core.likelihood.derivatives import ByRow, Totals
from jaxlbs.core.likelihood.integrals.quadrature import WIDEST
from jaxlbs.core.likelihood.model import Data, Parameters
from jaxlbs.core.solvers.newton import Root, implicit_root
from jaxlbs.core.solvers.problem import Linearised, Status
from jaxlbs.core.sums import dot

_MAX_PASSES = 150
_SETTLED = 0.1  # the squared length of the last Newton step, in standard errors, is below this
_LAST_STEP = 3e-3  # and it moves no parameter further. Once taken, it leaves about the square.
_LAST_BUT_ONE = 0.3  # only after a step so short does a pass keep what each row gives
_ROUGHLY_SETTLED = 10.0
_THINNING, _FEWEST_ROWS = 4, 400  # a large cohort starts from the maximum of a part of its rows


class Maximum(NamedTuple):
    """The parameters, a `Status`, the passes used, and the derivatives there."""

    at: Parameters
    status: Array
    passes: Array
    totals: Totals
    by_row: ByRow


class _Point(NamedTuple):
    at: Array
    value: Any
    gradient: Array
    information: Array


class _State(NamedTuple):
    best: _Point
    step: Array  # from there to the point to try next
    radius: Any
    thinnings: Array  # how many times the rows are still thinned
    status: Any
    passes: Any
    last: tuple[Totals, ByRow]


def maximise(start: Parameters, data: Data, near: Any = False) -> Maximum:
    """Climb from ``start``. Rows without weight at the end of the data cost no time.

    Args:
        near: Whether the start is so near that all rows should be used at once.
    """
    vector, unravel = ravel_pytree(start)
    size, (arranged, used, place) = len(vector), blocks.arranged(data)
    count = 1 + jnp.max(jnp.where(place[1] < 0, 0, place[0]))

    def advance(now: _State) -> _State:
        best, at = now.best, now.best.at + now.step
        part = count // _THINNING**now.thinnings
        may_end = (now.thinnings == 0) & (jnp.abs(now.step).max() < _LAST_BUT_ONE)
        totals, _ = last = derivatives.one_pass(unravel(at), arranged, part, now.last[1], may_end)
        tried = _Point(at, totals.value, totals.gradient[:size], -totals.hessian[:size, :size])
        promised = dot(now.step, best.gradient - dot(best.information, now.step) / 2)
        # A gain too small to be told from the error of the integrals is taken on trust.
        ratio = jnp.where(promised < 1e-3, 1, (tried.value - best.value) / promised)
        accept = (ratio > 0.01) & jnp.isfinite(tried.value + tried.information.sum())
        length = jnp.linalg.norm(now.step)
        radius = jnp.where(ratio > 0.7, jnp.maximum(now.radius, 2 * length), now.radius)
        radius = jnp.where(accept & (ratio > 0.2), radius, length / 3)
        best = jax.tree.map(lambda new, old: jnp.where(accept, new, old), tried, best)
        step, left = _trusted_step(best.gradient, best.information, radius)
        exact = may_end & (left < _SETTLED) & (jnp.abs(step).max() < _LAST_STEP)
        settled = accept & jnp.where(now.thinnings > 0, left < _ROUGHLY_SETTLED, exact)
        status = jnp.where(radius > 1e-9, Status.NOT_CONVERGED.value, Status.NOT_FINITE.value)
        status = jnp.where(settled & (now.thinnings == 0), Status.OK.value, status)
        onward = (now.thinnings > 0) & (settled | (now.passes > _MAX_PASSES // 2))
        best = best._replace(value=jnp.where(onward, -jnp.inf, best.value))
        return _State(best, step, radius, now.thinnings - onward, status, now.passes + 1, last)

    by_row, zero = derivatives.no_rows(start, arranged), jnp.zeros_like(vector)
    every = by_row.scores[0, :, 0]
    totals = Totals(zero[0], every, jnp.diag(every), zero[0], every)
    parts = count // _THINNING ** jnp.arange(1, 12)
    thinnings = jnp.sum(parts * (used / count) >= _FEWEST_ROWS) * (1 - near)
    nowhere, going = _Point(vector, -jnp.inf, zero, jnp.eye(size)), Status.NOT_CONVERGED.value
    end = lax.while_loop(
        lambda now: (now.status == going) & (now.passes < _MAX_PASSES),
        advance,
        _State(nowhere, zero, 2.0, thinnings, going, 0, (totals, by_row)),
    )
    totals, by_row = end.last[0], ByRow(*(blocks.by_row(part, place) for part in end.last[1]))
    by_row = by_row._replace(risk=by_row.risk + dot(end.step, by_row.risk_slopes[:size]))
    imprecise = (end.status == Status.OK.value) & (totals.widest > WIDEST**2)
    status = jnp.where(imprecise, Status.IMPRECISE.value, end.status)
    counts = status.astype(jnp.int32), end.passes.astype(jnp.int32)
    return Maximum(unravel(end.best.at + end.step), *counts, totals, by_row)


def reweighted(near: Parameters, data: Data, weights: Array) -> tuple[Array, Array]:
    """β and the `Status` under each row of weights, side by side, from a start that is near."""

    def one(weights: Array) -> tuple[Array, Array]:
        best = maximise(near, data._replace(rows=data.rows._replace(weights=weights)), near=True)
        return best.at.coef, best.status

    return jax.vmap(one)(weights)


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


def differentiable_maximum(start: Parameters, data: Data) -> Root:
    """`maximise`, with the derivatives of the implicit function theorem."""

    def search(data: Data, start: Parameters) -> Root:
        return Root(*maximise(start, data)[:3])

    def linearise(data: Data, at: Parameters) -> Linearised:
        (vector, unravel), arranged = ravel_pytree(at), blocks.arranged(data)[0]
        room = derivatives.no_rows(at, arranged)
        totals, _ = derivatives.one_pass(at, arranged, len(room.risk), room)
        inverse = jnp.linalg.inv(totals.hessian[: len(vector), : len(vector)])
        return Linearised(
            totals.gradient, lambda push: unravel(dot(inverse, ravel_pytree(push)[0])), jnp.int32(0)
        )

    def gradient(data: Data, at: Parameters) -> Parameters:
        return jax.grad(derivatives.objective)(at, data)

    return implicit_root(search, gradient, linearise)(data, start)
