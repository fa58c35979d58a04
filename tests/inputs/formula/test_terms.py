import re

import numpy as np
import pandas as pd
import pytest
from inputs.cohorts import (
    N,
    assert_noted,
    assert_same,
    cohort,
    prepared,
    refused,
    table,
    unsorted,
    with_cell,
)

from jaxlbs import DataError, FitWarning
from jaxlbs.inputs.new_data import coded_rows, new_table


def prepare_new(found, options, data):
    with new_table(data, found, options) as read:
        rows = coded_rows(read, found, options)
    return rows.x, rows.strata.tolist(), read.index


@pytest.mark.parametrize(
    "name", ["body mass", "größe", "class", "lambda", "C", "scale", "ph.ecog", "BMI (kg/m²)", "1st"]
)
def test_any_name_works_in_a_list_a_sum_and_a_transform(name):
    frame = table().rename(columns={"bmi": name})
    for covariates in ([name, "z", "group"], f"{name} + z + group", f"`{name}` + z + C(group)"):
        found = cohort(frame, covariates, error_var={name: 1})
        assert_same(found)
        assert found.terms.names[0] == name
        assert found.additive.columns == (0,)
    found = cohort(frame, f"log(`{name}`) + Q('{name}'):z")
    assert found.terms.names == (f"log({name})", f"{name}:z")
    assert_same(found, cohort(covariates="log(bmi) + bmi:z"))


def test_case_padding_and_decomposed_accents_are_matched_but_an_exact_name_wins():
    frame = table().rename(columns={"bmi": " GRO\u0308SSE ", "time": "Time"})
    assert_same(cohort(frame, "grösse + z + group"))
    assert_same(cohort(table(BMI=0)))
    refused("'Bmi' fits more than one column: 'bmi' and 'BMI'", table(BMI=0), "Bmi")


def test_headers_and_cells_are_never_evaluated(tmp_path):
    code = f"{{open({str(tmp_path / 'ran')!r}, 'w')}}"
    frame = table(group=np.resize(["a", code], N)).rename(columns={"bmi": code})
    assert cohort(frame, [code, "group"]).terms.names == (code, f"group[T.{code}]")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("formula", ["C(group)", "0 + C(group)", "C(group) - 1", "~ 1 + C(group)"])
def test_categories_are_always_coded_against_a_reference(formula):
    found = cohort(covariates=formula)
    assert found.terms.names == ("C(group)[T.b]", "C(group)[T.c]")
    np.testing.assert_array_equal(unsorted(found, found.x), np.eye(3)[np.arange(N) % 3, 1:])


def test_transforms_have_their_plain_values():
    found = cohort(covariates="sqrt(bmi) + I(z^2) + I(1 if True else 0):z + I(group == 'a'):bmi")
    d = table()
    expected = [np.sqrt(d["bmi"]), d["z"] ** 2, d["z"], (d["group"] == "a") * d["bmi"]]
    np.testing.assert_allclose(unsorted(found, found.x), np.transpose(expected))


def test_codes_have_the_same_names_whatever_their_type():
    codes = np.resize([2, 10, 1], N)
    for values in (codes, codes.astype(float), codes.astype(str)):
        assert cohort(table(k=values), "C(k)").terms.names == ("C(k)[T.2]", "C(k)[T.10]")
    flags = codes > 1
    for values in (flags, np.where(flags, "TRUE", "FALSE")):
        assert_same(cohort(table(k=values), "k"), cohort(table(k=flags * 1), "k"))


def test_an_ordered_category_keeps_its_reference_and_loses_unused_levels():
    found = cohort(table(group=lambda d: pd.Categorical(d["group"], ["d", "c", "a", "b"])), "group")
    assert found.terms.names == ("group[T.a]", "group[T.b]")
    assert_noted(found, "No row used has 'd' in 'group'")


def test_doubtful_categories():
    assert_same(cohort(with_cell("group", " a\u00a0")))
    refused("spelled almost alike: 'A' and 'a'", with_cell("group", "A"))
    found = cohort(with_cell("group", "A"), "C(group)")
    assert_noted(found, "They were kept apart")
    assert_noted(found, "only one row has 'A'")
    stages = table(stage=np.resize(["1", "2", "3+"], N))
    refused("If it holds categories, write C(stage)", stages, "stage")
    assert cohort(stages, "C(stage)").terms.labels["stage"] == ("1", "2", "3+")


@pytest.mark.parametrize("word", ["high", "<5", "1_0", "TRUE", "25 kg", "1.2.3"])
def test_a_stray_word_among_numbers_is_named(word):
    refused(f"Column 'bmi' is not a number in row 3: '{word}'", with_cell("bmi", word))


