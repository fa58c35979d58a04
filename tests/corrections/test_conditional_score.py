"""The conditional score, against a literal version with one dense risk set for each failure."""

import literal
import numpy as np
import pytest
from scipy import optimize
from support import ANSWERS, COHORT, NOISE, arrays, assert_same, fit

import jaxlbs
from jaxlbs.inference.bootstrap import Resampling

ERROR = {"x1": 0.04, "x2": 16.0}
VARIANCES = (*ERROR.values(), 0)
CONDITIONAL = {"correction": "conditional-score", "error_var": ERROR}
ENTRY, TIME, EVENT, X = arrays()
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, len(X))
TIMES = np.array(ANSWERS["H_times"])


def literal_conditional(design, weights, variances=VARIANCES):
    """β, then H at TIMES. ``variances`` holds each term's, for all rows or for each."""
    failures = np.flatnonzero(EVENT & (weights > 0))
    mass = weights * literal.risk_matrix(ENTRY, TIME, EVENT, TIME[failures], design, weights).T
    centre, scale = X.mean(axis=0), X.std(axis=0)
    own = failures[:, None] == np.arange(len(X))

    def sums(beta):
        moved = np.broadcast_to(np.multiply(variances, beta), X.shape)
        seen = X - centre + own[..., None] * moved
        hazard = mass * np.exp(seen @ beta - moved @ beta / 2)
        total = hazard.sum(axis=1)
        means = np.einsum("fi,fij->fj", hazard, seen) / total[:, None]
        return weights[failures] @ (seen[own] - means) / scale, total

    beta = optimize.root(lambda b: sums(b / scale)[0], np.full(3, 0.3), tol=1e-14).x / scale
    score, total = sums(beta)
    assert np.abs(score).max() < 1e-9
    cumulative = (TIME[failures] <= TIMES[:, None]) @ (weights[failures] / total)
    return np.concatenate([beta, np.log(cumulative) - centre @ beta])


@pytest.mark.parametrize("design", ["left-truncated", "weighted", "composite"])
@pytest.mark.slow
def test_estimates_and_sandwich_match_the_literal_ones(design):
    result = fit(COHORT.assign(w=WEIGHTS), design=design, weights="w", **CONDITIONAL)
    expected = literal_conditional(design, WEIGHTS)
    influence = literal.weight_influence(lambda w: literal_conditional(design, w), WEIGHTS)
    np.testing.assert_allclose(result.coef, expected[:3], atol=1e-7)
    np.testing.assert_allclose(result.cov, influence[:, :3].T @ influence[:, :3], rtol=1e-5)
    if design == "weighted":
        found = result.transformation(TIMES)
        np.testing.assert_allclose(found["H"], expected[3:], atol=1e-6)
        np.testing.assert_allclose(found["se"], np.linalg.norm(influence[:, 3:], axis=0), rtol=1e-5)


def test_each_row_may_have_its_own_error():
    sd = np.outer(np.linspace(0, 1.3, len(X)), [0.2, 4.0, 0])
    data = COHORT.assign(s1=sd[:, 0], s2=sd[:, 1])
    result = fit(data, correction="conditional-score", error_sd={"x1": "s1", "x2": "s2"})
    expected = literal_conditional("left-truncated", np.ones(len(X)), sd**2)
    np.testing.assert_allclose(result.coef, expected[:3], atol=1e-7)


def test_a_vanishing_error_gives_the_naive_fit():
    result = fit(correction="conditional-score", error_var={"x1": 1e-12, "x2": 1e-12})
    assert_same(result, fit(), 1e-7)
    assert_same(fit(**CONDITIONAL).naive, fit())
    assert "conditional score" in repr(result)


def test_the_bootstrap_solves_it_in_each_resample():
    result = fit(variance="bootstrap", resamples=20, **CONDITIONAL)
    cohort, weights = result._state.cohort, np.zeros(len(X))
    weights[cohort.rows] = Resampling(cohort, 0).counts(0)
    expected = literal_conditional("left-truncated", weights)[:3]
    np.testing.assert_allclose(result._state.estimate.samples[0], expected, atol=1e-7)


def test_no_root_is_an_error():
    with pytest.raises(jaxlbs.ConvergenceError, match="conditional score has no root"):
        fit(correction="conditional-score", reliability={"x1": 0.1, "x2": 0.3})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "po"}, "proportional hazards only"),
        ({"error_var": None}, "needs a measurement error"),
        ({"variance": "jackknife"}, "needs correction 'simex'"),
        ({"noise": NOISE}, "no use for noise"),
        ({"covariates": "x1 * group + x2"}, "inside a transform or an interaction"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        fit(**(CONDITIONAL | options))
