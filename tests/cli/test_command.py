"""The command: its flags, its output, and how its process behaves."""

import contextlib
import inspect
import json
import os
import re
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlbs
from jaxlbs.cli import main
from jaxlbs.cli.matrix_files import read_matrix

DATA = Path(__file__).parents[1] / "data"
COLUMNS = {"time": "time", "event": "event", "entry": "entry"}
FIT = ["fit", str(DATA / "cohort.csv"), "--covariates", "x1 + x2 + group"]
FIT += [f"--{role}={column}" for role, column in COLUMNS.items()]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")

FLAGS = [
    (
        "--visits v.csv --visit-time age --path w=level --path drug=last",
        {"visits": "v.csv", "visit_time": "age", "path": {"w": "level", "drug": "last"}},
    ),
    ("--event-after well --death end,died", {"event_after": "well", "death": ["end", "died"]}),
    ("--death end died", {"death": ["end", "died"]}),
    ("--time-unit years", {"time_unit": "years"}),
    ("", {}),
    ("--model po --sampling left-truncated", {"model": "po", "sampling": "left-truncated"}),
    ("--model 0.5 --estimator composite", {"model": 0.5, "estimator": "composite"}),
    ("--weights w --cluster c --strata s", {"weights": "w", "cluster": "c", "strata": "s"}),
    ("--error-var x2=25 --error-var x1=9e-2", {"error_var": {"x2": 25, "x1": 0.09}}),
    ("--reliability a=.8 --error-sd b=sd", {"reliability": {"a": 0.8}, "error_sd": {"b": "sd"}}),
    ("--repeats sbp=sbp1,sbp2", {"repeats": {"sbp": ["sbp1", "sbp2"]}}),
    ("--validation a=b --validation-data v", {"validation": {"a": "b"}, "validation_data": "v"}),
    ("--correction simex --draws 8 --seed 0", {"correction": "simex", "draws": 8, "seed": 0}),
    ("--zetas 0,.5,2 --extrapolant cubic", {"zetas": (0, 0.5, 2), "extrapolant": "cubic"}),
    ("--strata a --strata b --ties efron", {"strata": ["a", "b"], "ties": "efron"}),
    ("--subject i --offset o --frequency f", {"subject": "i", "offset": "o", "frequency": "f"}),
    ("--error-model linear", {"error_model": "linear"}),
    ("--error-model a=berkson", {"error_model": {"a": "berkson"}}),
    ("--calibration-predictors a+b", {"calibration_predictors": "a+b"}),
    ("--checkpoint run", {"checkpoint": "run"}),
    ("--variance bootstrap --resamples 99", {"variance": "bootstrap", "resamples": 99}),
    ("--event-value 2 --event-value dead", {"event_value": ["2", "dead"]}),
    ("--origin 780", {"origin": 780}),
    ("--onset dx --date-order dmy", {"onset": "dx", "date_order": "dmy"}),
    ("--end-of-study 2024-12-31", {"end_of_study": "2024-12-31"}),
    ("--time-from-entry --progress", {"time_from_entry": True, "progress": True}),
    ("--read sheet=Data --read decimal=,", {"read": {"sheet": "Data", "decimal": ","}}),
    ("--dtype float32 --memory 1.5", {"dtype": "float32", "memory": 1.5}),
    ("--no-progress", {"progress": False}),
    ("--competing 2 --competing 3", {"competing": ["2", "3"]}),
    ("--periods a=90,180 --missing model", {"periods": {"a": (90, 180)}, "missing": "model"}),
    ("--error-var-se a=2 --error-sd b=9", {"error_var_se": {"a": 2}, "error_sd": {"b": "9"}}),
]


@pytest.fixture
def stand_in(monkeypatch):
    """Put a function in the place of `jaxlbs.fit`."""
    return lambda function: monkeypatch.setitem(vars(jaxlbs), "fit", function)


def start(folder, arguments=FIT, *, fit=None, stdout=subprocess.PIPE, **env):
    """The command as a process, with the expression `fit` standing in for the fit if given."""
    script = (
        "import os, signal, sys, time, warnings, jaxlbs.cli\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job ignores it
        f"jaxlbs.fit = lambda *_, **__: {fit}\n"
        "sys.exit(jaxlbs.cli.main())"
    )
    inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    return subprocess.Popen(
        [sys.executable, *(["-c", script] if fit else ["-m", "jaxlbs"]), *arguments],
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        env=inherited | {"HOME": str(folder)} | {k: str(v) for k, v in env.items()},
    )


def run(*arguments, **options):
    with start(*arguments, **options) as process:
        output, errors = process.communicate(timeout=300)
    return process.returncode, output, errors


