"""The extrapolants that a fit can name, with their derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlbs import core
from jaxlbs.core.extrapolation import Extrapolant
from jaxlbs.errors import DataError
from jaxlbs.execution.precision import on_host
from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.analysis import Analysis

POLYNOMIALS: dict[object, Extrapolant] = {
    "linear": core.linear,
    "quadratic": core.quadratic,
    "cubic": core.cubic,
}


class Extrapolated(NamedTuple):
    value: Floats  # (p,)
    slope: Floats  # (p, Z, p), the derivative in the curve


def extrapolate(analysis: Analysis, curve: Floats) -> Extrapolated:
    """A curve (Z, p) of this analysis at ζ = -1."""
    chosen = analysis.options.extrapolant
    if not analysis.is_simex:
        return Extrapolated(curve[0], np.eye(curve.shape[1])[:, None])
    zetas = np.array(analysis.draws.zetas)
    if callable(chosen):
        return _apply_own(chosen, zetas, curve)
    return _apply(POLYNOMIALS[chosen], zetas, curve)


def level_weights(analysis: Analysis) -> Floats:
    """The weights on the levels that extrapolate H and variances, which are nearly linear in ζ.

    They are the chosen polynomial's. With any other extrapolant they are the quadratic's.
    """
    zetas, chosen = np.array(analysis.draws.zetas), analysis.options.extrapolant
    if not analysis.is_simex:
        return np.ones(1)
    default = core.quadratic if len(zetas) > 2 else core.linear
    rule = default if callable(chosen) else POLYNOMIALS.get(chosen, default)
    return _apply(rule, zetas, np.zeros_like(analysis.curve.values)).slope[0, :, 0]


def _apply(rule: Extrapolant, zetas: Floats, curve: Floats) -> Extrapolated:
    with on_host():
        return Extrapolated(*map(np.asarray, _value_and_slope(rule, zetas, curve)))


@functools.partial(jax.jit, static_argnums=0)
def _value_and_slope(rule: Extrapolant, zetas: jax.Array, curve: jax.Array) -> tuple:
    return rule(zetas, curve), jax.jacrev(rule, argnums=1)(zetas, curve)


def _apply_own(function: Extrapolant, zetas: Floats, curve: Floats) -> Extrapolated:
    """The user's function takes the levels and one coefficient's values, and returns a number."""
    with on_host():
        each = jax.value_and_grad(lambda values: jnp.reshape(function(zetas, values), ()))
        try:
            values, slopes = map(np.array, zip(*map(each, jnp.asarray(curve.T)), strict=True))
        except TypeError as error:
            raise DataError(
                "The extrapolant must be a function of (zetas, values), two arrays of the same "
                "length, written with jax.numpy, that returns the one value at zeta = -1."
            ) from error
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise DataError("The extrapolant's value or derivative is not finite on this curve.")
    return Extrapolated(values, slopes[:, :, None] * np.eye(len(values))[:, None])
