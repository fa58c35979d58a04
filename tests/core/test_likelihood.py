"""The likelihood's integrals and derivatives, against adaptive integration and differences."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from support import fit

import jaxlbs
from jaxlbs import core
from jaxlbs.core import quadrature, splines, structural

pytestmark = pytest.mark.usefixtures("x64")


def log_outcome(r, event, u):
    """log(λ^δ·exp(-Λ)), as the model defines it."""
    if r == 0:
        return event * u - math.exp(min(u, 700))
    return -event * np.logaddexp(-u, math.log(r)) - np.logaddexp(0, u + math.log(r)) / r


def adaptive(r, event, mean, sd):
    def log_integrand(z):
        return log_outcome(r, event, mean + sd * z) - z * z / 2

    peak = optimize.minimize_scalar(lambda z: -log_integrand(z), (-1, 0)).x
    top, ends = log_integrand(peak), (peak - 9, peak + 9)
    area = integrate.quad(
        lambda z: math.exp(log_integrand(z) - top), *ends, points=[peak], epsabs=1e-12, limit=200
    )[0]
    return top + math.log(area / math.sqrt(2 * math.pi))


@pytest.mark.parametrize("r", [0.0, 0.05, 1.0, 5.0])
def test_the_quadrature_matches_adaptive_integration(r):
    sizes = [0, 0.01, 0.3, 1, 3, 6, quadrature.WIDEST]
    cases = [(e, m * (1 + s / 2), s) for e in (0, 1) for m in (-8, -2, 0, 1, 4) for s in sizes]
    event, mean, sd = np.array(cases, float).T
    (found,) = jax.jit(quadrature.averaged, static_argnums=0)(0, r, event, mean, sd**2)
    error = np.abs(found - np.array([adaptive(r, *case) for case in cases]))
    assert error.max() < 1e-6
    assert error[sd <= 3].max() < 1e-7


@pytest.mark.parametrize("point", [(0.5, 0.3, 2.0), (0.01, -1.0, 0.1)])
def test_its_derivatives_match_differences_of_adaptive_integration(point):
    def exact(at):
        return adaptive(at[0], 1, at[1], math.sqrt(at[2]))

    steps = 1e-3 * np.eye(3)
    gradient = [(exact(point + h) - exact(point - h)) / 2e-3 for h in steps]
    hessian = [
        [sum(a * b * exact(point + a * h + b * k) for a in (1, -1) for b in (1, -1)) for h in steps]
        for k in steps
    ]
    found = _expansion(jnp.array(point))
    assert_allclose(found[0], gradient, atol=1e-5)
    assert_allclose(found[1], np.array(hessian) / 4e-6, atol=1e-4)


@jax.jit
def _expansion(at):
    def value(at):
        return quadrature.averaged(0, at[0], jnp.ones(()), at[1], at[2])[0]

    return jax.grad(value)(at), jax.hessian(value)(at)


@pytest.mark.parametrize("r", [0.0, 1.5])
def test_rows_match_a_literal_integral_over_the_true_covariates(r):
    """Two correlated errors, an exact term, an offset, strata, a mixture, and an entry at 0."""
    rng, n = np.random.default_rng(1), 80
    time, event, codes = 1 + rng.gamma(2, size=n), np.arange(n) % 4 != 1, np.arange(n) % 2
    entry = time * rng.random(n) * (np.arange(n) != 2)
    w, z, scale = rng.normal(size=(2, n)), rng.normal(size=(1, n)), rng.uniform(0.7, 1.3, (2, n))
    error, layout = np.array([[0.5, 0.2], [0.2, 0.4]]), structural.Layout(2, 1, 2, 4, 2)
    at = layout.split(rng.normal(0, 0.4, layout.size))
    design, offset = core.spline_design(time, event, entry, strata=codes), rng.normal(size=n)
    rows = structural.Rows(
        design, w, z, scale, np.ones(n), design.trend[None], offset, np.zeros((2, 0, n))
    )
    found = _fitted(at, rows, structural.Shared(np.array(r), error, None, None, None, None))

    roots = [np.array([[1, 0], [low, 1]]) * np.exp([a, b]) for a, b, low in at.root]
    shares, shifts = np.exp([0, *at.logit]) / (1 + np.exp(at.logit)), [np.zeros(2), *at.shift]

    def normal(mean, cov):
        (a, b), (_, c) = np.linalg.inv(cov).tolist()
        top, (m, k) = 1 / (2 * np.pi * math.sqrt(np.linalg.det(cov))), mean.tolist()
        return lambda x, y: (
            top * math.exp(-(a * (x - m) ** 2 + 2 * b * (x - m) * (y - k) + c * (y - k) ** 2) / 2)
        )

    def literal(i):
        s, knots = codes[i], splines.place_knots(time, event, codes)[codes[i]]
        mean = (
            at.regression[:, s] + at.regression[:, 2] * z[0, i] + at.trend[:, 0] * design.trend[i]
        )
        parts = [normal(mean + d, root @ root.T) for d, root in zip(shifts, roots, strict=True)]
        recorded = normal(w[:, i], error * np.outer(scale[:, i], scale[:, i]))

        def slope(log_time):
            return np.interp(log_time, knots, np.exp(at.log_slope[s])) * 4 / np.ptp(knots)

        def average(t, failed, seen):
            rise = integrate.quad(slope, knots[2], math.log(t), points=knots, epsabs=1e-12)[0]
            rest = at.coef[2] * z[0, i] + at.height[s] + rise + offset[i]

            def integrand(x, y):
                chance = math.exp(log_outcome(r, failed, at.coef[0] * x + at.coef[1] * y + rest))
                return (
                    (shares[0] * parts[0](x, y) + shares[1] * parts[1](x, y)) * seen(x, y) * chance
                )

            return integrate.dblquad(integrand, -14, 14, -14, 14, epsabs=1e-9)[0]

        density = average(time[i], int(event[i]), recorded) * slope(math.log(time[i])) ** event[i]
        return math.log(density / (average(entry[i], 0, lambda *_: 1) if entry[i] else 1))

    assert_allclose(found[:3] - math.log(2 * math.pi), [literal(i) for i in range(3)], atol=1e-6)


@jax.jit
def _fitted(at, rows, shared):
    return structural.fitted(at, rows, shared).log_likelihood


@pytest.mark.parametrize(
    ("time", "message"), [(np.arange(8), "must be positive"), (1 + np.arange(8) % 4, "5 distinct")]
)
def test_a_design_refuses_times_that_hold_no_spline(time, message):
    with pytest.raises(ValueError, match=message):
        core.spline_design(time, np.ones(8))


@pytest.mark.slow
def test_the_core_gives_the_fit_and_its_exact_derivatives():
    cohort = jaxlbs.simulate(200, model="po", covariates="skewed", seed=3)
    result = fit(cohort, "w1 + w2", model="po", error_var={"w1": 0.5}, correction="likelihood")
    assert "mixture of 2 normals" in str(result)
    design = core.spline_design(cohort["time"], cohort["event"], cohort["entry"])
    x, chosen = cohort[["w1", "w2"]].to_numpy(), np.arange(200) == 7

    def solve(at):
        r, variance, weight, moved = at
        error, weights = core.MeasurementError(variance[None, None]), jnp.where(chosen, weight, 1)
        own = x + moved * chosen[:, None]
        return core.likelihood(r, design, own, error, weights, components=2)

    point = jnp.array([1, 0.5, 1, 0])
    pull, solution = jax.vjp(lambda at: (lambda s: (s.coef, s))(solve(at)), point, has_aux=True)[1:]
    slopes = np.array([pull(row)[0] for row in jnp.eye(2)])
    assert solution.status == core.Status.OK
    assert_allclose(solution.coef, result.coef, atol=1e-7)
    last = cohort["time"].where(cohort["event"] == 1).idxmax()
    assert_allclose(solution.transformation[last], result.transformation()["H"].iloc[-1], atol=1e-6)
    assert_allclose(slopes[:, 1], result.error_derivative()["w1"], rtol=1e-3)
    differences = [(solve(point + h).coef - solve(point - h).coef) / 2e-4 for h in 1e-4 * np.eye(4)]
    assert_allclose(slopes, np.transpose(differences), atol=1e-6)
