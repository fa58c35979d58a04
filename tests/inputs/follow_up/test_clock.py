"""Units, precision, dates in disguise, and the end of the study."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from inputs.cohorts import (
    N,
    assert_asked,
    assert_noted,
    assert_same,
    assert_warned,
    cohort,
    dated,
    prepared,
    refused,
    table,
    unsorted,
    with_cell,
)

DATES = {"onset": "onset"}
FROM_ENTRY = {"time_from_entry": True, "sampling": "left-truncated"}
END = pd.Timestamp("2005-06-30")


def test_days_beside_plain_numbers_are_doubted():
    days = pd.to_timedelta(table()["entry"], unit="D")
    for entry in (days, days.astype(object)):
        assert_same(assert_warned("'entry' was turned into days", "time", table(entry=entry)))
    frame = dated().assign(time=table()["time"], fu_days=table()["time"])
    assert_warned("'time' holds plain numbers", "time", frame, **DATES, **FROM_ENTRY)
    found = cohort(frame, **DATES, **FROM_ENTRY, time="fu_days")
    assert found.notes == ()
    assert found.read_as["Time"].startswith("entry + fu_days since onset, from ")
    assert found.read_as["Time"].endswith(" days")


def test_names_that_state_two_units_are_doubted():
    frame = table().rename(columns={"entry": "ageYears", "time": "months"})
    assert_asked("'ageYears' holds years", "months", frame, entry="ageYears", time="months")


@pytest.mark.parametrize("unit", [10, 12, 365.25])
@pytest.mark.parametrize("printed", [False, True])
def test_single_precision_keeps_its_ties(unit, printed):
    entry, followed = 601 + np.arange(N) * 7 % 23, 1 + np.arange(N) * 5 % 17
    stored = np.float32([entry / unit, followed / unit])
    stored = np.char.mod("%.8g", stored) if printed else stored
    found = cohort(table(entry=stored[0], time=stored[1]), **FROM_ENTRY)
    whole = cohort(table(entry=entry, time=followed), **FROM_ENTRY)
    ranks = [np.unique([one.entry, one.time], return_inverse=True)[1] for one in (found, whole)]
    np.testing.assert_array_equal(*ranks)
    np.testing.assert_allclose(found.time, whole.time / unit, 1e-15 if unit == 10 else 2e-7)
    assert "single precision" in found.read_as["Time"]


def test_years_in_single_precision_are_subtracted_as_typed():
    onset = 1990 + np.arange(N) / 10
    frame = table(onset=np.float32(onset), time=np.float32(onset + 2.3))
    np.testing.assert_allclose(cohort(frame, **DATES, entry=None).time, 2.3, 1e-12)


def test_close_times_in_double_precision_stay_apart():
    assert len(np.unique(cohort(table(time=500 + np.arange(N) * 1e-5), **FROM_ENTRY).time)) == N


@pytest.mark.parametrize(
    ("form", "order"), [("%Y%m", "ymd"), ("%Y.%m", "ymd"), ("%y%m%d", "ymd"), ("%m%d%y", "mdy")]
)
def test_dates_packed_into_numbers(form, order):
    frame = dated(lambda dates: dates.dt.strftime(form).astype(float))
    true = dated(lambda dates: pd.to_datetime(dates.dt.strftime(form), format=form))
    if "Y" in form:
        assert_asked("look like dates in the form YYYY", "onset", frame, **DATES)
    else:  # Subtracted, some exits come before their onsets.
        refused(f"set date_order= (--date-order) to {order!r}", frame, **DATES)
    options = DATES | {"sampling": "length-biased"}  # which keeps an exit in the month of entry
    found = cohort(frame, **options, date_order=order)
    assert_same(found, cohort(true, **options))
    assert ["two digits" in note for note in found.notes] == [True] * ("y" in form)


def test_eight_digits_with_the_day_first():
    frame = dated(lambda dates: dates.dt.strftime("%d%m%Y").astype(int))
    refused("look like dates in the form DDMMYYYY", frame, **DATES)
    assert_same(cohort(frame, **DATES, date_order="dmy"))


def test_dates_as_numbers_are_no_durations():
    frame = dated(lambda dates: dates.dt.strftime("%Y%m%d").astype(int))
    assert_asked("looks like dates in the form YYYYMMDD", "time", frame, entry=None)


@pytest.mark.parametrize("spell", [lambda day: day, lambda day: f"{day:%Y-%m-%d}"])
def test_a_spreadsheets_swap_of_day_and_month(spell):
    def opened(day, swap=True):
        if day.day > 12:
            return f"{day:%m/%d/%Y}"
        return spell(day.replace(day=day.month, month=day.day) if swap else day)

    frame = dated().assign(time=lambda d: d["time"].map(opened))
    assert_asked(
        "swapped day and month", "time", frame.assign(onset="1990-01-01"), **DATES, entry=None
    )
    refused("swapped day and month", frame.assign(onset=dated()["time"]), **DATES, entry=None)
    one_typed = with_cell("time", f"{dated()['time'][0]:%d %b %Y}", 0, dated())
    assert cohort(one_typed, **DATES).notes == ()


def test_a_count_of_days_among_dates_is_named():
    refused("a spreadsheet's count of days", with_cell("time", 36500.0, frame=dated()), **DATES)


def test_summer_time_is_one_zone_and_others_are_doubted():
    frame = dated(lambda dates: dates.dt.tz_localize("Europe/Oslo").dt.strftime("%F %R %Z"))
    found = cohort(frame, **DATES)
    assert_same(found)
    assert found.notes == ()
    frame["time"] = frame["time"].str.replace("CEST", "PDT")
    assert_same(assert_warned("several time zones", "onset", frame, **DATES))


def living(blank=None, spell=lambda dates: dates):
    """Dates with the censored rows' exit blank, and the same with it filled in."""
    frame = dated()
    alive = frame["event"] == 0
    left = dated(spell).astype({"time": object})
    return left.assign(time=left["time"].mask(alive, blank)), frame.assign(
        time=frame["time"].mask(alive, END)
    )


