"""`correction="likelihood"`, as users meet it. Most fits share one shape, and so one program."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, fit

import jaxlbs
from jaxlbs import core
from jaxlbs.cli import main
from jaxlbs.common import tuning
from jaxlbs.corrections import likelihood
from jaxlbs.corrections.likelihood import searches
from jaxlbs.execution import store

TERMS, ERROR = "z + w1 + w2", {"w2": 0.3, "w1": 0.5}
NEW = {"z": [0, 1], "w1": [0, 1], "w2": [0.5, 0], "site": [0, 1]}


def simulated(n=240, seed=0, **options):
    """β = (0, 1, 1). In site 1 the clock runs as t², so that H there is 3 log t."""
    cohort, rng = jaxlbs.simulate(n, error_var=0, seed=seed, **options), np.random.default_rng(1)
    for name, variance in ERROR.items():
        cohort[name] += rng.normal(0, variance**0.5, n)
    cohort = cohort.assign(z=1 * (rng.random(n) < 0.4), site=np.arange(n) % 2)
    cohort.loc[cohort["site"] == 1, ["entry", "time"]] **= 2
    return cohort.assign(
        again=(cohort["x1"] + rng.normal(0, 0.5**0.5, n)).where(rng.random(n) < 0.4),
        true=cohort["x1"].where(rng.random(n) < 0.3),
        weight=rng.uniform(0.5, 2, n),
        family=np.arange(n) // 3,
    )


COHORT = simulated()


def fitted(data=COHORT, covariates=TERMS, **options):
    defaults = {"error_var": ERROR, "strata": "site", "correction": "likelihood"}
    return fit(data, covariates, **defaults | options)


@pytest.fixture
def result():
    return fitted()


@pytest.mark.parametrize(
    ("model", "n"), [("ph", 1000), pytest.param(1.5, 3000, marks=pytest.mark.slow)]
)
def test_it_finds_the_truth_that_the_naive_fit_misses(model, n):
    found = fitted(simulated(n, model=model), model=model)
    assert (np.abs(found.coef - [0, 1, 1]) < 3 * found.se).all()
    assert found.naive.coef["w1"] < 1 - 3 * found.naive.se["w1"]
    heights = found.transformation([0.8, 1.3])
    assert (
        np.abs(heights["H"] - np.outer([6, 3], np.log([0.8, 1.3])).ravel()) < 3 * heights["se"]
    ).all()


@pytest.mark.slow
def test_with_no_error_and_many_rows_it_agrees_with_the_uncorrected_odds_fit():
    cohort = simulated(3000, model="po")
    found = fitted(cohort, "z + x1 + x2", model="po", error_var={"x2": 0, "x1": 0})
    assert (np.abs(found.coef - found.naive.coef) < 2 * found.naive.se).all()
    assert (
        found.se < found.naive.se
    ).all()  # the estimating equations are efficient under PH alone


def test_it_does_not_depend_on_order_or_units(result):
    changed = COHORT[::-1].eval("w1 = 100 * w1 + 5000\ntime = time * 365\nentry = entry * 365")
    other = fitted(changed.assign(equal=7), weights="equal", error_var={"w2": 0.3, "w1": 5000})
    assert_allclose(other.coef * [1, 100, 1], result.coef, rtol=1e-7)
    assert_allclose(other.se * [1, 100, 1], result.se, rtol=1e-5)


def test_a_term_more_and_a_subgroup_compile_nothing(result, monkeypatch):
    monkeypatch.setattr(store, "_compile", lambda *_: pytest.fail("It compiled."))
    fitted(COHORT[:200], TERMS + " + weight")
    fitted(covariates="w1 + w2")


@pytest.mark.slow
def test_idle_terms_change_nothing(result, monkeypatch):
    monkeypatch.setattr(tuning, "COMMON_TERMS", 1)
    unpadded = fitted()
    np.testing.assert_allclose(unpadded.table(), result.table(), 1e-8)
    curves = (own.predict_survival(NEW, [0.8, 1]).astype(float) for own in (unpadded, result))
    np.testing.assert_allclose(*curves, 1e-8)


@pytest.mark.slow
def test_formulas_with_listed_values_share_a_program_too(monkeypatch):
    data = COHORT.assign(kind=COHORT["z"].map({0: "a", 1: "b"}).where(COHORT.index % 5 > 0))
    options = {"error_var": {"w1": 0.5}, "missing": "model"}
    formula = "w1 + I(w1**2) + kind"
    padded = fitted(data, formula, **options)
    with monkeypatch.context() as patched:
        patched.setattr(store, "_compile", lambda *_: pytest.fail("It compiled."))
        fitted(data[:200], f"{formula} + w2", **options)
    monkeypatch.setattr(tuning, "COMMON_TERMS", 1)
    unpadded = fitted(data, formula, **options)
    assert_allclose(unpadded.table(), padded.table(), 1e-7)
    new = data.iloc[1:2]
    curves = (own.predict_survival(new, [1], measured=True) for own in (unpadded, padded))
    assert_allclose(*(curve.astype(float) for curve in curves), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "law"), [(1e6, ": normal"), (2, "skew-normal")])
def test_three_errors_have_a_skew_only_if_a_reading_shows_one(shape, law):
    rng = np.random.default_rng(0)
    true = (rng.gamma(shape, size=(1000, 3)) - shape) / shape**0.5
    data = pd.DataFrame(true + rng.normal(0, 0.5, true.shape), columns=list("abc"))
    failure = rng.exponential(np.exp(-true @ [0.5, 0.3, -0.4]))
    found = jaxlbs.fit(
        data.assign(time=failure.clip(max=2), event=failure < 2),
        "a + b + c",
        time="time",
        event="event",
        error_var=dict.fromkeys("abc", 0.25),
        correction="likelihood",
    )
    assert law in str(found)
    assert (abs(found.coef - [0.5, 0.3, -0.4]) < 3 * found.se).all()


def test_ways_of_stating_one_error_agree(result):
    cov = pd.DataFrame(np.diag([0.3, 0.5]), list(ERROR), list(ERROR))
    assert_same(fitted(error_var=None, error_cov=cov), result)
    by_row = COHORT.assign(a=0.3**0.5, b=0.5**0.5)
    assert_same(fitted(by_row, error_var=None, error_sd={"w2": "a", "w1": "b"}), result, 1e-6)


def test_entry_is_conditioned_on_in_every_design(result, monkeypatch):
    monkeypatch.setattr(searches, "_MISFIT", np.inf)  # a mixture is slow to compile
    assert_same(fitted(design="composite"), result)
    from_onset = COHORT.assign(entry=0.0)
    assert_same(fitted(from_onset, design="right-censored"), fitted(from_onset))


@pytest.mark.parametrize(
    "stated",
    [
        {"reliability": {"w1": 0.85}},
        {"validation": {"w1": "true"}},
        {"repeats": {"m": ["w1", "again"]}},
    ],
    ids=str,
)
@pytest.mark.slow
def test_influences_are_derivatives_in_the_weights(stated):
    """To first order in 1 / n: the penalty's own dependence on the weights is left out."""
    terms = TERMS.replace("w1", "m") if "repeats" in stated else TERMS
    options = {"error_var": {"w2": 0.3}, "weights": "weight", **stated}
    state = fitted(COHORT, terms, **options)._state
    error, rows = state.cohort.additive, state.cohort.rows
    direction = np.sign(error.influence.sum(axis=(1, 2)))  # which moves the error variance most

    def values(step):
        weights = COHORT["weight"] * np.exp(step * direction[np.argsort(rows)])
        found = fitted(COHORT.assign(weight=weights), terms, **options)._state
        return np.r_[found.estimate.coef, likelihood.baseline(found, None).values]

    def gap(state):
        influence = np.hstack([state.estimate.influence, likelihood.baseline(state, None)[1]])
        return np.abs((direction @ influence - slope) / np.linalg.norm(influence, axis=0)).max()

    slope = (values(1e-4) - values(-1e-4)) / 2e-4
    assert gap(state) < 0.1
    known = dataclasses.replace(state.cohort, additive=dataclasses.replace(error, influence=None))
    assert gap(likelihood.fit(known, state.options)) > 0.2


