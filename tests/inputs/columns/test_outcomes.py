import numpy as np
import pandas as pd
import pytest
from inputs.cohorts import (
    N,
    assert_noted,
    assert_same,
    cohort,
    dated,
    refused,
    table,
    unsorted,
    with_cell,
)
from support import public

TRUNCATED, BIASED = {"sampling": "left-truncated"}, {"sampling": "length-biased"}
DATES = {"onset": "onset", "entry": "entry", "time": "time"}


def coded(censored, event):
    return table(event=[event if flag else censored for flag in table()["event"]])


@pytest.mark.parametrize(
    "coding",
    [(False, True), ("FALSE", "TRUE"), ("No", "yes "), ("alive", "DEAD."), ("0,0", "1,0")],
)
def test_usual_event_codings(coding):
    found = cohort(coded(*coding))
    assert_same(found)
    assert found.notes == ()


def test_one_and_two_must_be_told_apart():
    refused("Name the event's value with event_value=", coded(1, 2))
    assert_same(cohort(coded(1, 2), event_value=2))


@pytest.mark.parametrize(
    ("coding", "value"),
    [((2, 1), 1), ((1, 0), "0"), (("well", "Relapse"), "relapse"), ((0, 7), [7])],
)
def test_the_events_value_can_be_named(coding, value):
    found = cohort(coded(*coding), event_value=value)
    assert_same(found)
    assert found.notes == ()


def test_notes_on_events():
    assert_noted(cohort(with_cell("event", 2), event_value=1), "0 and 2 all count as censored")
    renamed = table().rename(columns={"event": "censored"})
    refused("the name suggests the opposite", renamed, event="censored")
    refused("every row counts as an event. Name 'event' if", event=None)
    found = cohort(table(event=1), event=None, entry=None, sampling="length-biased")
    assert found.event.all()
    assert found.entry is None
    assert_noted(found, "every row counts as an event")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_cell("event", 2), {}, "holds 0, 1 and 2, so it is not clear which rows are events"),
        (coded("well", "relapse"), {}, "Name the event's value with event_value= (--event-value)"),
        (coded(2, 2), {}, "not clear"),
        (coded(0, 0), {}, "There are no events in the 40 rows used"),
        (None, {"event_value": "dead"}, "'dead' is not in column 'event', which holds 0 and 1"),
        (None, {"event": None, "event_value": 1}, "needs the column, event="),
        (None, {"time": None}, "Name the column of exit times"),
        (None, {"time": np.ones(N)}, "time= (--time) must be the name of one column"),
        (None, {"entry": "time"}, "is named by both entry="),
        (None, {"sampling": "biased"}, "must be 'length-biased', 'left-truncated' or"),
        (None, {"sampling": "right-censored"}, "has no delayed entry"),
        (None, {"entry": None, **TRUNCATED}, "Left-truncated sampling needs the entry times"),
        (None, {"entry": None, "sampling": "length-biased"}, "with censoring (rows 0, 4, 8,"),
        (None, {"entry": None, "time_from_entry": True}, "(--time-from-entry) needs the entry"),
        (None, {"entry": None, "sampling": "length-biased", "origin": 1}, "Moving the origin"),
        (None, {"time_from_entry": "no"}, "must be True or False"),
        (None, {"origin": np.nan}, "must be a finite number"),
        (None, {"origin": 1e6}, "No rows are left after leaving out those with exit at or before"),
        (None, {"date_order": "dym"}, "must be 'dmy', 'mdy' or 'ymd'"),
        (None, {"date_order": "dmy"}, "needs the dates of onset"),
        (with_cell("time", -1), {}, "Column 'time' is negative in row 3: -1."),
        (with_cell("entry", np.inf), {}, "Column 'entry' is infinite in row 3"),
        (with_cell("time", 0.5), {}, "Exit 'time' is before entry 'entry' in row 3 (0.5 < "),
        (with_cell("time", 0.5), {}, "counted from entry, set time_from_entry="),
        (with_cell("time", 0, frame=with_cell("entry", 0)), BIASED, "exit at time 0 in row 3"),
        (table(time=np.nan), {}, "Column 'time' has no values"),
        (table(w=-1), {"weights": "w"}, "Weights must be 0 or more"),
        (table(site=1), {"cluster": "site"}, "All rows are in one cluster"),
    ],
)
def test_unusable_outcomes(data, options, message):
    refused(message, data, **options)


