"""The law of the true covariates X among those who entered, and what a row's readings tell of them.

X is skew-normal: normal, and kept only where a correlated standard normal U exceeds -cut. That is a
normal density times a probit factor, and it can give X the skew that survival to entry gives it, or
any other. No part of it involves β, so with no error β owes nothing to this law.

The mean, the log standard deviations and the cut are each linear in a row's predictors. In a
mixture, each component has its own centre and covariance, and all share the rest.

Vectors and lower triangles are lists here, of one array over the rows for each entry. XLA then
has nothing but elementwise arithmetic, which is several times as fast as its small reductions.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Vector = list[Any]
Triangle = list[list[Any]]  # row j holds columns 0 to j of a symmetric matrix


class CovariateLaw(NamedTuple):
    """For q covariates, k predictors of which the first is 1, and C components."""

    mean: Any  # (q, k), the regression of X on the predictors, in the first component
    spread: Any  # (q, k - 1), and of the log of its standard deviations
    cut: Any  # (k,)
    skew: Any  # (q,), the probit's slopes on X, once X is made uncorrelated with variance 1
    root: Any  # (C, q(q + 1)/2), log standard deviations in turn, then a unit lower triangle
    centre: Any  # (C - 1, q), each further component's mean less the first one's
    logit: Any  # (C - 1,), and its log odds against the first


def zeros(q: int, k: int) -> CovariateLaw:
    """A law of one component, whose parameters are all 0."""
    shapes = [(q, k), (q, k - 1), k, q, (1, q * (q + 1) // 2), (0, q), 0]
    return CovariateLaw(*(np.zeros(shape) for shape in shapes))  # type: ignore[call-overload]


class Component(NamedTuple):
    """A normal law that has the component's covariance once it is cut, in an average row."""

    cov: Triangle
    link: Vector  # its covariance with U
    centre: Vector | None  # None in the first component
    log_share: Any  # None if it is the only one


def components(law: CovariateLaw, blur: Array | None = None) -> list[Component]:
    """``blur`` (q,) is added to the variances in each."""
    lost, found = -cut_cumulants(law.cut[0])[0], []  # what the cut takes from U's variance
    unit = jax.lax.rsqrt(1 + (1 - lost) * sum(slope**2 for slope in law.skew))
    for c, log_share in enumerate(log_shares(law)):
        root = _cholesky(law.root[c], len(law.skew))
        link = [unit * inner(row, list(law.skew)) for row in root]
        cov = [
            [inner(row, other) + lost * link[j] * link[k] for k, other in enumerate(root[: j + 1])]
            for j, row in enumerate(root)
        ]
        for j, added in enumerate(() if blur is None else blur):
            cov[j][j] += added
        centre = list(law.centre[c - 1]) if c else None
        found.append(Component(cov, link, centre, log_share if len(law.logit) else None))
    return found


def log_shares(law: CovariateLaw) -> Vector:
    return list(jax.nn.log_softmax(jnp.pad(law.logit, (1, 0)))) if len(law.logit) else [0.0]


def covariance(law: CovariateLaw) -> Triangle:
    """That of X in an average row, over all components."""
    q, shares = len(law.skew), [jnp.exp(log_share) for log_share in log_shares(law)]
    roots = [_cholesky(root, q) for root in law.root]
    centres = [[0.0, *law.centre[:, j]] for j in range(q)]
    apart = [[centre - inner(shares, own) for centre in own] for own in centres]
    return [
        [
            sum(
                share * (inner(root[j], root[k]) + apart[j][c] * apart[k][c])
                for c, (share, root) in enumerate(zip(shares, roots, strict=True))
            )
            for k in range(j + 1)
        ]
        for j in range(q)
    ]


def _cholesky(entries: Array, q: int) -> Triangle:
    below, sd = iter(entries[q:]), list(jnp.exp(entries[:q]))
    return [[next(below) * sd[k] for k in range(j)] + [sd[j]] for j in range(q)]


@jax.custom_jvp
def _mills(cut: Array) -> tuple[Array, Array]:
    """The mean of a standard normal that exceeds -cut, and the log of the chance that it does."""
    chance = jax.lax.erfc(-cut / math.sqrt(2)) / 2
    return jnp.exp(-(cut**2) / 2) / (math.sqrt(2 * math.pi) * chance), jnp.log(chance)


@_mills.defjvp
def _mills_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (cut,), (move,), (mills, _) = primals, tangents, (found := _mills(*primals))
    return found, (-mills * (cut + mills) * move, mills * move)


