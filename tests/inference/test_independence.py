"""The test of independent entry."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import REGISTRY, fit

import jaxlbs
from jaxlbs import core


@pytest.mark.parametrize("r", [0, 1])
def test_it_is_the_score_with_its_sandwich_by_autodiff(r, x64):
    named = {"weights": "weight", "strata": "site", "cluster": "family", "offset": "shift"}
    result = fit(REGISTRY.eval("family = id % 31"), model=r, **named)
    cohort, design = result._state.cohort, result._state.design
    x, law = jnp.asarray(cohort.x - cohort.centre), core.logarithmic(r)

    def score(weights):
        coef = core.solve(law, design, x, weights, offset=jnp.asarray(cohort.offset)).coef
        residuals = core.residuals(law, design, x @ coef + cohort.offset, weights)
        return (residuals.martingale @ cohort.entry)[None]

    weights = jnp.asarray(cohort.weights)
    variance = core.sandwich(core.influence(score, weights), jnp.asarray(cohort.cluster))
    np.testing.assert_allclose(result.independence.z, score(weights) / variance[0] ** 0.5, 1e-3)


def test_dependent_entry_is_warned_of_and_the_cure_silences_it():
    rng = np.random.default_rng(0)
    x, entry = rng.normal(size=600), rng.random(600)
    data = {
        "x": x,
        "entry": entry,
        "time": entry + rng.exponential(np.exp(-x - 1.5 * entry)),
        "event": np.ones(600),
    }
    result = fit(data, "x")
    assert result.independence.z > 4
    assert any("those who entered later fail sooner" in one for one in result.warnings)
    assert f"of entry and survival, z = {result.independence.z:.2f}" in str(result)
    assert result.to_dict()["independence"]["p_value"] == result.independence.p_value
    assert fit(data, "x + entry").independence is None
    assert fit(data | {"entry": 0 * entry}, "x").independence is None


def test_other_designs_have_none_and_a_corrected_fit_has_the_naive_one(corrected, plain):
    assert fit(jaxlbs.simulate(200), "x1", "weighted").independence is None
    assert corrected.independence.z == pytest.approx(plain.independence.z)
