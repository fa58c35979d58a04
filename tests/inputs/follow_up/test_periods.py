"""Effects by period."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, REGISTRY, assert_same, fit, influence_check, public

import jaxlbs
from jaxlbs.errors import held_warnings

CUT, PERIODS = 24, {"periods": {"x1": [24]}}
EARLY = REGISTRY[REGISTRY["entry"] < CUT].assign(late=0)
EARLY = EARLY.assign(
    time=EARLY["time"].clip(upper=CUT), event=EARLY["event"] * (EARLY["time"] <= CUT)
)
LATE = REGISTRY[REGISTRY["time"] > CUT].assign(late=1, entry=lambda d: d["entry"].clip(CUT))
BY_HAND, TERMS = pd.concat([EARLY, LATE]), "I(x1 * (1 - late)) + I(x1 * late) + group"


def test_it_matches_r():
    options = {"event": "status", "periods": {"karno": [90, 180]}}
    found = fit(public("veteran.csv"), "trt + karno", "right-censored", **options)
    assert list(found.coef.index) == ["trt", "karno (0, 90]", "karno (90, 180]", "karno (180, inf)"]
    assert_allclose(found.coef, [-0.01519312, -0.048645, 0.00813084, -0.00877027], atol=1e-7)
    assert_allclose(found.se, [0.19227705, 0.00627542, 0.01157989, 0.01353014], rtol=1e-5)
    assert (found.n, len(found.martingale_residuals())) == (137, 137)
    alike = found.wald_test([[0, 1, -1, 0], [0, 1, 0, -1]])
    assert_allclose(
        found.test_terms().loc["karno: periods alike"], [alike.statistic, 2, alike.p_value]
    )
    ratios = found.contrast({"karno": 60}, {"karno": 50})
    assert_allclose(ratios["estimate"], 10 * found.coef[1:])
    assert list(ratios["period"]) == ["(0, 90]", "(90, 180]", "(180, inf)"]


@pytest.mark.parametrize("options", [{}, {"model": "po", "strata": "site", "weights": "weight"}])
@pytest.mark.slow
def test_it_is_the_fit_to_rows_cut_by_hand_and_predicts_along_them(options):
    ours, theirs = (
        fit(REGISTRY, "x1 + group", **PERIODS, **options),
        fit(BY_HAND, TERMS, subject="id", **options),
    )
    assert_same(ours, theirs, 1e-7)
    assert_allclose(
        ours.influence_residuals(), theirs.influence_residuals().sort_index(), atol=1e-8
    )
    new, shown = {"x1": 0.7, "group": 1, "site": 0}, ["survival", "lower", "upper"]
    along = theirs.predict_survival(new | {"late": [0, 1], "at": [0, CUT]}, [20, 30], path="at")
    assert_allclose(ours.predict_survival(new, [20, 30])[shown], along[shown], atol=1e-7)
    assert_allclose(
        ours.predict_survival(new | {"at": 0}, [20, 30], path="at")[shown], along[shown], atol=1e-7
    )
    assert ours.performance([5]).concordance == pytest.approx(theirs.performance([5]).concordance)


def test_the_standardised_curve_is_the_mean_of_the_subjects_and_has_its_influences():
    found = fit(COHORT, "x1 + group", **PERIODS)
    each = found.predict_survival(COHORT, [30], given=15)["survival"]
    whole = found.standardised_survival([30], given=15, population="cohort")
    assert whole["survival"][0] == pytest.approx(each.mean())
    influence_check(COHORT, "x1 + group", periods={"x1": [14]})


@pytest.mark.parametrize(
    "options",
    [
        {"correction": "conditional-score"},
        {"correction": "calibration"},
        {"draws": 8, "extrapolant": "cubic"},
        {"correction": "likelihood"},
    ],
)
@pytest.mark.slow
def test_every_correction_takes_one_measurement_through_the_periods(options, tmp_path):
    rng, n = np.random.default_rng(0), 6000
    x, spent, entry = rng.normal(5, 1, n), rng.exponential(size=n), rng.uniform(0, 0.4, n)
    early, late = np.exp(0.6 * (x - 5)), 2 * np.exp(-0.3 * (x - 5))
    time = np.where(spent < early / 2, spent / early, 0.5 + (spent - early / 2) / late)
    time = np.ceil(time * 500) / 500  # a prediction's time grows with the distinct event times
    data = pd.DataFrame({"w": x + rng.normal(0, 0.6, n), "entry": entry, "time": time, "event": 1})
    found = fit(
        data[time > entry][:4000], "w", periods={"w": 0.5}, error_var={"w": 0.36}, **options
    )
    assert (np.abs(found.coef - [0.6, -0.3]) < 3 * found.se).all()
    assert (np.abs(found.naive.coef - [0.6, -0.3]) > 3 * found.naive.se).all()
    assert_allclose(found.error_derivative()["w"] > 0, [True, False])
    found.save(tmp_path / "fit")
    with held_warnings():
        curve = jaxlbs.load(tmp_path / "fit").predict_survival({"w": 6}, [0.5, 1])["survival"]
    assert_allclose(curve, np.exp(-np.cumsum([np.exp(0.6) / 2, np.exp(-0.3)])), atol=0.04)


@pytest.mark.parametrize("correction", [None, "calibration"])
def test_under_ph_nothing_depends_on_where_a_term_is_zero(correction):
    error = {"error_var": {"x1": 0.1}, "correction": correction} if correction else {}
    near, far = (fit(COHORT.eval(f"x1 = x1 + {by}"), "x1", **PERIODS, **error) for by in (0, 2000))
    assert_same(near, far, 1e-7)
    assert_allclose(
        near.predict_survival({"x1": 1}, [20, 30]).astype(float),
        far.predict_survival({"x1": 2001}, [20, 30]).astype(float),
        atol=1e-7,
    )


def test_a_length_biased_cohort_is_fitted_given_entry_and_an_origin_that_matters_is_named():
    assert_same(fit(design="right-censored", entry="entry", **PERIODS), fit(**PERIODS))
    said = fit(design="right-censored", entry="entry", sampling="length-biased", **PERIODS).warnings
    assert "fitted given entry" in said[0]
    assert "'x2' never is" in " ".join(fit(model="po", periods={"x2": CUT}).warnings)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"periods": {"x1": [24, 900]}}, r"'x1 \(900, inf\)' has no events"),
        ({"periods": {"x3": [24]}}, "no term 'x3'"),
        ({"periods": {"x1": [0, 24]}}, "different times after 0"),
        ({"periods": [24]}, "must name its terms"),
        (PERIODS | {"design": "composite"}, "take no estimator"),
    ],
)
def test_bad_requests(options, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        fit(**options)
