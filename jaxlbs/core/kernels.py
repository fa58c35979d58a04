"""Risk-set sums of f(η_i + H_k), which do not factor unless hazards are proportional.

A kernel is the linear map from subjects' values v (n, C) to ``Σ_i ω_i·ρ_ik·v_i·f(η_i + H_k)``
(K, C), time weights aside. The exact one costs n·K; that of `compression` costs n + K.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.risk import RiskSets
from jaxlbs.core.scans import FEW, dot

Cell = Callable[[Array, Array], Array]  # f(score + height), broadcasting
Kernel = Callable[[Array], Array]

_BLOCK_CELLS = 2**20  # the most of the n × K matrix that exists at once


def exact_kernel(cell: Cell, score: Array, baseline: Array, risk: RiskSets) -> Kernel:
    """Every cell evaluated, a block of event times at a time."""
    n, size = score.shape[0], baseline.shape[0]
    position = jnp.arange(size, dtype=jnp.int32)

    def block(k: Array, height: Array) -> Kernel:
        cells = cell(score[:, None], height[None])
        masked = [
            jnp.where((start[:, None] <= k[None]) & (k[None] < stop[:, None]), cells, 0)
            for start, stop in zip(risk.start, risk.stop, strict=True)
        ]

        def apply(values: Array) -> Array:
            pairs = zip(risk.weight, masked, strict=True)
            parts = [_contract(values * weight[:, None], held) for weight, held in pairs]
            return sum(parts[1:], parts[0])

        return apply

    if n * size <= _BLOCK_CELLS:
        return block(position, baseline)
    width = max(1, _BLOCK_CELLS // n)
    blocks = [
        jnp.pad(part, (0, -size % width), "edge").reshape(-1, width)
        for part in (position, baseline)
    ]

    def apply_in_turn(values: Array) -> Array:
        sums = lax.map(jax.checkpoint(lambda times: block(*times)(values)), blocks)
        return sums.reshape(-1, values.shape[1])[:size]

    return apply_in_turn


def _contract(values: Array, cells: Array) -> Array:
    if values.shape[1] <= FEW:
        return jnp.stack([dot(column, cells) for column in values.T], axis=1)
    return dot(values.T, cells).T


def transposed(kernel: Kernel, n: int, values: Array) -> Array:
    """``Σ_k ω_i·ρ_ik·values[k]·f(η_i + H_k)`` for each of the n subjects."""
    return jax.vjp(kernel, jnp.zeros((n, 1), values.dtype))[1](values[:, None])[0][:, 0]
