"""A registry's own file: several dates of exit, a unit of time, and years between dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, fit

import jaxlbs

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

ROW = np.arange(len(COHORT))
DAYS = COHORT.assign(time=np.ceil(100 * COHORT["time"]), entry=np.ceil(100 * COHORT["entry"]))
DAYS["age"] = (18000 + 37 * ROW % 9000) / 365.25
ONSET = pd.Timestamp("1990-03-01") + pd.to_timedelta(11 * ROW, "D")
EXIT = ONSET + pd.to_timedelta(DAYS["time"], "D")
FILE = pd.DataFrame(
    {
        "born": ONSET - pd.to_timedelta(np.round(365.25 * DAYS["age"]), "D"),
        "dx-date": ONSET,
        "joined": ONSET + pd.to_timedelta(DAYS["entry"], "D"),
        "died_on": EXIT.where(DAYS["event"] == 1),
        "last_seen": EXIT - pd.to_timedelta(30 * DAYS["event"], "D"),
        "x1": DAYS["x1"],
    }
)
DATES = {"time": ["died_on", "last_seen"], "event": None, "entry": "joined", "onset": "dx-date"}
AGE = "years(dx-date - born)"


@pytest.mark.parametrize("as_text", [False, True])
def test_the_file_gives_the_fit_of_its_durations_in_years(as_text, tmp_path):
    FILE.to_csv(path := tmp_path / "a.csv", date_format="%d/%m/%Y")
    formula = "x1 + years(`dx-date` - born)"
    fit(path if as_text else FILE, formula, **DATES, time_unit="years").save(tmp_path / "a")
    found = jaxlbs.load(tmp_path / "a")
    expected = fit(DAYS.eval("time = time / 365.25\nentry = entry / 365.25"), "x1 + age")
    assert list(found.coef.index) == ["x1", AGE]
    assert_allclose(found.table(), expected.table(), rtol=1e-7)
    assert "died_on or else last_seen since dx-date" in str(found)

    curves = expected.predict_survival(DAYS[:2], [8], given=DAYS["entry"][:2] / 365.25)
    assert_allclose(found.predict_survival(FILE[:2], [8], given="joined")["lower"], curves["lower"])
    assert_allclose(found.contrast({AGE: 53}, {AGE: 52})["estimate"], found.coef[AGE])
    assert_allclose(found.performance([2], FILE).brier, expected.performance([2]).brier)
    with pytest.warns(jaxlbs.FitWarning, match="Nobody is at risk from time 16.4"):
        assert found.plot_survival(FILE[:1]).get_xlabel() == "time (years)"


def test_with_neither_date_a_subject_leaves_at_the_end_of_the_study():
    rows = FILE.assign(last_seen=FILE["last_seen"].where(ROW % 2 == 0))
    found = fit(rows, "x1", **DATES, end_of_study="2020-01-01", time_unit="months")._state.cohort
    end = (pd.Timestamp("2020-01-01") - ONSET).days
    days = np.where((ROW % 2 == 0) | (DAYS["event"] == 1), DAYS["time"], end)
    assert_allclose(found.time, days[found.rows] / 30.4375)


@pytest.mark.parametrize(
    ("changes", "options", "said"),
    [
        ({"dead": (DAYS["event"] == 1) | (ROW < 20)}, {"event": "dead"}, "'died_on' is blank in"),
        ({}, {"time_unit": "fortnights"}, "must be one of 'days'"),
        ({}, {"covariates": "years(born)"}, "one date less another"),
        ({}, {"covariates": "years(joined - birth)"}, "no column 'birth'"),
        ({}, {"covariates": "born"}, r"years\(born - "),
        (
            {"t": 1 + ROW},
            {"time": "t", "entry": None, "onset": None, "sampling": None, "time_unit": "years"},
            "'t' holds plain numbers",
        ),
        (
            {"born": FILE["born"].mask(ROW == 3, pd.Timestamp("1900-01-01"))},
            {"covariates": AGE},
            "'born' has 1900-01-01 in row 3",
        ),
        (
            {"last_seen": FILE["last_seen"].mask(ROW % 9 == 0, pd.Timestamp("2047-03-09"))},
            {},
            "has 2047-03-09",
        ),
    ],
)
def test_refusals(changes, options, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        fit(FILE.assign(**changes), **{"covariates": "x1"} | DATES | options)
