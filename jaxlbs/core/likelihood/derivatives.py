"""The penalised log-likelihood with its first two derivatives, in one pass over the rows.

Autodiff goes through each row's few indices only, and matrix products take its results to the
coefficients. So a pass costs little more for many terms, strata or knots than for few. The rows are
taken a block at a time, so that its working memory does not grow with n.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlbs.core.likelihood import model
from jaxlbs.core.likelihood.model import Data, Indices, Parameters, Regressors, Rows, Shared
from jaxlbs.core.sums import dot

BLOCK = 256


class Totals(NamedTuple):
    """The objective. Its derivatives are in the P parameters, and then in the error's D."""

    value: Array
    gradient: Array  # (P + D,)
    hessian: Array  # (P + D, P + D)
    widest: Array  # the largest variance of a score that was integrated over
    factor: Array  # (P + D,), the gradient of the log of `model.penalty`'s factor


class ByRow(NamedTuple):
    """What each row gives. The last axis is that of the rows."""

    scores: Array  # (P + D, n), the gradient of its log-likelihood, times its weight
    risk: Array  # (n,); see `relative_risk`
    risk_slopes: Array  # (P + D, n)


def objective(at: Parameters, data: Data) -> Array:
    """The value alone, for autodiff in anything."""
    values, _ = model.log_likelihood(indices(at, data), data.rows, data.shared.r)
    return dot(data.rows.weights, values) + model.penalty(at, data.stated, data.shared)[0]


def relative_risk(at: Parameters, data: Data) -> Array:
    """Each row's expected hazard per unit of G = exp(H), given all that is known of the row.

    Under PH that is the mean of exp(x'β). It is minus the slope of the log-likelihood in G at exit.
    """
    slopes, _ = _slopes(indices(at, data), data.rows, data.shared.r)
    return -slopes.exit.before


def indices(at: Parameters, data: Data) -> Indices:
    coefficients = model.coefficients(at, data.stated, data.shared.knots)
    return _products(coefficients, model.regressors(data.rows, data.shared.knots))


def _products(coefficients: Indices, regressors: Regressors) -> Indices:
    leaves, structure = jax.tree.flatten(coefficients)
    named = zip(leaves, model.regressor_names(coefficients), strict=True)
    return jax.tree.unflatten(
        structure, [dot(jnp.atleast_1d(leaf), getattr(regressors, name)) for leaf, name in named]
    )


def _groups(coefficients: Indices) -> dict[str, list[int]]:
    """The positions of the indices that share each matrix of regressors."""
    names = model.regressor_names(coefficients)
    return {name: [i for i, own in enumerate(names) if own == name] for name in names}


def _in_groups(tree: Indices) -> list[Array]:
    leaves = jax.tree.leaves(tree)
    return [jnp.stack([leaves[i] for i in group]) for group in _groups(tree).values()]


def _slopes(own: Indices, rows: Rows, r: Array) -> tuple[Indices, tuple[Array, Array]]:
    """Each row's derivatives in its indices, beside what `model.log_likelihood` returns."""
    values, pull, variance = jax.vjp(
        lambda at: model.log_likelihood(at, rows, r), own, has_aux=True
    )
    return pull(jnp.ones_like(values))[0], (values, variance)


def in_blocks(rows: Rows, used: Any) -> Rows:
    """The first ``used`` rows, with a first axis of blocks; those after the last have no weight.

    A block takes every so many rows, so that a few blocks are a fair sample of them all.
    """
    place = jnp.arange(count_blocks(len(rows.weights)))[:, None]
    place += count_blocks(used) * jnp.arange(BLOCK)[None]
    blocks = jax.tree.map(lambda part: jnp.moveaxis(part[..., place % used], -2, 0), rows)
    return blocks._replace(weights=blocks.weights * (place < used))


def from_blocks(blocks: ByRow, used: Any, n: int) -> ByRow:
    """The reverse, with zeros after the first ``used`` of n rows."""
    within, block = jnp.divmod(jnp.arange(n), count_blocks(used))
    return jax.tree.map(
        lambda part: (
            jnp.moveaxis(part, 0, -2)[..., block, within]
            .at[...]
            .mul(lax.broadcast_to_rank(jnp.arange(n) < used, part.ndim - 1))
        ),
        blocks,
    )


