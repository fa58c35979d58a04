"""Concordance, the Brier score and calibration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import COHORT, REGISTRY, fit, public

import jaxlbs
from jaxlbs import corrections
from jaxlbs.prediction.performance.accuracy import Outcomes, calibration
from jaxlbs.prediction.performance.concordance import concordance

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")


def test_concordance_matches_r():
    data = public("mgus2.csv").assign(
        entry=lambda d: d["age"], time=lambda d: d.age + d.futime / 12
    )
    found = fit(data, "hgb + sex", event="death").performance([5])
    assert found.concordance == pytest.approx(0.59260548, abs=1e-7)


def test_concordance_counts_every_pair_at_risk_together():
    entry, time, event, weights, strata = (
        REGISTRY[k].to_numpy() for k in ("entry", "time", "event", "weight", "site")
    )
    score, event = REGISTRY["x1"].round(1).to_numpy(), event == 1
    outlives = (time > time[:, None]) | (time == time[:, None]) & ~event
    pairs = event[:, None] & outlives & (entry < time[:, None]) & (strata == strata[:, None])
    agree = (1 + np.sign(score[:, None] - score)) / 2
    expected = np.average(agree, weights=pairs * np.outer(weights, weights))
    assert concordance(1.0 * entry, 1.0 * time, event, score, weights, strata) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("kind", ["plain", "corrected", "causes"])
def test_the_brier_score_is_of_each_subjects_own_prediction(kind):
    data = COHORT.assign(event=COHORT["event"] * (1 + (kind == "causes") * (COHORT.index % 3 == 0)))
    options = {
        "plain": {},
        "corrected": {"error_var": {"x1": 0.2}, "correction": "calibration"},
        "causes": {"event_value": 1, "competing": [2]},
    }
    found, followed = fit(data, **options[kind]), data["time"] - data["entry"]
    risk = [
        found.predict_incidence(data[i : i + 1], [entry + 8], given=entry, measured=True)[
            "incidence"
        ][0]
        for i, entry in enumerate(data["entry"])
    ]

    def uncensored(before):
        times = np.unique(followed[(data["event"] == 0) & (followed < before)])
        lost = [np.sum((followed == t) & (data["event"] == 0)) for t in times]
        return np.prod(
            [1 - k / (k + np.sum(followed > t)) for k, t in zip(lost, times, strict=True)]
        )

    weights = ((data["event"] > 0) | (followed >= 8)) / followed.clip(upper=8).map(uncensored)
    happened = (data["event"] == 1) & (followed <= 8)
    ours = found.performance([8])
    assert weights.sum() == pytest.approx(len(data))
    assert_allclose(
        ours.brier["brier"],
        np.mean(weights * (happened - risk) ** 2),
        atol=1e-9 if kind == "plain" else 5e-4,
    )
    groups = ours.calibration
    assert np.average(groups["predicted"], weights=groups["n"]) == pytest.approx(
        np.mean(risk), abs=1e-3
    )
    low = risk <= np.sort(risk)[groups["n"][0] - 1]
    assert groups["observed"][0] == pytest.approx(np.average(happened[low], weights=weights[low]))
    assert_allclose(ours.plot().lines[0].get_xydata(), groups[["predicted", "observed"]])
    pd.testing.assert_frame_equal(found.performance([8], data[::-1]).brier, ours.brier)


def test_folds_keep_clusters_whole_and_do_not_flatter(data, monkeypatch):
    noise = {f"n{j}": np.cos(np.arange(len(data)) ** 2 * (1 + j)) for j in range(8)}
    found, refit, kept = (
        fit(data.assign(**noise), list(noise), cluster="family"),
        corrections.fit,
        [],
    )
    monkeypatch.setattr(corrections, "fit", lambda c, o: kept.append(set(c.index)) or refit(c, o))
    inside, across = found.performance([8]), found.performance([8], folds=3)
    assert across.concordance < inside.concordance
    assert across.brier["explained"][0] < 0 < inside.brier["explained"][0]  # they are noise
    held = pd.DataFrame([~data.index.isin(own) for own in kept], columns=data.index).T
    assert (held.sum(axis=1) == 1).all()
    assert (held.groupby(data["family"]).nunique() == 1).all(axis=None)


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"horizons": [999]}, "within the longest follow-up"),
        ({"folds": 1}, "`folds` must be a whole number from 2"),
        ({"folds": 2, "data": COHORT}, "takes no `data`"),
        ({"data": COHORT.drop(columns="x2")}, "In the new data: There is no column 'x2'"),
    ],
)
def test_bad_requests(plain, asked, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        plain.performance(**{"horizons": [5]} | asked)


def test_one_who_is_censored_at_the_horizon_is_known_to_have_reached_it():
    failed = np.array([False, True, False, False])
    _, weights = Outcomes(np.array([1.0, 2, 3, 4]), failed, failed, np.ones(4)).at(3)
    assert_allclose(weights, [0, 4 / 3, 4 / 3, 4 / 3])


def test_without_censoring_the_limits_of_a_risk_are_wilsons():
    followed, every = np.where(np.arange(20) % 4 == 0, 1.0, 3), np.ones(20, bool)
    groups = calibration(Outcomes(followed, every, every, np.ones(20)), 2, np.arange(20) / 20, 0.9)
    expected = stats.binomtest(3, 10).proportion_ci(0.9, "wilson")
    assert_allclose(groups.loc[0, ["lower", "upper"]].astype(float), expected)
