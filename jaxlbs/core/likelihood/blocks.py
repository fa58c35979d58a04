"""The data cut into blocks, so that the working memory of a pass does not grow with n.

A column of a block is a *line*. It is a row; or with listed variables, a row at one of its nodes.
Results come back by row, and each row has a *slot* in its block for them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.common import tuning
from jaxlbs.common.padding import power_of_two
from jaxlbs.core.likelihood.integrals import lattice
from jaxlbs.core.likelihood.laws import listed
from jaxlbs.core.likelihood.laws.listed import Nodes
from jaxlbs.core.likelihood.records import Data, Parameters, Rows
from jaxlbs.core.platform import on_cpu
from jaxlbs.core.sums import dot

BLOCK = 256


class Places(NamedTuple):
    """Each row's block, and its slot there. The slot is -1 for a row that was left out."""

    block: Array
    slot: Array

    @property
    def rows(self) -> Array:
        """How many rows are in the blocks."""
        return jnp.sum(self.slot >= 0)

    @property
    def blocks(self) -> Array:
        """How many blocks hold any."""
        return 1 + jnp.max(jnp.where(self.slot < 0, 0, self.block))

    def by_row(self, by_slot: Array) -> Array:
        """Values (..., n), from those (blocks, ..., slots)."""
        values = jnp.moveaxis(by_slot, 0, -2)[..., self.block, self.slot]
        return values * jax.lax.broadcast_to_rank(self.slot >= 0, values.ndim)


def arranged(data: Data) -> tuple[Data, Places]:
    """The data in blocks, of which any few are a fair sample of them all.

    Rows without weight at the end are left out. Nodes come in blocks already.
    """
    n = len(data.rows.weights)
    row = jnp.arange(n)
    if data.nodes is not None:
        in_slot = data.nodes.rows
        occupant = jnp.where(in_slot < 0, n, in_slot).ravel()
        place = jnp.full(n, -1).at[occupant].set(jnp.arange(in_slot.size), mode="drop")
        block, slot = jnp.divmod(place, in_slot.shape[1])
        return data, Places(block, jnp.where(place < 0, -1, slot))

    # The rows are dealt out like cards, one to each block in turn.
    used = jnp.max(jnp.where(data.rows.weights > 0, 1 + row, 0))
    blocks = -(-used // BLOCK)
    dealt = jnp.arange(-(-n // BLOCK))[:, None] + blocks * jnp.arange(BLOCK)[None]
    rows = jax.tree.map(lambda part: jnp.moveaxis(part[..., dealt % used], -2, 0), data.rows)
    slot, block = jnp.divmod(row, blocks)
    in_blocks = data._replace(rows=rows).with_weights(rows.weights * (dealt < used))
    return in_blocks, Places(block, jnp.where(row < used, slot, -1))


def shape(blocks: Data) -> tuple[int, ...]:
    """The numbers of blocks, and of slots in each."""
    return (blocks.rows.weights if blocks.nodes is None else blocks.nodes.rows).shape


def at_once(blocks: Data) -> int:
    """How many blocks a pass takes side by side: one on a CPU, whose cache holds no more."""
    count, lines = (blocks.rows.weights if blocks.nodes is None else blocks.nodes.slot).shape
    return min(count, _room_for(lines, blocks))


def searches_at_once(data: Data, searches: int) -> int:
    """How many of so many searches go side by side: on an accelerator, enough to fill it."""
    if searches < tuning.MANY_SEARCHES:
        return 1
    lines = len(data.rows.weights) if data.nodes is None else data.nodes.slot.size
    return min(_room_for(lines, data), power_of_two(searches))


def _room_for(lines: int, data: Data) -> int:
    return 1 if on_cpu() else max(int(tuning.LINES_AT_ONCE / (lines * _bulk(data))), 1)


def _bulk(data: Data) -> float:
    """The working memory of a line, over that of a line with one plain integral."""
    errors = len(data.stated.cov)
    if data.rows.visits is not None:
        return 32
    if len(data.shared.knots.crude) > 1 and errors:
        return lattice.size(errors) / 8
    classical = data.rows.shift.shape[-3]
    return 32 if 0 < classical < errors else 1  # Berkson's errors then have an inner integral


def lines(at: Parameters, blocks: Data, block: Array | int) -> tuple[Rows, Nodes | None]:
    """One block. With nodes, each line is its row with the node's terms and predictors."""
    if blocks.nodes is None:
        return jax.tree.map(lambda part: part[block], blocks.rows), None
    nodes = jax.tree.map(lambda part: part[block], blocks.nodes)
    row = jnp.maximum(nodes.rows.at[nodes.slot].get(mode="clip"), 0)
    rows = jax.tree.map(lambda part: part[..., row], blocks.rows)
    if nodes.follow_up is not None:
        rows = rows._replace(follow_up=nodes.follow_up)
    if blocks.stated.listed is None:
        return rows, nodes
    added = listed.features(nodes.values, [1 + len(law) for law in at.listed.categories])
    predictors = jnp.concatenate([rows.predictors[: -len(added)], jnp.stack(added)])
    first = len(rows.error_scale)
    last = first + len(nodes.terms)
    terms = jnp.concatenate([rows.terms[:first], nodes.terms, rows.terms[last:]])
    return rows._replace(terms=terms, predictors=predictors), nodes


class Posterior(NamedTuple):
    """Each subject's law over its nodes, given all that is seen of it."""

    log_likelihood: Array  # (lines,), the subject's
    share: Array  # (lines,), of the line's node
    apart: Array  # (P, lines), the node's score less the subject's
    scores: Array  # (P, slots), in each subject's first slot


def posterior(nodes: Nodes, log: Array, scores: Array) -> Posterior:
    """From each line's log-likelihood, and its gradient (P, lines)."""
    slots = len(nodes.rows)
    used = nodes.subject < slots
    member = (nodes.subject[None] == jnp.arange(slots)[:, None]) & nodes.leads[None]
    if nodes.node is not None:  # add up the pieces of each node's follow-up
        same_node = jnp.where(nodes.node[:, None] == nodes.node[None], 1.0, 0.0)
        log = dot(log, same_node)
        scores = dot(scores, same_node)
    log += nodes.log_weight

    def of_subject(by_slot: Array) -> Array:
        return by_slot.at[..., nodes.subject].get(mode="fill", fill_value=0)

    is_member = jnp.where(member, 1.0, 0.0)
    top = of_subject(jnp.max(jnp.where(member, log[None], -jnp.inf), axis=1))
    mass = jnp.where(used, jnp.exp(jnp.minimum(log - top, 0)), 0)
    total = jnp.where(used, of_subject(dot(is_member, mass)), 1)
    mean = dot(scores * (mass / total)[None], is_member.T)
    return Posterior(top + jnp.log(total), mass / total, scores - of_subject(mean), mean)
