"""From what each row gives at the maximum to its influences, and to the slopes of H.

These are the largest arrays of a fit, so they are made where the search left its own.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.core.likelihood.derivatives import ByRow
from jaxlbs.core.platform import on_cpu
from jaxlbs.core.sums import recurrence, running_sum
from jaxlbs.execution.store import stored


class Steps(NamedTuple):
    """Breslow's steps at K event times. Padding has no jumps."""

    start: Any  # (n,), as in `breslow.RiskSets`
    stop: Any
    linked: Any  # (K,), whether the time before is of the same stratum
    fall: Any  # (K,), the jump of exp(H) over the summed risk
    cumulative: Any  # (K,), exp(H)


class Moves(NamedTuple):
    """What moves each row's relative risk, beside the parameters: the anchor's gap in β."""

    weights: Any  # (n,), by which the search's relative risk is multiplied
    terms: Any  # (p, n)
    influence: Any  # (n, p), each row's on the gap
    to_zero: Any  # (p,), takes H from the mean of x to 0


def on_parameters(scores: Any, weights: Any, inverse: Any) -> Any:
    """Influences (n, P) from scores (P + D, n) and the inverse information, in NumPy or JAX."""
    shares = weights / weights.sum()
    return (inverse @ (scores - scores.sum(axis=1)[:, None] * shares[None])).T


@stored
@functools.partial(jax.jit, static_argnames="rows")
def influences_and_slopes(
    by_row: ByRow, weights: Array, inverse: Array, steps: Steps, moves: Moves, *, rows: int
) -> tuple[Array, Array, Array]:
    """Influences (rows, P + p); and H's slopes (K, P + p), and those (K, D) in the error.

    The gap counts as p parameters more.
    """
    n, size, p = len(weights), len(inverse), len(moves.terms)
    scores = by_row.scores.reshape(len(by_row.scores), -1, n).sum(
        axis=1
    )  # a row may be there twice
    influence = jnp.hstack([on_parameters(scores, weights, inverse), moves.influence])

    in_parameters, in_error = jnp.split(by_row.risk_slopes[:, :n], [size])
    risk_slopes = jnp.vstack([in_parameters, by_row.risk[None, :n] * moves.terms, in_error])
    slopes = _height_slopes(steps, (moves.weights[None] * risk_slopes).T)
    to_zero = jnp.concatenate([moves.to_zero, jnp.zeros(size - p), moves.to_zero])
    return influence[:rows], slopes[:, : size + p] - to_zero[None], slopes[:, size + p :]


def _height_slopes(steps: Steps, risk_slopes: Array) -> Array:
    """The slopes (K, m) of H, from those (n, m) of the rows' relative risks."""
    parallel = not on_cpu()
    change = jnp.zeros((len(steps.fall) + 1, risk_slopes.shape[1]))
    change = change.at[steps.stop].add(risk_slopes).at[steps.start].add(-risk_slopes)
    at_risk = running_sum(change[1:], parallel=parallel, reverse=True)
    rises = recurrence(steps.linked, steps.fall[:, None] * at_risk, parallel=parallel)
    return -rises / steps.cumulative[:, None]