@pytest.mark.parametrize(("flags", "options"), FLAGS, ids=[flags for flags, _ in FLAGS])
def test_only_the_flags_given_are_passed_on(stand_in, flags, options):
    calls = []
    stand_in(lambda *arguments, **options: calls.append((arguments, options)))
    assert main(FIT + flags.split()) == 0
    assert calls == [((FIT[1], FIT[3]), COLUMNS | options)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--error-var 4", "write NAME=VALUE, not '4'"),
        ("--error-var x1=", "write NAME=VALUE, not 'x1='"),
        ("--error-var x1=0,5", "'0,5' is not a number"),
        ("--error-var x1=1,x2=2", "give the flag once for each name"),
        ("--error-var x1=1 --error-var x1=2", "'x1' is given twice"),
        ("--zetas 0,half", "'half' is not a number"),
        ("--draw 5", "unrecognized arguments: --draw"),
    ],
)
def test_malformed_flags(capsys, flags, message):
    with pytest.raises(SystemExit, match="2"):
        main(FIT + flags.split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", [jaxlbs.DataError, jaxlbs.ConvergenceError, PermissionError])
def test_warnings_and_errors_are_plain_lines(stand_in, capsys, kind):
    def fit(*_, **__):
        warnings.warn("A doubt.", jaxlbs.FitWarning, stacklevel=1)
        raise kind("The cause.")

    stand_in(fit)
    assert main(FIT) == 2
    assert capsys.readouterr() == ("", "warning: A doubt.\nerror: The cause.\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("labels", [("bmi", "größe"), ("0", "1"), ("no", "yes")])
@pytest.mark.parametrize(
    "layout",
    [
        ",{0},{1}\n{0},0.95,2e-1\n{1},5e-2,0.8\n",
        '"","{0}","{1}"\r\n"{0}",0.95,0.2\r\n"{1}",0.05,0.8\r\n\r\n',
        ";{0};{1}\n{0};0,95;0,2\n{1};0,05;0,8",
        "\t{0}\t{1}\n{0}\t0.95\t0.2\n{1}\t0.05\t0.8\n",
        "recorded, {0}, {1}\n{0}, .95, .2\n{1}, .05, .8\n",
        '"{0}" "{1}"\n"{0}" 0.95 0.2\n"{1}" 0.05 0.8\n',
    ],
    ids=["pandas", "write.csv", "semicolons", "tabs", "typed", "write.table"],
)
def test_matrix_files_as_people_save_them(tmp_path, layout, labels, encoding):
    (tmp_path / "matrix.csv").write_bytes(layout.format(*labels).encode(encoding))
    expected = pd.DataFrame([[0.95, 0.2], [0.05, 0.8]], index=labels, columns=labels)
    pd.testing.assert_frame_equal(read_matrix(str(tmp_path / "matrix.csv")), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b\n1,0\n0,1\n", "it is 2 by 1"),
        (b",a,b\na,1,0\nb,0,one\n", "'one'"),
        (b"PK\x03\x04\x00", "its first row"),
        (b"", "its first row"),
    ],
)
def test_bad_matrix_files(tmp_path, content, message):
    (tmp_path / "matrix.csv").write_bytes(content)
    with pytest.raises(jaxlbs.DataError, match=f"matrix.csv' must be CSV text.*{message}"):
        read_matrix(str(tmp_path / "matrix.csv"))


def test_the_manual_has_every_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--help"])
    manual = (DATA.parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    flag = re.compile(r"(?<![\w-])--[a-z][a-z-]+")
    assert set(flag.findall(capsys.readouterr().out)) <= {"--help", *flag.findall(manual)}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([], "usage: jaxlbs"),
        (["fit", "--help"], "--error-var"),
        (["--version"], f"jaxlbs {jaxlbs.__version__}\n"),
    ],
)
def test_help_and_version_import_nothing_heavy(tmp_path, arguments, expected):
    status, output, errors = run(tmp_path, arguments, PYTHONPROFILEIMPORTTIME=1)
    imported = {line.split("|")[-1].strip() for line in errors.splitlines()}
    assert (status, list(tmp_path.iterdir())) == (0, [])
    assert expected in output
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "pandas"}


@posix
def test_ctrl_c_is_quiet(tmp_path):
    with start(tmp_path, fit="(print('working', flush=True), time.sleep(60))") as process:
        assert process.stdout.readline() == "working\n"
        process.send_signal(signal.SIGINT)
        assert (*process.communicate(timeout=30), process.returncode) == ("", "", 130)


