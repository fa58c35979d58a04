"""Wald tests, residuals, tests by cumulated residuals, and doubts about the risk sets."""

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, TERMS, arrays, fit

import jaxlbs
from jaxlbs.execution.workspace import workspace
from jaxlbs.inputs.prepare import prepare
from jaxlbs.results import risk_doubts
from jaxlbs.results.diagnostics import checks, processes


def test_wald_of_one_term_is_its_z_test(corrected):
    found, row = corrected.wald_test("x1"), corrected.table().loc["x1"]
    assert_allclose([found.statistic, found.df, found.p_value], [row["z"] ** 2, 1, row["p_value"]])
    assert_allclose(found.table.iloc[0], row[["coef", "se", "lower", "upper"]])
    assert "df = 1" in repr(found)


def test_wald_contrasts_however_they_are_written(plain):
    matrix, value = np.array([[1, -20, 0], [0, 0, 1.0]]), np.array([0.1, 0.2])
    distance = matrix @ plain.coef - value
    expected = distance @ np.linalg.solve(matrix @ plain.cov.to_numpy() @ matrix.T, distance)
    frame = pd.DataFrame(matrix, columns=TERMS)[TERMS[::-1]]
    for written in (matrix, matrix.tolist(), frame, [{"x1": 1, "x2": -20}, "group"]):
        assert plain.wald_test(written, value).statistic == pytest.approx(expected)
    redundant = plain.wald_test([*matrix, matrix.sum(axis=0)], [*value, value.sum()])
    assert (redundant.statistic, redundant.df) == (pytest.approx(expected), 2)
    assert redundant.p_value == pytest.approx(np.exp(-expected / 2))
    assert list(plain.wald_test(matrix[0]).table.index) == ["x1 - 20 x2"]


@pytest.fixture(scope="module")
def categorical():
    return fit(COHORT.assign(stage=np.arange(len(COHORT)) % 4), "C(stage)")


