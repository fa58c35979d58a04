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


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (TABLES[1][1:], {}, "number of subjects"),
        (TABLES[1].eval("time = time + (x2 > 150)"), {}, "times or events"),
        (TABLES[1].eval("relapse = event * group"), {"event": "relapse"}, "column of events"),
        (TABLES[1], {"cluster": "group"}, "clusters"),
    ],
)
def test_fits_of_other_subjects_or_outcomes_are_refused(data, options, said):
    with pytest.raises(jaxlbs.DataError, match=said):
        jaxlbs.pool([fit(TABLES[0], "x1"), fit(data, "x1", **options)])


def test_few_clusters_keep_their_wide_intervals():
    fits = [
        fit(own.assign(site=ROW % 5), "x1 + x2", cluster="site", variance=None) for own in TABLES
    ]
    found = jaxlbs.pool(fits)
    narrowest = np.min([np.ptp(own.conf_int(), axis=1) for own in fits], axis=0)
    assert (np.ptp(found.conf_int(), axis=1) > narrowest).all()
    assert found.wald_test("x2").p_value > min(own.wald_test("x2").p_value for own in fits)


def test_it_has_the_tests_and_plots_of_one_fit():
    rows = [own.assign(end=own["event"] * (1 + ROW % 2), site=ROW % 3 == 0) for own in TABLES[:3]]
    options = {"event": "end", "event_value": 1, "competing": [2], "strata": "site"}
    fits = [fit(own, "x1 + C(group)", **options, error_var={"x1": 0.05}, draws=4) for own in rows]
    found = jaxlbs.pool(fits)
    new = {"x1": 0, "group": [0, 1], "site": True}
    assert found.test_terms()["p_value"]["x1"] == found.wald_test("x1").p_value
    for name in ("test_strata", "test_model", "test_functional_form"):
        each = np.array([getattr(own, name)().p_value for own in fits])
        pooled = getattr(found, name)().p_value
        assert np.all((each.min(axis=0) - 0.05 < pooled) & (pooled < each.max(axis=0) + 0.1))

    assert_allclose(found.plot_coefficients().lines[-1].get_xdata(), found.coef)
    assert "of cause 1" in found.plot_effect("x1").get_ylabel()
    line = found.plot_survival(new, at_risk=True).lines[0]
    times, drawn = (values[1:] for values in line.get_data())
    assert_allclose(drawn, found.predict_survival(new, times)["survival"][: len(times)])
    assert found.plot_simex().lines[-1].get_ydata() == pytest.approx([found.coef["x1"]])
    assert found.plot_incidence(new).lines[0].get_ydata()[0] == 0
    for name in ("transformation", "over_time", "stationarity"):
        assert getattr(found, f"plot_{name}")().lines
    assert [line.split()[:2] for line in str(found).splitlines()[2:4]] == [["x1", "1"], ["x1", "2"]]
    assert jaxlbs.side_by_side([found.causes[2]]).loc["Cause"].item() == "2"


def test_a_row_of_fits_side_by_side_has_one_meaning():
    rows = COHORT.assign(stage=np.array(["I", "II", "III"])[ROW % 3])
    formula = "stage + scale(x1) + x2"
    fits = {"All": fit(rows, formula), "Late": fit(rows[rows["stage"] != "I"], formula)}
    filled = jaxlbs.side_by_side(fits)[:-3] != ""
    assert filled.all(axis=1).loc[lambda both: both].index.tolist() == ["x2"]
    assert filled.loc["stage[T.III] against II"].tolist() == [False, True]
    assert filled.loc["stage = I (reference)"].tolist() == [True, False]
