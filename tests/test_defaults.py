"""A user who names only the columns and the error gets the right fit, or a question."""

import json

import numpy as np
import pandas as pd
import pytest
from support import COHORT, DATA, REGISTRY, assert_same, public

import jaxlbs
from jaxlbs import core
from jaxlbs.cli import main
from jaxlbs.execution.precision import precision
from jaxlbs.inference.entry_law import entry_p_value
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

COLUMNS = {"time": "time", "event": "event", "entry": "entry"}
ERROR = {"error_var": {"x1": 0.04}}
ROW = np.arange(len(COHORT))
NEW = {"x1": 0.5, "x2": 125, "group": 1}
MISREAD = {"group": pd.DataFrame([[0.9, 0.1], [0.1, 0.9]])}


def fit(data=COHORT, covariates="x1 + x2 + group", **options):
    return jaxlbs.fit(data, covariates, **COLUMNS | options)


def settings(result):
    return json.loads(result.to_json())["settings"]


def test_entry_means_left_truncation_and_ties_follow_efron(capsys):
    found = fit()
    assert_same(found, fit(sampling="left-truncated", ties="efron"))
    assert np.abs(found.coef - fit(ties="breslow").coef).max() > 1e-3
    assert (settings(found)["sampling"], settings(found)["ties"]) == ("left-truncated", "efron")
    flags = [f"--{name}={value}" for name, value in COLUMNS.items()]
    assert (
        main(["fit", str(DATA / "cohort.csv"), "--covariates=x1+x2+group", *flags, "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["coef"] == pytest.approx(found.coef.to_dict())


def test_a_real_cohort_on_the_age_scale_is_fitted_given_entry():
    people = public("mgus2.csv").eval("exit = age + futime / 12")
    options = {"covariates": "sex + hgb", "entry": "age", "time": "exit", "event": "death"}
    found = fit(people, **options)
    assert found.stationarity.p_value < 1e-6
    assert "length bias does not hold" in str(found)
    assert not any("Stationarity" in one for one in found.warnings)
    assumed = fit(people, **options, estimator="weighted")
    assert (np.abs(assumed.coef - found.coef) / found.se).max() > 2


def test_the_report_says_when_length_bias_would_serve():
    assert "'length-biased' is valid and more precise" in str(fit())
    assert "more precise" not in str(fit(sampling="length-biased"))


def test_length_bias_is_undone_by_the_composite_estimator():
    assert_same(fit(sampling="length-biased"), fit(estimator="composite"))


@pytest.mark.parametrize(
    ("options", "correction", "extrapolant", "why"),
    [
        ({}, "likelihood-simex", "linear", "as the best that takes this cohort"),
        ({"ties": "efron"}, "likelihood-simex", "linear", "as the best that takes this cohort"),
        ({"draws": 4}, "simex", "auto", "takes the draws given"),
        ({"draws": 500}, "simex", "auto", "takes the draws given"),
        ({"zetas": (0, 1)}, "simex", "linear", "takes the zetas given"),
        ({"strata": "family"}, "simex", "auto", "a curve for each stratum"),
        ({"calibration_predictors": "ward"}, "calibration", None, "calibration_predictors"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ({"estimator": "composite"}, "simex", "auto", "takes the estimator given"),
                ({"variance": "jackknife"}, "simex", "quadratic", "takes the variance given"),
                ({"dtype": "float32"}, "simex", "auto", "takes the dtype given"),
                ({"draws": 4, "covariates": "poly(x1, 2)"}, "simex", "quadratic", "draws"),
                ({"draws": 4, "misclassification": MISREAD}, "simex", "quadratic", "draws"),
            ]
        ),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_the_correction_is_the_best_that_serves(tmp_path, options, correction, extrapolant, why):
    data = REGISTRY.assign(family=ROW % 8)
    found = fit(data, **ERROR | options)
    made = settings(found)
    assert (made["correction"], made.get("extrapolant")) == (correction, extrapolant)
    found.save(tmp_path / "fit")
    assert why in " ".join(str(jaxlbs.load(tmp_path / "fit")).split())
    named = fit(data, **ERROR | options, correction=correction)
    assert_same(found, named)
    assert "Chosen" not in str(named)


def test_the_reason_outlasts_further_draws():
    assert "takes the draws given" in str(fit(**ERROR, draws=4).with_draws(6))


def test_with_no_error_the_likelihood_is_efrons_fit_in_the_core_too():
    coarse = COHORT.assign(time=np.ceil(COHORT["time"] / 3) * 3)
    np.testing.assert_allclose(fit(coarse, error_var={"x1": 1e-10}).coef, fit(coarse).coef, 1e-3)
    found = fit(coarse, **ERROR, correction="likelihood")
    own = found.problem
    with precision("float64"):
        twin = core.likelihood(own.r, own.spline_design, own.x, own.error, **own.settings)
    np.testing.assert_allclose(twin.coef, found.coef, atol=1e-4)


def test_the_naive_fit_has_the_design_of_the_corrected_one():
    found = fit(**ERROR, sampling="length-biased")
    assert_same(found, fit(**ERROR))
    assert_same(found.naive, fit())
    assert "estimator" not in settings(found)
    assert "only standardised results assume stationarity" in str(found)
    assert np.isfinite(found.standardised_survival([20])["upper"]).all()


@pytest.mark.slow
def test_no_correction_is_left_out_of_a_comparison_for_a_default():
    assert fit(**ERROR).compare_corrections().attrs["left_out"] == {}


def test_a_curve_without_covariates_is_kaplan_and_meiers(tmp_path):
    times, found = np.unique(COHORT.query("event == 1")["time"]), fit(covariates=())
    at_risk = [COHORT.eval(f"entry < {time} <= time").sum() for time in times]
    failing = [COHORT.eval(f"event == 1 and time == {time}").sum() for time in times]
    expected = np.cumprod(1 - np.divide(failing, at_risk))
    found.save(tmp_path / "fit")
    for one in (found, jaxlbs.load(tmp_path / "fit")):
        np.testing.assert_allclose(
            one.predict_survival(times=times)["survival"], expected, 0, 1e-12
        )
    assert found.predict_quantile()["time"].item() == times[np.argmax(expected <= 0.5)]
    area = times[0] + expected[:-1] @ np.diff(times.clip(max=30))
    assert found.predict_restricted_mean(None, 30)["mean"].item() == pytest.approx(area)
    assert f" {expected[np.searchsorted(times, 20, 'right') - 1]:.3f} " in str(found)
    for other in (
        found.predict_survival(times=times, product_limit=False),
        fit(covariates=(), ties="breslow").predict_survival(times=times),
    ):
        np.testing.assert_allclose(
            other["survival"], np.exp(-np.cumsum(np.divide(failing, at_risk)))
        )


def blanked(rows, column="x2"):
    return COHORT.assign(**{column: COHORT[column].mask(np.isin(ROW, rows))})


CENSORED, FAILED = (ROW[COHORT["event"] == event] for event in (0, 1))


def test_blanks_are_dropped_only_while_they_are_few_in_rows_and_in_events():
    assert fit(blanked(CENSORED[:3])).n == 67  # 4.3% of the rows
    assert fit(blanked(FAILED[:2])).n == 68  # 3.9% of the events
    for rows in (CENSORED[:4], FAILED[:3]):
        found = fit(blanked(rows))
        assert (found.n, settings(found)["missing"]) == (70, "model")
        assert f"to keep {len(rows)} rows with blanks" in str(found)
        assert_same(found, fit(blanked(rows), missing="model"))
        assert fit(blanked(rows), missing="drop").n == 70 - len(rows)


@pytest.mark.parametrize(
    ("column", "options", "cause"),
    [
        ("x2", ERROR | {"correction": "simex"}, "'simex' cannot keep them"),
        ("x2", ERROR | {"dtype": "float32"}, "could keep them, without dtype="),
        ("x2", {"strata": "family"}, "a curve for each stratum"),
        ("entry", {}, "10 in 'entry'"),
    ],
)
def test_many_blanks_that_cannot_be_kept_stop_the_fit(column, options, cause):
    data = blanked(ROW[::7], column).assign(family=ROW % 8)
    with pytest.raises(jaxlbs.DataError, match=f"10 rows of 70.*{cause}.*missing=.*'drop'"):
        fit(data, **options)


@pytest.mark.parametrize(
    "options", [{}, ERROR | {"draws": 4}, ERROR | {"correction": "calibration"}]
)
def test_modelling_blanks_changes_nothing_where_there_are_none(options):
    assert str(fit(**options, missing="model")) == str(fit(**options))


def test_a_code_in_new_rows_stops_the_prediction_but_an_extreme_value_is_only_doubted():
    found = fit()
    for code in (999, -99, 9999.9):
        with pytest.raises(jaxlbs.DataError, match="In the new data: Column 'x2' has .* no code"):
            found.predict_survival(NEW | {"x2": code}, [20])
    with pytest.warns(jaxlbs.FitWarning, match="far outside"):
        found.predict_survival(NEW | {"x2": 250}, [20])


def p_value(data, formula):
    return entry_p_value(prepare(data, Options(formula, **COLUMNS))[0])


@pytest.mark.parametrize("design", ["stationary", "paper"])
def test_selection_alone_does_not_pass_for_entry_that_depends_on_the_covariates(design):
    cohorts = [jaxlbs.simulate(400, design=design, seed=seed) for seed in range(60)]
    assert np.mean([one["entry"].corr(one["x1"]) for one in cohorts]) < -0.1
    assert 0.38 < np.mean([p_value(one, "x1 + x2") for one in cohorts]) < 0.62  # 3.2 errors


def test_the_source_population_must_be_named_where_entry_depends_on_the_covariates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    entry, time = rng.lognormal(0.3 * x, 0.5), rng.exponential(3 * np.exp(-x / 2))
    found = fit(pd.DataFrame({"x": x, "entry": entry, "time": time, "event": 1})[time > entry], "x")
    with pytest.raises(jaxlbs.DataError, match="Entry depends on the covariates.*population="):
        found.standardised_survival([2], given=1)
    with pytest.raises(jaxlbs.DataError, match="Entry depends on the covariates"):
        found.standardised_contrast([2], at={"x": 1}, given=1)
    for population in ("source", "cohort"):
        assert len(found.standardised_survival([2], given=1, population=population)) == 1
    pd.testing.assert_frame_equal(
        fit().standardised_survival([20]), fit().standardised_survival([20], population="source")
    )
