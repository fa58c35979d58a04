"""The log-likelihood of each row's follow-up and readings, given its entry; and the penalty.

As in a generalised linear model, a row depends on the parameters through a few numbers alone, its
`Indices`. Each is a vector of `coefficients` times the row's `regressors` for that index.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxlbs.core.laws import Logarithmic
from jaxlbs.core.likelihood import baseline, covariates, listed
from jaxlbs.core.likelihood.baseline import Piece
from jaxlbs.core.likelihood.covariates import Component, CovariateLaw, Triangle, Vector
from jaxlbs.core.likelihood.design import FollowUp, Knots
from jaxlbs.core.likelihood.integrals import lattice
from jaxlbs.core.likelihood.integrals.quadrature import WIDEST, Integral, log_average
from jaxlbs.core.likelihood.listed import Errors, Laws, Readings

_BLANK = 1e6  # the variance of an error that makes a reading tell nothing
_UNCUT = 10.0  # a cut that keeps all of a normal law
_NEVER = -100.0  # the gap of a row that is followed from the start
_BOUND = 3.0  # standard deviations of a predictor
_OUTER_NODES = np.linspace(-6, 6, 25)


class Rows(NamedTuple):
    """Standardised data, with the rows along the last axis."""

    follow_up: FollowUp
    terms: Any  # (p, n): q with classical error, then b with Berkson error, then the rest
    predictors: Any  # (k, n), of the true values; the first is 1, and the last `listed.features`
    error_scale: Any  # (q + b, n)
    offset: Any  # (n,)
    weights: Any  # (n,)
    shift: Any  # (q, d, n), the slopes of the readings in d estimated parameters
    blank: Any = None  # (q, n), where a reading was not taken
    readings: Readings | None = None


class Shared(NamedTuple):
    """What all rows have in common."""

    r: Any
    knots: Knots
    overlap: Any  # (q + b, q + b), the mean over rows of the products of their scales
    stretch_knots: Any = None  # (v, knots), for the laws of the listed numbers
    blur: Any = None  # (q,), the least variance of a component, in each variable that has blanks
    idle: Any = None  # (p,), 1 for each term that only fills a shape, as one predictor does too


class Rival(NamedTuple):
    """The parameters of a competing cause."""

    coef: Any
    log_rate: Any


class Parameters(NamedTuple):
    coef: Any  # (p,)
    log_rate: Any  # (strata, knots); see `baseline`
    law: CovariateLaw
    rivals: tuple[Rival, ...] = ()
    listed: Laws = Laws()


class Stated(NamedTuple):
    """What is known of the error, and so is an input. Estimates are differentiated in it."""

    cov: Any  # (q + b, q + b), of a row whose scale is 1
    shift: Any  # (d,), how far the parameters behind the readings are moved: not at all
    listed: Errors | None = None


class Data(NamedTuple):
    rows: Rows
    stated: Stated
    shared: Shared
    nodes: Any = None  # `blocks.Nodes`, if any variables are listed


class RivalIndices(NamedTuple):
    """The first four of `Indices`, for a competing cause."""

    score: Any
    exit: Piece
    entry: Piece
    coef: Vector


class Indices(NamedTuple):
    score: Any  # of the terms without classical error
    exit: Piece
    entry: Piece
    coef: Vector  # of the error-prone terms
    error: Triangle  # the covariance of the classical errors
    berkson: Triangle  # and of the others
    moved: Vector | None  # how far the readings are shifted, if they can be
    mean: Vector
    log_scale: Vector
    cut: Any
    parts: list[Component]
    rivals: list[RivalIndices]


HEIGHT_AT_EXIT = 3
"""Where ``exit.before`` stands among the leaves of `Indices`."""


def coefficients(at: Parameters, stated: Stated, shared: Shared) -> Indices:
    law, q = at.law, len(at.law.skew)

    def of_cause(own: Parameters | Rival) -> RivalIndices:
        pieces = baseline.pieces(own.log_rate, shared.knots)
        return RivalIndices(own.coef[q:], pieces, pieces, list(own.coef[: len(stated.cov)]))

    return Indices(
        *of_cause(at),
        *_triangles((stated.cov + stated.cov.T) / 2, q),
        list(jnp.kron(jnp.eye(q), stated.shift[None])) if q * len(stated.shift) else None,
        list(law.mean),
        list(jnp.pad(law.spread, ((0, 0), (1, 0)))),
        law.cut if len(stated.cov) else None,
        covariates.components(law, shared.blur) if len(stated.cov) else [],
        list(map(of_cause, at.rivals)),
    )


class Regressors(NamedTuple):
    """Matrices with a column for each row."""

    one: Any
    exact: Any  # the terms without classical error
    exit: Any  # 1 for the piece of the baseline that the time falls in
    entry: Any
    predictors: Any
    bounded: Any  # the predictors, kept within bounds so that no row's law is wild
    shift: Any  # the slopes of one reading after another


def regressors(rows: Rows, knots: Knots) -> Regressors:
    # Products, since the derivative of an indexed read is a scatter, which a GPU sums in any order.
    pieces = knots.at[:, 1:].size
    at_exit, at_entry = jax.nn.one_hot(rows.follow_up.piece, pieces, dtype=rows.terms.dtype, axis=1)
    one, bounded = rows.predictors[:1], _BOUND * jnp.tanh(rows.predictors[1:] / _BOUND)
    exact, shift = rows.terms[len(rows.shift) :], rows.shift.reshape(-1, len(rows.weights))
    return Regressors(
        one, exact, at_exit, at_entry, rows.predictors, jnp.concatenate([one, bounded]), shift
    )


def regressor_names(like: Indices) -> list[str]:
    """The field of `Regressors` that each leaf of the coefficients multiplies."""
    names = {"score": "exact", "exit": "exit", "entry": "entry", "moved": "shift"}
    names |= {"mean": "predictors", "log_scale": "bounded", "cut": "bounded"}
    causes: list[Any] = [like._replace(rivals=[]), *like.rivals]
    fields = [pair for own in causes for pair in own._asdict().items()]
    return [names.get(field, "one") for field, part in fields for _ in jax.tree.leaves(part)]


def _triangles(matrix: Array, q: int) -> tuple[Triangle, Triangle]:
    """The lower triangles of the first q rows and columns, and of the rest."""
    first, rest = (
        [[matrix[j, k] for k in range(start, j + 1)] for j in range(start, stop)]
        for start, stop in ((0, q), (q, len(matrix)))
    )
    return first, rest


def log_likelihood(own: Indices, rows: Rows, r: Array) -> tuple[Array, Array]:
    """Each row's log-likelihood but for a constant, and the variance of its unknown score."""
    q, event = len(own.mean), rows.follow_up.event
    if not own.coef:
        return _with_known_score(own, rows, r), jnp.zeros_like(own.score)
    known, gap, rate = _on_the_curve(own, event, rows)
    readings = [w + move for w, move in zip(rows.terms, own.moved or [0] * q, strict=False)]
    scale = list(rows.error_scale)
    error = covariates.scaled(own.error, scale)
    for j in range(0 if rows.blank is None else q):
        error[j][j] += _BLANK * rows.blank[j]
    given = own.parts, own.mean, own.log_scale, own.cut
    seen_along = functools.partial(covariates.scores, *given, readings=readings, error=error)
    if own.rivals:
        return _of_all_causes(own, rows, r, seen_along)
    seen = seen_along(own.coef[:q])
    berkson, parts = _quadratic_form(covariates.scaled(own.berkson, scale[q:]), own.coef[q:]), []
    for log_density, mean, *others in seen:
        integral = Integral(*jnp.broadcast_arrays(known + mean, gap, *others))
        if own.berkson:
            parts.append(log_density + _with_berkson(r, event, integral, berkson, q > 0))
        else:
            parts.append(log_density + log_average(r, event, integral))
    widest = functools.reduce(jnp.maximum, [score.variance for score in seen])
    return functools.reduce(jnp.logaddexp, parts) + rate, widest + berkson


