"""Residuals, and tests by cumulated residuals."""

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, arrays, fit

import jaxlbs
from jaxlbs.diagnostics import processes
from jaxlbs.diagnostics.cox_processes import CoxProcesses
from jaxlbs.inference import multipliers
from jaxlbs.inference.multipliers import Multipliers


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
    state, weights = odds._state, (data["weight"] / data["weight"].mean()).to_numpy()
    x1 = state.cohort.x[:, 0]
    of = processes.Processes(state, Multipliers(state.estimate.influence, 1, 0))
    found = of.over_values(x1), of.over_time(x1)
    likelihood = processes.log_likelihood(state.cohort, 1.0)
    values, influence = map(np.hstack, zip(*found, likelihood, strict=True))
    assert_allclose(values, literal_processes(weights), atol=1e-7)
    change = np.random.default_rng(0).normal(size=len(data))
    above, below = (literal_processes(weights * np.exp(h * change)) for h in (1e-4, -1e-4))
    assert_allclose(change[state.cohort.rows] @ influence, (above - below) / 2e-4, atol=1e-5)


def test_a_wrong_form_and_a_changing_effect_are_found(plain):
    rng, x1 = np.random.default_rng(0), np.linspace(-2, 2, len(COHORT))

    def refit(time):
        days = 1 + time.argsort().argsort() // 2
        paired = {"checked": "group"}  # each time stands twice, as in two imputed tables
        return fit(COHORT.assign(x1=x1, entry=0, event=1, time=days), read=paired)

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


def test_refusals(plain, odds, monkeypatch):
    with pytest.raises(jaxlbs.DataError, match="`resamples` must be"):
        plain.test_model(resamples=5)
    with pytest.raises(jaxlbs.DataError, match="`model` must be"):
        plain.compare_models([-1])
    monkeypatch.setattr(processes, "_program", lambda *_, **__: (np.nan, 0))
    with pytest.raises(jaxlbs.ConvergenceError, match="cannot be computed accurately"):
        odds.test_model()
    monkeypatch.setattr(processes, "_log_likelihood", lambda *_, **__: (np.nan, 0))
    with pytest.raises(jaxlbs.ConvergenceError, match="cannot be computed accurately"):
        plain.compare_models([0])


def test_compare_models(odds):
    table, weights = odds.compare_models([2]), odds._state.cohort.weights
    assert list(table.index) == [1, 2]
    assert table["difference"].max() == table["se"].min() == 0
    one, two = (processes.log_likelihood(odds._state.cohort, r) for r in (1.0, 2.0))
    assert_allclose(table["log_likelihood"], [*one.values, *two.values])
    gap = (two.influence - one.influence)[:, 0]
    centred = gap - gap.sum() * weights / weights.sum()
    assert table["se"].max() == pytest.approx(np.linalg.norm(centred))


def test_the_one_program_of_a_small_cohort_gives_coxs_likelihood(odds, monkeypatch):
    shared = processes.log_likelihood(odds._state.cohort, 0.0)
    monkeypatch.setattr(processes, "_BRIEF_CELLS", 0)
    for ours, coxs in zip(shared, processes.log_likelihood(odds._state.cohort, 0.0), strict=True):
        assert_allclose(ours, coxs, atol=1e-8)


@pytest.mark.parametrize(("case", "groups"), [("plain", 4096), ("all", 4096), ("weights", 16)])
def test_the_closed_form_under_ph_is_what_autodiff_gives(fit_case, monkeypatch, case, groups):
    monkeypatch.setattr(multipliers, "_GROUPS", groups)
    state = fit_case(case)._state
    condensing = Multipliers(state.estimate.influence, 1, 0)
    closed, defined = (kind(state, condensing) for kind in (CoxProcesses, processes.Processes))
    for name in ("over_time", "over_values"):
        found = (getattr(of, name)(state.cohort.x[:, 0]) for of in (closed, defined))
        for ours, by_autodiff in zip(*found, strict=True):
            assert_allclose(ours, by_autodiff, atol=1e-8)
