"""Readings that are the true values plus a normal error, or are blank, or are exact.

Given its readings, a row's true values are skew-normal in each component of `skew_normal`. With one
cause they act through one score, so a single integral serves any number of them. With several, the
integral is over the true values themselves.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.core.likelihood.integrals import lattice, quadrature
from jaxlbs.core.likelihood.laws import skew_normal
from jaxlbs.core.likelihood.laws.skew_normal import Component, Score
from jaxlbs.core.likelihood.outcomes import Outcome
from jaxlbs.core.likelihood.records import Link, Parameters, Regressors, Rows, Shared, Stated
from jaxlbs.core.likelihood.triangles import (
    Entry,
    Triangle,
    Vector,
    cholesky,
    entries,
    lower,
    scaled,
)

_BLANK = 1e6  # the variance of an error that makes a reading tell nothing


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class NoError:
    """The law of values that are known."""

    def coefficients(self, at: Parameters, stated: Stated, shared: Shared) -> None:
        return None

    def regressors(self, regressors: Regressors) -> None:
        return None

    def log_average(
        self, indices: None, rows: Rows, links: list[Link], outcome: Outcome
    ) -> tuple[Array, Array]:
        chance = outcome.kernel.at([link.known for link in links], outcome.gaps)
        return chance.value, jnp.zeros_like(chance.value)


class Indices(NamedTuple):
    """What a row's law depends on."""

    error: Triangle  # the covariance of the errors, in a row whose scale is 1
    moved: Vector  # how far the readings are shifted; empty if they cannot be
    mean: Vector
    log_scale: Vector
    cut: Entry
    components: list[Component]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ClassicalError:
    """The law of the q values that are read with classical error."""

    def coefficients(self, at: Parameters, stated: Stated, shared: Shared) -> Indices:
        law = at.law._replace(skew=at.law.skew * shared.skewed)
        q = len(law.skew)
        return Indices(
            error=lower(stated.cov, 0, q),
            moved=list(jnp.kron(jnp.eye(q), stated.shift[None])) if len(stated.shift) else [],
            mean=entries(law.mean),
            log_scale=entries(jnp.pad(law.spread, ((0, 0), (1, 0)))),
            cut=law.cut,
            components=skew_normal.components(law, shared.blur),
        )

    def regressors(self, regressors: Regressors) -> Indices:
        one, predictors, bounded, shift = regressors
        return Indices(one, shift, predictors, bounded, bounded, one)  # type: ignore[arg-type]

    def log_average(
        self, indices: Indices, rows: Rows, links: list[Link], outcome: Outcome
    ) -> tuple[Array, Array]:
        score_of = given_readings(indices, rows)
        average = _over_the_score if len(links) == 1 else _over_the_values
        logs, variances = zip(*average(score_of, links, outcome), strict=True)
        return functools.reduce(jnp.logaddexp, logs), functools.reduce(jnp.maximum, variances)


def given_readings(indices: Indices, rows: Rows) -> Callable[[Vector], list[Score]]:
    """From any coefficients to the law of their score in each component, given the readings."""
    q = len(indices.mean)
    readings = list(rows.terms[:q])
    if indices.moved:
        readings = [reading + move for reading, move in zip(readings, indices.moved, strict=True)]
    error = scaled(indices.error, list(rows.error_scale))
    if rows.blank is not None:
        for j in range(q):
            error[j][j] += _BLANK * rows.blank[j]
    law = indices.components, indices.mean, indices.log_scale, indices.cut
    return functools.partial(skew_normal.scores, *law, readings=readings, error=error)


def _over_the_score(
    score_of: Callable[[Vector], list[Score]], links: list[Link], outcome: Outcome
) -> list[tuple[Array, Array]]:
    """Each component's part in the average, and its variance of the score."""
    (link,) = links
    parts = []
    for score in score_of(link.coef):
        law = quadrature.Skewed(
            link.known + score.mean, score.variance, score.cut, score.covariance
        )
        log = quadrature.log_average(outcome.kernel, law, outcome.gaps)
        parts.append((score.log_density + log, score.variance))
    return parts


def _over_the_values(
    score_of: Callable[[Vector], list[Score]], links: list[Link], outcome: Outcome
) -> list[tuple[Array, Array]]:
    """The same for several causes."""
    parts = []
    for score, mean, joint_cov in skew_normal.true_values(score_of, len(links[0].coef)):
        *root, (*with_cut, rest) = cholesky(joint_cov)
        probit = [entry / rest for entry in (score.cut, *with_cut)]
        lines = [lattice.line(link.known, link.coef, mean, root) for link in links]
        log = lattice.log_average(outcome.kernel, lines, outcome.gaps, probit)
        parts.append((score.log_density + log, lattice.widest(lines)))
    return parts