def cut_cumulants(cut: Array) -> tuple[Array, Array, Array]:
    """What the cut adds to the second, third and fourth cumulants of U."""
    mills = _mills(cut)[0]
    second = -mills * (cut + mills)
    third = -second * (cut + 2 * mills) - mills
    return second, third, -third * (cut + 2 * mills) - 2 * second * (1 + second)


class Score(NamedTuple):
    """The joint normal law of x'β and a standardised U, once a row's readings are seen."""

    log_density: Any  # of the readings, but for a constant
    mean: Any
    variance: Any
    cut: Any
    covariance: Any


def scores(
    parts: list[Component],
    mean: Vector,
    log_scale: Vector,
    cut: Array,
    coef: Vector,
    readings: Vector,
    error: Triangle,
) -> list[Score]:
    """The `Score` in each component, for rows with this mean, these scales and this cut.

    Its density includes the component's share, and the division by the chance of passing the cut.
    """
    scale, (mills, log_chance), found = list(map(jnp.exp, log_scale)), _mills(cut), []
    for part in parts:
        link = [s * entry for s, entry in zip(scale, part.link, strict=True)]
        cov = scaled(part.cov, scale)
        centre = [m - entry * mills for m, entry in zip(mean, link, strict=True)]
        if part.centre is not None:
            centre = [m + s * c for m, s, c in zip(centre, scale, part.centre, strict=True)]
        seen = condition(
            cov, link, coef, [w - m for w, m in zip(readings, centre, strict=True)], error, cut
        )
        share = 0.0 if part.log_share is None else part.log_share
        found.append(
            seen._replace(
                log_density=seen.log_density + share - log_chance,
                mean=seen.mean + inner(coef, centre),
            )
        )
    return found


def true_values(
    seen_along: Callable[[Vector], list[Score]], q: int
) -> Iterator[tuple[Score, Vector, Triangle]]:
    """In each component, given the readings: a `Score`, the mean of X, the covariance of (X, U).

    ``seen_along`` gives the scores of any coefficients. Those of sums of two give the covariances.
    """
    pairs = [(j, k) for j in range(q) for k in range(j + 1)]
    along = (seen_along([float(i in pair) for i in range(q)]) for pair in pairs)
    for component in zip(*along, strict=True):
        seen = dict(zip(pairs, component, strict=True))
        alone = [seen[j, j] for j in range(q)]
        cov = [
            [(seen[j, k].variance - own.variance - alone[k].variance) / 2 for k in range(j)]
            + [own.variance]
            for j, own in enumerate(alone)
        ]
        yield alone[0], [own.mean for own in alone], [*cov, [*(x.covariance for x in alone), 1.0]]


def condition(
    cov: Triangle, link: Vector, coef: Vector, residual: Vector, error: Triangle, cut: Any
) -> Score:
    """The `Score` of a normal X with mean 0, by conditioning on one reading after another."""
    q, left, with_cut = len(coef), list(residual), list(link)
    with_score = [sum(cov[max(j, k)][min(j, k)] * coef[k] for k in range(q)) for j in range(q)]
    joint = [[cov[j][k] + error[j][k] for k in range(j + 1)] for j in range(q)]
    variance, covariance = inner(coef, with_score), inner(coef, link)
    log_density, mean, cut_variance = 0.0, 0.0, 1.0
    for j in range(q):
        precision = 1 / joint[j][j]
        log_density += (jnp.log(precision) - left[j] ** 2 * precision) / 2
        to_score, to_cut = with_score[j] * precision, with_cut[j] * precision
        mean, cut = mean + to_score * left[j], cut + to_cut * left[j]
        variance -= to_score * with_score[j]
        covariance -= to_cut * with_score[j]
        cut_variance -= to_cut * with_cut[j]
        for k in range(j + 1, q):
            slope = joint[k][j] * precision
            for vector in (left, with_score, with_cut):
                vector[k] = vector[k] - slope * vector[j]
            for i in range(j + 1, k + 1):
                joint[k][i] -= slope * joint[i][j]
    unit = cut_variance**-0.5
    return Score(log_density, mean, variance, cut * unit, covariance * unit)


def scaled(cov: Triangle, scale: Vector) -> Triangle:
    """The covariance of variables that are multiplied by these scales."""
    return [
        [scale[j] * scale[k] * entry for k, entry in enumerate(row)] for j, row in enumerate(cov)
    ]


def inner(one: Vector, other: Vector) -> Any:
    """The sum of products, as far as the shorter goes."""
    return sum(a * b for a, b in zip(one, other, strict=False))
