"""The extrapolants that a fit can name, with their derivatives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlbs import core
from jaxlbs.common.arrays import Floats
from jaxlbs.core.simex.extrapolation import Extrapolant, polynomial
from jaxlbs.corrections.simex.dilution import Dilution
from jaxlbs.errors import DataError
from jaxlbs.execution.precision import on_host
from jaxlbs.execution.store import stored
from jaxlbs.options import Options

DEGREES: dict[str, int] = {"linear": 1, "quadratic": 2, "cubic": 3}


def extrapolate(
    zetas: Sequence[float],
    chosen: Any,
    curve: Floats,
    dilution: Dilution | None,
    slopes: bool = False,
) -> tuple[Floats, list[Floats]]:
    """β at ζ = -1, from its means (Z, p) at the zetas; and, if ``slopes``, its derivatives.

    The first derivative (p, Z, p) is in the means, and any others in the dilution's covariances.
    """
    added = np.array(zetas)
    if callable(chosen):
        return _apply_own(chosen, added, curve)
    if chosen in DEGREES:
        weights = polynomial(added, np.eye(len(added)), DEGREES[chosen])
        slope = weights[:, None] * np.eye(curve.shape[1])[:, None]
        return curve[0] + weights @ (curve - curve[0]), [slope]
    moments = dilution.covariances() if chosen == "auto" and dilution else ()
    rule: Callable = core.auto if moments else core.rational
    if not slopes:
        return rule(added, curve, *moments), []
    with on_host():
        value, found = _value_and_slopes(added, curve, *moments, name=rule.__name__, effort="least")
    return np.asarray(value), list(map(np.asarray, found))


def zeta_weights(options: Options) -> Floats:
    """The weights on the zetas that extrapolate H and variances, which are nearly linear in ζ."""
    return _polynomial(options)(np.array(options.zetas), np.eye(len(options.zetas)))


def for_the_core(options: Options, dilution: Dilution | None) -> dict[str, Extrapolant]:
    """The extrapolants of β and of H, as `core.simex` takes them."""
    chosen = options.extrapolant
    if callable(chosen):
        of_coef: Callable = jax.vmap(lambda *given: jnp.reshape(chosen(*given), ()), (None, 1))
    elif chosen == "auto" and dilution:
        cov, error_cov = dilution.covariances()
        of_coef = functools.partial(core.auto, cov=cov, error_cov=error_cov)
    else:
        of_coef = getattr(core, chosen if chosen in DEGREES else "rational")
    return {"extrapolant": of_coef, "transformation_extrapolant": _polynomial(options)}


def _polynomial(options: Options) -> Callable:
    """The chosen polynomial. With any other extrapolant it is the quadratic."""
    chosen = options.extrapolant
    degree = min(2 if callable(chosen) else DEGREES.get(chosen, 2), len(options.zetas) - 1)
    return (core.linear, core.quadratic, core.cubic)[degree - 1]


@stored
@functools.partial(jax.jit, static_argnames="name")
def _value_and_slopes(zetas: jax.Array, *inputs: jax.Array, name: str) -> tuple[Any, Any]:
    rule = getattr(core, name)
    slopes, value = jax.jacrev(lambda inputs: (rule(zetas, *inputs),) * 2, has_aux=True)(inputs)
    return value, slopes


def _apply_own(function: Extrapolant, zetas: Floats, curve: Floats) -> tuple[Floats, list[Floats]]:
    """The user's function takes the zetas and one coefficient's values, and returns a number."""
    with on_host():
        added = jnp.asarray(zetas)
        each = jax.value_and_grad(lambda values: jnp.reshape(function(added, values), ()))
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
    return values, [slopes[:, :, None] * np.eye(len(values))[:, None]]
