"""`fit.problem` takes a fit to the core, which then gives the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from support import ANSWERS, COHORT, REGISTRY, fit

import jaxlbs
from jaxlbs import core

pytestmark = pytest.mark.usefixtures("x64")
ROLES = {"weights": "weight", "strata": "site", "offset": "shift"}
SIMEX = {"error_var": dict(reversed(ANSWERS["error_var"].items())), "draws": 6}


def test_solve_gives_an_uncorrected_fit_with_its_errors():
    result = fit(REGISTRY, design="composite", model="po", **ROLES)
    p = result.problem

    def coef(weights):
        return core.solve(p.law, p.design, p.x, weights, **p.settings).coef

    assert_allclose(coef(p.weights), result.coef, 1e-9)
    assert_allclose(core.sandwich(core.influence(coef, p.weights)), result.cov, 1e-7)
    assert_allclose(p.x + p.centre, REGISTRY.loc[p.rows, result.coef.index])
    assert p.error is None


@pytest.mark.parametrize(
    "extrapolant",
    ["auto", *(pytest.param(own, marks=pytest.mark.slow) for own in ("linear", lambda _, y: y[1]))],
)
def test_simex_gives_the_coefficients_and_the_baseline(extrapolant):
    result = fit(REGISTRY, **SIMEX, offset="shift", weights="weight", extrapolant=extrapolant)
    p = result.problem
    found = core.simex(p.law, p.design, p.x, p.error, weights=p.weights, **p.settings)
    assert_allclose(found.coef, result.coef, 1e-8)
    at_zero = found.transformation - p.centre @ result.coef.values - REGISTRY["shift"].median()
    assert_allclose(at_zero, result.transformation(p.design.times)["H"], 1e-7)


@pytest.mark.slow
def test_the_likelihood_takes_the_columns_in_the_formulas_order():
    data = jaxlbs.simulate(200, covariates="skewed", seed=3).assign(weight=1 + np.arange(200) % 3)
    stated = {"error_var": {"w1": 0.5}, "weights": "weight", "correction": "likelihood"}
    result = fit(data, "x2 + w1", model="po", **stated)
    p = result.problem
    given = p.r, p.spline_design, p.x, p.error, p.weights
    found, at = core.likelihood(*given, **p.settings, with_parameters=True)
    assert_allclose(found.coef, result.coef, atol=1e-7)
    assert_allclose(at.coef, found.coef)

    slopes = jax.jit(
        jax.grad(lambda at, on: core.log_likelihood(at, *given, penalised=on)), static_argnums=1
    )
    assert np.abs(ravel_pytree(slopes(at, True))[0]).max() < 1e-3
    assert np.abs(slopes(at, False).coef).max() > 0.05
    mixed = p.error._replace(loading=jnp.array([[0.5, 1]]))
    assert np.isnan(core.log_likelihood(at, p.r, p.spline_design, p.x, mixed, p.weights))


def test_what_the_core_cannot_take_is_refused():
    result = fit(COHORT, "x1 * x2", error_var={"x1": 0.09}, draws=2)
    with pytest.raises(jaxlbs.DataError, match="interaction. This fit has one of those in 'x1'"):
        _ = result.problem
    p = result.naive.problem
    with pytest.raises(ValueError, match="takes a `spline_design`"):
        core.likelihood(p.r, p.design, p.x, core.MeasurementError(np.eye(1)))
