"""Risk-set sums of f(η_i + H_k), which do not factor unless hazards are proportional.

A kernel is the linear map from subjects' values v (n, C) to ``Σ_i ω_i·ρ_ik·v_i·f(η_i + H_k)``
(K, C), time weights aside. The exact one costs n·K; the compressed one n + K.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlbs.core.risk import RiskSets, interval_sums
from jaxlbs.core.scans import FEW, dot

Cell = Callable[[Array, Array], Array]  # f(score + level), broadcasting
Kernel = Callable[[Array], Array]

_BLOCK_CELLS = 2**20  # the most of the n × K matrix that exists at once

# Λ and λ of the logarithmic family are analytic within π of the real line, whatever r is. Through
# ten Chebyshev nodes, interpolation over a width of 1.35 has a relative error below 1e-9.
MAX_PANEL_WIDTH = 1.35
_NODES = np.cos(np.pi * (np.arange(10) + 0.5) / 10)
_OTHER_NODES = np.stack([np.roll(_NODES, shift) for shift in range(1, len(_NODES))])
_NORMALISER = 1 / np.prod(_NODES - _OTHER_NODES, axis=0)


def exact_kernel(cell: Cell, score: Array, levels: Array, risk: RiskSets) -> Kernel:
    """Every cell evaluated, a block of event times at a time."""
    n, size = score.shape[0], levels.shape[0]
    position = jnp.arange(size, dtype=jnp.int32)

    def block(k: Array, level: Array) -> Kernel:
        cells = cell(score[:, None], level[None])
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
        return block(position, levels)
    width = max(1, _BLOCK_CELLS // n)
    blocks = [
        jnp.pad(part, (0, -size % width), "edge").reshape(-1, width) for part in (position, levels)
    ]

    def apply_in_turn(values: Array) -> Array:
        sums = lax.map(jax.checkpoint(lambda times: block(*times)(values)), blocks)
        return sums.reshape(-1, values.shape[1])[:size]

    return apply_in_turn


def _contract(values: Array, cells: Array) -> Array:
    if values.shape[1] <= FEW:
        return jnp.stack([dot(column, cells) for column in values.T], axis=1)
    return dot(values.T, cells).T


def compressed_kernel(
    cell: Cell, score: Array, levels: Array, risk: RiskSets, *, panels: int, compensated: bool
) -> Kernel:
    """The same map by piecewise Chebyshev interpolation in both η and H.

    The range of each is cut into ``panels`` equal panels. H rises with k, so a panel of H is a
    run of event times, and an interval covers whole runs between two partial ones. Whole runs
    need only a table of moments by panel of H and of η, whose size does not depend on n. The two
    partial runs are summed exactly in η, at the nodes of their panel of H.
    """
    nodes, dtype = len(_NODES), score.dtype
    levels = _within_range(levels, risk)
    score_grid, score_panel, score_basis = _interpolation(score, panels, jnp.asarray)
    offset = risk.stratum * panels
    level_grid, level_panel, level_basis = _interpolation(
        levels, panels, lambda panel: lax.cummax(offset + panel) - offset
    )
    run, runs = offset + level_panel, risk.strata * panels
    run_start = jnp.searchsorted(run, jnp.arange(runs + 1, dtype=jnp.int32)).astype(jnp.int32)

    start, stop = risk.start, risk.stop
    first, last = run[start], run[jnp.maximum(stop - 1, 0)]
    part_start = jnp.stack([start, jnp.where(last > first, run_start[last], stop)]).ravel()
    part_stop = jnp.stack([jnp.minimum(stop, run_start[first + 1]), stop]).ravel()
    part_cells = cell(score[None, None, :, None], level_grid[jnp.stack([first, last]) % panels])
    whole_cells = cell(score_grid.reshape(1, 1, -1), level_grid[:, :, None])
    covers = last > first + 1
    enters, leaves = (jnp.where(covers, edge, runs) for edge in (first, last - 1))
    later = jnp.triu(jnp.ones((panels, panels), dtype))

    def column(values: Array) -> Array:
        weighted = (risk.weight * values[None])[:, :, None]
        parts = (part_cells * weighted[None]).reshape(-1, nodes)
        at_nodes = interval_sums(risk, part_start, part_stop, parts, compensated=compensated)
        moments = weighted * score_basis[None]
        table = jnp.zeros((runs, panels, nodes), dtype)
        table = table.at[leaves, score_panel[None]].add(moments, mode="drop")
        table = table.at[enters, score_panel[None]].subtract(moments, mode="drop")
        table = dot(later, table.reshape(risk.strata, panels, -1))
        whole = jnp.einsum("hbm,shm->shb", whole_cells, table, precision=lax.Precision.HIGHEST)
        return jnp.sum(level_basis * (at_nodes + whole.reshape(runs, nodes)[run]), axis=1)

    def apply(values: Array) -> Array:
        if values.shape[1] == 1:
            return column(values[:, 0])[:, None]
        return lax.map(jax.checkpoint(column), values.T).T

    return apply


def compression_holds(score: Array, levels: Array, risk: RiskSets, panels: int) -> Array:
    """Whether the panels are narrow enough for the stated accuracy."""
    span = jnp.maximum(jnp.ptp(score), jnp.ptp(_within_range(levels, risk)))
    return span <= MAX_PANEL_WIDTH * panels


def transposed(kernel: Kernel, n: int, values: Array) -> Array:
    """``Σ_k ω_i·ρ_ik·values[k]·f(η_i + H_k)`` for each of the n subjects."""
    return jax.vjp(kernel, jnp.zeros((n, 1), values.dtype))[1](values[:, None])[0][:, 0]


def _within_range(levels: Array, risk: RiskSets) -> Array:
    """H, with the lowest value that matters wherever no event has yet occurred."""
    started = risk.started
    return jnp.where(started, levels, jnp.min(jnp.where(started, levels, jnp.inf)))


def _interpolation(
    values: Array, panels: int, adjust: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The nodes (panels, 10), each value's panel, and its Lagrange weights on that panel."""
    frozen, dtype = lax.stop_gradient(values), values.dtype
    low, width = jnp.min(frozen), jnp.maximum(jnp.ptp(frozen) / panels, 0.125)
    panel = adjust(jnp.clip(((frozen - low) / width).astype(jnp.int32), 0, panels - 1))
    local = 2 * ((values - low) / width - panel.astype(dtype)) - 1
    basis = jnp.asarray(_NORMALISER, dtype)[None]
    for others in _OTHER_NODES:
        basis = basis * (local[:, None] - jnp.asarray(others, dtype)[None])
    grid = jnp.asarray(np.arange(panels)[:, None] + (_NODES + 1) / 2, dtype)
    return low + width * grid, panel, basis
