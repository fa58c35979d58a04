"""Each part of the log-likelihood, against a literal computation of what the manual states."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxlbs import core
from jaxlbs.core.laws import Logarithmic
from jaxlbs.core.likelihood import blocks, derivatives, estimator, model, spline
from jaxlbs.core.likelihood.laws import skew_normal
from jaxlbs.core.likelihood.outcomes import LogChance, Outcome
from jaxlbs.core.likelihood.outcomes.exact_times import ExactKernel, in_pieces
from jaxlbs.core.likelihood.penalty import penalty
from jaxlbs.core.likelihood.records import Cause, Parameters
from jaxlbs.core.likelihood.spline import Piece

pytestmark = pytest.mark.usefixtures("x64")

RNG, N = np.random.default_rng(1), 80
TIME, EVENT, STRATA = 1 + RNG.gamma(2, size=N), np.arange(N) % 4 != 1, np.arange(N) % 2
ENTRY = np.where(STRATA, 0.5 + (TIME - 0.5) * RNG.random(N), TIME * RNG.random(N) * (TIME > 1.5))
X, OFFSET, SCALE = RNG.normal(size=(N, 3)), RNG.normal(size=N) / 2, RNG.uniform(0.7, 1.3, (N, 2))
DESIGN = core.spline_design(TIME, EVENT, ENTRY, strata=STRATA)
ROWS = [0, 1, 2, 3, int(np.argmin(ENTRY))]


def example(r, berkson=0, components=1):
    """Two errors, an exact term, an offset and strata; and parameters drawn at random."""
    cov = np.array([[0.5, 0.2], [0.2, 0.4]]) * (np.eye(2) if berkson == 1 else 1)
    error, rng, q = core.MeasurementError(cov, None, SCALE), np.random.default_rng(2), 2 - berkson
    standard_data = jax.jit(estimator.standard_data, static_argnames="berkson")
    data = jax.device_get(standard_data(r, DESIGN, X, error, 1 + X[:, 2] ** 2, berkson, OFFSET)[0])
    k, more = len(data.rows.predictors), components - 1
    shapes = [(q, k), (q, k - 1), (k,), (q,), (components, q * (q + 1) // 2), (more, q), (more,)]
    sizes = [0.3, 0.1, 0.3, 1.2, 0.2, 0.8, 0.5]
    law = skew_normal.CovariateLaw(*map(rng.normal, [0] * 7, sizes, shapes))
    return Parameters(rng.normal(0, 0.5, 3), rng.normal(0, 0.5, DESIGN.knots.at.shape), law), data


def log_rate(at, stratum, log_time):
    knots, values = DESIGN.knots.at[stratum], at.log_rate[stratum]
    before = min(log_time - knots[0], 0) * (values[1] - values[0]) / (knots[1] - knots[0])
    return np.interp(log_time, knots, values) + before


def cumulative(at, stratum, time):
    """exp(H), which counts from the first entry and stops at the last event."""
    own, knots = stratum == STRATA, DESIGN.knots.at[stratum]
    start = max(math.log(ENTRY[own].min() + 1e-300), 2 * knots[0] - knots[-1])
    stop = np.clip(math.log(time + 1e-300), start, math.log(TIME[own & EVENT].max()))
    rate = lambda u: math.exp(log_rate(at, stratum, u))  # noqa: E731
    return integrate.quad(rate, start, stop, points=knots, epsabs=1e-13)[0]


def outcome(r, at, data, i, score, event=EVENT):
    """At these scores: the density of the exit in log time given entry, and the chance of entry."""
    at_entry, at_exit = (cumulative(at, STRATA[i], t[i]) for t in (ENTRY, TIME))
    risk = np.exp(score + data.rows.offset[i])
    lost, before = (np.log1p(r * risk * g) / r if r else risk * g for g in (at_exit, at_entry))
    hazard = risk * math.exp(log_rate(at, STRATA[i], math.log(TIME[i]))) / (1 + r * risk * at_exit)
    return np.exp(before - lost) * hazard ** event[i], np.exp(-before)


def moments(law, c):
    """A component's mean and covariance in an average row, with the covariance's factor."""
    q, lower = len(law.skew), np.eye(len(law.skew))
    lower[np.tril_indices(q, -1)] = law.root[c, q:]
    root = lower * np.exp(law.root[c, :q])
    return (law.centre[c - 1] if c else np.zeros(q)), root @ root.T, root


def shares(law):
    return np.exp([0, *law.logit]) / (1 + np.exp(law.logit).sum())


def density(law, predictors, x):
    """At the points x (..., q): normal densities times probit factors."""
    bounded = 3 * np.tanh(predictors[1:] / 3)
    scale, cut, total = np.exp(law.spread @ bounded), law.cut @ [1, *bounded], 0
    kept = stats.truncnorm(-law.cut[0], np.inf).var()
    for c, share in enumerate(shares(law)):
        centre, cov, root = moments(law, c)
        link = scale * (root @ law.skew) / math.sqrt(1 + kept * law.skew @ law.skew)
        cov = cov * np.outer(scale, scale) + (1 - kept) * np.outer(link, link)
        mean = law.mean @ predictors + scale * centre - link * stats.truncnorm(-cut, np.inf).mean()
        slope = np.linalg.solve(cov, link)
        probit = stats.norm.cdf((cut + (x - mean) @ slope) / math.sqrt(1 - slope @ link))
        total += share * stats.multivariate_normal(mean, cov).pdf(x) * probit / stats.norm.cdf(cut)
    return total


STEP = 0.05
LINE = np.arange(-11, 11, STEP)
PLANE = np.stack(np.meshgrid(LINE, LINE, indexing="ij"), axis=-1)


@jax.jit
def by_row(at, data):
    return model.log_likelihood(derivatives.indices(at, data), data.rows, data.shared)[0]


def test_the_law_has_the_stated_mean_and_covariance():
    at, data = example(0.0, components=2)
    average = np.eye(len(data.rows.predictors))[0]
    mass = density(at.law, average, PLANE).ravel() * STEP**2
    assert mass.sum() == pytest.approx(1)
    points = PLANE.reshape(-1, 2)
    assert_allclose(mass @ points, at.law.mean[:, 0] + shares(at.law)[1] * at.law.centre[0])
    expected = np.cov(points.T, aweights=mass, ddof=0)
    assert_allclose(skew_normal.covariance(at.law), expected, 1e-6)


@pytest.mark.parametrize(("r", "components"), [(0.0, 1), (1.5, 1), (0.0, 2)])
def test_rows_match_an_integral_over_the_true_covariates(r, components):
    at, data = example(r, components=components)

    def literal(i):
        terms, error = data.rows.terms[:, i], data.stated.cov * np.outer(SCALE[i], SCALE[i])
        reading = stats.multivariate_normal(terms[:2], error).pdf(PLANE) * 2 * np.pi
        true = density(at.law, data.rows.predictors[:, i], PLANE)
        score = np.clip(PLANE @ at.coef[:2] + at.coef[2] * terms[2], None, 5.0)
        exits, _ = outcome(r, at, data, i, score)
        return math.log(np.sum(true * reading * exits) * STEP**2)

    assert_allclose(by_row(at, data)[np.array(ROWS)], list(map(literal, ROWS)), atol=1e-5)


@pytest.mark.parametrize("berkson", [1, 2])
@pytest.mark.slow
def test_survival_to_entry_selects_among_berkson_errors(berkson):
    at, data = example(0.7, berkson)

    def literal(i):
        terms, error = data.rows.terms[:, i], data.stated.cov * np.outer(SCALE[i], SCALE[i])
        if berkson == 2:
            true = stats.multivariate_normal(terms[:2], error).pdf(PLANE)
            exits, enters = outcome(0.7, at, data, i, PLANE @ at.coef[:2] + at.coef[2] * terms[2])
            return math.log(np.sum(true * exits * enters) / np.sum(true * enters))
        reading, assigned = stats.norm(terms[:2, None], np.sqrt(np.diag(error))[:, None]).pdf(LINE)
        true = density(at.law, data.rows.predictors[:, i], LINE[:, None]) * math.sqrt(2 * np.pi)
        exits, enters = outcome(0.7, at, data, i, PLANE @ at.coef[:2] + at.coef[2] * terms[2])
        return math.log(
            np.sum(true * reading * (exits * enters @ assigned) / (enters @ assigned)) * STEP
        )

    assert_allclose(by_row(at, data)[np.array(ROWS)], list(map(literal, ROWS)), atol=1e-5)


def with_a_rival(at, data):
    """Every third event is of a second cause, with parameters of its own."""
    rival, rng = EVENT & (np.arange(N) % 3 == 0), np.random.default_rng(3)
    follow_up = data.rows.follow_up._replace(event=1.0 * np.array([EVENT & ~rival, rival]))
    knots = data.shared.knots._replace(crude=data.shared.knots.crude - [[[0]], [[1]]])
    data = data._replace(
        rows=data.rows._replace(follow_up=follow_up), shared=data.shared._replace(knots=knots)
    )
    own = Cause(rng.normal(0, 0.5, 3), rng.normal(-0.5, 0.5, at.log_rate.shape))
    return at._replace(rivals=(own,)), data


@pytest.mark.parametrize(("r", "berkson", "components"), [(0.0, 0, 2), (1.5, 0, 1), (0.7, 2, 1)])
@pytest.mark.slow
def test_competing_causes_share_one_integral(r, berkson, components):
    at, data = with_a_rival(*example(r, berkson, components))
    events = data.rows.follow_up.event

    def literal(i):
        terms, error = data.rows.terms[:, i], data.stated.cov * np.outer(SCALE[i], SCALE[i])
        reading, exits, enters = stats.multivariate_normal(terms[:2], error).pdf(PLANE), 1, 1
        for own, event in zip((at, *at.rivals), events, strict=True):
            score = np.clip(PLANE @ own.coef[:2] + own.coef[2] * terms[2], None, 5.0)
            found = outcome(r, own, data, i, score, event)
            exits, enters = exits * found[0], enters * found[1]
        if berkson:
            return math.log(np.sum(reading * exits * enters) / np.sum(reading * enters))
        true = density(at.law, data.rows.predictors[:, i], PLANE) * 2 * np.pi
        return math.log(np.sum(true * reading * exits) * STEP**2)

    # Under PH the last row has a chance of e⁻⁴³⁹, which lies past the reach of the lattice.
    rows = ROWS if r else ROWS[:-1]
    assert_allclose(by_row(at, data)[np.array(rows)], list(map(literal, rows)), atol=1e-4)
    objective = jax.jit(derivatives.objective)
    swapped = at.led_by(1), data.led_by(1)
    assert objective(*swapped) == pytest.approx(objective(at, data))


@pytest.mark.parametrize(("berkson", "components"), [(0, 2), (1, 1)])
def test_the_penalty_is_as_stated(berkson, components):
    (at, data), q, noise = example(1.0, berkson, components), 2 - berkson, 3
    law, knots, weights = at.law, DESIGN.knots, 1 + X[:, 2] ** 2
    error = data.stated.cov * ((SCALE.T * weights) @ SCALE) / weights.sum()
    centres, covs, _ = map(
        np.array, zip(*(moments(law, c) for c in range(components)), strict=True)
    )
    apart = centres - shares(law) @ centres
    true = np.tensordot(shares(law), covs + apart[:, None] * apart[..., None], 1)
    unknown = error.copy()
    unknown[:q, :q] = np.linalg.inv(np.linalg.inv(true) + np.linalg.inv(error[:q, :q]))
    log_factor = math.log(1 + at.coef[:2] @ unknown @ at.coef[:2] / noise) / 2
    gaps = np.diff(knots.at)
    bends = np.diff(np.diff(at.log_rate) / gaps) * stats.hmean([gaps[:, 1:], gaps[:, :-1]])
    priors = [(bends, noise), (at.log_rate - knots.crude, 40 * noise), (law.mean, 1)]
    priors += [(law.spread, 0.15), (law.cut[0], 3), (law.cut[1:], 2), (law.skew, 3)]
    priors += [(law.root - law.root.mean(axis=0), 1), (law.centre, 3)]
    expected = (
        len(law.cut) / 2 * np.linalg.slogdet(true + error[:q, :q])[1]
        + np.linalg.slogdet(true)[1]
        - log_factor
        - sum(np.sum((part / sd) ** 2) for part, sd in priors) / 2
        + np.log(shares(law)).sum()
        + math.log(np.linalg.norm(law.skew))
    )
    assert_allclose(jax.jit(penalty)(at, data.stated, data.shared), [expected, log_factor])


@pytest.mark.parametrize("rival", [False, True])
@pytest.mark.slow
def test_a_pass_gives_the_derivatives_of_the_objective(rival):
    at, data = with_a_rival(*example(0.5)) if rival else example(0.5)
    vector, unravel = ravel_pytree((at, data.stated))

    @jax.jit
    def plain(vector):
        at, own = unravel(vector)[0], data._replace(stated=unravel(vector)[1])
        rows = by_row(at, own) * data.rows.weights
        return derivatives.objective(at, own), rows, derivatives.relative_risk(at, own)

    @jax.jit
    def passed(vector):
        at, stated = unravel(vector)
        arranged, places = blocks.arranged(jax.device_put(data._replace(stated=stated)))
        totals, rows = derivatives.one_pass(at, arranged, 1, derivatives.no_rows(at, arranged))
        return totals, jax.tree.map(places.by_row, rows)

    directions = np.random.default_rng(0).choice([-1.0, 1.0], (4, len(vector)))

    def slopes(function):
        steps = 1e-5 * directions
        ends = [
            jax.tree.map(np.subtract, function(vector + h), function(vector - h)) for h in steps
        ]
        return jax.tree.map(lambda *parts: np.array(parts) / 2e-5, *ends)

    (totals, rows), (gradient, scores, risk_slopes) = passed(vector), slopes(plain)
    assert_allclose([totals.value, *rows.risk], [plain(vector)[0], *plain(vector)[2]])
    assert_allclose(directions @ totals.gradient, gradient, atol=2e-4)
    assert_allclose(directions @ rows.scores, scores, atol=2e-4)
    assert_allclose(directions @ rows.risk_slopes, risk_slopes, atol=2e-4)
    assert_allclose(
        directions @ totals.hessian, slopes(lambda at: passed(at)[0].gradient), atol=2e-3
    )


class WithinAnInterval(NamedTuple):
    """A kernel from outside: failure after the time of a second gap, and by the exit."""

    r: jax.Array

    def at(self, links, gaps):
        def log(link, to_entry, to_last_seen):
            cumulative = Logarithmic(self.r).cumulative_hazard
            before, by_exit = cumulative(link + to_last_seen), cumulative(link)
            return cumulative(link + to_entry) - before + jnp.log(-jnp.expm1(before - by_exit))

        arguments = jnp.broadcast_arrays(*links, *gaps)

        def along(function, position):
            moves = [jnp.full_like(a, position == j) for j, a in enumerate(arguments)]
            return lambda *given: jax.jvp(function, given, tuple(moves))[1]

        return LogChance(log(*arguments), lambda *at: functools.reduce(along, at, log)(*arguments))

    def of_survival(self):
        return ExactKernel(self.r, [jnp.zeros(())])


class FoundAtAVisit(NamedTuple):
    """Its times are the exit, the entry and the last visit without the event."""

    piece: np.ndarray
    elapsed: np.ndarray

    def coefficients(self, log_rate, knots):
        return [spline.pieces(log_rate, knots)] * 3

    def regressors(self, knots):
        return [in_pieces(self.piece, knots)]

    def outcome(self, r, indices):
        at_exit, *others = map(Piece.height, indices[0], self.elapsed)
        gaps = [height - at_exit for height in others]
        return Outcome(WithinAnInterval(r), [at_exit], gaps, 0 * at_exit)


@pytest.mark.parametrize("berkson", [0, 1, 2])
@pytest.mark.slow
def test_a_new_outcome_is_averaged_and_differentiated_by_every_law(berkson):
    """The chance of an interval is that of surviving to its start, less that to its end."""
    at, data = example(0.7, berkson)
    exact = data.rows.follow_up
    kept = np.flatnonzero(EVENT & (exact.piece[0] > exact.piece[1]))
    data = data._replace(rows=jax.tree.map(lambda part: part[..., kept], data.rows))
    at_exit = data.rows.follow_up._replace(event=np.zeros((1, len(kept))))
    last_seen = at_exit._replace(elapsed=at_exit.elapsed * [[0.2], [1]])
    intervals = FoundAtAVisit(
        np.vstack([at_exit.piece, last_seen.piece[0]]),
        np.vstack([at_exit.elapsed, last_seen.elapsed[0]]),
    )

    def log_chance(at, follow_up):
        return by_row(at, data._replace(rows=data.rows._replace(follow_up=follow_up)))

    def by_difference(at):
        return jnp.log(jnp.exp(log_chance(at, last_seen)) - jnp.exp(log_chance(at, at_exit)))

    assert len(kept) > 20
    assert_allclose(log_chance(at, intervals), by_difference(at), atol=1e-5)
    found = jax.jit(jax.grad(lambda at: log_chance(at, intervals).sum()))(at)
    expected = jax.jit(jax.grad(lambda at: by_difference(at).sum()))(at)
    assert_allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], atol=1e-4)


def test_the_steps_are_breslows():
    weights, risk = 1 + X[:, 0] ** 2, np.exp(X[:, 1])

    def literal(stratum, until):
        own = stratum == STRATA
        return sum(
            weights[j] / np.sum((weights * risk)[own & (TIME[j] > ENTRY) & (TIME[j] <= TIME)])
            for j in np.flatnonzero(own & EVENT & (until >= TIME))
        )

    events = sorted(zip(STRATA[EVENT], TIME[EVENT], strict=True))
    found = DESIGN.risk_sets.reweighted(weights, risk).cumulative()[: len(events)]
    assert_allclose(found, [literal(*event) for event in events], atol=1e-12)


def test_the_cumulants_of_the_cut_are_those_of_a_truncated_normal():
    variance, skewness, kurtosis = stats.truncnorm(-0.4, np.inf).stats("vsk")
    expected = [variance - 1, skewness * variance**1.5, kurtosis * variance**2]
    assert_allclose(skew_normal.cut_cumulants(np.array(0.4)), expected)


@pytest.mark.parametrize(
    ("time", "message"),
    [(np.arange(8) - 1, "from 0 to its exit"), (1 + np.arange(8) % 4, "5 distinct")],
)
def test_a_design_refuses_times_that_hold_no_spline(time, message):
    with pytest.raises(ValueError, match=message):
        core.spline_design(time, np.ones(8))


def test_an_event_at_entry_is_in_its_own_risk_set():
    sets = core.spline_design(np.arange(1.0, 7), np.ones(6), [0, 0, 3, 0, 0, 0]).risk_sets
    assert (sets.start[2], sets.stop[2]) == (2, 3)