def test_an_outside_validation_sample_widens_the_errors():
    outside = simulated(30, seed=2)
    stated = {"validation": {"w1": "x1"}, "validation_data": outside, "variance": "sandwich"}
    estimated = fitted(error_var={"w2": 0.3}, **stated)
    variance = (outside["w1"] - outside["x1"]).var()
    known = fitted(error_var={"w2": 0.3, "w1": variance}, variance="sandwich")
    assert_allclose(estimated.coef, known.coef, rtol=1e-7)
    added = (estimated.se**2 - known.se**2) / known.error_derivative()["w1"] ** 2
    squares = (outside["w1"] - outside["x1"]).pipe(lambda e: (e - e.mean()) ** 2 * 30 / 29)
    assert_allclose(added, squares.var(ddof=0) / 30, rtol=1e-3)


def test_clusters_sum_the_influences():
    found = fitted(cluster="family", variance="sandwich")
    totals = found.influence_residuals().groupby(COHORT["family"]).sum()
    assert_allclose(totals.T @ totals, found.cov)


def test_the_error_derivative_matches_refits(result):
    low, high = (fitted(error_var=ERROR | {"w1": 0.5 + h}).coef for h in (-1e-3, 1e-3))
    assert_allclose(result.error_derivative()["w1"], (high - low) / 2e-3, rtol=1e-3)