@pytest.mark.parametrize(
    ("data", "covariates", "message"),
    [
        (None, "bmj + z", "There is no column 'bmj'. Did you mean 'bmi'?"),
        (None, "log(weight)", "no column 'weight'. The columns are 'entry', 'time',"),
        (None, "bmi +", "a '+' with no term beside it"),
        (None, "bmi - z", "names 'z' but keeps no term of it"),
        (None, "bmi, z", "join them with '+'"),
        (None, "time ~ bmi", "Give only its right side"),
        (None, "Surv(time, event) ~ bmi + z", "Give only its right side"),
        (None, "survival::Surv(t, d == 1)~z", "Give only its right side"),
        (None, "z + C(group, bmi)", "Give each column its own, as in ... + C(bmi)"),
        (None, "np.log(bmi, z)", "np.log(...) takes one column, and 'z' is a second"),
        (None, "z + cr(bmi, df=4)", "constraints='center'"),
        (None, "cc(bmi, df=3)", "constraints='center'"),
        (None, "z + bmi^2", "Write I(bmi**2) for a square"),
        (None, "factor(group)", "no function 'factor'. Write C(...)"),
        (None, "log(bmi", "cannot be evaluated"),
        (None, "log(group)", "cannot be evaluated"),
        (None, "C(group, levels=['a', 'b'])", "cannot be evaluated"),
        (None, "log(z)", "The term 'log(z)' is not finite in rows"),
        (None, "I(bmi - bmi.mean())", "depends on other rows than its own"),
        (None, "I(bmi > np.median(bmi))", "depends on other rows than its own"),
        (None, "bmi + event", "'event' is the outcome"),
        (table(bmi=lambda d: d["bmi"].map("{} kg".format)), "bmi", "'bmi' is text with 39"),
        (table(day=pd.Timestamp("2020-01-01")), "day", "Column 'day' holds dates"),
        (table(group="a"), "group", "is constant: every row used is 'a'"),
        (table(k=0), "bmi + k", "Constant, so without an effect that can be estimated: 'k'"),
        (table(k=np.resize([0.3, 0.1 + 0.2], N)), "k", "Constant"),
        (table(event=np.arange(N) < 3), "bmi + z + group", "more terms (4) than events (3)"),
    ],
)
def test_unusable_covariates(data, covariates, message):
    refused(message, data, covariates)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-200, 0), (1e-6, 0), (1e9, 0), (1e200, 0), (1, 1e11)]
)
def test_rank_is_judged_whatever_the_scale(scale, shift):
    frame = table(k=lambda d: (d["bmi"] - 2 * d["z"]) * scale + shift)
    assert cohort(frame, "k + z").notes == ()
    refused("'k' is collinear with 'bmi' and 'z',", frame, "bmi + group + z + k")
    refused("'bmi' is collinear with 'k' and 'z',", frame, "k + z + bmi")


def test_rank_within_strata():
    refused("Constant within each stratum", strata="group")
    frame = table(k=lambda d: d["z"] + (d["group"] == "a"))
    refused("'k' is collinear with 'z' within each stratum", frame, "z + k", strata="group")


@pytest.mark.parametrize(
    "formula",
    ["arm + arm:site", "arm:site", "C(arm) + C(arm):C(site)", "arm + arm:north", "arm * site"],
)
def test_the_effect_of_a_category_may_differ_by_stratum(formula):
    treated, north = np.arange(N) % 2, np.arange(N) // 20
    frame = table(arm=np.take(["a", "b"], treated), site=np.take(["s", "t"], north), north=north)
    found, options = prepared(frame, formula, strata="site")
    first = treated * (1 - north) if formula == "arm:site" else treated
    if formula == "arm:site":
        assert found.terms.names == ("arm[T.b]:site[s]", "arm[T.b]:site[t]")
    np.testing.assert_array_equal(unsorted(found, found.x).T, [first, treated * north])
    np.testing.assert_array_equal(prepare_new(found, options, frame)[0].T, [first, treated * north])
    assert ["strata hold" in note for note in found.notes] == [True] * ("*" in formula)


def test_the_reference_categories_are_reported():
    frame = table(k=np.arange(N) % 2 + 3)
    found = cohort(frame, "C(group, Treatment('b')) + C(k) + bmi")
    assert found.read_as["Reference"] == "group = 'b', k = 3"
    assert "Reference" not in cohort(frame, "C(group, Sum) + bmi").read_as


def test_few_events_and_outliers_are_noted():
    assert_noted(cohort(table(event=np.arange(N) < 6)), "only 6 events for 4 terms")
    assert_noted(cohort(with_cell("bmi", 2750)), "'bmi' has an extreme value in row 3: 2750")
    assert cohort(table(rare=np.arange(N) == 1), "rare").notes == ()


