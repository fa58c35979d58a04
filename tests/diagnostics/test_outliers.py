"""A mistyped cell is judged by what it does to the fit."""

import numpy as np
import pandas as pd
import pytest
from support import COHORT, fit

from jaxlbs.corrections import naive
from jaxlbs.execution import store


def cohort(effect=0.14, seed=11, n=1000):
    rng = np.random.default_rng(seed)
    bmi = rng.normal(27, 4, n).round(1)
    death, end = rng.exponential(2500 * np.exp(-effect * (bmi - 27))), rng.uniform(500, 4000, n)
    data = pd.DataFrame({"time": np.minimum(death, end), "event": death <= end, "bmi": bmi})
    return data.sort_values("time", ignore_index=True)


def mistyped(data, rows, value, **options):
    data = data.assign(bmi=data["bmi"].mask(data.index.isin(rows), value))
    return fit(data, "bmi", "right-censored", **options)


@pytest.mark.parametrize(("rows", "value"), [([900], 229), ([900], 72.9), ([880, 900], 81.3)])
def test_slips_that_move_a_coefficient_are_named_with_the_fit_without_them(rows, value):
    (message,) = mistyped(data := cohort(), rows, value).warnings
    without = fit(data.drop(rows), "bmi", "right-censored").coef["bmi"]
    assert all(str(part) in message for part in [*rows, value, f"is {without:.3g} and not"])
    assert mistyped(data, rows, value, read={"checked": "bmi"}).warnings == ()


@pytest.mark.parametrize(
    "options",
    [
        {"error_var": {"x1": 0.1}, "zetas": (0, 1, 2), "draws": 3},
        {"error_var": {"x1": 0.1}, "zetas": (0, 1, 2), "draws": 3, "variance": "jackknife"},
        {"reliability": {"x1": 0.9}, "draws": 2, "model": "po"},
    ],
)
def test_simex_says_the_same_and_compiles_nothing_for_it(options, monkeypatch):
    data = COHORT.assign(x2=COHORT["x2"].mask(COHORT.index == COHORT["time"].idxmax(), 300))
    (expected,) = (m for m in fit(data, model=options.get("model", "ph")).warnings if "away" in m)
    fit(data, **options, read={"checked": "x2"})
    monkeypatch.setattr(store, "_compile", None)
    monkeypatch.setattr(naive, "fit", None)
    assert expected in fit(data, **options).warnings


def test_a_far_value_that_changes_nothing_raises_no_doubt():
    assert mistyped(cohort(), [0], 72.9).warnings == ()


@pytest.mark.parametrize("law", ["lognormal", "heavy tails"])
def test_long_tails_seldom_raise_a_doubt(law):
    def warns(seed):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 0.8, 300) if law == "lognormal" else rng.standard_t(4, 300)
        data = pd.DataFrame({"x": x, "time": rng.exponential(np.exp(-0.3 * x)), "event": 1})
        return bool(fit(data, "x", "right-censored").warnings)

    assert sum(map(warns, range(60))) <= 1


def test_a_slip_need_not_move_a_coefficient_far_to_be_named():
    data = cohort(effect=0.04)
    slipped, clean = mistyped(data, [900], 82.9), fit(data.drop(900), "bmi", "right-censored")
    assert 1 < (clean.coef - slipped.coef)["bmi"] / clean.se["bmi"] < 4
    assert "82.9" in slipped.warnings[0]
