"""The law of the true covariates X among those who entered, and what a row's readings tell of them.

X is skew-normal: normal, and kept only where a correlated standard normal U exceeds -cut. That is a
normal density times a probit factor, and it can give X the skew that survival to entry gives it, or
any other. No part of it involves β, so with no error β owes nothing to this law.

The mean, the log standard deviations and the cut are each linear in a row's predictors. In a
mixture, each component has its own centre and covariance, and all share the rest.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood.forms import inverse_forms
from jaxlbs.core.likelihood.triangles import Entry, Triangle, Vector, entries, inner, lower, scaled
from jaxlbs.core.sums import dot


class CovariateLaw(NamedTuple):
    """For q covariates, k predictors of which the first is 1, and C components."""

    mean: AnyArray  # (q, k), the regression of X on the predictors, in the first component
    spread: AnyArray  # (q, k - 1), and of the log of its standard deviations
    cut: AnyArray  # (k,)
    skew: AnyArray  # (q,), the probit's slopes on X, once X is made uncorrelated with variance 1
    root: AnyArray  # (C, q(q + 1)/2), log standard deviations in turn, then a unit lower triangle
    centre: AnyArray  # (C - 1, q), each further component's mean less the first one's
    logit: AnyArray  # (C - 1,), and its log odds against the first


def zeros(q: int, k: int) -> CovariateLaw:
    """A law of one component, whose parameters are all 0."""
    return CovariateLaw(
        mean=np.zeros((q, k)),
        spread=np.zeros((q, k - 1)),
        cut=np.zeros(k),
        skew=np.zeros(q),
        root=np.zeros((1, q * (q + 1) // 2)),
        centre=np.zeros((0, q)),
        logit=np.zeros(0),
    )


class Component(NamedTuple):
    """A normal law that has the component's covariance once it is cut, in an average row."""

    cov: Triangle
    link: Vector  # its covariance with U
    centre: Vector | None  # None in the first component
    log_share: Entry  # None if it is the only one


def components(law: CovariateLaw, blur: AnyArray | None = None) -> list[Component]:
    """The law's components. ``blur`` (q,) is added to the variances in each."""
    lost = -cut_cumulants(law.cut[0])[0]  # what the cut takes from U's variance
    q = len(law.skew)
    skew = jnp.asarray(law.skew)
    unit = jax.lax.rsqrt(1 + (1 - lost) * dot(skew, skew))
    parts = []
    for c, log_share in enumerate(log_shares(law)):
        root = _root(law.root[c], q)
        link = unit * dot(root, skew)
        cov = dot(root, root.T) + lost * jnp.outer(link, link)
        if blur is not None:
            cov += jnp.diag(blur)
        centre = list(law.centre[c - 1]) if c else None
        share = log_share if len(law.logit) else None
        parts.append(Component(lower(cov, 0, q), entries(link), centre, share))
    return parts


def log_shares(law: CovariateLaw) -> Vector:
    return list(jax.nn.log_softmax(jnp.pad(law.logit, (1, 0)))) if len(law.logit) else [0.0]


def covariance(law: CovariateLaw) -> Array:
    """The covariance of X in an average row: within the components, and between them."""
    shares = jnp.exp(jnp.array(log_shares(law)))
    roots = [_root(own, len(law.skew)) for own in law.root]
    centres = jnp.pad(law.centre, ((1, 0), (0, 0)))
    apart = centres - dot(shares, centres)[None]
    within = inner(list(shares), [dot(root, root.T) for root in roots])
    return within + dot(apart.T * shares[None], apart)


def _root(parameters: Array, q: int) -> Array:
    """The Cholesky factor that one row of `CovariateLaw.root` stands for."""
    places = np.eye(q * q)[np.flatnonzero(np.tri(q, k=-1))]
    below = dot(parameters[q:], jnp.asarray(places, parameters.dtype)).reshape(q, q)
    return (jnp.eye(q, dtype=below.dtype) + below) * jnp.exp(parameters[:q])[None]


