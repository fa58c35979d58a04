"""The command's further results and files are those of the library."""

import json
from html import escape

import pandas as pd
import pytest
from support import COHORT, fit

import jaxlbs
from jaxlbs.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

FIT = "fit cohort.csv --covariates x1+x2+group --time time --event event --entry entry"
FIT += " --ties breslow --variance sandwich"
ERROR = (
    "--error-var x1=0.09 --error-var x2=25 --draws 32 --correction simex --extrapolant quadratic"
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    COHORT.to_csv("cohort.csv", index=False)
    COHORT[:2].to_csv("new.csv", index=False)
    return lambda flags: (main(f"{FIT} {flags}".split()), *capsys.readouterr())


def assert_holds(found, expected):
    found = pd.DataFrame(found)[expected.columns].astype(float).reset_index(drop=True)
    expected = expected.astype(float).replace(float("inf"), float("nan"))
    pd.testing.assert_frame_equal(
        found, expected.reset_index(drop=True), check_names=False, rtol=1e-9
    )


def test_json_holds_each_result_of_the_library(run):
    status, output, errors = run(
        "--json --level 0.9 --wald x1 x2 --contrast x1=1 group=-1 --predict new.csv --band "
        "--times 20,30,999 --given 12 --quantiles 0.5 --horizons 30 --standardise --at group=1 "
        "--diagnostics --compare-models ph"
    )
    assert status == 0
    found, result = json.loads(output, parse_constant=pytest.fail), fit()
    new, times, options = COHORT[:2], [20, 30, 999], {"level": 0.9, "given": 12}
    expected = {
        "coefficients": result.table(0.9),
        "survival": result.predict_survival(new, times, band=True, **options),
        "quantiles": result.predict_quantile(new, **options),
        "restricted_means": result.predict_restricted_mean(new, 30, **options),
        "standardised": result.standardised_survival(times, at={"group": 1}, band=True, **options),
        "functional_form": result.test_functional_form(),
        "model_test": result.test_model(),
        "models": result.compare_models(["ph"]),
    }
    for key, table in expected.items():
        assert_holds(found[key], table)
    for test, hypothesis in zip(found["wald"], (["x1", "x2"], {"x1": 1, "group": -1}), strict=True):
        direct = result.wald_test(hypothesis, level=0.9)
        assert (test["df"], test["p_value"]) == (direct.df, pytest.approx(direct.p_value))
        assert_holds(test["contrasts"], direct.table)
    assert errors.splitlines() == [f"warning: {doubt}" for doubt in found["warnings"]]


def test_text_page_and_tables_of_a_corrected_fit(run, tmp_path):
    status, output, _ = run(
        f"{ERROR} --sensitivity x1=0,0.2 --wald x1 --predict new.csv --times 20 --report out.html "
        "--table out.csv --table sensitivity=grid.csv --table residuals=residuals.csv"
    )
    result = fit(error_var={"x1": 0.09, "x2": 25}, draws=32)
    larger = fit(error_var={"x1": 0.2, "x2": 25}, draws=32)
    assert status == 0
    assert output.startswith(f"{result}\n\nWald test: chi-squared")
    assert (tmp_path / "out.csv").read_text() == result.to_csv()
    assert_holds(pd.read_csv("grid.csv")[3:], larger.table()[["coef", "se"]])
    residuals = pd.read_csv("residuals.csv", index_col="row")
    assert_holds(
        residuals.set_axis(["m", *result.coef.index], axis=1), result.influence_residuals()
    )
    page = (tmp_path / "out.html").read_text("utf-8")
    survival = result.predict_survival(COHORT[:1], [20])["survival"].item()
    for text in ("Sensitivity, with 95% limits", f"{larger.coef['x1']:.5g}", f"{survival:.5g}"):
        assert text in output
        assert f">{escape(text)}<" in page
    assert page.count("<img") == 6


def test_a_diagnostic_with_nothing_to_test_is_warned_of(run, monkeypatch):
    def refuse(*_, **__):
        raise jaxlbs.DataError("Nothing to test.")

    monkeypatch.setattr(jaxlbs.Fit, "test_functional_form", refuse)
    status, output, errors = run("--diagnostics")
    assert status == 0
    assert "warning: Test of functional form: Nothing to test." in errors
    assert "Test of functional form\n(none)" in output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--times 1", "--times needs --predict or --standardise"),
        ("--given 0", "--given needs --predict"),
        ("--level 95", "--level lies between"),
        ("--predict absent.csv", "--predict needs an ordinary file"),
        ("--contrast x1=1 x1=2", "names a term twice"),
        ("--table survivl=a.csv", "There is no table 'survivl'"),
        ("--table models=a.csv", "needs --compare-models"),
        ("--report -", "For standard output use --json"),
        ("--report a --table ./a", "Two outputs would go to the same file"),
        ("--report cohort.csv", "is an input"),
        ("--predict new.csv --table new.csv", "is an input"),
        ("--error-cov new.csv --table new.csv", "is an input"),
        ("--misclassification group=new.csv --report new.csv", "is an input"),
        ("--report no/a.html", "folder does not exist"),
    ],
)
def test_unusable_requests_are_refused_before_the_fit(run, monkeypatch, flags, message):
    monkeypatch.setitem(vars(jaxlbs), "fit", None)
    status, output, errors = run(flags)
    assert (status, output) == (2, "")
    assert message in errors


