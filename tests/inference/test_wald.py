"""Wald tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, TERMS, fit

import jaxlbs


def test_wald_of_one_term_is_its_z_test(corrected):
    found, row = corrected.wald_test("x1"), corrected.table().loc["x1"]
    assert_allclose([found.statistic, found.df, found.p_value], [row["z"] ** 2, 1, row["p_value"]])
    assert_allclose(found.table.iloc[0], row[["coef", "se", "lower", "upper"]])
    assert "df = 1" in repr(found)


def test_wald_contrasts_however_they_are_written(plain):
    matrix, value = np.array([[1, -20, 0], [0, 0, 1.0]]), np.array([0.1, 0.2])
    distance = matrix @ plain.coef - value
    expected = distance @ np.linalg.solve(matrix @ plain.cov.to_numpy() @ matrix.T, distance)
    frame = pd.DataFrame(matrix, columns=TERMS)[TERMS[::-1]]
    for written in (matrix, matrix.tolist(), frame, [{"x1": 1, "x2": -20}, "group"]):
        assert plain.wald_test(written, value).statistic == pytest.approx(expected)
    redundant = plain.wald_test([*matrix, matrix.sum(axis=0)], [*value, value.sum()])
    assert (redundant.statistic, redundant.df) == (pytest.approx(expected), 2)
    assert redundant.p_value == pytest.approx(np.exp(-expected / 2))
    assert list(plain.wald_test(matrix[0]).table.index) == ["x1 - 20 x2"]


@pytest.fixture(scope="module")
def categorical():
    return fit(COHORT.assign(stage=np.arange(len(COHORT)) % 4), "C(stage)")


def test_wald_of_a_category_takes_all_its_columns(categorical):
    assert categorical.wald_test("stage").df == 3
    with pytest.raises(jaxlbs.DataError, match="has 3 columns"):
        categorical.wald_test({"stage": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x3"], "no term 'x3'"),
        ([[1, 2]], "a number for each of the 3 terms"),
        ([[]], "a number for each of the 3 terms"),
        ([{"x1": 0}], "not all of them 0"),
        ([{"x1": "one"}], "must hold finite numbers"),
        ([{"x1": [1, 0]}], "pass a list of dicts"),
        ([None, [1, 2]], "one for each of 3 contrasts"),
        ([["x1", "x1"], [0, 1]], "contradict each other"),
    ],
)
def test_wald_refusals(plain, arguments, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        plain.wald_test(*arguments)


def test_too_few_clusters(data):
    result = fit(data.assign(family=data["family"] % 3), cluster="family")
    with pytest.raises(jaxlbs.DataError, match="singular, with only 3 independent units"):
        result.wald_test()
    with pytest.warns(jaxlbs.FitWarning, match="only 3 clusters"):
        result.test_model()
