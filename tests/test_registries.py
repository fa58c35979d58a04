"""Ties, offsets, frequencies, crossed strata and no covariates, against R's `coxph`."""

import json

import numpy as np
import pandas as pd
import pytest
from support import COHORT, DATA, DESIGNS, REGISTRY, assert_same, fit, influence_check

import jaxlbs
from jaxlbs.cli import main

FROM_R = json.loads((DATA / "registry-answers.json").read_text())
NEW = {"x1": 0.5, "x2": 125, "group": 1, "site": 0, "ward": 1, "shift": 0.3, "arm": "b"}
TIMES = [12, 18.5, 26.5]
FEW = {"error_var": {"x1": 0.09}, "draws": 4, "zetas": (0, 1, 2)}
CASES = {
    "efron": {},
    "weighted": {"weights": "weight"},
    "offset": {"offset": "shift"},
    "frequency": {"frequency": "count"},
    "strata": {"strata": ["site", "ward"]},
    "interaction": {"covariates": "x1 + arm + arm:site", "strata": "site"},
}
pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")


@pytest.mark.parametrize("case", CASES)
def test_efrons_rule_and_the_everyday_options_match_r(case):
    result, expected = fit(REGISTRY, ties="efron", **CASES[case]), FROM_R[case]
    np.testing.assert_allclose(result.coef, expected["coef"], atol=1e-8)
    np.testing.assert_allclose(result.cov.to_numpy().ravel(), expected["cov"], rtol=1e-6)
    if "survival" in expected:
        found = result.predict_survival(NEW, TIMES)["survival"]
        np.testing.assert_allclose(found, expected["survival"], atol=1e-8)
    if "martingale" in expected:
        np.testing.assert_allclose(result.martingale_residuals(), expected["martingale"], atol=1e-8)


@pytest.mark.slow
def test_influences_on_h_under_efrons_rule_with_an_offset():
    influence_check(REGISTRY, ties="efron", offset="shift", **FEW)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"model": "po", "design": "weighted"},
        {"correction": "conditional-score", "error_var": {"x1": 0.04}},
        {"correction": "calibration", "error_var": {"x1": 0.04}},
        FEW,
    ],
    ids=str,
)
def test_an_offset_that_is_a_term_moves_its_coefficient_alone(options):
    data = REGISTRY.assign(shift=3 + REGISTRY["x2"] / 100)
    plain, moved = fit(data, **options), fit(data, offset="shift", **options)
    np.testing.assert_allclose(moved.coef + np.array([0, 0.01, 0]), plain.coef, atol=1e-7)
    np.testing.assert_allclose(moved.se, plain.se, rtol=1e-6)
    for call in [
        lambda one: one.predict_survival(NEW | {"shift": 4.25}, TIMES),
        lambda one: one.standardised_survival(TIMES),
        lambda one: one.test_model().iloc[:3],
    ]:
        pd.testing.assert_frame_equal(call(moved), call(plain), rtol=1e-4)


@pytest.mark.slow
def test_the_likelihood_takes_an_offset():
    data = jaxlbs.simulate(3000, error_var=0.3).eval("shift = x2 + 5")
    options = {"error_var": {"w1": 0.3}, "correction": "likelihood"}
    moved, free = fit(data, "w1", offset="shift", **options), fit(data, "w1 + x2", **options)
    assert abs(moved.coef["w1"] - 1) < 3 * moved.se["w1"] < 0.1
    curves = (one.predict_survival({"w1": 0, "x2": 0, "shift": 5}, [1.0]) for one in (moved, free))
    assert np.ptp([curve["survival"].item() for curve in curves]) < 0.01


def test_a_frequency_is_that_many_rows_for_simex_too():
    data = REGISTRY.assign(count=REGISTRY["count"].where(REGISTRY["id"] != 5, 0))
    counted = fit(data, frequency="count", **FEW)
    assert_same(counted, fit(data.loc[data.index.repeat(data["count"])], **FEW))
    assert counted.n == data["count"].sum()
    assert list(counted.influence_residuals().index) == list(data.index.drop(5))
    assert any("1 row with frequency 0" in message for message in counted.warnings)


def test_crossed_strata_are_named_and_set_by_column():
    data = REGISTRY.query("site + ward < 2").eval("both = 2 * site + ward")
    crossed, one = fit(data, strata=["site", "ward"]), fit(data, strata="both")
    assert_same(crossed, fit(data, strata="site, ward"))
    assert list(crossed.transformation([15]).index.levels[0]) == ["0, 0", "0, 1", "1, 0"]
    found = crossed.standardised_survival(TIMES, at={"site": 0, "ward": 1})
    pd.testing.assert_frame_equal(found, one.standardised_survival(TIMES, at={"both": 1}))
    with pytest.raises(jaxlbs.DataError, match="no stratum with the values of 'site' and 'ward'"):
        crossed.predict_survival(NEW | {"site": 1})
    with pytest.raises(jaxlbs.DataError, match="stratum that the fit does not have"):
        crossed.standardised_survival(at={"site": 1})


