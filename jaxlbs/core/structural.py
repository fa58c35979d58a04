"""The likelihood of follow-up and recorded covariates, given entry, with its penalty.

In the population the true covariates X, given the exact ones, are normal or a mixture of normals.
In each component the score x'β is then normal too, before and after W is seen. So every integral
has one dimension, however many covariates have error.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.core.quadrature import averaged
from jaxlbs.core.splines import SplineDesign

_dot = functools.partial(jnp.matmul, precision="highest")


class Rows(NamedTuple):
    """Standardised data, with the rows along the last axis."""

    design: SplineDesign
    recorded: Any  # (q, n)
    exact: Any  # (p - q, n); the first b of them have Berkson error
    error_scale: Any  # (q + b, n)
    weights: Any  # (n,)
    trend: Any  # (trends, n): the entry time and any offset, as predictors of X
    offset: Any  # (n,)
    shift: Any  # (q, d, n), the slopes of ``recorded`` in d estimated parameters


class Shared(NamedTuple):
    """What all rows have in common."""

    r: Any
    error: Any  # (q + b, q + b), the error covariance of a row whose scale is 1
    overlap: Any  # the same for the mean over rows of the products of their scales
    spread: Any  # (p, p), the covariance of the terms as recorded
    regression: Any  # (q, S + p - q), the sample's own, by least squares
    moments: Any  # (S + p - q, S + p - q), the mean products of its predictors


class Parameters(NamedTuple):
    """The unknowns, for S strata and C components."""

    coef: Any  # (p,), the error-prone terms first
    height: Any  # (S,)
    log_slope: Any  # (S, knots)
    regression: Any  # (q, S + p - q), the mean of X on the strata and the exact terms
    trend: Any  # (q, trends), and on those
    root: Any  # (C, q(q + 1)/2): log standard deviations in turn, then the unit lower triangle
    shift: Any  # (C - 1, q), the mean of each further component less the first one's
    logit: Any  # (C - 1,)


class Layout(NamedTuple):
    """The sizes of a model, and where its parameters lie in one vector."""

    prone: int
    exact: int
    strata: int
    knots: int
    components: int
    trends: int = 1

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        q, exact, strata, knots, parts, trends = self
        survival = [(q + exact,), (strata,), (strata, knots)]
        mixture = [(parts, q * (q + 1) // 2), (parts - 1, q), (parts - 1,)]
        return [*survival, (q, strata + exact), (q, trends), *mixture]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, vector: Any) -> Parameters:
        """The parts of the first axis."""
        parts, start = [], 0
        for shape in self.shapes:
            parts.append(vector[start : start + math.prod(shape)].reshape(shape + vector.shape[1:]))
            start += math.prod(shape)
        return Parameters(*parts)


class Mixture(NamedTuple):
    """The law of X about its regression."""

    log_share: Array  # (C,)
    shift: Array  # (C, q)
    cov: Array  # (C, q, q)

    @classmethod
    def of(cls, at: Parameters) -> "Mixture":
        q = len(at.trend)
        place = np.zeros((q * (q - 1) // 2, q, q), at.root.dtype)
        place[np.arange(len(place)), *np.tril_indices(q, -1)] = 1
        unit = np.eye(q, dtype=place.dtype)[None] + (at.root[:, q:, None, None] * place[None]).sum(
            1
        )
        root = unit * jnp.exp(at.root[:, None, :q])
        log_share = jax.nn.log_softmax(jnp.pad(at.logit, (1, 0)))
        cov = (root[:, :, None] * root[:, None]).sum(axis=-1)
        return cls(log_share, jnp.pad(at.shift, ((1, 0), (0, 0))), cov)

    @property
    def mean(self) -> Array:
        return (jnp.exp(self.log_share)[:, None] * self.shift).sum(axis=0)

    @property
    def total(self) -> Array:
        """The covariance (q, q) of the whole mixture."""
        share = jnp.exp(self.log_share)[:, None]
        apart = self.shift - self.mean[None]
        return (share[..., None] * (self.cov + apart[:, None] * apart[..., None])).sum(axis=0)


class _Seen(NamedTuple):
    """What the recorded covariates tell of a normal X."""

    log_density: Array  # of their residuals, but for a constant
    move: Array  # of the score's mean
    variance: Array  # of the score, once they are seen
    before: Array  # and before


def _observe(coef: Array, cov: Array, error: Any, residual: Array) -> _Seen:
    """Condition on one variable after another. Matrices (q, q, ...) and vectors (q, ...) lead."""
    q, nothing = len(coef), jnp.zeros(residual.shape[1:], coef.dtype)
    link = [sum(cov[j, k] * coef[k] for k in range(q)) for j in range(q)]
    joint = [[cov[j, k] + error[j, k] for k in range(j + 1)] for j in range(q)]
    left, before = list(residual), sum(link[j] * coef[j] for j in range(q))
    log_density, move, variance = nothing, nothing, before + nothing
    for j in range(q):
        precision = 1 / joint[j][j]
        log_density += (jnp.log(precision) - left[j] ** 2 * precision) / 2
        move += link[j] * precision * left[j]
        variance -= link[j] ** 2 * precision
        for k in range(j + 1, q):
            slope = joint[k][j] * precision
            left[k], link[k] = left[k] - slope * left[j], link[k] - slope * link[j]
            for i in range(j + 1, k + 1):
                joint[k][i] -= slope * joint[i][j]
    return _Seen(*map(jnp.asarray, (log_density, move, variance, before)))


class Fitted(NamedTuple):
    """The model of each row, for C components."""

    log_likelihood: Array  # (n,), but for a constant
    residual: Array  # (q, n), of the recorded covariates from the first component's mean
    selection: Array  # (2, n), the first component's F‴ / F and F⁗ / F at entry; see `averaged`
    widest: Array  # the largest variance of a score that is integrated over
    cov: Array  # (C, q, q), of X in each component


def fitted(at: Parameters, rows: Rows, shared: Shared) -> Fitted:
    design, q, mixture = rows.design, len(rows.recorded), Mixture.of(at)
    coef, scale = at.coef[:q], rows.error_scale
    mean = _dot(at.regression, jnp.concatenate([design.stratum, rows.exact]))
    mean += _dot(at.trend, rows.trend)
    error = shared.error[..., None] * scale[None] * scale[:, None]
    residual = rows.recorded - mean
    seen = _observe(
        coef,
        jnp.moveaxis(mixture.cov, 0, -1)[..., None],
        error[:, :, None],
        residual[:, None] - mixture.shift.T[..., None],
    )
    slopes = jnp.exp(at.log_slope)

    def spline(basis: Any) -> Array:
        return (_dot(slopes, basis) * design.stratum).sum(axis=0, keepdims=True)

    score = _dot(at.coef, jnp.concatenate([mean, rows.exact])) + _dot(at.height, design.stratum)
    score = (score + rows.offset)[None] + _dot(mixture.shift, coef)[:, None]
    variances = jnp.stack([seen.variance, jnp.broadcast_to(seen.before, score.shape)])
    variances += _berkson_variance(at, error)[None, None]
    at_entry, event = score + spline(design.entry), jnp.broadcast_to(design.event, score.shape)
    (outcome, entered), _, _, third, fourth = averaged(
        4,
        shared.r,
        jnp.stack([event, jnp.zeros_like(event)]),
        jnp.stack([score + seen.move + spline(design.exit), at_entry]),
        variances,
    )
    log_share = mixture.log_share[:, None]
    values = _log_sum(log_share + seen.log_density + outcome)
    values += design.event * jnp.log(spline(design.slope)[0])
    values -= design.delayed * _log_sum(log_share + entered)
    selection = jnp.stack([third[1, 0], fourth[1, 0]]) * design.delayed[None]
    return Fitted(values, residual, selection, variances.max(), mixture.cov)


def _log_sum(parts: Array) -> Array:
    return parts[0] if len(parts) == 1 else jax.nn.logsumexp(parts, axis=0)


def _berkson_variance(at: Parameters, error: Any) -> Array:
    """What Berkson errors add to each row's score, from the covariances (q + b, q + b, n)."""
    q = len(at.trend)
    coef = at.coef[q : len(error)]
    return jnp.sum(error[q:, q:] * jnp.outer(coef, coef)[..., None], axis=(0, 1))


