"""Stacked imputations, several codes for missing, and readings that repeat the last."""

import numpy as np
import pandas as pd
import pytest
from support import COHORT

from jaxlbs import DataError
from jaxlbs.inputs import limits
from jaxlbs.inputs.follow_up import rows
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options

ROW = np.arange(len(COHORT))
TABLES = [COHORT.assign(x1=COHORT["x1"].where(ROW % 7 > 0, np.cos(k * ROW))) for k in (1, 2, 3)]


def cohort(data, covariates="x1", **options):
    return prepare(data, Options(covariates, **{"time": "time", "event": "event"} | options))[0]


@pytest.mark.parametrize("name", [".imp", "_mi_m", "Imputation_", "_Imputation_"])
def test_a_column_that_numbers_imputed_tables_stops_the_fit(name, tmp_path):
    incomplete = [COHORT, *(table[ROW % 7 == 0] for table in TABLES)]  # as Stata's mlong has them
    for tables in TABLES, incomplete:
        stacked = pd.concat([table.assign(**{name: k}) for k, table in enumerate(tables)])
        stacked.to_csv(tmp_path / "a.csv", index=False)
        with pytest.raises(DataError, match=f"'{name}' seems to number.*jaxlbs.pool"):
            cohort(tmp_path / "a.csv", "x2", cluster="group")
    assert cohort(COHORT.assign(**{name: ROW % 2})).notes == ()


def test_they_are_found_without_such_a_column():
    with pytest.raises(DataError, match="Every exit time stands 3 times"):
        cohort(pd.concat(TABLES))
    assert cohort(pd.concat([COHORT] * 3)).subjects == 3 * len(COHORT)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (12 + ROW % 18, [-1, -3]),
        (ROW % 30, [-1, -3, -10]),
        (COHORT["x2"], [-818, -121]),
        (1 + ROW % 90, [990, 993, 995, 999]),
        (1 + ROW % 40, [-7, 777, 999]),
    ],
)
def test_several_codes_stop_the_fit_as_one_would(values, codes):
    coded = np.where(4 * len(codes) > ROW, np.resize(codes, len(ROW)), values)
    with pytest.raises(DataError, match="looks like a code") as caught:
        cohort(COHORT.assign(x=coded), "x")
    assert all(f"x={code}" in str(caught.value) for code in codes)
    assert cohort(COHORT.assign(x=values), "x").notes == ()


def test_a_scale_that_runs_below_zero_is_no_code_but_a_rare_reference_may_be():
    assert cohort(COHORT.assign(x=ROW % 14 - 2), "x").notes == ()
    assert cohort(COHORT.assign(x=ROW % 3 - 1), "C(x)").notes == ()
    for column in (np.where(ROW % 30, ROW % 3, -3), np.where(ROW % 9, "I", "Blank(s)")):
        assert "the reference category" in cohort(COHORT.assign(x=column), "C(x)").notes[0]


def test_the_small_columns_of_splines_and_interactions_are_no_outliers():
    data = COHORT.assign(rare=ROW % 9 == 0)
    assert cohort(data, "bs(x2, df=7) + x1 * rare").notes == ()
    (note,) = cohort(data.assign(x1=data["x1"].mask(ROW == 5, 412.3)), "bs(x1, df=3)").notes
    assert "extreme value in row 5" in note


def test_a_censored_code_that_holds_deaths_leaves_risks_open():
    for censored, is_open in ("Alive or dead of other cause", True), ("Alive, no relapse", False):
        data = COHORT.assign(end=np.where(COHORT["event"], "Dead", censored))
        assert bool(cohort(data, event="end", event_value="Dead").other_exits) == is_open


def visits(read, cut=False):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(1200) // 4, "start": np.arange(1200) % 4})
    data["x"] = read(rng.normal(25, 3, 300).repeat(4) + rng.normal(size=1200))
    data["event"] = (data["start"] == 3) & (data["id"] % 2 == 0)
    if cut:
        data = pd.concat([data.assign(event=False), data.eval("start = start + 0.5")])
    return data.assign(time=data["start"] + (0.5 if cut else 1) + data["event"] * data["id"] / 999)


def readings(data, **options):
    found = cohort(data, "x", entry="start", subject="id", error_var={"x": 1}, **options)
    source = found.additive.source
    return len(found.x) if source is None else len(np.unique(source))


def test_equal_readings_are_fresh_where_chance_explains_them():
    assert readings(visits(np.round)) == 1200
    assert readings(visits(np.asarray, cut=True)) == 1200
    mixed = visits(np.round, cut=True)
    with pytest.raises(DataError, match="carried forward or taken afresh"):
        readings(mixed)
    assert readings(mixed, read={"fresh": "x"}) == 2400
    assert readings(mixed, read={"checked": "x"}) < 1000


def test_the_limit_on_cells_is_met_before_rows_are_copied(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 100_000)
    monkeypatch.setattr(rows.np, "arange", lambda *given, real=np.arange, **named: (
        real(*given, **named) if max(given) < 10_000 else pytest.fail("the rows were copied")
    ))  # fmt: skip
    with pytest.raises(DataError, match="rows times terms"):
        cohort(COHORT.assign(count=100, site=ROW % 20), "C(site)", frequency="count")
