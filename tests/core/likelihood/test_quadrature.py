"""The likelihood's integral and its derivatives, against adaptive integration."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from scipy.special import log_ndtr

from jaxlbs.core.likelihood.integrals import quadrature
from jaxlbs.core.likelihood.integrals.quadrature import WIDEST, Skewed
from jaxlbs.core.likelihood.outcomes.exact_times import ExactKernel

pytestmark = pytest.mark.usefixtures("x64")


def log_average(r, event, mean, gap, variance, cut, covariance):
    law = Skewed(mean, variance, cut, covariance)
    return quadrature.log_average(ExactKernel(r, [event]), law, [gap])


def cumulative(r, u):
    return math.exp(min(u, 300)) if r == 0 else np.logaddexp(0, u + math.log(r)) / r


def adaptive(event, r, mean, gap, variance, cut, covariance):
    sd = math.sqrt(variance)
    correlation = covariance / sd if sd else 0

    def log_integrand(z):
        u, probit = mean + sd * z, (cut + correlation * z) / math.sqrt(1 - correlation**2)
        outcome = event * u - (1 + event * r) * cumulative(r, u) + cumulative(r, u + gap)
        return outcome + log_ndtr(probit) - z * z / 2

    peak = optimize.minimize_scalar(lambda z: -log_integrand(z), (-1, 0)).x
    top, ends = log_integrand(peak), (peak - 12, peak + 12)
    area = integrate.quad(
        lambda z: math.exp(log_integrand(z) - top), *ends, points=[peak], epsabs=1e-12, limit=200
    )[0]
    return top + math.log(area / math.sqrt(2 * math.pi))


@pytest.mark.parametrize("r", [0.0, 0.05, 1.0, 5.0])
def test_it_matches_adaptive_integration(r):
    cuts = [(8, 0), (1, -0.8), (-2, 0.8), (0, 0.95)]
    grid = itertools.product((0, 1), (-8, -1, 3), (-90, -0.5), (0, 0.3, 1, 2, WIDEST), cuts)
    cases = np.array([(e, m, g, s**2, cut, rho * s) for e, m, g, s, (cut, rho) in grid])
    found = jax.jit(log_average)(r, cases[:, 0], *cases.T[1:])
    error = np.abs(found - np.array([adaptive(case[0], r, *case[1:]) for case in cases]))
    assert error[cases[:, 3] <= 1].max() < 1e-5
    assert error[cases[:, 3] <= 4].max() < 2e-4
    assert error.max() < 1e-2


@jax.jit
def expansion(at):
    """The derivatives in r by plain autodiff, and the others by their own rules."""

    def value(r, rest):
        return log_average(r, jnp.ones(()), *rest)

    rest = at[1:]
    return (
        jax.grad(value)(at[0], rest),
        jax.grad(value, 1)(at[0], rest),
        jax.hessian(value, 1)(at[0], rest),
    )


@pytest.mark.parametrize("point", [(0.5, 0.3, -1, 1.2, 0.5, -0.6), (0.01, -1, -0.2, 0.1, -1, 0.2)])
def test_its_derivatives_match_differences_of_adaptive_integration(point):
    def exact(at):
        return adaptive(1, *at)

    steps = 1e-3 * np.eye(6)
    gradient = [(exact(point + h) - exact(point - h)) / 2e-3 for h in steps]
    hessian = [
        [
            sum(a * b * exact(point + a * h + b * k) for a in (1, -1) for b in (1, -1))
            for h in steps[1:]
        ]
        for k in steps[1:]
    ]
    in_r, first, second = expansion(jnp.array(point))
    assert_allclose([in_r, *first], gradient, atol=1e-5)
    assert_allclose(second, np.array(hessian) / 4e-6, atol=1e-4)


def test_its_derivatives_hold_with_no_variance():
    """There F = f(mean)·Φ(cut), and its slope in the variance is half of f″."""
    _, first, second = expansion(jnp.array([0.0, 0.3, -90, 0, 8, 0]))
    slope, bend = 1 - math.exp(0.3), -math.exp(0.3)
    assert_allclose([first[0], second[0, 0], first[2]], [slope, bend, (slope**2 + bend) / 2], 1e-6)
