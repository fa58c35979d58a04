"""The penalised log-likelihood with its derivatives, and the search for its maximum.

The one compiled program takes a block of rows, so it serves every size of cohort, and the memory
that it needs does not grow with n.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.arrays import Floats
from jaxlbs.core.platform import current_device, device_is_chosen
from jaxlbs.core.quadrature import WIDEST
from jaxlbs.core.structural import Layout, Rows, Shared, fitted, penalty
from jaxlbs.execution import machine
from jaxlbs.execution.precision import precision
from jaxlbs.execution.store import Effort, stored
from jaxlbs.execution.workers import in_order

_BLOCK = 256
_TASK = 8  # blocks that a thread takes at once
_MAX_PASSES = 100
_SETTLED = 1e-8  # the squared length, in standard errors, of the Newton step that is left
_THINNING = 8
_THINNED_ROWS = 400
_LONG_ROWS = 30_000  # from here on, faster passes repay a longer compilation


class Point(NamedTuple):
    """The surface at P parameters. Derivatives go on to the error's D parameters."""

    value: float
    gradient: Floats  # (P + D,)
    hessian: Floats  # (P + D, P + D)
    factor: Floats  # (P + D,), the gradient of the logarithm of `penalty`'s factor
    scores: Floats  # (P + D, n), times the weights
    residual: Floats  # (q, n)
    selection: Floats  # (2, n): the first component's F‴ / F and F⁗ / F at entry
    widest: float
    cov: Floats  # (C, q, q), of X in each component


class Maximum(NamedTuple):
    layout: Layout
    at: Floats  # (P,)
    point: Point
    passes: int
    found: bool


@stored
@functools.partial(jax.jit, static_argnames="layout")
def likelihood_block(
    vector: Array, rows: Rows, shared: Shared, share: Array, *, layout: Layout
) -> tuple[Array, ...]:
    """A `Point` of these rows, with this share of the penalty."""

    def objective(both: Array) -> tuple[Array, tuple]:
        at, (error, change) = (
            layout.split(both),
            jnp.split(both[layout.size :], [shared.error.size]),
        )
        error, shift = (
            error.reshape(shared.error.shape),
            (rows.shift * change[None, :, None]).sum(1),
        )
        moved = shared._replace(error=(error + error.T) / 2)
        model = fitted(at, rows._replace(recorded=rows.recorded + shift), moved)
        added, log_factor = penalty(at, moved)
        by_row = rows.weights * model.log_likelihood
        return by_row.sum() + share * added, (by_row, log_factor, model)

    def slopes(both: Array) -> tuple[tuple, tuple]:
        with_gradient = jax.value_and_grad(objective, has_aux=True)
        (value, (by_row, log_factor, model)), gradient = with_gradient(both)
        return (gradient, log_factor, by_row), (value, gradient, model)

    both = jnp.concatenate([vector, shared.error.ravel(), jnp.zeros(rows.shift.shape[1])])
    (hessian, factor, scores), (value, gradient, model) = jax.jacfwd(slopes, has_aux=True)(both)
    return value, gradient, hessian, factor, scores.T, *model[1:]


class Surface:
    """The rows in blocks, kept on the device."""

    def __init__(self, rows: Rows, shared: Shared, effort: Effort | None = None) -> None:
        self.rows, self.shared, self._size = rows, shared, len(rows.weights)
        self._effort: Effort = effort or ("full" if self._size >= _LONG_ROWS else "some")
        spare = -self._size % _BLOCK
        padded = jax.tree.map(lambda a: np.concatenate([a, a[..., :1].repeat(spare, -1)], -1), rows)
        padded.weights[self._size :] = 0
        with precision("float64"):
            self._shared = jax.device_put(shared)
            self._blocks = jax.device_put(
                [_take(padded, slice(i, i + _BLOCK)) for i in range(0, self._size, _BLOCK)]
            )

    def at(self, layout: Layout, vector: Floats) -> Point:
        share = np.array(1 / len(self._blocks))
        device = current_device() if device_is_chosen() else None
        program = functools.partial(likelihood_block, layout=layout, effort=self._effort)

        def solve(first: int, _: object = None) -> list[list[Floats]]:
            with precision("float64"), jax.default_device(device):
                return [
                    [np.asarray(part) for part in program(vector, block, self._shared, share)]
                    for block in self._blocks[first : first + _TASK]
                ]

        tasks = range(0, len(self._blocks), _TASK)
        found = in_order(solve, tasks, machine.cores()) if len(tasks) > 1 else [solve(0)]
        parts = list(zip(*(block for task in found for block in task), strict=True))
        value, gradient, hessian = (np.sum(part, axis=0) for part in parts[:3])
        scores, residual, selection = (np.hstack(part)[:, : self._size] for part in parts[4:7])
        factor, widest, cov = parts[3][0], float(np.max(parts[7])), parts[8][0]
        return Point(
            float(value), gradient, hessian, factor, scores, residual, selection, widest, cov
        )

    def thinned(self, step: int) -> "Surface":
        """That of every so many rows. They are in order of exit, so all times are kept alike."""
        return Surface(_take(self.rows, slice(None, None, step)), self.shared, self._effort)

    def maximum(self, layout: Layout, start: Floats, *, thin: bool = False) -> Maximum:
        """By a trust region. With ``thin``, a large cohort starts from the maximum of a part."""
        from scipy.optimize import minimize

        if thin and self._size >= _THINNING * _THINNED_ROWS:
            rough = self.thinned(_THINNING).maximum(layout, start, thin=True)
            start = rough.at if rough.found else start
        size = layout.size

        @functools.lru_cache(2)
        def visit(key: bytes) -> Point:
            return self.at(layout, np.frombuffer(key))

        def loss(vector: Floats) -> tuple[float, Floats, Floats]:
            value, gradient, hessian, *_ = visit(vector.tobytes())
            if np.isfinite(value + gradient.sum() + hessian.sum()):
                return -value, -gradient[:size], -hessian[:size, :size]
            return np.inf, np.zeros(size), np.zeros((size, size))

        def settled(vector: Floats) -> bool:
            _, gradient, hessian = loss(vector)
            sizes, directions = np.linalg.eigh(hessian)
            return bool(sizes[0] > 0 and np.sum((gradient @ directions) ** 2 / sizes) < _SETTLED)

        def stop(vector: Floats) -> None:
            if settled(vector):
                raise StopIteration

        end = minimize(
            lambda vector: loss(vector)[:2],
            start,
            method="trust-exact",
            jac=True,
            hess=lambda vector: loss(vector)[2],
            callback=stop,
            options={"maxiter": _MAX_PASSES, "gtol": 1e-12, "initial_trust_radius": 2.0},
        ).x
        point, found, (_, gradient, hessian) = visit(end.tobytes()), settled(end), loss(end)
        if found:
            end = end - np.linalg.solve(hessian, gradient)
            found = point.widest <= WIDEST**2
        return Maximum(layout, end, point, visit.cache_info().misses, found)


def _take(rows: Rows, which: slice) -> Rows:
    return jax.tree.map(lambda part: part[..., which], rows)