def count_blocks(rows: Any) -> Any:
    return -(-rows // BLOCK)


def no_rows(at: Parameters, data: Data) -> ByRow:
    """Room for what the rows give, where ``data`` is in blocks."""
    (count, size), vector = data.rows.weights.shape, ravel_pytree((at, data.stated))[0]
    slopes = jnp.zeros((count, len(vector), size), vector.dtype)
    return ByRow(slopes, slopes[:, 0], slopes)


def one_pass(at: Parameters, data: Data, count: Any, by_row: ByRow) -> tuple[Totals, ByRow]:
    """Over the first ``count`` blocks of ``data``, whose part of ``by_row`` is written over."""
    vector, unravel = ravel_pytree((at, data.stated))
    like = model.coefficients(at, data.stated, data.shared.knots)

    def coefficients(vector: Array) -> Array:
        at, stated = unravel(vector)
        return ravel_pytree(_in_groups(model.coefficients(at, stated, data.shared.knots)))[0]

    jacobian = jax.jacfwd(coefficients)(vector)

    def add_block(i: Array, so_far: tuple) -> tuple:
        rows = jax.tree.map(lambda part: part[i], data.rows)
        sums, widest, own = _of_block(like, jacobian, rows, data.shared)
        return (
            jax.tree.map(jnp.add, so_far[0], sums),
            jnp.maximum(so_far[1], widest),
            jax.tree.map(lambda whole, part: whole.at[i].set(part), so_far[2], own),
        )

    zeros = tuple(jnp.zeros((len(jacobian),) * order, vector.dtype) for order in range(3))
    (value, slope, curvature), widest, by_row = lax.fori_loop(
        0, count, add_block, (zeros, zeros[0], by_row)
    )

    def outer(vector: Array) -> tuple[Array, tuple[Array, Array]]:
        """The penalty, and the rows to first order in the coefficients."""
        at, stated = unravel(vector)
        added, log_factor = model.penalty(at, stated, data.shared)
        return added + jnp.sum(slope * coefficients(vector)), (added, log_factor)

    def first(vector: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        gradient, (added, log_factor) = jax.grad(outer, has_aux=True)(vector)
        return (gradient, log_factor), (gradient, added)

    (hessian, factor), (gradient, added) = jax.jacfwd(first, has_aux=True)(vector)
    hessian += dot(jacobian.T, dot(curvature, jacobian))
    return Totals(value + added, gradient, hessian, widest, factor), by_row


def _of_block(coefficients: Indices, jacobian: Array, rows: Rows, shared: Shared) -> tuple:
    """The value with its derivatives in the coefficients; the widest variance; and a `ByRow`."""
    regressors, groups = model.regressors(rows, shared.knots), _groups(coefficients)
    own = _products(coefficients, regressors)
    order = np.concatenate(list(groups.values()))
    first, along, (values, variance) = jax.linearize(
        lambda at: _slopes(at, rows, shared.r), own, has_aux=True
    )
    unit = [
        jnp.broadcast_to(1.0 * (order == i)[:, None], (len(order), BLOCK))
        for i in range(len(order))
    ]
    moves = jax.tree.unflatten(jax.tree.structure(own), unit)
    # XLA would fuse this into the stacking below, and then not vectorise it. A branch stops that.
    second = lax.cond(rows.weights.any(), jax.vmap(along), lambda moves: moves, moves)
    matrices = [getattr(regressors, name) for name in groups]
    cuts = np.cumsum(list(map(len, groups.values())))[:-1]

    def by_coefficient(by_group: list[Array]) -> Array:
        """Slopes (coefficients, n), from those (indices, n) of each group."""
        pairs = zip(by_group, matrices, strict=True)
        return jnp.concatenate(
            [(slope[:, None] * x[None]).reshape(-1, BLOCK) for slope, x in pairs]
        )

    def crossed(bend: Array, x: Array, y: Array) -> Array:
        """The Hessian in two groups' coefficients, from that (indices, indices, n) in theirs."""
        products = (x * rows.weights[None])[:, None] * y[None]
        sums = jnp.tensordot(bend, products, (2, 2), precision="highest").swapaxes(1, 2)
        return sums.reshape(len(bend) * len(x), bend.shape[1] * len(y))

    upper = {
        (g, h): crossed(bend, matrices[g], matrices[h])
        for g, bends in enumerate(_in_groups(second))
        for h, bend in enumerate(jnp.split(bends, cuts, axis=1))
        if g <= h
    }
    span = range(len(groups))
    curvature = jnp.block([[upper[g, h] if g <= h else upper[h, g].T for h in span] for g in span])
    scores = by_coefficient(_in_groups(first)) * rows.weights[None]
    risk_slopes = -by_coefficient(jnp.split(second.exit.before, cuts))
    by_row = ByRow(dot(jacobian.T, scores), -first.exit.before, dot(jacobian.T, risk_slopes))
    return (dot(rows.weights, values), scores.sum(axis=1), curvature), variance.max(), by_row
