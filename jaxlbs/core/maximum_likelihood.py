"""The likelihood correction as one pure function."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlbs.core.measurement import MeasurementError
from jaxlbs.core.newton import Root, find_root, implicit_root
from jaxlbs.core.problem import Linearised, Solution, Status, Step, status_of
from jaxlbs.core.quadrature import WIDEST
from jaxlbs.core.risk import case_weights
from jaxlbs.core.scans import dot
from jaxlbs.core.splines import SplineDesign
from jaxlbs.core.starts import Standardised, first_start, split_start, standardise
from jaxlbs.core.structural import Layout, fitted, penalty

_MAX_PASSES = 200


@functools.partial(jax.jit, static_argnames="components")
def likelihood(
    r: ArrayLike,
    design: SplineDesign,
    x: Array,
    error: MeasurementError,
    weights: Array | None = None,
    *,
    components: int = 1,
) -> Solution:
    """The maximum of the penalised likelihood, with H at each row's exit time. It needs float64.

    Leave out rows rather than give them no weight: the knots count them.

    Args:
        r: The member of the logarithmic family.
        design: From `spline_design`.
        x: (n, p). The error falls on its first q columns, so it takes no ``loading``.
        components: The number of normals in the law of the true covariates.
    """
    if error.loading is not None or x.dtype != jnp.float64:
        raise ValueError("Give `x` in float64, with its error-prone columns first and no loading.")
    data = standardise(jnp, r, design, x, error, case_weights(x, weights))
    held, layout = lax.stop_gradient(data), data.layout
    found = _maximum(layout, data, first_start(jnp, held))
    while layout.components < components:
        start = split_start(jnp, layout.split(lax.stop_gradient(found.unknowns)), held)
        layout = layout._replace(components=layout.components + 1)
        found = _maximum(layout, data, start)
    at = layout.split(found.unknowns)
    coef, precise = at.coef / data.unit, fitted(at, held.rows, held.shared).widest <= WIDEST**2
    rises = dot(jnp.exp(at.log_slope), jnp.asarray(design.exit))
    heights = at.height[:, None] + rises - dot(data.centre, coef)
    status = jnp.where(precise, found.status, Status.IMPRECISE.value)
    return Solution(coef, (heights * design.stratum).sum(axis=0), status, found.passes)


def _maximum(layout: Layout, data: Standardised, start: Array) -> Root:
    def loss(data: Standardised, vector: Array) -> Array:
        at, (rows, shared, *_) = layout.split(vector), data
        return -dot(rows.weights, fitted(at, rows, shared).log_likelihood) - penalty(at, shared)[0]

    def expand(data: Standardised, vector: Array) -> tuple[Array, tuple[Array, Array]]:
        def slope(vector: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(loss, 1)(data, vector)
            return gradient, (value, gradient)

        return jax.jacfwd(slope, has_aux=True)(vector)

    def search(data: Standardised, start: Array) -> Root:
        def propose(vector: Array) -> Step:
            """Newton's step, turned downhill where the loss is not convex."""
            hessian, (value, gradient) = expand(data, vector)
            sizes, directions = jnp.linalg.eigh(hessian)
            step = -dot(directions, dot(gradient, directions) / jnp.abs(sizes))
            size = jnp.abs(step).max()
            return Step(step, size, value, status_of((sizes[0] <= 0) & (size < 1e-4), True))

        return find_root(propose, start, _MAX_PASSES)

    def linearise(data: Standardised, vector: Array) -> Linearised:
        hessian, (_, gradient) = expand(data, vector)
        return Linearised(gradient, functools.partial(dot, jnp.linalg.inv(hessian)), jnp.int32(0))

    return implicit_root(search, jax.grad(loss, 1), linearise)(data, start)