def test_rebuilding_uses_the_fits_own_state_and_coding():
    found = cohort(covariates="center(bmi) + z:C(group) + cr(z, df=3, constraints='center'):bmi")
    shifted = found.variables.assign(bmi=lambda d: d["bmi"] + 1, group="b")
    x = found.terms.rebuild(pd.concat([found.variables, shifted]))
    np.testing.assert_allclose(x[:N], found.x)
    np.testing.assert_allclose(x[N:, 0], found.x[:, 0] + 1)
    np.testing.assert_array_equal(x[N:, 1:4], np.outer(shifted["z"], [0, 1, 0]))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("log(bmi)", {"bmi": -2.0}, "'log(bmi)' is not finite at bmi = -2"),
        ("bs(bmi, df=4)", {"bmi": 99.0}, "extrapolation='extend'"),
        ("group", {"group": "d"}, "the category 'd', which the fit has not seen"),
    ],
)
def test_rebuilding_refuses_what_has_no_value(formula, change, message):
    found = cohort(covariates=formula)
    with pytest.raises(DataError, match=re.escape(message)):
        found.terms.rebuild(found.variables.assign(**change))


def test_a_spline_can_be_extended():
    found = cohort(covariates="bs(bmi, df=4, extrapolation='extend')")
    assert np.isfinite(found.terms.rebuild(found.variables.assign(bmi=99.0))).all()


def test_columns_of_a_term():
    terms = cohort(covariates="bmi * C(group) + I(z**2)").terms
    assert terms.columns_of("bmi") == [0]
    assert terms.columns_of("C(group)") == terms.columns_of("group") == [1, 2]
    assert terms.columns_of("C(group)[T.c]") == [2]
    assert terms.columns_of("I(z**2)") == [3]
    assert terms.columns_of("bmi : C(group)") == [4, 5]
    with pytest.raises(DataError, match=re.escape("no term 'C(grup)'. Did you mean 'C(group)'?")):
        terms.columns_of("C(grup)")


def test_new_rows_are_coded_as_the_fits_own(tmp_path):
    frame = table(site=np.arange(N) // 20 + 1, k=np.arange(N) % 5)
    found, options = prepared(frame, "scale(bmi) + z * group + C(k)", strata="site")
    new = frame.iloc[[31, 4]]
    new.to_csv(tmp_path / "new.csv", sep=";", decimal=",")
    for data in (new, new.astype(str), tmp_path / "new.csv"):
        x, strata, _ = prepare_new(found, options, data)
        np.testing.assert_allclose(x, unsorted(found, found.x)[[31, 4]])
        assert list(strata) == [1, 0]
    assert list(prepare_new(found, options, new)[2]) == [31, 4]


def test_single_values_stand_for_every_new_row():
    x, strata, _ = prepare_new(*prepared(), {"bmi": 25, "z": 0, "group": "c"})
    assert (x.tolist(), strata) == ([[25, 0, 0, 1]], [0])
    x, _, _ = prepare_new(*prepared(), {"bmi": [20, 30], "z": 1, "group": "a"})
    assert x.tolist() == [[20, 1, 0, 0], [30, 1, 0, 0]]


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"bmi": 25, "k": 1}, "In the new data: There is no column 'group'"),
        ({"bmi": None, "k": 1, "group": "a"}, "'bmi' is missing in row 0"),
        ({"bmi": -99, "k": 1, "group": "a"}, "'bmi' is missing in row 0"),
        ({"bmi": 25, "k": 1, "group": None}, "'group' is missing in row 0"),
        ({"bmi": -1, "k": 1, "group": "a"}, "'log(bmi)' is not finite in row 0"),
        ({"bmi": 25, "k": 7, "group": "a"}, "a category that the fit has not seen in row 0: 7"),
        ({"bmi": 25, "k": 1, "group": "d"}, "a stratum that the fit has not seen in row 0: 'd'"),
    ],
)
def test_unusable_new_rows(new, message):
    frame = table(k=np.arange(N) % 2)
    found, options = prepared(frame, "log(bmi) + C(k)", strata="group", read={"missing": -99})
    with pytest.raises(DataError, match=re.escape(message)):
        prepare_new(found, options, new)


def test_lines_left_out_of_a_file_of_new_rows_are_told_of(tmp_path):
    path = tmp_path / "new.csv"
    path.write_text("bmi,z,group\n25,0,c\n30,1,a\nSource: the registry\n")
    with pytest.warns(FitWarning, match="In the new data: .*line 4"):
        x, _, _ = prepare_new(*prepared(), path)
    assert x[:, 0].tolist() == [25, 30]
