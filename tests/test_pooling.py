"""Fits pooled over imputed tables, and set side by side."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import COHORT, DATA, fit

import jaxlbs
from jaxlbs.cli import main
from jaxlbs.inference import rubin

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

ROW = np.arange(len(COHORT))
TABLES = [COHORT.assign(x1=COHORT["x1"].where(ROW % 7 > 0, np.cos(k * ROW))) for k in range(1, 6)]
NEW = {"x1": [-1, 1], "x2": 120}


@pytest.fixture(scope="module")
def pooled():
    return jaxlbs.pool(fit(table, "x1 + x2") for table in TABLES)


def test_it_agrees_with_mice(pooled):
    answers, test = json.loads((DATA / "pooling-answers.json").read_text()), pooled.wald_test()
    for name in ("coef", "se", "df", "missing_share"):
        assert_allclose(pooled.table()[name], answers[name], rtol=1e-5)
    assert_allclose(
        [test.statistic / test.df, test.p_value], [answers["f"], answers["p_value"]], rtol=1e-5
    )
    assert_allclose(np.diag(pooled.cov), pooled.se**2)
    assert_allclose(
        pooled.contrast({"x1": 1}, {"x1": 0})[["lower", "upper"]], np.exp(pooled.conf_int()[:1])
    )


def test_curves_are_pooled_on_the_log_of_the_cumulative_hazard(pooled):
    found = pooled.predict_survival(NEW, [0, 25])
    each = [
        np.log(-np.log(own.predict_survival(NEW, [25])[["survival", "lower", "upper"]]))
        for own in pooled.fits
    ]
    value, lower, upper = np.transpose(each)
    variance = np.mean(((lower - upper) / 3.92) ** 2, axis=1) + 1.2 * value.var(axis=1, ddof=1)
    late = np.log(-np.log(found[found["time"] > 0][["survival", "lower", "upper"]]))
    assert_allclose(late["survival"], value.mean(axis=1))
    assert_allclose((late["lower"] - late["upper"]) / 3.92, np.sqrt(variance), rtol=0.01)
    assert (found[found["time"] == 0][["survival", "lower", "upper"]] == 1).all(axis=None)
    effects = [own.standardised_contrast([25], at={"x1": 1}) for own in (pooled, *pooled.fits)]
    assert effects[0]["estimate"][0] == pytest.approx(
        np.mean([own["estimate"] for own in effects[1:]])
    )


def test_another_basis_of_the_same_spline_is_pooled_in_the_first_ones():
    formula = "cr(x1, knots=[0], lower_bound=-1, upper_bound=1, constraints='center')"
    fits = [fit(table, formula) for table in TABLES]
    terms = fits[0]._state.cohort.terms.evaluate(pd.DataFrame({"x1": [0.8, 0.0]}))
    mean = np.mean([own.contrast({"x1": 0.8}, {"x1": 0})["estimate"] for own in fits])
    assert (terms[0] - terms[1]) @ jaxlbs.pool(fits).coef == pytest.approx(mean)


@pytest.mark.parametrize(
    ("one", "other", "said"),
    [
        ("x1 + x2", {"covariates": "x1 + group"}, "differs from the first in its terms"),
        ("x1 + x2", {"design": "right-censored"}, "in its sampling"),
        (
            "bs(x1, df=5, extrapolation='extend')",
            {"data": TABLES[1].eval("x1 = x1**3 / 4")},
            "State its knots",
        ),
    ],
)
def test_fits_that_differ_are_refused(one, other, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        jaxlbs.pool([fit(TABLES[0], one), fit(**{"data": TABLES[1], "covariates": one} | other)])


def test_fits_stand_side_by_side(pooled):
    crude = fit(COHORT, "x2")
    table = jaxlbs.side_by_side({"Crude": crude, "Pooled": pooled})
    ratio, lower, upper = pooled.table().loc["x1", ["ratio", "ratio_lower", "ratio_upper"]]
    assert table.loc["x1"].tolist() == ["", f"{ratio:.2f} ({lower:.2f} to {upper:.2f})"]
    assert table.loc["Events", "Crude"] == str(crude.events)


def test_the_commands(pooled, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, own in zip("abcde", pooled.fits, strict=True):
        own.save(name)
    pd.DataFrame(NEW).to_csv("new.csv")
    asked = "--json --wald x1 x2 --predict new.csv --times 25 --report page.html --table t.tex"
    assert main(f"pool a b c d e {asked}".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["coef"] == pooled.coef.to_dict()
    assert found["wald"][0]["p_value"] == pooled.wald_test().p_value
    assert_allclose(
        pd.DataFrame(found["survival"])["lower"], pooled.predict_survival(NEW, [25])["lower"]
    )
    assert "pooled over 5" in (tmp_path / "page.html").read_text()
    assert main(["side-by-side", "First=a", "b", "--table", "t.tex"]) == 0
    table = jaxlbs.side_by_side({"First": pooled.fits[0], "b": pooled.fits[1]})
    assert (tmp_path / "t.tex").read_text() == table.to_latex()


def test_few_tables_take_li_raghunathan_and_rubins_degrees_of_freedom():
    """Within is I and between is diag(4, 0) / 3, so the variance has increased by 2 / 3."""
    gaps, cov = np.array([[1.0, 1], [2, 1], [3, 1]]), np.array([np.eye(2)] * 3)
    statistic, p_value = rubin.joint_test(gaps, cov, 2, 1e9)
    assert (statistic, p_value) == pytest.approx((3, stats.f.sf(1.5, 2, 4 * 1.5 * 2.5**2 / 2)))
