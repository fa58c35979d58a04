"""What researchers build on the core: their own law, design and risk score."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import ANSWERS, COHORT, DESIGNS, arrays

from jaxlbs import core

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow

ENTRY, TIME, EVENT, RAW = arrays()
SCALE = RAW.std(axis=0)
X = (RAW - RAW.mean(axis=0)) / SCALE
PH = core.logarithmic(0)


def linear(coef, x):
    return x @ coef


@jax.jit
def trained(law, design, x=X, ridge=0.0, steps=2_000):
    def penalty(coef):
        return ridge * coef @ coef / 2

    return core.train(
        law, design, linear, jnp.zeros(3), x, steps=steps, tolerance=1e-9, penalty=penalty
    )


def reference(kind, r):
    """The answer that `jaxlbs.fit` is held to."""
    (answer,) = (
        one
        for one in ANSWERS["fits"]
        if one["model"] == r and kind in (one["sampling"], one.get("estimator"))
    )
    return answer["coef"]


@pytest.mark.parametrize(
    ("kind", "r"),
    [
        pytest.param(kind, r, marks=slow if r and kind in DESIGNS[:3] else ())
        for kind in DESIGNS
        for r in (0, 0.5, 1)
    ],
)
def test_a_linear_score_reproduces_fit(kind, r):
    found = trained(core.logarithmic(r), core.design(kind, TIME, EVENT, ENTRY))
    assert found.status == core.Status.OK
    np.testing.assert_allclose(found.params, reference(kind, r) * SCALE, atol=1e-7)


def test_a_quadratic_penalty_is_the_ridge_of_solve():
    design = core.design("left-truncated", TIME, EVENT, ENTRY)
    found, expected = trained(PH, design, ridge=20.0), core.solve(PH, design, X, ridge=20.0)
    assert np.abs(expected.coef[0]) < 0.8 * np.abs(reference("left-truncated", 0) * SCALE)[0]
    np.testing.assert_allclose(found.params, expected.coef, atol=1e-7)
    np.testing.assert_allclose(found.transformation, expected.transformation, atol=1e-6)


def test_training_that_fails_says_so():
    design = core.design("left-truncated", TIME, EVENT, ENTRY)
    short = trained(PH, design, X, 0.0, 3)
    assert (short.status, short.steps) == (core.Status.NOT_CONVERGED, 3)
    assert short.imbalance > 1e-3
    spoilt = trained(PH, design, np.where(X[0, 0] == X, np.nan, X), 0.0, 3)
    assert (spoilt.status, spoilt.steps) == (core.Status.NOT_FINITE, 0)
    with pytest.raises(ValueError, match=rf"must have shape \({len(COHORT)},\), not \(70, 1\)"):
        core.train(PH, design, linear, jnp.zeros((3, 1)), X)


def test_fits_do_not_wait_for_optax_or_matplotlib():
    check = "import sys, jaxlbs; jaxlbs.fit; print({'optax', 'matplotlib'} & set(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True)
    assert loaded.stdout == "set()\n"


@slow
def test_the_probit_model_recovers_beta_from_log_normal_times():
    generator, beta, n = np.random.default_rng(0), np.array([1.0, -0.5]), 1_000
    x = generator.standard_normal((n, 2))
    failure = np.exp(-x @ beta + generator.standard_normal(n))
    censoring = generator.exponential(8, n)
    design = core.design("right-censored", np.minimum(failure, censoring), failure <= censoring)
    probit = core.custom_law(lambda s: -jax.scipy.stats.norm.logcdf(-s))
    found = core.solve(probit, design, x)
    assert found.status == core.Status.OK
    np.testing.assert_allclose(found.coef, beta, atol=0.12)  # three standard errors
    middle = np.abs(np.log(design.times)) < 1.5
    np.testing.assert_allclose(found.transformation[middle], np.log(design.times[middle]), atol=0.2)


def test_a_known_entry_distribution_removes_the_bias_of_assuming_a_uniform_one():
    generator, n = np.random.default_rng(0), 20_000
    x = generator.standard_normal(n)
    failure, entry = generator.exponential(np.exp(-x)) ** 0.5, generator.exponential(0.3, n)
    x, time = x[failure > entry, None], failure[failure > entry]
    event = np.ones(len(time), bool)

    def coefficient(reached):
        design = core.custom_design(
            time, event, -np.inf, time, 1 / reached(time), time_weight=reached
        )
        found = core.solve(PH, design, x)
        assert found.status == core.Status.OK
        return float(found.coef[0])

    assert coefficient(lambda t: -np.expm1(-t / 0.3)) == pytest.approx(1, abs=0.04)
    assert coefficient(lambda t: t) < 0.93


@slow
def test_a_network_recovers_a_curved_effect_on_held_out_data():
    generator, n = np.random.default_rng(0), 1_000
    x, held_out = generator.uniform(-2, 2, (2, n, 1))

    def truth(x):
        return np.sin(2 * x[:, 0]) + x[:, 0] ** 2 / 2

    def network(layers, x):
        return jnp.tanh(x @ layers["inner"] + layers["bias"][None]) @ layers["outer"]

    design = core.design("right-censored", generator.exponential(np.exp(-truth(x))), np.ones(n))
    start = {
        "inner": generator.standard_normal((1, 12)),
        "bias": generator.standard_normal(12),
        "outer": np.zeros(12),
    }
    found = core.train(
        PH, design, network, start, x, optimizer=optax.adam(0.03), steps=500, tolerance=None
    )
    assert (found.status, found.steps) == (core.Status.OK, 500)
    missed = np.var(network(found.params, held_out) - truth(held_out))
    assert missed < 0.05 * np.var(truth(held_out))


@slow
def test_simex_without_the_level_zero_gives_no_number():
    design = core.design("left-truncated", TIME, EVENT, ENTRY)
    normals = np.random.default_rng(0).standard_normal((2, *X.shape))
    arguments = PH, design, X, core.MeasurementError(0.1 * np.eye(3)), normals
    assert np.isfinite(core.simex(*arguments, zetas=(0.0, 1.0, 2.0)).coef).all()
    assert np.isnan(core.simex(*arguments, zetas=(0.5, 1.0, 2.0)).coef).all()
