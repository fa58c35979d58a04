"""The extrapolants that a fit can name, with their derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlbs import core
from jaxlbs.core.extrapolation import Extrapolant, polynomial
from jaxlbs.errors import DataError
from jaxlbs.execution.precision import on_host
from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.dilution import Dilution

DEGREES: dict[str, int] = {"linear": 1, "quadratic": 2, "cubic": 3}


class Extrapolated(NamedTuple):
    """Attributes:
    value: (p,).
    slope: (p, Z, p), its derivative in the curve.
    by_row, by_error: What does not pass through the curve: the rows' influences (n, p), and the
        derivative (p, q, q) in the error covariance. Only "auto" has any.
    """

    value: Floats
    slope: Floats
    by_row: Floats | float = 0.0
    by_error: Floats | float = 0.0

    def influence(self, of_curve: Floats) -> Floats:
        """The rows' influences (n, p), from theirs (Z, n, p) on the curve."""
        return np.tensordot(of_curve, self.slope, ([0, 2], [1, 2])) + self.by_row

    def error_slope(self, of_curve: Floats) -> Floats:
        """The derivative (p, q, q) in the error covariance, from the curve's (Z, p, q, q)."""
        return np.tensordot(self.slope, of_curve) + self.by_error


def extrapolate(analysis: Analysis, curve: Floats) -> Extrapolated:
    """A curve (Z, p) of this analysis at ζ = -1, with its derivatives."""
    chosen, zetas = analysis.options.extrapolant, np.array(analysis.draws.zetas)
    if analysis.is_simex and callable(chosen):
        return _apply_own(chosen, zetas, curve)
    if not analysis.is_simex or chosen in DEGREES:
        weights = level_weights(analysis)
        slope = weights[:, None] * np.eye(curve.shape[1])[:, None]
        return Extrapolated(curve[0] + weights @ (curve - curve[0]), slope)
    dilution = Dilution.of(analysis.cohort) if chosen == "auto" else None
    if dilution is None:
        value, (slope,) = _differentiate(core.rational, zetas, curve)
        return Extrapolated(value, slope)
    value, (slope, *others) = _differentiate(core.auto, zetas, curve, *dilution.covariances())
    return Extrapolated(value, slope, *dilution.pull_back(*others))


def value_at(
    analysis: Analysis, chosen: object, curve: Floats, dilution: Dilution | None
) -> Floats:
    """The value alone, under any extrapolant. Nothing is compiled for a named one."""
    zetas = np.array(analysis.draws.zetas)
    if not analysis.is_simex:
        return curve[0]
    if callable(chosen):
        return _apply_own(chosen, zetas, curve).value
    if chosen in DEGREES:
        return polynomial(zetas, curve, DEGREES[str(chosen)])
    if chosen == "auto" and dilution is not None:
        return core.auto(zetas, curve, *dilution.covariances())
    return core.rational(zetas, curve)


def level_weights(analysis: Analysis) -> Floats:
    """The weights on the levels that extrapolate H and variances, which are nearly linear in ζ.

    They are the chosen polynomial's. With any other extrapolant they are the quadratic's.
    """
    zetas, chosen = np.array(analysis.draws.zetas), analysis.options.extrapolant
    degree = 2 if callable(chosen) else DEGREES.get(chosen, 2)
    return polynomial(zetas, np.eye(len(zetas)), min(degree, len(zetas) - 1))


def _differentiate(rule: Callable, *inputs: Floats) -> tuple[Floats, list[Floats]]:
    with on_host():
        value, slopes = _value_and_slopes(rule, *inputs)
    return np.asarray(value), [np.asarray(slope) for slope in slopes]


@functools.partial(jax.jit, static_argnums=0)
def _value_and_slopes(rule: Callable, zetas: jax.Array, *inputs: jax.Array) -> tuple[Any, Any]:
    slopes, value = jax.jacrev(lambda inputs: (rule(zetas, *inputs),) * 2, has_aux=True)(inputs)
    return value, slopes


def _apply_own(function: Extrapolant, zetas: Floats, curve: Floats) -> Extrapolated:
    """The user's function takes the levels and one coefficient's values, and returns a number."""
    with on_host():
        levels = jnp.asarray(zetas)
        each = jax.value_and_grad(lambda values: jnp.reshape(function(levels, values), ()))
        try:
            values, slopes = map(np.array, zip(*map(each, jnp.asarray(curve.T)), strict=True))
        except TypeError as error:
            raise DataError(
                "The extrapolant must be a function of (zetas, values), two arrays of the same "
                "length, written with jax.numpy, that returns the one value at zeta = -1."
            ) from error
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise DataError("The extrapolant's value or derivative is not finite on this curve.")
    if not slopes.any(axis=1).all():
        raise DataError(
            "The extrapolant's value does not depend smoothly on `values`, so it has no standard "
            "error. Write it with differentiable jax.numpy operations."
        )
    return Extrapolated(values, slopes[:, :, None] * np.eye(len(values))[:, None])