def test_a_term_has_one_interval_and_one_p_value(result):
    for term, row in result.table().iterrows():
        test = result.wald_test(term)
        assert_allclose([test.p_value, *test.table.iloc[0, 2:]], row[["p_value", "lower", "upper"]])
        for limit in row[["lower", "upper"]]:
            assert result.wald_test(term, limit).p_value == pytest.approx(0.05)


def test_an_interval_reaches_further_from_zero_than_towards_it(result):
    row = result.table().loc["w1"]
    assert row["upper"] - row["coef"] > 1.1 * (row["coef"] - row["lower"])


def test_with_next_to_no_error_its_influences_are_coxs():
    found = fitted(error_var=dict.fromkeys(ERROR, 1e-8))
    assert_allclose(found.influence_residuals(), found.naive.influence_residuals(), atol=1e-5)


@pytest.mark.slow
def test_the_bootstrap_is_near_the_sandwich(result):
    resampled = fitted(variance="bootstrap", resamples=40)
    assert_allclose(resampled.coef, result.coef)
    assert_allclose(np.log(resampled.se / result.se), 0, atol=0.45)  # four standard errors


def test_functionals_of_the_baseline_match_the_whole(result):
    whole = likelihood.baseline(result._state, None)
    functionals = np.random.default_rng(0).normal(size=(3, len(whole.values)))
    part = likelihood.baseline(result._state, functionals)
    assert_allclose(part.influence, whole.influence @ functionals.T, atol=1e-12)


def test_predictions_plots_and_exports(result):
    curve = result.predict_survival(NEW, [1.0])
    truth = np.exp(-np.exp([0.5, 1]))
    assert (np.abs(curve["survival"] - truth) < curve["upper"] - curve["lower"]).all()
    for name, table in {
        "survival": result.standardised_survival([0.8, 1.2], band=True, population="source"),
        "time": result.predict_quantile(NEW),
        "mean": result.predict_restricted_mean(NEW, 1.2, given=0.5),
    }.items():
        assert (np.diff(table[["lower", name, "upper"]]) > 0).all()
    assumed = "true w2, w1: skew-normal, with a mean, spread and skew that follow the exact terms"
    assert assumed in str(result)
    assert assumed in result.to_html()
    assert json.loads(result.to_json())["settings"]["correction"] == "likelihood"
    assert pickle.loads(pickle.dumps(result)).predict_survival(NEW, [1.0]).equals(curve)


