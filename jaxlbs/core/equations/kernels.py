"""Risk-set sums of f(η_i + H_k), which do not factor unless hazards are proportional.

A kernel is the linear map from subjects' values v (n, C) to ``Σ_i ω_i·ρ_ik·v_i·f(η_i + H_k)``
(K, C), time weights aside. The exact one costs n·K; that of `compression` costs n + K.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.designs import TILE_TIMES, Tiles
from jaxlbs.core.equations.risk import RiskSets
from jaxlbs.core.laws import Logarithmic
from jaxlbs.core.platform import are_few
from jaxlbs.core.sums import dot, take

Cell = Callable[..., Array]  # f(score + height), with the arguments of a law's `tabulate`
Kernel = Callable[[Array], Array]

_WHOLE_CELLS = 2**19  # a larger n × K matrix is taken in blocks, and idle ones are skipped
_BLOCK_TIMES = 32


def exact_kernel(cell: Cell, score: Array, baseline: Array, risk: RiskSets) -> Kernel:
    """Every cell evaluated, a block of event times at a time."""
    if risk.tiles is not None:
        return _tiled_kernel(cell, score, baseline, risk, risk.tiles)
    n = score.shape[0]
    size = baseline.shape[0]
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

    if n * size <= _WHOLE_CELLS:
        return block(position, baseline)
    width = min(max(1, 2 * _WHOLE_CELLS // n), _BLOCK_TIMES)
    blocks = [
        jnp.pad(part, (0, -size % width), "edge").reshape(-1, width)
        for part in (position, baseline)
    ]

    last = jnp.max(risk.stop)

    def apply_in_turn(values: Array) -> Array:
        def sum_block(times: list[Array]) -> Array:
            idle = jnp.zeros((width, values.shape[1]), values.dtype)
            return lax.cond(times[0][0] < last, lambda: block(*times)(values), lambda: idle)

        sums = lax.map(jax.checkpoint(sum_block), blocks)
        return sums.reshape(-1, values.shape[1])[:size]

    return apply_in_turn


def _tiled_kernel(
    cell: Cell, score: Array, baseline: Array, risk: RiskSets, tiles: Tiles
) -> Kernel:
    """Only the cells of the tiles. A cell that overflows spoils its sums even if it is idle."""
    pairs = tiles.rows[..., None] % len(score), tiles.times
    cells = cell(score, baseline.reshape(-1, 1, TILE_TIMES), pairs) * tiles.at_risk

    def apply(values: Array) -> Array:
        columns = [take((risk.weight * own[None]).ravel(), tiles.rows) for own in values.T]
        # The zero gives each replicate its own copy, or XLA would transpose every cell.
        weighted = jnp.stack(columns, axis=1) + 0 * lax.stop_gradient(score[0])
        sums = jnp.einsum("tcr,trk->tck", weighted, cells, precision=lax.Precision.HIGHEST)
        return _by_time(sums, risk, tiles)

    return apply


def pooled_sums(law: Logarithmic, score: Array, baseline: Array, risk: RiskSets) -> Array:
    """The tiled sums (K, 1) of Λ where weights are equal, so that a tile's rows share a logarithm.

    They have no derivative in the weights, and are NaN if the weights are not the tiles' own.
    """
    tiles = risk.tiles
    weight = risk.weight.ravel()
    assert tiles is not None
    assert tiles.weight is not None
    pairs = tiles.rows[..., None] % len(score), tiles.times
    counted = jnp.where(take(weight, tiles.rows)[..., None] > 0, tiles.at_risk, 0)
    sums = law.pooled(score, baseline.reshape(-1, 1, TILE_TIMES), pairs, counted)
    equal = jnp.all((weight == 0) | (weight == tiles.weight))
    return _by_time(sums[:, None], risk, tiles) * jnp.where(equal, tiles.weight, jnp.nan)


def _by_time(by_tile: Array, risk: RiskSets, tiles: Tiles) -> Array:
    """Sums (K, C), from those (tiles, C, `TILE_TIMES`)."""
    runs = jnp.zeros((len(risk.events) // TILE_TIMES, *by_tile.shape[1:]), by_tile.dtype)
    sums = runs.at[tiles.times].add(by_tile).swapaxes(1, 2).reshape(len(risk.events), -1)
    return jnp.where(risk.started[:, None], sums, 0)


def _contract(values: Array, cells: Array) -> Array:
    if are_few(values.shape[1]):
        return jnp.stack([dot(column, cells) for column in values.T], axis=1)
    return dot(values.T, cells).T


def transposed(kernel: Kernel, n: int, values: Array) -> Array:
    """``Σ_k ω_i·ρ_ik·values[k]·f(η_i + H_k)`` for each of the n subjects."""
    return jax.vjp(kernel, jnp.zeros((n, 1), values.dtype))[1](values[:, None])[0][:, 0]
