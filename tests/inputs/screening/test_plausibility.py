"""Placeholders and repeated subjects are noted, and ordinary data that resemble them are not."""

import numpy as np
import pandas as pd
import pytest
from inputs.cohorts import (
    N,
    assert_asked,
    assert_same,
    assert_warned,
    cohort,
    table,
    unsorted,
)
from support import public

from jaxlbs.corrections.refits.failures import huge_coefficients

ROW = np.arange(N)
BMI = table()["bmi"].to_numpy()


def heaped(values, *codes):
    return np.concatenate([codes, values[len(codes) :]])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (BMI, [99.9]),
        (BMI, [9999] * 15),
        (BMI, [-1]),
        (BMI, [777, 888, 999]),
        (BMI, [-9, -8, 999]),
        (BMI, [500] * 5),
        (ROW * 12 + 110, [999] * 4),
        (ROW % 2, [9, 9]),
        (ROW % 5 + 1, [98, 99]),
        (BMI - 27, [-999]),
    ],
)
def test_a_code_for_missing_is_doubted_until_it_is_named(values, codes):
    frame = table(k=heaped(values, *codes), time=heaped(table()["time"], *[999] * len(codes)))
    frame["time"] = frame["time"].where(ROW != 30, 999)
    spelled = ",".join(f"k={code:g}" for code in sorted(set(codes)))
    doubted = assert_warned if codes[0] == 500 else assert_asked  # a mere heap may be real
    doubted(f'read={{"missing": "{spelled}"}}', "k", frame, "k")
    assert cohort(frame, "k", read={"not_missing": spelled}).notes == ()
    found = cohort(frame, "k", read={"missing": spelled})
    assert_same(found, cohort(frame[len(codes) :], "k"))
    assert [note[:8] for note in found.notes] == ["Left out"]


@pytest.mark.parametrize(
    "values",
    [
        heaped(ROW * 40, 999, 999, 999),
        heaped(ROW * 24, 999),
        heaped(ROW + 52, 99, 99, 99),
        heaped(BMI + 100, *[0] * 15),
        np.resize([-1, 0, 1], N),
        np.resize([-1, 1], N),
        np.resize([1, 3, 9], N),
        np.resize([0, 99], N),
        ROW % 10,
        ROW - 9,
    ],
)
def test_ordinary_numbers_are_no_codes(values):
    assert cohort(table(k=values), "k").notes == ()


def test_codes_in_times_repeats_and_categories():
    assert_asked("'time' has 9999", "time", table(time=heaped(table()["time"], 9999, 9999)))
    frame = table(a=BMI + ROW % 2, b=heaped(BMI, -99))
    assert_asked("'b' has -99 in row 0", "b", frame, "m", repeats={"m": ["a", "b"]})
    assert_warned("'k' has -9", "k", table(k=heaped(ROW % 2, -9, -9)), "C(k)")
    assert cohort(table(k=np.resize([1, 2, 99], N)), "C(k)").notes == ()


def test_a_value_label_can_mark_a_code(tmp_path):
    pytest.importorskip("pyreadstat")
    table(k=ROW % 4).to_stata(tmp_path / "a.dta", value_labels={"k": {3: "Don't know"}})
    assert_asked("'k' has 3 in rows 4, 8", "k", tmp_path / "a.dta", "k")


@pytest.mark.parametrize(
    "label", ["[Unknown]", "<none given>", "--", "?", "Missing", "Keine Angabe", "~"]
)
def test_a_placeholder_among_categories(label):
    frame = table(k=np.resize([label, "no", "yes"], N))
    assert_warned(f"{label!r} looks like a missing value", "k", frame, "k")
    assert cohort(frame, "k", read={"not_missing": label}).notes == ()
    found = cohort(frame, "k", read={"missing": f"k={label}"})
    assert_same(found, cohort(frame[ROW % 3 > 0], "k"))


@pytest.mark.parametrize(
    "labels",
    [
        ("+", "-"),
        ("None", "Some"),
        ("(0,5]", "other"),
        ("a", "unknown"),
        ("Not married", "Wed"),
        ("<LOD", "high"),
    ],
)
def test_ordinary_categories_are_no_placeholders(labels):
    assert cohort(table(k=np.resize(labels, N)), "k").notes == ()