def test_wald_of_a_category_takes_all_its_columns(categorical):
    assert categorical.wald_test("stage").df == 3
    with pytest.raises(jaxlbs.DataError, match="has 3 columns"):
        categorical.wald_test({"stage": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x3"], "no term 'x3'"),
        ([[1, 2]], "a number for each of the 3 terms"),
        ([[]], "a number for each of the 3 terms"),
        ([{"x1": 0}], "not all of them 0"),
        ([{"x1": "one"}], "must hold finite numbers"),
        ([{"x1": [1, 0]}], "pass a list of dicts"),
        ([None, [1, 2]], "one for each of 3 contrasts"),
        ([["x1", "x1"], [0, 1]], "contradict each other"),
    ],
)
def test_wald_refusals(plain, arguments, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        plain.wald_test(*arguments)


def test_too_few_clusters(data):
    result = fit(data.assign(family=data["family"] % 3), cluster="family")
    with pytest.raises(jaxlbs.DataError, match="singular, with only 3 independent units"):
        result.wald_test()
    assert "only 3 clusters" in checks.about_units(result._analysis)[0]


def test_residuals_follow_the_rows_used(plain, data):
    shuffled = data.sample(frac=1, random_state=0)
    result = fit(pd.concat([data[:1].assign(x1=np.nan).set_axis(["gone"]), shuffled]))
    for method in ("martingale_residuals", "influence_residuals"):
        found = getattr(result, method)()
        assert found.index.equals(shuffled.index)
        assert_allclose(found, getattr(plain, method)().loc[shuffled.index], atol=1e-10)


def test_on_a_corrected_fit(corrected, plain):
    influence = corrected.influence_residuals()
    assert_allclose(influence.T @ influence, corrected.cov)
    with pytest.warns(jaxlbs.FitWarning, match="checks the naive fit"):
        residuals = corrected.martingale_residuals()
    assert_allclose(residuals, plain.martingale_residuals(), atol=1e-9)


def literal_processes(weights):
    """Under weighted PO: residuals cumulated over x1, x1's score over time, and the likelihood."""
    entry, time, event, x = arrays()
    equations = literal.Equations(entry, time, event, r=1, design="weighted", weights=weights)
    score = x @ equations.root(x)
    jumps = np.diff(np.logaddexp(0, score[:, None] + equations.transformation(score)[0]), prepend=0)
    failures = event[:, None] & (time[:, None] == equations.event_times)
    residuals = weights[:, None] * (failures - equations.rho * jumps)
    shares = np.arange(1, 32) / 32
    values, times = (np.quantile(v[event], shares, method="inverted_cdf") for v in (x[:, 0], time))
    scale = np.abs(x[:, 0] - np.median(x[:, 0])).max()
    return np.r_[
        (x[:, 0] <= values[:, None]) @ residuals.sum(axis=1),
        (equations.event_times <= times[:, None]) @ (x[:, 0] @ residuals) / scale,
        weights @ (failures * np.log(jumps / equations.deaths)).sum(axis=1),
    ]


def test_processes_and_influences_match_the_literal_ones(odds, data):
    analysis, weights = odds._analysis, (data["weight"] / data["weight"].mean()).to_numpy()
    x1 = analysis.cohort.x[:, 0]
    found = processes.over_values(analysis, x1), processes.over_time(analysis, x1)
    values, influence = map(np.hstack, zip(*found, processes.log_likelihood(analysis), strict=True))
    assert_allclose(values, literal_processes(weights), atol=1e-7)
    change = np.random.default_rng(0).normal(size=len(data))
    above, below = (literal_processes(weights * np.exp(h * change)) for h in (1e-4, -1e-4))
    assert_allclose(change[analysis.cohort.rows] @ influence, (above - below) / 2e-4, atol=1e-5)


def test_a_wrong_form_and_a_changing_effect_are_found(plain):
    rng, x1 = np.random.default_rng(0), np.linspace(-2, 2, len(COHORT))

    def refit(time):
        days = 1 + time.argsort().argsort() // 2
        return fit(COHORT.assign(x1=x1, entry=0, event=1, time=days))

    bent = refit(rng.exponential(size=len(x1)) * np.exp(-3 * x1**2))
    assert bent.test_functional_form()["p_value"]["x1"] < 0.01
    crossing = refit(rng.normal(size=len(x1)) * np.where(COHORT["group"], 5, 0.2))
    assert crossing.test_model()["p_value"]["group"] < 0.01
    table = plain.test_functional_form()
    assert list(table.index) == ["x1", "x2", "(linear predictor)", "(overall)"]
    assert table["p_value"].min() > 0.05
    assert plain.test_model()["p_value"]["(overall)"] > 0.05


def test_a_process_that_the_fit_forces_to_zero_is_not_tested():
    saturated = fit(
        COHORT.assign(dose=np.arange(len(COHORT)) % 4), "dose + I(dose**2) + I(dose**3)"
    )
    with pytest.raises(jaxlbs.DataError, match="nothing to test"):
        saturated.test_functional_form()


def test_refusals(plain, monkeypatch):
    with pytest.raises(jaxlbs.DataError, match="`resamples` must be"):
        plain.test_model(resamples=5)
    with pytest.raises(jaxlbs.DataError, match="`model` must be"):
        plain.compare_models([-1])
    monkeypatch.setattr(processes, "_program", lambda *_, solver: (np.nan, 0))
    with pytest.raises(jaxlbs.ConvergenceError, match="cannot be computed accurately"):
        plain.test_model()


def test_compare_models(odds, data):
    table, weights = odds.compare_models([2]), odds._analysis.cohort.weights
    assert list(table.index) == [1, 2]
    assert table["difference"].max() == table["se"].min() == 0
    other = fit(data, design="weighted", model=2, weights="weight")
    one, two = (processes.log_likelihood(own._analysis) for own in (odds, other))
    assert_allclose(table["log_likelihood"], [*one.values, *two.values])
    gap = (two.influence - one.influence)[:, 0]
    centred = gap - gap.sum() * weights / weights.sum()
    assert table["se"].max() == pytest.approx(np.linalg.norm(centred))


def space_of(data, kind, **options):
    cohort = prepare(data, ["x1", "x2"], time="time", event="event", entry="entry", **options)
    return workspace(cohort, 0, kind, "float64")


def test_ordinary_cohorts_raise_no_doubt(data):
    for kind in ("weighted", "composite", "left-truncated"):
        assert not risk_doubts.about_risk_sets(space_of(data, kind, weights="weight"))
        for seed in range(5):
            assert not risk_doubts.about_risk_sets(space_of(jaxlbs.simulate(seed=seed), kind))


def test_a_dominant_case_weight(data):
    heavy = data.assign(weight=np.where(data.index == "s9", 30, 1))
    assert any(
        "One weight dominates: the row labelled 's9'" in doubt
        for doubt in fit(heavy, weights="weight").warnings
    )
    (doubt,) = risk_doubts.about_risk_sets(space_of(heavy, "weighted", weights="weight"))
    assert "effective sample size of 10." in doubt


def test_a_dominant_short_time(data):
    early = data.copy().astype({"time": float})
    early.loc["s9", ["entry", "time", "event"]] = [0, 0.1, 1]
    space = space_of(early, "weighted", weights="weight")
    (doubt,) = risk_doubts.about_risk_sets(space)
    entry, time, event, _ = arrays(early)
    weights = early["weight"].to_numpy()
    mass = (weights / literal.censoring_integral(time, time - entry, event, weights))[event]
    assert f"'s9', which fails at 0.1, has {mass.max() / mass.sum():.0%}" in doubt


def test_the_men_of_channing_house_are_nearly_absent_at_first():
    residents = jaxlbs.datasets.channing().query("exit > entry").eval("time = exit")
    residents = residents.assign(x1=np.arange(len(residents)) % 7, x2=residents["entry"])
    residents["event"] = residents["cens"]
    (doubt,) = risk_doubts.about_risk_sets(space_of(residents, "left-truncated", strata="sex"))
    assert "at time 781 in stratum 'Male' an event falls among only 1 subject," in doubt
