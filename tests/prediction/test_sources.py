"""Every source of risks gives the same tables for the same person."""

import numpy as np
import pandas as pd
import pytest

import jaxlbs
from jaxlbs.inputs.new_data import coded_rows, new_table
from jaxlbs.prediction import curves, summaries
from jaxlbs.prediction.causes import FROM_THE_START
from jaxlbs.prediction.people import people
from jaxlbs.prediction.population import Population
from jaxlbs.prediction.population.setting import Change
from jaxlbs.prediction.predict import new_rows

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

ROW = {"w1": -3.0, "w2": 0.0}
TIMES = np.array([0, 0.4, 0.9, 1.3])
SUMMARIES = {
    "curve": lambda source: curves.survival_at(source, TIMES, 0.95, False),
    "band": lambda source: curves.survival_at(source, TIMES, 0.9, True),
    "picture": lambda source: picture(source),
    "quantiles": lambda source: summaries.quantiles(source, [0.02, 0.1], 0.95),
    "means": lambda source: summaries.restricted_means(source, [0.6, 1.1], 0.95),
}


@pytest.fixture(scope="module")
def skewed():
    """A fit whose limits reach further on one side."""
    data = jaxlbs.simulate(200, seed=1, error_var=0.75)
    columns = {"time": "time", "event": "event", "entry": "entry"}
    return jaxlbs.fit(data, "w1 + w2", **columns, error_var={"w1": 0.75}, draws=10)


def picture(source):
    """Up to the last of the times. A source that sums risks cannot tell survival below 1e-16."""
    columns = curves.whole_survival(source, 0.95, False)
    shown = columns["time"] < TIMES[-1]
    return {name: columns[name][:, shown] for name in ("lower", "upper")}


def other_source(kind, state, given):
    since = FROM_THE_START if given is None else given
    if kind == "path":
        pieces = pd.DataFrame(ROW | {"from": [0, 0.7]})
        return next(new_rows(state, pieces, given, path="from"))
    if kind == "population":
        everyone = Population(state, Change(ROW), since)
        everyone.steps_for_influences = len(everyone.times)
        return everyone
    with new_table(ROW, state.cohort, state.options) as table:
        rows = coded_rows(table, state.cohort, state.options)
    return next(people(state, rows, np.array([since]), None))


@pytest.mark.parametrize("given", [None, 0.3])
@pytest.mark.parametrize("summary", SUMMARIES)
@pytest.mark.parametrize("kind", ["person", "path", "population"])
def test_a_summary_does_not_depend_on_its_source(skewed, kind, summary, given):
    (scored,) = new_rows(skewed._state, ROW, given)
    expected = SUMMARIES[summary](scored)
    found = SUMMARIES[summary](other_source(kind, skewed._state, given))
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-12)


def test_one_cause_has_an_incidence_of_one_less_survival_even_in_the_far_tail(skewed):
    new = {"w1": [0, 9], "w2": 0}
    survival = skewed.predict_survival(new, band=True)[["survival", "upper", "lower"]]
    risk = skewed.predict_incidence(new, band=True)[["incidence", "lower", "upper"]]
    assert survival["survival"].min() < 1e-20
    np.testing.assert_allclose(risk, 1 - survival, atol=1e-15)


@pytest.mark.parametrize("kind", ["person", "path"])
def test_limits_hold_where_survival_is_next_to_nothing(skewed, kind, monkeypatch):
    monkeypatch.setitem(ROW, "w1", 3.0)
    (scored,) = new_rows(skewed._state, ROW)
    expected, found = (
        curves.survival_at(source, scored.times[-3:], 0.95, False)
        for source in (scored, other_source(kind, skewed._state, None))
    )
    assert expected["survival"].max() < 1e-20
    np.testing.assert_allclose(np.log(found["upper"]), np.log(expected["upper"]), rtol=1e-7)


def test_any_two_sources_have_a_contrast(skewed):
    first, second = (next(new_rows(skewed._state, ROW | {"w2": w2})) for w2 in (1, 0))
    found = summaries.contrast(first, second, TIMES[1:], "risk-ratio", None, 0.95)
    expected = skewed.standardised_contrast(
        TIMES[1:], at=ROW | {"w2": 1}, reference=ROW, measure="risk-ratio", population="source"
    )
    pd.testing.assert_frame_equal(pd.DataFrame(found), expected, rtol=1e-7)
