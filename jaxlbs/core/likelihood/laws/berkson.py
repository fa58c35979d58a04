"""True values that scatter normally about the recorded ones.

That scatter is normal in the population, and survival to entry selects within it. So a row's chance
is that of its outcome from the origin, over that of its entry, each averaged over the scatter.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxlbs.core.likelihood.integrals import lattice, quadrature
from jaxlbs.core.likelihood.laws import classical
from jaxlbs.core.likelihood.outcomes import Outcome
from jaxlbs.core.likelihood.records import Link, Parameters, Regressors, Rows, Shared, Stated
from jaxlbs.core.likelihood.triangles import Triangle, cholesky, lower, quadratic_form, scaled

_UNCUT = 10.0  # a cut that keeps all of a normal law
_OUTER_NODES = np.linspace(-6, 6, 25)[:, None]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class BerksonError:
    """The law of the b values with Berkson error. Its indices are their covariance."""

    def coefficients(self, at: Parameters, stated: Stated, shared: Shared) -> Triangle:
        return lower(stated.cov, len(at.law.skew), len(stated.cov))

    def regressors(self, regressors: Regressors) -> Array:
        return regressors.one

    def log_average(
        self, indices: Triangle, rows: Rows, links: list[Link], outcome: Outcome
    ) -> tuple[Array, Array]:
        cov = scaled(indices, list(rows.error_scale))
        if len(links) == 1:
            (link,) = links
            variance = quadratic_form(cov, link.coef)
            return _given_entry(link.known, variance, outcome), variance

        root = cholesky(cov)
        no_probit = [_UNCUT] + [0.0] * len(root)
        logs = []
        for part in outcome.from_the_origin():
            lines = [
                lattice.line(link.known + height - at_exit, link.coef, [], root)
                for link, height, at_exit in zip(links, part.heights, outcome.heights, strict=True)
            ]
            logs.append(lattice.log_average(part.kernel, lines, part.gaps, no_probit))
        return logs[0] - logs[1], lattice.widest(lines)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class BothErrors:
    """Classical error in some values and Berkson's in others, with one cause.

    How far entry selects among the Berkson errors depends on the rest of the score. So that rest
    takes an outer integral of its own.
    """

    def coefficients(
        self, at: Parameters, stated: Stated, shared: Shared
    ) -> tuple[classical.Indices, Triangle]:
        of_classical = classical.ClassicalError().coefficients(at, stated, shared)
        return of_classical, BerksonError().coefficients(at, stated, shared)

    def regressors(self, regressors: Regressors) -> tuple[classical.Indices, Array]:
        return classical.ClassicalError().regressors(regressors), regressors.one

    def log_average(
        self,
        indices: tuple[classical.Indices, Triangle],
        rows: Rows,
        links: list[Link],
        outcome: Outcome,
    ) -> tuple[Array, Array]:
        of_classical, cov = indices
        (link,) = links
        q = len(of_classical.mean)
        scatter = quadratic_form(scaled(cov, list(rows.error_scale[q:])), link.coef[q:])
        scores = classical.given_readings(of_classical, rows)(link.coef[:q])
        at_each_node = jax.vmap(lambda known: _given_entry(known, scatter, outcome))
        logs = []
        for score in scores:
            sd = jnp.sqrt(score.variance + 1e-10)[None]
            correlation = score.covariance[None] / sd
            probit = (score.cut[None] + correlation * _OUTER_NODES) / jnp.sqrt(1 - correlation**2)
            log_weights = jax.nn.log_softmax(log_ndtr(probit) - _OUTER_NODES**2 / 2, axis=0)
            by_node = at_each_node((link.known + score.mean)[None] + sd * _OUTER_NODES)
            average = jax.nn.logsumexp(log_weights + by_node, axis=0)
            logs.append(score.log_density + log_ndtr(score.cut) + average)
        widest = functools.reduce(jnp.maximum, [score.variance for score in scores])
        return functools.reduce(jnp.logaddexp, logs), widest + scatter


def _given_entry(link: Array, variance: Array, outcome: Outcome) -> Array:
    """The log chance with one cause, where the scatter adds this variance to the link."""
    logs = []
    for part in outcome.from_the_origin():
        mean = link + part.heights[0] - outcome.heights[0]
        law = quadrature.Skewed(mean, variance, _UNCUT, 0.0)
        logs.append(quadrature.log_average(part.kernel, law, part.gaps))
    return logs[0] - logs[1]
