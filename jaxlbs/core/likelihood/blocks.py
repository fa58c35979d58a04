"""The data cut into blocks, so that the working memory of a pass does not grow with n.

A column of a block is a *line*. It is a row; or with listed variables, a row at one of its nodes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.common import tuning
from jaxlbs.core.likelihood import listed
from jaxlbs.core.likelihood.integrals import lattice
from jaxlbs.core.likelihood.model import Data, Parameters, Rows
from jaxlbs.core.platform import on_cpu
from jaxlbs.core.sums import dot

BLOCK = 256


class Nodes(NamedTuple):
    """The lines of each block: all the nodes of up to R rows. The first axis is that of the blocks.

    A subject's follow-up may be cut into several rows. Each node then has a line for each of them.

    Attributes:
        rows: (R,), the row in each slot, or -1.
        slot, subject: (lines,), the slots of the line's row and of its subject's first; or R.
        node: (lines,), the first line of its node; None if no follow-up is cut.
        log_weight: (lines,), of the quadrature, and of any stated matrix of misclassification.
        terms: (m, lines), those that hold a listed variable.
    """

    rows: Any
    slot: Any
    subject: Any
    node: Any
    log_weight: Any
    terms: Any
    values: listed.Values

    @property
    def leads(self) -> Array:
        """Whether each line is the first of its node."""
        return self.slot == self.subject


def arranged(data: Data) -> tuple[Data, Array, tuple[Array, Array]]:
    """The data in blocks; how many rows count; and each row's block and slot, or a slot of -1.

    Rows without weight at the end are left out. Any few blocks are a fair sample of them all.
    """
    each = jnp.arange(len(data.rows.weights))
    if data.nodes is not None:
        rows = data.nodes.rows
        place = jnp.where(rows < 0, len(each), rows).ravel()
        place = jnp.full(len(each), -1).at[place].set(jnp.arange(rows.size), mode="drop")
        block, slot = jnp.divmod(place, rows.shape[1])
        return data, jnp.sum(rows >= 0), (block, jnp.where(place < 0, -1, slot))
    used = jnp.max(jnp.where(data.rows.weights > 0, 1 + each, 0))
    count = -(-used // BLOCK)
    place = jnp.arange(-(-len(each) // BLOCK))[:, None] + count * jnp.arange(BLOCK)[None]
    rows = jax.tree.map(lambda part: jnp.moveaxis(part[..., place % used], -2, 0), data.rows)
    rows = rows._replace(weights=rows.weights * (place < used))
    slot, block = jnp.divmod(each, count)
    return data._replace(rows=rows), used, (block, jnp.where(each < used, slot, -1))


def shape(blocks: Data) -> tuple[int, int]:
    """The numbers of blocks, and of slots in each."""
    return (blocks.rows.weights if blocks.nodes is None else blocks.nodes.rows).shape


def at_once(blocks: Data) -> int:
    """How many blocks a pass takes side by side: one on a CPU, whose cache holds no more."""
    if on_cpu():
        return 1
    count, lines = (blocks.rows.weights if blocks.nodes is None else blocks.nodes.slot).shape
    return min(count, max(int(tuning.LINES_AT_ONCE / (lines * _bulk(blocks))), 1))


def searches_at_once(data: Data) -> int:
    """How many searches of the same rows go side by side: on an accelerator, enough to fill it."""
    lines = len(data.rows.weights) if data.nodes is None else data.nodes.slot.size
    return 1 if on_cpu() else max(int(tuning.LINES_AT_ONCE / (lines * _bulk(data))), 1)


def _bulk(data: Data) -> float:
    """The working memory of a line, over that of a line with one plain integral."""
    errors = len(data.stated.cov)
    if data.rows.follow_up.rival_event.size and errors:
        return lattice.size(errors) / 8
    classical = data.rows.shift.shape[-3]
    return 32 if 0 < classical < errors else 1  # Berkson's errors then have an inner integral


def by_row(by_slot: Array, place: tuple[Array, Array]) -> Array:
    """Values (..., n), from those (blocks, ..., slots)."""
    block, slot = place
    found = jnp.moveaxis(by_slot, 0, -2)[..., block, slot]
    return found * jax.lax.broadcast_to_rank(slot >= 0, found.ndim)


def lines(at: Parameters, blocks: Data, i: Any) -> tuple[Rows, Nodes | None]:
    """Block i. With nodes, each line is its row with the node's terms and predictors."""
    if blocks.nodes is None:
        return jax.tree.map(lambda part: part[i], blocks.rows), None
    nodes = jax.tree.map(lambda part: part[i], blocks.nodes)
    own = nodes.rows.at[nodes.slot].get(mode="clip")
    rows = jax.tree.map(lambda part: part[..., jnp.maximum(own, 0)], blocks.rows)
    added = listed.features(nodes.values, [1 + len(law) for law in at.listed.categories])
    predictors = jnp.concatenate([rows.predictors[: -len(added)], jnp.stack(added)])
    first, terms = len(rows.error_scale), rows.terms
    terms = jnp.concatenate([terms[:first], nodes.terms, terms[first + len(nodes.terms) :]])
    return rows._replace(terms=terms, predictors=predictors), nodes


class Posterior(NamedTuple):
    """Each subject's law over its nodes, given all that is seen of it."""

    log_likelihood: Array  # (lines,), the subject's
    share: Array  # (lines,), of the line's node
    apart: Array  # (P, lines), the node's score less the subject's
    scores: Array  # (P, R), in each subject's first slot


def posterior(nodes: Nodes, log: Array, scores: Array) -> Posterior:
    """From each line's log-likelihood, and its gradient (P, lines)."""
    member = (nodes.subject[None] == jnp.arange(len(nodes.rows))[:, None]) & nodes.leads[None]
    if nodes.node is not None:
        same = 1.0 * (nodes.node[:, None] == nodes.node[None])
        log, scores = dot(log, same), dot(scores, same)
    log += nodes.log_weight

    def of_subject(by_slot: Array) -> Array:
        return by_slot.at[..., nodes.subject].get(mode="fill", fill_value=0)

    top = of_subject(jnp.max(jnp.where(member, log[None], -jnp.inf), axis=1))
    used = nodes.subject < len(nodes.rows)
    mass = jnp.where(used, jnp.exp(jnp.minimum(log - top, 0)), 0)
    total = jnp.where(used, of_subject(dot(1.0 * member, mass)), 1)
    mean = dot(scores * (mass / total)[None], 1.0 * member.T)
    return Posterior(top + jnp.log(total), mass / total, scores - of_subject(mean), mean)
