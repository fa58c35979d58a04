"""Extrapolants: from the curve at the levels ζ ≥ 0 to its value at ζ = -1."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxlbs.core.scans import dot

Extrapolant = Callable[[Array, Array], Array]
"""Takes the levels (Z,) and the curve (Z, columns); returns each column's value at ζ = -1."""


def polynomial(zetas: Array, curve: Array, degree: int, at: Array | float = -1.0) -> Array:
    """The least-squares polynomial through each column of the curve, evaluated ``at``."""
    # Polynomials orthogonal over the levels need no matrix inverse, so float32 is enough.
    at = jnp.asarray(at, curve.dtype)
    points = jnp.append(zetas.astype(curve.dtype), at)
    basis, weights = [jnp.ones_like(points)], jnp.zeros_like(points[:-1])
    for _ in range(degree):
        higher = points * basis[-1]
        for lower in basis:
            higher -= lower * jnp.sum((higher * lower)[:-1]) / jnp.sum(lower[:-1] ** 2)
        basis.append(higher)
    for member in basis:
        weights += member[:-1] * member[-1] / jnp.sum(member[:-1] ** 2)
    return curve[0] + dot(weights, curve - curve[:1])


def linear(zetas: Array, curve: Array) -> Array:
    """a + b·ζ."""
    return polynomial(zetas, curve, 1)


def quadratic(zetas: Array, curve: Array) -> Array:
    """a + b·ζ + c·ζ², the paper's choice."""
    return polynomial(zetas, curve, 2)


def cubic(zetas: Array, curve: Array) -> Array:
    """a + b·ζ + c·ζ² + d·ζ³."""
    return polynomial(zetas, curve, 3)