def test_the_default_design_follows_the_entry_column():
    assert cohort().sampling == "left-truncated"
    assert cohort(estimator="weighted").sampling == "length-biased"
    assert cohort(**BIASED).design_kind == "composite"
    assert cohort(table(event=1), **BIASED, entry=None, event=None).design_kind == "weighted"
    assert cohort(entry=None).sampling == "right-censored"


@pytest.mark.parametrize("rounding", [1, 1 + 1e-15, 1 - 1e-15])
def test_entry_equal_to_exit_is_left_out_only_under_left_truncation(rounding):
    frame = with_cell("time", table()["entry"][3] * rounding)
    found = cohort(frame, **TRUNCATED)
    assert_same(found, cohort(table().drop(index=3)))
    assert_noted(found, "Left out 1 row with entry equal to exit")
    kept = cohort(frame, **BIASED)
    assert (kept.entry == kept.time).sum() == 1


def test_follow_up_counted_from_entry():
    assert_same(cohort(table(time=lambda d: d["time"] - d["entry"]), time_from_entry=True))


def test_moving_the_origin_under_each_design():
    frame = table()
    origin = int(frame["entry"].sort_values().iloc[25])
    moved = table(entry=frame["entry"] - origin, time=frame["time"] - origin).query("time > 0")
    assert len(moved) < N
    found = cohort(origin=origin, **BIASED)
    assert_same(found, cohort(moved.query("entry >= 0")))
    assert_noted(found, f"with entry before the origin {origin}")
    found = cohort(origin=origin, **TRUNCATED)
    assert_same(found, cohort(moved.assign(entry=moved["entry"].clip(lower=0))))
    assert_noted(found, "They are at risk from the origin on")
    found = cohort(origin=origin, entry=None)
    assert_same(found, cohort(moved, entry=None))
    assert_noted(found, "with exit at or before the origin")


@pytest.mark.parametrize("unit", [1e-10, 1 / 365.25, 86_400])
def test_the_order_of_rows_is_the_same_in_any_unit(unit):
    entry, residual = np.arange(N) % 7, 1 + np.arange(N) % 5
    days = cohort(table(entry=entry, time=entry + residual))
    other = cohort(table(entry=entry * unit, time=entry * unit + residual * unit))
    np.testing.assert_array_equal(other.rows, days.rows)
    assert len(np.unique(other.time)) == len(np.unique(days.time))


def test_weights_strata_and_clusters():
    frame = table(
        w=np.arange(N) / 10, site=np.arange(N) % 6, time=500, entry=1, bmi=np.arange(N) % 2
    )
    options = {"weights": "w", "cluster": "site", "strata": "group"}
    found = cohort(frame, "bmi", **options)
    assert_same(cohort(frame[::-1], "bmi", **options), found)
    used = frame.iloc[found.rows]
    assert list(np.array(found.strata_labels)[found.strata]) == sorted(used["group"])
    np.testing.assert_array_equal(found.weights, used["w"])
    assert len(set(zip(found.cluster, used["site"], strict=True))) == found.cluster.max() + 1 == 6
    assert_noted(found, "Left out 1 row with weight 0: row 0.")
    assert_noted(found, "only 6 clusters")
    assert_noted(cohort(table(s=np.arange(N) % 4), strata="s"), "no events, and say nothing")


