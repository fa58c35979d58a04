"""A loaded fit is the fit that was saved, and a file from anywhere is safe to load.

``data/format-1`` holds what `write_samples` wrote in format 1. Those files are never rewritten.
"""

import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import ANSWERS, COHORT, DATA, fit

import jaxlbs
from jaxlbs.cli import main
from jaxlbs.storage.archive import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

ROWS = COHORT.assign(
    x1b=COHORT["x1"] + np.sin(np.arange(len(COHORT))) / 4,
    arm=np.where(COHORT["group"] == 1, "drug", "usual"),
    site=np.arange(len(COHORT)) % 2,
    family=np.arange(len(COHORT)) % 40,
    id=np.arange(len(COHORT)),
    x2_share=COHORT["x2"] / 100,
    true_arm=np.where((COHORT["group"] == 1) ^ (COHORT.index % 9 == 0), "drug", "usual"),
).set_axis([f"s{i}" for i in range(len(COHORT))])
NEW = {"x1": [0.5, -1], "x2": [125, 105], "group": [1, 0], "arm": "drug", "site": 0, "x2_share": 1}
ROWS["true_arm"] = ROWS["true_arm"].where(ROWS["id"] % 5 < 3)
FEW = {"draws": 5, "zetas": (0, 1, 2)}
MISREAD = pd.DataFrame([[0.9, 0.1], [0.1, 0.9]], ["drug", "usual"], ["drug", "usual"])
SAMPLES = {
    "naive": {"covariates": "x1 + C(arm) * center(x2)", "design": "weighted", "strata": "site"},
    "simex": {"error_var": ANSWERS["error_var"], "extrapolant": "auto", **FEW},
    "repeats": {"repeats": {"x1": ["x1", "x1b"]}, "variance": "jackknife", "cluster": "family"}
    | FEW,
    "misclassified": {"covariates": "x1 + arm", "misclassification": {"arm": MISREAD}} | FEW,
    "conditional": {"error_var": {"x1": 0.04}, "correction": "conditional-score"}
    | {"variance": "bootstrap", "resamples": 20},
    "likelihood": {"error_var": {"x1": 0.04}, "correction": "likelihood"},
    "calibration": {"validation": {"x1": "x1b"}, "validation_data": ROWS[:50], "ties": "efron"}
    | {"error_model": "linear", "correction": "calibration", "calibration_predictors": "site"},
    "validated": {"covariates": "x1 + arm", "validation": {"arm": "true_arm"}, "subject": "id"}
    | {"offset": "x2_share", "strata": ["site", "group"]}
    | FEW,
}
QUICK = ("naive", "simex")
NAMES = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in SAMPLES]


def numbers(result):
    survival = result.predict_survival(NEW, [14, 20])["survival"]
    return [*result.coef, *result.se, *result.naive.se, *survival]


def write_samples(folder):
    found = {name: fit(ROWS, **options) for name, options in SAMPLES.items()}
    for name, result in found.items():
        result.save(folder / f"{name}.jaxlbs")
    fit(ROWS, **SAMPLES["simex"], checkpoint=folder / "run.checkpoint")
    expected = {name: numbers(result) for name, result in found.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_a_loaded_fit_does_all_that_the_original_did(tmp_path, name):
    original = fit(ROWS, **SAMPLES[name])
    original.save(tmp_path / "fit")
    loaded = jaxlbs.load(tmp_path / "fit")
    for call in [
        str,
        jaxlbs.Fit.to_json,
        lambda one: str(one.naive),
        lambda one: one.wald_test().df,
    ]:
        assert call(loaded) == call(original)
    for call in [
        lambda one: one.table(0.9),
        lambda one: one.influence_residuals(),
        lambda one: one.predict_survival(NEW, band=True),
        lambda one: one.standardised_survival([20]),
        lambda one: one.martingale_residuals().to_frame(),
    ]:
        pd.testing.assert_frame_equal(call(loaded), call(original), rtol=1e-12)
    assert loaded.to_html() == original.to_html()
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "fit").read_bytes()


@pytest.mark.parametrize("name", NAMES)
def test_format_1_still_opens(name):
    expected = json.loads((DATA / "format-1" / "expected.json").read_text())[name]
    loaded = jaxlbs.load(DATA / "format-1" / f"{name}.jaxlbs")
    np.testing.assert_allclose(numbers(loaded), expected, rtol=1e-7)
    assert json.loads(loaded.to_json())["versions"]["jax"] == "0.10.2"


def test_a_fit_and_a_checkpoint_of_format_1_go_on(tmp_path):
    options = SAMPLES["simex"] | {"draws": 8}
    (path := tmp_path / "run").write_bytes((DATA / "format-1" / "run.checkpoint").read_bytes())
    more = jaxlbs.load(DATA / "format-1" / "simex.jaxlbs").with_draws(8)
    for found in (more, fit(ROWS, **options, checkpoint=path)):
        tables = (one.table().drop(columns="naive_se") for one in (found, fit(ROWS, **options)))
        np.testing.assert_allclose(*tables, rtol=1e-6)
    np.testing.assert_allclose(more.naive.se, fit(ROWS).se, rtol=1e-6)  # by the sandwich, as it was


