"""Risk-set sums of f(η + H) in linear time, by Chebyshev interpolation in the score η and in H.

The range of each is cut into panels of one width. H rises with k, so a panel of H is a run of
event times, and an interval covers whole runs between two partial ones. Whole runs need only a
table of moments by panel of H and of η, whose size does not depend on n. Partial runs are summed
exactly in η, at the nodes of their panel of H.

Values at the nodes are computed afresh for each column: that is as quick as reading them back.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlbs.core.equations.kernels import Cell, Kernel
from jaxlbs.core.equations.risk import RiskSets, interval_sums
from jaxlbs.core.sums import dot, net_totals, previous, running_sum

# Λ and λ of the logarithmic family are analytic within π of the real line, whatever r is. Through
# ten Chebyshev nodes, interpolation over a width of 1.35 has a relative error below 1e-9.
MAX_PANEL_WIDTH = 1.35
NODES = 10
ROUGH_NODES = 4  # these leave 3e-3 at most, which is enough to steer a search


class _Cuts(NamedTuple):
    """The rows' intervals at risk, cut at the ends of the runs."""

    start: Array  # (parts, intervals, n) of the partial runs
    stop: Array
    run: Array
    last_whole: Array  # (intervals, n) out of range if no run is covered whole
    before_whole: Array | None  # None if every interval begins with its stratum


def compressed_kernel(
    cell: Cell,
    score: Array,
    baseline: Array,
    risk: RiskSets,
    *,
    panels: int,
    compensated: bool,
    nodes: int = NODES,
) -> Kernel:
    """The sums of `kernels.exact_kernel`, to a relative 1e-9 wherever `compression_holds`."""
    dtype = score.dtype
    runs = risk.strata * panels
    baseline = _within_range(baseline, risk)
    score_low, score_high = _bounds(score)
    height_low, height_high = _bounds(baseline)
    width = jnp.maximum(
        jnp.maximum(score_high - score_low, height_high - height_low) / panels, 0.125
    )
    grid = width * jnp.asarray(_chebyshev(nodes), dtype)

    score_place = (score - score_low) / width
    height_place = (baseline - height_low) / width
    score_panel = jnp.clip(score_place.astype(jnp.int32), 0, panels - 1)
    offset = risk.stratum * panels
    run = lax.cummax(offset + jnp.clip(height_place.astype(jnp.int32), 0, panels - 1))
    score_place -= score_panel.astype(dtype)
    height_place -= (run - offset).astype(dtype)
    cuts = _cut(risk, run, panels)
    by_run = dataclasses.replace(risk, linked=risk.linked & (run == previous(run)), strata=runs)
    part_score = score[None, None] + height_low + width * (cuts.run % panels).astype(dtype)

    # A cell depends on its two panels through their sum alone. Those past the top are never used.
    corners = score_low + height_low + width * jnp.arange(2 * panels - 1, dtype=dtype)
    corners = jnp.minimum(corners, score_high + height_high + width)
    whole_cells = cell((corners[:, None] + grid[None]).reshape(-1, 1), grid[None])
    added_at, taken_at = (
        None if edge is None else (edge * panels + score_panel[None]).ravel()
        for edge in (cuts.last_whole, cuts.before_whole)
    )
    assert added_at is not None

    def column(values: Array) -> Array:
        weighted = risk.weight * values[None]
        each = jnp.concatenate([weighted.ravel()] * len(cuts.run))
        partial = _at_nodes(each, nodes) * cell(part_score.reshape(-1, 1), grid[None])
        edges = cuts.start.ravel(), cuts.stop.ravel()
        sums = interval_sums(by_run, *edges, partial, compensated=compensated)
        # Each interval's moments are added at its last whole run, and taken away before its first.
        place = jnp.broadcast_to(score_place[None], weighted.shape).ravel()
        moments = _at_nodes(weighted.ravel(), nodes) * lagrange_weights(place, nodes)
        table = net_totals(runs * panels, moments, added_at, taken_at, parallel=risk.parallel)
        table = _with_later_runs(table.reshape(risk.strata, panels, -1), risk.parallel)
        whole = dot(_staggered(table, nodes).reshape(runs, -1), whole_cells)
        sums += whole.at[run].get(mode="clip")
        sums = _over_nodes(lagrange_weights(height_place, nodes) * sums)
        return jnp.where(risk.started, sums, 0)

    def apply(values: Array) -> Array:
        if values.shape[1] == 1:
            return column(values[:, 0])[:, None]
        return lax.map(jax.checkpoint(column), values.T).T

    return apply


