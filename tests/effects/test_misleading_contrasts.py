"""A contrast either moves all that must move with it, or is refused."""

import numpy as np
import pandas as pd
import pytest
from support import REGISTRY, fit

import jaxlbs

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

ROWS = REGISTRY.eval("square = x1**2\nproduct = x1 * group\nhigh = x2 > 125")


@pytest.mark.parametrize(
    ("formula", "moved", "values", "named"),
    [
        ("x1 + square", "x1", (1, 0), "square"),
        ("x1 + group + product", "x1", (1, 0), "product"),
        ("x1 + group + product", "group", (1, 0), "product"),
        ("x2 + high", "x2", (130, 110), "high"),
    ],
)
def test_a_column_that_was_computed_beforehand_cannot_be_held(formula, moved, values, named):
    result = fit(ROWS, formula, "right-censored")
    new, reference = ({moved: value} for value in values)
    for call in (
        lambda: result.contrast(new, reference),
        lambda: result.plot_effect(moved),
        lambda: result.standardised_contrast([20], at=new, reference=reference),
    ):
        with pytest.raises(jaxlbs.DataError, match=f"'{named}'.* computed from '{moved}'"):
            call()
    assert "<svg" not in result.to_html()  # the report is made all the same


def test_with_both_columns_set_it_is_the_formulas_contrast():
    found = fit(ROWS, "x1 + square").contrast({"x1": 2, "square": 4}, {"x1": 1, "square": 1})
    expected = fit(ROWS, "x1 + I(x1**2)").contrast({"x1": 2}, {"x1": 1})
    pd.testing.assert_frame_equal(found, expected)
    vouched = fit(ROWS, "x1 + square", read={"checked": "square"})
    assert vouched.contrast({"x1": 1}, {"x1": 0})["estimate"][0] == vouched.coef["x1"]


def test_an_offset_counts_and_strata_must_agree():
    result = fit(ROWS, "x1", offset="shift", strata="arm")
    plain = result.contrast({"x1": 1, "arm": "b"}, {"x1": 0, "arm": "b"})
    moved = result.contrast({"x1": 1, "shift": [0.5, 0]}, {"x1": 0, "shift": 0.2})
    limits = ["ratio", "lower", "upper"]
    np.testing.assert_allclose(moved[limits], np.exp([[0.3], [-0.2]]) * plain[limits].to_numpy())
    with pytest.raises(jaxlbs.DataError, match="different strata of 'arm'"):
        result.contrast(pd.DataFrame({"x1": [1], "arm": "a"}), {"x1": 0, "arm": "b"})


def test_a_misspelt_column_and_a_series_are_refused_by_name():
    result = fit(ROWS, "x1 + group", "right-censored")
    with pytest.raises(jaxlbs.DataError, match="no variable 'gruop'. Did you mean 'group'"):
        result.contrast(pd.DataFrame({"x1": [1], "gruop": 1}), {"x1": 0, "group": 0})
    assert len(result.contrast(ROWS[["id", "x1"]][:3], {"x1": 0})) == 3
    for at in (pd.Series({"group": 1}), {"group": ROWS["group"]}):
        for call in (result.standardised_contrast, result.standardised_survival):
            with pytest.raises(jaxlbs.DataError, match="`at` must.* not a Series"):
                call([20], at=at)
        with pytest.raises(jaxlbs.DataError, match="`at` must.* not a Series"):
            result.plot_effect("x1", at=at)


def test_no_message_shows_a_type_of_numpy():
    with pytest.raises(jaxlbs.DataError, match=r"cannot be 95\.0\.$"):
        fit().table(np.float64(95))


def test_labels_of_codes_serve_wherever_the_codes_do(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    rows = ROWS[["time", "x1", "group"]].assign(end=ROWS["event"] * (1 + ROWS["ward"]))
    labels = {"end": {0: "Alive", 1: "Cancer", 2: "Heart"}, "group": {0: "Usual", 1: "Drug"}}
    pyreadstat.write_sav(rows, tmp_path / "a.sav", variable_value_labels=labels)
    causes = {"event": "end", "event_value": "Cancer", "competing": "Heart"}
    fit(tmp_path / "a.sav", "x1 + C(group)", "right-censored", **causes).save(tmp_path / "a")
    result = jaxlbs.load(tmp_path / "a")

    def results(drug, usual, heart):
        yield result.contrast({"group": drug}, {"group": usual})
        yield result.predict_incidence({"x1": 0, "group": [drug, usual]}, [20])
        yield result.standardised_contrast([20], at={"group": drug}, cause=heart)
        yield result.performance([20], cause=heart).brier

    for by_label, by_code in zip(results("Drug", "usual", "Heart"), results(1, 0, 2), strict=True):
        pd.testing.assert_frame_equal(by_label, by_code)
