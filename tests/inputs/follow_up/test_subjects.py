"""Start-stop rows, and survival along a path of covariates."""

import json

import numpy as np
import pandas as pd
import pytest
from support import DATA, REGISTRY, assert_same, fit

import jaxlbs
from jaxlbs.cli import main

FROM_R = json.loads((DATA / "registry-answers.json").read_text())["subject"]
PATH = pd.DataFrame({"from": [0, 12, 20], "x1": [0.5, -1, 1], "x2": 125, "group": 1})
TIMES = [12, 18.5, 26.5]
FEW = {"draws": 4, "zetas": (0, 1, 2)}
pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")


def cut(data, times):
    edges = zip([-np.inf, *times], [*times, np.inf], strict=True)
    pieces = [
        data.query(f"time > {start} and entry < {stop}").assign(
            event=lambda own, stop=stop: own["event"] * (own["time"] <= stop),
            entry=lambda own, start=start: own["entry"].clip(lower=start),
            time=lambda own, stop=stop: own["time"].clip(upper=stop),
            piece=number,
        )
        for number, (start, stop) in enumerate(edges, 1)
    ]
    return pd.concat(pieces).sort_values(["id", "time"], ignore_index=True)


VISITS = cut(REGISTRY, [12, 20]).eval("x1 = x1 + sin(id * piece)")
CHANGES = VISITS.drop_duplicates(["id", "x1"])  # nothing changes for subject 0


def test_start_stop_rows_match_r():
    result = fit(VISITS, subject="id")
    np.testing.assert_allclose(result.coef, FROM_R["coef"], atol=1e-8)
    np.testing.assert_allclose(result.cov.to_numpy().ravel(), FROM_R["cov"], rtol=1e-6)
    np.testing.assert_allclose(result.martingale_residuals(), FROM_R["martingale"], atol=1e-8)
    found = result.predict_survival(PATH, TIMES, path="from")
    np.testing.assert_allclose(found["survival"], FROM_R["survival"], atol=1e-8)
    influence = result.influence_residuals()
    np.testing.assert_allclose(influence.T @ influence, result.cov)
    assert (result.n, list(influence.index)) == (len(REGISTRY), list(REGISTRY["id"]))
    assert f"n = {len(REGISTRY)} subjects in {len(CHANGES)} intervals" in result.to_html()


@pytest.mark.parametrize(
    "options",
    [
        {"reliability": {"x1": 0.8, "x2": 0.9}, **FEW},
        {"variance": "bootstrap", "resamples": 20},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in [
                {"reliability": {"x1": 0.8}, "correction": "calibration", "model": "po"},
                {"reliability": {"x1": 0.9}, "correction": "conditional-score"},
            ]
        ),
    ],
    ids=str,
)
def test_cutting_follow_up_changes_nothing(options):
    finer = cut(VISITS, [5, 9.25, 15, 30]).sample(frac=1, random_state=0)
    assert_same(fit(finer, subject="id", **options), fit(VISITS, subject="id", **options), 1e-12)


def test_rows_in_which_nothing_changes_serve_any_design():
    assert_same(fit(cut(REGISTRY, [12]), design="weighted", subject="id"), fit(design="weighted"))


def test_a_value_that_is_carried_forward_is_one_measurement():
    """x1 changes at each visit, and x2 never."""
    state = fit(VISITS, subject="id", reliability={"x1": 0.8, "x2": 0.9}, **FEW)._state
    error, cohort = state.cohort.additive, state.cohort
    np.testing.assert_allclose(
        np.diag(error.cov), [0.2 * CHANGES["x1"].var(), 0.1 * REGISTRY["x2"].var()]
    )
    drawn = pd.DataFrame(error.shared(np.random.default_rng(0).normal(size=(len(CHANGES), 2))))
    assert drawn.groupby(cohort.subject).nunique().sum().tolist() == [len(CHANGES), len(REGISTRY)]


def test_a_frequency_copies_whole_subjects():
    copies = pd.concat(
        [VISITS[VISITS["count"] > k].eval(f"id = id + {1000 * k}") for k in range(3)]
    )
    assert_same(fit(VISITS, subject="id", frequency="count"), fit(copies, subject="id"))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            VISITS.assign(entry=0),
            {},
            "Subject 0 of column 'id' has rows that overlap. See rows 0, 1",
        ),
        (VISITS.assign(event=1), {}, "has an event before its last row"),
        (VISITS, {"design": "composite"}, "length-biased estimator would need its covariates"),
        (VISITS, {"cluster": "piece"}, "has several values of 'piece'"),
        (
            VISITS,
            {"error_var": {"x1": 0.1}, "correction": "likelihood"},
            "one reading for each subject",
        ),
        (
            VISITS,
            {"error_cov": {"x1": {"x1": 0.1, "x2": 0.1}, "x2": {"x1": 0.1, "x2": 9}}},
            "same visits",
        ),
    ],
)
def test_what_cannot_work_is_refused(data, options, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        fit(data, subject="id", **options)


@pytest.mark.parametrize("asked", [{}, {"given": 13}, {"band": True}], ids=str)
@pytest.mark.slow
def test_a_path_that_never_changes_is_an_ordinary_curve(odds, asked):
    constant = PATH.assign(x1=0.5)
    found = odds.predict_survival(constant[::-1], TIMES, path="from", **asked).assign(row=0)
    pd.testing.assert_frame_equal(found, odds.predict_survival(constant[:1], TIMES, **asked))


def test_a_path_is_the_product_of_its_pieces_and_given_may_differ_by_row(odds):
    pieces = odds.predict_survival(PATH, [12, 20, 26.5], given="from")["survival"][[0, 4, 8]]
    found = odds.predict_survival(PATH, [12, 20, 26.5], path="from")["survival"]
    np.testing.assert_allclose(found, pieces.cumprod())
    by_row = odds.predict_quantile(PATH, given=[0, 12, 20])
    alone = odds.predict_quantile(PATH[1:2], given=12).assign(row=1).set_axis([1])
    pd.testing.assert_frame_equal(by_row[1:2], alone)
    for new, asked, message in [
        (PATH, {"given": [1, 2]}, "one for each row"),
        (PATH.assign(**{"from": 0}), {"path": "from"}, "repeats a time within a path"),
        (PATH[1:], {"path": "from", "given": 3}, "not before its first 'from'"),
    ]:
        with pytest.raises(jaxlbs.DataError, match=message):
            odds.predict_survival(new, TIMES, **asked)


def test_the_command_predicts_a_path_for_each_subject_from_a_saved_fit(tmp_path, capsys):
    result, saved, new = fit(VISITS, subject="id"), str(tmp_path / "fit"), str(tmp_path / "new.csv")
    result.save(saved)
    pd.concat([PATH.assign(id="b", x1=0), PATH.assign(id="a")]).to_csv(new)
    assert main(["load", saved, "--predict", new, "--path=from", "--times=26.5", "--json"]) == 0
    first, second = json.loads(capsys.readouterr().out)["survival"]
    assert (first["row"], second["row"]) == (0, 3)
    assert second["survival"] == pytest.approx(FROM_R["survival"][-1])
    with pytest.raises(jaxlbs.DataError, match="Predict along a path"):
        result.standardised_survival()
