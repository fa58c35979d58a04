"""The penalised log-likelihood with its first two derivatives, in one pass over the rows.

Autodiff goes through each line's few indices only, and matrix products take its results to the
coefficients. So a pass costs little more for many terms, strata or knots than for few. A sum over
nodes has the mean of their gradients, and the mean of their Hessians plus the covariance of their
gradients (Louis 1982).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from jaxlbs.core.likelihood import blocks, listed, model
from jaxlbs.core.likelihood.listed import Factor
from jaxlbs.core.likelihood.model import Data, Indices, Parameters, Rows, Stated
from jaxlbs.core.solvers.problem import sum_solved
from jaxlbs.core.sums import dot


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


def objective(at: Parameters, data: Data, *, penalised: bool = True) -> Array:
    """The value alone, for autodiff in anything. There must be no listed variables."""
    values, _ = model.log_likelihood(indices(at, data), data.rows, data.shared.r)
    penalty = model.penalty(at, data.stated, data.shared)[0] if penalised else 0
    return dot(data.rows.weights, values) + penalty


def relative_risk(at: Parameters, data: Data) -> Array:
    """Each row's expected hazard per unit of G = exp(H), given all that is known of the row.

    Under PH that is the mean of exp(x'β). It is minus the slope of the log-likelihood in G at exit.
    """
    slopes = jax.grad(lambda own: model.log_likelihood(own, data.rows, data.shared.r)[0].sum())
    return -slopes(indices(at, data)).exit.before


def indices(at: Parameters, data: Data) -> Indices:
    leaves, structure = jax.tree.flatten(model.coefficients(at, data.stated, data.shared))
    return jax.tree.unflatten(structure, _products(leaves, _factors(at, data, data.rows)[0]))


def log_densities(
    at: Parameters, data: Data, values: listed.Values, leads: Array
) -> tuple[Array, Array]:
    """Each row's log-likelihood, had its listed variables these values; and its gradient.

    Their own density is counted where the row ``leads`` its subject's.
    """
    vector, unravel = ravel_pytree((at, data.stated))
    factors, logs, scores = _factors(at, data, data.rows, values, leads), [], []
    for leaves, factor in zip(_coefficients((at, data.stated), data), factors, strict=True):
        (log, _), pull = jax.vjp(factor.log, _products(leaves, factor))
        (first,) = pull((jnp.ones_like(log), jnp.zeros_like(log)))
        logs.append(log)
        scores += [slope[None] * x for slope, x in zip(first, factor.regressors, strict=True)]
    jacobian = jax.jacfwd(lambda at: ravel_pytree(_coefficients(unravel(at), data))[0])(vector)
    return sum(logs[1:], logs[0]), dot(jacobian.T, jnp.concatenate(scores))


def _coefficients(given: tuple[Parameters, Stated], data: Data) -> list[list[Array]]:
    """For each of `_factors`, those of each of its indices."""
    at, stated = given
    own = jax.tree.leaves(model.coefficients(at, stated, data.shared))
    if stated.listed is None:
        return [own]
    return [own, *listed.coefficients(at.listed, stated.listed, stated.shift)]


def _factors(
    at: Parameters, data: Data, rows: Rows, values: listed.Values | None = None, leads: Any = 1
) -> list[Factor]:
    """That of `model.log_likelihood`, and then any of the listed variables.

    Each gives its log, and the variance of any score that it integrates over.
    """
    like = model.coefficients(at, data.stated, data.shared)
    regressors, structure = model.regressors(rows, data.shared.knots), jax.tree.structure(like)
    found = [
        Factor(
            [getattr(regressors, name) for name in model.regressor_names(like)],
            lambda own: model.log_likelihood(
                jax.tree.unflatten(structure, own), rows, data.shared.r
            ),
        )
    ]
    if values is None:
        return found

    def once_a_node(log: Callable[[list[Array]], Array]) -> Any:
        return lambda own: (leads * log(own), jnp.zeros_like(own[0]))

    known: Any = at.listed, data.stated.listed, data.shared.stretch_knots, rows.readings
    known += values, (regressors.predictors, regressors.bounded)
    more = listed.factors(*known)
    return found + [factor._replace(log=once_a_node(factor.log)) for factor in more]


def _products(coefficients: list[Array], factor: Factor) -> list[Array]:
    pairs = zip(coefficients, factor.regressors, strict=True)
    return [dot(jnp.atleast_1d(own), regressors) for own, regressors in pairs]


def _groups(factor: Factor) -> list[list[int]]:
    """The positions of the indices that share each matrix of regressors."""
    names = list(map(id, factor.regressors))
    return [[i for i, own in enumerate(names) if own == name] for name in dict.fromkeys(names)]


def no_rows(at: Parameters, data: Data) -> ByRow:
    """Room for what the rows give, where ``data`` is in blocks."""
    (count, size), vector = blocks.shape(data), ravel_pytree((at, data.stated))[0]
    slopes = jnp.zeros((count, len(vector), size), vector.dtype)
    return ByRow(slopes, slopes[:, 0], slopes)


def one_pass(
    at: Parameters, data: Data, count: Any, by_row: ByRow, wanted: Any = True
) -> tuple[Totals, ByRow]:
    """Over the first ``count`` blocks of ``data``, whose part of ``by_row`` is written over.

    Args:
        wanted: False if ``by_row`` will not be read, and need not be right.
    """
    vector, unravel = ravel_pytree((at, data.stated))
    rows, nodes = blocks.lines(at, data, 0)
    groups = list(map(_groups, _factors(at, data, rows, nodes and nodes.values)))

    def coefficients(vector: Array) -> Array:
        """Factor by factor, and group by group."""
        pairs = zip(_coefficients(unravel(vector), data), groups, strict=True)
        return ravel_pytree([[own[i] for g in order for i in g] for own, order in pairs])[0]

    jacobian = jax.jacfwd(coefficients)(vector)

    together = blocks.at_once(data)

    def add_blocks(turn: Array, so_far: tuple) -> tuple:
        if together == 1:
            place = turn
            sums, widest, own = _of_block(at, data, place, jacobian, wanted)
        else:
            place = turn * together + jnp.arange(together)
            place = jnp.where(place < count, place, len(by_row.risk))
            sums, widest, own = _of_blocks(at, data, place, jacobian)
        return (
            jax.tree.map(jnp.add, so_far[0], sums),
            jnp.maximum(so_far[1], widest),
            jax.tree.map(lambda whole, part: whole.at[place].set(part), so_far[2], own),
        )

    shapes = [(len(jacobian),) * order for order in range(3)] + [(len(vector),) * 2]
    zeros = tuple(jnp.zeros(shape, vector.dtype) for shape in shapes)
    (value, slope, curvature, spread), widest, by_row = lax.fori_loop(
        0, -(-count // together), add_blocks, (zeros, zeros[0], by_row)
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
    hessian += dot(jacobian.T, dot(curvature, jacobian)) + spread
    return Totals(value + added, gradient, hessian, widest, factor), by_row


def _of_blocks(at: Parameters, data: Data, places: Array, jacobian: Array) -> tuple:
    """`_of_block` for several side by side. A place past the last block adds nothing."""
    used = places < blocks.shape(data)[0]
    each = jax.vmap(lambda i: _of_block(at, data, i, jacobian, True))
    sums, widest, by_row = each(jnp.where(used, places, 0))
    return jax.tree.map(lambda part: sum_solved(part, used), sums), widest.max(), by_row


def _of_block(at: Parameters, data: Data, i: Array, jacobian: Array, wanted: Any) -> tuple:
    """The sums of block i; the widest variance; and a `ByRow`.

    The sums are the value, its two derivatives in the coefficients, and Louis's covariance.
    """
    rows, nodes = blocks.lines(at, data, i)
    factors = _factors(at, data, rows, nodes and nodes.values, nodes and nodes.leads)
    pairs = zip(_coefficients((at, data.stated), data), factors, strict=True)
    own, *_ = parts = [_Expansion(*pair, rows.weights.any()) for pair in pairs]
    log, weights = sum((part.log for part in parts[1:]), own.log), rows.weights
    slopes = jnp.concatenate([part.slopes for part in parts])
    risk = -own.first[model.HEIGHT_AT_EXIT]

    def in_parameters() -> tuple[Array, Array]:
        bends = own.bends(model.HEIGHT_AT_EXIT)
        return dot(jacobian.T, slopes), -dot(jacobian[: len(bends)].T, bends)

    if nodes is None:
        unread = (jnp.zeros((jacobian.shape[1], len(log)), log.dtype),) * 2
        scores, risk_slopes = lax.cond(wanted, in_parameters, lambda: unread)
        value, spread = dot(weights, log), jnp.zeros((), log.dtype)
        by_row = ByRow(scores * weights[None], risk, risk_slopes)
    else:
        scores, risk_slopes = in_parameters()
        log, share, apart, scores = blocks.posterior(nodes, log, scores)
        weights, by_slot = weights * share, data.rows.weights[nodes.rows]
        slots = share[:, None] * (nodes.slot[:, None] == jnp.arange(len(by_slot))[None])
        value = dot(weights * nodes.leads, log)
        spread = dot(apart * (weights * nodes.leads)[None], apart.T)
        risk_slopes = dot(risk_slopes + risk[None] * apart, slots)
        by_row = ByRow(scores * by_slot[None], dot(risk, slots), risk_slopes)
    curvature = block_diag(*(part.curvature(weights) for part in parts))
    return (value, dot(slopes, weights), curvature, spread), own.variance.max(), by_row


class _Expansion:
    """A factor's log in each line, with its first and second derivatives in its indices.

    Args:
        needed: False if the second derivatives will count for nothing.
    """

    def __init__(self, coefficients: list[Array], factor: Factor, needed: Array) -> None:
        def slopes(own: list[Array]) -> tuple[list[Array], tuple[Array, Array]]:
            log, pull, variance = jax.vjp(factor.log, own, has_aux=True)
            return pull(jnp.ones_like(log))[0], (log, variance)

        own = _products(coefficients, factor)
        self.first, along, (self.log, self.variance) = jax.linearize(slopes, own, has_aux=True)
        groups = _groups(factor)
        unit = np.eye(len(own))[:, np.concatenate(groups), None]
        moves = [jnp.broadcast_to(one, (len(own), *own[0].shape)) for one in unit]
        # XLA would fuse this into the stacking below, and then not vectorise it. A branch stops it.
        self.second = lax.cond(needed, jax.vmap(along), lambda moves: moves, moves)
        self._groups, self._matrices = groups, [factor.regressors[own[0]] for own in groups]

    @property
    def slopes(self) -> Array:
        """The first derivatives (coefficients, lines)."""
        return self._by_coefficient([jnp.stack([self.first[i] for i in g]) for g in self._groups])

    def bends(self, index: int) -> Array:
        """Those of the first derivative in this index."""
        return self._by_coefficient(self._split(self.second[index], 0))

    def curvature(self, weights: Array) -> Array:
        """The weighted sum of the Hessians in the coefficients."""

        def crossed(bend: Array, x: Array, y: Array) -> Array:
            """That of two groups, from theirs (indices, indices, lines) in their indices."""
            products = (x * weights[None])[:, None] * y[None]
            sums = jnp.tensordot(bend, products, (2, 2), precision="highest").swapaxes(1, 2)
            return sums.reshape(len(bend) * len(x), bend.shape[1] * len(y))

        upper = {
            (g, h): crossed(bend, self._matrices[g], self._matrices[h])
            for g, group in enumerate(self._groups)
            for h, bend in enumerate(self._split(jnp.stack([self.second[i] for i in group]), 1))
            if g <= h
        }
        span = range(len(self._groups))
        return jnp.block([[upper[g, h] if g <= h else upper[h, g].T for h in span] for g in span])

    def _split(self, by_index: Array, axis: int) -> list[Array]:
        return jnp.split(by_index, np.cumsum(list(map(len, self._groups)))[:-1], axis)

    def _by_coefficient(self, by_group: list[Array]) -> Array:
        pairs = zip(by_group, self._matrices, strict=True)
        return jnp.concatenate([(s[:, None] * x[None]).reshape(-1, x.shape[1]) for s, x in pairs])
