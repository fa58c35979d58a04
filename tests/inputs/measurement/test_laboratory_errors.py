"""Errors as laboratories state them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, assert_same, fit

import jaxlbs

DATA = COHORT.assign(level=np.exp(COHORT["x1"]))
EVERY = [
    {"draws": 8},
    *({"correction": k} for k in ("likelihood", "calibration", "conditional-score")),
]
RNG = np.random.default_rng(0)
STUDY = pd.DataFrame(RNG.normal(size=(60, 1)) + RNG.normal(0, 0.3, (60, 2)), columns=["x1", "b"])


@pytest.mark.parametrize("options", EVERY)
@pytest.mark.slow
def test_each_way_is_the_variance_that_it_stands_for(options):
    plain = fit(DATA, "x1 + group", error_var={"x1": 0.09}, **options)
    assert_same(fit(DATA, "x1 + group", error_sd={"x1": 0.3}, **options), plain)
    assert_same(
        fit(DATA, "np.log( level ) + group", error_var={"log(level)": 0.09}, **options), plain, 1e-6
    )

    sandwich, slope = options | {"variance": "sandwich"}, plain.error_derivative()["x1"]
    known = fit(DATA, "x1 + group", error_var={"x1": 0.09}, **sandwich)
    unsure = fit(DATA, "x1 + group", error_var={"x1": 0.09}, error_var_se={"x1": 0.04}, **sandwich)
    assert_allclose(unsure.coef, plain.coef)
    assert_allclose(unsure.se**2 - known.se**2, (0.04 * slope) ** 2, rtol=1e-5)

    halves = (STUDY["x1"] - STUDY["b"]) ** 2 / 2
    stated = {
        "error_var": {"x1": halves.mean()},
        "error_var_se": {"x1": halves.std(ddof=0) / 60**0.5},
    }
    outside = {"repeats": {"x1": ["x1", "b"]}, "validation_data": STUDY}
    assert_same(*(fit(DATA, "x1 + group", **way, **sandwich) for way in (outside, stated)), 1e-6)


def test_new_rows_are_given_on_the_scale_of_the_data(tmp_path):
    options = {"correction": "calibration"}
    fit(DATA, "log(level) + group", error_sd={"log(level)": 0.3}, **options).save(tmp_path / "fit")
    ours, plain = (
        jaxlbs.load(tmp_path / "fit"),
        fit(DATA, "x1 + group", error_sd={"x1": 0.3}, **options),
    )
    for ask in (
        lambda own, x, zero: own.predict_survival(x | {"group": 1}, [20], measured=True),
        lambda own, x, zero: own.standardised_survival([20], at=x),
        lambda own, x, zero: own.contrast(x, zero),
    ):
        theirs = ask(plain, {"x1": 1}, {"x1": 0})
        pd.testing.assert_frame_equal(ask(ours, {"level": np.e}, {"level": 1}), theirs)


def test_a_column_named_by_a_number_is_still_a_column():
    data = DATA.assign(**{"3": 0.3})
    assert fit(data, "x1", error_sd={"x1": 3}, draws=8)._state.cohort.additive.row_scale[0] == 0.3


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("log(level) + level", {"error_var": {"log(level)": 0.1}}, "also has 'level' on another"),
        ("scale(x2)", {"error_var": {"scale(x2)": 0.1}}, "depends on the data"),
        ("log(x1)", {"error_var": {"log(x1)": 0.1}}, "not finite in rows 1, "),
        ("x1", {"error_sd": {"x1": -1.0}}, "a standard deviation, finite and 0 or more"),
        ("x1", {"reliability": {"x1": 0.8}, "error_var_se": {"x1": 1}}, "needs the variance"),
    ],
)
def test_refusals(formula, options, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        fit(DATA, formula, **options)
