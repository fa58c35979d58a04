"""The penalised log-likelihood with its first two derivatives, in one pass over the rows.

Autodiff goes through each line's few indices only, and matrix products take its results to the
coefficients. So a pass costs little more for many terms, strata or knots than for few. A sum over
nodes has the mean of their gradients, and the mean of their Hessians plus the covariance of their
gradients (Louis 1982).

Derivatives are in the P parameters, and then in the D numbers that are `Stated` of the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood import blocks, model
from jaxlbs.core.likelihood.laws import listed
from jaxlbs.core.likelihood.laws.listed import Factor
from jaxlbs.core.likelihood.penalty import penalty
from jaxlbs.core.likelihood.records import Data, Parameters, Rows, Stated
from jaxlbs.core.platform import on_cpu
from jaxlbs.core.solvers.problem import sum_solved
from jaxlbs.core.sums import dot


class Totals(NamedTuple):
    """The objective, and its derivatives."""

    value: AnyArray
    gradient: AnyArray  # (P + D,)
    hessian: AnyArray  # (P + D, P + D)
    widest: AnyArray  # the largest variance of a score that was integrated over
    factor: AnyArray  # (P + D,), the gradient of the log of the penalty's factor f


class ByRow(NamedTuple):
    """What each row gives. The last axis is that of the rows."""

    scores: AnyArray  # (P + D, n), the gradient of its log-likelihood, times its weight
    risk: AnyArray  # (n,); see `relative_risk`
    risk_slopes: AnyArray  # (P + D, n); or (0, n), unless H has steps


class _Sums(NamedTuple):
    """Weighted sums over lines."""

    value: Array
    slope: Array  # in the coefficients of the indices
    curvature: Array  # the same
    spread: Array  # Louis's covariance, in the parameters


def objective(at: Parameters, data: Data, *, penalised: bool = True) -> Array:
    """The value alone, for autodiff in anything. There must be no listed variables."""
    by_row, _ = model.log_likelihood(indices(at, data), data.rows, data.shared)
    total = dot(by_row, data.rows.weights)
    return total + penalty(at, data.stated, data.shared)[0] if penalised else total


def relative_risk(at: Parameters, data: Data) -> Array:
    """Each row's expected hazard per unit of G = exp(H), given all that is known of the row.

    Under PH that is the mean of exp(x'β). It is minus the slope of the log-likelihood in G at exit.
    """

    def total(indices: model.Indices) -> Array:
        return model.log_likelihood(indices, data.rows, data.shared)[0].sum()

    return -model.hazard_before_exit(jax.grad(total)(indices(at, data)))


def indices(at: Parameters, data: Data) -> model.Indices:
    """Each row's indices at these parameters."""
    coefficients, structure = jax.tree.flatten(model.coefficients(at, data))
    (factor,) = _factors(at, data, data.rows)
    return jax.tree.unflatten(structure, _products(coefficients, factor))


def log_densities(
    at: Parameters, data: Data, values: listed.Values | None = None, leads: Array | int = 1
) -> tuple[Array, Array]:
    """Each row's log-likelihood, had its listed variables these values; and its gradient.

    Their own density is counted where the row ``leads`` its subject's.
    """
    vector, unravel = ravel_pytree((at, data.stated))
    factors = _factors(at, data, data.rows, values, leads)
    logs = []
    scores = []
    for coefficients, factor in zip(_coefficients(at, data.stated, data), factors, strict=True):
        log, pull, _ = jax.vjp(factor.log, _products(coefficients, factor), has_aux=True)
        (slopes,) = pull(jnp.ones_like(log))
        logs.append(log)
        scores += [slope[None] * x for slope, x in zip(slopes, factor.regressors, strict=True)]

    def all_coefficients(vector: Array) -> Array:
        at, stated = unravel(vector)
        return ravel_pytree(_coefficients(at, stated, data))[0]

    jacobian = jax.jacfwd(all_coefficients)(vector)
    return sum(logs[1:], logs[0]), dot(jacobian.T, jnp.concatenate(scores))


def _coefficients(at: Parameters, stated: Stated, data: Data) -> list[list[Array]]:
    """For each of `_factors`, the coefficients of each of its indices."""
    of_model = jax.tree.leaves(model.coefficients(at, data._replace(stated=stated)))
    if stated.listed is None:
        return [of_model]
    return [of_model, *listed.coefficients(at.listed, stated.listed, stated.shift)]


def _factors(
    at: Parameters,
    data: Data,
    rows: Rows,
    values: listed.Values | None = None,
    leads: Array | int = 1,
) -> list[Factor]:
    """The factor of `model.log_likelihood`, and then any of the listed variables.

    Each gives its log, and the variance of any score that it integrates over.
    """
    like = model.coefficients(at, data)
    structure = jax.tree.structure(like)
    of_law = model.law_regressors(rows)

    def of_model(indices: list[Array]) -> tuple[Array, Array]:
        return model.log_likelihood(jax.tree.unflatten(structure, indices), rows, data.shared)

    def once_a_node(log: Callable[[list[Array]], Array]) -> Callable[[list[Array]], tuple]:
        return lambda indices: (leads * log(indices), jnp.zeros_like(indices[0]))

    factors = [Factor(model.regressors(like, rows, data.shared, of_law), of_model)]
    errors = data.stated.listed
    if values is not None and errors is not None:
        knots = data.shared.stretch_knots
        assert knots is not None and rows.readings is not None  # noqa: PT018
        predictors = of_law.predictors, of_law.bounded
        for factor in listed.factors(at.listed, errors, knots, rows.readings, values, predictors):
            factors.append(factor._replace(log=once_a_node(factor.log)))
    return factors


def _products(coefficients: list[Array], factor: Factor) -> list[Array]:
    """The factor's indices in each line."""
    pairs = zip(coefficients, factor.regressors, strict=True)
    return [dot(jnp.atleast_1d(coefficient), regressors) for coefficient, regressors in pairs]


def _groups(factor: Factor) -> list[list[int]]:
    """The positions of the indices that share each matrix of regressors."""
    groups: dict[int, list[int]] = {}
    for position, regressors in enumerate(factor.regressors):
        groups.setdefault(id(regressors), []).append(position)
    return list(groups.values())


def no_rows(at: Parameters, data: Data) -> ByRow:
    """Room for what the rows give, where ``data`` is in blocks."""
    count, slots = blocks.shape(data)
    vector, _ = ravel_pytree((at, data.stated))
    slopes = jnp.zeros((count, len(vector), slots), vector.dtype)
    return ByRow(slopes, slopes[:, 0], slopes[:, : len(vector) * data.has_steps])


def whole_pass(
    at: Parameters, data: Data, wanted: AnyArray | bool, penalties: AnyArray | float = 1.0
) -> tuple[Totals, ByRow]:
    """`one_pass` over all of the data, as they stand."""
    in_blocks, places = blocks.arranged(data)
    room = no_rows(at, in_blocks)
    totals, by_row = one_pass(at, in_blocks, places.blocks, room, wanted, penalties)
    return totals, ByRow(*map(places.by_row, by_row))


def one_pass(
    at: Parameters,
    data: Data,
    count: AnyArray | int,
    by_row: ByRow,
    wanted: AnyArray | bool = True,
    penalties: AnyArray | float = 1.0,
) -> tuple[Totals, ByRow]:
    """A pass over the first ``count`` blocks, which writes over their part of ``by_row``.

    Args:
        wanted: False if ``by_row`` will not be read, and need not be right.
        penalties: How many times the penalty counts.
    """
    vector, unravel = ravel_pytree((at, data.stated))
    rows, nodes = blocks.lines(at, data, 0)
    groups = [_groups(factor) for factor in _factors(at, data, rows, nodes and nodes.values)]

    def coefficients(vector: Array) -> Array:
        """Those of all indices: factor by factor, and group by group."""
        at, stated = unravel(vector)
        ordered = [
            of_factor[position]
            for of_factor, its_groups in zip(_coefficients(at, stated, data), groups, strict=True)
            for group in its_groups
            for position in group
        ]
        return ravel_pytree(ordered)[0]

    jacobian = jax.jacfwd(coefficients)(vector)
    sums, widest, by_row = _over_blocks(at, data, jacobian, count, by_row, wanted)

    def beyond_the_indices(vector: Array) -> tuple[Array, tuple[Array, Array]]:
        """The penalty, plus the rows' log-likelihood to first order in the coefficients."""
        at, stated = unravel(vector)
        added, log_factor = (penalties * part for part in penalty(at, stated, data.shared))
        return added + jnp.sum(sums.slope * coefficients(vector)), (added, log_factor)

    def its_gradient(vector: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        gradient, (added, log_factor) = jax.grad(beyond_the_indices, has_aux=True)(vector)
        return (gradient, log_factor), (gradient, added)

    (hessian, factor), (gradient, added) = jax.jacfwd(its_gradient, has_aux=True)(vector)
    hessian += dot(jacobian.T, dot(sums.curvature, jacobian)) + sums.spread
    return Totals(sums.value + added, gradient, hessian, widest, factor), by_row


def _over_blocks(
    at: Parameters,
    data: Data,
    jacobian: Array,
    count: AnyArray | int,
    by_row: ByRow,
    wanted: AnyArray | bool,
) -> tuple[_Sums, Array, ByRow]:
    """`_of_block`, added up over the first ``count`` blocks."""
    together = blocks.at_once(data)
    past_the_end = len(by_row.risk)

    def of_turn(turn: Array) -> tuple[Array, tuple[_Sums, Array, ByRow]]:
        if together == 1:
            return turn, _of_block(at, data, turn, jacobian, wanted)
        places = turn * together + jnp.arange(together)
        used = places < count
        side_by_side = jax.vmap(lambda block: _of_block(at, data, block, jacobian, True))
        sums, widest, rows = side_by_side(jnp.where(used, places, 0))
        sums = jax.tree.map(lambda part: sum_solved(part, used), sums)
        return jnp.where(used, places, past_the_end), (sums, widest.max(), rows)

    def add(turn: Array, so_far: tuple[_Sums, Array, ByRow]) -> tuple[_Sums, Array, ByRow]:
        places, (sums, widest, rows) = of_turn(turn)
        return (
            jax.tree.map(jnp.add, so_far[0], sums),
            jnp.maximum(so_far[1], widest),
            jax.tree.map(lambda whole, part: whole.at[places].set(part), so_far[2], rows),
        )

    size, parameters = jacobian.shape
    shapes = [(), (size,), (size, size), (parameters, parameters)]
    zeros = _Sums(*(jnp.zeros(shape, jacobian.dtype) for shape in shapes))
    return lax.fori_loop(0, -(-count // together), add, (zeros, zeros.value, by_row))


def _of_block(
    at: Parameters, data: Data, block: Array, jacobian: Array, wanted: AnyArray | bool
) -> tuple[_Sums, Array, ByRow]:
    """One block's sums, its widest variance of a score, and what its rows give."""
    rows, nodes = blocks.lines(at, data, block)
    if nodes is None:
        factors = _factors(at, data, rows)
    else:
        factors = _factors(at, data, rows, nodes.values, nodes.leads)
    pairs = zip(_coefficients(at, data.stated, data), factors, strict=True)
    parts = [_Expansion(coefficients, factor, rows.weights.any()) for coefficients, factor in pairs]
    of_model = parts[0]
    log = sum((part.log for part in parts[1:]), of_model.log)
    slopes = jnp.concatenate([part.slopes for part in parts])
    weights = jnp.asarray(rows.weights)
    with_risks = jacobian.shape[1] * data.has_steps
    risk = jnp.zeros_like(log)
    if data.has_steps:
        leaves, structure = jax.tree.flatten(model.coefficients(at, data))
        risk_index = model.hazard_before_exit(jax.tree.unflatten(structure, range(len(leaves))))
        risk = -of_model.first[risk_index]

    def in_parameters() -> tuple[Array, Array]:
        """Each line's gradient of its log-likelihood, and of its relative risk."""
        scores = dot(jacobian.T, slopes)
        if not data.has_steps:
            return scores, scores[:0]
        bends = of_model.bends(risk_index)
        return scores, -dot(jacobian[: len(bends)].T, bends)

    if nodes is None:
        unread = jnp.zeros((jacobian.shape[1], len(log)), log.dtype)
        scores, risk_slopes = lax.cond(wanted, in_parameters, lambda: (unread, unread[:with_risks]))
        value = dot(weights, log)
        spread = jnp.zeros((), log.dtype)
        by_row = ByRow(scores * weights[None], risk, risk_slopes)
    else:
        scores, risk_slopes = in_parameters()
        log, share, apart, scores = blocks.posterior(nodes, log, scores)
        weights = weights * share
        value = dot(weights * nodes.leads, log)
        spread = dot(apart * (weights * nodes.leads)[None], apart.T)
        slot_weights = data.rows.weights[nodes.rows]
        to_slots = share[:, None] * (nodes.slot[:, None] == jnp.arange(len(slot_weights))[None])
        risk_slopes = dot(risk_slopes + risk[None] * apart[:with_risks], to_slots)
        by_row = ByRow(scores * slot_weights[None], dot(risk, to_slots), risk_slopes)
    curvature = block_diag(*(part.curvature(weights) for part in parts))
    return _Sums(value, dot(slopes, weights), curvature, spread), of_model.variance.max(), by_row


class _Expansion:
    """A factor's log in each line, with its first and second derivatives in its indices.

    Args:
        needed: False if the second derivatives will count for nothing.
    """

    def __init__(self, coefficients: list[Array], factor: Factor, needed: AnyArray) -> None:
        def slopes(indices: list[Array]) -> tuple[list[Array], tuple[Array, Array]]:
            log, pull, variance = jax.vjp(factor.log, indices, has_aux=True)
            return pull(jnp.ones_like(log))[0], (log, variance)

        indices = _products(coefficients, factor)
        self._groups = _groups(factor)
        self._matrices = [factor.regressors[group[0]] for group in self._groups]
        self.first, along, (self.log, self.variance) = jax.linearize(slopes, indices, has_aux=True)
        directions = np.eye(len(indices))[:, np.concatenate(self._groups), None]
        shape = (len(indices), *indices[0].shape)
        moves = [jnp.broadcast_to(direction, shape) for direction in directions]
        # XLA would fuse this into each use below, and then repeat it, or not vectorise it. A branch
        # stops that on a CPU, and a barrier on a GPU.
        second = lax.cond(needed, jax.vmap(along), lambda moves: moves, moves)
        self.second = second if on_cpu() else lax.optimization_barrier(second)

    @property
    def slopes(self) -> Array:
        """The first derivatives (coefficients, lines)."""
        by_group = [jnp.stack([self.first[index] for index in group]) for group in self._groups]
        return self._by_coefficient(by_group)

    def bends(self, index: int) -> Array:
        """The derivatives (coefficients, lines) of the first derivative in this index."""
        return self._by_coefficient(self._split(self.second[index], 0))

    def curvature(self, weights: Array) -> Array:
        """The weighted sum of the Hessians in the coefficients."""

        def crossed(bend: Array, x: Array, y: Array) -> Array:
            """The block of two groups, from their Hessians (indices, indices, lines)."""
            x = x * weights[None]
            sums = jnp.einsum("abn,xn,yn->axby", bend, x, y, precision="highest")
            return sums.reshape(len(bend) * len(x), bend.shape[1] * len(y))

        upper = {}
        for g, group in enumerate(self._groups):
            of_group = jnp.stack([self.second[index] for index in group])
            for h, bend in enumerate(self._split(of_group, 1)):
                if g <= h:
                    upper[g, h] = crossed(bend, self._matrices[g], self._matrices[h])
        span = range(len(self._groups))
        return jnp.block([[upper[g, h] if g <= h else upper[h, g].T for h in span] for g in span])

    def _split(self, by_index: Array, axis: int) -> list[Array]:
        return jnp.split(by_index, np.cumsum(list(map(len, self._groups)))[:-1], axis)

    def _by_coefficient(self, by_group: list[Array]) -> Array:
        pairs = zip(by_group, self._matrices, strict=True)
        products = [(slope[:, None] * x[None]).reshape(-1, x.shape[1]) for slope, x in pairs]
        return jnp.concatenate(products)
