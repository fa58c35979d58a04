"""Curves, bands, quantiles and restricted means."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import small_samples
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression
from support import COHORT, TERMS, fit

import jaxlbs
from jaxlbs.corrections import CORRECTIONS, naive
from jaxlbs.inference import multipliers
from jaxlbs.prediction import predictor, scored_rows, source
from jaxlbs.prediction.curves import band_reach

pytestmark = pytest.mark.filterwarnings("ignore:Nobody")

NEW = pd.DataFrame({"x1": [0.5, -1], "x2": [125, 105], "group": [1, 0]}, ["a", "b"])
EVENTS = np.unique(COHORT.query("event == 1")["time"]).astype(float)
VALUES = ["lower", "survival", "upper"]


def test_layout(plain):
    curves = plain.predict_survival(NEW, [20, 0, 1, 500, EVENTS[-1], 20])
    assert list(curves) == ["row", "time", "survival", "lower", "upper", "past_last_event"]
    assert curves["row"].tolist() == [0] * 6 + [1] * 6
    assert curves["past_last_event"].tolist() == [False, False, False, True, False, False] * 2
    late, start, early, beyond, last, again = curves[VALUES].to_numpy()[:6].tolist()
    assert (late, start, beyond) == (again, [1, 1, 1], last)
    first = plain.predict_survival(NEW[:1], EVENTS[0])["lower"][0]
    assert early == pytest.approx([first, 1, 1])
    assert plain.predict_survival(NEW[:1])["time"].tolist() == EVENTS.tolist()


def test_rows_keep_their_order_across_strata(fit_case):
    result, new = fit_case("all"), NEW.iloc[[0, 1, 1]].assign(site=[1, 0, 1])
    together = result.predict_survival(new, [15])
    apart = [result.predict_survival(new[i : i + 1], [15])[VALUES] for i in range(3)]
    assert_allclose(together[VALUES], np.vstack(apart))


@pytest.mark.parametrize("skewed", [False, True])
def test_odds_limits_match_the_delta_method_by_differences(odds, skewed):
    x, estimate, factor = NEW.iloc[0].to_numpy(), odds._state.estimate, 0.0
    if skewed:
        options = dataclasses.replace(odds._state.options, variance="small-sample")
        estimate = estimate.small_sample(
            odds._state.cohort, options, 0.2 * estimate.influence[:, 0] / estimate.se[0]
        )
        odds = jaxlbs.Fit(dataclasses.replace(odds._state, estimate=estimate))
        factor = estimate.reference.factor

    def logits(parameters):
        """Of S(20), of S(20) / S(10), and of the share of 10 to 30 that is lived."""
        levels = np.append(-np.inf, parameters[3:] + x @ parameters[:3])
        by_day = 1 / (1 + np.exp(levels[np.searchsorted(EVENTS, np.arange(30), "right")]))
        shares = np.array([by_day[20], by_day[20] / by_day[10], by_day[10:].mean() / by_day[10]])
        return np.log(shares / (1 - shares))

    levels, influence, _ = naive.baseline(odds._state, np.eye(len(EVENTS)))
    point, influence = (
        np.r_[odds.coef, levels],
        np.hstack([odds._state.estimate.influence, influence]),
    )
    slopes = [(logits(point + h) - logits(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    reach = [small_samples.reach(own, estimate.influence, factor) for own in (influence @ slopes).T]

    curves = [odds.predict_survival(NEW[:1], 20, given=given)[VALUES] for given in (None, 10)]
    mean = odds.predict_restricted_mean(NEW[:1], 30, given=10)[["lower", "mean", "upper"]]
    shares = np.vstack([*curves, mean / 20]).T
    expected = logits(point) + np.insert(np.transpose(reach), 1, 0, axis=0)
    assert_allclose(np.log(shares / (1 - shares)), expected, atol=1e-6)


def test_simex_curves_use_the_isotonic_fit(monkeypatch, corrected):
    def dented(*arguments, baseline=CORRECTIONS["simex"].baseline):
        found = baseline(*arguments)
        return found._replace(values=found.values - dent)

    dent = 1.0 * (np.arange(len(EVENTS)) == 12)
    raw = corrected.transformation()["H"].to_numpy() - dent
    assert (np.diff(raw) < 0).any()
    monkeypatch.setattr(CORRECTIONS["simex"], "baseline", dented)
    curve = jaxlbs.Fit(dataclasses.replace(corrected._state)).predict_survival(NEW[:1])
    level = isotonic_regression(raw).x + NEW.iloc[0] @ corrected.coef
    assert_allclose(curve["survival"], np.exp(-np.exp(level)))


@pytest.mark.parametrize("name", ["plain", "odds", "corrected"])
@pytest.mark.parametrize("options", [{}, {"band": True}, {"given": 15, "band": True}], ids=str)
def test_curves_and_limits_are_ordered(request, name, options):
    new = pd.concat([NEW, NEW.assign(x1=[40, -40])])
    curves = request.getfixturevalue(name).predict_survival(new, np.arange(100), **options)
    values = curves[VALUES].to_numpy().reshape(4, 100, 3)
    assert ((values >= 0) & (values <= 1)).all()
    assert (np.diff(values, axis=1) <= 0).all()
    assert (np.diff(values, axis=2) >= 0).all()


def test_a_band_widens_with_the_times_it_covers(plain):
    pointwise = plain.predict_survival(NEW, [20])
    alone = plain.predict_survival(NEW, [20], band=True)
    among = plain.predict_survival(NEW, [14, 17, 20, 24, 27], band=True).query("time == 20")
    assert (np.diff([own["lower"] for own in (pointwise, alone, among)], axis=0) < 0).all()
    assert (np.diff([own["upper"] for own in (pointwise, alone, among)], axis=0) > 0).all()


def test_the_band_of_independent_estimates_is_sidaks():
    influence = np.kron(np.eye(5), np.ones(800))
    signs = multipliers.Multipliers(np.ones((4000, 1)), 2000, 0)
    reach = band_reach(signs, influence, np.ones(5), np.ones(5, bool), 0.95)
    assert_allclose(reach, 2.569, atol=0.12)  # four standard errors


def test_large_cohorts_stream_to_the_same_answer(monkeypatch, fit_case):
    new = NEW.assign(site=[1, 0])
    kept = fit_case("all").predict_survival(new, given=10, band=True)
    monkeypatch.setattr(predictor, "KEPT_CELLS", 0)
    monkeypatch.setattr(predictor, "_BLOCK_CELLS", 0)
    result = fit_case("all")
    pd.testing.assert_frame_equal(result.predict_survival(new, given=10, band=True), kept)
    assert not predictor.Predictor(result._state).keeps_all


def test_grouped_multipliers_keep_the_covariance():
    influence = np.random.default_rng(0).normal(size=(2, 50_000)).cumsum(axis=0) + 1
    signs = multipliers.Multipliers(influence.T, 4000, 0)
    copies = signs.copies(signs.condense(influence.T))
    assert_allclose(np.cov(copies), influence @ influence.T, rtol=0.12)  # four standard errors


@pytest.mark.parametrize("given", [None, 12])
def test_quantiles_invert_the_curve_and_its_limits(odds, given):
    curves = odds.predict_survival(NEW, given=given)
    for found in odds.predict_quantile(NEW, [0.25, 0.5, 0.75], given=given).itertuples():
        own = curves[curves["row"] == found.row]
        first = [own["time"][own[name] <= 1 - found.probability].min() for name in VALUES]
        assert [found.lower, found.time, found.upper] == np.nan_to_num(first, nan=np.inf).tolist()


def test_a_quantile_that_is_not_reached(plain):
    (found,) = plain.predict_quantile(NEW[:1].assign(x1=-30)).itertuples()
    assert np.isnan(found.time)
    assert (found.lower, found.upper, found.past_last_event) == (EVENTS[-1], np.inf, True)


def test_quantile_limits_survive_interpolation(monkeypatch, plain):
    exact = plain.predict_quantile(NEW, [0.25, 0.5])
    monkeypatch.setattr(source, "FEW_STEPS", 20)
    monkeypatch.setattr(predictor, "KEPT_CELLS", 0)
    pd.testing.assert_frame_equal(plain.predict_quantile(NEW, [0.25, 0.5]), exact)


def test_restricted_means_of_many_rows_match_those_of_one(plain):
    many = plain.predict_restricted_mean(COHORT[TERMS], [2, 30, 200])
    assert len(scored_rows._nodes(COHORT[TERMS].to_numpy() @ plain.coef)[0]) < len(COHORT)
    one = plain.predict_restricted_mean(COHORT[TERMS][5:6], [2, 30, 200])
    names = ["lower", "mean", "upper"]
    assert_allclose(many.query("row == 5")[names], one[names], rtol=1e-5)
    assert one["mean"][0] == 2
    assert one["past_last_event"].tolist() == [False, False, True]


def test_time_that_nobody_is_seen_in_is_warned_of(plain, recwarn):
    with pytest.warns(jaxlbs.FitWarning, match="at risk from time 60 to 63"):
        plain.predict_restricted_mean(NEW, 70)
    late = fit(COHORT.eval("entry = entry + 50\ntime = time + 50"))
    for predict in (late.predict_quantile, lambda _: late.standardised_survival([70])):
        with pytest.warns(jaxlbs.FitWarning, match="observed before time 50"):
            predict(NEW)
    recwarn.clear()
    plain.predict_survival(NEW, [59])
    plain.predict_survival(NEW, [80], given=63)
    late.predict_survival(NEW, [70], given=50)
    assert not recwarn


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("survival", {"times": [-1]}, "`times` must be"),
        ("survival", {"given": [1, 2, 3]}, "`given` must be one time"),
        ("survival", {"given": "soon"}, "`given` must be one time"),
        ("survival", {"given": 500}, "no event is seen after"),
        ("survival", {"level": 95}, "`level` lies between"),
        ("survival", {"new": NEW.assign(x1=[0, 1e4])}, "rows labelled 'b' lie absurdly far"),
        ("survival", {"new": NEW[["x1"]]}, "In the new data"),
        ("quantile", {"probabilities": 50}, "`probabilities` must be"),
        ("quantile", {"probabilities": "half"}, "`probabilities` must be"),
        ("restricted_mean", {"horizons": 5, "given": 5}, "finite times after 5"),
        ("restricted_mean", {"horizons": np.inf}, "finite times after 0"),
    ],
)
def test_refusals(plain, method, options, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        getattr(plain, f"predict_{method}")(**{"new": NEW} | options)


def test_a_stratum_without_events(data):
    site = (data["event"] == 0) & (data["site"] == 1)
    result = fit(data.assign(site=1 * site), cluster="family", strata="site")
    with pytest.raises(jaxlbs.DataError, match="stratum 1 has no events"):
        result.predict_survival(NEW.assign(site=1))
