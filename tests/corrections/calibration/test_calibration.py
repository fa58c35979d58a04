"""Regression calibration."""

import numpy as np
import pandas as pd
import pytest
from support import REGISTRY, assert_same, fit, influence_check, public

import jaxlbs
from jaxlbs.corrections.calibration.frailty import score_bias

_RNG, N = np.random.default_rng(0), len(REGISTRY)
DATA = REGISTRY.assign(
    again=(REGISTRY["x1"] + _RNG.normal(0, 0.4, N)).where(_RNG.random(N) < 0.6),
    true=(REGISTRY["x1"] + _RNG.normal(0, 0.3, N)).where(_RNG.random(N) < 0.5),
    true_arm=REGISTRY["arm"]
    .where(_RNG.random(N) < 0.9, _RNG.choice(list("abc"), N))
    .where(_RNG.random(N) < 0.6),
    hint=REGISTRY["x1"] + _RNG.normal(0, 2, N),
)
OUTSIDE = DATA.dropna(subset="true")
pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")


def calibrated(data=DATA, *arguments, **options):
    return fit(data, *arguments, correction="calibration", **options)


def predicted(sample, outcome, columns, rows=DATA):
    def design(frame):
        return np.column_stack([np.ones(len(frame)), frame[columns].astype(float)])

    return design(rows) @ np.linalg.lstsq(design(sample), sample[outcome])[0]


def test_a_stated_variance_gives_the_best_linear_predictor():
    mean = predicted(DATA, "x1", ["x2", "group"])
    reliability = 1 - 0.2 / (DATA["x1"] - mean).var(ddof=3)
    by_hand = fit(DATA.assign(x1=mean + reliability * (DATA["x1"] - mean)))
    np.testing.assert_allclose(calibrated(error_var={"x1": 0.2}).coef, by_hand.coef, rtol=1e-8)


def test_validation_gives_least_squares_with_any_further_predictors():
    expected = predicted(OUTSIDE, "true", ["x1", "x2", "group", "hint"])
    options = {"validation": {"x1": "true"}, "calibration_predictors": "hint"}
    inside = fit(DATA.assign(x1=DATA["true"].fillna(pd.Series(expected))))
    np.testing.assert_allclose(calibrated(**options).coef, inside.coef, rtol=1e-8)
    assert_same(calibrated(**options), calibrated(**options, error_model="linear"), 1e-7)
    outside = calibrated(**options, validation_data=OUTSIDE)
    np.testing.assert_allclose(outside.coef, fit(DATA.assign(x1=expected)).coef, rtol=1e-8)
    assert "further predictors: hint" in str(outside)


