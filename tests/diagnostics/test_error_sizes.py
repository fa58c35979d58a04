"""The sensitivity grid, the derivative in the error variance, and the tipping point."""

import doctest
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import COHORT, NOISE, TERMS, as_in_the_paper, assert_same, design_options, fit

import jaxlbs
from jaxlbs import ConvergenceError, DataError, FitWarning, sensitivity_analysis
from jaxlbs.corrections import CORRECTIONS
from jaxlbs.diagnostics import error_size

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

QUICK = {"draws": 32, "zetas": (0, 1, 2)}
ERROR = {"x1": 0.09, "x2": 25.0}


def grid(data=COHORT, **options):
    columns = {"time": "time", "event": "event", **design_options("left-truncated")}
    return jaxlbs.sensitivity(data, TERMS, **columns, **as_in_the_paper(QUICK | options))


def test_each_size_is_the_fit_with_that_size():
    found = grid(error_var={"x1": np.array([0.2, 0, 0.09]), "x2": [10, 25]})
    table = found.table()
    assert table.index.names == ["error variance of x1", "error variance of x2", "term"]
    assert list(found.fits) == [(a, b) for a in (0, 0.09, 0.2) for b in (10, 25)]
    for (x1, x2), each in found.fits.items():
        direct = fit(error_var={"x1": x1, "x2": x2}, **QUICK)
        pd.testing.assert_frame_equal(table.loc[x1, x2], direct.table(), rtol=1e-7)
        assert json.loads(each.to_json())["settings"]["error_var"] == {"x1": x1, "x2": x2}
    assert len(repr(found).splitlines()) >= 1 + len(table)
    assert found._repr_html_().count("<tr>") == 1 + len(table)
    ax = found.plot(ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table["coef"].loc[:, 25, "x1"])
    assert ax.get_xlabel() == "error variance of x1"


def test_reliabilities_keep_their_uncertainty_and_the_data_are_read_once(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO(COHORT.to_csv(index=False)))
    found = grid("-", reliability={"X2": [0.7, 0.9, 1]}, error_var={"x1": 0.09})
    assert len(found.fits) == 3
    for (share,), each in found.fits.items():
        assert_same(each, fit(reliability={"x2": share}, error_var={"x1": 0.09}, **QUICK), 1e-7)
    assert found.plot(ax=Figure().subplots()).get_ylabel() == "coefficient of x2"


def test_a_size_with_no_root_is_empty_and_warned_of(monkeypatch):
    def first_only(cohort, options, solve=CORRECTIONS["simex"].fit):
        if options.error_var["x1"] > 0.1:
            raise ConvergenceError("No root.")
        return solve(cohort, options)

    monkeypatch.setattr(CORRECTIONS["simex"], "fit", first_only)
    with pytest.warns(FitWarning, match="At error variance of x1 = 0.2: There is no estimate"):
        found = grid(error_var={"x1": [0.09, 0.2], "x2": 25})
    assert found.table().loc[0.2].isna().all(axis=None)
    assert found.table().loc[0.09].notna().all(axis=None)
    assert "There is no estimate" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"error_var": ERROR | {"x1": [0.1, 9]}},
            "cannot hold error variance of x1 = 9. .*exceeds",
        ),
        ({"error_var": {"x1": [0.1, -1]}}, "must be a variance"),
        ({"error_var": {"x1": [[0.1, 0.2]]}}, "must be a variance"),
        ({"reliability": {"x1": [0.5, 1.5]}}, "above 0 and at most 1"),
        ({"error_var": {"x1": []}}, "lists no sizes"),
        ({"error_var": [0.1, 0.2]}, "must name its variables"),
        ({"error_var": ERROR}, "needs two or more sizes"),
        ({}, "needs two or more sizes"),
        ({"error_var": ERROR, "noise": NOISE}, "`noise` is scaled to one error size"),
        ({"error_var": dict.fromkeys(ERROR, np.arange(40) / 1e3)}, "at most 1,000 combinations"),
    ],
)
def test_unusable_grids_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        grid(**options)


