"""H's influences from tables are those of autodiff, and are found once."""

import dataclasses

import numpy as np
import pytest
from scipy.special import expit
from support import ANSWERS, COHORT, NOISE, fit

import jaxlbs
from jaxlbs import corrections
from jaxlbs.corrections.refits import baseline, baseline_influence, device_influence
from jaxlbs.execution import runner

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

SIMEX = {"error_var": ANSWERS["error_var"], "noise": NOISE, "zetas": ANSWERS["zetas"]}
NEW = {"x1": 0.5, "x2": 125, "group": 1}


def both_ways(result, monkeypatch, functionals=None):
    state = result._state
    with monkeypatch.context() as patch:
        patch.setattr(baseline._Solves, "from_autodiff", None)
        tables = corrections.of(state).baseline(state, functionals).influence
    monkeypatch.setattr(baseline._Solves, "from_tables", lambda *_: None)
    return tables, corrections.of(state).baseline(state, functionals).influence


def assert_close(found, expected, tolerance=1e-8):
    size = np.linalg.norm(expected, axis=0)
    np.testing.assert_allclose(found / size, expected / size, atol=tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {"design": "left-truncated"},
        {"design": "weighted", "model": 1},
        {"design": "as-printed", "model": 0},
        {"design": "composite", "model": 1e-4},
        {"design": "composite", "model": 20},
        {"design": "left-truncated", **SIMEX},
        {"design": "right-censored", "ties": "efron"},
        {"design": "weighted", "model": 1, **SIMEX},
    ],
    ids=lambda options: "-".join(str(value)[:14] for value in list(options.values())[:2]),
)
@pytest.mark.slow
def test_tables_are_autodiff(data, monkeypatch, options, either_path):
    monkeypatch.setattr(device_influence, "_BLOCK_VALUES", 2**14)
    monkeypatch.setattr(baseline_influence, "_BATCH_VALUES", 2**9)  # several batches
    groups = {} if "noise" in options else {"strata": "site", "cluster": "family"}
    data = data.assign(time=data["time"].where(data.index != "s3", data["entry"] + 1))
    assert_close(*both_ways(fit(data, weights="weight", **groups, **options), monkeypatch))


@pytest.mark.parametrize("r", [0, 1])
@pytest.mark.parametrize(("row", "value"), [(2, -1e6), (6, 300)])
def test_an_extreme_score_does_no_harm(monkeypatch, r, row, value, either_path):
    data = COHORT.copy()
    data.loc[row, "x1"] = value
    state = fit(data, model=r)._state
    found = corrections.of(state).baseline(state, None).influence
    monkeypatch.setattr(baseline._Solves, "from_tables", lambda *_: None)
    assert_close(found, corrections.of(state).baseline(state, None).influence, 1e-6)


def test_tables_that_have_lost_their_accuracy_give_way(monkeypatch):
    expected = fit(design="weighted", model=1).transformation()
    monkeypatch.setattr(baseline_influence, "_ACCURACY", 0.5)
    np.testing.assert_allclose(fit(design="weighted", model=1).transformation(), expected, 1e-8)


@pytest.mark.parametrize("r", [1e-6, 1, 20])
@pytest.mark.parametrize("span", [0, 1e-3, 2, 2 * baseline_influence.WIDEST])
@pytest.mark.parametrize("spread", [0, 0.1, 25])
def test_a_table_is_interpolated_to_its_stated_accuracy(r, span, spread):
    score = spread * np.random.default_rng(0).normal(size=(300, 1))
    heights, whole = np.array([[-span], [0.0]]), slice(None)
    series = baseline_influence._Interpolation(np.exp(-score), heights, r)
    found = series.basis(whole)[..., 0] @ series.table(whole, np.ones((1, 1)))[0]
    exact = np.log1p(np.expm1(span) * expit(score - span + np.log(r))) / r
    rounding = 1e-13 * np.logaddexp(0, score + np.log(r)) / r  # of a difference of Λ
    assert np.all(np.abs(found - exact) <= baseline_influence._ACCURACY * exact + rounding)


def test_tables_hold_over_a_very_wide_range_of_h(monkeypatch, either_path):
    result = fit(model=60)
    assert np.ptp(result.transformation()["H"]) > 100
    assert_close(*both_ways(result, monkeypatch))


@pytest.mark.parametrize("r", [200, 400, 1000])
@pytest.mark.slow
def test_one_huge_jump_of_h_keeps_its_standard_errors(monkeypatch, r):
    found = fit(model=r).transformation()
    assert np.diff(found["H"]).max() > 100
    monkeypatch.setattr(baseline._Solves, "from_tables", lambda *_: None)
    np.testing.assert_allclose(found["se"], fit(model=r).transformation()["se"], 1e-6)


@pytest.mark.parametrize("options", [{}, {"design": "composite", "model": 1, "strata": "site"}])
def test_early_times_have_the_influences_that_they_have_among_all(data, options):
    state = fit(data, **options)._state
    of = corrections.of(state).baseline
    every, size = of(state, None).influence, len(state.design.times)
    for times in ([0], [1], [2, 7], [5, size - 6]):
        assert_close(of(state, np.eye(size)[times]).influence, every[:, times])


def test_a_few_times_of_a_large_cohort(monkeypatch, either_path):
    result = fit(jaxlbs.simulate(5000, design="paper"), "w1 + w2")
    size = len(result._state.design.times)
    picks = np.eye(3, size, 40) - np.eye(3, size, size - 3) / 2
    assert_close(*both_ways(result, monkeypatch, picks))


def test_replicates_that_fail_are_left_out_of_the_influences(monkeypatch, either_path):
    result, solve = fit(**SIMEX), runner.Runner._solve
    expected = dataclasses.replace(
        fit(**SIMEX | {"noise": NOISE[:2]})._state, estimate=result._state.estimate
    )

    def third_fails(self, plan, items, *rest):
        solved = solve(self, plan, items[:2], *rest)  # so that the sums leave it out too
        if len(items) < 3:
            return solved
        return solve(self, plan, items, *rest)._replace(
            sums=solved.sums, status=np.pad(solved.status, ((0, 0), (0, 1)), constant_values=1)
        )

    monkeypatch.setattr(runner.Runner, "_solve", third_fails)
    with pytest.warns(jaxlbs.FitWarning, match="H was not found in 4 of 13"):
        found = result.transformation()
    np.testing.assert_allclose(found, jaxlbs.Fit(expected).transformation(), 1e-9)


def test_h_is_of_every_draw_and_its_influences_of_the_first(monkeypatch):
    expected = fit(**SIMEX).transformation()
    monkeypatch.setattr(baseline, "_DRAWS", 2)
    found = fit(**SIMEX).transformation()
    np.testing.assert_allclose(found["H"], expected["H"], rtol=1e-12)
    assert 0 < np.abs(found["se"] / expected["se"] - 1).max() < 0.2


@pytest.mark.parametrize("options", [{}, SIMEX], ids=["naive", "simex"])
def test_nothing_is_solved_after_the_first_prediction(monkeypatch, options):
    result = fit(**options)
    result.predict_survival(NEW, [20])
    monkeypatch.setattr(runner.Runner, "__init__", None)
    assert len(result.transformation(result._state.design.times)) == 30
    assert len(result.predict_survival(NEW, given=10, band=True)) > 20
    assert result.predict_quantile(NEW)["time"].notna().all()
    assert result.predict_restricted_mean(NEW, 30)["lower"].item() > 0
    assert len(result.standardised_survival()) == 30
    assert "Survival in the population" in result.to_html()