@posix
def test_a_closed_pipe_is_quiet(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe:
        assert run(tmp_path, fit="'report'", stdout=pipe) == (141, None, "")


@posix
def test_output_that_cannot_be_written_is_an_error(tmp_path):
    (tmp_path / "out").touch()
    with open(tmp_path / "out") as read_only:
        status, _, errors = run(tmp_path, fit="'report'", stdout=read_only)
    assert status == 2
    assert re.fullmatch("error: The result could not be written: .*\n", errors)


def test_a_terminal_without_greek(tmp_path):
    found = run(tmp_path, fit=r"warnings.warn('\u03b6') or '\u03b2'", PYTHONIOENCODING="ascii")
    assert found == (0, "\\u03b2\n", "warning: \\u03b6\n")


# From here on the fits are real.


def test_the_flags_are_the_options_of_fit():
    passed = {name for _, options in FLAGS for name in options}
    passed |= {"data", "covariates", "error_cov", "misclassification", *COLUMNS}
    assert passed == set(inspect.signature(jaxlbs.fit).parameters) - {"noise"}


@pytest.mark.slow
def test_a_whole_run_is_right_and_the_same_from_the_cache(tmp_path):
    answers = json.loads((DATA / "cohort-answers.json").read_text())
    flags = [*FIT, "--estimator=weighted", "--variance=sandwich", "--json"]
    first = run(tmp_path, flags, JAXLBS_CACHE_DIR=tmp_path / "cache")
    compiled = set((tmp_path / "cache").iterdir())
    assert run(tmp_path, flags, JAXLBS_CACHE_DIR=tmp_path / "cache") == first
    assert set((tmp_path / "cache").iterdir()) == compiled != set()

    status, output, errors = first
    assert (status, errors) == (0, "")
    found = json.loads(output)
    assert (found["n"], list(found["coef"])) == (70, answers["terms"])
    assert_allclose(list(found["coef"].values()), answers["fits"][0]["coef"], rtol=0, atol=1e-6)
    assert_allclose(list(found["se"].values()), answers["fits"][0]["se"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The Monte Carlo error")
def test_the_report_is_that_of_the_library_and_keeps_its_warnings_in_a_file(capsys, tmp_path):
    flags = [*FIT, "--error-var", "x1=0.09", "--error-var", "x2=25", "--draws", "8"]
    assert main(flags) == 0
    fit = jaxlbs.fit(FIT[1], FIT[3], **COLUMNS, error_var={"x1": 0.09, "x2": 25}, draws=8)
    body, _ = str(fit).split("\n\nWarnings")
    assert capsys.readouterr().out == f"{body}\n"
    with (
        open(tmp_path / "out", "w") as output,
        open(tmp_path / "errors", "w") as errors,
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(errors),
    ):
        main(flags)
    assert (tmp_path / "out").read_text().startswith(f"{body}\n\nWarnings\n  - The Monte Carlo")


@pytest.mark.filterwarnings("ignore:The Monte Carlo error")
def test_matrices_are_read_from_files(tmp_path, capsys):
    cov = pd.DataFrame([[0.09, 0.3], [0.3, 25]], index=["x1", "x2"], columns=["x1", "x2"])
    matrix = pd.DataFrame([[0.9, 0.2], [0.1, 0.8]])
    cov.to_csv(tmp_path / "cov.csv")
    matrix.to_csv(tmp_path / "matrix.csv")
    for flag, options in [
        (f"--error-cov={tmp_path}/cov.csv", {"error_cov": cov}),
        (
            f"--misclassification=group={tmp_path}/matrix.csv",
            {"misclassification": {"group": matrix}},
        ),
    ]:
        assert main([*FIT, flag, "--draws", "8", "--json"]) == 0
        fit = jaxlbs.fit(FIT[1], FIT[3], **COLUMNS, draws=8, **options)
        assert json.loads(capsys.readouterr().out)["coef"] == pytest.approx(fit.coef.to_dict())


def test_a_typed_event_value_matches_a_numeric_code(tmp_path, capsys):
    pd.read_csv(FIT[1]).eval("event = 7 - 2 * event").to_csv(tmp_path / "coded.csv", index=False)
    assert main(["fit", str(tmp_path / "coded.csv"), *FIT[2:], "--event-value=5", "--json"]) == 0
    expected = jaxlbs.fit(FIT[1], FIT[3], **COLUMNS).coef.to_dict()
    assert json.loads(capsys.readouterr().out)["coef"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["fit", "absent.csv", *FIT[2:]], "absent.csv"),
        (["fit", str(DATA), *FIT[2:]], "data"),
        ([*FIT, "--error-cov", "absent.csv"], "absent.csv"),
        ([*FIT, "--time", "lenfol"], "lenfol"),
        ([*FIT, "--covariates", "x1 + ("], "formula"),
        ([*FIT, "--model", "weibull"], "weibull"),
        ([*FIT, "--sampling", "prevalent"], "prevalent"),
        ([*FIT, "--dtype", "half-float"], "half-float"),
        ([*FIT, "--read", "colour=red"], "colour"),
        ([*FIT, "--error-var", "x1=-1"], "x1"),
        ([*FIT, "--error-var", "x1=.09", "--draws", "0"], "draws"),
        ([*FIT, "--error-var", "x1=.09", "--memory", "-1"], "memory"),
    ],
)
def test_bad_input_exits_with_a_message(capsys, arguments, named):
    assert main(arguments) == 2
    output, errors = capsys.readouterr()
    assert output == ""
    assert errors.startswith("error: ")
    assert named in errors


@pytest.mark.slow
def test_the_demo_moves_the_estimates_towards_the_truth(capsys):
    assert main(["demo"]) == 0
    output, errors = capsys.readouterr()
    rows = re.findall(
        r"^w\d +1\.000 +(\S+) \(\S+\) +(\S+) \(\S+\) +(\S+) \((\S+)\)$", output, re.MULTILINE
    )
    assert (len(rows), errors) == (2, "")
    for naive, paper, corrected, se in (map(float, row) for row in rows):
        assert naive < min(1, paper, corrected)
        assert abs(corrected - 1) < 3 * se
