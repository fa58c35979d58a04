"""Curves standardised over the population's covariates."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
import small_samples
from numpy.testing import assert_allclose
from support import TERMS, fit

import jaxlbs
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.inputs.measurement.records import Misclassification
from jaxlbs.prediction import causes, population
from jaxlbs.prediction.population import sampling
from jaxlbs.prediction.population.setting import Change
from jaxlbs.prediction.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

TIMES = [12, 20]


def curves(result, data, times):
    return result.predict_survival(data, times)["survival"].to_numpy().reshape(len(data), -1)


def test_length_bias_is_undone_by_the_mean(odds, data):
    means = odds.predict_restricted_mean(data, data["time"].max())["mean"].to_numpy()
    for at in ({}, {"group": 1, "x1": 0.5}):
        expected = np.average(curves(odds, data.assign(**at), TIMES), 0, data["weight"] / means)
        assert_allclose(odds.standardised_survival(TIMES, at=at)["survival"], expected, rtol=1e-5)


def test_truncation_is_undone_by_the_law_of_entry(fit_case, data):
    result, weights = fit_case("all"), data["weight"].to_numpy()
    last = data.groupby("site")["time"].transform("max").to_numpy()[:, None]
    reaches = curves(result, data, data["entry"]) * (data["entry"].to_numpy() <= last)
    law = weights
    for _ in range(2000):
        undone = weights / (reaches @ law)
        law = weights / (undone @ reaches)
    for at in ({}, {"site": 1}):
        expected = np.average(curves(result, data.assign(**at), TIMES), 0, undone)
        assert_allclose(result.standardised_survival(TIMES, at=at)["survival"], expected, rtol=1e-6)


def test_a_category_can_be_set(plain, data):
    named = fit(data.assign(group=np.where(data["group"], "yes", "no")))
    found = named.standardised_survival(TIMES, at={"group": "yes"})
    assert_allclose(
        found.astype(float), plain.standardised_survival(TIMES, at={"group": 1}).astype(float)
    )


def test_without_selection_the_sample_is_the_population(plain, data):
    cohort = dataclasses.replace(plain._state.cohort, sampling="right-censored")
    found = population_of(with_cohort(plain, cohort))
    expected = curves(plain, data, TIMES).mean(axis=0)
    assert_allclose(1 - found.risk(np.array(TIMES), None), expected)


def with_cohort(result, cohort):
    """The same β and H, with the cohort described otherwise."""
    model = Predictor(result._state)
    model.baseline, model.cohort = model.baseline, cohort
    model.state = dataclasses.replace(model.state, cohort=cohort)
    return model


def population_of(model):
    with mock.patch.object(causes, "Predictor", return_value=model):
        return population.Population(model.state, Change())


@pytest.mark.parametrize(
    "options",
    [
        {"design": "weighted", "model": "po"},
        {"cluster": "family", "strata": "site"},
        {"error_var": {"x1": 0.09, "x2": 25}, "draws": 2, "zetas": (0, 1, 2)},
    ],
    ids=["weighted", "strata", "simex"],
)
def test_influences_match_a_change_of_weights(data, options):
    def failures(weights):
        result = fit(data.assign(weight=weights), weights="weight", **options)
        whole = population.Population(result._state, Change({"x1": 0.5}))
        return result._state.cohort, *whole.failures(np.array(TIMES, float))

    change = np.random.default_rng(0).normal(size=len(data))
    change = change[data["family"]] if "cluster" in options else change
    above, below = (failures(data["weight"] * np.exp(h * change))[1] for h in (1e-4, -1e-4))
    cohort, _, influence = failures(data["weight"])
    by_unit = np.zeros(influence.shape[1])
    by_unit[slice(None) if cohort.cluster is None else cohort.cluster] = change[cohort.rows]
    assert_allclose(influence @ by_unit, (above - below) / 2e-4, rtol=1e-5)


def test_limits_are_on_the_scale_of_the_model(odds):
    failed, influence = population.Population(odds._state, Change()).failures(np.array([20.0]))
    (found,) = odds.standardised_survival([20]).itertuples()
    reach = small_samples.reach(influence[0], odds._state.estimate.influence)[1]
    reach /= failed[0] * (1 - failed[0])
    assert 1 / found.lower - 1 == pytest.approx((1 / found.survival - 1) * np.exp(reach))


@pytest.mark.parametrize("band", [False, True])
def test_curve_and_limits_are_ordered(corrected, band):
    curve = corrected.standardised_survival(np.arange(0, 100, 2), band=band)
    values = curve[["lower", "survival", "upper"]].to_numpy()
    assert values[0].tolist() == [1, 1, 1]
    assert values.min() >= 0
    assert (np.diff(values, axis=0) <= 0).all()
    assert (np.diff(values, axis=1) >= 0).all()
    assert curve["past_last_event"].iloc[[0, -1]].tolist() == [False, True]


def test_interpolation_changes_nothing(monkeypatch, fit_case):
    result, names = fit_case("all"), ["lower", "survival", "upper"]
    exact = result.standardised_survival()
    monkeypatch.setattr(sampling, "_EXACT_UP_TO", 0)
    assert_allclose(result.standardised_survival()[names], exact[names], atol=1e-6)


@pytest.mark.parametrize("error", ["additive", "misclassified"])
def test_the_average_is_over_true_covariates(corrected, error):
    """With β and H model, 20,000 recorded rows must give the average of their true values."""
    rng, cohort, n = np.random.default_rng(0), corrected._state.cohort, 20_000
    centre, cohort = cohort.centre, take(cohort, rng.integers(len(cohort.x), size=n))
    true = cohort.variables.reset_index(drop=True)
    recorded, additive, misclassified = true.copy(), None, ()
    estimate = dataclasses.replace(
        corrected._state.estimate, coef=corrected._state.estimate.coef + np.array([0, 0, 2])
    )
    if error == "additive":
        scale = np.tile([[3.0, 0.0]], (n, 1))
        additive = dataclasses.replace(cohort.additive, row_scale=scale)
        recorded["x1"] += 0.9 * rng.normal(size=n)
    else:
        true["group"] = 0.0
        recorded["group"] = codes = 1 * (rng.random(n) < 0.1)
        matrix = np.array([[0.9, 0.1], [0.1, 0.9]])
        misclassified = (Misclassification("group", (0, 1), codes, matrix),)

    def average(variables, corrected_too):
        changes = {"variables": variables, "x": variables[TERMS].to_numpy(), "weights": np.ones(n)}
        changes["additive"] = additive if corrected_too else None
        changes["misclassified"] = misclassified if corrected_too else ()
        model = with_cohort(
            corrected, dataclasses.replace(cohort, **changes, sampling="length-biased")
        )
        model.cohort.__dict__["centre"], model.estimate = centre, estimate
        whole = population_of(model)
        failed = [sample.average(np.array([9.0]), None).failed[0] for sample in whole._samples]
        return np.dot(whole._truth.weights, failed)

    truth = average(true, False)
    bias = average(recorded, False) - truth
    assert abs(bias) > 0.03
    assert abs(average(recorded, True) - truth) < abs(bias) / 4


def test_the_slope_in_an_estimated_error_variance(corrected):
    def average(factor):
        cohort = corrected._state.cohort
        additive = dataclasses.replace(cohort.additive, cov=cohort.additive.cov * factor)
        model = with_cohort(corrected, dataclasses.replace(cohort, additive=additive))
        return population_of(model)._samples[1].average(np.array(TIMES, float), None)

    change = np.diag([1.0, -2.0])
    numeric = (average(1 + 1e-4 * change).failed - average(1 - 1e-4 * change).failed) / 2e-4
    slope = average(1).law.T @ (corrected._state.cohort.additive.cov * change).ravel()
    assert_allclose(slope, numeric, rtol=1e-4)


def test_people_whom_sampling_misses_are_warned_of(data):
    early = data.astype(float)
    early.loc[["s0", "s1"], ["entry", "time", "event", "x1"]] = [[0, 0.05, 1, 8], [0, 0.06, 1, 0]]
    result = fit(early, design="weighted", model="po")
    with pytest.warns(jaxlbs.FitWarning, match="'s0' was so unlikely.*very first event takes"):
        result.standardised_survival([20])


def test_an_entry_law_that_cannot_be_found(monkeypatch, plain):
    monkeypatch.setattr(sampling, "_MAX_PASSES", 2)
    with pytest.raises(jaxlbs.ConvergenceError, match="law of the entry times"):
        plain.standardised_survival()


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([1], "`at` must be a dict"),
        ({"grup": 1}, "Did you mean 'group'"),
        ({"x1": [0, 1]}, "one value, not a list"),
        ({"site": 7}, "has not seen. It knows 0 and 1"),
    ],
)
def test_refusals(fit_case, at, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        fit_case("all").standardised_survival(at=at)
