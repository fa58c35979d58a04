"""Standardised contrasts, and predictions from noisy readings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, fit

import jaxlbs
from jaxlbs.prediction.predict import new_rows

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

AT, OTHER = {"group": 1}, {"group": 0}
CAUSES = COHORT.assign(event=COHORT["event"] * (1 + (COHORT.index % 3 == 0)))
DIRECTION = np.random.default_rng(1).normal(size=len(COHORT))


@pytest.mark.parametrize("asked", [{}, {"given": 12}, {"given": 12, "population": "cohort"}])
def test_a_contrast_is_of_the_standardised_curves(odds, asked):
    times = np.arange(asked.get("given", 0), 30)  # the cohort's times are whole numbers
    one, other = (
        1 - odds.standardised_survival(times, at=at, **asked)["survival"].to_numpy()
        for at in (AT, OTHER)
    )
    expected = {"risk-difference": one[-1] - other[-1], "risk-ratio": one[-1] / other[-1]}
    for measure, value in (expected | {"restricted-mean": np.sum(other[:-1] - one[:-1])}).items():
        found = odds.standardised_contrast([29], at=AT, reference=OTHER, measure=measure, **asked)
        assert list(found)[:4] == ["time", "estimate", "lower", "upper"]
        assert found["lower"][0] < found["estimate"][0] == pytest.approx(value)


@pytest.mark.parametrize("measure", ["risk-difference", "risk-ratio", "restricted-mean"])
def test_the_limits_come_from_the_slopes_in_the_weights(measure, monkeypatch):
    seen = []
    record = lambda self, values, influence: seen.append((values, influence)) or (values, values)  # noqa: E731
    monkeypatch.setattr("jaxlbs.inference.pointwise.Pointwise.limits", record)
    for step in (1e-4, -1e-4, 0):
        data = CAUSES.assign(weight=1 + step * DIRECTION)
        found = fit(data, weights="weight", event_value=1, competing=[2])
        found.standardised_contrast([30], at=AT, measure=measure, given=12, cause=2)
    moved = DIRECTION[found._state.cohort.rows] @ seen[2][1]
    assert_allclose(moved, (seen[0][0] - seen[1][0]) / 2e-4, rtol=1e-5)
    risks = found.standardised_incidence([30], at=AT, given=12).set_index("cause")["incidence"]
    for cause, risk in {None: risks[1], 2: risks[2], "any": risks.sum()}.items():
        assert found.standardised_contrast([30], at=AT, given=12, cause=cause)["at"][
            0
        ] == pytest.approx(risk)


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"times": [999]}, "within the follow-up"),
        ({"at": {"x3": 1}}, "names 'x3', which the fit does not use"),
        ({"reference": AT}, "differ from `reference`"),
        ({"measure": "odds"}, "`measure` must be one of"),
        ({"population": "cohort"}, "needs a time from which to count"),
        ({"cause": 2}, "no cause 2"),
        ({"times": [0.1], "measure": "risk-ratio"}, "have no ratio"),
    ],
)
def test_bad_requests(plain, asked, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        plain.standardised_contrast(**{"times": [20], "at": AT} | asked)


def true_curve(reading, error, since, times):
    """x is standard normal at the origin, and the cumulative hazard is t²·exp(0.7x)."""
    x = np.linspace(-6, 6, 241)[:, None]
    alive = np.exp(
        -(x**2) / 2 - (reading - x) ** 2 / (2 * error) - np.r_[since, times] ** 2 * np.exp(0.7 * x)
    )
    return alive.sum(axis=0)[1:] / alive[:, 0].sum()


@pytest.mark.parametrize(
    ("correction", "delay"), [("likelihood", 1.5), ("conditional-score", 1.5), ("likelihood", 0)]
)
@pytest.mark.slow
def test_a_noisy_reading_gets_the_curve_of_those_who_have_it(correction, delay):
    rng, n = np.random.default_rng(0), 12000
    x, entry = rng.normal(size=n), rng.uniform(0, delay, n)
    first, second = x + rng.normal(0, 1, (2, n))
    time = np.sqrt(rng.exponential(np.exp(-0.7 * x)))
    data = pd.DataFrame({"a": first, "b": second, "entry": entry, "time": time, "event": 1})
    design = "left-truncated" if delay else "right-censored"
    found = fit(
        data[time > entry][:4000], "w", design, repeats={"w": ["a", "b"]}, correction=correction
    )
    new = pd.DataFrame({"a": [2.0, 2.0], "b": [None, 2.0]})
    for since in (0, 0.6):
        times = since + np.array([0.3, 0.6])
        ours = found.predict_survival(new, times, given=since or None, measured=True, level=0.999)
        truth = np.concatenate([true_curve(2, error, since, times) for error in (1, 0.5)])
        assert ((ours["lower"] < truth) & (truth < ours["upper"])).all()
        assert_allclose(ours["survival"], truth, atol=0.04)
    as_true = found.predict_survival({"w": 2}, times, given=since)["survival"]
    assert (as_true < truth[:2] - 0.1).all()


def test_the_limits_of_such_a_curve_allow_for_the_law_of_the_true_values():
    def at(step):
        data = COHORT.assign(weight=1 + step * DIRECTION, entry=COHORT["entry"] // 20)
        options = {"reliability": {"x1": 0.7}, "correction": "calibration", "weights": "weight"}
        state = fit(data, "x1 + group", **options)._state
        (person,) = new_rows(state, {"x1": 1.5, "group": 1}, 15, measured=True)
        risk, influence = person.failures(np.array([25.0]), None)
        return risk, influence @ DIRECTION[state.cohort.rows]

    assert_allclose(at(0)[1], (at(1e-4)[0] - at(-1e-4)[0]) / 2e-4, atol=2e-3)


def test_without_error_a_reading_is_the_true_value(plain):
    slight = fit(error_var={"x1": 1e-10}, correction="calibration")
    for ask in (
        lambda own, **asked: own.predict_survival(COHORT[:2], [20, 30], given=10, **asked),
        lambda own, **asked: own.predict_quantile(COHORT[:2], **asked),
        lambda own, **asked: own.predict_restricted_mean(COHORT[:2], [30], **asked),
    ):
        pd.testing.assert_frame_equal(ask(plain, measured=True), ask(plain))
        pd.testing.assert_frame_equal(ask(slight, measured=True), ask(plain), rtol=1e-3)