def _with_known_score(own: Indices, rows: Rows, r: Array) -> Array:
    cumulative, total = Logarithmic(r).cumulative_hazard, jnp.zeros_like(own.score)
    events = rows.follow_up.event, *rows.follow_up.rival_event
    causes: list[Any] = [own, *own.rivals]
    for cause, event in zip(causes, events, strict=False):
        known, gap, rate = _on_the_curve(cause, event, rows)
        known = jnp.minimum(known, 100)  # a far node may have any score
        total += (
            event * known - (1 + event * r) * cumulative(known) + cumulative(known + gap) + rate
        )
    return total


def _on_the_curve(own: Indices | RivalIndices, event: Array, rows: Rows) -> tuple[Array, ...]:
    """The known score plus H at exit; H at entry less that at exit; and the log of H's slope."""
    to_exit, to_entry = rows.follow_up.elapsed
    at_exit = own.exit.height(to_exit)
    rate = event * (own.exit.log_rate + own.exit.slope * to_exit - at_exit)
    return own.score + rows.offset + at_exit, own.entry.height(to_entry) - at_exit, rate


def _of_all_causes(
    own: Indices, rows: Rows, r: Array, seen_along: Callable[[Vector], list[covariates.Score]]
) -> tuple[Array, Array]:
    """`log_likelihood` with competing causes, whose errors are all classical or all Berkson's.

    Args:
        seen_along: The law in each component of a combination of the true values, given readings.
    """
    events = jnp.concatenate([rows.follow_up.event[None], rows.follow_up.rival_event])
    causes: list[Any] = [own, *own.rivals]
    curves = (_on_the_curve(one, event, rows) for one, event in zip(causes, events, strict=True))
    (known, gaps, rates), d = zip(*curves, strict=True), len(own.coef)
    variances = []

    def log_average(mean: Vector, root: Triangle, probit: Vector, entry: bool = False) -> Array:
        """Over X = mean + root·z: of the outcome, or of survival to entry, from the origin."""
        lines = []
        for cause, level, gap in zip(causes, known, gaps, strict=True):
            slopes = [
                covariates.inner(cause.coef[k:], [row[k] for row in root[k:]]) for k in range(d)
            ]
            variances.append(covariates.inner(slopes, slopes))
            lines.append([level + entry * gap + covariates.inner(cause.coef, mean), *slopes])
        at = lattice.Linear(lines, list(gaps) if own.mean else [_NEVER] * len(gaps), probit)
        at = jax.tree.map(lambda part: jnp.broadcast_to(part, events.shape[1:]), at)
        return lattice.log_average(r, events * (not entry), at)

    if own.berkson:  # they are normal in the population, among whom survival to entry selects
        root = lattice.cholesky(covariates.scaled(own.berkson, list(rows.error_scale)))
        outcome, entered = (log_average([], root, [_UNCUT] + [0.0] * d, k) for k in (False, True))
        parts = [outcome - entered]
    else:
        parts = []
        for first, mean, joint in covariates.true_values(seen_along, d):
            *root, (*link, rest) = lattice.cholesky(joint)
            probit = [entry / rest for entry in (first.cut, *link)]
            parts.append(first.log_density + log_average(mean, root, probit))
    coarseness = WIDEST * lattice.STEPS[d] / lattice.WIDEST_STEP  # so that one limit serves
    widest = functools.reduce(jnp.maximum, variances) * coarseness**2
    return functools.reduce(jnp.logaddexp, parts) + sum(rates), widest


