"""The sums of `baseline_influence`, in the form that suits an accelerator.

The host picks nodes to suit each batch and skips rows that have left. A card needs fixed shapes,
and matrix products cost it little. So here every row meets every time, and H is cut into windows
of one width, which all have the same nodes. The replicates never leave the card.

Arrays have the replicates along their last axis.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.interpolation import rational
from jaxlbs.common.padding import pad, power_of_two
from jaxlbs.core.equations.risk import RiskSets, risk_sets
from jaxlbs.core.laws import Law, Logarithmic
from jaxlbs.core.sums import dot, following, previous
from jaxlbs.corrections.refits.baseline_influence import FLAT, WIDEST, crowded_grid
from jaxlbs.execution.packing import Data, Packed
from jaxlbs.execution.precision import precision
from jaxlbs.execution.store import stored

_ACCURACY = 1e-9  # of the interpolation, relative to each term of a table
_BLOCK_VALUES = 2**25  # the most rows × nodes × replicates that are taken at once


class DeviceSums:
    """Takes chunks as they come, and gives the influences (n, m) at m sorted event times."""

    def __init__(self, packed: Packed, wanted: Indices) -> None:
        self._packed = packed
        self._columns = len(wanted)
        size = min(power_of_two(len(wanted), 8), len(packed.data.design.stratum))
        self._wanted = pad(wanted, size).astype(np.int32)
        self._total: Any = np.zeros((len(packed.data.x), size), packed.dtype)

    def add(self, each: dict[str, Any], shares: Floats) -> None:
        """Add replicates (zetas, draws) with these weights. Those of weight 0 are not read."""
        zetas, draws = each["score"].shape[:2]
        shares = pad(pad(shares, zetas), draws, 1).astype(self._packed.dtype)
        with precision(self._packed.dtype):
            self._total = _add_chunk(self._total, self._packed.data, each, shares, self._wanted)

    def total(self) -> Floats:
        return np.asarray(self._total, float)[: self._packed.rows, : self._columns]


@stored
@jax.jit
def _add_chunk(
    total: Array, data: Data, each: dict[str, Array], shares: Array, wanted: Array
) -> Array:
    risk = risk_sets(data.design, data.weights)
    nodes = len(_nodes_and_poles()[0]) if isinstance(data.law, Logarithmic) else 1
    room = max(_BLOCK_VALUES // (nodes * len(data.x)), 1)
    size = min(1 << (room.bit_length() - 1), shares.size)
    counted = jnp.count_nonzero(shares)
    order = jnp.flatnonzero(shares.ravel(), size=shares.size + size, fill_value=-1)

    def add_block(block: Array, total: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(order, block * size, size)
        weights = jnp.where(chosen < 0, 0, shares.ravel()[chosen])
        place = jnp.divmod(jnp.where(chosen < 0, order[0], chosen), shares.shape[1])
        batch = {name: values[place].T for name, values in each.items()}
        return total + _influences(data.law, risk, wanted, weights, **batch)

    return lax.fori_loop(0, -(-counted // size), add_block, total)


def _influences(
    law: Law,
    risk: RiskSets,
    wanted: Array,
    shares: Array,
    *,
    score: Array,
    own: Array,
    baseline: Array,
    diagonal: Array,
    carry: Array,
) -> Array:
    """Those (n, m) of one block of replicates."""
    # A carry is at least exp(-ΔH), but it is a difference, which rounding can spoil.
    log_carry = jnp.maximum(jnp.log(jnp.maximum(carry, 0)), previous(baseline) - baseline)
    log_carry = jnp.where(risk.linked[:, None], log_carry, 0)
    to_come = risk.accumulate(following(log_carry), reverse=True)
    product = jnp.exp((risk.accumulate(log_carry) - to_come) / 2)
    scale = 1 / (diagonal * product)
    later = shares[None] * product[wanted]

    edges = jnp.maximum(jnp.stack([risk.start, risk.stop]) - 1, 0)
    at_wanted, at_edges = _tables(law, risk, score, baseline, scale, wanted, later, edges)

    def reached(time: Array, stratum_of: Array) -> Array:
        same = risk.stratum[stratum_of][..., None] == risk.stratum[wanted]
        return same & (time[..., None] <= wanted)

    event = jnp.minimum(risk.event, len(baseline) - 1)
    event_weight = risk.event_weight
    if risk.time_weight is not None:
        event_weight = event_weight / risk.time_weight[event]
    observed = dot(scale[event] * (own if own.size else 1), later.T) * event_weight[:, None]
    expected = jnp.where(reached(risk.stop, risk.start), dot(at_edges[1], later.T), at_wanted)
    if risk.delayed:
        expected -= dot(at_edges[0] * risk.linked[risk.start][..., None], later.T)
    expected = jnp.where(reached(risk.start, risk.start), expected * risk.weight[..., None], 0)
    return jnp.where(reached(risk.event, event), observed, 0) - expected.sum(axis=0)


def _tables(
    law: Law,
    risk: RiskSets,
    score: Array,
    baseline: Array,
    scale: Array,
    wanted: Array,
    later: Array,
    edges: Array,
) -> tuple[Array, Array]:
    """Each row's running sum of scale_l·ΔΛ(η, l).

    Returns:
        Its product (n, m) with ``later`` at the times wanted; and its value (..., n, R) at edges.
    """

    def read(basis: Array, rises: Array) -> tuple[Array, Array]:
        """Where ΔΛ is the sum over nodes of ``basis`` (n, nodes, R) times ``rises`` (K, ...)."""
        table = risk.accumulate(rises * scale[:, None])
        by_time = (table[wanted] * later[:, None]).reshape(len(wanted), -1)
        return dot(basis.reshape(len(basis), -1), by_time.T), jnp.sum(basis * table[edges], -2)

    linked = risk.linked[:, None, None]
    bottom = baseline.min()
    if not isinstance(law, Logarithmic):
        growth = jnp.exp(baseline - bottom)[:, None]
        return read(jnp.exp(score + bottom)[:, None], growth - linked * previous(growth))

    r = jnp.asarray(law.r, score.dtype)
    nodes = jnp.asarray(_nodes_and_poles()[0], score.dtype)[:, None]

    def add_window(window: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        top = bottom + WIDEST * (window + 1).astype(score.dtype)
        growth = jnp.exp(jnp.clip(baseline - top, -WIDEST, 0))[:, None]
        before = jnp.where(linked, previous(growth), np.exp(-WIDEST).astype(score.dtype))
        rises = jnp.log1p((growth - before) / (nodes + before)) / r
        basis = _basis(jnp.exp(jnp.minimum(-score - top - jnp.log(r), 2 * FLAT)))
        return jax.tree.map(jnp.add, so_far, read(basis, rises))

    below = read(law.cumulative_hazard(score + bottom)[:, None], (~linked).astype(score.dtype))
    windows = jnp.ceil((baseline.max() - bottom) / WIDEST).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), windows, add_window, below)


@functools.cache
def _nodes_and_poles() -> tuple[Floats, Floats]:
    """For z = exp(-η - top) / r, where ``top`` is that of a window."""
    points = np.exp(crowded_grid(FLAT, -FLAT - WIDEST))
    return rational(points, -np.exp(crowded_grid(0, -WIDEST)), _ACCURACY)


def _basis(z: Array) -> Array:
    """The weights (n, nodes, R) that interpolate from the nodes to each z, in barycentric form."""
    points, below = _nodes_and_poles()
    gaps = points[:, None] - points + np.eye(len(points))
    slopes = np.prod(gaps / (points[:, None] - below), axis=1)
    nodes, poles, weights = (jnp.asarray(part, z.dtype) for part in (points, below, 1 / slopes))

    def gap(z: Array, node: Array) -> Array:
        return jnp.where(z == node, jnp.finfo(z.dtype).eps * node, z - node)

    ratio = jnp.ones_like(z)
    for node, pole in zip(nodes, poles, strict=True):
        ratio *= gap(z, node) / (z - pole)
    return ratio[:, None] * (weights[:, None] / gap(z[:, None], nodes[:, None]))
