"""The points that the likelihood's search starts from, and the sign that a mixture is needed."""

import jax.numpy as jnp
from jax import Array

from jaxlbs.core.likelihood import derivatives
from jaxlbs.core.likelihood.laws import classical, skew_normal
from jaxlbs.core.likelihood.laws.skew_normal import CovariateLaw
from jaxlbs.core.likelihood.records import Data, Parameters, Rows
from jaxlbs.core.measurement import matrix_root
from jaxlbs.core.sums import dot


def first_start(uncorrected: Parameters, data: Data) -> Parameters:
    """β and H as with no error; for X, least squares and a skew towards its longer tail."""
    rows, stated, shared, _ = data
    if not len(stated.cov):
        return uncorrected
    q = len(rows.shift)
    k = len(rows.predictors)
    readings = rows.terms[:q]
    weighted = rows.predictors * rows.weights[None]
    ridged = dot(weighted, rows.predictors.T) + jnp.eye(k)
    mean = jnp.linalg.solve(ridged, dot(weighted, readings.T)).T

    share = rows.weights / rows.weights.sum()
    residual = readings - dot(mean, rows.predictors)
    cov = dot(residual * share[None], residual.T) + 1e-6 * jnp.eye(q)
    whitened = jnp.linalg.solve(matrix_root(cov), residual)
    skew = dot(whitened, share * jnp.sum(whitened**2, axis=0)) + 1e-9
    variance = jnp.diag(cov) - jnp.diag(stated.cov * shared.overlap)[:q]
    log_sd = jnp.log(jnp.maximum(variance, jnp.diag(cov) / 20)) / 2
    law = CovariateLaw(
        mean=mean,
        spread=jnp.zeros((q, k - 1)),
        cut=jnp.zeros(k),
        skew=1.5 * shared.skewed * skew / jnp.linalg.norm(skew),
        root=jnp.append(log_sd, jnp.zeros(q * (q - 1) // 2))[None],
        centre=jnp.zeros((0, q)),
        logit=jnp.zeros(0),
    )
    return uncorrected._replace(law=law)


def split_start(at: Parameters, rows: Rows) -> Parameters:
    """The same model with its widest component cut in two, across its least normal variable.

    Two thirds stay in a narrower part, and a third moves into the longer tail.
    """
    law = at.law
    share = rows.weights / rows.weights.sum()
    residual = rows.terms[: len(law.skew)] - dot(law.mean, rows.predictors)
    cov = dot(residual * share[None], residual.T)
    standard = residual / jnp.sqrt(jnp.diag(cov))[:, None]
    skewness = dot(standard**3, share)
    kurtosis = dot(standard**4, share) - 3
    j = jnp.argmax(skewness**2 / 6 + kurtosis**2 / 24)

    logit = jnp.pad(law.logit, (1, 0))
    centre = jnp.pad(law.centre, ((1, 0), (0, 0)))
    widest = jnp.argmax(logit + 2 * law.root[:, j])
    is_widest = jnp.arange(len(logit)) == widest
    is_spread = jnp.arange(law.root.shape[1]) == j
    move = jnp.where(skewness[j] < 0, -1, 1) * jnp.exp(law.root[widest, j]) * cov[j] / cov[j, j]
    logit = _appended(logit - 0.4 * is_widest, logit[widest] - 1.1)
    centre = _appended(centre - 0.4 * jnp.outer(is_widest, move), centre[widest] + 0.8 * move)
    root = _appended(law.root - 0.4 * jnp.outer(is_widest, is_spread), law.root[widest])
    split = law._replace(
        mean=jnp.asarray(law.mean).at[:, 0].add(centre[0]),
        root=root,
        centre=centre[1:] - centre[:1],
        logit=logit[1:] - logit[0],
    )
    return at._replace(law=split)


def _appended(parts: Array, part: Array) -> Array:
    return jnp.concatenate([parts, part[None]])


def misfit(at: Parameters, data: Data) -> Array:
    """How far the readings' skewness and kurtosis are from those of a law with one component.

    It is the largest of Jarque and Bera's statistics, which are about χ² on 2 degrees of freedom.
    """
    as_classical = data._replace(shared=data.shared._replace(law=classical.ClassicalError()))
    law: classical.Indices = derivatives.indices(at, as_classical).law
    rows = data.rows
    (component,) = law.components
    second, third, fourth = skew_normal.cut_cumulants(law.cut)
    statistics = []
    for j, (mean, log_scale) in enumerate(zip(law.mean, law.log_scale, strict=True)):
        variance = jnp.exp(2 * log_scale) * (component.cov[j][j] + second * component.link[j] ** 2)
        sd = jnp.sqrt(variance + law.error[j][j] * rows.error_scale[j] ** 2)
        weights = rows.weights if rows.blank is None else rows.weights * ~rows.blank[j]
        t = (rows.terms[j] - mean) / sd
        link = jnp.exp(log_scale) * component.link[j] / sd
        skewness = dot(t**3 - 3 * t - link**3 * third, weights)
        kurtosis = dot(t**4 - 6 * t**2 + 3 - link**4 * fourth, weights)
        statistics.append((skewness**2 / 6 + kurtosis**2 / 24) / weights.sum())
    return jnp.max(jnp.array(statistics))