def edited(folder, change, member="manifest.json"):
    with (
        zipfile.ZipFile(DATA / "format-1" / "naive.jaxlbs") as old,
        zipfile.ZipFile(folder / "edited", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if member in name else old.read(name))
    return folder / "edited"


def test_a_cut_or_damaged_file_is_refused(tmp_path):
    whole = (DATA / "format-1" / "simex.jaxlbs").read_bytes()
    middle = whole.rindex(b"NUMPY") + 130
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in [flipped, b"a,b\n1,2\n", *(whole[:end] for end in range(0, len(whole), 997))]:
        (tmp_path / "fit").write_bytes(content)
        with pytest.raises(jaxlbs.DataError, match="cut short, damaged or of another kind"):
            jaxlbs.load(tmp_path / "fit")


def test_other_files_are_told_for_what_they_are(tmp_path):
    newer = edited(tmp_path, lambda text: text.replace(b'"version": 1', b'"version": 2'))
    for path, message in [
        (newer, "in format 2.*Upgrade jaxlbs"),
        (DATA / "format-1" / "run.checkpoint", "it is a jaxlbs checkpoint"),
        (tmp_path / "absent", "No such file"),
    ]:
        with pytest.raises(jaxlbs.DataError, match=message):
            jaxlbs.load(path)


@pytest.mark.parametrize(
    "code",
    [
        "I(open('PATH', 'w').write('') + _jaxlbs1_)",
        "I(np.save('PATH', _jaxlbs1_))",
        "I(_jaxlbs1_.to_pickle('PATH'))",
        "I([np][0].savetxt('PATH', _jaxlbs1_))",
        "{(lambda: np.savetxt('PATH', [1]))()}",
    ],
)
def test_a_formula_in_a_file_is_not_run_on_trust(tmp_path, code):
    code = code.replace("PATH", (tmp_path / "made").as_posix()).encode()
    path = edited(tmp_path, lambda text: text.replace(b'"_jaxlbs0_"', b'"%s"' % code))
    with pytest.raises(jaxlbs.DataError, match="more than arithmetic"):
        jaxlbs.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_pickled_array_and_another_formula_are_refused(tmp_path):
    np.save(pickled := io.BytesIO(), np.array([print], object))
    with pytest.raises(jaxlbs.DataError, match="member arrays/.* was altered"):
        jaxlbs.load(edited(tmp_path, lambda _: pickled.getvalue(), ".npy"))
    with pytest.raises(jaxlbs.DataError, match="does not give the terms"):
        jaxlbs.load(edited(tmp_path, lambda text: text.replace(b"center(_", b"scale(_")))


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x2, df=4, extrapolation='extend') + np.where(x1 > 0, x1, 0)",
        "C(arm, Treatment('usual')):x1 + poly(x2, 2) + I(x1.abs()**0.5)",
        "C(site, contr.sum) + np.log(x2) + I((x1 > 0).astype(int))",
    ],
)
def test_the_usual_formulas_are_saved(tmp_path, formula):
    (original := fit(ROWS, formula)).save(tmp_path / "fit")
    assert numbers(jaxlbs.load(tmp_path / "fit")) == numbers(original)


def test_what_holds_code_is_refused_when_it_is_saved(tmp_path, corrected):
    for result, message in [
        (corrected.with_extrapolant(lambda zetas, values: values[0]), "your own extrapolant"),
        (fit(ROWS, "I(x1.map(abs))"), "more than arithmetic"),
    ]:
        with pytest.raises(jaxlbs.DataError, match=message):
            result.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_the_command_saves_loads_and_adds_draws(tmp_path, capsys):
    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    cohort, saved = DATA / "cohort.csv", tmp_path / "fit"
    flags = ["fit", cohort, "--covariates=x1 + x2 + group", "--time=time", "--event=event"]
    flags += ["--entry=entry", "--sampling=left-truncated", "--error-var=x1=0.09"]
    flags += ["--error-var=x2=25"]
    further = ["--predict", cohort, "--times=20", "--sensitivity=x1=0.05,0.09"]
    first = run(*flags, *further, "--draws=4", "--save", saved, "--checkpoint", tmp_path / "run")
    assert run("load", saved, *further) == first
    more = run("load", saved, "--draws=9", "--extrapolant=linear")
    assert more["coef"] == pytest.approx(run(*flags, "--draws=9", "--extrapolant=linear")["coef"])
    assert str(DATA).encode() not in zipfile.ZipFile(saved).read("manifest.json")
    assert main(["load", str(saved), "--report", str(saved)]) == 2


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_samples(DATA / f"format-{VERSION}")