def _quadratic_form(cov: Triangle, coef: Vector) -> Any:
    pairs = ((j, k, entry) for j, row in enumerate(cov) for k, entry in enumerate(row))
    return sum((1 if j == k else 2) * entry * coef[j] * coef[k] for j, k, entry in pairs)


def _with_berkson(r: Array, event: Array, score: Integral, added: Array, classical: bool) -> Array:
    """`log_average` where Berkson errors add this variance to the score.

    They are normal in the population, so survival to entry selects among them. How much depends on
    the rest of the score, and if that has classical error, it takes an integral of its own.
    """
    z = (_OUTER_NODES if classical else np.zeros(1))[:, None]
    sd = jnp.sqrt(score.variance + 1e-10)
    correlation = (score.covariance / sd)[None]
    probit = (score.cut[None] + correlation * z) / jnp.sqrt(1 - correlation**2)
    log_weights = jax.nn.log_softmax(log_ndtr(probit) - z**2 / 2, axis=0)
    mean = score.mean[None] + sd[None] * z
    both = jnp.stack([mean, mean + score.gap[None]])
    outcome, entered = log_average(
        r,
        jnp.stack([event, jnp.zeros_like(event)])[:, None],
        Integral(*jnp.broadcast_arrays(both, _NEVER, added[None, None], _UNCUT, 0.0)),
    )
    return jax.nn.logsumexp(log_weights + outcome - entered, axis=0) + log_ndtr(score.cut)


