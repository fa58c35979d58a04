"""`core.likelihood` is the estimator that `fit` gives, and goes through JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import fit

import jaxlbs
from jaxlbs import core

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]

COHORT = jaxlbs.simulate(200, covariates="skewed", seed=3).assign(known=np.cos(np.arange(200)) / 3)
DESIGN = core.spline_design(COHORT["time"], COHORT["event"], COHORT["entry"])
X, CHOSEN = COHORT[["w1", "w2"]].to_numpy(), np.arange(200) == 7


def solve(at, **options):
    r, variance, weight, moved = at
    error, weights = core.MeasurementError(variance[None, None]), jnp.where(CHOSEN, weight, 1)
    return core.likelihood(r, DESIGN, X + moved * CHOSEN[:, None], error, weights, **options)


def fitted(**options):
    return fit(COHORT, "w1 + w2", error_var={"w1": 0.5}, correction="likelihood", **options)


def assert_is_the_fit(solution, result):
    assert solution.status == core.Status.OK
    assert_allclose(solution.coef, result.coef, atol=1e-7)
    failed = COHORT["event"].to_numpy(bool)
    heights = result.transformation(COHORT["time"][failed])["H"]
    assert_allclose(solution.transformation[failed], heights, atol=1e-4)
    assert np.isfinite(solution.transformation).all()


def test_it_gives_the_fit_and_its_exact_derivatives_under_vmap():
    point = jnp.array([0, 0.5, 1, 0]) + 0.05 * (np.arange(4) == 0)
    result = fitted(model=0.05)
    _, pull, solution = jax.vjp(lambda at: (lambda s: (s.coef, s))(solve(at)), point, has_aux=True)
    assert_is_the_fit(solution, result)
    slopes = np.array([pull(row)[0] for row in jnp.eye(2)])
    assert_allclose(slopes[:, 1], result.error_derivative()["w1"], rtol=1e-3)
    steps = 1e-3 * np.vstack([np.eye(4), -np.eye(4)])
    above, below = jax.vmap(solve)(point[None] + steps).coef.reshape(2, 4, 2)
    assert_allclose(slopes, (above - below).T / 2e-3, atol=1e-4)


def test_it_takes_berkson_error_and_an_offset():
    solution = solve(jnp.array([0, 0.5, 1, 0]), berkson=1, offset=COHORT["known"].to_numpy())
    assert_is_the_fit(solution, fitted(error_model="berkson", offset="known"))


def test_cohorts_with_the_same_knots_and_padding_are_one_vmap():
    other = jaxlbs.simulate(150, covariates="skewed", seed=4)
    follow_up = [other[name] for name in ("time", "event", "entry")]
    designs = DESIGN, core.pad(core.spline_design(*follow_up, knots=DESIGN.knots), 200)
    x = np.stack([X, np.pad(other[["w1", "w2"]], ((0, 50), (0, 0)))])
    error, weights = core.MeasurementError(jnp.array([[0.5]])), np.arange(200) < [[200], [150]]
    both = jax.vmap(lambda design, x, weights: core.likelihood(0.0, design, x, error, weights))(
        jax.tree.map(lambda *leaves: np.stack(leaves), *designs), x, 1.0 * weights
    )
    assert_allclose(both.coef[0], fitted().coef, atol=1e-7)
    alone = fit(other, "w1 + w2", error_var={"w1": 0.5}, correction="likelihood")
    assert (abs(both.coef[1] - alone.coef) < 0.1 * alone.se).all()