def test_a_grid_needs_an_error_to_scale():
    with pytest.raises(DataError, match="varies an error stated by"):
        sensitivity_analysis.over_grid(fit(), {"x1": [0, 0.1]})
    with pytest.raises(DataError, match="states no error for 'x1'"):
        sensitivity_analysis.over_grid(fit(error_var=ERROR | {"x1": 0}, **QUICK), {"x1": [0, 0.1]})


@pytest.mark.parametrize(
    "options",
    [
        QUICK,
        pytest.param({"correction": "conditional-score"}, marks=pytest.mark.slow),
        pytest.param({"extrapolant": "auto", **QUICK}, marks=pytest.mark.slow),
        pytest.param({"covariates": "x1 * x2", **QUICK}, marks=pytest.mark.slow),
    ],
)
def test_the_derivative_matches_refits_with_the_correlation_kept(options):
    def at(variances):
        root = np.sqrt(variances)
        cov = np.outer(root, root) * [[1, 0.4], [0.4, 1]]
        return fit(error_cov=pd.DataFrame(cov, list(ERROR), list(ERROR)), **options)

    stated = np.array(list(ERROR.values()))
    found = at(stated).error_derivative()
    for name, step in zip(ERROR, np.diag(1e-3 * stated), strict=True):
        expected = (at(stated + step).coef - at(stated - step).coef) / (2 * step.sum())
        np.testing.assert_allclose(found[name], expected, rtol=1e-4)


def test_at_the_tipping_point_the_interval_touches_zero():
    stated = fit(error_var=ERROR, **QUICK)
    # A level at which the stated error gives one conclusion, and no error the other.
    level = 1 - np.sqrt(stated.table()["p_value"]["x1"] * stated.naive.table()["p_value"]["x1"])
    found = stated.tipping_point("x1", level=level)
    assert 0 < found.multiple < 1
    assert found.error_var == pytest.approx({k: v * found.multiple for k, v in ERROR.items()})
    there = fit(error_var=found.error_var, **QUICK)
    assert there.conf_int(level)["lower"]["x1"] == pytest.approx(0, abs=1e-5)
    assert f"changes at {found.multiple:.3g} times" in repr(found)


def test_a_larger_error_in_one_variable_can_tip_too():
    level = 1 - fit(error_var=ERROR | {"x2": 60}, **QUICK).table()["p_value"]["x2"]
    found = fit(error_var=ERROR, **QUICK).tipping_point("x2", variable="x2", level=level)
    assert found.error_var == pytest.approx({"x2": 60}, rel=1e-3)


def test_a_conclusion_that_never_flips_names_the_range_searched():
    found = fit(error_var=ERROR, **QUICK).tipping_point("group", variable="x1")
    assert (found.conclusion, found.multiple, found.error_var) == ("around 0", None, None)
    assert re.search("lies around 0. That never changes from 0 to", repr(found))
    limit = ERROR["x1"] * found.searched[1] / 0.99
    fit(error_var=ERROR | {"x1": 0.999 * limit}, **QUICK)
    with pytest.raises(DataError, match="exceeds"):
        fit(error_var=ERROR | {"x1": 1.001 * limit}, **QUICK)


def test_the_search_stops_where_there_is_no_root():
    def margin(multiple):
        if multiple > 2:
            raise ConvergenceError
        return 1.0

    assert error_size._first_change(margin, [1.5, 2.0, 2.5, 3.0]) == (2.0, None)


def test_robustness_needs_a_positive_additive_error():
    stated = fit(error_var=ERROR | {"x1": 0}, **QUICK)
    for call, message in [
        (stated.naive.error_derivative, "corrects for no additive error"),
        (lambda: stated.naive.tipping_point("x1"), "corrects for no additive error"),
        (stated.error_derivative, "variance of 'x1' is 0"),
        (lambda: stated.tipping_point("x1", variable="x1"), "variance of 'x1' is 0"),
        (lambda: stated.tipping_point("grop"), "no term 'grop'. Did you mean 'group'"),
        (lambda: stated.tipping_point("x1", variable="group"), "no error-prone variable 'group'"),
        (lambda: stated.tipping_point("x1", level=95), "`level` lies between"),
    ]:
        with pytest.raises(DataError, match=message):
            call()


@pytest.mark.slow
def test_the_docstring_example_holds():
    assert doctest.testmod(sensitivity_analysis) == (0, 3)
