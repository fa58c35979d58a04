"""Standardised results with everyone's value moved, and counted from each one's own entry."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, REGISTRY, fit

import jaxlbs
from jaxlbs.prediction.population.entrants import Entrants
from jaxlbs.prediction.population.setting import Change

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

ROWS = REGISTRY.assign(end=REGISTRY["event"] * (1 + (REGISTRY["id"] % 3 == 0)))
CAUSES = {"event": "end", "event_value": 1, "competing": [2]}


def test_a_shift_is_the_mean_over_the_moved_rows():
    result = fit(COHORT, "x1 + log(x2)", "right-censored")
    moved, as_is = (
        result.predict_survival(rows, [20])["survival"].mean()
        for rows in (COHORT.eval("x2 = x2 - 10"), COHORT)
    )
    assert_allclose(result.standardised_survival([20], shift={"x2": -10})["survival"], moved)
    found = result.standardised_contrast([20], shift={"x2": -10}).iloc[0]
    assert_allclose(found[["estimate", "reference"]].astype(float), [as_is - moved, 1 - as_is])
    assert found["lower"] < found["estimate"] < found["upper"]


def by_hand(result, rows, span, method, column):
    each = [
        method(result, rows.iloc[[i]], [entry + span], given=entry)[column].iloc[0]
        for i, entry in enumerate(rows["entry"])
    ]
    return np.mean(each)


@pytest.mark.parametrize("options", [{"model": "po", "strata": "site"}, {"periods": {"x1": [20]}}])
def test_from_entry_is_the_mean_of_each_subjects_own_curve(options):
    rows = ROWS[ROWS["entry"] < 25][:80]
    result = fit(rows, "x1", **options)
    expected = by_hand(result, rows.eval("x1 = x1 + 1"), 5, jaxlbs.Fit.predict_survival, "survival")
    found = result.standardised_survival([0, 5], shift={"x1": 1}, from_entry=True)
    assert_allclose(found["survival"], [1, expected])
    assert found["lower"][1] < expected < found["upper"][1]


def test_from_entry_with_causes_and_as_a_mean_time():
    rows = ROWS[ROWS["entry"] < 25][:80]
    result = fit(rows, "x1", **CAUSES)
    found = result.standardised_incidence([5], from_entry=True)["incidence"]
    expected = by_hand(result, rows, 5, jaxlbs.Fit.predict_incidence, "incidence")
    assert found[0] == pytest.approx(expected, abs=1e-3)
    assert_allclose(found.sum(), 1 - result.standardised_survival([5], from_entry=True)["survival"])
    mean = result.standardised_contrast(
        [5], at={"x1": 0}, from_entry=True, measure="restricted-mean", cause="any"
    )
    each = [
        result.predict_restricted_mean({"x1": [0]}, [entry + 5], given=entry)["mean"][0]
        for entry in rows["entry"]
    ]
    assert mean["at"][0] == pytest.approx(np.mean(each), rel=2e-3)


@pytest.mark.parametrize(("options", "cause"), [({"model": "po"}, None), (CAUSES, 1)])
def test_the_influences_are_the_slopes_in_the_weights(options, cause):
    direction = np.random.default_rng(0).normal(size=len(ROWS))

    def at(step):
        state = fit(ROWS.assign(w=1 + step * direction), "x1", weights="w", **options)._state
        source = Entrants(state, Change(shift={"x1": 0.5}), np.array([6.0]))
        risk, influence = source.failures(np.array([6.0]), cause)
        return risk, influence @ direction[state.cohort.rows]

    assert_allclose(at(0)[1], (at(1e-4)[0] - at(-1e-4)[0]) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"shift": {"group": 1}}, "is a category"),
        ({"shift": {"x11": 1}}, "Did you mean 'x1'"),
        ({"shift": {"x1": "much"}}, "finite number"),
        ({"shift": {"x1": 1}, "at": {"x1": 1}}, "both name"),
        ({"from_entry": True, "given": 10}, "takes no given"),
        ({"given": "entry"}, "from_entry"),
        ({"from_entry": True, "times": [500]}, "longest follow-up"),
    ],
)
def test_refusals(asked, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        fit().standardised_survival(**{"times": [20], "population": None} | asked)


def test_times_in_another_unit_are_noticed():
    result = fit(COHORT.eval("days = 100 * time"), "x1", "right-censored", time="days")
    with pytest.warns(jaxlbs.FitWarning, match="end at 20 days, when next to nobody has failed"):
        result.predict_survival({"x1": [0]}, [10, 20])


def in_pieces(rows, cut):
    early = rows.assign(start=0.0, time=rows["time"].clip(upper=cut))
    early["event"] *= rows["time"] <= cut
    return pd.concat([early, rows[rows["time"] > cut].assign(start=cut)], ignore_index=True)


def test_pieces_of_one_cluster_count_as_one_person():
    whole = fit(ROWS, "x1", "right-censored")
    pieces = in_pieces(ROWS, 18.0)
    cut = fit(pieces, "x1", entry="start", cluster="id")
    lines = ["Subjects", "Events, n (%)", "Person-time", "x1, mean (SD)"]
    assert cut.describe().loc[lines].equals(whole.describe().loc[lines])
    assert jaxlbs.side_by_side([cut]).loc["Subjects"].item() == str(len(ROWS))
    for data in (None, pieces):
        assert_allclose(cut.performance([25], data).brier, whole.performance([25]).brier)
    with pytest.raises(jaxlbs.DataError, match="subject="):
        cut.standardised_survival([20], population="source")


def test_scores_need_no_more_than_the_fit_and_the_table_have():
    short = ROWS.assign(event=ROWS["event"] * (ROWS["time"] < 20), time=ROWS["time"].clip(upper=20))
    with pytest.raises(jaxlbs.DataError, match="beyond the fit's follow-up, which ends by 20"):
        fit(short, "x1", "right-censored").performance([30], ROWS)

    result = fit(
        ROWS.eval("end = end + event * (id % 5 == 0)"), "x1", **CAUSES | {"competing": [2, 3]}
    )
    for lacking, cause in (2, 3), (1, 2):
        rows = ROWS.eval("end = end + event * (id % 5 == 0)").query(f"end != {lacking}")
        found = result.performance([8], rows, cause=cause)
        happened = ((rows["end"] == cause) & (rows["time"] - rows["entry"] <= 8)).mean()
        assert found.brier["null"][0] == pytest.approx(happened * (1 - happened), rel=0.25)

    few = fit(ROWS[:40], "x1", "right-censored")
    left_out = few.performance([20], folds=40)
    assert few.performance([20]).brier["brier"][0] < left_out.brier["brier"][0]
    assert left_out.concordance == pytest.approx(few.performance([20]).concordance, abs=0.08)
