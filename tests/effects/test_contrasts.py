"""Ratios between values, tests of terms, and their pictures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, REGISTRY, fit, public

import jaxlbs
from jaxlbs.effects.over_time import over_time

SQUARE = "x1 + I(x1**2) + x2 * group + arm"


@pytest.fixture(scope="module")
def square():
    return fit(REGISTRY, SQUARE)


def test_a_contrast_is_the_difference_of_the_terms(square):
    found = square.contrast({"x1": [1.5, 0.5], "arm": "c"}, {"x1": 0.5, "arm": "c"}, level=0.9)
    test = square.wald_test({"x1": 1, "I(x1**2)": 2}, level=0.9).table.iloc[0]
    ratios = np.exp(test[["estimate", "lower", "upper"]])
    assert_allclose(found, [[0, test["estimate"], test["se"], *ratios], [1, 0, 0, 1, 1, 1]])
    within = square.contrast({"group": 1, "x2": 100}, {"group": 0})["estimate"][0]
    assert within == pytest.approx(square.coef["group"] + 100 * square.coef["x2:group"])
    with pytest.warns(jaxlbs.FitWarning, match=f"held at x2 = {COHORT['x2'].median():g}"):
        square.contrast({"group": 1}, {"group": 0})


def test_nothing_depends_on_the_basis(square):
    other = fit(REGISTRY, SQUARE.replace("x1 + I(x1**2)", "poly(x1, 2)"))
    assert_allclose(*(own.contrast({"x1": [-1, 2]}, {"x1": 0}) for own in (square, other)), 1e-6)
    tests = other.test_terms()
    assert_allclose(tests.loc["x1: bend"], square.test_terms().loc["I(x1 ** 2)"], 1e-6)
    askew = fit(REGISTRY, SQUARE.replace("x1 + I(x1**2)", "I(x1 + x1**2) + I(9 * x1**2 - x1)"))
    assert_allclose(askew.test_terms().loc["x1: bend"], tests.loc["x1: bend"], 1e-6)
    assert tests["df"].to_dict() == {
        "poly(x1, 2)": 2,
        "x1: bend": 1,
        "x2": 1,
        "group": 1,
        "arm": 2,
        "x2:group": 1,
    }
    assert tests.loc["arm", "p_value"] == other.wald_test("arm").p_value


@pytest.mark.parametrize(
    ("new", "reference", "said"),
    [
        ({"x1": 0}, {"x1": 9}, "reference sets 'x1' to 9, outside the cohort's range"),
        ({"x3": 0}, {"x1": 0}, "no variable 'x3'"),
        (pd.DataFrame({"x3": [0]}), {"x1": 0}, "must set variables of the formula"),
        ({"arm": "d"}, {"arm": "a"}, "category that the fit has not seen"),
        ({"x1": [0, 1, 2]}, {"x1": [0, 1]}, "`reference` has 2 rows"),
    ],
)
def test_bad_requests(square, new, reference, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        square.contrast(new, reference)


def test_the_curve_is_the_contrast_with_the_naive_one_beside_it(corrected):
    ax = corrected.plot_effect("x1", 0.5)
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    for label, own in {"naive": corrected.naive, "corrected": corrected}.items():
        assert_allclose(
            lines[label][1], own.contrast({"x1": lines[label][0]}, {"x1": 0.5})["ratio"]
        )
    assert ax.get_yscale() == "log"
    assert len(ax.patches) == 1


def test_the_forest_shows_ratios_per_a_step_with_the_reference_category(square):
    ax = square.plot_coefficients(ratios=True, per={"x2": 10})
    labels = [label.get_text() for label in ax.get_yticklabels()]
    drawn = next(line for line in ax.lines if line.get_label() == "estimate")
    ratios = {labels[int(row)]: ratio for ratio, row in drawn.get_xydata()}
    assert ratios["x2, per 10"] == pytest.approx(np.exp(10 * square.coef["x2"]))
    assert ratios["arm[T.b]"] == pytest.approx(np.exp(square.coef["arm[T.b]"]))
    assert labels[labels.index("arm[T.b]") - 1] == "arm = a (reference)"
    with pytest.raises(jaxlbs.DataError, match="no one ratio for a step"):
        square.plot_coefficients(per={"x1": 2})


def test_residuals_in_time_are_schoenfelds_and_show_an_effect_that_fades():
    data = public("veteran.csv")
    found = fit(data, "trt + karno", "right-censored", event="status")
    x, failed = data[["trt", "karno"]].to_numpy(float), data[data["status"] == 1]
    shares = np.exp(x @ found.coef) * (data["time"].to_numpy() >= failed[["time"]].to_numpy())
    means = shares @ x / shares.sum(axis=1, keepdims=True)
    cov = np.mean([np.cov(x.T, aweights=own, ddof=0) for own in shares], axis=0)
    scaled = (x[failed.index] - means) @ np.linalg.inv(cov) + found.coef.to_numpy()
    ours = over_time(found._state, 0.95)
    theirs = pd.DataFrame(scaled, failed["time"]).groupby(level=0).sum()
    assert_allclose(ours.residuals.groupby(level=0).sum(), theirs, atol=1e-6)
    karno, reach = ours.smooth["karno"], ours.reach["karno"]
    assert (karno + reach).iloc[20] < -0.03 < (karno - reach).iloc[-30]
    assert len(found.plot_over_time().figure.axes) == 2
    with pytest.warns(jaxlbs.FitWarning, match="most clearly for 'karno'.*plot_over_time.*periods"):
        found.test_model()


def test_under_proportional_odds_a_residual_is_scaled_by_the_slope_of_the_log_hazard():
    found = fit(COHORT, "x1", "right-censored", model="po")
    x, failed = COHORT["x1"].to_numpy(), COHORT[COHORT["event"] == 1]
    heights = found.transformation(failed["time"])[["H"]].to_numpy()
    hazard = 1 / (1 + np.exp(-heights - x * found.coef["x1"]))
    shares = hazard * (COHORT["time"].to_numpy() >= failed[["time"]].to_numpy())
    shares /= shares.sum(axis=1, keepdims=True)
    variance, slope = np.mean(shares @ x**2 - (shares @ x) ** 2), np.sum(shares * (1 - hazard), 1)
    scaled = (failed["x1"] - shares @ x) / variance / slope + found.coef["x1"]
    assert_allclose(np.sort(over_time(found._state, 0.95).residuals["x1"]), np.sort(scaled), 1e-6)
