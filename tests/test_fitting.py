"""The options of `fit`, and what its result shows."""

import json
import pickle

import numpy as np
import pytest
from support import ANSWERS, COHORT, NOISE, TERMS, fit

import jaxlbs

ERROR = {"error_var": ANSWERS["error_var"]}
CONDITIONAL = {"correction": "conditional-score"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "cox"}, "'ph', 'po' or a number"),
        ({"model": -1}, "'ph', 'po' or a number"),
        ({"design": "best"}, "`estimator` must be one of"),
        ({"estimator": "composite"}, "length-biased sampling only"),
        ({"variance": "robust"}, "`variance` must be one of"),
        ({"correction": "none"}, "`correction` must be one of"),
        ({"extrapolant": "quad"}, "`extrapolant` must be one of"),
        ({"dtype": "float16"}, "`dtype` must be one of"),
        ({"draws": 0}, "from 1 to 10,000,000"),
        ({"draws": 10**9}, "from 1 to 10,000,000"),
        ({"seed": 1.5}, "`seed` must be a whole number"),
        ({"resamples": 3}, "`resamples` must be a whole number"),
        ({"memory": "4GB"}, "positive number of GB"),
        ({"zetas": (-1, 0, 1)}, "at least 0"),
        ({"zetas": 2}, "list of numbers"),
        ({"zetas": (0, 1, 1, 2)}, "each of them once"),
        ({"zetas": (0, 1), "extrapolant": "quadratic"}, "at least 3 levels"),
        ({"variance": "jackknife"}, "needs a measurement error"),
        ({"variance": "jackknife", "draws": 1, **ERROR}, "at least 2 draws"),
        (CONDITIONAL, "needs a measurement error"),
        ({"model": "po", **CONDITIONAL, **ERROR}, "proportional hazards only"),
        ({"covariates": "x1 * x2", **CONDITIONAL, **ERROR}, "transform or an interaction"),
        ({"noise": NOISE, "draws": 500, **ERROR}, "holds 3 draws"),
        ({"noise": NOISE, "error_var": {"x1": 0.09, "x2": 0}}, "variance is 0"),
    ],
)
def test_unusable_options_are_refused(options, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        fit(**options)


def test_the_composite_estimator_needs_entry_times():
    with pytest.raises(jaxlbs.DataError, match="needs `entry`"):
        fit(COHORT.assign(event=1), design="composite", entry=None, sampling="length-biased")


def test_doubts_are_warned_of_and_reported():
    with pytest.warns(jaxlbs.FitWarning, match="as-printed estimator is biased") as caught:
        result = jaxlbs.fit(
            COHORT, TERMS, time="time", event="event", entry="entry", estimator="as-printed"
        )
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert caught[0].filename == __file__
    assert "as-printed estimator is biased" in str(result)


def test_too_few_draws_are_warned_of():
    assert any("Monte Carlo error" in doubt for doubt in fit(**ERROR, noise=NOISE).warnings)


def test_the_table_and_the_report():
    result = fit(**ERROR, draws=50, model="po")
    row = result.table(0.9).loc["x1"]
    assert row["upper"] == pytest.approx(row["coef"] + 1.6448536 * row["se"])
    assert row["ratio_lower"] == pytest.approx(np.exp(result.conf_int(0.9).loc["x1", "lower"]))
    assert result.table(1 - row["p_value"]).loc["x1", "lower"] == pytest.approx(0, abs=1e-9)
    line = next(line for line in str(result).splitlines() if line.startswith("x1"))
    assert line.split()[1:5] == [f"{row[k]:.6f}" for k in ("naive_coef", "naive_se", "coef", "se")]
    assert "odds ratio" in str(result)
    assert "MC error" in str(result)
    with pytest.raises(jaxlbs.DataError, match="between 0 and 1"):
        result.conf_int(95)


def test_a_fit_cannot_be_changed_by_accident_and_survives_pickling():
    result = fit(**ERROR, draws=4)
    before = json.dumps(result.to_dict())
    for shown in (result.coef, result.cov, result.curve):
        shown.iloc[0] = 0
    copy = pickle.loads(pickle.dumps(result))
    assert json.dumps(copy.to_dict()) == before
    assert copy.transformation([20]).equals(result.transformation([20]))


def test_h_outside_the_events_is_marked():
    result = fit()
    with pytest.warns(jaxlbs.FitWarning, match="outside the range of the events"):
        levels = result.transformation([1, 89, 500])
    assert levels["H"].iloc[0] == -np.inf
    assert levels.iloc[2].equals(levels.iloc[1])
    assert result.transformation()["H"].is_monotonic_increasing
    with pytest.raises(jaxlbs.DataError, match="finite numbers"):
        result.transformation(["soon"])