def penalty(at: Parameters, shared: Shared) -> tuple[Array, Array]:
    """What is added to the log-likelihood; and log f, where f is the factor that undoes frailty.

    The part of the score that W leaves unknown acts as a frailty, which β must make up for by
    about f. That is convex, so the plain maximum overshoots, and may lie at infinity. The first
    terms take that bias away, with the bias of estimating p coefficients and a regression for X.
    The rest are weak normal priors, for directions of which a cohort may say almost nothing.
    None grows with n.
    """
    q, strata, mixture = len(at.trend), len(at.height), Mixture.of(at)
    noise = 1 + 2 * shared.r  # the reciprocal of ε's information on its location
    seen, true = (
        _observe(at.coef[:q], mixture.total, error, at.coef[:q] * 0)
        for error in (shared.error * shared.overlap, np.zeros((q, q), at.coef.dtype))
    )
    unknown = seen.variance + _berkson_variance(at, (shared.error * shared.overlap)[..., None])[0]
    log_factor = jnp.log1p(unknown / noise) / 2
    log_signal = jnp.log1p(_dot(at.coef, _dot(shared.spread, at.coef)) / noise) / 2
    bias = log_factor / 2 + len(at.coef) * log_signal
    bias += 2 * true.log_density + at.regression.shape[1] * seen.log_density
    normals = [
        jnp.diff(at.log_slope),
        at.log_slope / 5,
        at.height / (5 * noise),
        at.root - at.root.mean(axis=0, keepdims=True),
        at.shift / 3,
        at.trend,
    ]
    intercepts = np.arange(at.regression.shape[1]) < strata
    unseen = at.regression + mixture.mean[:, None] * intercepts[None] - shared.regression
    squares = jnp.sum(jnp.concatenate([part.ravel() for part in normals]) ** 2)
    squares += strata * jnp.sum(_dot(unseen, shared.moments) * unseen)
    return mixture.log_share.sum() - bias - squares / 2, log_factor