def penalty(at: Parameters, stated: Stated, shared: Shared) -> tuple[Array, Array]:
    """What is added to the log-likelihood; and log f, where f is the factor that undoes frailty.

    The part of the score that the readings leave unknown acts as a frailty, which β must make up
    for by about f. That is convex, so the plain maximum overshoots, and may lie at infinity. The
    first terms take that bias away, with the bias of estimating a regression for X. They leave β
    alone where there is no error. The rest are weak priors, for directions of which a cohort may
    say almost nothing. None grows with n.
    """
    law, q = at.law, len(at.law.skew)
    noise = 1 + 2 * shared.r  # the reciprocal of ε's information on its location
    error, berkson = _triangles((stated.cov + stated.cov.T) / 2 * shared.overlap, q)
    cov, zeros = covariates.covariance(law), [0.0] * q
    causes = [Rival(at.coef, at.log_rate), *at.rivals]

    def average_row(coef: Vector, error: Triangle) -> covariates.Score:
        return covariates.condition(cov, zeros, coef[:q], zeros, error, 0.0)

    def log_factor(coef: Vector) -> Array:
        unknown = average_row(coef, error).variance + _quadratic_form(berkson, coef[q:])
        return jnp.log1p(unknown / noise) / 2

    # The densities of an average row, with its error and with none, give the two determinants.
    seen, true = (average_row(zeros, own).log_density for own in (error, [zeros] * q))
    log_factors = [log_factor(list(cause.coef)) for cause in causes]
    idle = jnp.zeros_like(at.coef) if shared.idle is None else shared.idle
    bias = sum(log_factors) + (law.mean.shape[1] - idle.sum()) * seen + 2 * true
    crude = shared.knots.crude, *shared.knots.rival_crude
    standard_normals = [
        *(baseline.bends(cause.log_rate, shared.knots) / noise for cause in causes),
        *((one.log_rate - rate) / (40 * noise) for one, rate in zip(causes, crude, strict=False)),
        *(idle * cause.coef for cause in causes),
        law.mean,
        law.spread / 0.15,
        law.cut[:1] / 3,
        law.cut[1:] / 2,
        law.skew / 3,
        law.root - law.root.mean(axis=0, keepdims=True),
        law.centre / 3,
        *listed.standard_normals(at.listed),
    ]
    joined = jnp.concatenate([part.ravel() for part in standard_normals])
    priors = sum(covariates.log_shares(law)) - jnp.sum(joined**2) / 2
    if q:  # With no skew the information is singular, and a search would stick there.
        priors += jnp.log(jnp.sum(law.skew**2)) / 2
    return priors - bias, log_factors[0]