def test_heavy_ties_are_warned_of_where_efrons_rule_cannot_be_had():
    def warns(data, ties=None, correction="conditional-score"):
        found = fit(data, error_var={"x1": 0.01}, ties=ties, correction=correction)
        return any("rule for ties matters" in one for one in found.warnings)

    coarse = COHORT.assign(time=np.ceil(COHORT["time"] / 8) * 8)
    assert warns(coarse)
    assert not warns(coarse, ties="breslow")
    assert not warns(coarse, correction="calibration")
    assert not warns(COHORT.assign(time=COHORT["time"] + COHORT.index / 1e4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ties": "efron", "model": "po"}, "Efron's rule for ties exists only"),
        ({"ties": "efron", "design": "composite"}, "Efron's rule for ties exists only"),
        ({"ties": "exact"}, "`ties` must be one of"),
        ({"ties": "efron", "error_var": {"x1": 0.04}, "correction": "conditional-score"}, "Efron"),
        ({"frequency": "weight"}, "'weight' is not a whole number"),
        ({"frequency": "count", "weights": "count"}, "named by both"),
        ({"offset": "x1", "error_var": {"x1": 0.04}}, "part of the measurement of 'x1'"),
        ({"covariates": "x1 + offset(shift)"}, "Name the column with offset="),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        fit(REGISTRY, **options)


def test_no_covariates_give_rs_curve_and_its_robust_errors():
    result = fit(covariates=None)
    curve, link = result.predict_survival(times=TIMES), result.transformation(TIMES)
    np.testing.assert_allclose(curve["survival"], FROM_R["nothing"]["survival"], atol=1e-9)
    np.testing.assert_allclose(link["se"] * np.exp(link["H"]), FROM_R["nothing"]["se"], rtol=1e-6)
    pd.testing.assert_frame_equal(result.standardised_survival(TIMES), curve.drop(columns="row"))
    assert result.table().empty
    assert f"{result.predict_survival(times=20)['survival'].item():.3f}" in str(result)
    assert "Survival in the population" in result.to_html()
    for call in (result.wald_test, result.test_model, result.compare_models):
        with pytest.raises(jaxlbs.DataError, match="covariates"):
            call()
    with pytest.raises(jaxlbs.DataError, match="Give `new`"):
        fit().predict_survival()


@pytest.mark.parametrize("design", [name for name in DESIGNS if name != "as-printed"])
def test_no_covariates_undo_each_design(design):
    rng = np.random.default_rng(0)  # T is Weibull with shape 2, so S(t) = exp(-t²)
    whole = design == "right-censored"
    failure = np.sqrt(rng.gamma(1 if whole else 1.5, size=1000))
    entry = failure * rng.random(1000) * (not whole)
    time = np.minimum(failure, entry + rng.uniform(0, 3, 1000))
    data = {"entry": entry, "time": time, "event": time == failure}
    curve = fit(data, "1", design).predict_survival(times=[0.5, 1, 1.5], band=True, level=0.99)
    truth = np.exp(-(curve["time"] ** 2))
    assert (curve["lower"] < truth).all()
    assert (truth < curve["upper"]).all()
    assert (curve["upper"] - curve["lower"]).max() < 0.2


def test_the_command_draws_a_curve_for_each_stratum_and_saves_it(tmp_path, capsys):
    REGISTRY.to_csv(path := str(tmp_path / "cohort.csv"))
    saved, asked = str(tmp_path / "fit"), ["--times=12,18.5", "--quantiles=0.5", "--json"]
    flags = ["--time=time", "--event=event", "--entry=entry", "--sampling=left-truncated"]
    assert (
        main(["fit", path, *flags, "--strata=site", "--strata=ward", "--save", saved, *asked]) == 0
    )
    first = json.loads(capsys.readouterr().out)
    assert main(["load", saved, *asked]) == 0
    assert json.loads(capsys.readouterr().out) == first
    alone = fit(REGISTRY.query("site == 1 and ward == 0"), [], ties=None).predict_survival(
        times=[12, 18.5]
    )
    found = [row["survival"] for row in first["survival"] if row["row"] == 2]
    np.testing.assert_allclose(found, alone["survival"])
    assert "site = 1, ward = 0" in str(jaxlbs.load(saved))


def test_other_causes_of_exit_are_asked_about_unless_they_are_plainly_censoring():
    other = np.where(REGISTRY["event"], "cancer", np.where(REGISTRY["ward"], "heart", "alive"))
    data, options = REGISTRY.assign(event=other), {"event_value": "cancer"}

    with pytest.raises(jaxlbs.DataError, match="'heart' a competing"):
        fit(data, **options).predict_survival(NEW, TIMES)
    vouched = fit(data, **options, read={"checked": "event"})
    lost = fit(data.replace("heart", "lost to follow-up"), **options)
    np.testing.assert_allclose(
        *(one.predict_survival(NEW, TIMES)["survival"] for one in (vouched, lost))
    )
