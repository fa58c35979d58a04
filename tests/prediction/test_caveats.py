"""Requests for predictions that do not mean what they say."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, fit

import jaxlbs
from jaxlbs.prediction import predictor

NEW = {"x1": [0.5], "x2": 125, "group": 1}
pytestmark = pytest.mark.filterwarnings("ignore:Nobody:jaxlbs.FitWarning")


def kaplan_meier(data, times):
    factors = {
        t: 1 - (data["event"] * (data["time"] == t)).sum() / data.eval("entry < @t <= time").sum()
        for t in data["time"][data["event"] == 1]
    }
    return [np.prod([value for t, value in factors.items() if t <= end]) for end in times]


@pytest.mark.parametrize("options", [{}, {"ties": "efron"}, {"model": "po"}], ids=str)
def test_the_product_limit_is_kaplan_and_meiers_curve(options):
    curve, times = fit(covariates=(), **options), [10, 20, 30, 45]
    found = curve.predict_survival(times=times, product_limit=True)
    assert_allclose(found["survival"], expected := kaplan_meier(COHORT, times), atol=1e-9)
    assert found.eval("lower < survival < upper").all()
    later = curve.predict_survival(times=times[1:], given=10, product_limit=True)
    assert_allclose(later["survival"], np.divide(expected[1:], expected[0]), atol=1e-9)
    with pytest.raises(jaxlbs.DataError, match="has no covariates"):
        fit().predict_survival(NEW, product_limit=True)


def test_the_product_limit_has_greenwoods_error():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": rng.geometric(0.4, 1000), "event": 1})
    found = fit(data, (), "right-censored").predict_survival(times=[2], product_limit=True)
    share = (data["time"] > 2).mean()
    width = 2 * 1.96 * np.sqrt(share * (1 - share) / 1000)
    assert (found["upper"] - found["lower"]).item() == pytest.approx(width, rel=0.01)


def test_a_curve_on_heavily_tied_times_points_to_the_product_limit():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"time": rng.geometric(0.4, 300), "event": 1})
    with pytest.warns(jaxlbs.FitWarning, match="heavily tied.*product_limit"):
        fit(data, (), "right-censored").predict_quantile()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(data, (), "right-censored").predict_survival(product_limit=True)
        fit(data[:20].eval("time = time + index / 50"), (), "right-censored").predict_survival()


def test_the_fits_own_entry_column_is_read_on_the_fits_clock():
    moved = fit(origin=4)
    expected = moved.predict_survival(NEW, [15, 20], given=11 - 4)
    assert moved.predict_survival(NEW | {"entry": 11}, [15, 20], given="entry").equals(expected)
    assert moved.predict_survival(NEW | {"other": 7}, [15, 20], given="other").equals(expected)
    along = moved.predict_survival(NEW | {"entry": 11}, [15, 20], path="entry")
    assert_allclose(along["survival"], expected["survival"])
    years = fit(COHORT.eval("born = 1900\nentry = entry + 1900\ntime = time + 1900"), onset="born")
    found = years.predict_survival(NEW | {"born": 1950, "entry": 1961}, [20], given="entry")
    assert_allclose(found["survival"], fit().predict_survival(NEW, [20], given=11)["survival"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.predict_survival(NEW | {"x2": 900}, [20]), "'x2' has 900 in row 0, far"),
        (lambda f: f.predict_quantile(NEW | {"x2": 0}), "'x2' has 0 in row 0, far"),
        (lambda f: f.standardised_survival([20], at={"x2": 1.25}), "'x2' to 1.25, far"),
        (lambda f: f.predict_survival(NEW, [3, 5], given=12), "count from the origin"),
        (lambda f: f.standardised_survival([3, 5], given=12), "count from the origin"),
    ],
)
def test_a_doubtful_request_is_warned_of(plain, call, message):
    with pytest.warns(jaxlbs.FitWarning) as caught:
        call(plain)
    assert any(message in str(one.message) for one in caught)


def test_a_curve_that_rests_on_one_subject_says_so_until_it_is_passed():
    data = COHORT.eval("entry = entry + 30\ntime = time + 30")
    data.loc[0, ["entry", "time", "event"]] = 0, 30, 1
    with pytest.warns(jaxlbs.FitWarning, match="only 1 subject"):
        (curve := fit(data, ())).predict_survival(times=[30, 35])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve.predict_survival(times=[60], given=45)
    assert not any("only 1 subject" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    "times", [20, [10, 20], np.arange(5.0), pd.Series([10, 20])], ids=lambda v: type(v).__name__
)
def test_times_in_the_place_of_new_rows_are_refused(plain, times):
    with pytest.raises(jaxlbs.DataError, match="write times="):
        plain.predict_survival(times)


def test_new_rows_that_hold_repeats_are_told_what_to_give():
    data = COHORT.assign(again=COHORT["x1"] + np.sin(COHORT.index) / 3)
    found = fit(data, "m + x2", repeats={"m": ["x1", "again"]}, correction="calibration")
    with pytest.raises(jaxlbs.DataError, match="Add a column 'm' with the true values"):
        found.predict_survival(data)


@pytest.mark.parametrize("shift", [400, -5000])
def test_a_constant_in_the_offset_changes_no_prediction(shift):
    def predictions(shift):
        found, new = fit(COHORT.assign(o=shift + COHORT["x1"]), offset="o"), NEW | {"o": shift}
        return pd.concat([found.predict_survival(new, [20]), found.standardised_survival([20])])

    assert_allclose(*(predictions(own)[["survival", "lower"]] for own in (0, shift)), atol=1e-8)


@pytest.mark.parametrize("most", [10**6, 0], ids=["exact limits", "interpolated limits"])
def test_a_picture_has_every_step(monkeypatch, most):
    monkeypatch.setattr(predictor, "KEPT_CELLS", most)
    data, new = jaxlbs.simulate(300), {"x1": 0, "x2": 0}
    found = fit(data, "x1 + x2")
    times, drawn = found.plot_survival(new).lines[0].get_data()
    assert_allclose(times, [data["entry"].min(), *np.unique(data["time"][data["event"] == 1])])
    assert_allclose(drawn, found.predict_survival(new, times)["survival"])
