"""The points that the likelihood's search starts from, and the sign that a mixture is needed."""

import jax.numpy as jnp
from jax import Array

from jaxlbs.core.likelihood import covariates, derivatives
from jaxlbs.core.likelihood.covariates import CovariateLaw
from jaxlbs.core.likelihood.model import Data, Parameters, Rows
from jaxlbs.core.measurement import matrix_root
from jaxlbs.core.sums import dot


def first_start(uncorrected: Parameters, data: Data) -> Parameters:
    """β and H as with no error; for X, least squares and a skew towards its longer tail."""
    rows, stated, shared, _ = data
    if not len(stated.cov):
        return uncorrected
    q, predictors = len(rows.shift), rows.predictors
    weighted, k = predictors * rows.weights[None], len(predictors)
    mean = jnp.linalg.solve(
        dot(weighted, predictors.T) + jnp.eye(k), dot(weighted, rows.terms[:q].T)
    ).T
    residual, share = rows.terms[:q] - dot(mean, predictors), rows.weights / rows.weights.sum()
    cov = dot(residual * share[None], residual.T) + 1e-6 * jnp.eye(q)
    whitened = jnp.linalg.solve(matrix_root(cov), residual)
    skew = dot(whitened, share * jnp.sum(whitened**2, axis=0)) + 1e-9
    variance = jnp.diag(cov) - jnp.diag(stated.cov * shared.overlap)[:q]
    log_sd = jnp.log(jnp.maximum(variance, jnp.diag(cov) / 20)) / 2
    law = CovariateLaw(
        mean=mean,
        spread=jnp.zeros((q, k - 1)),
        cut=jnp.zeros(k),
        skew=1.5 * skew / jnp.linalg.norm(skew),
        root=jnp.append(log_sd, jnp.zeros(q * (q - 1) // 2))[None],
        centre=jnp.zeros((0, q)),
        logit=jnp.zeros(0),
    )
    return uncorrected._replace(law=law)


def split_start(at: Parameters, rows: Rows) -> Parameters:
    """The same model with its widest component cut in two, across its least normal variable.

    Two thirds stay in a narrower part, and a third moves into the longer tail.
    """
    law, q, share = at.law, len(at.law.skew), rows.weights / rows.weights.sum()
    residual = rows.terms[:q] - dot(law.mean, rows.predictors)
    cov = dot(residual * share[None], residual.T)
    skew, tails = (dot((residual / jnp.sqrt(jnp.diag(cov))[:, None]) ** k, share) for k in (3, 4))
    j = jnp.argmax(skew**2 / 6 + (tails - 3) ** 2 / 24)
    logit, centre = jnp.pad(law.logit, (1, 0)), jnp.pad(law.centre, ((1, 0), (0, 0)))
    widest = jnp.argmax(logit + 2 * law.root[:, j])
    move = jnp.where(skew[j] < 0, -1, 1) * jnp.exp(law.root[widest, j]) * cov[j] / cov[j, j]
    chosen = jnp.arange(len(logit)) == widest
    narrower = 0.4 * chosen[:, None] * (jnp.arange(law.root.shape[1]) == j)[None]
    logit = _appended(logit - 0.4 * chosen, logit[widest] - 1.1)
    centre = _appended(centre - 0.4 * jnp.outer(chosen, move), centre[widest] + 0.8 * move)
    root = _appended(law.root - narrower, law.root[widest])
    split = law._replace(root=root, centre=centre[1:] - centre[:1], logit=logit[1:] - logit[0])
    return at._replace(law=split._replace(mean=law.mean.at[:, 0].add(centre[0])))


def _appended(parts: Array, part: Array) -> Array:
    return jnp.concatenate([parts, part[None]])


def misfit(at: Parameters, data: Data) -> Array:
    """How far the readings' skewness and kurtosis are from those of a law with one component.

    It is the largest of Jarque and Bera's statistics, which are about χ² on 2 degrees of freedom.
    """
    own, rows, found = derivatives.indices(at, data), data.rows, []
    (part,), (second, third, fourth) = own.parts, covariates.cut_cumulants(own.cut)
    for j, (mean, log_scale) in enumerate(zip(own.mean, own.log_scale, strict=True)):
        variance = jnp.exp(2 * log_scale) * (part.cov[j][j] + second * part.link[j] ** 2)
        sd = jnp.sqrt(variance + own.error[j][j] * rows.error_scale[j] ** 2)
        weights = rows.weights if rows.blank is None else rows.weights * ~rows.blank[j]
        t, link = (rows.terms[j] - mean) / sd, jnp.exp(log_scale) * part.link[j] / sd
        skew = dot(t**3 - 3 * t - link**3 * third, weights)
        tails = dot(t**4 - 6 * t**2 + 3 - link**4 * fourth, weights)
        found.append((skew**2 / 6 + tails**2 / 24) / weights.sum())
    return jnp.max(jnp.array([0.0, *found]))
