"""The sandwich variance, from derivatives with respect to the case weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.platform import are_few
from jaxlbs.core.shapes import expect
from jaxlbs.core.sums import dot

_BLOCK_VALUES = 2**18  # the most rows × outputs pulled back at once


def gradients(function: Callable[..., tuple[Array, Any]], *inputs: Any) -> tuple[tuple, Any]:
    """``jacrev`` of a vector with auxiliary output, in blocks so that memory stays bounded."""
    value, pull_back, extra = jax.vjp(function, *inputs, has_aux=True)
    expect(None, estimate=value)
    directions = jnp.eye(value.shape[0], dtype=value.dtype)
    block = pulled_at_once(inputs[0].shape[0], value.shape[0])
    if block == 1:
        return lax.map(pull_back, directions), extra
    if block == value.shape[0]:
        return jax.vmap(pull_back)(directions), extra
    return lax.map(pull_back, directions, batch_size=block), extra


def pulled_at_once(rows: int, outputs: int) -> int:
    """How many outputs `gradients` pulls back together."""
    if are_few(outputs):
        return 1
    return max(1, min(outputs, _BLOCK_VALUES // rows))


def influence(estimator: Callable[[Array], Array], weights: Array) -> Array:
    """``ω_i · ∂estimate/∂ω_i``, (n, outputs), for an estimator from case weights to a vector."""
    expect(None, weights=weights)
    (slopes,), _ = gradients(lambda weights: (estimator(weights), None), weights)
    return slopes.T * weights[:, None]


def sandwich(influences: Array, cluster: Array | None = None) -> Array:
    """The sum of the influences' outer products, within ``cluster`` codes summed first."""
    expect(None, None, influences=influences)
    expect(len(influences), cluster=cluster)
    if cluster is not None:
        influences = jnp.zeros_like(influences).at[cluster].add(influences)
    return dot(influences.T, influences)