@pytest.mark.slow
def test_sensitivity_and_the_tipping_point(result):
    columns = {"time": "time", "event": "event", "entry": "entry", "sampling": "left-truncated"}
    sizes = {"error_var": {"w2": 0.3, "w1": [0, 0.25, 0.5]}, "strata": "site"}
    grid = jaxlbs.sensitivity(COHORT, TERMS, correction="likelihood", **columns, **sizes)
    assert_same(grid.fits[0.5,], result, 1e-6)
    assert grid.table().xs("w1", level="term")["coef"].is_monotonic_increasing
    level = 1 - fitted(error_var=ERROR | {"w1": 0.25}).table()["p_value"]["z"]
    assert result.tipping_point("z", variable="w1", level=level).multiple == pytest.approx(
        0.5, 1e-3
    )


def test_the_command(result, tmp_path, capsys):
    COHORT.to_csv(tmp_path / "cohort.csv", index=False)
    flags = "--time=time --event=event --entry=entry --sampling=left-truncated --strata=site"
    flags += " --error-var=w2=0.3 --error-var=w1=0.5 --correction=likelihood --json"
    assert main(["fit", str(tmp_path / "cohort.csv"), "--covariates", TERMS, *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["coef"] == pytest.approx(result.coef.to_dict())


@pytest.mark.parametrize("status", [core.Status.NOT_CONVERGED, core.Status.IMPRECISE])
def test_no_failure_is_silent(monkeypatch, status):
    found = searches.Searches.maximum
    monkeypatch.setattr(
        searches.Searches, "maximum", lambda *own: found(*own)._replace(status=status)
    )
    with pytest.raises(jaxlbs.ConvergenceError, match="no maximum"):
        fitted()


def test_a_better_law_that_cannot_be_used_is_passed_over(monkeypatch, result):
    def search(self, start, own=searches.Searches.search):
        if not len(start.law.logit):
            seen.append(own(self, start))
            return seen[-1]
        better = seen[0].totals._replace(value=np.inf)
        return seen[0]._replace(at=start, totals=better, status=core.Status.NOT_CONVERGED)

    seen = []
    monkeypatch.setattr(searches.Searches, "search", search)
    monkeypatch.setattr(searches, "_MISFIT", 0)
    assert_same(fitted(), result)
    assert seen


def test_coarse_times_and_overwhelming_error_are_warned_of(result):
    assert not result.warnings
    coarse = COHORT.assign(time=np.ceil(COHORT["time"] * 2) / 2)
    assert any("takes times as exact" in warning for warning in fitted(coarse).warnings)
    noisy = fitted(error_var={"w2": 0.3}, reliability={"w1": 0.2})
    assert any("of the variance of a term" in warning for warning in noisy.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10}, "no use for draws"),
        ({"zetas": [0, 1, 2]}, "no use for zetas"),
        ({"extrapolant": "auto"}, "no use for extrapolant"),
        ({"noise": np.zeros((2, 240, 2))}, "no use for noise"),
        ({"variance": "jackknife"}, "jackknife"),
        ({"dtype": "float32"}, "float32"),
        ({"design": "as-printed"}, "as-printed"),
        ({"strata": "family"}, "There are 80"),
        ({"data": COHORT.eval("site = family % 30"), "strata": "site"}, "There are 30, with"),
        (
            {
                "data": COHORT.assign(event=1),
                "design": "right-censored",
                "sampling": "length-biased",
            },
            "needs entry",
        ),
        ({"data": COHORT.assign(time=9 + COHORT.index % 3, entry=0)}, "there are 3"),
    ],
)
def test_refusals_name_the_correction_that_can(options, message):
    with pytest.raises(jaxlbs.DataError, match=message) as caught:
        fitted(**options)
    assert "'simex'" in str(caught.value)
