"""Awkward cohorts give the literal solution, or one of our errors that names the cause."""

import hypothesis
import literal
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from support import COHORT, arrays, fit

import jaxlbs

models = pytest.mark.parametrize("r", [0, 1])


def assert_literal(data, r, design="left-truncated", terms=("x1", "x2", "group")):
    result = fit(data, list(terms), design, model=r)
    if design == "left-truncated":
        data = data[data["entry"] < data["time"]]
    *times, x = arrays(data, list(terms))
    x = x - np.median(x, axis=0)
    expected = literal.solve(*times, x, r=r, design=design, start=0.999 * result.coef.to_numpy())[0]
    np.testing.assert_allclose(result.coef, expected, rtol=1e-6, atol=1e-6)
    assert np.isfinite(result.se).all()
    assert (result.se > 0).all()
    return result


@models
def test_heavy_ties_and_entry_tied_with_events(r):
    assert_literal(COHORT.assign(entry=COHORT["entry"] // 5, time=COHORT["time"] // 5 + 1), r)


@models
def test_a_risk_set_that_empties_midway(r):
    later = 1000 * (np.arange(len(COHORT)) % 2)
    assert_literal(COHORT.assign(entry=COHORT["entry"] + later, time=COHORT["time"] + later), r)


@models
@pytest.mark.parametrize(("row", "value"), [(2, -1e6), (65, -1e3), (6, 300), (0, 1e4)])
def test_one_extreme_outlier(r, row, value):
    data = COHORT.copy()
    data.loc[row, "x1"] = value
    assert any("x1" in doubt for doubt in assert_literal(data, r).warnings)


def test_an_outlier_whose_risk_overflows_is_named():
    data = COHORT.copy()
    data.loc[0, ["entry", "time", "event", "x1"]] = 0, 1, 1, 1e7
    with pytest.raises(jaxlbs.ConvergenceError, match="'x1' has a value so far from the rest"):
        fit(data)


@models
def test_very_few_events(r):
    few = COHORT.assign(event=COHORT["event"] * (np.arange(len(COHORT)) < 7))
    assert any("events" in doubt for doubt in assert_literal(few, r).warnings)


@models
@pytest.mark.parametrize("column", ["1 - event", "-time"])
def test_separation_is_named(r, column):
    with pytest.raises(jaxlbs.ConvergenceError, match="of 'group' has no finite value"):
        fit(COHORT.assign(group=COHORT.eval(column)), model=r)


def test_a_failure_after_a_lone_early_event_names_the_origin():
    data = COHORT.assign(entry=COHORT["entry"] + 1.0, time=COHORT["time"] + 1.0)
    data.loc[0, ["entry", "time", "event"]] = 0, 0.5, 1
    with pytest.raises(jaxlbs.ConvergenceError, match="among only 1 subject.*Move `origin`"):
        fit(data.assign(group=1 - data["event"]), model=1)


def test_near_separation_is_warned_of():
    wobble = np.random.default_rng(0).normal(0, 0.5, len(COHORT))
    result = fit(COHORT.assign(group=wobble - COHORT["time"]))
    assert any("'group' is huge" in doubt for doubt in result.warnings)


def test_a_term_that_never_varies_within_a_risk_set_is_named():
    later = 1000 * COHORT["group"]
    with pytest.raises(jaxlbs.ConvergenceError, match="of 'group' cannot be estimated"):
        fit(COHORT.assign(entry=COHORT["entry"] + later, time=COHORT["time"] + later))


def test_a_term_that_varies_only_among_the_censored_is_named():
    # The weighted estimator gives censored rows no weight.
    only_censored = (1 - COHORT["event"]) * COHORT["group"]
    with pytest.raises(jaxlbs.ConvergenceError, match="of 'group' cannot be estimated"):
        fit(COHORT.assign(group=only_censored), design="weighted")


ROW = st.tuples(
    st.integers(0, 4),
    st.integers(0, 5),
    st.sampled_from([1, 1, 0]),
    st.sampled_from([-1.5, -0.5, 0.0, 0.3, 1.0, 2.0, 25.0]),
    st.integers(0, 1),
)


@pytest.mark.parametrize(
    ("design", "r"),
    [
        ("weighted", 0),
        ("left-truncated", 0),
        ("composite", 2),
        ("left-truncated", 0.5),
    ],
)
@pytest.mark.slow
def test_small_awkward_cohorts(design, r):
    outcomes = []

    @hypothesis.settings(max_examples=40, derandomize=True, deadline=None, database=None)
    @hypothesis.given(st.lists(ROW, min_size=6, max_size=16))
    def agrees_or_refuses(rows):
        data = pd.DataFrame(rows, columns=["entry", "time", "event", "x1", "x2"])
        data["time"] += data["entry"]
        try:
            assert_literal(data, r, design, ["x1", "x2"])
            outcomes.append("solved")
        except (jaxlbs.DataError, jaxlbs.ConvergenceError):
            outcomes.append("refused")

    agrees_or_refuses()
    assert outcomes.count("solved") >= 5