def compression_holds(score: Array, baseline: Array, risk: RiskSets, panels: int) -> Array:
    """Whether the panels are narrow enough for the stated accuracy."""
    span = jnp.maximum(jnp.ptp(score), jnp.ptp(_within_range(baseline, risk)))
    return span <= MAX_PANEL_WIDTH * panels


def _chebyshev(nodes: int) -> np.ndarray:
    """So many nodes on a panel from 0 to 1."""
    return (1 + np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)) / 2


def lagrange_weights(place: Array, nodes: int) -> Array:
    """(m, nodes) weights that interpolate from Chebyshev's nodes to each place in [0, 1]."""
    points = _chebyshev(nodes)
    other_points = np.stack([np.roll(points, shift) for shift in range(1, nodes)])
    weights = jnp.asarray(1 / np.prod(points - other_points, axis=0), place.dtype)[None]
    for others in other_points:
        weights = weights * (place[:, None] - jnp.asarray(others, place.dtype)[None])
    return weights


def _cut(risk: RiskSets, run: Array, panels: int) -> _Cuts:
    runs = risk.strata * panels
    start = risk.start
    stop = risk.stop
    position = jnp.arange(len(run), dtype=jnp.int32)
    run_start = jnp.full(runs, len(run), jnp.int32).at[run].min(position)
    last = run[jnp.maximum(stop - 1, 0)]
    closing_start = jnp.maximum(start, run_start[last])
    if not risk.delayed:
        last_whole = jnp.where(last % panels > 0, last - 1, runs)
        return _Cuts(closing_start[None], stop[None], last[None], last_whole, None)
    first = run[start]
    run_stop = jnp.zeros(runs, jnp.int32).at[run].max(position + 1)
    covers = last > first + 1
    return _Cuts(
        start=jnp.stack([start, closing_start]),
        stop=jnp.stack([jnp.where(last > first, run_stop[first], start), stop]),
        run=jnp.stack([first, last]),
        last_whole=jnp.where(covers, last - 1, runs),
        before_whole=jnp.where(covers, first, runs),
    )


def _with_later_runs(table: Array, parallel: bool) -> Array:
    """The sums (strata, P, ...) from each run to the last of its stratum."""
    if parallel:
        return running_sum(table.swapaxes(0, 1), parallel=True, reverse=True).swapaxes(0, 1)
    return dot(jnp.triu(jnp.ones((table.shape[1],) * 2, table.dtype)), table)


def _staggered(table: Array, step: int) -> Array:
    """Each (strata, P, P·step) row h moved right by h·step, among zeros."""
    strata, panels, size = table.shape
    flat = jnp.pad(table, ((0, 0), (0, 0), (0, size))).reshape(strata, -1)
    return flat[:, : flat.shape[1] - size].reshape(strata, panels, -1)


def _at_nodes(values: Array, nodes: int) -> Array:
    """A broadcast whose transpose is `_over_nodes`."""
    return jnp.concatenate([values[:, None]] * nodes, axis=1)


def _over_nodes(values: Array) -> Array:
    """A sum written out, since XLA's reduction along so short an axis is slow on the CPU."""
    first, *rest = jnp.split(values, values.shape[1], axis=1)
    return sum(rest, first)[:, 0]


def _bounds(values: Array) -> tuple[Array, Array]:
    frozen = lax.stop_gradient(values)
    return jnp.min(frozen), jnp.max(frozen)


def _within_range(baseline: Array, risk: RiskSets) -> Array:
    """H, with the lowest value that matters wherever no event has yet occurred."""
    started = risk.started
    return jnp.where(started, baseline, jnp.min(jnp.where(started, baseline, jnp.inf)))
