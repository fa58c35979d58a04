"""The test of independent entry."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import REGISTRY, fit

import jaxlbs
from jaxlbs import core
from jaxlbs.corrections.naive import root
from jaxlbs.inference import independence


@pytest.mark.parametrize("r", [0, 1])
@pytest.mark.slow
def test_it_is_the_score_with_its_sandwich_by_autodiff(r, x64, monkeypatch):
    named = {"weights": "weight", "strata": "site", "cluster": "family", "offset": "shift"}
    result = fit(REGISTRY.eval("family = id % 31"), model=r, **named)
    cohort, design = result._state.cohort, result._state.design
    x, law = jnp.asarray(cohort.x - cohort.centre), core.logarithmic(r)

    weights, cluster = jnp.asarray(cohort.weights), np.asarray(cohort.cluster)

    def score(weights):
        coef = core.solve(law, design, x, weights, offset=jnp.asarray(cohort.offset)).coef
        residuals = core.residuals(law, design, x @ coef + cohort.offset, weights)
        return jnp.append(coef, residuals.martingale @ cohort.entry)

    *of_coef, own = (np.bincount(cluster, row) for row in core.influence(score, weights).T)
    leverage = np.sum(np.linalg.qr(np.transpose(of_coef))[0] ** 2, axis=1)
    monkeypatch.setattr(independence, "_residuals", nothing_hidden)
    found = independence.independence(cohort, r, *root(result._state))
    np.testing.assert_allclose(
        found.z, score(weights)[-1] / np.sum(own**2 / (1 - leverage)) ** 0.5, 1e-3
    )


def nothing_hidden(*arguments, residuals=independence._residuals):
    residual, hidden, slope = residuals(*arguments)
    return residual, 0 * hidden, slope


@pytest.mark.parametrize("r", [0, 1])
def test_in_matched_pairs_it_is_the_sign_test(r):
    """The residuals of a pair hold half of its variance, and the fitted jump hides the rest."""
    later_fails = np.arange(30) < 20
    data = {"entry": np.tile([0, 1], 30), "time": np.full(60, 2), "pair": np.arange(60) // 2}
    data["event"] = np.column_stack([~later_fails, later_fails]).ravel()
    test = fit(data, None, strata="pair", model=r).independence
    assert test.z == pytest.approx((20 - 10) / 30**0.5, rel=1e-3)
    assert test.p_value == pytest.approx(2 * stats.t(59).sf(test.z))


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