def test_a_result_that_fails_leaves_no_file(run, tmp_path):
    assert run("--table a.csv --wald absent")[0] == 2
    assert not (tmp_path / "a.csv").exists()


def test_a_contrast_needs_weights(run, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("--contrast x1")
    assert "write TERM=WEIGHT" in capsys.readouterr().err


@pytest.mark.slow
def test_a_papers_results_are_those_of_the_library(run, tmp_path):
    status, output, _ = run(
        "--json --periods x2=24 --error-sd x1=0.3 --error-var-se x1=0.02 --correction calibration "
        "--describe group --test-terms --forest x2=10 --effect x1 --reference group=0 --at group=1 "
        "--measure risk-ratio --times 25 --given 12 --population cohort --ratios new.csv "
        "--predict new.csv --measured --performance 5 --folds 2 --diagnostics --report page.html "
        "--table describe=one.tex"
    )
    assert status == 0
    stated = {"error_sd": {"x1": 0.3}, "error_var_se": {"x1": 0.02}, "correction": "calibration"}
    found, result = json.loads(output), fit(periods={"x2": [24]}, **stated)
    asked = {"at": {"group": 1}, "reference": {"group": 0}, "given": 12, "population": "cohort"}
    judged, values = result.performance([5], folds=2), [row["value"] for row in found["effect"]]
    expected = {
        "terms": result.test_terms(),
        "effect": result.contrast({"x1": values}, {"x1": COHORT["x1"].median()})[["ratio"]],
        "ratios": result.contrast(COHORT[:2], {"group": 0}),
        "standardised_contrast": result.standardised_contrast([25], measure="risk-ratio", **asked),
        "survival": result.predict_survival(COHORT[:2], [25], given=12, measured=True),
        "brier": judged.brier,
        "calibration": judged.calibration,
    }
    for key, table in expected.items():
        assert_holds(found[key], table)
    assert found["forest"][1]["ratio"] == pytest.approx(result.table()["ratio"].iloc[1] ** 10)
    assert (tmp_path / "one.tex").read_text() == result.describe("group").to_latex()
    page = (tmp_path / "page.html").read_text()
    assert all(
        f"<figcaption>{title}" in page
        for title in ("Ratios along x1", "Calibration in 2", "Test that effects")
    )


def test_figures_are_written_by_their_suffix(run, tmp_path):
    status, _, errors = run(
        "--predict new.csv --forest --standardise --shift x2=-10 --from-entry --times 5 --term x2 "
        "--figure a.png --figure forest=b.pdf --figure standardised=c.svg --figure over_time=d.PNG"
    )
    assert status == 0, errors
    starts = [(tmp_path / name).read_bytes()[:4] for name in ("a.png", "b.pdf", "c.svg", "d.PNG")]
    assert starts == [b"\x89PNG", b"%PDF", b"<?xm", b"\x89PNG"]
    for flags, said in ("a.docx", "must end in"), ("effect=a.png", "needs --effect"):
        assert said in run(f"--figure {flags}")[2]


def test_shifts_and_the_test_of_strata(run):
    asked = "--covariates x2 --strata group --test-strata --json"
    _, output, _ = run(f"{asked} --measure risk-ratio --shift x2=-10 --from-entry --times 5")
    found, result = json.loads(output), fit(COHORT, "x2", strata="group")
    assert found["strata"][0]["p_value"] == result.test_strata().p_value
    asked = {"shift": {"x2": -10}, "from_entry": True, "measure": "risk-ratio"}
    assert_holds(found["standardised_contrast"], result.standardised_contrast([5], **asked))


def test_a_warning_is_printed_once_and_with_flags(run):
    COHORT.assign(x1=COHORT["x1"].mask(COHORT.index == 3, 412.3)).to_csv("cohort.csv", index=False)
    _, output, errors = run("--predict new.csv")
    assert " ".join((output + errors).split()).count("has an extreme value") == 1
    assert 'say so with --read "checked=x1".' in errors
    assert "--draws must be" in run("--draws 0")[2]
