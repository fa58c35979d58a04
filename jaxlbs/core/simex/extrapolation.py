"""Extrapolants: from the curve at ζ ≥ 0 to its value at ζ = -1.

Given only NumPy arrays they compute in NumPy, so a value alone costs no compilation.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.core.shapes import expect
from jaxlbs.core.sums import along_rows

Extrapolant = Callable[[Array, Array], Array]
"""Takes the zetas (Z,) and the curve (Z, columns); returns each column's value at ζ = -1."""

Values = TypeVar("Values", Array, np.ndarray)

LARGEST_ERROR_SHARE = 0.8
"""The most of a variance that is taken to be error. It puts the nearest pole at ζ = -1.25."""

# These three were chosen by simulation, on seeds that bench/study.py does not use.
_POWER = 1.1  # the size of β is extrapolated as size ** -_POWER
_WEAK_SIGNAL = 0.1  # below this variance of the risk score, that scale fades into the plain one
_STEEPEST = 0.4  # where the reciprocal scale is continued by its tangent, short of its pole


def polynomial(zetas: Values, curve: Values, degree: int, at: Any = -1.0) -> Values:
    """The least-squares polynomial through each column of the curve, evaluated ``at``.

    It is NaN if there are too few zetas to determine it.
    """
    # Polynomials orthogonal over the zetas need no matrix inverse, so float32 is enough.
    xp, points, values = _floats(zetas, curve)
    expect(len(values), zetas=points)
    if len(values) <= degree:
        return values[0] * xp.nan
    points = xp.append(points, xp.asarray(at, values.dtype))
    basis = [xp.ones_like(points)]
    weights = xp.zeros_like(points[:-1])
    for _ in range(degree):
        higher = points * basis[-1]
        for lower in basis:
            higher = higher - lower * xp.sum((higher * lower)[:-1]) / xp.sum(lower[:-1] ** 2)
        basis.append(higher)
    for member in basis:
        weights = weights + member[:-1] * member[-1] / xp.sum(member[:-1] ** 2)
    return values[0] + xp.sum(along_rows(weights, values) * (values - values[:1]), axis=0)


def linear(zetas: Values, curve: Values) -> Values:
    """a + b·ζ."""
    return polynomial(zetas, curve, 1)


def quadratic(zetas: Values, curve: Values) -> Values:
    """a + b·ζ + c·ζ², the paper's choice."""
    return polynomial(zetas, curve, 2)


def cubic(zetas: Values, curve: Values) -> Values:
    """a + b·ζ + c·ζ² + d·ζ³."""
    return polynomial(zetas, curve, 3)


def rational(zetas: Values, curve: Values) -> Values:
    """a + b/(c + ζ), by least squares in each column.

    The pole is kept at or below -1.25, or beyond twice the last ζ. The form is fitted as a
    line in ζ/(1 + κζ) with κ = 1/c, which stays regular on a straight or a flat curve.
    """
    xp, added, values = _floats(zetas, curve)
    expect(len(values), zetas=added)
    added = along_rows(added, values)
    rise = values - values[:1]
    size = xp.max(xp.abs(rise), axis=0)
    shape = _centred(rise) / xp.where(size > 0, size, 1)[None]
    low = -0.5 / xp.max(added)
    high = LARGEST_ERROR_SHARE

    def line(bend: Any) -> tuple[Any, Any, Any]:
        """The regressor, the slope on it, and the residuals; the zetas are the first axis."""
        extra = tuple(range(1, 1 + bend.ndim - size.ndim))
        at = xp.expand_dims(added, extra)
        target = xp.expand_dims(shape, extra)
        regressor = at / (1 + bend[None] * at)
        centred = _centred(regressor)
        slope = xp.sum(centred * target, axis=0) / xp.sum(centred**2, axis=0)
        return regressor, slope, target - slope[None] * centred

    # Two grids find the least misfit. Newton steps finish the search, and carry the derivatives.
    bend = xp.zeros_like(size) + (low + high) / 2
    reach = (high - low) / 2
    steps = along_rows(xp.linspace(-1, 1, 33, dtype=values.dtype), values)
    for _ in range(2):
        grid = xp.clip(bend[None] + reach * steps, low, high)
        best = xp.argmin(xp.sum(line(grid)[2] ** 2, axis=0), axis=0)
        bend = xp.take_along_axis(grid, best[None], axis=0)[0]
        reach = reach / 16
    for _ in range(3):
        regressor, slope, residual = line(bend)
        first, second, third = (_centred(regressor**power) for power in (1, 2, 3))
        pull = xp.sum(residual * second, axis=0)
        cross = slope * xp.sum(first * second, axis=0) - pull
        curvature = slope**2 * xp.sum(second**2, axis=0)
        curvature -= 2 * slope * xp.sum(residual * third, axis=0)
        curvature -= cross**2 / xp.sum(first**2, axis=0)
        step = -slope * pull / xp.where(curvature > 0, curvature, xp.inf)
        bend = _within(xp, bend + _within(xp, step, -2 * reach, 2 * reach), low, high)
    regressor, slope, _ = line(bend)
    beyond = -1 / (1 - bend) - xp.mean(regressor, axis=0)
    return values[0] + xp.mean(rise, axis=0) + xp.where(size > 0, size, 1) * slope * beyond