@pytest.mark.parametrize(
    "codes", [("007", "07", "8"), ("250.1", "250.10", "3"), ("1000", "1E3", "2")]
)
def test_codes_that_are_equal_only_as_numbers_stay_apart(codes):
    found = assert_warned("differ as text", "k", table(k=np.resize(codes, N)), "C(k)")
    assert found.terms.labels["k"] == codes
    np.testing.assert_array_equal(unsorted(found, found.x), np.eye(3)[ROW % 3, 1:])


def test_codes_that_are_spelled_one_way_are_numbers():
    for codes in (("01", "02"), ("1", "2.0", "1.0")):
        found = cohort(table(k=np.resize(codes, N)), "C(k)")
        assert (found.terms.labels["k"], found.notes) == ((1, 2), ())


def test_arithmetic_inside_c_is_doubted():
    assert_warned("does arithmetic", "b", table(a=ROW % 2, b=ROW // 20), "C(a + b)")


def test_a_runaway_coefficient_names_a_rare_reference():
    found = cohort(table(k=heaped(np.resize(["left", "right"], N), "lefd")), "k")
    (message,) = huge_coefficients(found, 0, np.array([20.0, 20.0]))
    assert "'k', the reference category 'lefd' has 1 row and 0 events" in message


@pytest.mark.parametrize(("key", "copies"), [("PatientID", 1), ("Kennung", 4)])
@pytest.mark.parametrize("saved", [False, True])
def test_rows_copied_by_a_merge(tmp_path, key, copies, saved):
    frame = table(**{key: [f"P{i}" for i in ROW]}, site=1)[[key, "site", *table()]]
    data = pd.concat([frame, frame[:copies]], ignore_index=True)
    if saved:
        data.to_csv(tmp_path / "a.csv")
        data = tmp_path / "a.csv"
    assert_warned(f"Found {copies} row", key, data)
    assert cohort(data, cluster=key).notes == ()


@pytest.mark.parametrize("saved", [False, True])
def test_different_people_with_equal_values_are_silent(tmp_path, saved):
    coarse = table(time=500 + ROW % 4, entry=1, k=ROW // 20)[["entry", "time", "event", "k"]]
    twins = table(k=ROW % 2).iloc[[*ROW, 1]]
    by_chance = twins.drop(columns=["bmi", "z", "entry"]).assign(entry=1, years=twins["time"] / 365)
    for data in (coarse, coarse.assign(id=ROW), twins.assign(remark=[*"a" * N, "b"]), by_chance):
        if saved:
            data.to_csv(tmp_path / "a.csv", index=False)
        assert cohort(tmp_path / "a.csv" if saved else data, "k").notes == ()


@pytest.mark.parametrize("cluster", ["id", None])
def test_a_reliability_over_pieces_of_follow_up(cluster):
    whole = table(id=ROW)
    cut = whole["time"] > 800
    frame = pd.concat(
        [whole[~cut], whole[cut].assign(time=800, event=0), whole[cut].assign(entry=800)]
    )
    options = {"sampling": "left-truncated", "cluster": cluster}
    right = cohort(whole, reliability={"bmi": 0.8}, **options)
    assert right.notes == ()
    variance = right.additive.cov[0, 0]
    message = f"Over subjects the error variance is {variance:.6g}"
    assert_warned(message, "bmi", frame, reliability={"bmi": 0.8}, **options)
    assert cohort(frame, error_var={"bmi": variance}, **options).notes == ()


def test_whole_numbers_that_meet_by_chance_are_no_pieces_of_follow_up():
    rng = np.random.default_rng(0)
    entry, k = rng.integers(50, 60, 2000), rng.integers(0, 8, 2000)
    data = {"entry": entry, "time": entry + rng.integers(1, 9, 2000), "event": k * 0 + 1, "k": k}
    assert cohort(data, "k", reliability={"k": 0.8}).notes == ()


@pytest.mark.parametrize(
    ("name", "time", "event"),
    [("veteran", "time", "status"), ("whas500", "lenfol", "fstat"), ("nhanes_survival", "t", "d")],
)
def test_real_cohorts_raise_no_doubt(name, time, event):
    frame = public(name if name == "whas500" else f"{name}.csv")
    for column in frame.columns.difference([time, event, "admitdate", "disdate", "fdate"]):
        found = cohort(frame, [column], time=time, event=event, entry=None)
        assert all(note.startswith("Left out") for note in found.notes), found.notes