def test_an_external_sample_adds_the_spread_of_its_own_jackknife():
    options = {"validation": {"x1": "true"}}
    whole = calibrated(**options, validation_data=OUTSIDE)
    held = fit(DATA.assign(x1=predicted(OUTSIDE, "true", ["x1", "x2", "group"])))
    without = (predicted(OUTSIDE.drop(i), "true", ["x1", "x2", "group"]) for i in OUTSIDE.index)
    spread = sum((fit(DATA.assign(x1=x)).coef - held.coef) ** 2 for x in without)
    np.testing.assert_allclose(whole.se**2 - held.se**2, spread, rtol=0.35)
    bare = calibrated(**options, validation_data=OUTSIDE[["x1", "true"]])
    variance = (OUTSIDE["x1"] - OUTSIDE["true"]).var()
    np.testing.assert_allclose(bare.coef, calibrated(error_var={"x1": variance}).coef)
    assert any("There is no column 'x2'" in message for message in bare.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "m + x2", "repeats": {"m": ["x1", "again"]}, "reliability": {"x2": 0.9}},
        {
            "covariates": "x1 * group",
            "validation": {"x1": "true"},
            "calibration_predictors": "hint",
        },
        {"validation": {"x1": "true"}, "error_var": {"x2": 20}, "model": "po"}
        | {"design": "weighted", "strata": "site"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_influences_hold_the_calibration(options):
    influence_check(DATA, correction="calibration", **options)


@pytest.mark.slow
def test_the_sandwich_agrees_with_a_bootstrap_of_the_whole_procedure():
    data = jaxlbs.simulate(400, error_var=1).eval("true = x1.where(index % 5 == 0)")
    options = {"covariates": "w1 + x2", "validation": {"w1": "true"}}
    whole, own = calibrated(data, **options), calibrated(data, **options, variance="bootstrap")
    again = [
        calibrated(data.sample(frac=1, replace=True, random_state=i), **options).coef
        for i in range(300)
    ]
    np.testing.assert_allclose([whole.se, own.se], [np.std(again, axis=0)] * 2, rtol=0.2)


def test_a_category_is_replaced_by_its_chances():
    result = calibrated(DATA, "x1 + arm", validation={"arm": "true_arm"})
    data = DATA.assign(b=DATA["arm"] == "b", c=DATA["arm"] == "c")
    seen, columns = data["true_arm"].notna(), {}
    for label in "bc":
        true = 1.0 * (data["true_arm"] == label)
        expected = predicted(data.assign(true=true)[seen], "true", ["x1", "b", "c"], data)
        columns[label] = true.where(seen, expected)
    np.testing.assert_allclose(result.coef, fit(data.assign(**columns), "x1 + b + c").coef)


def test_the_derivative_in_the_error_variance():
    below, at, above = (calibrated(error_var={"x1": 0.2 + h}) for h in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(at.error_derivative()["x1"], (above.coef - below.coef) / 2e-5, 1e-5)
    with pytest.raises(jaxlbs.DataError, match="does not use the error variance"):
        calibrated(validation={"x1": "true"}).tipping_point("x1")


@pytest.mark.slow
def test_with_rare_events_it_is_right_about_survival_too_and_else_it_warns():
    rng = np.random.default_rng(0)
    x, error = rng.normal(size=(2, 100_000))
    failure = rng.exponential(np.exp(-0.8 * x))

    def until(end):
        data = {"w": x + error, "time": failure.clip(max=end), "event": failure < end}
        return calibrated(data, "w", "right-censored", error_var={"w": 1})

    rare, common = until(0.02), until(5)
    assert abs(rare.coef["w"] - 0.8) < 3 * rare.se["w"]
    height = rare.transformation([0.02]).iloc[0]  # without the frailty taken out it is 0.16 higher
    assert abs(height["H"] - np.log(0.02)) < 3 * height["se"] < 0.12
    assert [
        any("too large for calibration" in w for w in own.warnings) for own in (rare, common)
    ] == [False, True]
    assert common.coef["w"] < 0.8 * 0.95


def test_an_interaction_biases_its_exact_term_even_with_rare_events_and_that_is_said():
    rng = np.random.default_rng(0)
    (x, error), group = rng.normal(size=(2, 100_000)), rng.integers(2, size=100_000)
    failure = rng.exponential(np.exp(-0.8 * x * group))
    data = {"w": x + error, "g": group, "time": failure.clip(max=0.02), "event": failure < 0.02}
    found = calibrated(data, "w * g", "right-censored", error_var={"w": 1})
    assert abs(found.coef["g"] - 0.16) < 3 * found.se["g"] < 0.16  # half of 0.8² Var(x | w), not 0
    assert any("coefficient of 'g' too high by about 0.1" in w for w in found.warnings)


def test_keogh_and_bartletts_blood_pressure():
    """They report 0.085 and 0.114; the manual accounts for the last 0.002."""
    data = public("nhanes_survival.csv").dropna(subset="sbp1")
    options = {"time": "t", "event": "d", "repeats": {"sbp": ["sbp1", "sbp2"]}}
    result = calibrated(data, "sbp + sex + age + smoke + diabetes", "right-censored", **options)
    assert result.naive.coef["sbp"] == pytest.approx(0.085, abs=5e-4)
    assert result.coef["sbp"] == pytest.approx(0.114, abs=2.5e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_var": {"x1": 0.1}, "draws": 9}, "Calibration simulates nothing.*draws"),
        ({"covariates": "I(x1**2)", "error_var": {"x1": 0.1}}, r"'I\(x1 \*\* 2\)' is not"),
        ({"covariates": "x1 * x2", "error_var": {"x1": 0.1, "x2": 1}}, "'x1:x2' is not"),
        ({"misclassification": {"group": pd.DataFrame(np.eye(2))}}, "stated misclassification"),
        ({"error_var": {"x1": 0.1}, "error_model": "berkson"}, "already the true one's mean"),
        ({"validation": {"x1": "true"}, "validation_data": OUTSIDE[:4]}, "from 4 validated rows"),
        ({"validation": {"x1": "cases"}}, "depends on the outcome, as in a case-cohort"),
        ({"error_var": {"x1": 0.1}, "calibration_predictors": "time"}, "is the outcome"),
        ({"error_var": {"x1": 0.1}, "calibration_predictors": "copy"}, "no variance of their own"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    data = DATA.assign(
        cases=DATA["hint"].where(DATA["event"] == 1) / 9 + DATA["x1"], copy=DATA["x1"]
    )
    with pytest.raises(jaxlbs.DataError, match=message):
        calibrated(data, **options)


@pytest.mark.parametrize(("r", "noise"), [(0, 1), (1, 3)])
def test_a_frailty_shrinks_a_score_by_its_share_of_the_noise_when_all_fail(r, noise):
    lost, _ = score_bias(r, np.array([-1.0, 1]), np.full(2, 0.6), 1.0, np.ones(2))
    assert lost == pytest.approx(1 - np.sqrt(noise / (noise + 0.6)))
