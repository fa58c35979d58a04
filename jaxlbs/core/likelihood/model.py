"""Each row's log-likelihood given its entry: its law of true values, times its outcome.

As in a generalised linear model, a row depends on the parameters through a few numbers alone, its
`Indices`. Each is a vector of `coefficients` times the row's `regressors` for that index. So
derivatives need autodiff in the indices only, and matrix products do the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.core.likelihood.laws.berkson import BerksonError, BothErrors
from jaxlbs.core.likelihood.laws.classical import ClassicalError, NoError
from jaxlbs.core.likelihood.records import Data, Law, Link, Parameters, Regressors, Rows, Shared
from jaxlbs.core.likelihood.triangles import Entry, Vector, entries

_BOUND = 3.0  # standard deviations of a predictor


def law_for(classical: int, berkson: int) -> Law:
    """The law for so many plain terms with each kind of error."""
    if classical and berkson:
        return BothErrors()
    if berkson:
        return BerksonError()
    return ClassicalError() if classical else NoError()


class CauseIndices(NamedTuple):
    score: Entry  # of the terms without classical error
    pieces: Any  # of H, as the follow-up asks for them
    coef: Vector  # of the terms with error


class Indices(NamedTuple):
    causes: list[CauseIndices]
    law: Any  # whatever the law asks for


def coefficients(at: Parameters, data: Data) -> Indices:
    """The coefficients of each index."""
    rows, stated, shared, _ = data
    classical = len(at.law.skew)
    causes = [
        CauseIndices(
            score=cause.coef[classical:],
            pieces=rows.follow_up.coefficients(cause.log_rate, shared.knots),
            coef=entries(cause.coef[: len(stated.cov)]),
        )
        for cause in at.causes
    ]
    return Indices(causes, shared.law.coefficients(at, stated, shared))


def law_regressors(rows: Rows) -> Regressors:
    one = jnp.asarray(rows.predictors[:1])
    bounded = jnp.concatenate([one, _BOUND * jnp.tanh(rows.predictors[1:] / _BOUND)])
    shift = jnp.reshape(rows.shift, (-1, len(rows.weights)))
    return Regressors(one, jnp.asarray(rows.predictors), bounded, shift)


def regressors(like: Indices, rows: Rows, shared: Shared, of_law: Regressors) -> list[Array]:
    """The matrix that each leaf of these coefficients multiplies. Many leaves share one."""
    exact = rows.terms[len(rows.shift) :]
    of_causes = [
        CauseIndices(exact, of_pieces, of_law.one)  # type: ignore[arg-type]
        for of_pieces in rows.follow_up.regressors(shared.knots)
    ]
    by_branch = Indices(of_causes, shared.law.regressors(of_law))

    def for_each_leaf(matrix: Array, branch: Any) -> list[Array]:
        return [matrix] * len(jax.tree.leaves(branch))

    return jax.tree.leaves(jax.tree.map(for_each_leaf, by_branch, like))


def log_likelihood(indices: Indices, rows: Rows, shared: Shared) -> tuple[Array, Array]:
    """Each row's log-likelihood but for a constant, and the variance of its unknown score."""
    r = jnp.asarray(shared.r)
    outcome = rows.follow_up.outcome(r, [cause.pieces for cause in indices.causes])
    links = [
        Link(cause.score + rows.offset + height, cause.coef)
        for cause, height in zip(indices.causes, outcome.heights, strict=True)
    ]
    log, variance = shared.law.log_average(indices.law, rows, links, outcome)
    return log + outcome.log_rate, variance


def hazard_before_exit(indices: Indices) -> Entry:
    """The index that adds to the first cause's exp(H) at exit, and to nothing else.

    Only `ExactTimes` has one.
    """
    return indices.causes[0].pieces[0].before