def auto(zetas: Values, curve: Values, cov: Values, error_cov: Values) -> Values:
    """Undo regression dilution exactly, and extrapolate only what is left.

    With C the covariance of the recorded terms and S that of their errors,
    ``γ(ζ) = (C - S)⁻¹·(C + ζS)·β(ζ)`` would be flat in a linear model. In a survival model the
    unexplained part of the risk score acts as a frailty, and shrinks all of γ by one factor. So
    γ's direction is extrapolated by a line, and its size by a quadratic on a near-reciprocal
    scale, both against that frailty's variance, which is 0 at ζ = -1.

    To use it in `simex`, bind the last two arguments with ``functools.partial``.

    Args:
        curve: (Z, p), the coefficients at three or more zetas.
        cov: (p, p), the covariance of the terms as recorded.
        error_cov: (p, p), that of their errors, with zeros for exact terms.
    """
    xp, added, coef, total, error = _floats(zetas, curve, cov, error_cov)
    expect(len(added), None, curve=coef)
    expect(coef.shape[1], coef.shape[1], cov=total, error_cov=error)
    with jax.default_matmul_precision("highest"):
        share = error_share(total, error)
        error = error * (LARGEST_ERROR_SHARE / xp.maximum(share, LARGEST_ERROR_SHARE))
        unit = xp.sqrt(xp.diag(total))
        signal, error = (part / xp.outer(unit, unit) for part in (total - error, error))
        dilution = xp.linalg.solve(_regular(xp, signal), error)
        coef = coef * unit[None]
        undiluted = coef + (1 + added)[:, None] * (coef @ dilution.T)
        mean = xp.mean(undiluted, axis=0)
        moved = error @ mean
        odds = moved @ dilution @ mean / xp.where(moved @ mean > 0, moved @ mean, 1)
        size = xp.sqrt(xp.sum(undiluted @ signal * undiluted, axis=1) + _WEAK_SIGNAL)
    frailty = (1 + added) / (1 + xp.maximum(odds, 0) * (1 + added))
    direction = polynomial(frailty, undiluted / size[:, None], 1, 0.0)
    left = polynomial(frailty, (size[0] / size) ** _POWER, 2, 0.0)
    safe = xp.where(left > _STEEPEST, left, _STEEPEST)
    growth = safe ** (-1 / _POWER) * (1 + (safe - left) / (_POWER * safe))
    return direction * size[0] * growth / unit


def error_share(cov: Values, error_cov: Values) -> Values:
    """The largest share of variance that is error, over all combinations of the terms."""
    xp, _, total, error = _floats(cov, cov, error_cov)
    unit = xp.outer(xp.sqrt(xp.diag(total)), xp.sqrt(xp.diag(total)))
    root = xp.linalg.cholesky(_regular(xp, total / unit))
    return xp.linalg.eigvalsh(xp.linalg.solve(root, xp.linalg.solve(root, error / unit).T))[-1]


def _floats(*arrays: Any) -> tuple[Any, ...]:
    """The array library, then the arrays in the floating type of the second."""
    xp: Any = np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
    dtype = (xp.asarray(arrays[1]) * 1.0).dtype
    return xp, *(xp.asarray(array, dtype) for array in arrays)


def _regular(xp: Any, correlation: Any) -> Any:
    """The matrix, kept positive definite against rounding where terms are nearly collinear."""
    identity = xp.eye(len(correlation), dtype=correlation.dtype)
    return correlation + 100 * xp.finfo(correlation.dtype).eps * identity


def _centred(values: Any) -> Any:
    return values - values.mean(axis=0, keepdims=True)


def _within(xp: Any, value: Any, low: Any, high: Any) -> Any:
    """``clip``, but with no derivative in a value that lies on a bound."""
    return xp.where(value <= low, low, xp.where(value >= high, high, value))
