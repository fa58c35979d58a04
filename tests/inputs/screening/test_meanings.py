"""Ordinary input that does not mean what it says, beside clean input that looks like it."""

import numpy as np
import pandas as pd
import pytest
from inputs.cohorts import (
    assert_asked,
    assert_noted,
    assert_same,
    assert_warned,
    cohort,
    dated,
    refused,
    table,
)

SIZE = 300
_RNG = np.random.default_rng(5)
_TRUE = _RNG.normal(130, 15, SIZE)
DATA = pd.DataFrame(
    {
        "entry": 0.0,
        "time": _RNG.exponential(5, SIZE),
        "event": _RNG.random(SIZE) < 0.6,
        "true": _TRUE.round(1),
        "sbp": (_TRUE + _RNG.normal(0, 7, SIZE)).round(),
        "again": (_TRUE + _RNG.normal(0, 7, SIZE)).round(),
        "age": _RNG.uniform(40, 80, SIZE).round(),
        "male": _RNG.integers(2, size=SIZE),
        "pulse": (0.6 * _TRUE + _RNG.normal(0, 5, SIZE)).round(),
        "packs": _RNG.gamma(2, 10, SIZE).round() * (_RNG.random(SIZE) < 0.8),
    }
)
ERROR, REPEATS = {"error_var": {"sbp": 1e-3}}, {"repeats": {"mean": ["sbp", "again"]}}
SOME = np.arange(SIZE) % 25 == 7


@pytest.mark.parametrize(
    ("formula", "error"),
    [
        ("sbp + age + male + pulse + packs", ERROR),
        ("mean + age + male + pulse", REPEATS),
        ("sbp + age", {"validation": {"sbp": "true"}, "validation_data": DATA[:60]}),
        ("sbp + age", {"error_sd": {"sbp": "sd"}}),
    ],
)
def test_clean_data_raise_no_doubt(formula, error):
    assert cohort(DATA.assign(sd=DATA["age"] / 20 * ~SOME), formula, **error).notes == ()


@pytest.mark.parametrize(
    "reading",
    [
        lambda true, noise: (true / 15 + 0.4 * noise).round(),  # a scale of a few steps
        lambda true, noise: ((true + 5 * noise) / 10).round() * 10,
        lambda true, noise: np.exp(true / 15 - 8 + 0.2 * noise),  # error grows with the level
    ],
)
def test_coarse_or_skewed_repeats_are_neither_copies_nor_slips(reading):
    first, second = (reading(_TRUE, own) for own in np.random.default_rng(1).normal(size=(2, SIZE)))
    assert cohort(DATA.assign(sbp=first, again=second), "mean", **REPEATS).notes == ()


@pytest.mark.parametrize(("column", "options"), [("sbp", {}), ("again", REPEATS)])
def test_zeros_for_failed_readings(column, options):
    data, formula = DATA.assign(**{column: DATA[column] * ~SOME}), "mean" if options else "sbp"
    assert_warned(f"'{column}' has 0 in rows 7, 32", column, data, formula, **options)
    cured = cohort(data, formula, **options, read={"missing": f"{column}=0"})
    assert_same(cured, cohort(data.replace({column: {0: np.nan}}), formula, **options))


@pytest.mark.parametrize(
    "computed",
    [
        "sbp * male",
        "(sbp - 130) * (age - 60)",
        "sbp ** 2 / 100",
        "abs(sbp - 130)",
        "sbp >= 140",
        "(sbp > 120) * 1 + (sbp > 140)",
        "175 * (sbp / 100) ** -1.15 * age ** -0.2 * (1 - 0.26 * male)",
    ],
)
def test_a_column_computed_from_an_error_prone_one(computed):
    data = DATA.assign(made=DATA.eval(computed).astype(float).round(1))
    message = "'made' seems to be computed from 'sbp'"
    assert_asked(message, "made", data, "sbp + age + male + made", **ERROR)
    assert cohort(data, "sbp + age + male + made").notes == ()


def test_a_column_computed_from_one_repeat_or_a_misclassified_category():
    data = DATA.eval("made = again * male")
    refused("'made' seems to be computed from 'mean'", data, "mean + male + made", **REPEATS)
    misread = {"misclassification": {"male": pd.DataFrame([[0.9, 0.1], [0.1, 0.9]])}}
    data = DATA.eval("made = age * male")
    refused("'made' seems to be computed from 'male'", data, "male + age + made", **misread)


@pytest.mark.parametrize("share", [0.3, 1])
@pytest.mark.parametrize("column", ["again", "true"])
def test_second_readings_that_copy_the_first(column, share):
    data = DATA.assign(**{column: DATA[column].mask(DATA.index < share * SIZE, DATA["sbp"])})
    formula, error = (
        ("mean", REPEATS) if column == "again" else ("sbp", {"validation": {"sbp": "true"}})
    )
    assert_asked(f"'sbp' and '{column}' are identical in", column, data, formula, **error)