@jax.custom_jvp
def mills_ratio(cut: Array) -> tuple[Array, Array]:
    """The mean of a standard normal that exceeds -cut, and the log of the chance that it does."""
    chance = jax.lax.erfc(-cut / math.sqrt(2)) / 2
    return jnp.exp(-(cut**2) / 2) / (math.sqrt(2 * math.pi) * chance), jnp.log(chance)


@mills_ratio.defjvp
def _mills_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (cut,) = primals
    (move,) = tangents
    mills, log_chance = mills_ratio(cut)
    return (mills, log_chance), (-mills * (cut + mills) * move, mills * move)


def cut_cumulants(cut: Array) -> tuple[Array, Array, Array]:
    """What the cut adds to the second, third and fourth cumulants of U."""
    mills = mills_ratio(cut)[0]
    second = -mills * (cut + mills)
    third = -second * (cut + 2 * mills) - mills
    return second, third, -third * (cut + 2 * mills) - 2 * second * (1 + second)


class Score(NamedTuple):
    """The joint normal law of x'β and a standardised U, once a row's readings are seen."""

    log_density: Entry  # of the readings, but for a constant
    mean: Entry
    variance: Entry
    cut: Entry
    covariance: Entry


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
    scale = list(map(jnp.exp, log_scale))
    mills, log_chance = mills_ratio(cut)
    each = []
    for part in parts:
        link = [s * entry for s, entry in zip(scale, part.link, strict=True)]
        centre = [m - entry * mills for m, entry in zip(mean, link, strict=True)]
        if part.centre is not None:
            centre = [m + s * c for m, s, c in zip(centre, scale, part.centre, strict=True)]
        residual = [reading - m for reading, m in zip(readings, centre, strict=True)]
        score = condition(scaled(part.cov, scale), link, coef, residual, error, cut)
        log_share = 0.0 if part.log_share is None else part.log_share
        log_density = score.log_density + log_share - log_chance
        each.append(score._replace(log_density=log_density, mean=score.mean + inner(coef, centre)))
    return each


def true_values(
    seen_along: Callable[[Vector], list[Score]], q: int
) -> Iterator[tuple[Score, Vector, Triangle]]:
    """In each component, given the readings: a `Score`, the mean of X, the covariance of (X, U).

    ``seen_along`` gives the scores of any coefficients. Those of sums of two give the covariances.
    """
    pairs = [(j, k) for j in range(q) for k in range(j + 1)]
    along = (seen_along([float(i in pair) for i in range(q)]) for pair in pairs)
    for component in zip(*along, strict=True):
        of_pair = dict(zip(pairs, component, strict=True))
        alone = [of_pair[j, j] for j in range(q)]
        cov = []
        for j, score in enumerate(alone):
            twice = [of_pair[j, k].variance - score.variance - alone[k].variance for k in range(j)]
            cov.append([entry / 2 for entry in twice] + [score.variance])
        cov.append([score.covariance for score in alone] + [1.0])
        yield alone[0], [score.mean for score in alone], cov


def condition(
    cov: Triangle, link: Vector, coef: Vector, residual: Vector, error: Triangle, cut: Entry
) -> Score:
    """The `Score` of a normal X with mean 0, given its readings."""
    q = len(coef)
    with_score = [sum(cov[max(j, k)][min(j, k)] * coef[k] for k in range(q)) for j in range(q)]
    joint = [[cov[j][k] + error[j][k] for k in range(j + 1)] for j in range(q)]
    log_determinant, forms = inverse_forms(joint, [residual, with_score, link])
    (distance,), (mean, of_score), (to_cut, of_both, of_cut) = forms
    unit = (1 - of_cut) ** -0.5
    return Score(
        log_density=-(log_determinant + distance) / 2,
        mean=mean,
        variance=inner(coef, with_score) - of_score,
        cut=(cut + to_cut) * unit,
        covariance=(inner(coef, link) - of_both) * unit,
    )