def test_identifiers_that_differ_only_as_text_stay_apart():
    ids = np.resize(["1", "01", "1.1", "1.10", "9007199254740993", "9007199254740992"], N)
    assert cohort(table(id=ids), cluster="id").cluster.max() == 5
    assert cohort(table(id=np.resize(["1.1", "1.10", "2"], N)), cluster="id").cluster.max() == 2


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y"),
        *("%d %b %Y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%A, %dth of %B %Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM", "%d%b%Y:00:00:00"),
        *("%Y-%m-%d 09:15 EST", "%Y-%m-%d JST", "%a %b %d 09:15:00 MSK %Y", "%d %b %Y 9:15 PM PDT"),
        *(
            "%Y-%m-%dT09:15+01:00[Europe/Paris]",
            "%d.%m.%Y 09:15 Europe/Berlin",
            "%b %d %Y 9:15 GMT+1",
        ),
    ],
)
def test_dates_give_the_same_arrays_as_durations(spelling):
    found = cohort(dated(lambda dates: dates.map(lambda day: f"{day:{spelling}}")), **DATES)
    assert_same(found)
    assert ["two digits" in note for note in found.notes] == [True] * ("%y" in spelling)


@pytest.mark.parametrize(
    "spell",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("Europe/Berlin"),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
    ],
)
def test_dates_that_are_not_text(spell):
    assert_same(cohort(dated(spell), **DATES))


def test_serial_numbers_are_subtracted_with_a_note():
    found = cohort(dated(lambda dates: (dates - pd.Timestamp("1899-12-30")).dt.days), **DATES)
    assert_same(found)
    assert_noted(found, "hold numbers, not dates")


def test_times_of_day_and_zones_count():
    frame = table(onset="2020-03-01T23:00+02:00", time="2020-03-03 9:00 pm UTC")
    np.testing.assert_array_equal(cohort(frame, onset="onset", entry=None).time, 2.0)


def test_days_of_follow_up_after_a_date_of_entry():
    frame = dated().assign(time=table()["time"] - table()["entry"])
    assert_same(cohort(frame, **DATES, time_from_entry=True))


def test_an_order_that_cannot_be_told_is_asked_for():
    frame = table(onset="01/02/2020", entry="01/03/2020", time="01/04/2020")
    refused("from dates like '01/02/2020'. Name it with date_order=", frame, **DATES)
    assert cohort(frame, **DATES, date_order="dmy").time[0] == 60
    assert cohort(frame, **DATES, date_order="mdy").time[0] == 2
    frame = table(onset="20-Jan-05", entry="21-Jan-05", time="21-Jan-06")
    assert cohort(frame, **DATES, date_order="ymd").time[0] == 367


@pytest.mark.parametrize("cell", ["31/02/2003", "12/25/2003", "soon", "37000", "1/1/2003 25:00"])
def test_a_bad_date_is_named(cell):
    frame = with_cell("time", cell, frame=dated(lambda dates: dates.dt.strftime("%d/%m/%Y")))
    refused(f"'time' is not a date in the order dmy in row 3: '{cell}'", frame, **DATES)


def test_other_faults_of_dates():
    refused("holds dates where durations are expected", dated())
    refused(
        "'entry' is before the onset 'onset' in row 3",
        with_cell("entry", "1990-01-01", frame=dated()),
        **DATES,
    )
    endless = with_cell("time", "9999-12-31", frame=dated())
    refused("over 110 years after the onset in row 3", endless, **DATES)
    found = cohort(with_cell("onset", None, frame=dated()), **DATES)
    assert_noted(found, "(1 in 'time - onset', 1 in 'entry - onset'): row 3")


def test_whas500_from_its_dates():
    frame = public("whas500.csv")
    days = cohort(frame, "bmi + diasbp", entry="los", time="lenfol", event="fstat", **BIASED)
    columns = {"onset": "admitdate", "entry": "disdate", "time": "fdate", "event": "fstat"} | BIASED
    assert_same(cohort(frame, "bmi + diasbp", **columns), days)
    np.testing.assert_array_equal(unsorted(days, days.time), frame["lenfol"])