def test_one_mistyped_repeat():
    data = DATA.assign(again=DATA["again"].mask(DATA.index == 9, 31))
    assert_warned("disagree wildly in row 9", "again", data, "mean", **REPEATS)


@pytest.mark.parametrize("column", ["sbp", "true"])
def test_codes_in_an_outside_validation_table(column):
    outside = DATA[:80].assign(**{column: DATA[column].mask(SOME, 999)})
    error = {"validation": {"sbp": "true"}, "validation_data": outside}
    with pytest.raises(ValueError, match=f"In the validation data: Column '{column}' has 999"):
        cohort(DATA, "sbp", **error)
    cured = cohort(DATA, "sbp", **error, read={"missing": f"{column}=999"})
    kept = outside[~SOME[:80]]
    assert cured.additive.cov.item() == pytest.approx((kept["sbp"] - kept["true"]).var())


def in_two_rows():
    data = DATA.assign(id=DATA.index)
    first = data.assign(time=data["time"] / 2, event=False, sbp=data["again"])
    return pd.concat([first, data.assign(entry=data["time"] / 2)], ignore_index=True)


PIECES = {"sampling": "left-truncated", "subject": "id"}


def test_later_rows_lost_to_a_blank_are_counted_in_events_and_follow_up():
    data = in_two_rows()
    data["age"] = data["age"].mask(data.index >= SIZE + 100)
    lost = data[data["age"].isna()]
    share = (lost["time"] - lost["entry"]).sum() / DATA["time"].sum()
    found = cohort(data, "sbp + age", **PIECES)
    assert_noted(found, f"{lost['event'].sum()} of {DATA['event'].sum()} events and {share:.0%}")
    assert_noted(found, "follow-up of 200 subjects")


def test_a_death_in_a_row_of_no_length_counts_or_is_said_to_be_lost():
    data = in_two_rows()
    moved = data["event"] & (data["id"] % 3 == 0)
    last = data[moved].assign(entry=data["time"], sbp=200.0)
    apart = pd.concat([data.assign(event=data["event"] & ~moved), last], ignore_index=True)
    assert_same(found := cohort(apart, "sbp", **PIECES), cohort(data, "sbp", **PIECES))
    assert_noted(found, f"Moved {moved.sum()} events")
    assert_noted(cohort(apart, "sbp", sampling="left-truncated"), f"loses {moved.sum()} of")


def test_a_final_status_on_every_row_is_told_from_events_that_recur():
    data, options = in_two_rows(), {"sampling": "left-truncated", "cluster": "id"}
    copied = data.assign(event=np.tile(DATA["event"], 2))
    assert_asked("final status on all of its rows", "event", copied, "sbp", **options)
    recurring = data.assign(event=data["event"] | (data.index < SIZE))
    for own in (data, recurring):
        assert cohort(own, "sbp", **options).notes == ()


@pytest.mark.parametrize("blank", ["event == 1", "male == 1"])
def test_a_refusal_recalls_the_rows_left_out(blank):
    data = DATA.assign(sbp=DATA["sbp"].mask(DATA.eval(blank)))
    refused("in 'sbp'): rows", data, "sbp + male")


def test_an_event_column_that_is_blank_for_the_censored():
    ones = DATA.assign(event=np.where(DATA["event"], 1, np.nan))
    assert_warned("no code for the censored", "event", ones, "sbp")
    refused("no code for the censored", ones, "sbp", missing="auto")
    causes = DATA.assign(event=np.where(DATA["event"], np.where(SOME, "other", "cancer"), None))
    assert_noted(cohort(causes, "sbp", event_value="cancer"), "no code for the censored")
    few = DATA.assign(event=np.where(SOME, np.nan, DATA["event"]))
    assert len(cohort(few, "sbp").notes) == 1


def test_categories_in_arrow_keep_their_order(tmp_path):
    data = table(group=lambda d: pd.Categorical(d["group"], ["c", "a", "b"], ordered=True))
    data.to_parquet(path := tmp_path / "cohort.parquet")
    assert_same(cohort(pd.read_parquet(path, dtype_backend="pyarrow")), cohort(data))


@pytest.mark.parametrize("date", ["1er février 1998", "3. Mai 1998", "12 de enero de 1998"])
def test_a_month_in_another_language_is_named_as_the_fault(date):
    data = dated(lambda dates: dates.dt.strftime("%d %B %Y"))
    data.loc[3, "onset"] = date
    refused("months are read in English only", data, onset="onset")


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (table().to_json(orient="records"), "JSON"),
        (table().to_json(orient="records", lines=True), "JSON"),
        (table().to_json(indent=2), "JSON"),
        (table().to_html(), "XML or HTML"),
    ],
    ids=["records", "lines", "columns", "html"],
)
def test_text_that_is_no_table_is_refused_by_its_kind(tmp_path, text, kind):
    (tmp_path / "cohort").write_text(text)
    refused(f"The file is {kind}", tmp_path / "cohort")
