"""What is added to the log-likelihood. None of it grows with n.

The part of the score that the readings leave unknown acts as a frailty, which β must make up for by
some factor f. That factor is convex, so the plain maximum overshoots, and may lie at infinity. One
term takes that bias away, with the bias of estimating a regression for X. It leaves β alone where
there is no error. The rest are weak priors, for directions of which a cohort may say little.
"""

import jax.numpy as jnp
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood import spline
from jaxlbs.core.likelihood.forms import inverse_forms
from jaxlbs.core.likelihood.laws import listed, skew_normal
from jaxlbs.core.likelihood.records import Parameters, Shared, Stated
from jaxlbs.core.likelihood.triangles import entries, lower
from jaxlbs.core.sums import dot


def penalty(at: Parameters, stated: Stated, shared: Shared) -> tuple[Array, Array]:
    """The whole penalty; and log f, for the first cause."""
    idle = jnp.zeros_like(at.coef) if shared.idle is None else jnp.asarray(shared.idle)
    noise = 1 + 2 * jnp.asarray(shared.r)  # the reciprocal of ε's information on its location
    bias, log_factor = _bias(at, stated, shared, idle, noise)
    return _log_prior(at, shared, idle, noise) - bias, log_factor


def _bias(
    at: Parameters, stated: Stated, shared: Shared, idle: Array, noise: Array
) -> tuple[Array, Array]:
    q = len(at.law.skew)
    mean_error = stated.cov * shared.overlap
    true_cov = skew_normal.covariance(at.law)
    read_cov = lower(true_cov + mean_error[:q, :q], 0, q)
    with_scores = [dot(true_cov, cause.coef[:q]) for cause in at.causes]
    log_read, shown = inverse_forms(read_cov, list(map(entries, with_scores)))
    log_true, _ = inverse_forms(lower(true_cov, 0, q), [])

    log_factors = []
    for cause, with_score, forms in zip(at.causes, with_scores, shown, strict=True):
        berkson = cause.coef[q : len(mean_error)]
        unknown = dot(cause.coef[:q], with_score) - forms[-1]
        unknown += dot(berkson, dot(mean_error[q:, q:], berkson))
        log_factors.append(jnp.log1p(unknown / noise) / 2)

    predictors = at.law.mean.shape[1] - idle.sum()  # each idle term brings an idle predictor
    return sum(log_factors) - predictors * log_read / 2 - log_true, log_factors[0]


def standard_normals(at: Parameters, shared: Shared, noise: Array) -> dict[str, list[AnyArray]]:
    """What each weak prior takes to be standard normal."""
    law = at.law
    rates = [cause.log_rate for cause in at.causes]
    from_crude = [rate - crude for rate, crude in zip(rates, shared.knots.crude, strict=True)]
    return {
        "bends of the log rate": [spline.bends(rate, shared.knots) / noise for rate in rates],
        "log rate": [gap / (40 * noise) for gap in from_crude],
        "mean": [law.mean],
        "spread": [law.spread / 0.15],
        "cut": [law.cut[:1] / 3, law.cut[1:] / 2],
        "skew": [law.skew / 3],
        "components": [law.root - law.root.mean(axis=0, keepdims=True), law.centre / 3],
        "listed": listed.standard_normals(at.listed),
        "paths": [part / 3 for part in at.paths or () if part is not None],
    }


def _log_prior(at: Parameters, shared: Shared, idle: Array, noise: Array) -> Array:
    law = at.law
    parts = [part for prior in standard_normals(at, shared, noise).values() for part in prior]
    parts += [idle * cause.coef for cause in at.causes]
    joined = jnp.concatenate([part.ravel() for part in parts])
    log_prior = sum(skew_normal.log_shares(law)) - jnp.sum(joined**2) / 2
    if len(law.skew):  # With no skew the information is singular, and a search would stick there.
        length = jnp.sum(law.skew**2) * shared.skewed
        log_prior += jnp.log(jnp.where(length > 0, length, 1)) / 2
    return log_prior
