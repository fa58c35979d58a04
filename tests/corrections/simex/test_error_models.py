"""Each way of stating the error, through the whole fit."""

import literal
import numpy as np
import pandas as pd
import pytest
from support import COHORT, NOISE, arrays, assert_same, fit, influence_check, public

import jaxlbs
from jaxlbs.corrections.simex.pseudo_data import PseudoErrors
from jaxlbs.execution.packing import pack

_RNG = np.random.default_rng(0)
N = len(COHORT)
DATA = COHORT.assign(
    first=COHORT["x1"] + _RNG.normal(0, 0.3, N),
    second=(COHORT["x1"] + _RNG.normal(0, 0.3, N)).where(_RNG.random(N) < 0.6),
    true=(COHORT["x1"] + _RNG.normal(0, 0.3, N)).where(_RNG.random(N) < 0.4),
    sd=_RNG.uniform(0, 0.5, N),
)
EXTERNAL = pd.DataFrame({"true": _RNG.normal(size=30)}).eval("x1 = true + 0.3 * sin(40 * true)")
FEW = {"draws": 4, "zetas": (0, 1, 2)}
MATRIX = pd.DataFrame([[0.9, 0.2], [0.1, 0.8]])


@pytest.mark.parametrize(
    ("formula", "error"),
    [
        ("x1 + x2 + group", {"reliability": {"x1": 0.8}}),
        ("m + x2 + group", {"repeats": {"m": ["first", "second"]}}),
        ("x1 + x2 + group", {"validation": {"x1": "true"}}),
        (
            "x1 + x2 + group",
            {"validation": {"x1": "true"}, "error_model": "linear", "extrapolant": "auto"},
        ),
        ("x1 * group", {"validation": {"x1": "true"}, "error_model": "linear"}),
        ("x1 + I(x1**2) + x1:group", {"reliability": {"x1": 0.8}}),
    ],
)
@pytest.mark.slow
def test_influences_include_the_estimation_of_the_error(formula, error):
    influence_check(DATA, formula, **error, **FEW)


def test_an_external_sample_adds_its_own_variance():
    estimated = fit(validation={"x1": "true"}, validation_data=EXTERNAL, **FEW)
    errors = (EXTERNAL["x1"] - EXTERNAL["true"]).to_numpy()
    variance = errors.var(ddof=1)
    known, above, below = (fit(error_var={"x1": variance + h}, **FEW) for h in (0, 1e-5, -1e-5))
    np.testing.assert_allclose(estimated.coef, known.coef, rtol=1e-9)
    influence = ((errors - errors.mean()) ** 2 * 30 / 29 - variance) / 30
    added = ((above.coef - below.coef) / 2e-5) ** 2 * (influence @ influence)
    np.testing.assert_allclose(estimated.se**2 - known.se**2, added, rtol=1e-5)


def test_the_naive_fit_knows_nothing_of_an_external_sample():
    naive = fit(validation={"x1": "true"}, validation_data=EXTERNAL, **FEW).naive
    for band in (False, True):
        found, expected = (one.standardised_survival([20], band=band) for one in (naive, fit()))
        pd.testing.assert_frame_equal(found, expected)


def test_noise_goes_on_the_raw_variable_and_terms_are_rebuilt():
    entry, time, event, _ = arrays()
    formula, options = "x1 + I(x1**2) + log(x2):group", {"zetas": (0, 1), "extrapolant": "linear"}
    result = fit(COHORT, formula, error_var={"x1": 0.09, "x2": 25}, noise=NOISE, **options)
    refits = []
    for x1, x2 in (COHORT[["x1", "x2"]].to_numpy() + NOISE).swapaxes(1, 2):
        x = np.column_stack([x1, x1**2, np.log(x2) * COHORT["group"]])
        refits.append(literal.solve(entry, time, event, x, r=0, design="left-truncated")[0])
    np.testing.assert_allclose(result.curve.loc[1.0], np.mean(refits, axis=0), atol=1e-8)


def test_rebuilt_terms_get_the_same_draws_as_plain_ones():
    error = {"error_var": {"x1": 0.09, "x2": 25}, **FEW}
    assert_same(fit(COHORT, "I(x1) + I(x2) + group", **error), fit(**error))


def test_each_row_gets_its_own_error():
    cohort = fit(DATA, error_sd={"x1": "sd"}, **FEW)._state.cohort
    packed = pack(cohort, 0, "float64", False)
    moved = packed.data.error.perturb(
        np.zeros_like(packed.data.x), np.ones((len(packed.data.x), 1)), 1.0
    )
    shifts = (np.asarray(moved) @ np.linalg.inv(packed.basis))[:N]
    np.testing.assert_allclose(shifts[:, 0], DATA["sd"].to_numpy()[cohort.rows], atol=1e-5)
    assert_same(
        fit(DATA.assign(sd=0.3), error_sd={"x1": "sd"}, **FEW), fit(error_var={"x1": 0.09}, **FEW)
    )


def test_categories_are_misclassified_by_powers_of_the_matrix():
    cohort = fit(misclassification={"group": MATRIX}, **FEW)._state.cohort
    packed = pack(cohort, 0, "float64", False)
    x = PseudoErrors(cohort, packed, 0, 2.0)._rebuilt(np.arange(600), np.array([0.5, 2.0]))["terms"]
    ones = (x @ np.linalg.inv(packed.basis) + cohort.centre)[:, :, :N, 2]
    rates = [ones[:, :, cohort.x[:, 2] == level].mean(axis=(1, 2)) for level in (0, 1)]
    kept = 0.7 ** np.array([0.5, 2.0])  # the matrix's eigenvalue; its steady share of ones is 1/3
    np.testing.assert_allclose(rates, [(1 - kept) / 3, (1 + 2 * kept) / 3], atol=0.012)


def test_no_misclassification_is_the_naive_fit():
    result = fit(
        COHORT, "x1 + x2 + C(group)", misclassification={"group": pd.DataFrame(np.eye(2))}, **FEW
    )
    assert_same(result, fit())


def test_pseudo_errors_outside_a_transforms_domain_are_refused():
    positive = COHORT.assign(x1=np.exp(COHORT["x1"]))
    with pytest.raises(jaxlbs.DataError, match="log"):
        fit(positive, "log(x1) + x2 + group", error_var={"x1": 0.2}, **FEW)


def test_repeated_blood_pressure():
    options = {"time": "t", "event": "d", "repeats": {"sbp": ["sbp1", "sbp2"]}, "draws": 20}
    data = public("nhanes_survival.csv")
    result = fit(data, "sbp + sex + age", "right-censored", **options)
    pooled = ((data["sbp1"] - data["sbp2"]) ** 2).mean() / 2
    assert result._state.cohort.additive.cov[0, 0] == pytest.approx(pooled)
    assert any("'sbp1' differs from 'sbp2' by +0.182" in doubt for doubt in result.warnings)
    assert result.coef["sbp"] > result.naive.coef["sbp"] > 0


def test_shrub_widths_need_no_entry_column():
    data = public("shrub.csv").assign(entry=0.0, event=1).rename(columns={"Width": "time"})
    result = jaxlbs.fit(
        data, "Height + Stems", time="time", event="event", sampling="length-biased"
    )
    expected = literal.solve(*arrays(data, ["Height", "Stems"]), r=0, design="weighted")[0]
    np.testing.assert_allclose(result.coef, expected, atol=1e-8)