@pytest.mark.parametrize(
    "end", [END, END.date(), END.to_datetime64(), "30 June 2005", "30/06/2005", 20050630]
)
@pytest.mark.parametrize("event", ["event", None])
def test_the_living_leave_at_the_end_of_the_study(end, event):
    blank, filled = living()
    found = cohort(blank, **DATES, event=event, end_of_study=end)
    assert_same(found, cohort(filled, **DATES))
    assert found.notes == ()
    assert "10 rows censored at" in found.read_as["Time"]


def test_the_end_of_the_study_beside_placeholders_and_numbers():
    blank, filled = living(date(9999, 12, 31))
    found, settled = prepared(blank, **DATES, end_of_study=END, read={"missing": "9999-12-31"})
    assert_same(found, cohort(filled, **DATES))
    assert settled.end_of_study == "2005-06-30"
    blank, _ = living(spell=lambda dates: (dates - END).dt.days + 5000)
    assert_same(cohort(blank, **DATES, end_of_study="5000"), found)
    refused("must be a number on their scale", blank, **DATES, end_of_study=END)


def test_blank_exits_of_the_living_are_doubted():
    blank, _ = living()
    refused("with end_of_study=", blank, **DATES, missing="auto")
    assert_warned("with end_of_study=", "time", blank, **DATES)
    frame = table(time=lambda d: d["time"].where(d["event"] == 1))
    assert_warned("is blank in 10 rows without a recorded event", "time", frame)
    by_accident = cohort(table(time=lambda d: d["time"].where(d.index >= 20)), "bmi")
    assert [note[:8] for note in by_accident.notes] == ["Left out"]


def test_the_end_of_the_study_gives_no_date_to_an_event_and_moves_none():
    blank, filled = living()
    found = cohort(with_cell("time", None, frame=blank), **DATES, end_of_study=END)
    assert_same(found, cohort(filled.drop(index=3), **DATES))
    assert_noted(found, "Left out 1 row")
    found = assert_warned(
        "is after end_of_study=", "time", dated(), **DATES, end_of_study="2001-01-01"
    )
    np.testing.assert_array_equal(unsorted(found, found.time), table()["time"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end_of_study": "01/02/2005"}, "can be read in one way only"),
        ({"end_of_study": "soon"}, "must be a date"),
        ({"end_of_study": "1999-01-01"}, "is before the onset or the entry in rows"),
        ({"end_of_study": END, "onset": None}, "needs dates of exit"),
        ({"end_of_study": END, "time_from_entry": True}, "needs dates of exit"),
    ],
)
def test_an_unusable_end_of_study(options, message):
    refused(message, living()[0], **DATES | options)
